"""The comparison as a report: the verdict first, then the evidence."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dualglm.analysis.base import Report, loo_cautions, report_loo, require_fit, require_same_rows
from dualglm.analysis.compare.conclusions import conclusion, engine_tables
from dualglm.analysis.compare.explanations import shift_error
from dualglm.analysis.compare.findings import ComparisonFindings
from dualglm.analysis.compare.verdicts import LARGEST_SHIFT, WIDTH_RANGE
from dualglm.errors import SpecError, flag, fraction, warn_of
from dualglm.io.model_file import check_options
from dualglm.mcmc.description import how_sampled, priors, sampling_data
from dualglm.mcmc.fit import MCMCFit, fit_mcmc
from dualglm.mle.description import how_fitted, what_is_allowed_for
from dualglm.mle.fit import MLEFit, fit_mle
from dualglm.model.spec import Spec
from dualglm.report import numbers
from dualglm.report.document import Block, Bullets, Document, Figure, Heading, Paragraph, Table
from dualglm.results import description as shared
from dualglm.results.figures.diagnostics import MOST_PANELS, Figures
from dualglm.results.figures.smooths import smooths_figure
from dualglm.results.findings import (
    about_ratios,
    doubts_of_the_file,
    forest_figure,
    found_effects,
    in_plain_words,
    main_means,
    opening,
    trust,
)
from dualglm.results.meanings import before_censoring
from dualglm.results.plain import plain_names, reading_aids, title
from dualglm.results.questions.settings import Inputs

_MOST_SENTENCES = 3


class Comparison(ComparisonFindings, Report):
    def _document(self) -> Document:
        mle, post = self.fits.values()
        model = mle.solution.model
        tables = engine_tables(self.on_link_scale)
        codes = {note.code for note in mle.notes}
        further_notes = [note for note in post.notes if note.code not in {*codes, "repaired"}]
        verdict, other_notes = trust([*mle.notes, *further_notes])
        if "overdispersion" in codes - {note.code for note in post.notes}:
            headline = verdict.headline.replace("these intervals", "the MLE's intervals")
            verdict = replace(verdict, headline=headline)
        blocks: list[Block] = [
            opening(post.solution.model, "MLE and posterior"),
            in_plain_words(model, verdict),
            *doubts_of_the_file(mle.notes),
            *found_effects(mle.solution, tables["MLE"], self.level),
            in_plain_words(model, conclusion(self.pair, self.on_link_scale)),
            *main_means(mle.solution, self.level),
            *smooths_figure([mle.solution, post.solution], self.level),
            *forest_figure(model, tables, self.level),
            Heading("Estimates"),
            _intervals(self),
            *shared.curves_table(mle.solution),
            *shared.group_findings(mle.solution),
            *other_notes,
            Heading("How the numbers differ", folded=True),
            *_reasons(self),
            _estimates(self),
            _gaps(self),
            Heading("Fit", folded=True),
            _criteria(self),
            Heading("Priors", folded=True),
            priors(post.solution),
        ]
        methods = (
            f"A generalized linear model ({post.solution.model.name}, {post.spec.link} link) was "
            f"used for {post.n_obs:,} observations. {how_fitted(mle.solution)} "
            f"{how_sampled(post.solution)} The two were held to agree where the posterior mean lay "
            f"within {LARGEST_SHIFT} standard errors of the MLE and the posterior sd was "
            f"{WIDTH_RANGE[0]} to {WIDTH_RANGE[1]} times the standard error."
        )
        appendix = [
            Heading("Plots", folded=True),
            *_figures(self),
            Heading("Methods", folded=True),
            shared.equations(post.solution.model),
            Paragraph(methods),
            Paragraph(shared.versions(post.solution.record.versions)),
        ]
        data = {
            **shared.spec_data(post.solution.model),
            "level": self.level, "exponentiate": self.exponentiate,
            "criteria": self.criteria, "explanations": self.explanations,
            "notes": list(dict.fromkeys((*mle.notes, *post.notes))), **sampling_data(post.solution),
        }  # fmt: skip
        return Document(title(model), blocks, self.table, data, appendix)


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


def _named(report: ComparisonFindings, name: str) -> str:
    scale = report.pair.mle.model.scale
    return f"{name} ({scale.statistic})" if name == "dispersion" and scale.known is None else name


def _intervals(report: ComparisonFindings) -> Table:
    model = report.pair.mle.model
    mle, post = (each.to_numpy() for each in engine_tables(report.table).values())
    labels = plain_names(report.pair.post.model) | plain_names(model)
    if model.scale.known is None:
        labels["dispersion"] = f"Dispersion ({model.scale.statistic})"
    rows = []
    for name, *pair in zip(report.table.index, mle, post, strict=True):
        decimals = numbers.decimals_for(pair)
        cells = (numbers.with_interval(each, decimals) for each in pair)
        rows.append([labels.get(name, name), *cells])
    level = numbers.percent(report.level)
    caption = about_ratios(model, report.exponentiate) + "The posterior's estimate is its median."
    caption += what_is_allowed_for(report.pair.mle, "The MLE's intervals")
    if model.scale.known is None:
        caption += (
            f" As in R, the dispersion in the MLE's column is the {model.scale.statistic} "
            "statistic over its df, not a maximum-likelihood estimate."
        )
    caption = " ".join([caption, *reading_aids(model)])
    header = ["", f"MLE ({level} confidence)", f"posterior ({level} credible)"]
    return Table(header, rows, caption, joined=[2])


def _estimates(report: ComparisonFindings) -> Table:
    def cells(row: Any) -> list[str]:
        pairs = (row.mle, row.mle_se), (row.post_mean, row.post_sd)
        finest = min((error for _, error in pairs if 0 < error < np.inf), default=None)
        return [numbers.plus_minus(*pair, finest) for pair in pairs]

    rows = [
        [_named(report, name), *cells(row), row.verdict]
        for name, row in report.on_link_scale.iterrows()
    ]
    caption = (
        "The MLE ± its textbook standard error, and the posterior mean ± its sd. Coefficients are "
        "on the link's scale."
    )
    return Table(["", "MLE", "posterior", "verdict"], rows, caption, words=[3], joined=[2])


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
    rows = [
        [
            f"deviance ({mle['df_resid']:,.0f} df)",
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
    if report.pair.post.model.scale.is_quasi:
        caption = (
            "This is a quasi-posterior: with no likelihood behind it, it has no DIC or LOO, and "
            "its intervals are normal rather than t."
        )
    if report.pair.post.model.has_sampling_weights:
        caption = (
            "The posterior's deviance is the mean over its draws. With sampling weights the sample "
            "has no likelihood, and so no AIC, DIC or LOO."
        )
    caption += loo_cautions(report_loo(report.fits["mcmc"], is_alone=True))
    return Table(["", "MLE", "posterior"], [row for row in rows if row[1] or row[2]], caption)


def _figures(report: ComparisonFindings) -> Iterator[Block]:
    mle, post = report.fits.values()
    inputs = Inputs(mle.solution.model)
    some = held = ""
    if len(report.table) > MOST_PANELS:
        some = f" Only {MOST_PANELS} parameters are shown, those that differ first."
    if len(inputs.names) > 1:
        held = " The points are the data as observed; the title says what the curves hold fixed."
    captions = {
        "densities": (
            f"Each posterior, with the MLE's normal curve and profile likelihood over it.{some}"
        ),
        "deviance": (
            "The draws' misfit. Its mean exceeds the minimum by about the number of parameters."
        ),
    }
    if post.solution.model.has_sampling_weights:
        captions = {"densities": f"Each posterior, with the MLE's normal curve over it.{some}"}
    for kind, caption in captions.items():
        yield Figure(caption, partial(report.draw, kind=kind))
    curve = f"mean{before_censoring(inputs.model)}"
    if inputs.model.family.is_categorical:
        curve = "probability of each outcome"
    for name in inputs.numeric_predictors[:2]:
        caption = f"The fitted {curve} against {name}, with both bands.{held}"
        yield Figure(caption, partial(report.draw, kind="curve", of=name))
    yield Figure(Figures(mle.solution).caption, Figures(mle.solution).diagnostics)
    for effects in post.solution.model.terms.redrawn.kinds_of_effects:
        caption = f"The {effects}, each with its 95% credible interval."
        yield Figure(caption, partial(Figures(post.solution).draw_effects, kind=effects))


def compare(
    mle: Any,
    post: Any = None,
    *,
    level: float = 0.95,
    exponentiate: bool = False,
    **mcmc_options: Any,
) -> Comparison:
    """Compare an MLE with a posterior; or, given one Spec, fit it both ways and compare those.

    Examples:
        >>> spec = dg.Spec("y ~ tnf + ifn", dg.datasets.load("cells"), family="poisson")
        >>> dg.compare(spec, sampler="independence", seed=1).table["verdict"].tolist()
        ['agree', 'agree', 'agree']
    """
    level = fraction("level", level)
    exponentiate = flag("exponentiate", exponentiate)
    if isinstance(mle, Spec) and post is None:
        check_options("mcmc", mcmc_options)
        mle = fit_mle(mle)
        post = fit_mcmc(mle.spec, mle, **mcmc_options)
        # A note that they share is warned of once.
        warn_of(dict.fromkeys((*mle.notes, *post.notes)))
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
