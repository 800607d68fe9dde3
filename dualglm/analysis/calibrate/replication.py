"""Simulated responses on a model's own design, and what each engine makes of them."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dualglm import limits
from dualglm.analysis.nesting import aligned_blocks
from dualglm.analysis.replicates import reason_of, refitted, with_responses
from dualglm.arrays import Floats
from dualglm.errors import DualGLMError, FitError, SpecError
from dualglm.mcmc.fit import MCMCFit
from dualglm.mcmc.fitting import sample_posterior
from dualglm.mle.fit import MLEFit
from dualglm.mle.intervals import profile_intervals
from dualglm.mle.optimiser.problem import Problem
from dualglm.mle.search.solve import solve
from dualglm.model.data.rows import Block
from dualglm.model.integration.pattern import Pattern
from dualglm.model.model import Model
from dualglm.model.spec import Spec, model_of
from dualglm.model.terms.latent import Latent
from dualglm.results.fit import Fit
from dualglm.results.uncertainty.parameters import Parameters

_ROWS_FOR_THE_LIMIT = 200_000
_WORST_R_HAT = 1.1


@dataclass(frozen=True)
class Outcome:
    """One replicate. `intervals` holds rows of estimate, lower and upper, by kind."""

    intervals: dict[str, Floats]
    reason: str
    """This is the first failure, if there was any."""
    separated: bool = False


@dataclass(frozen=True)
class Experiment:
    spec: Spec
    block: Block
    """The model's rows, with repeats written out."""
    truth: Parameters
    truth_block: Block
    kinds: tuple[str, ...]
    level: float
    mcmc: dict[str, Any]
    is_own_truth: bool

    @classmethod
    def of(
        cls, spec: Spec, truth: Fit, kinds: tuple[str, ...], level: float, mcmc: dict[str, Any]
    ) -> "Experiment":
        block, truth_block = (
            each.repeated() for each in aligned_blocks(model_of(spec), truth.solution.model)
        )
        if not np.array_equal(block.outcomes.y, truth_block.outcomes.y):
            raise SpecError("truth must be a fit to the same rows, in the same order.")
        centre = truth.solution.inference.centre
        return cls(spec, block, centre, truth_block, kinds, level, mcmc, truth.spec is spec)

    def _simulate(self, count: int, random: np.random.Generator) -> Floats:
        values = self.truth.take(np.zeros(count, int)).with_new_groups(random)
        return values.simulate(self.truth_block, random)

    def targets(self, random: np.random.Generator) -> Floats:
        """What the coefficients estimate: the fit to unlimited data from the truth (White 1982)."""
        model, truth, block = model_of(self.spec), self.truth, self.block
        fitted = model.likelihood
        if truth.likelihood == fitted or len(truth.likelihood.kernel.parameters) == 1:
            # With the same row effects on both sides, or none, the conditional means must match.
            fitted = fitted.given_effects
            truth = replace(truth, likelihood=truth.likelihood.given_effects)
        if self.is_own_truth:
            limit = self.truth
        elif not (fitted.is_set_by_means and _has_mean_alone(model)):
            limit = solve(self._at_length(random)).parameters.within(model.layout)
        else:
            truth = replace(truth, averages_groups=True)
            means = truth.mean(truth.first_etas(self.truth_block, True))
            outcomes = replace(block.outcomes, y=means * self.truth_block.outcomes.trials)
            problem = Problem.of(with_responses(model, block, outcomes))
            optimum = solve(problem.with_likelihood(problem.likelihood.core))
            limit = optimum.parameters.within(model.layout)
        return (model.coefficients.to_user @ limit.coefficients)[model.coefficients.kept, 0]

    def _at_length(self, random: np.random.Generator) -> Problem:
        """Many copies of the design, each with groups of its own."""
        model = model_of(self.spec)
        size = len(self.block)
        crossed = Pattern(model.latent.terms, self.block.term_rows).dense_size
        count = math.ceil(_ROWS_FOR_THE_LIMIT / size)
        if crossed:
            count = min(count, limits.CROSSED_EFFECTS // (4 * crossed) + 1)
        stacked = self.block.take(np.repeat(np.arange(size), count))
        copies = np.tile(np.arange(count), size)
        term_rows = {key: rows.in_copies(copies, count) for key, rows in stacked.term_rows.items()}
        stacked = replace(stacked, term_rows=term_rows)
        y = self._simulate(count, random).ravel()
        outcomes = model.likelihood.as_recorded(stacked.outcomes, y, random)
        problem = Problem.of(with_responses(model, stacked, outcomes))
        latent = Latent(tuple(term.copies(count) for term in model.latent))
        return replace(problem, layout=replace(problem.layout, latent=latent))

    def replicate(self, random: np.random.Generator) -> Outcome:
        model = model_of(self.spec)
        try:
            mle = refitted(self.spec, self.block, self._simulate(1, random)[:, 0], random)
        except DualGLMError as error:
            return Outcome({}, reason_of(error))
        intervals = {}
        reason = ""
        for kind in self.kinds:
            seed = int(random.integers(2**31))
            try:
                intervals[kind] = self._interval(kind, mle, seed)[model.coefficients.kept]
            except DualGLMError as error:
                reason = reason or reason_of(error)
        return Outcome(intervals, reason, mle.solution.optimum.separation is not None)

    def _interval(self, kind: str, mle: MLEFit, seed: int) -> Floats:
        if kind == "wald":
            return np.column_stack([mle.coef, mle.interval(self.level)])
        if kind == "profile":
            ends = profile_intervals(mle.solution, self.level, with_auxiliary=False)
            return np.column_stack([mle.coef, ends])
        options = {"draws": 500, **self.mcmc, "seed": seed, "cores": 1, "progress": False}
        chains = sample_posterior(mle.solution.model, mle.solution, **options)
        posterior = MCMCFit(self.spec, chains)
        if posterior.solution.diagnostics.worst_r_hat > _WORST_R_HAT:
            raise FitError(f"The chains did not mix: R-hat was above {_WORST_R_HAT}.")
        return np.column_stack([posterior.coef, posterior.interval(self.level)])


def _has_mean_alone(model: Model) -> bool:
    """Say whether nothing but the mean is left, once the family's own auxiliaries are gone."""
    return (
        len(model.layout.regressions) == 1
        and len(model.layout.within(model.likelihood.core).predictors) == 1
    )
