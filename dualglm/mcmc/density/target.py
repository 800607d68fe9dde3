"""The log density that the Hamiltonian samplers follow, at many positions at once.

Its gradient is chained from the likelihood's own score. A small problem spends its time on each
call into numpy, so twenty positions cost little more than one. Each array has a row for each.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dualglm.arrays import Floats
from dualglm.mcmc.density.cone import Cone
from dualglm.mcmc.density.geometry import Geometry, Unwhitened
from dualglm.mcmc.density.maps import LinearMap
from dualglm.mcmc.density.placements import Placed, Placement, Start
from dualglm.mcmc.density.posterior import Posterior
from dualglm.mcmc.density.walls import Walls
from dualglm.mcmc.priors.densities import JointPrior
from dualglm.model.data.rows import Block
from dualglm.model.families.base import Likelihood, Scores
from dualglm.model.layout import Layout
from dualglm.model.model import Model

_CELLS_AT_ONCE = 200_000


def with_row_effects(model: Model, block: Block) -> tuple[Likelihood, Block]:
    """Take each row term out of the likelihood's integral and into the rows, to be sampled."""
    for term in model.row_terms:
        block = block.repeated()
        block = replace(block, term_rows={**block.term_rows, term.key: term.own_rows})
    return model.likelihood.given_effects, block


@dataclass(frozen=True)
class Target:
    """A position is the geometry's coordinates, and then the normals of each placement in turn.

    Its state has the parameter vector and the effects, in the same places.
    """

    likelihood: Likelihood
    """This is the likelihood given all the effects."""
    layout: Layout
    block: Block
    prior: JointPrior
    temperature: float
    geometry: Geometry
    bend: Walls | Cone | None
    placements: tuple[Placement, ...]
    predictors: dict[str, LinearMap]

    @classmethod
    def of(cls, posterior: Posterior, geometry: Geometry) -> "Target":
        model = posterior.model
        likelihood, block = with_row_effects(model, model.rows.collect(compact=True))
        block = block.merged()
        centre = geometry.place(np.zeros((geometry.size, 1)))[0][:, 0]
        start = Start(likelihood, posterior.layout, model.row_terms, block, centre)
        return cls(
            likelihood=likelihood,
            layout=posterior.layout,
            block=block,
            prior=posterior.prior,
            temperature=posterior.temperature,
            geometry=geometry,
            bend=Walls.of(model, block, geometry.centre) or Cone.of(posterior, block, geometry),
            placements=tuple(start.placements()),
            predictors=start.predictors(),
        )

    @cached_property
    def size(self) -> int:
        return self.geometry.size + sum(each.term.count for each in self.placements)

    @property
    def kept(self) -> int:
        """These leading coordinates are stored. A row's own effect can be recovered without."""
        return self.geometry.size + self.layout.latent.count

    @property
    def global_size(self) -> int:
        """These leading coordinates, of the parameters and any curves, bear on all the rows."""
        curves = (each.count for each in self.layout.latent if not each.is_redrawn)
        return self.geometry.size + sum(curves)

    def unfolded(self, positions: Floats) -> tuple[Floats, dict[str, Floats]]:
        """Return the vectors and each term's effects, as columns, from the kept coordinates."""
        size = self.geometry.size
        shared = self.placements[: len(self.layout.latent)]
        states = np.empty(positions.shape)
        step = max(1, _CELLS_AT_ONCE // self.kept)
        for start in range(0, len(positions), step):
            some = slice(start, start + step)
            self._set_vectors(positions[some], states[some])
            for placement in shared:
                _place(placement, positions[some], states[some])
        effects = {each.term.key: states[:, each.span].T.copy() for each in shared}
        return states[:, :size].T.copy(), effects

    def __call__(self, position: Floats) -> tuple[float, Floats]:
        densities, gradients = self.at(position[None])
        return float(densities[0]), gradients[0]

    @np.errstate(all="ignore")
    def at(self, positions: Floats) -> tuple[Floats, Floats]:
        """Return the log densities and their gradients. What cannot be evaluated has −∞."""
        rank = self.layout.rank
        size = self.geometry.size
        states = np.empty(positions.shape)
        vectors = self._set_vectors(positions, states)
        placed = [_place(placement, positions, states) for placement in self.placements]
        densities, slopes = self.at_states(states)
        for placement, each in zip(self.placements[::-1], placed[::-1], strict=True):
            densities += each.log_density
            pulled = each.backward(slopes[:, placement.span])
            slopes[:, placement.span] = pulled.in_normals
            slopes[:, placement.places] += pulled.in_free
            placement.pulls.pull_back(pulled.in_pulls, slopes)
        slopes[:, :size] = vectors.backward(slopes[:, :rank], slopes[:, rank:size])
        densities += vectors.log_jacobian
        densities[~np.isfinite(densities + np.vecdot(slopes, slopes))] = -np.inf
        return densities, slopes

    def _set_vectors(self, positions: Floats, states: Floats) -> Unwhitened:
        """Write the states' parameters, and return how they were found."""
        found = self.geometry.forward(positions[:, : self.geometry.size])
        if self.bend is not None:
            found = self.bend.after(found)
        states[:, : self.layout.rank] = self.geometry.centre + found.moves
        states[:, self.layout.rank : self.geometry.size] = found.free
        return found

    def at_states(self, states: Floats) -> tuple[Floats, Floats]:
        """Return the log of the likelihood times the parameters' prior, and its gradient."""
        rank = self.layout.rank
        slopes = np.zeros(states.shape)
        densities, slopes[:, :rank] = self.prior.coefficients.with_gradients(states[:, :rank])
        for name, prior in self.prior.auxiliaries.items():
            place = self.layout[name].span.start
            densities += prior.log_density(states[:, place])
            slopes[:, place] = prior.slope(states[:, place])
        together = len(states) > 1 and self.is_vectorised
        values, scores = (self._scores if together else self._scores_in_turn)(self._etas(states))
        densities += values.dot(self._counts)
        for name, score in scores.items():
            if name in self.predictors:
                counted = score * self._counts if self._is_weighted else score
                self.predictors[name].pull_back(counted, slopes)
            else:
                slopes[:, self.layout[name].span.start] += score.dot(self._counts)
        return densities, slopes

    def _etas(self, states: Floats) -> dict[str, Floats]:
        """An auxiliary's predictor is one column, which stands for all the rows."""
        names = (each.name for each in self.likelihood.parameters)
        maps = self.predictors
        return {x: maps[x](states) if x in maps else states[:, self.layout[x].span] for x in names}

    def _scores(self, etas: dict[str, Floats]) -> Scores:
        return self.likelihood.scores(self.block.outcomes, etas)

    def _scores_in_turn(self, etas: dict[str, Floats]) -> Scores:
        columns = (eta if name in self.predictors else eta[:, 0] for name, eta in etas.items())
        each = [self._scores(dict(zip(etas, x, strict=True))) for x in zip(*columns, strict=True)]
        scores = {name: np.array([score[name] for _, score in each]) for name in each[0][1]}
        return np.array([value for value, _ in each]), scores

    @cached_property
    @np.errstate(all="ignore")
    def is_vectorised(self) -> bool:
        """Say whether the likelihood gives the same scores for many states at once as in turn.

        A family need only be written for one value of each parameter, so this is tried out.
        """
        count = 2 if len(self.block) != 2 else 3
        positions = np.random.default_rng(0).uniform(-0.5, 0.5, (count, self.size))
        states = np.zeros(positions.shape)
        self._set_vectors(positions, states)
        etas = self._etas(states)
        values, scores = self._scores_in_turn(etas)
        try:
            values_at_once, scores_at_once = self._scores(etas)
        except (ValueError, TypeError, IndexError):
            return False
        pairs = [(values, values_at_once), *((scores[x], scores_at_once[x]) for x in scores)]
        return all(a.shape == np.shape(b) and np.allclose(a, b, 1e-9, 1e-9) for a, b in pairs)

    @cached_property
    def _counts(self) -> Floats:
        return self.block.full(self.block.outcomes.frequencies) / self.temperature

    @cached_property
    def _is_weighted(self) -> bool:
        return bool(np.any(self._counts != 1))


def _place(placement: Placement, positions: Floats, states: Floats) -> Placed:
    """Write one term's effects into the states, which already hold all that comes before."""
    free = states[:, placement.places]
    placed = placement.place(placement.pulls(states), free, positions[:, placement.span])
    states[:, placement.span] = placed.effects
    return placed
