"""An estimate with its covariance."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from dualglm.arrays import Floats, Integers
from dualglm.errors import warn
from dualglm.model.data.rows import Block
from dualglm.model.families.parameter import MEAN
from dualglm.model.likelihoods.base import Etas
from dualglm.results.uncertainty.base import NATURAL, IntervalScale, Uncertainty, ordered
from dualglm.results.uncertainty.parameters import Parameters


@dataclass(frozen=True)
class Estimate(Uncertainty):
    """An estimate with a normal or t approximation, summarised by the delta method."""

    point: Parameters
    root: Floats
    """L L′ is the covariance of the parameter vector."""
    df: float = np.inf
    blind: Floats | None = None
    """Directions along which the covariance is unknown: what varies along one has no error."""

    @property
    def centre(self) -> Parameters:
        return self.point

    def multiplier(self, level: float) -> float:
        return float(special.stdtrit(self.df, (1 + level) / 2))

    def p_values(self, statistics: Floats) -> Floats:
        return 2 * special.stdtr(self.df, -np.abs(statistics))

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
        return self.point.moved(self._steps)

    def _slopes(self, values: Floats) -> Floats:
        ahead, behind = np.split(values[:, 1:], 2, axis=1)
        slopes = (ahead - behind) / (2 * self._step_sizes)
        return slopes if np.isfinite(self.root).all() else slopes * np.nan

    def error(self, values: Floats) -> Floats:
        return self.lengths(self._slopes(values))

    @cached_property
    def _varying(self) -> list[str]:
        spans = ((name, each.span) for name, each in self.point.layout.predictors.items())
        return [name for name, span in spans if name == MEAN or self.axes[span].any()]

    def _mean_slopes(self, etas: Etas) -> dict[str, Floats]:
        return {name: self.point.likelihood.mean_slope(name, etas) for name in self._varying}

    def mean_total(self, block: Block, weights: Floats) -> Floats:
        """The total and its gradient, so that the cost does not grow with the coefficients."""
        point = self.point
        etas = point.first_etas(block)
        moves = np.isfinite(etas[MEAN]) & (point.in_range(etas)[MEAN] == etas[MEAN])
        gradient = {
            name: point.layout[name].transposed_dot(block, weights * np.where(moves, slopes, 0.0))
            for name, slopes in self._mean_slopes(etas).items()
        }
        return np.append(weights @ point.mean(etas), point.layout.joined(gradient))

    def at_values(self, totals: Floats) -> Floats:
        return totals[:, :1] + totals[:, 1:] @ self._steps

    def differences(
        self, values: Floats, pairs: Integers, level: float, scale: IntervalScale
    ) -> Floats:
        working = scale.forward(values)
        slopes, (earlier, later) = self._slopes(working), pairs.T
        runs = np.split(later, starts := np.flatnonzero(np.diff(earlier)) + 1)
        firsts = earlier[np.r_[0, starts]] if len(pairs) else []
        errors = np.concatenate(
            [
                [],
                *(
                    self.lengths(slopes[run] - slopes[i])
                    for i, run in zip(firsts, runs, strict=False)
                ),
            ]
        )
        gaps = working[later, 0] - working[earlier, 0]
        ends = scale.backward(gaps[:, None] + np.outer(self.multiplier(level) * errors, [-1, 1]))
        return ordered(scale.backward(gaps), errors * scale.slope(gaps), ends)

    def explain_errors(self, values: Floats) -> None:
        with np.errstate(all="ignore"):
            slopes = self._slopes(values)
        if count := int(np.sum(np.isfinite(slopes).all(axis=1) & np.isnan(self.lengths(slopes)))):
            warn(
                f"{count} of these quantities rest on a single cluster or row, so have no "
                "sandwich error (see the fit's notes)."
            )

    def summarise(self, values: Floats, level: float, scale: IntervalScale = NATURAL) -> Floats:
        with np.errstate(all="ignore"):
            working = scale.forward(values)
            margin = self.multiplier(level) * self.error(working)
            ends = scale.backward(working[:, :1] + np.outer(margin, [-1, 1]))
            errors = np.where(np.isfinite(working[:, 0]), self.error(values), np.nan)
        return ordered(values[:, 0], errors, ends)

    def summarise_rows(self, block: Block, level: float, means: bool) -> Floats:
        point = self.point
        etas = point.first_etas(block)
        eta, slopes = etas[MEAN], self._mean_slopes(etas) if means else {MEAN: np.ones(1)}
        # Another parameter's share of the error is the change in η that would match it.
        shares = {name: np.nan_to_num(slope / slopes[MEAN]) for name, slope in slopes.items()}
        spread = point.layout.row_slopes(block, shares | {MEAN: np.ones(1)}, self.axes)
        errors = np.where(np.isfinite(eta), self.lengths(spread), np.nan)
        ends = eta + np.outer([-1, 1], self.multiplier(level) * errors)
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
        if np.isfinite(self.df):
            ratio = self.df / random.chisquare(self.df, count)
        normals = random.standard_normal((self.root.shape[1], count))
        steps = self.root @ normals * ratio**0.5
        for name in self.point.free_auxiliaries.keys() - self._varying:  # A profiled dispersion.
            steps[self.point.layout[name].span] = np.log(ratio)
        return self.point.moved(steps)
