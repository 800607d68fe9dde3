"""Degrees of freedom that differ from one quantity to the next (Satterthwaite 1946).

A quantity is given by its slopes along the columns of an estimate's root.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from itertools import product
from typing import Any, ClassVar, NamedTuple

import numpy as np

from dualglm.arrays import Floats

_INDEPENDENT = 1e-10
_ELEMENTS_AT_ONCE = 2_000_000


class JointReference(NamedTuple):
    """A Wald statistic over its count of constraints, times `scale`, is F with this denominator."""

    df: float
    scale: float = 1.0


class Freedom(ABC):
    name: ClassVar[str]

    @abstractmethod
    def dfs(self, slopes: Floats) -> Floats: ...

    @abstractmethod
    def joint(self, slopes: Floats) -> JointReference:
        """Return the reference for a test of several quantities at once."""

    def pack(self) -> dict[str, Any]:
        return {"name": self.name, **{x.name: getattr(self, x.name) for x in fields(self)}}  # type: ignore[arg-type]

    @classmethod
    def unpack(cls, saved: dict[str, Any] | None) -> "Freedom | None":
        if saved is None:
            return None
        kind = next(each for each in cls.__subclasses__() if each.name == saved["name"])
        return kind(**{key: value for key, value in saved.items() if key != "name"})


def _principal(slopes: Floats) -> Floats:
    """Return orthonormal rows that span the same space."""
    _, sizes, directions = np.linalg.svd(slopes, full_matrices=False)
    return directions[sizes > _INDEPENDENT * sizes.max()]


@dataclass(frozen=True)
class FromVariances(Freedom):
    """A quantity's variance is uncertain because the model's variance parameters are."""

    variance_slopes: Floats
    """These are how the covariance along the root's leading columns changes with the variances.

    There is a matrix for each axis of the variance parameters' own uncertainty.
    """
    spread_axes: int = 0
    """After those leading columns, this many move the variance parameters themselves."""
    least: float = 0.0
    """No quantity has fewer degrees of freedom, and the variance parameters have this many."""
    most: float = np.inf

    name = "variances"

    def dfs(self, slopes: Floats) -> Floats:
        count = self.variance_slopes.shape[1]
        leading = slopes[:, :count]
        changes = np.sum(leading @ self.variance_slopes * leading, axis=2)
        in_spreads = np.sum(slopes[:, count : count + self.spread_axes] ** 2, axis=1)
        noise = np.sum(changes**2, axis=0) / 2 + in_spreads**2 / (self.least or np.inf)
        return np.clip(np.sum(slopes**2, axis=1) ** 2 / noise, self.least, self.most)

    def joint(self, slopes: Floats) -> JointReference:
        """Match the mean of F to that of the principal contrasts (Fai and Cornelius 1996)."""
        dfs = self.dfs(_principal(slopes))
        if len(dfs) == 1 or not 2 < dfs.min() < np.inf:
            return JointReference(float(dfs.min()))
        mean = np.sum(1 / (1 - 2 / dfs))
        return JointReference(float(2 * mean / (mean - len(dfs))) if mean > len(dfs) else np.inf)


@dataclass(frozen=True)
class FromClusters(Freedom):
    """A CR2 variance is a sum of squares over clusters (Bell and McCaffrey 2002).

    For a whitened contrast c, the clusters' terms have the covariance P. Its diagonal is c′H c, for
    each cluster's leverage H, and the rest is −UU′, where U has a row H (I − H)^−½ c for each.
    """

    contrasts: Floats
    """This takes slopes along the root's leading columns to whitened contrasts."""
    leverages: Floats
    pulls: Floats
    """These are each cluster's H (I − H)^−½."""
    counts: Floats
    """This is how many clusters each of these stands for."""

    name = "clusters"

    def _whitened(self, slopes: Floats) -> Floats:
        return slopes[:, : len(self.contrasts)] @ self.contrasts

    def dfs(self, slopes: Floats) -> Floats:
        pieces = 1 + len(slopes) * self.pulls[:, 0].size // _ELEMENTS_AT_ONCE
        dfs = [self._dfs(each) for each in np.array_split(self._whitened(slopes), pieces)]
        return np.fmin(np.concatenate(dfs), self.counts.sum() - 1)

    def _dfs(self, contrasts: Floats) -> Floats:
        diagonals = np.sum(contrasts @ self.leverages * contrasts, axis=2).T
        u = (contrasts @ self.pulls).swapaxes(0, 1)
        between = np.sum((u.mT * self.counts @ u) ** 2, axis=(1, 2))
        squares = (diagonals**2 - np.sum(u**2, axis=2) ** 2) @ self.counts + between
        return (diagonals @ self.counts) ** 2 / squares

    def joint(self, slopes: Floats) -> JointReference:
        """Use the approximate Hotelling's T² of Pustejovsky and Tipton (2018)."""
        contrasts = _principal(self._whitened(slopes))
        count = len(contrasts)
        diagonals = contrasts @ self.leverages @ contrasts.T
        u = (contrasts @ self.pulls).swapaxes(0, 1)
        cross = {(s, t): u[s].T * self.counts @ u[t] for s, t in product(range(count), repeat=2)}
        own = np.einsum("sgi,tgi->gst", u, u)
        variance = 0.0
        for s, t in cross:
            on_diagonal = diagonals[:, s, t] ** 2 + diagonals[:, s, s] * diagonals[:, t, t]
            on_diagonal -= own[:, s, t] ** 2 + own[:, s, s] * own[:, t, t]
            between = np.sum(cross[s, t] * (cross[s, t] + cross[t, s]))
            variance += on_diagonal @ self.counts + between
        df = float(np.fmin(count * (count + 1) / variance, self.counts.sum() - 1))
        remaining = df - count + 1
        if not remaining > 0:
            return JointReference(np.nan)
        return JointReference(remaining, remaining / df)


@dataclass(frozen=True)
class OfForecasts(Freedom):
    """Part of each row's variance is what its series will add, and that part is estimated too."""

    base: Freedom
    noise: Floats
    """This is half the variance of that part's estimate, for each row."""
    most: float

    name = "forecasts"

    def dfs(self, slopes: Floats) -> Floats:
        shares = self.noise / np.sum(slopes**2, axis=1) ** 2
        return np.minimum(1 / (1 / self.base.dfs(slopes) + shares), self.most)

    def joint(self, slopes: Floats) -> JointReference:
        return self.base.joint(slopes)
