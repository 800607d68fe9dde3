"""The comparison as a report: the verdict first, then the evidence."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from dualglm.analysis.base import Report, loo_cautions, require_fit, require_same_rows
from dualglm.analysis.compare.explanations import shift_error
from dualglm.analysis.compare.findings import ComparisonFindings
from dualglm.analysis.compare.verdicts import LARGEST_SHIFT, WIDTH_RANGE
from dualglm.errors import SpecError, flag, fraction, warn_of
from dualglm.io.model_file import check_options
from dualglm.mcmc.description import how_sampled, priors, sampling_data
from dualglm.mcmc.fit import MCMCFit, fit_mcmc
from dualglm.mle.description import how_fitted
from dualglm.mle.fit import MLEFit, fit_mle
from dualglm.model.spec import Spec
from dualglm.report import numbers, plots
from dualglm.report.document import (
    Block,
    Bullets,
    Document,
    Figure,
    Finding,
    Heading,
    Paragraph,
    Table,
)
from dualglm.results import description as shared
from dualglm.results.figures.diagnostics import MOST_PANELS, Figures
from dualglm.results.questions.settings import Inputs

_MOST_SENTENCES = 3
_IN_BRIEF = {
    "separation": "separation",
    "boundary": "a boundary",
    "monte_carlo": "too few effective draws",
    "model": "different models",
    "prior": "the prior",
    "estimator": "another estimator",
    "skew": "skew",
    "width": "width",
}


def describe(report: ComparisonFindings) -> Document:
    mle, post = report.fits.values()
    blocks: list[Block] = [
        *_findings(report),
        *_reasons(report),
        Heading("Estimates"),
        Paragraph(shared.overview(post.solution.model)),
        _estimates(report),
        _gaps(report),
        Heading("Fit"),
        _criteria(report),
        Heading("Priors"),
        priors(post.solution),
    ]
    methods = (
        f"A generalized linear model ({post.solution.model.name}, {post.spec.link} link) was used "
        f"for {post.n_obs:,} observations. {how_fitted(mle.solution)} "
        f"{how_sampled(post.solution)} The two were held to agree where the posterior mean lay "
        f"within {LARGEST_SHIFT} standard errors of the MLE and the posterior sd was "
        f"{WIDTH_RANGE[0]} to {WIDTH_RANGE[1]} times the standard error."
    )
    appendix = [
        Heading("Model"),
        shared.equations(post.solution.model),
        Heading("Plots"),
        *_figures(report),
        Heading("Methods"),
        Paragraph(methods),
        Paragraph(shared.versions(post.solution.record.versions)),
    ]
    data = {
        **shared.spec_data(post.solution.model),
        "level": report.level, "exponentiate": report.exponentiate,
        "criteria": report.criteria, "explanations": report.explanations,
        "notes": list(dict.fromkeys((*mle.notes, *post.notes))), **sampling_data(post.solution),
    }  # fmt: skip
    return Document(f"MLE and posterior: {post.spec.formula}", blocks, report.table, data, appendix)


def _findings(report: ComparisonFindings) -> Iterator[Finding]:
    mle, post = report.fits.values()
    verdicts = report.table["verdict"][lambda verdict: verdict != "aliased"]
    differing = verdicts[verdicts != "agree"]
    notes = [
        *mle.notes,
        *(note for note in post.notes if note.code not in ("separation", "overdispersion")),
    ]
    if crowded := next((note for note in notes if note.code == "overdispersion"), None):
        notes.remove(crowded)
        factor = numbers.significant((mle.pearson_chi2 / mle.df_resid / mle.dispersion) ** 0.5, 2)
        both = any(note.code == "overdispersion" for note in post.notes)
        if not both:
            who = "The MLE's intervals are"
        elif len(differing):
            who = "Both engines' intervals are"
        else:
            who = "The engines agree, but both are"
        headline = f"{who} too narrow by a factor of {factor}: the data are overdispersed."
        yield Finding(headline, crowded.message, True)
    if len(differing):
        causes = (
            f"{_IN_BRIEF[verdict]} ({numbers.series(group.index, 4)})"
            for verdict, group in differing.groupby(differing, sort=False)
        )
        headline = (
            f"The MLE and the posterior differ for {len(differing)} of {len(verdicts)} parameters."
        )
        yield Finding(headline, f"The differences: {'; '.join(causes)}.", True)
    else:
        detail = (
            "That shows that the priors and the approximations do not matter here, not that the "
            "model is right."
        )
        yield Finding("The MLE and the posterior agree on every parameter.", detail)
    yield from shared.note_findings(note for note in notes if note.code != "repaired")


def _reasons(report: ComparisonFindings) -> Iterator[Bullets]:
    """One item for each cause, so that many parameters do not repeat one sentence."""
    groups: dict[tuple[str, str], list[str]] = {}
    for name, (measured, cause) in report.reasons.items():
        if cause:
            verdict = report.table["verdict"][name]
            groups.setdefault((verdict, cause), []).append(f"{name}, {measured}")
    items = []
    for (verdict, cause), facts in groups.items():
        unlisted = facts[_MOST_SENTENCES:]
        rest = f" Likewise for {len(unlisted)} more." if unlisted else ""
        items.append(f"{verdict}: {cause} For {'; for '.join(facts[:_MOST_SENTENCES])}.{rest}")
    if items:
        yield Bullets(items)


def _estimates(report: ComparisonFindings) -> Table:
    mle = report.fits["mle"]

    def cells(name: str, row: Any) -> list[str]:
        if report.exponentiate and name in mle.solution.terms:
            # The mean of exp(draws) is ruled by their tail; the median is exp of their median.
            return [name, *(numbers.significant(x) or "n/a" for x in (row.mle, row.post_median))]
        if name == "dispersion" and mle.solution.model.scale.known is None:
            name += f" ({mle.solution.model.scale.statistic})"
        pairs = (row.mle, row.mle_se), (row.post_mean, row.post_sd)
        return [name, *(numbers.plus_minus(*pair) for pair in pairs)]

    def span(name: str, lower: float, upper: float, error: float) -> str:
        if report.exponentiate and name in mle.solution.terms and not np.isnan(lower):
            return f"{numbers.significant(lower)} to {numbers.significant(upper)}"
        return numbers.span(lower, upper, error)

    rows = [
        [
            *cells(name, row),
            row.verdict,
            span(name, row.mle_lower, row.mle_upper, row.mle_se) if row.mle_se < np.inf else "",
            span(name, row.post_lower, row.post_upper, row.post_sd),
        ]
        for name, row in report.table.iterrows()
    ]
    level = numbers.percent(report.level)
    header = ["", "MLE", "posterior", "verdict", f"{level} confidence", f"{level} credible"]
    caption = "The MLE ± its standard error, and the posterior mean ± its sd."
    if report.exponentiate:
        ratio = mle.solution.model.family.link.ratio_name
        caption = "Each coefficient is exponentiated" + (f", giving the {ratio}" if ratio else "")
        caption += ": the MLE beside the posterior median."
        caption += " Other parameters show ± their error or sd." * bool(len(mle.auxiliary))
    if mle.solution.model.scale.known is None:
        caption += (
            " As in R, the dispersion in the MLE's column is the "
            f"{mle.solution.model.scale.statistic} statistic over its df, not a "
            "maximum-likelihood estimate."
        )
    return Table(header, rows, caption, words=[3])


def _gaps(report: ComparisonFindings) -> Table:
    columns = ("total_shift", "prior_shift", "skew_shift", "sd_ratio")
    rows = [
        [
            name,
            *(numbers.fixed(row[column]) for column in columns),
            numbers.fixed(shift_error(row)),
            numbers.fixed(row.ess_bulk, 0),
            numbers.fixed(row.r_hat, 3),
        ]
        for name, row in report.table.iterrows()
        if row.post_sd > 0
    ]
    caption = (
        "The shift is the posterior mean less the MLE, in standard errors: the prior moves the "
        "mode, and skew parts the mean from the mode."
    )
    return Table(
        ["", "shift", "by prior", "by skew", "sd / se", "MC error", "ESS", "R-hat"], rows, caption
    )


def _criteria(report: ComparisonFindings) -> Table:
    mle, posterior = report.criteria["mle"], report.criteria["posterior"]
    show = numbers.statistic
    deviance = f"deviance ({mle['df_resid']:,.0f} df)"
    rows = [
        [
            deviance,
            show(mle["deviance"]),
            show(posterior["deviance"]),
        ],
        ["−2 log-likelihood", show(mle["minus_2_loglik"]), show(posterior["minus_2_loglik"])],
        ["parameters; pD", f"{mle['parameters']:.0f}", show(posterior["p_dic"])],
        ["AIC; DIC", show(mle["aic"]), show(posterior["dic"])],
    ]
    if np.isfinite(posterior["elpd_loo"]):
        loo = f"{-2 * posterior['elpd_loo']:.1f} ± {2 * posterior['elpd_loo_se']:.1f}"
        rows.append(["LOO, as −2 elpd", "", loo])
    caption = (
        "The posterior's deviance and log-likelihood are means over its draws. Across models, "
        "compare the log-likelihood and the criteria, not the deviance."
    )
    if report.fits["mcmc"].solution.model.scale.is_quasi:
        caption = (
            "This is a quasi-posterior: with no likelihood behind it, it has no DIC or LOO, and "
            "its intervals are normal rather than t."
        )
    caption += loo_cautions(report.fits["mcmc"])
    return Table(["", "MLE", "posterior"], [row for row in rows if row[1] or row[2]], caption)


def _figures(report: ComparisonFindings) -> Iterator[Block]:
    mle, post = report.fits.values()
    level, inputs = numbers.percent(report.level), Inputs(mle.solution.model)
    some = held = ""
    if len(report.table) > MOST_PANELS:
        some = f" Only {MOST_PANELS} parameters are shown, those that differ first."
    if len(inputs.names) > 1:
        held = " The points are the data as observed; the title says what the curves hold fixed."
    captions = {
        "intervals": f"The MLE and the posterior median, with {level} intervals.{some}",
        "densities": (
            f"Each posterior, with the MLE's normal curve and profile likelihood over it.{some}"
        ),
        "deviance": (
            "The draws' misfit. Its mean exceeds the minimum by about the number of parameters."
        ),
    }
    for kind, caption in captions.items():
        yield Figure(caption, partial(report.draw, kind=kind))
    for name in inputs.numeric_predictors[:2]:
        caption = f"The fitted mean against {name}, with both bands.{held}"
        yield Figure(caption, partial(report.draw, kind="curve", of=name))
    yield Figure(Figures(mle.solution).caption, Figures(mle.solution).diagnostics)
    if post.spec.observation_effects:
        caption = "Each row's effect, with its 95% credible interval."
        yield Figure(
            caption, lambda figure: Figures(post.solution).panel(plots.single(figure), "effects")
        )


class Comparison(ComparisonFindings, Report):
    def _document(self) -> Document:
        return describe(self)


def compare(
    mle: Any,
    post: Any = None,
    *,
    level: float = 0.95,
    exponentiate: bool = False,
    **mcmc_options: Any,
) -> "Comparison":
    """Compare an MLE with a posterior; or, given one Spec, fit it both ways and compare those."""
    level = fraction("level", level)
    exponentiate = flag("exponentiate", exponentiate)
    if isinstance(mle, Spec) and post is None:
        check_options("mcmc", mcmc_options)
        mle, post = fit_both_ways(mle, {}, mcmc_options)
    elif mcmc_options:
        raise SpecError(
            f"{next(iter(mcmc_options))!r} is not an option when comparing finished fits."
        )
    mle, post = require_fit(mle, "compare"), require_fit(post, "compare")
    if isinstance(mle, MCMCFit):
        mle, post = post, mle
    if not (isinstance(mle, MLEFit) and isinstance(post, MCMCFit)):
        raise SpecError(
            "compare takes one MLE and one posterior. For other pairs use dg.rank or dg.anova."
        )
    require_same_rows(mle.solution.model, post.solution.model, "compare")
    if list(mle.solution.terms) != list(post.solution.terms):
        raise SpecError(
            "compare needs fits with the same coefficients, in the same order. For different "
            "formulas use dg.rank."
        )
    return Comparison(mle, post, level, exponentiate)


def fit_both_ways(
    spec: Spec, mle_options: dict[str, Any], mcmc_options: dict[str, Any]
) -> tuple[MLEFit, MCMCFit]:
    """A note that the fits share is warned of once."""
    mle = fit_mle(spec, **mle_options)
    post = fit_mcmc(spec, None if mle_options else mle, **mcmc_options)
    warn_of(dict.fromkeys((*mle.notes, *post.notes)))
    return mle, post
