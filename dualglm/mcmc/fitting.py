"""From a Spec and options to a posterior."""

from typing import Any

import numpy as np

from dualglm.arrays import Floats
from dualglm.mcmc.fit import MCMCFit, Record
from dualglm.mcmc.notes import sampling_notes
from dualglm.mcmc.posterior import Posterior, parameter_names
from dualglm.mcmc.run import Options, Run
from dualglm.mcmc.sampling import check_size, sample
from dualglm.mcmc.sensitivity import prior_sensitivity, refuse_improper, separation_notes
from dualglm.mle.fit import MLEFit
from dualglm.mle.statistics import log_likelihood
from dualglm.model.spec import Spec
from dualglm.results.description import library_versions
from dualglm.results.uncertainty import Draws

_LIBRARIES = {"nutpie": ("pytensor", "nutpie"), "pymc": ("pymc",), "independence": ()}


def fit_mcmc(spec: Spec, mle: MLEFit | None = None, **given: Any) -> MCMCFit:
    """`mle` is the spec's own plain maximum-likelihood fit, if it is already at hand."""
    options = Options.of(spec._rows.in_memory, **given)
    check_size(spec, options)
    posterior = Posterior.of(spec, mle)
    refuse_improper(posterior)
    result = sample(posterior, options)
    run = result.run
    values = posterior.parameters(run.coefficients, run.free)
    notes = (
        *spec._prepared.notes,
        *(note for note in posterior.mle.notes if note.code == "overdispersion"),
        *separation_notes(posterior),
        *prior_sensitivity(posterior),
        *sampling_notes(result, parameter_names(spec)),
    )
    log_priors = _log_priors(posterior, run)
    record = _record(posterior, options)
    fit = MCMCFit(spec, Draws(values), notes, result.options, run.statistics, log_priors, record)
    vars(fit)["_diagnostics"] = result.diagnostics
    if run.kernels is not None:
        vars(fit)["_kernels"] = run.kernels
    return fit


def _log_priors(posterior: Posterior, run: Run) -> Floats:
    """On the auxiliary's own scale: a Jacobian is no part of what the prior says."""
    prior, kind = posterior.prior, posterior.spec._sampled_auxiliary
    logs = prior.coefficients.log_density(run.coefficients)
    if prior.auxiliary is not None and kind is not None:
        log_jacobian = np.log(kind.value_slope(kind.value(run.free)))
        logs += prior.auxiliary.log_density(run.free) - log_jacobian
    return logs


def _record(posterior: Posterior, options: Options) -> Record:
    spec = posterior.spec
    return Record(
        mode=posterior.mode.point.coefficients,
        mode_loglik=np.nan if spec._is_quasi else log_likelihood(spec, posterior.mode_parameters),
        temperature=posterior.temperature,
        priors=posterior.prior.statements,
        versions=library_versions("arviz-stats", *_LIBRARIES[options.sampler]),
    )
