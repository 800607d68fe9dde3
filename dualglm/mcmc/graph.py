"""The log density that NUTS samples. The data are inputs, so one compilation serves every size."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dualglm.arrays import Floats, Tensor
from dualglm.mcmc.geometry import Geometry, spread_terms, wall_factor
from dualglm.mcmc.likelihood import CELLS_IN_CACHE
from dualglm.mcmc.posterior import Posterior
from dualglm.mcmc.prior import log_auxiliary_prior, log_student
from dualglm.model.families import Family, ObservationEffects
from dualglm.model.families.quadrature import conditional_modes
from dualglm.model.ops import NUMPY, Ops
from dualglm.model.outcomes import Outcomes
from dualglm.model.rows import Block


class Inputs(NamedTuple):
    """Two matrices, then vectors. Those that a model has no use for are empty."""

    x: Tensor
    """Whitened coefficients × rows."""
    prior_rows: Tensor
    prior_at_centre: Tensor
    prior_df: Tensor
    eta_at_centre: Tensor
    y: Tensor
    trials: Tensor
    weights: Tensor
    frequencies: Tensor
    effect_weights: Tensor
    effect_pulls: Tensor
    drift: Tensor
    constants: Tensor
    """The temperature, any known dispersion, the spread's four and the prior's eight."""


@dataclass(frozen=True)
class Structure:
    """All that the graph depends on, and so the key to its compiled code."""

    family: Family
    samples_auxiliary: bool

    def log_density(self, position: Tensor, data: Inputs, ops: Ops) -> Tensor:
        family, size = self.family, data.x.shape[0]
        move, auxiliary, density = position[:size], data.constants[1], 0.0
        if self.samples_auxiliary and (kind := family.auxiliary) is not None:
            v = position[size]
            free, widening, log_jacobian = spread_terms(v, data.constants[2:6], kind, ops)
            move, auxiliary = data.drift * v + widening * move, kind.value(free, ops)
            log_prior = log_auxiliary_prior(free, data.constants[6:], ops)
            density = log_jacobian + size * ops.log(widening) + log_prior

        change, prior_change = move.dot(data.x), data.prior_rows.dot(move)
        if family.walls:
            reach = _reach(family, change, data.eta_at_centre, ops)
            factor, log_jacobian = wall_factor(reach, size, ops)
            change, prior_change = factor * change, factor * prior_change
            density += log_jacobian
        density += log_student(data.prior_at_centre + prior_change, data.prior_df, ops).sum()

        eta, rows = data.eta_at_centre + change, Outcomes(data.y, data.trials, data.weights)
        if isinstance(family, ObservationEffects):
            # Each effect is centred and scaled by its normal approximation given β and effect_sd.
            precision = data.effect_weights + auxiliary**-2
            centres = (data.effect_pulls - data.effect_weights * eta) / precision
            effects = centres + position[size + 1 :] / ops.sqrt(precision)
            each = family.base.log_kernel(rows, eta + effects, None, ops)
            each -= ((effects / auxiliary) ** 2 + ops.log(precision)) / 2
            return density + each.sum() - eta.shape[0] * ops.log(auxiliary)
        likelihood = (data.frequencies * family.log_density(rows, eta, auxiliary, ops)).sum()
        return density + likelihood / data.constants[0]


def _reach(family: Family, change: Tensor, eta: Tensor, ops: Ops) -> Tensor:
    """The greatest fraction of its way to a wall that the change takes any row."""
    first, *others = (ops.largest(change / (wall - eta)) for wall, _ in family.walls)
    return ops.where(first > others[0], first, others[0]) if others else first


def sampling_rows(posterior: Posterior) -> Block:
    """Identical rows become one, unless each has an effect of its own."""
    block = posterior.spec._rows.collect()
    if posterior.spec.observation_effects:
        return block.repeated()
    rows = block.outcomes
    probe = block.x.numeric.T @ np.random.default_rng(0).normal(size=block.x.width)
    if len(np.unique(probe)) > 0.9 * len(block):
        return block
    table = np.column_stack([block.x.numeric.T, rows.y, rows.trials, rows.weights, block.offset])
    _, first, which = np.unique(table, axis=0, return_index=True, return_inverse=True)
    block = block.take(first)
    merged = replace(block.outcomes, frequencies=np.bincount(which, rows.frequencies))
    return replace(block, outcomes=merged)


@dataclass(frozen=True)
class Target:
    """A graph with its data, and the way back from its positions to parameters."""

    structure: Structure
    inputs: Inputs
    geometry: Geometry

    @classmethod
    def of(cls, posterior: Posterior, block: Block, geometry: Geometry) -> "Target":
        family, prior, rows = posterior.spec._family, posterior.prior, block.outcomes
        eta, empty = block.predictor(geometry.centre), np.zeros(0)
        constants = np.array([posterior.temperature, posterior.spec._known_dispersion or 1.0])
        weights = empty
        pulls = empty
        if prior.auxiliary is not None:
            constants = np.r_[constants, geometry.constants, prior.auxiliary.shape]
        if isinstance(family, ObservationEffects):
            sd = np.exp(spread_terms(0.0, geometry.constants, family.auxiliary, NUMPY)[0])
            with np.errstate(all="ignore"):
                own = eta + conditional_modes(family.base, rows, eta, np.full(len(eta), sd))[0]
                _, score, weights = family.base.terms(rows, own, None, observed=family.concave)
            pulls = weights * own + score
        inputs = (
            geometry.root.T @ block.x.numeric,
            prior.coefficients.rows @ geometry.root,
            prior.coefficients.rows @ geometry.centre - prior.coefficients.centres,
            prior.coefficients.df,
            eta, rows.y, rows.trials, rows.weights, rows.frequencies, weights, pulls,
            empty if geometry.drift is None else geometry.drift,
            constants,
        )  # fmt: skip
        contiguous = Inputs(*(np.array(part, float, order="C") for part in inputs))
        return cls(Structure(family, geometry.kind is not None), contiguous, geometry)

    @property
    def size(self) -> int:
        return self.geometry.size + len(self.inputs.effect_weights)

    def parameters(self, positions: Floats) -> tuple[Floats, Any]:
        """γ and the free auxiliary, for columns of positions without their effects."""
        moves, free, _ = self.geometry.moves(positions)
        family, data = self.structure.family, self.inputs
        if family.walls:
            count, eta = moves.shape[1], data.eta_at_centre[:, None]
            pieces = np.array_split(
                moves, min(count, 1 + count * len(eta) // (8 * CELLS_IN_CACHE)), 1
            )
            reaches = [_reach(family, data.x.T @ piece, eta, NUMPY) for piece in pieces]
            moves = moves * wall_factor(np.concatenate(reaches), len(moves), NUMPY)[0]
        return self.geometry.coefficients(moves), free
