"""Is there extra variation, what causes it, and which model answers it? By maximum likelihood."""

from collections.abc import Callable

import numpy as np

from dualglm.analysis.base import TIE
from dualglm.analysis.overdispersion.evidence import likelihood_evidence
from dualglm.analysis.overdispersion.look_alikes import Outlier, lone_outlier, mean_checks
from dualglm.analysis.overdispersion.screening import Screening, Step
from dualglm.analysis.overdispersion.variants import alternatives, plain_spec, spoken, variant
from dualglm.errors import FitError, SpecError
from dualglm.mle.fit import MLEFit, fit_mle
from dualglm.model.spec import Spec


class Diagnosis:
    """`mles` are the models worth showing: the plain one, each usual remedy, and what the screening
    found."""

    def __init__(self, spec: Spec, advance: Callable[[], None] = lambda: None) -> None:
        plain = fit_mle(plain_spec(spec))
        if plain.df_resid < 1:
            raise SpecError(
                "A saturated model leaves no residuals in which to see overdispersion. Drop a term."
            )
        self.mles, self.skipped = {"plain": plain}, {}
        for name, changes in alternatives(plain.spec):
            try:
                self.mles[name] = fit_mle(variant(spec, plain.spec, changes))
            except (SpecError, FitError) as error:
                self.skipped[name] = str(error)
            advance()
        mixtures = {name: fit for name, fit in self.mles.items() if name not in ("plain", "quasi")}
        self.tests, self.mean_checks = likelihood_evidence(plain, mixtures), mean_checks(plain)
        self.outlier: Outlier | None = None
        self.cause, self.choice, self.reason = self._by_variance(mixtures)
        bases = {
            n: fit for n, fit in self.mles.items() if n not in ("quasi", "observation_effects")
        }
        self.screening = Screening(spec, bases, advance)
        if self.cause not in ("outlier", "underdispersion") and (
            steps := self.screening.run().steps
        ):
            if self.mean_gain(steps[-1].fit.aic) > TIE:
                self.cause = "lack_of_fit"
            else:
                self._adopt(steps)

    def mean_gain(self, *others: float) -> float:
        """How far the best richer mean is ahead, in AIC, of every model with the user's own."""
        if not len(self.mean_checks):
            return -np.inf
        return float(
            np.nanmin([*others, *(fit.aic for fit in self.mles.values())])
            - self.mean_checks["aic"].min()
        )

    def _adopt(self, steps: list[Step]) -> None:
        usual, best = np.nanmin([fit.aic for fit in self.mles.values()]), steps[-1].fit
        if best.aic > usual - TIE:  # Observation effects do as well.
            self.screening.steps = []
            return
        self.mles |= {step.name: step.fit for step in (steps[0], steps[-1])}
        self.cause, self.choice = steps[0].option.cause, steps[-1].name
        self.reason = (
            f"Its AIC is {self.mles['plain'].aic - best.aic:.1f} below the plain model's, and "
            f"{usual - best.aic:.1f} below that of any model that only adds variance."
        )

    def _by_variance(self, mixtures: dict[str, MLEFit]) -> tuple[str, str, str]:
        """The cause, the model to use, and the reason, among the usual remedies."""
        ratio, _, p_value = self.tests["pearson_ratio"]
        by_likelihood = self.tests.get("likelihood_ratio", [1.0])[-1] < 0.05
        if not (by_likelihood or (p_value < 0.01 and ratio > 1.1)):
            if p_value > 0.995 and ratio < 0.9 and "quasi" in self.mles:
                return (
                    "underdispersion",
                    "quasi",
                    "Only the quasi model can have less variance than the plain one.",
                )
            return (
                "none",
                "plain",
                "Extra variance would not improve the fit by more than chance does.",
            )
        choice, reason = self._remedy(
            {name: fit.aic for name, fit in mixtures.items()}, by_likelihood
        )
        mixture = next((fit.solution.model for fit in mixtures.values()), None)
        self.outlier = outlier = lone_outlier(self.mles["plain"], mixture)
        wrong_mean = self.mean_gain() > TIE
        with_richer_mean = self.mean_checks["pearson_ratio"].iloc[0] if wrong_mean else np.inf
        # A richer mean that only bends towards the one row leaves more variance than dropping it.
        if outlier is not None and outlier.ratio_without <= with_richer_mean:
            return "outlier", choice, f"{reason} That holds only while the outlying row stands."
        return "lack_of_fit" if wrong_mean else "overdispersion", choice, reason

    def _remedy(self, aics: dict[str, float], by_likelihood: bool) -> tuple[str, str]:
        plain_aic, least = self.mles["plain"].aic, min(aics.values(), default=np.inf)
        if not aics or not (by_likelihood or least < plain_aic - TIE):
            reason = (
                "Pearson's statistic shows extra variance that none of the likelihoods describes."
            )
            return "quasi" if "quasi" in self.mles else "plain", reason
        choice, *tied = (name for name, aic in aics.items() if aic <= least + TIE)
        reason = f"Its AIC is {plain_aic - aics[choice]:.1f} below the plain model's"
        return choice, reason + (f", and it ties with {spoken(tied[0])}." if tied else ".")
