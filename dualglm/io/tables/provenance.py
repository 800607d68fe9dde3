"""What the reader knows of a table that the frame cannot hold: its lines, doubts and choices."""

from bisect import bisect_right
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field, replace

import pandas as pd

from dualglm.errors import DataError, Note

_KEY = "dualglm"


@dataclass(frozen=True)
class Provenance:
    rows: int = 0
    lines: list[list[int]] = field(default_factory=list)
    """Pairs of row and line number, wherever the lines skip."""
    ambiguities: dict[str, str] = field(default_factory=dict)
    """By column, why it was left as text; an error only if the column is used."""
    remarks: list[list[str]] = field(default_factory=list)
    """Each a note's code, its message and the column it concerns, or "" for the whole table."""
    value_codes: dict[str, dict[str, str]] = field(default_factory=dict)
    """By column whose value labels became its levels, the code that each level had in the file."""

    def remark(self, code: str, message: str, column: str = "") -> None:
        self.remarks.append([code, message, column])

    def attach(self, frame: pd.DataFrame) -> pd.DataFrame:
        frame.attrs[_KEY] = asdict(replace(self, rows=len(frame)))
        return frame

    @classmethod
    def of(cls, frame: pd.DataFrame) -> "Provenance | None":
        """What still holds of a frame that may have been edited since it was read."""
        try:
            found = cls(**frame.attrs[_KEY])
        except (KeyError, TypeError):
            return None
        texts = {
            name for name, dtype in frame.dtypes.items() if pd.api.types.is_string_dtype(dtype)
        }
        return replace(
            found,
            lines=found.lines if frame.index.equals(pd.RangeIndex(found.rows)) else [],
            ambiguities={name: why for name, why in found.ambiguities.items() if name in texts},
        )

    def place(self, position: int) -> str:
        if not self.lines:
            return ""
        row, line = self.lines[bisect_right(self.lines, position, key=lambda pair: pair[0]) - 1]
        return f" (line {line + position - row} of the file)"

    def require_clear(self, names: Iterable[str]) -> None:
        for name in names:
            if name in self.ambiguities:
                raise DataError(self.ambiguities[name])

    def notes(self, used: Iterable[str]) -> list[Note]:
        concerned = {"", *used}
        return [
            Note(code, message, (name,) if name else ())
            for code, message, name in self.remarks
            if name in concerned
        ]
