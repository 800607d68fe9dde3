"""The maximum-likelihood fit."""

import copy
from dataclasses import asdict, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from dualglm.arrays import Floats
from dualglm.errors import FitError, Note, SpecError, choose, flag, fraction, warn, whole_number
from dualglm.mle import covariance, hypotheses, profile, statistics
from dualglm.mle.description import describe
from dualglm.mle.firth import check_firth, solve_firth
from dualglm.mle.newton import Settings
from dualglm.mle.notes import fit_notes
from dualglm.mle.problem import Problem
from dualglm.mle.solve import Optimum, solve
from dualglm.model.families import DispersionFamily, MixtureFamily
from dualglm.model.spec import Spec
from dualglm.report.document import Document
from dualglm.results.expressions import user_coefficients
from dualglm.results.fit import Fit
from dualglm.results.limit import Limit, Separation
from dualglm.results.residuals import per_row
from dualglm.results.uncertainty import Estimate, Parameters


def fit_mle(
    spec: Spec,
    *,
    start: Any = None,
    tol: float = 1e-8,
    max_iter: int = 100,
    firth: bool = False,
    information: str = "expected",
) -> "MLEFit":
    if not isinstance(tol, Real) or not 0 < tol < 1:
        raise SpecError(f"tol is a distance in standard errors, between 0 and 1, not {tol!r}.")
    observed = choose("information", information, ("expected", "observed")) == "observed"
    settings = Settings(float(tol), whole_number("max_iter", max_iter, 1), observed)
    problem = Problem.of(spec)
    hint = None if start is None else _working_start(spec, start)
    if flag("firth", firth):
        check_firth(spec)
        return MLEFit._at(spec, problem, solve_firth(problem, settings), firth=True)
    return MLEFit._at(spec, problem, solve(problem, settings, hint), firth=False)


def _working_start(spec: Spec, start: Any) -> Floats:
    names, coordinates = spec.coefficient_names, spec._coordinates
    if isinstance(start, dict | pd.Series) and set(start.keys()) == set(names):
        start = [start[name] for name in names]
    try:
        values = np.array(start, dtype=float)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.shape != (len(names),):
        raise SpecError(
            f"start needs {len(names)} numbers, one for each of {', '.join(names[:12])}."
        )
    return coordinates.from_user @ np.where(np.isfinite(values), values, 0.0)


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

    @classmethod
    def _at(cls, spec: Spec, problem: Problem, optimum: Optimum, firth: bool) -> "MLEFit":
        family, found = optimum.problem.family, optimum.point
        auxiliary = None if found.auxiliary is None else np.array([found.auxiliary])
        point = Parameters(family, found.coefficients[:, None], auxiliary, optimum.limit)
        coordinates = spec._coordinates
        totals = statistics.discrepancy(spec, point)
        df, dispersion = spec._census.n_obs - coordinates.rank, spec._known_dispersion
        if dispersion is None:
            dispersion = (
                (totals.deviance if spec.dispersion == "deviance" else totals.pearson) / df
                if df
                else np.nan
            )
        if isinstance(family, DispersionFamily):
            point = replace(point, auxiliary=np.array([dispersion]))
        root = covariance.unit_root(optimum)
        estimate = Estimate(
            point, root * dispersion**0.5, df if spec._known_dispersion is None else np.inf
        )
        notes = fit_notes(spec, optimum, user_coefficients(coordinates, point)[:, 0], totals, df)
        steps = optimum.history
        history = {
            "deviance": np.maximum(
                2 * (problem.saturated - np.array([step.value for step in steps])), 0.0
            ),
            **{
                name: np.array([getattr(step, name) for step in steps])
                for name in ("decrement", "step", "observed", "coefficients")
            },
        }
        fit = cls(
            spec,
            estimate,
            (*spec._prepared.notes, *notes),
            root,
            {**asdict(totals), "dispersion": dispersion},
            history,
            firth,
        )
        vars(fit).update(_problem=problem, _optimum=optimum)
        return fit

    @cached_property
    def _problem(self) -> Problem:
        return Problem.of(self.spec)

    @cached_property
    def _optimum(self) -> Optimum:
        start = self._uncertainty.centre.coefficients[:, 0]
        return (
            solve_firth(self._problem, Settings(), start)
            if self._firth
            else solve(self._problem, start=start)
        )

    def __getstate__(self) -> dict[str, Any]:
        """The optimiser's state holds closures, and is rebuilt when it is needed."""
        return {
            name: value
            for name, value in vars(self).items()
            if name not in ("_problem", "_optimum")
        }

    @cached_property
    def _estimates(self) -> tuple[Floats, Floats]:
        """The coefficients, and a root of their covariance."""
        coordinates, estimate = self.spec._coordinates, self._uncertainty
        values = user_coefficients(coordinates, estimate.centre)[:, 0]
        root = coordinates.to_user @ estimate.root[: coordinates.rank]
        unknown = ~np.isfinite(values)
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
            values[kind.name] = (
                kind.edge if self._uncertainty.auxiliary is None else self._uncertainty.auxiliary
            )
        elif self.spec._known_dispersion is None:
            values["dispersion"] = self.dispersion
        return pd.Series(values, dtype=float, name="auxiliary")

    def _auxiliary_table(self, level: float) -> pd.DataFrame:
        """Wald limits on the free scale for a mixture, and χ² limits for a dispersion."""
        rows, estimate, kind = {}, self._uncertainty, self.spec._family.auxiliary
        for name, value in self.auxiliary.items():
            error, ends = np.nan, np.full(2, np.nan)
            if name == "dispersion" and (df := self.df_resid):
                error = value * (2 / df) ** 0.5
                ends = value * df / special.chdtri(df, [(1 - level) / 2, (1 + level) / 2])
            elif isinstance(estimate.centre.family, MixtureFamily) and kind is not None:
                free_error = float(np.linalg.norm(estimate.root[-1]))
                error = free_error * kind.value_slope(value)
                with np.errstate(over="ignore"):
                    ends = kind.value(
                        kind.free(value)
                        + estimate.multiplier(level) * free_error * np.array([-1, 1])
                    )
            rows[name] = [value, error, *ends]
        return pd.DataFrame.from_dict(rows, "index", float, ["estimate", "se", "lower", "upper"])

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
        if isinstance(point.family, DispersionFamily) and self.spec._known_dispersion is None:
            deviance = self.deviance if self.df_resid else 0.0
            return replace(
                point, auxiliary=np.array([statistics.likelihood_dispersion(self.spec, deviance)])
            )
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
        leverage, residuals, rank = self._leverage, self._residuals, self.n_obs - self.df_resid
        return per_row(
            self.spec,
            lambda b: residuals.cooks_distance(b, leverage(b), rank),
            ["cooks_distance"],
            0.0,
        )["cooks_distance"]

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
        return pd.concat(
            [progress, pd.DataFrame(coefficients, columns=self.spec.coefficient_names)], axis=1
        ).rename_axis("iteration")

    def interval(self, level: float = 0.95, kind: str | None = None) -> pd.DataFrame:
        """Wald intervals, or with kind="profile" those of the profile likelihood.

        The profile intervals have a further row for theta, rho or effect_sd.
        """
        fraction("level", level)
        if choose("kind", kind or "wald", ("wald", "profile")) == "profile":
            return self._profile_intervals(level)
        values = self._estimates[0]
        margins = self._uncertainty.multiplier(level) * self.se.to_numpy()
        unbounded = np.isinf(values)
        values = np.where(unbounded, 0.0, values)
        return pd.DataFrame({"lower": values - margins, "upper": values + margins}, self._terms)

    def _profile(self, index: int) -> profile.Profile:
        family = self.spec._family
        if self._errors or (self._firth and family.link.name != family.canonical_link):
            raise SpecError(
                "No likelihood lies behind sandwich errors, or behind Firth's method off the "
                "canonical link, so there is no profile. Use kind='wald'."
            )
        coordinates = self.spec._coordinates
        row, root = coordinates.to_user[index], self._unit_root[: coordinates.rank]
        along = row @ root
        slope = (
            root @ along / (along @ along)
            if np.isfinite(self._estimates[1][index]).all()
            else row / (row @ row)
        )
        problem = statistics.submodel(self._problem, None, self._uncertainty.auxiliary)
        return profile.coefficient_profile(
            problem, self._optimum, row, slope, self.dispersion, self._firth
        )

    def _profile_intervals(self, level: float, with_auxiliary: bool = True) -> pd.DataFrame:
        target = float(special.ndtri((1 + level) / 2))
        coordinates = self.spec._coordinates
        table = pd.DataFrame(np.nan, self._terms, ["lower", "upper"])
        values, errors = self._estimates[0], self.se.to_numpy()
        for index in coordinates.kept if self.dispersion > 0 else ():
            curve = self._profile(index)
            unit = float(np.linalg.norm(coordinates.to_user[index]))
            if not np.isfinite(values[index]):
                table.iloc[index] = profile.infinite_coefficient_limits(
                    curve, values[index], unit, target
                )
                continue
            if not (step := errors[index]) > 0:
                step = 0.1 * unit * (float(np.linalg.norm(self._optimum.point.coefficients)) or 1.0)
            table.iloc[index] = [
                curve.limit(values[index], side * step, target) for side in (-1, 1)
            ]
        if isinstance(self.spec._family, MixtureFamily) and with_auxiliary:
            table.loc[self.auxiliary.index[0]] = profile.auxiliary_limits(
                self._problem, self._optimum, target
            )
        return table

    def summary(self, exponentiate: bool = False, level: float = 0.95) -> pd.DataFrame:
        """Estimates, errors, Wald limits and tests. `exponentiate` gives ratios; the tests stay."""
        table = pd.concat([self.coef.rename("estimate"), self.se, self.interval(level)], axis=1)
        table["statistic"] = table["estimate"] / table["se"]
        table["p_value"] = self._uncertainty.p_values(table["statistic"].to_numpy())
        return self._as_ratios(table, ["se"]) if flag("exponentiate", exponentiate) else table

    def goodness_of_fit(self) -> pd.DataFrame:
        """The deviance and Pearson tests, with a `caution` wherever their p-values fail."""
        totals = {"deviance": self.deviance, "pearson": self.pearson_chi2}
        return hypotheses.goodness_of_fit(self.spec, self._uncertainty, totals, self.df_resid)

    def test(self, hypothesis: Any) -> pd.Series:
        """A Wald test of "a = b, c = 0", of a term by its name, or of (R, q) in R β = q."""
        return hypotheses.wald_test(self.spec, self._uncertainty, hypothesis)

    def robust(self, kind: str = "HC3", cluster: Any = None) -> "MLEFit":
        """The same fit with sandwich errors, clustered by a column or an array if one is given."""
        if not self._unit_root.size:
            raise FitError("No coefficient is finite and free, so there are no sandwich errors.")
        root, groups = covariance.sandwich_root(
            self.spec, self._uncertainty, self._unit_root, self._leverage, kind, cluster
        )
        errors = f"{kind} sandwich" + (f", {groups:,} clusters" if groups else "")
        notes = [note for note in self.notes if note.code not in ("overdispersion", "few_clusters")]
        if 0 < groups < 10:
            notes.append(
                Note(
                    "few_clusters",
                    f"With only {groups} clusters, sandwich errors are noisy and tend to be too "
                    "small.",
                )
            )
            warn(str(notes[-1]))
        estimate = replace(self._uncertainty, root=root)
        return MLEFit(
            self.spec,
            estimate,
            tuple(notes),
            self._unit_root,
            copy.copy(self._totals),
            self._history,
            self._firth,
            errors,
        )

    def _document(self) -> Document:
        return describe(self)

    def _pack(self) -> dict[str, Any]:
        estimate, point = self._uncertainty, self._uncertainty.centre
        return {
            "coefficients": point.coefficients,
            "auxiliary": point.auxiliary,
            "at_edge": point.family is not self.spec._family,
            "limit": asdict(point.limit),
            "root": estimate.root,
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
        estimate = Estimate(
            Parameters(family, saved["coefficients"], saved["auxiliary"], limit),
            saved["root"],
            saved["df"],
        )
        return cls(
            spec,
            estimate,
            notes,
            *(saved[key] for key in ("unit_root", "totals", "history", "firth", "errors")),
        )
