"""The user's data, frozen, and what can be asked of them wherever they are held."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, reduce
from typing import Any, ClassVar

import pandas as pd

from dualglm.arrays import Floats
from dualglm.errors import DataError
from dualglm.io.tables.provenance import Provenance
from dualglm.model.data.columns import Columns, missing_column
from dualglm.model.data.encoder import Encoder
from dualglm.model.data.rows import MemoryRows, Rows, add
from dualglm.model.data.threads import quietly


@dataclass(frozen=True)
class Source(ABC):
    frame: Any
    provenance: Provenance | None = None
    used: tuple[str, ...] = ()
    """A gap in any of these columns drops the row."""
    also: tuple[str, ...] = field(default=(), kw_only=True)
    """These columns are read too, but their gaps drop no row."""
    open_ended: tuple[str, ...] = field(default=(), kw_only=True)
    """These used columns are the limits of an interval, and only a gap in all drops the row."""
    is_reduced: bool = field(default=False, kw_only=True)
    """This is true if a saved fit left out the columns that its model does not use."""
    is_subset: bool = field(default=False, kw_only=True)
    """This is true of some rows of a table that was checked, which may lack any level."""
    path: str | None = field(default=None, kw_only=True)
    """Partitioned data can be read again from this folder."""
    in_memory: ClassVar[bool] = False

    @cached_property
    def names(self) -> list[str]:
        return self.frame.columns.to_numpy().tolist()

    def missing_column(self, name: str) -> DataError:
        if not self.is_reduced:
            return missing_column(name, self.names)
        return DataError(
            f"The data have no column {name!r}: this fit was saved with only the columns that its "
            "model uses. Save it with columns='all', or give its Spec the whole table by "
            "spec.replace(data=...)."
        )

    def using(self, names: Sequence[str]) -> "Source":
        return replace(self, used=tuple(names))

    @cached_property
    def needed(self) -> Any:
        """This is the table, cut down to the columns that are read."""
        return self.frame[list(dict.fromkeys(self.used + self.also))]

    @property
    def complete_rows(self) -> Callable[..., Columns]:
        """This finds any frame's complete rows. It holds no data, so may be sent to a worker."""
        return partial(Columns.complete, names=self.used, open_ended=self.open_ended)

    def rows(self, encoder: Encoder) -> Rows:
        """A group's rows are integrated together, so they stay in one block."""
        has_groups = any(term.is_redrawn for term in encoder.latent)
        return self._in_whole_groups(encoder) if has_groups else self._in_any_blocks(encoder)

    def _in_whole_groups(self, encoder: Encoder) -> Rows:
        return MemoryRows([self._in_any_blocks(encoder).collect(compact=True)])

    def _in_any_blocks(self, encoder: Encoder) -> Rows:
        return MemoryRows([block for blocks in self.map(encoder.blocks) for block in blocks])

    @abstractmethod
    def map(self, function: Callable[[Columns], Any]) -> list[Any]:
        """Apply the function to each partition's complete rows."""

    @abstractmethod
    def per_row(self, function: Callable[[Columns], Floats], names: Sequence[str]) -> Any:
        """Make a frame on the data's index from the function's rows for each partition."""

    def first(self, function: Callable[[Columns], Any]) -> Any:
        return next(result for result in self.map(function) if result is not None)

    def sum(self, function: Callable[[Columns], Any]) -> Any:
        """Total the function's results, by `add`, over the partitions that have rows."""
        results = self.map(lambda columns: [function(columns)] if len(columns) else [])
        return reduce(add, (result for partition in results for result in partition))


@dataclass(frozen=True)
class InMemory(Source):
    in_memory = True

    @cached_property
    def columns(self) -> Columns:
        return self.complete_rows(self.frame, provenance=self.provenance)

    def map(self, function: Callable[[Columns], Any]) -> list[Any]:
        return [quietly(function, self.columns)]

    def per_row(self, function: Callable[[Columns], Floats], names: Sequence[str]) -> Any:
        return pd.DataFrame(self.map(function)[0], index=self.frame.index, columns=list(names))
