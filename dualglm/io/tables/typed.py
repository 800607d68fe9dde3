"""Columns whose types a file records: their value labels, dates and codes for a gap."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from dualglm.errors import listing
from dualglm.io.tables.provenance import Provenance

SECONDS_IN_A_DAY = 86_400
_CALENDAR_SECONDS = (-62_135_596_800, 253_402_300_800)
"""From the start of the year 1 to the end of 9999, counted from 1970."""


@dataclass(frozen=True)
class Clock:
    """How a column's numbers count time."""

    seconds_in_unit: float
    origin: str | None = None
    """The date that zero stands for. A duration has none."""


def is_coded_gap(column: pd.Series, codes: Sequence[str]) -> pd.Series:
    """Mark the values that one of the codes spells, so that "-99" finds -99.0 too."""
    texts = pd.Series(list(codes), dtype=object)
    if column.dtype.kind == "M":
        days = texts[texts.str.match(r"\d{4}-\d\d-\d\d").astype(bool)]
        return column.astype(str).str.removesuffix(" 00:00:00").isin(days)
    numbers = pd.to_numeric(texts, errors="coerce").dropna()
    if column.dtype.kind == "f":  # Single precision holds 99.9 as another number than double does.
        return column.isin(numbers.astype(f"f{column.dtype.itemsize}"))
    if column.dtype.kind in "iu":
        return column.isin(numbers)
    spellings = set(codes) if column.dtype.kind == "b" else {*codes, *numbers}
    values = column.astype(object)
    return values.map(lambda value: np.isscalar(value) and value in spellings).astype(bool)


def without_gap_codes(column: pd.Series, codes: Sequence[str]) -> pd.Series:
    """Return the column with a gap wherever it held one of the codes."""
    if not codes or not (is_gap := is_coded_gap(column, codes)).any():
        return column
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.set_categories(column.cat.categories.drop(list(column[is_gap].unique())))
    return column.mask(is_gap)


@dataclass
class TypedTable:
    """Collects the columns of one file, with what the reader has to say about them."""

    file_name: str
    gap_codes: Sequence[str]
    columns: list[pd.Series] = field(default_factory=list)
    provenance: Provenance = field(default_factory=Provenance)

    def add(self, column: pd.Series) -> None:
        self.columns.append(without_gap_codes(column, self.gap_codes))

    def add_unusable(self, column: pd.Series, reason: str) -> None:
        """Keep a column as text, which is an error only in a model that uses it."""
        name = str(column.name)
        self.provenance.ambiguities[name] = f"{name!r} in {self.file_name!r} {reason}"
        self.columns.append(column.astype("string"))

    def add_times(self, column: pd.Series, clock: Clock) -> None:
        """Add dates or durations, from the numbers that stand for them."""
        column = without_gap_codes(column, self.gap_codes)
        origin = np.datetime64(clock.origin or "1970-01-01", "s").astype(np.int64)
        seconds = column.astype(float) * clock.seconds_in_unit + origin
        is_beyond = seconds.notna() & ~seconds.between(*_CALENDAR_SECONDS, inclusive="left")
        if is_beyond.any():
            self.add_unusable(
                column,
                f"holds a time beyond the years 1 to 9999, stored as {column[is_beyond].iloc[0]} "
                f"in row {is_beyond.argmax() + 1}. Correct it, or list that number in the na "
                "option (--na).",
            )
            return
        kind = "datetime64[us]" if clock.origin else "timedelta64[us]"
        microseconds = np.round(seconds.to_numpy() * 1e6)
        self.add(pd.Series(microseconds.astype("timedelta64[us]").view(kind), name=column.name))

    def add_labelled(self, column: pd.Series, labels: Mapping[Any, str]) -> None:
        """Add a factor in the order of its codes if every value has a label, else the codes."""
        name = str(column.name)
        gaps = [code for code, label in labels.items() if label in self.gap_codes]
        column = without_gap_codes(column.mask(column.isin(gaps)), self.gap_codes)
        codes = sorted(column.dropna().unique())
        used = {code: labels[code].strip() for code in codes if labels.get(code, "").strip()}
        if used and len(used) == len(codes):
            levels = _distinct(used)
            self.provenance.value_codes[name] = {x: _spelled(code) for code, x in levels.items()}
            column = column.map(levels).astype(pd.CategoricalDtype(list(levels.values())))
        elif used:
            shown = listing(f"{_spelled(code)} = {label}" for code, label in used.items())
            message = (
                f"Only some values of {name!r} have labels ({shown}), so its codes are used as "
                "they are. If a label means missing, list it in the na option (--na); for levels "
                "write factor()."
            )
            self.provenance.remark("labels", message, name)
        self.columns.append(column)

    def frame(self) -> pd.DataFrame:
        frame = pd.concat(self.columns, axis=1) if self.columns else pd.DataFrame()
        return self.provenance.attach(frame)


def _spelled(code: Any) -> str:
    return code if isinstance(code, str) else str(code).removesuffix(".0")


def _distinct(labels: dict[Any, str]) -> dict[Any, str]:
    """Add the code to each label that several codes share, since they are different groups."""
    uses = Counter(labels.values())
    distinct = {
        code: label if uses[label] == 1 else f"{label} ({_spelled(code)})"
        for code, label in labels.items()
    }
    return distinct if distinct == labels else _distinct(distinct)
