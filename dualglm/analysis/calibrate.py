"""Which interval can be trusted on this design? Simulate, refit, and count."""

import time
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from dualglm.analysis.base import Report, require_fit, require_same_rows
from dualglm.analysis.replication import Experiment, Outcome
from dualglm.arrays import Floats
from dualglm.errors import SpecError, choose, fraction, warn, whole_number
from dualglm.io.model_file import check_options
from dualglm.mcmc.prior_choice import build_prior
from dualglm.mcmc.run import Options
from dualglm.mle.fitting import fit_mle
from dualglm.model.spec import Spec, require_spec
from dualglm.report import numbers, plots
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
from dualglm.results.figures import MOST_PANELS
from dualglm.results.fit import Fit
from dualglm.results.simulation import require_distribution

INTERVALS = ("wald", "profile", "credible")
_SECONDS_WORTH_WORKERS = 10
_BATCH = 10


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
) -> "Calibration":
    """The bias, error, coverage and width of each interval, over responses simulated from `truth`.

    `truth` is any fit to the same rows; by default, the spec's own MLE.
    """
    check_options("mcmc", mcmc_options)
    if not require_spec(spec)._rows.in_memory:
        raise SpecError(
            "calibrate refits the model many times, so needs the data in memory. Use a sample of "
            "them."
        )
    kinds = tuple(
        dict.fromkeys(
            choose("interval", kind, INTERVALS)
            for kind in ([intervals] if isinstance(intervals, str) else intervals)
        )
    )
    count = whole_number("replicates", replicates, 2)
    level = fraction("level", level)
    options = Options.of(True, **mcmc_options, seed=seed, cores=cores, progress=progress)
    truth = _checked_truth(spec, truth)
    experiment = Experiment.of(spec, truth, kinds, level, mcmc_options)
    first, *seeds = np.random.SeedSequence(options.seed).spawn(count + 1)
    targets = experiment.targets(np.random.default_rng(first))
    outcomes = []
    with progress_bar("Calibrating", count, options.progress) as advance:
        for outcome in _run(experiment, seeds, cores):
            outcomes.append(outcome)
            advance()
    report = Calibration(experiment, truth, targets, outcomes, options.seed)
    if report.failures:
        warn(
            f"{sum(report.failures.values())} of {count} replicates failed, and are left out of "
            "the coverage. The report gives the reasons."
        )
    return report


def _checked_truth(spec: Spec, truth: Any) -> Fit:
    truth = (
        fit_mle(spec if truth is None else truth)
        if truth is None or isinstance(truth, Spec)
        else require_fit(truth, "calibrate")
    )
    require_same_rows(spec, truth.spec, "calibrate")
    require_distribution(truth.spec, "simulation from it as the truth")
    centre = truth._uncertainty.centre
    if centre.limit.separation is not None:
        raise SpecError(
            "The truth has infinite coefficients (separation). Give a finite one, such as "
            "truth=dg.fit(spec, firth=True)."
        )
    if centre.auxiliary is not None and not centre.auxiliary[0] > 0:
        raise SpecError(
            "The truth fits exactly, so has no dispersion to simulate. Give dispersion=, or drop "
            "a term."
        )
    return truth


def _run(
    experiment: Experiment, seeds: list[np.random.SeedSequence], cores: int | None
) -> Iterator[Outcome]:
    """Each replicate has its own seed, so the results do not depend on how they are shared out."""
    yield from experiment.run(seeds[:1])
    began = time.perf_counter()
    yield from experiment.run(seeds[1:2])
    quick = cores is None and (time.perf_counter() - began) * len(seeds) < _SECONDS_WORTH_WORKERS
    from joblib import Parallel, delayed

    batches = (
        delayed(experiment.run)(seeds[start : start + _BATCH])
        for start in range(2, len(seeds), _BATCH)
    )
    for batch in Parallel(1 if quick else cores or -1, return_as="generator")(batches):
        yield from batch


def _summary(results: Floats, target: float) -> dict[str, float]:
    """From replicates × (estimate, lower, upper). An unbounded interval covers, but has no bias."""
    results = results[~np.isnan(results[:, 1:]).any(axis=1)]
    if not len(results):
        return {
            **dict.fromkeys(("bias", "rmse", "coverage", "coverage_se", "width"), np.nan),
            "used": 0,
            "infinite": 0,
        }
    estimates, lower, upper = results.T
    errors = estimates[np.isfinite(estimates)] - target
    coverage = float(np.mean((lower <= target) & (target <= upper)))
    return {
        "bias": errors.mean() if len(errors) else np.nan,
        "rmse": np.sqrt(np.mean(errors**2)) if len(errors) else np.nan,
        "coverage": coverage,
        "coverage_se": np.sqrt(coverage * (1 - coverage) / len(results)),
        "width": np.median(upper - lower),
        "used": len(results),
        "infinite": len(results) - len(errors),
    }


class Calibration(Report):
    """`table` has a row for each coefficient and kind of interval.

    Attributes:
        separated: How many replicates were separated.
        failures: For each reason, how many replicates failed in some kind of interval.
    """

    def __init__(
        self,
        experiment: Experiment,
        truth: Fit,
        targets: Floats,
        outcomes: list[Outcome],
        seed: int,
    ) -> None:
        self._experiment = experiment
        self.fits = {"truth": truth}
        self.seed = seed
        self.replicates = len(outcomes)
        self.separated = sum(outcome.separated for outcome in outcomes)
        self.failures = dict(
            Counter(
                next(iter(each.failures.values())).split(":")[0]
                for each in outcomes
                if each.failures
            )
        )
        spec, rows = experiment.spec, []
        for index, column in enumerate(spec._coordinates.kept):
            for kind in experiment.kinds:
                results = np.array(
                    [each.intervals[kind][index] for each in outcomes if kind in each.intervals]
                ).reshape(-1, 3)
                summary = _summary(results, targets[index])
                rows.append(
                    {
                        "term": spec.coefficient_names[column],
                        "interval": kind,
                        **summary,
                        "failed": len(outcomes) - summary["used"],
                        "truth": targets[index],
                    }
                )
        self.table = pd.DataFrame(rows)

    def plot(self) -> Any:
        """Each interval's coverage, beside the nominal level."""
        return plots.new_figure(self._draw)

    def _draw(self, figure: Any) -> None:
        names = list(dict.fromkeys(self.table["term"]))[: 2 * MOST_PANELS]
        groups = self.table[self.table["term"].isin(names)].groupby("interval", sort=False)
        plots.coverage(
            figure,
            names,
            {kind: part[["coverage", "coverage_se"]].to_numpy() for kind, part in groups},
            self._experiment.level,
        )

    def _findings(self) -> Iterator[Finding]:
        level = self._experiment.level
        table = self.table.dropna(subset="coverage")
        # A binomial test, allowing for the number of coefficients that are looked at.
        chance = special.bdtr(np.round(table["coverage"] * table["used"]), table["used"], level)
        table = table.assign(short=chance < 0.025 / max(1, table["term"].nunique()))
        for kind, part in table.groupby("interval", sort=False):
            name = f"{numbers.percent(level)} {'Wald' if kind == 'wald' else kind} intervals"
            seen = f"Coverage ran from {part['coverage'].min():.1%} to {part['coverage'].max():.1%}"
            if part["short"].any():
                yield Finding(
                    f"The {name} cover too seldom.",
                    f"{seen}, and falls short for {numbers.series(part['term'][part['short']])}.",
                    True,
                )
            else:
                yield Finding(
                    f"The {name} hold.", f"{seen}, with no shortfall beyond Monte Carlo error."
                )
        if self.separated:
            detail = (
                "There an infinite estimate's Wald interval is the whole line, so covers "
                "trivially. Bias and RMSE use the finite estimates only."
            )
            yield Finding(
                f"{self.separated} of {self.replicates} replicates were separated.", detail, True
            )
        for reason, count in self.failures.items():
            yield Finding(f"{count} of {self.replicates} replicates failed.", reason, True)

    def _document(self) -> Document:
        spec, truth = self._experiment.spec, self.fits["truth"]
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
            for row in self.table.itertuples()
        ]
        caption = (
            "Bias and RMSE are the MLE's, or the posterior mean's for a credible interval; the "
            "width is the median."
        )
        if truth.spec is not spec:
            caption += (
                " Each target is the value that this model would estimate from unlimited data "
                "from the truth."
            )
        how = (
            f"{self.replicates:,} sets of responses were simulated, with seed {self.seed}, from "
            f"the {'MLE' if truth.method == 'mle' else 'posterior mean'} of {truth.spec.formula} "
            f"({shared.model_name(truth.spec)})."
        )
        blocks: list[Block] = [
            *self._findings(),
            Paragraph(f"{shared.overview(spec)} {how}"),
            Table(
                ["", "interval", "bias", "RMSE", "coverage, %", "width", "failed"],
                rows,
                caption,
                words=[1],
            ),
        ]
        if "credible" in self._experiment.kinds:
            blocks += [Heading("Priors, as they stand for the real data"), Equations(self._priors)]
        data = {
            **shared.spec_data(spec),
            "level": self._experiment.level,
            **{key: getattr(self, key) for key in ("replicates", "seed", "separated", "failures")},
        }
        appendix: list[Block] = [
            Figure("Coverage, with the nominal level marked.", self._draw),
            Paragraph(shared.versions()),
        ]
        return Document(f"Calibration: {spec.formula}", blocks, self.table, data, appendix)

    @property
    def _priors(self) -> list[tuple[str, str]]:
        return build_prior(fit_mle(self._experiment.spec)).statements
