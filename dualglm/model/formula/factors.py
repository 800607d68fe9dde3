"""The functions by which a formula makes or recodes a factor."""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from dualglm.arrays import Floats
from dualglm.errors import DataError, SpecError, listing
from dualglm.model.formula.call import Call
from dualglm.model.formula.scope import Scope
from dualglm.model.formula.values import Factor, as_tuple, factor_of, label, plain_level

FACTOR_MAKERS = ("factor", "as.factor", "ordered", "C", "relevel", "interaction")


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
            used = call.remember(
                x, lambda whole, _: [whole.levels[i] for i in np.unique(whole.codes)]
            )
            x = require_levels(x, used, call.scope)
        if not len(set(names)) == len(names) == len(x.levels):
            raise SpecError(
                f"{call.text} needs one distinct label for each of {listing(x.labels)}."
            )
        x = replace(x, levels=tuple(names), ordered=True)
    return replace(x, declared=True)


def require_levels(given: Factor, levels: Any, scope: Scope) -> Factor:
    """The factor on exactly these levels; a row at any other is an error."""
    recoded = given.recoded(levels)
    if recoded.codes.size and recoded.codes.min() < 0:
        strays = np.flatnonzero(recoded.codes < 0)
        raise DataError(
            f"{given.name!r} has an unknown level in {len(strays)} of {len(given.codes)} rows: "
            f"{scope.names.row(strays[0])} has {given.labels[given.codes[strays[0]]]!r}, but "
            f"the levels are {listing(recoded.labels)}. Correct those rows or leave them out."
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
            edges[[0, -1]] += np.ptp(x) * np.array([-1e-3, 1e-3])
            return edges.tolist()

        breaks = call.remember(x, spaced)
    edges = np.unique(np.array(breaks, dtype=float))
    codes = np.searchsorted(edges, x, "left" if right else "right") - 1
    if include_lowest:
        codes[x == edges[0]], codes[x == edges[-1]] = 0, len(edges) - 2
    if (outside := np.flatnonzero((codes < 0) | (codes > len(edges) - 2))).size:
        raise DataError(
            f"{call.subject!r} lies outside the breaks of {call.text} in {len(outside)} rows: "
            f"{call.scope.names.row(outside[0])} has {x[outside[0]]:g}. Widen the breaks."
        )
    shape = "({:.10g},{:.10g}]" if right else "[{:.10g},{:.10g})"
    names = tuple(shape.format(*pair) for pair in pairwise(edges))
    return factor(call, Factor(codes, names, call.subject), names, labels)


def interaction(call: Call, first: Any, /, *rest: Any, sep: str = ".") -> Factor:
    parts = zip((first, *rest), call.subjects, strict=True)
    made, *others = (factor(replace(call, subjects=(name,)), part) for part, name in parts)
    for other in others:
        codes, cells = pd.factorize(made.codes.astype(np.int64) * len(other.levels) + other.codes)
        pairs = zip(*np.divmod(cells, len(other.levels)), strict=True)
        texts = [f"{made.labels[left]}{sep}{other.labels[right]}" for left, right in pairs]
        made = Factor(codes, tuple(texts), call.text)
    return Factor(made.codes, tuple(made.labels), call.text, True).recoded(sorted(set(made.labels)))


def as_character(call: Call, x: Any) -> Factor:
    return factor_of(texts_of(factor(call, x)), call.subject)


def level_numbers(call: Call, x: Factor) -> Floats:
    """1 for the first level, 2 for the second and so on, as R's as.numeric gives."""
    levels = call.remember(x, lambda whole, _: list(whole.levels))
    return require_levels(x, levels, call.scope).codes + 1.0
