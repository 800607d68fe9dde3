"""A map from the whole space onto the coefficients that keep every η within its range.

Some links allow only part of the space. The sampler's coordinates are bent to fill that part, so it
never meets a wall. With r the length of a move over the distance to the first wall in its
direction, the move is multiplied by tanh(r) / r.
"""

from dataclasses import dataclass

import numpy as np

from dualglm.arrays import Floats
from dualglm.mcmc.density.geometry import Unwhitened
from dualglm.model.data.rows import Block
from dualglm.model.model import Model

_LEAST_REACH = 1e-6


@dataclass(frozen=True)
class Walls:
    rows: Floats
    """These are the shares of each constraint's slack that a unit move in each coefficient uses."""

    @classmethod
    def of(cls, model: Model, block: Block, centre: Floats) -> "Walls | None":
        eta = block.predictor(centre)
        rows = [block.x.dense() / (wall - eta)[:, None] for wall, _ in model.family.walls]
        rows = [np.pad(each, ((0, 0), (0, len(centre) - each.shape[1]))) for each in rows]
        if later := model.likelihood.thresholds[1:]:  # Each must stay above the one before.
            thresholds = np.eye(len(centre))[[model.layout[name].span.start for name in later]]
            gaps = np.diff(thresholds, axis=0, prepend=0.0)
            rows.append(-gaps / (gaps @ centre)[:, None])
        return cls(np.unique(np.vstack(rows), axis=0)) if rows else None

    def after(self, earlier: Unwhitened) -> Unwhitened:
        moves = earlier.moves
        nearest = self.rows[moves.dot(self.rows.T).argmax(axis=1)]
        reach = np.maximum(np.vecdot(moves, nearest), _LEAST_REACH)
        way = np.tanh(reach)
        factor = way / reach
        others = moves.shape[1] - 1
        log_sech = np.log(2) - np.logaddexp(reach, -reach)

        def backward(gradients: Floats, in_free: Floats) -> Floats:
            slope = (1 - way * way - factor) / reach
            along = slope * (np.vecdot(gradients, moves) + others / factor) - 2 * way
            along[reach == _LEAST_REACH] = 0.0
            return earlier.backward(factor[:, None] * gradients + along[:, None] * nearest, in_free)

        log_jacobian = earlier.log_jacobian + (others * np.log(factor) + 2 * log_sech)
        return Unwhitened(factor[:, None] * moves, earlier.free, log_jacobian, backward)
