"""Shares of the variance on the link's scale: R², and the intraclass correlation.

They follow Nakagawa and Schielzeth (2013), with Johnson's (2014) mean variance for group slopes,
and the residual variances of Nakagawa, Johnson and Schielzeth (2017).
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from dualglm.arrays import Floats
from dualglm.errors import SpecError, warn
from dualglm.model.data.rows import Block
from dualglm.model.design.design import INTERCEPT
from dualglm.model.families.base import Etas, Likelihood
from dualglm.model.families.parameter import MEAN
from dualglm.model.model import Model
from dualglm.model.outcomes import Outcomes
from dualglm.model.terms.latent import Latent
from dualglm.results.meanings import linked_quantity
from dualglm.results.questions.scales import answer
from dualglm.results.solution import Solution
from dualglm.results.uncertainty.base import SUMMARY_COLUMNS, equal_tails
from dualglm.results.uncertainty.estimate import Estimate
from dualglm.results.uncertainty.parameters import Parameters

LATENT_VARIANCES = {
    "logit": np.pi**2 / 3,
    "probit": 1.0,
    "cloglog": np.pi**2 / 6,
    "loglog": np.pi**2 / 6,
}
_MOST_DF = 1e9
_MOST_INFINITE = 0.5
"""Past this share of infinite variances, a median share would be zero whatever the data."""


@dataclass(frozen=True)
class _Variances:
    """Each has an element for each value of the parameters."""

    fixed: Floats
    groups: dict[str, Floats]
    residual: Floats
    count: float

    @property
    def unexplained(self) -> Floats:
        return sum(self.groups.values(), self.residual)

    @property
    def explained(self) -> Floats:
        return sum(self.groups.values(), self.fixed)

    def about_infinity(self, call: str) -> str:
        """Refuse an estimate whose residual variance is infinite, or tell of such draws."""
        share = np.mean(np.isposinf(self.residual))
        if share > _MOST_INFINITE:
            raise SpecError(
                f"{call} shares out the variance, but the fitted tails are so heavy that the "
                "variance is infinite, as a Student's t's is where nu is 2 or less. Use "
                "dg.validate to measure how well the model predicts."
            )
        if not share:
            return ""
        return f" In {100 * share:.2g}% of the draws the variance is infinite, so a share is zero."


def _is_latent(model: Model) -> bool:
    """Say whether the response is a threshold on a latent variable whose variance is known."""
    family = model.family
    return (family.has_trials or family.is_ordered) and family.link.name in LATENT_VARIANCES


def _require_one_scale(model: Model, call: str) -> None:
    family = model.family
    parameters = model.likelihood.given_effects.parameters
    is_extra_binomial = family.has_trials and (len(parameters) > 1 or model.scale.is_quasi)
    faults = {
        "no one linear predictor gives this model's mean": not linked_quantity(model).follows_mean
        or len(model.layout.of_formula(MEAN)) > 1,
        "this model has effects outside its mean": len(model.latent.on([MEAN])) < len(model.latent),
        "with weights, the rows have no one residual variance": model.census.weighted
        or model.has_sampling_weights,
        "what this model adds to the binomial is not on that scale": is_extra_binomial,
        f"the {family.link} link's latent variable has no finite variance": not _is_latent(model)
        and (family.is_ordered or family.link.name == "cauchit"),
    }
    for fault in (fault for fault, holds in faults.items() if holds):
        raise SpecError(
            f"{call} shares out the variance on the link's scale, but {fault}. Use dg.validate to "
            "measure how well it predicts."
        )


def _variances(fit: Solution, values: Parameters) -> _Variances:
    model = fit.model

    def weights_of(block: Block) -> Floats:
        return block.full(block.outcomes.frequencies * block.outcomes.trials)

    def first_totals(block: Block) -> tuple[float, float]:
        return weights_of(block).sum(), block.outcomes.total(block.outcomes.y)

    count, total = model.rows.sum(first_totals)
    terms = values.latent.redrawn
    likelihood = values.likelihood.given_effects
    stretch = fit.dispersion if model.scale.is_quasi else 1.0
    noise = partial(_residual_variance, likelihood, total / count, stretch)
    # Taking this from the predictors first keeps their squares from losing the variance.
    first = model.rows.thinned(model.census.rows, 1).take(slice(1))
    origin = values.etas(first)[MEAN][0] - first.offset

    def totals(block: Block) -> Floats:
        sums = np.zeros((3 + len(terms), len(values)))
        for piece in block.pieces(len(values)):
            etas = values.etas(piece)
            fixed = etas[MEAN] - piece.full(piece.offset)[:, None] - origin
            parts = [fixed, fixed**2, 0.0 if _is_latent(model) else noise(etas)]
            if (errors := values.latent.noise) is not None:
                parts[2] = errors.row_variances(
                    values.free_auxiliaries, piece.term_rows[errors.key]
                )
            for term in terms:
                sds = Latent((term,)).unknown_sds(values.free_auxiliaries, piece.term_rows, ())
                parts.append(sds[MEAN] ** 2)
            sums += [weights_of(piece) @ np.broadcast_to(part, fixed.shape) for part in parts]
        return sums

    mean, square, residual, *groups = model.rows.sum(totals) / count
    if _is_latent(model):
        residual = residual + LATENT_VARIANCES[model.family.link.name]
    for term in model.row_terms:
        residual = residual + values.auxiliaries[term.structure.sd_name] ** 2
    with np.errstate(invalid="ignore"):
        fixed = np.maximum(square - mean**2, 0.0) * count / max(count - 1, 1)
    by_term = {term.key: each for term, each in zip(terms, groups, strict=True)}
    return _Variances(fixed, by_term, residual, count)


def _residual_variance(likelihood: Likelihood, mean: float, stretch: float, etas: Etas) -> Floats:
    """Return the rows' variance on the link's scale. A curved link takes it at the data's mean."""
    link = likelihood.family.link
    if link.name != "identity":
        etas = {**etas, MEAN: np.full_like(etas[MEAN], link.predictor(np.array(mean)))}
    variance = stretch * likelihood.variance(Outcomes(np.zeros((len(etas[MEAN]), 1))), etas)
    if link.name == "log":
        return np.log1p(variance / likelihood.mean(etas) ** 2)
    if link.name == "identity":
        return variance
    return variance / likelihood.mean_slope(MEAN, etas) ** 2


def _scale(model: Model) -> str:
    link = model.family.link
    if _is_latent(model):
        return f"variance on the latent {link} scale"
    return "variance" if link.name == "identity" else f"variance on the {link} scale"


def r_squared_table(fit: Solution, level: float) -> pd.DataFrame:
    _require_one_scale(fit.model, "r_squared()")
    uncertainty = fit.at_fitted_groups
    is_estimate = isinstance(uncertainty, Estimate)
    values = (uncertainty.centre if is_estimate else uncertainty.values).in_new_groups()
    with np.errstate(invalid="ignore"):
        parts = _variances(fit, values)
        total = parts.fixed + parts.unexplained
        shares = np.array([parts.fixed, parts.explained]) / total
    caution = parts.about_infinity("r_squared()")
    if np.isnan(shares).any():
        warn("R² is NaN, because an estimate is infinite or undefined (see the fit's notes).")
    index = pd.Index(["marginal", "conditional"])
    if is_estimate:
        table = pd.DataFrame({"estimate": shares[:, 0]}, index)
    else:
        table = pd.DataFrame(uncertainty.summarise(shares, level), index, SUMMARY_COLUMNS)
    words = f"These are the shares of the {_scale(fit.model)} that the predictors explain"
    words += fit.model.latent.redrawn.clause(
        ": alone (marginal), and with the {} (conditional).",
        otherwise=". With no group terms, the two are the same.",
    )
    return answer(table, words + caution, "R²")


def icc_table(fit: Solution, level: float) -> pd.DataFrame:
    model, uncertainty = fit.model, fit.uncertainty
    terms = [x for x in model.latent.redrawn if x.takes_quadrature and INTERCEPT in x.columns]
    if not terms:
        raise SpecError("icc() needs a grouping with an intercept. Add a term such as (1 | site).")
    _require_one_scale(model, "icc()")
    with np.errstate(invalid="ignore"):
        parts = _variances(fit, uncertainty.values)
    caution = parts.about_infinity("icc()")
    between = np.array([parts.groups[term.key] for term in terms])
    rows = uncertainty.summarise(between / parts.unexplained, level)
    if isinstance(uncertainty, Estimate):
        sizes = np.array([[parts.count / term.levels] for term in terms])
        limits = _ratio_limits(uncertainty, between, parts.unexplained - between, sizes, level)
        rows[:, 2:] = limits / (1 + limits)
        rows[~(rows[:, 1] > 0) | (between[:, 0] == 0), 1:] = np.nan
    words = (
        f"Each is the share that lies between the groups, of the {_scale(model)} that the "
        f"predictors leave.{caution}"
    )
    if any(term.width > 1 for term in terms):
        words += " Where groups have slopes, their variance is averaged over the rows."
    if np.isnan(rows[:, 1]).any():
        words += " A variance on its boundary leaves no limits; the posterior gives them."
    index = pd.Index([term.label for term in terms], name="group")
    return answer(pd.DataFrame(rows, index, SUMMARY_COLUMNS), words, "intraclass correlation")


@np.errstate(all="ignore")
def _ratio_limits(
    estimate: Estimate, between: Floats, rest: Floats, sizes: Floats, level: float
) -> Floats:
    """Return limits for between / rest, which are exact in a balanced one-way linear model.

    There rest + size × between and rest are mean squares, whose ratio is a multiple of F. Here
    each has Satterthwaite's degrees of freedom, scaled to give the ratio its estimated error.
    """
    logs = np.log(rest + sizes * between), np.log(rest)
    upper, lower, whole = (estimate.error(x) ** 2 for x in (*logs, logs[0] - logs[1]))
    dfs = [
        np.minimum(2 / own * (upper + lower) / whole, _MOST_DF)[:, None] for own in (upper, lower)
    ]
    quantiles = special.fdtri(*dfs, equal_tails(level)[::-1])
    return np.maximum(np.exp(logs[0] - logs[1])[:, :1] / quantiles - 1, 0.0) / sizes
