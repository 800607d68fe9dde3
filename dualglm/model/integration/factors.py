"""Factorisations H = LL′ of the curvature, one for each pattern that it can have.

Each raises LinAlgError unless H is positive definite. Each finds the elements of H⁻¹ in the cells
of H itself, which is all that the derivative of log |H| needs (Takahashi and others 1973).
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from scipy import linalg, sparse

from dualglm.arrays import Floats, Integers
from dualglm.model.integration.cells import Cells
from dualglm.model.terms.band import Band

Blocks: TypeAlias = Mapping[Cells, Floats]
"""This is the upper triangle of H, as cells × columns × columns for each set of cells."""

_MOST_DENSE_ELEMENTS = 1_500_000
_DENSE_SHARE = 0.1
"""A larger matrix is kept sparse, unless more than this share of it is filled."""
_MOST_DENSE_EFFECTS = 200
"""With no more, making a sparse matrix takes longer than using a dense one."""


class Factor(ABC):
    log_pivots: Floats
    """These are the logs of L's diagonal: each effect's share of ½ log |H|."""

    @abstractmethod
    def whiten(self, values: Any) -> Any:
        """Return L⁻¹ times a vector or a matrix."""

    @abstractmethod
    def spread(self, normals: Any) -> Any:
        """Return L⁻ᵀ times a vector or a matrix. Standard normals get the covariance H⁻¹."""

    @abstractmethod
    def inverse_in(self, cells: Cells) -> Floats:
        """Return the blocks of H⁻¹ in these cells."""

    def solve(self, values: Floats) -> Floats:
        return self.spread(self.whiten(values))


class Lead(ABC):
    """A way to factorise the leading effects that is quick because of their pattern."""

    size: int

    @abstractmethod
    def factorise(self, blocks: Blocks) -> Factor: ...

    def reach(self, others: int) -> int:
        """Return about how many elements of L each effect has, when so many others follow."""
        return 1


@dataclass(frozen=True, eq=False)
class Nesting(Lead):
    """Terms with independent levels, each nested in the next. One grouping is the simplest case.

    A level's *path* is its own effects and those of the levels that hold it. Eliminating the finest
    term first touches only paths, so the cost is in proportion to the number of levels.
    """

    tiers: Sequence[Sequence[Cells]]
    """For each term, these are its cells with itself and with each later term."""

    @cached_property
    def size(self) -> int:  # type: ignore[override]
        return sum(tier[0].first.count for tier in self.tiers)

    @cached_property
    def _pattern(self) -> tuple[Integers, Integers]:
        """These are the indices and pointers of L⁻¹, whose column for an effect is on its path."""
        paths = [np.concatenate([cells.places[1] for cells in tier], axis=2) for tier in self.tiers]
        lengths = np.concatenate([np.full(path[..., 0].size, path.shape[2]) for path in paths])
        indices = np.concatenate([path.ravel() for path in paths])
        return indices.astype(np.int32), np.append(0, lengths.cumsum()).astype(np.int32)

    def matrix(self, elements: Floats) -> Any:
        """Return L⁻¹ from its elements, column by column."""
        rows, pointers = self._pattern
        if self.size > _MOST_DENSE_EFFECTS:
            return sparse.csc_array((elements, rows, pointers), (self.size, self.size))
        matrix = np.zeros((self.size, self.size))
        matrix[rows, np.arange(self.size).repeat(pointers[1:] - pointers[:-1])] = elements
        return matrix

    def factorise(self, blocks: Blocks) -> Factor:
        return _Nested(self, blocks)


class _Nested(Factor):
    def __init__(self, nesting: Nesting, blocks: Blocks) -> None:
        self._tiers = nesting.tiers
        self._paths = self._path_whiteners(blocks, 0, 0.0)
        pivots = []
        columns = []
        for tier, path in zip(self._tiers, self._paths, strict=True):
            width = tier[0].first.width
            pivots.append(np.diagonal(path, axis1=1, axis2=2)[:, :width].ravel())
            columns.append(path[:, :, :width].swapaxes(1, 2).ravel())
        self.log_pivots = -np.log(np.concatenate(pivots))
        self._whitener = nesting.matrix(np.concatenate(columns))
        self._spreader = self._whitener.T

    def _path_whiteners(self, blocks: Blocks, index: int, carried: Any) -> list[Floats]:
        """Return L⁻¹ on each level's path, for this term and each later one.

        `carried` is what eliminating the finer terms has added to each path's block of H.
        """
        tier = self._tiers[index]
        width = tier[0].first.width
        own_rows = np.concatenate([blocks[cells] for cells in tier], axis=2)
        levels, _, length = own_rows.shape
        front = np.zeros((levels, length, length)) + carried
        front[:, :width] += own_rows
        whitener = inverse_roots(front[:, :width, :width])
        if len(tier) == 1:
            return [whitener]
        cross = whitener @ front[:, :width, width:]
        left = front[:, width:, width:] - cross.mT @ cross
        parents = tier[1].levels[1]
        totals = np.zeros((tier[1].second.levels, *left.shape[1:]))
        np.add.at(totals, parents, left)
        later = self._path_whiteners(blocks, index + 1, totals)
        path = np.zeros_like(front)
        path[:, :width, :width] = whitener
        path[:, width:, width:] = later[0][parents]
        path[:, width:, :width] = -path[:, width:, width:] @ cross.mT @ whitener
        return [path, *later]

    def whiten(self, values: Any) -> Any:
        return self._whitener @ values

    def spread(self, normals: Any) -> Any:
        return self._spreader @ normals

    def inverse_in(self, cells: Cells) -> Floats:
        tier, path = next(
            pair for pair in zip(self._tiers, self._paths, strict=True) if cells in pair[0]
        )
        start = sum(each.second.width for each in tier[: tier.index(cells)])
        return path[:, :, : cells.first.width].mT @ path[:, :, start : start + cells.second.width]


def inverse_roots(matrices: Floats) -> Floats:
    """Return the inverse of each matrix's Cholesky factor."""
    if not np.isfinite(matrices).all():
        raise np.linalg.LinAlgError("not finite")
    if matrices.shape[1] > 1:
        return np.linalg.inv(np.linalg.cholesky(matrices))
    if matrices.min(initial=1.0) <= 0:
        raise np.linalg.LinAlgError("not positive definite")
    return matrices**-0.5


class Banding(Lead):
    """Terms whose effects can be so ordered that each meets only those near it."""

    def __init__(self, size: int, every_cells: Sequence[Cells]) -> None:
        self.size = size
        self.every_cells = every_cells
        rows, columns = np.hstack([np.reshape(each.places, (2, -1)) for each in every_cells])
        # A level's block with itself has both of its triangles, and the band needs one.
        self._is_upper = None if np.all(rows <= columns) else rows <= columns
        self.band = Band(size, self._upper(rows), self._upper(columns))

    def _upper(self, values: Any) -> Any:
        return values if self._is_upper is None else values[self._is_upper]

    def reach(self, others: int) -> int:
        return 1 + self.band.width + others

    @cached_property
    def slots(self) -> dict[Cells, Integers]:
        return {cells: self.band.slots(*cells.places) for cells in self.every_cells}

    def factorise(self, blocks: Blocks) -> Factor:
        elements = np.concatenate([blocks[cells].ravel() for cells in self.every_cells])
        return _Banded(self, self.band.cholesky(0.0, self._upper(elements)))


class _Banded(Factor):
    def __init__(self, banding: Banding, factor: Floats) -> None:
        self._banding = banding
        self._band = banding.band
        self._factor = factor

    @cached_property
    def log_pivots(self) -> Floats:  # type: ignore[override]
        return self._band.log_pivots(self._factor)

    def whiten(self, values: Any) -> Floats:
        return self._band.whiten(self._factor, _dense(values))

    def spread(self, normals: Any) -> Floats:
        return self._band.spread(self._factor, normals)

    @cached_property
    def _inverse(self) -> dict[Cells, Floats]:
        in_band = self._band.inverse(self._factor)
        return {cells: in_band[slots] for cells, slots in self._banding.slots.items()}

    def inverse_in(self, cells: Cells) -> Floats:
        return self._inverse[cells]


class Bordered(Factor):
    """The lead is eliminated first, and its Schur complement in the other effects is dense."""

    def __init__(self, lead: Lead, size: int, blocks: Blocks) -> None:
        self._count = count = lead.size
        in_lead = {cells: x for cells, x in blocks.items() if cells.starts[1] < count}
        in_rest = {cells: x for cells, x in blocks.items() if cells.starts[0] >= count}
        between = {c: x for c, x in blocks.items() if c not in in_lead and c not in in_rest}
        self._lead = lead.factorise(in_lead)
        self._others = size - count
        self._cross, taken = self._whitened_border(between)
        complement = np.negative(taken, order="C")
        for cells, values in in_rest.items():
            rows, columns = cells.places
            complement[rows - count, columns - count] += values
        self._lower, failed = linalg.lapack.dpotrf(complement.T, lower=1, overwrite_a=1, clean=0)
        if failed:
            raise np.linalg.LinAlgError("not positive definite")
        self.log_pivots = np.append(self._lead.log_pivots, np.log(np.diagonal(self._lower)))

    def _whitened_border(self, border: Blocks) -> tuple[Any, Floats]:
        """Return B, the border whitened by the lead, and at least the upper triangle of B′B."""
        cross = self._lead.whiten(_assembled(border, (0, self._count), (self._count, self._others)))
        return cross, _dense(cross.T @ cross)

    def _solved(self, values: Floats, is_transposed: bool) -> Floats:
        if not values.size:
            return values
        return linalg.lapack.dtrtrs(self._lower, values, lower=1, trans=is_transposed)[0]

    def whiten(self, values: Floats) -> Floats:
        leading = self._lead.whiten(values[: self._count])
        rest = self._solved(values[self._count :] - self._cross.T @ leading, False)
        return np.concatenate([leading, rest])

    def spread(self, normals: Floats) -> Floats:
        rest = self._solved(normals[self._count :], True)
        leading = self._lead.spread(normals[: self._count] - self._cross @ rest)
        return np.concatenate([leading, rest])

    @cached_property
    def _upper_inverse(self) -> Floats:
        """The upper triangle is that of the complement's inverse. The lower has no meaning."""
        return linalg.lapack.dpotri(self._lower, lower=1)[0].T

    @cached_property
    def _rest_inverse(self) -> Floats:
        return np.where(
            np.tri(self._others, dtype=bool), self._upper_inverse.T, self._upper_inverse
        )

    @cached_property
    def _regression(self) -> Any:
        """This is how far each leading effect falls as each of the others rises."""
        regression = self._lead.spread(self._cross)
        return regression.tocsr() if sparse.issparse(regression) else regression

    @cached_property
    def _cross_inverse(self) -> Floats:
        return -self._regression @ self._rest_inverse

    def inverse_in(self, cells: Cells) -> Floats:
        rows, columns = cells.places
        if cells.starts[0] >= self._count:
            earlier, later = np.minimum(rows, columns), np.maximum(rows, columns)
            return self._upper_inverse[earlier - self._count, later - self._count]
        if cells.starts[1] >= self._count:
            return self._cross_inverse[rows, columns - self._count]
        shared = _row_products(self._regression[rows.ravel()], self._cross_inverse, columns.ravel())
        return self._lead.inverse_in(cells) - shared.reshape(rows.shape)


class NoLead(Lead, Factor):
    """This stands in where no term has a pattern to use, so that all of H is dense."""

    size = 0
    log_pivots = np.zeros(0)

    def factorise(self, blocks: Blocks) -> Factor:
        return self

    def whiten(self, values: Any) -> Any:
        return values

    def spread(self, normals: Any) -> Any:
        return normals

    def inverse_in(self, cells: Cells) -> Floats:
        raise KeyError(cells)


def _assembled(blocks: Blocks, corner: tuple[int, int], shape: tuple[int, int]) -> Any:
    """Return the part of H that has this corner and shape, sparse if that saves much."""
    size = shape[0] * shape[1]
    filled = sum(each.size for each in blocks.values())
    if size <= _MOST_DENSE_ELEMENTS or filled > _DENSE_SHARE * size:
        matrix = np.zeros(shape)
        for cells, values in blocks.items():
            rows, columns = cells.places
            matrix[rows - corner[0], columns - corner[1]] += values
        return matrix
    rows = np.concatenate([cells.places[0].ravel() for cells in blocks]) - corner[0]
    columns = np.concatenate([cells.places[1].ravel() for cells in blocks]) - corner[1]
    values = np.concatenate([each.ravel() for each in blocks.values()])
    return sparse.csr_array((values, (rows, columns)), shape)


def _dense(matrix: Any) -> Floats:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def _row_products(left: Any, right: Floats, partners: Integers) -> Floats:
    """Return the dot product of each row of `left` with its partner among the rows of `right`."""
    if not sparse.issparse(left):
        return np.einsum("ij,ij->i", left, right[partners])
    entries = left.tocoo()
    products = entries.data * right[partners[entries.row], entries.col]
    return np.bincount(entries.row, products, len(partners))
