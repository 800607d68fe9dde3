"""The log-likelihood and the deviance at many values of the parameters, in one pass."""

from typing import Any

import numpy as np

from dualglm.arrays import Floats
from dualglm.mle.problem import slack
from dualglm.mle.statistics import weight_counts
from dualglm.model.families import DispersionFamily
from dualglm.model.ops import NUMPY
from dualglm.model.rows import Block
from dualglm.model.spec import Spec
from dualglm.results.uncertainty import Parameters

CELLS_IN_CACHE = 120_000


def kernel_totals(spec: Spec, values: Parameters) -> Floats:
    """For each value, the weighted sum of the rows' kernels: all of them in one pass."""
    family = values.family

    def total(block: Block) -> Floats:
        sums = np.zeros(len(values))
        for piece in block.pieces(len(values), CELLS_IN_CACHE):
            eta = values.predictor(piece.x, piece.offset, own_rows=True)
            rows = piece.outcomes
            kernels = family.log_kernel(rows.as_column(), eta, values.auxiliary, NUMPY)
            sums += piece.full(rows.mass).copy() @ kernels
            if family.walls:
                sums[slack(family, eta).min(axis=0, initial=np.inf) < 0] = -np.inf
        return sums

    totals = spec._rows.sum(total)
    return np.where(np.isnan(totals), -np.inf, totals)


def log_densities(spec: Spec, values: Parameters, kernels: Floats) -> Floats:
    """From the kernels' totals to all of the log-likelihood that depends on parameters."""
    family, dispersions = values.family, values.auxiliary
    if not isinstance(family, DispersionFamily) or dispersions is None:
        return kernels
    tally, totals = weight_counts(spec), kernels / dispersions
    pieces = 1 + tally.shape[1] * len(values) // CELLS_IN_CACHE
    for weights, counts in np.array_split(tally, pieces, axis=1):
        totals += counts @ family.log_normaliser(weights[:, None] / dispersions, NUMPY)
    return totals


def log_likelihoods(spec: Spec, values: Parameters, kernels: Floats) -> Floats:
    """With all the constants; NaN for a quasi-likelihood."""
    if spec._is_quasi:
        return np.full(len(kernels), np.nan)
    family = spec._family

    def constant(block: Block) -> float:
        rows = block.outcomes
        weights = 1.0 if isinstance(family, DispersionFamily) else rows.weights
        return rows.total(family.log_constant(rows, NUMPY) * weights)

    return log_densities(spec, values, kernels) + spec._rows.sum(constant)


def deviances(spec: Spec, values: Parameters, kernels: Floats) -> Floats:
    family = values.family
    if isinstance(family, DispersionFamily):
        return -2 * kernels

    def saturated(block: Block) -> Any:
        pieces = block.pieces(len(values) if family.auxiliary else 1, 8 * CELLS_IN_CACHE)
        parts = (piece.outcomes.as_column() for piece in pieces)
        return sum(
            np.sum(rows.mass * family.saturated_kernel(rows, values.auxiliary), axis=0)
            for rows in parts
        )

    return 2 * (spec._rows.sum(saturated) - kernels)


def pointwise_log_likelihood(block: Block, values: Parameters) -> Floats:
    """Rows × values, with any observation effects integrated out."""
    eta = values.predictor(block.x, block.offset)
    with np.errstate(all="ignore"):
        return values.family.log_likelihood(block.outcomes.as_column(), eta, values.auxiliary)
