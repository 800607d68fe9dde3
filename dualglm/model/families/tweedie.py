"""The Tweedie for powers between 1 and 2: a Poisson number of gamma amounts, added up."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from dualglm.arrays import Floats, Tensor
from dualglm.model.families.base import DispersionFamily, LogMeanFamily
from dualglm.model.families.counts import poisson_draws
from dualglm.model.families.traits import Objection, Traits
from dualglm.model.ops import Ops
from dualglm.model.outcomes import Outcomes

_FEW_CELLS, _CELLS = 10_000, 100_000
_MOST_TERMS = 1e11
"""Past this many amounts, the series' terms cancel too badly to be summed."""


class Series(NamedTuple):
    """log Σ exp(j z) / (j! Γ(j a)) over j ≥ 1 (Dunn and Smyth 2005), with its derivatives."""

    value: Floats
    z: Floats
    zz: Floats
    a: Floats
    za: Floats
    aa: Floats


def log_series(y: Floats, log_dispersion: Tensor, power: Tensor, order: int) -> Series:
    """Zero where y is. `order` is 0 for the value, 1 with the derivatives in z, and 2 for all."""
    shape = np.broadcast_shapes(*map(np.shape, (y, log_dispersion, power)))
    positive = np.broadcast_to(y > 0, shape)
    log_y, t, p = (
        np.broadcast_to(x, shape)[positive]
        for x in (np.log(np.where(y > 0, y, 1.0)), log_dispersion, power)
    )
    a, peak = (2 - p) / (p - 1), np.exp((2 - p) * log_y - t) / (2 - p)
    z = a * (log_y - t - np.log(p - 1)) - t - np.log(2 - p)
    peak = np.where(usable := peak < _MOST_TERMS, peak, 1.0)
    # The terms are a smooth bump in j, so where it is wide every few of them give the sum.
    sd = np.sqrt(peak * (p - 1))
    strides, reach = np.maximum(np.floor(sd / 1.3), 1.0), 8 * sd + 10 * (p - 1) + 2
    first = np.maximum(np.floor(peak - reach), 1.0)
    counts = 4 * np.ceil(np.nan_to_num((peak + reach - first) / strides + 1) / 4).clip(1, 20)
    if len(z) * counts.max(initial=0) < _FEW_CELLS:  # Spare terms then cost less than more passes.
        counts[:] = counts.max(initial=0)
    found = np.zeros((6, len(z)))
    for count in np.unique(counts):
        members = np.flatnonzero(counts == count)
        for some in np.array_split(members, 1 + int(len(members) * count) // _CELLS):
            j = first[some] + strides[some] * np.arange(count)[:, None]
            found[:, some] = _summed(j, z[some], a[some] if np.ndim(power) else a[0], order)
    found[0] += np.where(usable, np.log(strides), np.nan)
    whole = np.zeros((6, *shape))
    whole[:, positive] = found
    return Series(*whole)


def _summed(j: Floats, z: Floats, a: Tensor, order: int) -> Floats:
    is_tabled = not np.ndim(a) and j.max() < j.size
    values, places = (np.arange(1, j.max() + 1), j.astype(np.intp) - 1) if is_tabled else (j, ...)
    logs = j * z - (special.gammaln(values + 1) + special.gammaln(values * a))[places]
    chances = np.exp(logs - (top := logs.max(axis=0)))
    found = np.zeros((6, len(z)))
    found[0] = top + np.log(total := chances.sum(axis=0))

    def mean(x: Floats) -> Floats:
        return np.einsum("jn,jn->n", chances, x) / total

    if order:
        found[1] = mean(j)
        found[2] = mean((centred := j - found[1]) ** 2)
    if order > 1:
        found[3] = mean(pull := (-values * special.digamma(values * a))[places])
        found[4] = mean(centred * (pull := pull - found[3]))
        found[5] = mean(pull**2 - (values**2 * special.zeta(2, values * a))[places])
    return found


def kernel_parts(y: Floats, eta: Floats, power: Tensor) -> tuple[Floats, Floats]:
    """At a dispersion of one: y over the amounts' scale, and their expected number."""
    scaled = np.where(y > 0, y * np.exp((1 - power) * eta), 0.0) / (power - 1)
    return scaled, np.exp((2 - power) * eta) / (2 - power)


def tweedie_draws(
    eta: Floats, dispersion: Tensor, power: Tensor, random: np.random.Generator
) -> Floats:
    counts = poisson_draws(np.exp((2 - power) * eta) / ((2 - power) * dispersion), random)
    return random.gamma(
        counts * (2 - power) / (power - 1), dispersion * (power - 1) * np.exp((power - 1) * eta)
    )


def tweedie_tails(
    y: Floats, eta: Floats, dispersion: Tensor, power: Tensor
) -> tuple[Floats, Floats]:
    """Summed over the numbers of amounts that either the mean or y makes likely."""
    scaled, rate = (each / dispersion for each in kernel_parts(y, eta, power))
    a, peak = (
        (2 - power) / (power - 1),
        np.where(y > 0, y ** (2 - power) / (dispersion * (2 - power)), rate),
    )
    low, high = np.minimum(rate, peak), np.maximum(rate, peak)
    first, last = np.maximum(np.floor(low - 8 * np.sqrt(low)), 1.0), high + 8 * np.sqrt(high) + 15
    stride = np.maximum(
        np.floor(np.sqrt(first * (power - 1)) / 1.3), np.ceil((last - first) / 2_000)
    )
    below, above = np.exp(-rate) + 0 * scaled, 0.0
    for index in range(int(np.nanmax((last - first) / stride, initial=0)) + 1):
        j = first + index * stride
        chance = stride * np.exp(special.xlogy(j, rate) - rate - special.gammaln(j + 1))
        below = below + chance * special.gammainc(j * a, scaled)
        above = above + chance * special.gammaincc(j * a, scaled)
    return np.where(y > 0, below, 0.0), np.where(y > 0, above, -np.expm1(-rate))


class TweedieTraits(Traits):
    distribution = "Tweedie(mean mu_i, variance phi * mu_i^p)"
    only_link = "log"
    concave_links = ("log",)
    takes_censoring = False

    def is_atom(self, rows: Outcomes) -> Tensor:
        return rows.y == 0

    def starting_mean(self, rows: Outcomes) -> Floats:
        return (rows.y + (float(np.mean(rows.y)) or 1.0)) / 2

    def objections(self, rows: Outcomes) -> Iterator[Objection]:
        yield Objection(
            rows.y < 0,
            "is negative, which the tweedie family cannot produce,",
            "Correct those rows, or use the 'gaussian' family.",
        )


@dataclass(frozen=True)
class KnownTweedie(TweedieTraits, LogMeanFamily, DispersionFamily):
    power: float
    normaliser_needs_rows = True

    @property
    def name(self) -> Any:  # type: ignore[override]
        return f"tweedie({self.power:.12g})"

    def _saturated(self, y: Floats) -> Floats:
        return -(y ** (2 - self.power)) / ((self.power - 1) * (2 - self.power))

    def log_kernel(self, rows: Outcomes, eta: Tensor, auxiliary: Tensor, ops: Ops) -> Tensor:
        return -sum(kernel_parts(rows.y, eta, self.power)) - self._saturated(rows.y)

    def log_constant(self, rows: Outcomes, ops: Ops) -> Tensor:
        return -np.log(np.where(rows.y > 0, rows.y, 1.0))

    def row_normaliser(self, rows: Outcomes, precision: Tensor, ops: Ops) -> Tensor:
        return log_series(
            rows.y, -np.log(precision), self.power, 0
        ).value + precision * self._saturated(rows.y)

    def normaliser_terms(self, rows: Outcomes, precision: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        sums, gap = log_series(rows.y, -np.log(precision), self.power, 1), self.power - 1
        own = precision * self._saturated(rows.y)
        return own + sums.value, own + sums.z / gap, own + sums.zz / gap**2

    def log_mean_derivatives(
        self, rows: Outcomes, eta: Floats, auxiliary: Tensor
    ) -> tuple[Floats, Floats, Floats]:
        (scaled, rate), p = kernel_parts(rows.y, eta, self.power), self.power
        return (
            (p - 1) * scaled - (2 - p) * rate,
            (2 - p) * rate,
            (p - 1) ** 2 * scaled + (2 - p) ** 2 * rate,
        )

    def variance(self, rows: Outcomes, eta: Floats, auxiliary: Tensor) -> Floats:
        return np.exp(self.power * eta)

    def anscombe(self, mean: Floats, auxiliary: Tensor) -> tuple[Floats, Floats]:
        return mean ** (1 - self.power / 3) / (1 - self.power / 3), mean ** (-self.power / 3)

    def sample(
        self, rows: Outcomes, eta: Floats, auxiliary: Tensor, random: np.random.Generator
    ) -> Floats:
        return tweedie_draws(eta, auxiliary / rows.weights, self.power, random)

    def tails(self, rows: Outcomes, eta: Floats, auxiliary: Tensor) -> tuple[Floats, Floats]:
        return tweedie_tails(rows.y, eta, auxiliary / rows.weights, self.power)
