"""Errors for a family with heavy tails, whose likelihood on few rows is far from quadratic.

Its curvature at the maximum comes from the rows that happen to lie near the fit, and overstates
what is known. The coefficients' second moments about the maximum, under the normalised likelihood,
do not. They are found by adaptive importance sampling, at points that are always the same.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from dualglm.arrays import Floats
from dualglm.model.data.rows import Block
from dualglm.model.families.parameter import DISPERSION, MEAN
from dualglm.model.model import Model
from dualglm.results.uncertainty.estimate import Estimate
from dualglm.results.uncertainty.parameters import CELLS_IN_CACHE, Parameters

_FEW_ROWS_A_PARAMETER = 20
_FEW_ROWS = 1000
"""The adjustment fades past the lesser of these two counts, and is gone at twice as many."""
_LIGHT_TAILS = 10.0
"""It fades past this shape too, and is gone at the edge, where the t interval is exact."""
_PAIRS_A_ROUND = 1024
_MOST_ROUNDS = 30
_SETTLED_ROUNDS = 6
_LEAST_SHARE = 0.15
"""The weights are flattened until this share of the points count."""
_LEAST_PROPOSAL_DF = 6
_FIRST_SHAPE = 1.0
_FIRST_SHAPE_SD = 1.5
"""These two are on the shape's free scale."""
_ROUNDING = 1e-6


def with_heavy_tails(model: Model, estimate: Estimate) -> Estimate:
    """Widen the coefficients' covariance to their second moments, if the rows are few."""
    if not (share := share_of_widening(model, estimate.point)):
        return estimate
    rank = model.layout.rank
    try:
        lower = np.linalg.cholesky(estimate.root[:rank] @ estimate.root[:rank].T)
        moments = _second_moments(model, estimate)[:rank, :rank]
    except np.linalg.LinAlgError:  # The rows say nothing of some coefficient.
        return estimate
    df = max(model.census.n_obs - rank, 3)
    moments *= (df - 2) / df  # A t's second moment is df / (df − 2) times its squared scale.
    whitener = np.linalg.inv(lower)
    ratios, axes = np.linalg.eigh(whitener @ moments @ whitener.T)
    stretches = np.sqrt(1 + share * np.maximum(ratios - 1, 0.0))
    root = estimate.root.copy()
    root[:rank] = lower @ (axes * stretches) @ axes.T @ whitener @ root[:rank]
    return replace(estimate, root=root)


def share_of_widening(model: Model, point: Parameters) -> float:
    """Return how much of the adjustment applies. It needs the exact likelihood at many points."""
    if not (model.family.has_heavy_tails and model.is_exact):
        return 0.0
    if point.edges or point.limit.wall_tolerance or _has_infinite_coefficient(point):
        return 0.0
    few_rows = min(_FEW_ROWS_A_PARAMETER * model.layout.size, _FEW_ROWS)
    by_rows = np.clip(2 - model.census.n_obs / few_rows, 0.0, 1.0)
    shapes = (point.auxiliaries[name][0] for name in _shapes(model))
    return float(by_rows * _LIGHT_TAILS / max([_LIGHT_TAILS, *shapes]))


def _has_infinite_coefficient(point: Parameters) -> bool:
    """A shape at its lower limit is a separation too, but leaves the coefficients finite."""
    if (separation := point.limit.separation) is None:
        return False
    return bool(np.any(np.abs(separation.unidentified[: point.layout.rank]) > _ROUNDING))


def _shapes(model: Model) -> list[str]:
    return [name for name in model.layout.auxiliaries if name != DISPERSION.name]


def _second_moments(model: Model, estimate: Estimate) -> Floats:
    """Match a multivariate t to the likelihood, round by round, and average its last moments."""
    from scipy.stats import qmc

    centre, root = _first_proposal(model, estimate.restricted)
    target = partial(_log_target, model, estimate.restricted, root)
    size = len(centre)
    df = max(size, _LEAST_PROPOSAL_DF)
    sequence = qmc.Sobol(size + 1, seed=0)
    moments: list[Floats] = []
    settled = 0
    while settled < _SETTLED_ROUNDS and len(moments) < _MOST_ROUNDS:
        points = _t_points(sequence.random(_PAIRS_A_ROUND).T, df, model.layout[MEAN].size)
        log_proposal = -(df + size) / 2 * np.log1p(np.sum(points**2, axis=0) / (df - 2))
        logs = target(centre[:, None] + root @ points) - log_proposal
        power = _power(logs)
        settled += power == 1
        weights = special.softmax(power * logs)
        centre = centre + root @ (points @ weights)
        root = root @ np.linalg.cholesky(_covariance(points, weights))
        gap = centre - estimate.point.vector[:, 0]
        moments.append(root @ root.T + np.outer(gap, gap))
    return np.mean(moments[-_SETTLED_ROUNDS:], axis=0)


def _first_proposal(model: Model, point: Parameters) -> tuple[Floats, Floats]:
    """Return a centre and a root from about half the expected information, so as to start wide."""
    layout = model.layout

    def information(block: Block) -> Floats:
        counts = block.full(block.outcomes.frequencies)
        parts = {MEAN: _mean_weights(point, block), DISPERSION.name: counts / 8}
        return layout.information(block, {(name, name): each for name, each in parts.items()})

    precision = model.rows.sum(information)
    centre = point.vector[:, 0].copy()
    for name in _shapes(model):
        place = layout[name].span.start
        centre[place] = _FIRST_SHAPE
        precision[place, place] = _FIRST_SHAPE_SD**-2
    root = np.linalg.inv(np.linalg.cholesky(precision)).T
    span = layout[MEAN].span
    root[span, span] = _along_the_residuals(model, point, root[span, span])
    return centre, root


def _along_the_residuals(model: Model, point: Parameters, root: Floats) -> Floats:
    """Turn the root to axes that the residuals pick, so that no coding changes the points."""

    def sums(block: Block) -> tuple[Floats, Floats]:
        scores = point.likelihood.scores(block.outcomes, point.first_etas(block))[1][MEAN]
        columns = model.layout[MEAN].dot(block, root)
        weighted = columns.T * block.outcomes.frequencies * scores**2
        return weighted @ columns, weighted @ scores

    spread, skew = model.rows.sum(sums)
    axes = np.linalg.eigh(spread)[1]
    return root @ (axes * np.copysign(1.0, skew @ axes))


def _mean_weights(point: Parameters, block: Block) -> Floats:
    """Return half of each row's expected information in the mean's predictor."""
    weights = point.likelihood.working_weights(block.outcomes, point.first_etas(block))
    return block.full(block.outcomes.frequencies * weights / 2)


def _t_points(uniforms: Floats, df: float, mirrored: int) -> Floats:
    """Return dimensions × points of a t with unit variance.

    The points come in pairs that differ in the sign of the first `mirrored` dimensions, so that
    the response's sign does not matter.
    """
    points = special.ndtri(uniforms[1:]) * np.sqrt((df - 2) / special.chdtri(df, uniforms[0]))
    points = np.repeat(points, 2, axis=1)
    points[:mirrored, 1::2] *= -1
    return points


@np.errstate(all="ignore")
def _log_target(model: Model, point: Parameters, root: Floats, vectors: Floats) -> Floats:
    """The measure is flat in the means, the log scale and the shape's reciprocal.

    To be flat in the means, it has each row's link slope to the power of its leverage, which is
    Jeffreys's measure to first order. Without that, a log link's integral would be infinite.
    """
    layout = model.layout

    def total(block: Block) -> Floats:
        counts = block.full(block.outcomes.frequencies)
        variances = np.sum(layout[MEAN].dot(block, root[layout[MEAN].span]) ** 2, axis=1)
        leverages = _mean_weights(point, block) * variances
        cells = max(len(block), 1) * vectors.shape[1]
        totals = []
        for piece in np.array_split(vectors, math.ceil(cells / CELLS_IN_CACHE), axis=1):
            etas = layout.etas(block, piece)
            slopes = np.broadcast_to(model.family.link.slope(etas[MEAN]), etas[MEAN].shape)
            log_measure = leverages @ np.log(np.abs(slopes))
            totals.append(model.likelihood.total(block.outcomes, etas, counts) + log_measure)
        return np.concatenate(totals)

    values = model.rows.sum(total)
    for name in _shapes(model):
        shape = layout[name]
        value = shape.parameter.value(vectors[shape.span.start])
        values += np.log(shape.parameter.value_slope(value) / value**2)
    return np.where(np.isfinite(values), values, -np.inf)


def _power(logs: Floats) -> float:
    """Return the highest power of the weights, up to one, that leaves enough points counting."""
    from scipy.optimize import brentq

    def spare(power: float) -> float:
        weights = special.softmax(power * logs)
        return float(1 / (weights @ weights) - _LEAST_SHARE * np.isfinite(logs).sum())

    return 1.0 if spare(1.0) >= 0 else float(brentq(spare, np.finfo(float).tiny, 1.0))


def _covariance(points: Floats, weights: Floats) -> Floats:
    """Shrink to the proposal's own shape, unless the points outnumber the covariance's entries."""
    size = len(points)
    covariance = np.cov(points, aweights=weights, ddof=0)
    trust = 1 / (1 + size**2 / 2 * (weights @ weights))
    return trust * covariance + (1 - trust) * np.trace(covariance) / size * np.eye(size)
