"""The diagnosis, with the models worth showing fitted both ways."""

from typing import Any

import numpy as np
import pandas as pd

from dualglm.analysis.base import report_loo
from dualglm.analysis.comparable import comparable_dics, criteria
from dualglm.analysis.overdispersion.diagnosis import Diagnosis
from dualglm.analysis.overdispersion.evidence import evidence_table
from dualglm.analysis.overdispersion.variants import spoken
from dualglm.errors import FitError, SpecError, choose, warn
from dualglm.mcmc.checks.notes import TROUBLE
from dualglm.mcmc.density.collapsed import Integral
from dualglm.mcmc.fit import MCMCFit, fit_mcmc
from dualglm.mcmc.samplers.run import Options
from dualglm.mle.fit import MLEFit
from dualglm.model.spec import Spec
from dualglm.report import plots
from dualglm.report.progress import progress_bar
from dualglm.report.text import wrap
from dualglm.results.figures.diagnostics import Figures


class OverdispersionFindings(Diagnosis):
    """`table` has a row for each model.

    Attributes:
        evidence: The tests, on the plain model.
        widening: Each standard error and posterior sd, over the plain model's.
        mean_checks: The plain family with richer means.
        screened: The models with a curve, groups, a series or another part that were tried.
        diagnosis: "none", "lack_of_fit", "outlier", "clustering", "serial_correlation",
            "excess_zeros", "varying_dispersion", "overdispersion" or "underdispersion".
        recommended: The Spec to use; `reason` says why.
    """

    def __init__(self, spec: Spec, options: Options, mcmc_options: dict[str, Any] | None) -> None:
        """Without `mcmc_options`, no posterior is sampled."""
        with progress_bar("Screening models", None, options.progress) as advance:
            super().__init__(spec, advance)
        self.posteriors: dict[str, MCMCFit] = {}
        if mcmc_options is not None:
            self._sample(options, mcmc_options)
        fits = {
            (name, fit.method): fit
            for name, mle in self.mles.items()
            for fit in (mle, self.posteriors.get(name))
            if fit is not None
        }
        self.fits = {f"{name}_{method}": fit for (name, method), fit in fits.items()}
        self.evidence = evidence_table(self.tests, self.posteriors.get("plain"))
        terms = self.mles["plain"].se.index
        ratios = {
            (name, method): fit.se.reindex(terms) / fits["plain", method].se
            for (name, method), fit in fits.items()
        }
        self.widening = pd.concat(ratios, axis=1, names=["model", "method"])
        dics = comparable_dics(self.posteriors)
        rows = {name: self._row(name, dics.get(name, np.nan)) for name in self.mles}
        self.table = pd.DataFrame.from_dict(rows, "index").rename_axis("model")
        self.screened = self.screening.table
        self.diagnosis, self.choice, self.reason = self.verdict
        self.recommended: Spec = self.mles[self.choice].spec

    def _sample(self, options: Options, mcmc_options: dict[str, Any]) -> None:
        """Sample each model worth showing, and record any that cannot be sampled."""
        for name, mle in self.mles.items():
            settings = mcmc_options | {"seed": options.seed}
            integral = Integral.of(mle.solution.model)
            if not (options.follows_gradient or integral.suits_independence_sampler):
                del settings["sampler"]
            try:
                self.posteriors[name] = fit_mcmc(mle.spec, mle, **settings)
            except (SpecError, FitError) as error:
                if name == "plain":
                    raise
                self.skipped[name] = str(error)
                continue
            for note in self.posteriors[name].notes:
                if note.code in (*TROUBLE, "prior_sensitive"):
                    warn(f"{name}: {note}")

    def _row(self, name: str, dic: float) -> dict[str, Any]:
        mle = self.mles[name]
        posterior = self.posteriors.get(name)
        auxiliary = _telling_auxiliary(mle, self.mles["plain"])
        medians = {} if posterior is None else posterior.auxiliary
        loo = None if posterior is None else report_loo(posterior)
        return {
            "auxiliary": auxiliary,
            "mle": mle.auxiliary.get(auxiliary, np.nan),
            "post_median": medians.get(auxiliary, np.nan),
            "se_ratio": self.widening[name, "mle"].median(),
            "sd_ratio": np.nan if posterior is None else self.widening[name, "mcmc"].median(),
            **criteria(mle.solution, dic, loo),
        }

    def plot(self, kind: str = "variance") -> Any:
        """Each model's "variance" or "rootogram", or the plain model's "autocorrelation"."""
        choose("plot", kind, ("variance", "rootogram", "autocorrelation"))
        return plots.new_figure(lambda figure: self.draw(figure, kind))

    def draw(self, figure: Any, kind: str) -> None:
        fits = {spoken(name): fit.solution for name, fit in self.mles.items()}
        if kind == "variance":
            Figures(fits["plain"]).variances(plots.single(figure), fits)
            return
        if kind == "autocorrelation":
            Figures(fits["plain"]).draw(figure, kind)
            return
        fits.pop("quasi", None)
        panels = plots.panels(figure, len(fits), height=2.8)
        for axes, (name, fit) in zip(panels, fits.items(), strict=True):
            Figures(fit).panel(axes, "rootogram")
            axes.set_title("\n".join(wrap(plots.literal(name, 80), width=34)), fontsize=9)


def _telling_auxiliary(fit: MLEFit, plain: MLEFit) -> str:
    """Name the first parameter that the plain model lacks, or else the first of all."""
    names = list(fit.auxiliary.index)
    added = [name for name in names if name not in plain.auxiliary.index]
    return next(iter(added or names), "")
