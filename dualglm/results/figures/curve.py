"""The fitted mean along one column, drawn over the data."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from dualglm.arrays import Floats
from dualglm.errors import SpecError
from dualglm.model.data.columns import Columns, invented_rows
from dualglm.report import plots
from dualglm.results.figures.diagnostics import MOST_POINTS, skipping_limits
from dualglm.results.questions.cells import occupied_cells
from dualglm.results.questions.settings import Inputs, counted
from dualglm.results.rowwise.prediction import new_blocks
from dualglm.results.solution import Solution

_MOST_CURVES = 8


@skipping_limits
def draw_curve(
    figure: Any,
    fits: Sequence[Solution],
    of: str | None = None,
    at: Any = None,
    level: float = 0.95,
) -> None:
    """A curve for each level of the factors, while they are few, over the data as they are."""
    inputs, response = Inputs(fits[0].model), fits[0].model.encoder.response
    if of is None and not inputs.numeric_predictors:
        raise SpecError("A curve needs a numeric predictor. For factors, use means().")
    name = inputs.numeric(of or inputs.numeric_predictors[0], "of")
    held = {other: value for other, value in inputs.fixed(at).items() if other != name}
    subject = response.parts[0].label + " (proportion)" * response.family.has_trials
    if unit := inputs.exposure if inputs.exposure not in (name, *held) else None:
        subject += f" per unit of {unit.strip('()')}"
    cells = _cells(inputs, held)
    for other in inputs.names:
        if other not in (name, unit, *held, *cells[0]):
            is_factor = other in inputs.categorical
            held[other] = inputs.levels(other)[0] if is_factor else inputs.extent(other).mean
    extent = inputs.extent(name)
    grid = np.linspace(extent.low, extent.high, 80)
    points, curves = _points(inputs, name, unit, cells), {}
    for cell, own in zip(cells, points, strict=True):
        rows = invented_rows(len(grid), {**held, **cell, name: grid} | ({unit: 1} if unit else {}))
        bands = {fit.engine: _band(fit, rows, level) for fit in fits}
        curves[inputs.in_words(cell)] = plots.Curve(bands, own)
    title = f"Curves at {inputs.in_words(held)}; points as observed" if held else ""
    plots.curves(plots.single(figure), grid, curves, (name, subject), title)


def _cells(inputs: Inputs, held: dict[str, Any]) -> list[dict[str, Any]]:
    """The combinations that occur of as many factors as there is room to tell apart."""
    names: list[str] = []
    cells: list[dict[str, Any]] = [{}]
    for name in (n for n in inputs.predictors if n in inputs.categorical and n not in held):
        levels = {each: inputs.levels(each) for each in (*names, name)}
        found = occupied_cells(inputs, list(levels))[list(levels)].to_dict("records")
        if len(found) <= _MOST_CURVES:
            names, cells = list(levels), [{n: levels[n][row[n]] for n in row} for row in found]
    return cells


def _band(fit: Solution, rows: Columns, level: float) -> Floats:
    """Estimate, lower and upper."""
    blocks = new_blocks(fit.model.encoder, rows, 1, strict=False)
    parts = [fit.about("new")[1].summarise_rows(b, level, means=True) for b in blocks]
    return np.vstack(parts)[:, [0, 2, 3]]


def _points(
    inputs: Inputs, name: str, unit: str | None, cells: list[dict[str, Any]]
) -> list[Floats]:
    """For each cell, its rows' values of the column and of the response."""
    encoder = inputs.model.encoder
    stride = math.ceil(inputs.model.census.rows / MOST_POINTS)

    def points(columns: Columns) -> list[list[Floats]]:
        columns = counted(encoder, columns)[0].take(slice(None, None, stride))
        if not len(columns):
            return []
        scope = encoder.scope(columns)
        seen = encoder.response.outcomes(scope).observed_mean
        both = np.array([scope.column(columns[name]), seen / (columns[unit] if unit else 1.0)])
        factors = {other: scope.factor(columns[other], other) for other in cells[0]}
        strays = (
            sum((factors[n].recoded([cell[n]]).codes for n in cell), np.zeros(len(columns)))
            for cell in cells
        )
        return [[both[:, each == 0] for each in strays]]

    return [np.hstack(parts) for parts in zip(*inputs.model.source.sum(points), strict=True)]
