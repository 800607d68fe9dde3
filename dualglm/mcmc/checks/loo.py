"""Leave-one-out cross-validation, by Pareto-smoothed importance sampling."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dualglm.arrays import Floats
from dualglm.mcmc.checks.pareto import smoothed_elpd
from dualglm.model.data.rows import Block
from dualglm.model.data.sources import InMemory
from dualglm.model.model import Model
from dualglm.results.uncertainty.draws import Draws
from dualglm.results.uncertainty.parameters import CELLS_IN_CACHE

WORST_PARETO_K = 0.7
LEAST_LOO_DRAWS = 50


@dataclass(frozen=True, repr=False)
class Loo:
    """PSIS-LOO (Vehtari, Gelman and Gabry 2017), on the log scale."""

    elpd: float
    se: float
    p: float
    pareto_k: pd.Series
    pointwise: pd.Series
    """Each row's elpd, for one occurrence of it."""
    frequencies: Floats
    """Of the rows that have a pointwise value."""
    subsample_se: float = 0.0
    """The further error from using only some of the rows."""

    @property
    def unreliable_rows(self) -> int:
        return int((self.pareto_k > WORST_PARETO_K).sum())

    def __getitem__(self, name: str) -> Any:
        return vars(self)[name]

    def __repr__(self) -> str:
        return (
            f"Loo(elpd={self.elpd:.2f}, se={self.se:.2f}, p={self.p:.2f}, {self.unreliable_rows} "
            f"rows with pareto_k > {WORST_PARETO_K})"
        )


def _leave_out(block: Block, draws: Draws) -> Floats:
    """For each row: position, frequency, elpd, Pareto k, in-sample lpd, and the plug-in value."""
    parts = [np.zeros((6, 0))]
    for piece in block.pieces(len(draws.values), 4 * CELLS_IN_CACHE) if len(block) else ():
        elpd, shape, within = smoothed_elpd(draws.values.pointwise(piece))
        plugged = draws.centre.pointwise(piece)[:, 0]
        counts = piece.full(piece.outcomes.frequencies)
        parts.append(np.array([piece.positions, counts, elpd, shape, within, plugged]))
    return np.hstack(parts)


def leave_one_out(model: Model, draws: Draws, max_rows: int | None) -> Loo:
    census, source = model.census, model.source
    stride = 1 if max_rows is None else math.ceil(census.rows / max_rows)
    found = model.rows.sum(lambda block: [_leave_out(block.take(slice(None, None, stride)), draws)])
    positions, counts, elpd, shape, within, plugged = np.hstack(found)
    total = counts @ elpd
    scale = census.n_obs / counts.sum()
    subsample_se = 0.0
    if stride > 1:  # The difference estimator of Magnusson and others (2020).
        gaps = scale * counts * (elpd - plugged)
        total = draws.centre.log_likelihoods(model.rows)[0] + gaps.sum()
        subsample_se = float(np.sqrt(len(gaps) * gaps.var() * (1 - 1 / stride)))

    def by_row(values: Floats, name: str) -> pd.Series:
        if not isinstance(source, InMemory):
            return pd.Series(values, name=name)
        column = np.full(len(source.frame), np.nan)
        column[positions.astype(int)] = values
        return pd.Series(column, source.frame.index, name=name)

    return Loo(
        elpd=float(total),
        se=total_error(elpd, counts, census.n_obs),
        p=float(scale * counts @ (within - elpd)),
        pareto_k=by_row(shape, "pareto_k"),
        pointwise=by_row(elpd, "elpd"),
        frequencies=counts,
        subsample_se=subsample_se,
    )


def total_error(values: Floats, counts: Floats, n_obs: int) -> float:
    """The standard error of a total over `n_obs` rows, from these with their frequencies."""
    squares = counts @ (values - np.average(values, weights=counts)) ** 2
    return float(np.sqrt(n_obs * squares / max(counts.sum() - 1, 1)))
