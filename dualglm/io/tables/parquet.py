"""Arrow tables, Parquet files and folders of them, as frames that mean the same."""

import io
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import fs

from dualglm.errors import DataError
from dualglm.io.tables.cell_types import Typer
from dualglm.io.tables.typed import without_gap_codes

_SUFFIXES = (".parquet", ".parq", ".pq")
_ROWS_IN_A_PIECE = 500_000


def _pandas_types(schema: pa.Schema) -> dict[str, dict[str, Any]]:
    """What pandas recorded of each column, if it wrote the table."""
    return {column["name"]: column for column in (schema.pandas_metadata or {}).get("columns", [])}


def _first_seen(schema: pa.Schema) -> list[str]:
    """Polars and Arrow list these columns' levels as they met them, which row order changes."""
    coded = [c.name for c in schema if pa.types.is_dictionary(c.type) and not c.type.ordered]
    recorded = _pandas_types(schema)
    return [name for name in coded if recorded.get(name, {}).get("pandas_type") != "categorical"]


def _with_signed_codes(table: pa.Table) -> pa.Table:
    """Polars numbers its levels without a sign, which older versions of Arrow cannot convert."""
    for place, field in enumerate(table.schema):
        kind = field.type
        if pa.types.is_dictionary(kind) and pa.types.is_unsigned_integer(kind.index_type):
            signed = pa.dictionary(pa.int32(), kind.value_type, kind.ordered)
            table = table.set_column(place, field.name, table.column(place).cast(signed))
    return table


def frame_of(table: pa.Table) -> pd.DataFrame:
    table = _with_signed_codes(table)
    frame = table.to_pandas(date_as_object=False, split_blocks=True)
    recorded, first_seen = _pandas_types(table.schema), _first_seen(table.schema)
    for name, column in zip(table.column_names, table.columns, strict=True):
        if name not in frame.columns or table.column_names.count(name) > 1:
            continue
        was_categorical = recorded.get(name, {}).get("pandas_type") == "categorical"
        if name in first_seen:
            levels = frame[name].cat.categories.sort_values()
            frame[name] = frame[name].cat.reorder_categories(levels)
        elif was_categorical:  # Parquet keeps the dictionaries of text only.
            frame[name] = frame[name].astype("category")
        elif pa.types.is_integer(column.type) and column.null_count and _is_long(frame[name]):
            frame[name] = pd.arrays.ArrowExtensionArray(column)
    return frame


def _is_long(numbers: pd.Series) -> bool:
    """Whether floats could merge whole numbers of this size."""
    return bool((numbers.abs() >= 2**53).any())


@contextmanager
def _reading(name: object) -> Iterator[None]:
    try:
        yield
    except (OSError, pa.ArrowException) as error:
        raise DataError(
            f"{str(name)!r} is not a whole Parquet file ({error}). Write it again, or remove it."
        ) from None


def read_parquet(content: bytes, name: str, gap_codes: Sequence[str]) -> pd.DataFrame:
    with _reading(name):
        frame = frame_of(pq.read_table(io.BytesIO(content)))
    for column in frame.columns if gap_codes else ():
        frame[column] = without_gap_codes(frame[column], gap_codes)
    return frame


@dataclass(frozen=True)
class Piece:
    """Some row groups of one file of a folder."""

    path: Path
    groups: list[int]
    keys: pd.DataFrame
    """One row: the values that the names of its folders give, as in year=2019/."""
    faults: dict[str, str]
    """By column, how this file departs from the others; an error only if the column is used."""


def read_piece(piece: Piece, names: list[str], columns: list[str] | None = None) -> pd.DataFrame:
    """Dask gives `columns` when only some of the `names` are needed."""
    names = names if columns is None else list(columns)
    for name in piece.faults.keys() & set(names):
        raise DataError(
            f"{str(piece.path)!r} {piece.faults[name]}. Write every file with the same columns."
        )
    with _reading(piece.path), pq.ParquetFile(piece.path) as file:
        own = [name for name in names if name not in piece.keys]
        table = file.read_row_groups(piece.groups, own, False, use_pandas_metadata=True)
    frame = frame_of(table)
    for name in set(names) - set(own):
        frame[name] = piece.keys[name].array.repeat(len(frame))
    return frame[names]


def survey_folder(folder: Path) -> tuple[list[Piece], pd.DataFrame, list[list[str]]]:
    """The pieces of a folder, an empty frame of its columns, and remarks, from the footers."""
    if folder.is_file():
        paths = [folder]
        folder = folder.parent
    else:
        paths = _parquet_files(folder)
    if not paths:
        raise DataError(f"The folder {str(folder)!r} holds no Parquet files. Give a file's path.")
    footers = {}
    for path in paths:
        with _reading(path):
            footers[path] = pq.read_metadata(path)
    schemas = {path: footer.schema.to_arrow_schema() for path, footer in footers.items()}
    kinds = {path: {c.name: _kind(c.type) for c in schema} for path, schema in schemas.items()}
    usual: dict[str, Path] = {}
    for path in paths:  # A column of nothing but gaps has no type of its own.
        usual |= {n: path for n in kinds[path] if n not in usual or not kinds[usual[n]][n]}
    recorded = _pandas_types(schemas[paths[0]])
    keys, remarks = _keys([path.relative_to(folder) for path in paths], recorded, set(usual))
    pieces = []
    for index, path in enumerate(paths):
        faults = {}
        for name, other in usual.items():
            kind, wanted = kinds[path].get(name), kinds[other][name]
            if kind is None:
                faults[name] = f"has no column {name!r}, which {other.name!r} has"
            elif kind not in ("", wanted):
                faults[name] = f"holds {kind} in {name!r}, where {other.name!r} holds {wanted}"
        pieces += [
            Piece(path, each, keys[index : index + 1], faults) for each in _runs(footers[path])
        ]
    empty = {path: frame_of(schemas[path].empty_table()) for path in {paths[0], *usual.values()}}
    columns = {name: empty[path][name].array for name, path in usual.items() if name in empty[path]}
    blank = pd.DataFrame(columns | {name: keys[name].array[:0] for name in keys})
    blank.attrs["unordered"] = _first_seen(schemas[paths[0]])
    return pieces, blank.set_axis(empty[paths[0]].index), remarks


def _parquet_files(folder: Path) -> list[Path]:
    """List the files as Arrow does, which follows links and passes over hidden names."""
    with _reading(folder):
        entries = fs.LocalFileSystem().get_file_info(fs.FileSelector(str(folder), recursive=True))
    paths = sorted((Path(entry.path) for entry in entries if entry.is_file), key=_natural_order)
    return [
        path
        for path in paths
        if not any(part.startswith((".", "_")) for part in path.relative_to(folder).parts)
        if _is_parquet(path)
    ]


def _is_parquet(path: Path) -> bool:
    """Go by the content too, since Hive and Athena give their files no extension."""
    if path.suffix.lower() in _SUFFIXES:
        return True
    with _reading(path), path.open("rb") as file:
        return file.read(4) in (b"PAR1", b"PARE")


def _natural_order(path: Path) -> list[Any]:
    parts = re.split(r"([0-9]+)", str(path))
    return [int(part) if index % 2 else part for index, part in enumerate(parts)]


def _kind(kind: pa.DataType) -> str:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind):
        return "numbers"
    name = re.split(r"[\[<\d]", str(kind).removeprefix("large_").removesuffix("_view"))[0]
    return {"null": "", "string": "text", "date": "dates", "timestamp": "dates"}.get(name, name)


def _runs(footer: Any) -> list[list[int]]:
    """A file's row groups, in runs that are small enough to hold."""
    runs: dict[int, list[int]] = {0: []}
    rows = 0
    for index in range(footer.num_row_groups):
        runs.setdefault(rows // _ROWS_IN_A_PIECE, []).append(index)
        rows += footer.row_group(index).num_rows
    return list(runs.values())


def _keys(
    paths: list[Path], recorded: dict[str, dict[str, Any]], stored: set[str]
) -> tuple[pd.DataFrame, list[list[str]]]:
    """A row for each file, typed as pandas recorded or else as a CSV's cells would be."""
    pairs = [[unquote(part).partition("=") for part in path.parent.parts] for path in paths]
    texts = pd.DataFrame(
        [{k: v for k, sign, v in row if sign and k not in stored} for row in pairs]
    )
    texts = texts.replace("__HIVE_DEFAULT_PARTITION__", "").fillna("").astype(str)
    keys, remarks = pd.DataFrame(index=range(len(paths))), []
    columns = Typer(",", ".", []).convert(texts, list(texts), None)
    for name, typed in zip(texts, columns, strict=True):
        about = recorded.get(name, {})
        is_text = about.get("pandas_type") == "unicode" or about.get("numpy_type") == "str"
        keys[name] = texts[name].mask(texts[name] == "") if is_text else typed
        if about.get("pandas_type") == "categorical":
            keys[name] = keys[name].astype("category")
            if about["metadata"].get("ordered"):
                message = (
                    f"The levels of {name!r} are sorted, since the names of folders keep no order. "
                    "Give their order with levels=."
                )
                remarks.append(["labels", message, name])
    return keys, remarks
