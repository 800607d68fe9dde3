"""A document as one HTML file that needs no network, or as a fragment for a notebook."""

import base64
import io
from collections.abc import Sequence
from functools import cache
from importlib import resources
from typing import Any

from dualglm.report.document import Block, Figure
from dualglm.report.notation import as_html


@cache
def _template() -> Any:
    import jinja2

    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.globals.update(picture=_picture, notation=as_html, kind=lambda b: type(b).__name__)
    return environment.from_string(
        resources.files(__package__).joinpath("page.html").read_text("utf-8")
    )


def _picture(block: Figure) -> str:
    from matplotlib.figure import Figure as Canvas

    figure, content = Canvas(layout="constrained"), io.BytesIO()
    block.draw(figure)
    figure.savefig(content, format="png", dpi=140)
    return "data:image/png;base64," + base64.b64encode(content.getvalue()).decode()


def render_html(title: str, blocks: Sequence[Block], whole_page: bool) -> str:
    """A fragment leaves out the figures, so that showing a result stays quick."""
    return _template().render(title=title, blocks=blocks, whole_page=whole_page)
