"""A row's likelihood with its groups' effects integrated out, given the other rows.

Where a row does much to set its own effects, as in a group of one or two, the draws never reach
the effects that would be likely without it, and no reweighting of them can stand for a refit.
Integrating the effects out mends that (Li, Qiu, Zhang and Feng 2016).

Only one direction among the row's effects is integrated: that along which the row pulls them.
The importance sampling is valid for any direction, and this one leaves the least for it to do.
"""

from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np

from dualglm.arrays import Floats, Integers
from dualglm.model.data.rows import Block
from dualglm.model.families.normal_average import NO_OUTCOMES, Predictors, log_average
from dualglm.model.families.parameter import MEAN
from dualglm.model.outcomes import Outcomes
from dualglm.model.terms.base import Term
from dualglm.results.uncertainty.draws import Draws
from dualglm.results.uncertainty.parameters import Parameters

_MOST_DRAWS = 1_000
"""The integrated likelihood varies so little between draws that more would change nothing."""
_LARGEST_LEVEL = 50
_LARGEST_RATIO_OF_LEVELS = 3
"""A level with many rows, or many more than the row's smallest level, is set by its other rows."""
_HIGH_LEVERAGE = 0.4
_HIGH_PARETO_K = 0.5
"""A row past either has its effects integrated out. For normal data, k is about the leverage."""


class _Prior:
    """This holds one term's effects at each draw, about their prior given the other levels'."""

    def __init__(self, term: Term, block: Block, values: Parameters) -> None:
        self.term = term
        self.z = block.term_rows[term.key].z
        self.codes = np.asarray(block.term_rows[term.key].codes)
        sizes = np.bincount(self.codes)
        self.members = np.split(np.argsort(self.codes, kind="stable"), np.cumsum(sizes)[:-1])
        small = np.flatnonzero(sizes[self.codes] <= _LARGEST_LEVEL)
        self.in_small_levels = dict(zip(block.positions[small], small, strict=True))
        parameters = term.structure.values_of(values.free_auxiliaries)
        self._root = term.structure.roots(values.free_auxiliaries).transpose(2, 0, 1)
        means, spreads = term.conditionals(parameters, values.effects[term.key])
        by_level = (term.levels, term.width, -1)
        self._deviations = (values.effects[term.key] - means).reshape(by_level)
        self._spreads = spreads.reshape(by_level)

    def standardised(self, row: int, neighbours: Integers) -> tuple[Floats, Floats]:
        """Return A for the neighbours and u, for the row's level. Each has an axis of draws."""
        level = self.codes[row]
        root = self._root * self._spreads[level].T[:, :, None]
        in_level = self.z[:, neighbours] * (self.codes[neighbours] == level)
        return in_level.T @ root, np.linalg.solve(root, self._deviations[level].T[:, :, None])


class IntegratedRows:
    """This finds a row's log predictive density at each of the draws."""

    def __init__(self, block: Block, draws: Draws) -> None:
        self.block = block
        self.centre = draws.centre
        self.values = draws.values.thinned(_MOST_DRAWS)
        self.priors = [_Prior(term, self.block, self.values) for term in self.values.latent.redrawn]

    def doubtful(self, positions: Floats, pareto_k: Floats) -> Iterator[tuple[int, Floats]]:
        """Yield the place and log densities of each row here that much affects its own effects."""
        if self.values.latent.noise is not None:  # The integral takes the rows as independent.
            return
        rows = {position: row for x in self.priors for position, row in x.in_small_levels.items()}
        for place in np.flatnonzero(np.isin(positions, list(rows))).tolist():
            row = int(rows[positions[place]])
            is_high = self.leverages[row] > _HIGH_LEVERAGE or pareto_k[place] > _HIGH_PARETO_K
            if is_high and self.small_levels(row):
                yield place, self.log_densities(row)

    @cached_property
    @np.errstate(all="ignore")
    def weights(self) -> dict[str, Floats]:
        """These are the rows' information in each predictor that has effects, and in the mean."""
        block = self.block
        etas = self.centre.first_etas(block)
        at = self.values.likelihood.derivatives(block.outcomes, etas)
        weights = {x.predictor: at.between(x.predictor, x.predictor) for x in self.values.latent}
        weights[MEAN] = self.values.likelihood.working_weights(block.outcomes, etas)
        return {name: block.full(abs(np.nan_to_num(x, posinf=0.0))) for name, x in weights.items()}

    @cached_property
    def leverages(self) -> Floats:
        """These are each row's information times the posterior variance of its predictors."""
        pieces = map(self.values.etas, self.block.pieces(len(self.values)))
        variances = [[etas[name].var(axis=1) for name in self.weights] for etas in pieces]
        return np.sum(np.array(list(self.weights.values())) * np.hstack(variances), axis=0)

    def small_levels(self, row: int) -> dict[_Prior, Integers]:
        """Return, by term, the rows of each level whose effects this row may do much to set."""
        levels = {x: x.members[x.codes[row]] for x in self.priors if x.z[:, row].any()}
        smallest = min(map(len, levels.values()), default=0)
        largest = min(_LARGEST_LEVEL, _LARGEST_RATIO_OF_LEVELS * smallest)
        return {prior: rows for prior, rows in levels.items() if len(rows) <= largest}

    def log_densities(self, row: int) -> Floats:
        """Return the log density of one occurrence of the row, which must have a small level."""
        levels = self.small_levels(row)
        neighbours = np.unique(np.concatenate(list(levels.values())))
        local = self.block.take(neighbours)
        slopes, position = self._line(row, neighbours, list(levels))
        shape = (len(neighbours), len(self.values))
        etas = {name: np.broadcast_to(eta, shape) for name, eta in self.values.etas(local).items()}
        etas |= {name: etas[name] - slope * position for name, slope in slopes.items()}

        def log_likelihood(counts: Floats, _: Outcomes, along: Predictors) -> Floats:
            total = np.zeros(np.shape(along["position"]))
            for index in np.flatnonzero(counts):
                moved = {name: eta[index][along["draw"]] for name, eta in etas.items()}
                for name, slope in slopes.items():
                    moved[name] = moved[name] + slope[index][along["draw"]] * along["position"]
                logs = self.values.likelihood.log_likelihood(local.outcomes.take([index]), moved)
                total = total + counts[index] * logs
            return total

        def log_integral(counts: Floats) -> Floats:
            start = {"draw": np.arange(len(self.values)), "position": 0.0}
            return log_average(partial(log_likelihood, counts), NO_OUTCOMES, start, {"position": 1})

        counts = local.full(local.outcomes.frequencies)
        return log_integral(counts) - log_integral(counts - (neighbours == row))

    def _line(
        self, row: int, neighbours: Integers, priors: list[_Prior]
    ) -> tuple[dict[str, Floats], Floats]:
        """Return the neighbours' slopes along the row's direction, and each draw's place on it.

        With standardised effects u and η = Au, the direction is (I + A′WA)⁻¹a for the row's own a.
        It has unit length, so that the place on it is standard normal under the prior.
        """
        parts = [prior.standardised(row, neighbours) for prior in priors]
        whole = np.concatenate([a for a, _ in parts], axis=2)
        u = np.concatenate([u for _, u in parts], axis=1)
        owners = np.repeat([x.term.predictor for x in priors], [x.term.width for x in priors])
        by_predictor = {str(name): whole * (owners == name) for name in np.unique(owners)}
        curvature = np.eye(len(owners))
        for name, a in by_predictor.items():
            weights = (self.weights[name] * self.block.outcomes.frequencies)[neighbours]
            curvature = curvature + a.mT * weights @ a
        direction = np.linalg.solve(curvature, whole[:, neighbours == row].mT)
        direction /= np.linalg.norm(direction, axis=1, keepdims=True)
        slopes = {name: (a @ direction)[:, :, 0].T for name, a in by_predictor.items()}
        return slopes, np.sum(u * direction, axis=(1, 2))
