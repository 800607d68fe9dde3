"""Coordinates for separated data, whose posterior is a wide prior cut off by steep likelihoods.

Each of the nearest separated rows has a margin: its η, signed to point away from the cut. A
standard normal is bent into that margin, moving slowly near the cut and quickly far from it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from dualglm.arrays import Floats
from dualglm.mcmc.density.geometry import Geometry, Unwhitened
from dualglm.mcmc.density.posterior import Posterior
from dualglm.model.data.rows import Block

_SLOW = 0.7
_BEND = 1.3
_WIDE_PRIOR = 5
_FARTHEST_MARGIN = 15


@dataclass(frozen=True)
class Cone:
    rows: Floats
    """These turn a move into the change in each margin."""
    axes: Floats
    """These are the unidentified moves that change one margin each."""
    errors: Floats
    widths: Floats
    """These two are each margin's sd under Laplace's approximation, and under the prior."""

    @classmethod
    def of(cls, posterior: Posterior, block: Block, geometry: Geometry) -> "Cone | None":
        separation = posterior.mle.uncertainty.centre.limit.separation
        if separation is None or not separation.is_exact or posterior.model.priors.is_jeffreys:
            return None
        block = block.take(separation.separated(block.x))
        free = separation.unidentified[: block.x.width]
        signs = np.sign(separation.limits(block.x, own_rows=True))
        rows = block.x.dense() * signs[:, None]
        margins = block.predictor(geometry.centre) * signs
        # Pivoting takes the nearest row first, then the nearest that is independent of it.
        nearness = np.exp(-np.clip(margins - margins.min(), 0, _FARTHEST_MARGIN))
        nearest = linalg.qr((rows @ free).T * nearness, mode="r", pivoting=True)[1][: free.shape[1]]
        rows = rows[nearest]
        padding = len(geometry.centre) - block.x.width
        axes = np.pad(free @ np.linalg.inv(rows @ free), ((0, padding), (0, 0)))
        rows = np.pad(rows, ((0, 0), (0, padding)))
        widths = 1 / np.linalg.norm(posterior.prior.coefficients.rows @ axes, axis=0)
        wide = widths > _WIDE_PRIOR
        errors = np.linalg.norm(rows @ geometry.root, axis=1)
        return cls(rows[wide], axes[:, wide], errors[wide], widths[wide]) if wide.any() else None

    @cached_property
    def _cut(self) -> Floats:
        """The mode lies this far from the cut, where the likelihood's pull balances the prior's."""
        return np.log(self.widths**2 / 5) - 2 * _SLOW

    def after(self, earlier: Unwhitened) -> Unwhitened:
        changes = earlier.moves.dot(self.rows.T)
        z = changes / self.errors
        far = np.logaddexp(0.0, _BEND * z)
        share = np.exp(_BEND * z - far)
        bent = _SLOW * z + self.widths * far - self._cut
        slopes = _SLOW + _BEND * self.widths * share

        def backward(gradient: Floats, in_free: Floats) -> Floats:
            along = gradient.dot(self.axes)
            in_z = along * slopes + _BEND * (slopes - _SLOW) * (1 - share) / slopes
            return earlier.backward(gradient + (in_z / self.errors - along).dot(self.rows), in_free)

        moves = earlier.moves + (bent - changes).dot(self.axes.T)
        log_jacobian = earlier.log_jacobian + np.log(slopes).sum(axis=1)
        return Unwhitened(moves, earlier.free, log_jacobian, backward)
