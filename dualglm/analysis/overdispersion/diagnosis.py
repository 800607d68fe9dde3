"""Is there extra variation, what causes it, and which model answers it? By maximum likelihood."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dualglm.analysis.base import TIE
from dualglm.analysis.overdispersion.evidence import likelihood_evidence
from dualglm.analysis.overdispersion.fitter import Fitter
from dualglm.analysis.overdispersion.look_alikes import (
    POLYNOMIALS,
    Outlier,
    lone_outlier,
    mean_checks,
)
from dualglm.analysis.overdispersion.screening import Screening, Step
from dualglm.analysis.overdispersion.variants import alternatives, plain_spec, spoken
from dualglm.errors import DualGLMError, SpecError
from dualglm.model.spec import Spec, model_of
from dualglm.model.terms.latent import Latent
from dualglm.model.terms.per_row import PerRow

_LIKELIHOOD_LEVEL = 0.05
_PEARSON_LEVEL = 0.01
_UNDERDISPERSION_LEVEL = 0.005
_NEGLIGIBLE_DEPARTURE = 0.1
"""A Pearson ratio this close to one is of no consequence, however many rows make it significant."""


class Verdict(NamedTuple):
    cause: str
    choice: str
    """The name of the model to use."""
    reason: str


class Diagnosis:
    """The verdict, with the fits and tests behind it.

    Attributes:
        mles: The models worth showing: the plain one, each usual remedy, and the screening's best.
        skipped: Why each other remedy could not be fitted.
        steps: The additions that the screening found, if they were adopted.
    """

    def __init__(self, spec: Spec, advance: Callable[[], None]) -> None:
        """Find the cause from fits that all integrate their effects in one way.

        Only Laplace's approximation serves for two sets of effects. Observation effects are always
        tried beside the model's own terms, and the screening may add further terms.
        """
        self.spec = spec
        tried = Latent((*model_of(spec).latent, PerRow(label="effect", size=1)))
        self._search(Fitter(spec, None if tried.is_at_most_one_dimensional else "laplace", advance))
        if len(self.fitter.integrations_used) > 1:
            self._search(Fitter(spec, "laplace", advance))

    def _search(self, fitter: Fitter) -> None:
        self.fitter = fitter
        plain = fitter.fit(plain_spec(fitter.original))
        if plain.df_resid < 1:
            raise SpecError(
                "A saturated model leaves no residuals in which to see overdispersion. Drop a term."
            )
        self.mles = {"plain": plain}
        self.skipped: dict[str, str] = {}
        for name, changes in alternatives(plain.spec).items():
            self._try(name, changes)
        self._mixtures = {
            name: fit for name, fit in self.mles.items() if name not in ("plain", "quasi")
        }
        self.tested_mixture = next(iter(self._mixtures.values()), None)
        self.tests = likelihood_evidence(plain, self.tested_mixture)
        self.mean_checks = mean_checks(plain, fitter)
        self.outlier: Outlier | None = None
        self.steps: list[Step] = []
        self.verdict = self._by_variance()
        bases = {"plain": plain, **self._mixtures}
        bases.pop("observation_effects", None)
        self.screening = Screening(fitter, bases)
        if self.verdict.cause not in ("outlier", "underdispersion"):
            self._weigh(self.screening.run())

    def _try(self, name: str, changes: dict[str, Any]) -> None:
        try:
            self.mles[name] = self.fitter.fit_variant(self.mles["plain"].spec, changes)
        except DualGLMError as error:
            self.skipped[name] = str(error)

    def mean_gain(self, *other_aics: float) -> float:
        """How far the best richer mean is ahead, in AIC, of every model with the user's own."""
        if not len(rivals := self.richer_means):
            return -np.inf
        return float(min([self._least_aic(), *other_aics]) - rivals["aic"].min())

    @property
    def richer_means(self) -> pd.DataFrame:
        """These are the mean's checks, less the polynomials once a smooth has answered them."""
        if any(step.option.cause == "lack_of_fit" for step in self.steps):
            return self.mean_checks.drop(POLYNOMIALS, errors="ignore")
        return self.mean_checks

    def _least_aic(self) -> float:
        return min(fit.aic for name, fit in self.mles.items() if name != "quasi")

    def _weigh(self, steps: list[Step]) -> None:
        """Adopt what the screening found, unless a richer mean or a usual remedy does as well."""
        if not steps:
            return
        self.steps = steps
        first = steps[0]
        last = steps[-1]
        if self.mean_gain(last.fit.aic) > TIE:
            self.steps = []
            self.verdict = self.verdict._replace(cause="lack_of_fit")
            return
        lead = self._least_aic() - last.fit.aic
        if lead < TIE:
            self.steps = []
            return
        self.mles |= {first.name: first.fit, last.name: last.fit}
        reason = (
            f"Its AIC is {self.mles['plain'].aic - last.fit.aic:.1f} below the plain model's, and "
            f"{lead:.1f} below that of any model that only adds variance."
        )
        self.verdict = Verdict(first.option.cause, last.name, reason)

    def _by_variance(self) -> Verdict:
        """Decide among the usual remedies."""
        pearson = self.tests["pearson_ratio"]
        likelihood = self.tests.get("likelihood_ratio")
        by_likelihood = likelihood is not None and likelihood.p_value < _LIKELIHOOD_LEVEL
        excess = pearson.relative - 1
        if by_likelihood or (pearson.p_value < _PEARSON_LEVEL and excess > _NEGLIGIBLE_DEPARTURE):
            return self._too_much_variance(by_likelihood)
        if 1 - pearson.p_value < _UNDERDISPERSION_LEVEL and -excess > _NEGLIGIBLE_DEPARTURE:
            return self._too_little_variance()
        reason = "Extra variance would not improve the fit by more than chance does."
        return Verdict("none", "plain", reason)

    def _too_little_variance(self) -> Verdict:
        for name in self._narrower_models():
            if (lead := self.mles["plain"].aic - self.mles[name].aic) > TIE:
                reason = f"Its AIC is {lead:.1f} below the plain model's."
                return Verdict("underdispersion", name, reason)
        if "quasi" in self.mles:
            reason = "The quasi model can have less variance than the plain one."
            return Verdict("underdispersion", "quasi", reason)
        reason = (
            "No other model with these effects fits better, and the intervals of this one err on "
            "the wide side. If each treatment occurs within the groups, you may instead enter the "
            "groups as a factor in a quasi model."
        )
        return Verdict("underdispersion", "plain", reason)

    def _narrower_models(self) -> Iterator[str]:
        """Name the fits that have less variance than the plain one. Counts need a further fit."""
        yield from (name for name, fit in self._mixtures.items() if fit.dispersion < 1)
        name = "com_poisson"
        if self.mles["plain"].spec.family == "poisson":
            self._try(name, {"family": name})
        if name in self.mles and self.mles[name].auxiliary["nu"] > 1:
            yield name

    def _too_much_variance(self, by_likelihood: bool) -> Verdict:
        choice, reason = self._remedy(by_likelihood)
        self.outlier = lone_outlier(self.mles["plain"], self.tested_mixture, self.fitter)
        wrong_mean = self.mean_gain() > TIE
        with_richer_mean = self.mean_checks["pearson_ratio"].iloc[0] if wrong_mean else np.inf
        # A richer mean that only bends towards the one row leaves more variance than dropping it.
        if self.outlier is not None and self.outlier.ratio_without <= with_richer_mean:
            reason += " That holds only while the outlying row stands."
            return Verdict("outlier", choice, reason)
        return Verdict("lack_of_fit" if wrong_mean else "overdispersion", choice, reason)

    def _remedy(self, by_likelihood: bool) -> tuple[str, str]:
        """Return the name of the best usual remedy, and the reason for it."""
        aics = {name: fit.aic for name, fit in self._mixtures.items()}
        plain_aic = self.mles["plain"].aic
        least = min(aics.values(), default=np.inf)
        if not (by_likelihood or least < plain_aic - TIE):
            reason = (
                "Pearson's statistic shows extra variance that none of the likelihoods describes."
            )
            return "quasi" if "quasi" in self.mles else "plain", reason
        choice, *tied = (name for name, aic in aics.items() if aic <= least + TIE)
        reason = f"Its AIC is {plain_aic - aics[choice]:.1f} below the plain model's"
        if tied:
            reason += f", and it ties with the {spoken(tied[0])} model"
        return choice, f"{reason}."
