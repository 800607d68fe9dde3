"""A response written as between(low, high), which is known only to lie in an interval."""

from typing import NamedTuple

import numpy as np

from dualglm.arrays import Floats, Mask
from dualglm.errors import DataError
from dualglm.model.data.columns import Columns
from dualglm.model.formula.evaluate import CONSTANTS, column_names, evaluate
from dualglm.model.formula.scope import Scope
from dualglm.model.formula.syntax import Node

_ANY_RESPONSE = 0.5
"""Every family allows this, so it stands in where a row says nothing."""


class Intervals(NamedTuple):
    """The first three are as in `Outcomes`."""

    y: Floats
    censoring: Floats
    reach: Floats
    is_open: Mask
    """These rows are open at both ends, and so say nothing."""


def _limit(node: Node, scope: Scope, if_open: float) -> Floats:
    """Evaluate one limit. It is open in the rows that have a gap in any of its columns."""
    columns = scope.names
    assert isinstance(columns, Columns)
    names = [x for x in column_names(node) if x in columns.frame.columns or x not in CONSTANTS]
    complete = Columns.complete(columns.frame, names).frame_positions()
    is_given = np.isin(columns.frame_positions(), complete)
    values = np.full(len(columns), if_open)
    if is_given.any():
        given = Scope(columns.take(is_given), scope.state)
        values[is_given] = given.numbers(evaluate(node, given))
    return values


def read_intervals(node: Node, scope: Scope, support: tuple[float, float]) -> Intervals:
    """An end that is a gap, is infinite, or is at the edge of the family's range is open."""
    least, greatest = support
    low = _limit(node.arguments[0], scope, least)
    high = _limit(node.arguments[1], scope, greatest)
    low[low == -np.inf] = least
    high[high == np.inf] = greatest
    faults = {
        "is undefined": np.isnan(low) | np.isnan(high),
        "has its limits in the wrong order": low > high,
        f"passes the family's range of {least:g} to {greatest:g}": (low < least)
        | (high > greatest),
        "is infinite": (low == high) & np.isinf(low),
    }
    for fault, rows in faults.items():
        if rows.any():
            first = int(np.argmax(rows))
            raise DataError(
                f"{node.text} {fault} in {rows.sum()} of {len(rows)} rows: "
                f"{scope.names.row(first)} has {low[first]:.10g} and {high[first]:.10g}. Correct "
                "those rows, and leave a cell empty for an open end."
            )
    has_no_low = (low == least) & (low < high)
    has_no_high = (high == greatest) & (low < high)
    is_open = has_no_low & has_no_high
    y = np.select([is_open, has_no_low, has_no_high], [_ANY_RESPONSE, high, low], low)
    reach = np.where(has_no_low | has_no_high, 0.0, (high - low) / 2)
    return Intervals(y + reach, 1.0 * has_no_high - has_no_low, reach, is_open)
