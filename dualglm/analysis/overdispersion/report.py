"""The overdispersion analysis as a report."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from dualglm.analysis.base import TIE, Report, loo_cautions
from dualglm.analysis.overdispersion.findings import OverdispersionFindings
from dualglm.analysis.overdispersion.variants import alternatives, plain_spec, spoken, variant
from dualglm.errors import FitError, SpecError, warn
from dualglm.io.model_file import check_options
from dualglm.mcmc.checks.notes import TROUBLE
from dualglm.mcmc.description import how_sampled, priors, sampling_data
from dualglm.mcmc.fit import fit_mcmc
from dualglm.mcmc.samplers.run import Options
from dualglm.mle.description import how_fitted
from dualglm.mle.fit import fit_mle
from dualglm.model.spec import Spec, model_of, require_spec
from dualglm.report import numbers
from dualglm.report.document import (
    Block,
    Document,
    Equations,
    Figure,
    Finding,
    Heading,
    Paragraph,
    Table,
)
from dualglm.results import description as shared
from dualglm.results.rowwise.simulation import has_distribution

_SIMULATED = ("predictive_dispersion", "excess_zeros")
_TESTS = {
    "pearson_ratio": "Pearson's statistic / df",
    "deviance_ratio": "deviance / df",
    "score": "score test, z",
    "likelihood_ratio": "likelihood-ratio test",
    "predictive_dispersion": "predictive check of dispersion",
    "excess_zeros": "predictive check of zeros",
}
_RULE = (
    "The plain model stands unless the likelihood-ratio test rejects it at 5%, or Pearson's at "
    f"1%. Then the lowest AIC wins. Models within {TIE:g} of it tie, and a tie goes to the one "
    "listed first, whose likelihood has a closed form and whose coefficients describe the "
    "overall mean."
)


def describe(report: OverdispersionFindings) -> Document:
    plain, chosen = report.mles["plain"], report.posteriors[report.choice]
    prior_lines = (
        line for fit in report.posteriors.values() for line in priors(fit.solution).lines
    )
    blocks: list[Block] = [
        *_diagnosis(report),
        *_findings(report),
        Heading("Evidence"),
        Paragraph(shared.overview(plain.solution.model)),
        _evidence(report),
        *_means(report),
        Heading("Models"),
        _models(report),
        *(
            Paragraph(f"The {spoken(name)} model was not fitted. {why}")
            for name, why in report.skipped.items()
        ),
        *_widening(report),
        Heading("Priors"),
        Equations(list(dict.fromkeys(prior_lines))),
    ]
    appendix: list[Block] = [
        *_figures(report),
        Heading("The recommended model"),
        shared.equations(chosen.solution.model),
        Paragraph(
            f"{how_fitted(report.mles[report.choice].solution)} {how_sampled(chosen.solution)}"
        ),
        Paragraph(shared.versions(chosen.solution.record.versions)),
    ]
    data = {
        **shared.spec_data(plain.solution.model),
        "diagnosis": report.diagnosis,
        "recommended": report.choice,
        "reason": report.reason,
        "evidence": report.evidence,
        "mean_checks": report.mean_checks,
        "not_fitted": report.skipped,
        **sampling_data(chosen.solution),
    }
    return Document(f"Overdispersion: {plain.spec.formula}", blocks, report.table, data, appendix)


def _figures(report: OverdispersionFindings) -> Iterator[Figure]:
    caption = "Squared residuals, in bins of the fitted mean, beside each model's variance."
    yield Figure(caption, partial(report.draw, kind="variance"))
    plain = report.mles["plain"].spec
    if model_of(plain).family.discrete and has_distribution(model_of(plain)):
        caption = "Hanging rootograms: where a model fits, the bars end near zero."
        yield Figure(caption, partial(report.draw, kind="rootogram"))


def _diagnosis(report: OverdispersionFindings) -> Iterator[Finding]:
    ratio = report.evidence["statistic"]["pearson_ratio"]
    varies = (
        f"The data vary {numbers.significant(ratio)} times as much as the plain "
        f"{spoken(report.mles['plain'].spec.family)} model expects"
    )
    factor = numbers.significant(max(ratio, 1 / max(ratio, 1e-12)) ** 0.5, 2)
    if report.diagnosis == "none":
        yield Finding("No sign of overdispersion.", f"{varies}, which is within chance.")
    elif report.diagnosis == "underdispersion":
        detail = (
            f"{varies}, so its intervals are too wide by a factor of {factor}. Look for rows that "
            "were smoothed, capped or are not independent."
        )
        yield Finding("The data are underdispersed.", detail, True)
    elif report.diagnosis == "outlier" and (found := report.outlier) is not None:
        detail = (
            f"{varies}, but without {found.row}, whose response is {found.response:g}, the ratio "
            f"is {numbers.significant(found.ratio_without)}. Check that row: if it is a mistake, "
            "correct it and keep the plain model."
        )
        yield Finding("One outlier, not general overdispersion.", detail, True)
    else:
        detail = f"{varies}, so its intervals are too narrow by a factor of {factor}."
        yield Finding("The data are overdispersed.", detail, True)


def _findings(report: OverdispersionFindings) -> Iterator[Finding]:
    if report.diagnosis == "lack_of_fit":
        yield Finding("Much of this is lack of fit in the mean.", _richer_mean(report), True)
    elif report.mean_gain > 10 and report.diagnosis != "outlier":
        yield Finding("The mean shows lack of fit.", _richer_mean(report), True)
    yield Finding(f"With this formula, use the {spoken(report.choice)} model.", report.reason)
    yield from _zeros(report)
    notes = report.mles["plain"].notes
    yield from shared.note_findings(note for note in notes if note.code != "overdispersion")
    for name, fit in report.posteriors.items():
        for note in fit.notes:
            if note.code in TROUBLE:
                yield Finding(f"The {spoken(name)} posterior:", note.message, True)


def _richer_mean(report: OverdispersionFindings) -> str:
    name, best = next(report.mean_checks.iterrows())
    return (
        f"With {name} ({best.formula}), the plain model has AIC {best.aic:.1f}, which beats "
        f"every overdispersion model by {report.mean_gain:.0f}, and Pearson's ratio is "
        f"{numbers.significant(best.pearson_ratio)}. Mend the formula first, then ask again."
    )


def _zeros(report: OverdispersionFindings) -> Iterator[Finding]:
    chosen = report.posteriors[report.choice]
    in_plain_model = report.evidence["p_value"].get("excess_zeros", 1.0) <= 0.01
    if not in_plain_model or not has_distribution(chosen.solution.model):
        return
    zeros = chosen.predictive_check(200, seed=chosen.seed).loc["zeros"]
    if zeros.p_value < 0.01:
        detail = (
            f"There are {zeros.observed:,.0f}, where even that model expects "
            f"{zeros.replicated:,.0f}. Model zero against non-zero with the binomial, and the "
            "rest with 'truncated_poisson'."
        )
        yield Finding("Excess zeros remain.", detail, True)


def _evidence(report: OverdispersionFindings) -> Table:
    rows = [
        [
            _TESTS[name],
            numbers.statistic(row.statistic),
            numbers.statistic(row.expected),
            # A simulation that never matched the data shows only that the chance is small.
            "<0.005" if name in _SIMULATED and not row.p_value else numbers.p_value(row.p_value),
        ]
        for name, row in report.evidence.iterrows()
    ]
    caption = (
        "All are one-sided, against the plain model. The likelihood-ratio test is corrected for "
        "testing on a boundary."
    )
    return Table(["", "observed", "expected", "p"], rows, caption)


def _means(report: OverdispersionFindings) -> Iterator[Block]:
    if len(report.mean_checks):
        rows = [
            [
                name,
                numbers.statistic(row.deviance),
                str(row.df_resid),
                numbers.significant(row.pearson_ratio),
                numbers.fixed(row.aic, 1),
            ]
            for name, row in report.mean_checks.iterrows()
        ]
        yield Table(
            ["the plain model with", "deviance", "df", "Pearson / df", "AIC"],
            rows,
            "A wrong mean also inflates the residuals, so richer means are tried before the "
            "variance is blamed.",
        )


def _models(report: OverdispersionFindings) -> Table:
    rows = [
        [
            spoken(name),
            row.auxiliary,
            numbers.significant(row.mle),
            numbers.significant(row.post_median),
            numbers.fixed(row.aic, 1),
            numbers.fixed(-2 * row.elpd_loo, 1),
        ]
        for name, row in report.table.iterrows()
    ]
    cautions = "".join(
        f" {spoken(name).capitalize()}:{text}"
        for name, fit in report.posteriors.items()
        if (text := loo_cautions(fit))
    )
    return Table(
        ["", "parameter", "estimate", "posterior median", "AIC", "LOO"],
        rows,
        f"A dispersion is Pearson's estimate, not an MLE. LOO is −2 elpd. {_RULE}{cautions}",
        words=[1],
    )


def _widening(report: OverdispersionFindings) -> Iterator[Block]:
    names, terms = list(report.mles), report.mles["plain"].coef.index
    for method, caption in (("mle", "MLE ± standard error."), ("mcmc", "Posterior mean ± sd.")):
        fits = [report.fits[f"{name}_{method}"] for name in names]
        columns = [map(numbers.plus_minus, fit.coef, fit.se) for fit in fits]
        rows = [list(row) for row in zip(terms, *columns, strict=True)]
        yield Table(["", *map(spoken, names)], rows, caption)

    def both_ratios(term: str, name: str) -> str:
        return " / ".join(numbers.fixed(each) or "n/a" for each in report.widening.loc[term, name])

    rows = [[term, *(both_ratios(term, name) for name in names[1:])] for term in terms]
    caption = "How much each model widens the standard error / the posterior sd."
    yield Table(["", *map(spoken, names[1:])], rows, caption)
    effects = report.mles.get("observation_effects")
    if effects is not None and 0 < (sd := effects.auxiliary["effect_sd"]) < np.inf:
        gap = "its coefficients tend to lie further from zero than the others'"
        if effects.spec.link == "log":
            size = numbers.significant(sd**2 / 2, 2)
            gap = f"on the log link it lies below the others by about effect_sd²/2 = {size}"
        yield Paragraph(
            f"The observation-effect intercept is conditional on an effect of zero, so {gap}. "
            "Predictions average over the effect, and are comparable."
        )


class Overdispersion(OverdispersionFindings, Report):
    def _document(self) -> Document:
        return describe(self)


def overdispersion(spec: Spec, **mcmc_options: Any) -> "Overdispersion":
    """Weigh the evidence for extra variance, fit each remedy both ways, and recommend one."""
    check_options("mcmc", mcmc_options)
    plain = plain_spec(require_spec(spec))
    options = {
        **mcmc_options,
        "seed": Options.of(model_of(plain).rows.in_memory, **mcmc_options).seed,
    }
    mles, posteriors, skipped = {"plain": fit_mle(plain)}, {}, {}
    if mles["plain"].df_resid < 1:
        raise SpecError(
            "A saturated model leaves no residuals in which to see overdispersion. Drop a term."
        )
    posteriors["plain"] = fit_mcmc(plain, mles["plain"], **options)
    for name, changes in alternatives(plain):
        try:
            other = variant(spec, plain, changes)
            mle = fit_mle(other)
            posteriors[name] = fit_mcmc(other, mle, **options)
            mles[name] = mle
        except (SpecError, FitError) as error:
            skipped[name] = str(error)
    for name, posterior in posteriors.items():
        for note in posterior.notes:
            if note.code in (*TROUBLE, "prior_sensitive"):
                warn(f"{name}: {note}")
    return Overdispersion(mles, posteriors, skipped)
