"""The maximum over several parameters, reached from those of simpler likelihoods."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dualglm.arrays import Floats
from dualglm.errors import FitError
from dualglm.mle.optimiser.newton import Settings, climb
from dualglm.mle.optimiser.optimum import Infeasible, Optimum, highest, require_converged
from dualglm.mle.optimiser.point import Point
from dualglm.mle.optimiser.problem import Problem
from dualglm.mle.optimiser.starts import ROWS_FOR_A_START, first_point, guess
from dualglm.mle.search.boundary import allow_for_walls
from dualglm.mle.search.drift import allow_for_drift, climb_to_any_limit, for_drift
from dualglm.mle.search.mixtures import further_climbs, has_lost_its_zeros, with_contender
from dualglm.mle.search.resistant import resistant_coefficients
from dualglm.mle.search.separation import at_the_limit
from dualglm.model.data.rows import Block
from dualglm.model.families.base import Mixture
from dualglm.model.families.parameter import MEAN
from dualglm.model.layout import Predictor
from dualglm.model.modifiers.zeros import ZERO

_LARGEST_LOG_SPREAD = 12  # Beyond this the extra variance is running to infinity.
_WIDEST_LOG_SPREADS = 25  # A range over the rows, past which some variance has collapsed.
_WIDEST_DRIFTING_LOG_SPREADS = 8  # The same, where the climb found no ordinary maximum.
_NEAR_AN_EDGE = 10  # A free value this far out leaves a continuous family like its edge.
_MODEST_SPREAD = 0.3
_FAR_SPREAD = 1.5
_HEAVY_SPREAD = 3.0  # Tails this heavy let nearly half of the rows be outliers.
_MOSTLY_ROUNDING = 1e-3  # A Newton decrement that rounding alone can cause.
_NO_EXTRA_VARIANCE = 1e-6  # As a share of the plain variance.


def solve_jointly(
    problem: Problem,
    settings: Settings,
    solve_simpler: Callable[[Problem], Optimum],
    preview: Optimum | None,
) -> Optimum:
    """Find the maximum. Each edge is both a candidate and a place to start from.

    `preview` is the clear maximum of a sample of the rows, which then replaces the far starts.
    """
    likelihood = problem.likelihood
    names = [each.name for each in likelihood.parameters if each.edge is not None]
    edges = {name: solve_simpler(problem.at_edge(name)) for name in names}
    bases = list(edges.values()) or [solve_simpler(problem.with_likelihood(likelihood.core))]
    climbs = [each for base in bases for each in _climbs(problem, base, settings, not preview)]
    if preview is None and likelihood.relatives:
        climbs += further_climbs(problem, edges[ZERO], climbs, settings, solve_simpler)
    elif preview is not None and preview.problem.likelihood == likelihood:
        climbs += _from_preview(problem, preview, settings, climbs)
    if preview is None and problem.family.has_heavy_tails:
        climbs += _resisting_outliers(problem, bases[0], settings)
    reachable = [edge for name, edge in edges.items() if problem.reaches_edge(name)]
    if not climbs and not reachable:
        raise Infeasible
    edge = max(reachable, key=lambda each: each.value, default=None)
    best = highest(climbs, edge)
    if likelihood.relatives:
        best = with_contender(best, edges[ZERO])
    elif not problem.family.has_heavy_tails:
        best = replace(best, rivals=edge.rivals if edge and best.point is edge.point else [])
    _refuse_unbounded(problem, best)
    return require_converged(best, settings)


def _resisting_outliers(problem: Problem, base: Optimum, settings: Settings) -> list[Optimum]:
    """Climb from coefficients that outliers have not moved."""
    known = {MEAN: resistant_coefficients(problem, base.named[MEAN])}
    lacking = {name: each for name, each in problem.layout.predictors.items() if name != MEAN}
    edged = {name: each for name, each in lacking.items() if name not in base.named}
    for name, each in edged.items():
        known[name] = _level(lacking.pop(name)) * each.parameter.power * np.log(_HEAVY_SPREAD)
    entry = problem.entry(_best_constants(problem, known, lacking))
    if entry is None:
        return []
    is_hopeless = partial(_is_back_at, base, edged)
    attempt = climb(problem, entry, for_drift(settings), is_hopeless=is_hopeless)
    if is_hopeless(attempt.point):
        return []
    optimum = Optimum.of(problem, attempt)
    if optimum.value > base.value:  # Rounding would hide a collapse from `highest`.
        _refuse_collapse(optimum)
    return [allow_for_drift(optimum)]


def _from_preview(
    problem: Problem, preview: Optimum, settings: Settings, climbs: list[Optimum]
) -> list[Optimum]:
    """Climb from the sample's maximum, unless it was the only one and has been reached."""
    if climbs and preview.runner_up == -np.inf and not problem.likelihood.relatives:
        return []
    return climb_to_any_limit(problem, problem.entry(preview.named), settings)


def _refuse_unbounded(problem: Problem, best: Optimum) -> None:
    """Raise an error that names the cause, if the likelihood has no upper bound."""
    layout = best.problem.layout
    is_ordinary = best.converged and best.separation is None
    widest = _WIDEST_LOG_SPREADS if is_ordinary else _WIDEST_DRIFTING_LOG_SPREADS
    for name in layout.of_formula("dispersion"):
        kind = layout[name].parameter
        if kind.edge is not None:  # There the limit is a result.
            continue
        ends = problem.rows.sum(partial(_ends, layout[name], best.named[name]))
        if np.ptp(ends) / abs(kind.power) > widest:
            raise FitError(
                "The likelihood rises without limit as the variance of some rows falls to zero, "
                "since the mean can pass through them exactly. Simplify the dispersion formula, "
                "or merge its small levels."
            )
    _refuse_collapse(best)
    for name, (free,) in best.parameters.free_auxiliaries.items():
        kind = layout[name].parameter
        is_huge = kind.edge is not None and free / kind.power > _LARGEST_LOG_SPREAD
        # A profile's constraint may ask for a huge spread, though the whole model has a maximum.
        if is_huge and best.separation is None and problem.basis is None:
            raise FitError(
                f"The likelihood rises without limit as the extra variance ({name}) grows, as "
                "when every row is all successes or all failures. Treat each row as one trial."
            )


def _refuse_collapse(best: Optimum) -> None:
    for name, predictor in best.problem.layout.auxiliaries.items():
        kind = predictor.parameter
        if kind.collapse and _has_collapsed(best, name):
            raise FitError(
                f"The likelihood rises without limit as {name} falls to {kind.bounds[0]:g}. "
                + kind.collapse
            )


def _has_collapsed(best: Optimum, name: str) -> bool:
    """Say whether an auxiliary has run to its lower end.

    One that has units may be of any size, so it must be falling still, or be down to rounding.
    """
    predictor = best.problem.layout[name]
    free = best.named[name][0]
    if not predictor.parameter.has_units:
        return bool(free < -_LARGEST_LOG_SPREAD)
    first = next(step for step in best.history if len(step.vector) == len(best.point.vector))
    has_fallen = free < first.vector[predictor.span.start] - _LARGEST_LOG_SPREAD
    return bool(has_fallen and not best.converged) or best.point.floor > _MOSTLY_ROUNDING


def _ends(predictor: Predictor, coefficients: Floats, block: Block) -> list[float]:
    values = predictor.dot(block, coefficients)
    return [values.min(), values.max()] if len(block) else []


def _climbs(problem: Problem, base: Optimum, settings: Settings, widely: bool) -> Iterator[Optimum]:
    """Yield the maxima that are reached from that of a simpler likelihood."""
    shares_limits = problem.likelihood.shares_limits and len(problem.layout.regressions) == 1
    settings = replace(settings, observed=True) if shares_limits else for_drift(settings)
    separation = None
    if shares_limits and base.separation is not None:
        separation = base.separation.moved(base.problem.layout, problem.layout)
        problem = at_the_limit(problem, separation)
    problem, known, reach = _off_the_walls(problem, base)
    starts, is_hopeless = _starts(problem, base, known, widely)
    for entry in filter(None, map(problem.entry, starts)):
        attempt = climb(problem, entry, settings, is_hopeless=is_hopeless)
        if is_hopeless(attempt.point):
            continue
        optimum = allow_for_walls(problem, entry, attempt, settings, reach)
        if not shares_limits:
            yield allow_for_drift(optimum)
            continue
        size = problem.layout[MEAN].size
        earlier = [step._replace(vector=step.vector[:size]) for step in base.history]
        yield replace(optimum, separation=separation, history=[*earlier, *optimum.history])


def _starts(
    problem: Problem, base: Optimum, known: dict[str, Floats], widely: bool
) -> tuple[list[dict[str, Floats]], Callable[[Point], bool]]:
    """Return starts that add what the base lacks, and a test for having come back to it."""
    mixture = problem.likelihood.mixture
    lacking = {name: each for name, each in problem.layout.predictors.items() if name not in known}
    if problem.likelihood.relatives and lacking.keys() == {ZERO} and problem.reaches_edge(ZERO):
        start = _best_constants(problem, known, lacking)
        return [start], partial(has_lost_its_zeros, problem, base)
    if mixture is None or not lacking:
        return [_best_constants(problem, known, lacking)], partial(_is_back_at, base, lacking)
    ((name, predictor),) = lacking.items()
    power = predictor.parameter.power
    spreads, least = spreads_to_try(base.problem, mixture, base.point.vector)
    if not widely:
        spreads = spreads[:-1]
    is_constant = predictor.matrix is None
    if not spreads and not is_constant:  # Some rows may have extra variance, though most do not.
        spreads = [_MODEST_SPREAD]
    starts = [{**known, name: _level(predictor) * power * np.log(spread)} for spread in spreads]
    return starts, lambda point: is_constant and point.vector[predictor.span.start] / power < least


def _is_back_at(edge: Optimum, lacking: dict[str, Predictor], point: Point) -> bool:
    """Say whether a continuous family's climb is returning to its edge, where densities cancel."""
    if edge.problem.family.discrete or point.value > edge.value:
        return False
    return any(
        np.sign(each.parameter.power) * point.vector[each.span.start] < -_NEAR_AN_EDGE
        for each in lacking.values()
        if each.parameter.edge is not None and each.matrix is None
    )


def _level(predictor: Predictor) -> Floats:
    return np.zeros(predictor.size) if predictor.level is None else predictor.level


def _best_constants(
    problem: Problem, known: dict[str, Floats], lacking: dict[str, Predictor]
) -> dict[str, Floats]:
    """Give each parameter in turn the best constant on a grid, judged on a sample of the rows."""
    if not lacking:
        return known
    block = problem.rows.thinned(problem.size, ROWS_FOR_A_START)
    rows = block.outcomes
    given = problem.likelihood.starts(rows)
    start = known | {name: _level(each) * given.get(name, 0.0) for name, each in lacking.items()}
    for name in (name for name in lacking if name not in given):
        level = _level(lacking[name])
        has_units = lacking[name].parameter.has_units
        grid = np.arange(-80.0, 81.0) if has_units else np.linspace(-3, 3, 13)
        vectors = [problem.layout.joined({**start, name: level * free}) for free in grid]
        with np.errstate(all="ignore"):
            etas = problem.layout.etas(block, np.column_stack(vectors))
            totals = rows.frequencies @ problem.likelihood.log_density(rows.as_column(), etas)
        start[name] = level * grid[np.argmax(np.nan_to_num(totals, nan=-np.inf))]
    return start


def _off_the_walls(problem: Problem, base: Optimum) -> tuple[Problem, dict[str, Floats], float]:
    """Return a problem with room between its walls, a start there, and their typical distance."""
    if not problem.family.walls:
        return problem, base.named, 0.0
    core = problem.with_likelihood(problem.likelihood.core)
    guesses = guess(core)
    if (inside := first_point(core, guesses, observed=True)) is not None:
        start = 0.9 * base.named[MEAN] + 0.1 * inside.vector
        return problem, {**base.named, MEAN: start}, guesses.typical_slack
    face = base.problem  # Some row is on a wall for good, and the base has set it aside.
    basis = problem.layout.subspace({MEAN: face.axes})
    origin = problem.layout.joined(face.layout.split(face.origin))
    problem = replace(problem, rows=face.rows, constant=face.constant, basis=basis, origin=origin)
    return problem, base.named, guesses.typical_slack


def spreads_to_try(
    plain: Problem, family: Mixture, coefficients: Floats
) -> tuple[list[float], float]:
    """Return starting spreads, and the log spread that is as good as none.

    The method of moments gives one if the likelihood rises on leaving the edge. The last is far
    off, since the likelihood can fall at first and yet have a higher maximum further on.
    """

    def moments(block: Block) -> tuple[Any, ...]:
        rows = block.outcomes
        eta = block.predictor(coefficients)
        at = family.core.mean_derivatives(rows, {MEAN: eta}, observed=False)
        inflation = family.inflation(rows, eta)
        pearson = np.nan_to_num(at.scores[MEAN] ** 2 / at.information[MEAN, MEAN])
        capped = np.minimum(pearson, 1e6 * (1 + inflation))
        parts = (1.0, family.edge_score(rows, eta), inflation, capped)
        totals = np.array([rows.total(rows.weights * part) for part in parts])
        return totals, [inflation.max(initial=0.0)]

    (count, edge_score, inflation, pearson), largest = plain.rows.sum(moments)
    if not inflation > 0:
        return [], 0.0
    least = float(np.log(_NO_EXTRA_VARIANCE / max(largest)) / 2)
    if not edge_score > 0:
        return [_FAR_SPREAD], least
    excess = max(pearson / count - 1, 0.1) * count / inflation
    by_moments = float(np.sqrt(np.log1p(excess)))
    return [by_moments, max(_FAR_SPREAD, 2 * by_moments)], least
