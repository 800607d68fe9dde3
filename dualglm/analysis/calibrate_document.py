"""The calibration as a report."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from dualglm.mcmc.prior_choice import build_prior
from dualglm.mle.fitting import fit_mle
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

if TYPE_CHECKING:
    from dualglm.analysis.calibrate import Calibration


def describe(report: "Calibration") -> Document:
    experiment, truth = report._experiment, report.fits["truth"]
    spec = experiment.spec
    how = (
        f"{report.replicates:,} sets of responses were simulated, with seed {report.seed}, from "
        f"the {'MLE' if truth.method == 'mle' else 'posterior mean'} of {truth.spec.formula} "
        f"({shared.model_name(truth.spec)})."
    )
    blocks: list[Block] = [
        *_coverage_findings(report.table, experiment.level),
        *_troubles(report),
        Paragraph(f"{shared.overview(spec)} {how}"),
        _table(report),
    ]
    if "credible" in experiment.kinds:
        priors = build_prior(fit_mle(spec)).statements
        blocks += [Heading("Priors, as they stand for the real data"), Equations(priors)]
    data = {
        **shared.spec_data(spec),
        "level": experiment.level,
        **{key: getattr(report, key) for key in ("replicates", "seed", "separated", "failures")},
    }
    appendix: list[Block] = [
        Figure("Coverage, with the nominal level marked.", report._draw),
        Paragraph(shared.versions()),
    ]
    return Document(f"Calibration: {spec.formula}", blocks, report.table, data, appendix)


def _coverage_findings(table: pd.DataFrame, level: float) -> Iterator[Finding]:
    table = table.dropna(subset="coverage")
    # A binomial test, allowing for the number of coefficients that are looked at.
    chance = special.bdtr(np.round(table["coverage"] * table["used"]), table["used"], level)
    table = table.assign(short=chance < 0.025 / max(1, table["term"].nunique()))
    for kind, part in table.groupby("interval", sort=False):
        name = f"{numbers.percent(level)} {'Wald' if kind == 'wald' else kind} intervals"
        seen = f"Coverage ran from {part['coverage'].min():.1%} to {part['coverage'].max():.1%}"
        if part["short"].any():
            detail = f"{seen}, and falls short for {numbers.series(part['term'][part['short']])}."
            yield Finding(f"The {name} cover too seldom.", detail, True)
        else:
            detail = f"{seen}, with no shortfall beyond Monte Carlo error."
            yield Finding(f"The {name} hold.", detail)


def _troubles(report: "Calibration") -> Iterator[Finding]:
    of_all = f"of {report.replicates} replicates"
    if report.separated:
        detail = (
            "There an infinite estimate's Wald interval is the whole line, so covers trivially. "
            "Bias and RMSE use the finite estimates only."
        )
        yield Finding(f"{report.separated} {of_all} were separated.", detail, True)
    for reason, count in report.failures.items():
        yield Finding(f"{count} {of_all} failed.", reason, True)


def _table(report: "Calibration") -> Table:
    header = ["", "interval", "bias", "RMSE", "coverage, %", "width", "failed"]
    rows = [
        [
            row.term,
            row.interval,
            numbers.by_error(row.bias, row.rmse),
            numbers.by_error(row.rmse, row.rmse),
            f"{100 * row.coverage:.1f} ± {100 * row.coverage_se:.1f}" if row.used else "",
            numbers.significant(row.width),
            str(row.failed),
        ]
        for row in report.table.itertuples()
    ]
    caption = (
        "Bias and RMSE are the MLE's, or the posterior mean's for a credible interval; the width "
        "is the median."
    )
    if report.fits["truth"].spec is not report._experiment.spec:
        caption += (
            " Each target is the value that this model would estimate from unlimited data from "
            "the truth."
        )
    return Table(header, rows, caption, words=[1])
