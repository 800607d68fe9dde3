"""Pareto-smoothed importance sampling (Vehtari and others 2024), for many rows at once.

ArviZ's goes a row at a time, which takes most of LOO's time. This is tested equal to it.
"""

import math

import numpy as np
from scipy import special

from dualglm.arrays import Floats


def smoothed_elpd(logs: Floats) -> tuple[Floats, Floats, Floats]:
    """From rows × draws of log-likelihoods: each row's elpd, Pareto k and in-sample lpd."""
    count = logs.shape[1]
    size = max(5, math.floor(3 * count**0.5 if count > 225 else count / 5))
    least, most = logs.min(axis=1, keepdims=True), logs.max(axis=1, keepdims=True)
    with np.errstate(all="ignore"):
        within = np.log(np.exp(logs - most).mean(axis=1)) + most[:, 0]
        ratios = np.exp(least - logs)
        ratios.partition(count - size - 1, axis=1)
        tail, cutoff = np.sort(ratios[:, -size:], axis=1), ratios[:, -size - 1 : -size]
        shape, scale = _fit_tail(tail - cutoff)
        chances = np.log1p(-(np.arange(size) + 0.5) / size)
        smooth = np.minimum(cutoff + scale * np.expm1(-shape * chances) / shape, 1.0)
        # A row whose likelihood hardly changes needs no smoothing.
        flat = ~np.isfinite(smooth).all(axis=1) | (tail[:, 0] > 1 - 1e-13)
        smooth[flat], shape[flat] = tail[flat], np.where(tail[flat, :1] > 0.5, 0.0, np.inf)
        # Outside the tail, a weight times the likelihood is the same in every draw.
        above = count - size + np.sum(smooth / np.maximum(tail, 1e-300), axis=1)
        elpd = least[:, 0] + np.log(above / (ratios[:, :-size].sum(axis=1) + smooth.sum(axis=1)))
    return elpd, shape[:, 0], within


def _fit_tail(excesses: Floats) -> tuple[Floats, Floats]:
    """A generalised Pareto for each sorted row (Zhang and Stephens 2009), as columns."""
    size = excesses.shape[1]
    count = 30 + int(size**0.5)
    steps = 1 - np.sqrt(count / (np.arange(count) + 0.5))
    rates = steps / (3 * excesses[:, [int(size / 4 + 0.5) - 1]]) + 1 / excesses[:, -1:]
    shapes = np.column_stack([np.log1p(-rate[:, None] * excesses).mean(axis=1) for rate in rates.T])
    weights = special.softmax(size * (np.log(-rates / shapes) - shapes - 1), axis=1)
    rate = np.sum(rates * weights, axis=1, keepdims=True)
    shape = np.log1p(-rate * excesses).mean(axis=1, keepdims=True)
    return (size * shape + 5) / (size + 10), -shape / rate
