"""Tables as people save them: text, workbooks, Parquet, and statistical programs' files."""

import bz2
import gzip
import lzma
import os
import re
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from dualglm.errors import DataError, listing, suggestion
from dualglm.io.files import decode, read_bytes
from dualglm.io.tables.cell_types import Typer
from dualglm.io.tables.grids import Extent, Grid, text_grid
from dualglm.io.tables.layout import Layout, find_header
from dualglm.io.tables.statistical import read_statistical, statistical_format
from dualglm.io.tables.workbooks import sheet_grids

_DECOMPRESSORS: dict[bytes, Callable[[bytes], bytes]] = {
    rb"\x1f\x8b": gzip.decompress,
    rb"BZh[1-9]1AY&SY": bz2.decompress,
    rb"\xfd7zXZ\x00": lzma.decompress,
}
_R_SIGNATURE = re.compile(rb"RD[XAB][23]\r?\n|X\n\0\0\0[\x02\x03]|B\n[\x02\x03]\0")
_R_SUFFIXES = (".rds", ".rdata", ".rda")
_MOST_SKIPS = 1_000
_LAYOUT_OPTIONS = ("decimal", "header", "skip_lines", "last_line")
_OPTIONS = {
    "a Parquet file": (),
    "a Stata, SPSS or SAS file": ("encoding",),
    "an R file": ("sheet", "encoding"),
    "a workbook": ("sheet", *_LAYOUT_OPTIONS),
    "a text file": ("delimiter", "encoding", *_LAYOUT_OPTIONS),
}
"""By kind of file, the options that apply to it. `na` applies to all."""


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
    skip_lines: Sequence[int] | None = None,
    last_line: int | None = None,
    na: Sequence[str] | None = None,
    wanted: Sequence[str] = (),
) -> pd.DataFrame:
    """Read a text table, a workbook, or a Parquet, R, Stata, SPSS or SAS file.

    The options settle what cannot be inferred. One that does not apply to the file is an error.

    Args:
        sheet: A worksheet's name, or its number from 1; or a data frame's name in an R file.
        delimiter: One character, or "tab".
        decimal: "." or ",".
        encoding: Needed only beyond UTF-8, UTF-16 and Windows-1252.
        header: The line, from 1, that holds the column names.
        skip_lines: The numbers of lines to leave out, such as [2] for units under the header.
        last_line: The line on which the table ends.
        na: The texts, numbers or value labels that mean missing, in place of the usual ones. An
            empty cell always does.
        wanted: Names that the table should have, by which its sheet and header are found.

    Examples:
        >>> dg.datasets.load("beetles").to_csv("beetles.csv", sep=";", decimal=",", index=False)
        >>> dg.read_table("beetles.csv")["dose"].iloc[0].item()
        49.057
    """
    if decimal not in (None, ".", ","):
        raise DataError(f"decimal must be '.' or ',', not {decimal!r}.")
    for option, value in (("delimiter", delimiter), ("encoding", encoding)):
        if not isinstance(value, str | None):
            raise DataError(f"{option} must be text, not {value!r}.")
    extent = Extent(header, () if skip_lines is None else skip_lines, last_line)
    missing = None if na is None else [str(text) for text in np.atleast_1d(np.array(na, object))]
    options = {
        "sheet": sheet, "delimiter": delimiter, "decimal": decimal, "encoding": encoding,
        "header": header, "skip_lines": skip_lines, "last_line": last_line,
    }  # fmt: skip
    file = Path(path).expanduser()
    name = file.name
    content = _unpacked(read_bytes(file), name)
    if content.startswith(b"PAR1") or file.suffix.lower() == ".parquet":
        from dualglm.io.tables.parquet import read_parquet

        _require_applicable(options, "a Parquet file", name)
        return read_parquet(content, name, missing or ())
    if _R_SIGNATURE.match(content) or file.suffix.lower() in _R_SUFFIXES:
        from dualglm.io.tables.r_data import read_r_data

        _require_applicable(options, "an R file", name)
        return read_r_data(content, name, sheet, encoding, missing or (), wanted)
    if kind := statistical_format(content, file):
        _require_applicable(options, "a Stata, SPSS or SAS file", name)
        return read_statistical(content, file, kind, encoding, missing or ())
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        _require_applicable(options, "a workbook", name)
        grid = _choose_sheet(sheet_grids(content, name), sheet, wanted, name)
        extent.check_within(len(grid.cells), name)
        grid = extent.of_sheet(grid)
    else:
        _require_applicable(options, "a text file", name)
        text = extent.of_text(decode(content, name, encoding), name)
        grid = text_grid(text, name, delimiter, wanted)
    return _frame(Layout(grid, name, extent, Typer(grid.delimiter, decimal, missing)), wanted)


def _require_applicable(options: Mapping[str, object], kind: str, name: str) -> None:
    for option, value in options.items():
        if value is not None and option not in _OPTIONS[kind]:
            raise DataError(
                f"The {option} option does not apply to {name!r}, which is {kind}. Leave it out."
            )


def _unpacked(content: bytes, name: str) -> bytes:
    for signature, decompress in _DECOMPRESSORS.items():
        if re.match(signature, content):
            try:
                return decompress(content)
            except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError) as error:
                raise DataError(
                    f"The compressed file {name!r} is cut short or damaged ({error}). Copy it "
                    "again."
                ) from None
    return content


def _choose_sheet(grids: dict[str, Grid], sheet: object, wanted: Sequence[str], name: str) -> Grid:
    titles = list(grids)
    if sheet is not None:
        numbered = {str(index + 1): title for index, title in enumerate(titles)}
        title = str(sheet) if str(sheet) in grids else numbered.get(str(sheet))
        if title is None:
            raise DataError(f"{name!r} has no sheet {sheet!r}. {suggestion(sheet, titles)}")
        return grids[title]

    def promise(grid: Grid) -> tuple[int, int]:
        top = find_header(grid, wanted)
        if top is None:
            return -1, 0
        names = set(grid.cells.iloc[top]) - {""}
        return len(names & set(wanted)), min(2, len(names), len(grid.cells) - top - 1)

    scores = {title: promise(grid) for title, grid in grids.items()}
    best = [title for title in titles if scores[title] == max(scores.values())]
    if len(best) > 1 and scores[best[0]][0] >= 0:
        raise DataError(
            f"The table could be on any of the sheets {listing(best)} of {name!r}. Choose one with "
            "the sheet option (--sheet)."
        )
    return grids[best[0]]


def _frame(layout: Layout, wanted: Sequence[str]) -> pd.DataFrame:
    body, names = layout.table(wanted)
    names = [" ".join(text.split()) for text in names]
    has_row_names = not names[0] and len(names) > 1 and body.iloc[:, 0].is_unique
    if has_row_names:  # As R writes them.
        body, names = body.iloc[:, 1:], names[1:]
    names = [text or f"column_{key + 1}" for text, key in zip(names, body.columns, strict=True)]
    columns = layout.typer.convert(body, names, layout.grid.stored_numbers)
    frame = pd.concat(columns, axis=1).set_axis(names, axis=1).reset_index(drop=True)
    lines = body.index.to_numpy()
    provenance = layout.typer.provenance
    by_key = dict(zip(body.columns, names, strict=True))
    for line, key in reversed(layout.grid.uncomputed):
        if key in by_key and len(lines) and line >= lines[0] and layout.extent.includes(line):
            column = by_key[key]
            if column not in provenance.ambiguities:  # No number may pass for the formula's value.
                frame[column] = frame[column].astype("string")
            provenance.ambiguities[column] = (
                f"{column!r} has formulas whose values {layout.name!r} does not hold, first on "
                f"line {line}. Open the workbook in a spreadsheet program, and save it again."
            )
    skips = [[int(row), int(lines[row])] for row in np.flatnonzero(np.diff(lines, prepend=-1) != 1)]
    return replace(provenance, lines=skips if len(skips) < _MOST_SKIPS else []).attach(frame)
