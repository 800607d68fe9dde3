"""The most likely effects given the other parameters, and Laplace's approximation about them.

The effects are Λu with u standard normal, so that an sd of zero is an ordinary point.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dualglm.arrays import Floats
from dualglm.model.data.rows import Block
from dualglm.model.design.coordinates import cholesky_root
from dualglm.model.design.covariance import GroupRows, effect_matrix
from dualglm.model.families.parameter import MEAN
from dualglm.model.groups.curvature import Curvature
from dualglm.model.layout import Layout
from dualglm.model.likelihoods.base import Derivatives, Etas, Likelihood


class Slopes(NamedTuple):
    """A marginal log-likelihood, with its gradient in the likelihood's vector and in each Λ."""

    value: float
    vector: Floats
    roots: list[Floats]


@dataclass
class Mode:
    likelihood: Likelihood
    layout: Layout
    """Of the likelihood's own parameters."""
    block: Block
    levels: list[int]
    vector: Floats
    roots: list[Floats]
    fixed: Etas
    """The predictors without the effects."""
    a: Any
    u: Floats
    at: Derivatives
    curvature: Curvature
    step: Floats
    """The Newton step that is left, too short to be worth an evaluation."""

    @cached_property
    def etas(self) -> Etas:
        return {**self.fixed, MEAN: self.fixed[MEAN] + self.a @ self.u}

    def by_grouping(self, values: Floats) -> list[Floats]:
        """Levels × columns × any further axis."""
        parts = np.split(
            values,
            np.cumsum([n * len(root) for n, root in zip(self.levels, self.roots, strict=True)])[
                :-1
            ],
        )
        return [
            part.reshape(n, -1, *values.shape[1:])
            for n, part in zip(self.levels, parts, strict=True)
        ]

    def effects(self, u: Floats) -> Floats:
        """Λu, for a vector or for each column of a matrix."""
        parts = (
            np.einsum("jk,gk...->gj...", root, own)
            for root, own in zip(self.roots, self.by_grouping(u), strict=True)
        )
        return np.concatenate([part.reshape(-1, *u.shape[1:]) for part in parts])

    def _in_rows(self, values: Floats) -> list[Floats]:
        pairs = zip(self.by_grouping(values), self.block.groups, strict=True)
        return [own.T.take(codes, axis=1) for own, (codes, _) in pairs]

    @property
    def value(self) -> float:
        return float(self.at.value.sum() - self.u @ self.u / 2 - self.curvature.log_pivots.sum())

    @cached_property
    def joint(self) -> Derivatives:
        if len(self.layout.predictors) == 1:
            return self.at
        rows = self.block.outcomes
        return self.likelihood.derivatives(rows, self.etas).times(rows.frequencies)

    def laplace(self, restricted: bool = False) -> Slopes:
        """Differentiated exactly: through the mode by one more solve, and through log |H| by
        leverages.

        `restricted` integrates out the mean's coefficients too, which for a linear model is REML.
        """
        etas, joint, weights, value = (
            self.etas,
            self.joint,
            self.at.information[MEAN, MEAN],
            self.value,
        )
        own = self.curvature.own_solutions()
        groups = [root.T @ z for root, (_, z) in zip(self.roots, self.block.groups, strict=True)]
        leverages = sum(np.einsum("jn,jn->n", a, v) for a, v in zip(groups, own, strict=True))
        if restricted:
            pulled, x = self.pulled(), self.block.x.dense()
            rest, root = (
                x - self.a @ pulled,
                cholesky_root(self.information()[: x.shape[1], : x.shape[1]]),
            )
            solved = rest @ root @ root.T
            leverages = leverages + np.sum(rest * solved, axis=1)
            for v, part, (codes, _) in zip(
                own, self.by_grouping(pulled), self.block.groups, strict=True
            ):
                v -= np.einsum("njp,np->jn", part[codes], solved)
            value += np.log(np.diagonal(root)).sum()
        rises = self.likelihood.weight_slopes(self.block.outcomes, etas, joint)
        bends = {name: -0.5 * leverages * rise for name, rise in rises.items()}
        pull, left = self.curvature.solve(self.a.T @ bends[MEAN]), self.a @ self.step
        moved = self.a @ pull + left
        scores = {
            n: score + bends[n] - joint.between(MEAN, n) * moved
            for n, score in joint.scores.items()
        }
        in_roots = [
            z @ (scores[MEAN] * u + joint.scores[MEAN] * adjoint - weights * v).T
            for (_, z), u, adjoint, v in zip(
                self.block.groups,
                self._in_rows(self.u + self.step),
                self._in_rows(pull),
                own,
                strict=True,
            )
        ]
        return Slopes(
            value + float(bends[MEAN] @ left), self.layout.gradient(self.block, scores), in_roots
        )

    def pulled(self) -> Floats:
        """Effects × the mean's coefficients: how far u falls as each rises."""
        weighted = self.block.x.dense() * self.at.information[MEAN, MEAN][:, None]
        return self.curvature.solve(self.a.T @ weighted)

    def information(self, changes: Sequence[list[Floats]] = ()) -> Floats:
        """With the effects allowed for, but not the change in log |H|.

        It has a further row for each of the `changes` in the roots: the average information of
        Gilmour, Thompson and Cullis (1995).
        """
        joint, block, u = self.joint, self.block, self._in_rows(self.u) if changes else []
        moves = np.zeros((len(block), len(changes)))
        for index, change in enumerate(changes):
            for step, (_, z), own in zip(change, block.groups, u, strict=True):
                moves[:, index] += np.einsum("jn,jn->n", z, step @ own) if step.any() else 0.0
        columns = [
            block.full(joint.between(MEAN, name))[:, None]
            * (block.matrices[each.matrix].dense() if each.matrix else 1.0)
            for name, each in self.layout.predictors.items()
        ]
        cross = np.column_stack([*columns, joint.information[MEAN, MEAN][:, None] * moves])
        size, whitened = self.layout.size, self.curvature.whiten(self.a.T @ cross)
        whole = np.empty((cross.shape[1],) * 2)
        whole[:size, :size] = self.layout.information(block, joint.information)
        whole[size:] = moves.T @ cross
        whole[:size, size:] = whole[size:, :size].T
        return whole - whitened.T @ whitened


class Modes:
    """Finds modes for one block of rows, starting each search from the last."""

    def __init__(self, block: Block, levels: Sequence[int]) -> None:
        self.block, self.levels = block, list(levels)
        self._last: Mode | None = None

    def find(
        self, likelihood: Likelihood, layout: Layout, vector: Floats, roots: list[Floats]
    ) -> Mode | None:
        """None where the likelihood cannot be evaluated."""
        with np.errstate(all="ignore"):
            found = self._find(likelihood, layout, vector, roots, self._last)
            if found is None and self._last is not None:
                found = self._find(likelihood, layout, vector, roots, None)
        self._last = found or self._last
        return found

    def _find(
        self,
        likelihood: Likelihood,
        layout: Layout,
        vector: Floats,
        roots: list[Floats],
        near: Mode | None,
    ) -> Mode | None:
        block, rows, fixed = self.block, self.block.outcomes, layout.etas(self.block, vector)
        groups = [
            GroupRows(codes, root.T @ z)
            for root, (codes, z) in zip(roots, block.groups, strict=True)
        ]
        a = effect_matrix(groups, self.levels)
        turned, u = a.T, np.zeros(a.shape[1]) if near is None else near.u + near.step

        def evaluate(u: Floats) -> tuple[Derivatives, float]:
            at = likelihood.mean_derivatives(rows, {**fixed, MEAN: fixed[MEAN] + a @ u}).times(
                rows.frequencies
            )
            return at, float(at.value.sum() - u @ u / 2)

        (at, value), previous, stalls = evaluate(u), np.inf, 0
        # The last curvature serves for a first step.
        curvature, is_own = None if near is None else near.curvature, False
        stale = np.inf if len(groups) > 1 and len(u) > 200 else 0.0
        for _ in range(200 * math.isfinite(value)):
            try:
                if curvature is None:
                    curvature, is_own = _curvature(groups, self.levels, at.information[MEAN, MEAN])
            except np.linalg.LinAlgError:
                return None
            gradient = turned @ at.scores[MEAN] - u
            step = curvature.solve(gradient)
            decrement = float(step @ gradient)
            if is_own and (decrement < 1e-10 or previous / 2 < decrement < 1e-4):
                return Mode(
                    likelihood,
                    layout,
                    block,
                    self.levels,
                    vector,
                    roots,
                    fixed,
                    a,
                    u,
                    at,
                    curvature,
                    step,
                )
            previous = decrement if is_own else np.inf
            slack = 1e-12 * abs(value) + 1e-9 + likelihood.accuracy * len(block)
            before = value
            for length in 0.25 ** np.arange(25):
                trial, reached = evaluate(u + length * step)
                if reached >= value - slack:
                    u, at, value = u + length * step, trial, reached
                    break
            # At absurd parameters the likelihood is mostly rounding, and no step gains.
            stalls += length < 1 and value <= before + slack
            if stalls > 3:
                return None
            # Where a new curvature costs far more than a step, it serves while the steps shrink.
            keeps = 1e-8 < decrement < stale / 30
            curvature, is_own, stale = curvature if keeps else None, False, stale and decrement
        return None


def _curvature(
    groups: list[GroupRows], levels: list[int], weights: Floats
) -> tuple[Curvature, bool]:
    """And whether it is the true one. Away from the mode, that need not be positive definite."""
    try:
        return Curvature(groups, levels, weights), True
    except np.linalg.LinAlgError:
        return Curvature(groups, levels, np.abs(weights)), False
