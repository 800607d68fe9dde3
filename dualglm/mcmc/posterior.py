"""The posterior density in numpy, with any observation effects integrated out, and its mode."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dualglm.arrays import Floats
from dualglm.errors import FitError
from dualglm.mcmc.likelihood import kernel_totals, log_densities
from dualglm.mcmc.prior import Prior
from dualglm.mcmc.prior_choice import build_prior
from dualglm.mle.fit import MLEFit
from dualglm.mle.fitting import fit_mle
from dualglm.mle.optimum import Optimum
from dualglm.mle.problem import Problem
from dualglm.mle.solve import solve
from dualglm.model.families import DispersionFamily, MixtureFamily
from dualglm.model.spec import Spec
from dualglm.results.expressions import user_coefficients
from dualglm.results.uncertainty import Parameters


@dataclass(frozen=True)
class Posterior:
    mle: MLEFit
    prior: Prior

    @classmethod
    def of(cls, spec: Spec, mle: MLEFit | None = None) -> "Posterior":
        mle = mle or fit_mle(spec)
        if spec._is_quasi and spec._known_dispersion is None and mle._fits_exactly:
            raise FitError(
                "The model fits these data exactly, so the quasi-posterior has no dispersion. "
                "Give dispersion=."
            )
        return cls(mle, build_prior(mle))

    @property
    def spec(self) -> Spec:
        return self.mle.spec

    @property
    def temperature(self) -> float:
        """What a quasi-likelihood is divided by; one for a likelihood."""
        return self.mle.dispersion if self.spec._is_quasi else 1.0

    def parameters(self, coefficients: Floats, free: Floats | None) -> Parameters:
        """From the coefficients and the auxiliary's free value, if one is sampled."""
        family, kind = self.spec._family, self.spec._sampled_auxiliary
        if kind is not None:
            return Parameters(family, coefficients, kind.value(free))
        if isinstance(family, DispersionFamily):
            known = np.full(coefficients.shape[1], self.spec._known_dispersion)
            return Parameters(family, coefficients, known)
        return Parameters(family, coefficients)

    def log_density(self, coefficients: Floats, free: Floats | None) -> tuple[Floats, Floats]:
        """Up to a constant, in γ and the free auxiliary; and the kernels' totals."""
        values = self.parameters(coefficients, free)
        kernels = kernel_totals(self.spec, values)
        density = log_densities(self.spec, values, kernels) / self.temperature
        density += self.prior.coefficients.log_density(coefficients)
        if self.prior.auxiliary is not None:
            density += self.prior.auxiliary.log_density(free)
        return np.where(np.isnan(density), -np.inf, density), kernels

    def conditional(self, auxiliary: float | None) -> Problem:
        """The likelihood times the coefficients' prior, at one value of the auxiliary."""
        family = self.spec._family
        problem = replace(
            self.mle._problem, penalty=self.prior.coefficients, unit=1.0, divisor=self.temperature
        )
        if not auxiliary:
            return replace(problem, family=family.plain)
        if isinstance(family, MixtureFamily):
            return replace(problem, held_auxiliary=auxiliary)
        return replace(problem, divisor=auxiliary)

    @cached_property
    def mode_auxiliary(self) -> float | None:
        """The auxiliary's ML value; None if there is none, or it is on its edge."""
        value = self.mle._likelihood_point.auxiliary
        is_dispersion = isinstance(self.spec._family, DispersionFamily)
        if self.prior.auxiliary is not None and is_dispersion and self.mle._fits_exactly:
            return float(np.median(self.prior.auxiliary.sample(np.random.default_rng(0), 1_000)))
        return None if value is None else float(value[0])

    @cached_property
    def mode(self) -> Optimum:
        estimate = self.mle._uncertainty.centre.coefficients[:, 0]
        start = None if self.mle._optimum.separation else estimate
        return solve(self.conditional(self.mode_auxiliary), start=start, search=False)

    @property
    def mode_parameters(self) -> Parameters:
        mode = self.mode
        return Parameters.single(
            mode.problem.family, mode.point.coefficients, self.mode_auxiliary, mode.limit
        )


def parameter_names(spec: Spec) -> list[str]:
    """The coefficients, then any sampled auxiliary."""
    kind = spec._sampled_auxiliary
    return spec.coefficient_names if kind is None else [*spec.coefficient_names, kind.name]


def parameter_draws(spec: Spec, values: Parameters) -> Floats:
    """A row for each of `parameter_names`."""
    draws = user_coefficients(spec._coordinates, values)
    if spec._sampled_auxiliary is None or values.auxiliary is None:
        return draws
    return np.vstack([draws, values.auxiliary])
