"""Figures, written to the files that --out names."""

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from dualglm.errors import SpecError
from dualglm.io.files import replacing
from dualglm.report import plots
from dualglm.report.document import Document, Figure
from dualglm.report.formats import document_of

_DOTS_PER_INCH = 300


def is_picture(path: str) -> bool:
    return Path(path).suffix.lower() in (".png", ".svg", ".pdf")


def picture_format(path: str) -> str:
    if not is_picture(path):
        raise SpecError(f"Cannot draw to {path!r}. End the name with .png, .svg or .pdf.")
    return Path(path).suffix.lower().removeprefix(".")


def write_pictures(arguments: Namespace, figure: Any) -> None:
    if arguments.title:
        figure.suptitle(plots.literal(arguments.title, 200), wrap=True)
    for path in filter(is_picture, arguments.out):
        with replacing(path) as file:
            figure.savefig(file, format=picture_format(path), dpi=_DOTS_PER_INCH)


def with_pictures(arguments: Namespace, report: Any, figures: Sequence[Figure] = ()) -> Document:
    """Write any pictures, of these figures or else of the report, and return its document."""
    if any(map(is_picture, arguments.out)):
        write_pictures(arguments, plots.new_figure(figures[0].draw) if figures else report.plot())
    document = document_of(report)
    return replace(document, blocks=[*document.blocks, *figures])
