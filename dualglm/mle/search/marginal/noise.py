"""A maximum at which a series or a map takes up all of the rows' own variation.

A row has no density given its effects if it has no noise. So a negligible floor stands in for zero,
which also leaves each leverage and standardised residual at its limit.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dualglm.arrays import Floats
from dualglm.errors import FitError
from dualglm.mle.optimiser.optimum import Optimum
from dualglm.mle.optimiser.problem import Problem
from dualglm.mle.search.marginal.ascent import LOST_NOISE, ROUGH_TOLERANCE, Ascent
from dualglm.mle.search.marginal.surface import (
    Position,
    Surface,
    has_replicates,
    variance_given_others,
)
from dualglm.model.families.parameter import DISPERSION, MEAN, Parameter
from dualglm.model.terms.base import Term

_FLOOR = 1e-5
_NEAR_THE_FLOOR = 1e-2
_UNSEEN_NOISE = 1e-3  # With one row for each effect, no likelihood can tell this from none.
_PROBES = (0.3, 0.03, 0.003)
"""These are shares of the variance that an effect has, given all the others."""
_NEGLIGIBLE_GAIN = 1e-4


def without_noise(
    ascent: Ascent, problem: Problem, solve: Callable[[Problem], Optimum], most_steps: int
) -> Optimum | None:
    """Return the maximum with the noise at its floor, or else leave the ascent somewhere higher."""
    surface = ascent.surface
    noise = problem.layout.replaceable_noise
    top = ascent.position
    share = surface.share_of_noise(top)
    if noise is None or not share < _NEAR_THE_FLOOR:
        return None
    floor = noise.power * float(
        surface.highest_log_spread(top, noise.name) + np.log(_FLOOR / share) / 2
    )
    held = solve(problem.holding({noise.name: floor}))
    to_beat = held.value + _NEGLIGIBLE_GAIN
    if (higher := _with_some_noise(surface, held, noise, floor)) and higher.value > to_beat:
        ascent.restart(higher)
        ascent.climb(ROUGH_TOLERANCE, most_steps)
    is_inside = surface.share_of_noise(ascent.position) > LOST_NOISE
    if is_inside and ascent.position.value > to_beat:
        return None
    layout = problem.layout.without_terms
    for lost in layout.predictors.keys() - {noise.name, *held.problem.layout.predictors}:
        problem = problem.at_edge(lost)
    problem = replace(problem, rows=held.problem.rows, rule=held.problem.rule)
    return replace(held.releasing({noise.name: floor}, problem), is_noiseless=True)


def _with_some_noise(
    surface: Surface, held: Optimum, noise: Parameter, floor: float
) -> Position | None:
    """Return the best of a few positions that differ from the held maximum only in their noise."""
    free = {name: held.named[name][0] for name in surface.axes if name in held.named}
    searches = surface.searches.values()
    places = [x for each in searches for x in each.places_of({**each.held, **free}).values()]
    plain = surface.plain
    positions = []
    for share in _PROBES:
        raised = floor + noise.power * np.log(share / _FLOOR) / 2
        vector = plain.layout.joined({**held.named, noise.name: raised})
        positions.append(surface.at(np.append(plain.reduce(vector - plain.origin), places)))
    return max(filter(None, positions), key=lambda each: each.value, default=None)


def refuse_lost_noise(ascent: Ascent) -> None:
    """Refuse a fit in which the rows' own variation vanishes, and leaves no maximum to report."""
    layout = ascent.surface.problem.layout
    kinds = ascent.surface.problem.likelihood.parameters
    if not any(each.formula == DISPERSION.formula and each.edge is None for each in kinds):
        return
    found = ascent.position.mode
    for term in layout.latent.linked.on([MEAN]):
        if not (variance := variance_given_others(found.shapes[term.key])) > 0:
            continue
        block = ascent.surface.modes.whole.block
        weights = block.full(np.abs(found.whole.curvature.weights[MEAN, MEAN]))
        # A row that says nothing of the mean, such as a zero below a hurdle, has no share.
        shares = 1 / (variance * np.where(weights > 0, weights, np.nan))
        if not has_replicates(term, block):
            for name in layout.of_formula(DISPERSION.name):
                _check_formula(term, layout[name].dense(block), shares)
        elif not ascent.converged and np.nanmedian(shares) < LOST_NOISE:
            raise FitError(
                f"The rows that share an effect of {term.label} agree exactly, so the likelihood "
                "rises without bound as their own variance goes to zero. Remove duplicate rows, "
                "and any frequencies."
            )


def _check_formula(term: Term, columns: Floats, shares: Floats) -> None:
    """Refuse a dispersion formula that the rows which keep some noise cannot determine."""
    kept = columns[shares > _UNSEEN_NOISE]
    lost = np.count_nonzero(shares <= _UNSEEN_NOISE)
    if lost and np.linalg.matrix_rank(kept.T @ kept) < columns.shape[1]:
        raise FitError(
            f"{term.label} accounts for all the variation in {lost:,} of the {len(columns):,} "
            "rows, so the dispersion formula has no finite estimate. That formula describes only "
            "what the effects leave, and does not scale them as nlme's weights do. Remove it, or "
            "fit each level separately."
        )
