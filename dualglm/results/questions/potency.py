"""Relative potency: the ratio of two levels' equally effective doses (Finney 1971)."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dualglm.arrays import Floats
from dualglm.errors import SpecError, warn
from dualglm.model.families.parameter import MEAN
from dualglm.model.formula.evaluate import column_names
from dualglm.model.formula.values import Level
from dualglm.model.modifiers.zeros import ZERO
from dualglm.report import numbers
from dualglm.results.questions.dose import DoseCurve, other_columns
from dualglm.results.questions.expressions import Expression, estimate_table
from dualglm.results.questions.scales import about_groups, answer, restated
from dualglm.results.questions.settings import Inputs, Question
from dualglm.results.uncertainty.parameters import Parameters

_PROBES = np.array([0.0, 0.37, 1.0])
_NOT_PARALLEL_BELOW = 0.05


def potency_table(
    question: Question, of: str, by: str, reference: Any, p: float | None
) -> pd.DataFrame:
    inputs, uncertainty = question.inputs, question.uncertainty
    model, fixed = inputs.model, question.fixed
    if len(model.layout.of_formula(MEAN)) > 1 or ZERO in model.layout.predictors:
        raise SpecError(
            "A potency needs a mean with one linear predictor. Use dose() with within=."
        )
    levels = inputs.levels(by)
    baseline = levels[0] if reference is None else inputs.fixed({by: reference})[by]
    lines, in_logs = _lines(inputs, of, by, levels, fixed)
    are_parallel = all(np.allclose(each[1], lines[baseline][1]) for each in lines.values())
    is_constant = in_logs and are_parallel
    by_term = (set(inputs.in_term(term)) for term in model.design.terms)
    tangled = {name for columns in by_term if columns & {of, by} for name in columns}
    if not is_constant or tangled - {of, by, *fixed}:
        other_columns(inputs, of, {**fixed, by: baseline})
    if p is None and not is_constant and model.family.mean_range != (0.0, 1.0):
        raise SpecError(
            "These lines are not parallel in the log dose, so the ratio depends on the mean at "
            "which it is taken. Give that as p=."
        )
    p = 0.5 if p is None else p
    target = 0.0 if is_constant else float(model.family.link.predictor(np.array(float(p))))
    if not np.isfinite(target):
        raise SpecError(f"p is a value of the mean, and must lie inside its range, not {p!r}.")

    def effective_dose(level: Level, coefficients: pd.Series) -> float:
        known = np.r_[coefficients, 1.0]
        known[model.coefficients.aliased] = 0.0
        # A coefficient that the line does not use may be infinite.
        intercept, slope = np.sum(lines[level] * known, axis=1, where=lines[level] != 0)
        return (target - intercept) / slope

    def ratio(other: Level, coefficients: pd.Series) -> float:
        mine = effective_dose(baseline, coefficients)
        theirs = effective_dose(other, coefficients)
        return mine - theirs if in_logs else mine / theirs

    others = [each for each in levels if each != baseline]
    ratios = [Expression(partial(ratio, each), model.coefficients) for each in others]
    with np.errstate(all="ignore"):
        table = pd.concat(
            estimate_table(each, uncertainty, "range", question.level) for each in ratios
        )
        if in_logs:
            logs = np.vstack([each.labelled(uncertainty.values)[1] for each in ratios])
            errors = uncertainty.summarise(np.exp(logs), question.level)[:, 1]
            table = np.exp(table).assign(se=errors)
    scale = f"Each is the {of} for {by} = {baseline} over this level's equally effective {of}"
    where = "" if is_constant else _where_taken(uncertainty.centre, target, p)
    table = table.set_axis(pd.Index(others, name=by))
    return answer(table, f"{scale}{where}.", f"potency relative to {baseline}")


def _where_taken(centre: Parameters, eta: float, p: float) -> str:
    """The link may act on something other than the mean, such as a median."""
    if centre.likelihood.has_floor:
        return f", at a chance of {p:g} beyond the natural response{about_groups(centre)}"
    # A parameter that varies by row has no one value, and nor has a mean that depends on it.
    unknown = {name: np.full(1, np.nan) for name in centre.layout.regressions}
    mean = centre.mean({**centre.free_auxiliaries, **unknown, MEAN: np.full(1, eta)})
    if np.allclose(mean, p):
        return f", at a mean of {p:g}{about_groups(centre)}"
    return f", where the inverse link gives {p:g}{about_groups(centre)}"


def _lines(
    inputs: Inputs, of: str, by: str, levels: list[Level], fixed: dict[str, Any]
) -> tuple[dict[Level, Floats], bool]:
    """Return each level's intercept and slope in terms of (β, 1), and if they are in log dose."""
    model, extent = inputs.model, inputs.extent(of)
    typical = inputs.typical(name for name in inputs.names if name not in (of, by))
    back = model.coefficients.from_user[model.layout[MEAN].span]
    ends = np.array([extent.mean, extent.high])
    for in_logs in (True, False) if extent.mean > 0 else (False,):
        first, last = np.log(ends) if in_logs else ends
        places, lines = first + (last - first) * _PROBES, {}
        for each in levels:
            curve = DoseCurve(model.encoder, of, typical | fixed | {by: each})
            block = curve.rows(np.exp(places) if in_logs else places)
            rows = np.column_stack([block.x.dense() @ back, block.full(block.offset)])
            slope = (rows[2] - rows[0]) / (last - first)
            if np.allclose(rows[1], rows[0] + slope * (places[1] - first), 1e-7, 1e-9):
                line = np.array([rows[0] - slope * first, slope])
                lines[each] = np.where(np.abs(line) < 1e-11 * np.abs(line).max(), 0.0, line)
        if len(lines) == len(levels):
            return lines, in_logs
    raise SpecError(
        f"A potency needs a line in log({of}) or in {of} for every level of {by}. Use dose() with "
        f"within=."
    )


def with_parallel_test(table: pd.DataFrame, by: str, p_value: float) -> pd.DataFrame:
    """Add the test of whether the levels' lines are parallel, on which one ratio rests."""
    test = f"(p {numbers.stated_p(p_value)}, against a slope for each level of {by})"
    if np.isnan(p_value):
        words = "These data cannot test whether the lines are parallel."
    elif p_value < _NOT_PARALLEL_BELOW:
        words = f"The lines are not parallel {test}, so no one ratio holds at every response."
        warn(f"{words} Give each level a slope, and use dose() with within=.")
    else:
        words = f"The lines are not shown to depart from parallel {test}."
    table = restated(table, table, words)
    table.attrs["parallel_p_value"] = p_value
    return table


def line_formulas(inputs: Inputs, of: str, by: str) -> tuple[str, str]:
    """The model's formula with the lines parallel, and with a slope for each level."""
    variables = inputs.model.design.variables.items()
    dose, factor = (
        next(text for text, each in variables if name in column_names(each.node))
        for name in (of, by)
    )
    formula = inputs.model.formula
    return f"{formula} - {factor}:{dose} + {dose}", f"{formula} + {dose} + {factor}:{dose}"
