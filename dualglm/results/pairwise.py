"""Comparisons of adjusted means, two at a time, with p-values adjusted for their number."""

from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from dualglm import limits
from dualglm.arrays import Floats
from dualglm.errors import SpecError, choose, suggestion
from dualglm.model.formula.values import as_tuple, label
from dualglm.results.means import LevelMeans
from dualglm.results.uncertainty import LOG, NATURAL, SUMMARY_COLUMNS, Estimate, Uncertainty

_ADJUSTMENTS = ("holm", "bonferroni", "sidak", "fdr", "tukey", "none")


def pairwise_table(
    means: LevelMeans,
    uncertainty: Uncertainty,
    measure: str,
    reference: Any,
    adjust: Any,
    level: float,
) -> pd.DataFrame:
    choose("measure", measure, ("ratio", "difference", "odds_ratio"))
    adjust = choose("adjust", adjust or "none", _ADJUSTMENTS)
    labels = [_cell_label(key) for key in means.index]
    pairs = _pairs(labels, reference)
    cells = len(pairs) * means.values.shape[1]
    limits.check_memory(cells, "Comparing every pair", "Give a reference level.")
    earlier, later = np.array(pairs, int).reshape(-1, 2).T

    typical = uncertainty.summarise(means.values, level)[:, 0]
    if measure == "odds_ratio" and uncertainty.centre.family.mean_range != (0.0, 1.0):
        raise SpecError("An odds ratio needs means that are probabilities. Use measure='ratio'.")
    if measure == "ratio" and np.any(typical < 0) and np.any(typical > 0):
        raise SpecError(
            "These means differ in sign, so their ratio has no meaning. Use measure='difference'."
        )
    with np.errstate(all="ignore"):
        values = means.values / (1 - means.values) if measure == "odds_ratio" else means.values
        if measure == "difference":
            scale, sign, contrasts = NATURAL, "-", values[later] - values[earlier]
        else:
            scale, sign, contrasts = LOG, "/", values[later] / values[earlier]
        index = pd.Index([f"{labels[b]} {sign} {labels[a]}" for a, b in pairs], name="contrast")
        table = pd.DataFrame(uncertainty.summarise(contrasts, level, scale), index, SUMMARY_COLUMNS)
        if isinstance(uncertainty, Estimate):
            working = scale.forward(contrasts)
            statistics = working[:, 0] / uncertainty.error(working)
            table["p_value"] = _adjusted(statistics, uncertainty, adjust, len(labels))
    return table


def _cell_label(key: Any) -> str:
    return ", ".join(map(label, as_tuple(key)))


def _pairs(labels: list[str], reference: Any) -> list[tuple[int, int]]:
    if reference is None:
        return list(combinations(range(len(labels)), 2))
    baseline = _cell_label(reference)
    if baseline not in labels:
        raise SpecError(f"There is no level {reference!r}. {suggestion(baseline, labels)}")
    first = labels.index(baseline)
    return [(first, other) for other, text in enumerate(labels) if text != baseline]


def _adjusted(statistics: Floats, estimate: Estimate, method: str, levels: int) -> Floats:
    adjusted = estimate.p_values(statistics)
    known = np.flatnonzero(~np.isnan(statistics))
    order = known[np.argsort(adjusted[known])]
    rising, count = adjusted[order], len(order)
    if method == "holm":
        rising = np.maximum.accumulate(rising * np.arange(count, 0, -1))
    elif method == "bonferroni":
        rising = rising * count
    elif method == "sidak":
        rising = -np.expm1(special.xlog1py(count, -rising))
    elif method == "fdr":  # Benjamini and Hochberg (1995).
        rising = np.minimum.accumulate((rising * count / np.arange(1, count + 1))[::-1])[::-1]
    elif method == "tukey":
        from scipy.stats import studentized_range

        rising = studentized_range.sf(np.abs(statistics[order]) * 2**0.5, levels, estimate.df)
    adjusted[order] = np.minimum(rising, 1.0)
    return adjusted
