"""From a model and options to draws from its posterior."""

from typing import Any

import numpy as np

from dualglm.arrays import Floats
from dualglm.mcmc.chains import Chains, Record
from dualglm.mcmc.checks.notes import sampling_notes
from dualglm.mcmc.checks.sensitivity import prior_notes, refuse_improper
from dualglm.mcmc.density.collapsed import Integral, marginal_log_likelihoods
from dualglm.mcmc.density.laplace import laplace_geometry
from dualglm.mcmc.density.posterior import Posterior, parameter_names
from dualglm.mcmc.export.pymc_model import Addition, model_in, source_in_memory
from dualglm.mcmc.rescaling import require_rescalable, rescaled
from dualglm.mcmc.samplers.run import Options
from dualglm.mcmc.samplers.sampling import check_size, sample
from dualglm.mle.maximum import Maximum
from dualglm.model.model import Model
from dualglm.results.description import library_versions
from dualglm.results.uncertainty.draws import Draws
from dualglm.results.uncertainty.parameters import Parameters


def sample_posterior(model: Model, mle: Maximum | None = None, **given: Any) -> Chains:
    options = Options.of(model.rows.in_memory, **given)
    check_size(model, options)
    posterior = Posterior.of(model, mle)
    refuse_improper(posterior)
    if model.has_sampling_weights:
        require_rescalable(posterior)
    result = sample(posterior, options)
    run = result.run
    values = posterior.parameters(run.vectors)
    totals = {}
    effects = run.effects
    if run.densities is not None:  # The sampler integrated any effects out.
        integral = Integral.of(model)
        effects = integral.effect_draws(values, result.options.seed)
        if integral.total_name is not None:
            totals[integral.total_name] = run.densities
    if model.has_sampling_weights:
        values = rescaled(posterior, values)
        totals = {}
    notes = (
        *model.notes,
        *(note for note in posterior.mle.notes if note.code == "overdispersion"),
        *posterior.mle.serial_notes(),
        *prior_notes(posterior),
        *sampling_notes(result, parameter_names(model)),
    )
    return Chains(
        model,
        Draws(posterior.prior.centring.model_values(model, values)),
        notes,
        options=result.options,
        statistics=run.statistics,
        log_priors=_log_priors(posterior, values),
        record=_record(posterior, result.options),
        totals=totals,
        effect_draws=effects,
    )


def build_model(model: Model, add_to_predictor: Addition = None) -> Any:
    """Return the same posterior as a PyMC model."""
    source_in_memory(model)
    model.refuse_sampling_weights("a PyMC model", "dg.fit(spec, 'mcmc') rescales its own draws.")
    posterior = Posterior.of(model)
    refuse_improper(posterior)
    return model_in(posterior, laplace_geometry(posterior), add_to_predictor)


def _log_priors(posterior: Posterior, values: Parameters) -> Floats:
    """Return them on the scales where they are stated: a Jacobian is no part of what they say."""
    free = values.free_auxiliaries
    slopes = (x.value_slope(x.value(free[name])) for name, x in posterior.model.auxiliaries.items())
    return posterior.prior.log_density(values) - sum(map(np.log, slopes))


def _record(posterior: Posterior, options: Options) -> Record:
    mode_loglik = np.nan
    if posterior.model.has_likelihood:
        mode_loglik = marginal_log_likelihoods(posterior.model, posterior.mode_parameters)[0]
    sampler = [options.sampler] if options.sampler in ("nutpie", "pymc") else []
    return Record(
        mode=posterior.mode.point.vector,
        mode_loglik=mode_loglik,
        temperature=posterior.temperature,
        priors=posterior.prior.statements,
        versions=library_versions("arviz-stats", *sampler),
    )
