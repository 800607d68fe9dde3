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
from dualglm.results.questions.settings import Inputs, Question, one_or_many

_MOST_STRATA = 200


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
    question: Question, ask: Callable[[Question], pd.DataFrame], at: Any, within: Any, by: Any = ()
) -> pd.DataFrame:
    """Answer for each stratum, and at each combination of the values that `at` lists.

    A list for one of the columns in `by` is fixed whole, as a dict of values by label.
    """
    inputs = question.inputs
    fixed, lists = inputs.lists(at)
    for name in lists.keys() & {inputs.resolve(name, "by") for name in one_or_many(by)}:
        fixed[name] = lists.pop(name)
    if (count := math.prod(map(len, lists.values()))) > _MOST_STRATA:
        raise SpecError(
            f"at lists {count:,} settings of {listing(lists)}, over the limit of {_MOST_STRATA}. "
            "List fewer, or use predict() on a grid."
        )

    def at_each(own: Inputs) -> pd.DataFrame:
        own = replace(own, listed=tuple(lists))
        held = fixed | {name: x for name, x in own.stratum.items() if name in inputs.names}
        tables = {
            key: ask(replace(question, inputs=own, fixed=held | setting))
            for key, setting in combinations_of(lists).items()
        }
        return _stacked(tables, list(lists), "Each value of {} is held fixed in turn.")

    found = [inputs] if within is None else strata(inputs, within)
    names = list(found[0].stratum)
    refuse_in_both([*fixed, *lists], names)
    tables = {tuple(own.stratum.values()): at_each(own) for own in found}
    return _stacked(tables, names, "Each level of {} is answered from its own rows.")


def _stacked(tables: dict[tuple[Any, ...], Any], names: list[str], words: str) -> pd.DataFrame:
    """Join a table for each setting of these columns. With no columns there is just one."""
    first, *others = tables.values()
    if not names:
        return first
    keys = [key if names[1:] else key[0] for key in tables]
    whole = pd.concat([first, *others], keys=keys, names=names)
    return restated(whole, first, words.format(numbers.series(names)))
