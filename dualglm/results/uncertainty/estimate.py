"""An estimate with its covariance."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from dualglm.arrays import Floats, Integers, Tensor
from dualglm.errors import warn
from dualglm.model.data.rows import Block
from dualglm.model.families.parameter import MEAN
from dualglm.model.likelihoods.base import Etas
from dualglm.results.uncertainty.base import Uncertainty, ordered
from dualglm.results.uncertainty.measures import NATURAL, IntervalScale
from dualglm.results.uncertainty.parameters import GROUP_SD, Parameters


def p_values(statistics: Floats, df: Tensor) -> Floats:
    return 2 * special.stdtr(df, -np.abs(statistics))


@dataclass(frozen=True)
class Estimate(Uncertainty):
    """An estimate with a normal or t approximation, summarised by the delta method."""

    point: Parameters
    root: Floats
    """L L′ is the covariance of the parameter vector."""
    df: float = np.inf
    blind: Floats | None = None
    """Directions along which the covariance is unknown: what varies along one has no error."""
    variance_slopes: Floats | None = None
    """Axes × coefficients × coefficients, for Satterthwaite's degrees of freedom."""
    effect_root: Floats | None = None
    """The root's further rows, for the groups' effects."""

    @property
    def centre(self) -> Parameters:
        return self.point

    @property
    def plausible(self) -> Parameters:
        return self.point

    def changed(self, **fields: Any) -> "Estimate":
        return replace(self, point=replace(self.point, **fields))

    @property
    def width(self) -> int:
        return 2 * self.axes.shape[1] + 1

    def multiplier(self, level: float, df: Tensor = None) -> Tensor:
        return special.stdtrit(self.df if df is None else df, (1 + level) / 2)

    def dfs(self, slopes: Floats) -> Floats:
        """Degrees of freedom, from quantities × their rates of change along the axes."""
        if self.variance_slopes is None:
            return np.full(len(slopes), self.df)
        own = slopes[:, : self.variance_slopes.shape[1]]
        changes = np.einsum("aij,ni,nj->na", self.variance_slopes, own, own, optimize=len(own) > 50)
        with np.errstate(all="ignore"):
            return 2 * np.sum(slopes**2, axis=1) ** 2 / np.sum(changes**2, axis=1)

    @cached_property
    def axes(self) -> Floats:
        """The root's columns, then any blind directions."""
        return self.root if self.blind is None else np.column_stack([self.root, self.blind])

    def lengths(self, slopes: Floats) -> Floats:
        """Standard errors, from quantities × their rates of change along the axes."""
        count = self.root.shape[1]
        errors = np.linalg.norm(slopes[:, :count], axis=1)
        return np.where(np.linalg.norm(slopes[:, count:], axis=1) > 1e-5 * errors, np.nan, errors)

    @cached_property
    def _step_sizes(self) -> Floats:
        """In standard errors: small enough for curvature, and large enough for rounding."""
        lengths = np.maximum(np.linalg.norm(np.nan_to_num(self.axes), axis=0), 1e-300)
        most = 1e-4 / np.maximum(lengths, 1.0) if self.point.family.link.unitless else 1e-4
        return np.maximum(
            most, np.minimum(1.0, 1e-9 * np.linalg.norm(self.point.coefficients) / lengths)
        )

    @cached_property
    def _steps(self) -> Floats:
        steps = np.nan_to_num(self.axes) * self._step_sizes
        return np.column_stack([np.zeros(len(steps)), steps, -steps])

    @cached_property
    def values(self) -> Parameters:
        moved = self.point.moved(self._steps)
        return (
            moved
            if self.effect_root is None
            else replace(moved, effects=self.point.effects + self._effect_steps)
        )

    @property
    def _effect_steps(self) -> Floats:
        steps = self.effect_root * self._step_sizes
        return np.column_stack([np.zeros(len(steps)), steps, -steps])

    def slopes(self, values: Floats) -> Floats:
        ahead, behind = np.split(values[:, 1:], 2, axis=1)
        slopes = (ahead - behind) / (2 * self._step_sizes)
        return slopes if np.isfinite(self.root).all() else slopes * np.nan

    def error(self, values: Floats) -> Floats:
        return self.lengths(self.slopes(values))

    @cached_property
    def _varying(self) -> list[str]:
        spans = ((name, each.span) for name, each in self.point.layout.predictors.items())
        return [name for name, span in spans if name == MEAN or self.axes[span].any()]

    def _mean_slopes(self, block: Block, etas: Etas) -> dict[str, Floats]:
        point, of_groups = self.point, self.point.layout.group_parameters
        slopes = {
            name: point.mean_slope(name, etas) for name in self._varying if name not in of_groups
        }
        if point.averages_groups:
            in_sd, free = point.mean_slope(GROUP_SD, etas), point.free_auxiliaries
            for name in set(self._varying) & set(of_groups):
                below, above = (
                    point.setting(name, free[name] + h).group_sds(block)[:, 0]
                    for h in (-1e-5, 1e-5)
                )
                slopes[name] = in_sd * (above - below) / 2e-5
        return slopes

    def mean_total(self, block: Block, weights: Floats) -> Floats:
        """The total and its gradient, so that the cost does not grow with the coefficients."""
        point = self.point
        etas = point.first_etas(block)
        moves = np.isfinite(etas[MEAN]) & (point.in_range(etas)[MEAN] == etas[MEAN])
        slopes = {
            n: weights * np.where(moves, x, 0.0) for n, x in self._mean_slopes(block, etas).items()
        }
        gradient = {
            name: point.layout[name].transposed_dot(block, each) for name, each in slopes.items()
        }
        in_effects = (
            [] if self.effect_root is None else slopes[MEAN] @ point.layout.effect_matrix(block)
        )
        return np.hstack([weights @ point.mean(etas), point.layout.joined(gradient), in_effects])

    def at_values(self, totals: Floats) -> Floats:
        return totals[:, :1] + totals[:, 1:] @ (
            self._steps
            if self.effect_root is None
            else np.vstack([self._steps, self._effect_steps])
        )

    def differences(
        self, values: Floats, pairs: Integers, level: float, scale: IntervalScale
    ) -> Floats:
        """With each one's degrees of freedom as a further column."""
        working = scale.forward(values)
        slopes, (earlier, later) = self.slopes(working), pairs.T
        runs = np.split(pairs, np.flatnonzero(np.diff(earlier)) + 1)
        between = (slopes[run[:, 1]] - slopes[run[:, 0]] for run in runs)
        errors, dfs = np.hstack([[self.lengths(each), self.dfs(each)] for each in between])
        gaps = working[later, 0] - working[earlier, 0]
        ends = scale.backward(
            gaps[:, None] + np.outer(self.multiplier(level, dfs) * errors, [-1, 1])
        )
        return np.column_stack(
            [ordered(scale.backward(gaps), errors * scale.slope(gaps), ends), dfs]
        )

    def explain_errors(self, values: Floats) -> None:
        with np.errstate(all="ignore"):
            slopes = self.slopes(values)
        if count := int(np.sum(np.isfinite(slopes).all(axis=1) & np.isnan(self.lengths(slopes)))):
            warn(
                f"{count} of these quantities rest on a single cluster or row, so have no "
                "sandwich error (see the fit's notes)."
            )

    def summarise(self, values: Floats, level: float, scale: IntervalScale = NATURAL) -> Floats:
        with np.errstate(all="ignore"):
            working = scale.forward(values)
            margin = self._margins(self.slopes(working), level)
            ends = scale.backward(working[:, :1] + np.outer(margin, [-1, 1]))
            errors = np.where(np.isfinite(working[:, 0]), self.error(values), np.nan)
        return ordered(values[:, 0], errors, ends)

    def _margins(self, slopes: Floats, level: float) -> Floats:
        dfs = (
            None
            if self.variance_slopes is None
            else np.nan_to_num(self.dfs(slopes), nan=np.inf, posinf=np.inf)
        )
        return self.multiplier(level, dfs) * self.lengths(slopes)

    def _along_axes(self, block: Block, slopes: dict[str, Floats]) -> Floats:
        spread = self.point.layout.row_slopes(block, slopes, self.axes)
        if self.effect_root is not None:
            spread += slopes[MEAN][:, None] * (
                self.point.layout.effect_matrix(block) @ self.effect_root
            )
        return spread

    def summarise_rows(self, block: Block, level: float, means: bool) -> Floats:
        point = self.point
        etas = point.first_etas(block)
        eta, slopes = etas[MEAN], self._mean_slopes(block, etas) if means else {MEAN: np.ones(1)}
        if means and (point.measure is not None or len(point.layout.regressions) > 1):
            mean, scale, spread = (
                point.mean(etas),
                point.interval_scale,
                self._along_axes(block, slopes),
            )
            step = 1e-7 * np.abs(mean) * np.minimum(np.abs(1 - mean) + 1e-8, 1.0)
            stretch = np.nan_to_num(
                (scale.forward(mean + step) - scale.forward(mean - step)) / (2 * step)
            )
            stretch = np.ones(len(mean)) if scale is NATURAL else stretch
            ends = scale.forward(mean)[:, None] + np.outer(
                self._margins(spread, level) * stretch, [-1, 1]
            )
            return ordered(mean, self.lengths(spread), scale.backward(ends))
        # Another parameter's share of the error is the change in η that would match it.
        shares = {name: np.nan_to_num(slope / slopes[MEAN]) for name, slope in slopes.items()}
        spread = self._along_axes(block, shares | {MEAN: np.ones(1)})
        spread[~np.isfinite(eta)] = np.nan
        errors = np.where(np.isfinite(eta), self.lengths(spread), np.nan)
        ends = eta + np.outer(
            [-1, 1], np.where(np.isfinite(eta), self._margins(spread, level), np.nan)
        )
        if not means:
            return ordered(eta, errors, ends.T)
        ends = np.column_stack([point.mean({**etas, MEAN: end}) for end in ends])
        return ordered(point.mean(etas), errors * np.abs(slopes[MEAN]), ends)

    def own_etas(self, block: Block) -> Etas:
        return self.point.first_etas(block, own_rows=True)

    def replicates(self, count: int, random: np.random.Generator, vary: bool) -> Parameters:
        if not vary:
            return self.point.take(np.zeros(count, int))
        ratio = np.ones(count)
        if np.isfinite(self.df) and self.variance_slopes is None:
            ratio = self.df / random.chisquare(self.df, count)
        normals = random.standard_normal((self.root.shape[1], count))
        steps = self.root @ normals * ratio**0.5
        for name in self.point.free_auxiliaries.keys() - self._varying:  # A profiled dispersion.
            steps[self.point.layout[name].span] = np.log(ratio)
        moved = self.point.moved(steps)
        if self.effect_root is None or self.point.effects is None:
            return moved
        return replace(moved, effects=self.point.effects + self.effect_root @ normals)
