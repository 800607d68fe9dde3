"""Data in the partitions of a Dask frame, which need never be in memory at once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pandas as pd

from dualglm.arrays import Floats
from dualglm.errors import DataError
from dualglm.model.data.columns import Columns
from dualglm.model.data.encoder import Encoder
from dualglm.model.data.grouping import GroupedRows, Shuffle
from dualglm.model.data.passes import Hidden, over_partitions
from dualglm.model.data.rows import Block, MemoryRows, Rows, add, joined_blocks
from dualglm.model.data.sources import Source

_NUMBERS_IN_THE_SAMPLE = 10_000_000
_FEWEST_ROWS_TO_SAMPLE = 200_000
_LEAST_STRIDE = 10
_PIECES_IN_A_BLOCK = 32


class Partitioned(Source):
    @cached_property
    def _partitions(self) -> list[Any]:
        return self.needed.to_delayed()

    def _on_frames(self, function: Callable[[Columns], Any]) -> Hidden:
        complete_rows = self.complete_rows
        return Hidden(lambda frame: function(complete_rows(frame)))

    def map(self, function: Callable[[Columns], Any]) -> list[Any]:
        return over_partitions(self._on_frames(function), self._partitions)

    def first(self, function: Callable[[Columns], Any]) -> Any:
        on_frames = self._on_frames(function)
        results = (over_partitions(on_frames, [each])[0] for each in self._partitions)
        return next(result for result in results if result is not None)

    def _in_whole_groups(self, encoder: Encoder) -> Rows:
        return GroupedRows(Shuffle(self, encoder))

    def _in_any_blocks(self, encoder: Encoder) -> Rows:
        return _PartitionedRows(self, encoder)

    def per_row(self, function: Callable[[Columns], Floats], names: Sequence[str]) -> Any:
        def framed(columns: Columns) -> pd.DataFrame:
            return pd.DataFrame(function(columns), index=columns.frame.index, columns=list(names))

        meta = pd.DataFrame(index=self.needed._meta.index, columns=list(names), dtype=float)
        return self.needed.map_partitions(self._on_frames(framed), meta=meta)


@dataclass(frozen=True)
class Absent(Partitioned):
    """This stands for a saved fit's partitioned data, which are no longer where they were."""

    reason: str = ""

    @cached_property
    def needed(self) -> Any:
        raise DataError(f"This needs the fit's own data, but {self.reason}. Give other data.")


@dataclass(frozen=True)
class _PartitionedRows(Rows):
    """Blocks are rebuilt on every pass, so no more than a partition need be in memory."""

    source: Source
    encoder: Encoder
    changes: tuple[Callable[[Block], Block], ...] = ()
    sample: MemoryRows | None = None
    """These evenly spaced rows stand in for the whole where a rough answer will do."""

    def sum(self, function: Callable[[Block], Any]) -> Any:
        encoder = self.encoder
        changes = self.changes

        def total(columns: Columns) -> Any:
            blocks = encoder.stream(columns)
            for change in changes:
                blocks = map(change, blocks)
            return reduce(add, map(function, blocks))

        with np.errstate(all="ignore"):
            return self.source.sum(total)

    def transform(self, change: Callable[[Block], Block]) -> Rows:
        return replace(self, changes=(*self.changes, change), sample=None)

    def first_sum(self, function: Callable[[Block], Any], size: int) -> tuple[Any, Rows]:
        if size < _FEWEST_ROWS_TO_SAMPLE:
            return self.sum(function), self
        stride = size * self.encoder.numbers_in_a_row // _NUMBERS_IN_THE_SAMPLE
        odd_stride = max(stride, _LEAST_STRIDE) | 1

        def with_piece(block: Block) -> tuple[Any, list[Block]]:
            # Indices make a copy, where a slice would keep the whole block alive.
            return function(block), [block.take(np.arange(0, len(block), odd_stride))]

        total, pieces = self.sum(with_piece)
        starts = range(0, len(pieces), _PIECES_IN_A_BLOCK)
        blocks = [joined_blocks(pieces[at : at + _PIECES_IN_A_BLOCK], True) for at in starts]
        return total, replace(self, sample=MemoryRows(blocks))

    def subsample(self, count: int) -> Rows | None:
        """Return the whole sample, since a pass over the partitions costs so much more."""
        return self.sample if self.sample and 4 * self.sample.sum(len) > count else None
