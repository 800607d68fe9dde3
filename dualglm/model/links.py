"""Link functions. Each works from η, so that no formula subtracts a mean from one."""

import math
import re
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, ClassVar

import numpy as np
from scipy import special

from dualglm.arrays import Floats, Tensor
from dualglm.errors import SpecError, choose
from dualglm.model.ops import HALF_LOG_2PI, NUMPY, Ops

_LINKS: dict[str, type["Link"]] = {}


class Link(ABC):
    """η = g(μ). A subclass gives `name`, `predictor`, `mean` and `slope`; the rest follows."""

    name: ClassVar[str]
    mean_range: ClassVar[tuple[float, float]] = (-math.inf, math.inf)
    unitless: ClassVar[bool] = False
    """Whether a change of one in η means the same whatever the response's units."""
    ratio_name: ClassVar[str | None] = None
    """What exp(coefficient) is called, where it means something."""

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        register(_LINKS, cls)

    def __str__(self) -> str:
        return self.name

    @abstractmethod
    def predictor(self, mean: Floats) -> Floats:
        """η at a given μ."""

    @abstractmethod
    def mean(self, eta: Tensor, ops: Ops = NUMPY) -> Tensor:
        """μ at a given η."""

    @abstractmethod
    def slope(self, eta: Floats) -> Floats:
        """dμ/dη."""

    def curvature(self, eta: Floats) -> Floats:
        """d²μ/dη²."""
        step = 1e-5 * np.where(eta == 0, 1.0, np.abs(eta))
        return (self.slope(eta + step) - self.slope(eta - step)) / (2 * step)

    def log_slope_gradient(self, eta: Floats) -> Floats:
        """d log|dμ/dη| / dη, which sets the size of the MLE's bias."""
        return self.curvature(eta) / self.slope(eta)

    def log_mean(self, eta: Tensor, ops: Ops = NUMPY) -> Tensor:
        return ops.log(self.mean(eta, ops))

    def log_mean_slope(self, eta: Floats) -> Tensor:
        return self.slope(eta) / self.mean(eta)

    def log_mean_curvature(self, eta: Floats) -> Tensor:
        slope = self.log_mean_slope(eta)
        return slope * (self.log_slope_gradient(eta) - slope)

    def log_chances(self, eta: Tensor, ops: Ops = NUMPY) -> tuple[Tensor, Tensor]:
        """log μ and log(1 − μ)."""
        log_mean = self.log_mean(eta, ops)
        return log_mean, ops.log1mexp(log_mean)

    def log_chance_slopes(self, eta: Floats) -> tuple[Tensor, Tensor]:
        rise = self.log_mean_slope(eta)
        return rise, -rise / np.expm1(-self.log_mean(eta))

    def log_chance_curvatures(self, eta: Floats) -> tuple[Tensor, Tensor]:
        rise, fall = self.log_chance_slopes(eta)
        bend = self.log_slope_gradient(eta)
        return rise * (bend - rise), fall * (bend - fall)

    def predictor_range(self, low: float, high: float) -> tuple[float, float]:
        """The values of η whose means lie between `low` and `high`."""
        means = np.array([max(low, self.mean_range[0]), min(high, self.mean_range[1])])
        with np.errstate(divide="ignore"):
            first, last = sorted(self.predictor(means))
        return float(first), float(last)


def register(known: dict[str, Any], subclass: type) -> None:
    """Make a named subclass available by name, unless that would displace one of ours."""
    name = vars(subclass).get("name")
    if not isinstance(name, str):
        return
    if name in known and known[name].__module__.startswith("dualglm."):
        raise SpecError(f"The name {name!r} is built in. Give {subclass.__name__} another name.")
    known[name] = subclass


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
class _ExponentLink(Link):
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
        """μ^k, and its derivative in η."""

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
class Power(_ExponentLink):
    """η = μ^k."""

    name = "power"

    def predictor(self, mean: Floats) -> Floats:
        return mean**self.exponent

    def log_mean(self, eta: Tensor, ops: Ops = NUMPY) -> Tensor:
        return ops.log(eta) / self.exponent

    def _powered_mean(self, eta: Floats) -> tuple[Floats, float]:
        return eta, 1.0


@dataclass(frozen=True)
class BoxCox(_ExponentLink):
    """η = (μ^k − 1) / k."""

    name = "box_cox"

    def predictor(self, mean: Floats) -> Floats:
        return np.expm1(self.exponent * np.log(mean)) / self.exponent

    def log_mean(self, eta: Tensor, ops: Ops = NUMPY) -> Tensor:
        return ops.log1p(self.exponent * eta) / self.exponent

    def _powered_mean(self, eta: Floats) -> tuple[Floats, float]:
        return 1 + self.exponent * eta, self.exponent


class _NamedPower(Power):
    def __str__(self) -> str:
        return self.name


@dataclass(frozen=True)
class Identity(_NamedPower):
    exponent: float = field(default=1.0, init=False, repr=False)
    name = "identity"
    mean_range = (-math.inf, math.inf)

    def mean(self, eta: Tensor, ops: Ops = NUMPY) -> Tensor:
        return eta

    def slope(self, eta: Floats) -> Floats:
        return np.ones_like(eta)


@dataclass(frozen=True)
class Inverse(_NamedPower):
    exponent: float = field(default=-1.0, init=False, repr=False)
    name = "inverse"
    mean_range = (-math.inf, math.inf)

    def mean(self, eta: Tensor, ops: Ops = NUMPY) -> Tensor:
        return 1 / eta

    def predictor_range(self, low: float, high: float) -> tuple[float, float]:
        # Means of either sign lie on the two sides of the pole at η = 0.
        return (-math.inf, math.inf) if low < 0 else super().predictor_range(low, high)


@dataclass(frozen=True)
class InverseSquared(_NamedPower):
    exponent: float = field(default=-2.0, init=False, repr=False)
    name = "inverse_squared"


@dataclass(frozen=True)
class Sqrt(_NamedPower):
    exponent: float = field(default=0.5, init=False, repr=False)
    name = "sqrt"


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


@dataclass(frozen=True)
class Logit(ProbabilityLink):
    name = "logit"
    ratio_name = "odds ratio"

    def predictor(self, mean: Floats) -> Floats:
        return special.logit(mean)

    def log_chances(self, eta: Tensor, ops: Ops = NUMPY) -> tuple[Tensor, Tensor]:
        return ops.log_sigmoids(eta)

    def log_chance_slopes(self, eta: Floats) -> tuple[Tensor, Tensor]:
        return special.expit(-eta), -special.expit(eta)

    def log_slope_gradient(self, eta: Floats) -> Floats:
        return -np.tanh(eta / 2)


@dataclass(frozen=True)
class Probit(ProbabilityLink):
    name = "probit"

    def predictor(self, mean: Floats) -> Floats:
        return special.ndtri(mean)

    def log_chances(self, eta: Tensor, ops: Ops = NUMPY) -> tuple[Tensor, Tensor]:
        return ops.log_ndtr(eta), ops.log_ndtr(-eta)

    def log_chance_slopes(self, eta: Floats) -> tuple[Tensor, Tensor]:
        # The inverse Mills ratio φ/Φ, through the scaled error function.
        peak, root = 2 * math.exp(-HALF_LOG_2PI), eta / math.sqrt(2)
        return peak / special.erfcx(-root), -peak / special.erfcx(root)

    def log_slope_gradient(self, eta: Floats) -> Floats:
        return -eta


def _bounded_rate(eta: Floats) -> Floats:
    """exp(η), kept finite: past e^700 it only ever multiplies a zero, or the likelihood is nil."""
    return np.exp(np.minimum(eta, 700.0))


@dataclass(frozen=True)
class CLogLog(ProbabilityLink):
    """μ is the chance of at least one event at rate exp(η)."""

    name = "cloglog"
    ratio_name: ClassVar[str | None] = "hazard ratio"

    def predictor(self, mean: Floats) -> Floats:
        return np.log(-np.log1p(-mean))

    def log_chances(self, eta: Tensor, ops: Ops = NUMPY) -> tuple[Tensor, Tensor]:
        overflows = eta > 709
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


@dataclass(frozen=True)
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


@dataclass(frozen=True)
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


def resolve_link(link: Link | str) -> Link:
    """The link that a name such as "logit" or "power(1/3)" stands for."""
    if not isinstance(link, Link):
        link = _link_from_text(link)
    return Log() if isinstance(link, _ExponentLink) and link.exponent == 0 else link


def _link_from_text(text: object) -> Link:
    call = re.fullmatch(r"\s*(\w+)\s*\((.*)\)\s*", text) if isinstance(text, str) else None
    name = choose(
        "link", call[1] if call else "inverse_squared" if text == "1/mu^2" else text, _LINKS
    )
    build: Any = _LINKS[name]
    try:
        if call is None:
            return build()
        numerator, _, denominator = call[2].partition("/")
        return build(float(numerator) / float(denominator or 1))
    except (TypeError, ValueError, ZeroDivisionError):
        raise SpecError(
            f"Cannot read the link {text!r}. 'power' and 'box_cox' take one number, as in "
            "'power(0.5)'; the other links take none."
        ) from None
