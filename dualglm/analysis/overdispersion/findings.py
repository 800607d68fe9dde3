"""The diagnosis, with the models worth showing fitted both ways."""

from typing import Any

import numpy as np
import pandas as pd

from dualglm.analysis.base import criteria_row
from dualglm.analysis.overdispersion.diagnosis import Diagnosis
from dualglm.analysis.overdispersion.evidence import evidence_table
from dualglm.analysis.overdispersion.variants import spoken
from dualglm.errors import choose
from dualglm.mcmc.fit import MCMCFit
from dualglm.model.spec import Spec
from dualglm.report import plots
from dualglm.report.text import wrap
from dualglm.results.figures.diagnostics import Figures


class OverdispersionFindings:
    """`table` has a row for each model.

    Attributes:
        evidence: The tests, on the plain model.
        widening: Each standard error and posterior sd, over the plain model's.
        mean_checks: The plain family with richer means.
        screened: The models with groups, a zero part or a dispersion formula that were tried.
        diagnosis: "none", "lack_of_fit", "outlier", "clustering", "excess_zeros",
            "varying_dispersion", "overdispersion" or "underdispersion".
        recommended: The Spec to use, with the user's own predictors; `reason` says why.
    """

    def __init__(self, found: Diagnosis, posteriors: dict[str, MCMCFit]) -> None:
        self.mles, self.posteriors, self.skipped = found.mles, posteriors, found.skipped
        pairs = [
            (name, fit)
            for name, mle in found.mles.items()
            for fit in (mle, posteriors.get(name))
            if fit is not None
        ]
        self.fits = {f"{name}_{fit.method}": fit for name, fit in pairs}
        self.evidence = evidence_table(found.tests, posteriors["plain"])
        plain = {"mle": found.mles["plain"].se, "mcmc": posteriors["plain"].se}
        ratios = {
            (name, fit.method): fit.se[plain["mle"].index] / plain[fit.method]
            for name, fit in pairs
        }
        self.widening = pd.concat(ratios, axis=1, names=["model", "method"])
        self.table = pd.DataFrame.from_dict(
            {name: self._row(name) for name in found.mles}, "index"
        ).rename_axis("model")
        self.mean_checks, self.mean_gain, self.outlier = (
            found.mean_checks,
            found.mean_gain(),
            found.outlier,
        )
        self.screening, self.screened = found.screening, found.screening.table
        self.diagnosis, self.choice, self.reason = found.cause, found.choice, found.reason
        self.recommended: Spec = found.mles[self.choice].spec

    def _row(self, name: str) -> dict[str, Any]:
        mle, posterior = self.mles[name], self.posteriors.get(name)
        return {
            "auxiliary": next(iter(mle.auxiliary.index), ""),
            "mle": next(iter(mle.auxiliary), np.nan),
            "post_median": np.nan if posterior is None else next(iter(posterior.auxiliary), np.nan),
            "se_ratio": self.widening[name, "mle"].median(),
            "sd_ratio": np.nan if posterior is None else self.widening[name, "mcmc"].median(),
            **criteria_row(mle, posterior),
        }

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
            axes.set_title("\n".join(wrap(plots.literal(name, 80), width=34)), fontsize=9)
