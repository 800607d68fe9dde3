"""From columns of text to numbers, booleans, dates or labels, with no silent guess."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from dualglm.errors import listing
from dualglm.io.tables.dates import DATE_LIKE, DURATION, parse_dates

MISSING = ("NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>", ".")
_MISSING_AMONG_NUMBERS = ("None", "na")
_SPACERS = " '\u2019\u00a0\u202f\u2009"


def _number_pattern(decimal: str) -> str:
    spacer = f"[{_SPACERS}{',' if decimal == '.' else '.'}]"
    whole = rf"(\d+|[1-9]\d{{0,2}}({spacer}\d{{2,3}})*{spacer}\d{{3}})"
    return rf"[-+−]?(({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][-+]?\d+)?|[Ii]nf(inity)?)"


@dataclass
class _Column:
    name: str
    cells: pd.Series
    absent: pd.Series
    stored: pd.Series
    """Cells that are numbers already, whatever the decimal mark of the rest."""
    marks: set[str] = field(default_factory=set)
    """The decimal marks under which every cell is a number."""

    @property
    def typed(self) -> pd.Series:
        return self.cells[~(self.absent | self.stored)]


@dataclass
class Typer:
    """Types the columns of one table together, since they share a decimal mark."""

    delimiter: str
    decimal: str | None
    missing: Sequence[str] | None
    ambiguities: dict[str, str] = field(default_factory=dict)
    remarks: list[list[str]] = field(default_factory=list)

    def convert(
        self, body: pd.DataFrame, names: list[str], stored: pd.DataFrame | None
    ) -> list[pd.Series]:
        nothing = pd.Series(False, index=body.index)
        columns = [
            self._examine(
                name, body[key], nothing if stored is None else stored.loc[body.index, key]
            )
            for name, key in zip(names, body.columns, strict=True)
        ]
        proven = {mark for column in columns if len(column.marks) == 1 for mark in column.marks}
        return [self._convert(column, proven) for column in columns]

    def _examine(self, name: str, cells: pd.Series, stored: pd.Series) -> _Column:
        tokens = ["", *(MISSING if self.missing is None else self.missing)]
        wider = [*tokens, *(_MISSING_AMONG_NUMBERS if self.missing is None else ())]
        column = _Column(name, cells, cells.isin(wider), stored)
        typed = column.typed
        if not column.absent.all():
            marks = self.decimal or ".,"
            column.marks = {m for m in marks if typed.str.fullmatch(_number_pattern(m)).all()}
        if not column.marks:
            column.absent = cells.isin(tokens)
        return column

    def _convert(self, column: _Column, proven: set[str]) -> pd.Series:
        if column.absent.all():
            return pd.Series(np.nan, index=column.cells.index)
        text = column.cells.mask(column.absent)
        if not column.marks:
            return self._non_numeric(column, text)
        mark = self._decimal_mark(column, proven)
        if mark is None:
            return text
        plain = text.str.replace(f"[{_SPACERS}{',' if mark == '.' else '.'}]", "", regex=True)
        plain = plain.str.replace(",", ".").str.replace("−", "-").mask(column.stored, text)
        numbers = plain.astype("float64[pyarrow]").astype(float)
        if not plain.dropna().str.fullmatch(r"[-+]?\d+").all():
            return numbers
        if numbers.abs().max() < 2.0**53:
            return numbers if column.absent.any() else numbers.astype(np.int64)
        # Floats would merge identifiers as long as these.
        exact = plain.astype(object).dropna().map(int).astype(object).reindex(plain.index)
        return exact.astype("Int64") if numbers.abs().max() < 2.0**63 else exact

    def _decimal_mark(self, column: _Column, proven: set[str]) -> str | None:
        if len(column.marks) == 1:
            return next(iter(column.marks))
        typed = column.typed
        marked = typed[typed.str.contains("[.,]")]
        if not len(marked):
            return "."
        if len(proven) == 1:
            return next(iter(proven))
        # Every marked value has three digits after its mark, so it may be a thousands separator.
        example = marked.iloc[0]
        seen = "." if "." in example else ","
        # Decimals are written either padded or trimmed; "2,300" beside "750" is neither.
        grouped = len(marked) < len(typed) and marked.str.endswith("0").any()
        usual = "," if self.delimiter == ";" else "."
        if not proven and self.delimiter == "," and (seen == "." or grouped):
            return "."
        if not proven and seen == usual and not grouped:
            if seen == ",":
                message = (
                    f"In {column.name!r}, the comma of {example!r} was read as a decimal mark."
                )
                self.remarks.append(
                    ["reading", f"{message} To change that, set --decimal.", column.name]
                )
            return seen
        self.ambiguities[column.name] = (
            f"{column.name!r} is ambiguous: in {example!r} on line {marked.index[0]}, {seen!r} "
            "may be a decimal mark or a thousands separator. Name the file's decimal mark with "
            "the decimal option: --decimal . or --decimal ,"
        )
        return None

    def _non_numeric(self, column: _Column, text: pd.Series) -> pd.Series:
        present = text.dropna()
        if present.str.lower().isin(("true", "false")).all():
            truth = text.str.lower() == "true"
            return truth.astype("boolean").mask(column.absent) if column.absent.any() else truth
        if (dates := parse_dates(text)) is not None:
            return dates
        if (
            present.str.fullmatch(DURATION).any()
            and pd.to_timedelta(present, errors="coerce").notna().all()
        ):
            return pd.to_timedelta(text)
        if present.str.fullmatch(DATE_LIKE).mean() > 0.5:
            self.ambiguities[column.name] = (
                f"{column.name!r} holds dates such as {present.iloc[0]!r}, not all of which can be "
                "read without a guess. Write them as YYYY-MM-DD for a trend, or wrap the column in "
                "factor() for a level per date."
            )
        if self.missing is None and (lost := sorted(set(column.cells[column.absent]) - {""})):
            message = (
                f"In the text column {column.name!r}, {listing(lost)} was read as missing. If it "
                "is a level, set the na option to the codes that do mean missing (--na '' for "
                "none)."
            )
            self.remarks.append(["labels", message, column.name])
        return text
