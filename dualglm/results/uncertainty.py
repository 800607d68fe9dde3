"""What an engine hands over, an estimate with its covariance or draws, and their summaries."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from dualglm.arrays import Floats, Integers, Tensor
from dualglm.errors import warn
from dualglm.model.families import DispersionFamily, Family
from dualglm.model.matrix import Matrix
from dualglm.model.rows import Block
from dualglm.results.limit import Limit

SUMMARY_COLUMNS = ("estimate", "se", "lower", "upper")


def equal_tails(level: float) -> list[float]:
    """The probabilities below the two ends of an equal-tail interval."""
    return [(1 - level) / 2, (1 + level) / 2]


@dataclass(frozen=True)
class Parameters:
    """One or more values of all the parameters."""

    family: Family
    coefficients: Floats
    """Working coordinates × values."""
    auxiliary: Floats | None = None
    limit: Limit = field(default_factory=Limit)

    def __len__(self) -> int:
        return self.coefficients.shape[1]

    @classmethod
    def single(
        cls, family: Family, coefficients: Floats, auxiliary: float | None, limit: Limit
    ) -> "Parameters":
        auxiliaries = None if auxiliary is None else np.array([auxiliary])
        return cls(family, coefficients[:, None], auxiliaries, limit)

    def take(self, which: Any) -> "Parameters":
        auxiliary = None if self.auxiliary is None else self.auxiliary[which]
        return replace(self, coefficients=self.coefficients[:, which], auxiliary=auxiliary)

    def predictor(self, x: Matrix, offset: Tensor, own_rows: bool = False) -> Floats:
        """η, as rows × values."""
        eta = x.dot(self.coefficients)
        eta += np.reshape(offset, (-1, 1))
        return self.limit.apply(self.family, x, eta, own_rows)

    def in_range(self, eta: Floats) -> Floats:
        return np.clip(eta, *self.family.predictor_range) if self.family.walls else eta

    def predictor_to_simulate(self, block: Block) -> Floats:
        """η for rows of the fit, kept within the family's range."""
        return self.in_range(self.predictor(block.x, block.offset, own_rows=True))

    def mean(self, eta: Floats) -> Floats:
        return self.family.mean(self.in_range(eta), self.auxiliary)


class Scale(NamedTuple):
    """A monotone transformation under which a symmetric interval is built, and its inverse."""

    forward: Callable[[Floats], Floats]
    backward: Callable[[Floats], Floats]
    slope: Callable[[Floats], Floats] = np.ones_like
    """Of `backward`; needed only for differences."""


NATURAL = Scale(lambda value: value, lambda value: value)
LOG = Scale(lambda value: np.log(np.abs(value)), np.exp, np.exp)


class Uncertainty(ABC):
    @property
    @abstractmethod
    def centre(self) -> Parameters:
        """The estimate, or the posterior mean with the median of the auxiliary."""

    @property
    @abstractmethod
    def values(self) -> Parameters:
        """The values at which `summarise` evaluates a quantity."""

    @abstractmethod
    def summarise(self, values: Floats, level: float, scale: Scale = NATURAL) -> Floats:
        """Estimate, standard error and limits, for each row of a quantity at `self.values`."""

    @abstractmethod
    def summarise_rows(self, x: Matrix, offset: Tensor, level: float, means: bool) -> Floats:
        """The same for each row's mean, or else its η."""

    @abstractmethod
    def own_predictor(self, block: Block) -> Floats:
        """A point estimate of η for rows of the fit."""

    @abstractmethod
    def replicates(self, count: int, random: np.random.Generator, vary: bool) -> Parameters:
        """Values to simulate from. An estimate stays fixed unless told to `vary`."""

    @abstractmethod
    def mean_total(self, block: Block, weights: Floats) -> Floats:
        """The weighted sum of the rows' means, in a form that adds up over blocks."""

    @abstractmethod
    def at_values(self, totals: Floats) -> Floats:
        """Rows of `mean_total`, as quantities at `self.values`."""

    @abstractmethod
    def differences(self, values: Floats, pairs: Integers, level: float, scale: Scale) -> Floats:
        """`summarise` of the later less the earlier row of each pair, taken on the scale."""

    @abstractmethod
    def explain_errors(self, values: Floats) -> None:
        """Warn if some of these quantities have no finite error, unless the fit's notes say so."""

    @property
    def auxiliary(self) -> float | None:
        return None if self.centre.auxiliary is None else float(self.centre.auxiliary[0])


@dataclass(frozen=True)
class Estimate(Uncertainty):
    """An estimate with a normal or t approximation, summarised by the delta method."""

    point: Parameters
    root: Floats
    """L L′ is the covariance; a mixture's last row is for its auxiliary's free value."""
    df: float = np.inf
    blind: Floats | None = None
    """Directions along which the covariance is unknown: what varies along one has no error."""

    @property
    def centre(self) -> Parameters:
        return self.point

    @property
    def _rank(self) -> int:
        return len(self.point.coefficients)

    def multiplier(self, level: float) -> float:
        return float(special.stdtrit(self.df, (1 + level) / 2))

    def p_values(self, statistics: Floats) -> Floats:
        return 2 * special.stdtr(self.df, -np.abs(statistics))

    def _moved(self, steps: Floats) -> Parameters:
        point, kind = self.point, self.point.family.auxiliary
        auxiliary = None if point.auxiliary is None else np.repeat(point.auxiliary, steps.shape[1])
        if len(steps) > self._rank and kind is not None:
            auxiliary = kind.value(kind.free(auxiliary) + steps[-1])
        return replace(
            point, coefficients=point.coefficients + steps[: self._rank], auxiliary=auxiliary
        )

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
        return self._moved(self._steps)

    def _slopes(self, values: Floats) -> Floats:
        ahead, behind = np.split(values[:, 1:], 2, axis=1)
        slopes = (ahead - behind) / (2 * self._step_sizes)
        return slopes if np.isfinite(self.root).all() else slopes * np.nan

    def error(self, values: Floats) -> Floats:
        return self.lengths(self._slopes(values))

    def _auxiliary_slope(self, eta: Floats) -> Floats:
        """The change in the mean with the auxiliary's free value."""
        family, kind = self.point.family, self.point.family.auxiliary
        assert kind is not None
        free = kind.free(self.auxiliary)
        ahead, behind = (family.mean(eta, kind.value(free + h)) for h in (1e-5, -1e-5))
        return (ahead - behind) / 2e-5

    def mean_total(self, block: Block, weights: Floats) -> Floats:
        """The total and its gradient, so that the cost does not grow with the coefficients."""
        eta = self.point.predictor(block.x, block.offset)[:, 0]
        moves = np.isfinite(eta) & (self.point.in_range(eta) == eta)
        slopes = np.where(moves, self.point.family.mean_slope(eta, self.auxiliary), 0.0)
        parts = [weights @ self.point.mean(eta), block.x.transposed_dot(weights * slopes)]
        if len(self.root) > self._rank:
            parts.append(weights @ np.where(moves, self._auxiliary_slope(eta), 0.0))
        return np.hstack(parts)

    def at_values(self, totals: Floats) -> Floats:
        return totals[:, :1] + totals[:, 1:] @ self._steps

    def differences(self, values: Floats, pairs: Integers, level: float, scale: Scale) -> Floats:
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

    def summarise(self, values: Floats, level: float, scale: Scale = NATURAL) -> Floats:
        with np.errstate(all="ignore"):
            working = scale.forward(values)
            margin = self.multiplier(level) * self.error(working)
            ends = scale.backward(working[:, :1] + np.outer(margin, [-1, 1]))
            errors = np.where(np.isfinite(working[:, 0]), self.error(values), np.nan)
        return ordered(values[:, 0], errors, ends)

    def summarise_rows(self, x: Matrix, offset: Tensor, level: float, means: bool) -> Floats:
        family, auxiliary = self.point.family, self.auxiliary
        eta = self.point.predictor(x, offset)[:, 0]
        spread = x.dot(self.axes[: self._rank])
        slope = family.mean_slope(eta, auxiliary) if means else 1.0
        if means and len(self.root) > self._rank:
            # The auxiliary's share of the error, as the change in η that would match it.
            spread += np.outer(np.nan_to_num(self._auxiliary_slope(eta) / slope), self.axes[-1])
        errors = np.where(np.isfinite(eta), self.lengths(spread), np.nan)
        ends = eta[:, None] + np.outer(self.multiplier(level) * errors, [-1, 1])
        if not means:
            return ordered(eta, errors, ends)
        return ordered(self.point.mean(eta), errors * np.abs(slope), self.point.mean(ends))

    def own_predictor(self, block: Block) -> Floats:
        return self.point.predictor(block.x, block.offset, own_rows=True)[:, 0]

    def replicates(self, count: int, random: np.random.Generator, vary: bool) -> Parameters:
        if not vary:
            return self.point.take(np.zeros(count, int))
        ratio = np.ones(count)
        if np.isfinite(self.df):
            ratio = self.df / random.chisquare(self.df, count)
        normals = random.standard_normal((self.root.shape[1], count))
        moved = self._moved(self.root @ normals * ratio**0.5)
        if isinstance(moved.family, DispersionFamily) and moved.auxiliary is not None:
            moved = replace(moved, auxiliary=moved.auxiliary * ratio)
        return moved


def ordered(estimates: Floats, errors: Floats, ends: Floats) -> Floats:
    lower, upper = ends.min(axis=1), ends.max(axis=1)
    # An interval that crosses a pole of the link holds every large value of either sign.
    slack = 1e-9 * np.abs(np.nan_to_num(estimates))
    split = (estimates < lower - slack) | (estimates > upper + slack)
    return np.column_stack(
        [estimates, errors, np.where(split, -np.inf, lower), np.where(split, np.inf, upper)]
    )


@dataclass(frozen=True)
class Draws(Uncertainty):
    """Posterior draws, summarised by their median, standard deviation and quantiles."""

    draws: Parameters

    @cached_property
    def centre(self) -> Parameters:
        auxiliary = self.draws.auxiliary
        return replace(
            self.draws,
            coefficients=self.draws.coefficients.mean(axis=1, keepdims=True),
            auxiliary=None if auxiliary is None else np.median(auxiliary, keepdims=True),
        )

    @property
    def values(self) -> Parameters:
        return self.draws

    def summarise(self, values: Floats, level: float, scale: Scale = NATURAL) -> Floats:
        chances = [0.5, *equal_tails(level)]
        method: Any = "nearest" if np.isinf(values).any() else "linear"
        with np.errstate(all="ignore"):
            median, lower, upper = np.quantile(values, chances, axis=1, method=method)
            spread = np.where(np.isinf(values).any(axis=1), np.inf, values.std(axis=1, ddof=1))
        return np.column_stack([median, spread, lower, upper])

    def mean_total(self, block: Block, weights: Floats) -> Floats:
        total, start = np.zeros(len(self.draws)), 0
        for piece in block.pieces(len(self.draws)):
            means = self.draws.mean(self.draws.predictor(piece.x, piece.offset))
            total += weights[start : (start := start + len(piece))] @ means
        return total

    def at_values(self, totals: Floats) -> Floats:
        return totals

    def differences(self, values: Floats, pairs: Integers, level: float, scale: Scale) -> Floats:
        def summary(some: Integers) -> Floats:
            earlier, later = values[some.T]
            gaps = later / earlier if scale is LOG else later - earlier
            # Two means that are both infinite in a draw have no contrast there.
            known = ~np.isnan(gaps).any(axis=0, where=~np.isnan(gaps).all(axis=1, keepdims=True))
            return self.summarise(gaps[:, known], level)

        return np.vstack([summary(some) for some in np.array_split(pairs, 1 + len(pairs) // 250)])

    def explain_errors(self, values: Floats) -> None:
        if share := np.isinf(values).mean(axis=1).max(initial=0.0):
            warn(
                f"This is infinite in up to {100 * share:.2g}% of the draws, as when a mean "
                "leaves its link's range or a curve never reaches its target. Its sd is then "
                "infinite: quote the median and the limits."
            )

    def summarise_rows(self, x: Matrix, offset: Tensor, level: float, means: bool) -> Floats:
        eta = self.draws.predictor(x, offset)
        return self.summarise(self.draws.mean(eta) if means else eta, level)

    def own_predictor(self, block: Block) -> Floats:
        pieces = (
            self.draws.predictor(piece.x, piece.offset) for piece in block.pieces(len(self.draws))
        )
        return np.concatenate([np.median(eta, axis=1) for eta in pieces])

    def replicates(self, count: int, random: np.random.Generator, vary: bool) -> Parameters:
        return self.draws.take(
            random.choice(len(self.draws), count, replace=count > len(self.draws))
        )
