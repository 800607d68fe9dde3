"""Any models of the same rows, ranked by how well they are expected to predict."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from dualglm.analysis.base import Report, report_loo, require_fit, require_same_rows
from dualglm.analysis.rank_document import describe
from dualglm.errors import SpecError
from dualglm.mcmc.fit import MCMCFit
from dualglm.mcmc.loo import total_error
from dualglm.mle.fit import MLEFit
from dualglm.mle.fitting import fit_mle
from dualglm.model.families import DispersionFamily
from dualglm.report.document import Document
from dualglm.results.description import model_name
from dualglm.results.fit import Fit


def rank(*fits: Any, **labelled_fits: Any) -> "Ranking":
    """AIC and BIC beside DIC and LOO, best first, with the coefficients side by side."""
    given = [require_fit(fit, "rank") for fit in (*fits, *labelled_fits.values())]
    if not given:
        raise SpecError("rank needs at least one fit.")
    for fit in given[1:]:
        require_same_rows(given[0].spec, fit.spec, "rank")
    if len({fit.spec._family.discrete for fit in given}) > 1:
        raise SpecError(
            "A probability and a density are not comparable, so rank cannot mix discrete and "
            "continuous families."
        )
    weights = [
        1.0 if isinstance(fit.spec._family, DispersionFamily) else fit.spec._census.mean_weight
        for fit in given
    ]
    if not np.allclose(weights, weights[0]):
        raise SpecError(
            "These fits weight the log-likelihood differently, so cannot be ranked. Give them "
            "the same weights."
        )
    labels = [*_labels(given[: len(fits)], set(labelled_fits)), *labelled_fits]
    return Ranking(dict(zip(labels, given, strict=True)))


def _labels(fits: list[Fit], taken: set[str]) -> Iterator[str]:
    """Each fit named by whatever sets it apart."""
    traits = [(fit.spec.formula, model_name(fit.spec), fit.spec.link, fit.method) for fit in fits]
    telling = [index for index in range(4) if len({each[index] for each in traits}) > 1] or [0]
    for number, each in enumerate(traits):
        label = ", ".join(each[index] for index in telling)
        if label in taken:
            label += f" ({number + 1})"
        taken.add(label)
        yield label


def criteria_row(mle: MLEFit, post: MCMCFit | None) -> dict[str, float]:
    loo = None if post is None else report_loo(post)
    usable = np.nan if mle.spec._is_quasi else 1.0
    return {
        "parameters": mle._n_parameters,
        **{name: getattr(mle, name) * usable for name in ("loglik", "aic", "bic")},
        "dic": np.nan if post is None else post.dic,
        "elpd_loo": loo.elpd if loo else np.nan,
        "elpd_loo_se": loo.se if loo else np.nan,
        "p_loo": loo.p if loo else np.nan,
    }


def _criteria(fit: MLEFit | MCMCFit) -> dict[str, float]:
    if isinstance(fit, MLEFit):
        return criteria_row(fit, None)
    return criteria_row(fit_mle(fit.spec), fit)


class Ranking(Report):
    """`table` has a row for each fit; `coefficients` has each one's estimates and errors."""

    def __init__(self, fits: dict[str, Any]) -> None:
        rows = {label: {"method": fit.method, **_criteria(fit)} for label, fit in fits.items()}
        table = pd.DataFrame.from_dict(rows, "index").rename_axis("model")
        table["delta_aic"] = table["aic"] - table["aic"].min()
        table["elpd_diff"] = table["elpd_loo"] - table["elpd_loo"].max()
        self._by_loo = bool(table["elpd_loo"].notna().all())
        self.table = table.sort_values(
            "elpd_diff" if self._by_loo else "delta_aic", ascending=not self._by_loo, kind="stable"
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

    def _document(self) -> Document:
        return describe(self)
