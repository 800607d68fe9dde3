"""Which interval can be trusted on this design? Simulate, refit, and count."""

import time
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from dualglm.analysis.base import Report, require_fit, require_same_rows
from dualglm.analysis.calibrate_document import describe
from dualglm.analysis.replication import Experiment, Outcome
from dualglm.arrays import Floats
from dualglm.errors import SpecError, choose, fraction, warn, whole_number
from dualglm.io.model_file import check_options
from dualglm.mcmc.run import Options
from dualglm.mle.fitting import fit_mle
from dualglm.model.spec import Spec, require_spec
from dualglm.report import plots
from dualglm.report.document import (
    Document,
)
from dualglm.report.progress import progress_bar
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
    asked = [intervals] if isinstance(intervals, str) else intervals
    kinds = tuple(dict.fromkeys(choose("interval", kind, INTERVALS) for kind in asked))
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
    truth = spec if truth is None else truth
    truth = fit_mle(truth) if isinstance(truth, Spec) else require_fit(truth, "calibrate")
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


def _table(experiment: Experiment, targets: Floats, outcomes: list[Outcome]) -> pd.DataFrame:
    spec, rows = experiment.spec, []
    for index, column in enumerate(spec._coordinates.kept):
        for kind in experiment.kinds:
            results = [each.intervals[kind][index] for each in outcomes if kind in each.intervals]
            row = {"term": spec.coefficient_names[column], "interval": kind}
            summary = _summary(np.reshape(results, (-1, 3)), targets[index])
            failed = len(outcomes) - summary["used"]
            rows.append({**row, **summary, "failed": failed, "truth": targets[index]})
    return pd.DataFrame(rows)


def _summary(results: Floats, target: float) -> dict[str, float]:
    """From replicates × (estimate, lower, upper). An unbounded interval covers, but has no bias."""
    results = results[~np.isnan(results[:, 1:]).any(axis=1)]
    if not len(results):
        unknown = dict.fromkeys(("bias", "rmse", "coverage", "coverage_se", "width"), np.nan)
        return {**unknown, "used": 0, "infinite": 0}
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
        self.failures = dict(Counter(each.reason for each in outcomes if each.failures))
        self.table = _table(experiment, targets, outcomes)

    def plot(self) -> Any:
        """Each interval's coverage, beside the nominal level."""
        return plots.new_figure(self._draw)

    def _draw(self, figure: Any) -> None:
        names = list(dict.fromkeys(self.table["term"]))[: 2 * MOST_PANELS]
        groups = self.table[self.table["term"].isin(names)].groupby("interval", sort=False)
        kinds = {kind: part[["coverage", "coverage_se"]].to_numpy() for kind, part in groups}
        plots.coverage(figure, names, kinds, self._experiment.level)

    def _document(self) -> Document:
        return describe(self)
