"""Which interval can be trusted on this design? Simulate, refit, and count."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from dualglm.analysis.calibrate.replication import Experiment, Outcome
from dualglm.arrays import Floats
from dualglm.model.spec import model_of
from dualglm.report import charts, plots
from dualglm.results.figures.diagnostics import MOST_PANELS
from dualglm.results.fit import Fit

INTERVALS = ("wald", "profile", "credible")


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
        self.failures = dict(Counter(each.reason for each in outcomes if each.reason))
        self.table = _table(experiment, targets, outcomes)

    def plot(self) -> Any:
        """Each interval's coverage, beside the nominal level."""
        return plots.new_figure(self.draw)

    def draw(self, figure: Any) -> None:
        names = list(dict.fromkeys(self.table["term"]))[: 2 * MOST_PANELS]
        groups = self.table[self.table["term"].isin(names)].groupby("interval", sort=False)
        kinds = {kind: part[["coverage", "coverage_se"]].to_numpy() for kind, part in groups}
        charts.coverage(figure, names, kinds, self.experiment.level)
