"""Further starts for a zero-inflated likelihood, which on few rows may have several maxima."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import linalg

from dualglm.arrays import Floats
from dualglm.errors import FitError
from dualglm.mle.optimiser.newton import Climb, Settings, climb
from dualglm.mle.optimiser.optimum import Optimum
from dualglm.mle.optimiser.problem import Point, Problem
from dualglm.mle.optimiser.starts import off_the_edges
from dualglm.mle.search.drift import allow_for_drift
from dualglm.model.likelihoods.base import Likelihood
from dualglm.model.likelihoods.zeros import ZERO

_SHEER = 40.0
"""The log odds, on either side of a cut, at which the likelihood is its limit within rounding."""


def further_climbs(
    problem: Problem, plain: Optimum, settings: Settings, simpler: Callable[[Likelihood], Optimum]
) -> Iterator[Optimum]:
    """From the likelihood's relatives, and from steep zero parts. `plain` has no zero part."""
    layout, starts = problem.layout, []
    for relative in problem.likelihood.relatives:
        with suppress(FitError):
            starts.append((simpler(relative).named, False))
    starts += [({**plain.named, ZERO: own}, is_cut) for own, is_cut in _steep_zero_parts(problem)]
    inside = off_the_edges(layout)
    settings = replace(settings, observed=True, tol=min(settings.tol, 1e-6))
    for start, is_cut in starts if not problem.family.walls else ():
        if (entry := problem.evaluate(problem.project(layout.joined(inside | start)), True)).valid:
            attempt = (_beside_a_cut if is_cut else climb)(problem, entry, settings)
            found = allow_for_drift(
                Optimum(problem, attempt.point, attempt.history, attempt.converged)
            )
            if found.converged:
                yield found


def _beside_a_cut(problem: Problem, entry: Point, settings: Settings) -> Climb:
    """The zero part is at its limit already, so only the other parameters climb."""
    span, whole = problem.layout[ZERO].span, problem.expand(np.eye(problem.dimension))
    rest = replace(problem, origin=entry.vector, basis=whole @ linalg.null_space(whole[span]))
    attempt = climb(rest, rest.evaluate(entry.vector, True), settings)
    # The direction of a limit is read from a step that falls short of it.
    short = attempt.point.vector.copy()
    short[span] /= _SHEER
    history = [attempt.history[0]._replace(vector=short, decrement=1.0), attempt.history[-1]]
    return replace(attempt, point=problem.evaluate(attempt.point.vector, True), history=history)


def _steep_zero_parts(problem: Problem) -> Iterator[tuple[Floats, bool]]:
    """Along each column, either way: slopes, and a cut just past the last row that is not zero."""
    block, predictor = problem.rows.collect(), problem.layout[ZERO]
    x, positive = block.matrices[ZERO].dense(), block.outcomes.y > 0
    if predictor.level is None or predictor.size > 8 or not positive.any():
        return
    for axis in (*np.eye(predictor.size), *-np.eye(predictor.size)):
        if not (spread := np.std(along := x @ axis)) > 1e-8:
            continue
        last = along[positive].max()
        yield 3 * (axis - (along.mean() + spread) * predictor.level) / spread, False
        if predictor.size == 2:
            yield 8 * (axis - (last + spread / 8) * predictor.level) / spread, False
        if along.max() > last + 1e-6 * spread:
            gap = along[along > last + 1e-6 * spread].min() - last
            yield 2 * _SHEER * (axis - (last + gap / 2) * predictor.level) / gap, True
