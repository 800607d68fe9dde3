"""Partitions that each hold whole groups, which Dask's shuffle makes once for a model."""

import pickle
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from dualglm.arrays import Floats, Integers
from dualglm.errors import SpecError
from dualglm.model.data.columns import Columns
from dualglm.model.data.encoder import Encoder
from dualglm.model.data.passes import Hidden, active_client, over_partitions
from dualglm.model.data.rows import Block, Rows, add, joined_blocks
from dualglm.model.data.sources import Source
from dualglm.model.terms.latent import Latent
from dualglm.model.terms.rows import TermRows

_GROUP = "(group)"
_ORDER = "(order)"
_PLACES_IN_A_PARTITION = 2**40
_MOST_ROWS_GATHERED = 1_000_000


@dataclass(frozen=True)
class _Kept:
    """This is one partition's block. It knows its size, so that a worker can move it to disk."""

    block: Block | None
    size: int = 0

    def __sizeof__(self) -> int:
        return self.size


def _labelled(encoder: Encoder, columns: Columns, number: int) -> pd.DataFrame:
    """Keep the rows that occur, with each one's outermost group and its place in the data."""
    columns = encoder.response.occurring(columns, encoder.state)
    positions = columns.frame_positions().astype(np.int64)
    groups = positions
    if len(columns):
        groups = encoder.latent.from_the_finest[-1].codes(encoder.scope(columns)).astype(np.int64)
    labels = {_GROUP: groups, _ORDER: number * _PLACES_IN_A_PARTITION + positions}
    return columns.frame.iloc[positions].assign(**labels)


def of_some_groups(source: Source, encoder: Encoder, stride: int) -> pd.DataFrame:
    """Gather all the rows of one outermost group in every `stride`, in the order of the data."""

    def chosen(columns: Columns) -> list[pd.DataFrame]:
        frame = _labelled(encoder, columns, 0)
        return [frame[frame[_GROUP] % stride == 0].drop(columns=[_GROUP, _ORDER])]

    return pd.concat(source.sum(chosen), ignore_index=True)


@dataclass(eq=False)
class Shuffle:
    """The blocks are made when first needed, and again if the scheduler that held them has gone."""

    source: Source
    encoder: Encoder
    _client: Any = None
    _partitions: list[Any] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {"source": self.source, "encoder": self.encoder}

    def map(self, function: Callable[[_Kept], Any], which: slice = slice(None)) -> list[Any]:
        client = active_client()
        if self._partitions is None or client is not self._client:
            self._partitions = self._persisted()
            self._client = client
        return over_partitions(Hidden(function), self._partitions[which])

    def _persisted(self) -> list[Any]:
        complete_rows = self.source.complete_rows
        encoder = self.encoder

        def label(frame: pd.DataFrame, number: int) -> pd.DataFrame:
            return _labelled(encoder, complete_rows(frame), number)

        def encode(frame: pd.DataFrame) -> _Kept:
            """Sort the rows first, since they arrive in an order that changes from run to run."""
            if not len(frame):
                return _Kept(None)
            columns = complete_rows(frame.sort_values(_ORDER))
            block = joined_blocks(list(encoder.stream(columns)), keep_constants=True)
            return _Kept(block, len(pickle.dumps(block)))

        frame = self.source.needed
        meta = frame._meta.assign(**dict.fromkeys((_GROUP, _ORDER), np.zeros(0, np.int64)))
        labelled = frame.map_partitions(_numbered, Hidden(label), meta=meta, enforce_metadata=False)
        shuffled = labelled.shuffle(_GROUP)
        blocks = shuffled.map_partitions(Hidden(encode), meta=meta, enforce_metadata=False)
        return blocks.persist().to_delayed()


def _numbered(frame: pd.DataFrame, function: Hidden, partition_info: Any = None) -> Any:
    return function(frame, partition_info["number"])


def _on_block(
    changes: tuple[Callable[[Block], Block], ...], function: Callable[[Block], Any], kept: _Kept
) -> list[Any]:
    if kept.block is None:
        return []
    return [function(reduce(lambda block, change: change(block), changes, kept.block))]


@dataclass(frozen=True)
class GroupedRows(Rows):
    """Each block has all the rows of some levels of the outermost grouping."""

    shuffle: Shuffle
    changes: tuple[Callable[[Block], Block], ...] = ()
    _stand_ins: dict[str, tuple[TermRows, Floats]] = field(default_factory=dict, compare=False)

    def _map(self, function: Callable[[Block], Any], which: slice = slice(None)) -> list[Any]:
        results = self.shuffle.map(partial(_on_block, self.changes, function), which)
        return [result for partition in results for result in partition]

    def sum(self, function: Callable[[Block], Any]) -> Any:
        with np.errstate(all="ignore"):
            return reduce(add, self._map(function))

    def transform(self, change: Callable[[Block], Block]) -> Rows:
        return replace(self, changes=(*self.changes, change))

    def stand_in(self, key: str) -> tuple[TermRows, Floats]:
        """There is one row for each column, from the triangular factor of the columns."""
        if key not in self._stand_ins:
            factors, count = self.sum(partial(_column_factor, key))
            factor = np.linalg.qr(np.vstack(factors), mode="r")
            z = factor.T * np.sqrt(len(factor) / count)
            self._stand_ins[key] = TermRows(z, np.zeros(len(factor), int), 1), np.ones(len(factor))
        return self._stand_ins[key]

    def growing_samples(self) -> Iterator[Block]:
        blocks: list[Block] = []
        start = 0
        count = self.shuffle.source.needed.npartitions
        while start < count and sum(map(len, blocks)) < _MOST_ROWS_GATHERED:
            stop = 2 * start + 1
            if more := list(filter(len, self._map(lambda block: block, slice(start, stop)))):
                blocks += more
                yield joined_blocks(blocks, keep_constants=True)
            start = stop

    def check_terms(self, latent: Latent) -> None:
        for finer, coarser in pairwise(latent.from_the_finest):
            cells = np.unique(np.concatenate(self._map(partial(_cells, finer.key, coarser.key))))
            if len(np.unique(cells // coarser.levels)) < len(cells):
                raise SpecError(
                    f"The levels of {finer.label!r} and {coarser.label!r} are crossed, so no "
                    "partition on Dask can hold whole groups of both. Give a pandas frame, or keep "
                    "one grouping. If labels are only reused within each outer group, nest them, "
                    "as in (1 | outer/inner)."
                )


def _column_factor(key: str, block: Block) -> tuple[list[Floats], float]:
    counts = block.full(block.outcomes.frequencies)
    columns = block.term_rows[key].z * np.sqrt(counts)
    return [np.linalg.qr(columns.T, mode="r")] if len(block) else [], float(counts.sum())


def _cells(finer: str, coarser: str, block: Block) -> Integers:
    """Return a number for each pair of levels that some row has."""
    inner = block.term_rows[finer]
    outer = block.term_rows[coarser]
    return np.unique(np.asarray(inner.codes) * outer.levels + np.asarray(outer.codes))
