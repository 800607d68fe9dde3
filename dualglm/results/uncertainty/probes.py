"""Telling which quantities move with an estimate that is at infinity.

At such a limit the likelihood and the fitted means are flat, so the delta method sees no
uncertainty there. Each quantity is therefore also evaluated at a few *probes*: values of the
parameters that differ from the estimate only in directions which the data do not identify.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dualglm.arrays import Floats
from dualglm.model.families.parameter import MEAN
from dualglm.results.uncertainty.limit import distance_along
from dualglm.results.uncertainty.parameters import Parameters

_SIDESTEP = 0.1
"""The length of a step in an arbitrary unidentified direction, in working coordinates."""
_SETTLED = 1e-3
"""A quantity that changes by less than this share, further towards the limit, has reached it."""
_GROWING = 1.2
"""A quantity that grows by this factor, at twice the distance along the way, is infinite."""


@dataclass(frozen=True)
class Probes:
    """Two points back from the limit, then two further towards it. An ordinary point has none."""

    point: Parameters

    def __len__(self) -> int:
        return self.steps.shape[1]

    @cached_property
    def steps(self) -> Floats:
        """The moves from the estimate to each probe, as coordinates × probes."""
        point = self.point
        separation = point.limit.separation
        if separation is None:
            return np.zeros((point.layout.size, 0))
        basis = separation.unidentified
        travelled = distance_along(basis, point.layout, point.vector[:, 0])[:, None]
        arbitrary = np.random.default_rng(0).normal(size=(basis.shape[1], 2))
        sidesteps = _SIDESTEP * basis @ (arbitrary / np.linalg.norm(arbitrary, axis=0))
        if not point.family.link.unitless:
            span = point.layout[MEAN].span
            sidesteps[span] *= np.linalg.norm(point.vector[span]) or 1.0
        heading = basis @ separation.direction / (np.linalg.norm(separation.direction) or 1.0)
        onward = heading * np.linalg.norm(travelled)
        return np.column_stack([sidesteps - basis @ travelled, onward, onward + sidesteps[:, 0]])

    @property
    def tolerance(self) -> float:
        """The shift, in standard errors, that an error in the limit's direction could cause."""
        separation = self.point.limit.separation
        return 1e-8 if separation is None or separation.is_exact else 1e-4

    def shifts(self, estimates: Floats, probed: Floats) -> Floats:
        """Return how far each quantity moves on the way back from the limit."""
        return probed[:, :2] - estimates[:, None]

    @np.errstate(all="ignore")
    def limits(self, estimates: Floats, errors: Floats, probed: Floats) -> Floats:
        """Put each estimate that has no error at the value it tends to, or NaN if that is open.

        A search that drifts stops at an arbitrary point on the way, where a ratio may be 1e9.
        """
        separation = self.point.limit.separation
        if separation is None or separation.is_exact:
            return estimates
        further = probed[:, 2:]
        is_settled = np.isclose(further, estimates[:, None], rtol=_SETTLED, atol=0).all(axis=1)
        is_settled |= ~np.isnan(errors)
        factors = np.abs(further / estimates[:, None])
        return np.select(
            [is_settled, (factors > _GROWING).all(axis=1), (factors < _SETTLED).all(axis=1)],
            [estimates, np.copysign(np.inf, further[:, 0]), 0.0],
            np.nan,
        )
