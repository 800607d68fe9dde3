"""Any models of the same rows, ranked by how well they are expected to predict."""

from typing import Any

import numpy as np
import pandas as pd

from dualglm.analysis.base import criteria_row, report_loo
from dualglm.mcmc.checks.loo import total_error
from dualglm.mcmc.fit import MCMCFit
from dualglm.mle.fit import MLEFit, fit_mle


def _criteria(fit: MLEFit | MCMCFit) -> dict[str, float]:
    if isinstance(fit, MLEFit):
        return criteria_row(fit, None)
    return criteria_row(fit_mle(fit.spec), fit)


class RankingFindings:
    """`table` has a row for each fit; `coefficients` has each one's estimates and errors."""

    def __init__(self, fits: dict[str, Any]) -> None:
        rows = {label: {"method": fit.method, **_criteria(fit)} for label, fit in fits.items()}
        table = pd.DataFrame.from_dict(rows, "index").rename_axis("model")
        table["delta_aic"] = table["aic"] - table["aic"].min()
        table["elpd_diff"] = table["elpd_loo"] - table["elpd_loo"].max()
        self.by_loo = bool(table["elpd_loo"].notna().all())
        self.table = table.sort_values(
            "elpd_diff" if self.by_loo else "delta_aic", ascending=not self.by_loo, kind="stable"
        )
        self.fits = {label: fits[label] for label in self.table.index}
        self.table["elpd_diff_se"] = [self._difference_error(label) for label in self.fits]
        parts = {
            label: pd.DataFrame({"estimate": fit.coef, "se": fit.se})
            for label, fit in self.fits.items()
        }
        self.coefficients = pd.concat(parts, axis=1, sort=False)

    def _difference_error(self, label: str) -> float:
        """From the rows' paired differences, which vary much less than either model's own."""
        if np.isnan(self.table["elpd_loo"][label]):
            return np.nan
        fit = self.fits[label]
        best = self.fits[self.table["elpd_loo"].idxmax()]
        own, other = report_loo(fit), report_loo(best)
        if own is None or other is None or not own.pointwise.index.equals(other.pointwise.index):
            return np.nan
        gaps = (own.pointwise - other.pointwise).dropna().to_numpy()
        if len(gaps) != len(own.frequencies):
            return np.nan
        return total_error(gaps, own.frequencies, fit.n_obs)
