"""Starting values, which the user never has to supply."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dualglm.arrays import Floats
from dualglm.mle.optimiser.newton import Settings, climb, newton_step
from dualglm.mle.optimiser.problem import Point, Problem, saturated_total
from dualglm.model.data.rows import Block
from dualglm.model.families.parameter import MEAN
from dualglm.model.families.traits import Traits, slack
from dualglm.model.layout import Layout
from dualglm.model.likelihoods.base import weighted

_MOST_ROWS_SEARCHED = 2_000


@dataclass(frozen=True)
class Guesses:
    regression: Floats
    """The regression of each row's own η on the predictors."""
    level: Floats
    """As near as the model comes to one mean for all rows."""
    typical_slack: float


def guess(problem: Problem) -> Guesses:
    """For a problem of the mean alone."""
    family, core, origin = problem.family, problem.likelihood.core, problem.origin

    def sums(block: Block) -> tuple[Any, ...]:
        rows = block.outcomes
        eta = family.starting_predictor(rows)
        weights = weighted(core.working_weights(rows, {MEAN: eta}), rows.frequencies)
        known = block.predictor(origin)
        counts = block.full(rows.mass * rows.trials)
        products = [block.x.transposed_dot(weights * part) for part in (eta, known, 1.0)]
        totals = [
            counts.sum(),
            counts @ family.link.mean(eta),
            counts @ block.full(block.offset),
            len(block),
        ]
        totals.append(np.log(slack(family, eta)).sum() if family.walls else 0.0)
        offsets = block.x.transposed_dot(weights * block.offset)
        return block.x.gram(weights), *products, offsets, np.array(totals)

    gram, own, known, ones, offsets, totals = problem.rows.sum(sums)
    count, total, offset, size, log_slack = totals

    def solved(product: Floats) -> Floats:
        system = Point(origin, 0.0, problem.reduce(product), problem.reduce_matrix(gram))
        return origin + problem.expand(newton_step(system)[0]) if system.valid else origin

    with np.errstate(all="ignore"):
        level = family.link.predictor(np.array(total / count)) - offset / count
        return Guesses(
            solved(own - known),
            solved(level * ones + offsets - known),
            float(np.exp(log_slack / max(size, 1))),
        )


def first_point(problem: Problem, guesses: Guesses, observed: bool) -> Point | None:
    """The regression if it is valid, or else a valid point on the way to it."""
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
    """The first valid point, from the target back by halves to a valid one."""
    for halvings in range(8):
        between = safe.vector + 0.5**halvings * (target - safe.vector)
        if (point := problem.evaluate(between, safe.observed)).valid:
            return point
    return None


def _wall_constraints(
    family: Traits, block: Block, coefficients: Floats, below: float, most: int
) -> list[Floats]:
    """For the rows nearest each wall: the gradient of their slack in γ, then the slack."""
    eta, found = block.predictor(coefficients), []
    for wall, inward in family.walls:
        distances = inward * (eta - wall)
        near = np.flatnonzero(distances < below)
        near = near[np.argsort(distances[near])[:most]]
        found.append(np.column_stack([inward * block.x.take(near).dense(), distances[near]]))
    return found


def _interior_point(problem: Problem, guesses: Guesses) -> Floats | None:
    """Coefficients that keep every η inside its range, by a linear program over the worst rows."""
    from scipy.optimize import linprog

    family, unit, size = problem.family, guesses.typical_slack, problem.dimension
    start = found = guesses.level
    margin = 0.1
    gradients = np.zeros((0, size))
    slacks = np.zeros(0)
    for _ in range(100):
        nearest = partial(
            _wall_constraints, family, coefficients=found, below=margin * unit / 2, most=200
        )
        worst = np.vstack(problem.rows.sum(nearest))
        if not len(worst):
            return found
        gradients = np.vstack([gradients, problem.reduce(worst[:, :-1].T).T])
        slacks = np.r_[slacks, (worst[:, -1] + worst[:, :-1] @ (start - found)) / unit]
        # Widen the least slack, and among ways to do so, move least.
        constraints = np.column_stack([-gradients, gradients, np.ones(len(slacks))])
        bounds = [(0, None)] * (2 * size) + [(None, 0.1)]
        program = linprog(np.r_[np.full(2 * size, 1e-6), -1.0], constraints, slacks, bounds=bounds)
        if program.x is None or (margin := program.x[-1]) < 1e-9:
            return None
        found = start + unit * problem.expand(program.x[:size] - program.x[size:-1])
    return None


def other_starts(problem: Problem, guesses: Guesses, best: Point) -> Iterator[Floats]:
    """For a likelihood that may have several maxima: curves through a few of the rows each."""
    yield guesses.regression
    yield guesses.level
    if problem.size > _MOST_ROWS_SEARCHED or not 0 < problem.dimension <= 30:
        return
    block = problem.rows.collect()
    random = np.random.default_rng(0)
    with np.errstate(all="ignore"):
        eta = problem.family.starting_predictor(block.outcomes)
    gaps = eta - block.predictor(problem.origin)
    x = problem.reduce(block.x.numeric).T
    # An order that depends on the rows' contents alone, so that shuffling them changes nothing.
    order = np.lexsort((block.predictor(best.vector).round(6), eta))
    for attempt in range(24 if len(block) <= 200 else 6):
        some = order[random.permutation(len(block))[: problem.dimension + attempt % 2]]
        steepness = 4 if problem.family.has_trials and attempt % 3 == 2 else 1
        within = np.linalg.lstsq(x[some], steepness * gaps[some])[0]
        yield problem.origin + problem.expand(within)


def subsample_start(problem: Problem, observed: bool) -> Point | None:
    """For a large problem, the rough maximum of a subsample, with its information scaled up."""
    small = on_subsample(problem)
    first = None if small is None else first_point(small, guess(small), True)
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


def on_subsample(problem: Problem) -> Problem | None:
    """A much smaller problem whose answer is a good start, if this one is large."""
    if problem.family.walls or problem.penalty:
        return None
    # In memory a larger share pays, since the closer start saves a pass.
    share = problem.size // 20 * (problem.rows.in_memory and not problem.is_joint)
    rows = problem.rows.subsample(max(15_000, 80 * problem.dimension, share))
    if rows is None:
        return None
    size, n_obs = rows.sum(lambda block: (len(block), block.outcomes.total(1.0)))
    saturated = saturated_total(rows, problem.likelihood) if problem.saturated else 0.0
    return replace(problem, rows=rows, size=size, n_obs=n_obs, constant=0.0, saturated=saturated)


def off_the_edges(layout: Layout) -> dict[str, Floats]:
    """Starts a little way inside, for parameters that a simpler model had on their edge."""
    return {
        name: -1.5 * each.parameter.power * each.level
        for name, each in layout.predictors.items()
        if each.level is not None
    }
