"""The calibration as a report."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from dualglm.analysis.base import Report, require_fit, require_same_rows
from dualglm.analysis.calibrate.findings import INTERVALS, CalibrationFindings
from dualglm.analysis.calibrate.replication import Experiment
from dualglm.analysis.replicates import run_replicates
from dualglm.errors import SpecError, choose, fraction, warn, whole_number
from dualglm.io.model_file import check_options
from dualglm.mcmc.priors.choice import build_prior
from dualglm.mcmc.samplers.run import Options
from dualglm.mle.fit import fit_mle
from dualglm.mle.fitting import maximise
from dualglm.mle.inference.small_sample import variance_parameters
from dualglm.model.spec import Spec, model_of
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
from dualglm.results.fit import Fit
from dualglm.results.rowwise.simulation import require_distribution


class Calibration(CalibrationFindings, Report):
    def _document(self) -> Document:
        experiment, truth = self.experiment, self.fits["truth"]
        spec = experiment.spec
        how = (
            f"{self.replicates:,} sets of responses were simulated, with seed {self.seed}, from "
            f"the {'MLE' if truth.method == 'mle' else 'posterior mean'} of {truth.spec.formula} "
            f"({truth.solution.model.name})."
        )
        blocks: list[Block] = [
            *_coverage_findings(self.table, experiment.level),
            *_troubles(self),
            Paragraph(f"{shared.overview(model_of(spec))} {how}"),
            _table(self),
        ]
        if "credible" in experiment.kinds:
            priors = build_prior(maximise(model_of(spec))).statements
            blocks += [Heading("Priors, as they stand for the real data"), Equations(priors)]
        data = {
            **shared.spec_data(model_of(spec)),
            "level": experiment.level,
            **{key: getattr(self, key) for key in ("replicates", "seed", "separated", "failures")},
        }
        appendix: list[Block] = [
            Figure("Coverage, with the nominal level marked.", self.draw),
            Paragraph(shared.versions()),
        ]
        return Document(f"Calibration: {spec.formula}", blocks, self.table, data, appendix)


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


def _troubles(report: CalibrationFindings) -> Iterator[Finding]:
    of_all = f"of {report.replicates} replicates"
    if report.separated:
        detail = (
            "There an infinite estimate's Wald interval is the whole line, so covers trivially. "
            "Bias and RMSE use the finite estimates only."
        )
        yield Finding(f"{report.separated} {of_all} were separated.", detail, True)
    for reason, count in report.failures.items():
        yield Finding(f"{count} {of_all} failed.", reason, True)


def _table(report: CalibrationFindings) -> Table:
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
    variances = variance_parameters(model_of(report.experiment.spec).layout)
    if variances and report.experiment.kinds != ("credible",):
        caption += (
            " The MLE's intervals are the default ones, which allow for the estimation of "
            f"{numbers.series(variances, 4)}."
        )
    if report.fits["truth"].spec is not report.experiment.spec:
        caption += (
            " Each target is the value that this model would estimate from unlimited data from "
            "the truth."
        )
    return Table(header, rows, caption, words=[1])


def calibrate(
    spec: Spec,
    *,
    truth: Any = None,
    replicates: int = 500,
    seed: Any = None,
    level: float = 0.95,
    intervals: Sequence[str] = INTERVALS,
    cores: int | None = None,
    progress: bool | None = None,
    **mcmc_options: Any,
) -> Calibration:
    """The bias, error, coverage and width of each interval, over responses simulated from `truth`.

    `truth` is any fit to the same rows; by default, the spec's own MLE.

    Examples:
        >>> spec = dg.Spec("weight ~ group", dg.datasets.load("plants"))
        >>> report = dg.calibrate(spec, replicates=50, intervals="wald", seed=1, cores=1)
        >>> bool(report.table["coverage"].min() > 0.85)
        True
    """
    check_options("mcmc", mcmc_options)
    if not model_of(spec).rows.in_memory:
        raise SpecError(
            "calibrate refits the model many times, so needs the data in memory. Use a sample of "
            "them."
        )
    asked = [intervals] if isinstance(intervals, str) else intervals
    kinds = tuple(dict.fromkeys(choose("interval", kind, INTERVALS) for kind in asked))
    count = whole_number("replicates", replicates, 2)
    level = fraction("level", level)
    options = Options.of(True, **mcmc_options, seed=seed, cores=cores, progress=progress)
    truth = _checked_truth(spec, truth)
    experiment = Experiment.of(spec, truth, kinds, level, mcmc_options)
    first, *seeds = np.random.SeedSequence(options.seed).spawn(count + 1)
    targets = experiment.targets(np.random.default_rng(first))
    with progress_bar("Calibrating", count, options.progress) as advance:
        outcomes = run_replicates(experiment.replicate, seeds, cores, advance)
    report = Calibration(experiment, truth, targets, outcomes, options.seed)
    if report.failures:
        warn(
            f"{sum(report.failures.values())} of {count} replicates failed, and are left out of "
            "the coverage. The report gives the reasons."
        )
    return report


def _checked_truth(spec: Spec, truth: Any) -> Fit:
    truth = spec if truth is None else truth
    truth = fit_mle(truth) if isinstance(truth, Spec) else require_fit(truth, "calibrate")
    require_same_rows(model_of(spec), truth.solution.model, "calibrate")
    require_distribution(truth.solution.model, "simulation from it as the truth")
    centre = truth.solution.uncertainty.centre
    if centre.limit.separation is not None:
        raise SpecError(
            "The truth has infinite coefficients (separation). Give a finite one, such as "
            "truth=dg.fit(spec, firth=True)."
        )
    if not truth.solution.dispersion > 0:
        raise SpecError(
            "The truth fits exactly, so has no dispersion to simulate. Give dispersion=, or drop "
            "a term."
        )
    return truth
