"""Which vectors are combinations of some others with no negative weight."""

import numpy as np

from dualglm.arrays import Floats, Mask

_BATCH = 500
"""How many vectors are judged together, and how many generators the working set starts with."""


def within_cone(units: Floats, generators: Floats, tolerance: float) -> Mask:
    """Say for each unit vector whether it lies in the cone that the generators span."""
    distinct, which = np.unique(units.round(12), axis=0, return_inverse=True)
    cone = _Cone(generators, tolerance)
    batches = np.array_split(distinct, 1 + len(distinct) // _BATCH)
    return np.concatenate([cone.holds(batch) for batch in batches])[which.ravel()]


class _Cone:
    """A cone that may have very many generators, of which a working set answers most questions."""

    def __init__(self, generators: Floats, tolerance: float) -> None:
        self.generators = generators
        self.tolerance = tolerance
        self.working = np.arange(0, len(generators), 1 + len(generators) // _BATCH)

    def holds(self, units: Floats) -> Mask:
        """Say which vectors lie within. The proof for one usually settles many others."""
        is_inside = np.zeros(len(units), bool)
        pending = np.arange(len(units))
        while pending.size:
            support, residual = self._project(units[pending[0]])
            distance = np.linalg.norm(residual)
            if distance < self.tolerance:
                weights = (units[pending] @ np.linalg.pinv(support)).clip(0)
                errors = np.linalg.norm(weights @ support - units[pending], axis=1)
                is_settled = errors < self.tolerance
            else:  # The whole cone lies on one side of the plane normal to the residual.
                is_settled = units[pending] @ residual / distance > max(self.tolerance, 1e-6)
            is_settled[0] = True
            is_inside[pending[is_settled]] = distance < self.tolerance
            pending = pending[~is_settled]
        return is_inside

    def _project(self, unit: Floats) -> tuple[Floats, Floats]:
        """Return the generators that make the cone's nearest point, and the way on from there."""
        from scipy.optimize import nnls

        while True:
            working = self.generators[self.working]
            weights, distance = nnls(working.T, unit)
            residual = unit - weights @ working
            if distance < self.tolerance:
                return working[weights > 0], residual
            gains = self.generators @ residual
            gains[self.working] = 0.0
            helpful = np.flatnonzero(gains > 0)
            if not helpful.size:
                return working[weights > 0], residual
            most_helpful = helpful[np.argsort(-gains[helpful])[: len(unit)]]
            self.working = np.r_[self.working, most_helpful]
