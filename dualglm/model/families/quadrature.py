"""Grids over each row's effect given its response, for fitting (Liu and Pierce 1994)."""

from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from dualglm.arrays import Floats, Integers, Tensor
from dualglm.model.families.base import Likelihood
from dualglm.model.families.parameter import MEAN
from dualglm.model.ops import TINY
from dualglm.model.outcomes import Outcomes

# The wider an effect's conditional distribution is on the link's scale, the less normal it is.
_WIDTHS = np.array([0.05, 0.15, 0.3, 0.45, 0.6, 0.8, 1.1, 1.5])
_NODES = (5, 9, 13, 17, 25, 35, 51, 81)
_CELLS_AT_ONCE = 60_000
_MOST_SKEW = 4.0
_NOT_CONCAVE = 3.0
"""A row counts as up to so many times wider if it is one-sided, or if its link is not concave."""

_TRAPEZOID_STEP = 0.3
_MOST_STEPS_A_SIDE = 1500
_SPARE_STEPS = 20
_REACH_IN_SDS = 7
_REACH_IN_WIDTHS = (8, 400)

_MOST_NEWTON_STEPS = 200
_UNBRACKETED_STEPS = 3
_LONGEST_FIRST_STEP = 2.0
_STEP_GROWTH = 1.5
_SETTLED_GAIN = 1e-4


class Grid(NamedTuple):
    """Some rows' standardised effects have the nodes z = centre + width × offsets."""

    members: Integers
    centre: Floats
    width: Floats
    offsets: Floats
    chances: Floats
    """These are the nodes' conditional probabilities, as nodes × rows."""
    log_integral: Floats


@cache
def hermite_rule(count: int) -> tuple[Floats, Floats]:
    """Return nodes, and log weights for an integrand that still includes its normal factor."""
    nodes, weights = special.roots_hermitenorm(count)
    return nodes, np.log(np.maximum(weights / weights.sum(), TINY)) + nodes**2 / 2


def _trapezoid(widest: float, reach: float) -> tuple[Floats, Floats]:
    """Return a rule whose cost grows as the width, where Gauss–Hermite's grows as its square."""
    half = min(int(reach * widest / _TRAPEZOID_STEP), _MOST_STEPS_A_SIDE) + _SPARE_STEPS
    nodes = np.linspace(-reach, reach, 2 * half + 1)
    return nodes, np.full(len(nodes), np.log((nodes[1] - nodes[0]) / np.sqrt(2 * np.pi)))


def _modes(
    likelihood: Likelihood, rows: Outcomes, eta: Floats, sd: Floats
) -> tuple[Floats, Floats]:
    """Return each effect's most likely value given its row, and the curvature there."""
    precision = 1 / sd**2
    observed_eta = likelihood.family.link.predictor(likelihood.family.starting_mean(rows))
    weight = likelihood.working_weights(rows, {MEAN: observed_eta})
    effect = (observed_eta - eta) * weight / (weight + precision)
    curvature = np.empty_like(effect)
    low = np.full(len(eta), -np.inf)
    high = np.full(len(eta), np.inf)
    moving: Tensor = slice(None)
    for attempt in range(_MOST_NEWTON_STEPS):
        at = effect[moving]
        terms = likelihood.mean_derivatives(rows.take(moving), {MEAN: eta[moving] + at})
        slope = terms.scores[MEAN] - at * precision[moving]
        curvature[moving] = np.maximum(terms.information[MEAN, MEAN], 0) + precision[moving]
        longest = _LONGEST_FIRST_STEP * _STEP_GROWTH**attempt
        step = np.clip(slope / curvature[moving], -longest, longest)
        target = at + step
        if attempt >= _UNBRACKETED_STEPS:
            # Bisect wherever Newton's step leaves the bracket that the slopes have set.
            below = low[moving] = np.where(slope > 0, at, low[moving])
            above = high[moving] = np.where(slope < 0, at, high[moving])
            target = np.where((target < below) | (target > above), (below + above) / 2, target)
        effect[moving] = target
        unsettled = np.flatnonzero(step**2 * curvature[moving] > _SETTLED_GAIN)
        if not unsettled.size:
            break
        if len(unsettled) < len(at) / 2:
            moving = np.arange(len(eta))[moving][unsettled]
    return effect, curvature


def _flattened(
    rows: Outcomes, eta: Floats, sd: Tensor
) -> tuple[Integers, Outcomes, Floats, Floats]:
    """Return the places of η's finite elements, once flattened, and the arguments at those."""
    finite = np.flatnonzero(np.isfinite(eta))

    def flat(field: Any) -> Floats:
        values = np.broadcast_to(field, eta.shape).ravel()
        return values if len(finite) == len(values) else values[finite]

    return finite, rows.map(flat), flat(eta), flat(sd)


def likeliest_effects(likelihood: Likelihood, rows: Outcomes, eta: Floats, sd: Tensor) -> Floats:
    """Return each row's most likely effect. A row at an infinite η says nothing, so has zero."""
    effects = np.zeros(eta.shape)
    finite, rows, eta, sd = _flattened(rows, eta, sd)
    effects.flat[finite] = _modes(likelihood, rows, eta, sd)[0]
    return effects


def conditional_grids(
    likelihood: Likelihood, rows: Outcomes, eta: Floats, sd: Tensor
) -> Iterator[Grid]:
    """Yield grids for the finite elements of η, of any shape. Their members index η flattened."""
    finite, rows, eta, sd = _flattened(rows, eta, sd)
    mode, curvature = _modes(likelihood, rows, eta, sd)
    width = curvature**-0.5
    concave = likelihood.family.concave
    # A row that bounds its effect on one side only leaves the prior's long tail on the other.
    difficulty = width * np.clip(width * sd, 1.0, _MOST_SKEW) * (1.0 if concave else _NOT_CONCAVE)
    tiers = np.searchsorted(_WIDTHS, np.nan_to_num(difficulty))
    if not concave:
        # The integrand may have one mode near the row's own value and another near zero.
        tiers[np.abs(mode) > 2 * sd] = len(_NODES)
    for tier in np.flatnonzero(np.bincount(tiers)):
        members = np.flatnonzero(tiers == tier)
        if tier < len(_NODES):
            offsets, log_weights = hermite_rule(_NODES[tier])
        else:
            span = _REACH_IN_SDS * sd[members] + (0 if concave else np.abs(mode[members]))
            reach = float(np.clip(np.nanmax(span / width[members]), *_REACH_IN_WIDTHS))
            offsets, log_weights = _trapezoid(float(np.nanmax(width[members])), reach)
        size = max(1, _CELLS_AT_ONCE // len(offsets))
        for start in range(0, len(members), size):
            some = members[start : start + size]
            centre = mode[some] / sd[some]
            spread = width[some] / sd[some]
            z = centre + spread * offsets[:, None]
            logs = likelihood.log_density(rows.take(some), {MEAN: eta[some] + sd[some] * z})
            logs += log_weights[:, None] - z * z / 2
            peak = logs.max(axis=0)
            chances = np.exp(logs - peak)
            total = chances.sum(axis=0)
            chances /= total
            log_integral = peak + np.log(total * spread)
            yield Grid(finite[some], centre, spread, offsets, chances, log_integral)
