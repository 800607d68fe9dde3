"""The posterior density in numpy, with any observation effects integrated out, and its mode."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dualglm.arrays import Floats
from dualglm.errors import FitError
from dualglm.mcmc.prior import Prior, build_prior
from dualglm.mle.fit import MLEFit
from dualglm.mle.fitting import fit_mle
from dualglm.mle.optimum import Optimum
from dualglm.mle.problem import Problem, slack
from dualglm.mle.solve import solve
from dualglm.mle.statistics import weight_counts
from dualglm.model.families import DispersionFamily, MixtureFamily
from dualglm.model.ops import NUMPY
from dualglm.model.rows import Block
from dualglm.model.spec import Spec
from dualglm.results.uncertainty import Parameters

CELLS_IN_CACHE = 120_000


def kernel_totals(spec: Spec, values: Parameters) -> Floats:
    """For each value, the weighted sum of the rows' kernels: all of them in one pass."""
    family = values.family

    def total(block: Block) -> Floats:
        sums = np.zeros(len(values))
        for piece in block.pieces(len(values), CELLS_IN_CACHE):
            eta = values.predictor(piece.x, piece.offset, own_rows=True)
            rows = piece.outcomes
            sums += piece.full(rows.mass).copy() @ family.log_kernel(
                rows.as_column(), eta, values.auxiliary, NUMPY
            )
            if family.walls:
                sums[slack(family, eta).min(axis=0, initial=np.inf) < 0] = -np.inf
        return sums

    totals = spec._rows.sum(total)
    return np.where(np.isnan(totals), -np.inf, totals)


def log_densities(spec: Spec, values: Parameters, kernels: Floats) -> Floats:
    """From the kernels' totals to all of the log-likelihood that depends on parameters."""
    family, dispersions = values.family, values.auxiliary
    if not isinstance(family, DispersionFamily) or dispersions is None:
        return kernels
    tally, totals = weight_counts(spec), kernels / dispersions
    for weights, counts in np.array_split(
        tally, 1 + tally.shape[1] * len(values) // CELLS_IN_CACHE, axis=1
    ):
        totals += counts @ family.log_normaliser(weights[:, None] / dispersions, NUMPY)
    return totals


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
        known = (
            np.full(coefficients.shape[1], self.spec._known_dispersion)
            if isinstance(family, DispersionFamily)
            else None
        )
        return Parameters(family, coefficients, known)

    def log_density(self, coefficients: Floats, free: Floats | None) -> tuple[Floats, Floats]:
        """Up to a constant, in γ and the free auxiliary; and the kernels' totals."""
        values = self.parameters(coefficients, free)
        kernels = kernel_totals(self.spec, values)
        density = log_densities(
            self.spec, values, kernels
        ) / self.temperature + self.prior.coefficients.log_density(coefficients)
        if self.prior.auxiliary is not None:
            density += self.prior.auxiliary.log_density(free)
        return np.where(np.isnan(density), -np.inf, density), kernels

    def conditional(self, auxiliary: float | None) -> Problem:
        """The likelihood times the coefficients' prior, at one value of the auxiliary."""
        family = self.spec._family
        problem = replace(
            self.mle._problem, penalty=self.prior.coefficients, unit=1.0, divisor=self.temperature
        )
        if isinstance(family, MixtureFamily):
            return (
                replace(problem, held_auxiliary=auxiliary)
                if auxiliary
                else replace(problem, family=family.plain)
            )
        return replace(problem, divisor=auxiliary) if auxiliary else problem

    @cached_property
    def mode_auxiliary(self) -> float | None:
        """The auxiliary's ML value; None if there is none, or it is on its edge."""
        value = self.mle._likelihood_point.auxiliary
        if (
            self.prior.auxiliary is not None
            and isinstance(self.spec._family, DispersionFamily)
            and self.mle._fits_exactly
        ):
            return float(np.median(self.prior.auxiliary.sample(np.random.default_rng(0), 1_000)))
        return None if value is None else float(value[0])

    @cached_property
    def mode(self) -> Optimum:
        start = (
            None
            if self.mle._optimum.separation
            else self.mle._uncertainty.centre.coefficients[:, 0]
        )
        return solve(self.conditional(self.mode_auxiliary), start=start, search=False)

    @property
    def mode_parameters(self) -> Parameters:
        auxiliary = None if self.mode_auxiliary is None else np.array([self.mode_auxiliary])
        return Parameters(
            self.mode.problem.family,
            self.mode.point.coefficients[:, None],
            auxiliary,
            self.mode.limit,
        )
