"""Showing and saving anything that can describe itself as a document."""

import io
import os
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from dualglm.errors import SpecError, choose
from dualglm.io.files import check_writable, replacing, write_text
from dualglm.report.data import render_csv, render_json
from dualglm.report.document import Document
from dualglm.report.html import render_html
from dualglm.report.latex import render_latex
from dualglm.report.markdown import render_markdown
from dualglm.report.office import write_docx, write_xlsx
from dualglm.report.spelling import for_terminal
from dualglm.report.text import render_text

FORMATS: dict[str, Callable[[Document], str]] = {
    "html": lambda d: render_html(d.title, d.all_blocks, whole_page=True),
    "md": lambda d: render_markdown(d.title, d.all_blocks),
    "tex": lambda d: render_latex(d.title, d.all_blocks),
    "txt": lambda d: render_text(d.title, d.all_blocks),
    "csv": lambda d: render_csv(d.table),
    "json": render_json,
}

_BINARY_FORMATS = {"docx": write_docx, "xlsx": write_xlsx}
_OTHER_NAMES = {"htm": "html", "markdown": "md", "latex": "tex", "text": "txt"}


def _usual_name(format: str) -> str:
    return _OTHER_NAMES.get(format.lower(), format.lower())


def format_of(path: str | os.PathLike[str]) -> str | None:
    format = _usual_name(Path(path).suffix.removeprefix("."))
    return format if format in (*FORMATS, *_BINARY_FORMATS) else None


def require_format(path: str | os.PathLike[str]) -> str:
    if (found := format_of(path)) is None:
        endings = ", ".join(f".{name}" for name in (*FORMATS, *_BINARY_FORMATS))
        raise SpecError(
            f"Cannot tell a format from {str(path)!r}. End the name with one of {endings}."
        )
    return found


class Presentable(ABC):
    title: str | None = None
    """Set this to replace the document's usual title."""

    @abstractmethod
    def _document(self) -> Document: ...

    def _titled(self) -> Document:
        document = self._document()
        return replace(document, title=self.title or document.title)

    def __repr__(self) -> str:
        document = self._titled()
        return render_text(document.title, document.blocks, for_terminal)

    def _repr_html_(self) -> str:
        document = self._titled()
        return render_html(document.title, document.blocks, whole_page=False)

    def render(self, format: str) -> str:
        """The report as "html", "markdown" ("md"), "latex" ("tex"), "txt", "csv" or "json"."""
        format = _usual_name(str(format))
        if format in _BINARY_FORMATS:
            raise SpecError(f"A .{format} file is not text. Write it with save('name.{format}').")
        return FORMATS[choose("format", format, FORMATS)](self._titled()) + "\n"

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the report in the format that the path's extension names."""
        format = require_format(path)
        check_writable(path)
        if format not in _BINARY_FORMATS:
            write_text(path, self.render(format))
            return
        with replacing(path) as file:
            # A library may leave its archive open if a write fails, so it writes to memory.
            content = io.BytesIO()
            _BINARY_FORMATS[format](self._titled(), content)
            file.write(content.getbuffer())


def document_of(shown: Presentable) -> Document:
    return shown._titled()  # noqa: SLF001
