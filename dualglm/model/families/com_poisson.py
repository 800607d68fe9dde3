"""Conway–Maxwell–Poisson counts, with the link on the mean (Huang 2017).

The chance of y is proportional to λʸ / (y!)^ν. Neither λ nor the normalising sum has a closed form,
so each row finds both from a sum of at most `_MOST_EXACT_TERMS` terms, whatever its mean.

With a the whole part of the mean, a term's log is written as tilt × (y − a) − ν × bend(y). The bend
is log y! less its chord from a to a + 1, so that nothing large has to cancel.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from dualglm.arrays import Floats, Integers, Tensor
from dualglm.model.families.base import Derivatives, Differentiated, Etas, Likelihood, Tails
from dualglm.model.families.classical import InLogMean
from dualglm.model.families.parameter import MEAN, Parameter
from dualglm.model.families.poisson import Counts, Poisson
from dualglm.model.families.traits import ALL_ZERO, Objection
from dualglm.model.links.power import Identity
from dualglm.model.ops import NUMPY, Ops
from dualglm.model.outcomes import Outcomes

NU = Parameter(
    "nu",
    power=-2,
    symbol="nu",
    vague_width=2.5,
    prior_centre=0.0,
    at_limit="Near zero the counts vary more than this family allows, so use 'negative_binomial'. "
    "If it is large, they vary as little as whole numbers can.",
)

_DEPTH = 36.0
"""A sum leaves out the terms whose logs are this far below the largest."""
_MOST_EXACT_TERMS = 128
_EXACT_AT_AN_END = 16
_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(64)
_LARGEST_DIRECT_COUNT = 500
"""Beyond this, differences of log factorials lose digits, and Stirling's series takes over."""
_ROWS_AT_ONCE = 1_000
_LEAST_MEAN = 1e-150
_LARGEST_MEAN = 1e15
_LEAST_LOG_NU = -60.0
_LARGEST_LOG_NU = 18.0
_TWO_COUNTS = 3.0
"""Where ν is this many times the mean, two neighbouring counts have most of the chance."""
_MOST_STEPS = 60
_LONGEST_STEP = 2.0
_LAST_STEP = 1e-5
"""Halley's method triples the digits, so after a step this short, in sds, none is left to gain."""


def _end_weights() -> Floats:
    """Return the weights on the counts at the start of a sum whose middle is an integral.

    They are the Euler–Maclaurin formula's, with central differences in place of derivatives.
    """
    weights = np.r_[np.ones(_EXACT_AT_AN_END), np.zeros(4)]
    coefficients = {1: 1 / 24, 3: -17 / 5760, 5: 367 / 967680, 7: -27859 / 464486400}
    for order, coefficient in coefficients.items():
        weights[-8:] += coefficient * np.diff(np.eye(8), order, axis=0)[(7 - order) // 2]
    return weights


_END_WEIGHTS = _end_weights()[:, None]


def _rules(first: Floats, last: Floats) -> Iterator[tuple[Integers, Floats, Tensor]]:
    """Yield sets of rows, with nodes × rows and weights that sum from `first` to `last`."""
    counts = last - first + 1
    order = np.argsort(counts, kind="stable")
    few, many = np.split(order, [np.count_nonzero(counts <= _MOST_EXACT_TERMS)])
    for start in range(0, len(few), _ROWS_AT_ONCE):
        rows = few[start : start + _ROWS_AT_ONCE]
        nodes = first[rows] + np.arange(counts[rows].max())[:, None]
        yield rows, nodes, nodes <= last[rows]
    steps = np.arange(len(_END_WEIGHTS))[:, None]
    for start in range(0, len(many), _ROWS_AT_ONCE):
        rows = many[start : start + _ROWS_AT_ONCE]
        # The middle is integrated in log y, since a long tail may follow a peak near zero.
        low = first[rows] + _EXACT_AT_AN_END - 0.5
        half_span = np.log1p((counts[rows] - 2 * _EXACT_AT_AN_END) / low) / 2
        middle = low * np.exp(half_span * (1 + _GAUSS_NODES[:, None]))
        ends = np.broadcast_to(_END_WEIGHTS, (len(steps), len(rows)))
        nodes = np.vstack([first[rows] + steps, middle, last[rows] - steps])
        yield rows, nodes, np.vstack([ends, middle * half_span * _GAUSS_WEIGHTS[:, None], ends])


def _bend(y: Floats, anchor: Floats) -> Floats:
    """Return log y! less its chord from the anchor to the next count."""
    gap = y - anchor
    if np.max(anchor, initial=0.0) <= _LARGEST_DIRECT_COUNT:
        return special.gammaln(y + 1) - special.gammaln(anchor + 1) - gap * np.log1p(anchor)
    errors = NUMPY.stirling_error(y + 1) - NUMPY.stirling_error(anchor + 1)
    return (y + 0.5) * np.log1p(gap / (anchor + 1)) - gap + errors


def _window(mean: Floats, nu: Floats) -> tuple[Floats, Floats]:
    """Return the least and greatest counts that matter.

    The tails are no heavier than those of a Poisson count in units of 1 / ν, which Bernstein's
    inequality bounds, and the upper is no heavier than a geometric count's.
    """
    squared_reach = 2 * _DEPTH * mean / nu
    skew = _DEPTH / (3 * nu)
    above = np.minimum(skew + np.sqrt(skew**2 + squared_reach), _DEPTH / np.log1p(1 / mean))
    return np.maximum(np.floor(mean - np.sqrt(squared_reach)) - 1, 0.0), np.ceil(mean + above) + 2


def _first_tilt(mean: Floats, nu: Floats) -> Floats:
    """Guess the tilt from E[Y] = λ E[(Y + 1)^(1 − ν)], or from the odds of two counts alone."""
    anchor = np.floor(mean)
    smooth = nu * np.log1p((mean - anchor) / (anchor + 1)) - np.log1p(1 / mean)
    lowest = -nu / 2 * np.log1p(1 / anchor)
    highest = nu / 2 * np.log1p(1 / (anchor + 1))
    of_two = np.clip(special.logit(mean - anchor), lowest, highest)
    return np.where(nu > _TWO_COUNTS * (mean + 0.5), of_two, smooth)


def _normalised(logs: Floats, weights: Tensor) -> tuple[Floats, Floats]:
    """Return each node's share of the sum, and the sum's log. A sum near one keeps its digits."""
    top = logs.max(axis=0)
    terms = np.exp(logs - top) * weights
    excess = (terms[0] - 1) + terms[1:].sum(axis=0)
    return terms / (1 + excess), top + np.log1p(excess)


@dataclass(frozen=True)
class _Law:
    """The distributions of some rows. Every field has the same shape."""

    mean: Floats
    nu: Floats
    tilt: Floats
    log_sum: Floats
    variance: Floats
    third_moment: Floats
    mean_bend: Floats
    bend_slope: Floats
    """This is the slope of the bend's regression on y. Below, r is that regression's residual."""
    residual_variance: Floats
    gap_by_squared_residual: Floats
    squared_gap_by_residual: Floats
    """These two are the expectations of (y − μ) r² and (y − μ)² r."""

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, mean: Tensor, log_nu: Tensor) -> "_Law":
        """A row whose parameters are out of reach has NaN throughout."""
        nu = np.exp(np.clip(log_nu, _LEAST_LOG_NU, _LARGEST_LOG_NU))
        mean, nu = np.broadcast_arrays(np.maximum(mean, _LEAST_MEAN), nu)
        valid = np.flatnonzero((mean < _LARGEST_MEAN) & (nu > 0))
        means = mean.ravel()[valid]
        nus = nu.ravel()[valid]
        fields = np.full((9, mean.size), np.nan)
        for rows, nodes, weights in _rules(*_window(means, nus)):
            fields[:, valid[rows]] = _solved(means[rows], nus[rows], nodes, weights)
        return cls(mean, nu, *fields.reshape(9, *mean.shape))

    def flattened(self, shape: tuple[int, ...]) -> "_Law":
        return _Law(*(np.broadcast_to(field, shape).ravel() for field in vars(self).values()))

    def take(self, which: Integers) -> "_Law":
        return _Law(*(field[which] for field in vars(self).values()))

    def log_chance(self, y: Floats) -> Floats:
        anchor = np.floor(self.mean)
        return self.tilt * (y - anchor) - self.nu * _bend(y, anchor) - self.log_sum

    def chance_between(self, first: Floats, last: Floats) -> Floats:
        """For flat arrays, return the chance of a count from `first` to `last`."""
        chances = np.where(np.isnan(self.tilt), np.nan, 0.0)
        valid = np.flatnonzero((first <= last) & np.isfinite(self.tilt + last))
        for rows, nodes, weights in _rules(first[valid], last[valid]):
            law = self.take(valid[rows])
            chances[valid[rows]] = np.sum(np.exp(law.log_chance(nodes)) * weights, axis=0)
        return chances


def _solved(mean: Floats, nu: Floats, nodes: Floats, weights: Tensor) -> tuple[Floats, ...]:
    """Find the tilt that gives each row its mean, and return the law's fields from the tilt on."""
    anchor = np.floor(mean)
    bends = _bend(nodes, anchor)
    penalties = nu * bends
    counts = nodes - anchor
    gaps = nodes - mean
    squares = gaps * gaps
    tilt = _first_tilt(mean, nu)
    is_settled = np.zeros(len(mean), bool)
    for _ in range(_MOST_STEPS):
        chances, log_sum = _normalised(tilt * counts - penalties, weights)
        by_gaps = chances * gaps
        excess = by_gaps.sum(axis=0)
        second = np.einsum("kn,kn->n", by_gaps, gaps)
        variance = second - excess**2
        third = np.einsum("kn,kn->n", by_gaps, squares) - excess * (3 * second - 2 * excess**2)
        if is_settled.all():
            break
        newton = -excess / variance
        step = newton / np.clip(1 + newton * third / (2 * variance), 0.5, 2.0)
        size = np.abs(step) * np.sqrt(np.maximum(variance, 1.0))
        tilt = tilt + np.nan_to_num(step / np.maximum(size / _LONGEST_STEP, 1.0))
        is_settled = ~(size > _LAST_STEP)

    mean_bend = np.einsum("kn,kn->n", chances, bends)
    bends = bends - mean_bend
    slope = np.nan_to_num(np.einsum("kn,kn->n", by_gaps, bends) / variance)
    residuals = bends - slope * gaps
    by_residuals = chances * residuals
    higher = (
        np.einsum("kn,kn->n", by_residuals, x) for x in (residuals, gaps * residuals, squares)
    )
    return np.where(is_settled, tilt, np.nan), log_sum, variance, third, mean_bend, slope, *higher


class ComPoisson(Counts, Differentiated):
    """The variance is near μ / ν. At ν = 1 it is the Poisson, and at zero the geometric."""

    name = "com_poisson"
    distribution = "ConwayMaxwellPoisson(mean mu_i, nu)"
    concave_links = ("log",)
    auxiliaries = (NU,)
    is_symbolic = False
    is_orthogonal = True
    is_set_by_means = True

    @cached_property
    def core(self) -> Likelihood:
        return Poisson(self.link)

    def _law(self, etas: Etas) -> _Law:
        return _Law.of(self.mean(etas), etas[NU.name])

    @np.errstate(divide="ignore")
    def _log_chance(self, rows: Outcomes, etas: Etas, law: _Law) -> Floats:
        """Below the least mean, a count's chance is in proportion to the mean raised to it."""
        log_shortfall = self.link.log_mean(etas[MEAN]) - np.log(_LEAST_MEAN)
        return law.log_chance(rows.y) + NUMPY.times(rows.y, np.minimum(log_shortfall, 0.0))

    def log_constant(self, rows: Outcomes, ops: Ops = NUMPY) -> Tensor:
        return 0.0

    def log_density(self, rows: Outcomes, etas: Etas, ops: Ops = NUMPY) -> Tensor:
        return self._log_chance(rows, etas, self._law(etas))

    def derivatives(self, rows: Outcomes, etas: Etas, observed: bool = True) -> Derivatives:
        """The family is exponential in y and the bend, so these follow from their moments."""
        law = self._law(etas)
        gap = rows.y - law.mean
        residual = _bend(rows.y, np.floor(law.mean)) - law.mean_bend - law.bend_slope * gap
        precision = law.mean / law.variance
        in_log_mean = gap * precision
        expected = law.mean * precision
        curvature = expected + in_log_mean * (precision * law.third_moment / law.variance - 1)
        slopes = InLogMean(in_log_mean, expected, curvature)
        score, information = slopes.in_predictor(self.link, etas[MEAN], observed=True)
        in_nu = law.residual_variance + gap * (law.gap_by_squared_residual / law.variance)
        return Derivatives(
            self._log_chance(rows, etas, law),
            {MEAN: score, NU.name: -law.nu * residual},
            {
                (MEAN, MEAN): information,
                (MEAN, NU.name): -law.nu * score * (law.squared_gap_by_residual / law.variance),
                (NU.name, NU.name): law.nu * (law.nu * in_nu + residual),
            },
        )

    def variance(self, rows: Outcomes, etas: Etas) -> Floats:
        return self._law(etas).variance

    def saturated(self, rows: Outcomes, etas: Etas) -> Tensor:
        return ComPoisson(Identity()).log_density(rows, {**etas, MEAN: rows.y})

    def anscombe(self, mean: Floats, etas: Etas) -> tuple[Floats, Floats]:
        return Likelihood.anscombe(self, mean, etas)

    def degeneracies(self, rows: Outcomes) -> Iterator[Objection]:
        yield Objection(rows.y == 0, *ALL_ZERO)

    def starts(self, rows: Outcomes) -> dict[str, float]:
        return {NU.name: 0.0}

    @np.errstate(all="ignore")
    def tails(self, rows: Outcomes, etas: Etas) -> Tails:
        law = self._law(etas)
        shape = np.broadcast_shapes(np.shape(rows.y), law.mean.shape)
        law = law.flattened(shape)
        y = np.broadcast_to(rows.y, shape).ravel()
        least, greatest = _window(law.mean, law.nu)
        # A tail that begins far out is summed as far again, which keeps its relative accuracy.
        anchor = np.floor(law.mean)
        first = np.maximum(least - np.maximum(anchor - y, 0.0), 0.0)
        last = greatest + np.maximum(y - anchor, 0.0)
        below = law.chance_between(first, np.minimum(y - 1, greatest))
        above = law.chance_between(np.maximum(y + 1, least), last)
        return below.clip(0, 1).reshape(shape), above.clip(0, 1).reshape(shape)

    @np.errstate(all="ignore")
    def sample(self, rows: Outcomes, etas: Etas, random: np.random.Generator) -> Floats:
        """Draw by Devroye's (1987) rejection method for log-concave counts."""
        whole = self._law(etas)
        law = whole.flattened(whole.mean.shape)
        mode = np.floor((np.floor(law.mean) + 1) * np.exp(law.tilt / law.nu))
        log_peak = law.log_chance(mode)
        y = np.round(law.mean)  # A mean that is out of reach stands for its count.
        waiting = np.flatnonzero(np.isfinite(log_peak))
        while len(waiting):
            peak = np.exp(log_peak[waiting])
            shoulder = 1 + peak / 2
            which, place, side, test = random.random((4, len(waiting)))
            is_flat = which < shoulder / (1 + shoulder)
            distance = np.where(is_flat, place * shoulder, shoulder - np.log1p(-place))
            proposed = mode[waiting] + np.where(side < 0.5, -1, 1) * np.round(distance / peak)
            log_chance = law.take(waiting).log_chance(np.abs(proposed))
            log_bound = log_peak[waiting] + np.minimum(shoulder - distance, 0.0)
            is_accepted = (proposed >= 0) & (np.log(test) + log_bound <= log_chance)
            y[waiting[is_accepted]] = proposed[is_accepted]
            waiting = waiting[~is_accepted]
        return y.reshape(whole.mean.shape)
