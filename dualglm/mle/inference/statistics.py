"""Totals over the rows at an estimate: deviance, Pearson's statistic and log-likelihood."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from dualglm.arrays import Floats
from dualglm.errors import FitError, warn
from dualglm.mle.optimiser.optimum import Infeasible
from dualglm.mle.optimiser.problem import Problem
from dualglm.mle.search.solve import solve
from dualglm.model.data.rows import Block
from dualglm.model.families.base import Etas
from dualglm.model.families.parameter import DISPERSION, MEAN
from dualglm.model.families.wrappers import holding
from dualglm.model.model import Model
from dualglm.model.outcomes import Outcomes
from dualglm.results.rowwise.residuals import pearson_residuals
from dualglm.results.uncertainty.effects import FittedEffects
from dualglm.results.uncertainty.parameters import Parameters

_STEP = 1e-4
_LARGEST_KURTOSIS = 50.0  # A row with almost no expected count would otherwise swamp the rest.


@dataclass(frozen=True)
class Discrepancy:
    deviance: float
    pearson: float
    kurtosis: float
    """This is the rows' mean excess kurtosis."""
    saturated: float = 0.0
    """This is the kernel's total in the saturated model, which for a mixture is its core's."""
    scaled_deviance: float = np.nan
    """This is twice the kernel's shortfall from that model. It shows if a family has changed."""

    def overdispersion_p(self, df: float) -> float:
        """Make Pearson's test, with χ² scaled to the statistic's variance (Satterthwaite 1946)."""
        spread = max(1.0, 1 + self.kurtosis / 2)
        return float(special.chdtrc(df / spread, self.pearson / spread))


def discrepancy(model: Model, point: Parameters) -> Discrepancy:
    """Return the totals in the family's own units, given the most likely effects."""
    kernel = point.likelihood.kernel
    reference = kernel.core if kernel.shares_limits else kernel
    point = FittedEffects(model, point).parameters
    n_obs = model.census.n_obs

    def totals(block: Block) -> Floats:
        rows = block.outcomes
        etas = point.first_etas(block, own_rows=True)
        kurtosis = np.minimum(kernel.excess_kurtosis(rows, etas), _LARGEST_KURTOSIS)
        saturated = kernel.saturated(rows, etas)
        scaled = 2 * (saturated - kernel.log_density(rows, etas))
        conditional, given = kernel.conditioned(rows, etas)
        if conditional is kernel:
            deviances = scaled * kernel.family_dispersion(etas)
        else:
            deviances = conditional.deviance(rows, given)
        parts = (
            deviances,
            pearson_residuals(conditional, rows, given) ** 2,
            kurtosis * np.isfinite(etas[MEAN]) / n_obs,
            saturated if reference is kernel else reference.saturated(rows, etas),
            scaled,
        )
        return np.array([rows.total(part) for part in parts])

    deviance, pearson, kurtosis, saturated, scaled = model.rows.sum(totals).tolist()
    return Discrepancy(max(deviance, 0.0), pearson, kurtosis, saturated, max(scaled, 0.0))


def likelihood_dispersion(model: Model, deviance: float) -> float:
    """Find the likeliest dispersion, at which the normaliser's slope balances the deviance."""
    from scipy.optimize import root_scalar

    if not deviance > 0:
        return deviance
    normalisers = _normaliser_total(model)

    def score(log_dispersion: float) -> float:
        below, above = normalisers({DISPERSION.name: log_dispersion + np.array([-_STEP, _STEP])})
        return float(np.log(deviance * _STEP / (below - above))) - log_dispersion

    start = np.log(deviance / model.census.n_obs)
    search = root_scalar(score, x0=start, x1=start + 0.1, xtol=1e-8, method="secant")
    if not search.converged:
        raise FitError(
            "The dispersion's maximum-likelihood value could not be found, so there is no "
            "log-likelihood. Give the dispersion as a number, or use another family."
        )
    return float(np.exp(search.root))


def _normaliser_total(model: Model) -> Callable[[Etas], Floats]:
    """Return the saturated model's log density, as a function of values of the log dispersion."""
    likelihood = model.likelihood

    def over_rows(etas: Etas) -> Floats:
        def total(block: Block) -> Floats:
            rows = block.outcomes
            return block.full(rows.frequencies) @ likelihood.saturated(rows.as_column(), etas)

        return model.rows.sum(total)

    def tally(block: Block) -> list[Floats]:
        weights, which = np.unique(block.full(block.outcomes.weights), return_inverse=True)
        return [np.array([weights, np.bincount(which, block.full(block.outcomes.frequencies))])]

    if likelihood.family.normaliser_needs_rows:
        return over_rows
    tallies = model.rows.sum(tally) if model.census.weighted else [[[1], [model.census.n_obs]]]
    weights, counts = np.hstack(tallies)
    return lambda etas: counts @ likelihood.saturated(Outcomes(0.0, weights=weights[:, None]), etas)


def submodel(problem: Problem, point: Parameters, bases: Mapping[str, Floats]) -> Problem:
    """Confine some predictors, and hold any auxiliary that the family's tests hold."""
    likelihood = problem.likelihood
    free = point.free_auxiliaries
    for name in likelihood.held_in_tests:
        if name in free:
            likelihood = holding(likelihood, {name: free[name][0]})
        else:
            likelihood = likelihood.at_edge(name)
    problem = problem.with_likelihood(likelihood)
    return replace(problem, basis=problem.layout.subspace(bases)) if bases else problem


def deviance_within(
    model: Model, problem: Problem, point: Parameters, bases: Mapping[str, Floats]
) -> float:
    """Return the deviance of a smaller model, with the variance parameters held at `point`.

    Estimated anew, they would take up what the smaller mean leaves unexplained, and its deviance
    would not rise. They include the coefficients of a dispersion formula.
    """
    for name in point.edges:
        if name in problem.layout.predictors:
            problem = problem.with_likelihood(problem.likelihood.at_edge(name))
    values = point.layout.split(point.vector[:, 0])
    with_variances = problem.layout
    problem = problem.holding({name: values[name][0] for name in problem.layout.auxiliaries})
    layout = problem.layout
    held = {name: values[name] for name in layout.of_formula("dispersion")}
    confined = {**bases, **{name: np.zeros((len(each), 0)) for name, each in held.items()}}
    origin = layout.joined({MEAN: np.zeros(layout[MEAN].size), **held})
    optimum = solve(replace(problem, origin=origin, basis=layout.subspace(confined)))
    smaller = optimum.parameters.within(with_variances.within(optimum.problem.likelihood))
    for name in layout.latent.parameters:
        smaller = smaller.setting(name, values[name])
    return discrepancy(model, smaller).deviance


def null_deviance(model: Model, problem: Problem, point: Parameters) -> float:
    """Return the deviance of the intercepts and offsets alone, at `point`'s auxiliaries.

    It is NaN if they cannot give every row a valid mean.
    """
    bases: dict[str, Floats] = {}
    for formula, (design, coordinates) in model.encoder.codings.items():
        intercept = coordinates.span([0] if design.has_intercept else [])
        bases |= dict.fromkeys(model.layout.of_formula(formula), intercept)
    problem = problem.without_terms.with_likelihood(problem.likelihood.given_effects)
    try:
        return deviance_within(model, problem, point, bases)
    except Infeasible:
        return np.nan
    except FitError:
        warn("The null deviance is NaN, since the model with no predictors could not be fitted.")
        return np.nan
