"""A text file or a worksheet as a grid of cells, before anything is known of its layout."""

import csv
import io
import re
import warnings
import zipfile
from collections import Counter
from dataclasses import dataclass
from datetime import datetime
from typing import Any
from xml.etree.ElementTree import ParseError

import numpy as np
import pandas as pd

from dualglm.arrays import Integers
from dualglm.errors import DataError

_DELIMITERS = ("\t", ";", ",", "|")
_SNIFFED_LINES = 200


@dataclass(frozen=True)
class Grid:
    cells: pd.DataFrame
    """Trimmed text, "" where empty, indexed by line number."""
    delimiter: str = ""
    fields: Integers | None = None
    """How many fields each line had, where they differ."""
    stored_numbers: pd.DataFrame | None = None
    """Which cells a workbook holds as numbers."""


def _trimmed(cells: pd.DataFrame) -> pd.DataFrame:
    columns = {
        index: column.astype("str").str.strip().str.strip("\u00a0\u200b\ufeff").str.normalize("NFC")
        for index, (_, column) in enumerate(cells.items())
    }
    return pd.DataFrame(columns, index=cells.index)


def _reader(text: str, delimiter: str, strict: bool = False) -> Any:
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=strict)


def _sniff(text: str) -> str:
    """The delimiter that splits the most lines into the same number of fields."""
    head = "\n".join(line for line in text[:200_000].split("\n")[:_SNIFFED_LINES] if line.strip())

    def agreement(delimiter: str) -> int:
        try:
            widths = Counter(len(row) for row in _reader(head, delimiter) if len(row) > 1)
        except csv.Error:
            return 0
        # R's write.table leaves the header one field short.
        return max(
            (count + min(1, widths[width - 1]) for width, count in widths.items()), default=0
        )

    lines = head.count("\n") + 1
    scores = {mark: agreement(mark) for mark in _DELIMITERS}
    # Commas also occur inside numbers, so another mark that runs through the file wins.
    for mark in ("\t", ";"):
        if scores[mark] >= max(2, 0.8 * max(scores.values()), 0.4 * lines):
            return mark
    best = max(_DELIMITERS, key=lambda mark: scores[mark])
    if 2 * scores[best] < lines and agreement(" ") >= 0.8 * lines:
        return " "
    return best if scores[best] else ","


def text_grid(text: str, name: str, delimiter: str | None) -> Grid:
    if declared := re.match(r'"?sep=(.)"?.*', text):
        delimiter = delimiter or declared[1]
        text = text[declared.end() :]
    delimiter = {"\\t": "\t", "tab": "\t"}.get(delimiter or "", delimiter) or _sniff(text)
    if len(delimiter) != 1 or delimiter in '"\n':
        raise DataError(f"The delimiter must be one character, or 'tab', not {delimiter!r}.")
    if delimiter == " ":
        text = "\n".join(line.strip() for line in text.split("\n"))
    regular = _regular_grid(text, delimiter) if len(text) > 1_000_000 else None
    return regular or _ragged_grid(text, name, delimiter)


def _regular_grid(text: str, delimiter: str) -> Grid | None:
    """Arrow's fast reader, for a file whose lines are all alike."""
    import pyarrow as pa
    from pyarrow import csv as arrow_csv

    if delimiter == " " or f'{delimiter} "' in text:
        return None
    names = [str(index) for index in range(len(next(_reader(text[:100_000], delimiter), [])))]
    try:
        table = arrow_csv.read_csv(
            io.BytesIO(text.encode()),
            arrow_csv.ReadOptions(column_names=names),
            arrow_csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    if table.num_rows != text.count("\n") + (not text.endswith("\n")):
        return None
    return Grid(
        _trimmed(table.to_pandas().set_axis(pd.RangeIndex(1, table.num_rows + 1))), delimiter
    )


def _ragged_grid(text: str, name: str, delimiter: str) -> Grid:
    if delimiter != " ":  # Spaces after a closing quote would be an error to the strict reader.
        text = re.sub(f'" +(?={re.escape(delimiter)}|$)', '"', text, flags=re.M)
    reader = _reader(text, delimiter, strict=True)
    rows = []
    lines = [1]
    try:
        for row in reader:
            rows.append(row)
            lines.append(reader.line_num + 1)
    except csv.Error as error:
        raise DataError(
            f"Cannot read {name!r} from line {lines[-1]}: {error}. A quotation mark there is "
            "probably unmatched; close it, or double it if it is part of the text."
        ) from None
    width = max(map(len, rows), default=0)
    cells = pd.DataFrame([row + [""] * (width - len(row)) for row in rows], lines[:-1], dtype="str")
    return Grid(_trimmed(cells), delimiter, np.array([len(row) for row in rows], int))


def sheet_grids(content: bytes, name: str) -> dict[str, Grid]:
    try:
        with warnings.catch_warnings():
            # These concern styles and extensions, which are not read.
            warnings.filterwarnings("ignore", category=UserWarning, module=r"openpyxl\.")
            sheets = pd.read_excel(
                io.BytesIO(content),
                None,
                header=None,
                dtype=object,
                na_filter=False,
                engine="openpyxl",
            )
    except ImportError:
        raise DataError(f"Reading {name!r} needs openpyxl: install the 'excel' extra.") from None
    except (zipfile.BadZipFile, KeyError, ValueError, OSError, ParseError) as error:
        raise DataError(
            f"{name!r} is not a readable XLSX workbook ({error}). Save it again."
        ) from None
    grids = {}
    for title, sheet in sheets.items():
        sheet = sheet.set_axis(pd.RangeIndex(1, len(sheet) + 1))
        numbers = sheet.map(lambda cell: type(cell) in (int, float) and cell == cell)
        grids[str(title)] = Grid(_trimmed(sheet.map(_cell_text)), stored_numbers=numbers)
    return grids


def _cell_text(cell: object) -> str:
    if isinstance(cell, datetime):
        return cell.isoformat(" ").removesuffix(" 00:00:00")
    # pandas gives NaN for a cell that shows an error such as #DIV/0!.
    return "#N/A" if cell != cell else str(cell)
