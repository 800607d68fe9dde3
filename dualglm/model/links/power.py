"""The log link, and the powers that tend to it."""

import math
from abc import abstractmethod
from dataclasses import dataclass, field
from numbers import Real

import numpy as np

from dualglm.arrays import Floats, Tensor
from dualglm.errors import SpecError
from dualglm.model.links.base import Link
from dualglm.model.ops import NUMPY, Ops


@dataclass(frozen=True)
class Log(Link):
    name = "log"
    mean_range = (0.0, math.inf)
    unitless = True
    ratio_name = "ratio of means"

    def predictor(self, mean: Floats) -> Floats:
        return np.log(mean)

    def mean(self, eta: Tensor, ops: Ops = NUMPY) -> Tensor:
        return ops.exp(eta)

    def slope(self, eta: Floats) -> Floats:
        return np.exp(eta)

    def curvature(self, eta: Floats) -> Floats:
        return np.exp(eta)

    def log_slope_gradient(self, eta: Floats) -> Floats:
        return np.ones_like(eta)

    def log_mean(self, eta: Tensor, ops: Ops = NUMPY) -> Tensor:
        return eta

    def log_mean_slope(self, eta: Floats) -> Tensor:
        return 1.0


@dataclass(frozen=True)
class ExponentLink(Link):
    """A family of links that tends to the log as its exponent tends to zero."""

    exponent: float
    mean_range = (0.0, math.inf)

    def __post_init__(self) -> None:
        if not isinstance(self.exponent, Real) or not math.isfinite(self.exponent):
            raise SpecError(f"A link's exponent must be a finite number, not {self.exponent!r}.")
        object.__setattr__(self, "exponent", float(self.exponent))

    def __str__(self) -> str:
        return f"{self.name}({self.exponent!r})"

    @abstractmethod
    def _powered_mean(self, eta: Floats) -> tuple[Floats, float]:
        """Return μ^k, and its derivative in η."""

    def mean(self, eta: Tensor, ops: Ops = NUMPY) -> Tensor:
        return ops.exp(self.log_mean(eta, ops))

    def slope(self, eta: Floats) -> Floats:
        powered, rate = self._powered_mean(eta)
        return rate / self.exponent * powered ** (1 / self.exponent - 1)

    def curvature(self, eta: Floats) -> Floats:
        return self.slope(eta) * self.log_slope_gradient(eta)

    def log_slope_gradient(self, eta: Floats) -> Floats:
        if self.exponent == 1:
            return np.zeros_like(eta)
        return (1 - self.exponent) * self.log_mean_slope(eta)

    def log_mean_slope(self, eta: Floats) -> Tensor:
        powered, rate = self._powered_mean(eta)
        return rate / (self.exponent * powered)


@dataclass(frozen=True)
class Power(ExponentLink):
    """η = μ^k."""

    name = "power"

    def predictor(self, mean: Floats) -> Floats:
        return mean**self.exponent

    def log_mean(self, eta: Tensor, ops: Ops = NUMPY) -> Tensor:
        return ops.log(eta) / self.exponent

    def _powered_mean(self, eta: Floats) -> tuple[Floats, float]:
        return eta, 1.0


@dataclass(frozen=True)
class BoxCox(ExponentLink):
    """η = (μ^k − 1) / k."""

    name = "box_cox"

    def predictor(self, mean: Floats) -> Floats:
        return np.expm1(self.exponent * np.log(mean)) / self.exponent

    def log_mean(self, eta: Tensor, ops: Ops = NUMPY) -> Tensor:
        return ops.log1p(self.exponent * eta) / self.exponent

    def _powered_mean(self, eta: Floats) -> tuple[Floats, float]:
        return 1 + self.exponent * eta, self.exponent


@dataclass(frozen=True)
class _NamedPower(Power):
    exponent: float = field(init=False, repr=False)

    def __str__(self) -> str:
        return self.name


class Identity(_NamedPower):
    exponent = 1.0
    name = "identity"
    mean_range = (-math.inf, math.inf)

    def mean(self, eta: Tensor, ops: Ops = NUMPY) -> Tensor:
        return eta

    def slope(self, eta: Floats) -> Floats:
        return np.ones_like(eta)


class Inverse(_NamedPower):
    exponent = -1.0
    name = "inverse"
    mean_range = (-math.inf, math.inf)

    def mean(self, eta: Tensor, ops: Ops = NUMPY) -> Tensor:
        return 1 / eta

    def predictor_range(self, low: float, high: float) -> tuple[float, float]:
        # Means of either sign lie on the two sides of the pole at η = 0.
        return (-math.inf, math.inf) if low < 0 else super().predictor_range(low, high)


class InverseSquared(_NamedPower):
    exponent = -2.0
    name = "inverse_squared"


class Sqrt(_NamedPower):
    exponent = 0.5
    name = "sqrt"
