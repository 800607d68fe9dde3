"""A table gives a curve one row and one test, however many coefficients draw it."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dualglm.analysis.table.cells import table_row
from dualglm.errors import DualGLMError
from dualglm.model.design.variables import keys_of
from dualglm.model.model import Model
from dualglm.results.curves import curve_parameters, penalised_terms
from dualglm.results.labels import Line, column_label, section_name


def is_in_a_curve(model: Model, line: Line) -> bool:
    """Say whether a coefficient is one of a basis's, or the straight part of an s()."""
    has_basis = any(len(variable.suffixes) > 1 for variable in line.term.variables)
    return has_basis or line.name in curve_parameters(model)


def basis_row(fit: Any, line: Line, labels: Mapping[str, str]) -> dict[str, Any] | None:
    """Return the row of a term such as ns(x, 3), if this is the term's first coefficient."""
    model = fit.solution.model
    if line.position or line.name in curve_parameters(model):
        return None
    name = model.layout[line.parameter].parameter.prefix + line.term.label
    count = len(np.intersect1d(model.coefficients.terms[name], model.coefficients.kept))
    label = replace(line, name=name, parts=("",) * len(line.parts)).label(labels)
    p_value = np.nan
    if fit.method == "mle" and count:
        with suppress(DualGLMError):  # There is no Wald test of estimates at a limit.
            p_value = fit.test(name)["p_value"]
    part = section_name(model, line.parameter)
    return table_row(part, name, label, p_value=p_value, shape=f"curve, {count} df")


def penalised_rows(fit: Any, labels: Mapping[str, str]) -> Iterator[dict[str, Any]]:
    smooths = fit.smooths
    for term in penalised_terms(fit.solution.model):
        row = smooths.loc[term.key]
        label = term.spoken_label(partial(column_label, given=labels))
        shape = f"{term.shape_noun}, {row['edf']:.1f} edf" if np.isfinite(row["edf"]) else ""
        label = labels.get(term.key, labels.get(label, label))
        part = section_name(fit.solution.model, term.predictor)
        yield table_row(part, term.key, label, p_value=row.get("p_value", np.nan), shape=shape)


def curve_keys(model: Model) -> Iterator[str]:
    """Yield the names by which `labels` may refer to the curves' rows."""
    yield from model.coefficients.terms
    for term in penalised_terms(model):
        yield from (term.key, term.spoken_label(column_label))
        yield from (key for each in term.design.variables.values() for key in keys_of(each.node))
