"""An optimum on a wall of η's range: approached through a barrier, then found exactly."""

from dataclasses import dataclass, replace

import numpy as np

from dualglm.arrays import Floats
from dualglm.errors import FitError
from dualglm.mle.optimiser.newton import Climb, Settings, climb
from dualglm.mle.optimiser.optimum import Optimum
from dualglm.mle.optimiser.point import Point
from dualglm.mle.optimiser.problem import Problem
from dualglm.mle.search.separation import null_space
from dualglm.model.data.rows import Block
from dualglm.model.families.parameter import MEAN
from dualglm.model.families.traits import Traits, slack
from dualglm.results.uncertainty.limit import NEGLIGIBLE

_WEAKEST_BARRIER = -8  # A power of ten.
_SHRINKING = 0.6  # A row's slack falls by this factor with each barrier, if it ends on a wall.
_TIE = 1e-7  # A face that is this much lower in log-likelihood is as good.
_DEPENDENT = 1e-9  # A singular value below which one constraint follows from the others.
# These are distances from a wall, as shares of the typical distance.
_WITHIN_REACH = 1e-2
_OUT_OF_THE_WAY = 1e-3
_CLEAR = 1e-6
_TOUCHING = 1e-9
_ROUNDING = 1e-11


@dataclass(frozen=True)
class Barrier:
    """The term strength × log[s / (s + reach)] for each slack s.

    Unlike log s, it cannot push η to infinity.
    """

    family: Traits
    strength: float
    reach: float

    def __call__(self, block: Block, eta: Floats) -> tuple[Floats, Floats, Floats]:
        value, score, information = np.zeros((3, len(eta)))
        for wall, inward in self.family.walls:
            near = inward * (eta - wall)
            far = near + self.reach
            value -= np.log1p(self.reach / near)
            score += inward * self.reach / (near * far)
            information += self.reach * (near + far) / (near * far) ** 2
        return self.strength * value, self.strength * score, self.strength * information


@dataclass(frozen=True)
class Face:
    """Some rows on a wall, and the problem of the others within the space that keeps them there."""

    problem: Problem
    rows: Floats
    tolerance: float


def allow_for_walls(
    problem: Problem,
    start: Point,
    attempt: Climb,
    settings: Settings,
    reach: float,
    strongest: int = -1,
) -> Optimum:
    """Return the climb's result, unless a wall was in its way.

    `reach` is a typical distance from a wall, and the first barrier's strength is 10^`strongest`.
    """
    clearance = attempt.point.slack
    out_of_steps = len(attempt.history) > settings.max_iter and clearance > _OUT_OF_THE_WAY * reach
    arrived = attempt.converged and clearance > _CLEAR * reach
    if not problem.family.walls or out_of_steps or arrived:
        return Optimum.of(problem, attempt)
    before, last = _follow_barrier(problem, start, reach, strongest)
    inside = problem.evaluate(last.vector, True)
    face = _find_face(problem, before, last, reach)
    best = None if face is None else _on_face(problem, face, settings, reach)
    least = inside.value - _TIE * problem.scale(inside.value) - inside.noise
    if best is not None and best.converged and best.value >= least:
        return replace(best, history=[*attempt.history, *best.history])
    again = attempt
    if inside.valid:
        again = climb(problem, inside, replace(settings, observed=True), stop_at_walls=False)
    return replace(Optimum.of(problem, again), history=[*attempt.history, *again.history])


def _on_face(problem: Problem, face: Face, settings: Settings, reach: float) -> Optimum | None:
    """Return the maximum within a face, which may itself lie on a further wall."""
    entry = face.problem.evaluate(face.problem.origin, problem.is_joint)
    if not entry.valid:
        return None
    attempt = climb(face.problem, entry, settings)
    best = Optimum.of(face.problem, attempt)
    if face.problem.dimension < problem.dimension:
        best = allow_for_walls(face.problem, entry, attempt, settings, reach, strongest=-4)
    rows = face.rows if best.wall_rows is None else np.vstack([face.rows, best.wall_rows])
    return replace(best, wall_rows=rows, wall_tolerance=max(face.tolerance, best.wall_tolerance))


def _follow_barrier(
    problem: Problem, start: Point, reach: float, strongest: int
) -> tuple[Point, Point]:
    """Return the last two points of the central path (Boyd and Vandenberghe 2004, section 11.3)."""
    before = point = start
    for power in range(strongest, _WEAKEST_BARRIER - 1, -1):
        strength = (problem.scale(point.value) or start.noise) * 10.0**power
        fenced = replace(problem, row_term=Barrier(problem.family, strength, reach))
        entry = fenced.evaluate(point.vector, observed=True)
        if not entry.valid:
            break
        settings = Settings(tol=0.03 * 10.0 ** (power / 2), max_iter=40, observed=True)
        before = point
        point = climb(fenced, entry, settings, stop_at_walls=False).point
        if point.slack < _ROUNDING * reach:
            break
    return before, point


def _find_face(problem: Problem, before: Point, last: Point, reach: float) -> Face | None:
    """Find the rows that the optimum puts on a wall: their slack shrinks with the barrier."""
    family = problem.family

    def pressed(block: Block) -> list[Floats]:
        """Return each such row's predictors, followed by its distance from its wall."""
        eta = block.predictor(last.vector)
        distance = slack(family, eta)
        is_shrinking = distance < _SHRINKING * slack(family, block.predictor(before.vector))
        active = is_shrinking & (distance < _WITHIN_REACH * reach)
        active |= distance < _TOUCHING * reach
        gaps = _nearest_wall(family, eta[active]) - eta[active]
        return [np.unique(np.column_stack([block.x.take(active).dense(), gaps]), axis=0)]

    constraints = np.vstack(problem.rows.sum(pressed))
    if not len(constraints):
        return None
    rows = problem.layout.joined({MEAN: constraints[:, :-1].T}).T
    within = problem.reduce(rows.T).T
    onto_walls = np.linalg.lstsq(within, constraints[:, -1], rcond=_DEPENDENT)[0]
    origin = last.vector + problem.expand(onto_walls)
    basis = problem.expand(null_space(within, tolerance=_DEPENDENT))
    return face_through(replace(problem, origin=origin, basis=basis), reach, rows)


def face_through(problem: Problem, reach: float, rows: Floats) -> Face:
    """Set aside the rows that lie on a wall throughout the problem's space."""
    family = problem.family
    origin = problem.origin
    basis = problem.axes
    farthest_wall = max(abs(wall) for wall, _ in family.walls)
    tolerance = 1e-12 * max(reach, np.abs(origin).sum() + farthest_wall)

    def on_wall(block: Block) -> Floats:
        fixed = np.linalg.norm(block.x.dot(basis[: block.x.width]), axis=1) < NEGLIGIBLE
        return fixed & (np.abs(slack(family, block.predictor(origin))) <= tolerance)

    if not problem.likelihood.shares_limits and problem.is_joint:
        raise FitError(
            f"The maximum puts some means on a wall, past which the {family.link} link would "
            "take them out of their range, and this model cannot allow for that. Use "
            f"link={family.default_link!r}, or 'log'."
        )
    rest = problem.setting_aside(on_wall, lambda b: _nearest_wall(family, b.predictor(origin)))
    return Face(rest, rows, tolerance)


def _nearest_wall(family: Traits, eta: Floats) -> Floats:
    walls = np.array([wall for wall, _ in family.walls])
    return walls[np.argmin(np.abs(eta[:, None] - walls), axis=1)]
