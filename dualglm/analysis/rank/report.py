"""The ranking as a report."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from dualglm.analysis.base import TIE, Report, loo_cautions, named_fits, report_loo
from dualglm.analysis.comparable import require_comparable
from dualglm.analysis.rank.findings import RankingFindings
from dualglm.mcmc.fit import MCMCFit
from dualglm.report import numbers
from dualglm.report.document import Block, Document, Finding, Heading, Table


class Ranking(RankingFindings, Report):
    def _document(self) -> Document:
        blocks: list[Block] = [
            _winner(self.table, self.by_loo),
            *_doubts(self),
            _criteria(self),
            Heading("Coefficients"),
            _coefficients(self),
        ]
        by_model = {label: self.coefficients[label] for label in self.fits}
        wide = self.coefficients.stack(level=1, future_stack=True).T
        wide.columns = [f"{term} ({column})" for term, column in wide.columns]
        table = self.table.join(wide)
        return Document("Models ranked", blocks, table, {"coefficients": by_model})


def _winner(table: pd.DataFrame, by_loo: bool) -> Finding:
    if by_loo:
        criterion, gaps = "LOO", -2 * table["elpd_diff"]
        margins = np.maximum(TIE, 4 * table["elpd_diff_se"].fillna(0))
        rule = f"{TIE:g}, or two standard errors"
    else:
        criterion, gaps, margins, rule = "AIC", table["delta_aic"].dropna(), TIE, f"{TIE:g}"
    if len(gaps) < 2:
        return Finding("Nothing to rank.", "Fewer than two of these fits have a likelihood.", True)
    detail = f"The next is {gaps.iloc[1]:.1f} behind."
    if tied := list(gaps.index[1:][(gaps <= margins).to_numpy()[1:]]):
        detail = f"It is level with {numbers.series(tied)}, within {rule}."
    return Finding(f"By {criterion}, {gaps.index[0]} is best.", detail)


def _doubts(report: RankingFindings) -> Iterator[Finding]:
    for label, fit in report.fits.items():
        if codes := dict.fromkeys(note.code for note in fit.notes if note.casts_doubt):
            yield Finding(f"{label}:", f"see its notes ({numbers.series(codes)}).", True)


def _criteria(report: RankingFindings) -> Table:
    table = report.table
    criteria = {"AIC": table["aic"], "behind": table["delta_aic"], "BIC": table["bic"]}
    caption = "Lower is better."
    if any(fit.method == "mcmc" for fit in report.fits.values()):
        criteria |= {"DIC": table["dic"], "LOO": -2 * table["elpd_loo"]}
        caption += " LOO is −2 elpd. A posterior's AIC and BIC are those of its model's MLE."
    if table["aic"].isna().any():
        caption += " A quasi family has none."
    rows = [
        [label, f"{count:.0f}", *(numbers.fixed(each[label], 1) for each in criteria.values())]
        for label, count in table["parameters"].items()
    ]
    if report.refitted:
        caption += (
            f" To compute every likelihood in one way, {numbers.series(report.refitted)} had to "
            "be refitted, so the AIC and BIC here may differ from the fit's own."
        )
    for label, fit in report.fits.items():
        if isinstance(fit, MCMCFit) and (text := loo_cautions(report_loo(fit))):
            caption += f" {label}:{text}"
    return Table(["", "parameters", *criteria], rows, caption)


def _coefficients(report: RankingFindings) -> Table:
    def cell(term: str, label: str) -> str:
        if term not in report.fits[label].solution.terms:
            return ""
        return numbers.plus_minus(*report.coefficients[label].loc[term])

    terms = report.coefficients.index
    rows = [[term, *(cell(term, label) for label in report.fits)] for term in terms]
    caption = "Coefficients are comparable only under one link and one coding."
    return Table(["", *report.fits], rows, caption)


def rank(*fits: Any, **labelled_fits: Any) -> Ranking:
    """AIC and BIC beside DIC and LOO, best first, with the coefficients side by side.

    Examples:
        >>> spec = dg.Spec("y ~ tnf + ifn", dg.datasets.load("cells"), family="poisson")
        >>> mixed = spec.replace(family="negative_binomial")
        >>> dg.rank(plain=dg.fit(spec), mixed=dg.fit(mixed)).table["aic"].round(1).to_dict()
        {'mixed': 155.7, 'plain': 259.5}
    """
    named = named_fits(fits, labelled_fits, "rank")
    for fit in named.values():
        fit.solution.model.refuse_sampling_weights("ranking", "Use dg.validate or dg.anova.")
    require_comparable([fit.solution.model for fit in named.values()], "rank")
    return Ranking(named)
