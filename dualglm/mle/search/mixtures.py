"""Further starts for a zero-inflated likelihood, which may have several maxima."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np
from scipy import linalg, special

from dualglm.arrays import Floats
from dualglm.errors import FitError
from dualglm.mle.optimiser.newton import Climb, Settings, climb
from dualglm.mle.optimiser.optimum import DISTINCT, Optimum
from dualglm.mle.optimiser.point import Point
from dualglm.mle.optimiser.problem import Problem
from dualglm.mle.optimiser.starts import off_the_edges
from dualglm.mle.search.drift import climb_to_any_limit, for_drift
from dualglm.model.data.rows import Block
from dualglm.model.modifiers.zeros import ZERO

_LOG_ODDS_AT_A_CUT = 40.0  # On either side of it. The likelihood is then its limit within rounding.
_STEEP = 3.0  # These two are slopes of the log odds, for each sd of a column.
_STEEPER = 8.0
_SLIGHT_GAIN = 10.0  # In log-likelihood: what a zero part may gain by chance, or from a few rows.
_NO_ZEROS = 0.05  # A zero part that expects fewer zeros than this, and gains nothing, is gone.
_MOST_STARTS = 14  # Of each kind. Where a zero part suggests more, the likeliest are followed.
_CONSTANT = 1e-6  # A column with no larger an sd does not vary.


def further_climbs(
    problem: Problem,
    plain: Optimum,
    known: list[Optimum],
    settings: Settings,
    solve: Callable[[Problem], Optimum],
) -> list[Optimum]:
    """Climb from the likelihood's relatives, and from steep zero parts. `plain` has none.

    A climb is dropped once it has all but reached one of the `known` maxima.
    """
    if problem.family.walls:
        return []
    inside = off_the_edges(problem.layout)

    def likeliest(zero_parts: Iterable[Floats]) -> list[Point]:
        entries = (problem.entry(inside | plain.named | {ZERO: each}) for each in zero_parts)
        return sorted(filter(None, entries), key=lambda entry: -entry.value)[:_MOST_STARTS]

    starts = []
    for relative in problem.likelihood.relatives:
        with suppress(FitError):
            starts.append(problem.entry(inside | solve(problem.with_likelihood(relative)).named))
    slopes, cuts = _steep_zero_parts(problem)
    starts += likeliest(slopes)
    outdone = []
    for entry in likeliest(cuts):
        top = Optimum.of(problem, _beside_a_cut(problem, entry, settings))
        if top.converged and any(each.converged and each.exceeds(top, DISTINCT) for each in known):
            outdone.append(replace(top, converged=False))  # Only its value is of any use.
        else:
            starts.append(problem.evaluate(top.point.vector, observed=True))

    def is_needless(point: Point) -> bool:
        return any(each.is_beside(point) for each in known) or has_lost_its_zeros(
            problem, plain, point
        )

    climbs = (climb_to_any_limit(problem, start, settings, is_needless) for start in starts)
    return [*chain.from_iterable(climbs), *outdone]


def has_lost_its_zeros(problem: Problem, plain: Optimum, point: Point) -> bool:
    """Say whether a climb is sliding back to `plain`, which would take it dozens more steps."""
    gap = plain.value - point.value
    if not 0 <= gap < _NO_ZEROS:
        return False
    expected = problem.rows.sum(
        partial(_structural_zeros, problem.layout.split(point.vector)[ZERO])
    )
    return bool(expected < _NO_ZEROS)


def _structural_zeros(coefficients: Floats, block: Block) -> float:
    return block.outcomes.total(special.expit(block.matrices[ZERO].dot(coefficients)))


def with_contender(best: Optimum, plain: Optimum) -> Optimum:
    """Judge the runner-up by its gain over the model with no zero part.

    A slight gain makes no contender. If the best has little more, any shape may yet overtake it.
    """
    slight = _SLIGHT_GAIN * best.problem.n_obs / best.problem.size
    if best.value < plain.value + 2 * slight:
        return replace(best, runner_up=best.value)
    return best if best.runner_up > plain.value + slight else replace(best, runner_up=-np.inf)


def _beside_a_cut(problem: Problem, entry: Point, settings: Settings) -> Climb:
    """Maximise over the other parameters, where the zero part is at its limit already."""
    others = problem.axes @ linalg.null_space(problem.axes[problem.layout[ZERO].span])
    rest = replace(problem, origin=entry.vector, basis=others)
    return climb(rest, rest.evaluate(entry.vector, observed=True), for_drift(settings))


def _steep_zero_parts(problem: Problem) -> tuple[list[Floats], list[Floats]]:
    """Return slopes along each column, either way, and cuts just past the last row above zero."""
    predictor = problem.layout[ZERO]
    level = predictor.level
    slopes: list[Floats] = []
    cuts: list[Floats] = []
    if level is None:
        return slopes, cuts
    for axis in (*np.eye(predictor.size), *-np.eye(predictor.size)):
        count, total, squares, lasts = problem.rows.sum(partial(_extent, axis))
        mean = total / count
        sd = np.sqrt(max(squares / count - mean**2, 0.0))
        last = max(lasts)
        if not (sd > _CONSTANT and np.isfinite(last)):
            continue
        slopes.append(_STEEP * (axis - (mean + sd) * level) / sd)
        if predictor.size == 2:
            slopes.append(_STEEPER * (axis - (last + sd / _STEEPER) * level) / sd)
        gap = min(problem.rows.sum(partial(_first_beyond, axis, last + _CONSTANT * sd))) - last
        if np.isfinite(gap):
            cuts.append(2 * _LOG_ODDS_AT_A_CUT * (axis - (last + gap / 2) * level) / gap)
    return slopes, cuts


def _extent(axis: Floats, block: Block) -> tuple[int, float, float, list[float]]:
    """Return a column's count, sum and sum of squares, and its greatest value where y > 0."""
    along = block.matrices[ZERO].dot(axis)
    last = along[block.outcomes.y > 0].max(initial=-np.inf)
    return len(along), along.sum(), float(along @ along), [last]


def _first_beyond(axis: Floats, threshold: float, block: Block) -> list[float]:
    along = block.matrices[ZERO].dot(axis)
    return [along[along > threshold].min(initial=np.inf)]
