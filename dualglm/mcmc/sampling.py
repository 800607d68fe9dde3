"""Running a sampler until its draws can be trusted, within a bound, and saying if they cannot."""

from dataclasses import dataclass, replace

import numpy as np

from dualglm import limits
from dualglm.errors import Note, SpecError, listing
from dualglm.mcmc.diagnostics import LEAST_ESS, WORST_R_HAT, Diagnostics
from dualglm.mcmc.geometry import Geometry, laplace_geometry
from dualglm.mcmc.graph import Target, sampling_rows
from dualglm.mcmc.independence import pilot, run_independence
from dualglm.mcmc.nuts import run_nuts
from dualglm.mcmc.posterior import Posterior
from dualglm.mcmc.run import Options, Run
from dualglm.model.spec import Spec
from dualglm.results.expressions import user_coefficients
from dualglm.results.uncertainty import Parameters

MOST_RUNS = 4
MOST_THINNING = 16
_SMALLER_STEPS = (0.9, 0.97, 0.995)


def named_draws(spec: Spec, values: Parameters) -> tuple[list[str], np.ndarray]:
    """The names of the coefficients and of any sampled auxiliary, and their draws in rows."""
    names = spec.coefficient_names
    draws = user_coefficients(spec._coordinates, values)
    if spec._sampled_auxiliary is None or values.auxiliary is None:
        return names, draws
    return [*names, spec._sampled_auxiliary.name], np.vstack([draws, values.auxiliary])


def check_size(spec: Spec, options: Options) -> None:
    prepared = spec._prepared
    rank = prepared.encoder.coordinates.rank
    limits.check_memory(
        4.0 * options.chains * (options.draws + options.tune) * (rank + 8),
        f"Keeping {options.draws:,} draws a chain",
        "Ask for fewer draws.",
    )
    if options.sampler != "independence":
        if not spec._rows.in_memory:
            raise SpecError(
                "NUTS needs the data in memory. With partitioned data use sampler='independence'."
            )
        limits.check_memory(
            3.0 * prepared.census.rows * rank,
            "The dense matrix for NUTS",
            "Use sampler='independence'.",
        )


@dataclass(frozen=True)
class Sample:
    run: Run
    options: Options
    """As they stood for the run that was kept."""
    diagnostics: Diagnostics
    runs: int

    @property
    def poorly_mixed(self) -> bool:
        total = self.options.chains * self.options.draws
        # Below this many draws no amount of thinning would satisfy the diagnostics.
        return total >= LEAST_ESS and (
            self.diagnostics.least_ess < min(1_000, total / 2)
            or self.diagnostics.worst_r_hat > WORST_R_HAT
        )

    @property
    def faults(self) -> tuple[bool, int, bool]:
        return (
            self.diagnostics.least_ess < LEAST_ESS or self.diagnostics.worst_r_hat > WORST_R_HAT,
            self.run.divergences,
            self.poorly_mixed,
        )


def sample(posterior: Posterior, options: Options) -> Sample:
    random = np.random.default_rng(options.seed)
    geometry = laplace_geometry(posterior)
    by_nuts = options.sampler != "independence"
    block = sampling_rows(posterior) if by_nuts else None
    geometry = geometry if by_nuts else pilot(posterior, geometry, random)
    attempts = []
    for count in range(1, MOST_RUNS + 1):
        seed = int(random.integers(2**31))
        if block is not None:
            run = run_nuts(Target.of(posterior, block, geometry), options, seed)
        else:
            run = run_independence(posterior, geometry, options, seed)
        _, draws = named_draws(posterior.spec, posterior.parameters(run.coefficients, run.free))
        attempts.append(
            Sample(run, options, Diagnostics(draws.reshape(len(draws), options.chains, -1)), count)
        )
        # Once trajectories are this long after a refit, a longer run would only take for ever.
        laboured = count > 1 and np.mean(run.statistics.get("n_steps", 0)) > 300
        if laboured or not (run.divergences or attempts[-1].poorly_mixed):
            break
        geometry, options = _repaired(attempts[-1], geometry)
    return replace(min(reversed(attempts), key=lambda attempt: attempt.faults), runs=len(attempts))


def _repaired(attempt: Sample, geometry: Geometry) -> tuple[Geometry, Options]:
    """Whiten again on the draws; take smaller steps if they diverged, and more if they mixed
    poorly.
    """
    run, options, ess = attempt.run, attempt.options, attempt.diagnostics.least_ess
    if ess > 20:
        geometry = geometry.refitted(
            run.coefficients, run.free, np.ones(run.coefficients.shape[1]), ess
        )
    if run.divergences:
        accept = next(
            (rate for rate in _SMALLER_STEPS if rate > options.target_accept), options.target_accept
        )
        options = replace(options, target_accept=accept, tune=max(options.tune, 400))
    if attempt.poorly_mixed:
        wanted = min(1_500, options.chains * options.draws) / max(ess, 1.0)
        options = replace(
            options, thin=min(MOST_THINNING, options.thin * int(np.clip(np.ceil(wanted), 2, 4)))
        )
    return geometry, options


def sampling_notes(result: Sample, names: list[str]) -> list[Note]:
    notes, options, diagnostics = [], result.options, result.diagnostics
    if result.runs > 1:
        changes = [f"target_accept {options.target_accept:g}"] * (options.sampler != "independence")
        changes += [f"{options.thin} transitions for each draw"] * (options.thin > 1)
        notes.append(
            Note(
                "repaired",
                f"The sampler was run {result.runs} times, refitting its coordinates; the run "
                f"kept had {' and '.join(changes) or 'the first settings'}.",
            )
        )
    if count := result.run.divergences:
        message = (
            f"{count:,} of {options.chains * options.draws:,} draws followed a divergence, so the "
            "tails may be missed. Use priors='weak' or a simpler model, or compare with "
            "sampler='independence'."
        )
        notes.append(Note("divergences", message))
    if slow := tuple(
        name for name, ess in zip(names, diagnostics.ess_bulk, strict=True) if ess < LEAST_ESS
    ):
        message = (
            f"The draws of {listing(slow)} are worth as few as {diagnostics.least_ess:.0f} "
            f"independent ones, where {LEAST_ESS} are needed. Raise draws."
        )
        notes.append(Note("low_ess", message, slow))
    if apart := tuple(
        name for name, r_hat in zip(names, diagnostics.r_hat, strict=True) if r_hat > WORST_R_HAT
    ):
        message = (
            f"R-hat reaches {diagnostics.worst_r_hat:.3f} for {listing(apart)}, above "
            f"{WORST_R_HAT}. Raise draws and tune; if it stays, use priors='weak'."
        )
        notes.append(Note("high_rhat", message, apart))
    return notes
