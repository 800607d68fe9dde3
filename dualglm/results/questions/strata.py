"""A question answered for each level of some columns, from that level's own rows."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import product
from typing import Any

import pandas as pd

from dualglm.errors import SpecError, listing, warn
from dualglm.report import numbers
from dualglm.results.questions.cells import occurring_levels
from dualglm.results.questions.scales import restated
from dualglm.results.questions.settings import Inputs, one_or_many

_MOST_STRATA = 200

_Question = Callable[[Inputs, dict[str, Any]], pd.DataFrame]


def _column(inputs: Inputs, name: Any) -> str:
    """Any column of the data may define the strata, even one that the model does not use."""
    source = inputs.model.source
    if name in source.names:
        return name
    try:
        return inputs.resolve(name, "within")
    except SpecError:
        if source.is_reduced:
            raise source.missing_column(name) from None
        raise


def including(inputs: Inputs, names: list[str]) -> Inputs:
    """Return the inputs with further columns of the data, less the rows that have a gap in them."""
    source = inputs.model.source
    source = source.using(list(dict.fromkeys([*source.used, *names])))
    return Inputs(replace(inputs.model, source=source))


def strata(inputs: Inputs, within: Any) -> list[Inputs]:
    """Return the inputs of the rows at each combination of levels that occurs."""
    names = [_column(inputs, name) for name in one_or_many(within)]
    if not names or len(set(names)) < len(names):
        raise SpecError("within must name at least one column, and each only once.")
    widened = including(inputs, names)
    if widened.model.source.sum(len) < inputs.model.source.sum(len):
        warn(f"Rows with a gap in {listing(names)} are in no stratum, and are left out.")
    if len(cells := occurring_levels(widened, names)) > _MOST_STRATA:
        raise SpecError(
            f"{listing(names)} makes {len(cells):,} strata, over the limit of {_MOST_STRATA}. "
            f"Group its values first, or use at=."
        )
    return [Inputs(widened.model, inputs, cell) for cell in cells]


def refuse_in_both(at: Iterable[str], within: Iterable[str]) -> None:
    if both := set(at).intersection(within):
        raise SpecError(f"{both.pop()!r} is in both at and within. Leave it out of one.")


def combinations_of(lists: dict[str, dict[Any, Any]]) -> dict[tuple[Any, ...], dict[str, Any]]:
    """Return a setting of the columns for each combination of their values, by its labels."""
    keys = product(*lists.values())
    return {key: {name: lists[name][x] for name, x in zip(lists, key, strict=True)} for key in keys}


def by_stratum(
    inputs: Inputs, within: Any, at: Any, question: _Question, by: Any = ()
) -> pd.DataFrame:
    """Answer for each stratum, and at each combination of the values that `at` lists.

    The question is given the rows, and the values at which columns are fixed. A list for one of
    the columns in `by` is given to it whole, as a dict of values by label.
    """
    fixed, lists = inputs.lists(at)
    for name in lists.keys() & {inputs.resolve(name, "by") for name in one_or_many(by)}:
        fixed[name] = lists.pop(name)
    if lists:
        question = _at_each(question, lists)
    if within is None:
        return question(inputs, fixed)
    found = strata(inputs, within)
    names = list(found[0].stratum)
    refuse_in_both([*fixed, *lists], names)
    tables = {}
    for own in found:
        in_model = {name: level for name, level in own.stratum.items() if name in inputs.names}
        tables[*own.stratum.values()] = question(own, fixed | in_model)
    words = f"Each level of {numbers.series(names)} is answered from its own rows."
    return _stacked(tables, names, words)


def _at_each(question: _Question, lists: dict[str, dict[Any, Any]]) -> _Question:
    names = list(lists)
    if (count := math.prod(map(len, lists.values()))) > _MOST_STRATA:
        raise SpecError(
            f"at lists {count:,} settings of {listing(names)}, over the limit of {_MOST_STRATA}. "
            "List fewer, or use predict() on a grid."
        )

    def at_each(inputs: Inputs, fixed: dict[str, Any]) -> pd.DataFrame:
        inputs = replace(inputs, listed=tuple(names))
        settings = combinations_of(lists).items()
        tables = {key: question(inputs, fixed | setting) for key, setting in settings}
        words = f"Each value of {numbers.series(names)} is held fixed in turn."
        return _stacked(tables, names, words)

    return at_each


def _stacked(tables: dict[tuple[Any, ...], Any], names: list[str], words: str) -> pd.DataFrame:
    keys = [key if names[1:] else key[0] for key in tables]
    first, *others = tables.values()
    return restated(pd.concat([first, *others], keys=keys, names=names), first, words)
