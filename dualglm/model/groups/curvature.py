"""H = I + A′WA, the curvature in the standardised effects u, where A = ZΛ.

The first grouping's block of H is block diagonal. Its Schur complement in the rest is dense.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from dualglm.arrays import Floats, Integers
from dualglm.model.design.coordinates import cholesky_root
from dualglm.model.design.covariance import GroupRows

_MOST_DENSE_CELLS = 1_500_000


def _cells(rows: Integers, columns: Integers, values: Floats, shape: tuple[int, int]) -> Any:
    """A matrix of totals, from arrays that broadcast together."""
    if math.prod(shape) <= _MOST_DENSE_CELLS:
        return np.bincount(
            (rows * shape[1] + columns).ravel(), values.ravel(), math.prod(shape)
        ).reshape(shape)
    from scipy import sparse

    rows, columns, values = (each.ravel() for each in np.broadcast_arrays(rows, columns, values))
    return sparse.csr_array((values, (rows, columns)), shape)


def _dense(matrix: Any) -> Floats:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def level_grams(rows: GroupRows, weights: Floats, levels: int) -> Floats:
    """Levels × columns × columns: Z′WZ within each level."""
    grams = np.empty((levels, len(rows.z), len(rows.z)))
    for first, column in enumerate(rows.z * weights):
        for second in range(first + 1):
            total = np.bincount(rows.codes, column * rows.z[second], levels)
            grams[:, first, second] = grams[:, second, first] = total
    return grams


def _by_row(matrices: Floats, codes: Integers, vectors: Floats) -> Floats:
    """Each row's vector, times the matrix of its level."""
    return np.array(
        [
            sum(row[:, k].take(codes) * vectors[k] for k in range(len(vectors)))
            for row in matrices.swapaxes(0, 1)
        ]
    )


class Curvature:
    """Raises LinAlgError unless H is positive definite."""

    def __init__(self, groups: Sequence[GroupRows], levels: Sequence[int], weights: Floats) -> None:
        (codes, a), *others = groups
        self._codes, self._shape, self._sizes = (
            codes,
            (levels[0], len(a)),
            [len(z) for _, z in groups],
        )
        blocks = level_grams(groups[0], weights, levels[0]) + np.eye(len(a))
        if not np.isfinite(blocks).all() or (len(a) == 1 and blocks.min() <= 0):
            raise np.linalg.LinAlgError("not positive definite")
        self.whiteners = blocks**-0.5 if len(a) == 1 else np.linalg.inv(np.linalg.cholesky(blocks))
        self.log_pivots = -np.log(np.diagonal(self.whiteners, axis1=1, axis2=2)).ravel()
        """For each effect, its share of ½ log |H|."""
        self._first, self._cross, self._lead = a, None, levels[0] * len(a)
        if not others:
            return
        starts = np.cumsum(
            [0, *(count * len(z) for count, (_, z) in zip(levels[1:], others, strict=True))]
        )
        self._places = places = np.vstack(
            [
                start + own * len(z) + np.arange(len(z))[:, None]
                for start, (own, z) in zip(starts, others, strict=False)
            ]
        )
        self._rest, size = np.vstack([z for _, z in others]), int(starts[-1])
        self._own = codes * len(a) + np.arange(len(a))[:, None]
        weighted = self._rest * weights
        self._cross = _cells(
            self._own[:, None], places, self._whitened[:, None] * weighted, (self._lead, size)
        )
        schur = _dense(
            _cells(places[:, None], places, self._rest[:, None] * weighted, (size, size))
        )
        schur = schur + np.eye(size) - _dense(self._cross.T @ self._cross)
        self._root = cholesky_root(schur)
        self.log_pivots = np.append(self.log_pivots, -np.log(np.diagonal(self._root)))

    @cached_property
    def _whitened(self) -> Floats:
        return _by_row(self.whiteners, self._codes, self._first)

    def _within_levels(self, values: Floats, transposed: bool) -> Floats:
        stacked = values.reshape(*self._shape, -1)
        if self._shape[1] == 1:
            return (self.whiteners * stacked).reshape(values.shape)
        return (
            (self.whiteners.swapaxes(1, 2) if transposed else self.whiteners) @ stacked
        ).reshape(values.shape)

    def spread(self, normals: Floats) -> Floats:
        """From standard normals to effects whose covariance is H⁻¹."""
        if self._cross is None:
            return self._within_levels(normals, True)
        rest = self._root @ normals[self._lead :]
        return np.concatenate(
            [self._within_levels(normals[: self._lead] - self._cross @ rest, True), rest]
        )

    def whiten(self, values: Floats) -> Floats:
        """The transpose of `spread`."""
        first = self._within_levels(values[: self._lead], False)
        if self._cross is None:
            return first
        return np.concatenate(
            [first, self._root.T @ (values[self._lead :] - self._cross.T @ first)]
        )

    def solve(self, values: Floats) -> Floats:
        return self.spread(self.whiten(values))

    @cached_property
    def _inverse(self) -> tuple[Floats, Floats, Floats]:
        """Of the whitened H: the first grouping's diagonal blocks, the cross block negated, the
        rest."""
        assert self._cross is not None
        rest = self._root @ self._root.T
        cross, size = self._cross @ rest, self._shape[1]
        blocks = np.tile(np.eye(size), (self._shape[0], 1, 1))
        for first, second in product(range(size), repeat=2):
            blocks[:, first, second] += np.ravel(
                (self._cross[first::size] * cross[second::size]).sum(axis=1)
            )
        return blocks, cross, rest

    def own_solutions(self) -> list[Floats]:
        """For each row a of A, the elements of H⁻¹a at its own effects: by grouping, columns ×
        rows."""
        first, rest = self._whitened, []
        if self._cross is not None:
            blocks, cross, inverse = self._inverse
            between = cross[self._own[:, None], self._places]
            own = np.sum(inverse[self._places[:, None], self._places] * self._rest, axis=1)
            rest = np.split(
                own - np.sum(between * first[:, None], axis=0),
                np.cumsum(self._sizes[1:-1], dtype=int),
            )
            first = _by_row(blocks, self._codes, first) - np.sum(between * self._rest, axis=1)
        return [_by_row(self.whiteners.swapaxes(1, 2), self._codes, first), *rest]

    def level_covariances(self, levels: Sequence[int]) -> list[Floats]:
        """The diagonal blocks of H⁻¹: by grouping, levels × columns × columns."""
        inner = np.eye(self._shape[1]) if self._cross is None else self._inverse[0]
        found, start = [self.whiteners.swapaxes(1, 2) @ inner @ self.whiteners], 0
        for count, size in zip(levels[1:], self._sizes[1:], strict=True):
            places = np.arange(start, start := start + count * size).reshape(count, size)
            found.append(self._inverse[2][places[:, :, None], places[:, None]])
        return found
