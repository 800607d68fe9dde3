"""Choosing a sampler, and running it until its draws can be trusted, within a bound."""

from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np

from dualglm import limits
from dualglm.errors import SpecError
from dualglm.mcmc.density.collapsed import Integral
from dualglm.mcmc.density.cone import Cone
from dualglm.mcmc.density.geometry import Geometry
from dualglm.mcmc.density.laplace import laplace_geometry
from dualglm.mcmc.density.posterior import Posterior, parameter_draws
from dualglm.mcmc.density.target import Target
from dualglm.mcmc.samplers.by_pymc import run_pymc
from dualglm.mcmc.samplers.diagnostics import LEAST_ESS, WORST_R_HAT, Diagnostics
from dualglm.mcmc.samplers.hmc import hmc_runs
from dualglm.mcmc.samplers.independence import nearly_normal, pilot, run_independence
from dualglm.mcmc.samplers.nuts import run_nuts
from dualglm.mcmc.samplers.run import AUTOMATIC, Options, Run
from dualglm.model.integration.nested import MOST_NESTED_EFFECTS
from dualglm.model.model import Model

MOST_RUNS = 4
MOST_THINNING = 16
_RUNS_BEFORE_NUTS = 3
_SMALLER_STEPS = (0.9, 0.97, 0.995)
_CAREFUL_TUNE = {"hmc": 100, "nutpie": 400}
_WANTED_ESS = 1_000
_THINNING_AIMS_AT_ESS = 1_500
_LEAST_ESS_TO_REFIT = 20
_LABOURED_STEPS = 300


def check_size(model: Model, options: Options) -> None:
    rank = model.coefficients.rank
    cells = 4.0 * options.chains * (options.draws + options.tune) * (rank + 8 + model.latent.count)
    limits.check_memory(cells, f"Keeping {options.draws:,} draws a chain", "Ask for fewer draws.")
    if model.latent.is_penalised and not model.rows.in_memory:
        raise SpecError(
            "The posterior of a curve or a ridge needs the data in memory. Give a pandas frame, or "
            "use method='mle', which works on partitions."
        )
    in_a_row = sum(term.width for term in model.latent)
    if in_a_row > MOST_NESTED_EFFECTS and not (model.rows.in_memory or model.is_linear):
        raise SpecError(
            "On Dask the posterior needs quadrature over a row's effects, and this model "
            f"has {in_a_row}, over the limit of {MOST_NESTED_EFFECTS}. Give a pandas frame, drop a "
            "slope, or use method='mle'."
        )
    if options.follows_gradient and not model.rows.in_memory:
        raise SpecError(
            "HMC and NUTS need the data in memory. With partitioned data leave sampler out."
        )
    if options.follows_gradient:
        cells = 3.0 * model.census.rows * rank
        limits.check_memory(
            cells, "The dense matrix for HMC or NUTS", "Use sampler='independence'."
        )
    elif not Integral.of(model).suits_independence_sampler:
        raise SpecError(
            "In memory, the independence sampler does not draw group effects. Leave sampler out."
        )


@dataclass(frozen=True)
class Sample:
    run: Run
    options: Options
    diagnostics: Diagnostics
    runs: int = 1

    @classmethod
    def of(cls, posterior: Posterior, run: Run, options: Options) -> "Sample":
        draws = parameter_draws(posterior.model, posterior.parameters(run.vectors))
        return cls(run, options, Diagnostics.of(draws, options.chains))

    @property
    def poorly_mixed(self) -> bool:
        total = self.options.total_draws
        # Below this many draws no amount of thinning would satisfy the diagnostics.
        return total >= LEAST_ESS and (
            self.diagnostics.least_ess < min(_WANTED_ESS, total / 2)
            or self.diagnostics.worst_r_hat > WORST_R_HAT
            or self.diagnostics.least_tail_ess < min(LEAST_ESS, total / 5)
        )

    @property
    def needs_smaller_steps(self) -> bool:
        return self.options.follows_gradient and (
            self.run.divergences > 0 or self.run.may_miss_tails
        )

    @property
    def is_sound(self) -> bool:
        return not (self.needs_smaller_steps or self.poorly_mixed)

    @property
    def steps_a_draw(self) -> float:
        return float(np.mean(self.run.statistics.get("n_steps", 0)))

    @property
    def faults(self) -> tuple[bool, int, bool]:
        """Of two runs, the one whose faults sort first is kept."""
        fails = self.diagnostics.least_ess < LEAST_ESS or self.diagnostics.worst_r_hat > WORST_R_HAT
        return fails, self.run.divergences, not self.is_sound


@dataclass(frozen=True)
class _Sampling:
    posterior: Posterior
    random: np.random.Generator

    def once(self, geometry: Geometry, options: Options) -> Sample:
        posterior = self.posterior
        seed = int(self.random.integers(2**31))
        if options.sampler == "hmc":
            return self._by_hmc(Target.of(posterior, geometry), options, seed)
        if options.sampler == "nutpie":
            run = run_nuts(Target.of(posterior, geometry), options, seed)
        elif options.sampler == "pymc":
            run = run_pymc(posterior, geometry, options, seed)
        else:
            run = run_independence(posterior, geometry, options, seed)
        return Sample.of(posterior, run, options)

    def _by_hmc(self, target: Target, options: Options, seed: int) -> Sample:
        """A run that has only mixed slowly is carried on, which wastes nothing."""
        with closing(hmc_runs(target, options, seed)) as runs:
            while True:
                found = Sample.of(self.posterior, *next(runs))
                thin = found.options.thin
                is_spent = thin >= MOST_THINNING or thin * found.steps_a_draw > _LABOURED_STEPS / 2
                if is_spent or found.needs_smaller_steps or not found.poorly_mixed:
                    return found

    def _is_bent_for(self, geometry: Geometry) -> bool:
        block = self.posterior.model.rows.collect(compact=True)
        return Cone.of(self.posterior, block, geometry) is not None

    def until_sound(self, geometry: Geometry, options: Options, most: int = MOST_RUNS) -> Sample:
        attempts = []
        while True:
            attempts.append(attempt := self.once(geometry, options))
            # Once trajectories are this long after a refit, a longer run would only take for ever.
            is_laboured = len(attempts) > 1 and attempt.steps_a_draw > _LABOURED_STEPS
            if attempt.is_sound or is_laboured or len(attempts) == most:
                break
            if options.sampler == "hmc" and not attempt.needs_smaller_steps:
                break  # It has already been carried on for as long as is useful.
            refitted, options = _repaired(attempt, geometry)
            # Bent coordinates were made for this geometry, and the draws describe the bend too.
            if not (options.follows_gradient and self._is_bent_for(geometry)):
                geometry = refitted
        return replace(min(reversed(attempts), key=lambda x: x.faults), runs=len(attempts))

    def by_the_quickest(self, geometry: Geometry, options: Options) -> Sample:
        """Try the samplers from the quickest to the most robust, until one leaves no doubt."""
        posterior = self.posterior
        is_suited = Integral.of(posterior.model, posterior.model.terms).suits_independence_sampler
        if is_suited and (near := nearly_normal(posterior, geometry, self.random)):
            found = self.once(near, options.using("independence"))
            if found.is_sound and not found.run.may_miss_tails:
                return found
        found = self.until_sound(geometry, options.using("hmc"), _RUNS_BEFORE_NUTS)
        if found.is_sound:
            return found
        last = self.until_sound(geometry, options.using("nutpie"))
        return replace(last, runs=found.runs + last.runs)


def sample(posterior: Posterior, options: Options) -> Sample:
    sampling = _Sampling(posterior, np.random.default_rng(options.seed))
    geometry = laplace_geometry(posterior)
    if options.sampler == AUTOMATIC:
        return sampling.by_the_quickest(geometry, options)
    if not options.follows_gradient:
        geometry = pilot(posterior, geometry, sampling.random)
    return sampling.until_sound(geometry, options)


def _repaired(attempt: Sample, geometry: Geometry) -> tuple[Geometry, Options]:
    """Whiten again. Take smaller steps after divergences, and more of them after poor mixing."""
    run = attempt.run
    options = attempt.options
    ess = attempt.diagnostics.least_ess
    if ess > _LEAST_ESS_TO_REFIT:
        geometry = geometry.refitted(run.vectors, np.ones(options.total_draws), ess)
    if attempt.needs_smaller_steps:
        higher = (rate for rate in _SMALLER_STEPS if rate > options.target_accept)
        accept = next(higher, options.target_accept)
        tune = max(options.tune, _CAREFUL_TUNE.get(options.sampler, 0))
        options = replace(options, target_accept=accept, tune=tune)
    if attempt.poorly_mixed and options.sampler != "hmc":
        shortfall = min(_THINNING_AIMS_AT_ESS, options.total_draws) / max(ess, 1.0)
        thin = options.thin * int(np.clip(np.ceil(shortfall), 2, 4))
        options = replace(options, thin=min(MOST_THINNING, thin))
    return geometry, options
