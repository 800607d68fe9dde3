"""The priors as densities, in the working coordinates."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dualglm.arrays import Floats, Mask, Tensor
from dualglm.model.ops import NUMPY, Ops

NORMAL_DF = 1e18
"""A Student t with this many degrees of freedom is the normal, to the last digit."""


def log_student(standardised: Tensor, df: Tensor, ops: Ops) -> Tensor:
    return -(df + 1) / 2 * ops.log1p(standardised**2 / df)


@dataclass(frozen=True)
class CoefficientPrior:
    """The elements of rows @ γ − centres are independent Student t variables."""

    rows: Floats
    centres: Floats
    df: Floats
    wide: Mask
    """Which rows come from a preset that is meant to say nothing."""

    def log_density(self, coefficients: Floats) -> Floats:
        """Up to a constant, for each column."""
        return log_student((self.rows @ coefficients).T - self.centres, self.df, NUMPY).sum(axis=-1)

    def __call__(self, coefficients: Floats) -> tuple[float, Floats, Floats]:
        """As the optimiser's penalty, with the curvature of the t's normal-mixture form."""
        standardised = self.rows @ coefficients - self.centres
        weights = (self.df + 1) / (self.df + standardised**2)
        gradient = -self.rows.T @ (weights * standardised)
        return float(self.log_density(coefficients)), gradient, (self.rows.T * weights) @ self.rows


def log_auxiliary_prior(free: Tensor, shape: Tensor, ops: Ops) -> Tensor:
    """One form for every auxiliary's prior on its free value t, so that one graph serves them all.

    a t − b exp(c t) − d softplus(e t − f) − g (t − m)², with the eight constants in `shape`.
    """
    a, b, c, d, e, f, g, m = (shape[index] for index in range(8))
    return a * free - b * ops.exp(c * free) - d * ops.softplus(e * free - f) - g * (free - m) ** 2


@dataclass(frozen=True)
class AuxiliaryPrior:
    """A distribution for the auxiliary raised to `exponent`, such as −1 for a precision."""

    name: str
    parameters: tuple[float, ...]
    exponent: float = 1.0

    @property
    def shape(self) -> Floats:
        first, last = self.parameters[0], self.parameters[-1]
        df = first if self.name == "half_student_t" else 1.0
        constants: dict[str, float]
        match self.name:
            case "half_normal":
                constants = {"a": 1, "b": 0.5 / first**2, "c": 2}
            case "half_student_t" | "half_cauchy":
                constants = {"a": 1, "d": (df + 1) / 2, "e": 2, "f": np.log(df * last**2)}
            case "exponential":
                constants = {"a": 1, "b": first, "c": 1}
            case "gamma":
                constants = {"a": first, "b": last, "c": 1}
            case "inverse_gamma":
                constants = {"a": -first, "b": last, "c": -1}
            case "lognormal":
                constants = {"g": 0.5 * (self.exponent / last) ** 2, "m": first / self.exponent}
            case _:
                constants = {"a": first, "d": first + last, "e": 1}
        for key in constants.keys() & set("ace"):  # These multiply the free value.
            constants[key] *= self.exponent
        return np.array([constants.get(key, 0.0) for key in "abcdefgm"], float)

    def log_density(self, free: Tensor) -> Tensor:
        return log_auxiliary_prior(free, self.shape, NUMPY)

    def sample(self, random: np.random.Generator, size: Any) -> Floats:
        """Draws of the auxiliary itself."""
        first, last = self.parameters[0], self.parameters[-1]
        draw = {
            "half_normal": lambda: random.normal(0, first, size),
            "half_student_t": lambda: last * random.standard_t(first, size),
            "half_cauchy": lambda: last * random.standard_cauchy(size),
            "exponential": lambda: random.exponential(1 / first, size),
            "gamma": lambda: random.gamma(first, 1 / last, size),
            "inverse_gamma": lambda: last / random.gamma(first, 1.0, size),
            "lognormal": lambda: random.lognormal(first, last, size),
            "beta": lambda: random.beta(first, last, size),
        }[self.name]
        return np.abs(draw()) ** (1 / self.exponent)

    def notation(self, symbol: str) -> str:
        powered = {1: "{}", -1: "1 / {}", -2: "1 / {}^2", 0.5: "sqrt({})", -0.5: "1 / sqrt({})"}
        distribution = distribution_notation(self.name, self.parameters)
        return f"{powered[self.exponent].format(symbol)} ~ {distribution}"


def distribution_notation(name: str, parameters: tuple[float, ...]) -> str:
    shown = [f"{value:.4g}" for value in parameters]
    squared = "^2" if name in ("normal", "half_normal", "lognormal") else ""
    return f"{name.title().replace('_', '')}({', '.join(shown)}{squared})"


@dataclass(frozen=True)
class Prior:
    coefficients: CoefficientPrior
    auxiliary: AuxiliaryPrior | None
    statements: list[tuple[str, str]]
    """For reports: notation, and what it applies to."""
