"""Cholesky factors of a sparse symmetric matrix, in an order that keeps it in a narrow band."""

from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy import sparse
from scipy.linalg import lapack

from dualglm.arrays import Floats, Integers, Tensor

_SMALLEST_BLOCK = 24
"""Smaller blocks would spend more time in Python than they save in arithmetic."""


class Band:
    """The matrix has a diagonal, and elements at the given rows and columns.

    A factor is in LAPACK's lower band storage, and vectors are in the matrix's own order.
    """

    def __init__(self, size: int, rows: Integers, columns: Integers) -> None:
        self.size = size
        self.order: Integers = np.arange(size)
        self.width = _width(self.order, rows, columns)
        # These index a vector. A slice needs no copy, where the matrix's own order is kept.
        self._to_band_order: Integers | slice = slice(None)
        self._to_own_order: Integers | slice = slice(None)
        if self.width > 1:
            order = _narrow_order(size, rows, columns)
            if (width := _width(order, rows, columns)) < self.width:
                self.order = order
                self.width = width
                self._to_band_order = order
                self._to_own_order = self._places
        self._elements = (rows, columns)

    @cached_property
    def _places(self) -> Integers:
        return np.argsort(self.order)

    @cached_property
    def _slots(self) -> Integers:
        return self.slots(*self._elements)

    def slots(self, rows: Integers, columns: Integers) -> Integers:
        """Return where these elements lie in the band, flattened a column at a time."""
        rows = self._places[rows]
        columns = self._places[columns]
        return np.minimum(rows, columns) * (self.width + 1) + np.abs(rows - columns)

    def cholesky(self, diagonal: Tensor, elements: Tensor) -> Floats:
        """Return the factor. It raises LinAlgError unless the matrix is positive definite."""
        if not np.ndim(elements):
            elements = np.full(len(self._slots), elements)
        flat = np.bincount(self._slots, elements, self.size * (self.width + 1))
        band = flat.astype(float, copy=False).reshape(self.size, -1).T
        band[0] += diagonal[self._to_band_order] if np.ndim(diagonal) else diagonal
        factor, failed = (
            _tridiagonal_cholesky(band)
            if self.width == 1
            else lapack.dpbtrf(band, lower=1, overwrite_ab=1)
        )
        if failed or not np.isfinite(factor[0]).all():
            raise np.linalg.LinAlgError("not positive definite")
        return factor

    def log_pivots(self, factor: Floats) -> Floats:
        return np.log(factor[0])[self._to_own_order]

    def whiten(self, factor: Floats, values: Floats) -> Floats:
        """Return L⁻¹ times a vector or a matrix."""
        return self._solved(factor, values, "N")

    def spread(self, factor: Floats, normals: Floats) -> Floats:
        """Return L⁻ᵀ times a vector or a matrix."""
        return self._solved(factor, normals, "T")

    def _solved(self, factor: Floats, values: Floats, transpose: str) -> Floats:
        if not values.size:
            return values
        solution = lapack.dtbtrs(factor, values[self._to_band_order], "L", transpose)[0]
        return solution[self._to_own_order]

    def inverse(self, factor: Floats) -> Floats:
        """Return the inverse's elements within the band, each at its place among the `slots`."""
        return (_tridiagonal_inverse if self.width == 1 else _block_inverse)(factor).ravel()


def _width(order: Integers, rows: Integers, columns: Integers) -> int:
    places = np.argsort(order)
    return int(np.abs(places[rows] - places[columns]).max(initial=0))


def _narrow_order(size: int, rows: Integers, columns: Integers) -> Integers:
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    graph = sparse.csr_array((np.ones(len(rows)), (rows, columns)), (size, size))
    return reverse_cuthill_mckee(graph).astype(np.intp)


def _tridiagonal_cholesky(band: Floats) -> tuple[Floats, int]:
    """LAPACK's routine for this case is several times as quick as that for any band."""
    pivots, ratios, failed = lapack.dpttrf(band[0], band[1, :-1])
    if not failed:
        band[0] = np.sqrt(pivots)
        band[1, :-1] = ratios * band[0, :-1]
    return band, failed


def _tridiagonal_inverse(factor: Floats) -> Floats:
    """Return the band of the inverse S, as columns × 2 (Takahashi and others 1973).

    With pivots d and ratios l, Sᵢᵢ = 1 / dᵢ + lᵢ² Sᵢ₊₁,ᵢ₊₁. That is one bidiagonal solve, in which
    nothing cancels.
    """
    ratios = factor[1] / factor[0]
    inverse = np.empty(factor.shape[::-1])
    inverse[:, 1] = -(ratios**2)
    diagonal = lapack.dtbtrs(inverse.T, factor[0] ** -2.0, "L", "T", "U")[0]
    inverse[:, 0] = diagonal
    inverse[:-1, 1] = -ratios[:-1] * diagonal[1:]
    return inverse


def _block_inverse(factor: Floats) -> Floats:
    """Return the band of the inverse S, as columns × diagonals, from the last block to the first.

    If a block of L is D, with C below it, and G = CD⁻¹, then S has −S₊G below the block and
    (DD′)⁻¹ + G′S₊G in it, where S₊ is the next block of S.
    """
    height, size = factor.shape
    width = height - 1
    block = max(width, _SMALLEST_BLOCK)
    inverse = np.empty((size, height))
    of_factor, factor_band = _panel(block, width)
    of_inverse, inverse_band = _panel(block, width)
    following = np.zeros((width, width))
    for start in reversed(range(0, size, block)):
        count = min(block, size - start)
        factor_band[:count] = factor.T[start : start + count]
        whitener = lapack.dtrtri(of_factor[:count, :count], lower=1)[0]
        regression = of_factor[count : count + width, :count] @ whitener
        below = following @ regression
        within = whitener.T @ whitener + regression.T @ below
        of_inverse[:count, :count] = within
        of_inverse[count : count + width, :count] = -below
        inverse[start : start + count] = inverse_band[:count]
        shared = min(count, width)
        following[:shared, :shared] = within[:shared, :shared]
    return inverse


def _panel(block: int, width: int) -> tuple[Floats, Floats]:
    """Return room for a block of columns, and a view of its band as columns × diagonals."""
    panel = np.zeros((block + width, block), order="F")
    down, across = panel.strides
    return panel, as_strided(panel, (block, width + 1), (down + across, down))
