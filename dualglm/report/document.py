"""What a report says, apart from how it is shown. All text in it is plain text."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

LONGEST_WORD = 60
"""No column is widened for a longer word than this."""
_BEFORE_AN_INTERVAL = re.compile(r" (?=\((?:\S+ to \S+|reference)\)$)")


@dataclass(frozen=True)
class Heading:
    text: str
    folded: bool = False
    """Whether a page shows its section only on request."""


@dataclass(frozen=True)
class Paragraph:
    text: str


@dataclass(frozen=True)
class Finding:
    """Something that a reader must not miss."""

    headline: str
    detail: str = ""
    is_warning: bool = False
    code: str = ""
    """A line to paste, which every format keeps whole and apart from the prose."""


@dataclass(frozen=True)
class Bullets:
    items: Sequence[str]


@dataclass(frozen=True)
class Table:
    """The first column labels the rows; `words` lists any others that are not numbers.

    A cell of numbers may have several lines.
    """

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    caption: str = ""
    words: Sequence[int] = ()
    joined: Sequence[int] = ()
    """Columns that must stay beside the one before them."""
    tests: Sequence[int] = ()
    """Columns of p-values, each of which may go beneath the estimate before it."""

    def is_numeric(self, column: int) -> bool:
        return column > 0 and column not in self.words

    @staticmethod
    def is_subheading(row: Sequence[str]) -> bool:
        return len(row) > 1 and not any(row[1:])

    def lines(self, row: Sequence[str], column: int) -> list[str]:
        return row[column].split("\n") if self.is_numeric(column) else [row[column]]

    def widths(self, widest_words: int) -> list[int]:
        """In characters, where words and headings may wrap, but only at their spaces."""
        rows = [row for row in self.rows if not self.is_subheading(row)]
        widths = []
        for column, heading in enumerate(self.header):
            lines = [line for row in rows for line in self.lines(row, column)]
            size = max(map(len, lines), default=1)
            if not self.is_numeric(column):
                size = min(size, widest_words)
            words = (word for text in (heading, *lines) for word in text.split())
            widths.append(max(size, min(max(map(len, words), default=1), LONGEST_WORD)))
        return widths

    def layouts(self) -> Iterator["Table"]:
        """Yield it as it is; with intervals under their estimates; and with p-values too."""
        yield self
        rows = [
            [_BEFORE_AN_INTERVAL.sub("\n", x) if self.is_numeric(i) else x for i, x in enumerate(r)]
            for r in self.rows
        ]
        yield replace(self, rows=rows)
        if not self.tests:
            return
        rows = [list(row) for row in rows]
        for row in rows:
            for column in (column for column in self.tests if row[column]):
                relation = "< " if row[column].startswith("<") else "= "
                row[column - 1] += f"\np {relation}{row[column].removeprefix('<')}"
        kept = [column for column in range(len(self.header)) if column not in self.tests]
        header, *rows = ([row[column] for column in kept] for row in (self.header, *rows))
        words, joined = (
            [kept.index(column) for column in columns if column in kept]
            for columns in (self.words, self.joined)
        )
        yield Table(header, rows, self.caption, words, joined)

    def fitted(self, fits: Callable[["Table"], bool]) -> "Table":
        """Return the first layout that fits. If none does, it is the table as it is."""
        return next(filter(fits, self.layouts()), self)


@dataclass(frozen=True)
class Figure:
    """`draw` fills a matplotlib figure, and is called only by a format that shows pictures."""

    caption: str
    draw: Callable[[Any], None]


@dataclass(frozen=True)
class Equations:
    """Each line is notation of ours, which every format sets in its own way, and a remark."""

    lines: Sequence[tuple[str, str]]


Block = Heading | Paragraph | Finding | Bullets | Table | Figure | Equations


@dataclass(frozen=True)
class Document:
    title: str
    blocks: Sequence[Block]
    table: pd.DataFrame
    """The main table at full precision, for CSV and JSON."""
    data: dict[str, Any] = field(default_factory=dict)
    """What else the JSON holds."""
    appendix: Sequence[Block] = ()
    """Matter for a saved report, too long for a terminal or notebook."""

    @property
    def all_blocks(self) -> list[Block]:
        return [*self.blocks, *self.appendix]

    def reworded(self, change: Callable[[str], str]) -> "Document":
        """With a change made to all that gives advice."""

        def changed(block: Block) -> Block:
            match block:
                case Finding():
                    return replace(block, detail=change(block.detail), code=change(block.code))
                case Paragraph():
                    return Paragraph(change(block.text))
                case Bullets():
                    return Bullets([*map(change, block.items)])
                case Table():
                    return replace(block, caption=change(block.caption))
            return block

        return replace(
            self, blocks=[*map(changed, self.blocks)], appendix=[*map(changed, self.appendix)]
        )
