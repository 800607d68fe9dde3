"""The parts of a description that any report of a model needs."""

import platform
import zlib
from collections.abc import Iterable, Iterator
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np

from dualglm.arrays import Floats
from dualglm.errors import Note
from dualglm.model.data.rows import Block
from dualglm.model.design.design import INTERCEPT
from dualglm.model.families.parameter import MEAN
from dualglm.model.formula.syntax import Node
from dualglm.model.model import Model
from dualglm.model.modifiers.zeros import ZERO
from dualglm.model.terms.latent import Latent
from dualglm.report import numbers
from dualglm.report.document import Equations, Finding, Paragraph, Table
from dualglm.results.labels import section_name
from dualglm.results.meanings import before_censoring, is_censored, is_hurdle
from dualglm.results.questions.shares import LATENT_VARIANCES
from dualglm.results.solution import Solution
from dualglm.version import __version__

_LINK_NOTATION = {"identity": "mu_i", "inverse": "1 / mu_i", "inverse_squared": "1 / mu_i^2"}
_HEADLINES = {
    "separation": "Separation: some estimates are infinite.",
    "boundary": "On a boundary.",
    "aliased": "Aliased columns.",
    "dropped_rows": "Rows left out.",
    "overdispersion": "Overdispersion.",
    "laplace": "The approximation is rough.",
    "low_ess": "Too few effective draws.",
    "high_rhat": "The chains disagree.",
    "prior_sensitive": "The prior decides the answer.",
    "labels": "Check the data.",
    "reading": "Reading the file.",
}


def overview(model: Model) -> str:
    """The family, link and rows, and how labels were coded."""
    response = model.encoder.response
    parts = [f"Family: {model.name}; {model.family.link} link; {model.census.n_obs:,} observations"]
    parts += [f"{name}: {_as_given(name, node)}" for name, node in response.arguments.items()]
    parts += part_formulas(model)
    if model.scale.known not in (1, None):
        parts.append(f"dispersion known to be {model.scale.known:g}")
    parts += dict.fromkeys(x.extent for x in model.latent if x.is_redrawn)
    sentences = ["; ".join(parts) + "."]
    if counts := censored_counts(model):
        listed = numbers.series(f"{count:,} {how}" for how, count in counts.items())
        sentences.append(f"Censored rows: {listed}.")
    if (labelled := response.labelled) is not None and model.family.has_trials:
        sentences.append(f"A success is {labelled.node.label} = {labelled.labels[1]}.")
    elif labelled is not None and model.family.is_categorical:
        if model.family.is_ordered:
            sentences.append(f"Outcomes: {' < '.join(labelled.labels)}.")
        else:
            sentences.append(f"Outcomes, against the first: {', '.join(labelled.labels)}.")
    if baselines := _baselines(model):
        sentences.append(f"Baselines: {'; '.join(baselines)}.")
    return " ".join(sentences)


def in_brief(model: Model) -> str:
    """Return the family, link and formulas, to follow the words "The model is"."""
    joiner = "and" if " with " in model.name else "with"
    return f"{model.name} {joiner} the {model.family.link} link: {all_formulas(model)}"


def all_formulas(model: Model) -> str:
    return "; ".join([model.formula, *part_formulas(model)])


def fingerprint(fit: Solution) -> int:
    """Return a number by which answers are known to come from the same fit."""
    facts = [in_brief(fit.model), fit.method, *fit.uncertainty.values.vector[:, :2].ravel()]
    return zlib.crc32(repr(facts).encode())


def origin(fit: Solution, level: float, about_errors: str) -> dict[str, Any]:
    """Return what a table must say of the fit behind an answer, as plain values."""
    return {
        "fingerprint": fingerprint(fit),
        "methods": [fit.method],
        "level": level,
        "response": fit.model.encoder.response.parts[0].label,
        "model": in_brief(fit.model),
        "n_obs": fit.n_obs,
        "errors": about_errors,
        "notes": [[note.code, note.message] for note in fit.notes if note.casts_doubt],
    }


def censored_counts(model: Model) -> dict[str, int]:
    """How many observations are censored from each side; empty for a model without censoring."""
    if not is_censored(model):
        return {}

    def counts(block: Block) -> Floats:
        rows = block.outcomes
        marks = (rows.censoring < 0, rows.censoring > 0, rows.reach > 0)
        return np.array([rows.total(each) for each in marks])

    left, right, within = map(round, model.rows.sum(counts))
    sides = {"from the left": left, "from the right": right}
    return sides | {"in an interval": within} if within else sides


def part_formulas(model: Model) -> list[str]:
    formulas = []
    for name in (name for name in (ZERO, "dispersion") if name in model.encoder.codings):
        design = model.encoder.codings[name].design
        terms = model.latent.on(model.layout.of_formula(name))
        lines = {line.members for term in terms for line in term.lines}
        labels = [x.label for x in design.terms if x.variables and x.members not in lines]
        for term in terms:
            labels += map(term.written, range(term.width))
        formulas.append(f"{name} part ~ {' + '.join(labels) or 1}")
    return formulas


def _as_given(name: str, node: Node) -> str:
    if node.kind == "constant":
        return f"{node.value:g}"
    return "an array" if node.label == f"({name})" else node.label


def _baselines(model: Model) -> list[str]:
    contrasted = {
        variable.node.label: variable
        for term in model.encoder.terms
        for variable, full in zip(term.variables, term.full, strict=True)
        if variable.levels is not None and not full
    }
    return [
        f"{name} = {variable.labels[0]}"
        if variable.contrast == "treatment"
        else f"none for {name} ({variable.contrast} contrasts)"
        for name, variable in contrasted.items()
    ]


def curves_table(fit: Solution) -> Iterator[Table]:
    """Yield a table with a row for each curve and ridge, if there are any."""
    if (smooths := fit.smooths) is None:
        return
    rows = [
        [str(name), numbers.fixed(row["edf"], 1), f"{row['max_df']:,.0f}"]
        for name, row in smooths.iterrows()
    ]
    header = ["", "edf", "of at most"]
    caption = "edf is the effective degrees of freedom, which is one for a straight line."
    if "p_value" in smooths:
        header.append("p")
        rows = [[*x, numbers.p_value(p)] for x, p in zip(rows, smooths["p_value"], strict=True)]
        caption += " p is for no effect at all, and is approximate."
    yield Table(header, rows, caption)


def group_findings(fit: Solution) -> Iterator[Paragraph]:
    """Say that the coefficients are conditional on any groups' effects."""
    for sentence in fit.model.latent.about_coefficients():
        yield Paragraph(sentence + _variance_shares(fit))


def _variance_shares(fit: Solution) -> str:
    """Return a sentence on each grouping's share of the variance, where that is one number."""
    model = fit.model
    values = fit.auxiliary
    link = model.family.link.name
    noise = None
    scale = "variance"
    if model.is_linear and not model.census.weighted:
        noise = values.get("dispersion")
    elif len(model.likelihood.parameters) == 1 or model.family.is_ordered:
        noise = LATENT_VARIANCES.get(link)
        scale = f"variance on the latent {link} scale"
    terms = model.latent.redrawn
    if noise is None or not all(
        term.columns == (INTERCEPT,) and term.takes_quadrature for term in terms
    ):
        return ""
    variances = {term: values[name] ** 2 for name, term in terms.owners.items()}
    total = noise + sum(variances.values())
    shares = (f"{_share(x / total)} between {y.levels_in_words}" for y, x in variances.items())
    listed = numbers.series(shares).replace(" between ", " lies between ", 1)
    return f" Of the {scale} that the predictors leave, {listed}."


def _share(share: float) -> str:
    text = f"{share:.0%}"
    return "under 1%" if share and text == "0%" else text


def note_findings(notes: Iterable[Note]) -> list[Finding]:
    return [
        Finding(_headline(note), note.message, note.casts_doubt) for note in dict.fromkeys(notes)
    ]


def _headline(note: Note) -> str:
    return _HEADLINES.get(note.code, note.code.replace("_", " ").capitalize() + ".")


def estimate_cells(name: Any, row: Any) -> list[str]:
    """The name, estimate, error and limits of one row of a summary."""
    estimate, error = row["estimate"], row["se"]
    if not np.isfinite(estimate):
        return [str(name), numbers.significant(estimate) or "n/a", "", "", ""]
    ends = (numbers.limit(row[column], error) for column in ("lower", "upper"))
    return [str(name), numbers.by_error(estimate, error), numbers.by_error(error, error), *ends]


def equations(model: Model) -> Equations:
    predictor_notation, predictor_remark = _predictor_line(model)
    lines = []
    for name, predictor in model.layout.regressions.items():
        if predictor.matrix == MEAN:
            continue
        kind, design = predictor.parameter, model.encoder.codings[str(predictor.matrix)].design
        notation = f"{'logit' if kind.is_fraction else 'log'}({kind.symbol}_i) = z_i' * gamma"
        subject = section_name(model, name).lower() if name == ZERO else name
        remark = f"for the {subject}; z holds {numbers.series(design.names, 10)}"
        lines.append(_with_effects(notation, remark, model.latent.on([name]), "c"))
    for term in model.row_terms:
        predictor_notation += " + epsilon_i"
        lines.append(("epsilon_i ~ Normal(0, sigma^2)", f"σ is {term.structure.sd_name}"))
    return Equations([_response_line(model), (predictor_notation, predictor_remark), *lines])


def _with_effects(notation: str, remark: str, terms: Latent, letter: str) -> tuple[str, str]:
    for index, term in enumerate(terms, 1):
        notation += f" + {letter}_{index}i"
        kind = "normal effect" if term.is_redrawn else "value of the penalised part"
        remark += f"; {letter}{index} is the row's {kind} of {term.label}"
    return notation, remark


def _response_line(model: Model) -> tuple[str, str]:
    family, remark = model.family, f"for {model.encoder.response.node.label}"
    remark += before_censoring(model)
    if is_hurdle(model):
        remark += " where it is above zero" + (", truncated at zero" if family.discrete else "")
    elif ZERO in model.layout.predictors:
        remark += " apart from extra zeros"
    if (noise := model.latent.noise) is not None:
        remark += "; φ is the variance at the row's visit"
        remark += ", over the row's weight" if model.census.weighted else ""
        remark += f"; the errors within a level of {noise.label} are correlated"
    elif "phi" in family.distribution:
        remark += "; φ is the dispersion"
        remark += ", over the row's weight" if model.census.weighted else ""
    if model.likelihood.has_floor:
        remark += "; c is the natural response, and μ is zero in a control"
        return f"y_i ~ {family.distribution.replace('mu_i', '(c + (1 - c) * mu_i)')}", remark
    return f"y_i ~ {family.distribution}", remark


def _predictor_line(model: Model) -> tuple[str, str]:
    response = model.encoder.response
    terms, remarks = ["x_i' * beta"], [f"x holds {numbers.series(model.design.names, 10)}"]
    link = str(model.family.link)
    if response.offset_nodes or "exposure" in response.arguments:
        terms.append("o_i")
        remarks.append("o is the offset")
    linked = _LINK_NOTATION.get(link, f"{model.family.link}(mu_i)")
    if link not in _LINK_NOTATION and not link.isalpha():
        linked = "g(mu_i)"
        remarks.append(f"g is {model.family.link}")
    notation = f"{linked} = {' + '.join(terms)}"
    return _with_effects(notation, "; ".join(remarks), model.latent.signal.on([MEAN]), "b")


@cache
def library_versions(*libraries: str) -> dict[str, str]:
    found = {name: metadata.version(name) for name in ("numpy", "scipy", "pandas", *libraries)}
    return {"dualglm": __version__, "Python": platform.python_version(), **found}


def versions(found: dict[str, str] | None = None) -> str:
    listed = (f"{name} {version}" for name, version in (found or library_versions()).items())
    return f"Software: {', '.join(listed)}."


def spec_data(model: Model) -> dict[str, Any]:
    return {
        "formula": model.formula,
        "family": model.family.name,
        "link": str(model.family.link),
        "observation_effects": False,
        **{term.argument: True for term in model.row_terms},
        "n_obs": model.census.n_obs,
    }


def fit_data(fit: Solution) -> dict[str, Any]:
    return {
        "method": fit.method,
        **spec_data(fit.model),
        "auxiliary": fit.auxiliary,
        "notes": fit.notes,
    }
