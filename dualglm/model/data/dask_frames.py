"""Dask frames and folders of Parquet files, with the column types that they have in memory."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from dualglm.errors import DataError
from dualglm.io.tables.provenance import Provenance
from dualglm.model.data.partitions import Partitioned

_FROM_TEXT: dict[str, Callable[[pd.Series], pd.Series]] = {
    "date": pd.to_datetime,
    "datetime": lambda texts: pd.to_datetime(texts, format="ISO8601"),
    "datetime64": pd.to_datetime,
    "timedelta": pd.to_timedelta,
    "boolean": lambda texts: texts.astype("string").str.lower() == "true",
    **dict.fromkeys(("integer", "floating", "mixed-integer-float", "decimal"), pd.to_numeric),
}


def parquet_folder(path: Path) -> Partitioned:
    try:
        import dask
        import dask.dataframe as dd
    except ImportError:
        raise DataError(
            f"{str(path)!r} is a folder, which needs Dask: install the 'dask' extra."
        ) from None
    from dualglm.io.tables.parquet import read_piece, survey_folder

    pieces, blank, remarks = survey_folder(path.resolve())
    with dask.config.set({"dataframe.convert-string": False}):
        frame = dd.from_map(
            read_piece,
            pieces,
            names=list(blank.columns),
            meta=dd.utils.clear_known_categories(blank),
            enforce_metadata=False,
        )
    return Partitioned(frame, Provenance(0, remarks=remarks), path=str(path.resolve()))


def dask_source(frame: Any) -> Partitioned:
    """Dask makes text of dates and other objects, and categories of a folder's numbers."""
    expression = frame.expr
    changes = {}
    for origin in (each for each in expression.walk() if not each.dependencies()):
        for name, column in _original(origin).items():
            # A column whose type the user has changed since is as they want it.
            untouched = name in frame.columns and frame.dtypes[name] == origin.dtypes.get(name)
            if untouched and (change := _restorer(column, frame.dtypes[name])):
                changes[name] = frame[name].map_partitions(change, meta=change(frame[name]._meta))
    is_whole = _parquet_path(expression) and not expression.operand("filters")
    path = _parquet_path(expression) if is_whole else None
    folder = str(path) if path is not None and path.is_dir() else None
    return Partitioned(frame.assign(**changes) if changes else frame.copy(), path=folder)


def _parquet_path(expression: Any) -> Path | None:
    path = expression.operand("path") if "ReadParquet" in type(expression).__name__ else None
    return Path(path).resolve() if isinstance(path, str | Path) and Path(path).exists() else None


def _original(origin: Any) -> pd.DataFrame:
    """A frame with the types that one source of a Dask frame has when it is read into memory."""
    if "FromPandas" in type(origin).__name__:
        return pd.DataFrame(origin.operand("frame")._data)
    if (path := _parquet_path(origin)) is None:
        return pd.DataFrame()
    from dualglm.io.tables.parquet import survey_folder

    return survey_folder(path)[1]


def _restorer(original: pd.Series, dtype: Any) -> Callable[[pd.Series], pd.Series] | None:
    from_text = _FROM_TEXT.get(pd.api.types.infer_dtype(original))
    if original.name in original.attrs.get("unordered", ()):
        return lambda column: column.cat.reorder_categories(column.cat.categories.sort_values())
    if from_text and isinstance(dtype, pd.CategoricalDtype | pd.StringDtype):
        return lambda column: from_text(column.astype("string"))
    return None
