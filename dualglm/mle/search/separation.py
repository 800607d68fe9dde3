"""Separation, decided by linear programming (Albert and Anderson 1984; Konis 2007)."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dualglm.arrays import Floats, Mask
from dualglm.errors import FitError
from dualglm.mle.optimiser.newton import Climb
from dualglm.mle.optimiser.problem import Problem
from dualglm.model.data.rows import Block
from dualglm.model.design.coordinates import well_conditioned
from dualglm.model.families.base import Likelihood
from dualglm.model.families.parameter import MEAN
from dualglm.results.uncertainty.limit import NEGLIGIBLE, Separation

_ROWS_PER_ROUND = 1_000
_FEASIBLE = 1e-10  # How far a linear program's answer may break a constraint.
_NEAR_ITS_LIMIT = 1e-3  # These two are what a row's log-likelihood lacks of its limit.
_AT_ITS_LIMIT = 1e-7
_INFORMATIVE = 1e-6  # A row with this much information is not separated.
_FAR_FROM_EMPTY = 1e-6  # A column with this sum of squares is more than rounding.
_SLOWER = 1e-6  # The speed of a second separation, beside the first.


@dataclass(frozen=True)
class _Candidates:
    """Which way each row's η could run to infinity: −1, +1, or 0 for neither."""

    core: Likelihood
    coefficients: Floats
    scale: float
    settled: bool
    """At a true stationary point, a separated row must already be next to its limit."""

    def __call__(self, block: Block) -> Floats:
        family = self.core.family
        rows = replace(block.outcomes, weights=1.0)
        sides = np.zeros(len(block))
        nearest = np.full(len(block), np.inf)
        density = None
        for side, end in zip((-1.0, 1.0), family.predictor_range, strict=True):
            if np.isfinite(end):
                continue
            limit = self.core.log_density(rows, {MEAN: np.full(len(block), end)})
            if not np.isfinite(limit).any():
                continue
            if density is None:
                eta = block.predictor(self.coefficients)
                density = self.core.log_density(rows, {MEAN: eta})
            gap = np.abs(limit - density) * np.minimum(1.0, block.outcomes.mass)
            chosen = gap < _AT_ITS_LIMIT * self.scale
            # A row that does best at the limit gains by every step towards it.
            if not self.settled:
                chosen |= limit == 0
            elif family.discrete:
                chosen |= (limit == 0) & (gap < _NEAR_ITS_LIMIT)
            chosen &= (gap < nearest) | ((gap == nearest) & (eta > 0))
            sides[chosen] = side
            nearest = np.where(chosen, gap, nearest)
        return sides * block.informing()


def find_separation(problem: Problem, attempt: Climb) -> Separation | None:
    """Return the separation that a climb over the mean alone is heading for, if there is one."""
    point = attempt.point
    settled = attempt.converged and not attempt.singular
    scale = problem.scale(point.value)
    every_row_informs = problem.family.discrete and point.least_information > _INFORMATIVE * scale
    if not problem.dimension or (settled and every_row_informs):
        return None
    sides = _Candidates(problem.likelihood.core, point.vector, scale, settled)
    if not problem.rows.sum(lambda block: int(np.count_nonzero(sides(block)))):
        return None
    free = _leaving_still(problem, lambda block: sides(block) == 0)
    if not free.shape[1]:
        return None

    def signed(block: Block) -> list[Floats]:
        vectors = block.x.dot(free) * sides(block)[:, None]
        lengths = np.linalg.norm(vectors, axis=1)
        return [_distinct(vectors[lengths > NEGLIGIBLE] / lengths[lengths > NEGLIGIBLE, None])]

    vectors = _distinct(np.vstack(problem.rows.sum(signed)))
    direction, separated = _widest_direction(vectors)
    if not separated.any():
        return None
    within = null_space(vectors[~separated], tolerance=1e-7)
    generators = vectors[separated] @ within
    generators /= np.linalg.norm(generators, axis=1, keepdims=True)
    return Separation(free @ within, within.T @ direction, generators)


def at_the_limit(problem: Problem, separation: Separation) -> Problem:
    """Return the problem that the unseparated rows pose, within the space that they identify."""
    rest = problem.setting_aside(
        lambda b: separation.separated(b.x), lambda b: separation.limits(b.x, own_rows=True)
    )
    identified = null_space(problem.reduce(separation.unidentified).T, tolerance=0.5)
    return replace(rest, basis=problem.expand(identified))


def in_turn(first: Separation, second: Separation | None) -> Separation:
    """Join two separations that were found in turn. The first runs to infinity the faster."""
    if second is None:
        return first
    unidentified = np.column_stack([first.unidentified, second.unidentified])
    return Separation(unidentified, np.r_[first.direction, _SLOWER * second.direction], None)


def _distinct(vectors: Floats) -> Floats:
    return vectors[np.unique(vectors.round(11), axis=0, return_index=True)[1]]


def null_space(matrix: Floats, tolerance: float) -> Floats:
    """Return an orthonormal basis of the vectors that the matrix takes to zero."""
    if not matrix.size:
        return np.eye(matrix.shape[1])
    _, sizes, directions = np.linalg.svd(np.linalg.qr(matrix, mode="r"))
    return directions[np.count_nonzero(sizes > tolerance) :].T


def _leaving_still(problem: Problem, which: Callable[[Block], Mask]) -> Floats:
    """Return the directions in γ that leave the chosen rows' η unchanged."""

    def weights(block: Block) -> Floats:
        return which(block) * block.informing()

    gram = problem.reduce_matrix(problem.rows.sum(lambda block: block.x.gram(weights(block))))
    if well_conditioned(gram) and np.diagonal(gram).min() > _FAR_FROM_EMPTY:
        return np.zeros((len(problem.origin), 0))
    factor = problem.reduce(problem.rows.triangular_factor(weights).T).T
    tolerance = max(NEGLIGIBLE / 10, 1e-13 * np.abs(factor).max(initial=0.0))
    return problem.expand(null_space(factor, tolerance))


def _widest_direction(vectors: Floats) -> tuple[Floats, Mask]:
    """Return a d with vectors @ d ≥ 0 that is above zero in the most rows, and those rows."""
    direction = np.zeros(vectors.shape[1])
    separated = np.zeros(len(vectors), bool)
    while not separated.all():
        further = _best_direction(vectors, vectors[~separated].mean(axis=0))
        fresh = ~separated & (vectors @ further > 10 * _FEASIBLE)
        if not fresh.any():
            break
        direction += further
        separated |= fresh
    return direction, separated


def _best_direction(vectors: Floats, objective: Floats) -> Floats:
    """Maximise objective @ d over the cone, adding violated rows until there are none."""
    from scipy.optimize import linprog

    working = np.arange(0, len(vectors), 1 + len(vectors) // _ROWS_PER_ROUND)
    options = {"primal_feasibility_tolerance": _FEASIBLE, "dual_feasibility_tolerance": _FEASIBLE}
    while True:
        program = linprog(
            -objective, -vectors[working], np.zeros(len(working)), bounds=(-1, 1), options=options
        )
        if program.x is None:
            raise FitError(
                f"The test for separation failed ({program.message}). Rescale the predictors."
            )
        margins = vectors @ program.x
        violated = np.setdiff1d(np.flatnonzero(margins < -_FEASIBLE), working)
        if not violated.size:
            return program.x
        working = np.r_[working, violated[np.argsort(margins[violated])[:_ROWS_PER_ROUND]]]
