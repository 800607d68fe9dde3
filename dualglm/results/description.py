"""The parts of a description that any report of a model needs."""

import platform
from collections.abc import Iterable
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np

from dualglm.errors import Note
from dualglm.model.families import DispersionFamily
from dualglm.model.spec import Spec
from dualglm.report import numbers
from dualglm.report.document import Equations, Finding
from dualglm.version import __version__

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
    return spec.family.replace("_", " ") + " with observation effects" * spec.observation_effects


def overview(spec: Spec) -> str:
    """The family, link and rows, and how labels were coded."""
    encoder = spec._prepared.encoder
    parts = [f"Family: {model_name(spec)}; {spec.link} link; {spec._census.n_obs:,} observations"]
    for name, node in encoder.response.arguments.items():
        given = (
            f"{node.value:g}"
            if node.kind == "constant"
            else "an array"
            if node.label == f"({name})"
            else node.label
        )
        parts.append(f"{name}: {given}")
    if spec._known_dispersion != 1 and spec._known_dispersion is not None:
        parts.append(f"dispersion known to be {spec._known_dispersion:g}")
    sentences = ["; ".join(parts) + "."]
    if (labelled := encoder.response.labelled) is not None and spec._family.has_trials:
        sentences.append(f"A success is {labelled.node.label} = {labelled.labels[1]}.")
    pairs = (
        pair
        for term in encoder.design.terms
        for pair in zip(term.variables, term.full, strict=True)
    )
    contrasted = {
        variable.node.label: variable
        for variable, full in pairs
        if variable.levels is not None and not full
    }
    codings = [
        f"{name} = {variable.labels[0]}"
        if variable.contrast == "treatment"
        else f"none for {name} ({variable.contrast} contrasts)"
        for name, variable in contrasted.items()
    ]
    return " ".join(sentences + ([f"Baselines: {'; '.join(codings)}."] if codings else []))


def note_findings(notes: Iterable[Note]) -> list[Finding]:
    return [
        Finding(
            _HEADLINES.get(note.code, note.code.replace("_", " ").capitalize() + "."),
            note.message,
            note.casts_doubt,
        )
        for note in dict.fromkeys(notes)
    ]


def estimate_cells(name: Any, row: Any) -> list[str]:
    """The name, estimate, error and limits of one row of a summary."""
    estimate, error = row["estimate"], row["se"]
    if not np.isfinite(estimate):
        return [str(name), numbers.significant(estimate) or "n/a", "", "", ""]
    return [
        str(name),
        *(numbers.by_error(row[column], error) for column in ("estimate", "se", "lower", "upper")),
    ]


def equations(spec: Spec) -> Equations:
    encoder, family = spec._prepared.encoder, spec._family
    has_offset = bool(encoder.response.offset_nodes) or "exposure" in encoder.response.arguments
    predictor = "x_i' * beta" + " + o_i" * has_offset + " + epsilon_i" * spec.observation_effects
    link = {"identity": "mu_i", "inverse": "1 / mu_i", "inverse_squared": "1 / mu_i^2"}.get(
        spec.link
    )
    link = link or (f"{spec.link}(mu_i)" if spec.link.isalpha() else "g(mu_i)")
    remark = f"for {encoder.response.node.label}"
    if isinstance(family, DispersionFamily) or family.quasi:
        remark += "; φ is the dispersion" + ", over the row's weight" * spec._census.weighted
    columns = (
        f"x holds {numbers.series(spec.coefficient_names, 10)}" + "; o is the offset" * has_offset
    )
    lines = [
        (f"y_i ~ {family.distribution}", remark),
        (f"{link} = {predictor}", columns + f"; g is {spec.link}" * link.startswith("g(")),
    ]
    return Equations(
        lines + [("epsilon_i ~ Normal(0, sigma^2)", "σ is effect_sd")] * spec.observation_effects
    )


@cache
def library_versions(*libraries: str) -> dict[str, str]:
    found = {name: metadata.version(name) for name in ("numpy", "scipy", "pandas", *libraries)}
    return {"dualglm": __version__, "Python": platform.python_version(), **found}


def versions(found: dict[str, str] | None = None) -> str:
    return (
        "Software: "
        + ", ".join(f"{name} {version}" for name, version in (found or library_versions()).items())
        + "."
    )


def spec_data(spec: Spec) -> dict[str, Any]:
    keys = ("formula", "family", "link", "observation_effects")
    return {**{key: getattr(spec, key) for key in keys}, "n_obs": spec._census.n_obs}


def fit_data(fit: Any) -> dict[str, Any]:
    return {
        "method": fit.method,
        **spec_data(fit.spec),
        "auxiliary": fit.auxiliary,
        "notes": fit.notes,
    }
