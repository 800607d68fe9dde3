"""Whether the choice of method changes any conclusion, and only then why the numbers differ."""

import numpy as np
import pandas as pd

from dualglm.analysis.compare.verdicts import (
    NOTABLY_WIDER,
    WIDTH_RANGE,
    Pair,
    are_alike,
    width_ratio,
)
from dualglm.report import numbers
from dualglm.report.document import Finding
from dualglm.results.labels import effect_lines, part_suffix
from dualglm.results.uncertainty.base import LIMITS

_BORDERLINE = 0.125
"""This share of a 95% interval's width is about half a standard error."""
_PERCENT_STEP = 5
_BECAUSE = {
    "separation": "only the prior keeps some effects finite",
    "boundary": "the MLE is on a boundary",
    "monte_carlo": "the posterior has too few effective draws",
    "model": "the two fits are of different models",
    "prior": "the prior pulls the posterior",
}


def engine_tables(table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    columns = {
        "MLE": ["mle", "mle_lower", "mle_upper"],
        "posterior": ["post_median", "post_lower", "post_upper"],
    }
    return {engine: table[own].set_axis(LIMITS, axis=1) for engine, own in columns.items()}


def conclusion(pair: Pair, table: pd.DataFrame) -> Finding:
    """A conclusion is the side of zero on which an interval lies, or that it spans zero."""
    model = pair.mle.model
    labels = {x.name: x.label() + part_suffix(model, x.parameter) for x in effect_lines(model)}
    limits = list(engine_tables(table.loc[list(labels)]).values())
    mle, post = ((each["lower"] > 0) * 1 - (each["upper"] < 0) for each in limits)
    is_borderline = (mle != post) & _are_both_near_zero(*limits)
    changed = (mle != post) & ~is_borderline
    why = _why(pair, table)
    if is_borderline.any():
        names = numbers.series((labels[name] for name in mle.index[is_borderline]), 3)
        why = f"Under both methods the result for {names} is borderline. {why}"
    if not changed.any():
        return Finding("The choice of method changes no conclusion.", why)
    cases = {
        "only the MLE finds a clear effect of": changed & (post == 0),
        "only the posterior finds a clear effect of": changed & (mle == 0),
        "they find opposite signs for": mle * post < 0,
    }
    text = "; ".join(
        f"{words} {numbers.series(map(labels.__getitem__, own.index[own]), 3)}"
        for words, own in cases.items()
        if own.any()
    )
    count = "one conclusion" if changed.sum() == 1 else f"{changed.sum()} conclusions"
    headline = f"The choice of method changes {count}."
    return Finding(headline, f"{text[0].upper()}{text[1:]}. {why}", True)


def _are_both_near_zero(mle: pd.DataFrame, post: pd.DataFrame) -> pd.Series:
    """Mark the intervals whose ends lie either side of zero, but too close together to matter."""
    width = np.minimum(mle["upper"] - mle["lower"], post["upper"] - post["lower"])
    ends = [
        (mle[end] * post[end] <= 0) & ((mle[end] - post[end]).abs() < _BORDERLINE * width)
        for end in ("lower", "upper")
    ]
    return ends[0] | ends[1]


def _why(pair: Pair, table: pd.DataFrame) -> str:
    is_coefficient = table.index.isin(pair.mle.terms)
    differs = ~table["verdict"].isin(["agree", "aliased"])
    if pair.mle_allows_for_variances:  # The verdict is of the textbook error, not of the interval.
        ratios = width_ratio(table)
        differs |= is_coefficient & ((ratios < WIDTH_RANGE[0]) | (ratios > WIDTH_RANGE[1]))
    if not differs.any():
        return "The MLE and the posterior agree on every parameter."
    differing = table[differs & is_coefficient]
    if differing.empty:
        names = numbers.series(table.index[differs], 3)
        return f"The coefficients agree; the numbers differ only for {names}."
    for verdict, cause in _BECAUSE.items():
        if (differing["verdict"] == verdict).any():
            return f"The numbers differ because {cause}."
    return _about_widths(pair, differing)


def _about_widths(pair: Pair, differing: pd.DataFrame) -> str:
    """Say how far the intervals of these coefficients differ in width, and why."""
    ratios = width_ratio(differing)
    ratio = ratios.median()
    is_in_width = (differing["verdict"] != "skew").any()
    is_in_width |= pair.term_with_few_levels is not None and ratio > NOTABLY_WIDER
    if not is_in_width or not np.isfinite(ratios).all():
        return "The numbers differ because the likelihood is skewed."
    if all(are_alike(each) for each in ratios):
        return "The intervals are alike, though the posterior sd is not the standard error."
    # The sentence describes those that differ in the same way as the one that differs most.
    is_wider = ratios.max() * ratios.min() > 1
    ratios = ratios[[not are_alike(each) and (each > 1) == is_wider for each in ratios]]
    ratio = ratios.median()
    percent = _PERCENT_STEP * round(100 * abs(ratio - 1) / _PERCENT_STEP)
    subject = f"For {numbers.series(ratios.index, 3)} the posterior interval is"
    if len(ratios) == len(pair.mle.terms):
        subject = "The posterior intervals are"
    side = "wider" if is_wider else "narrower"
    return f"{subject} about {percent}% {side}, because {_cause_of_width(pair, is_wider)}."


def _cause_of_width(pair: Pair, is_wider: bool) -> str:
    if pair.only_mle_has_sandwich:
        return "only the MLE has sandwich errors"
    if not is_wider and pair.has_informative_coefficient_prior:
        return "the prior adds information"
    if pair.mle_allows_for_variances:
        return f"of {pair.causes_beside_t}"
    if not is_wider:
        return "of the prior or the likelihood's shape"
    if fewest := pair.term_with_few_levels:
        return f"{fewest.counted_levels:,} {fewest.level_noun} leave their variation uncertain"
    if pair.mle.model.auxiliaries:
        return f"{pair.mle.n_obs:,} rows leave the extra variation uncertain"
    return "the likelihood is not quadratic"
