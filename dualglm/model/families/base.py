"""Families with one linear predictor, as users write them. An adapter makes each a Likelihood."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from dualglm.arrays import Floats, Mask, Tensor
from dualglm.model.families.parameter import DISPERSION, Parameter
from dualglm.model.families.traits import Traits
from dualglm.model.ops import NUMPY, Ops
from dualglm.model.outcomes import Outcomes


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


@dataclass(frozen=True)
class Family(Traits, ABC):
    """A distribution for the response, given η and at most one auxiliary parameter.

    The kernel, score, information and variance are those of a row with weight and dispersion one.
    """

    auxiliary: ClassVar[Parameter | None] = None
    has_link_weights: ClassVar[bool] = False
    """Whether, on the canonical link, the information is a multiple of dμ/dη alone."""
    accuracy: ClassVar[float] = 0.0
    """The error in one row's kernel, where it is not in closed form."""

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

    def log_tails(self, rows: Outcomes, eta: Floats, auxiliary: Tensor) -> tuple[Floats, Floats]:
        """For censoring. Override it if the tails can be too small for a float."""
        return logs_of_tails(*self.tails(rows, eta, auxiliary))

    def is_atom(self, rows: Outcomes) -> Tensor:
        """Which rows' likelihoods are probabilities, rather than densities."""
        return self.discrete

    def terms(self, rows: Outcomes, eta: Floats, auxiliary: Tensor, observed: bool) -> Terms:
        score, information = self.score_and_information(rows, eta, auxiliary)
        if observed and self.link.name != self.canonical_link:
            information = self.observed_information(rows, eta, auxiliary)
        return Terms(self.log_kernel(rows, eta, auxiliary, NUMPY), score, information)

    def kernel_total(self, rows: Outcomes, eta: Floats, counts: Floats) -> Floats:
        """`counts` @ the kernels, for rows × values of a finite η. It may have a quicker form."""
        return counts @ self.log_kernel(rows.as_column(), eta, None, NUMPY)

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

    def anscombe(self, mean: Floats, auxiliary: Tensor) -> tuple[Floats, Floats]:
        """∫V^(−1/3) dμ and its derivative (McCullagh and Nelder 1989, section 2.4.2)."""
        return mean, np.ones_like(mean)

    def excess_kurtosis(self, rows: Outcomes, eta: Floats) -> Tensor:
        """It widens the distribution of Pearson's statistic; an approximation will do."""
        return 0.0

    @property
    def plain(self) -> "Family":
        """The same model with no extra variance."""
        return self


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

    auxiliary: ClassVar[Parameter | None] = DISPERSION

    def log_normaliser(self, precision: Tensor, ops: Ops) -> Tensor:
        """The part of the log density that depends on w/φ alone."""
        return ops.log(precision) / 2

    def normaliser_slopes(self, precision: Tensor) -> tuple[Tensor, Tensor]:
        """The first two derivatives of `log_normaliser` in the log of the precision."""
        if type(self).log_normaliser is DispersionFamily.log_normaliser:
            return 0.5, 0.0
        below, here, above = (
            self.log_normaliser(precision * np.exp(h), NUMPY) for h in (-1e-3, 0, 1e-3)
        )
        return (above - below) / 2e-3, (above - 2 * here + below) / 1e-6

    normaliser_needs_rows: ClassVar[bool] = False

    def row_normaliser(self, rows: Outcomes, precision: Tensor, ops: Ops) -> Tensor:
        """`log_normaliser`, for a family in which it depends on the response too."""
        return self.log_normaliser(precision, ops)

    def normaliser_terms(self, rows: Outcomes, precision: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """`row_normaliser`, and its first two derivatives in the log of the precision."""
        return self.row_normaliser(rows, precision, NUMPY), *self.normaliser_slopes(precision)

    def log_density(self, rows: Outcomes, eta: Tensor, auxiliary: Tensor, ops: Ops) -> Tensor:
        precision = rows.weights / auxiliary
        kernel = self.log_kernel(rows, eta, auxiliary, ops)
        return precision * kernel + self.row_normaliser(rows, precision, ops)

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

    def joint_scores(self, rows: Outcomes, eta: Floats, auxiliary: Tensor) -> tuple[Floats, ...]:
        """The kernel and its two scores, which are all that a sampler needs."""
        terms = self.joint_terms(rows, eta, auxiliary)
        return terms.kernel, terms.score, terms.auxiliary_score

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


@np.errstate(divide="ignore")
def logs_of_tails(below: Floats, above: Floats) -> tuple[Floats, Floats]:
    """For a continuous response, each from whichever tail is the smaller."""
    first, second = (
        np.where(a < 0.5, np.log(a), np.log1p(-b)) for a, b in ((below, above), (above, below))
    )
    return first, second
