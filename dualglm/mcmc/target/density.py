"""The log density that NUTS samples, with its gradient chained from the likelihood's own score."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dualglm.arrays import Floats, Tensor
from dualglm.mcmc.priors.densities import JointPrior
from dualglm.mcmc.target.cone import Cone
from dualglm.mcmc.target.effects import Effects, effects_about
from dualglm.mcmc.target.geometry import Geometry, Spread
from dualglm.mcmc.target.posterior import Posterior
from dualglm.mcmc.target.walls import Walls
from dualglm.model.data.rows import Block
from dualglm.model.families.parameter import MEAN
from dualglm.model.layout import Layout
from dualglm.model.likelihoods.base import Likelihood, weighted
from dualglm.model.model import Model

_total = np.add.reduce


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
    facts += [column for codes, z in block.groups for column in (codes, *z)]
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
    bend: Walls | Cone | None
    effects: tuple[Effects, ...]

    @classmethod
    def of(cls, posterior: Posterior, block: Block, geometry: Geometry) -> "Target":
        model, centre = posterior.model, geometry.place(np.zeros((geometry.size, 1)))[0]
        return cls(
            likelihood=model.likelihood.given_effects or model.likelihood,
            layout=model.layout,
            block=block,
            prior=posterior.prior,
            temperature=posterior.temperature,
            geometry=geometry,
            bend=Walls.of(model, block, geometry.centre) or Cone.of(posterior, block, geometry),
            effects=tuple(effects_about(model, block, posterior.parameters(centre))),
        )

    @property
    def size(self) -> int:
        return self.geometry.size + sum(each.size for each in self.effects)

    @property
    def kept(self) -> int:
        """The leading coordinates. The rows' own effects can be recovered without their draws."""
        return self.geometry.size + sum(each.count for each in self.layout.groups)

    def group_effects(self, vectors: Floats, positions: Floats) -> Floats | None:
        """Effects × draws, in the layout's order."""
        if not self.layout.groups:
            return None
        found = np.empty((self.kept - self.geometry.size, vectors.shape[1]))
        for index, (vector, u) in enumerate(
            zip(vectors.T, positions[self.geometry.size :].T, strict=True)
        ):
            eta, parts = self.block.predictor(vector), []
            for each in self.effects[: len(self.layout.groups)]:
                effects, eta, *_ = each.forward(eta, vector, u[: each.size], vector)
                u = u[each.size :]
                parts.append(effects)
            found[:, index] = np.concatenate(parts[::-1])
        return found

    def vectors(self, positions: Floats) -> Floats:
        """The parameter vectors, for columns of positions without their effects."""
        vectors, centre = self.geometry.place(positions)[0], self.geometry.centre[:, None]
        if self.bend is not None:
            vectors[: len(centre)] = centre + self.bend.mapped(vectors[: len(centre)] - centre)
        return vectors

    @np.errstate(all="ignore")
    def __call__(self, position: Floats) -> tuple[float, Floats]:
        """Small problems spend their time on each call into numpy, so this makes few."""
        geometry, rank, size = self.geometry, self.layout.rank, self.geometry.size
        z = whitened = position[:rank]
        density, gradient = 0.0, np.empty(len(position))
        if spreads := geometry.spreads:
            w = position[rank:size]
            if not max(map(abs, plain := geometry.mixing.dot(w).tolist())) < 100:
                return -math.inf, gradient
            stretches = list(map(Spread.at, spreads, plain))
            grown = np.array([math.exp(2 * each.relative) for each in stretches])
            widening = np.sqrt(geometry.fixed_shares + geometry.shares.dot(grown))
            whitened = geometry.drift.dot(w) + widening * z
            density = sum(each.log_jacobian for each in stretches) + _total(np.log(widening))
        move = geometry.root.dot(whitened)
        if self.bend is not None:
            move, log_jacobian, unbent = self.bend.forward(move)
            density += log_jacobian
        vector = geometry.centre + move
        if spreads:
            free = [
                spread.free(each.relative) for spread, each in zip(spreads, stretches, strict=True)
            ]
            vector = np.concatenate([vector, free])

        value, slopes = self.in_the_vector(vector, position[size:], gradient[size:])

        along = (slopes[:rank] if self.bend is None else unbent(slopes[:rank])).dot(geometry.root)
        gradient[:rank] = scaled = along * widening if spreads else along
        if spreads:
            widened = ((scaled * z + 1) / (widening * widening)).dot(geometry.shares) * grown
            parts = zip(spreads, stretches, widened.tolist(), slopes[rank:].tolist(), strict=True)
            in_v = [
                each.log_jacobian_slope + (wide + own * spread.kind.power) * each.relative_slope
                for spread, each, wide, own in parts
            ]
            gradient[rank:size] = np.dot(in_v, geometry.mixing) + along.dot(geometry.drift)
        density += value
        return (
            float(density) if math.isfinite(density + gradient.dot(gradient)) else -math.inf
        ), gradient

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
            _, etas[MEAN], own, backward = effects.forward(etas[MEAN], vector, u[span], slopes)
            density += own
            ways_back.append((span, backward))
        values, scores = self.likelihood.scores(rows, etas)
        counts = self._counts
        density += _total(weighted(values, counts))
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
