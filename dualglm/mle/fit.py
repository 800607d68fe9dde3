"""The maximum-likelihood fit, as the user sees it."""

from typing import Any

import numpy as np
import pandas as pd

from dualglm.errors import choose, flag, fraction, warn_of
from dualglm.mle.description import describe
from dualglm.mle.fitting import maximise
from dualglm.mle.inference.goodness import goodness_of_fit
from dualglm.mle.inference.hypotheses import wald_test
from dualglm.mle.inference.nested import nested_p_value, proportional_odds
from dualglm.mle.intervals import auxiliary_table, profile_intervals
from dualglm.mle.maximum import Maximum
from dualglm.mle.notes import SANDWICH_CODES
from dualglm.mle.sandwich import covers_autocorrelation, with_sandwich
from dualglm.model.spec import Spec, model_of
from dualglm.report.document import Document
from dualglm.results.curves import curve_parameters
from dualglm.results.fit import Fit
from dualglm.results.rowwise.autocorrelation import AUTOCORRELATION
from dualglm.results.rowwise.placing import per_row
from dualglm.results.uncertainty.multiplicity import p_values


def fit_mle(spec: Spec, **options: Any) -> "MLEFit":
    maximum = maximise(model_of(spec), **options)
    maximum.notes = (*maximum.notes, *maximum.serial_notes())
    return MLEFit(spec, maximum)


class MLEFit(Fit):
    """A converged maximum-likelihood fit, made by `dg.fit(spec, method="mle")`.

    Examples:
        >>> fit = dg.fit(dg.Spec("weight ~ group", dg.datasets.load("plants")))
        >>> fit.means("group")["estimate"].round(1).tolist()
        [5.3, 4.2, 5.6]
        >>> fit.pairwise("group", measure="difference")["estimate"].round(1).tolist()
        [-1.0, 0.4, 1.4]
        >>> fit.predict({"group": ["B"]})["estimate"].round(1).item()
        4.2
        >>> fit.test("group")["statistic"].round(3).item()
        5.145
    """

    method = "mle"
    solution: Maximum
    _nested_p_value = staticmethod(nested_p_value)

    @property
    def coef(self) -> pd.Series:
        """The estimates: NaN where aliased, ±∞ under separation."""
        return self.solution.coef

    @property
    def se(self) -> pd.Series:
        """The textbook standard errors, which take any estimated variances as known."""
        return self.solution.se

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of the estimates."""
        _, root = self.solution.estimates
        return pd.DataFrame(root @ root.T, self.solution.terms, self.solution.terms)

    @property
    def deviance(self) -> float:
        """The deviance given the fitted effects. As in R, it is not divided by a dispersion."""
        return self.solution.totals["deviance"]

    @property
    def pearson_chi2(self) -> float:
        """The sum of the squared Pearson residuals."""
        return self.solution.totals["pearson"]

    @property
    def dispersion(self) -> float:
        """The dispersion that scales the variance; one if there is none, and NaN if it varies."""
        return self.solution.family_dispersion

    @property
    def df_resid(self) -> int:
        """The observations less the estimated coefficients."""
        return self.solution.df_resid

    @property
    def null_deviance(self) -> float:
        """The deviance of the intercept and offsets, with no effects, at this fit's auxiliaries."""
        return self.solution.null_deviance

    @property
    def loglik(self) -> float:
        """The maximised log-likelihood with all its constants; NaN if there is no likelihood."""
        return self.solution.loglik

    @property
    def aic(self) -> float:
        """Akaike's criterion, which counts the auxiliary parameters too."""
        return self.solution.aic

    @property
    def bic(self) -> float:
        """Schwarz's criterion."""
        return self.solution.bic

    @property
    def leverage(self) -> pd.Series:
        """The diagonal of the hat matrix, to which any effects add."""
        return per_row(self._model, self.solution.influence.leverage, ["leverage"], 0.0)["leverage"]

    @property
    def cooks_distance(self) -> pd.Series:
        """About how far the mean's coefficients would move if each row were left out."""
        distances = self.solution.influence.cooks_distance
        return per_row(self._model, distances, ["cooks_distance"], 0.0)["cooks_distance"]

    @property
    def iterations(self) -> pd.DataFrame:
        """A row for each point on the way: its deviance, distance to go, and coefficients."""
        history = self.solution.history
        progress = pd.DataFrame({name: history[name] for name in ("deviance", "decrement", "step")})
        progress["information"] = np.where(history["observed"], "observed", "expected")
        coefficients = history["coefficients"] @ self._model.coefficients.to_user.T
        coefficients[:, ~np.isfinite(self.coef)] = np.nan
        path = pd.DataFrame(coefficients, columns=self.spec.coefficient_names)
        return pd.concat([progress, path], axis=1).rename_axis("iteration")

    def interval(self, level: float = 0.95, kind: str | None = None) -> pd.DataFrame:
        """Return Wald intervals, or with kind="profile" those of the profile likelihood.

        The profile intervals have a further row for each auxiliary that is fitted jointly.
        """
        fraction("level", level)
        if choose("kind", kind or "wald", ("wald", "profile")) == "profile":
            return profile_intervals(self.solution, level)
        multipliers = self.solution.inference.multiplier(level, self.solution.dfs)
        margins = multipliers * self.solution.adjusted_se
        values = self.coef.mask(np.isinf(self.coef), 0.0)
        return pd.DataFrame({"lower": values - margins, "upper": values + margins})

    def summary(
        self, exponentiate: bool = False, level: float = 0.95, kind: str | None = None
    ) -> pd.DataFrame:
        """Tabulate estimates, errors, limits and Wald tests. `exponentiate` gives ratios.

        `kind` is the interval's: "wald" or "profile". Where a variance or shape is estimated, the
        limits and tests rest on the further columns `adjusted_se` and `df`.
        """
        if kind == "profile":
            ends = profile_intervals(self.solution, fraction("level", level), with_auxiliary=False)
        else:
            ends = self.interval(level, kind)
        table = pd.concat([self.coef.rename("estimate"), self.se, ends], axis=1)
        table["statistic"] = table["estimate"] / self.solution.adjusted_se
        table["p_value"] = p_values(table["statistic"].to_numpy(), self.solution.dfs)
        inference = self.solution.inference
        if inference.freedom is not None:
            table["df"] = self.solution.dfs
        if inference.freedom is not None or inference is not self.solution.uncertainty:
            table["adjusted_se"] = self.solution.adjusted_se
        errors = list(table.columns.intersection(["se", "adjusted_se"]))
        return self._as_ratios(table, errors) if flag("exponentiate", exponentiate) else table

    def proportional_odds(self) -> pd.DataFrame:
        """Test by likelihood ratio that each term acts alike at all an ordinal fit's thresholds."""
        return proportional_odds(self._model, self.solution.problem, self.solution.optimum)

    def goodness_of_fit(self) -> pd.DataFrame:
        """Return the deviance and Pearson tests, with a `caution` wherever their p-values fail."""
        totals = {"deviance": self.deviance, "pearson": self.pearson_chi2}
        return goodness_of_fit(self._model, self.solution.uncertainty, totals, self.df_resid)

    def test(self, hypothesis: Any) -> pd.Series:
        """Make a Wald test of "a = b, c = 0", of a term by its name, or of (R, q) in R β = q."""
        most = self.solution.clusters - 1 if self.solution.clusters else None
        return wald_test(self._model, self.solution.inference, hypothesis, most)

    def robust(self, kind: str | None = None, cluster: Any = None) -> "MLEFit":
        """Return the same fit with sandwich errors, clustered by any column or array given.

        `kind` is "HC0" to "HC3", which is the default, or "CR2", which is the default with clusters
        and gives each quantity Satterthwaite's degrees of freedom. With sampling weights and no
        `kind`, `se` is the survey's usual one, and those defaults give the intervals.
        """
        changed = with_sandwich(self.solution, kind, cluster)
        if cluster is not None and covers_autocorrelation(self.solution, cluster):
            changed.notes = tuple(note for note in changed.notes if note.code != AUTOCORRELATION)
        warn_of(note for note in changed.notes if note.code in SANDWICH_CODES)
        return MLEFit(self.spec, changed)

    @property
    def _about_errors(self) -> str:
        errors = [f"{self.solution.errors} errors"] if self.solution.errors else []
        if self.solution.firth:
            errors.append("Firth's bias reduction")
        if self.solution.inference.freedom is not None:
            errors.append("Satterthwaite's degrees of freedom")
        return "; ".join(errors)

    def _packed(self) -> dict[str, Any]:
        if not self._model.rows.in_memory:  # Any profiles are kept, since the rows are not.
            auxiliary_table(self.solution, 0.95, without=curve_parameters(self._model))
        return super()._packed()

    def _document(self) -> Document:
        return describe(self.solution, self.summary)
