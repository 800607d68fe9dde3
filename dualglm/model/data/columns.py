"""One frame's complete rows, as the values that expressions work on."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from dualglm.arrays import Integers, Mask
from dualglm.errors import DataError, suggestion
from dualglm.io.tables.provenance import Provenance
from dualglm.model.formula.evaluate import CONSTANTS
from dualglm.model.formula.scope import is_number
from dualglm.model.formula.values import Factor, column_value, plain_level


def missing_column(name: str, known: Iterable[object]) -> DataError:
    shown = [column for column in known if not str(column).startswith("(")]
    return DataError(f"The data have no column {name!r}. {suggestion(name, shown)}")


def is_ordered_dictionary(dtype: Any) -> bool:
    return bool(getattr(getattr(dtype, "pyarrow_dtype", None), "ordered", False))


def as_categorical(column: pd.Series) -> pd.Series:
    """Turn one of Arrow's ordered dictionaries into the pandas type that means the same."""
    import pyarrow

    values = pyarrow.array(column.array).to_pandas()
    return pd.Series(values.array, column.index, name=column.name)


@dataclass(frozen=True)
class Columns:
    frame: pd.DataFrame
    positions: Integers | None = None
    """These rows of the frame are in use. None stands for all of them."""
    gaps: Mapping[str, int] = field(default_factory=dict)
    """This counts the missing values of each column that has any."""
    provenance: Provenance | None = None
    _values: dict[str, Any] = field(default_factory=dict)
    _settings: Mapping[str, Any] = field(default_factory=dict)
    """These are the values given to `setting`, before they became floats."""
    _series: dict[str, pd.Series] = field(default_factory=dict)
    """These are views of the frame's columns, which pandas is slow to make."""

    @classmethod
    def complete(
        cls,
        frame: pd.DataFrame,
        names: Iterable[str],
        provenance: Provenance | None = None,
        open_ended: Collection[str] = (),
    ) -> "Columns":
        """Keep the rows that have a value in each of the named columns.

        Of the columns that are `open_ended`, a row needs a value in only one.
        """
        gaps = {}
        values = {}
        series = {}
        lacking: Mask | None = None
        for name in names:
            if name not in frame.columns:
                raise missing_column(name, frame.columns)
            column = series[name] = frame[name]
            if column.dtype == np.int64:
                continue
            if column.dtype == np.float64:
                values[name] = column.to_numpy()
                with np.errstate(all="ignore"):
                    if not np.isnan(values[name] @ values[name]):  # The quickest test for a gap.
                        continue
                absent = np.isnan(values[name])
            else:
                absent = np.asarray(pd.isna(column.array))
                if isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind == "f":
                    absent = np.isnan(column.to_numpy(np.float64, na_value=np.nan))
            if name in open_ended and absent.any():
                absent = frame[list(open_ended)].isna().to_numpy().all(axis=1)
            if absent.any():
                gaps[name] = int(absent.sum())
                lacking = absent if lacking is None else lacking | absent
        if lacking is None:
            return cls(frame, None, gaps, provenance, values, _series=series)
        return cls(frame, np.flatnonzero(~lacking), gaps, provenance)

    def __len__(self) -> int:
        return len(self.frame) if self.positions is None else len(self.positions)

    def has(self, name: str) -> bool:
        return name in self._values or name in self.frame.columns or name in CONSTANTS

    def __getitem__(self, name: str) -> Any:
        if name in self._values:
            return self._values[name]
        if name not in self.frame.columns:
            if name in CONSTANTS:
                return CONSTANTS[name]
            raise missing_column(name, self.frame.columns)
        value = column_value(self._column(name), name)
        if isinstance(value, Factor):
            self._values[name] = value
        return value

    def _column(self, name: str) -> pd.Series:
        if name not in self._series:
            self._series[name] = self.frame[name]
        column = self._series[name]
        return column if self.positions is None else column.iloc[self.positions]

    def stored(self, name: str) -> Any:
        if name not in self._settings and name not in self.frame.columns:
            return None
        if isinstance(self[name], Factor) or self[name].dtype == bool:
            return None
        if name in self._settings:
            return np.broadcast_to(self._settings[name], len(self))
        column = self._column(name)
        is_decimal = pd.api.types.infer_dtype(column) == "decimal"
        return self[name] if is_decimal else column

    def row(self, position: int) -> str:
        return self.frame_row(position if self.positions is None else self.positions[position])

    def frame_row(self, position: int) -> str:
        name = self.frame.index[position]
        place = self.provenance.place(position) if self.provenance else ""
        return f"row {name!r}{place}" if isinstance(name, str) else f"row {name}{place}"

    def first_text(self, name: str) -> str:
        """Say where a text column first holds a non-number, even in a dropped row."""
        if name not in self.frame.columns:
            return ""
        whole = Columns.complete(self.frame, [name], self.provenance)
        factor = whole[name]
        if not isinstance(factor, Factor):
            return ""
        strays = np.array([not is_number(text) for text in factor.labels])[factor.codes]
        if not strays.any():
            return ""
        first = int(np.argmax(strays))
        return f"{whole.row(first)} has {factor.labels[factor.codes[first]]!r}"

    def frame_positions(self) -> Integers:
        return np.arange(len(self.frame)) if self.positions is None else self.positions

    def take(self, which: Any) -> "Columns":
        return replace(self, positions=self.frame_positions()[which], _values={}, _settings={})

    def setting(self, settings: Mapping[str, Any]) -> "Columns":
        """Return the same rows, with some columns set to a constant or to other values."""
        values = dict(self._values)
        for name, value in settings.items():
            if isinstance(value, str):
                value = Factor(np.zeros(len(self), np.int8), (plain_level(value),), name)
            elif not isinstance(value, Factor):
                kind = bool if np.asarray(value).dtype == bool else np.float64
                value = np.broadcast_to(np.asarray(value, kind), len(self))
            values[name] = value
        return replace(self, _values=values, _settings={**self._settings, **settings})


def invented_rows(count: int, settings: Mapping[str, Any]) -> Columns:
    """Make rows that come from no table, for evaluating a model at chosen values."""
    return Columns(pd.DataFrame(index=pd.RangeIndex(count))).setting(settings)
