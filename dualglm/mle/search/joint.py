"""The maximum over several parameters, reached from those of simpler likelihoods."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dualglm.arrays import Floats
from dualglm.errors import FitError
from dualglm.mle.optimiser.newton import Settings, climb
from dualglm.mle.optimiser.optimum import Infeasible, Optimum, require_converged
from dualglm.mle.optimiser.problem import Point, Problem
from dualglm.mle.optimiser.starts import first_point, guess
from dualglm.mle.search.boundary import allow_for_walls
from dualglm.mle.search.drift import allow_for_drift
from dualglm.mle.search.mixtures import further_climbs
from dualglm.mle.search.separation import at_the_limit
from dualglm.model.data.rows import Block
from dualglm.model.families.base import MixtureFamily
from dualglm.model.families.parameter import MEAN
from dualglm.model.layout import Predictor
from dualglm.model.likelihoods.base import Likelihood
from dualglm.model.likelihoods.zeros import ZERO
from dualglm.results.uncertainty.limit import Separation

_LARGEST_LOG_SPREAD = 12
"""Beyond this the extra variance is running to infinity."""


_ROWS_FOR_A_START = 2_000


def solve_jointly(
    problem: Problem, settings: Settings, simpler: Callable[[Likelihood], Optimum]
) -> Optimum:
    """Each edge is both a candidate and a place to start from. `simpler` finds its maximum."""
    likelihood = problem.likelihood
    names = [each.name for each in likelihood.parameters if each.edge is not None]
    edges = {name: simpler(likelihood.at_edge(name)) for name in names}
    reachable = [edge for name, edge in edges.items() if _reaches_edge(problem, name)]
    best = edge = max(reachable, key=lambda each: each.value, default=None)
    bases = list(edges.values()) or [simpler(likelihood.core)]
    climbs = [found for base in bases for found in _climbs(problem, base, settings)]
    if likelihood.relatives and problem.size <= _ROWS_FOR_A_START:
        climbs += further_climbs(problem, edges[ZERO], settings, simpler)
    for found in sorted(climbs, key=lambda each: not each.converged):
        # The simpler model stands unless this one is better by more than rounding.
        margin = 1e-9 + (found.point.noise if best is not edge or found.separation else 0.0)
        margin += 1e-6 * (found.separation is not None and not found.separation.is_exact)
        if best is None or found.value > best.value + margin:
            best = found
    if best is not None and likelihood.relatives:
        peaks = (each.value for each in climbs if each.converged and each.separation is None)
        best = replace(best, rivals=[value for value in peaks if value < best.value - 1e-3])
    if best is None:
        raise Infeasible(
            "The likelihood cannot be evaluated at any starting value. Check the link."
        )
    _refuse_unbounded(problem, best)
    return require_converged(best, settings)


def _refuse_unbounded(problem: Problem, best: Optimum) -> None:
    layout, is_regular = best.problem.layout, best.converged and best.separation is None
    for name in layout.of_formula("dispersion"):
        if (kind := layout[name].parameter).edge is not None:  # There the limit is a result.
            continue
        ends = problem.rows.sum(partial(_ends, layout[name], best.named[name]))
        if np.ptp(ends) / abs(kind.power) > (25 if is_regular else 8):
            raise FitError(
                "The likelihood rises without limit as the variance of some rows falls to zero, "
                "since the mean can pass through them exactly. Simplify the dispersion formula, "
                "or merge its small levels."
            )
    for name, free in best.parameters.free_auxiliaries.items():
        kind = problem.layout[name].parameter
        if kind.collapse and free[0] < -_LARGEST_LOG_SPREAD:
            raise FitError(
                f"The likelihood rises without limit as {name} falls to {kind.bounds[0]:g}. "
                + kind.collapse
            )
        if (
            kind.edge is not None
            and free[0] / kind.power > _LARGEST_LOG_SPREAD
            and not best.separation
        ):
            raise FitError(
                f"The likelihood rises without limit as the extra variance ({name}) grows, as "
                "when every row is all successes or all failures. Treat each row as one trial."
            )


def _ends(predictor: Predictor, own: Floats, block: Block) -> list[float]:
    values = predictor.dot(block, own)
    return [values.min(), values.max()] if len(block) else []


def _reaches_edge(problem: Problem, name: str) -> bool:
    """Whether the problem lets a parameter's predictor go to infinity in every row."""
    if (level := problem.layout[name].level) is None:
        return False
    direction = problem.layout.joined({MEAN: np.zeros(problem.layout[MEAN].size), name: level})
    return bool(np.allclose(problem.expand(problem.reduce(direction)), direction, atol=1e-8))


def _climbs(problem: Problem, base: Optimum, settings: Settings) -> Iterator[Optimum]:
    is_exact = problem.likelihood.shares_limits and len(problem.layout.regressions) == 1
    separation = base.separation if is_exact else None
    separation = separation and separation.moved(base.problem.layout, problem.layout)
    problem, known, reach = _entrance(problem, base, separation)
    starts, is_hopeless = _starts(problem, base, known)
    settings = replace(
        settings, observed=True, tol=settings.tol if is_exact else min(settings.tol, 1e-6)
    )
    for start in starts:
        if not (
            entry := problem.evaluate(problem.project(problem.layout.joined(start)), True)
        ).valid:
            continue
        attempt = climb(problem, entry, settings, is_hopeless=is_hopeless)
        if is_hopeless(attempt.point):
            continue
        found = allow_for_walls(problem, entry, attempt, settings, reach)
        found = replace(found, separation=separation) if is_exact else allow_for_drift(found)
        earlier = [
            step._replace(vector=step.vector[: problem.layout[MEAN].size])
            for step in base.history * is_exact
        ]
        yield replace(found, history=[*earlier, *found.history], rivals=[])


def _starts(
    problem: Problem, base: Optimum, known: dict[str, Floats]
) -> tuple[list[dict[str, Floats]], Callable[[Point], bool]]:
    """Values for the parameters that the base lacks, and a test for having come back to it."""
    layout, mixture = problem.layout, problem.likelihood.mixture
    lacking = {name: each for name, each in layout.predictors.items() if name not in known}
    if mixture is None or not lacking:
        return [_by_search(problem, known, lacking)], lambda _: False
    ((name, predictor),) = lacking.items()
    spreads, least = spreads_to_try(base.problem, mixture, base.point.vector)
    power, level = predictor.parameter.power, _level(predictor)
    if predictor.matrix is not None:  # Some rows may have extra variance, though most do not.
        return [
            {**known, name: level * power * np.log(s)} for s in spreads or [0.3]
        ], lambda _: False
    starts = [{**known, name: level * power * np.log(spread)} for spread in spreads]
    return starts, lambda point: point.vector[predictor.span.start] / power < least


def _level(predictor: Predictor) -> Floats:
    return np.zeros(predictor.size) if predictor.level is None else predictor.level


def _by_search(
    problem: Problem, known: dict[str, Floats], lacking: dict[str, Predictor]
) -> dict[str, Floats]:
    """For each parameter in turn, the best constant on a grid, judged on a sample of the rows."""
    if not lacking:
        return known
    block = problem.rows.thinned(problem.size, _ROWS_FOR_A_START)
    rows, likelihood = block.outcomes, problem.likelihood
    given = likelihood.starts(rows)
    start = known | {name: _level(each) * given.get(name, 0.0) for name, each in lacking.items()}
    for name in (name for name in lacking if name not in given):
        wide = lacking[name].parameter.has_units
        grid = np.arange(-80.0, 81.0) if wide else np.linspace(-3, 3, 13)
        vectors = [problem.layout.joined({**start, name: _level(lacking[name]) * x}) for x in grid]
        with np.errstate(all="ignore"):
            etas = problem.layout.etas(block, np.column_stack(vectors))
            totals = rows.frequencies @ likelihood.log_density(rows.as_column(), etas)
        start[name] = _level(lacking[name]) * grid[np.argmax(np.nan_to_num(totals, nan=-np.inf))]
    return start


def _entrance(
    problem: Problem, base: Optimum, separation: Separation | None
) -> tuple[Problem, dict[str, Floats], float]:
    """The problem within the base's limits, a start off the walls, and their distance."""
    if separation is not None:
        problem = at_the_limit(problem, separation)
    if not problem.family.walls:
        return problem, base.named, 0.0
    core = problem.with_likelihood(problem.likelihood.core)
    guesses = guess(core)
    if (inside := first_point(core, guesses, True)) is None:  # Some row is on a wall for good.
        own = base.problem.layout
        basis = problem.layout.subspace({MEAN: base.problem.expand(np.eye(base.problem.dimension))})
        origin = problem.layout.joined(own.split(base.problem.origin))
        problem = replace(
            problem,
            rows=base.problem.rows,
            constant=base.problem.constant,
            basis=basis,
            origin=origin,
        )
        return problem, base.named, guesses.typical_slack
    start = 0.9 * base.named[MEAN] + 0.1 * inside.vector
    return problem, {**base.named, MEAN: start}, guesses.typical_slack


def spreads_to_try(
    plain: Problem, family: MixtureFamily, coefficients: Floats
) -> tuple[list[float], float]:
    """Starting spreads by the method of moments, and the log spread that is as good as none."""

    def moments(block: Block) -> tuple[Any, ...]:
        rows, eta = block.outcomes, block.predictor(coefficients)
        score, information = family.plain.score_and_information(rows, eta, None)
        inflation = family.inflation(rows, eta)
        pearson = np.nan_to_num(score**2 / information)
        capped = np.minimum(pearson, 1e6 * (1 + inflation))
        parts = (1.0, family.edge_score(rows, eta), inflation, capped)
        totals = np.array([rows.total(rows.weights * part) for part in parts])
        return totals, [inflation.max(initial=0.0)]

    (count, edge_score, inflation, pearson), largest = plain.rows.sum(moments)
    if not inflation > 0:
        return [], 0.0
    excess = max(pearson / count - 1, 0.1) * count / inflation
    spreads = [float(np.sqrt(np.log1p(excess)))] if edge_score > 0 else []
    if plain.size <= 2_000:
        # The likelihood can fall on leaving the edge and yet have a higher maximum further on.
        spreads.append(max(1.5, 2 * spreads[0]) if spreads else 1.5)
    return spreads, float(np.log(1e-6 / max(largest)) / 2)
