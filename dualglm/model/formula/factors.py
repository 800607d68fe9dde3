"""The functions by which a formula makes or recodes a factor."""

import json
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from dualglm.arrays import Floats, Integers
from dualglm.errors import DataError, SpecError, listing, n_rows
from dualglm.model.formula.scope import Call, Scope
from dualglm.model.formula.values import Factor, as_tuple, factor_of, label, plain_level

FACTOR_MAKERS = ("factor", "as.factor", "ordered", "C", "relevel", "interaction")
_WIDENING = 1e-3
"""As in R, cut() moves its outer breaks out by this share of the range."""


def texts_of(value: Any) -> Any:
    return np.array(value.labels, object)[value.codes] if isinstance(value, Factor) else value


def factor(
    call: Call, x: Any, levels: Any = None, labels: Any = None, ordered: Any = None
) -> Factor:
    if not isinstance(x, Factor):
        is_boolean = np.ndim(x) == 1 and x.dtype == bool
        x = call.scope.factor(x if is_boolean else call.defined(x), call.subject)
    if levels is not None:
        wanted = [plain_level(level) for level in as_tuple(levels)]
        x = replace(require_levels(x, wanted, call.scope), ordered=True)
    if labels is not None:
        names = [label(name) for name in as_tuple(labels)]
        if levels is None:
            used = call.remember(x, lambda rows, _: [rows.levels[i] for i in np.unique(rows.codes)])
            x = require_levels(x, used, call.scope)
        if not len(set(names)) == len(names) == len(x.levels):
            raise SpecError(
                f"{call.text} needs one distinct label for each of {listing(x.labels)}."
            )
        x = replace(x, levels=tuple(names), ordered=True)
    return replace(x, declared=True)


class UnknownLevel(DataError):
    """Some rows, whose positions are `rows`, are in none of a factor's levels."""

    def __init__(self, message: str, rows: Any = ()) -> None:
        super().__init__(message)
        self.rows = rows


def require_levels(given: Factor, levels: Any, scope: Scope) -> Factor:
    """Put the factor on exactly these levels. A row at any other is an error."""
    recoded = given.recoded(levels)
    if recoded.codes.size and recoded.codes.min() < 0:
        strays = np.flatnonzero(recoded.codes < 0)
        raise UnknownLevel(
            f"{given.name!r} has an unknown level in {len(strays)} of {len(given.codes)} rows: "
            f"{scope.names.row(strays[0])} has {given.labels[given.codes[strays[0]]]!r}, but "
            f"the levels are {listing(recoded.labels)}. Correct those rows or leave them out.",
            strays,
        )
    return recoded


def coded(call: Call, x: Any, contrasts: Any = None, levels: Any = None) -> Factor:
    made = factor(call, x, levels)
    contrast, reference = contrasts or (made.contrast, made.reference)
    return replace(made, contrast=contrast, reference=reference)


def relevel(call: Call, x: Any, ref: Any) -> Factor:
    return replace(factor(call, x), reference=plain_level(ref))


def cut(
    call: Call,
    x: Any,
    breaks: Any,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool = True,
) -> Factor:
    x = call.finite(x)
    if not isinstance(breaks, tuple):
        count = call.count(breaks, 2)

        def spaced(x: Floats, _: Floats) -> list[float]:
            edges = np.linspace(x.min(), x.max(), count + 1)
            edges[[0, -1]] += np.ptp(x) * np.array([-_WIDENING, _WIDENING])
            return edges.tolist()

        breaks = call.remember(x, spaced)
    edges = np.unique(np.array(breaks, dtype=float))
    precision = call.scope.precision([call.subject])
    stored_edges = edges.astype(precision)
    x = x.astype(precision, copy=False)
    codes = np.searchsorted(stored_edges, x, "left" if right else "right") - 1
    if include_lowest:
        codes[x == stored_edges[0]] = 0
        codes[x == stored_edges[-1]] = len(edges) - 2
    if (outside := np.flatnonzero((codes < 0) | (codes > len(edges) - 2))).size:
        raise DataError(
            f"{call.subject!r} lies outside the breaks of {call.text} in {n_rows(len(outside))}: "
            f"{call.scope.names.row(outside[0])} has {x[outside[0]]:g}. Widen the breaks."
        )
    shape = "({:.10g},{:.10g}]" if right else "[{:.10g},{:.10g})"
    names = tuple(shape.format(*pair) for pair in pairwise(edges))
    return factor(call, Factor(codes, names, call.subject), names, labels)


def interaction(call: Call, first: Any, /, *rest: Any, sep: str = ".") -> Factor:
    """Make a factor with a level for each combination of levels that occurs."""
    codes = np.zeros(len(call.scope.names), np.int64)
    cells: list[tuple[str, ...]] = [()]
    for value, name in zip((first, *rest), call.subjects, strict=True):
        part = factor(replace(call, subjects=(name,)), value)
        codes, distinct = pd.factorize(codes * len(part.levels) + part.codes)
        pairs = zip(*np.divmod(distinct, len(part.levels)), strict=True)
        cells = [(*cells[earlier], part.labels[level]) for earlier, level in pairs]
    labels = _cell_labels(call, codes, cells, sep)
    return Factor(codes, tuple(labels), call.text, True).recoded(sorted(set(labels)))


def _cell_labels(call: Call, codes: Integers, cells: list[tuple[str, ...]], sep: str) -> list[str]:
    """Join each cell's labels. Quote them where ('1', '2:3') and ('1:2', '3') would look alike."""

    def learn_owners(keys: Factor, _: Floats) -> dict[str, str]:
        """Give each joined label's cell, or no cell where several claim it."""
        owners: dict[str, str] = {}
        for key in filter(None, dict.fromkeys(keys.labels)):
            joined = sep.join(json.loads(key))
            owners[joined] = "" if joined in owners else key
        return owners

    # Only a cell whose labels hold the separator can be taken for another, and so needs a key.
    marks = set(sep)
    keys = ["" if sep and marks.isdisjoint("".join(cell)) else json.dumps(cell) for cell in cells]
    keyed = Factor(codes, tuple(keys), call.text).recoded(sorted(set(keys)))
    owners = call.scope.conventions.cell_owners(lambda: call.remember(keyed, learn_owners))
    return [
        sep.join(cell if owners.get(sep.join(cell), key) == key else map(repr, cell))
        for cell, key in zip(cells, keys, strict=True)
    ]


def as_character(call: Call, x: Any) -> Factor:
    return factor_of(texts_of(factor(call, x)), call.subject)


def level_numbers(call: Call, x: Factor) -> Floats:
    """Give 1 for the first level, 2 for the second and so on, as R's as.numeric does."""
    levels = call.remember(x, lambda whole, _: list(whole.levels))
    return require_levels(x, levels, call.scope).codes + 1.0
