"""How well each model predicts rows that it has not seen."""

from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from dualglm.analysis.validate.scores import bins_of, pairs_of, scores_of
from dualglm.arrays import Floats, Integers
from dualglm.errors import DataError, SpecError, choose
from dualglm.report import charts, plots

_WEIGHTS = ("weights", "log_score_weights", "frequencies")


def _require_one_measure(tables: list[pd.DataFrame]) -> None:
    first, *others = (table[["is_atom", "censoring"]].to_numpy(float) for table in tables)
    if not all(np.array_equal(first, other) for other in others):
        raise SpecError(
            "These fits censor different rows, or one gives a row a probability where another "
            "gives it a density. Validate them separately."
        )


def _weighted_alike(scored: dict[str, pd.DataFrame]) -> tuple[dict[str, pd.DataFrame], str | None]:
    """Give every fit's rows the weights of the first fit that has any.

    Return that fit's name too, if some other fit had weights that differ.
    """
    weights = {name: table[list(_WEIGHTS)].astype(float) for name, table in scored.items()}
    weighted = [name for name in scored if (weights[name] != 1).any(axis=None)]
    if not weighted:
        return scored, None
    shared = weights[weighted[0]]
    differ = any(not each["weights"].equals(shared["weights"]) for each in weights.values())
    alike = {name: table.assign(**shared) for name, table in scored.items()}
    return alike, weighted[0] if differ else None


class ValidationFindings:
    """`table` has `estimate` and `se` for each score.

    With several fits it is indexed by model too, and has each one's paired `difference` from the
    first, with its `difference_se`.
    """

    def __init__(
        self,
        fits: dict[str, Any],
        scored: dict[str, pd.DataFrame],
        units: Integers | None,
        how: str,
        expected: float,
    ) -> None:
        """`scored` is indexed by position and fold; `units` gives each position's cluster."""
        indexes = (each.index for each in scored.values())
        common = reduce(lambda first, second: first.intersection(second, sort=False), indexes)
        if not len(common):
            raise DataError(
                "No row can be scored: each has a gap, or a level that its fit had not seen."
            )
        scored = {name: each.loc[common] for name, each in scored.items()}
        _require_one_measure(list(scored.values()))
        scored, self.weighted_as = _weighted_alike(scored)
        counts = next(iter(scored.values()))["frequencies"].to_numpy()
        clusters = None if units is None else units[common.get_level_values(0)]
        self.fits, self.how, self.n_obs = fits, how, round(counts.sum())
        self.left_out = round(expected - counts.sum())
        self.troubles = {
            name: set(each.get("troubles", ())) - {""} for name, each in scored.items()
        }
        models = {name: fit.solution.model for name, fit in fits.items()}
        self.bins = {
            name: bins_of(pairs_of(models[name], each), counts)
            for name, each in scored.items()
            if not each["censoring"].any()
        }

        def error(influence: Floats) -> float:
            totals = counts**0.5 * influence
            size = counts.sum()
            if clusters is not None:
                totals = np.bincount(clusters, counts * influence)
                size = len(np.unique(clusters))
            return float(np.sqrt(totals @ totals * size / (size - 1))) if size > 1 else np.inf

        found = {name: scores_of(models[name], each) for name, each in scored.items()}
        rows = {}
        for name, scores in found.items():
            for kind, score in scores.items():
                rows[name, kind] = {"estimate": score.estimate, "se": error(score.influence)}
                if len(fits) > 1:
                    first = next(each[kind] for each in found.values() if kind in each)
                    rows[name, kind]["difference"] = score.estimate - first.estimate
                    rows[name, kind]["difference_se"] = error(score.influence - first.influence)
        table = pd.DataFrame.from_dict(rows, "index").rename_axis(["model", "score"])
        self.table = table if len(fits) > 1 else table.droplevel("model")

    def plot(self, kind: str = "calibration") -> Any:
        """Observed against predicted means ("calibration"), or both by rank ("lift")."""
        if choose("plot", kind, ("calibration", "lift")) and not self.bins:
            raise SpecError("A censored response has no observed means to draw.")
        return plots.new_figure(lambda figure: self.draw(figure, kind))

    def draw(self, figure: Any, kind: str) -> None:
        charts.binned(plots.single(figure), self.bins, kind)
