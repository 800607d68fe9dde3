"""The posterior density in numpy, with any observation effects integrated out, and its mode."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from dualglm.arrays import Floats
from dualglm.errors import FitError
from dualglm.mcmc.density.collapsed import Integral
from dualglm.mcmc.priors.choice import build_prior
from dualglm.mcmc.priors.densities import JointPrior
from dualglm.mle.fitting import maximise
from dualglm.mle.maximum import Maximum
from dualglm.mle.optimiser.newton import Settings
from dualglm.mle.optimiser.optimum import Optimum
from dualglm.mle.optimiser.problem import Problem
from dualglm.mle.search.solve import solve
from dualglm.model.families.base import Likelihood
from dualglm.model.families.parameter import DISPERSION
from dualglm.model.integration.rules import QUADRATURE
from dualglm.model.layout import Layout
from dualglm.model.model import Model
from dualglm.model.modifiers.zeros import ZERO
from dualglm.results.uncertainty.parameters import Parameters, user_coefficients

_MODE_SETTINGS = Settings(tol=1e-6, max_iter=300)
_FARTHEST_ZERO_START = 5

_MOST_ITERATIONS = 1_000
"""A likelihood that is all but flat takes many steps to climb, yet its posterior is ordinary."""


@dataclass(frozen=True)
class Posterior:
    mle: Maximum
    prior: JointPrior

    @classmethod
    def of(cls, model: Model, mle: Maximum | None = None) -> "Posterior":
        mle = mle or maximise(model, max_iter=_MOST_ITERATIONS)
        if model.scale.is_quasi and model.scale.known is None and mle.fits_exactly:
            raise FitError(
                "The model fits these data exactly, so the quasi-posterior has no dispersion. "
                "Give dispersion=."
            )
        return cls(mle, build_prior(mle))

    @property
    def model(self) -> Model:
        return self.mle.model

    @property
    def temperature(self) -> float:
        return self.model.scale.temperature(self.mle.dispersion)

    @cached_property
    def layout(self) -> Layout:
        """The samplers' vectors have the terms' parameters on which the priors are set."""
        return replace(self.model.layout, latent=self.prior.centring.latent)

    def parameters(self, vectors: Floats) -> Parameters:
        return Parameters(self.model.likelihood, self.layout, vectors)

    def log_density(self, vectors: Floats) -> tuple[Floats, Floats]:
        """Return each column's density up to a constant, and its likelihood's part, untempered."""
        values = self.parameters(vectors)
        # Quadrature has as many nodes as the MLE needed, even where Laplace's error was small.
        nodes = max(self.mle.optimum.problem.rule.nodes, QUADRATURE.nodes)
        likelihoods = Integral.of(self.model).densities(values, nodes)
        density = likelihoods / self.temperature + self.prior.log_density(values)
        return np.where(np.isnan(density), -np.inf, density), likelihoods

    def _likelihood_with(self, free: Mapping[str, float]) -> Likelihood:
        layout = self.model.layout.without_terms
        edges = layout.auxiliaries.keys() - free.keys()
        return reduce(lambda each, name: each.at_edge(name), edges, self.model.likelihood)

    def conditional(self, free: Mapping[str, float]) -> Problem:
        """Return the coefficients' posterior. An auxiliary that is not given is on its edge."""
        layout = self.model.layout
        problem = replace(self.mle.problem, layout=layout, origin=np.zeros(layout.size))
        return replace(
            problem.with_likelihood(self._likelihood_with(free)).holding(free),
            penalty=self.prior.coefficients,
            dispersion=1.0,
            temperature=self.temperature,
        )

    @cached_property
    def mode_auxiliaries(self) -> dict[str, float]:
        """These are the model's free values at the MLE, for auxiliaries that are not on an edge."""
        if self.model.scale.is_profiled and self.mle.fits_exactly:
            draws = self.prior.auxiliaries[DISPERSION.name].sample(np.random.default_rng(0), 1_000)
            return {DISPERSION.name: float(np.log(np.median(draws)))}
        # The terms of a part that is on its edge are taken to have no effects.
        latent = self.model.latent
        absent = dict.fromkeys(latent.parameters, 0.0) | dict.fromkeys(latent.sd_sizes, -np.inf)
        return absent | self.mle.likelihood_point.first_free

    @cached_property
    def mode(self) -> Optimum:
        centre = self.mle.uncertainty.centre
        separation = centre.limit.separation
        problem = self.conditional(self.mode_auxiliaries)
        if separation is not None and separation.is_exact:
            return solve(problem, _MODE_SETTINGS, search=False)
        start = centre.layout.split(centre.vector[:, 0])
        if (separation is not None or centre.edges) and len(problem.layout.regressions) > 1:
            start = _drawn_in(problem, start, centre.edges)
        return solve(problem, _MODE_SETTINGS, start, search=False)

    @property
    def mode_parameters(self) -> Parameters:
        likelihood = self._likelihood_with(self.mode_auxiliaries)
        vector = self.model.layout.joined({**self.mode.named, **self.mode_auxiliaries})
        return Parameters(likelihood, self.model.layout, vector[:, None], self.mode.limit)


def _drawn_in(problem: Problem, start: dict[str, Floats], edges: list[str]) -> dict[str, Floats]:
    """Draw back the predictors that the likelihood alone sent to an edge or to a limit."""
    for name, each in problem.layout.regressions.items():
        if name in edges and each.level is not None:
            start[name] = -2 * each.parameter.power * each.level
        elif name == ZERO:
            start[name] = start[name] / max(1.0, np.abs(start[name]).max() / _FARTHEST_ZERO_START)
    return start


def parameter_names(model: Model) -> list[str]:
    return [*model.coefficients.names, *model.auxiliaries]


def parameter_draws(model: Model, values: Parameters) -> Floats:
    """Return a row for each of `parameter_names`."""
    return np.vstack([user_coefficients(model.coefficients, values), *values.auxiliaries.values()])
