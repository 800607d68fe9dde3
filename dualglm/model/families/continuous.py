"""Families for a continuous response."""

import math
from collections.abc import Iterator
from typing import ClassVar

import numpy as np
from scipy import special

from dualglm.arrays import Floats, Tensor
from dualglm.errors import SpecError
from dualglm.model.families.base import DispersionFamily, LogMeanFamily, Terms
from dualglm.model.families.traits import Objection
from dualglm.model.ops import HALF_LOG_2PI, Ops
from dualglm.model.outcomes import Outcomes


class Gaussian(DispersionFamily):
    name = "gaussian"
    default_link = "identity"
    canonical_link = "identity"
    distribution = "Normal(mu_i, phi)"
    mean_range = (-math.inf, math.inf)
    concave_links = ("identity",)

    def log_kernel(self, rows: Outcomes, eta: Tensor, auxiliary: Tensor, ops: Ops) -> Tensor:
        return -((rows.y - self.link.mean(eta, ops)) ** 2) / 2

    def log_constant(self, rows: Outcomes, ops: Ops) -> Tensor:
        return -HALF_LOG_2PI

    def score_and_information(
        self, rows: Outcomes, eta: Floats, auxiliary: Tensor
    ) -> tuple[Floats, Floats]:
        slope = self.link.slope(eta)
        return (rows.y - self.link.mean(eta)) * slope, slope**2

    def terms(self, rows: Outcomes, eta: Floats, auxiliary: Tensor, observed: bool) -> Terms:
        if not self.is_linear_model:
            return super().terms(rows, eta, auxiliary, observed)
        residual = rows.y - eta
        return Terms(-0.5 * residual * residual, residual, np.ones(residual.shape))

    def observed_information(self, rows: Outcomes, eta: Floats, auxiliary: Tensor) -> Floats:
        residual = rows.y - self.link.mean(eta)
        return self.link.slope(eta) ** 2 - residual * self.link.curvature(eta)

    def variance(self, rows: Outcomes, eta: Floats, auxiliary: Tensor) -> Floats:
        return np.ones_like(eta)

    def sample(
        self, rows: Outcomes, eta: Floats, auxiliary: Tensor, random: np.random.Generator
    ) -> Floats:
        return random.normal(self.link.mean(eta), np.sqrt(auxiliary / rows.weights))

    def tails(self, rows: Outcomes, eta: Floats, auxiliary: Tensor) -> tuple[Floats, Floats]:
        z = (rows.y - self.link.mean(eta)) * np.sqrt(rows.weights / auxiliary)
        return special.ndtr(z), special.ndtr(-z)

    def log_tails(self, rows: Outcomes, eta: Floats, auxiliary: Tensor) -> tuple[Floats, Floats]:
        z = (rows.y - self.link.mean(eta)) * np.sqrt(rows.weights / auxiliary)
        return special.log_ndtr(z), special.log_ndtr(-z)

    @property
    def is_linear_model(self) -> bool:
        return self.link.name == "identity"


class _Positive(LogMeanFamily):
    """Families whose likelihood depends on the mean through y / μ."""

    excludes_zero = True

    def _log_ratio(self, rows: Outcomes, eta: Tensor, ops: Ops) -> Tensor:
        return ops.log(rows.y) - self.link.log_mean(eta, ops)

    def _ratio(self, rows: Outcomes, eta: Floats) -> Floats:
        return rows.y / self.link.mean(eta)

    def objections(self, rows: Outcomes) -> Iterator[Objection]:
        yield Objection(
            rows.y <= 0,
            f"is zero or negative, which the {self.name} family cannot produce,",
            "Correct those rows. For true zeros add a hurdle, or use 'tweedie' or 'quasipoisson'.",
        )


def _far_gamma_tail(a: Floats, x: Floats) -> Floats:
    """The log of the smaller tail, by continued fractions (DLMF 8.9.1 and 8.9.2)."""
    lower, upper = a + 40, x + 41 - a
    for k in range(20, 0, -1):
        lower = a + 2 * k - 2 - (a + k - 1) * x / (a + 2 * k - 1 + k * x / lower)
        upper = x + 2 * k - 1 - a - k * (k - a) / upper
    return a * np.log(x) - x - special.gammaln(a) - np.log(np.where(x < a, lower, upper))


class _GammaShaped(_Positive):
    concave_links = ("log", "inverse")
    canonical_link = "inverse"

    def _shape(self, rows: Outcomes, auxiliary: Tensor) -> Tensor:
        return 1.0

    def log_kernel(self, rows: Outcomes, eta: Tensor, auxiliary: Tensor, ops: Ops) -> Tensor:
        log_ratio = self._log_ratio(rows, eta, ops)
        return log_ratio - ops.expm1(log_ratio)

    def saturated_kernel(self, rows: Outcomes, auxiliary: Tensor) -> Tensor:
        return 0.0

    def log_mean_derivatives(
        self, rows: Outcomes, eta: Floats, auxiliary: Tensor
    ) -> tuple[Floats, Floats, Floats]:
        ratio = self._ratio(rows, eta)
        return ratio - 1, np.ones_like(ratio), ratio

    def terms(self, rows: Outcomes, eta: Floats, auxiliary: Tensor, observed: bool) -> Terms:
        if self.link.name != "log":
            return super().terms(rows, eta, auxiliary, observed)
        log_ratio = np.log(rows.y) - eta
        score = np.expm1(log_ratio)
        return Terms(log_ratio - score, score, score + 1 if observed else np.ones(score.shape))

    def variance(self, rows: Outcomes, eta: Floats, auxiliary: Tensor) -> Floats:
        return self.link.mean(eta) ** 2

    def anscombe(self, mean: Floats, auxiliary: Tensor) -> tuple[Floats, Floats]:
        return 3 * np.cbrt(mean), mean ** (-2 / 3)

    def sample(
        self, rows: Outcomes, eta: Floats, auxiliary: Tensor, random: np.random.Generator
    ) -> Floats:
        shape = self._shape(rows, auxiliary)
        return random.gamma(shape, self.link.mean(eta) / shape)

    def tails(self, rows: Outcomes, eta: Floats, auxiliary: Tensor) -> tuple[Floats, Floats]:
        shape = self._shape(rows, auxiliary)
        scaled = shape * self._ratio(rows, eta)
        return special.gammainc(shape, scaled), special.gammaincc(shape, scaled)

    def log_tails(self, rows: Outcomes, eta: Floats, auxiliary: Tensor) -> tuple[Floats, Floats]:
        below, above = super().log_tails(rows, eta, auxiliary)
        a, x = np.broadcast_arrays(
            shape := self._shape(rows, auxiliary), shape * self._ratio(rows, eta)
        )
        for tail in (below, above):
            if (far := (tail < -600) & np.isfinite(x)).any():
                tail[far] = np.fmin(_far_gamma_tail(a[far], x[far]), -600)
        return below, above


class Gamma(_GammaShaped, DispersionFamily):
    name = "gamma"
    default_link: ClassVar[str] = "inverse"
    distribution = "Gamma(mean mu_i, variance phi * mu_i^2)"

    def _shape(self, rows: Outcomes, auxiliary: Tensor) -> Tensor:
        return rows.weights / auxiliary

    def log_normaliser(self, precision: Tensor, ops: Ops) -> Tensor:
        return ops.log(precision) / 2 - ops.stirling_error(precision)

    def normaliser_slopes(self, precision: Tensor) -> tuple[Tensor, Tensor]:
        large = precision > 1e4  # There the exact forms cancel, and Stirling's series serves.
        first = precision * (np.log(precision) - special.digamma(precision))
        second = first + precision * (1 - precision * special.zeta(2, precision))
        tail = 1 / (12 * precision)
        return np.where(large, 0.5 + tail, first), np.where(large, -tail, second)

    def log_constant(self, rows: Outcomes, ops: Ops) -> Tensor:
        return -ops.log(rows.y) - HALF_LOG_2PI


class Exponential(_GammaShaped):
    """The gamma with its dispersion known to be one."""

    name = "exponential"
    distribution = "Exponential(mean mu_i)"
    takes_effects = True
    alternatives = ("gamma",)

    def log_constant(self, rows: Outcomes, ops: Ops) -> Tensor:
        return -ops.log(rows.y) - 1

    def excess_kurtosis(self, rows: Outcomes, eta: Floats) -> Tensor:
        return 6.0


class InverseGaussian(_Positive, DispersionFamily):
    name = "inverse_gaussian"
    default_link: ClassVar[str] = "inverse_squared"
    canonical_link = "inverse_squared"
    distribution = "InverseGaussian(mean mu_i, variance phi * mu_i^3)"
    concave_links = ("inverse_squared", "inverse")

    def log_kernel(self, rows: Outcomes, eta: Tensor, auxiliary: Tensor, ops: Ops) -> Tensor:
        return -(ops.expm1(self._log_ratio(rows, eta, ops)) ** 2) / (2 * rows.y)

    def log_constant(self, rows: Outcomes, ops: Ops) -> Tensor:
        return -1.5 * ops.log(rows.y) - HALF_LOG_2PI

    def log_mean_derivatives(
        self, rows: Outcomes, eta: Floats, auxiliary: Tensor
    ) -> tuple[Floats, Floats, Floats]:
        ratio = self._ratio(rows, eta)
        expected = ratio / rows.y
        return (ratio - 1) * expected, expected, (2 * ratio - 1) * expected

    def variance(self, rows: Outcomes, eta: Floats, auxiliary: Tensor) -> Floats:
        return self.link.mean(eta) ** 3

    def anscombe(self, mean: Floats, auxiliary: Tensor) -> tuple[Floats, Floats]:
        return np.log(mean), 1 / mean

    def sample(
        self, rows: Outcomes, eta: Floats, auxiliary: Tensor, random: np.random.Generator
    ) -> Floats:
        # Michael, Schucany and Haas (1976), in 1/μ so that an infinite mean is the Lévy limit.
        inverse = 1 / self.link.mean(eta)
        half = random.chisquare(1, np.shape(eta)) * auxiliary / rows.weights / 2
        smaller = 1 / (inverse + half + np.sqrt(half * (half + 2 * inverse)))
        keep = random.random(np.shape(eta)) * (1 + smaller * inverse) <= 1
        return np.where(keep, smaller, 1 / (smaller * np.where(keep, 1.0, inverse) ** 2))

    def tails(self, rows: Outcomes, eta: Floats, auxiliary: Tensor) -> tuple[Floats, Floats]:
        # Shuster (1968).
        ratio = self._ratio(rows, eta)
        root = np.sqrt(rows.weights / (auxiliary * rows.y))
        reflected = np.exp(2 * ratio * root**2 + special.log_ndtr(-root * (ratio + 1)))
        z = root * (ratio - 1)
        return special.ndtr(z) + reflected, np.maximum(special.ndtr(-z) - reflected, 0.0)


class Lognormal(_Positive, DispersionFamily):
    """η is the mean of log y. With no dispersion given, the methods answer for log y."""

    name = "lognormal"
    distribution = "LogNormal(median mu_i, phi)"
    only_link = canonical_link = "log"
    concave_links = ("log",)

    def log_kernel(self, rows: Outcomes, eta: Tensor, auxiliary: Tensor, ops: Ops) -> Tensor:
        return -((ops.log(rows.y) - eta) ** 2) / 2

    def log_constant(self, rows: Outcomes, ops: Ops) -> Tensor:
        return -ops.log(rows.y) - HALF_LOG_2PI

    def log_mean_derivatives(
        self, rows: Outcomes, eta: Floats, auxiliary: Tensor
    ) -> tuple[Floats, Floats, Floats]:
        residual = np.log(rows.y) - eta
        return residual, np.ones_like(residual), np.ones_like(residual)

    def mean(self, eta: Floats, auxiliary: Tensor) -> Floats:
        return eta if auxiliary is None else np.exp(eta + auxiliary / 2)

    def mean_slope(self, eta: Floats, auxiliary: Tensor) -> Floats:
        return np.ones_like(eta) if auxiliary is None else self.mean(eta, auxiliary)

    def raw_residual(self, rows: Outcomes, eta: Floats, auxiliary: Tensor) -> Floats:
        return (np.log(rows.y) if auxiliary is None else rows.y) - self.mean(eta, auxiliary)

    def variance(self, rows: Outcomes, eta: Floats, auxiliary: Tensor) -> Floats:
        if auxiliary is None:
            return np.ones_like(eta)
        own = auxiliary / rows.weights
        return np.exp(2 * eta + own) * special.exprel(own)

    def anscombe(self, mean: Floats, auxiliary: Tensor) -> tuple[Floats, Floats]:
        raise SpecError("The lognormal has no Anscombe residuals. Use kind='quantile'.")

    def sample(
        self, rows: Outcomes, eta: Floats, auxiliary: Tensor, random: np.random.Generator
    ) -> Floats:
        return random.lognormal(eta, np.sqrt(auxiliary / rows.weights))

    def log_tails(self, rows: Outcomes, eta: Floats, auxiliary: Tensor) -> tuple[Floats, Floats]:
        z = (np.log(rows.y) - eta) * np.sqrt(rows.weights / auxiliary)
        return special.log_ndtr(z), special.log_ndtr(-z)

    def tails(self, rows: Outcomes, eta: Floats, auxiliary: Tensor) -> tuple[Floats, Floats]:
        below, above = self.log_tails(rows, eta, auxiliary)
        return np.exp(below), np.exp(above)
