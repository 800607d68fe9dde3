"""Average marginal effects."""

from dataclasses import replace
from functools import partial

import numpy as np

from dualglm.arrays import Floats
from dualglm.errors import warn
from dualglm.model.data.columns import Columns
from dualglm.model.data.encoder import Encoder
from dualglm.model.design.matrix import Matrix
from dualglm.model.families.parameter import MEAN
from dualglm.results.questions.settings import Extent, Inputs, counted
from dualglm.results.rowwise.prediction import new_blocks
from dualglm.results.uncertainty.parameters import GROUP_SD, Parameters


def average_slope(inputs: Inputs, parameters: Parameters, name: str) -> Floats:
    """The mean over the rows of dμ/dx, as 1 × values."""
    extent = inputs.extent(name)
    inputs.require_smooth(name, f"has no slope in {name!r}. Use means().")
    totals = partial(_totals, inputs.model.encoder, parameters, name, extent)
    total, count = inputs.model.source.sum(totals)
    separation = parameters.limit.separation
    if (
        separation is not None
        and separation.is_exact
        and separation.moves(_coefficients_of(inputs, name)).any()
    ):
        total = total * np.nan
    if np.isnan(total[0]):
        warn(
            f"The slope in {name!r} is not determined: a coefficient is not finite, or a row has "
            "no derivative."
        )
    return total[None] / count


def _totals(
    encoder: Encoder, parameters: Parameters, name: str, extent: Extent, columns: Columns
) -> tuple[Floats, float]:
    """The weighted sum of the rows' slopes, by central differences in η, and the total weight."""
    columns, weights = counted(encoder, columns)
    total = np.zeros(len(parameters))
    if not len(columns):
        return total, 0.0
    x = encoder.scope(columns).column(columns[name])
    step = np.maximum(1e-5 * (extent.sd or 1.0), 1e-13 * np.abs(x))
    if extent.low > 0:  # Stay inside the domain of a log or a root.
        step = np.minimum(step, 1e-4 * x)
    shares = weights / ((x + step) - (x - step))
    here, ahead, behind = (
        new_blocks(encoder, columns.setting({name: value}), len(parameters), strict=False)
        for value in (x, x + step, x - step)
    )
    for block, upper, lower in zip(here, ahead, behind, strict=True):
        gaps = {
            n: Matrix.of((x.dense() - lower.matrices[n].dense()).T)
            for n, x in upper.matrices.items()
        }
        between = replace(block, matrices=gaps, offset=upper.offset - lower.offset)
        changes, etas = (
            parameters.layout.etas(between, parameters.vector),
            parameters.etas(block, True),
        )
        moving = parameters.layout.regressions.keys() - parameters.edges
        if parameters.effects is not None:
            z = parameters.layout.effect_matrix
            changes[MEAN] = changes[MEAN] + (z(upper) - z(lower)) @ parameters.effects
        if parameters.averages_groups:
            changes[GROUP_SD] = parameters.group_sds(upper) - parameters.group_sds(lower)
            moving |= {GROUP_SD} if np.any(changes[GROUP_SD]) else set()
        for each in moving:
            rises = parameters.mean_slope(each, etas) * changes[each]
            total += shares[block.positions] @ np.where(np.isinf(etas[MEAN]), 0.0, rises)
    return total, weights.sum()


def _coefficients_of(inputs: Inputs, name: str) -> Floats:
    """As linear functions of γ, the coefficients of every term that uses the column."""
    design = inputs.model.design
    spans = zip(design.terms, design.spans, strict=True)
    rows = [index for term, span in spans if name in inputs.in_term(term) for index in span]
    return inputs.model.coefficients.to_user[rows]
