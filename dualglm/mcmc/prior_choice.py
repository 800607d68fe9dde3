"""Choosing the priors: the presets, scaled to the data and the link, or the user's own."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from dualglm.arrays import Floats
from dualglm.errors import FitError
from dualglm.mcmc.prior import (
    NORMAL_DF,
    AuxiliaryPrior,
    CoefficientPrior,
    Prior,
    distribution_notation,
)
from dualglm.mle.fit import MLEFit
from dualglm.mle.optimum import Infeasible
from dualglm.mle.solve import solve
from dualglm.model.families.base import Auxiliary, DispersionFamily
from dualglm.model.priors import Distribution
from dualglm.model.rows import Block
from dualglm.model.spec import Spec
from dualglm.report import numbers

VAGUE_WIDTH, WEAK_WIDTH, BUGS_SD = 10.0, 2.5, 1e5**0.5
WIDE_PRIORS = ("vague", "bugs")

_SYMBOLS = {"dispersion": "phi", "theta": "theta", "rho": "rho", "effect_sd": "sigma"}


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
    log_sd = float(np.log(mle._likelihood_point.auxiliary[0]) / 2)
    return AuxiliaryPrior("lognormal", (log_sd, 10.0), 0.5)


class _Scales(NamedTuple):
    """What the presets take from the data."""

    gram: Floats
    """G, the mean of xx′."""
    mean: Floats
    """Of x."""
    unit: float
    """A typical size of η, or one for a link that has no units."""
    level: float
    """Where the intercept is centred."""


class _Part(NamedTuple):
    """The prior of the coefficients that share one choice, and how a report states it."""

    rows: Floats
    centres: Floats
    notation: str
    remark: str = ""
    df: float = NORMAL_DF


def _coefficient_prior(mle: MLEFit) -> tuple[CoefficientPrior, list[tuple[str, str]]]:
    spec = mle.spec
    groups: dict[Any, list[int]] = {}
    for index in spec._coordinates.kept:
        groups.setdefault(spec._priors.coefficients[index], []).append(int(index))
    if {"vague", "weak"} & set(groups):
        scales = _scales(mle)

    parts, statements = [], []
    for prior, columns in groups.items():
        if prior == "flat":
            part = _Part(
                np.zeros((0, spec._coordinates.rank)), np.zeros(0), "beta ~ Flat", "improper"
            )
        elif prior == "vague":
            part = _vague(spec, columns, scales)
        elif prior == "weak":
            part = _weak(spec, columns, scales)
        else:
            named = Distribution("normal", (0.0, BUGS_SD)) if prior == "bugs" else prior
            part = _named(spec, columns, named)
        names = numbers.series(spec.coefficient_names[index] for index in columns)
        subject = "for all coefficients" if len(groups) == 1 else f"for {names}"
        statements.append((part.notation, f"{subject}: {part.remark}" if part.remark else subject))
        parts.append(part)
    prior = CoefficientPrior(
        rows=np.vstack([part.rows for part in parts]),
        centres=np.concatenate([part.centres for part in parts]),
        df=np.concatenate([np.full(len(part.centres), part.df) for part in parts]),
        wide=np.repeat([prior in WIDE_PRIORS for prior in groups], [len(p.rows) for p in parts]),
    )
    return prior, statements


def _scales(mle: MLEFit) -> _Scales:
    family = mle.spec._family.plain

    def sums(block: Block) -> tuple[Any, ...]:
        rows = block.outcomes
        weights, eta = block.full(rows.frequencies * rows.trials), family.starting_predictor(rows)
        return (
            block.x.gram(weights),
            block.x.transposed_dot(weights),
            weights @ eta**2,
            weights @ (eta - block.offset),
            weights.sum(),
        )

    gram, total, square, start, count = mle.spec._rows.sum(sums)
    unit = 1.0 if family.link.unitless else float(np.sqrt(square / count)) or 1.0
    return _Scales(gram / count, total / count, unit, _level(mle, float(start / count)))


def _level(mle: MLEFit, fallback: float) -> float:
    """The intercept-only estimate, or the fallback where that is infinite."""
    spec = mle.spec
    if not spec._design.has_intercept:
        return 0.0
    problem = replace(mle._problem, family=spec._family.plain, basis=spec._coordinates.span([0]))
    try:
        null = solve(problem, search=False)
    except Infeasible:
        return fallback
    if null.separation:
        return fallback
    return float(spec._coordinates.to_user[0] @ null.point.coefficients)


def _vague(spec: Spec, columns: list[int], scales: _Scales) -> _Part:
    """These coefficients' marginal distribution under N(b₀, (10u)² G⁻¹)."""
    coordinates, width = spec._coordinates, VAGUE_WIDTH * scales.unit
    whitener = linalg.cholesky(scales.gram) / width
    spanned = linalg.solve_triangular(whitener, coordinates.to_user[columns].T, trans="T")
    rows = np.linalg.qr(spanned)[0].T @ whitener
    return _Part(
        rows,
        rows @ coordinates.from_user[:, 0] * scales.level,
        f"beta ~ Normal(b_0, {width:.4g}^2 * G^-1)",
        f"vague. G is the mean of xx′, and b₀ is zero but for an intercept of {scales.level:.4g}",
    )


def _weak(spec: Spec, columns: list[int], scales: _Scales) -> _Part:
    design, coordinates = spec._design, spec._coordinates
    width, wide = WEAK_WIDTH * scales.unit, VAGUE_WIDTH * scales.unit
    vectors = coordinates.from_user[:, columns]
    if design.constant_columns:
        constant = coordinates.from_user[:, : design.constant_columns].sum(axis=1)
        centred = np.array(columns) >= design.constant_columns
        vectors = vectors - np.outer(constant, scales.mean @ vectors * centred)
    spreads = np.sqrt(np.sum(vectors * (scales.gram @ vectors), axis=0))
    rows = coordinates.to_user[columns] * spreads[:, None] / width
    centres = np.zeros(len(columns))
    remark = "weak. s is the predictor's standard deviation"
    if design.has_intercept and columns[0] == 0:
        # A rate per kilometre has a log of −20: shrinking the intercept to zero would not be weak.
        rows[0], centres[0] = scales.mean / wide, scales.level / wide
        remark += (
            f"; the intercept at the predictors' means is Normal({scales.level:.4g}, {wide:.4g}²)"
        )
    return _Part(rows, centres, f"s * beta ~ Normal(0, {width:.4g}^2)", remark)


def _named(spec: Spec, columns: list[int], prior: Distribution) -> _Part:
    centre, scale = prior.parameters[-2:]
    return _Part(
        spec._coordinates.to_user[columns] / scale,
        np.full(len(columns), centre / scale),
        f"beta ~ {distribution_notation(prior.name, prior.parameters)}",
        df={"normal": NORMAL_DF, "cauchy": 1.0}.get(prior.name, prior.parameters[0]),
    )
