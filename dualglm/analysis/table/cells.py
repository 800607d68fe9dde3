"""The columns of a table for a journal: each model's estimates, with what stands beside them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dualglm.analysis.table.counts import TOTALS
from dualglm.report import numbers
from dualglm.report.document import Table
from dualglm.results.uncertainty.base import LIMITS


def _total(value: float) -> str:
    if np.isnan(value):
        return ""
    return f"{value:,.0f}" if value % 1 == 0 or value >= 100 else numbers.significant(value)


def _probability(value: float) -> str:
    return ">0.999" if value > 0.999 else "<0.001" if value < 0.001 else numbers.fixed(value, 3)


_BESIDE: dict[str, tuple[str, Any]] = {
    **{name: (name.capitalize(), _total) for name in TOTALS},
    "p_value": ("p", numbers.journal_p),
    "probability": ("probability", _probability),
    "letters": ("letters", str),
}


def table_row(part: str, term: str, label: str, **cells: Any) -> dict[str, Any]:
    """Return a row of the table of coefficients. A curve has a `shape` in place of an estimate."""
    unknown = dict.fromkeys((*LIMITS, "p_value"), np.nan)
    blank = {"measure": "", "is_reference": False, **unknown, "holds_at": ""}
    return {"part": part, "term": term, "label": label, **blank, **cells}


class Source(NamedTuple):
    """One model, by one engine."""

    name: str
    heading: str
    fields: tuple[str, ...]
    """Those of these that are totals, tests or letters get columns beside the estimates."""

    @property
    def columns(self) -> list[str]:
        beside = [name for name in _BESIDE if name in self.fields]
        return sorted(["estimate", *beside], key=lambda name: name not in TOTALS)


@dataclass(frozen=True)
class Layout:
    sources: Sequence[Source]

    def row(self, label: str, texts: Mapping[int, str]) -> list[str]:
        """Return a row that has texts in place of some sources' estimates. With none, it heads."""
        cells = (
            texts.get(place, "") if column == "estimate" else ""
            for place, source in enumerate(self.sources)
            for column in source.columns
        )
        return [label, *cells]

    def estimates(self, label: str, rows: Mapping[int, Any], decimals: int) -> list[str]:
        """Return a row from the sources that have one, which `rows` holds by their places."""
        cells = (
            _cell(rows[place], column, decimals) if place in rows else ""
            for place, source in enumerate(self.sources)
            for column in source.columns
        )
        return [label, *cells]

    def table(self, rows: list[list[str]], caption: str) -> Table:
        header = [""]
        joined: list[int] = []
        for source in self.sources:
            start = len(header)
            is_second_engine = source.name.endswith("posterior") and start > 1
            titles = {name: title for name, (title, _) in _BESIDE.items()}
            titles["estimate"] = source.heading[0].upper() + source.heading[1:]
            if source.name:
                titles["estimate"] = f"{source.name}: {source.heading}"
            header += [titles[column] for column in source.columns]
            joined += range(start + (not is_second_engine), len(header))
        tests = [place for place, title in enumerate(header) if title == "p"]
        return Table(header, rows, caption, joined=joined, tests=tests)


def _cell(row: Any, column: str, decimals: int) -> str:
    if column != "estimate":
        return _BESIDE[column][1](row[column])
    if isinstance(row.get("shape"), str):
        return row["shape"]
    if row.get("is_reference"):
        return f"{row['estimate']:g} (reference)"
    return numbers.with_interval([row.get(name, np.nan) for name in LIMITS], decimals)
