"""The one optimiser: Newton's method, or Fisher scoring, with step halving."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from dualglm.arrays import Floats
from dualglm.mle.optimiser.problem import Point, Problem
from dualglm.model.families.parameter import DISPERSION, MEAN

_MOST_HALVINGS = 50
_LONGEST_SPREAD_STEP = 0.75
_COSTLY_GRAM = 2e7
_NEAR = 1e-9
"""A decrement at which the information is that of the maximum, to far more digits than matter."""


@dataclass(frozen=True)
class Settings:
    tol: float = 1e-8
    """Stop when the next step would move the estimate by less than this many standard errors."""
    max_iter: int = 100
    observed: bool = False


class Iteration(NamedTuple):
    value: float
    decrement: float
    step: float
    observed: bool
    vector: Floats


@dataclass
class Climb:
    point: Point
    converged: bool = False
    singular: bool = False
    """Whether the last information matrix was not safely positive definite."""
    history: list[Iteration] = field(default_factory=list)


def newton_step(point: Point) -> tuple[Floats, bool]:
    """The step, and whether the information had to be altered to make it go uphill."""
    if not len(point.score):
        return point.score, False
    factor, step, failed = linalg.lapack.dposv(point.information, point.score)
    if not failed and np.all(np.diagonal(factor) ** 2 > 1e-14 * np.diagonal(point.information)):
        return step, False
    sizes = np.sqrt(np.abs(np.diagonal(point.information)))
    sizes = np.maximum(sizes, 1e-12 * sizes.max() or 1.0)
    curvatures, axes = unsigned_curvatures(point.information / np.outer(sizes, sizes), 1e-15)
    curvatures = np.maximum(curvatures, 1e-15 * curvatures.max())
    return axes @ (axes.T @ (point.score / sizes) / curvatures) / sizes, True


def unsigned_curvatures(matrix: Floats, least: float) -> tuple[Floats, Floats]:
    """The eigenvalues' sizes, with their axes (Nocedal and Wright 2006, section 3.4)."""
    curvatures, axes = np.linalg.eigh(matrix)
    return np.maximum(np.abs(curvatures), least), axes


def positive_definite(matrix: Floats) -> Floats:
    sizes = np.sqrt(np.abs(np.diagonal(matrix))) + 1e-150
    curvatures, axes = unsigned_curvatures(matrix / np.outer(sizes, sizes), 1e-12)
    return (axes * curvatures) @ axes.T * np.outer(sizes, sizes)


def climb(
    problem: Problem,
    start: Point,
    settings: Settings,
    stop_at_walls: bool = True,
    is_hopeless: Callable[[Point], bool] = lambda _: False,
) -> Climb:
    """Go uphill from a valid point, until the top or a point that `is_hopeless`."""
    result = Climb(start)
    observed = settings.observed or problem.is_joint
    previous, length, blocked = np.inf, 0.0, 0
    costly = problem.size * problem.dimension**2 > _COSTLY_GRAM and not problem.is_joint
    is_canonical = problem.family.link.name == problem.family.canonical_link
    with np.errstate(all="ignore"):
        while True:
            point = result.point
            step, result.singular = newton_step(point)
            decrement = float(step @ point.score)
            scale = problem.scale(point.value)
            relative = max(decrement, 0.0) / scale if scale else 0.0
            target, rate = settings.tol**2 * scale + point.floor, decrement / previous
            # Rounding, or quadrature's error, can keep the decrement from ever reaching the target.
            floor = max(1e-10 if 0 < length < 1e-3 else 1e-12, problem.likelihood.accuracy)
            stalled = relative < floor and rate > 0.9 and observed
            result.converged = decrement <= target or stalled
            if result.converged and point.stale:
                result.point = problem.evaluate(point.vector, observed)
                continue
            result.history.append(
                Iteration(point.value, relative**0.5, length, point.observed, point.vector)
            )
            unobstructed = point.slack == np.inf and not point.stale
            # The true curvature squares the decrement, unless the estimate is running to infinity.
            is_exact = (point.observed or is_canonical) and not problem.penalty and 0 < rate < 1e-2
            last_decrement = min(_NEAR * scale, np.inf if is_exact else target / (rate or 1.0))
            if costly and unobstructed and 0 < decrement <= last_decrement:
                # The next point will meet the target, and is too near to be worth another pass.
                last = point.vector + problem.expand(step)
                result.point = replace(point, vector=last, value=point.value + decrement / 2)
                result.converged = True
            walled_in = stop_at_walls and blocked >= 4
            if result.converged or walled_in or len(result.history) > settings.max_iter:
                return result
            if is_hopeless(point):
                return result
            # Scoring converges only linearly off the canonical link; when that is slow, change.
            observed |= len(result.history) > 3 and (rate > 0.3 or len(result.history) > 12)
            # Near the optimum the information hardly changes, and is most of a pass in memory.
            reuse = costly and problem.rows.in_memory and 0 < rate < (1e-3 if point.stale else 0.1)
            reuse &= relative < 1e-3 * problem.n_obs and rate * decrement > last_decrement / 2
            reuse |= costly and point.common_weight > 0 and not point.stale
            found = _line_search(problem, point, step, decrement, observed, reuse)
            if found is None:
                result.converged = unobstructed and relative < 1e-10
                return result
            result.point, length, hit_wall = found
            previous, blocked = decrement, blocked + hit_wall


def _line_search(
    problem: Problem, point: Point, step: Floats, decrement: float, observed: bool, stale: bool
) -> tuple[Point, float, bool] | None:
    """Halve the step until it gains (Armijo 1966).

    Gives the point, the step's length, and whether a wall was met.
    """
    move, hit_wall = problem.expand(step), False
    length = longest_step(problem, point.vector, move)
    for _ in range(_MOST_HALVINGS):
        trial = problem.evaluate(
            point.vector + length * move, observed, point.information if stale else None
        )
        if trial.valid and trial.value >= point.value + 1e-4 * length * decrement - point.noise:
            if trial.stale and trial.common_weight == point.common_weight:
                trial = replace(trial, stale=point.stale)  # The same weights make the same matrix.
            return trial, length, hit_wall
        hit_wall |= not trial.slack > 0
        length /= 2
    return None


def longest_step(problem: Problem, vector: Floats, move: Floats) -> float:
    """Where the curvature has all but vanished, Newton's step is astronomically long."""
    length = 1.0
    for name, each in problem.layout.predictors.items():
        size = np.abs(vector[each.span]).max()
        if name == MEAN:
            longest = max(10.0, size) if problem.family.link.unitless else np.inf
        elif each.matrix is None:
            longest = _LONGEST_SPREAD_STEP * abs(each.parameter.power)
        else:  # Log odds may have far to go, across a narrow gap between separated rows.
            longest = 3.0 if each.parameter.formula == DISPERSION.formula else max(3.0, size / 2)
        length = min(length, longest / max(np.abs(move[each.span]).max(), 1e-290))
    return length
