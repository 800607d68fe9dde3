"""Data in the partitions of a Dask frame, which need never be in memory at once."""

import operator
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd

from dualglm.arrays import Floats
from dualglm.errors import DataError
from dualglm.model.columns import Columns
from dualglm.model.encoder import Encoder
from dualglm.model.rows import Block, Rows, add
from dualglm.model.sources import Source
from dualglm.model.threads import quietly
from dualglm.report.progress import is_watched, progress_bar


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
        import pyarrow

        # One task holds the function, so that it travels to each worker once.
        task = dask.delayed(_PartitionTask(function, self.used), traverse=False)
        run = dask.delayed(operator.call, pure=False)
        tasks = [run(task, partition) for partition in partitions]
        try:
            with _pass_progress(tasks) as watched:
                return list(dask.compute(*watched))
        except (pyarrow.ArrowException, FileNotFoundError) as error:
            raise DataError(f"A partition cannot be read: {error}. Check its files.") from error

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
            blocks = encoder.stream(columns)
            for change in changes:
                blocks = map(change, blocks)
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
