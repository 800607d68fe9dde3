"""From columns of text to numbers, booleans, dates or labels, with no silent guess."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from dualglm.errors import listing
from dualglm.io.tables.dates import DATE_LIKE, DURATION, parse_dates
from dualglm.io.tables.provenance import Provenance
from dualglm.io.tables.typed import without_gap_codes

MISSING = ("NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>", ".")
_MISSING_AMONG_NUMBERS = ("None", "na")
_SPACERS = " '\u2019\u00a0\u202f\u2009"
_FULL_WIDTH_SIGNS = str.maketrans("．，－＋", ".,-+")


def _number_pattern(decimal: str) -> str:
    spacer = f"[{_SPACERS}{',' if decimal == '.' else '.'}]"
    whole = rf"(\d+|[1-9]\d{{0,2}}({spacer}\d{{2,3}})*{spacer}\d{{3}})"
    return rf"[-+−]?(({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][-+]?\d+)?|[Ii]nf(inity)?)"


def _in_ascii_digits(cells: pd.Series) -> pd.Series:
    """Respell the digits of other scripts, such as the full-width ones of East Asian keyboards."""

    def respelled(text: str) -> str:
        digits = re.sub(r"\d", lambda digit: str(unicodedata.decimal(digit[0])), text)
        return digits.translate(_FULL_WIDTH_SIGNS)

    foreign = cells[cells.str.contains(r"[^\x00-\x7f]")]
    if foreign.empty:
        return cells
    spellings = {text: respelled(text) for text in foreign.unique()}
    return cells.mask(cells.index.isin(foreign.index), foreign.map(spellings))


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
    provenance: Provenance = field(default_factory=Provenance)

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
        converted = (self._convert(column, proven) for column in columns)
        return [without_gap_codes(column, self.missing or ()) for column in converted]

    def numbers(self, body: pd.DataFrame, stored: pd.DataFrame | None) -> pd.DataFrame:
        """Return the numeric columns alone, and keep no remark about them."""
        trial = Typer(self.delimiter, self.decimal, self.missing)
        columns = trial.convert(body, list(map(str, body.columns)), stored)
        numeric = [column.astype(float) for column in columns if column.dtype.kind in "iuf"]
        return pd.DataFrame(dict(enumerate(numeric)), index=body.index)

    def _examine(self, name: str, cells: pd.Series, stored: pd.Series) -> _Column:
        tokens = ["", *(MISSING if self.missing is None else self.missing)]
        wider = [*tokens, *(_MISSING_AMONG_NUMBERS if self.missing is None else ())]
        column = _Column(name, _in_ascii_digits(cells), cells.isin(wider), stored)
        typed = column.typed
        if not column.absent.all():
            marks = self.decimal or ".,"
            column.marks = {m for m in marks if typed.str.fullmatch(_number_pattern(m)).all()}
        if not column.marks:
            return _Column(name, cells, cells.isin(tokens), stored)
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
        """Return the column's decimal mark, or record why it cannot be known."""
        marked = column.typed[column.typed.str.contains("[.,]")]
        if marked.empty:
            return "."
        example = marked.iloc[0]
        if len(column.marks) == 1:
            mark: str | None = min(column.marks)
            is_surprising = self.delimiter == ","
        else:
            # Decimals are written either padded or trimmed; "2,300" beside "750" is neither.
            is_grouped = len(marked) < len(column.typed) and marked.str.endswith("0").any()
            mark = self._mark_of_file("." if "." in example else ",", is_grouped, proven)
            is_surprising = not proven
        if mark is None:
            self.provenance.ambiguities[column.name] = (
                f"{column.name!r} is ambiguous: the mark in {example!r} on line {marked.index[0]} "
                "may be a decimal mark or a thousands separator. Name the file's decimal mark with "
                "the decimal option: --decimal . or --decimal ,"
            )
        elif mark == "," and is_surprising and self.decimal is None:
            message = (
                f"In {column.name!r}, whose values include {example!r}, the comma was read as a "
                "decimal mark. To change that, set --decimal."
            )
            self.provenance.remark("reading", message, column.name)
        return mark

    def _mark_of_file(self, seen: str, is_grouped: bool, proven: set[str]) -> str | None:
        """Choose for a column in which the `seen` mark always has three digits after it.

        Another column's "1,2" may be a list and its "250.01" a code, so the marks that other
        columns have `proven` never make a thousands separator without a second sign of one.
        """
        if self.delimiter == ",":
            if seen == ".":
                return None if proven == {","} else "."
            return "." if "," not in proven and (proven or is_grouped) else None
        if is_grouped:
            return min(proven) if len(proven) == 1 else None
        usual = "," if self.delimiter == ";" else "."
        return seen if (proven or {usual}) == {seen} else None

    def _non_numeric(self, column: _Column, text: pd.Series) -> pd.Series:
        present = text.dropna()
        if present.str.lower().isin(("true", "false")).all():
            truth = text.str.lower() == "true"
            return truth.astype("boolean").mask(column.absent) if column.absent.any() else truth
        if (dates := parse_dates(text)) is not None:
            return dates
        has_a_duration = present.str.fullmatch(DURATION).any()
        if has_a_duration and pd.to_timedelta(present, errors="coerce").notna().all():
            return pd.to_timedelta(text)
        if present.str.fullmatch(DATE_LIKE).mean() > 0.5:
            self.provenance.ambiguities[column.name] = (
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
            self.provenance.remark("labels", message, column.name)
        return text
