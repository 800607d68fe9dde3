"""Analysis of deviance."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from dualglm.analysis.anova_document import KINDS, TESTS, describe
from dualglm.analysis.anova_steps import Step, model_step, term_steps
from dualglm.analysis.base import Report, require_fit
from dualglm.errors import FitError, SpecError, choose
from dualglm.mle.fit import MLEFit
from dualglm.model.families import MixtureFamily
from dualglm.report.document import Document


def anova(*fits: Any, test: str | None = None, kind: str = "sequential") -> "Anova":
    """Test the terms of one MLE, or the steps between nested ones.

    `kind` is "sequential", "drop", "type2" or "type3". `test` is "lr", "score" or "f".
    """
    checked = sorted(map(_checked, fits), key=lambda fit: fit._n_parameters)
    if not checked:
        raise SpecError("anova needs at least one fit.")
    kind, test = choose("kind", kind, KINDS), _checked_test(test, checked)
    if len(checked) == 1:
        steps = list(term_steps(checked[0], kind, test))
    elif kind == "sequential":
        steps = [model_step(smaller, larger, test) for smaller, larger in pairwise(checked)]
    else:
        raise SpecError(
            f"kind={kind!r} tests the terms of one fit. Give one fit, or leave kind out."
        )
    return Anova(checked, _table(steps, checked[-1], test), kind, test)


def _checked_test(test: str | None, fits: list[MLEFit]) -> str:
    largest, family = fits[-1], fits[-1].spec._family
    estimated = largest.spec._known_dispersion is None
    usual = "f" if estimated else "lr"
    test = choose("test", str(test or usual).lower(), TESTS)
    if estimated and largest._fits_exactly:
        raise FitError(
            "The largest model fits exactly, so leaves no dispersion to test against. Drop a term."
        )
    refitted = isinstance(family, MixtureFamily) and (len(fits) > 1 or not family.held_in_tests)
    if test == "score" and refitted:
        raise SpecError(
            "The score test needs the extra variance held fixed. Use test='lr' for these fits."
        )
    return test


def _checked(fit: Any) -> MLEFit:
    if not isinstance(require_fit(fit, "anova"), MLEFit) or fit._firth or fit._errors:
        raise SpecError(
            "anova compares maximised likelihoods, so takes plain MLEs. For posteriors use "
            "dg.rank; for Firth's estimates or sandwich errors use fit.test(term)."
        )
    return fit


def edge_p_value(statistic: float, df: int = 1) -> float:
    """With one parameter on its edge, an even mixture of two χ² (Self and Liang 1987)."""
    if statistic <= 0:
        return 1.0
    with_one_fewer = special.chdtrc(df - 1, statistic) if df > 1 else 0.0
    return float(special.chdtrc(df, statistic) + with_one_fewer) / 2


def _table(steps: list[Step], largest: MLEFit, test: str) -> pd.DataFrame:
    rows = [
        [step.df, *_tested(step, largest, test), step.df_resid, step.residual_deviance]
        for step in steps
    ]
    columns = ["df", "deviance", "statistic", "p_value", "df_resid", "residual_deviance"]
    return pd.DataFrame(rows, pd.Index([step.label for step in steps], name="term"), columns)


def _tested(step: Step, largest: MLEFit, test: str) -> tuple[float, float, float]:
    """The deviance, the statistic and its p-value."""
    if not step.df:
        return 0.0, np.nan, np.nan
    deviance = max(step.deviance, 0.0)
    chi2 = (step.score if test == "score" else deviance) / largest.dispersion
    statistic = chi2 / step.df if test == "f" else chi2
    if test == "f" and largest.spec._known_dispersion is None:
        p_value = special.fdtrc(step.df, largest.df_resid, statistic)
    else:
        p_value = edge_p_value(chi2, step.df) if step.on_edge else special.chdtrc(step.df, chi2)
    return deviance, statistic, p_value


class Anova(Report):
    """`table` has a row for each term or step."""

    def __init__(self, fits: list[MLEFit], table: pd.DataFrame, kind: str, test: str) -> None:
        labels = ["mle"] if len(fits) == 1 else [f"model_{i + 1}" for i in range(len(fits))]
        self.fits = dict(zip(labels, fits, strict=True))
        self.table, self._kind, self._test = table, kind, test

    def _document(self) -> Document:
        return describe(self)
