"""Any models of the same rows, ranked by how well they are expected to predict."""

from typing import Any

import numpy as np
import pandas as pd

from dualglm.analysis.base import report_loo
from dualglm.analysis.comparable import comparable_dics, comparable_maxima, criteria
from dualglm.mcmc.checks.loo import Loo, total_error
from dualglm.mle.fitting import maximise


def _difference_error(loo: Loo | None, best: Loo | None) -> float:
    """Use the rows' paired differences, which vary much less than either model's own values."""
    if loo is None or best is None:
        return np.nan
    ours = loo.pointwise.dropna()
    theirs = best.pointwise.dropna()
    if len(ours) != len(theirs):  # One fit has frequencies where the other has repeated rows.
        return np.nan
    if theirs.index.is_unique and theirs.index.isin(ours.index).all():
        theirs = theirs.loc[ours.index]
    gaps = ours.to_numpy() - theirs.to_numpy()
    return total_error(gaps, loo.frequencies, round(loo.frequencies.sum()))


class RankingFindings:
    """`table` has a row for each fit; `coefficients` has each one's estimates and errors."""

    def __init__(self, fits: dict[str, Any]) -> None:
        posteriors = {label: fit for label, fit in fits.items() if fit.method == "mcmc"}
        given = {
            label: maximise(fit.solution.model) if label in posteriors else fit.solution
            for label, fit in fits.items()
        }
        maxima = dict(zip(fits, comparable_maxima(list(given.values())), strict=True))
        self.refitted = [label for label in fits if maxima[label] is not given[label]]
        dics = comparable_dics(posteriors)
        loos = {label: report_loo(fit) for label, fit in posteriors.items()}
        rows = {
            label: {"method": fit.method}
            | criteria(maxima[label], dics.get(label, np.nan), loos.get(label))
            for label, fit in fits.items()
        }
        table = pd.DataFrame.from_dict(rows, "index").rename_axis("model")
        table["delta_aic"] = table["aic"] - table["aic"].min()
        table["elpd_diff"] = table["elpd_loo"] - table["elpd_loo"].max()
        self.by_loo = bool(table["elpd_loo"].notna().all())
        self.table = table.sort_values(
            "elpd_diff" if self.by_loo else "delta_aic", ascending=not self.by_loo, kind="stable"
        )
        self.fits = {label: fits[label] for label in self.table.index}
        best = max(filter(None, loos.values()), key=lambda loo: loo.elpd, default=None)
        self.table["elpd_diff_se"] = [_difference_error(loos.get(name), best) for name in self.fits]
        parts = {
            label: pd.DataFrame({"estimate": fit.coef, "se": fit.se})
            for label, fit in self.fits.items()
        }
        self.coefficients = pd.concat(parts, axis=1, sort=False)
