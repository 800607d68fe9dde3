"""Finding the table in a grid: its header, its rows, and what surrounds them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dualglm.errors import DataError
from dualglm.io.tables.grids import Grid

_SEARCHED_LINES = 100
_NUMBER = r"[-+]?[\d.,]+"
_SUMMARY = re.compile(r"(?i)(grand |sub)?(totals?|sum|mean|average|summe|gesamt)\s*:?")


@dataclass(frozen=True)
class Placement:
    body: pd.DataFrame
    """Cells indexed by line; the columns are the grid's numbers."""
    names: list[str]
    remarks: list[list[str]]


def find_header(grid: Grid, wanted: Sequence[str]) -> int | None:
    """The position of the row that names most of the wanted columns, else of the first full row."""
    head = grid.cells.iloc[:_SEARCHED_LINES]
    filled = (head != "").sum(axis=1).to_numpy()
    if not filled.any():
        return None
    matches = head.isin(list(wanted)).sum(axis=1).to_numpy()
    if matches.any():
        return int(np.argmax(matches * (filled.max() + 1) + filled))
    width = int(np.quantile(filled[filled > 0], 0.75, method="lower"))
    numeric = head.apply(lambda column: column.str.fullmatch(_NUMBER)).any(axis=1).to_numpy(bool)
    if grid.delimiter == " " and numeric.any():  # Here the words of a title fill cells too.
        width = int(np.bincount(filled[numeric]).argmax())
        named = np.flatnonzero(~numeric & np.isin(filled, (width, width - 1)) & (filled > 0))
        above = named[named < np.flatnonzero(numeric & (filled == width))[-1]]
        leading = [row for row in above if filled[row + 1] == width]
        if len(above):
            return int(max(leading or above, key=lambda row: filled[row]))
    full = np.flatnonzero(filled >= width)[:2]
    if list(numeric[full]) == [False, True]:
        return int(full[0])
    # R leaves the first name out, so a header may be one short.
    commented = head[0].str.startswith("# ").to_numpy(bool)
    return int(np.argmax((filled >= max(min(2, width), width - 1)) & ~commented))


def find_table(grid: Grid, name: str, wanted: Sequence[str], header: int | None) -> Placement:
    cells = grid.cells
    if header is not None and header not in cells.index:
        raise DataError(f"{name!r} has no line {header!r} to be its header. Lines count from 1.")
    top = find_header(grid, wanted) if header is None else int(np.searchsorted(cells.index, header))
    if top is None:
        raise DataError(f"{name!r} is empty. It needs a row of column names and rows of data.")
    names, body = cells.iloc[top].tolist(), cells.iloc[top + 1 :]
    if header is None and all(re.fullmatch(r"[-+\d.,]*", text) for text in names):
        raise DataError(
            f"Line {cells.index[top]} of {name!r} holds numbers where the column names should be. "
            "Add a header, or give its line with the header option (--header)."
        )
    remarks: list[list[str]] = []
    if header is None and not set(names) & set(wanted) and _is_like_data(cells, top):
        message = (
            f"Line {cells.index[top]} was taken for the header, though it looks like the rows "
            "below it. If the names are higher up, set the header or delimiter option."
        )
        remarks.append(["labels", message, ""])
    body = _data_rows(body, names, remarks)
    if grid.fields is not None and len(body):
        fields = pd.Series(grid.fields, index=cells.index)
        names = _aligned_names(
            names, int(fields.iloc[top]), body, fields[body.index], name, remarks
        )
    has_content = (body != "").any().to_numpy()
    kept = [index for index, text in enumerate(names) if text or has_content[index]]
    return Placement(body[kept], [names[index] for index in kept], remarks)


def _is_like_data(cells: pd.DataFrame, top: int) -> bool:
    """Whether a line with text above it has numbers just where the next line has."""
    numeric = cells.iloc[top : top + 2].apply(lambda column: column.str.fullmatch(_NUMBER))
    alike = len(numeric) == 2 and numeric.iloc[0].any() and numeric.iloc[0].equals(numeric.iloc[1])
    return bool(alike and (cells.iloc[:top] != "").any(axis=None))


def _data_rows(body: pd.DataFrame, names: list[str], remarks: list[list[str]]) -> pd.DataFrame:
    """Without empty rows, repeats of the header, comments, footnotes and totals."""
    filled = (body != "").sum(axis=1)
    comment = body[0].str.match(r"#(\s|$)") | (body[0].str.match("#[^N]") & (filled == 1))
    body = body[(filled > 0) & ~comment.astype(bool) & (body != names).any(axis=1)]
    wide = sum(map(bool, names)) > 1
    while len(body) > 1:
        last = [text for text in body.iloc[-1] if text]
        is_footnote = wide and len(last) == 1 and re.search(r"[^\W\d]{2}", last[0])
        is_total = _SUMMARY.fullmatch(last[0]) and (body == last[0]).to_numpy().sum() == 1
        if not (is_footnote or is_total):
            break
        message = (
            f"Line {body.index[-1]}, which begins {last[0][:40]!r}, was taken for a "
            f"{'footnote' if is_footnote else 'summary row'} and left out. If it is data, relabel "
            "it."
        )
        remarks.append(["reading" if is_footnote else "labels", message, ""])
        body = body.iloc[:-1]
    return body


def _aligned_names(
    names: list[str],
    width: int,
    body: pd.DataFrame,
    fields: pd.Series,
    name: str,
    remarks: list[list[str]],
) -> list[str]:
    """Check that each row has a field for each name, allowing for R's unnamed row names."""
    overflowing = (body.iloc[:, width:] != "").any(axis=1)
    if overflowing.any():
        numbers = pd.to_numeric(body[0], errors="coerce")
        like_row_names = body[0].is_unique and (numbers.isna().all() or numbers.iloc[0] in (0, 1))
        if width > 1 and (fields == width + 1).all() and like_row_names:
            return ["", *names[:-1]]
        line = overflowing.idxmax()
        raise DataError(
            f"Line {line} of {name!r} has {fields[line]} fields, but the header has {width}. Quote "
            "any value that contains the delimiter, or set the delimiter option (--delimiter)."
        )
    named = max(index for index, text in enumerate(names) if text) + 1
    if len(short := fields.index[fields < named]):
        message = (
            f"{len(short)} rows, first at line {short[0]}, have fewer fields than the header. "
            "Their last columns were read as empty; check that no earlier field is the missing "
            "one."
        )
        remarks.append(["labels", message, ""])
    return names
