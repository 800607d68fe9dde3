"""Normal effects, each sampled about its normal approximation given the other parameters.

With w and r the working weights and responses, frozen at the mode, and q = Σw + sd⁻², an effect
is Σw (r − η) / q + u / √q. That is centred where the data say much, and not where they say little.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dualglm.arrays import Floats, Integers, Tensor
from dualglm.model.data.rows import Block
from dualglm.model.design.covariance import Covariance, GroupRows
from dualglm.model.families.parameter import MEAN
from dualglm.model.families.quadrature import conditional_modes
from dualglm.model.groups.curvature import level_grams
from dualglm.model.groups.mode import Mode, Modes
from dualglm.model.layout import Layout
from dualglm.model.likelihoods.base import weighted
from dualglm.model.model import Model
from dualglm.results.uncertainty.groups import mode_at
from dualglm.results.uncertainty.parameters import Parameters

Backward = Callable[[Floats], tuple[Floats, Floats]]
"""From the score in η after the effects, to that before them and the gradient in u."""
Placed = tuple[Floats, Floats, float, Backward]
"""The effects, η with them, their log density, and the way back."""


@dataclass(frozen=True)
class ScalarEffects:
    """One effect for each level or, with no codes, for each row."""

    place: int
    """Of the log sd, in the parameter vector."""
    weights: Floats
    pulls: Floats
    """Σ w z r, for each level."""
    row_weights: Floats
    """w z."""
    codes: Integers | None = None
    z: Tensor = 1.0

    @property
    def size(self) -> int:
        return len(self.weights)

    @cached_property
    def _ones(self) -> Floats:
        """A product with these is a far quicker sum than numpy's own."""
        return np.ones(self.size)

    def _totals(self, values: Floats) -> Floats:
        return values if self.codes is None else np.bincount(self.codes, values, len(self.weights))

    def _in_rows(self, values: Floats) -> Floats:
        return values if self.codes is None else values.take(self.codes)

    def forward(self, eta: Floats, vector: Floats, u: Floats, slopes: Floats) -> Placed:
        """The way back adds to the vector's `slopes`."""
        log_sd, ones = vector[self.place], self._ones
        precision = np.exp(-2 * log_sd)
        variance = np.reciprocal(self.weights + precision)
        width = np.sqrt(variance)
        centres = (self.pulls - self._totals(self.row_weights * eta)) * variance
        effects = centres + u * width
        shrinkage = precision * effects
        squares = shrinkage.dot(effects)

        def backward(score: Floats) -> tuple[Floats, Floats]:
            pull = self._totals(weighted(score, self.z)) - shrinkage
            damped = pull * variance
            moved = damped.dot(centres + effects) + variance.dot(ones)
            slopes[self.place] += precision * moved + squares - len(u)
            return score - self._in_rows(damped) * self.row_weights, pull * width

        density = np.log(width).dot(ones) - squares / 2 - len(u) * log_sd
        return effects, eta + weighted(self._in_rows(effects), self.z), density, backward


@dataclass(frozen=True)
class VectorEffects:
    """Several for each level: Λ v, where v = H⁻¹Λ′a + L⁻ᵀu and H = LL′ = I + Λ′GΛ."""

    group: Covariance
    places: Integers
    rows: GroupRows
    grams: Floats
    """G = Z′WZ, for each level."""
    pulls: Floats
    row_weights: Floats

    @property
    def size(self) -> int:
        return self.group.count

    def _totals(self, values: Floats) -> Floats:
        return np.array([np.bincount(self.rows.codes, x, self.group.levels) for x in values]).T

    def _root(self, free: Floats) -> tuple[Floats, Floats]:
        """Λ, and its derivatives by a complex step."""
        stepped = free[:, None] + 1e-20j * np.eye(len(free))
        rows = self.group.root(
            {p.name: x for p, x in zip(self.group.parameters, stepped, strict=True)}
        )
        zeros = np.zeros(len(free))
        root = np.array([[each + zeros for each in row] for row in rows])
        return root.real[..., 0], root.imag * 1e20

    def forward(self, eta: Floats, vector: Floats, u: Floats, slopes: Floats) -> Placed:
        (codes, z), (root, changes) = self.rows, self._root(vector[self.places])
        identity, normals = np.eye(len(root)), u.reshape(-1, len(root), 1)
        a, spread = self.pulls - self._totals(self.row_weights * eta), self.grams @ root
        try:
            whitener = np.linalg.inv(np.linalg.cholesky(identity + root.T @ spread))
        except np.linalg.LinAlgError:  # An sd so large that H has lost its digits.
            whitener = np.full_like(spread, np.nan)
        turned = whitener.swapaxes(1, 2)
        whitened = whitener @ (a @ root)[..., None]
        v = (turned @ (whitened + normals))[..., 0]
        effects = v @ root.T

        def backward(score: Floats) -> tuple[Floats, Floats]:
            in_effects = self._totals(z * score)
            in_u = whitener @ (in_effects @ root - v)[..., None]
            solved, across = (turned @ in_u)[..., 0], in_u.swapaxes(1, 2)
            # The Cholesky factor's derivative is Murray's (2016).
            inner = (whitened + normals * (np.tri(len(root)) - identity / 2)) * across
            in_h = turned @ (inner + inner.swapaxes(1, 2) + identity) @ whitener
            in_root = in_effects.T @ v + a.T @ solved - np.sum(spread @ in_h, axis=0)
            slopes[self.places] += np.tensordot(in_root, changes)
            back = (root @ solved.T).take(codes, axis=1)
            return score - np.sum(back * self.row_weights, axis=0), in_u.ravel()

        density = np.log(np.diagonal(whitener, axis1=1, axis2=2)).sum() - np.vdot(v, v) / 2
        added = np.sum(z * effects.T.take(codes, axis=1), axis=0)
        return effects.ravel(), eta + added, density, backward


Effects = ScalarEffects | VectorEffects


def effects_about(model: Model, block: Block, centre: Parameters) -> list[Effects]:
    """In the order in which they are placed: the grouping with fewest first, and the rows' last."""
    found: list[Effects] = []
    rows, etas = block.outcomes, centre.first_etas(block)
    if model.layout.groups:
        mode = mode_at(Modes(block, [each.levels for each in model.layout.groups]), centre)
        found, etas = _of_groups(model.layout, mode)[::-1], mode.etas
    if (given := model.likelihood.given_effects) is not None:
        plain: Any = model.likelihood.core.family
        sds = np.full(len(block), centre.auxiliaries["effect_sd"][0])
        with np.errstate(all="ignore"):
            own = etas[MEAN] + conditional_modes(plain, rows, etas[MEAN], sds)[0]
            at = given.mean_derivatives(rows, {**etas, MEAN: own}, given.family.concave)
        weights, place = np.abs(at.information[MEAN, MEAN]), model.layout["effect_sd"].span.start
        found.append(ScalarEffects(place, weights, weights * own + at.scores[MEAN], weights))
    return found


def _of_groups(layout: Layout, mode: Mode) -> list[Effects]:
    found: list[Effects] = []
    eta, effects = mode.etas[MEAN], mode.by_grouping(mode.effects(mode.u))
    for index, (group, rows) in enumerate(zip(layout.groups, mode.block.groups, strict=True)):
        (codes, z), weights = rows, _spare_weights(mode, index)
        pulls = np.array(
            [
                np.bincount(codes, x * (weights * eta + mode.at.scores[MEAN]), group.levels)
                for x in z
            ]
        ).T
        places = np.array([layout[each.name].span.start for each in group.parameters])
        grams = level_grams(rows, weights, group.levels)
        if len(z) > 1:
            found.append(VectorEffects(group, places, rows, grams, pulls, z * weights))
        else:
            own = 1.0 if np.all(z == 1) else z[0]
            found.append(
                ScalarEffects(places[0], grams.ravel(), pulls.ravel(), z[0] * weights, codes, own)
            )
        eta = eta - np.sum(z * effects[index].T[:, codes], axis=0)
    return found


def _spare_weights(mode: Mode, index: int) -> Floats:
    """What the rows say of one grouping, once the finer ones have taken their share."""
    weights = mode.block.full(np.maximum(mode.at.information[MEAN, MEAN], 0.0))
    for (codes, z), root in zip(mode.block.groups[:index], mode.roots, strict=False):
        sizes = weights * np.sum((root.T @ z) ** 2, axis=0)
        cells = np.unique(
            codes * mode.levels[index] + mode.block.groups[index].codes, return_inverse=True
        )[1]
        weights = weights * (
            1 - np.bincount(cells, sizes)[cells] / (1 + np.bincount(codes, sizes)[codes])
        )
    return weights
