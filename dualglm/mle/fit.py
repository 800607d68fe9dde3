"""The maximum-likelihood fit."""

import re
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dualglm.arrays import Floats
from dualglm.errors import FitError, Note, choose, flag, fraction, warn_of
from dualglm.mle import statistics
from dualglm.mle.description import describe
from dualglm.mle.firth import solve_firth
from dualglm.mle.goodness import goodness_of_fit
from dualglm.mle.hypotheses import wald_test
from dualglm.mle.intervals import profile_intervals
from dualglm.mle.newton import Settings
from dualglm.mle.notes import SANDWICH_CODES, sandwich_notes
from dualglm.mle.optimum import Optimum
from dualglm.mle.problem import Problem
from dualglm.mle.sandwich import sandwich_root
from dualglm.mle.solve import solve
from dualglm.model.rows import Block
from dualglm.model.spec import Spec
from dualglm.report.document import Document
from dualglm.results.expressions import user_coefficients
from dualglm.results.fit import Fit
from dualglm.results.limit import Limit, Separation
from dualglm.results.rowwise import per_row
from dualglm.results.uncertainty import Estimate, Parameters


class MLEFit(Fit):
    """A converged maximum-likelihood fit, made by `dg.fit(spec, method="mle")`."""

    method = "mle"
    _engine = "MLE"
    _uncertainty: Estimate

    def __init__(
        self,
        spec: Spec,
        estimate: Estimate,
        notes: tuple[Note, ...],
        unit_root: Floats,
        totals: dict[str, float],
        history: dict[str, Floats],
        firth: bool,
        errors: str = "",
    ) -> None:
        super().__init__(spec, estimate, notes)
        self._unit_root, self._totals, self._history = unit_root, totals, history
        self._firth, self._errors = firth, errors

    @cached_property
    def _problem(self) -> Problem:
        return Problem.of(self.spec)

    @cached_property
    def _optimum(self) -> Optimum:
        start = self._uncertainty.centre.coefficients[:, 0]
        if self._firth:
            return solve_firth(self._problem, Settings(), start)
        return solve(self._problem, start=start)

    def __getstate__(self) -> dict[str, Any]:
        """The optimiser's state holds closures, and is rebuilt when it is needed."""
        rebuilt = ("_problem", "_optimum")
        return {name: value for name, value in vars(self).items() if name not in rebuilt}

    @cached_property
    def _estimates(self) -> tuple[Floats, Floats]:
        """The coefficients, and a root of their covariance."""
        coordinates, estimate = self.spec._coordinates, self._uncertainty
        values = user_coefficients(coordinates, estimate.centre)[:, 0]
        root = coordinates.to_user @ estimate.root[: coordinates.rank]
        unknown = ~np.isfinite(values)
        unknown |= np.isnan(
            estimate.lengths(coordinates.to_user @ estimate.axes[: coordinates.rank])
        )
        if estimate.centre.limit.wall_tolerance:  # A coefficient that a wall fixes has no error.
            scale = np.linalg.norm(coordinates.to_user, axis=1)
            unknown |= np.linalg.norm(root, axis=1) <= 1e-9 * scale * np.linalg.norm(estimate.root)
            values[np.abs(values) <= estimate.centre.limit.wall_tolerance * scale] = 0.0
        root = root if root.shape[1] else np.zeros((len(root), 1))
        root[unknown] = np.nan
        return values, root

    @property
    def coef(self) -> pd.Series:
        """The estimates: NaN where aliased, ±∞ under separation."""
        return self._by_term(self._estimates[0], "coef")

    @property
    def se(self) -> pd.Series:
        """The standard errors."""
        values, root = self._estimates
        return self._by_term(np.where(np.isinf(values), np.inf, np.linalg.norm(root, axis=1)), "se")

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of the estimates."""
        root = self._estimates[1]
        return pd.DataFrame(root @ root.T, self._terms, self._terms)

    @property
    def auxiliary(self) -> pd.Series:
        """What else was estimated: dispersion, theta, rho or effect_sd."""
        kind, values = self.spec._family.auxiliary, {}
        if kind is not None and kind.edge is not None:
            estimate = self._uncertainty.auxiliary
            values[kind.name] = kind.edge if estimate is None else estimate
        elif self.spec._known_dispersion is None:
            values["dispersion"] = self.dispersion
        return pd.Series(values, dtype=float, name="auxiliary")

    @property
    def deviance(self) -> float:
        return self._totals["deviance"]

    @property
    def pearson_chi2(self) -> float:
        return self._totals["pearson"]

    @property
    def dispersion(self) -> float:
        """The dispersion that scales the standard errors."""
        return self._totals["dispersion"]

    @property
    def df_resid(self) -> int:
        return self.n_obs - self.spec._coordinates.rank

    @property
    def null_deviance(self) -> float:
        """The deviance of the intercept, if there is one, with the offsets and weights."""
        if "null_deviance" not in self._totals:
            held = self._uncertainty.auxiliary
            self._totals["null_deviance"] = statistics.null_deviance(self.spec, self._problem, held)
        return self._totals["null_deviance"]

    @property
    def _fits_exactly(self) -> bool:
        """Whether nothing but rounding is left from which to estimate a dispersion."""
        return not self.df_resid or self.deviance <= 100 * self._optimum.point.noise

    @cached_property
    def _likelihood_point(self) -> Parameters:
        """The estimate, with any unknown dispersion at its maximum-likelihood value."""
        point = self._uncertainty.centre
        if self.spec._estimates_dispersion:
            deviance = self.deviance if self.df_resid else 0.0
            dispersion = statistics.likelihood_dispersion(self.spec, deviance)
            return replace(point, auxiliary=np.array([dispersion]))
        return point

    @property
    def loglik(self) -> float:
        """The maximised log-likelihood with all its constants; NaN for a quasi family."""
        if "loglik" not in self._totals:
            if self.spec._family.quasi:
                return np.nan
            point = self._likelihood_point
            exact = point.auxiliary is not None and point.auxiliary[0] == 0
            self._totals["loglik"] = (
                np.inf if exact else statistics.log_likelihood(self.spec, point)
            )
        return self._totals["loglik"]

    @property
    def _n_parameters(self) -> int:
        return self.spec._coordinates.rank + (self.spec._sampled_auxiliary is not None)

    @property
    def aic(self) -> float:
        return 2 * self._n_parameters - 2 * self.loglik

    @property
    def bic(self) -> float:
        return float(np.log(self.n_obs)) * self._n_parameters - 2 * self.loglik

    @property
    def leverage(self) -> pd.Series:
        """The diagonal of the hat matrix."""
        return per_row(self.spec, self._leverage, ["leverage"], 0.0)["leverage"]

    @property
    def cooks_distance(self) -> pd.Series:
        leverage, residuals, rank = self._leverage, self._residuals, self.spec._coordinates.rank

        def distances(block: Block) -> Floats:
            return residuals.cooks_distance(block, leverage(block), rank)

        return per_row(self.spec, distances, ["cooks_distance"], 0.0)["cooks_distance"]

    @property
    def _dispersion(self) -> float:
        return self.dispersion

    @property
    def iterations(self) -> pd.DataFrame:
        """A row for each point on the way: its deviance, distance to go, and coefficients."""
        history, coordinates = self._history, self.spec._coordinates
        progress = pd.DataFrame({name: history[name] for name in ("deviance", "decrement", "step")})
        progress["information"] = np.where(history["observed"], "observed", "expected")
        coefficients = history["coefficients"] @ coordinates.to_user.T
        coefficients[:, ~np.isfinite(self._estimates[0])] = np.nan
        path = pd.DataFrame(coefficients, columns=self.spec.coefficient_names)
        return pd.concat([progress, path], axis=1).rename_axis("iteration")

    def interval(self, level: float = 0.95, kind: str | None = None) -> pd.DataFrame:
        """Wald intervals, or with kind="profile" those of the profile likelihood.

        The profile intervals have a further row for theta, rho or effect_sd.
        """
        fraction("level", level)
        if choose("kind", kind or "wald", ("wald", "profile")) == "profile":
            return profile_intervals(self, level)
        values = self._estimates[0]
        margins = self._uncertainty.multiplier(level) * self.se.to_numpy()
        unbounded = np.isinf(values)
        values = np.where(unbounded, 0.0, values)
        return pd.DataFrame({"lower": values - margins, "upper": values + margins}, self._terms)

    def summary(self, exponentiate: bool = False, level: float = 0.95) -> pd.DataFrame:
        """Estimates, errors, Wald limits and tests. `exponentiate` gives ratios; the tests stay."""
        table = pd.concat([self.coef.rename("estimate"), self.se, self.interval(level)], axis=1)
        table["statistic"] = table["estimate"] / table["se"]
        table["p_value"] = self._uncertainty.p_values(table["statistic"].to_numpy())
        return self._as_ratios(table, ["se"]) if flag("exponentiate", exponentiate) else table

    def goodness_of_fit(self) -> pd.DataFrame:
        """The deviance and Pearson tests, with a `caution` wherever their p-values fail."""
        totals = {"deviance": self.deviance, "pearson": self.pearson_chi2}
        return goodness_of_fit(self.spec, self._uncertainty, totals, self.df_resid)

    def test(self, hypothesis: Any) -> pd.Series:
        """A Wald test of "a = b, c = 0", of a term by its name, or of (R, q) in R β = q."""
        clusters = re.search(r"([\d,]+) clusters", self._errors)
        most = int(clusters[1].replace(",", "")) - 1 if clusters else None
        return wald_test(self.spec, self._uncertainty, hypothesis, most)

    def robust(self, kind: str = "HC3", cluster: Any = None) -> "MLEFit":
        """The same fit with sandwich errors, clustered by a column or an array if one is given."""
        if not self._unit_root.size:
            raise FitError("No coefficient is finite and free, so there are no sandwich errors.")
        root, blind, groups = sandwich_root(
            self.spec, self._uncertainty, self._unit_root, self._leverage, kind, cluster
        )
        errors = f"{kind} sandwich" + (f", {groups:,} clusters" if groups else "")
        blind = blind * (self.dispersion or 1.0) ** 0.5 if blind.size else None
        estimate = replace(self._uncertainty, root=root, blind=blind)
        fresh = sandwich_notes(self.spec, estimate, groups)
        warn_of(fresh)
        outdated = ("overdispersion", *SANDWICH_CODES)
        notes = [note for note in self.notes if note.code not in outdated] + fresh
        return MLEFit(
            self.spec,
            estimate,
            tuple(notes),
            self._unit_root,
            dict(self._totals),
            self._history,
            self._firth,
            errors,
        )

    def _document(self) -> Document:
        return describe(self)

    def _reproduces_itself(self) -> bool:
        again = statistics.discrepancy(self.spec, self._uncertainty.centre).deviance
        return bool(np.isclose(again, self.deviance, rtol=1e-6, equal_nan=True))

    def _pack(self) -> dict[str, Any]:
        estimate, point = self._uncertainty, self._uncertainty.centre
        return {
            "coefficients": point.coefficients,
            "auxiliary": point.auxiliary,
            "at_edge": point.family is not self.spec._family,
            "limit": asdict(point.limit),
            "root": estimate.root,
            "blind": estimate.blind,
            "unit_root": self._unit_root,
            "df": estimate.df,
            "totals": {"null_deviance": self.null_deviance, "loglik": self.loglik, **self._totals},
            "history": self._history,
            "firth": self._firth,
            "errors": self._errors,
        }

    @classmethod
    def _unpack(cls, spec: Spec, notes: tuple[Note, ...], saved: dict[str, Any]) -> "MLEFit":
        separation = saved["limit"]["separation"]
        limit = Limit(separation and Separation(**separation), saved["limit"]["wall_tolerance"])
        family = spec._family.plain if saved["at_edge"] else spec._family
        point = Parameters(family, saved["coefficients"], saved["auxiliary"], limit)
        rest = {key: saved[key] for key in ("unit_root", "totals", "history", "firth", "errors")}
        estimate = Estimate(point, saved["root"], saved["df"], saved.get("blind"))
        return cls(spec, estimate, notes, **rest)
