"""A document as a LaTeX article with booktabs tables, which pdflatex compiles as it stands."""

import unicodedata
from collections.abc import Sequence
from itertools import zip_longest

from dualglm.report.document import Block, Bullets, Equations, Finding, Heading, Paragraph, Table
from dualglm.report.notation import as_latex
from dualglm.report.text import CODE_IN_PROSE, column_groups, printable, wrap

_PREAMBLE = r"""\documentclass{article}
\usepackage[T1]{fontenc}
\usepackage[margin=2cm]{geometry}
\usepackage{lmodern,array,booktabs,longtable}
\setlength{\parindent}{0pt}
\setlength{\parskip}{0.7em}
\sloppy
\begin{document}"""
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi rho varsigma "
    "sigma tau upsilon phi chi psi omega"
).split()
_SYMBOLS = {
    **{c: f"\\{c}" for c in "&%$#_{}"},
    **{c: f"{{{c}}}" for c in "[]*-"},
    **{chr(ord("α") + i): "o" if name == "o" else f"$\\{name}$" for i, name in enumerate(_GREEK)},
    "\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}",
    "<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "`": r"\textasciigrave{}",
    "±": r"$\pm$", "∞": r"$\infty$", "−": "$-$", "×": r"$\times$", "²": "$^2$", "³": "$^3$",
    "≤": r"$\le$", "≥": r"$\ge$", "√": r"$\surd$", "–": "--", "—": "---", "′": "$'$",
    "’": "'", "‘": "`", "“": "``", "”": "''", "€": r"\texteuro{}", "Δ": r"$\Delta$",
}  # fmt: skip
_NOT_IN_T1 = "ĦħĸĿŀŉŦŧſ"
_WIDEST_WORDS = 32
_LINE = 104
"""A line of a table holds about this many characters."""


def _escape(text: str) -> str:
    def character(c: str) -> str:
        if c in _SYMBOLS:
            return _SYMBOLS[c]
        typesettable = c.isascii() or ("¡" <= c <= "ž" and c not in _NOT_IN_T1)
        return c if typesettable else f"{{[}}U+{ord(c):04X}{{]}}"

    return "".join(map(character, unicodedata.normalize("NFC", printable(text))))


def _code(text: str) -> str:
    """TeX would curl a quotation mark, which neither Python nor a shell could then read."""
    return "\\textquotesingle{}".join(map(_escape, text.split("'")))


def _prose(text: str) -> str:
    words = map(_escape, CODE_IN_PROSE.split(text))
    codes = map(_code, CODE_IN_PROSE.findall(text))
    return "".join(before + code for before, code in zip_longest(words, codes, fillvalue=""))


def render_latex(title: str, blocks: Sequence[Block]) -> str:
    parts = [_PREAMBLE, f"\\section*{{{_escape(title)}}}", *map(_block, blocks), r"\end{document}"]
    return "\n\n".join(filter(None, parts))


def _block(block: Block) -> str:
    match block:
        case Heading(text):
            return f"\\subsection*{{{_escape(text)}}}"
        case Paragraph(text):
            return _prose(text)
        case Finding(headline, detail, code=code):
            prose = f"\\textbf{{{_escape(headline)}}} {_prose(detail)}"
            return f"{prose}\n\n\\texttt{{{_code(code)}}}" if code else prose
        case Bullets(items) if items:
            lines = "".join(f"\\item {_prose(item)}\n" for item in items)
            return "\\begin{itemize}\n" + lines + "\\end{itemize}"
        case Equations(equations):
            rows = (f"${as_latex(math)}$\\quad {_escape(remark)}" for math, remark in equations)
            return "\\begin{quote}\n" + "\\par\n".join(rows) + "\n\\end{quote}"
        case Table():
            return _table(block)
    return ""


def _table(table: Table) -> str:
    table = table.fitted(lambda each: len(column_groups(each.widths(_WIDEST_WORDS), _LINE)) == 1)
    widths = table.widths(_WIDEST_WORDS)
    rows = [table.header, *(row for row in table.rows if not table.is_subheading(row))]
    longest = [max(map(len, column)) for column in zip(*rows, strict=True)]

    def kind(index: int) -> str:
        if table.is_numeric(index):
            return "r"
        if longest[index] <= _WIDEST_WORDS:
            return "l"
        return rf">{{\raggedright\arraybackslash\hyphenpenalty=10000}}p{{{widths[index] / 2}em}}"

    def line(row: Sequence[str], panel: list[int]) -> str:
        if table.is_subheading(row) and len(row[0]) > widths[0]:
            return rf"\multicolumn{{{len(panel)}}}{{l}}{{{_escape(row[0])}}} \\"
        return " & ".join(_cell(table.lines(row, column)) for column in panel) + r" \\"

    lines = [r"{\small"]
    for panel in column_groups(widths, _LINE, table.joined):
        body = [line(row, panel) for row in table.rows]
        headings = (_stacked(table.header[i], widths[i], table.is_numeric(i)) for i in panel)
        head = " & ".join(headings) + r" \\"
        lines += [f"\\begin{{longtable}}[l]{{{''.join(map(kind, panel))}}}", r"\toprule", head]
        lines += [r"\midrule\endhead", *body, r"\bottomrule", r"\end{longtable}"]
    return "\n".join([*lines, _prose(table.caption) + r"\par}"])


def _cell(lines: list[str]) -> str:
    stack = r"\\".join(map(_escape, lines))
    return rf"\begin{{tabular}}[t]{{@{{}}r@{{}}}}{stack}\end{{tabular}}" if lines[1:] else stack


def _stacked(text: str, width: int, right: bool) -> str:
    """A heading on as many lines as its column's width needs."""
    lines = [_escape(line) for line in wrap(text, width=max(width, 16))]
    stack = r"\\".join(lines)
    return rf"\shortstack[{'r' if right else 'l'}]{{{stack}}}" if lines[1:] else stack
