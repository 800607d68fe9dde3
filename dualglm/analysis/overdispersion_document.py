"""The overdispersion analysis as a report."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from dualglm.analysis.base import loo_cautions, report_loo
from dualglm.analysis.rank import TIE
from dualglm.mcmc.description import how_sampled, priors, sampling_data
from dualglm.mle.description import how_fitted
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
from dualglm.results.simulation import has_distribution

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


def _spoken(name: str) -> str:
    return name.replace("_", " ")


def describe(report: Any) -> Document:
    plain, chosen = report._mles["plain"], report._posteriors[report._choice]
    blocks: list[Block] = [
        *_findings(report),
        Heading("Evidence"),
        Paragraph(shared.overview(plain.spec)),
        _evidence(report),
        *_means(report),
        Heading("Models"),
        _models(report),
        *(
            Paragraph(f"The {_spoken(name)} model was not fitted. {why}")
            for name, why in report._skipped.items()
        ),
        *_widening(report),
        Heading("Priors"),
        Equations(
            list(
                dict.fromkeys(
                    line for fit in report._posteriors.values() for line in priors(fit).lines
                )
            )
        ),
    ]
    appendix: list[Block] = [
        Figure(
            "Squared residuals, in bins of the fitted mean, beside each model's variance.",
            partial(report._draw, kind="variance"),
        )
    ]
    if plain.spec._family.discrete and has_distribution(plain.spec):
        appendix.append(
            Figure(
                "Hanging rootograms: where a model fits, the bars end near zero.",
                partial(report._draw, kind="rootogram"),
            )
        )
    appendix += [
        Heading("The recommended model"),
        shared.equations(chosen.spec),
        Paragraph(f"{how_fitted(report._mles[report._choice])} {how_sampled(chosen)}"),
        Paragraph(shared.versions(chosen._record.versions)),
    ]
    data = {
        **shared.spec_data(plain.spec),
        "diagnosis": report.diagnosis,
        "recommended": report._choice,
        "reason": report.reason,
        "evidence": report.evidence,
        "mean_checks": report.mean_checks,
        "not_fitted": report._skipped,
        **sampling_data(chosen),
    }
    return Document(f"Overdispersion: {plain.spec.formula}", blocks, report.table, data, appendix)


def _findings(report: Any) -> Iterator[Finding]:
    ratio, family = report.evidence["statistic"]["pearson_ratio"], report._mles["plain"].spec.family
    varies = (
        f"The data vary {numbers.significant(ratio)} times as much as the plain {_spoken(family)} "
        "model expects"
    )
    factor = numbers.significant(max(ratio, 1 / max(ratio, 1e-12)) ** 0.5, 2)
    if report.diagnosis == "none":
        yield Finding("No sign of overdispersion.", f"{varies}, which is within chance.")
    elif report.diagnosis == "underdispersion":
        yield Finding(
            "The data are underdispersed.",
            f"{varies}, so its intervals are too wide by a factor of {factor}. Look for rows that "
            "were smoothed, capped or are not independent.",
            True,
        )
    elif report.diagnosis == "outlier":
        found = report._outlier
        detail = (
            f"{varies}, but without {found.row}, whose response is {found.response:g}, the ratio "
            f"is {numbers.significant(found.ratio_without)}. Check that row: if it is a mistake, "
            "correct it and keep the plain model."
        )
        yield Finding("One outlier, not general overdispersion.", detail, True)
    else:
        yield Finding(
            "The data are overdispersed.",
            f"{varies}, so its intervals are too narrow by a factor of {factor}.",
            True,
        )
    if report.diagnosis == "lack_of_fit" or (
        report._mean_gain > 10 and report.diagnosis != "outlier"
    ):
        name, best = next(report.mean_checks.iterrows())
        detail = (
            f"With {name} ({best.formula}), the plain model has AIC {best.aic:.1f}, which beats "
            f"every overdispersion model by {report._mean_gain:.0f}, and Pearson's ratio is "
            f"{numbers.significant(best.pearson_ratio)}. Mend the formula first, then ask again."
        )
        yield Finding(
            "Much of this is lack of fit in the mean."
            if report.diagnosis == "lack_of_fit"
            else "The mean shows lack of fit.",
            detail,
            True,
        )
    yield Finding(f"With this formula, use the {_spoken(report._choice)} model.", report.reason)
    yield from _zeros(report)
    yield from shared.note_findings(
        note for note in report._mles["plain"].notes if note.code != "overdispersion"
    )
    for name, fit in report._posteriors.items():
        for note in fit.notes:
            if note.code in ("divergences", "low_ess", "high_rhat"):
                yield Finding(f"The {_spoken(name)} posterior:", note.message, True)


def _zeros(report: Any) -> Iterator[Finding]:
    chosen = report._posteriors[report._choice]
    if (
        "excess_zeros" not in report.evidence.index
        or report.evidence["p_value"]["excess_zeros"] > 0.01
        or not has_distribution(chosen.spec)
    ):
        return
    zeros = chosen.predictive_check(200, seed=chosen.seed).loc["zeros"]
    if zeros.p_value < 0.01:
        detail = (
            f"There are {zeros.observed:,.0f}, where even that model expects "
            f"{zeros.replicated:,.0f}. Model zero against non-zero with the binomial, and the "
            "rest with 'truncated_poisson'."
        )
        yield Finding("Excess zeros remain.", detail, True)


def _evidence(report: Any) -> Table:
    rows = [
        [
            _TESTS[name],
            numbers.statistic(row.statistic),
            numbers.statistic(row.expected),
            numbers.p_value(row.p_value)
            if row.p_value or name[0] not in "pe" or name == "pearson_ratio"
            else "<0.005",
        ]
        for name, row in report.evidence.iterrows()
    ]
    caption = (
        "All are one-sided, against the plain model. The likelihood-ratio test is corrected for "
        "testing on a boundary."
    )
    return Table(["", "observed", "expected", "p"], rows, caption)


def _means(report: Any) -> Iterator[Block]:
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


def _models(report: Any) -> Table:
    rows = [
        [
            _spoken(name),
            row.auxiliary,
            numbers.significant(row.mle),
            numbers.significant(row.post_median),
            numbers.fixed(row.aic, 1),
            numbers.fixed(-2 * row.elpd_loo, 1),
        ]
        for name, row in report.table.iterrows()
    ]
    cautions = "".join(
        f" {_spoken(name).capitalize()}:{text}"
        for name, fit in report._posteriors.items()
        if (text := loo_cautions(report_loo(fit)))
    )
    return Table(
        ["", "parameter", "MLE", "posterior median", "AIC", "LOO"],
        rows,
        f"LOO is −2 elpd. {_RULE}{cautions}",
        words=[1],
    )


def _widening(report: Any) -> Iterator[Block]:
    names, terms = list(report._mles), report._mles["plain"]._terms
    for method, caption in (("mle", "MLE ± standard error"), ("mcmc", "Posterior mean ± sd")):
        columns = [
            map(
                numbers.plus_minus,
                report.fits[f"{name}_{method}"].coef,
                report.fits[f"{name}_{method}"].se,
            )
            for name in names
        ]
        yield Table(
            ["", *map(_spoken, names)],
            [list(row) for row in zip(terms, *columns, strict=True)],
            f"{caption}.",
        )
    ratios = [
        [
            term,
            *(
                " / ".join(
                    numbers.fixed(value) or "n/a" for value in report.widening.loc[term, name]
                )
                for name in names[1:]
            ),
        ]
        for term in terms
    ]
    yield Table(
        ["", *map(_spoken, names[1:])],
        ratios,
        "How much each model widens the standard error / the posterior sd.",
    )
    effects = report._mles.get("observation_effects")
    if effects is not None and np.isfinite(sd := effects.auxiliary["effect_sd"]) and sd > 0:
        gap = (
            "on the log link it lies below the others by about effect_sd²/2 = "
            f"{numbers.significant(sd**2 / 2, 2)}"
            if effects.spec.link == "log"
            else "its coefficients tend to lie further from zero than the others'"
        )
        yield Paragraph(
            f"The observation-effect intercept is conditional on an effect of zero, so {gap}. "
            "Predictions average over the effect, and are comparable."
        )
