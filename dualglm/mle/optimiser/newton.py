"""Newton's method, or Fisher scoring, with step halving."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from dualglm.arrays import Floats
from dualglm.mle.optimiser.point import Point
from dualglm.mle.optimiser.problem import Problem
from dualglm.model.families.parameter import DISPERSION, MEAN

_MOST_HALVINGS = 50
_MOST_WALLS_MET = 4
_SUFFICIENT_GAIN = 1e-4  # The share of its promised gain that a step must make.
_LEAST_PIVOT = 1e-14  # A share of the diagonal, below which a matrix is singular.
_LEAST_CURVATURE = 1e-15
_NEGLIGIBLE = 1e-12  # As a share of the largest of its kind.
_LONGEST_MEAN_STEP = 10.0
_LONGEST_PART_STEP = 3.0
_LONGEST_SPREAD_STEP = 0.75
_COSTLY_GRAM = 2e7  # Rows × coefficients², past which forming X′WX is most of a pass.
# These are Newton decrements in units of the dispersion.
_ROUNDING = 1e-12
_ROUNDING_WHEN_BLOCKED = 1e-10  # The line search can go no further.
_NEAR = 1e-9  # The information is that of the maximum, to far more digits than matter.

# A rate is one decrement as a share of the one before.
_STALLED_RATE = 0.9
_SLOW_RATE = 0.3
_FAST_RATE = 0.1
_QUADRATIC_RATE = 1e-2
_FAST_RATE_IF_STALE = 1e-3
_BLOCKED_LENGTH = 1e-3  # A share of the whole step.
_STEADY_INFORMATION = 1e-3  # The decrement a row, below which the information hardly changes.
_LEAST_SCORING_STEPS = 3
_MOST_SCORING_STEPS = 12


@dataclass(frozen=True)
class Settings:
    """When a climb stops, and whether it starts on the observed information."""

    tol: float = 1e-8
    """Stop when the next step would move the estimate by less than this many standard errors."""
    max_iter: int = 100
    observed: bool = False


class Iteration(NamedTuple):
    """One point of a climb. Here the decrement is the distance to go, in standard errors."""

    value: float
    decrement: float
    step: float
    observed: bool
    vector: Floats


@dataclass
class Climb:
    """Where a climb ended, and how."""

    point: Point
    converged: bool = False
    singular: bool = False
    """This says whether the last information matrix was not safely positive definite."""
    history: list[Iteration] = field(default_factory=list)


def newton_step(point: Point) -> tuple[Floats, bool]:
    """Return the step, and whether the information had to be altered to make it go uphill."""
    if not len(point.score):
        return point.score, False
    diagonal = np.diagonal(point.information)
    factor, step, failed = linalg.lapack.dposv(point.information, point.score)
    if not failed and np.all(np.diagonal(factor) ** 2 > _LEAST_PIVOT * diagonal):
        return step, False
    sizes = np.sqrt(np.abs(diagonal))
    sizes = np.maximum(sizes, _NEGLIGIBLE * sizes.max() or 1.0)
    scaled = point.information / np.outer(sizes, sizes)
    curvatures, axes = unsigned_curvatures(scaled, _LEAST_CURVATURE)
    curvatures = np.maximum(curvatures, _LEAST_CURVATURE * curvatures.max())
    return axes @ (axes.T @ (point.score / sizes) / curvatures) / sizes, True


def unsigned_curvatures(matrix: Floats, least: float) -> tuple[Floats, Floats]:
    """Return the eigenvalues' sizes, with their axes (Nocedal and Wright 2006, section 3.4)."""
    curvatures, axes = np.linalg.eigh(matrix)
    return np.maximum(np.abs(curvatures), least), axes


def positive_definite(matrix: Floats) -> Floats:
    """Return the matrix with any negative curvature reversed."""
    sizes = np.sqrt(np.abs(np.diagonal(matrix))) + 1e-150
    curvatures, axes = unsigned_curvatures(matrix / np.outer(sizes, sizes), least=_NEGLIGIBLE)
    return (axes * curvatures) @ axes.T * np.outer(sizes, sizes)


@dataclass(frozen=True)
class _Outlook:
    """What Newton's next step from a point promises."""

    problem: Problem
    point: Point
    decrement: float
    """This is twice the promised gain."""
    rate: float
    """This is the decrement as a share of the one before."""
    tol: float

    @property
    def scale(self) -> float:
        return self.problem.scale(self.point.value)

    @property
    def relative(self) -> float:
        """This is the decrement in units of the dispersion."""
        return max(self.decrement, 0.0) / self.scale if self.scale else 0.0

    @property
    def target(self) -> float:
        """This is the decrement at which the climb has converged."""
        return self.tol**2 * self.scale + self.point.floor

    def has_stalled(self, last_length: float) -> bool:
        """Say whether rounding, or quadrature's error, keeps the decrement from its target."""
        rounding = _ROUNDING_WHEN_BLOCKED if 0 < last_length < _BLOCKED_LENGTH else _ROUNDING
        is_in_the_noise = self.relative < max(rounding, self.problem.likelihood.accuracy)
        return is_in_the_noise and self.rate > _STALLED_RATE

    def is_slow(self, iterations: int) -> bool:
        """Say whether to give up scoring, which converges only linearly off the canonical link."""
        allowed = _LEAST_SCORING_STEPS if self.rate > _SLOW_RATE else _MOST_SCORING_STEPS
        return iterations > allowed

    @property
    def _last_decrement(self) -> float:
        """This is the decrement from which one more step is sure to meet the target."""
        family = self.problem.family
        is_exact = self.point.observed or family.link.name == family.canonical_link
        # The true curvature squares the decrement, unless the estimate is running to infinity.
        if is_exact and not self.problem.penalty and 0 < self.rate < _QUADRATIC_RATE:
            return _NEAR * self.scale
        return min(_NEAR * self.scale, self.target / (self.rate or 1.0))

    @property
    def is_last_step(self) -> bool:
        """Say whether the next point is too near the top to be worth another pass over the rows."""
        return self.point.is_unobstructed and 0 < self.decrement <= self._last_decrement

    @property
    def can_keep_information(self) -> bool:
        """Say whether the information will hardly change, yet is not needed for the last step."""
        if self.point.common_weight > 0 and not self.point.stale:
            return True
        is_fast = 0 < self.rate < (_FAST_RATE_IF_STALE if self.point.stale else _FAST_RATE)
        is_near = self.relative < _STEADY_INFORMATION * self.problem.n_obs
        goes_on = self.rate * self.decrement > self._last_decrement / 2
        return self.problem.rows.in_memory and is_fast and is_near and goes_on


@np.errstate(all="ignore")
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
    is_costly = problem.size * problem.dimension**2 > _COSTLY_GRAM and not problem.is_joint
    last_decrement = np.inf
    length = 0.0
    walls_met = 0
    while True:
        point = result.point
        step, result.singular = newton_step(point)
        decrement = float(step @ point.score)
        outlook = _Outlook(problem, point, decrement, decrement / last_decrement, settings.tol)
        result.converged = decrement <= outlook.target or (observed and outlook.has_stalled(length))
        if result.converged and point.stale:
            result.point = problem.evaluate(point.vector, observed)
            continue
        distance = outlook.relative**0.5
        result.history.append(
            Iteration(point.value, distance, length, point.observed, point.vector)
        )
        if is_costly and outlook.is_last_step:
            top = point.vector + problem.expand(step)
            result.point = replace(point, vector=top, value=point.value + decrement / 2)
            result.converged = True
        is_walled_in = stop_at_walls and walls_met >= _MOST_WALLS_MET
        is_spent = len(result.history) > settings.max_iter
        if result.converged or is_walled_in or is_spent or is_hopeless(point):
            return result
        observed = observed or outlook.is_slow(len(result.history))
        kept = point.information if is_costly and outlook.can_keep_information else None
        taken = _line_search(problem, point, step, observed, kept)
        if taken is None:
            result.converged = point.is_unobstructed and outlook.relative < _ROUNDING_WHEN_BLOCKED
            return result
        result.point, length, met_wall = taken
        last_decrement = decrement
        if met_wall:
            walls_met += 1


def _line_search(
    problem: Problem, point: Point, step: Floats, observed: bool, kept: Floats | None
) -> tuple[Point, float, bool] | None:
    """Halve the step until it gains (Armijo 1966). `kept` is an information matrix to keep.

    Return the point, the step's length and whether a wall was met, or None if no step gains.
    """
    move = problem.expand(step)
    least_gain = _SUFFICIENT_GAIN * float(step @ point.score)
    length = longest_step(problem, point.vector, move)
    met_wall = False
    for _ in range(_MOST_HALVINGS):
        trial = problem.evaluate(point.vector + length * move, observed, kept)
        if trial.valid and trial.value >= point.value + length * least_gain - point.noise:
            if trial.stale and trial.common_weight == point.common_weight:
                trial = replace(trial, stale=point.stale)  # The same weights make the same matrix.
            return trial, length, met_wall
        met_wall |= not trial.slack > 0
        length /= 2
    return None


def longest_step(problem: Problem, vector: Floats, move: Floats) -> float:
    """Return the share of a move to try, which is tiny where the curvature has all but vanished."""
    length = 1.0
    for name, each in problem.layout.predictors.items():
        size = np.abs(vector[each.span]).max()
        if name == MEAN:
            longest = max(_LONGEST_MEAN_STEP, size) if problem.family.link.unitless else np.inf
        elif each.matrix is None:
            longest = _LONGEST_SPREAD_STEP * abs(each.parameter.power)
        elif each.parameter.formula == DISPERSION.formula and each.parameter.edge is None:
            longest = _LONGEST_PART_STEP
        else:  # A part may have far to go to its edge, across a narrow gap between rows.
            longest = max(_LONGEST_PART_STEP, size / 2)
        if (distance := np.abs(move[each.span]).max()) > longest:
            length = min(length, longest / distance)
    return length
