"""Sensitivity to the prior and to the likelihood, by power-scaling (Kallioinen and others 2024)."""

import numpy as np
import pandas as pd

from dualglm.arrays import Floats
from dualglm.mcmc.libraries import array_statistics

_THRESHOLD = 0.05
_POWERS = (1 / 1.01, 1.01)


def sensitivity_table(
    names: list[str], draws: Floats, log_priors: Floats, log_likelihoods: Floats
) -> pd.DataFrame:
    columns = {
        "prior": _movement(draws, log_priors),
        "likelihood": _movement(draws, log_likelihoods),
    }
    table = pd.DataFrame(columns, pd.Index(names, name="term"))
    moved = table > _THRESHOLD
    cases = {
        "prior-data conflict": moved.all(axis=1),
        "strong prior, weak likelihood": moved["prior"],
    }
    return table.assign(diagnosis=np.select(list(cases.values()), list(cases), ""))


def _movement(draws: Floats, log_component: Floats) -> Floats:
    """Of each row of draws, when a component of the posterior is raised to a power."""
    if not np.ptp(log_component) > 0:
        return np.zeros(len(draws))
    statistics = array_statistics()
    lower, upper = (
        np.exp(statistics.psislw((1 - power) * log_component)[0])[None] for power in _POWERS
    )
    values = np.full(len(draws), np.nan)
    for index in np.flatnonzero(np.isfinite(draws).all(axis=1)):
        values[index] = statistics.power_scale_sense(draws[index][None], lower, upper, *_POWERS)
    return values
