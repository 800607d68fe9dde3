"""A document as a Word file or a workbook. All text stays text, and never becomes a formula."""

import io
import math
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from itertools import chain
from numbers import Real
from typing import Any, BinaryIO

import pandas as pd

from dualglm.errors import DataError
from dualglm.report.data import flat_table
from dualglm.report.document import (
    Block,
    Bullets,
    Document,
    Equations,
    Figure,
    Finding,
    Heading,
    Paragraph,
    Table,
)
from dualglm.report.html import drawn
from dualglm.report.notation import as_unicode
from dualglm.report.text import code_lines, column_groups, printable

_WIDEST_WORDS = 22
_MOST_STRETCH = 1.4
"""In Word, columns widen by up to this factor to fill the page."""
_NARROWEST_COLUMN = 13
_WIDEST_COLUMN = 50
"""In a worksheet, in characters."""


def _clean(text: str) -> str:
    """XML cannot hold control characters, or these two."""
    return printable(text).translate({0xFFFE: None, 0xFFFF: None})


def _lines(block: Block) -> list[str]:
    match block:
        case Heading(text) | Paragraph(text):
            return [text]
        case Finding(headline, detail, code=code):
            return [f"{headline} {detail}", *code_lines(code)]
        case Bullets(items):
            return list(items)
        case Equations(lines):
            return [f"{as_unicode(notation)}    {remark}" for notation, remark in lines]
    return []


def write_docx(document: Document, file: BinaryIO) -> None:
    import docx
    from docx.enum.section import WD_ORIENT
    from docx.shared import Cm, Pt

    made = docx.Document()
    made.core_properties.author = made.core_properties.comments = ""
    made.styles["Normal"].font.name, made.styles["Normal"].font.size = "Calibri", Pt(10.5)
    page = made.sections[0]
    page.left_margin = page.right_margin = Cm(2.2)
    blocks = document.all_blocks
    if any(isinstance(each, Table) and len(_panels(each, page)) > 1 for each in blocks):
        page.orientation = WD_ORIENT.LANDSCAPE
        page.page_width, page.page_height = page.page_height, page.page_width
    made.add_heading(_clean(document.title), 1)
    for block in blocks:
        match block:
            case Heading(text):
                made.add_heading(_clean(text), 2)
            case Finding(headline, detail, code=code):
                paragraph = made.add_paragraph()
                paragraph.add_run(_clean(headline)).bold = True
                paragraph.add_run(_clean(f" {detail}"))
                for line in code_lines(code):
                    made.add_paragraph().add_run(_clean(line)).font.name = "Consolas"
            case Table():
                _word_tables(made, block.fitted(lambda each: len(_panels(each, page)) == 1))
            case Figure(caption):
                made.add_picture(io.BytesIO(drawn(block, "png")), width=Cm(16.5))
                made.add_paragraph().add_run(_clean(caption)).font.size = Pt(9)
            case _:
                style = "List Bullet" if isinstance(block, Bullets) else None
                for line in _lines(block):
                    made.add_paragraph(_clean(line), style)
    made.save(file)


def _column_widths(table: Table) -> list[int]:
    """In millimetres, with the margins. A short cell cannot wrap, so it gets room to spare."""
    return [round(min(2.2 * width, 1.6 * width + 4) + 4) for width in table.widths(_WIDEST_WORDS)]


def _room(page: Any) -> int:
    return int(page.page_width.mm - page.left_margin.mm - page.right_margin.mm)


def _panels(table: Table, page: Any) -> list[list[int]]:
    # column_groups counts a gap of two between columns.
    widths = [width - 2 for width in _column_widths(table)]
    return list(column_groups(widths, _room(page) - 2, table.joined))


def _word_tables(made: Any, table: Table) -> None:
    """Ruled as in a journal, and in several panels if it is too wide for the page."""
    from docx.enum.text import WD_ALIGN_PARAGRAPH
    from docx.oxml import parse_xml
    from docx.oxml.ns import nsdecls
    from docx.shared import Mm, Pt

    widths = _column_widths(table)
    for number, panel in enumerate(_panels(table, made.sections[0])):
        if number:
            made.add_paragraph()
        grid = made.add_table(0, len(panel))
        grid.autofit = False
        stretch = min(_room(made.sections[0]) / sum(widths[i] for i in panel), _MOST_STRETCH)
        for column, index in zip(grid.columns, panel, strict=True):
            column.width = Mm(math.floor(stretch * widths[index]))
        for place, texts in enumerate([table.header, *table.rows]):
            row = grid.add_row()
            sides = {len(table.rows): ["bottom"], 0: ["top", "bottom"]}.get(place, [])
            rules = "".join(f'<w:{side} w:val="single" w:sz="6"/>' for side in sides)
            if is_subheading := bool(place) and table.is_subheading(texts):
                row.cells[0].merge(row.cells[-1])
            row._tr.get_or_add_trPr().append(parse_xml(f"<w:cantSplit {nsdecls('w')}/>"))
            if not place:
                row._tr.get_or_add_trPr().append(parse_xml(f"<w:tblHeader {nsdecls('w')}/>"))
            for cell, index in zip(row.cells, panel[:1] if is_subheading else panel, strict=False):
                paragraph = cell.paragraphs[0]
                run = paragraph.add_run("\n".join(map(_clean, table.lines(texts, index))))
                run.font.size, run.bold = Pt(9), not place or is_subheading
                paragraph.paragraph_format.space_before = Pt(1.5)
                paragraph.paragraph_format.space_after = Pt(1.5)
                paragraph.alignment = WD_ALIGN_PARAGRAPH.RIGHT if table.is_numeric(index) else None
                if rules:  # python-docx has no call for borders.
                    borders = parse_xml(f"<w:tcBorders {nsdecls('w')}>{rules}</w:tcBorders>")
                    cell._tc.get_or_add_tcPr().append(borders)
    made.add_paragraph().add_run(_clean(table.caption)).font.size = Pt(9)


def write_xlsx(document: Document, file: BinaryIO) -> None:
    """One sheet has the report as it reads, and another its main table at full precision."""
    import xlsxwriter

    table = flat_table(document.table)
    if len(table) >= 2**20 or table.shape[1] > 2**14:
        raise DataError("This table is too large for a worksheet. Save it as .csv.")
    with xlsxwriter.Workbook(file, {"in_memory": True}) as book:
        report = _Sheet(book, "Report")
        report.add_line(document.title, is_bold=True)
        for block in document.all_blocks:
            if isinstance(block, Table):
                report.add_table(block.header, block.rows, block.is_numeric)
                report.add_line(block.caption)
                report.add_line("")
            for line in _lines(block):
                report.add_line(line, is_bold=isinstance(block, Heading))
        _Sheet(book, "Numbers").add_table(list(table.columns), table.itertuples(index=False))


class _Sheet:
    """A worksheet that is filled from the top down."""

    def __init__(self, book: Any, name: str) -> None:
        self._sheet = book.add_worksheet(name)
        self._style = cache(lambda **properties: book.add_format(properties))
        self._widths: dict[int, int] = {}
        self._row = 0

    def add_line(self, text: str, is_bold: bool = False) -> None:
        self._write(0, text, is_bold, is_right_aligned=False)
        self._row += 1

    def add_table(
        self,
        header: Sequence[Any],
        rows: Iterable[Sequence[Any]],
        is_right_aligned: Callable[[int], bool] = lambda column: False,
    ) -> None:
        for row in chain([header], rows):
            for column, value in enumerate(row):
                self._write(column, value, row is header, is_right_aligned(column))
                width = min(len(str(value)) + 2, _WIDEST_COLUMN)
                self._widths[column] = max(self._widths.get(column, _NARROWEST_COLUMN), width)
            self._row += 1
        for column, width in self._widths.items():
            self._sheet.set_column(column, column, width)

    def _write(self, column: int, value: Any, is_bold: bool, is_right_aligned: bool) -> None:
        if pd.isna(value) or value == "":
            return
        if isinstance(value, Real) and math.isfinite(value):
            self._sheet.write(self._row, column, value, self._style(bold=is_bold))
            return
        text = _clean(str(value))
        style = self._style(
            bold=is_bold,
            align="right" if is_right_aligned else "left",
            # Without the prefix, such text would become a formula as soon as it was edited.
            quote_prefix=text.lstrip().startswith(("=", "+", "-", "@")),
        )
        if text.startswith("<r>"):  # XlsxWriter would take it for markup of its own.
            text = f" {text}"
        self._sheet.write_string(self._row, column, text, style)
