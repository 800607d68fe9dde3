"""Average marginal effects."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dualglm.arrays import Floats
from dualglm.errors import SpecError, warn
from dualglm.model.data.columns import Columns
from dualglm.model.data.encoder import Encoder
from dualglm.model.design.matrix import Matrix
from dualglm.model.families.parameter import MEAN
from dualglm.report import numbers
from dualglm.results.questions.means import level_means, observed_means
from dualglm.results.questions.scales import about_groups, answer, averaged_once, modelled_mean
from dualglm.results.questions.settings import Extent, Inputs, Question, one_or_many
from dualglm.results.rowwise.prediction import new_blocks
from dualglm.results.uncertainty.base import SUMMARY_COLUMNS, Uncertainty


def slopes_table(question: Question, of: Any) -> pd.DataFrame:
    inputs, uncertainty = question.inputs, question.uncertainty
    factors = inputs.categorical
    held = {*inputs.stratum, *factors.intersection(question.fixed)}
    every = [name for name in inputs.predictors if name not in held]
    names = every if of is None else [inputs.resolve(name, "of") for name in one_or_many(of)]
    if not names:
        raise SpecError("The model has no predictor that is free to have a slope.")
    indicators = [name for name in names if name not in factors and inputs.is_indicator(name)]
    rows: dict[str, Floats] = {}
    for name in names:
        if name in indicators:
            settings = [{**question.fixed, name: value} for value in (0, 1)]
            with np.errstate(all="ignore"):
                absent, present = observed_means(question, settings, [], per_exposure=False)
            rows[name] = present - absent
            if np.isnan(rows[name][0]):
                warn(
                    f"The effect of {name!r} depends on coefficients that the data do not "
                    "determine."
                )
        elif name in factors:
            means = level_means(question, name)
            (baseline, first), *others = zip(means.index, means.values, strict=True)
            rows |= {f"{name}: {other} - {baseline}": values - first for other, values in others}
        else:
            rows[name] = _average_slope(question, name)
    values = np.array(list(rows.values()))
    uncertainty.explain_errors(values)
    scale = _described(question, indicators, not factors.isdisjoint(names))
    index = pd.Index(list(rows), name="of")
    table = pd.DataFrame(uncertainty.summarise(values, question.level), index, SUMMARY_COLUMNS)
    part = uncertainty.centre.measure
    table = answer(table, scale, "average marginal effect" + (f" on {part.words}" if part else ""))
    table.attrs["by"] = names
    return table


def _described(question: Question, indicators: list[str], has_factors: bool) -> str:
    model, centre = question.inputs.model, question.uncertainty.centre
    has_exposure = "exposure" in model.encoder.response.arguments and centre.grows_with_exposure
    text = f"Each is the slope of {modelled_mean(model, centre.measure)} per unit"
    text += ", averaged over the rows"
    if has_exposure:
        text += " with their own exposures"
    text = averaged_once(text + about_groups(centre))
    fixed = {name: x for name, x in question.fixed.items() if name not in indicators}
    if at := question.inputs.in_words(fixed):
        text += f", at {at}"
    text += "."
    if indicators:
        text += f" For {numbers.series(indicators)} it is the change from 0 to 1."
    if has_factors:
        text += " For a factor it is the change from the baseline"
        text += ", per unit of exposure." if has_exposure else "."
    return text


def _average_slope(question: Question, name: str) -> Floats:
    """Return the mean over the rows of dμ/dx, at each of the uncertainty's values."""
    inputs, uncertainty = question.inputs, question.uncertainty
    extent = (inputs.whole or inputs).extent(name)
    inputs.require_smooth(name, f"has no slope in {name!r}. Use means().")
    totals = partial(_totals, inputs.model.encoder, uncertainty, name, extent, question.fixed)
    total, count = inputs.sum(totals)
    separation = uncertainty.centre.limit.separation
    if (
        separation
        and separation.is_exact
        and separation.moves(_coefficients_of(inputs, name)).any()
    ):
        total = total * np.nan
    if np.isnan(total[0]):
        warn(
            f"The slope in {name!r} is not determined: a coefficient is not finite, or a row has "
            "no derivative."
        )
    return total / count


def _totals(
    encoder: Encoder,
    uncertainty: Uncertainty,
    name: str,
    extent: Extent,
    fixed: dict[str, Any],
    columns: Columns,
    weights: Floats,
) -> tuple[Floats, float]:
    """The weighted sum of the rows' slopes, by central differences in η, and the total weight."""
    parameters = uncertainty.values
    total = np.zeros(len(parameters))
    columns = columns.setting(fixed)
    x = encoder.scope(columns).column(columns[name])
    step = np.maximum(1e-5 * (extent.sd or 1.0), 1e-13 * np.abs(x))
    if extent.low > 0:  # Stay inside the domain of a log or a root.
        step = np.where(x > 0, np.minimum(step, 1e-4 * x), step)
    shares = weights / ((x + step) - (x - step))
    here, ahead, behind = (
        new_blocks(encoder, columns.setting({name: value}), len(parameters), strict=False)
        for value in (x, x + step, x - step)
    )
    if len(parameters.layout.of_formula(MEAN)) > 1:
        # The chain rule below would go through every outcome's predictor, at all the values.
        rise = sum(
            uncertainty.mean_total(upper, shares[upper.positions])
            - uncertainty.mean_total(lower, shares[lower.positions])
            for upper, lower in zip(ahead, behind, strict=True)
        )
        return uncertainty.at_values(np.atleast_2d(rise))[0], weights.sum()
    for block, upper, lower in zip(here, ahead, behind, strict=True):
        gaps = {
            n: Matrix.of((x.dense() - lower.matrices[n].dense()).T)
            for n, x in upper.matrices.items()
        }
        between = replace(block, matrices=gaps, offset=upper.offset - lower.offset)
        changes = parameters.layout.etas(between, parameters.vector)
        etas = parameters.etas(block, own_rows=True)
        moving = parameters.layout.regressions.keys() - parameters.edges
        for term in (term for term in parameters.latent if term.key in parameters.effects):
            rises = upper.term_rows[term.key].matrix - lower.term_rows[term.key].matrix
            changes[term.predictor] = changes[term.predictor] + rises @ parameters.effects[term.key]
        lower_sds = parameters.unknown_sds(lower)
        for key, sds in parameters.unknown_sds(upper).items():
            changes[key] = sds - lower_sds[key]
            if np.any(changes[key]):
                moving.add(key)
        for each in moving:
            rises = parameters.mean_slope(each, etas) * changes[each]
            total += shares[block.positions] @ np.where(np.isinf(etas[MEAN]), 0.0, rises)
    return total, weights.sum()


def _coefficients_of(inputs: Inputs, name: str) -> Floats:
    """As linear functions of γ, the coefficients of every term that uses the column."""
    coefficients, terms = inputs.model.coefficients, inputs.model.design.terms
    rows = [
        i for term in terms if name in inputs.in_term(term) for i in coefficients.terms[term.label]
    ]
    return coefficients.to_user[rows]
