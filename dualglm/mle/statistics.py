"""Totals over the rows at an estimate: deviance, Pearson's statistic and log-likelihood."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from dualglm.mle.optimum import Infeasible
from dualglm.mle.problem import Problem
from dualglm.mle.solve import solve
from dualglm.model.families import DispersionFamily, MixtureFamily
from dualglm.model.ops import NUMPY
from dualglm.model.rows import Block
from dualglm.model.spec import Spec
from dualglm.results.residuals import pearson_residuals
from dualglm.results.uncertainty import Parameters


def _predictor(point: Parameters, block: Block) -> tuple[Any, Any]:
    auxiliary = None if point.auxiliary is None else float(point.auxiliary[0])
    return point.predictor(block.x, block.offset, own_rows=True)[:, 0], auxiliary


@dataclass(frozen=True)
class Discrepancy:
    deviance: float
    pearson: float
    kurtosis: float
    """The rows' mean excess kurtosis."""

    def overdispersion_p(self, df: float) -> float:
        """Pearson's test, with χ² scaled to the statistic's variance (Satterthwaite 1946)."""
        spread = max(1.0, 1 + self.kurtosis / 2)
        return float(special.chdtrc(df / spread, self.pearson / spread))


def discrepancy(spec: Spec, point: Parameters) -> Discrepancy:
    family = point.family

    def totals(block: Block) -> Any:
        rows = block.outcomes
        eta, auxiliary = _predictor(point, block)
        deviance = rows.weights * family.unit_deviance(rows, eta, auxiliary)
        # A row with almost no expected count would otherwise swamp the rest.
        kurtosis = np.minimum(family.excess_kurtosis(rows, eta) / rows.weights, 50.0)
        pearson = pearson_residuals(family, block, eta, auxiliary) ** 2
        return rows.total(deviance), rows.total(pearson), rows.total(kurtosis * np.isfinite(eta))

    deviance, pearson, kurtosis = spec._rows.sum(totals)
    return Discrepancy(
        max(float(deviance), 0.0), float(pearson), float(kurtosis) / spec._census.n_obs
    )


def weight_counts(spec: Spec) -> Any:
    """The distinct weights, and how often each occurs."""
    if not spec._census.weighted:
        return np.array([[1.0], [spec._census.n_obs]])

    def tally(block: Block) -> list[Any]:
        weights, which = np.unique(block.full(block.outcomes.weights), return_inverse=True)
        return [np.array([weights, np.bincount(which, block.full(block.outcomes.frequencies))])]

    return np.hstack(spec._rows.sum(tally))


def likelihood_dispersion(spec: Spec, deviance: float) -> float:
    """The dispersion that maximises the likelihood, given the deviance."""
    family, n_obs = spec._family, spec._census.n_obs
    assert isinstance(family, DispersionFamily)
    if deviance == 0 or type(family).log_normaliser is DispersionFamily.log_normaliser:
        return deviance / n_obs
    from scipy.optimize import minimize_scalar

    weights, counts = weight_counts(spec)

    def loss(shift: float) -> float:
        dispersion = deviance / n_obs * np.exp(shift)
        normalisers = family.log_normaliser(weights / dispersion, NUMPY)
        return deviance / (2 * dispersion) - counts @ normalisers

    return deviance / n_obs * float(np.exp(minimize_scalar(loss, (-0.5, 0.1), tol=1e-10).x))


def log_likelihood(spec: Spec, point: Parameters) -> float:
    def total(block: Block) -> float:
        rows = block.outcomes
        return rows.total(point.family.log_likelihood(rows, *_predictor(point, block)))

    return spec._rows.sum(total)


def submodel(problem: Problem, basis: Any, auxiliary: float | None) -> Problem:
    """The problem within a smaller space, holding the auxiliary if its family's tests do."""
    family = problem.family
    if isinstance(family, MixtureFamily) and family.held_in_tests:
        problem = replace(
            problem, held_auxiliary=auxiliary, family=family if auxiliary else family.plain
        )
    return replace(problem, basis=basis)


def null_deviance(spec: Spec, problem: Problem, auxiliary: float | None) -> float:
    """Of the intercept with the offset, or of the offset alone if there is no intercept."""
    basis = spec._coordinates.span([0] if spec._design.has_intercept else [])
    try:
        null = solve(submodel(problem, basis, auxiliary))
    except Infeasible:
        return np.inf
    return discrepancy(spec, null.parameters).deviance
