"""The unused columns that look like groupings, and a quick test of each.

Whole numbers may be the codes of groups, or a quantity such as an age or another count. The effects
of groups have no order, whereas those of a quantity follow a smooth trend in its value.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from dualglm.arrays import Floats, Integers
from dualglm.mle.fit import MLEFit
from dualglm.model.data.sources import InMemory
from dualglm.model.data.threads import quietly
from dualglm.model.families.base import fractional
from dualglm.model.lookup import resolve_family
from dualglm.model.outcomes import Outcomes

_MOST_COLUMNS = 100
_FEWEST_LEVELS = 3
_LEVELS_FOR_EACH_TREND_TERM = 3
_SOME_EVIDENCE = 0.05
_STRONG_EVIDENCE = 0.001
_ROUNDING = float(np.finfo(float).eps)


@dataclass(frozen=True)
class _Levels:
    """A one-way analysis of the residuals by one column."""

    sizes: Floats
    means: Floats
    """Each level's mean residual, less the mean of all."""
    within: float
    """The sum of squares within the levels."""

    @classmethod
    def of(cls, codes: Integers, residuals: Floats, frequencies: Floats) -> "_Levels":
        centred = residuals - np.average(residuals, weights=frequencies)
        sizes = np.bincount(codes, frequencies)
        means = np.bincount(codes, frequencies * centred) / sizes
        return cls(sizes, means, float(frequencies @ (centred - means[codes]) ** 2))

    @property
    def between(self) -> float:
        return float(self.sizes @ self.means**2)

    @property
    def row_variance(self) -> float:
        return max(self.within / (self.sizes.sum() - len(self.sizes)), _ROUNDING)

    def p_value(self, squares: float, df: int) -> float:
        """Test a sum of squares between the levels against the variation within them."""
        return f_test(squares, df, self.within, self.sizes.sum() - len(self.sizes))


def grouping_p_values(fit: MLEFit) -> dict[str, float]:
    """For each such column, an F test that its levels differ in their mean residual."""
    model = fit.solution.model
    if not isinstance(model.source, InMemory):
        return {}
    block = model.rows.collect(compact=True)
    frame = model.given.frame.iloc[block.positions]
    residuals = quietly(lambda rows: fit.solution.residuals.of(rows, "deviance"), block)
    residuals = np.nan_to_num(residuals)
    frequencies = block.full(block.outcomes.frequencies)
    names = frame.columns.drop_duplicates(keep=False)
    unused = [name for name in names if isinstance(name, str) and name not in model.source.used]
    p_values = {}
    for name in unused[:_MOST_COLUMNS]:
        column = frame[name]
        codes = _codes(column, block.outcomes.y, frequencies.sum())
        if codes is None:
            continue
        levels = _Levels.of(codes, residuals, frequencies)
        if column.dtype.kind not in "iuf":
            p_values[name] = levels.p_value(levels.between, len(levels.sizes) - 1)
            continue
        p_value = _beyond_trend(levels, np.sort(column.unique()).astype(float))
        if p_value is not None:
            p_values[name] = p_value
    return p_values


def _codes(column: pd.Series, y: Floats, n_obs: float) -> Integers | None:
    """Number the levels in order, if the column could be a grouping.

    It must hold labels or whole numbers, with no gaps, and two rows to a level on average.
    """
    if column.isna().any():
        return None
    if column.dtype.kind == "f":
        values = column.to_numpy(float)
        if not np.isfinite(values).all() or fractional(values).any():
            return None
    codes, levels = pd.factorize(column.astype(str) if column.dtype == object else column, True)
    if not _FEWEST_LEVELS <= len(levels) <= n_obs / 2:
        return None
    restates_response = len(np.unique(np.column_stack([codes, y]), axis=0)) == len(levels)
    return None if restates_response else codes


def _beyond_trend(levels: _Levels, values: Floats) -> float | None:
    """Test what a trend in the values leaves of the levels' differences. None marks a quantity."""
    terms = _trend_terms(values, levels.sizes)
    left_df = len(values) - terms.shape[1]
    left = unexplained(levels.means, terms, levels.sizes)
    p_of_rest = levels.p_value(left, left_df)
    # Group effects alone can give a chance trend, so a level's mean is as uncertain as its effect.
    effect_variance = max(left / left_df - levels.row_variance, 0.0) / levels.sizes.mean()
    precisions = 1 / (effect_variance + levels.row_variance / levels.sizes)
    without_trend = unexplained(levels.means, terms[:, :1], precisions)
    with_trend = unexplained(levels.means, terms, precisions)
    p_of_trend = f_test(without_trend - with_trend, terms.shape[1] - 1, with_trend, left_df)
    if _is_spread_like_a_count(values, levels.sizes):
        is_quantity = p_of_trend < _SOME_EVIDENCE or p_of_rest > _STRONG_EVIDENCE
    else:
        is_quantity = p_of_trend < _STRONG_EVIDENCE < p_of_rest
    return None if is_quantity else p_of_rest


def unexplained(y: Floats, terms: Floats, weights: Floats) -> float:
    """Return the residual sum of squares of a weighted regression."""
    roots = np.sqrt(weights)
    slopes = np.linalg.lstsq(terms * roots[:, None], y * roots, rcond=None)[0]
    return float(weights @ (y - terms @ slopes) ** 2)


def _trend_terms(values: Floats, sizes: Floats) -> Floats:
    """A line and, given enough levels, powers of the normal scores, which suit any skewness."""
    scores = special.ndtri((np.cumsum(sizes) - sizes / 2) / sizes.sum())
    line = (values - values[0]) / np.ptp(values)
    count = max(1, (len(values) - 1) // _LEVELS_FOR_EACH_TREND_TERM)
    trend = [line, scores, scores**2, scores**3][:count]
    return np.column_stack([np.ones(len(values)), *trend])


def _is_spread_like_a_count(values: Floats, sizes: Floats) -> bool:
    """Whether a bell or a skewed curve describes the levels' sizes better than equal shares do."""
    counts = values - values[0]
    mean = np.average(counts, weights=sizes)
    variance = np.average((counts - mean) ** 2, weights=sizes)
    bell = _log_densities("gaussian", counts, mean=mean, dispersion=np.log(variance))
    skewed = _log_densities("poisson", counts, mean=np.log(mean))
    if variance > mean:
        theta = mean**2 / (variance - mean)
        skewed = _log_densities("negative_binomial", counts, mean=np.log(mean), theta=np.log(theta))
    equal_shares = -np.log(len(values)) * sizes.sum()
    return bool(max(sizes @ bell, sizes @ skewed) > equal_shares)


def _log_densities(family: str, y: Floats, **etas: float) -> Floats:
    return resolve_family(family, None).as_likelihood().log_likelihood(Outcomes(y), etas)


def f_test(squares: float, df: float, error_squares: float, error_df: float) -> float:
    error = max(error_squares / error_df, _ROUNDING)
    return float(special.fdtrc(df, error_df, max(squares, 0.0) / df / error))
