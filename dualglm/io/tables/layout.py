"""Finding the table in a grid: its header, its rows, and what surrounds them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from dualglm.errors import DataError, n_rows
from dualglm.io.tables.cell_types import Typer
from dualglm.io.tables.grids import Extent, Grid
from dualglm.io.tables.totals import find_totals

_SEARCHED_LINES = 100
_NUMBER = r"[-+]?[\d.,]+"
_WORD = r"[^\W\d]{2}"
_LISTED_LINES = 20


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


@dataclass(frozen=True)
class Layout:
    """Finds the table in one file's grid, and remarks on whatever it leaves out."""

    grid: Grid
    name: str
    extent: Extent
    typer: Typer

    def table(self, wanted: Sequence[str]) -> tuple[pd.DataFrame, list[str]]:
        """Return the cells, by line and by the grid's column, and the names of their columns."""
        grid, cells = self.grid, self.grid.cells
        top = self._header(wanted)
        names, body = cells.iloc[top].tolist(), cells.iloc[top + 1 :]
        fields = pd.Series(len(names) if grid.fields is None else grid.fields, index=cells.index)
        body = body[(body != "").any(axis=1) & (body != names).any(axis=1)]
        if sum(map(bool, names)) > 1 and len(body):
            body = self._without(body, _comments(body, fields[body.index]), "comments")
            if self.extent.last_line is None:
                body = self._without(body, _footnotes(body, fields[body.index]), "footnotes")
        body = self._without_totals(body)
        if grid.fields is not None and len(body):
            if grid.ends_within_line and body.index[-1] == cells.index[-1]:
                _require_whole_ending(fields[body.index], _named_width(names), self.name)
            names = self._aligned_names(names, int(fields.iloc[top]), body, fields[body.index])
        has_content = (body != "").any().to_numpy()
        kept = [index for index, text in enumerate(names) if text or has_content[index]]
        return body[kept], [names[index] for index in kept]

    def _header(self, wanted: Sequence[str]) -> int:
        """Return the position of the row of names."""
        cells, name = self.grid.cells, self.name
        if (line := self.extent.header) is not None:
            if line not in cells.index:
                raise DataError(
                    f"{name!r} has no line {line!r} to be its header. Lines count from 1."
                )
            return int(np.searchsorted(cells.index, line))
        if (top := find_header(self.grid, wanted)) is None:
            raise DataError(f"{name!r} is empty. It needs a row of column names and rows of data.")
        if all(re.fullmatch(r"[-+\d.,]*", text) for text in cells.iloc[top]):
            raise DataError(
                f"Line {cells.index[top]} of {name!r} holds numbers where the column names should "
                "be. Add a header, or give its line with the header option (--header)."
            )
        if not set(cells.iloc[top]) & set(wanted) and _is_like_data(cells, top):
            message = (
                f"Line {cells.index[top]} was taken for the header, though it looks like the rows "
                "below it. If the names are higher up, set the header or delimiter option."
            )
            self.typer.provenance.remark("labels", message)
        return top

    def _without(self, body: pd.DataFrame, lines: list[int], kind: str) -> pd.DataFrame:
        if not lines:
            return body
        # A note travels with a saved fit, so it quotes no cell, which may be of an unused column.
        self.typer.provenance.remark("reading", f"The {kind} on {_spelled(lines)} were left out.")
        return body.drop(lines)

    def _without_totals(self, body: pd.DataFrame) -> pd.DataFrame:
        totals = find_totals(body, partial(self.typer.numbers, stored=self.grid.stored_numbers))
        if totals.are_certain:
            return self._without(body, totals.lines, "totals")
        if not totals.lines or totals.lines == [self.extent.last_line]:
            return body
        place = f"In {self.name!r}, {_spelled(totals.lines)}"
        doubt = (
            "may hold totals or means rather than data. Leave such lines out with the skip_lines "
            "option (--skip-lines)."
        )
        if self.extent.last_line is None:
            start = next(text for text in body.loc[totals.lines[0]] if text)[:40]
            raise DataError(
                f"{place}, beginning {start!r}, {doubt} If they are data, say so by giving the "
                f"table's last line: --last-line {body.index[-1]}."
            )
        self.typer.provenance.remark("labels", f"{place} {doubt}")
        return body

    def _aligned_names(
        self, names: list[str], width: int, body: pd.DataFrame, fields: pd.Series
    ) -> list[str]:
        """Check that each row has a field for each name, allowing for R's unnamed row names."""
        overflowing = (body.iloc[:, width:] != "").any(axis=1)
        if overflowing.any():
            numbers = pd.to_numeric(body[0], errors="coerce")
            like_row_names = numbers.isna().all() or numbers.iloc[0] in (0, 1)
            if width > 1 and (fields == width + 1).all() and body[0].is_unique and like_row_names:
                return ["", *names[:-1]]
            line = overflowing.idxmax()
            raise DataError(
                f"Line {line} of {self.name!r} has {fields[line]} fields, but the header has "
                f"{width}. Quote any value that contains the delimiter, or set the delimiter "
                "option (--delimiter)."
            )
        if len(short := fields.index[fields < _named_width(names)]):
            message = (
                f"There are fewer fields than the header has in {n_rows(len(short))}, first at "
                f"line {short[0]}. The last columns were read as empty there; check that no "
                "earlier field is the missing one."
            )
            self.typer.provenance.remark("labels", message)
        return names


def _is_like_data(cells: pd.DataFrame, top: int) -> bool:
    """Whether a line with text above it has numbers just where the next line has."""
    numeric = cells.iloc[top : top + 2].apply(lambda column: column.str.fullmatch(_NUMBER))
    alike = len(numeric) == 2 and numeric.iloc[0].any() and numeric.iloc[0].equals(numeric.iloc[1])
    return bool(alike and (cells.iloc[:top] != "").any(axis=None))


def _comments(body: pd.DataFrame, fields: pd.Series) -> list[int]:
    """Return the lines that begin with a number sign and do not have the shape of a row."""
    is_alone = (body != "").sum(axis=1) == 1
    is_misshapen = body[0].str.match(r"#(\s|$)") & (fields != fields.mode().max())
    return body.index[body[0].str.match(r"#($|[^N\d])") & (is_alone | is_misshapen)].tolist()


def _footnotes(body: pd.DataFrame, fields: pd.Series) -> list[int]:
    """Return the closing lines of lone text, from the first that cannot be a label with gaps."""
    full_rows = np.flatnonzero((body != "").sum(axis=1) > 1)
    if not len(full_rows):
        return []
    for row in range(full_rows[-1] + 1, len(body)):
        line = body.index[row]
        column = (body.iloc[row] != "").idxmax()
        text = body.loc[line, column]
        is_set_apart = line - body.index[row - 1] > 1 or fields[line] == 1 or ": " in text
        is_among_numbers = not re.search(_WORD, body[column].iloc[full_rows[-1]])
        is_a_value = (body[column].iloc[: full_rows[-1] + 1] == text).any()
        is_prose = re.search(_WORD, text) or text == "```"
        if is_prose and not is_a_value and (is_set_apart or is_among_numbers):
            return body.index[row:].tolist()
    return []


def _spelled(lines: list[int]) -> str:
    rest = f" and {len(lines) - _LISTED_LINES} more" if len(lines) > _LISTED_LINES else ""
    shown = ", ".join(map(str, lines[:_LISTED_LINES]))
    return f"line {shown}" if len(lines) == 1 else f"lines {shown}{rest}"


def _require_whole_ending(fields: pd.Series, width: int, name: str) -> None:
    """Refuse a file that stops within its last row, when every other row is whole."""
    if fields.iloc[-1] < width and (fields.iloc[:-1] >= width).all():
        raise DataError(
            f"{name!r} seems to be cut short: it stops within line {fields.index[-1]}, after "
            f"{fields.iloc[-1]} of {width} fields. Copy it again or, if it is whole, end that line."
        )


def _named_width(names: list[str]) -> int:
    return max((place for place, text in enumerate(names, 1) if text), default=0)
