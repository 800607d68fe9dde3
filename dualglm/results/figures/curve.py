"""The fitted mean along one column, drawn over the data."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import cycle, product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dualglm.arrays import Floats
from dualglm.errors import SpecError
from dualglm.model.data.columns import Columns, invented_rows
from dualglm.report import numbers, plots
from dualglm.results.figures.diagnostics import skipping_limits
from dualglm.results.figures.points import Observed, hides_estimates
from dualglm.results.meanings import plotted_response
from dualglm.results.questions.cells import occurring_levels
from dualglm.results.questions.parts import for_part
from dualglm.results.questions.settings import Inputs
from dualglm.results.questions.strata import combinations_of, including, refuse_in_both, strata
from dualglm.results.rowwise.prediction import names_in, new_blocks
from dualglm.results.solution import Solution
from dualglm.results.uncertainty.base import BAND, Uncertainty

_MOST_CURVES = 8
_GRID_POINTS = 80
_STEEP = 30.0


class _Curve(NamedTuple):
    bands: Mapping[str, Floats]
    """By engine, rows of estimate, lower and upper along the grid."""
    points: Floats


@skipping_limits
def draw_curve(
    figure: Any,
    fits: Sequence[Solution],
    of: str | None = None,
    at: Any = None,
    level: float = 0.95,
    within: Any = None,
) -> None:
    """A curve for each level of `within`, or of the factors while they are few, over the data."""
    model = fits[0].model
    inputs = Inputs(model)
    if of is None and not inputs.numeric_predictors:
        raise SpecError("A curve needs a numeric predictor. For factors, use means().")
    name = inputs.numeric(of or inputs.numeric_predictors[0], "of")
    held, settings = _settings(inputs, at, name)
    if within is None:
        most = _MOST_CURVES // len(settings)
        cells = [(cell, inputs) for cell in _cells(inputs, held | settings[0], most)]
    else:
        cells = [(dict(own.stratum), own) for own in strata(inputs, within)]
    in_cells = cells[0][0].keys()
    if name in in_cells:
        raise SpecError(f"{name!r} runs along the curve, so cannot also be in within.")
    refuse_in_both(settings[0], in_cells)
    groups = "fitted" if names_in(model.latent.level_nodes) <= in_cells else "new"
    unit = None if inputs.exposure in (name, *held, *settings[0]) else inputs.exposure
    observed = Observed(including(inputs, [*in_cells]), [cell for cell, _ in cells], name, unit)
    by_cell = observed.points()
    grid, log_from = _grid(inputs, name, np.hstack(by_cell)[0])
    along = {name: grid, unit: 1} if unit else {name: grid}
    shares = {
        label: replace(observed, outcome=code).binned(by_cell)
        for code, label in enumerate(model.encoder.response.outcome_labels)
    }
    curves = {}
    for setting, (index, (own, stratum)) in product(settings, enumerate(cells)):
        cell = own | setting
        rest = stratum.typical(x for x in inputs.names if x not in (*along, *held, *cell))
        rest |= {n: x for n, x in stratum.typical_weights.items() if n not in inputs.names}
        rows = invented_rows(len(grid), {**held, **rest, **cell, **along})
        bands = {fit.engine: _bands(fit, groups, rows, level) for fit in fits}
        for outcome in bands[fits[0].engine]:
            label = ", ".join(filter(None, [inputs.in_words(cell), outcome]))
            seen = shares.get(outcome, by_cell)[index]
            seen = seen if setting is settings[0] else np.zeros((2, 0))
            curves[label] = _Curve({engine: x[outcome] for engine, x in bands.items()}, seen)
    means = [other for other in rest if within is not None and other not in inputs.categorical]
    fixed = inputs.in_words({n: x for n, x in (held | rest).items() if n not in means})
    if means:
        fixed = f"{fixed}, each level's own mean of {numbers.series(means)}".removeprefix(", ")
    title = fixed and f"Curves at {fixed}; points as observed"
    fitted = np.array([band[:, 0] for each in curves.values() for band in each.bands.values()])
    is_steep = False
    if not model.family.is_categorical and hides_estimates(np.hstack(by_cell)[1], fitted):
        pairs = zip(curves.items(), observed.binned(by_cell), strict=False)
        curves |= {label: curve._replace(points=bins) for (label, curve), bins in pairs}
        is_steep = _is_steep(inputs, fitted, np.hstack([x.points[1] for x in curves.values()]))
        title = f"Curves at {fixed}; points" if fixed else "Points"
        title += " are the observed means in bins"
    axes = plots.single(figure)
    _draw(axes, grid, curves, share_points=bool(settings[0]))
    subject = plotted_response(model) + (f" per unit of {unit.strip('()')}" if unit else "")
    subject = f"probability of {subject}" if model.family.is_categorical else subject
    plots.label_at_length(axes, name, subject, title)
    if is_steep:
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter("")
    if log_from is not None:
        plots.log_axis(axes, zero_below=log_from if grid[0] <= 0 else None)


def _settings(inputs: Inputs, at: Any, along: str) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """Return the single values in `at`, and each combination of those that it lists."""
    held, lists = inputs.lists(at)
    held.pop(along, None)
    lists.pop(along, None)
    if math.prod(map(len, lists.values())) > _MOST_CURVES:
        raise SpecError(f"A plot has room for {_MOST_CURVES} settings of at. List fewer values.")
    return held, list(combinations_of(lists).values())


def _draw(axes: Any, grid: Floats, curves: Mapping[str, _Curve], share_points: bool) -> None:
    """One curve takes the engines' colours; several take one each, as do their own points."""
    several = len(curves) > 1
    count = sum(each.points.shape[1] for each in curves.values())
    alpha = min(1.0, 8 / max(count, 1) ** 0.5)
    for (name, (bands, (x, y))), own in zip(curves.items(), cycle(plots.PALETTE), strict=False):
        plots.dots(
            axes, x, y, own if several and not share_points else plots.INK, count, alpha=alpha
        )
        for (engine, band), dashes in zip(bands.items(), ("-", "--"), strict=False):
            colour, shade = (own, 0.1) if several else (plots.COLOURS[engine], 0.2)
            label = plots.literal(name, 60) if several and dashes == "-" else engine
            plots.band(axes, grid, band, colour, shade, linestyle=dashes, label=label)
    legend = plots.legend_entries(axes)
    if several and legend.pop("posterior", None):
        legend["posterior (MLE solid)"] = axes.plot([], [], "--", color=plots.INK)[0]
    if len(curves) <= len(plots.PALETTE):
        plots.legend(axes, legend)


def _is_steep(inputs: Inputs, fitted: Floats, observed: Floats) -> bool:
    """Say whether a curve on the log link rises so far that only a log axis shows all of it."""
    is_positive = inputs.model.family.link.name == "log" and min(fitted.min(), observed.min()) > 0
    return bool(is_positive and fitted.max() > _STEEP * fitted.min())


def _grid(inputs: Inputs, name: str, seen: Floats) -> tuple[Floats, float | None]:
    """Return values across a column and, if the formula takes its log, the least above zero."""
    extent = inputs.extent(name)
    nodes = (part for each in inputs.model.design.variables.values() for part in each.node.walk())
    is_logged = any(
        node.is_call("log", "log2", "log10") and node.arguments[0].label == name for node in nodes
    )
    if not is_logged or not np.any(seen > 0):
        return np.linspace(extent.low, extent.high, _GRID_POINTS), None
    if extent.low > 0:
        return np.geomspace(extent.low, extent.high, _GRID_POINTS), extent.low
    least = float(seen[seen > 0].min())  # The rows at zero are controls.
    return np.r_[0.0, np.geomspace(least, extent.high, _GRID_POINTS)], least


def _cells(inputs: Inputs, held: dict[str, Any], most: int) -> list[dict[str, Any]]:
    """The combinations that occur of as many factors as there is room to tell apart."""
    cells: list[dict[str, Any]] = [{}]
    if inputs.model.family.is_categorical:  # Its outcomes take up the room.
        return cells
    for name in (n for n in inputs.predictors if n in inputs.categorical and n not in held):
        found = occurring_levels(inputs, [*cells[0], name])
        if len(found) <= most:
            cells = found
    return cells


def _bands(fit: Solution, groups: str, rows: Columns, level: float) -> dict[str, Floats]:
    """Estimate, lower and upper: for each outcome if there are several, and else under no name."""
    model, uncertainty = fit.about(groups)

    def band(own: Uncertainty) -> pd.DataFrame:
        blocks = new_blocks(model.encoder, rows, 1, strict=False)
        summaries = np.vstack([own.summarise_rows(block, level, means=True) for block in blocks])
        return pd.DataFrame(summaries[:, BAND])

    table = for_part(model, uncertainty, None, band)
    if table.index.nlevels == 1:
        return {"": table.to_numpy()}
    return {str(outcome): own.to_numpy() for outcome, own in table.groupby("outcome", sort=False)}
