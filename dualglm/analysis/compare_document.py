"""The comparison as a report: the verdict first, then the evidence."""

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from dualglm.analysis.base import loo_cautions
from dualglm.analysis.explanations import shift_error
from dualglm.analysis.verdicts import LARGEST_SHIFT, WIDTH_RANGE
from dualglm.mcmc.description import how_sampled, priors, sampling_data
from dualglm.mle.description import dispersion_statistic, how_fitted
from dualglm.report import numbers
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
from dualglm.results.figures import MOST_PANELS, Figures
from dualglm.results.settings import Inputs

if TYPE_CHECKING:
    from dualglm.analysis.compare import Comparison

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


def describe(report: "Comparison") -> Document:
    mle, post = report.fits.values()
    blocks: list[Block] = [
        *_findings(report),
        *_reasons(report),
        Heading("Estimates"),
        Paragraph(shared.overview(post.spec)),
        _estimates(report),
        _gaps(report),
        Heading("Fit"),
        _criteria(report),
        Heading("Priors"),
        priors(post),
    ]
    methods = (
        f"A generalized linear model ({shared.model_name(post.spec)}, {post.spec.link} link) was "
        f"used for {post.n_obs:,} observations. {how_fitted(mle)} {how_sampled(post)} The two "
        f"were held to agree where the posterior mean lay within {LARGEST_SHIFT} standard errors "
        f"of the MLE and the posterior sd was {WIDTH_RANGE[0]} to {WIDTH_RANGE[1]} times the "
        "standard error."
    )
    appendix = [
        Heading("Model"),
        shared.equations(post.spec),
        Heading("Plots"),
        *_figures(report),
        Heading("Methods"),
        Paragraph(methods),
        Paragraph(shared.versions(post._record.versions)),
    ]
    data = {
        **shared.spec_data(post.spec), "level": report.level, "exponentiate": report.exponentiate,
        "criteria": report.criteria, "explanations": report.explanations,
        "notes": list(dict.fromkeys((*mle.notes, *post.notes))), **sampling_data(post),
    }  # fmt: skip
    return Document(f"MLE and posterior: {post.spec.formula}", blocks, report.table, data, appendix)


def _findings(report: "Comparison") -> Iterator[Finding]:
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


def _reasons(report: "Comparison") -> Iterator[Bullets]:
    """One item for each cause, so that many parameters do not repeat one sentence."""
    groups: dict[tuple[str, str], list[str]] = {}
    for name, (measured, cause) in report._reasons.items():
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


def _estimates(report: "Comparison") -> Table:
    mle = report.fits["mle"]

    def cells(name: str, row: Any) -> list[str]:
        if report.exponentiate and name in mle._terms:
            # The mean of exp(draws) is ruled by their tail; the median is exp of their median.
            return [name, *(numbers.significant(x) or "n/a" for x in (row.mle, row.post_median))]
        if name == "dispersion" and name not in mle._terms:
            name += f" ({dispersion_statistic(mle.spec)})"
        pairs = (row.mle, row.mle_se), (row.post_mean, row.post_sd)
        return [name, *(numbers.plus_minus(*pair) for pair in pairs)]

    def span(name: str, lower: float, upper: float, error: float) -> str:
        if report.exponentiate and name in mle._terms and not np.isnan(lower):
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
        ratio = mle.spec._family.link.ratio_name
        caption = "Each coefficient is exponentiated" + (f", giving the {ratio}" if ratio else "")
        caption += ": the MLE beside the posterior median."
        caption += " Other parameters show ± their error or sd." * bool(len(mle.auxiliary))
    if "dispersion" in mle.auxiliary:
        caption += (
            f" As in R, the dispersion in the MLE's column is the {dispersion_statistic(mle.spec)} "
            "statistic over its df, not a maximum-likelihood estimate."
        )
    return Table(header, rows, caption, words=[3])


def _gaps(report: "Comparison") -> Table:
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


def _criteria(report: "Comparison") -> Table:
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
    if report.fits["mcmc"].spec._is_quasi:
        caption = (
            "This is a quasi-posterior: with no likelihood behind it, it has no DIC or LOO, and "
            "its intervals are normal rather than t."
        )
    caption += loo_cautions(report.fits["mcmc"])
    return Table(["", "MLE", "posterior"], [row for row in rows if row[1] or row[2]], caption)


def _figures(report: "Comparison") -> Iterator[Block]:
    mle, post = report.fits.values()
    level, inputs = numbers.percent(report.level), Inputs(mle.spec)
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
        yield Figure(caption, partial(report._draw, kind=kind))
    for name in inputs.numeric_predictors[:2]:
        caption = f"The fitted mean against {name}, with both bands.{held}"
        yield Figure(caption, partial(report._draw, kind="curve", of=name))
    yield Figure(Figures(mle).caption, Figures(mle).diagnostics)
    if post.spec.observation_effects:
        caption = "Each row's effect, with its 95% credible interval."
        yield Figure(caption, partial(post._draw, kind="effects"))
