"""The maximum of a problem, wherever it lies: inside, on a wall, at infinity or at no extra
variance.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dualglm.arrays import Floats
from dualglm.errors import FitError
from dualglm.mle.boundary import face_through, find_face, follow_barrier
from dualglm.mle.newton import Climb, Iteration, Settings, climb, newton_step
from dualglm.mle.problem import Point, Problem
from dualglm.mle.separation import at_the_limit, find_separation
from dualglm.mle.starts import Guesses, first_point, guess, on_subsample, other_starts, towards
from dualglm.model.families import MixtureFamily
from dualglm.model.rows import Block
from dualglm.results.limit import Limit, Separation

_PATIENCE = 25
"""Iterations after which a fit is slow enough to be tested for separation."""


class Infeasible(FitError):
    """No coefficients give every row a valid mean."""


@dataclass(frozen=True)
class Optimum:
    problem: Problem
    """Without the rows at a limit, and within the space that the others identify."""
    point: Point
    history: list[Iteration]
    converged: bool = True
    separation: Separation | None = None
    wall_rows: Floats | None = None
    wall_tolerance: float = 0.0
    rivals: list[float] = field(default_factory=list)
    """The values of any lower maxima that were met."""

    @property
    def limit(self) -> Limit:
        return Limit(self.separation, self.wall_tolerance)

    @property
    def value(self) -> float:
        return self.point.value


def solve(
    problem: Problem,
    settings: Settings = Settings(),  # noqa: B008  (it is frozen)
    start: Floats | None = None,
    auxiliary: float | None = None,
    search: bool = True,
) -> Optimum:
    """`start` and `auxiliary` are hints. Unless `search`, the nearest maximum will do."""
    family = problem.family
    if not isinstance(family, MixtureFamily):
        return _Solver(settings, search).mean(problem, start)
    solver = _Solver(settings, search)
    if start is not None and not search and (auxiliary or problem.held_auxiliary):
        point = problem.evaluate(problem.project(start), problem.held_auxiliary or auxiliary, True)
        if point.valid:
            attempt = climb(problem, point, replace(settings, max_iter=12))
            if attempt.converged and not family.walls and find_separation(problem, attempt) is None:
                return Optimum(problem, attempt.point, attempt.history)
    plain = solver.mean(replace(problem, family=family.plain, held_auxiliary=None), start)
    return solver.mixture(problem, plain)


def _unconverged(attempt: Optimum, settings: Settings) -> FitError:
    return FitError(
        f"The fit did not converge: after {len(attempt.history) - 1} iterations the estimate was "
        f"still {attempt.history[-1].decrement:.2g} standard errors from a maximum. Raise max_iter "
        f"(now {settings.max_iter}), or try a simpler formula or the family's default link."
    )


@dataclass(frozen=True)
class _Solver:
    settings: Settings
    search: bool

    def mean(self, problem: Problem, start: Floats | None) -> Optimum:
        """The maximum over the coefficients alone."""
        observed, family = self.settings.observed, problem.family
        hinted = None if start is None else problem.evaluate(problem.project(start), None, observed)
        hinted = hinted if hinted is not None and hinted.valid else self._from_subsample(problem)
        guesses = (
            guess(problem)
            if hinted is None or family.walls or (self.search and not family.concave)
            else None
        )
        best = None
        if hinted is not None:
            best = self._local(problem, hinted, guesses)
        if best is None or not best.converged:
            guesses = guesses or guess(problem)
            first = first_point(problem, guesses, None, observed)
            if first is None:
                return self._with_no_interior(problem, guesses)
            hinted, best = first, self._local(problem, first, guesses)
        if self.search and not family.concave and guesses is not None and hinted is not None:
            best = self._best_of_many(problem, guesses, hinted, best)
        if not best.converged:
            raise _unconverged(best, self.settings)
        return best

    def _from_subsample(self, problem: Problem) -> Point | None:
        small = on_subsample(problem)
        first = None if small is None else first_point(small, guess(small), None, True)
        if small is None or first is None:
            return None
        # The subsample's own error is far larger than one of its standard errors in each direction.
        attempt = climb(
            small, first, Settings(tol=1 + small.dimension**0.5 / 2, max_iter=8, observed=True)
        )
        if not attempt.converged or attempt.singular:
            return None
        start = attempt.point.coefficients + small.expand(newton_step(attempt.point)[0])
        information = attempt.point.information * problem.size / small.size
        del small  # Its rows are a copy.
        point = problem.evaluate(start, None, self.settings.observed, information)
        return point if point.valid else None

    def _with_no_interior(self, problem: Problem, guesses: Guesses) -> Optimum:
        """A row that no coefficient moves may lie on a wall: a zero dose, with no intercept."""
        if problem.family.walls:
            face = face_through(problem, guesses.typical_slack, np.zeros((0, len(problem.origin))))
            if np.isfinite(face.problem.constant) and face.problem.rows.sum(len) < problem.rows.sum(
                len
            ):
                found = self.mean(face.problem, None)
                return replace(found, wall_tolerance=max(face.tolerance, found.wall_tolerance))
        raise Infeasible(
            f"No coefficients give every row a valid mean under the {problem.family.link} link. "
            "Keep the intercept, check the offset, or use a link with no limits, such as log or "
            "logit."
        )

    def _local(
        self, problem: Problem, start: Point, guesses: Guesses | None, strongest: int = -1
    ) -> Optimum:
        """The maximum that is reached from one start."""
        settings = self.settings
        attempt = climb(
            problem, start, replace(settings, max_iter=min(settings.max_iter, _PATIENCE))
        )
        for resumed in (False, True):
            if (limit := self._limit(problem, attempt)) is not None:
                return limit
            spent = len(attempt.history) - 1
            if resumed or attempt.converged or spent < _PATIENCE or spent >= settings.max_iter:
                break
            earlier = attempt.history[:-1]
            attempt = climb(
                problem, attempt.point, Settings(settings.tol, settings.max_iter - spent, True)
            )
            attempt.history[:0] = earlier
        return self._settled(
            problem, start, attempt, guesses.typical_slack if guesses else 0.0, strongest
        )

    def _limit(self, problem: Problem, attempt: Climb) -> Optimum | None:
        separation = None if problem.penalty else find_separation(problem, attempt)
        if separation is None:
            return None
        rest = self.mean(at_the_limit(problem, separation), None)
        if rest.value < attempt.point.value - 100 * attempt.point.noise - 1e-12 * problem.scale(
            rest.value
        ):
            return None
        if rest.separation is not None:
            separation = _combined(separation, rest.separation)
        return replace(rest, separation=separation)

    def _settled(
        self, problem: Problem, start: Point, attempt: Climb, reach: float, strongest: int = -1
    ) -> Optimum:
        """The climb's result, unless a wall was in its way."""
        direct = Optimum(problem, attempt.point, attempt.history, attempt.converged)
        out_of_steps = (
            len(attempt.history) > self.settings.max_iter and attempt.point.slack > 1e-3 * reach
        )
        if (
            not problem.family.walls
            or out_of_steps
            or (attempt.converged and attempt.point.slack > 1e-6 * reach)
        ):
            return direct
        before, last = follow_barrier(problem, start, reach, strongest)
        inside = problem.evaluate(last.coefficients, last.auxiliary, True)
        settings = replace(self.settings, observed=True)
        if (face := find_face(problem, before, last, reach)) is not None:
            entry = face.problem.evaluate(face.problem.origin, last.auxiliary, False)
            if entry.valid:
                found = climb(face.problem, entry, self.settings)
                best = Optimum(face.problem, found.point, found.history, found.converged)
                if face.problem.dimension < problem.dimension:
                    best = self._settled(face.problem, entry, found, reach, strongest=-4)
                if (
                    best.converged
                    and best.value
                    >= inside.value - 1e-7 * problem.scale(inside.value) - inside.noise
                ):
                    rows = (
                        face.rows
                        if best.wall_rows is None
                        else np.vstack([face.rows, best.wall_rows])
                    )
                    history = [*attempt.history, *best.history]
                    return replace(
                        best,
                        history=history,
                        wall_rows=rows,
                        wall_tolerance=max(face.tolerance, best.wall_tolerance),
                    )
        found = climb(problem, inside, settings, stop_at_walls=False) if inside.valid else attempt
        return Optimum(problem, found.point, [*attempt.history, *found.history], found.converged)

    def _best_of_many(
        self, problem: Problem, guesses: Guesses, safe: Point, first: Optimum
    ) -> Optimum:
        found = [first]
        quick = replace(self, settings=replace(self.settings, observed=True), search=False)
        for start in other_starts(problem, guesses, first.point):
            point = towards(problem, replace(safe, observed=True), start)
            if point is None:
                continue
            # Most starts lead to a maximum already found, and need not be followed to the end.
            rough = climb(
                problem, point, Settings(1e-2, min(_PATIENCE, self.settings.max_iter), True)
            )
            scale = problem.scale(rough.point.value)
            if rough.converged and any(
                abs(rough.point.value - each.value) < 1e-3 * scale
                for each in found
                if each.converged
            ):
                continue
            try:
                found.append(quick._local(problem, point, guesses, strongest=-3))
            except FitError:
                continue
        best = first
        for each in found:
            margin = 1e-7 * problem.scale(each.value) + 100 * each.point.noise
            if each.value > best.value + margin or (
                each.converged and not best.converged and each.value > best.value - margin
            ):
                best = each
        gap = 1e-3 * problem.scale(best.value) + 100 * best.point.noise
        return replace(
            best,
            rivals=[
                each.value for each in found if each.converged and each.value < best.value - gap
            ],
        )

    def mixture(self, problem: Problem, plain: Optimum) -> Optimum:
        """The joint maximum, given that of the plain family, which is its edge."""
        family, kind = problem.family, problem.family.auxiliary
        assert isinstance(family, MixtureFamily)
        assert kind is not None
        if plain.separation is not None:
            problem = at_the_limit(problem, plain.separation)
        starts, reach = [plain.point.coefficients], 0.0
        if family.walls:
            guesses = guess(problem)
            inside = first_point(
                replace(problem, family=family.plain, held_auxiliary=None), guesses, None, True
            )
            if inside is None:
                problem = replace(
                    plain.problem, family=family, held_auxiliary=problem.held_auxiliary
                )
                inside = plain.point
            starts, reach = [0.9 * starts[0] + 0.1 * inside.coefficients], guesses.typical_slack

        if problem.held_auxiliary is not None:
            auxiliaries, least = [problem.held_auxiliary], -np.inf
        else:
            spreads, least = spreads_to_try(plain.problem, family, plain.point.coefficients)
            auxiliaries = [float(kind.value(kind.power * np.log(spread))) for spread in spreads]
        best = plain if problem.joint else None
        for auxiliary in auxiliaries:
            entry = problem.evaluate(starts[0], auxiliary, True)
            if not entry.valid:
                continue
            attempt = climb(
                problem, entry, replace(self.settings, observed=True), least_auxiliary=least
            )
            at_edge = problem.joint and kind.free(attempt.point.auxiliary) / kind.power < least
            found = None if at_edge else self._settled(problem, entry, attempt, reach)
            if found is not None and (
                best is None or found.value > best.value + 1e-9 + entry.noise * (best is not plain)
            ):
                best = replace(
                    found,
                    history=[*plain.history, *found.history],
                    separation=plain.separation,
                    rivals=[],
                )
        if best is None:
            raise Infeasible(f"The likelihood cannot be evaluated at this value of {kind.name}.")
        if (
            best is not plain
            and problem.joint
            and kind.free(best.point.auxiliary) / kind.power > 12
        ):
            raise FitError(
                f"The likelihood rises without limit as the extra variance ({kind.name}) grows, as "
                "when every row is all successes or all failures. Treat each row as one trial."
            )
        if not best.converged:
            raise _unconverged(best, self.settings)
        return best


def spreads_to_try(
    plain: Problem, family: MixtureFamily, coefficients: Floats
) -> tuple[list[float], float]:
    """Starting spreads by the method of moments, and the log spread that is as good as none."""

    def moments(block: Block) -> tuple[Any, ...]:
        rows, eta = block.outcomes, block.predictor(coefficients)
        score, information = family.plain.score_and_information(rows, eta, None)
        inflation = family.inflation(rows, eta)
        pearson = np.nan_to_num(score**2 / information)
        parts = (
            1.0,
            family.edge_score(rows, eta),
            inflation,
            np.minimum(pearson, 1e6 * (1 + inflation)),
        )
        return np.array([rows.total(rows.weights * part) for part in parts]), [
            inflation.max(initial=0.0)
        ]

    (count, edge_score, inflation, pearson), largest = plain.rows.sum(moments)
    if not inflation > 0:
        return [], 0.0
    excess = max(pearson / count - 1, 0.1) * count / inflation
    spreads = [float(np.sqrt(np.log1p(excess)))] if edge_score > 0 else []
    if plain.size <= 2_000:
        # The likelihood can fall on leaving the edge and yet have a higher maximum further on.
        spreads.append(max(1.5, 2 * spreads[0]) if spreads else 1.5)
    return spreads, float(np.log(1e-6 / max(largest)) / 2)


def _combined(first: Separation, second: Separation) -> Separation:
    """Two separations found in turn; the first runs to infinity the faster."""
    unidentified = np.column_stack([first.unidentified, second.unidentified])
    return Separation(unidentified, np.r_[first.direction, 1e-6 * second.direction], None)
