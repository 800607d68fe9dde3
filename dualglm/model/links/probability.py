"""Links from the whole line to (0, 1)."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from dualglm.arrays import Floats, Tensor
from dualglm.model.links.base import Link
from dualglm.model.ops import HALF_LOG_2PI, NUMPY, Ops

_LARGEST_LOG_RATE = 700.0
_OVERFLOWING_LOG = 709


@dataclass(frozen=True)
class ProbabilityLink(Link):
    """A link from the whole line to (0, 1), defined by log μ and log(1 − μ)."""

    mean_range = (0.0, 1.0)
    unitless = True

    @abstractmethod
    def log_chances(self, eta: Tensor, ops: Ops = NUMPY) -> tuple[Tensor, Tensor]: ...

    @abstractmethod
    def log_chance_slopes(self, eta: Floats) -> tuple[Tensor, Tensor]: ...

    def mean(self, eta: Tensor, ops: Ops = NUMPY) -> Tensor:
        return ops.exp(self.log_mean(eta, ops))

    def log_mean(self, eta: Tensor, ops: Ops = NUMPY) -> Tensor:
        return self.log_chances(eta, ops)[0]

    def log_mean_slope(self, eta: Floats) -> Tensor:
        return self.log_chance_slopes(eta)[0]

    def slope(self, eta: Floats) -> Floats:
        return self.mean(eta) * self.log_mean_slope(eta)


class Logit(ProbabilityLink):
    name = "logit"
    ratio_name = "odds ratio"

    def predictor(self, mean: Floats) -> Floats:
        return special.logit(mean)

    def log_chances(self, eta: Tensor, ops: Ops = NUMPY) -> tuple[Tensor, Tensor]:
        return ops.log_sigmoids(eta)

    def chances(self, eta: Floats) -> tuple[Floats, Floats]:
        return special.expit(eta), special.expit(-eta)

    def log_chance_slopes(self, eta: Floats) -> tuple[Tensor, Tensor]:
        return special.expit(-eta), -special.expit(eta)

    def log_slope_gradient(self, eta: Floats) -> Floats:
        return -np.tanh(eta / 2)


class Probit(ProbabilityLink):
    name = "probit"

    def predictor(self, mean: Floats) -> Floats:
        return special.ndtri(mean)

    def log_chances(self, eta: Tensor, ops: Ops = NUMPY) -> tuple[Tensor, Tensor]:
        return ops.log_ndtr(eta), ops.log_ndtr(-eta)

    def log_chance_slopes(self, eta: Floats) -> tuple[Tensor, Tensor]:
        # The inverse Mills ratio φ/Φ, through the scaled error function.
        peak = 2 * math.exp(-HALF_LOG_2PI)
        root = eta / math.sqrt(2)
        return peak / special.erfcx(-root), -peak / special.erfcx(root)

    def log_slope_gradient(self, eta: Floats) -> Floats:
        return -eta


def _bounded_rate(eta: Floats) -> Floats:
    """Return exp(η), kept finite. A larger rate multiplies a zero, or has no likelihood."""
    return np.exp(np.minimum(eta, _LARGEST_LOG_RATE))


class CLogLog(ProbabilityLink):
    """μ is the chance of at least one event at rate exp(η)."""

    name = "cloglog"
    ratio_name: ClassVar[str | None] = "hazard ratio"

    def predictor(self, mean: Floats) -> Floats:
        return np.log(-np.log1p(-mean))

    def log_chances(self, eta: Tensor, ops: Ops = NUMPY) -> tuple[Tensor, Tensor]:
        overflows = eta > _OVERFLOWING_LOG
        rate = ops.where(overflows, math.inf, ops.exp(ops.where(overflows, 0.0, eta)))
        return ops.log_any_event(eta), -rate

    def log_chance_slopes(self, eta: Floats) -> tuple[Tensor, Tensor]:
        rate = _bounded_rate(eta)
        return 1 / special.exprel(rate), -rate

    def log_slope_gradient(self, eta: Floats) -> Floats:
        return 1 - _bounded_rate(eta)

    def log_chance_curvatures(self, eta: Floats) -> tuple[Tensor, Tensor]:
        rate = _bounded_rate(eta)
        rise = 1 / special.exprel(rate)
        return rise * (1 - rate - rise), -rate


class LogLog(ProbabilityLink):
    """η = −log(−log μ): the complementary log-log, mirrored."""

    name = "loglog"

    def predictor(self, mean: Floats) -> Floats:
        return -np.log(-np.log(mean))

    def log_chances(self, eta: Tensor, ops: Ops = NUMPY) -> tuple[Tensor, Tensor]:
        return CLogLog().log_chances(-eta, ops)[::-1]

    def log_chance_slopes(self, eta: Floats) -> tuple[Tensor, Tensor]:
        rise, fall = CLogLog().log_chance_slopes(-eta)
        return -fall, -rise

    def log_slope_gradient(self, eta: Floats) -> Floats:
        return -CLogLog().log_slope_gradient(-eta)

    def log_chance_curvatures(self, eta: Floats) -> tuple[Tensor, Tensor]:
        return CLogLog().log_chance_curvatures(-eta)[::-1]


class Cauchit(ProbabilityLink):
    name = "cauchit"

    def predictor(self, mean: Floats) -> Floats:
        tail = np.minimum(mean, 1 - mean)
        return np.sign(mean - 0.5) / np.tan(np.pi * tail)

    def log_chances(self, eta: Tensor, ops: Ops = NUMPY) -> tuple[Tensor, Tensor]:
        return ops.log(ops.arctan2(1.0, -eta) / np.pi), ops.log(ops.arctan2(1.0, eta) / np.pi)

    def log_chance_slopes(self, eta: Floats) -> tuple[Tensor, Tensor]:
        density = 1 / (1 + eta**2)
        return density / np.arctan2(1.0, -eta), -density / np.arctan2(1.0, eta)

    def log_slope_gradient(self, eta: Floats) -> Floats:
        return -2 * eta / (1 + eta**2)
