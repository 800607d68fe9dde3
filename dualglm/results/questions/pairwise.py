"""Comparisons of adjusted means, two at a time, allowing for their number."""

from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from dualglm.errors import SpecError, choose, suggestion
from dualglm.model.formula.values import as_tuple, label
from dualglm.results.questions.means import LevelMeans
from dualglm.results.questions.scales import answer
from dualglm.results.uncertainty.base import SUMMARY_COLUMNS
from dualglm.results.uncertainty.measures import LOG, NATURAL
from dualglm.results.uncertainty.multiplicity import ADJUSTMENTS, SIMULTANEOUS


def pairwise_table(means: LevelMeans, measure: str, reference: Any, adjust: Any) -> pd.DataFrame:
    uncertainty, level = means.question.uncertainty, means.question.level
    choose("measure", measure, ("ratio", "difference", "odds_ratio"))
    adjust = choose("adjust", adjust or "none", ADJUSTMENTS)
    labels = [_cell_label(key) for key in means.index]
    if adjust == "dunnett" and reference is None:
        reference = means.index[0]
    pairs = _pairs(labels, reference)
    values = means.response.back(means.values) if measure == "ratio" else means.values
    typical = uncertainty.summarise(values, level)[:, 0]
    centre = uncertainty.centre
    are_chances = centre.mean_range == (0.0, 1.0) or (
        centre.family.has_trials and not centre.measure
    )
    if measure == "odds_ratio" and not are_chances:
        raise SpecError("An odds ratio needs means that are probabilities. Use measure='ratio'.")
    if measure == "ratio" and np.any(typical < 0) and np.any(typical > 0):
        raise SpecError(
            "These means differ in sign, so their ratio has no meaning. Use measure='difference'."
        )
    scale, sign = (NATURAL, "-") if measure == "difference" else (LOG, "/")
    index = pd.Index([f"{labels[b]} {sign} {labels[a]}" for a, b in pairs], name="contrast")
    uncertainty.explain_errors(values)
    if measure == "odds_ratio":
        with np.errstate(all="ignore"):
            values = values / (1 - values)
    rows = uncertainty.contrasts(values, np.array(pairs, int).reshape(-1, 2), level, scale, adjust)
    table = pd.DataFrame(rows, index, [*SUMMARY_COLUMNS, "p_value"][: rows.shape[1]])
    heading = _described(means, measure)
    words = f"These are {heading}{means.basis}.{_about_adjustment(table, adjust)}"
    table = answer(table, words, heading)
    table.attrs |= {"by": list(means.index.names), "measure": measure}
    return table


def _about_adjustment(table: pd.DataFrame, adjust: str) -> str:
    if adjust == "none" or len(table) < 2:
        return ""
    method = ADJUSTMENTS[adjust]
    if "p_value" not in table:
        together = " The intervals are widened until they hold all the contrasts at once."
        return together if adjust in SIMULTANEOUS else ""
    if adjust in SIMULTANEOUS:
        return f" The p-values and intervals allow for the number of contrasts, by {method}."
    return f" The p-values, but not the intervals, allow for the number of contrasts, by {method}."


def _described(means: LevelMeans, measure: str) -> str:
    centre = means.question.uncertainty.centre
    if (part := centre.measure) is not None:
        taken_back = means.response.taken_back if measure == "ratio" else ""
        return f"{measure.replace('_', ' ')}s of {part.words}{taken_back}"
    if measure == "odds_ratio":
        if means.is_conditional:
            return "conditional odds ratios"
        if centre.family.has_trials:
            return "marginal odds ratios, of probabilities"
        return f"marginal odds ratios, of means of {means.response.written}"
    if centre.family.has_trials:
        return f"{measure}s of probabilities"
    if measure == "ratio":
        return f"ratios of {means.response.means}"
    return f"differences in means of {means.response.written}"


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
