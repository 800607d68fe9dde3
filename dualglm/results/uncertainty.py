"""What an engine hands over, an estimate with its covariance or draws, and their summaries."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from dualglm.arrays import Floats, Tensor
from dualglm.model.families import DispersionFamily, Family, MixtureFamily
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


NATURAL = Scale(lambda value: value, lambda value: value)
LOG = Scale(np.log, np.exp)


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
    def _step_sizes(self) -> Floats:
        """In standard errors: small enough for curvature, and large enough for rounding."""
        lengths = np.maximum(np.linalg.norm(np.nan_to_num(self.root), axis=0), 1e-300)
        most = 1e-4 / np.maximum(lengths, 1.0) if self.point.family.link.unitless else 1e-4
        return np.maximum(
            most, np.minimum(1.0, 1e-9 * np.linalg.norm(self.point.coefficients) / lengths)
        )

    @cached_property
    def values(self) -> Parameters:
        steps = np.nan_to_num(self.root) * self._step_sizes
        return self._moved(np.column_stack([np.zeros(len(steps)), steps, -steps]))

    def error(self, values: Floats) -> Floats:
        ahead, behind = np.split(values[:, 1:], 2, axis=1)
        errors = np.linalg.norm((ahead - behind) / (2 * self._step_sizes), axis=1)
        return errors if np.isfinite(self.root).all() else errors * np.nan

    def summarise(self, values: Floats, level: float, scale: Scale = NATURAL) -> Floats:
        with np.errstate(all="ignore"):
            working = scale.forward(values)
            margin = self.multiplier(level) * self.error(working)
            ends = scale.backward(working[:, :1] + np.outer(margin, [-1, 1]))
            errors = np.where(np.isfinite(working[:, 0]), self.error(values), np.nan)
        return _ordered(values[:, 0], errors, ends)

    def summarise_rows(self, x: Matrix, offset: Tensor, level: float, means: bool) -> Floats:
        family, auxiliary = self.point.family, self.auxiliary
        eta = self.point.predictor(x, offset)[:, 0]
        spread = x.dot(self.root[: self._rank])
        slope = family.mean_slope(eta, auxiliary) if means else 1.0
        if means and isinstance(family, MixtureFamily) and family.auxiliary is not None:
            # The auxiliary's share of the error, as the change in η that would match it.
            free = family.auxiliary.free(auxiliary)
            ahead, behind = (
                family.mean(eta, family.auxiliary.value(free + h)) for h in (1e-5, -1e-5)
            )
            spread += np.outer(np.nan_to_num((ahead - behind) / (2e-5 * slope)), self.root[-1])
        errors = np.where(np.isfinite(eta), np.linalg.norm(spread, axis=1), np.nan)
        ends = eta[:, None] + np.outer(self.multiplier(level) * errors, [-1, 1])
        if not means:
            return _ordered(eta, errors, ends)
        return _ordered(self.point.mean(eta), errors * np.abs(slope), self.point.mean(ends))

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


def _ordered(estimates: Floats, errors: Floats, ends: Floats) -> Floats:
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
            return np.column_stack([median, values.std(axis=1, ddof=1), lower, upper])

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
