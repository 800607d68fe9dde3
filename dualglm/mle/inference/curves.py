"""The test that a curve is flat."""

from collections.abc import Callable

import numpy as np
from scipy import special

from dualglm.arrays import Floats
from dualglm.model.data.rows import Block
from dualglm.model.families.parameter import MEAN
from dualglm.model.terms.base import Term
from dualglm.results.uncertainty.effects import FittedEffects
from dualglm.results.uncertainty.parameters import Parameters

_NO_VARIANCE = 1e-12
"""This is relative to the largest."""
_CLEAR = 1e-3
_LARGE_SD = 3.0


def flat_p_value(
    effects: FittedEffects, term: Term, weights: Callable[[Block], Floats], dfs: Floats
) -> float:
    """Make the Wald test of Wood (2013), whose rank follows the curve's degrees of freedom.

    `weights` gives the rows' working weights, and `dfs` has each coefficient's degrees of freedom.
    """
    model = effects.model
    coefficients = model.coefficients
    places = list(map(coefficients.names.index, term.line_names))
    if np.isnan(dfs[places]).any():
        return np.nan
    predictor = model.layout[term.predictor]
    columns = coefficients.from_user[predictor.span][:, places]
    key = term.key  # A worker need not be sent the term.
    is_in_the_mean = term.predictor == MEAN

    def gram(block: Block) -> Floats:
        basis = np.hstack([predictor.dot(block, columns), block.term_rows[key].matrix])
        counts = block.full(block.outcomes.frequencies)
        return basis.T * (counts * weights(block) if is_in_the_mean else counts) @ basis

    sizes = np.sqrt(np.diagonal(matrix := model.rows.sum(gram))).clip(np.finfo(float).tiny)
    squares, axes = np.linalg.eigh(matrix / np.outer(sizes, sizes))
    to_rows = np.sqrt(squares.clip(0))[:, None] * axes.T * sizes
    estimate = effects.given_variances
    lines = coefficients.to_user[places]
    curve = to_rows @ np.vstack([lines @ estimate.point.coefficients, estimate.point.effects[key]])
    root = np.vstack([lines @ estimate.root[: coefficients.rank], estimate.effect_roots[key]])
    directions, errors, _ = np.linalg.svd(to_rows @ root, full_matrices=False)
    varies = errors**2 > _NO_VARIANCE * errors[0] ** 2
    scores = (directions.T @ curve)[varies, 0] / errors[varies]
    shares = effects.point.latent.penalised.split(effects.prior_shares)[key]
    rank = len(places) + max(float(np.sum(1 - np.sum(shares**2, axis=1))), 0.0)
    return _of_fractional_rank(scores, min(rank, len(scores)), dfs[places].min())


def _of_fractional_rank(scores: Floats, rank: float, df: float) -> float:
    """The statistic has the mean and variance of χ² on `rank`, and is referred to that.

    It depends on the arbitrary sign of one direction, so the p-value is averaged over both.
    """
    whole = int(rank)
    fraction = rank - whole
    last, extra = np.append(scores, 0.0)[whole - 1 : whole + 1]
    cross = 2 * np.sqrt(fraction * (1 - fraction) / 2) * last * extra
    statistics = np.sum(scores[:whole] ** 2) + fraction * extra**2 + np.array([-cross, cross])
    if np.isinf(df):
        return float(special.chdtrc(rank, statistics).mean())
    return float(special.fdtrc(rank, df, statistics / rank).mean())


def may_mislead(p_value: float, term: Term, point: Parameters) -> bool:
    """Wald's test loses its power where a curve all but separates (Hauck and Donner 1977)."""
    sds = (point.auxiliaries[name][0] * size for name, size in term.structure.sd_sizes.items())
    return bool(p_value > _CLEAR and point.family.link.unitless and max(sds) > _LARGE_SD)
