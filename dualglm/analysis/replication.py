"""Simulated responses on a model's own design, and what each engine makes of them."""

import copy
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dualglm.analysis.nesting import aligned_blocks
from dualglm.arrays import Floats
from dualglm.errors import DualGLMError, FitError, SpecError
from dualglm.mcmc.fitting import fit_mcmc
from dualglm.mle.fit import MLEFit
from dualglm.mle.fitting import fit_mle
from dualglm.mle.intervals import profile_intervals
from dualglm.mle.problem import Problem
from dualglm.mle.solve import solve
from dualglm.model.rows import Block, MemoryRows
from dualglm.model.spec import Spec
from dualglm.results.fit import Fit
from dualglm.results.uncertainty import Parameters

_ROWS_FOR_THE_LIMIT = 200_000


def with_responses(spec: Spec, block: Block, y: Floats) -> Spec:
    """The spec with other responses. Only its rows change, so it serves for fitting alone."""
    census = replace(spec._census, n_obs=len(y), rows=len(y))
    rows = MemoryRows([replace(block, outcomes=replace(block.outcomes, y=y))])
    changed = copy.copy(spec)
    vars(changed).update(_rows=rows, _prepared=replace(spec._prepared, census=census))
    return changed


@dataclass(frozen=True)
class Outcome:
    """One replicate. `intervals` holds rows of estimate, lower and upper, by kind."""

    intervals: dict[str, Floats]
    failures: dict[str, str]
    separated: bool = False

    @property
    def reason(self) -> str:
        """The first failure, without the details that would keep like ones apart."""
        return next(iter(self.failures.values())).split(":")[0]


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

    @classmethod
    def of(
        cls, spec: Spec, truth: Fit, kinds: tuple[str, ...], level: float, mcmc: dict[str, Any]
    ) -> "Experiment":
        block, truth_block = (each.repeated() for each in aligned_blocks(spec, truth.spec))
        if not np.array_equal(block.outcomes.y, truth_block.outcomes.y):
            raise SpecError("truth must be a fit to the same rows, in the same order.")
        return cls(spec, block, truth._uncertainty.centre, truth_block, kinds, level, mcmc)

    def _eta(self) -> Floats:
        return self.truth.predictor_to_simulate(self.truth_block)

    def _simulate(self, count: int, random: np.random.Generator) -> Floats:
        with np.errstate(all="ignore"):
            eta = np.repeat(self._eta(), count, axis=1)
            return self.truth.family.sample(
                self.truth_block.outcomes.as_column(), eta, self.truth.auxiliary, random
            )

    def targets(self, random: np.random.Generator) -> Floats:
        """What the coefficients estimate: the fit to unlimited data from the truth (White 1982)."""
        spec, truth, block = self.spec, self.truth, self.block
        conditional = spec.observation_effects and truth.family != truth.family.plain
        if conditional and truth.family != spec._family:
            count = math.ceil(_ROWS_FOR_THE_LIMIT / len(block))
            stacked = block.take(np.repeat(np.arange(len(block)), count))
            responses = self._simulate(count, random).ravel()
            problem = Problem.of(with_responses(spec, stacked, responses))
        else:
            # With the same effects on both sides, it is the conditional means that must match.
            family = truth.family.plain if conditional else truth.family
            means = family.mean(self._eta(), truth.auxiliary)[:, 0]
            expected = with_responses(spec, block, means * self.truth_block.outcomes.trials)
            problem = replace(Problem.of(expected), family=spec._family.plain)
        coordinates = spec._coordinates
        return (coordinates.to_user @ solve(problem).point.coefficients)[coordinates.kept]

    def run(self, seeds: list[np.random.SeedSequence]) -> list[Outcome]:
        return [self._replicate(np.random.default_rng(seed)) for seed in seeds]

    def _replicate(self, random: np.random.Generator) -> Outcome:
        y = self._simulate(1, random)[:, 0]
        spec = with_responses(self.spec, self.block, y)
        try:
            for rows, fault, _ in spec._family.objections(replace(self.block.outcomes, y=y)):
                if np.any(rows):
                    raise FitError(f"A simulated response {fault.rstrip(',')}.")
            mle = fit_mle(spec)
        except DualGLMError as error:
            return Outcome({}, dict.fromkeys(self.kinds, str(error)))
        intervals, failures = {}, {}
        for kind in self.kinds:
            seed = int(random.integers(2**31))
            try:
                intervals[kind] = self._interval(kind, mle, seed)[spec._coordinates.kept]
            except DualGLMError as error:
                failures[kind] = str(error)
        return Outcome(intervals, failures, mle._optimum.separation is not None)

    def _interval(self, kind: str, mle: MLEFit, seed: int) -> Floats:
        if kind == "wald":
            return np.column_stack([mle.coef, mle.interval(self.level)])
        if kind == "profile":
            ends = profile_intervals(mle, self.level, with_auxiliary=False)
            return np.column_stack([mle.coef, ends])
        options = {
            "sampler": "independence",
            "draws": 500,
            **self.mcmc,
            "seed": seed,
            "cores": 1,
            "progress": False,
        }
        try:
            posterior = fit_mcmc(mle.spec, mle, **options)
        except FitError:
            if "sampler" in self.mcmc:
                raise
            posterior = fit_mcmc(mle.spec, mle, **{**options, "sampler": "nutpie"})
        if posterior._diagnostics.worst_r_hat > 1.1:
            raise FitError("The chains did not mix: R-hat was above 1.1.")
        return np.column_stack([posterior.coef, posterior.interval(self.level)])
