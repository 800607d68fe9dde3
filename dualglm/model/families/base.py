"""The interface that both engines expect of a family."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import special

from dualglm.arrays import Floats, Mask, Tensor
from dualglm.model.links.base import Link
from dualglm.model.ops import NUMPY, Ops
from dualglm.model.outcomes import Outcomes
from dualglm.model.registry import register

FAMILIES: dict[str, type["Family"]] = {}


@dataclass(frozen=True)
class Auxiliary:
    """A parameter beside the coefficients.

    Both engines work with its *free* value t, which covers the whole line. Its *spread*
    s = exp(t / power) is like a standard deviation, and is zero where it adds no variance.
    """

    name: str
    power: float
    edge: float | None = None
    """The value at which the family becomes its plain counterpart."""
    is_fraction: bool = False

    def free(self, value: Tensor) -> Tensor:
        return special.logit(value) if self.is_fraction else np.log(value)

    def log_spread(self, value: float | None) -> float:
        return float(self.free(value) / self.power)

    def at_log_spread(self, log_spread: float) -> float:
        return float(self.value(self.power * log_spread))

    def value(self, free: Tensor, ops: Ops = NUMPY) -> Tensor:
        return 1 / (1 + ops.exp(-free)) if self.is_fraction else ops.exp(free)

    def value_slope(self, value: Tensor) -> Tensor:
        return value * (1 - value) if self.is_fraction else value


class Terms(NamedTuple):
    """Each row's kernel, with its score and information in η."""

    kernel: Floats
    score: Floats
    information: Floats


class JointTerms(NamedTuple):
    """`Terms`, and the same for the auxiliary parameter's free value."""

    kernel: Floats
    score: Floats
    information: Floats
    auxiliary_score: Floats
    cross_information: Floats
    auxiliary_information: Floats


class Objection(NamedTuple):
    """Rows whose response the family cannot have produced."""

    rows: Mask
    fault: str
    remedy: str


@dataclass(frozen=True)
class Family(ABC):
    """A distribution for the response, given η and at most one auxiliary parameter.

    The kernel, score, information and variance are those of a row with weight and dispersion one.
    """

    link: Link

    name: ClassVar[str]
    default_link: ClassVar[str] = "log"
    distribution: ClassVar[str] = "F(mu_i)"
    """How reports write the distribution of y, in terms of mu."""
    mean_range: ClassVar[tuple[float, float]] = (0.0, math.inf)
    auxiliary: ClassVar[Auxiliary | None] = None
    concave_links: ClassVar[tuple[str, ...]] = ()
    """Links under which any local maximum is global; with others, more starts are tried."""
    canonical_link: ClassVar[str | None] = None
    discrete: ClassVar[bool] = False
    has_trials: ClassVar[bool] = False
    quasi: ClassVar[bool] = False
    takes_effects: ClassVar[bool] = False
    takes_firth: ClassVar[bool] = False
    alternatives: ClassVar[tuple[str, ...]] = ()
    """Families that allow this one's data more variance."""
    accuracy: ClassVar[float] = 0.0
    """The error in one row's kernel, where it is not in closed form."""

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        register(FAMILIES, cls)

    @abstractmethod
    def log_kernel(self, rows: Outcomes, eta: Tensor, auxiliary: Tensor, ops: Ops) -> Tensor:
        """Each row's log-likelihood, less the terms free of parameters."""

    @abstractmethod
    def log_constant(self, rows: Outcomes, ops: Ops) -> Tensor:
        """The terms that `log_kernel` leaves out."""

    @abstractmethod
    def score_and_information(
        self, rows: Outcomes, eta: Floats, auxiliary: Tensor
    ) -> tuple[Floats, Floats]:
        """With respect to η; the information is the expected one."""

    @abstractmethod
    def variance(self, rows: Outcomes, eta: Floats, auxiliary: Tensor) -> Floats:
        """The variance of y / trials."""

    @abstractmethod
    def sample(
        self, rows: Outcomes, eta: Floats, auxiliary: Tensor, random: np.random.Generator
    ) -> Floats:
        """A new response for each element of η."""

    @abstractmethod
    def tails(self, rows: Outcomes, eta: Floats, auxiliary: Tensor) -> tuple[Floats, Floats]:
        """P(Y < y) and P(Y > y)."""

    def observed_information(self, rows: Outcomes, eta: Floats, auxiliary: Tensor) -> Floats:
        step = 1e-5 * (1.0 if self.link.unitless else np.where(eta == 0, 1.0, np.abs(eta)))
        below, _ = self.score_and_information(rows, eta - step, auxiliary)
        above, _ = self.score_and_information(rows, eta + step, auxiliary)
        return (below - above) / (2 * step)

    def terms(self, rows: Outcomes, eta: Floats, auxiliary: Tensor, observed: bool) -> Terms:
        score, information = self.score_and_information(rows, eta, auxiliary)
        if observed and self.link.name != self.canonical_link:
            information = self.observed_information(rows, eta, auxiliary)
        return Terms(self.log_kernel(rows, eta, auxiliary, NUMPY), score, information)

    def log_density(self, rows: Outcomes, eta: Tensor, auxiliary: Tensor, ops: Ops) -> Tensor:
        """All of a weighted row's log-likelihood that depends on parameters."""
        return rows.weights * self.log_kernel(rows, eta, auxiliary, ops)

    def log_likelihood(
        self, rows: Outcomes, eta: Tensor, auxiliary: Tensor, ops: Ops = NUMPY
    ) -> Tensor:
        """A weighted row's log-likelihood, with its constants."""
        return self.log_density(rows, eta, auxiliary, ops) + rows.weights * self.log_constant(
            rows, ops
        )

    def saturated_kernel(self, rows: Outcomes, auxiliary: Tensor) -> Tensor:
        """The kernel of a row that has a mean of its own."""
        return self.log_kernel(rows, self.link.predictor(rows.observed_mean), auxiliary, NUMPY)

    def unit_deviance(self, rows: Outcomes, eta: Floats, auxiliary: Tensor) -> Floats:
        kernel = self.log_kernel(rows, eta, auxiliary, NUMPY)
        return 2 * (self.saturated_kernel(rows, auxiliary) - kernel)

    def mean(self, eta: Floats, auxiliary: Tensor) -> Floats:
        """The expectation of y / trials."""
        return self.link.mean(eta)

    def mean_slope(self, eta: Floats, auxiliary: Tensor) -> Floats:
        return self.link.slope(eta)

    def raw_residual(self, rows: Outcomes, eta: Floats, auxiliary: Tensor) -> Floats:
        return rows.observed_mean - self.mean(eta, auxiliary)

    def to_interval_scale(self, mean: Floats) -> Floats:
        """A scale on which a mean's interval may be symmetric and yet stay in range."""
        return self.link.predictor(mean)

    def from_interval_scale(self, value: Floats) -> Floats:
        return self.link.mean(np.clip(value, *self.predictor_range))

    def anscombe(self, mean: Floats, auxiliary: Tensor) -> tuple[Floats, Floats]:
        """∫V^(−1/3) dμ and its derivative (McCullagh and Nelder 1989, section 2.4.2)."""
        return mean, np.ones_like(mean)

    def excess_kurtosis(self, rows: Outcomes, eta: Floats) -> Tensor:
        """It widens the distribution of Pearson's statistic; an approximation will do."""
        return 0.0

    def starting_mean(self, rows: Outcomes) -> Floats:
        """The response, moved off the edge of its range."""
        return rows.observed_mean

    def starting_predictor(self, rows: Outcomes) -> Floats:
        """The η of `starting_mean`, moved inside the link's range where it is not."""
        mean = self.starting_mean(rows)
        low, high = self.link.mean_range
        typical = min(float(np.sum(np.abs(mean))) / max(1, len(mean)) or 1.0, (high - low) / 2)
        mean = np.where(mean <= low, low + typical / 10, np.where(mean >= high, high - 0.05, mean))
        eta = self.link.predictor(mean)
        return np.where(np.isfinite(eta), eta, self.link.predictor(np.array(typical)))

    def objections(self, rows: Outcomes) -> Iterator[Objection]:
        yield from ()

    @property
    def plain(self) -> "Family":
        """The same model with no extra variance."""
        return self

    @property
    def concave(self) -> bool:
        return self.link.name in self.concave_links

    @property
    def predictor_range(self) -> tuple[float, float]:
        return self.link.predictor_range(*self.mean_range)

    @property
    def walls(self) -> list[tuple[float, float]]:
        """Each finite end of η's range, with the sign of the direction that leads inside."""
        ends = zip(self.predictor_range, (1.0, -1.0), strict=True)
        return [(end, inward) for end, inward in ends if math.isfinite(end)]


class LogMeanFamily(Family):
    """A family whose derivatives are simplest in log μ; the chain rule takes them to η."""

    @abstractmethod
    def log_mean_derivatives(
        self, rows: Outcomes, eta: Floats, auxiliary: Tensor
    ) -> tuple[Floats, Floats, Floats]:
        """The score, expected information and observed information in log μ."""

    def score_and_information(
        self, rows: Outcomes, eta: Floats, auxiliary: Tensor
    ) -> tuple[Floats, Floats]:
        score, expected, _ = self.log_mean_derivatives(rows, eta, auxiliary)
        slope = self.link.log_mean_slope(eta)
        return score * slope, expected * slope**2

    def observed_information(self, rows: Outcomes, eta: Floats, auxiliary: Tensor) -> Floats:
        score, _, observed = self.log_mean_derivatives(rows, eta, auxiliary)
        slope = self.link.log_mean_slope(eta)
        return observed * slope**2 - score * self.link.log_mean_curvature(eta)


class DispersionFamily(Family):
    """An exponential dispersion family: its kernel is −½ the unit deviance, and scales by w/φ."""

    auxiliary: ClassVar[Auxiliary | None] = Auxiliary("dispersion", power=2)

    def log_normaliser(self, precision: Tensor, ops: Ops) -> Tensor:
        """The part of the log density that depends on w/φ alone."""
        return ops.log(precision) / 2

    def log_density(self, rows: Outcomes, eta: Tensor, auxiliary: Tensor, ops: Ops) -> Tensor:
        precision = rows.weights / auxiliary
        kernel = self.log_kernel(rows, eta, auxiliary, ops)
        return precision * kernel + self.log_normaliser(precision, ops)

    def log_likelihood(
        self, rows: Outcomes, eta: Tensor, auxiliary: Tensor, ops: Ops = NUMPY
    ) -> Tensor:
        return self.log_density(rows, eta, auxiliary, ops) + self.log_constant(rows, ops)

    def saturated_kernel(self, rows: Outcomes, auxiliary: Tensor) -> Tensor:
        return 0.0

    @property
    def is_linear_model(self) -> bool:
        """Whether y is η plus normal noise, so that a prediction interval has a closed form."""
        return False


class MixtureFamily(Family):
    """A plain family with extra variance, whose amount is estimated with the coefficients."""

    held_in_tests: ClassVar[bool] = False
    """Whether tests and profiles within one fit hold the auxiliary at its estimate."""

    @abstractmethod
    def joint_terms(self, rows: Outcomes, eta: Floats, auxiliary: Tensor) -> JointTerms:
        """With the observed information."""

    @abstractmethod
    def inflation(self, rows: Outcomes, eta: Floats) -> Floats:
        """c, where a small spread s multiplies the plain variance by 1 + c s²."""

    @abstractmethod
    def edge_score(self, rows: Outcomes, eta: Floats) -> Floats:
        """The derivative of the log-likelihood in s², at s = 0."""

    def error_terms(self, rows: Outcomes, eta: Floats, auxiliary: Tensor) -> JointTerms:
        """With the information from which standard errors are taken."""
        return self.joint_terms(rows, eta, auxiliary)


def fractional(values: Floats) -> Mask:
    return values != np.round(values)
