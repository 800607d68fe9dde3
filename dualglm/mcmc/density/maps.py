"""Linear maps that act on many states at once. A state is a row, and so is its image."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from operator import methodcaller
from typing import Any

import numpy as np
from scipy import sparse

from dualglm.arrays import Floats

_NARROW = 64
"""With so few columns, a dense product is quicker however many of its elements are zero."""
_DENSE_SHARE = 0.08
"""So it is if this share of the elements are not zero."""


_Product = Callable[[Floats], Floats]


def _as_array(matrix: Any) -> Floats:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def _products(matrix: Any) -> tuple[_Product, _Product]:
    """Return the quickest ways to multiply each state by the matrix, and by its transpose."""
    height, width = matrix.shape
    filled = matrix.nnz if sparse.issparse(matrix) else np.count_nonzero(matrix)
    if filled == height == width and np.all(matrix.diagonal() == 1):
        return np.asarray, np.asarray
    if width <= _NARROW or filled > _DENSE_SHARE * height * width:
        dense = np.ascontiguousarray(_as_array(matrix).T)
        return methodcaller("dot", dense), methodcaller("dot", dense.T)
    return partial(_times, sparse.csr_array(matrix)), partial(_times, sparse.csr_array(matrix.T))


def _times(matrix: Any, states: Floats) -> Floats:
    return (matrix @ states.T).T


@dataclass(frozen=True)
class LinearMap:
    """This is a constant, plus the sum of some matrices times their spans of the state."""

    parts: tuple[tuple[slice, _Product, _Product], ...]
    constant: Floats | None

    @classmethod
    def of(cls, parts: Sequence[tuple[slice, Any]], constant: Floats) -> "LinearMap":
        """Narrow parts are joined in one matrix, since each product has a fixed cost."""
        start = min(span.start for span, _ in parts)
        stop = max(span.stop for span, _ in parts)
        if stop - start <= _NARROW:
            joined = np.zeros((parts[0][1].shape[0], stop - start))
            for span, matrix in parts:
                joined[:, span.start - start : span.stop - start] = _as_array(matrix)
            parts = [(slice(start, stop), joined)]
        products = tuple((span, *_products(matrix)) for span, matrix in parts)
        return cls(products, constant if np.any(constant) else None)

    def __call__(self, states: Floats) -> Floats:
        first, *others = (product(states[:, span]) for span, product, _ in self.parts)
        image = first.copy() if first.base is not None else first
        for other in others:
            image += other
        if self.constant is not None:
            image += self.constant
        return image

    def pull_back(self, slopes: Floats, in_states: Floats) -> None:
        """Add to `in_states` the slopes that follow from these slopes in the image."""
        for span, _, transposed_product in self.parts:
            in_states[:, span] += transposed_product(slopes)
