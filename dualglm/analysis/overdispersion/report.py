"""The overdispersion analysis as a report."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from dualglm.analysis.base import TIE, Report, loo_cautions
from dualglm.analysis.overdispersion.diagnosis import Diagnosis
from dualglm.analysis.overdispersion.findings import OverdispersionFindings
from dualglm.analysis.overdispersion.variants import spoken
from dualglm.errors import FitError, SpecError, warn
from dualglm.io.model_file import check_options
from dualglm.mcmc.checks.notes import TROUBLE
from dualglm.mcmc.description import how_sampled, priors, sampling_data
from dualglm.mcmc.fit import fit_mcmc
from dualglm.mcmc.samplers.run import Options
from dualglm.mle.description import how_fitted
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
from dualglm.report.progress import progress_bar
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

_CAUSES = {
    "clustering": ("Rows that share a level of {} are alike.", "A group effect for {}"),
    "excess_zeros": ("There are more zeros than extra variance explains.", "A zero part ({})"),
    "varying_dispersion": ("The extra variance changes with {}.", "A dispersion formula"),
}
_RULE = (
    "The plain model stands unless the likelihood-ratio test rejects it at 5%, or Pearson's at "
    f"1%. Then the lowest AIC wins. Models within {TIE:g} of it tie, and a tie goes to the one "
    "listed first, whose likelihood has a closed form and whose coefficients describe the "
    "overall mean. Groups, a zero part and a dispersion formula are then added one at a time, "
    "while a test at 1%, allowing for the number tried, calls for them."
)


def describe(report: OverdispersionFindings) -> Document:
    plain, chosen = (
        report.mles["plain"],
        report.posteriors.get(report.choice, report.posteriors["plain"]),
    )
    prior_lines = (
        line for fit in report.posteriors.values() for line in priors(fit.solution).lines
    )
    blocks: list[Block] = [
        Paragraph(shared.overview(plain.solution.model)),
        *_diagnosis(report),
        *_findings(report),
        Heading("Evidence"),
        _evidence(report),
        *_means(report),
        *_screened(report),
        Heading("Models"),
        _models(report),
        *(
            Paragraph(
                f"The {spoken(name)} model was not "
                f"{'sampled' if name in report.mles else 'fitted'}. {why}"
            )
            for name, why in report.skipped.items()
        ),
        *_figures(report),
        Heading("Coefficients", folded=True),
        *_widening(report),
        Heading("Priors", folded=True),
        Equations(list(dict.fromkeys(prior_lines))),
    ]
    appendix: list[Block] = [
        Heading("The recommended model", folded=True),
        shared.equations(model_of(report.recommended)),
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
        "screened": report.screened,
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
        if ratio > 1.05:
            yield Finding("The data are overdispersed.", detail, True)
    for step in report.screening.steps if report.diagnosis != "lack_of_fit" else ():
        headline, remedy = _CAUSES[step.option.cause]
        detail = (
            f"{remedy} lowers the AIC by {step.gain:.1f} (p {numbers.stated_p(step.p_value)}, "
            f"allowing for the number tried)."
        )
        yield Finding(
            headline.format(step.option.subject), detail.format(step.option.subject), True
        )


def _findings(report: OverdispersionFindings) -> Iterator[Finding]:
    if report.diagnosis == "lack_of_fit":
        yield Finding("Much of this is lack of fit in the mean.", _richer_mean(report), True)
    elif report.mean_gain > 10 and report.diagnosis != "outlier":
        yield Finding("The mean shows lack of fit.", _richer_mean(report), True)
    yield Finding(*_recommendation(report))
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


def _recommendation(report: OverdispersionFindings) -> tuple[str, str]:
    spec, plain = report.recommended, report.mles["plain"].spec
    if not report.screening.steps or report.diagnosis == "lack_of_fit":
        return f"With this formula, use the {spoken(report.choice)} model.", report.reason
    names = ("formula", "family", "zero_inflation", "hurdle", "dispersion")
    changes = ", ".join(
        f"{n}={getattr(spec, n)!r}" for n in names if getattr(spec, n) != getattr(plain, n)
    )
    return f"Use the {model_of(spec).name} model.", f"That is: {changes}. {report.reason}"


def _screened(report: OverdispersionFindings) -> Iterator[Block]:
    if len(report.screened):
        best = report.screened.sort_values("aic").drop_duplicates(["cause", "by"]).head(12)
        rows = [
            [spoken(row.model), row.by, numbers.fixed(row.aic, 1), numbers.p_value(row.p_value)]
            for row in best.itertuples()
        ]
        columns = report.screening.columns
        caption = (
            "Other causes, screened by maximum likelihood. Each p is for the last addition, and "
            "allows for the number tried."
        )
        caption += f" Tried as groupings: {numbers.series(columns, 10)}." * bool(columns)
        yield Table(["", "last addition", "AIC", "p"], rows, caption, words=[1])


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
    names, terms = list(report.posteriors), report.mles["plain"].coef.index
    for method, caption in (("mle", "MLE ± standard error."), ("mcmc", "Posterior mean ± sd.")):
        fits = [report.fits[f"{name}_{method}"] for name in names]
        columns = [map(numbers.plus_minus, fit.coef[terms], fit.se[terms]) for fit in fits]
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
    """Weigh the evidence for extra variation, find its cause, and recommend a model.

    Examples:
        >>> spec = dg.Spec("y ~ tnf + ifn", dg.datasets.load("cells"), family="poisson")
        >>> report = dg.overdispersion(spec, sampler="independence", draws=250, seed=1)
        >>> report.diagnosis, report.recommended.family
        ('lack_of_fit', 'negative_binomial')
    """
    check_options("mcmc", mcmc_options)
    options = Options.of(model_of(require_spec(spec)).rows.in_memory, **mcmc_options)
    with progress_bar("Screening models", None, options.progress) as advance:
        found = Diagnosis(spec, advance)
    posteriors = {}
    for name, mle in found.mles.items():
        own = mcmc_options | {"seed": options.seed}
        if mle.solution.model.layout.groups and not options.by_nuts:
            own["sampler"] = "nutpie"
        try:
            posteriors[name] = fit_mcmc(mle.spec, mle, **own)
        except (SpecError, FitError) as error:
            if name == "plain":
                raise
            found.skipped[name] = str(error)
            continue
        for note in posteriors[name].notes:
            if note.code in (*TROUBLE, "prior_sensitive"):
                warn(f"{name}: {note}")
    return Overdispersion(found, posteriors)
