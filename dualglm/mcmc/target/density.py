"""The log density that NUTS samples, with its gradient chained from the likelihood's own score."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dualglm.arrays import Floats
from dualglm.mcmc.priors.densities import JointPrior
from dualglm.mcmc.target.cone import Cone
from dualglm.mcmc.target.effects import Effects, effects_about
from dualglm.mcmc.target.geometry import Geometry
from dualglm.mcmc.target.posterior import Posterior
from dualglm.mcmc.target.walls import Walls
from dualglm.model.data.rows import Block
from dualglm.model.families.parameter import MEAN
from dualglm.model.layout import Layout
from dualglm.model.likelihoods.base import Likelihood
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
        density, gradient, vector = 0.0, np.empty(len(position)), np.empty(size)
        if spreads := geometry.spreads:
            w, stretches, grown = position[rank:size], [], np.empty(size - rank)
            for index, v in enumerate(geometry.mixing.dot(w).tolist()):
                if not abs(v) < 100:
                    return -math.inf, gradient
                stretches.append(stretch := spreads[index].at(v))
                density += stretch.log_jacobian
                grown[index] = math.exp(2 * stretch.relative)
                vector[rank + index] = spreads[index].free(stretch.relative)
            widening = np.sqrt(geometry.fixed_shares + geometry.shares.dot(grown))
            whitened = geometry.drift.dot(w) + widening * z
            density += sum(np.log(widening).tolist())
        move = geometry.root.dot(whitened)
        if self.bend is not None:
            move, log_jacobian, unbent = self.bend.forward(move)
            density += log_jacobian
        vector[:rank] = geometry.centre + move

        value, slopes = self.in_the_vector(vector, position[size:], gradient[size:])

        along = (slopes[:rank] if self.bend is None else unbent(slopes[:rank])).dot(geometry.root)
        gradient[:rank] = along * widening if spreads else along
        if spreads:
            in_v = ((along * z + np.reciprocal(widening)) / widening).dot(geometry.shares)
            for index, stretch in enumerate(stretches):
                pull = in_v[index] * grown[index] + slopes[rank + index] * spreads[index].kind.power
                in_v[index] = stretch.log_jacobian_slope + pull * stretch.relative_slope
            gradient[rank:size] = in_v.dot(geometry.mixing) + along.dot(geometry.drift)
        density += value
        return (
            float(density) if math.isfinite(density + gradient.dot(gradient)) else -math.inf
        ), gradient

    def in_the_vector(self, vector: Floats, u: Floats, in_u: Floats) -> tuple[float, Floats]:
        """The posterior's density and gradient in the parameters.

        That in the effects is filled in.
        """
        layout, block, rank = self.layout, self.block, self.layout.rank
        slopes, start, ways_back = np.empty(layout.size), 0, []
        density, slopes[:rank] = self.prior.coefficients.with_gradient(vector[:rank])
        for name, prior in self.prior.auxiliaries.items():
            place = layout.predictors[name].span.start
            density += prior.log_density(vector[place])
            slopes[place] = prior.slope(vector[place])
        etas = layout.etas(block, vector)
        for effects in self.effects:
            span = slice(start, start := start + effects.size)
            _, etas[MEAN], own, backward = effects.forward(etas[MEAN], vector, u[span], slopes)
            density += own
            ways_back.append((span, backward))
        values, scores = self.likelihood.scores(block.outcomes, etas)
        density += values.dot(self._counts)
        if self._is_weighted:
            scores = {name: score * self._counts for name, score in scores.items()}
        for span, backward in reversed(ways_back):
            scores[MEAN], in_u[span] = backward(scores[MEAN])
        for name, score in scores.items():
            predictor = layout.predictors[name]
            own_slopes = slopes[predictor.span]
            own_slopes += predictor.transposed_dot(block, score)
        return density, slopes

    @cached_property
    def _counts(self) -> Floats:
        return self.block.full(self.block.outcomes.frequencies) / self.temperature

    @cached_property
    def _is_weighted(self) -> bool:
        return bool(np.any(self._counts != 1))
