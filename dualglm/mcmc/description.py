"""A posterior's readable summary."""

from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd

from dualglm.mcmc.chains import Chains
from dualglm.mcmc.density.collapsed import Integral
from dualglm.mcmc.figures import draw_densities
from dualglm.report import numbers
from dualglm.report.document import Block, Document, Equations, Figure, Heading, Paragraph, Table
from dualglm.report.notation import as_unicode
from dualglm.results import description as shared
from dualglm.results.curves import curve_parameters
from dualglm.results.findings import about_ratios, lead
from dualglm.results.plain import reading_aids, title

_HEADINGS = ["", "mean", "sd", "lower", "upper", "mcse", "ESS", "R-hat"]
_SAMPLERS = {
    "hmc": "Hamiltonian Monte Carlo",
    "nutpie": "the No-U-Turn sampler (nutpie)",
    "pymc": "the No-U-Turn sampler (PyMC)",
    "independence": "an independence Metropolis–Hastings sampler",
}


def how_sampled(fit: Chains) -> str:
    """Return sentences for a methods section."""
    options = fit.options
    what = "The posterior"
    if fit.model.scale.is_quasi:
        dispersion = f"{fit.record.temperature:.4g}"
        what = f"The quasi-posterior (the quasi-likelihood over a dispersion of {dispersion})"
    if fit.model.has_sampling_weights:
        what += " under the sampling weights, whose draws are rescaled to match the sandwich,"
    if not options.follows_gradient:
        what += Integral.of(fit.model).words
    thinned = f", thinned by {options.thin}" if options.thin > 1 else ""
    joined = (
        f" (each joined from {options.walkers} independent runs)" if options.walkers > 1 else ""
    )
    diverged = f"; there were {fit.divergences:,} divergences" if options.follows_gradient else ""
    chains = "1 chain" if options.chains == 1 else f"{options.chains} chains"
    return (
        f"{what} was sampled by {_SAMPLERS[options.sampler]}: {chains} of "
        f"{options.draws:,} draws{joined}{thinned}, after {options.tune:,} of warm-up, with "
        f"seed {options.seed}. The largest R-hat was {fit.diagnostics.worst_r_hat:.3f} and the "
        f"smallest bulk effective sample size {fit.diagnostics.least_ess:,.0f}{diverged}."
    )


def priors(fit: Chains) -> Equations:
    return Equations([(notation, remark) for notation, remark in fit.record.priors])


def sampling_data(fit: Chains) -> dict[str, Any]:
    settings = ("sampler", "chains", "draws", "tune", "thin", "seed")
    return {
        **{name: getattr(fit.options, name) for name in settings},
        "divergences": fit.divergences,
        "priors": [f"{as_unicode(notation)} {remark}" for notation, remark in fit.record.priors],
        "versions": fit.record.versions,
    }


def _cells(name: Any, row: pd.Series) -> list[Any]:
    mixing = [numbers.fixed(row.ess_bulk, 0), numbers.fixed(row.r_hat, 3)]
    return [*shared.estimate_cells(name, row), numbers.significant(row.mcse, 2), *mixing]


def describe(
    fit: Chains,
    summarise: Callable[[bool], pd.DataFrame],
    exponentiate: bool = False,
    kind: str | None = None,
) -> Document:
    """`summarise` is the fit's summary, for whether to exponentiate."""
    summary = summarise(exponentiate)
    method = "Quasi-posterior" if fit.model.scale.is_quasi else "Posterior"
    first_screen, other_notes = lead(fit, summarise(False), method)
    others = fit.parameter_table(0.95).rename(columns={"mean": "estimate"}).iloc[len(summary) :]
    table = pd.concat([summary, others]) if len(others) else summary
    limits = "of highest density for the coefficients" if kind == "hdi" else "with equal tails"
    in_curves = curve_parameters(fit.model)
    rows = [_cells(name, row) for name, row in table.iterrows() if name not in in_curves]
    caption = f"{about_ratios(fit.model, exponentiate)}Limits are 95%, {limits}."
    caption = " ".join([caption, *reading_aids(fit.model), how_sampled(fit)])
    blocks: list[Block] = [
        *first_screen,
        Table(_HEADINGS, rows, caption, joined=[4]),
        *shared.curves_table(fit),
        *shared.group_findings(fit),
        *other_notes,
        Heading("Priors", folded=True),
        priors(fit),
    ]
    appendix: list[Block] = [
        Heading("Plots"),
        Figure("The posterior of each parameter.", partial(draw_densities, fit=fit)),
        Heading("Model", folded=True),
        shared.equations(fit.model),
        Paragraph(shared.versions(fit.record.versions)),
    ]
    data = {**shared.fit_data(fit), **sampling_data(fit)}
    return Document(title(fit.model), blocks, summary, data, appendix)
