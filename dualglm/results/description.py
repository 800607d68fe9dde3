"""The parts of a description that any report of a model needs."""

import platform
from collections.abc import Iterable
from functools import cache
from importlib import metadata
from typing import TYPE_CHECKING, Any

import numpy as np

from dualglm.errors import Note
from dualglm.model.families import DispersionFamily
from dualglm.model.formula.syntax import Node
from dualglm.model.spec import Spec
from dualglm.report import numbers
from dualglm.report.document import Equations, Finding
from dualglm.results.uncertainty import SUMMARY_COLUMNS
from dualglm.version import __version__

if TYPE_CHECKING:
    from dualglm.results.fit import Fit

_LINK_NOTATION = {"identity": "mu_i", "inverse": "1 / mu_i", "inverse_squared": "1 / mu_i^2"}
_HEADLINES = {
    "separation": "Separation: some estimates are infinite.",
    "boundary": "On a boundary.",
    "aliased": "Aliased columns.",
    "dropped_rows": "Rows left out.",
    "overdispersion": "Overdispersion.",
    "low_ess": "Too few effective draws.",
    "high_rhat": "The chains disagree.",
    "prior_sensitive": "The prior decides the answer.",
    "labels": "Check the data.",
    "reading": "Reading the file.",
}


def model_name(spec: Spec) -> str:
    name = spec.family.replace("_", " ")
    return f"{name} with observation effects" if spec.observation_effects else name


def overview(spec: Spec) -> str:
    """The family, link and rows, and how labels were coded."""
    response = spec._encoder.response
    parts = [f"Family: {model_name(spec)}; {spec.link} link; {spec._census.n_obs:,} observations"]
    parts += [f"{name}: {_as_given(name, node)}" for name, node in response.arguments.items()]
    if spec._known_dispersion not in (1, None):
        parts.append(f"dispersion known to be {spec._known_dispersion:g}")
    sentences = ["; ".join(parts) + "."]
    if (labelled := response.labelled) is not None and spec._family.has_trials:
        sentences.append(f"A success is {labelled.node.label} = {labelled.labels[1]}.")
    if baselines := _baselines(spec):
        sentences.append(f"Baselines: {'; '.join(baselines)}.")
    return " ".join(sentences)


def _as_given(name: str, node: Node) -> str:
    if node.kind == "constant":
        return f"{node.value:g}"
    return "an array" if node.label == f"({name})" else node.label


def _baselines(spec: Spec) -> list[str]:
    contrasted = {
        variable.node.label: variable
        for term in spec._design.terms
        for variable, full in zip(term.variables, term.full, strict=True)
        if variable.levels is not None and not full
    }
    return [
        f"{name} = {variable.labels[0]}"
        if variable.contrast == "treatment"
        else f"none for {name} ({variable.contrast} contrasts)"
        for name, variable in contrasted.items()
    ]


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
    return [str(name), *(numbers.by_error(row[column], error) for column in SUMMARY_COLUMNS)]


def equations(spec: Spec) -> Equations:
    lines = [_response_line(spec), _predictor_line(spec)]
    if spec.observation_effects:
        lines.append(("epsilon_i ~ Normal(0, sigma^2)", "σ is effect_sd"))
    return Equations(lines)


def _response_line(spec: Spec) -> tuple[str, str]:
    family, remark = spec._family, f"for {spec._encoder.response.node.label}"
    if isinstance(family, DispersionFamily) or family.quasi:
        remark += "; φ is the dispersion"
        remark += ", over the row's weight" if spec._census.weighted else ""
    return f"y_i ~ {family.distribution}", remark


def _predictor_line(spec: Spec) -> tuple[str, str]:
    response = spec._encoder.response
    terms, remarks = ["x_i' * beta"], [f"x holds {numbers.series(spec.coefficient_names, 10)}"]
    if response.offset_nodes or "exposure" in response.arguments:
        terms.append("o_i")
        remarks.append("o is the offset")
    if spec.observation_effects:
        terms.append("epsilon_i")
    linked = _LINK_NOTATION.get(spec.link, f"{spec.link}(mu_i)")
    if spec.link not in _LINK_NOTATION and not spec.link.isalpha():
        linked = "g(mu_i)"
        remarks.append(f"g is {spec.link}")
    return f"{linked} = {' + '.join(terms)}", "; ".join(remarks)


@cache
def library_versions(*libraries: str) -> dict[str, str]:
    found = {name: metadata.version(name) for name in ("numpy", "scipy", "pandas", *libraries)}
    return {"dualglm": __version__, "Python": platform.python_version(), **found}


def versions(found: dict[str, str] | None = None) -> str:
    listed = (f"{name} {version}" for name, version in (found or library_versions()).items())
    return f"Software: {', '.join(listed)}."


def spec_data(spec: Spec) -> dict[str, Any]:
    keys = ("formula", "family", "link", "observation_effects")
    return {**{key: getattr(spec, key) for key in keys}, "n_obs": spec._census.n_obs}


def fit_data(fit: "Fit") -> dict[str, Any]:
    return {
        "method": fit.method,
        **spec_data(fit.spec),
        "auxiliary": fit.auxiliary,
        "notes": fit.notes,
    }
