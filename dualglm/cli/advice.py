"""Advice that names a Python call, reworded to name a command or options that can be pasted."""

import ast
import re
import shlex
from typing import Any

from dualglm.io.model_file import SPEC_KEYS
from dualglm.report.text import BACKTICKED, DICTIONARY, LITERAL

_PHRASES = {
    "dg.overdispersion(spec)": "The command 'dualglm overdispersion'",
    "interval(kind='profile')": "'dualglm fit --interval profile'",
    "kind='wald'": "--interval wald",
    "kind='HC1'": "--robust HC1",
    "fit.robust(cluster=...)": "--cluster",
    "fit.robust()": "--robust HC3",
    "fit.test(term)": "the p-values of 'dualglm fit'",
    "fit.save(path)": "'dualglm fit --out NAME.dualglm'",
    "truth=dg.fit(spec, firth=True)": "--truth with a fit saved by 'dualglm fit --firth'",
    "effects={'dispersion': 1}": "--effect dispersion=1",
    "with effects=": "with --effect",
    "unless effects=": "unless --effect",
    "dg.rank": "'dualglm validate'",
    "outcome_probabilities()": "--kind mean",
    "Raise draws and tune": "Raise --draws and --tune",
    "Raise draws": "Raise --draws",
    "Leave zero_inflation out": "Leave --zero-inflation out",
    "Leave hurdle out": "Leave --hurdle out",
    "Leave dispersion out": "Leave --dispersion out",
}
_FLAGS = "|".join(SPEC_KEYS) + (
    "|firth|method|sampler|integration|reml|kind|test|measure|average|groups|part|within|at|cluster"
    "|p|data|prior|unseen"
)
_ANALYSES = (
    "fit|compare|table|validate|overdispersion|anova|calibrate|prior_predictive|bayes_factor|power"
)
_QUESTIONS = "means|pairwise|slopes|predict|dose|potency|equivalence|r_squared|icc"

_VALUE = rf"{LITERAL}|{DICTIONARY}|True|False|None"
_ARGUMENT = rf"(?:{_FLAGS})=(?:{_VALUE}|(?![\w=\['\"{{]))"
_NAME_AND_VALUE = re.compile(rf"(\w+)=({_VALUE}|)")
_PIECE = re.compile(
    "|".join(
        [
            f"(?P<phrase>{'|'.join(map(re.escape, _PHRASES))})",
            rf"spec\.replace\((?P<changes>{_ARGUMENT}(?:, {_ARGUMENT})*)\)",
            rf"\bdg\.(?P<analysis>{_ANALYSES})\b(?:\([^)]*\))?",
            rf"(?<![\w.])(?P<question>{_QUESTIONS})\(\)",
            # Arguments in a list that goes on with "or" are alternatives, and keep their commas.
            rf"(?<![\w.-])(?P<arguments>{_ARGUMENT}(?:, {_ARGUMENT}(?!,? or ))*)",
            # The user's own text stays as it is: quoted names and paths, and parts of formulas.
            rf"(?<!\w){LITERAL}|{BACKTICKED}|\w\([^()]*\)",
        ]
    )
)


def as_commands(text: str) -> str:
    return _PIECE.sub(_reworded, text)


def shell_path(path: str) -> str:
    """Quote a path for a POSIX shell, in such a way that no command takes it for an option."""
    return shlex.quote(f"./{path}" if path.startswith("-") else path)


def _reworded(piece: re.Match[str]) -> str:
    if piece["phrase"]:
        return _PHRASES[piece["phrase"]]
    if command := piece["analysis"] or piece["question"]:
        return f"'dualglm {command.replace('_', '-')}'"
    arguments = piece["changes"] or piece["arguments"]
    if not arguments:
        return piece[0]
    try:
        values = {
            name: ast.literal_eval(value) if value else True
            for name, value in _NAME_AND_VALUE.findall(arguments)
        }
    except (SyntaxError, ValueError):  # It only looked like Python.
        return piece[0]
    if piece["changes"]:  # A line of options can neither remove an argument nor hold a table.
        values = {name: value for name, value in values.items() if isinstance(value, str | bool)}
    return " ".join(_options(name, value) for name, value in values.items())


def _options(name: str, value: Any) -> str:
    flag = name.replace("_", "-")
    if value is None:
        return f"no --{flag}"
    if isinstance(value, bool):
        return f"--{flag}" if value else f"--no-{flag}"
    if not isinstance(value, dict):
        return _option(flag, str(value))
    if name == "priors" or not all(_fits_an_option(key, item) for key, item in value.items()):
        return f"a [{name}] table in a model file"
    return " ".join(_option(flag, f"{key}={_listed(item)}") for key, item in value.items())


def _option(flag: str, text: str) -> str:
    """A value with a leading dash is joined to its flag, or it would be taken for another."""
    separator = "=" if text.startswith("-") else " "
    return f"--{flag}{separator}{shlex.quote(text)}"


def _fits_an_option(key: Any, item: Any) -> bool:
    """Whether KEY=A,B,C would be split where it was joined."""
    has_commas = isinstance(item, list) and any("," in str(each) for each in item)
    return "=" not in str(key) and not has_commas


def _listed(item: Any) -> str:
    if item is Ellipsis:
        return "VALUE"
    return ",".join(map(str, item)) if isinstance(item, list) else str(item)
