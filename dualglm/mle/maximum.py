"""What the likelihood engine found."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dualglm.arrays import Floats
from dualglm.errors import Note
from dualglm.mle import packing
from dualglm.mle.inference.covariance import off_the_wall, unit_root
from dualglm.mle.inference.curves import flat_p_value, may_mislead
from dualglm.mle.inference.edges import edge_p_value
from dualglm.mle.inference.heavy_tails import with_heavy_tails
from dualglm.mle.inference.small_sample import RatioScale, adjusted, variance_parameters
from dualglm.mle.inference.statistics import discrepancy, likelihood_dispersion, null_deviance
from dualglm.mle.integrated import problem_for
from dualglm.mle.optimiser.newton import Settings
from dualglm.mle.optimiser.optimum import Optimum
from dualglm.mle.optimiser.problem import Problem
from dualglm.mle.search.firth import solve_firth
from dualglm.mle.search.solve import solve
from dualglm.model.families.parameter import DISPERSION, MEAN
from dualglm.model.model import Model
from dualglm.model.saving import fields_of
from dualglm.model.terms.base import Term
from dualglm.results.rowwise.orderings import FEWEST_PAIRS
from dualglm.results.solution import Solution
from dualglm.results.uncertainty.base import Uncertainty
from dualglm.results.uncertainty.effects import FittedEffects
from dualglm.results.uncertainty.estimate import Estimate
from dualglm.results.uncertainty.parameters import Parameters, user_coefficients

_METHOD = ("firth", "errors", "clusters", "integration", "reml", "small_sample")
_TOTALS = (
    "deviance", "scaled_deviance", "pearson", "kurtosis", "dispersion", "null_deviance", "loglik",
)  # fmt: skip
_SEARCHED = ("problem", "optimum", "restricted_optimum", "effects")
_FIXED_BY_A_WALL = 1e-9  # A coefficient with this share of the errors has none.


@dataclass(eq=False)
class Maximum(Solution):
    uncertainty: Estimate
    unit_root: Floats
    """This is a root of the covariance that the model itself implies, at a dispersion of one."""
    totals: dict[str, float]
    history: dict[str, Floats]
    firth: bool = False
    errors: str = ""
    """This names any sandwich estimator."""
    clusters: int = 0
    integration: str | None = None
    """This names the rule by which effects are integrated out, unless the integral is exact."""
    reml: bool = False
    small_sample: bool = False
    """This is whether intervals and tests allow for the variances being estimated."""
    saved_inference: Estimate | None = None
    edfs: dict[str, float] = field(default_factory=dict)
    """These are the effective numbers of each curve's or ridge's effects, by the term's key."""
    group_limits: dict[tuple[str, float], Floats] = field(default_factory=dict)
    """These are the profile limits that have been found, by parameter and level."""
    saved_groups: dict[str, Any] | None = None
    """A fit on partitions is saved without its rows, and so with what they show of its groups."""

    method = "mle"
    engine = "MLE"

    def changed(self, **fields: Any) -> "Maximum":
        """Return the same maximum with other errors, keeping what was found by searching."""
        changed = replace(self, **fields)
        vars(changed).update({name: x for name, x in vars(self).items() if name in _SEARCHED})
        return changed

    def __getstate__(self) -> dict[str, Any]:
        if "optimum" in vars(self):  # It is not pickled, and the log-likelihood rests on it.
            self.totals["loglik"] = self.loglik
        return super().__getstate__()

    @cached_property
    def problem(self) -> Problem:
        return problem_for(self.model, self.integration)

    @cached_property
    def optimum(self) -> Optimum:
        start = self.uncertainty.centre.vector[: self.model.layout[MEAN].size, 0]
        if self.firth:
            return solve_firth(self.problem, Settings(), start)
        return solve(self.problem, start={MEAN: start, **self._smoothness})

    @property
    def _smoothness(self) -> dict[str, Floats]:
        free = self.uncertainty.centre.free_auxiliaries
        return {name: free[name] for name in self.model.latent.penalised.parameters.keys() & free}

    @cached_property
    def restricted_optimum(self) -> Optimum:
        """This is for a model whose terms are all curves and ridges."""
        return solve(replace(self.problem, is_restricted=True), start=self._smoothness)

    def loss_from_holding(self, held: dict[str, float]) -> float:
        """Return twice the fall in the log-likelihood when some terms' parameters are held.

        For curves and ridges alone it is the restricted one, since the other may have no bound.
        """
        is_restricted = self.model.latent.is_penalised
        best = self.restricted_optimum if is_restricted else self.optimum
        if all(name in best.named and best.named[name][0] == free for name, free in held.items()):
            return 0.0
        problem = replace(self.problem, is_restricted=is_restricted).holding(held)
        return 2 * (best.value - solve(problem, start=self._smoothness).value)

    @property
    def is_on_a_wall(self) -> bool:
        return bool(self.uncertainty.centre.limit.wall_tolerance)

    @cached_property
    def inference(self) -> Estimate:
        """These errors lie behind the intervals. Those by REML or a sandwich need no adjustment."""
        if self.saved_inference is not None:
            return self.saved_inference
        estimate = self._adjusted
        if self.small_sample and not self.errors:
            estimate = with_heavy_tails(self.model, estimate)
        return self.effects.with_curves(estimate)

    @cached_property
    def _adjusted(self) -> Estimate:
        if (self.reml and self.model.is_linear) or self.errors or not self.small_sample:
            return self.uncertainty
        if self.is_on_a_wall:
            return off_the_wall(self.uncertainty, self.optimum, self.dispersion)
        if not variance_parameters(self.problem.layout):
            return self.uncertainty
        at_the_top = self.optimum.problem
        problem = replace(self.problem, rows=at_the_top.rows, rule=at_the_top.rule)
        return adjusted(self.model, self.uncertainty, problem)

    @cached_property
    def estimates(self) -> tuple[Floats, Floats]:
        """These are the coefficients, and a root of their textbook covariance."""
        return self._coefficients_under(self.uncertainty)

    @cached_property
    def _adjusted_root(self) -> Floats:
        return self._coefficients_under(self.inference)[1]

    def _coefficients_under(self, estimate: Estimate) -> tuple[Floats, Floats]:
        coefficients = self.model.coefficients
        values = user_coefficients(coefficients, estimate.centre)[:, 0]
        slopes = coefficients.to_user @ estimate.axes[: coefficients.rank]
        root = slopes[:, : estimate.root.shape[1]].copy()
        unknown = ~np.isfinite(values) | np.isnan(estimate.lengths(slopes))
        if estimate.centre.limit.wall_tolerance:
            scale = np.linalg.norm(coefficients.to_user, axis=1)
            negligible = _FIXED_BY_A_WALL * scale * np.linalg.norm(estimate.root)
            unknown |= np.linalg.norm(root, axis=1) <= negligible
            values[np.abs(values) <= estimate.centre.limit.wall_tolerance * scale] = 0.0
        root = root if root.shape[1] else np.zeros((len(root), 1))
        root[unknown] = np.nan
        return values, root

    @property
    def coef(self) -> pd.Series:
        return self.by_term(self.estimates[0], "coef")

    @property
    def se(self) -> pd.Series:
        return self._errors_from(self.estimates[1], "se")

    @property
    def adjusted_se(self) -> pd.Series:
        return self._errors_from(self._adjusted_root, "adjusted_se")

    def _errors_from(self, root: Floats, name: str) -> pd.Series:
        errors = np.linalg.norm(root, axis=1)
        return self.by_term(np.where(np.isinf(self.estimates[0]), np.inf, errors), name)

    @property
    def dfs(self) -> Floats:
        """These are each coefficient's degrees of freedom."""
        return self.inference.dfs(self._adjusted_root)

    def likelihood_ratio_scale(self, rows: Floats) -> RatioScale:
        """Return how to judge the likelihood ratio for `rows` × the working coefficients."""
        if not self.small_sample or self.errors:
            return RatioScale(len(rows))
        # A likelihood ratio follows the likelihood's shape already, so needs no widening for it.
        inference = self._adjusted if self.model.family.has_heavy_tails else self.inference
        rank = self.model.layout.rank
        slopes = rows @ inference.root[:rank]
        if self.model.scale.known is None:  # The statistic is divided by the dispersion already.
            return RatioScale(len(rows), inference.df)
        if inference.freedom is None:
            return RatioScale(len(rows), inference.df, is_bounded=True)
        root = self.model.layout.joined(self.optimum.problem.layout.split(unit_root(self.optimum)))
        by_likelihood = rows @ root[:rank]
        ratios = np.linalg.pinv(by_likelihood @ by_likelihood.T) @ slopes @ slopes.T
        if not np.trace(ratios) > 0:  # They are at a limit.
            return RatioScale(len(rows), inference.df)
        is_refitted = not self.model.likelihood.held_in_tests
        inflation = float(np.trace(ratios)) / len(rows)
        return RatioScale(len(rows), inference.joint(slopes).df, inflation, is_refitted)

    @cached_property
    def effects(self) -> FittedEffects:
        effects = FittedEffects(self.model, self.uncertainty.point, self.small_sample)
        return effects if self.saved_groups is None else effects.restored(self.saved_groups)

    @cached_property
    def curve_p_values(self) -> dict[str, float]:
        """These test that each curve is flat, and that each ridge has no effect."""
        return {x.key: self._curve_p_value(x) for x in self.uncertainty.centre.latent.penalised}

    def _curve_p_value(self, term: Term) -> float:
        p_value = 1.0
        if term.lines:
            dfs = np.where(np.isfinite(self.estimates[0]), self.dfs, np.nan)
            p_value = flat_p_value(self.effects, term, self.hat.weights, dfs)
            if not may_mislead(p_value, term, self.uncertainty.centre):
                return p_value
        loss = self.loss_from_holding(dict.fromkeys(term.structure.sd_sizes, -np.inf))
        return min(p_value, edge_p_value(loss, len(term.structure.sd_sizes)))

    @property
    def smooths(self) -> pd.DataFrame | None:
        table = self._smooths(self.edfs)
        return None if table is None else table.assign(p_value=pd.Series(self.curve_p_values))

    @cached_property
    def fitted_groups(self) -> Uncertainty:
        return self.effects.with_errors(self.inference)

    @cached_property
    def at_fitted_groups(self) -> Uncertainty:
        return replace(self.uncertainty, point=self.effects.parameters)

    def effect_table(self, term: Term, level: float) -> Floats:
        if self.small_sample:
            return self.effects.adjusted_table(term, level, self.inference)
        return self.effects.table(term, level)

    @property
    def auxiliary(self) -> pd.Series:
        values = {name: each[0] for name, each in self.uncertainty.centre.auxiliaries.items()}
        if self.model.scale.known is None:
            values["dispersion"] = self.dispersion
        noise = self.model.layout.replaceable_noise
        if noise is not None and noise.name in self.noted("boundary"):
            values[noise.name] = noise.without_spread
        return pd.Series(values, dtype=float, name="auxiliary")

    @property
    def dispersion(self) -> float:
        return self.totals["dispersion"]

    @property
    def family_dispersion(self) -> float:
        """This is the factor φ on the variance function, or NaN if it varies by row."""
        if self.model.latent.noise is not None:
            return np.nan
        point = self.uncertainty.centre
        etas = point.free_auxiliaries
        if (predictor := self.model.layout.regressions.get(DISPERSION.name)) is not None:
            if predictor.size > 1 or predictor.level is None:
                return np.nan
            etas[DISPERSION.name] = point.vector[predictor.span.start] / predictor.level
        return self.dispersion * float(np.squeeze(point.likelihood.kernel.family_dispersion(etas)))

    @property
    def effective_count(self) -> float:
        """This is the effective number of the effects of all curves and ridges."""
        return sum(self.edfs.values())

    @property
    def df_resid(self) -> int:
        fitted = self.model.coefficients.rank + self.model.layout.floors
        return self.n_obs - fitted - round(self.effective_count)

    @property
    def null_df(self) -> int:
        """These are the observations less the null model's coefficients and any floor."""
        kept = self.model.layout.floors
        for formula, (design, coordinates) in self.model.encoder.codings.items():
            each = coordinates.rank if formula == "dispersion" else int(design.has_intercept)
            kept += each * len(self.model.layout.of_formula(formula))
        return self.n_obs - kept

    @property
    def n_parameters(self) -> int:
        return self.model.layout.size

    @property
    def fits_exactly(self) -> bool:
        """Say whether nothing but rounding is left from which to estimate a dispersion."""
        return not self.df_resid or self.totals["deviance"] <= 100 * self.optimum.point.noise

    def serial_notes(self) -> list[Note]:
        """Residuals that are only rounding, or that a term has already correlated, get no note."""
        is_exact = self.model.scale.known is None and self.fits_exactly
        if is_exact or self.df_resid < FEWEST_PAIRS or self.model.latent.noise is not None:
            return []
        return self.serial_check.notes()

    @cached_property
    def likelihood_point(self) -> Parameters:
        """This is the estimate, with a profiled dispersion at its maximum-likelihood value."""
        point = self.uncertainty.centre
        if self.reml:
            return self.optimum.parameters.within(self.model.layout)
        if not self.model.scale.is_profiled:
            return point
        deviance = self.totals["deviance"] if self.df_resid else 0.0
        dispersion = likelihood_dispersion(self.model, deviance)
        return point.setting(DISPERSION.name, DISPERSION.free(dispersion))

    @property
    def null_deviance(self) -> float:
        if "null_deviance" not in self.totals:
            self.totals["null_deviance"] = null_deviance(
                self.model, self.problem, self.uncertainty.centre
            )
        return self.totals["null_deviance"]

    @property
    def loglik(self) -> float:
        if self.model.family.quasi or self.model.has_sampling_weights:
            return np.nan
        if "loglik" not in self.totals:
            point = self.likelihood_point
            # With the intercept to fit what centred columns cannot, no noise means no bound.
            is_unbounded = self.optimum.is_noiseless and self.model.latent.is_penalised
            value = self.problem.objective.log_likelihood(point, self.optimum.value)
            self.totals["loglik"] = np.nan if is_unbounded else value
        return self.totals["loglik"]

    @property
    def aic(self) -> float:
        return 2 * self.n_parameters - 2 * self.loglik

    @property
    def bic(self) -> float:
        return float(np.log(self.n_obs)) * self.n_parameters - 2 * self.loglik

    def reproduces_itself(self) -> bool:
        again = discrepancy(self.model, self.uncertainty.centre).scaled_deviance
        return bool(np.isclose(again, self.totals["scaled_deviance"], rtol=1e-6, equal_nan=True))

    def pack(self) -> dict[str, Any]:
        estimate = self.uncertainty
        totals = {"null_deviance": self.null_deviance, "loglik": self.loglik, **self.totals}
        return {
            **packing.pack_point(estimate.centre),
            **packing.pack_errors(estimate),
            "inference": None
            if self.inference is estimate
            else packing.pack_errors(self.inference),
            "unit_root": self.model.layout.split(self.unit_root),
            "edfs": self.edfs,
            "curve_p_values": self.curve_p_values,
            "totals": {name: totals[name] for name in _TOTALS},
            "history": self.history,
            **fields_of(self, _METHOD),
            **self._packed_groups(),
        }

    def _packed_groups(self) -> dict[str, Any]:
        if self.model.rows.in_memory or not self.uncertainty.point.latent.redrawn:
            return {}
        limits = [[*key, ends] for key, ends in self.group_limits.items()]
        return {"groups": self.effects.pack(), "group_limits": limits}

    @classmethod
    def unpack(cls, model: Model, notes: tuple[Note, ...], saved: dict[str, Any]) -> "Maximum":
        point = packing.unpack_point(model, saved)
        maximum = cls(
            model,
            packing.unpack_errors(point, saved),
            notes,
            model.layout.joined(saved["unit_root"]),
            packing.current_totals(model, point, saved["totals"]),
            saved["history"],
            saved_inference=saved["inference"] and packing.unpack_errors(point, saved["inference"]),
            edfs=saved.get("edfs", {}),
            group_limits={(name, level): x for name, level, x in saved.get("group_limits", ())},
            saved_groups=saved.get("groups"),
            **{name: saved[name] for name in _METHOD},
        )
        maximum.curve_p_values = saved.get("curve_p_values", {})
        return maximum
