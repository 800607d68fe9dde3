"""Advice that names a Python call, reworded to name a command or a flag."""

import re

_PHRASES = {
    "dg.overdispersion(spec)": "The command 'dualglm overdispersion'",
    "interval(kind='profile')": "'dualglm fit --interval profile'",
    "fit.robust(cluster=...)": "--cluster",
    "fit.test(term)": "the p-values of 'dualglm fit'",
    "fit.save(path)": "'dualglm fit --out NAME.dualglm'",
    "truth=dg.fit(spec, firth=True)": "--truth with a fit saved by 'dualglm fit --firth'",
    "dg.rank": "'dualglm validate'",
    "outcome_probabilities()": "--kind mean",
    "Raise draws and tune": "Raise --draws and --tune",
    "Raise draws": "Raise --draws",
    "Leave zero_inflation out": "Leave --zero-inflation out",
}
_FLAGS = (
    "formula family link trials weights frequencies offset exposure contrasts reference levels "
    "dispersion zero_inflation hurdle censored observation_effects priors missing firth method "
    "sampler integration reml kind test measure average groups part within at cluster p data"
).split()
_ARGUMENT = re.compile(
    rf"(?<![\w.(-])({'|'.join(_FLAGS)})=('[^']*'|\"[^\"]*\"|True|False|\{{[^}}]*\}}|(?![\w=]))"
)
_CALL = re.compile(r"\bdg\.(\w+)(?:\([^)]*\))?|(?<![\w.])(means|pairwise|slopes|predict|dose)\(\)")


def _flag(found: re.Match[str]) -> str:
    flag, value = found[1].replace("_", "-"), found[2]
    if value in ("True", "False", ""):
        return f"--{'no-' * (value == 'False')}{flag}"
    if value.startswith("{"):
        if flag == "priors":
            return "a [priors] table in a model file"
        key, _, rest = re.sub(r"['\[\]{}]", "", value).partition(": ")
        value = f"'{key}={rest.replace(', ', ',')}'"
    return (
        f"--{flag} {value[1:-1]}"
        if re.fullmatch(r"'[\w.=,-]+'", value)
        else f'--{flag} "{value[1:-1]}"'
    )


def as_commands(text: str) -> str:
    for phrase, command in _PHRASES.items():
        text = text.replace(phrase, command)
    return _CALL.sub(lambda found: f"'dualglm {found[1] or found[2]}'", _ARGUMENT.sub(_flag, text))
