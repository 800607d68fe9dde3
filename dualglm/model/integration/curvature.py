"""H = Q + Σ Aₚ′ Wₚ𝑞 A𝑞, the curvature of the log density in u, where A = ZΛ."""

from collections.abc import Mapping
from functools import cached_property
from typing import TypeAlias

import numpy as np

from dualglm.arrays import Floats
from dualglm.model.integration.cells import Cells
from dualglm.model.integration.pattern import Pattern
from dualglm.model.terms.base import Term
from dualglm.model.terms.structure import Precision, Shape

Shapes: TypeAlias = Mapping[str, Shape]
Weights: TypeAlias = Mapping[tuple[str, str], Floats]
"""These are the rows' information in each pair of predictors, in both orders."""


class Curvature:
    """Making one raises LinAlgError unless H is positive definite."""

    def __init__(
        self, pattern: Pattern, shapes: Shapes, weights: Weights, is_repaired: bool = False
    ) -> None:
        self.is_repaired = is_repaired
        self.pattern = pattern
        self.shapes = shapes
        self.weights = weights
        self.grams = {
            cells: meeting.grams(weights[cells.first.predictor, cells.second.predictor])
            for cells, meeting in pattern.meetings.items()
        }
        blocks = {}
        for cells, grams in self.grams.items():
            flat = grams @ self._paired_roots(cells)
            blocks[cells] = flat.reshape(-1, cells.first.width, cells.second.width)
        for key, cells in pattern.diagonals.items():
            prior = _as_blocks(shapes[key].precision.diagonal, cells)
            blocks[cells] = blocks.get(cells, 0.0) + prior
        for key, cells in pattern.links.items():
            blocks[cells] = _as_blocks(shapes[key].precision.linked, cells)
        self.factor = pattern.factorise(blocks)

    def has_shapes(self, shapes: Shapes) -> bool:
        """Say whether these equal its own, as they do when only a coefficient has moved."""
        if shapes is self.shapes:
            return True
        pairs = ((shapes[key], own) for key, own in self.shapes.items())
        return all(
            all(map(np.array_equal, (new.root, *new.precision), (own.root, *own.precision)))
            for new, own in pairs
        )

    def _paired_roots(self, cells: Cells) -> Floats:
        """Return Λ₁ ⊗ Λ₂, which takes a flattened block G to Λ₁′GΛ₂."""
        first = self.shapes[cells.first.key].root
        second = self.shapes[cells.second.key].root
        products = first[:, None, :, None] * second[:, None, :]
        return products.reshape(len(first) * len(second), -1)

    @cached_property
    def _inverse(self) -> dict[Cells, Floats]:
        """These are the flattened blocks of H⁻¹ in the cells that the rows fill."""
        return {
            cells: self.factor.inverse_in(cells).reshape(grams.shape)
            for cells, grams in self.grams.items()
        }

    def row_covariances(self) -> dict[tuple[str, str], Floats]:
        """Return each row's aₚ′H⁻¹a𝑞: the covariance that the effects give to two predictors."""
        covariances: dict[tuple[str, str], Floats] = {}
        for cells, meeting in self.pattern.meetings.items():
            shares = meeting.row_forms(self._inverse[cells] @ self._paired_roots(cells).T)
            pair = (cells.first.predictor, cells.second.predictor)
            for ordered in [pair] if cells.first is cells.second else [pair, pair[::-1]]:
                covariances[ordered] = covariances.get(ordered, 0.0) + shares
        return covariances

    def effect_variances(self, term: Term) -> Floats:
        """Return the variance of each of a term's effects, given the parameters."""
        root = self.shapes[term.key].root
        blocks = self.factor.inverse_in(self.pattern.diagonals[term.key])
        return np.einsum("jk,lkm,jm->lj", root, blocks, root).ravel()

    def log_determinant_slopes(self) -> dict[str, Shape]:
        """Return the slopes of ½ log |H| in each shape, with the weights held."""
        in_roots = {key: np.zeros_like(shape.root) for key, shape in self.shapes.items()}
        for cells, grams in self.grams.items():
            first = cells.first
            second = cells.second
            in_pair = (grams.T @ self._inverse[cells]).reshape((first.width, second.width) * 2)
            in_roots[first.key] += np.einsum("abcd,bd->ac", in_pair, self.shapes[second.key].root)
            if second is not first:
                first_root = self.shapes[first.key].root
                in_roots[second.key] += np.einsum("abcd,ac->bd", in_pair, first_root)
        return {key: Shape(root, self._in_precision(key)) for key, root in in_roots.items()}

    def _in_precision(self, key: str) -> Precision:
        def traces(cells: Cells) -> Floats:
            return np.trace(self.factor.inverse_in(cells), axis1=1, axis2=2)

        slopes = Precision(diagonal=0.0)
        if np.ndim(self.shapes[key].precision.diagonal):
            slopes = slopes._replace(diagonal=traces(self.pattern.diagonals[key]) / 2)
        if key in self.pattern.links:
            slopes = slopes._replace(linked=traces(self.pattern.links[key]))
        return slopes


def _as_blocks(elements: Floats, cells: Cells) -> Floats:
    """Return elements of Q as blocks, since each applies to every column alike."""
    by_cell = elements + np.zeros(len(cells.levels[0]))
    return by_cell[:, None, None] * np.identity(cells.first.width)
