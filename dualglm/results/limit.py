"""Estimates that lie at a limit: infinitely far along a direction, or on an edge of η's range."""

from dataclasses import dataclass

import numpy as np

from dualglm.arrays import Floats, Mask
from dualglm.model.families import Family
from dualglm.model.matrix import Matrix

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

    def separated(self, x: Matrix) -> Mask:
        return np.linalg.norm(x.dot(self.unidentified), axis=1) > NEGLIGIBLE

    def moves(self, rows: Floats) -> Mask:
        """For each linear function of γ, whether it changes along an unidentified direction."""
        outside = np.linalg.norm(rows @ self.unidentified, axis=1)
        return outside > 1e-10 * np.linalg.norm(rows, axis=1)

    def limits(self, x: Matrix, own_rows: bool) -> Floats:
        """What to add to each row's finite η: 0, ±∞, or NaN if the data allow either sign."""
        outside = x.dot(self.unidentified)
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
        inside = np.array([nnls(self.generators.T, unit)[1] < 1e-10 for unit in distinct])
        return np.where(inside[which], signs, np.nan)


@dataclass(frozen=True)
class Limit:
    separation: Separation | None = None
    wall_tolerance: float = 0.0
    """How near a wall η must be to be on it; zero if the estimate touches none."""

    def apply(self, family: Family, x: Matrix, eta: Floats, own_rows: bool) -> Floats:
        for wall, _ in family.walls if self.wall_tolerance else ():
            eta = np.where(np.abs(eta - wall) <= self.wall_tolerance, wall, eta)
        return eta if self.separation is None else (eta.T + self.separation.limits(x, own_rows)).T
