"""Posterior predictive checks (Gelman, Meng and Stern 1996)."""

from functools import partial

import numpy as np
import pandas as pd

from dualglm.arrays import Floats
from dualglm.model.data.rows import Block
from dualglm.model.model import Model
from dualglm.model.outcomes import Outcomes
from dualglm.results.rowwise.residuals import pearson_residuals
from dualglm.results.uncertainty.base import equal_tails
from dualglm.results.uncertainty.draws import Draws
from dualglm.results.uncertainty.parameters import CELLS_IN_CACHE, Parameters


def predictive_check(
    model: Model, draws: Draws, count: int, random: np.random.Generator, level: float
) -> pd.DataFrame:
    """Statistics of the data beside those of their replicates."""
    values = draws.replicates(
        count, random, vary=True
    )  # Of the fitted groups, if it has their effects.
    entropy = int(random.integers(2**63))
    (pearson, zeros), maxima = model.rows.sum(partial(_statistics, values, entropy))
    pairs = {
        "dispersion": pearson / model.census.n_obs,
        "zeros": zeros,
        "maximum": np.max(maxima, axis=0),
    }
    if values.family.is_categorical:
        del pairs["zeros"], pairs["maximum"]
    elif not np.any(model.likelihood.is_atom(Outcomes(0.0))):
        del pairs["zeros"]
    rows = {name: _compared(seen, fresh, level) for name, (seen, fresh) in pairs.items()}
    columns = ["observed", "replicated", "lower", "upper", "p_value"]
    return pd.DataFrame.from_dict(rows, "index", float, columns).rename_axis("statistic")


def _statistics(values: Parameters, entropy: int, block: Block) -> tuple[Floats, list[Floats]]:
    """Pearson's statistic and the zeros, then the maximum: each as (data, replicate) × values."""
    likelihood, count, random = values.likelihood, len(values), block.generator(entropy)
    sums, maxima = np.zeros((2, 2, count)), np.full((2, count), -np.inf)
    for piece in block.repeated().pieces(count, 8 * CELLS_IN_CACHE) if len(block) else ():
        rows, etas = piece.outcomes.as_column(), values.etas(piece)
        fresh = likelihood.as_recorded(rows, likelihood.sample(rows, etas, random), random)
        for index, (each, y) in enumerate(((rows, rows.y), (fresh, fresh.y))):
            sums[0, index] += np.nansum(
                pearson_residuals(likelihood.kernel, each, etas) ** 2, axis=0
            )
            sums[1, index] += np.sum(y == 0, axis=0)
            maxima[index] = np.maximum(maxima[index], y.max(axis=0))
    return sums, [maxima]


def _compared(seen: Floats, fresh: Floats, level: float) -> list[float]:
    mid_p = np.mean(fresh > seen) + np.mean(fresh == seen) / 2
    return [seen.mean(), fresh.mean(), *np.quantile(fresh, equal_tails(level)), mid_p]
