"""The overdispersion analysis as a report."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from dualglm.analysis.base import TIE, Report, loo_cautions, report_loo
from dualglm.analysis.overdispersion.findings import OverdispersionFindings
from dualglm.analysis.overdispersion.variants import changes_between, spoken
from dualglm.errors import SpecError, choose
from dualglm.io.model_file import check_options
from dualglm.mcmc.checks.notes import TROUBLE
from dualglm.mcmc.description import how_sampled, priors, sampling_data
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
from dualglm.results import description as shared
from dualglm.results.rowwise.autocorrelation import AUTOCORRELATION

_QUIET_TAIL = 0.005
"""A Pearson ratio outside both tails of this size is said to be within chance."""
_LEAST_RATIO_WORTH_STATING = 1.05
_GREAT_GAIN = 10
"""A richer mean that gains so much in AIC is mentioned, whatever the diagnosis."""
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
    "serial_correlation": ("The rows are correlated along {}.", "A series of effects"),
    "lack_of_fit": ("The mean is curved in {}.", "A smooth curve"),
    "excess_zeros": ("There are more zeros than extra variance explains.", "A zero part ({})"),
    "varying_dispersion": ("The extra variance changes with {}.", "A dispersion formula"),
}
_RULE = (
    "The plain model stands unless the likelihood-ratio test rejects it at 5%, or Pearson's at "
    f"1%. Then the lowest AIC wins. Models within {TIE:g} of it tie, and a tie goes to the one "
    "listed first. A curve, groups, a series, a zero part and a dispersion formula are then "
    "added one at a time, while a test at 1%, allowing for the number tried, calls for them."
)


class Overdispersion(OverdispersionFindings, Report):
    def _document(self) -> Document:
        plain = self.mles["plain"]
        blocks: list[Block] = [
            Paragraph(shared.overview(plain.solution.model)),
            *_diagnosis(self),
            *_findings(self),
            Heading("Evidence"),
            _evidence(self),
            *_means(self),
            *_screened(self),
            Heading("Models"),
            _models(self),
            *_skipped(self),
            *_figures(self),
            Heading("Coefficients", folded=True),
            *_widening(self),
            *_priors(self),
        ]
        data = {
            **shared.spec_data(plain.solution.model),
            "diagnosis": self.diagnosis,
            "recommended": self.choice,
            "reason": self.reason,
            "evidence": self.evidence,
            "mean_checks": self.mean_checks,
            "screened": self.screened,
            "not_fitted": self.skipped,
        }
        methods = how_fitted(self.mles[self.choice].solution)
        posterior = self.posteriors.get(self.choice, self.posteriors.get("plain"))
        if posterior is not None:
            methods += f" {how_sampled(posterior.solution)}"
            data |= sampling_data(posterior.solution)
        appendix: list[Block] = [
            Heading("The recommended model", folded=True),
            shared.equations(model_of(self.recommended)),
            Paragraph(methods),
            Paragraph(shared.versions(data.get("versions"))),
        ]
        return Document(f"Overdispersion: {plain.spec.formula}", blocks, self.table, data, appendix)


def _skipped(report: OverdispersionFindings) -> Iterator[Paragraph]:
    for name, why in report.skipped.items():
        step = "sampled" if name in report.mles else "fitted"
        yield Paragraph(f"The {spoken(name)} model was not {step}. {why}")


def _priors(report: OverdispersionFindings) -> Iterator[Block]:
    lines = [line for fit in report.posteriors.values() for line in priors(fit.solution).lines]
    if lines:
        yield Heading("Priors", folded=True)
        yield Equations(list(dict.fromkeys(lines)))


def _figures(report: OverdispersionFindings) -> Iterator[Figure]:
    caption = "Squared residuals, in bins of the fitted mean, beside each model's variance."
    yield Figure(caption, partial(report.draw, kind="variance"))
    if any(step.option.cause == "serial_correlation" for step in report.steps):
        caption = "The correlation between the plain model's residuals, by their distance apart."
        yield Figure(caption, partial(report.draw, kind="autocorrelation"))
    if report.mles["plain"].solution.model.family.discrete:
        caption = "Hanging rootograms: where a model fits, the bars end near zero."
        yield Figure(caption, partial(report.draw, kind="rootogram"))


def _diagnosis(report: OverdispersionFindings) -> Iterator[Finding]:
    pearson = report.evidence.loc["pearson_ratio"]
    ratio = pearson.statistic / pearson.expected
    plain = report.mles["plain"]
    varies = (
        f"The data vary {numbers.significant(ratio)} times as much as the plain "
        f"{spoken(plain.spec.family)} model expects"
    )
    # Contrasts between groups rest on the groups' own variance, which the ratio does not scale.
    nouns = dict.fromkeys(term.level_noun for term in plain.solution.model.latent.redrawn)
    intervals = "its intervals" + " and".join(f" for contrasts within {noun}" for noun in nouns)
    factor = numbers.significant(max(ratio, 1 / max(ratio, 1e-12)) ** 0.5, 2)
    if report.diagnosis == "none":
        if _QUIET_TAIL < pearson.p_value < 1 - _QUIET_TAIL:
            varies += ", which is within chance"
        yield Finding("No sign of overdispersion.", f"{varies}.")
    elif report.diagnosis == "underdispersion":
        detail = (
            f"{varies}, so {intervals} are too wide by a factor of {factor}. Look for rows that "
            "were smoothed, capped or are not independent."
        )
        yield Finding("The data are underdispersed.", detail, True)
    elif report.diagnosis == "outlier" and (outlier := report.outlier) is not None:
        detail = (
            f"{varies}, but without {outlier.row}, whose response is {outlier.response:g}, the "
            f"ratio is {numbers.significant(outlier.ratio_without)}. Check that row: if it is a "
            "mistake, correct it and keep the plain model."
        )
        yield Finding("One outlier, not general overdispersion.", detail, True)
    elif ratio > _LEAST_RATIO_WORTH_STATING:
        detail = f"{varies}, so {intervals} are too narrow by a factor of {factor}."
        if report.steps:  # The errors then change unequally.
            detail = f"{varies}."
        yield Finding("The data are overdispersed.", detail, True)
    for step in report.steps:
        headline, remedy = (text.format(step.option.subject) for text in _CAUSES[step.option.cause])
        detail = (
            f"{remedy} lowers the AIC by {step.gain:.1f} (p {numbers.stated_p(step.p_value)}, "
            "allowing for the number tried)."
        )
        yield Finding(headline, detail, True)


def _findings(report: OverdispersionFindings) -> Iterator[Finding]:
    if report.diagnosis == "lack_of_fit" and not report.steps:
        yield Finding("Much of this is lack of fit in the mean.", _richer_mean(report), True)
    elif report.mean_gain() > _GREAT_GAIN and report.diagnosis != "outlier":
        yield Finding("The mean shows lack of fit.", _richer_mean(report), True)
    yield _recommendation(report)
    if model_of(report.spec).given.is_reduced:
        detail = (
            "The fit was saved without its other columns. To try them, save it with columns='all'."
        )
        yield Finding("No column could be tried as a grouping.", detail, True)
    notes = report.mles["plain"].notes
    answered = {"overdispersion"}
    if all(note.code != AUTOCORRELATION for note in report.mles[report.choice].notes):
        answered.add(AUTOCORRELATION)
    yield from shared.note_findings(note for note in notes if note.code not in answered)
    for name, fit in report.posteriors.items():
        for note in fit.notes:
            if note.code in TROUBLE:
                yield Finding(f"The {spoken(name)} posterior:", note.message, True)


def _richer_mean(report: OverdispersionFindings) -> str:
    name, best = next(report.richer_means.iterrows())
    return (
        f"With {name} ({best.formula}), the plain model has AIC {best.aic:.1f}, which beats "
        f"every overdispersion model by {report.mean_gain():.0f}, and Pearson's ratio is "
        f"{numbers.significant(best.pearson_ratio)}. Mend the formula first, then ask again."
    )


def _recommendation(report: OverdispersionFindings) -> Finding:
    headline = f"With this formula, use the {spoken(report.choice)} model."
    if report.steps:
        headline = f"Use the {model_of(report.recommended).name} model."
    changes = changes_between(report.spec, report.recommended)
    if not changes:
        return Finding(headline, report.reason)
    removals = (f"Leave {name} out." for name, value in changes.items() if value is None)
    arguments = ", ".join(f"{name}={value!r}" for name, value in changes.items())
    detail = " ".join([report.reason, *removals])
    given = model_of(report.spec).given
    for name in set(model_of(report.recommended).given.names) - set(given.names):
        arguments += f", data=spec.data.assign({name}=range({len(given.frame)}))"
        detail += f" The column {name!r} numbers the rows, which should be in order of time."
    return Finding(headline, detail, code=f"spec.replace({arguments})")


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
        if columns:
            caption += f" Tried as groupings: {numbers.series(columns, 10)}."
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
    caption = "All are one-sided tests of the plain model."
    if report.tested_mixture is not None:
        caption += (
            f" The likelihood-ratio test sets it against the "
            f"{report.tested_mixture.solution.model.name} model, and is corrected for testing on "
            "a boundary."
        )
    for effects in report.mles["plain"].solution.model.latent.kinds_of_effects:
        caption += (
            f" The df allow for the fitted {effects}, and the ratios are judged against data "
            "simulated from the plain model."
        )
    return Table(["", "observed", "expected", "p"], rows, caption)


def _means(report: OverdispersionFindings) -> Iterator[Block]:
    if len(report.mean_checks):
        rows = [
            [
                name,
                numbers.statistic(row.deviance),
                f"{round(row.df_resid, 1):.10g}",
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
    table = report.table
    columns = {
        "": map(spoken, table.index),
        "parameter": table["auxiliary"],
        "estimate": map(numbers.significant, table["mle"]),
        "posterior median": map(numbers.significant, table["post_median"]),
        "AIC": (numbers.fixed(aic, 1) for aic in table["aic"]),
        "LOO": (numbers.fixed(-2 * elpd, 1) for elpd in table["elpd_loo"]),
    }
    caption = _RULE
    if "quasi" in report.mles:
        caption += " A dispersion is Pearson's estimate, not an MLE."
    if report.fitter.integration == "laplace":
        caption += (
            " So that the AICs compare, all group effects are integrated out by Laplace's "
            "approximation."
        )
    if report.posteriors:
        caption += " LOO is −2 elpd."
    else:
        del columns["posterior median"], columns["LOO"]
    for name, posterior in report.posteriors.items():
        if cautions := loo_cautions(report_loo(posterior)):
            caption += f" In the {spoken(name)} model:{cautions}"
    rows = list(zip(*columns.values(), strict=True))
    return Table(list(columns), rows, caption, words=[1])


def _widening(report: OverdispersionFindings) -> Iterator[Block]:
    terms = report.mles["plain"].coef.index
    engines = ((report.mles, "MLE ± standard error."), (report.posteriors, "Posterior mean ± sd."))
    for fits, caption in engines:
        if not fits:
            continue
        columns = [
            [numbers.plus_minus(fit.coef[x], fit.se[x]) if x in fit.coef else "" for x in terms]
            for fit in fits.values()
        ]
        yield Table(["", *map(spoken, fits)], list(zip(terms, *columns, strict=True)), caption)

    def ratios(term: str, name: str) -> str:
        return " / ".join(numbers.fixed(each) or "n/a" for each in report.widening.loc[term, name])

    remedies = [name for name in report.mles if name != "plain"]
    rows = [[term, *(ratios(term, name) for name in remedies)] for term in terms]
    widened = "the standard error / the posterior sd" if report.posteriors else "the standard error"
    yield Table(["", *map(spoken, remedies)], rows, f"How much each model widens {widened}.")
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


def overdispersion(spec: Spec, method: str = "both", **mcmc_options: Any) -> Overdispersion:
    """Weigh the evidence for extra variation, find its cause, and recommend a model.

    The diagnosis rests on the likelihood alone. `method="mle"` gives the same one far sooner, by
    skipping the posteriors, with their predictive checks and LOO.

    Examples:
        >>> spec = dg.Spec("y ~ tnf + ifn", dg.datasets.load("cells"), family="poisson")
        >>> report = dg.overdispersion(spec, method="mle")
        >>> report.diagnosis, report.recommended.family
        ('lack_of_fit', 'negative_binomial')
    """
    samples = choose("method", method, ("both", "mle")) == "both"
    check_options("mcmc", mcmc_options)
    unused = sorted(mcmc_options.keys() - {"seed", "progress"})
    if unused and not samples:
        raise SpecError(
            f"The option {unused[0]!r} is for the posteriors, which method='mle' skips. Leave one "
            "of the two out."
        )
    options = Options.of(model_of(require_spec(spec)).rows.in_memory, **mcmc_options)
    return Overdispersion(spec, options, mcmc_options if samples else None)
