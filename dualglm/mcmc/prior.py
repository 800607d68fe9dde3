"""The priors as densities, in the working coordinates."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg

from dualglm.arrays import Floats, Tensor
from dualglm.errors import FitError
from dualglm.mle.fit import MLEFit
from dualglm.mle.optimum import Infeasible
from dualglm.mle.solve import solve
from dualglm.model.families import DispersionFamily
from dualglm.model.families.base import Auxiliary
from dualglm.model.ops import NUMPY, Ops
from dualglm.model.priors import Distribution
from dualglm.model.rows import Block
from dualglm.model.spec import Spec
from dualglm.report import numbers

NORMAL_DF = 1e18
"""A Student t with this many degrees of freedom is the normal, to the last digit."""
VAGUE_WIDTH, WEAK_WIDTH, BUGS_SD = 10.0, 2.5, 1e5**0.5
_SYMBOLS = {"dispersion": "phi", "theta": "theta", "rho": "rho", "effect_sd": "sigma"}


def log_student(standardised: Tensor, df: Tensor, ops: Ops) -> Tensor:
    return -(df + 1) / 2 * ops.log1p(standardised**2 / df)


@dataclass(frozen=True)
class CoefficientPrior:
    """The elements of rows @ γ − centres are independent Student t variables."""

    rows: Floats
    centres: Floats
    df: Floats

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
        return np.array(
            [constants.get(key, 0.0) * (self.exponent if key in "ace" else 1) for key in "abcdefgm"]
        )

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
        return f"{powered[self.exponent].format(symbol)} ~ {_notation(self.name, self.parameters)}"


def _notation(name: str, parameters: tuple[float, ...]) -> str:
    shown = [f"{value:.4g}" for value in parameters]
    squared = "^2" * (name in ("normal", "half_normal", "lognormal"))
    return f"{name.title().replace('_', '')}({', '.join(shown)}{squared})"


@dataclass(frozen=True)
class Prior:
    coefficients: CoefficientPrior
    auxiliary: AuxiliaryPrior | None
    statements: list[tuple[str, str]]
    """For reports: notation, and what it applies to."""


def build_prior(mle: MLEFit) -> Prior:
    coefficients, statements = _coefficient_prior(mle)
    kind = mle.spec._sampled_auxiliary
    auxiliary = None if kind is None else _auxiliary_prior(mle, kind)
    if kind is not None and auxiliary is not None:
        statements.append((auxiliary.notation(_SYMBOLS.get(kind.name, "phi")), f"for {kind.name}"))
    return Prior(coefficients, auxiliary, statements)


def _auxiliary_prior(mle: MLEFit, kind: Auxiliary) -> AuxiliaryPrior:
    given = mle.spec._priors.auxiliary
    if isinstance(given, Distribution):
        return AuxiliaryPrior(given.name, given.parameters)
    if kind.is_fraction:
        return AuxiliaryPrior("beta", (1.0, 1.0))
    if given == "bugs":
        return AuxiliaryPrior("gamma", (0.1, 0.1), -2 / kind.power)
    if not isinstance(mle.spec._family, DispersionFamily):
        return AuxiliaryPrior("half_normal", (2.5,), 1 / kind.power)
    if mle._fits_exactly:
        raise FitError(
            "The model fits these data exactly, so they say nothing of the dispersion. Give it as "
            "dispersion=, or give it a prior, as in priors={'dispersion': 'exponential(1)'}."
        )
    assert mle._likelihood_point.auxiliary is not None
    return AuxiliaryPrior(
        "lognormal", (float(np.log(mle._likelihood_point.auxiliary[0]) / 2), 10.0), 0.5
    )


def _moments(spec: Spec) -> tuple[Floats, Floats, float, float]:
    """G and the mean of x; the link's unit u; and the mean of the starting η less the offset."""
    family = spec._family.plain

    def sums(block: Block) -> tuple[Any, ...]:
        rows = block.outcomes
        weights = block.full(rows.frequencies * rows.trials)
        eta = family.starting_predictor(rows)
        return (
            block.x.gram(weights),
            block.x.transposed_dot(weights),
            weights @ eta**2,
            weights @ (eta - block.offset),
            weights.sum(),
        )

    gram, total, square, level, count = spec._rows.sum(sums)
    unit = 1.0 if family.link.unitless else float(np.sqrt(square / count)) or 1.0
    return gram / count, total / count, unit, float(level / count)


def _level(mle: MLEFit, fallback: float) -> float:
    """The intercept-only estimate, or the fallback where that is infinite."""
    encoder = mle.spec._prepared.encoder
    if not encoder.design.has_intercept:
        return 0.0
    try:
        null = solve(
            replace(
                mle._problem, family=mle.spec._family.plain, basis=encoder.coordinates.span([0])
            ),
            search=False,
        )
    except Infeasible:
        return fallback
    return (
        fallback
        if null.separation
        else float(encoder.coordinates.to_user[0] @ null.point.coefficients)
    )


def _coefficient_prior(mle: MLEFit) -> tuple[CoefficientPrior, list[tuple[str, str]]]:
    spec, coordinates = mle.spec, mle.spec._coordinates
    groups: dict[Any, list[int]] = {}
    for index in coordinates.kept:
        groups.setdefault(spec._priors.coefficients[index], []).append(int(index))
    if {"vague", "weak"} & set(groups):
        gram, mean, unit, fallback = _moments(spec)
        level = _level(mle, fallback)

    parts = [(np.zeros((0, coordinates.rank)), np.zeros(0), NORMAL_DF)]
    statements = []
    for prior, columns in groups.items():
        forward = coordinates.to_user[columns]
        names = numbers.series(spec.coefficient_names[index] for index in columns)
        subject = "for all coefficients" if len(groups) == 1 else f"for {names}"
        if prior == "flat":
            statements.append(("beta ~ Flat", f"{subject}: improper"))
        elif prior == "vague":
            # These coefficients' marginal distribution under N(b₀, (10u)² G⁻¹).
            whitener = linalg.cholesky(gram) / (VAGUE_WIDTH * unit)
            rows = (
                np.linalg.qr(linalg.solve_triangular(whitener, forward.T, trans="T"))[0].T
                @ whitener
            )
            parts.append((rows, rows @ coordinates.from_user[:, 0] * level, NORMAL_DF))
            remark = (
                f"{subject}: vague. G is the mean of xx′, and b₀ is zero but for an intercept of "
                f"{level:.4g}"
            )
            statements.append((f"beta ~ Normal(b_0, {VAGUE_WIDTH * unit:.4g}^2 * G^-1)", remark))
        elif prior == "weak":
            rows, centres = _weak(spec, columns, gram, mean, unit, level)
            parts.append((rows, centres, NORMAL_DF))
            remark = f"{subject}: weak. s is the predictor's standard deviation"
            if columns[0] == 0 and spec._design.has_intercept:
                remark += (
                    f"; the intercept at the predictors' means is Normal({level:.4g}, "
                    f"{VAGUE_WIDTH * unit:.4g}²)"
                )
            statements.append((f"s * beta ~ Normal(0, {WEAK_WIDTH * unit:.4g}^2)", remark))
        else:
            named = Distribution("normal", (0.0, BUGS_SD)) if prior == "bugs" else prior
            centre, scale = named.parameters[-2:]
            df = {"normal": NORMAL_DF, "cauchy": 1.0}.get(named.name, named.parameters[0])
            parts.append((forward / scale, np.full(len(columns), centre / scale), df))
            statements.append((f"beta ~ {_notation(named.name, named.parameters)}", subject))
    degrees = np.concatenate([np.full(len(centres), df) for _, centres, df in parts])
    return CoefficientPrior(
        np.vstack([p[0] for p in parts]), np.concatenate([p[1] for p in parts]), degrees
    ), statements


def _weak(
    spec: Spec, columns: list[int], gram: Floats, mean: Floats, unit: float, level: float
) -> tuple[Floats, Floats]:
    design, coordinates = spec._design, spec._coordinates
    vectors = coordinates.from_user[:, columns]
    if design.constant_columns:
        constant = coordinates.from_user[:, : design.constant_columns].sum(axis=1)
        centred = np.array(columns) >= design.constant_columns
        vectors = vectors - np.outer(constant, mean @ vectors * centred)
    spreads = np.sqrt(np.sum(vectors * (gram @ vectors), axis=0))
    rows = coordinates.to_user[columns] * spreads[:, None] / (WEAK_WIDTH * unit)
    centres = np.zeros(len(columns))
    if design.has_intercept and columns[0] == 0:
        # A rate per kilometre has a log of −20: shrinking the intercept to zero would not be weak.
        rows[0], centres[0] = mean / (VAGUE_WIDTH * unit), level / (VAGUE_WIDTH * unit)
    return rows, centres
