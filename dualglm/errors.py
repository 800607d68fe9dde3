"""Errors, warnings and notes: every way in which dualglm says that something is amiss."""

import difflib
import os
import re
import sys
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral, Real
from typing import SupportsInt


class DualGLMError(ValueError):
    """The base of every error that dualglm raises on purpose."""


class SpecError(DualGLMError):
    """The model or an option makes no sense as written."""


class DataError(DualGLMError):
    """The data or a file cannot be used as they are."""


class FitError(DualGLMError):
    """The model is valid, but no trustworthy answer was reached."""


class DualGLMWarning(UserWarning):
    """A result was returned, with a reason to doubt it."""


_HARMLESS = frozenset({"dropped_rows", "reading", "repaired", "sampling_weights"})


@dataclass(frozen=True)
class Note:
    """Something to know about a fit; `terms` names the parameters it concerns."""

    code: str
    message: str
    terms: tuple[str, ...] = ()

    @property
    def casts_doubt(self) -> bool:
        return self.code not in _HARMLESS

    def __str__(self) -> str:
        return f"{self.code}: {self.message}"


def warn(message: str) -> None:
    """Raise a DualGLMWarning that points at the user's own line."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DualGLMWarning, stacklevel=level)


def warn_of(notes: Iterable[Note]) -> None:
    for note in notes:
        if note.casts_doubt:
            warn(str(note))


def n_rows(count: SupportsInt) -> str:
    return "1 row" if int(count) == 1 else f"{int(count):,} rows"


def listing(names: Iterable[object], most: int = 8) -> str:
    """Quoted names, cut short so that a message stays readable."""
    quoted = [repr(str(name)) for name in names]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def suggestion(given: object, known: Iterable[object], typos_only: bool = False) -> str:
    """A sentence that offers the nearest known name, or else lists them.

    Among our own names, one that is merely alike is another model: use `typos_only` for those.
    """
    by_folded = {str(name).casefold(): str(name) for name in known}
    folded = str(given).casefold()
    candidates = [name for name in by_folded if not typos_only or _is_typo(folded, name)]
    if close := difflib.get_close_matches(folded, candidates, n=1):
        return f"Did you mean {by_folded[close[0]]!r}?"
    return f"Choose from {listing(by_folded.values(), 24)}." if by_folded else "There are none."


def _is_typo(given: str, name: str) -> bool:
    """Letters swapped or doubled or, in a long name, one letter wrong."""
    first, second = (re.sub(r"[\W_]|([a-z])(?=\1)", "", text) for text in (given, name))
    if re.sub(r"\D", "", first) != re.sub(r"\D", "", second):
        return False
    shared = sum(m.size for m in difflib.SequenceMatcher(None, first, second).get_matching_blocks())
    longest = max(len(first), len(second))
    return sorted(first) == sorted(second) or (longest > 5 and longest - shared <= 1)


def choose(what: str, given: object, known: Iterable[str]) -> str:
    """`given`, if it is one of the known names."""
    names = list(known)
    if not isinstance(given, str) or given not in names:
        raise SpecError(f"Unknown {what} {given!r}. {suggestion(given, names, typos_only=True)}")
    return given


def whole_number(what: str, given: object, least: int) -> int:
    if isinstance(given, bool) or not isinstance(given, Integral) or int(given) < least:
        raise SpecError(f"{what} must be a whole number of at least {least}, not {given!r}.")
    return int(given)


def fraction(what: str, given: object) -> float:
    if not isinstance(given, Real) or not 0 < float(given) < 1:
        raise SpecError(f"{what} must be a number between 0 and 1, not {given!r}.")
    return float(given)


def flag(what: str, given: object) -> bool:
    if given not in (True, False):
        raise SpecError(f"{what} must be true or false, not {given!r}.")
    return bool(given)
