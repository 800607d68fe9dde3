"""Starting values, which the user never has to supply."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dualglm.arrays import Floats
from dualglm.errors import FitError
from dualglm.mle.optimiser.newton import Settings, climb, newton_step
from dualglm.mle.optimiser.point import Point
from dualglm.mle.optimiser.problem import Problem, saturated_total
from dualglm.model.data.rows import Block, MemoryRows, Rows
from dualglm.model.families.base import weighted
from dualglm.model.families.parameter import MEAN
from dualglm.model.families.traits import Traits, slack
from dualglm.model.layout import Layout

ROWS_FOR_A_START = 2_000
ROWS_FOR_A_CLOSE_START = 15_000
_ROWS_PER_COEFFICIENT = 80
_LEAST_SAVING = 5  # A sample is worth using if it has this many times fewer rows.
_CURVES = 24
_MOST_HALVINGS = 8
_MOST_PROGRAMS = 100
_ROWS_PER_PROGRAM = 200
_WIDEST_MARGIN = 0.1  # From the walls, as a share of the typical distance.
_NO_MARGIN = 1e-9
_COST_OF_MOVING = 1e-6  # Beside that of a unit of margin.
_LOG_SPREAD_OFF_AN_EDGE = -1.5


@dataclass(frozen=True)
class Guesses:
    """Coefficients that the responses suggest before any fitting."""

    regression: Floats
    """This is the regression of each row's own η on the predictors."""
    level: Floats
    """This is the nearest that the model comes to one mean for all rows."""
    typical_slack: float
    """This is the geometric mean of the distances from each row's own η to a wall."""


def guess(problem: Problem) -> Guesses:
    """Make the guesses for a problem of the mean alone."""
    family = problem.family
    core = problem.likelihood.core
    origin = problem.origin

    def sums(block: Block) -> tuple[Any, ...]:
        rows = block.outcomes
        eta = family.starting_predictor(rows)
        weights = weighted(core.working_weights(rows, {MEAN: eta}), rows.frequencies)
        known = block.predictor(origin)
        targets = (eta - known, block.offset - known, 1.0)
        products = np.array([block.x.transposed_dot(weights * each) for each in targets])
        counts = block.full(rows.mass * rows.trials)
        totals = [counts.sum(), counts @ family.link.mean(eta), counts @ block.full(block.offset)]
        log_slack = np.log(slack(family, eta)).sum() if family.walls else 0.0
        return block.x.gram(weights), products, np.array(totals), log_slack, len(block)

    gram, (to_etas, to_offsets, to_one), totals, log_slack, size = problem.rows.sum(sums)

    def solved(product: Floats) -> Floats:
        system = Point(origin, 0.0, problem.reduce(product), problem.reduce_matrix(gram))
        return problem.vector_at(newton_step(system)[0]) if system.valid else origin

    with np.errstate(all="ignore"):
        mean, offset = totals[1:] / totals[0]
        level = family.link.predictor(np.array(mean)) - offset
        typical_slack = float(np.exp(log_slack / max(size, 1)))
        return Guesses(solved(to_etas), solved(level * to_one + to_offsets), typical_slack)


def first_point(problem: Problem, guesses: Guesses, observed: bool) -> Point | None:
    """Return the regression if it is valid, or else a valid point on the way to it."""
    point = problem.evaluate(guesses.regression, observed)
    if point.valid:
        return point
    safe = problem.evaluate(guesses.level, observed)
    if not safe.valid:
        inside = _interior_point(problem, guesses) if problem.family.walls else problem.origin
        if inside is None or not (safe := problem.evaluate(inside, observed)).valid:
            return None
    return towards(problem, safe, guesses.regression) or safe


def towards(problem: Problem, safe: Point, target: Floats) -> Point | None:
    """Return the first valid point, going from the target back by halves to a safe one."""
    for halvings in range(_MOST_HALVINGS):
        between = safe.vector + 0.5**halvings * (target - safe.vector)
        if (point := problem.evaluate(between, safe.observed)).valid:
            return point
    return None


def _wall_constraints(family: Traits, vector: Floats, within: float, block: Block) -> list[Floats]:
    """For the rows nearest each wall, return the gradient of their slack in γ, then the slack."""
    eta = block.predictor(vector)
    constraints = []
    for wall, inward in family.walls:
        distances = inward * (eta - wall)
        near = np.flatnonzero(distances < within)
        near = near[np.argsort(distances[near])[:_ROWS_PER_PROGRAM]]
        constraints.append(np.column_stack([inward * block.x.take(near).dense(), distances[near]]))
    return constraints


def _interior_point(problem: Problem, guesses: Guesses) -> Floats | None:
    """Find coefficients that keep every η in its range, by linear programs over the worst rows."""
    from scipy.optimize import linprog

    unit = guesses.typical_slack
    size = problem.dimension
    start = vector = guesses.level
    margin = _WIDEST_MARGIN
    gradients = np.zeros((0, size))
    slacks = np.zeros(0)
    for _ in range(_MOST_PROGRAMS):
        nearest = partial(_wall_constraints, problem.family, vector, margin * unit / 2)
        worst = np.vstack(problem.rows.sum(nearest))
        if not len(worst):
            return vector
        gradients = np.vstack([gradients, problem.reduce(worst[:, :-1].T).T])
        slacks = np.r_[slacks, (worst[:, -1] + worst[:, :-1] @ (start - vector)) / unit]
        # Widen the least slack, and among ways to do so, move least.
        costs = np.r_[np.full(2 * size, _COST_OF_MOVING), -1.0]
        constraints = np.column_stack([-gradients, gradients, np.ones(len(slacks))])
        bounds = [(0, None)] * (2 * size) + [(None, _WIDEST_MARGIN)]
        program = linprog(costs, constraints, slacks, bounds=bounds)
        if program.x is None or (margin := program.x[-1]) < _NO_MARGIN:
            return None
        vector = start + unit * problem.expand(program.x[:size] - program.x[size:-1])
    raise FitError(
        "The search for coefficients that give every row a valid mean did not converge. Use a "
        "link with no wall, such as log or logit."
    )


def curves_through_rows(problem: Problem, best: Point) -> Iterator[Floats]:
    """Yield starts that each fit a few rows, for a likelihood that may have several maxima."""
    if not problem.dimension:
        return
    block = _random_rows(problem, max(ROWS_FOR_A_START, 4 * problem.dimension)).collect()
    random = np.random.default_rng(0)
    with np.errstate(all="ignore"):
        eta = problem.family.starting_predictor(block.outcomes)
    gaps = eta - block.predictor(problem.origin)
    x = problem.reduce(block.x.numeric).T
    # An order that depends on the rows' contents alone, so that shuffling them changes nothing.
    order = np.lexsort((block.predictor(best.vector).round(6), eta))
    for attempt in range(_CURVES):
        some = order[random.permutation(len(block))[: problem.dimension + attempt % 2]]
        steepness = 4 if problem.family.has_trials and attempt % 3 == 2 else 1
        within = np.linalg.lstsq(x[some], steepness * gaps[some])[0]
        yield problem.vector_at(within)


def subsample_start(problem: Problem, observed: bool) -> Point | None:
    """Return the rough maximum of a large problem's subsample, with its information scaled up."""
    if problem.family.walls or problem.penalty:
        return None
    # In memory a larger share pays, since the closer start saves a pass.
    share = problem.size // 20 if problem.rows.in_memory else 0
    count = max(ROWS_FOR_A_CLOSE_START, _ROWS_PER_COEFFICIENT * problem.dimension, share)
    small = _on_rows(problem, problem.rows.subsample(count))
    first = None if small is None else first_point(small, guess(small), observed=True)
    if small is None or first is None:
        return None
    # The subsample's own error is far larger than one of its standard errors in each direction.
    roughly = Settings(tol=1 + small.dimension**0.5 / 2, max_iter=8, observed=True)
    attempt = climb(small, first, roughly)
    if not attempt.converged or attempt.singular:
        return None
    start = attempt.point.vector + small.expand(newton_step(attempt.point)[0])
    information = attempt.point.information * problem.size / small.size
    # The whole information is worth forming now if it will never change, or if reading the rows
    # is most of a pass, as it is over partitions.
    borrows = problem.rows.in_memory and np.isnan(
        small.evaluate(start, observed, information).common_weight
    )
    del small  # Its rows are a copy.
    point = problem.evaluate(start, observed, information if borrows else None)
    return point if point.valid else None


def on_random_sample(problem: Problem, count: int) -> Problem | None:
    """Return the problem on about so many rows, or None if it is not much larger than that."""
    count = max(count, _ROWS_PER_COEFFICIENT * problem.dimension)
    if not problem.rows.in_memory:
        return _on_rows(problem, problem.rows.subsample(count))
    if problem.size < _LEAST_SAVING * count:
        return None
    return _on_rows(problem, MemoryRows([_random_rows(problem, count).collect(compact=True)]))


def _random_rows(problem: Problem, count: int) -> Rows:
    """Pick rows at random, since every kth row of a design that repeats may be the same."""
    share = count / problem.size
    return problem.rows.transform(lambda b: b.take(b.generator(0).random(len(b)) < share))


def _on_rows(problem: Problem, rows: Rows | None) -> Problem | None:
    if rows is None:
        return None
    size, n_obs = rows.sum(lambda block: (len(block), block.outcomes.total(1.0)))
    saturated = saturated_total(rows, problem.likelihood) if problem.saturated else 0.0
    return replace(problem, rows=rows, size=size, n_obs=n_obs, constant=0.0, saturated=saturated)


def off_the_edges(layout: Layout) -> dict[str, Floats]:
    """Return starts a little way inside, for parameters that a simpler model had on their edge."""
    return {
        name: _LOG_SPREAD_OFF_AN_EDGE * each.parameter.power * each.level
        for name, each in layout.predictors.items()
        if each.level is not None
    }
