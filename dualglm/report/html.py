"""A document as one HTML file that needs no network, or as a fragment for a notebook."""

import base64
import io
import threading
import warnings
from collections.abc import Sequence
from functools import cache
from importlib import resources
from typing import Any

from dualglm.report.document import Block, Figure, Heading, Table
from dualglm.report.notation import as_html

_WIDEST_WORDS = 20
_LINE = 120
"""A line of a table holds about this many characters."""
_LINE_OF_A_PHONE = 38
_NUMBER_ON_A_PHONE = 26
"""A column of this many characters leaves room on a phone for labels that wrap."""
_DRAWING = threading.RLock()
"""matplotlib's settings belong to the whole process, so one picture is made at a time."""


@cache
def _template() -> Any:
    import jinja2

    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.globals.update(
        picture=_picture, notation=as_html, is_wide=_is_wide, kind=lambda b: type(b).__name__
    )
    page = resources.files(__package__).joinpath("page.html").read_text("utf-8")
    return environment.from_string(page)


def drawn(block: Figure, format: str) -> bytes:
    """In SVG the browser sets the text, so that a label may be in any script."""
    import matplotlib
    from matplotlib.figure import Figure as Canvas

    figure, content = Canvas(layout="constrained"), io.BytesIO()
    settings = {"svg.fonttype": "none", "svg.hashsalt": "dualglm", "text.usetex": False}
    with _DRAWING, matplotlib.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        block.draw(figure)
        figure.savefig(content, format=format, dpi=150, metadata={"Date": None})
    return content.getvalue()


def _picture(block: Figure) -> str:
    return "data:image/svg+xml;base64," + base64.b64encode(drawn(block, "svg")).decode()


def _length(table: Table) -> int:
    return sum(width + 3 for width in table.widths(_WIDEST_WORDS))


def _is_wide(table: Table) -> bool:
    """On a phone, each row of a wide table becomes a list, unless it has only one number."""
    is_short = len(table.header) == 2 and table.widths(_WIDEST_WORDS)[1] <= _NUMBER_ON_A_PHONE
    return not is_short and _length(table) > _LINE_OF_A_PHONE


def render_html(title: str, blocks: Sequence[Block], whole_page: bool) -> str:
    """A fragment leaves out the figures, so that showing a result stays quick."""
    sections: list[tuple[Heading | None, list[Block]]] = [(None, [])]
    for block in blocks:
        if isinstance(block, Heading):
            sections.append((block, []))
        elif isinstance(block, Table):
            sections[-1][1].append(block.fitted(lambda table: _length(table) <= _LINE))
        elif whole_page or not isinstance(block, Figure):
            sections[-1][1].append(block)
    shown = [(heading, own) for heading, own in sections if own or not heading]
    return _template().render(title=title, sections=shown, whole_page=whole_page)
