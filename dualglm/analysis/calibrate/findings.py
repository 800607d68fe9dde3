"""Which interval can be trusted on this design? Simulate, refit, and count."""

import time
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from dualglm.analysis.calibrate.replication import Experiment, Outcome
from dualglm.arrays import Floats
from dualglm.model.spec import model_of
from dualglm.report import charts, plots
from dualglm.results.figures.diagnostics import MOST_PANELS
from dualglm.results.fit import Fit

_SECONDS_WORTH_WORKERS = 10
_BATCH = 10

_Result = TypeVar("_Result")


def run_replicates(
    run: Callable[[list[np.random.SeedSequence]], list[_Result]],
    seeds: list[np.random.SeedSequence],
    cores: int | None,
) -> Iterator[_Result]:
    """Each replicate has its own seed, so the results do not depend on how they are shared out."""
    yield from run(seeds[:1])
    began = time.perf_counter()
    yield from run(seeds[1:2])
    quick = cores is None and (time.perf_counter() - began) * len(seeds) < _SECONDS_WORTH_WORKERS
    from joblib import Parallel, delayed

    batches = (
        delayed(run)(seeds[start : start + _BATCH]) for start in range(2, len(seeds), _BATCH)
    )
    for batch in Parallel(1 if quick else cores or -1, return_as="generator")(batches):
        yield from batch


def _table(experiment: Experiment, targets: Floats, outcomes: list[Outcome]) -> pd.DataFrame:
    spec, rows = experiment.spec, []
    for index, column in enumerate(model_of(spec).coefficients.kept):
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


class CalibrationFindings:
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
        self.experiment = experiment
        self.fits = {"truth": truth}
        self.seed = seed
        self.replicates = len(outcomes)
        self.separated = sum(outcome.separated for outcome in outcomes)
        self.failures = dict(Counter(each.reason for each in outcomes if each.failures))
        self.table = _table(experiment, targets, outcomes)

    def plot(self) -> Any:
        """Each interval's coverage, beside the nominal level."""
        return plots.new_figure(self.draw)

    def draw(self, figure: Any) -> None:
        names = list(dict.fromkeys(self.table["term"]))[: 2 * MOST_PANELS]
        groups = self.table[self.table["term"].isin(names)].groupby("interval", sort=False)
        kinds = {kind: part[["coverage", "coverage_se"]].to_numpy() for kind, part in groups}
        charts.coverage(figure, names, kinds, self.experiment.level)


INTERVALS = ("wald", "profile", "credible")
