"""Posterior predictive checks (Gelman, Meng and Stern 1996)."""

from functools import partial

import numpy as np
import pandas as pd

from dualglm.arrays import Floats
from dualglm.mcmc.likelihood import CELLS_IN_CACHE
from dualglm.model.rows import Block
from dualglm.model.spec import Spec
from dualglm.results.uncertainty import Draws, Parameters, equal_tails


def predictive_check(
    spec: Spec, draws: Draws, count: int, random: np.random.Generator, level: float
) -> pd.DataFrame:
    """Statistics of the data beside those of their replicates."""
    values = draws.replicates(count, random, vary=True)
    entropy = int(random.integers(2**63))
    (pearson, zeros), maxima = spec._rows.sum(partial(_statistics, values, entropy))
    pairs = {
        "dispersion": pearson / spec._census.n_obs,
        "zeros": zeros,
        "maximum": np.max(maxima, axis=0),
    }
    if not values.family.discrete:
        del pairs["zeros"]
    rows = {name: _compared(seen, fresh, level) for name, (seen, fresh) in pairs.items()}
    columns = ["observed", "replicated", "lower", "upper", "p_value"]
    return pd.DataFrame.from_dict(rows, "index", float, columns).rename_axis("statistic")


def _statistics(values: Parameters, entropy: int, block: Block) -> tuple[Floats, list[Floats]]:
    """Pearson's statistic and the zeros, then the maximum: each as (data, replicate) × values."""
    family, count, random = values.family, len(values), block.generator(entropy)
    sums, maxima = np.zeros((2, 2, count)), np.full((2, count), -np.inf)
    for piece in block.repeated().pieces(count, 4 * CELLS_IN_CACHE) if len(block) else ():
        rows, eta = piece.outcomes.as_column(), values.predictor(piece.x, piece.offset)
        mean = family.mean(eta, values.auxiliary)
        variance = family.variance(rows, eta, values.auxiliary) / rows.weights
        for index, y in enumerate((rows.y, family.sample(rows, eta, values.auxiliary, random))):
            sums[0, index] += np.nansum((y / rows.trials - mean) ** 2 / variance, axis=0)
            sums[1, index] += np.sum(y == 0, axis=0)
            maxima[index] = np.maximum(maxima[index], y.max(axis=0))
    return sums, [maxima]


def _compared(seen: Floats, fresh: Floats, level: float) -> list[float]:
    mid_p = np.mean(fresh > seen) + np.mean(fresh == seen) / 2
    return [seen.mean(), fresh.mean(), *np.quantile(fresh, equal_tails(level)), mid_p]
