"""The maximum over the mean's coefficients alone."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from dualglm.arrays import Floats
from dualglm.errors import FitError
from dualglm.mle.optimiser.newton import Climb, Settings, climb
from dualglm.mle.optimiser.optimum import DISTINCT, Infeasible, Optimum, highest, require_converged
from dualglm.mle.optimiser.point import Point
from dualglm.mle.optimiser.problem import Problem
from dualglm.mle.optimiser.starts import (
    Guesses,
    curves_through_rows,
    first_point,
    guess,
    subsample_start,
    towards,
)
from dualglm.mle.search.boundary import allow_for_walls, face_through
from dualglm.mle.search.separation import at_the_limit, find_separation, in_turn

_PATIENCE = 25  # Iterations after which a fit is slow enough to be tested for separation.
_ROUGH_TOL = 1e-2  # In standard errors. It is enough to recognise a maximum.


@dataclass(frozen=True)
class MeanSearch:
    """A climb, followed by the tests for separation and for walls."""

    settings: Settings
    widely: bool
    """This says whether to look for other maxima too."""

    def solve(
        self, problem: Problem, start: Floats | None = None, preview: Optimum | None = None
    ) -> Optimum:
        """Find the maximum. `preview` is the clear maximum of a sample of the rows, if any."""
        observed = self.settings.observed
        is_led = preview is not None and preview.is_alone_and_inside and start is None
        if preview and is_led and (led := self._led_by(preview, problem)):
            return led
        entry = None if start is None else problem.evaluate(problem.project(start), observed)
        if entry is None or not entry.valid:
            entry = subsample_start(problem, observed)
        guesses = guess(problem) if entry is None or problem.family.walls or self.widely else None
        best = None if entry is None else self._from(entry, problem, guesses)
        if best is None or not best.converged:
            guesses = guesses or guess(problem)
            entry = first_point(problem, guesses, observed)
            if entry is None:
                return self._with_no_interior(problem, guesses)
            best = self._from(entry, problem, guesses)
        if self.widely and guesses is not None and entry is not None:
            others = [preview.point.vector] if preview else curves_through_rows(problem, best.point)
            starts = (guesses.regression, guesses.level, *others)
            points = (towards(problem, replace(entry, observed=True), each) for each in starts)
            best = self._highest_from(filter(None, points), problem, guesses, best)
        return require_converged(best, self.settings)

    def _led_by(self, preview: Optimum, problem: Problem) -> Optimum | None:
        """Every start led the sample to one maximum, so all the rows need only refine it."""
        entry = problem.evaluate(problem.project(preview.point.vector), self.settings.observed)
        if problem.family.walls or not entry.valid:
            return None
        best = self._from(entry, problem, None)
        is_ordinary = best.converged and best.separation is None
        return best if is_ordinary and preview.is_typical_of(best) else None

    def _with_no_interior(self, problem: Problem, guesses: Guesses) -> Optimum:
        """Set aside rows that are on a wall for good, such as a zero dose with no intercept."""
        if problem.family.walls:
            face = face_through(problem, guesses.typical_slack, np.zeros((0, len(problem.origin))))
            some_are_on_a_wall = face.problem.rows.sum(len) < problem.rows.sum(len)
            if np.isfinite(face.problem.constant) and some_are_on_a_wall:
                rest = self.solve(face.problem)
                return replace(rest, wall_tolerance=max(face.tolerance, rest.wall_tolerance))
        raise Infeasible(
            f"No coefficients give every row a valid mean under the {problem.family.link} link. "
            "Keep the intercept, check the offset, or use a link with no limits, such as log or "
            "logit."
        )

    def _from(
        self, start: Point, problem: Problem, guesses: Guesses | None, strongest: int = -1
    ) -> Optimum:
        """Return the maximum that is reached from one start."""
        settings = self.settings
        at_first = replace(settings, max_iter=min(settings.max_iter, _PATIENCE))
        attempt = climb(problem, start, at_first)
        limit = self._limit(problem, attempt)
        spent = len(attempt.history) - 1
        if limit is None and not attempt.converged and _PATIENCE <= spent < settings.max_iter:
            earlier = attempt.history[:-1]
            remaining = Settings(settings.tol, settings.max_iter - spent, observed=True)
            attempt = climb(problem, attempt.point, remaining)
            attempt.history[:0] = earlier
            limit = self._limit(problem, attempt)
        reach = guesses.typical_slack if guesses else 0.0
        return limit or allow_for_walls(problem, start, attempt, settings, reach, strongest)

    def _limit(self, problem: Problem, attempt: Climb) -> Optimum | None:
        """Return the supremum at infinity, if the rows are separated and it is no lower."""
        separation = None if problem.penalty else find_separation(problem, attempt)
        if separation is None:
            return None
        rest = self.solve(at_the_limit(problem, separation))
        rounding = 100 * attempt.point.noise + 1e-12 * problem.scale(rest.value)
        if rest.value < attempt.point.value - rounding:
            return None
        return replace(rest, separation=in_turn(separation, rest.separation))

    def _highest_from(
        self, starts: Iterable[Point], problem: Problem, guesses: Guesses, first: Optimum
    ) -> Optimum:
        """Return the best of the first maximum and those that other starts lead to."""
        maxima = [first]
        nearest = MeanSearch(replace(self.settings, observed=True), widely=False)
        roughly = Settings(_ROUGH_TOL, min(_PATIENCE, self.settings.max_iter), observed=True)
        for start in starts:
            # Most starts lead to a maximum already found, and need not be followed to the end.
            rough = climb(problem, start, roughly)
            gaps = [abs(rough.point.value - each.value) for each in maxima if each.converged]
            is_known = min(gaps, default=np.inf) < DISTINCT * problem.scale(rough.point.value)
            if not (rough.converged and is_known):
                with suppress(FitError):
                    maxima.append(nearest._from(start, problem, guesses, strongest=-3))
        return highest(maxima)
