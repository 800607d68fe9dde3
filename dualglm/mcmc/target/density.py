"""The log density that NUTS samples, with its gradient chained from the likelihood's own score."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dualglm.arrays import Floats, Tensor
from dualglm.mcmc.priors.densities import JointPrior
from dualglm.mcmc.target.effects import RowEffects
from dualglm.mcmc.target.geometry import Geometry, Spread, Stretch
from dualglm.mcmc.target.posterior import Posterior
from dualglm.mcmc.target.walls import Walls
from dualglm.model.data.rows import Block
from dualglm.model.families.parameter import MEAN
from dualglm.model.layout import Layout
from dualglm.model.likelihoods.base import Likelihood, weighted
from dualglm.model.model import Model


def sampling_rows(model: Model) -> Block:
    """Identical rows become one, unless each has an effect of its own."""
    block = model.rows.collect(compact=True)
    if model.likelihood.given_effects is not None:
        return block.repeated()
    random, rows = np.random.default_rng(0), block.outcomes
    probes = [x.dot(random.normal(size=x.width)) for x in block.matrices.values()]
    if len(np.unique(sum(probes))) > 0.9 * len(block):
        return block
    facts = [block.offset, *(value for name, value in vars(rows).items() if name != "frequencies")]
    table = np.column_stack([*(x.key() for x in block.matrices.values()), *map(block.full, facts)])
    _, first, which = np.unique(table, axis=0, return_index=True, return_inverse=True)
    merged = block.take(first)
    counts = np.bincount(which, block.full(rows.frequencies))
    return replace(merged, outcomes=replace(merged.outcomes, frequencies=counts))


@dataclass(frozen=True)
class Target:
    """It holds no more than a worker process needs."""

    likelihood: Likelihood
    """Given any effects."""
    layout: Layout
    block: Block
    prior: JointPrior
    temperature: float
    geometry: Geometry
    walls: Walls | None
    effects: tuple[RowEffects, ...]

    @classmethod
    def of(cls, posterior: Posterior, block: Block, geometry: Geometry) -> "Target":
        model, effects = posterior.model, []
        likelihood = model.likelihood.given_effects or model.likelihood
        for spread in geometry.spreads if likelihood is not model.likelihood else ():
            place = model.layout[spread.kind.name].span.start
            sd = float(np.exp(spread.free(spread.at(0.0).relative)))
            effects.append(
                RowEffects.of(likelihood, block, block.predictor(geometry.centre), place, sd)
            )
        walls = Walls.of(model, block, geometry.centre)
        return cls(
            likelihood,
            model.layout,
            block,
            posterior.prior,
            posterior.temperature,
            geometry,
            walls,
            tuple(effects),
        )

    @property
    def size(self) -> int:
        return self.geometry.size + sum(each.size for each in self.effects)

    def vectors(self, positions: Floats) -> Floats:
        """The parameter vectors, for columns of positions without their effects."""
        vectors, centre = self.geometry.place(positions)[0], self.geometry.centre[:, None]
        if self.walls is not None:
            vectors[: len(centre)] = centre + self.walls.shortened(vectors[: len(centre)] - centre)
        return vectors

    @np.errstate(all="ignore")
    def __call__(self, position: Floats) -> tuple[float, Floats]:
        geometry, rank, gradient = self.geometry, self.layout.rank, np.empty(len(position))
        z = whitened = position[:rank]
        density, vector = 0.0, np.empty(self.layout.size)
        if geometry.spreads:
            v = position[rank : geometry.size]
            stretch = Stretch(*np.array(list(map(Spread.at, geometry.spreads, v))).T)
            widening = geometry.widening(stretch.relative)
            whitened = geometry.drift @ v + widening * z
            vector[rank:] = list(map(Spread.free, geometry.spreads, stretch.relative))
            density = stretch.log_jacobian.sum() + np.log(widening).sum()
        move = geometry.root @ whitened
        if self.walls is not None:
            move, log_jacobian, through_walls = self.walls.forward(move)
            density += log_jacobian
        vector[:rank] = geometry.centre + move

        value, slopes = self.in_the_vector(
            vector, position[geometry.size :], gradient[geometry.size :]
        )

        along = (
            slopes[:rank] if self.walls is None else through_walls(slopes[:rank])
        ) @ geometry.root
        gradient[:rank] = along
        if geometry.spreads:
            gradient[:rank] *= widening
            widened = (
                (along * z + 1 / widening)
                / widening
                @ geometry.shares
                * np.exp(2 * stretch.relative)
            )
            in_relative = widened + slopes[rank:] * [each.kind.power for each in geometry.spreads]
            in_v = along @ geometry.drift + stretch.log_jacobian_slope
            gradient[rank : geometry.size] = in_v + in_relative * stretch.relative_slope
        density += value
        return (float(density) if math.isfinite(density + gradient.sum()) else -math.inf), gradient

    def in_the_vector(self, vector: Floats, u: Floats, in_u: Floats) -> tuple[float, Floats]:
        """The posterior's density and gradient in the parameters.

        That in the effects is filled in.
        """
        layout, block, rows = self.layout, self.block, self.block.outcomes
        slopes, start, ways_back = np.empty(layout.size), 0, []
        density, slopes[: layout.rank] = self.prior.coefficients.with_gradient(
            vector[: layout.rank]
        )
        for name, prior in self.prior.auxiliaries.items():
            place = layout[name].span.start
            density, slopes[place] = (
                density + prior.log_density(vector[place]),
                prior.slope(vector[place]),
            )
        etas = layout.etas(block, vector)
        for effects in self.effects:
            span = slice(start, start := start + effects.size)
            etas[MEAN], own, backward = effects.forward(etas[MEAN], vector, u[span], slopes)
            density += own
            ways_back.append((span, backward))
        values, scores = self.likelihood.scores(rows, etas)
        counts = self._counts
        density += weighted(values, counts).sum()
        scores = {name: weighted(score, counts) for name, score in scores.items()}
        for span, backward in reversed(ways_back):
            scores[MEAN], in_u[span] = backward(scores[MEAN])
        for name, score in scores.items():
            slopes[layout[name].span] += layout[name].transposed_dot(block, score)
        return density, slopes

    @cached_property
    def _counts(self) -> Tensor:
        counts = self.block.outcomes.frequencies / self.temperature
        return 1.0 if np.all(counts == 1) else counts
