"""The user's data, frozen: one frame in memory, or the partitions of a Dask frame."""

import operator
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dualglm.arrays import Floats
from dualglm.errors import DataError, listing
from dualglm.io.provenance import Provenance
from dualglm.io.tables import read_table
from dualglm.model.columns import Columns
from dualglm.model.encoder import Encoder
from dualglm.model.rows import Block, MemoryRows, Rows, add, quietly
from dualglm.report.progress import is_watched, progress_bar

_ALWAYS_COPIED_CELLS = 1_000_000


@dataclass(frozen=True)
class Source(ABC):
    frame: Any
    provenance: Provenance | None = None
    used: tuple[str, ...] = ()
    """The columns in which a gap drops the row."""

    @property
    def names(self) -> list[str]:
        return list(self.frame.columns)

    def using(self, names: Sequence[str]) -> "Source":
        return replace(self, used=tuple(names))

    @abstractmethod
    def map(self, function: Callable[[Columns], Any]) -> list[Any]:
        """The function of each partition's complete rows."""

    @abstractmethod
    def rows(self, encoder: Encoder) -> Rows: ...

    @abstractmethod
    def per_row(self, function: Callable[[Columns], Floats], names: Sequence[str]) -> Any:
        """A frame on the data's index. The function gives a row for each of a partition's."""

    def first(self, function: Callable[[Columns], Any]) -> Any:
        """The function's first result that is not None."""
        return next(result for result in self.map(function) if result is not None)

    def sum(self, function: Callable[[Columns], Any]) -> Any:
        """The `add` of the function over the partitions that have rows."""
        results = self.map(lambda columns: [function(columns)] if len(columns) else [])
        return reduce(add, (result for found in results for result in found))


@dataclass(frozen=True)
class InMemory(Source):
    @cached_property
    def columns(self) -> Columns:
        return Columns.complete(self.frame, self.used, self.provenance)

    def map(self, function: Callable[[Columns], Any]) -> list[Any]:
        return [quietly(function, self.columns)]

    def rows(self, encoder: Encoder) -> Rows:
        return MemoryRows(encoder.blocks(self.columns))

    def per_row(self, function: Callable[[Columns], Floats], names: Sequence[str]) -> Any:
        return pd.DataFrame(self.map(function)[0], index=self.frame.index, columns=list(names))


class _PartitionTask:
    """Opaque to Dask, which would otherwise search a closure's contents for other tasks."""

    def __init__(self, function: Callable[[Columns], Any], used: tuple[str, ...]) -> None:
        self._function, self._used = function, used
        self._token = os.urandom(16).hex()

    def __dask_tokenize__(self) -> str:
        return self._token

    def __call__(self, frame: pd.DataFrame) -> Any:
        return quietly(self._function, Columns.complete(frame, self._used))


@contextmanager
def _pass_progress(tasks: list[Any]) -> Iterator[list[Any]]:
    """Count the partitions of one pass for someone watching; gives the tasks to compute."""
    if not is_watched() or len(tasks) < 2:
        yield tasks
        return
    from dask.callbacks import Callback

    try:
        client = import_module("distributed").default_client()
    except (ImportError, ValueError):
        client = None
    with progress_bar("A pass over the partitions", len(tasks), True) as advance:
        if client is None:
            keys = {task.key for task in tasks}
            with Callback(posttask=lambda key, *_: key in keys and advance()):
                yield tasks
        else:
            tasks = client.persist(tasks)
            for _ in import_module("distributed").as_completed(client.futures_of(tasks)):
                advance()
            yield tasks


@dataclass(frozen=True)
class Partitioned(Source):
    path: str | None = None
    also: tuple[str, ...] = ()
    """Columns to read beside those used."""

    @cached_property
    def _needed(self) -> Any:
        return self.frame[list(dict.fromkeys(self.used + self.also))]

    @cached_property
    def _partitions(self) -> list[Any]:
        return self._needed.to_delayed()

    def map(self, function: Callable[[Columns], Any]) -> list[Any]:
        return self._compute(function, self._partitions)

    def first(self, function: Callable[[Columns], Any]) -> Any:
        results = (self._compute(function, [partition])[0] for partition in self._partitions)
        return next(result for result in results if result is not None)

    def _compute(self, function: Callable[[Columns], Any], partitions: list[Any]) -> list[Any]:
        import dask

        # One task holds the function, so that it travels to each worker once.
        task = dask.delayed(_PartitionTask(function, self.used), traverse=False)
        run = dask.delayed(operator.call, pure=False)
        tasks = [run(task, partition) for partition in partitions]
        with _pass_progress(tasks) as watched:
            return list(dask.compute(*watched))

    def rows(self, encoder: Encoder) -> Rows:
        return _PartitionedRows(self, encoder)

    def per_row(self, function: Callable[[Columns], Floats], names: Sequence[str]) -> Any:
        def framed(columns: Columns) -> pd.DataFrame:
            return pd.DataFrame(function(columns), index=columns.frame.index, columns=list(names))

        meta = pd.DataFrame(index=self.frame._meta.index, columns=list(names), dtype=float)
        return self._needed.map_partitions(_PartitionTask(framed, self.used), meta=meta)


@dataclass(frozen=True)
class _PartitionedRows(Rows):
    """Blocks are rebuilt on every pass, so no more than a partition need be in memory."""

    source: Partitioned
    encoder: Encoder
    changes: tuple[Callable[[Block], Block], ...] = ()

    def sum(self, function: Callable[[Block], Any]) -> Any:
        encoder, changes = self.encoder, self.changes

        def total(columns: Columns) -> Any:
            blocks = (
                reduce(lambda b, change: change(b), changes, b) for b in encoder.stream(columns)
            )
            return reduce(add, map(function, blocks))

        with np.errstate(all="ignore"):
            return self.source.sum(total)

    def transform(self, change: Callable[[Block], Block]) -> Rows:
        return replace(self, changes=(*self.changes, change))


@dataclass(frozen=True)
class Absent(Source):
    """The data of a saved fit that were partitioned, and are no longer where they were."""

    reason: str = ""
    path: str | None = None

    def map(self, function: Callable[[Columns], Any]) -> list[Any]:
        raise DataError(f"This needs the fit's own data, but {self.reason}. Give other data.")

    def rows(self, encoder: Encoder) -> Rows:
        return _PartitionedRows(self, encoder)  # type: ignore[arg-type]

    def per_row(self, function: Callable[[Columns], Floats], names: Sequence[str]) -> Any:
        return self.map(function)


def as_source(data: Any, wanted: Sequence[str] = ()) -> Source:
    if isinstance(data, Source):
        return data
    if isinstance(data, str | os.PathLike):
        path = Path(data).expanduser()
        return parquet_folder(path) if path.is_dir() else as_source(read_table(path, wanted=wanted))
    if hasattr(data, "to_delayed") and hasattr(data, "columns"):
        return Partitioned(data.copy(), path=_parquet_path(data))
    frame = _as_frame(data)
    provenance = Provenance.of(frame)
    # Copy-on-write guards a large frame for nothing; a small one is cheap to guard entirely.
    frame = frame.copy(deep=frame.size <= _ALWAYS_COPIED_CELLS)
    frame.attrs = {}
    if frame.columns.inferred_type != "string":
        frame.columns = pd.Index([str(name) for name in frame.columns])
    return InMemory(frame, provenance)


def _as_frame(data: Any) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
        try:
            return pd.DataFrame(dict(data) if isinstance(data, Mapping) else data, copy=True)
        except (ValueError, TypeError) as error:
            sizes = listing(f"{name}: {np.size(values)}" for name, values in dict(data).items())
            raise DataError(
                f"The columns must be flat and equally long ({sizes}): {error}."
            ) from None
    if (
        hasattr(data, "collect")
        and hasattr(data, "collect_schema")
        and not hasattr(data, "to_pandas")
    ):
        data = data.collect()
    if hasattr(data, "to_pandas"):
        return _sort_unordered(data.to_pandas()).copy()
    raise DataError(
        "data must be a pandas, Polars, Arrow or Dask table, a dict of columns or a file's path, "
        f"not {type(data).__name__}."
    )


def _sort_unordered(frame: pd.DataFrame) -> pd.DataFrame:
    """Polars and Arrow list unordered categories as they met them, which row order would change."""
    for name, dtype in frame.dtypes.items():
        if isinstance(dtype, pd.CategoricalDtype) and not dtype.ordered:
            frame[name] = frame[name].cat.reorder_categories(dtype.categories.sort_values())
    return frame


def parquet_folder(path: Path) -> Partitioned:
    try:
        import dask.dataframe as dd
    except ImportError:
        raise DataError(
            f"{str(path)!r} is a folder, which needs Dask: install the 'dask' extra."
        ) from None
    if not any(file.suffix.lower() in (".parquet", ".parq", ".pq") for file in path.rglob("*")):
        raise DataError(f"The folder {str(path)!r} holds no Parquet files. Give a file's path.")
    try:
        return Partitioned(dd.read_parquet(path.resolve()), path=str(path.resolve()))
    except (OSError, ValueError) as error:
        raise DataError(f"Cannot read the Parquet files in {str(path)!r}: {error}") from None


def _parquet_path(frame: Any) -> str | None:
    """The folder behind a Dask frame that is that folder's contents and nothing else."""
    expression: Any = getattr(frame, "expr", None)
    if "ReadParquet" not in type(expression).__name__ or expression.operand("filters"):
        return None
    path = expression.operand("path")
    return (
        str(Path(path).resolve()) if isinstance(path, str | Path) and Path(path).is_dir() else None
    )
