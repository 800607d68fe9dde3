"""The data as a plot shows them: some of the rows, or the means of them all in bins."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dualglm.arrays import Floats
from dualglm.model.data.columns import Columns
from dualglm.results.figures.diagnostics import MOST_POINTS
from dualglm.results.questions.settings import Inputs

_ROWS_IN_A_BIN = 15
_MOST_BINS = 12
_FEWEST_ROWS_TO_BIN = 4 * _ROWS_IN_A_BIN
_BULK = (0.1, 0.9)
_LONG_TAIL = 2.0
"""A tail is long if it is this many times the range of the bulk."""
_DWARFED = 3.0
"""Estimates are hard to read once the points span this many times their range."""


@dataclass(frozen=True)
class Observed:
    """The rows of each cell, which is a level for each of some factors."""

    inputs: Inputs
    cells: list[dict[str, Any]]
    along: str | None = None
    """This numeric column gives the rows' places. With none, they are all zero."""
    unit: str | None = None
    """The response is taken per unit of this column."""
    outcome: int | None = None
    """Given the code of an outcome, the response is whether a row has it."""

    def _sum(self, function: Callable[[int, Floats], Any], stride: int = 1) -> tuple[Any, ...]:
        """Total a function of each cell's number, and its rows' places, responses and weights."""
        encoder = self.inputs.model.encoder
        cells, along, unit = self.cells, self.along, self.unit
        outcome = self.outcome

        def of_part(columns: Columns, weights: Floats) -> tuple[Any, ...]:
            columns, weights = columns.take(slice(None, None, stride)), weights[::stride]
            scope = encoder.scope(columns)
            units = columns[unit] if unit else 1.0
            places = scope.column(columns[along]) if along else np.zeros(len(columns))
            responses = encoder.response.outcomes(scope).observed_mean / units
            if outcome is not None:
                responses = responses == outcome
            rows = np.array([places, responses, weights * units])
            factors = {name: scope.factor(columns[name], name) for name in cells[0]}
            results = []
            for index, cell in enumerate(cells):
                inside = np.ones(len(columns), bool)
                for name, level in cell.items():
                    inside &= factors[name].recoded([level]).codes == 0
                results.append(function(index, rows[:, inside]))
            return tuple(results)

        return self.inputs.sum(of_part)

    def points(self) -> list[Floats]:
        """Return each cell's places and responses, for as many rows as a plot has room for."""
        stride = math.ceil(self.inputs.model.census.rows / MOST_POINTS)
        return [np.hstack(parts) for parts in self._sum(lambda _, rows: [rows[:2]], stride)]

    def means(self) -> list[Floats]:
        """Return each cell's mean over all its rows, in an array that is empty if it has none."""
        return [each[1] for each in self.binned([np.zeros((2, 0))] * len(self.cells))]

    def binned(self, points: list[Floats]) -> list[Floats]:
        """Return the mean place and response of all the rows, in bins that share `points` out."""
        edges: list[Any] = []
        for places, _ in points:
            count = int(np.clip(len(places) // _ROWS_IN_A_BIN, 1, _MOST_BINS))
            edges.append(np.quantile(places, np.arange(1, count) / count) if count > 1 else [])

        def totals(index: int, rows: Floats) -> Floats:
            places, responses, weights = rows
            bins = np.searchsorted(edges[index], places)
            sums = (weights * places, weights * responses, weights)
            return np.array([np.bincount(bins, each, _MOST_BINS) for each in sums])

        filled = (sums[:, sums[2] > 0] for sums in self._sum(totals))
        return [sums[:2] / sums[2] for sums in filled]


def hides_estimates(responses: Floats, estimates: Floats) -> bool:
    """Say whether the rows would show less than their means: as two lines, or by a long tail."""
    if len(responses) < _FEWEST_ROWS_TO_BIN:
        return False
    if len(np.unique(responses)) <= 2:
        return True
    low, high = np.quantile(responses, _BULK)
    has_long_tail = np.ptp(responses) > (1 + _LONG_TAIL) * (high - low)
    shown = estimates[np.isfinite(estimates)]
    return bool(has_long_tail and shown.size and np.ptp(responses) > _DWARFED * np.ptp(shown))
