"""Whether a quantity lies within limits: by two one-sided tests, or by its posterior."""

import math
import warnings
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from dualglm.arrays import Floats
from dualglm.errors import DualGLMWarning, SpecError
from dualglm.report import numbers
from dualglm.results.questions.expressions import Expression
from dualglm.results.questions.scales import answer
from dualglm.results.uncertainty.base import Uncertainty
from dualglm.results.uncertainty.estimate import Estimate

_FARTHEST = 1e6
"""A limit that lies more standard errors away than this is never reached."""
_FIRST_RADIUS = 4.0
_PRECISION = 1e-8
_LARGEST_GAP = 1e100


def checked_limits(limits: Any) -> tuple[float, float]:
    try:
        low, high = map(float, () if isinstance(limits, str) else limits)
    except (TypeError, ValueError):
        low = high = math.nan
    if not low < high or (math.isinf(low) and math.isinf(high)):
        raise SpecError(
            f"limits must be a lower and a higher number, such as (-0.5, 0.5), not {limits!r}. "
            "One of them may be infinite."
        )
    return low, high


def equivalence_table(
    table: pd.DataFrame,
    expressions: list[Expression],
    uncertainty: Uncertainty,
    limits: tuple[float, float],
    level: float,
) -> pd.DataFrame:
    """Add the evidence to the table that `estimate` gives for these expressions."""
    low, high = limits
    region = f"between {low:g} and {high:g}"
    if math.isinf(low) or math.isinf(high):
        region = f"below {high:g}" if math.isinf(low) else f"above {low:g}"
    values = [each.labelled(uncertainty.values)[1] for each in expressions]
    if not isinstance(uncertainty, Estimate):
        draws = np.vstack(values)
        inside = np.where(np.isnan(draws), np.nan, (low < draws) & (draws < high))
        words = f"The probability is the posterior's, that the quantity lies {region}."
        table = answer(table.assign(probability=inside.mean(axis=1)), words)
        table.attrs["of_posterior"] = words
        return table
    places = [
        (x, own, row) for x, own in zip(expressions, values, strict=True) for row in range(len(own))
    ]
    p_values = [
        _two_one_sided(*place, uncertainty, limits) if 0 < error < np.inf else np.nan
        for place, error in zip(places, table["se"], strict=True)
    ]
    table = table.assign(p_value=p_values)
    return answer(table, _verdict(table["p_value"], region, level))


def _two_one_sided(
    expression: Expression,
    values: Floats,
    row: int,
    estimate: Estimate,
    limits: tuple[float, float],
) -> float:
    """Return the larger p-value of the tests against each limit (Schuirmann 1987).

    Each statistic is the radius at which the range of the quantity over the Wald ellipsoid meets
    the limit. So the test agrees with the interval, and exp(b) is tested just as b is.
    """
    centre = values[row, 0]
    error = estimate.error(values[[row]]).item()
    wanted = np.arange(len(values)) == row

    @cache
    def ends(radius: float) -> Floats:
        # Far outside the interval, a function may well be undefined.
        with warnings.catch_warnings(action="ignore", category=DualGLMWarning):
            return expression.ranges(estimate, np.full(len(values), radius), wanted)[row]

    low, high = limits
    is_inside = low < centre < high
    if not is_inside:  # The test against the nearer limit is then the weaker one.
        limits = (low, math.inf) if centre <= low else (-math.inf, high)
    radius = _distance(ends, centre, error, *limits)
    df = estimate.dfs(estimate.slopes(values[[row]])).item()
    return float(special.stdtr(df, -radius if is_inside else radius))


def _distance(
    ends: Callable[[float], Floats], centre: float, error: float, *limits: float
) -> float:
    """Return the least radius at which the range meets one of the limits."""
    from scipy.optimize import brentq

    def shortfall(radius: float) -> float:
        low, high = ends(radius) if radius else (centre, centre)
        gaps = (low - x if x < centre else x - high for x in limits if math.isfinite(x))
        return max(min(gaps), -_LARGEST_GAP)

    inner = 0.0
    outer = min(*(abs(limit - centre) / error for limit in limits), _FIRST_RADIUS)
    while outer < _FARTHEST:
        if shortfall(outer) <= 0:
            return float(brentq(shortfall, inner, outer, xtol=_PRECISION)) if outer else 0.0
        inner, outer = outer, 2 * outer
    return math.inf


def _verdict(p_values: pd.Series, region: str, level: float) -> str:
    size = (1 - level) / 2
    sentences = []
    for verb, chosen in (("shown", p_values < size), ("not shown", p_values >= size)):
        if names := [f"{name} (p {numbers.stated_p(p)})" for name, p in p_values[chosen].items()]:
            subject = f"{numbers.series(names)} {'are' if names[1:] else 'is'}"
            sentences.append(
                f"At the {numbers.percent(size)} level, {subject} {verb} to lie {region}."
            )
    sentences.append(
        f"The p-value is the larger of two one-sided tests, and is below {size:.6g} just when the "
        f"{numbers.percent(level)} interval lies {region}."
    )
    return " ".join(sentences)
