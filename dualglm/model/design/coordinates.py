"""Well-conditioned coordinates γ for the coefficients, in which both engines work.

Three matrices span the same space: the user's X; the *standardised* S, centred and scaled by a
sample of rows; and the *working* matrix, which is S without aliased columns, rotated if need be.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from dualglm.arrays import Floats, Integers, Mask
from dualglm.model.design.matrix import Matrix

WORST_GRAM_CONDITION = 1e8
"""Past this, X′X has lost too many digits, and a QR decomposition takes over."""
_ALIASED_BELOW_SPREAD = 1e-10
_ALIASED_BELOW_MAGNITUDE = 1e-13
_CONSTANT_BELOW_SPREAD = 1e-15
_ESTIMABLE_WITHIN = 1e-6
_DEPENDENT_BELOW = 1e-11


@dataclass(frozen=True)
class Coordinates:
    centre: Floats
    scale: Floats
    constant_columns: int
    kept: Integers
    spread: Floats | None = None
    """working = S[:, kept] @ spread; a vector if it only rescales, None if it is the identity."""
    gather: Floats | None = None
    """S = working @ gather."""

    @classmethod
    def from_sample(cls, sample: Matrix, constant_columns: int) -> "Coordinates":
        centre = np.zeros(sample.width)
        scale = np.ones(sample.width)
        free = sample.places >= constant_columns
        places = sample.places[free]
        columns = sample.numeric[free]
        if constant_columns:
            centre[places] = columns.mean(axis=1)
        deviations = np.abs(columns - centre[places, None]).mean(axis=1)
        size = np.abs(centre[places])
        # A power of two divides exactly, and a constant column must not be blown up to noise.
        varies = deviations > _CONSTANT_BELOW_SPREAD * size
        typical = np.where(varies, deviations, np.where(size > 0, size, 1.0))
        scale[places] = np.exp2(np.round(np.log2(typical)))
        return cls(centre, scale, constant_columns, np.arange(sample.width))

    def refined(self, factor: Floats, count: float) -> "Coordinates":
        """Drop aliased columns and fix the conditioning, given R of S = QR over `count` rows."""
        norms = np.linalg.norm(factor, axis=0)
        magnitudes = norms + np.sqrt(count) * np.abs(self.centre) / self.scale
        basis = np.zeros((len(factor), len(norms)))
        triangle = np.zeros((len(norms), len(norms)))
        inverse = np.zeros_like(triangle)
        kept: list[int] = []
        for index, column in enumerate(factor.T):
            rank = len(kept)
            residual = column
            for _ in range(2):  # Gram–Schmidt twice is enough (Giraud and others 2005).
                overlap = basis[:, :rank].T @ residual
                residual = residual - basis[:, :rank] @ overlap
                triangle[:rank, index] += overlap
            shares = inverse[:rank, :rank] @ triangle[:rank, index]
            size = np.linalg.norm(residual)
            rounding = magnitudes[index] + np.abs(shares) @ magnitudes[kept]
            least = max(_ALIASED_BELOW_SPREAD * norms[index], _ALIASED_BELOW_MAGNITUDE * rounding)
            if size > least:
                basis[:, rank] = residual / size
                triangle[rank, index] = size
                inverse[:rank, rank] = -shares / size
                inverse[rank, rank] = 1 / size
                kept.append(index)
        root = np.sqrt(count)
        triangle = triangle[: len(kept)]
        inverse = inverse[: len(kept), : len(kept)]
        unit = triangle[:, kept] / norms[kept]
        if well_conditioned(unit.T @ unit):
            spread = root / norms[kept]
            gather = inverse @ triangle / spread[:, None]
            gather[:, kept] = np.diag(1 / spread)
        else:
            spread = inverse * root
            gather = triangle / root
        return replace(self, kept=np.array(kept, int), spread=spread, gather=gather)

    @property
    def rank(self) -> int:
        return len(self.kept)

    @cached_property
    def aliased(self) -> Integers:
        return np.flatnonzero(np.bincount(self.kept, minlength=len(self.scale)) == 0)

    def standardise(self, matrix: Matrix) -> Matrix:
        """Turn X into S, in the same memory."""
        np.subtract(matrix.numeric, self.centre[matrix.places, None], out=matrix.numeric)
        np.multiply(matrix.numeric, 1 / self.scale[matrix.places, None], out=matrix.numeric)
        return matrix

    def working(self, standardised: Matrix) -> Matrix:
        if self.spread is None:
            return standardised
        if self.spread.ndim == 1:
            return standardised.select(self.kept, self.spread)
        return Matrix.of(self.spread.T @ standardised.dense().T[self.kept])

    def estimable(self, standardised: Matrix) -> Mask:
        """Mark the rows that keep the relations that aliased columns, and so have a prediction."""
        if self.gather is None or not self.aliased.size:
            return np.ones(len(standardised), bool)
        given = standardised.dot(np.eye(len(self.scale))[:, self.aliased])
        implied = self.working(standardised).dot(self.gather[:, self.aliased])
        rounding = _ESTIMABLE_WITHIN * np.abs(self.centre / self.scale)[self.aliased]
        tolerance = _ESTIMABLE_WITHIN * (np.abs(given) + rounding + 1)
        return np.all(np.abs(given - implied) <= tolerance, axis=1)

    @cached_property
    def to_user(self) -> Floats:
        """β = to_user @ γ, with zero for an aliased coefficient."""
        spread = np.ones(self.rank) if self.spread is None else self.spread
        forward = np.zeros((len(self.scale), self.rank))
        forward[self.kept] = np.diag(spread) if spread.ndim == 1 else spread
        forward /= self.scale[:, None]
        forward[: self.constant_columns] -= self.centre @ forward
        forward[self.aliased] = 0.0
        return forward

    @cached_property
    def from_user(self) -> Floats:
        """X = working @ from_user; so γ = from_user @ β."""
        gather = np.eye(self.rank) if self.gather is None else self.gather
        constant = gather[:, : self.constant_columns].sum(axis=1)
        return gather * self.scale + np.outer(constant, self.centre)

    @property
    def level(self) -> Floats | None:
        """Return the γ whose predictor is one in every row, if the leading columns sum to that."""
        if not self.constant_columns:
            return None
        return self.from_user[:, : self.constant_columns].sum(axis=1)

    def span(self, columns: list[int]) -> Floats:
        """Return an orthonormal basis, in γ, of the model with only these of the user's columns."""
        centred = self.constant_columns and set(range(self.constant_columns)) <= set(columns)
        gather = np.eye(self.rank) if self.gather is None else self.gather
        vectors = (gather if centred else self.from_user)[:, columns]
        norms = np.linalg.norm(vectors, axis=0)
        if not norms.any():
            return np.zeros((self.rank, 0))
        vectors = vectors[:, norms > 0] / norms[norms > 0]
        if not np.isin(columns, self.aliased).any():
            return np.linalg.qr(vectors)[0]
        return linalg.orth(vectors, rcond=_DEPENDENT_BELOW)


def well_conditioned(gram: Floats) -> bool:
    """Say whether a Cholesky factor of this matrix, once scaled, keeps enough digits."""
    if not len(gram):
        return True
    diagonal = np.diagonal(gram)
    if not diagonal.min() > 0 or not np.isfinite(gram).all():
        return False
    scaled = gram / np.sqrt(np.outer(diagonal, diagonal))
    factor, failed = linalg.lapack.dpotrf(scaled)
    if failed:
        return False
    reciprocal, _ = linalg.lapack.dpocon(factor, np.abs(scaled).sum(axis=0).max())
    return bool(reciprocal * WORST_GRAM_CONDITION > 1)


def cholesky_root(information: Floats) -> Floats:
    """Return L such that L L′ is the inverse of a positive definite matrix."""
    if not len(information):
        return information
    upper, failed = linalg.lapack.dpotrf(information)
    if failed:
        raise np.linalg.LinAlgError("not positive definite")
    return linalg.lapack.dtrtri(upper)[0]
