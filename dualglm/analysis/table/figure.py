"""A table's estimates as a figure, with a row for each of its rows and a colour for each model."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dualglm.analysis.table.answers import Answered, Answers
from dualglm.analysis.table.findings import OTHERS, TableFindings
from dualglm.errors import SpecError
from dualglm.model.design.design import INTERCEPT
from dualglm.report import charts, numbers
from dualglm.results.plain import without_backticks
from dualglm.results.uncertainty.base import LIMITS

_MOST_ROWS = 60
_MOST_MODELS = 8
_NOT_EFFECTS = (OTHERS, "Thresholds")


def drawing(report: TableFindings) -> Any:
    """Return a function that fills a figure with a panel for each part and each question."""
    panels = [*_of_coefficients(report), *_of_answers(report.answers)]
    if not panels:
        raise SpecError("This table has no coefficient to draw. For a curve, use fit.plot.")
    rows = sum(len(panel.names) for panel in panels)
    models = len({name for panel in panels for name in panel.series})
    if rows > _MOST_ROWS or models > _MOST_MODELS:
        raise SpecError(
            f"A figure has room for {_MOST_ROWS} rows and {_MOST_MODELS} models, and this table "
            f"has {rows:,} and {models:,}. Make a table of some of them."
        )
    return partial(charts.forests, items=panels)


def _panel(rows: pd.DataFrame, level: float, no_effect: float | None) -> charts.Forest:
    """The rows have a label, a model, a measure and limits. A measure that differs is named."""
    rows = rows.assign(turn=rows.groupby(["model", "label"]).cumcount())
    rows = rows.set_index(["label", "turn"])
    index = rows.index.unique()
    series, undrawn = {}, {}
    for model, own in rows.groupby("model", sort=False):
        series[model] = own.reindex(index=index, columns=LIMITS).to_numpy(float)
        undrawn[model] = ~index.isin(own.index)
    scale = "; ".join(rows["measure"].unique())
    if "lower" in rows:
        scale += f" ({numbers.percent(level)} interval)"
    labels = [without_backticks(label) for label, _ in index]
    return charts.Forest(labels, series, without_backticks(scale), no_effect, undrawn)


def _of_coefficients(report: TableFindings) -> Iterator[charts.Forest]:
    """An intercept is on another scale than the effects, so is drawn only if it is alone."""
    table = report.coefficients
    if table.empty:
        return
    is_curve = table["shape"].notna() if "shape" in table else np.zeros(len(table), bool)
    table = table[~(table["is_reference"] | table["part"].isin(_NOT_EFFECTS) | is_curve)]
    is_intercept = table["term"].str.rpartition("~")[2] == INTERCEPT
    table = table if is_intercept.all() else table[~is_intercept]
    where = table["holds_at"].map(lambda text: text and f" (at {text})")
    table = table.assign(label=table["label"] + where)
    no_effect = 1.0 if report.columns[0].exponentiate else 0.0
    for part, own in table.groupby("part", sort=False):
        panel = _panel(own, report.level, no_effect)
        yield panel._replace(title=part if table["part"].nunique() > 1 else "")


def _of_answers(answers: Answers) -> Iterator[charts.Forest]:
    """Ratios and differences never share an axis, and nor do intervals of different levels."""
    for section in answers.sections.values():
        alike: dict[tuple[float, float | None], list[pd.DataFrame]] = {}
        for each in section:
            rows = each.rows(answers.labels).assign(model=each.name(answers.names_models))
            alike.setdefault((each.origin["level"], _no_effect(each)), []).append(rows)
        for (level, no_effect), frames in alike.items():
            yield _panel(pd.concat(frames, ignore_index=True), level, no_effect)


def _no_effect(answer: Answered) -> float | None:
    if answer.attrs["question"] == "pairwise":
        return 0.0 if answer.attrs["measure"] == "difference" else 1.0
    return {"slopes": 0.0, "potency": 1.0}.get(answer.attrs["question"])
