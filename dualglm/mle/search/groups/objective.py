"""The marginal likelihood, in coordinates where every boundary is an ordinary point.

A position is the likelihood's own coordinates, then each sd with a sign, in units that suit its
column, and each partial correlation as the cosine of an angle. Both are on orthogonal axes.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from dualglm.arrays import Floats, Mask
from dualglm.mle.optimiser.newton import positive_definite
from dualglm.mle.optimiser.problem import Problem
from dualglm.mle.search.groups.axes import Axes, orthogonal_axes
from dualglm.model.design.covariance import Covariance
from dualglm.model.families.parameter import MEAN
from dualglm.model.groups.mode import Mode, Modes, Slopes
from dualglm.model.groups.quadrature import integrate_levels
from dualglm.model.likelihoods.zeros import ZERO

_LARGEST_LOG = 150.0
"""A spread this far towards its edge is there within rounding, and further on it overflows."""


class Spot(NamedTuple):
    position: Floats
    value: float
    gradient: Floats
    mode: Mode


@dataclass(frozen=True)
class Objective:
    problem: Problem
    modes: Modes
    unit: float
    """A typical size for an effect on η."""
    restricted: bool = False

    @cached_property
    def plain(self) -> Problem:
        return self.problem.ungrouped

    @cached_property
    def groups(self) -> list[Covariance]:
        """With any held correlation first in its block, where it is not a partial one."""
        found = []
        for group in self.problem.layout.groups:
            held = {
                index
                for name in group.pairs.keys() & self.problem.held.keys()
                for index in group.pairs[name]
            }
            blocks = tuple(
                tuple(sorted(block, key=lambda i: i not in held)) for block in group.blocks
            )
            found.append(replace(group, blocks=blocks))
        return found

    @cached_property
    def names(self) -> list[str]:
        return self.problem.layout.group_parameters

    @cached_property
    def axes(self) -> list[Axes]:
        pairs = zip(self.groups, self.modes.block.groups, strict=True)
        return [orthogonal_axes(group, rows.z, self.problem.held) for group, rows in pairs]

    @cached_property
    def units(self) -> dict[str, float]:
        """Of each sd."""
        return {
            name: self.unit / size
            for group, axes in zip(self.groups, self.axes, strict=True)
            for name, size in zip(group.sd_names, axes.sizes, strict=True)
        }

    @cached_property
    def powers(self) -> dict[str, int]:
        """Of each sd's coordinate. A sign would reverse a held correlation, so it is then
        squared."""
        return {
            name: 2 if group.pairs.keys() & self.problem.held.keys() else 1
            for group in self.groups
            for name in group.sd_names
        }

    def polar(self, free: Mapping[str, float]) -> dict[str, float]:
        return {
            name: (math.exp(min(value, 700.0)) / self.units[name]) ** (1 / self.powers[name])
            if name in self.units
            else math.acos(math.tanh(value / 2))
            for name, value in free.items()
        }

    def start_of(self, free: Mapping[str, float]) -> dict[str, float]:
        """The coordinates of whichever groupings have all their free values given."""
        found: dict[str, float] = {}
        for group, axes in zip(self.groups, self.axes, strict=True):
            if all(kind.name in free for kind in group.parameters):
                root = np.array(group.root(free), float)
                found |= group.free_of(np.linalg.solve(axes.mixing, root))
        return self.polar(found)

    def roots(self, own: Floats) -> list[Floats]:
        polar = self.polar(self.problem.held) | dict(zip(self.names, own, strict=True))
        found: list[Floats] = []
        for group, axes in zip(self.groups, self.axes, strict=True):
            sds = [polar[name] ** self.powers[name] * self.units[name] for name in group.sd_names]
            turns = {name: (np.cos(polar[name]), np.sin(polar[name])) for name in group.pairs}
            found.append(axes.mixing @ np.array(group.polar_root(sds, turns)))
        return found

    def changes(self, position: Floats) -> list[list[Floats]]:
        """The roots' derivatives in each coordinate, by a complex step."""
        own = position[self.plain.dimension :]
        return [
            [np.imag(root) * 1e20 for root in self.roots(own + 1e-20j * axis)]
            for axis in np.eye(len(own))
        ]

    def vector(self, position: Floats) -> Floats:
        """In the problem's own layout."""
        size, layout = self.plain.dimension, self.problem.layout
        pairs = zip(layout.groups, self.roots(position[size:]), strict=True)
        free = {name: value for group, root in pairs for name, value in group.free_of(root).items()}
        return layout.joined(
            self.plain.layout.split(self.plain.origin + self.plain.expand(position[:size])) | free
        )

    def gradient(self, position: Floats, slopes: Slopes) -> Floats:
        in_own = [sum(map(np.vdot, change, slopes.roots)) for change in self.changes(position)]
        return np.append(self.plain.reduce(slopes.vector), in_own)

    @np.errstate(all="ignore")
    def at(self, position: Floats) -> Spot | None:
        plain, nodes = self.plain, self.problem.nodes
        vector = plain.origin + plain.expand(position[: plain.dimension])
        mode = self.modes.find(
            plain.likelihood, plain.layout, vector, self.roots(position[plain.dimension :])
        )
        if mode is None or any(
            np.max(np.abs(mode.fixed[kind.name])) > _LARGEST_LOG
            for kind in plain.likelihood.parameters
            if kind.edge is not None and kind.name != ZERO and kind.name in mode.fixed
        ):
            return None
        try:
            slopes = (
                mode.laplace(self.restricted) if nodes == 1 else integrate_levels(mode, nodes)[1]
            )
        except np.linalg.LinAlgError:
            return None
        spot = Spot(position, slopes.value + plain.constant, self.gradient(position, slopes), mode)
        return spot if np.isfinite(spot.value + spot.gradient.sum()) else None

    @np.errstate(all="ignore")
    def rough_information(self, spot: Spot) -> Floats:
        """Positive definite, and near enough the truth to start a quasi-Newton method."""
        size = self.plain.dimension
        basis = linalg.block_diag(self.plain.expand(np.eye(size)), np.eye(len(self.names)))
        matrix = basis.T @ spot.mode.information(self.changes(spot.position)) @ basis
        for index, name in enumerate(self.names, size):
            # The curvature of the map from this coordinate to a variance or a correlation.
            x = spot.position[index] if name in self.units else math.tan(spot.position[index])
            matrix[index, index] += max(-spot.gradient[index] / (x or 1.0), 0.0) + 1e-3
        matrix += np.diag(1e-12 * self.is_unitless)  # At a limit there may be none at all.
        return positive_definite(np.where(np.isfinite(matrix), matrix, np.eye(len(matrix))))

    @np.errstate(invalid="ignore", divide="ignore")
    def information(self, spot: Spot, rough: Floats) -> Floats:
        """By differences of the exact gradient; one-sided where the rows are many."""
        sizes = np.diagonal(rough) ** -0.5
        sizes = np.where(self.is_unitless, np.minimum(sizes, 1.0), sizes)
        is_large = self.problem.size > 10_000
        steps = sizes * (3e-2 if self.plain.likelihood.accuracy else 1e-4 if is_large else 1e-3)
        rows = []
        for step, axis in zip(steps, np.eye(len(steps)), strict=True):
            above = self.at(spot.position + step * axis) or spot
            below = (
                spot
                if is_large and above is not spot
                else self.at(spot.position - step * axis) or spot
            )
            rows.append(
                (below.gradient - above.gradient) / ((above.position - below.position) @ axis)
            )
        matrix = np.reshape(rows, rough.shape)
        # Far out towards a limit, neither neighbour may be distinguishable from the spot itself.
        matrix = np.where(np.isfinite(matrix), matrix, rough)
        return (matrix + matrix.T) / 2

    @cached_property
    def is_unitless(self) -> Mask:
        mean = self.plain.expand(np.eye(self.plain.dimension))[self.plain.layout[MEAN].span]
        own = self.plain.family.link.unitless | (np.linalg.norm(mean, axis=0) < 1e-9)
        return np.append(own, np.ones(len(self.names), bool))
