"""A document as plain text, 80 columns wide."""

import re
import textwrap
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import zip_longest

from dualglm.report.document import (
    LONGEST_WORD,
    Block,
    Bullets,
    Equations,
    Finding,
    Heading,
    Paragraph,
    Table,
)
from dualglm.report.notation import as_unicode

WIDTH = 80
_WIDEST_WORDS = 30
_COMFORTABLE_LABELS = 14
_NARROWEST_LABELS = 4
_LABELS_WRAP_FROM = 20
_NARROW_TABLE = 60
_UNPRINTABLE = ("Cc", "Cs", "Zl", "Zp")
_GLUE = "\0"
"""Stands for a space at which no line may end. Printable text never holds it."""

LITERAL = r"""(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"""
"""The pattern of a Python string."""
DICTIONARY = rf"""\{{(?:{LITERAL}|[^{{}}'"])*\}}"""
BACKTICKED = r"`(?:[^`\\]|\\.)+`"
_OPTION = r"""--[a-z-]+[ =](?:'[^']*'|"[^"]*"|[\w@%+=:,./-])+"""
CODE_IN_PROSE = re.compile(
    rf"\w=(?:{LITERAL}|{DICTIONARY})|{_OPTION}(?: {_OPTION})*|'dualglm [^']*'|{BACKTICKED}"
)
"""What a reader may paste: a Python argument, options, a command, or a name in a formula."""


def printable(text: str) -> str:
    """On one line, and without the control characters that a terminal would obey."""
    return "".join(" " if unicodedata.category(c) in _UNPRINTABLE else c for c in text)


def code_lines(code: str) -> list[str]:
    """A line break stays, since it can be part of a quoted name."""
    return [printable(line) for line in code.split("\n")] if code else []


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    return sum(
        (not unicodedata.combining(c)) + (unicodedata.east_asian_width(c) in "WF") for c in text
    )


def wrap(text: str, first: str = "", rest: str = "", width: int = WIDTH) -> list[str]:
    return _fitted_lines(printable(text), first, rest, width, break_words=True)


def _fitted_lines(text: str, first: str, rest: str, width: int, break_words: bool) -> list[str]:
    for columns in range(width, 0, -1):  # Fewer characters fit when some are double-width.
        lines = textwrap.wrap(
            text,
            columns,
            initial_indent=first,
            subsequent_indent=rest,
            break_long_words=break_words,
            break_on_hyphens=False,
        )
        breakable = (line for line in lines if break_words or " " in line[len(first) :])
        if all(_width(line) <= width for line in breakable):
            break
    return lines


def _prose(text: str, first: str = "", rest: str = "") -> list[str]:
    """Wrap the text, but never within code, which would then fail when pasted."""
    text = printable(text)
    glued = CODE_IN_PROSE.sub(lambda code: code[0].replace(" ", _GLUE), text)
    lines = _fitted_lines(glued, first, rest, WIDTH, break_words=not CODE_IN_PROSE.search(text))
    return [line.replace(_GLUE, " ") for line in lines]


def render_text(title: str, blocks: Sequence[Block], spell: Callable[[str], str] = str) -> str:
    """`spell` may change the length of any text, so comes before the layout."""
    heading = wrap(spell(title))
    parts = [[*heading, "=" * max(map(_width, heading), default=0)]]
    parts += [_block(block, spell) for block in blocks]
    return "\n\n".join("\n".join(lines) for lines in parts if lines)


def _block(block: Block, spell: Callable[[str], str]) -> list[str]:
    match block:
        case Heading(text):
            return [*wrap(spell(text)), "-" * min(WIDTH, _width(spell(text)))]
        case Paragraph(text):
            return _prose(spell(text))
        case Finding(headline, detail, is_warning, code):
            prose = _prose(spell(f"{headline} {detail}"), "! " if is_warning else "* ", "  ")
            if not code:
                return prose
            start, *more = code_lines(spell(code))
            return [*prose, "", f"    {start}", *more]
        case Bullets(items):
            return [line for item in items for line in _prose(spell(item), "- ", "  ")]
        case Equations(lines):
            texts = (spell(f"{as_unicode(notation)}    {remark}") for notation, remark in lines)
            return [line for text in texts for line in wrap(text, "  ", "      ")]
        case Table():
            header, *rows = ([*map(spell, row)] for row in (block.header, *block.rows))
            drawn = list(_table(replace(block, header=header, rows=rows)))
            return [*drawn[1:], *_prose(spell(block.caption))]
    return []


def _table(table: Table) -> Iterator[str]:
    """The labels give up room first. Columns that still do not fit go in a further panel."""
    wanted = min(table.widths(_WIDEST_WORDS)[0], _COMFORTABLE_LABELS)
    for least in (wanted, min(wanted, _NARROWEST_LABELS)):
        if fitting := [each for each in table.layouts() if _room_for_labels(each) >= least]:
            table = fitting[0]
            break
    widths = _widths(table)
    room = _room_for_labels(table)
    if not fitting:
        runs = column_groups(widths, 0, table.joined)
        room = WIDTH - max(sum(widths[i] + 2 for i in run[1:]) for run in runs)
        if room < _NARROWEST_LABELS:
            table = replace(table, joined=())
            room = WIDTH - 2 - max(widths[1:])
    # A label that cannot wrap to this width has a line to itself, so takes up none.
    labels = (row[0] for row in (table.header, *table.rows) if not table.is_subheading(row))
    most = max(1, min(room, max(widths[0], min(_width(table.header[0]), _WIDEST_WORDS))))
    needed = max((_width(line) for text in labels for line in _label(text, most)), default=most)
    widths[0] = max(needed, _LABELS_WRAP_FROM) if most >= _LABELS_WRAP_FROM else needed
    for panel in column_groups(widths, WIDTH, table.joined):
        yield ""
        yield from _row(table, table.header, panel, widths, is_header=True)
        yield "  ".join("-" * widths[index] for index in panel)
        for row in table.rows:
            yield from wrap(row[0]) if table.is_subheading(row) else _row(table, row, panel, widths)


def _widths(table: Table) -> list[int]:
    """Allow for characters of double width, and give headings a little more room if there is it."""
    widths = table.widths(_WIDEST_WORDS)
    for column in range(1, len(widths)):
        texts = [line for row in table.rows for line in table.lines(row, column)]
        if not table.is_numeric(column):
            texts = [word for text in texts for word in text.split()]
        widest = max(map(_width, [*texts, *table.header[column].split()]), default=1)
        widths[column] = min(max(widths[column], widest), LONGEST_WORD)
    if sum(widths) < _NARROW_TABLE and sum(widths) + 5 * len(widths) < WIDTH:
        for column, heading in enumerate(table.header[1:], 1):
            lines = wrap(heading, width=widths[column] + 3)
            widths[column] = max([widths[column], *map(_width, lines)])
    return widths


def _room_for_labels(table: Table) -> int:
    return WIDTH - sum(width + 2 for width in _widths(table)[1:])


def _label(text: str, width: int) -> list[str]:
    """Return the lines of a label, or none if it would be broken or cramped in its column."""
    text = printable(text)
    pieces = text.split() if width >= _LABELS_WRAP_FROM else [text]
    return [] if any(_width(piece) > width for piece in pieces) else wrap(text, width=width)


def _row(
    table: Table, row: Sequence[str], panel: list[int], widths: list[int], is_header: bool = False
) -> Iterator[str]:
    cells = [_label(row[0], widths[0])]
    if not cells[0]:
        yield from wrap(row[0])
    for column in panel[1:]:
        lines = table.lines(row, column)
        cells.append([each for line in lines for each in wrap(line, width=widths[column])])
    if is_header:
        depth = max(map(len, cells))
        cells = [[""] * (depth - len(lines)) + lines for lines in cells]
    for texts in zip_longest(*cells, fillvalue=""):
        padded = (
            _pad(text, widths[column], table.is_numeric(column))
            for text, column in zip(texts, panel, strict=True)
        )
        if line := "  ".join(padded).rstrip():
            yield line


def column_groups(widths: Sequence[int], limit: int, joined: Sequence[int] = ()) -> list[list[int]]:
    """Groups of columns that each fit the limit, and each begin with the first."""
    runs: list[list[int]] = []
    for index in range(1, len(widths)):
        runs.append([*(runs.pop() if index in joined else ()), index])
    groups = [[0]]
    for run in runs:
        if len(groups[-1]) > 1 and sum(widths[i] + 2 for i in groups[-1] + run) - 2 > limit:
            groups.append([0])
        groups[-1] += run
    return groups


def _pad(text: str, width: int, right: bool) -> str:
    space = " " * (width - _width(text))
    return space + text if right else text + space
