"""The joint maximum over the coefficients and a mixture's extra variance."""

from dataclasses import replace
from typing import Any

import numpy as np

from dualglm.arrays import Floats
from dualglm.errors import FitError
from dualglm.mle.boundary import allow_for_walls
from dualglm.mle.newton import Settings, climb
from dualglm.mle.optimum import Infeasible, Optimum, require_converged
from dualglm.mle.problem import Problem
from dualglm.mle.separation import at_the_limit
from dualglm.mle.starts import first_point, guess
from dualglm.model.families import MixtureFamily
from dualglm.model.rows import Block

_LARGEST_LOG_SPREAD = 12
"""Beyond this the extra variance is running to infinity."""


def solve_mixture(problem: Problem, plain: Optimum, settings: Settings) -> Optimum:
    """`plain` is the maximum of the family with no extra variance, which is the mixture's edge."""
    family, kind = problem.family, problem.family.auxiliary
    assert isinstance(family, MixtureFamily)
    assert kind is not None
    problem, start, reach = _entrance(problem, plain)
    if problem.held_auxiliary is not None:
        auxiliaries, least = [problem.held_auxiliary], -np.inf
    else:
        spreads, least = spreads_to_try(plain.problem, family, plain.point.coefficients)
        auxiliaries = [kind.at_log_spread(np.log(spread)) for spread in spreads]

    best = plain if problem.joint else None
    for auxiliary in auxiliaries:
        entry = problem.evaluate(start, auxiliary, True)
        if not entry.valid:
            continue
        attempt = climb(problem, entry, replace(settings, observed=True), least_auxiliary=least)
        if problem.joint and kind.log_spread(attempt.point.auxiliary) < least:
            continue
        found = allow_for_walls(problem, entry, attempt, settings, reach)
        noise = 0.0 if best is plain else entry.noise
        if best is None or found.value > best.value + 1e-9 + noise:
            history = [*plain.history, *found.history]
            best = replace(found, history=history, separation=plain.separation, rivals=[])

    if best is None:
        raise Infeasible(f"The likelihood cannot be evaluated at this value of {kind.name}.")
    estimated = problem.joint and best is not plain
    if estimated and kind.log_spread(best.point.auxiliary) > _LARGEST_LOG_SPREAD:
        raise FitError(
            f"The likelihood rises without limit as the extra variance ({kind.name}) grows, as "
            "when every row is all successes or all failures. Treat each row as one trial."
        )
    return require_converged(best, settings)


def _entrance(problem: Problem, plain: Optimum) -> tuple[Problem, Floats, float]:
    """The problem within the plain fit's limits, a start off the walls, and their distance."""
    family, start = problem.family, plain.point.coefficients
    if plain.separation is not None:
        problem = at_the_limit(problem, plain.separation)
    if not family.walls:
        return problem, start, 0.0
    guesses = guess(problem)
    without_extra = replace(problem, family=family.plain, held_auxiliary=None)
    inside = first_point(without_extra, guesses, None, True)
    if inside is None:
        problem = replace(plain.problem, family=family, held_auxiliary=problem.held_auxiliary)
        inside = plain.point
    return problem, 0.9 * start + 0.1 * inside.coefficients, guesses.typical_slack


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
