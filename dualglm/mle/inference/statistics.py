"""Totals over the rows at an estimate: deviance, Pearson's statistic and log-likelihood."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from dualglm.arrays import Floats
from dualglm.errors import FitError, warn
from dualglm.mle.optimiser.optimum import Infeasible
from dualglm.mle.optimiser.problem import Problem
from dualglm.mle.search.solve import solve
from dualglm.model.data.rows import Block
from dualglm.model.families.parameter import DISPERSION, MEAN
from dualglm.model.likelihoods.base import Etas
from dualglm.model.likelihoods.wrappers import holding
from dualglm.model.model import Model
from dualglm.model.outcomes import Outcomes
from dualglm.results.rowwise.residuals import pearson_residuals
from dualglm.results.uncertainty.groups import with_modes
from dualglm.results.uncertainty.parameters import Parameters


@dataclass(frozen=True)
class Discrepancy:
    deviance: float
    pearson: float
    kurtosis: float
    """The rows' mean excess kurtosis."""
    saturated: float = 0.0
    """The kernel's total in the saturated model; for a mixture, in that of its plain family."""

    def overdispersion_p(self, df: float) -> float:
        """Pearson's test, with χ² scaled to the statistic's variance (Satterthwaite 1946)."""
        spread = max(1.0, 1 + self.kurtosis / 2)
        return float(special.chdtrc(df / spread, self.pearson / spread))


def discrepancy(model: Model, point: Parameters) -> Discrepancy:
    """Given the most likely effects of any groups."""
    kernel, point = point.likelihood.kernel, with_modes(model, point)
    plain = kernel.core if kernel.shares_limits else kernel

    def totals(block: Block) -> Floats:
        rows, etas = block.outcomes, point.first_etas(block, own_rows=True)
        # A row with almost no expected count would otherwise swamp the rest.
        kurtosis = np.minimum(kernel.excess_kurtosis(rows, etas), 50.0) * np.isfinite(etas[MEAN])
        saturated = kernel.saturated(rows, etas)
        parts = (
            2 * (saturated - kernel.log_density(rows, etas)),
            pearson_residuals(kernel, rows, etas) ** 2,
            kurtosis / n_obs,
            saturated if plain is kernel else plain.saturated(rows, etas),
        )
        return np.array(list(map(rows.total, parts)))

    n_obs = model.census.n_obs
    deviance, *others = model.rows.sum(totals).tolist()
    return Discrepancy(max(deviance, 0.0), *others)


def likelihood_dispersion(model: Model, deviance: float) -> float:
    """The dispersion at which the normaliser's slope balances the deviance's."""
    likelihood, dispersion = model.likelihood, deviance / model.census.n_obs

    def tally(block: Block) -> list[Floats]:
        weights, which = np.unique(block.full(block.outcomes.weights), return_inverse=True)
        return [np.array([weights, np.bincount(which, block.full(block.outcomes.frequencies))])]

    weights, counts = (
        np.hstack(model.rows.sum(tally))
        if model.census.weighted
        else np.c_[[1, model.census.n_obs]]
    )
    rows = Outcomes(0.0, weights=weights[:, None])

    def sides(etas: Etas) -> Floats:
        if not likelihood.normaliser_needs_rows:
            return counts @ likelihood.saturated(rows, etas)
        return model.rows.sum(
            lambda b: (
                b.full(b.outcomes.frequencies) @ likelihood.saturated(b.outcomes.as_column(), etas)
            )
        )

    for _ in range(100 * (deviance > 0)):
        etas = {DISPERSION.name: np.log(dispersion) + np.array([-1e-4, 1e-4])}
        previous, dispersion = dispersion, deviance * 1e-4 / float(sides(etas) @ [1, -1])
        if abs(dispersion / previous - 1) < 1e-9:
            break
    return dispersion


def submodel(problem: Problem, point: Parameters, bases: Mapping[str, Floats]) -> Problem:
    """The problem with some predictors confined, holding an auxiliary if its family's tests do."""
    likelihood, free = problem.likelihood, point.free_auxiliaries
    for name in likelihood.held_in_tests:
        likelihood = (
            holding(likelihood, {name: free[name][0]}) if name in free else likelihood.at_edge(name)
        )
    problem = problem.with_likelihood(likelihood)
    return replace(problem, basis=problem.layout.subspace(bases)) if bases else problem


def null_deviance(model: Model, problem: Problem, point: Parameters) -> float:
    """Of the intercept with the offset, or of the offset alone if there is no intercept."""
    basis = model.encoder.codings[MEAN].coordinates.span([0] if model.design.has_intercept else [])
    try:
        null = solve(submodel(problem, point, dict.fromkeys(model.layout.of_formula(MEAN), basis)))
    except Infeasible:
        return np.inf
    except FitError:
        warn("The null deviance is NaN, since the model with no predictors could not be fitted.")
        return np.nan
    return discrepancy(model, null.parameters).deviance
