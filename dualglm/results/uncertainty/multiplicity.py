"""P-values and critical values for a family of contrasts that are judged together."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from dualglm.arrays import Floats, Integers, Tensor

SIMULTANEOUS = ("bonferroni", "sidak", "tukey", "dunnett")
"""The adjustments that have intervals to match."""

ADJUSTMENTS = {
    "holm": "Holm's method",
    "bonferroni": "Bonferroni's method",
    "sidak": "Šidák's method",
    "fdr": "Benjamini and Hochberg's false discovery rate",
    "tukey": "Tukey's method",
    "dunnett": "Dunnett's method",
    "none": "",
}

_BOUNDS = np.linspace(0.0, 36.0, 721)
"""Where a normal tail is tabulated. Beyond these it underflows."""
_SCALE_NODES = np.arange(-40.0, 9.0, 0.2)
"""For the logarithm of an estimated scale, in its standard errors."""
_AS_GOOD_AS_NORMAL = 1e10
_CONTRASTS_AT_ONCE = 2_000
_MOST_ROOTS = 24
_SAME_CONTRAST = 1 - 1e-9
"""The correlation above which two contrasts count once."""
_SOBOL_WORK = 2**26
_SOBOL_POINTS = (2**9, 2**15)


def p_values(statistics: Floats, df: Tensor) -> Floats:
    return 2 * special.stdtr(df, -np.abs(statistics))


@dataclass(frozen=True)
class Contrasts:
    """A family of t statistics, none of them NaN, each for a pair of some means."""

    statistics: Floats
    dfs: Floats
    slopes: Floats
    """These are the means × their rates of change along independent axes of unit variance."""
    pairs: Integers

    def adjusted(self, method: str, level: float) -> tuple[Floats, Floats]:
        """Return the p-values, and how many standard errors each interval reaches to each side."""
        if method == "tukey":
            largest = Largest(_range_tail(len(self.slopes)))
        elif method == "dunnett":
            earlier, later = self.slopes[self.pairs.T]
            largest = Largest(_correlated_tail(later - earlier))
        else:
            chance = _chance_for_each(method, level, len(self.statistics))
            adjusted = _from_p_values(p_values(self.statistics, self.dfs), method)
            return adjusted, -special.stdtrit(self.dfs, chance / 2)
        return largest.tail(np.abs(self.statistics), self.dfs), largest.quantile(level, self.dfs)


def _chance_for_each(method: str, level: float, count: int) -> float:
    """Return the chance with which one interval may miss."""
    if method == "bonferroni":
        return (1 - level) / count
    if method == "sidak":
        return float(-np.expm1(np.log(level) / count))
    return 1 - level


def _from_p_values(unadjusted: Floats, method: str) -> Floats:
    order = np.argsort(unadjusted)
    rising = unadjusted[order]
    count = len(order)
    if method == "holm":
        rising = np.maximum.accumulate(rising * np.arange(count, 0, -1))
    elif method == "bonferroni":
        rising = rising * count
    elif method == "sidak":
        rising = -np.expm1(special.xlog1py(count, -rising))
    elif method == "fdr":  # Benjamini and Hochberg (1995).
        rising = np.minimum.accumulate((rising * count / np.arange(1, count + 1))[::-1])[::-1]
    return np.minimum(rising, 1.0)[np.argsort(order)]


class Largest:
    """The distribution of the largest |t| in a family, from that of the largest |z|."""

    def __init__(self, normal_tail: Floats) -> None:
        from scipy.interpolate import CubicSpline

        self._log_normal_tail = CubicSpline(_BOUNDS, np.log(normal_tail))

    def tail(self, bounds: Floats, dfs: Floats) -> Floats:
        """Return the chance that the largest |t| exceeds each bound, on that bound's own df."""
        pieces = np.array_split(np.arange(len(bounds)), 1 + len(bounds) // _CONTRASTS_AT_ONCE)
        return np.concatenate([self._averaged(bounds[some], dfs[some]) for some in pieces])

    def _averaged(self, bounds: Floats, dfs: Floats) -> Floats:
        """Average the normal tail over the scale √(χ²/df), by the trapezium rule in its log."""
        dfs = np.minimum(dfs, _AS_GOOD_AS_NORMAL)[:, None]
        log_scales = _SCALE_NODES / np.sqrt(2 * dfs)
        weights = special.softmax(dfs * (log_scales - np.expm1(2 * log_scales) / 2), axis=1)
        scaled = np.minimum(bounds[:, None] * np.exp(log_scales), _BOUNDS[-1])
        return np.minimum(np.sum(weights * np.exp(self._log_normal_tail(scaled)), axis=1), 1.0)

    def quantile(self, level: float, dfs: Floats) -> Floats:
        """Return the critical values. Many distinct ones are read from a spline in 1 / df."""
        from scipy.interpolate import CubicSpline

        inverses = 1 / np.minimum(dfs, _AS_GOOD_AS_NORMAL)
        distinct, places = np.unique(inverses.round(12), return_inverse=True)
        if len(distinct) <= _MOST_ROOTS:
            return np.array([self._root(level, 1 / each) for each in distinct])[places]
        nodes = np.linspace(distinct[0], distinct[-1], _MOST_ROOTS)
        roots = [self._root(level, 1 / each) for each in nodes]
        return np.exp(CubicSpline(nodes, np.log(roots))(inverses))

    def _root(self, level: float, df: float) -> float:
        from scipy.optimize import brentq

        def excess(log_bound: float) -> float:
            return self._averaged(np.exp([log_bound]), np.array([df]))[0] - (1 - level)

        return float(np.exp(brentq(excess, -50.0, 200.0)))


def _range_tail(levels: int) -> Floats:
    """Return the chance that some two of these independent means differ by each bound.

    This is the tail of the range (Tukey 1953), as an integral over the largest mean. SciPy's
    `studentized_range` takes it from one, which loses small p-values, and is too slow for a
    quantile at each contrast's df.
    """
    step = 0.1
    largest = np.arange(-8.0, 35.0, step)
    log_below = special.log_ndtr(largest)
    too_far = np.exp(special.log_ndtr(largest - 2**0.5 * _BOUNDS[:, None]) - log_below)
    others = max(levels - 1, 1)
    any_too_far = -np.expm1(special.xlog1py(others, -too_far))
    density = (others + 1) * np.exp(others * log_below - largest**2 / 2) / np.sqrt(2 * np.pi)
    return step * any_too_far @ density


def _correlated_tail(directions: Floats) -> Floats:
    """Return the chance that the largest |z| of these contrasts exceeds each bound (Dunnett 1955).

    Write another contrast as ρz + e, with e independent of this one's z. This one is the largest
    just when z is above every e / (1 − ρ) and −e / (1 + ρ). That leaves a normal tail to average
    over e, at fixed Sobol points, so that even a tiny chance has a small relative error.
    """
    from scipy.stats import qmc

    units = directions / np.linalg.norm(directions, axis=1, keepdims=True)
    is_repeat = np.tril(np.abs(units @ units.T) > _SAME_CONTRAST, -1).any(axis=1)
    units = units[~is_repeat]
    root = np.linalg.qr(units.T, mode="r")
    count = np.clip(_SOBOL_WORK / len(units) ** 2, *_SOBOL_POINTS)
    points = qmc.Sobol(len(root), seed=0).random_base2(int(np.log2(count)))
    normals = special.ndtri(points.clip(1e-12)) @ root
    thresholds = []
    for index, correlations in enumerate(units @ units.T):
        rest = np.delete(normals - np.outer(normals[:, index], correlations), index, axis=1)
        others = np.delete(correlations, index)
        thresholds.append(np.max(np.abs(rest) / (1 - np.sign(rest) * others), axis=1, initial=0.0))
    rising = np.sort(np.concatenate(thresholds))
    passed = np.searchsorted(rising, _BOUNDS)
    beyond = np.append(np.cumsum(special.ndtr(-rising[::-1]))[::-1], 0.0)
    tail = 2 * (passed * special.ndtr(-_BOUNDS) + beyond[passed]) / len(points)
    return np.minimum.accumulate(np.r_[1.0, tail[1:]])


def credible_stretch(
    draws: Floats, pairs: Integers, medians: Floats, margins: Floats, level: float
) -> float:
    """Return the factor on credible intervals that puts `level` of the draws in all at once."""
    needed = np.zeros(draws.shape[1])
    for (earlier, later), median, (below, above) in zip(pairs, medians, margins, strict=True):
        deviations = draws[later] - draws[earlier] - median
        needed = np.fmax(needed, np.maximum(deviations / below, deviations / above))
    return max(float(np.quantile(needed, level, method="higher")), 1.0)
