"""Each curve with its band, and each surface as a map, on the scale of its predictor."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from dualglm.arrays import Floats
from dualglm.errors import SpecError
from dualglm.report import numbers, plots
from dualglm.report.document import Figure
from dualglm.report.plots import COLOURS
from dualglm.results.curves import Curve, curves_of
from dualglm.results.labels import difference_name
from dualglm.results.solution import Solution
from dualglm.results.uncertainty.base import BAND

_POINTS = 200
_POINTS_ALONG_A_SIDE = 30
_SECONDS_IN_A_DAY = 86_400


def _by_engine(fits: Sequence[Solution]) -> list[dict[str, Curve]]:
    by_key: dict[str, dict[str, Curve]] = {}
    for fit in fits:
        for curve in curves_of(fit.model, fit.inference):
            if curve.is_determined:
                by_key.setdefault(curve.term.key, {})[fit.engine] = curve
    return list(by_key.values())


def draw_smooths(figure: Any, fits: Sequence[Solution], level: float = 0.95) -> None:
    """The engines' curves share a panel, and their surfaces stand side by side."""
    panels = []
    for engines in _by_engine(fits):
        is_surface = len(next(iter(engines.values())).term.axes) > 1
        panels += [{name: x} for name, x in engines.items()] if is_surface else [engines]
    if not panels:
        raise SpecError("This fit has no curve to draw. Add one to the formula, as in s(x).")
    for axes, engines in zip(plots.panels(figure, len(panels), 2, 2.7), panels, strict=True):
        engine, first = next(iter(engines.items()))
        term = first.term
        names = [axis.node.label for axis in term.axes]
        measure = difference_name(first.model, term.predictor)
        if term.by is not None and term.by.levels is None:
            measure = f"coefficient of {term.by.node.label}"
        if len(names) == 1:
            points = first.grid(_POINTS)
            for (name, curve), dashes in zip(engines.items(), ("-", "--"), strict=False):
                band = curve.band(points, level)[:, BAND]
                plots.band(
                    axes, _along(first, points, 0), band, COLOURS[name], ls=dashes, label=name
                )
            plots.legend(axes)
            plots.label_at_length(axes, names[0], measure, term.key)
        else:
            _draw_surface(axes, first, measure, level)
            plots.label(axes, names[0], names[1], f"{term.key}, {engine}")


def _draw_surface(axes: Any, curve: Curve, measure: str, level: float) -> None:
    """Zero has the palette's middle colour."""
    points = curve.grid(_POINTS_ALONG_A_SIDE)
    sides = (_POINTS_ALONG_A_SIDE,) * 2
    places = [_along(curve, points, axis).reshape(sides) for axis in (0, 1)]
    heights = curve.band(points, level)[:, 0].reshape(sides)
    reach = float(np.abs(heights).max()) or 1.0
    filled = axes.contourf(*places, heights, levels=12, cmap="RdBu_r", vmin=-reach, vmax=reach)
    bar = axes.figure.colorbar(filled, ax=axes)
    bar.set_label(plots.literal(measure), fontsize=9)
    bar.ax.tick_params(labelsize=8)


def _along(curve: Curve, points: Floats, axis: int) -> Any:
    if curve.is_date(axis):
        return (points[axis] * _SECONDS_IN_A_DAY).astype("datetime64[s]")
    return points[axis]


def smooths_figure(fits: Sequence[Solution], level: float) -> list[Figure]:
    """Return a report's figure of the curves, if there are any."""
    if not _by_engine(fits):
        return []
    caption = (
        "Each curve holds the other terms fixed, and is centred on its average over the rows "
        "unless it is a coefficient or a surface. Bands are "
        f"{numbers.percent(level)} intervals at each point."
    )
    return [Figure(caption, partial(draw_smooths, fits=fits, level=level))]
