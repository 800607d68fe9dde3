"""The tests in an analysis of deviance."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from dualglm.analysis.anova.hypotheses import Hypothesis
from dualglm.analysis.anova.steps import Step
from dualglm.mle.fit import MLEFit
from dualglm.mle.inference.edges import edge_p_value
from dualglm.mle.inference.small_sample import RatioScale
from dualglm.model.families.parameter import MEAN

TESTS = {"lr": "likelihood-ratio", "score": "score", "f": "F"}

KINDS = {
    "sequential": "Each term is added after those above it.",
    "drop": "Each term that no other contains is dropped from the whole model.",
    "type2": "Each term is tested after all others that do not contain it (type II).",
    "type3": (
        "Each term is tested after all others, with equal weights on the levels of the factors "
        "that it interacts with, and with any number that it interacts with at zero (type III)."
    ),
}


class Outcome(NamedTuple):
    statistic: float
    p_value: float
    df_denominator: float = np.nan
    """This is NaN unless the p-value rests on Satterthwaite's degrees of freedom."""
    is_from_ratio: bool = False
    """This is whether an F statistic had to be taken from the likelihood ratio."""


@dataclass(frozen=True)
class Method:
    """How the steps are tested, with any dispersion taken from the `largest` fit."""

    largest: MLEFit
    test: str
    is_adjusted: bool
    """This is whether tests of coefficients allow for variances that are fitted with them."""

    @property
    def is_of_design(self) -> bool:
        """This is whether sampling weights leave only Wald's test."""
        return self.largest.solution.model.has_sampling_weights

    def outcome(self, step: Step) -> Outcome:
        if not step.df:
            return Outcome(np.nan, np.nan)
        hypothesis = step.hypothesis
        if self.is_of_design and (hypothesis is None or hypothesis.is_at_a_limit):
            return Outcome(np.nan, np.nan)
        if self.is_adjusted and hypothesis and np.isfinite(hypothesis.fit.inference.df):
            if self.test == "f" and not hypothesis.is_at_a_limit:
                return _wald(hypothesis)
            return self._adjusted(step, hypothesis)
        chi2 = self._chi2(step)
        if self.test == "f" and self.largest.solution.model.scale.known is None:
            statistic = chi2 / step.df
            return Outcome(statistic, special.fdtrc(step.df, self.largest.df_resid, statistic))
        if step.edge:
            return Outcome(chi2, edge_p_value(chi2, step.df))
        return Outcome(chi2, special.chdtrc(step.df, chi2))

    def _chi2(self, step: Step) -> float:
        statistic = step.score if self.test == "score" else max(step.gain(), 0.0)
        return statistic / self.largest.solution.dispersion

    def _adjusted(self, step: Step, hypothesis: Hypothesis) -> Outcome:
        scale = _ratio_scale(hypothesis, step.refits_variances)
        chi2 = self._chi2(step)
        if self.test == "f":
            return Outcome(scale.f_statistic(chi2), scale.p_value(chi2), scale.df, True)
        return Outcome(chi2, scale.p_value(chi2), scale.df)


def _wald(hypothesis: Hypothesis) -> Outcome:
    df, scale = hypothesis.fit.inference.joint(hypothesis.slopes)
    statistic = scale * hypothesis.wald_f()
    count = len(hypothesis.rows)
    return Outcome(statistic, RatioScale(count, df).p_value(count * statistic), df)


def _ratio_scale(hypothesis: Hypothesis, refits_variances: bool) -> RatioScale:
    """Variances that are refitted without the fit's later terms have more degrees of freedom."""
    fit = hypothesis.fit
    scale = fit.likelihood_ratio_scale(hypothesis.rows)._replace(is_bounded=refits_variances)
    if not refits_variances:
        return scale
    growth = 1 + hypothesis.left_out / max(fit.n_obs - fit.model.layout[MEAN].size, 1)
    return scale._replace(df=scale.df * growth, inflation=scale.inflation / growth)


class AnovaFindings:
    """`table` has a row for each term or step."""

    def __init__(self, fits: list[MLEFit], steps: list[Step], kind: str, method: Method) -> None:
        labels = ["mle"] if len(fits) == 1 else [f"model_{i + 1}" for i in range(len(fits))]
        self.fits = dict(zip(labels, fits, strict=True))
        self.kind = kind
        self.test = method.test
        outcomes = [method.outcome(step) for step in steps]
        self.table = _table(steps, outcomes)
        tested = [(step.label, x) for step, x in zip(steps, outcomes, strict=True) if step.df]
        self.adjusted = [label for label, x in tested if not np.isnan(x.df_denominator)]
        self.unadjusted = [label for label, x in tested if np.isnan(x.df_denominator)]
        self.at_limits = [label for label, x in tested if x.is_from_ratio]
        self.tests_coefficients = any(step.hypothesis for step in steps if step.df)
        self.edges = {step.edge for step in steps if step.df}
        self.drops_correlations = any(step.edge == "group" and step.df > 1 for step in steps)


def _table(steps: list[Step], outcomes: list[Outcome]) -> pd.DataFrame:
    columns = {
        "df": [step.df for step in steps],
        "deviance": [max(step.deviance, 0.0) if step.df else 0.0 for step in steps],
        "statistic": [outcome.statistic for outcome in outcomes],
        "p_value": [outcome.p_value for outcome in outcomes],
        "df_resid": [step.df_resid for step in steps],
        "residual_deviance": [step.residual_deviance for step in steps],
    }
    denominators = [outcome.df_denominator for outcome in outcomes]
    if not np.isnan(denominators).all():
        columns["df_denominator"] = denominators
    return pd.DataFrame(columns, pd.Index([step.label for step in steps], name="term"))
