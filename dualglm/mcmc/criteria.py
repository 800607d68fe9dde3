"""How well a posterior predicts: leave-one-out cross-validation and posterior predictive checks."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from dualglm.arrays import Floats
from dualglm.mcmc.libraries import array_statistics
from dualglm.mcmc.posterior import CELLS_IN_CACHE
from dualglm.mle.statistics import log_likelihood
from dualglm.model.rows import Block
from dualglm.model.sources import InMemory
from dualglm.model.spec import Spec
from dualglm.results.uncertainty import Draws, Parameters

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


def pointwise_log_likelihood(block: Block, values: Parameters) -> Floats:
    """Rows × values, with any observation effects integrated out."""
    eta = values.predictor(block.x, block.offset)
    with np.errstate(all="ignore"):
        return values.family.log_likelihood(block.outcomes.as_column(), eta, values.auxiliary)


def _leave_out(block: Block, draws: Draws) -> Floats:
    """For each row: position, frequency, elpd, Pareto k, in-sample lpd, and the plug-in value."""
    parts = [np.zeros((6, 0))]
    for piece in block.pieces(len(draws.values), 4 * CELLS_IN_CACHE) if len(block) else ():
        logs = pointwise_log_likelihood(piece, draws.values)
        within = special.logsumexp(logs, axis=1) - np.log(logs.shape[1])
        elpd, shape = within.copy(), np.zeros(len(piece))
        # A row whose likelihood never changes needs no reweighting, and ArviZ would raise on it.
        varies = np.quantile(logs, 0.02, axis=1) - logs.min(axis=1) > 1e-13
        if varies.any():
            with np.errstate(all="ignore"):
                weights, shape[varies] = array_statistics().psislw(logs[varies], axis=-1)
            elpd[varies] = special.logsumexp(weights + logs[varies], axis=1) - special.logsumexp(
                weights, axis=1
            )
        plugged = pointwise_log_likelihood(piece, draws.centre)[:, 0]
        parts.append(
            np.array(
                [
                    piece.positions,
                    piece.full(piece.outcomes.frequencies),
                    elpd,
                    shape,
                    within,
                    plugged,
                ]
            )
        )
    return np.hstack(parts)


def leave_one_out(spec: Spec, draws: Draws, max_rows: int | None) -> Loo:
    census, source = spec._census, spec._source
    stride = 1 if max_rows is None else -(-census.rows // max_rows)
    found = spec._rows.sum(lambda block: [_leave_out(block.take(slice(None, None, stride)), draws)])
    positions, counts, elpd, shape, within, plugged = np.hstack(found)
    total = counts @ elpd
    scale = census.n_obs / counts.sum()
    subsample_se = 0.0
    if stride > 1:  # The difference estimator of Magnusson and others (2020).
        gaps = scale * counts * (elpd - plugged)
        total = log_likelihood(spec, draws.centre) + gaps.sum()
        subsample_se = float(np.sqrt(len(gaps) * gaps.var() * (1 - 1 / stride)))

    def by_row(values: Floats, name: str) -> pd.Series:
        if not isinstance(source, InMemory):
            return pd.Series(values, name=name)
        column = np.full(len(source.frame), np.nan)
        column[positions.astype(int)] = values
        return pd.Series(column, source.frame.index, name=name)

    p = float(scale * counts @ (within - elpd))
    error = total_error(elpd, counts, census.n_obs)
    return Loo(
        float(total),
        error,
        p,
        by_row(shape, "pareto_k"),
        by_row(elpd, "elpd"),
        counts,
        subsample_se,
    )


def total_error(values: Floats, counts: Floats, n_obs: int) -> float:
    """The standard error of a total over `n_obs` rows, from these with their frequencies."""
    squares = counts @ (values - np.average(values, weights=counts)) ** 2
    return float(np.sqrt(n_obs * squares / max(counts.sum() - 1, 1)))


def predictive_check(
    spec: Spec, draws: Draws, count: int, random: np.random.Generator, level: float
) -> pd.DataFrame:
    """The data beside their replicates (Gelman, Meng and Stern 1996)."""
    values = draws.replicates(count, random, vary=True)
    entropy = int(random.integers(2**63))
    family = values.family

    def statistics(block: Block) -> tuple[Any, ...]:
        sums = np.zeros((2, 2, count))
        maxima = np.full((2, count), -np.inf)
        own = block.generator(entropy)
        for piece in block.repeated().pieces(count, 4 * CELLS_IN_CACHE) if len(block) else ():
            rows = piece.outcomes.as_column()
            eta = values.predictor(piece.x, piece.offset)
            mean = family.mean(eta, values.auxiliary)
            variance = family.variance(rows, eta, values.auxiliary) / rows.weights
            for index, y in enumerate((rows.y, family.sample(rows, eta, values.auxiliary, own))):
                sums[0, index] += np.nansum((y / rows.trials - mean) ** 2 / variance, axis=0)
                sums[1, index] += np.sum(y == 0, axis=0)
                maxima[index] = np.maximum(maxima[index], y.max(axis=0))
        return sums, [maxima]

    (pearson, zeros), maxima = spec._rows.sum(statistics)
    pairs = {
        "dispersion": pearson / spec._census.n_obs,
        "zeros": zeros,
        "maximum": np.max(maxima, axis=0),
    }
    if not family.discrete:
        del pairs["zeros"]
    rows = {
        name: [
            seen.mean(),
            fresh.mean(),
            *np.quantile(fresh, [(1 - level) / 2, (1 + level) / 2]),
            np.mean(fresh > seen) + np.mean(fresh == seen) / 2,
        ]
        for name, (seen, fresh) in pairs.items()
    }
    return pd.DataFrame.from_dict(
        rows, "index", float, ["observed", "replicated", "lower", "upper", "p_value"]
    ).rename_axis("statistic")
