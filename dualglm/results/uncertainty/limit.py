"""Estimates that lie at a limit: infinitely far along a direction, or on an edge of η's range."""

from dataclasses import dataclass, replace

import numpy as np

from dualglm.arrays import Floats, Mask
from dualglm.model.design.matrix import Matrix
from dualglm.model.families.traits import Traits
from dualglm.model.layout import Layout

NEGLIGIBLE = 1e-8
"""A row's length outside the identified space, below which it is rounding."""


@dataclass(frozen=True)
class Separation:
    """The likelihood reaches its supremum only as γ goes to infinity along `direction`."""

    unidentified: Floats
    """An orthonormal basis of the directions about which the remaining rows say nothing."""
    direction: Floats
    """In that basis."""
    generators: Floats | None
    """In that basis, the separated rows, each signed to point its own way; None if too many."""

    is_exact: bool = True
    """Whether the estimate is only the finite part, rather than a point far along the way."""

    def moved(self, old: Layout, new: Layout) -> "Separation":
        return replace(self, unidentified=new.joined(old.split(self.unidentified)))

    def separated(self, x: Matrix) -> Mask:
        return np.linalg.norm(x.dot(self.unidentified[: x.width]), axis=1) > NEGLIGIBLE

    def outside(self, rows: Floats) -> Floats:
        return rows @ self.unidentified[: rows.shape[1]]

    def moves(self, rows: Floats) -> Mask:
        """For each linear function of γ, whether it changes along an unidentified direction."""
        outside = np.linalg.norm(self.outside(rows), axis=1)
        return outside > (1e-10 if self.is_exact else 1e-5) * np.linalg.norm(rows, axis=1)

    def limits(self, x: Matrix, own_rows: bool) -> Floats:
        """What to add to each row's finite η: 0, ±∞, or NaN if the data allow either sign."""
        outside = x.dot(self.unidentified[: x.width])
        moves = np.linalg.norm(outside, axis=1) > NEGLIGIBLE
        limits = np.zeros(len(x))
        limits[moves] = np.inf * self.signs(outside[moves], own_rows)
        return limits

    def signs(self, vectors: Floats, known_to_be_certain: bool = False) -> Floats:
        signs = np.where(vectors @ self.direction > 0, 1.0, -1.0)
        if known_to_be_certain or self.generators is None or not len(vectors):
            return signs
        from scipy.optimize import nnls

        # By Farkas's lemma, the sign is certain only within the cone of the separated rows.
        units = vectors * (signs / np.linalg.norm(vectors, axis=1))[:, None]
        distinct, which = np.unique(units.round(12), axis=0, return_inverse=True)
        inside = np.array([nnls(self.generators.T, unit)[1] for unit in distinct])
        inside = inside < (1e-10 if self.is_exact else 1e-4)
        return np.where(inside[which], signs, np.nan)


@dataclass(frozen=True)
class Limit:
    separation: Separation | None = None
    wall_tolerance: float = 0.0
    """How near a wall η must be to be on it; zero if the estimate touches none."""

    def apply(self, family: Traits, x: Matrix, eta: Floats, own_rows: bool) -> Floats:
        for wall, _ in family.walls if self.wall_tolerance else ():
            eta = np.where(np.abs(eta - wall) <= self.wall_tolerance, wall, eta)
        if self.separation is None or not self.separation.is_exact:
            return eta
        return (eta.T + self.separation.limits(x, own_rows)).T
