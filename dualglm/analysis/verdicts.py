"""Measuring a disagreement between the MLE and the posterior, and naming its cause."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dualglm.errors import SpecError
from dualglm.mcmc.diagnostics import LEAST_ESS, WORST_R_HAT
from dualglm.mcmc.fit import MCMCFit
from dualglm.mcmc.likelihood import kernel_totals
from dualglm.mle.fit import MLEFit
from dualglm.mle.intervals import auxiliary_table
from dualglm.model.families import DispersionFamily, MixtureFamily
from dualglm.results.description import model_name
from dualglm.results.limit import Limit

LARGEST_SHIFT = 0.2
WIDTH_RANGE = (0.85, 1.15)
COLUMNS = (
    "mle", "mle_se", "mle_lower", "mle_upper",
    "post_mean", "post_median", "post_sd", "post_lower", "post_upper",
    "total_shift", "prior_shift", "skew_shift", "sd_ratio", "mcse", "ess_bulk", "r_hat", "verdict",
)  # fmt: skip
MLE_NAMES = {"estimate": "mle", "se": "mle_se", "lower": "mle_lower", "upper": "mle_upper"}
POSTERIOR_NAMES = {
    "mean": "post_mean",
    "median": "post_median",
    "se": "post_sd",
    "lower": "post_lower",
    "upper": "post_upper",
}


@dataclass(frozen=True)
class Pair:
    mle: MLEFit
    post: MCMCFit

    @cached_property
    def same_likelihood(self) -> bool:
        first, second = self.mle.spec, self.post.spec
        if first is second:
            return True
        same_scale = first._known_dispersion == second._known_dispersion
        same_scale &= not first._is_quasi or math.isclose(
            self.mle.dispersion, self.post._record.temperature
        )
        if not same_scale or first._family != second._family or first._is_quasi != second._is_quasi:
            return False
        # Offsets, weights and predictors are alike if one set of coefficients scores alike on both.
        point = replace(self.post._uncertainty.centre, limit=Limit())
        users = second._coordinates.to_user @ point.coefficients
        moved = replace(point, coefficients=first._coordinates.from_user @ users)
        return bool(
            np.allclose(kernel_totals(first, moved), kernel_totals(second, point), rtol=1e-9)
        )

    def table(self, level: float, exponentiate: bool) -> pd.DataFrame:
        table = self._side_by_side(level, False)
        mode = self.post._by_term(
            self.post.spec._coordinates.to_user @ self.post._record.mode, "mode"
        )
        errors = table["mle_se"].where(np.isfinite(table["mle_se"]) & (table["mle_se"] > 0))
        table["sd_ratio"] = table["post_sd"] / errors
        errors = errors.mask(
            table.index.isin(self.mle._noted("separation") | self.mle._noted("boundary"))
        )
        table["total_shift"] = (table["post_mean"] - table["mle"]) / errors
        table["prior_shift"] = (mode.reindex(table.index) - table["mle"]) / errors
        table["skew_shift"] = table["total_shift"] - table["prior_shift"]
        table["verdict"] = [self._verdict(name, row) for name, row in table.iterrows()]
        if exponentiate:
            table = table.assign(**self._side_by_side(level, True))
        return table[list(COLUMNS)].rename_axis("term")

    def _side_by_side(self, level: float, exponentiate: bool) -> pd.DataFrame:
        if clash := set(self.mle._terms) & {*self.mle.auxiliary.index, *self.post.auxiliary.index}:
            raise SpecError(
                f"The predictor {clash.pop()!r} has the name of this model's auxiliary parameter. "
                "Rename the column."
            )
        parts = [self.mle.summary(exponentiate, level), auxiliary_table(self.mle, level)]
        left = pd.concat([part[list(MLE_NAMES)] for part in parts if len(part)]).rename(
            columns=MLE_NAMES
        )
        right = self.post._parameter_table(level, exponentiate).rename(columns=POSTERIOR_NAMES)
        for name, value in self.post.auxiliary.items():
            if name not in right.index:  # A quasi-posterior's dispersion is given, not sampled.
                right.loc[name, ["post_mean", "post_median"]] = value
        return pd.concat([left, right], axis=1, sort=False)

    def _verdict(self, name: str, row: Any) -> str:
        for code in ("separation", "boundary", "aliased"):
            if name in self.mle._noted(code):
                return code
        if row.r_hat > WORST_R_HAT or row.ess_bulk < LEAST_ESS:
            return "monte_carlo"
        differences = {
            "prior": abs(row.prior_shift) > LARGEST_SHIFT
            or name in self.post._noted("prior_sensitive"),
            "skew": abs(row.total_shift) > LARGEST_SHIFT,
            "width": not (
                WIDTH_RANGE[0] <= row.sd_ratio <= WIDTH_RANGE[1] or np.isnan(row.post_sd)
            ),
        }
        found = next((verdict for verdict, holds in differences.items() if holds), "agree")
        differs = found != "agree" or np.isnan(row.post_mean)
        return "model" if differs and not self.same_likelihood else found

    def explanation(self, name: str, row: Any) -> tuple[str, str]:
        """What was measured for this parameter, and why it is so with what to do about it."""
        noise = row.mcse / row.post_sd * row.sd_ratio if row.post_sd > 0 else np.nan
        shift = (
            f"the posterior mean is {abs(row.total_shift):.2f} SE "
            f"{'above' if row.total_shift > 0 else 'below'} the MLE"
        )
        shift += f" (Monte Carlo error {noise:.2f}"
        shift += (
            ")"
            if np.isnan(row.prior_shift)
            else f"; the prior's part {row.prior_shift:+.2f}, skew's {row.skew_shift:+.2f})"
        )
        width = f"the posterior sd is {row.sd_ratio:.2f} times the standard error"
        measured = {
            "separation": "the MLE is infinite or undetermined",
            "boundary": "the MLE is on an edge",
            "aliased": "it is aliased",
            "monte_carlo": f"R-hat is {row.r_hat:.3f} and the bulk ESS {row.ess_bulk:.0f}",
            "width": width if np.isfinite(row.sd_ratio) else "the MLE has no standard error",
            "agree": "the two answers agree",
        }.get(
            row.verdict,
            f"{shift}, and {width}"
            if np.isfinite(row.total_shift)
            else "only one of the fits estimates it",
        )
        return measured, self._cause(name, row)

    def _cause(self, name: str, row: Any) -> str:
        match row.verdict:
            case "separation":
                return (
                    "The data bound it on one side at most, so its posterior rests on the prior. "
                    "Report firth=True, priors='weak', or the one-sided profile interval."
                )
            case "boundary":
                return (
                    "A standard error means little there, while the posterior stays inside the "
                    "range. Report the credible or the profile interval."
                )
            case "aliased":
                return "Neither engine can estimate it."
            case "monte_carlo":
                return "These draws are too few, or mix too poorly, to be compared. Raise draws."
            case "model":
                text = (
                    "The fits have different likelihoods (the MLE is "
                    f"{model_name(self.mle.spec)}, the posterior {model_name(self.post.spec)})"
                )
                return (
                    f"{text}, so the gap is between models, not methods. Fit one Spec both ways "
                    "to compare like with like."
                )
            case "prior" if name in self.post._noted("prior_sensitive"):
                return (
                    "The likelihood levels off, so the width of the vague prior decides the "
                    "posterior. Choose a prior that you can defend."
                )
            case "prior" if self.mle._firth:
                return (
                    "Firth's penalty acts as a prior of its own, which the posterior does not "
                    "share."
                )
            case "prior":
                return (
                    "The prior pulls the estimate. Trust the posterior only as far as you trust "
                    "that prior."
                )
            case "skew" if name not in self.mle._terms:
                return (
                    "A parameter for spread is known only roughly and skewed to the right, so "
                    "its mean lies above its peak. Quote the posterior median and interval."
                )
            case "skew":
                return (
                    "The likelihood is skewed, so its mean is not its peak and a symmetric Wald "
                    "interval is misplaced. Quote the credible or the profile interval."
                )
            case "width":
                return self._width_cause(name, row)
        return ""

    def _width_cause(self, name: str, row: Any) -> str:
        mle, spec = self.mle, self.post.spec
        prior = dict(zip(spec.coefficient_names, spec._priors.coefficients, strict=True)).get(
            name, spec._priors.auxiliary
        )
        informative = any(
            each not in ("vague", "flat", "bugs") for each in (prior, *spec._priors.coefficients)
        )
        if mle._errors and name in mle._terms:
            return (
                "The MLE has sandwich errors, which do not assume the model's variance; the "
                "posterior does."
            )
        if row.sd_ratio < 1 and informative:
            return "The prior adds information, and so narrows the posterior."
        if name not in mle._terms:
            return (
                "Its standard error is a large-sample approximation, which is rough for a "
                "parameter of spread. Quote the credible interval."
            )
        if isinstance(spec._family, MixtureFamily):
            auxiliary = self.post.auxiliary.index[0]
            return (
                f"The auxiliary parameter {auxiliary} is uncertain: the posterior averages over "
                "it, while the standard error takes it at its estimate, which tends to be too "
                "little variance. Prefer the credible interval."
            )
        if isinstance(spec._family, DispersionFamily) and spec._known_dispersion is None:
            df = mle.df_resid
            from_df = 0.5 * np.log(df / (df - 2)) if df > 2 else np.inf
            assert mle._likelihood_point.auxiliary is not None
            by_likelihood = float(mle._likelihood_point.auxiliary[0]) * mle.n_obs / max(df, 1)
            from_method = 0.5 * np.log(by_likelihood / mle.dispersion) if df else 0.0
            if abs(from_method) > (from_df if row.sd_ratio > 1 else 0.03):
                return (
                    "The standard error uses the "
                    f"{'deviance' if spec.dispersion == 'deviance' else 'Pearson'} dispersion, "
                    f"{mle.dispersion:.3g}, and the posterior the likelihood's, about "
                    f"{by_likelihood:.3g}. The gap suggests that the family's shape does not suit "
                    "the data; the Pearson one is the more robust."
                )
            if from_df > 0.04 and row.sd_ratio > 1:
                return (
                    f"With few residual degrees of freedom ({df} df) the posterior is a t "
                    "distribution, whose sd exceeds its scale. The MLE's t interval allows for "
                    "that too, so compare the intervals."
                )
        return (
            "The log-likelihood is not quadratic, so its curvature at the peak misjudges its "
            "width. Quote the credible or the profile interval."
        )
