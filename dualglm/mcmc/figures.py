"""The plots that only a posterior has."""

from typing import Any

import numpy as np

from dualglm.mcmc.chains import Chains
from dualglm.mle.fitting import maximise
from dualglm.mle.maximum import Maximum
from dualglm.report import charts, plots
from dualglm.results.figures.diagnostics import MOST_PANELS
from dualglm.results.fit import PLOTS

POSTERIOR_PLOTS = (*PLOTS, "densities", "deviance", "trace", "rank")


def shown_parameters(fit: Chains) -> list[int]:
    """Return the parameters that a plot has room for."""
    known = np.flatnonzero(~np.isnan(fit.draws[:, 0])).tolist()
    return known if len(known) <= MOST_PANELS else [*known[: MOST_PANELS - 1], known[-1]]


def draw_densities(figure: Any, fit: Chains) -> None:
    curves = [charts.Density(fit.names[i], fit.draws[i]) for i in shown_parameters(fit)]
    charts.densities(figure, curves)


def draw_deviance(figure: Any, fit: Chains, mle: Maximum | None) -> None:
    """With a parameter beside the mean, it is −2 log-likelihood that the MLE minimises."""
    if len(fit.model.layout.predictors) > 1:
        fit.model.refuse_sampling_weights("a plot of its draws' misfit", "Plot the 'densities'.")
    mle = mle or maximise(fit.model)
    axes = plots.single(figure)
    if len(fit.model.layout.predictors) == 1:
        charts.deviance(axes, fit.deviances, mle.totals["deviance"], "deviance")
    else:
        charts.deviance(axes, -2 * fit.log_likelihoods, -2 * mle.loglik, "−2 log-likelihood")
