"""Our symbols in plain letters, for a terminal whose encoding lacks them."""

import codecs
import sys
import unicodedata
from typing import Any

_PLAIN = {
    "−": "-", "–": "-", "∞": "inf", "±": "+/-", "×": "x", "′": "'", "’": "'", "√": "sqrt ",
    "≤": "<=", "≥": ">=", "…": "...", "ᵢ": "_i", "₀": "_0", "⁻": "^-", "¹": "1", "²": "^2",
    "³": "^3",
}  # fmt: skip
SPELLED_OUT = "dualglm.spelled_out"
"""The name of an error handler for `str.encode`."""


def _plain(character: str) -> str:
    name = unicodedata.name(character, "")
    if name.startswith("GREEK SMALL LETTER"):
        return name.split()[-1].lower()
    bare = unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode()
    return _PLAIN.get(character) or bare or "?"


def _spell_out(error: Any) -> tuple[str, int]:
    return "".join(map(_plain, error.object[error.start : error.end])), error.end


codecs.register_error(SPELLED_OUT, _spell_out)


def for_terminal(text: str) -> str:
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, SPELLED_OUT).decode(encoding)
