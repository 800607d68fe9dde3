"""Measuring a disagreement between the MLE and the posterior, and giving it a verdict."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dualglm.errors import SpecError
from dualglm.mcmc.chains import Chains
from dualglm.mcmc.samplers.diagnostics import LEAST_ESS, WORST_R_HAT
from dualglm.mle.inference.small_sample import variance_parameters
from dualglm.mle.intervals import auxiliary_table
from dualglm.mle.maximum import Maximum
from dualglm.model.terms.base import Term
from dualglm.report import numbers

LARGEST_SHIFT = 0.2
WIDTH_RANGE = (0.85, 1.15)
COLUMNS = (
    "mle", "mle_se", "mle_lower", "mle_upper",
    "post_mean", "post_median", "post_sd", "post_lower", "post_upper",
    "total_shift", "prior_shift", "skew_shift", "sd_ratio", "mcse", "ess_bulk", "r_hat", "verdict",
)  # fmt: skip
VAGUE_PRIORS = ("vague", "flat", "bugs")
NOTABLY_WIDER = 1.1
_FEW_LEVELS = 200
"""So many levels give their sd to about 5%, at best."""
MLE_NAMES = {"estimate": "mle", "se": "mle_se", "lower": "mle_lower", "upper": "mle_upper"}
POSTERIOR_NAMES = {
    "mean": "post_mean",
    "median": "post_median",
    "se": "post_sd",
    "lower": "post_lower",
    "upper": "post_upper",
}


_ALIKE = 0.07
"""Two intervals are alike if the logs of their widths differ by less than this."""


def width_ratio(rows: Any) -> Any:
    """Return the credible interval's width over the MLE's, for a row or a table of them."""
    with np.errstate(all="ignore"):
        return np.divide(
            rows["post_upper"] - rows["post_lower"], rows["mle_upper"] - rows["mle_lower"]
        )


def are_alike(ratio: float) -> bool:
    return bool(ratio > 0 and abs(math.log(ratio)) < _ALIKE)


@dataclass(frozen=True)
class Pair:
    mle: Maximum
    post: Chains
    summary: Callable[[bool, float], pd.DataFrame]
    """The MLE's, for whether to exponentiate and a level."""

    @property
    def term_with_few_levels(self) -> Term | None:
        """This has the fewest levels, if they are too few to say precisely how they vary."""
        terms = (term for term in self.mle.model.latent.redrawn if term.levels <= _FEW_LEVELS)
        return min(terms, key=lambda term: term.levels, default=None)

    @cached_property
    def same_likelihood(self) -> bool:
        first, second = self.mle.model, self.post.model
        if first is second:
            return True
        temperature = first.scale.temperature(self.mle.dispersion)
        same_groups = first.latent.parameters == second.latent.parameters
        same_scale = math.isclose(temperature, self.post.record.temperature)
        if not (same_groups and same_scale and first.likelihood == second.likelihood):
            return False
        # Offsets, weights and predictors are alike if one set of coefficients scores alike on both.
        point = self.post.uncertainty.centre
        own = first.coefficients.from_user @ second.coefficients.to_user @ point.coefficients
        vector = np.vstack([own, point.vector[second.layout.rank :]])
        moved = replace(point, layout=first.layout, vector=vector).log_densities(first.rows)
        return bool(np.allclose(moved, point.log_densities(second.rows), rtol=1e-9))

    def table(self, level: float) -> pd.DataFrame:
        table = self.side_by_side(level, False)
        mode = self.post.by_term(
            self.post.model.coefficients.to_user @ self.post.record.mode, "mode"
        )
        errors = table["mle_se"].where(np.isfinite(table["mle_se"]) & (table["mle_se"] > 0))
        table["sd_ratio"] = table["post_sd"] / errors
        at_a_limit = self.mle.noted("separation") | self.mle.noted("boundary")
        errors = errors.mask(table.index.isin(at_a_limit))
        table["total_shift"] = (table["post_mean"] - table["mle"]) / errors
        table["prior_shift"] = (mode.reindex(table.index) - table["mle"]) / errors
        table["skew_shift"] = table["total_shift"] - table["prior_shift"]
        table["verdict"] = [self._verdict(name, row) for name, row in table.iterrows()]
        return table[list(COLUMNS)].rename_axis("term")

    def side_by_side(self, level: float, exponentiate: bool) -> pd.DataFrame:
        if clash := set(self.mle.terms) & {*self.mle.auxiliary.index, *self.post.auxiliary.index}:
            raise SpecError(
                f"The predictor {clash.pop()!r} has the name of this model's auxiliary parameter. "
                "Rename the column."
            )
        parts = [self.summary(exponentiate, level), auxiliary_table(self.mle, level)]
        left = pd.concat([part[list(MLE_NAMES)] for part in parts if len(part)])
        right = self.post.parameter_table(level, exponentiate).rename(columns=POSTERIOR_NAMES)
        for name, value in self.post.auxiliary.items():
            if name not in right.index:  # A quasi-posterior's dispersion is given, not sampled.
                right.loc[name, ["post_mean", "post_median"]] = value
        return pd.concat([left.rename(columns=MLE_NAMES), right], axis=1, sort=False)

    @property
    def is_rescaled(self) -> bool:
        """Say whether the posterior was given the same sandwich as the MLE has."""
        return self.post.model.has_sampling_weights and not self.mle.clusters

    @property
    def only_mle_has_sandwich(self) -> bool:
        return bool(self.mle.errors) and not self.is_rescaled

    @property
    def mle_allows_for_variances(self) -> bool:
        """Whether the MLE's intervals are t on Satterthwaite's degrees of freedom."""
        return self.mle.inference.freedom is not None

    @property
    def has_informative_coefficient_prior(self) -> bool:
        return any(prior not in VAGUE_PRIORS for prior in self.post.model.priors.coefficients)

    @property
    def variances_in_words(self) -> str:
        return numbers.series(variance_parameters(self.mle.model.layout), 3)

    @property
    def causes_beside_t(self) -> str:
        """This is what can part a credible interval from a t interval. A linear model has one."""
        prior = f"the prior on {self.variances_in_words}"
        return prior if self.mle.model.is_linear else f"the likelihood's shape or {prior}"

    @property
    def likelihood_dispersion(self) -> float:
        """The likelihood's own estimate, corrected for the degrees of freedom as Pearson's is."""
        mle = self.mle
        if not mle.model.scale.is_profiled:
            return np.nan
        by_likelihood = float(mle.likelihood_point.auxiliaries["dispersion"][0])
        return by_likelihood * mle.n_obs / max(mle.df_resid, 1)

    def _estimators_differ(self, row: Any) -> bool:
        """Whether that accounts for most of a shift in the dispersion."""
        gap = (self.likelihood_dispersion - row.mle) / row.mle_se if row.mle_se > 0 else 0.0
        return bool(abs(row.total_shift) > LARGEST_SHIFT and gap / row.total_shift > 0.5)

    def _verdict(self, name: str, row: Any) -> str:
        for code in ("separation", "boundary", "aliased"):
            if name in self.mle.noted(code):
                return code
        if row.r_hat > WORST_R_HAT or row.ess_bulk < LEAST_ESS:
            return "monte_carlo"
        sensitive = name in self.post.noted("prior_sensitive")
        as_wide = WIDTH_RANGE[0] <= row.sd_ratio <= WIDTH_RANGE[1] or np.isnan(row.post_sd)
        differences = {
            "prior": abs(row.prior_shift) > LARGEST_SHIFT or sensitive,
            "estimator": name == "dispersion" and self._estimators_differ(row),
            "skew": abs(row.total_shift) > LARGEST_SHIFT,
            "width": not as_wide,
        }
        found = next((verdict for verdict, holds in differences.items() if holds), "agree")
        differs = found != "agree" or np.isnan(row.post_mean)
        return "model" if differs and not self.same_likelihood else found
