"""New rows from a file, and a fit's predictions listed beside them."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dualglm.cli.flags import chosen, given
from dualglm.io.tables.reading import read_table
from dualglm.model.data.intake import as_source
from dualglm.model.formula.values import as_tuple
from dualglm.report import numbers
from dualglm.report.document import Document, Table
from dualglm.results.description import estimate_cells
from dualglm.results.plain import without_backticks
from dualglm.results.rowwise.prediction import columns_of, predictor_nodes
from dualglm.results.uncertainty.base import SUMMARY_COLUMNS

_MOST_ROWS_SHOWN = 10_000


def _predictors(fit: Any) -> list[str]:
    return columns_of(fit.solution.model, predictor_nodes(fit.solution.model.encoder))


def read_rows(arguments: Namespace, fit: Any) -> Any:
    if arguments.data is None or Path(arguments.data).is_dir():
        return arguments.data
    return read_table(arguments.data, wanted=_predictors(fit), **given(arguments, "read"))


def predictions(arguments: Namespace, fit: Any) -> Document:
    data = read_rows(arguments, fit)
    options = chosen(arguments, "scale", "kind", "level", "groups", "part", "unseen")
    predicted = fit.predict(data, **options)
    scale = getattr(predicted, "attrs", {}).get("scale", "")
    caption = f"{scale} Limits are {numbers.percent(arguments.level)}.".lstrip()
    inputs, predicted = _aligned(
        fit.spec.data if data is None else as_source(data).frame, predicted
    )
    shown = [name for name in _predictors(fit)[:3] if name in inputs.columns]
    if "outcome" in predicted:
        shown.append("outcome")
    table = pd.concat([inputs, predicted], axis=1).rename_axis(["row"] * predicted.index.nlevels)
    title = without_backticks(f"Predictions: {fit.spec.formula}")
    return Document(title, [_listing(table, shown, caption)], table)


def _aligned(inputs: Any, predicted: Any) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return both in memory, with the same rows and with no column's name in common.

    A categorical response has a row for each outcome: together, or in partitions one after another.
    """
    is_partitioned = not isinstance(predicted, pd.DataFrame)
    if is_partitioned:
        predicted, inputs = predicted.compute(), inputs.compute()
    if predicted.index.nlevels > inputs.index.nlevels:
        predicted = predicted.reset_index("outcome")
    places = np.tile(np.arange(len(inputs)), len(predicted) // max(len(inputs), 1))
    inputs = inputs.iloc[places if is_partitioned else np.sort(places)].set_axis(predicted.index)
    renamed = {name: f"{name} (input)" for name in (*predicted.columns, "row")}
    return inputs.rename(columns=renamed), predicted


def _listing(table: pd.DataFrame, inputs: list[str], caption: str) -> Table:
    """`inputs` are columns to show as they are, before the estimates."""
    shown = table.iloc[:_MOST_ROWS_SHOWN][[*inputs, *SUMMARY_COLUMNS]]
    shown = shown.astype(dict.fromkeys(inputs, object))
    rows = [
        [
            ", ".join(map(str, as_tuple(name))),
            *("" if pd.isna(row[column]) else str(row[column]) for column in inputs),
            *estimate_cells(name, row)[1:],
        ]
        for name, row in shown.iterrows()
    ]
    if len(table) > len(rows):
        caption += " Only the first rows are shown: write them all with --out FILE.csv."
    header = [", ".join(map(str, shown.index.names)), *inputs, *SUMMARY_COLUMNS]
    return Table(header, rows, caption, joined=[len(inputs) + 4])
