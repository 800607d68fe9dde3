"""Is there extra variance, is it really variance, and which model should absorb it?"""

from typing import Any

import numpy as np
import pandas as pd

from dualglm.analysis.base import TIE, criteria_row
from dualglm.analysis.overdispersion.evidence import evidence_table
from dualglm.analysis.overdispersion.look_alikes import Outlier, lone_outlier, mean_checks
from dualglm.analysis.overdispersion.variants import spoken
from dualglm.errors import choose
from dualglm.mcmc.fit import MCMCFit
from dualglm.mle.fit import MLEFit
from dualglm.model.spec import Spec
from dualglm.report import plots
from dualglm.results.figures.diagnostics import Figures


class OverdispersionFindings:
    """`table` has a row for each model.

    Attributes:
        evidence: The tests, on the plain model.
        widening: Each standard error and posterior sd, over the plain model's.
        mean_checks: The plain family with richer means.
        diagnosis: "none", "overdispersion", "lack_of_fit", "outlier" or "underdispersion".
        recommended: The Spec to use, with the user's own formula; `reason` says why.
    """

    def __init__(
        self, mles: dict[str, MLEFit], posteriors: dict[str, MCMCFit], skipped: dict[str, str]
    ) -> None:
        self.mles, self.posteriors, self.skipped = mles, posteriors, skipped
        self.fits = {
            f"{name}_{fit.method}": fit for name in mles for fit in (mles[name], posteriors[name])
        }
        plain = mles["plain"]
        likelihoods = {name: fit for name, fit in mles.items() if name not in ("plain", "quasi")}
        mixtures = {
            name: fit
            for name, fit in likelihoods.items()
            if fit.solution.model.likelihood.mixture is not None
        }
        self.evidence = evidence_table(plain, posteriors["plain"], mixtures)
        ratios = {
            (name, fit.method): fit.se / self.fits[f"plain_{fit.method}"].se
            for name in mles
            for fit in (mles[name], posteriors[name])
        }
        self.widening = pd.concat(ratios, axis=1, names=["model", "method"])
        rows = {name: self._row(name) for name in mles}
        self.table = pd.DataFrame.from_dict(rows, "index").rename_axis("model")
        self.mean_checks = mean_checks(plain)
        self.outlier: Outlier | None = None
        self.diagnosis, self.choice, self.reason = self._judge(likelihoods, mixtures)
        self.recommended: Spec = mles[self.choice].spec

    def _row(self, name: str) -> dict[str, Any]:
        mle, posterior = self.mles[name], self.posteriors[name]
        return {
            "auxiliary": next(iter(mle.auxiliary.index), ""),
            "mle": next(iter(mle.auxiliary), np.nan),
            "post_median": next(iter(posterior.auxiliary), np.nan),
            "se_ratio": self.widening[name, "mle"].median(),
            "sd_ratio": self.widening[name, "mcmc"].median(),
            **criteria_row(mle, posterior),
        }

    @property
    def mean_gain(self) -> float:
        """How far the best richer mean is ahead, in AIC, of every model with the user's own."""
        if not len(self.mean_checks):
            return -np.inf
        return float(self.table["aic"].min() - self.mean_checks["aic"].min())

    def _judge(
        self, likelihoods: dict[str, MLEFit], mixtures: dict[str, MLEFit]
    ) -> tuple[str, str, str]:
        """The diagnosis, the model to use, and the reason."""
        p_values, ratio = self.evidence["p_value"], self.evidence["statistic"]["pearson_ratio"]
        by_likelihood = p_values.get("likelihood_ratio", 1.0) < 0.05
        by_pearson = p_values["pearson_ratio"] < 0.01 and ratio > 1.1
        if not (by_likelihood or by_pearson):
            if p_values["pearson_ratio"] > 0.995 and ratio < 0.9 and "quasi" in self.mles:
                reason = "Only the quasi model can have less variance than the plain one."
                return "underdispersion", "quasi", reason
            reason = "Extra variance would not improve the fit by more than chance does."
            return "none", "plain", reason
        choice, reason = self._remedy(self.table["aic"][list(likelihoods)], by_likelihood)
        mixture = next((fit.solution.model for fit in mixtures.values()), None)
        self.outlier = outlier = lone_outlier(self.mles["plain"], mixture)
        wrong_mean = self.mean_gain > TIE
        with_richer_mean = self.mean_checks["pearson_ratio"].iloc[0] if wrong_mean else np.inf
        if outlier is not None and outlier.ratio_without <= with_richer_mean:
            return "outlier", choice, f"{reason} That holds only while the outlying row stands."
        return "lack_of_fit" if wrong_mean else "overdispersion", choice, reason

    def _remedy(self, aics: pd.Series, by_likelihood: bool) -> tuple[str, str]:
        plain_aic = self.table["aic"]["plain"]
        if not len(aics) or not (by_likelihood or aics.min() < plain_aic - TIE):
            reason = (
                "Pearson's statistic shows extra variance that none of the likelihoods describes."
            )
            return "quasi" if "quasi" in self.mles else "plain", reason
        choice, *tied = aics.index[aics <= aics.min() + TIE]
        reason = f"Its AIC is {plain_aic - aics[choice]:.1f} below the plain model's"
        return choice, reason + (f", and it ties with {spoken(tied[0])}." if tied else ".")

    def plot(self, kind: str = "variance") -> Any:
        """The "variance" against the mean under each model, or each one's "rootogram"."""
        choose("plot", kind, ("variance", "rootogram"))
        return plots.new_figure(lambda figure: self.draw(figure, kind))

    def draw(self, figure: Any, kind: str) -> None:
        fits = {spoken(name): fit.solution for name, fit in self.mles.items()}
        if kind == "variance":
            Figures(fits["plain"]).variances(plots.single(figure), fits)
            return
        fits.pop("quasi", None)
        panels = plots.panels(figure, len(fits), height=2.8)
        for axes, (name, fit) in zip(panels, fits.items(), strict=True):
            Figures(fit).panel(axes, "rootogram")
            axes.set_title(name, fontsize=9)
