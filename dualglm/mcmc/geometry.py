"""Coordinates in which the posterior is nearly a standard normal. They change nothing else.

A position is (z, v). The auxiliary's spread follows v; γ = centre + root × (drift v + m z), where
m widens with the spread as the coefficients' uncertainty does, which removes the funnel.
"""

from dataclasses import dataclass, replace

import numpy as np

from dualglm.arrays import Floats, Tensor
from dualglm.model.families.base import Auxiliary
from dualglm.model.ops import NUMPY, Ops


def spread_terms(
    v: Tensor, constants: Tensor, kind: Auxiliary, ops: Ops
) -> tuple[Tensor, Tensor, Tensor]:
    """The auxiliary's free value, the widening m, and the log Jacobian of the former."""
    log_spread, location, scale, share = (constants[index] for index in range(4))
    relative, log_jacobian = location + scale * v, 0.0
    if kind.edge is not None:
        # The log of a small spread has a long tail below and a cliff above: softplus eases both.
        log_slope, negative = ops.log_sigmoids(relative)
        relative = ops.log(-negative)
        log_jacobian = log_slope - relative
    widening = ops.sqrt(1 - share + share * ops.exp(2 * relative))
    return kind.power * (log_spread + relative), widening, log_jacobian


def wall_factor(reach: Tensor, size: Tensor, ops: Ops) -> tuple[Tensor, Tensor]:
    """How much to shorten a move that would go `reach` times as far as the first wall it meets.

    The move goes tanh(reach) of the way instead, which maps the whole space onto the allowed
    region, however many walls it has. Gives the factor and the map's log Jacobian.
    """
    reach = ops.where(reach > 1e-6, reach, 1e-6)
    factor = ops.tanh(reach) / reach
    log_sech = np.log(2) - reach - ops.log1p(ops.exp(-2 * reach))
    return factor, (size - 1) * ops.log(factor) + 2 * log_sech


@dataclass(frozen=True)
class Geometry:
    centre: Floats
    root: Floats
    kind: Auxiliary | None = None
    constants: Floats | None = None
    """The log spread at the centre, v's location and scale, and the share of variance it moves."""
    drift: Floats | None = None

    @property
    def size(self) -> int:
        return len(self.centre) + (self.kind is not None)

    def moves(self, positions: Floats) -> tuple[Floats, Floats | None, Tensor]:
        """For columns of positions: the whitened move, the free auxiliary and the log Jacobian."""
        if self.kind is None or self.drift is None:
            return positions, None, 0.0
        z, v = positions[:-1], positions[-1]
        free, widening, log_jacobian = spread_terms(v, self.constants, self.kind, NUMPY)
        moves = np.outer(self.drift, v) + widening * z
        return moves, free, log_jacobian + len(z) * np.log(widening)

    def coefficients(self, moves: Floats) -> Floats:
        return self.centre[:, None] + self.root @ moves

    def refitted(
        self, coefficients: Floats, free: Floats | None, weights: Floats, effective: float
    ) -> "Geometry":
        """Centred and whitened again, on weighted draws worth `effective` independent ones."""
        weights = weights / weights.sum()
        centre, constants = coefficients @ weights, None
        moves = np.linalg.solve(self.root, coefficients - centre[:, None])
        drift = None
        if self.kind is not None and self.constants is not None and free is not None:
            raw = free / self.kind.power - self.constants[0]
            raw = raw if self.kind.edge is None else np.exp(raw) + NUMPY.log1mexp(-np.exp(raw))
            location = raw @ weights
            scale = max(np.sqrt((raw - location) ** 2 @ weights), self.constants[2] / 5)
            v = (raw - location) / scale
            constants = np.array([self.constants[0], location, scale, self.constants[3]])
            widening = spread_terms(v, constants, self.kind, NUMPY)[1]
            precision = (v / widening) ** 2 @ weights + 10 / effective
            drift = (moves * v / widening**2) @ weights / precision
            moves = (moves - np.outer(drift, v)) / widening
        covariance = (moves * weights) @ moves.T
        trust = effective / (effective + 3 * len(centre))
        # Shrink towards no correlation, and a little towards the old scale.
        covariance = trust * covariance + np.diag((1 - trust) * (np.diagonal(covariance) + 0.1))
        factor = np.linalg.cholesky(covariance)
        drift = None if drift is None else np.linalg.solve(factor, drift)
        return replace(
            self, centre=centre, root=self.root @ factor, drift=drift, constants=constants
        )
