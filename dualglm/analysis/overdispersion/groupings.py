"""The unused columns that look like groupings, and a quick test of each."""

import numpy as np
import pandas as pd
from scipy import special

from dualglm.arrays import Floats, Integers
from dualglm.mle.fit import MLEFit
from dualglm.model.data.sources import InMemory
from dualglm.model.data.threads import quietly
from dualglm.model.families.base import fractional

_MOST_COLUMNS = 100


def grouping_p_values(fit: MLEFit) -> dict[str, float]:
    """For each such column, an F test that its levels share their residuals' sign and size."""
    model = fit.solution.model
    if not isinstance(model.source, InMemory):
        return {}
    block = model.rows.collect(compact=True)
    frame = model.given.frame.iloc[block.positions]
    residuals = np.nan_to_num(
        quietly(lambda own: fit.solution.residuals.of(own, "deviance"), block)
    )
    counts, found = block.full(block.outcomes.frequencies), {}
    unused = [
        name for name in frame.columns.drop_duplicates(keep=False) if name not in model.source.used
    ]
    for name in unused[:_MOST_COLUMNS]:
        if (codes := _codes(frame[name], block.outcomes.y, counts.sum())) is None:
            continue
        own = residuals - np.average(residuals, weights=counts)
        if frame[name].dtype.kind in "iuf":  # A trend marks a missing predictor, not a grouping.
            x = frame[name].to_numpy(float)
            x = x - np.average(x, weights=counts)
            own = own - x * (counts * x @ own) / (counts @ x**2)
        between = np.sum(np.bincount(codes, counts * own) ** 2 / np.bincount(codes, counts))
        df, left = codes.max(), counts.sum() - codes.max() - 1
        found[name] = float(
            special.fdtrc(df, left, between / df * left / max(counts @ own**2 - between, 1e-300))
        )
    return found


def _codes(column: pd.Series, y: Floats, n_obs: float) -> Integers | None:
    """Labels or whole numbers, with no gaps, in three or more levels that have two rows each on
    average."""
    if column.isna().any() or (
        column.dtype.kind == "f" and fractional(column.to_numpy(float)).any()
    ):
        return None
    codes, levels = pd.factorize(column.astype(str) if column.dtype == object else column)
    restates_response = len(np.unique(np.column_stack([codes, y]), axis=0)) == len(levels)
    return codes if 3 <= len(levels) <= n_obs / 2 and not restates_response else None
