"""For each verdict: what was measured, why it is so, and what to do about it."""

import numpy as np
import pandas as pd

from dualglm.analysis.compare.verdicts import (
    NOTABLY_WIDER,
    VAGUE_PRIORS,
    Pair,
    are_alike,
    width_ratio,
)

_PRIOR_NARROWS = "The prior adds information, and so narrows the posterior."
_CAUSES = {
    "agree": "",
    "separation": (
        "The data bound it on one side at most, so its posterior rests on the prior. Report "
        "firth=True, priors='weak', or the one-sided profile interval."
    ),
    "boundary": (
        "A standard error means little there, while the posterior stays inside the range. Report "
        "the credible or the profile interval."
    ),
    "prior": (
        "The prior pulls the estimate. Trust the posterior only as far as you trust that prior."
    ),
    "skew": (
        "The likelihood is skewed, so its mean is not its peak and a symmetric Wald interval is "
        "misplaced. Quote the credible or the profile interval."
    ),
    "aliased": "Neither engine can estimate it.",
    "monte_carlo": "These draws are too few, or mix too poorly, to be compared. Raise draws.",
}
_SANDWICH_CAUSES = {
    "width": "",
    "skew": "The likelihood is skewed, so its mean is not its peak. ",
    "boundary": "A standard error is only rough on a boundary. ",
}

_UNMEASURED = {
    "agree": "the two answers agree",
    "separation": "the MLE is infinite or undetermined",
    "boundary": "the MLE is on a boundary",
    "aliased": "it is aliased",
}


def explanation(pair: Pair, name: str, row: pd.Series) -> tuple[str, str]:
    """The measurement and the cause, for one row of the pair's table."""
    return _measured(row), _cause(pair, name, row)


def shift_error(row: pd.Series) -> float:
    """The Monte Carlo error of the posterior mean, in standard errors of the MLE."""
    return row.mcse / row.post_sd * row.sd_ratio if row.post_sd > 0 else np.nan


def _measured(row: pd.Series) -> str:
    if row.verdict in _UNMEASURED:
        return _UNMEASURED[row.verdict]
    if row.verdict == "monte_carlo":
        return f"R-hat is {row.r_hat:.3f} and the bulk ESS {row.ess_bulk:.0f}"
    width = f"the posterior sd is {row.sd_ratio:.2f} times the standard error"
    if row.verdict == "width":
        return width if np.isfinite(row.sd_ratio) else "the MLE has no standard error"
    if not np.isfinite(row.total_shift):
        return "only one of the fits estimates it"
    side = "above" if row.total_shift > 0 else "below"
    parts = f"Monte Carlo error {shift_error(row):.2f}"
    if not np.isnan(row.prior_shift):
        parts += f"; the prior's part {row.prior_shift:+.2f}, skew's {row.skew_shift:+.2f}"
    return (
        f"the posterior mean is {abs(row.total_shift):.2f} SE {side} the MLE ({parts}), and {width}"
    )


def _cause(pair: Pair, name: str, row: pd.Series) -> str:
    if pair.only_mle_has_sandwich and name in pair.mle.terms and row.verdict in _SANDWICH_CAUSES:
        ignored = "the clusters" if "clusters" in pair.mle.errors else "them"
        return (
            f"{_SANDWICH_CAUSES[row.verdict]}The MLE has sandwich errors, which do not assume the "
            f"model's variance; the posterior does, and its interval ignores {ignored}. Quote the "
            "sandwich interval, or put the extra variance in the model."
        )
    if row.verdict == "width" and name in pair.mle.terms and pair.mle_allows_for_variances:
        return _cause_beside_t(pair, row)
    if cause := _group_cause(pair, name, row):
        return cause
    match row.verdict:
        case "estimator":
            return (
                f"The {pair.mle.model.scale.statistic} estimate is not the likelihood's, "
                f"which is about {pair.likelihood_dispersion:.3g} and is what the posterior "
                "follows. A wide gap suggests that the family's shape does not suit the data."
            )
        case "model":
            return (
                f"The fits have different likelihoods (the MLE is {pair.mle.model.name}, "
                f"the posterior {pair.post.model.name}), so the gap is between models, not "
                "methods. Fit one Spec both ways to compare like with like."
            )
        case "prior" if name in pair.post.noted("prior_sensitive"):
            return (
                "The likelihood levels off, so the width of the vague prior decides the "
                "posterior. Choose a prior that you can defend."
            )
        case "prior" if pair.mle.firth:
            return "Firth's penalty acts as a prior of its own, which the posterior does not share."
        case "skew" if _is_spread(pair, name):
            advice = "" if pair.mle.errors else " Quote the posterior median and interval."
            return (
                "A parameter for spread is known only roughly and skewed to the right, so its "
                f"mean lies above its peak.{advice}"
            )
        case "width":
            return _width_cause(pair, name, row.sd_ratio)
    return _CAUSES[row.verdict]


def _is_spread(pair: Pair, name: str) -> bool:
    """Say whether this is an auxiliary that is no part of the mean, as a natural response is."""
    return name not in pair.mle.terms and name not in pair.post.uncertainty.centre.floors


def _group_cause(pair: Pair, name: str, row: pd.Series) -> str:
    owner = pair.mle.model.latent.redrawn.owners.get(name)
    if owner and row.verdict == "prior":
        notes = (note for note in pair.post.notes if note.code == "prior_sensitive")
        return next((note.message for note in notes if name in note.terms), "")
    if row.verdict not in ("boundary", "skew", "width"):
        return ""
    if name in pair.mle.noted("laplace"):
        return (
            "Each group has little information, so Laplace's approximation misplaces the MLE. The "
            "posterior needs no such approximation: quote it."
        )
    fewest = owner or pair.term_with_few_levels
    if fewest is None:
        return ""
    few = f"{fewest.counted_levels:,} {fewest.level_noun} of {fewest.label}"
    if owner and row.verdict == "boundary":
        return (
            f"With {few} the likelihood peaks on the boundary, though the data allow values well "
            "inside it, and the posterior averages over those. Quote the credible interval."
        )
    if owner:
        bias = "" if pair.mle.reml else ": maximum likelihood tends to make an sd too small"
        return (
            f"With {few}, the spread of their effects is known only roughly, and its likelihood is "
            f"skewed{bias}. Quote the posterior median and interval."
        )
    if name not in pair.mle.terms or not row.sd_ratio > NOTABLY_WIDER:
        return ""
    if pair.mle_allows_for_variances:
        return _cause_beside_t(pair, row)
    return (
        f"With only {few}, the variation between them is uncertain. The standard error takes it as "
        "known, and tends to be too small, while the posterior allows for that. Quote the credible "
        "interval."
    )


def _cause_beside_t(pair: Pair, row: pd.Series) -> str:
    """Explain a coefficient's width where both engines' intervals allow for the variances."""
    ratio = width_ratio(row)
    if ratio < 1 and pair.has_informative_coefficient_prior:
        return _PRIOR_NARROWS
    both = (
        f"The standard error takes {pair.variances_in_words} as known. The posterior does not, and "
        "nor does the MLE's t interval"
    )
    if are_alike(ratio):
        return f"{both}, so the two intervals are alike. Quote either."
    cause = f"{'wider' if ratio > 1 else 'narrower'} because of {pair.causes_beside_t}"
    if not pair.mle.model.is_linear:
        return f"{both}. The credible one is {cause}. The profile interval follows that shape too."
    return (
        f"{both}, so both intervals are sound. The credible one is {cause}, which these data are "
        "too few to outweigh."
    )


def _width_cause(pair: Pair, name: str, sd_ratio: float) -> str:
    mle, model = pair.mle, pair.post.model
    is_coefficient = name in mle.terms
    has_own_prior = model.priors.auxiliaries.get(name, "vague") not in VAGUE_PRIORS
    if sd_ratio < 1 and (has_own_prior or pair.has_informative_coefficient_prior):
        return _PRIOR_NARROWS
    if pair.is_rescaled:
        return "Both rest on a sandwich, which is rough if a few rows carry much of the weight."
    if mle.errors:
        return "Its standard error is a sandwich's, which does not assume the model."
    if not is_coefficient:
        return (
            "Its standard error is a large-sample approximation, which is rough for a "
            f"{'parameter of spread' if _is_spread(pair, name) else 'small chance'}. Quote the "
            "credible interval."
        )
    if mle.problem.layout.auxiliaries:
        return (
            f"The auxiliary parameter {pair.post.auxiliary.index[0]} is uncertain: the posterior "
            "averages over it, while the standard error takes it at its estimate, which tends to "
            "be too little variance. Prefer the credible interval."
        )
    if model.scale.is_profiled and (cause := _dispersion_cause(pair, sd_ratio)):
        return cause
    return (
        "The log-likelihood is not quadratic, so its curvature at the peak misjudges its width. "
        "Quote the credible or the profile interval."
    )


def _dispersion_cause(pair: Pair, sd_ratio: float) -> str:
    """The greater of two changes in the log sd: a t's tails, or another estimate of dispersion."""
    mle, model, df = pair.mle, pair.post.model, pair.mle.df_resid
    from_df = 0.5 * np.log(df / (df - 2)) if df > 2 else np.inf
    by_likelihood = pair.likelihood_dispersion
    from_method = 0.5 * np.log(by_likelihood / mle.dispersion) if df else 0.0
    if abs(from_method) > (from_df if sd_ratio > 1 else 0.03):
        statistic = model.scale.statistic
        return (
            f"The standard error uses the {statistic} dispersion, {mle.dispersion:.3g}, and the "
            f"posterior the likelihood's, about {by_likelihood:.3g}. The gap suggests that the "
            "family's shape does not suit the data; the Pearson one is the more robust."
        )
    if from_df > 0.04 and sd_ratio > 1:
        return (
            f"With few residual degrees of freedom ({df} df) the posterior is a t distribution, "
            "whose sd exceeds its scale. The MLE's t interval allows for that too, so compare the "
            "intervals."
        )
    return ""
