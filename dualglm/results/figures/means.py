"""The adjusted means by one or two factors, with their intervals, drawn over the data."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dualglm.arrays import Floats
from dualglm.errors import SpecError, suggestion
from dualglm.model.formula.values import as_tuple, label
from dualglm.report import numbers, plots
from dualglm.results.figures.points import Observed, hides_estimates
from dualglm.results.questions.scales import ResponseScale
from dualglm.results.questions.settings import Inputs, one_or_many
from dualglm.results.questions.strata import including
from dualglm.results.solution import Solution
from dualglm.results.uncertainty.base import LIMITS

_OPTIONS = ("average", "letters", "level", "groups", "part")
_MOST_LEVELS = 60
_MOST_SERIES = 8
_NUISANCES = ("block", "blocks", "rep", "replicate", "batch", "row", "column", "col")
_CHARACTERS_ACROSS = 75


class _Series(NamedTuple):
    estimates: Mapping[str, Floats]
    """By engine, rows of estimate, lower and upper for each level; NaN where there is none."""
    data: Sequence[Floats]
    """These are the observed values at each level."""
    letters: Sequence[str]


def main_factor(inputs: Inputs) -> str | None:
    """Return the first factor in the mean's formula, passing over any that is named as a block."""
    columns = (name for term in inputs.model.design.terms for name in inputs.in_term(term))
    factors = [name for name in columns if name in inputs.categorical]
    return min(factors, key=lambda name: name.lower() in _NUISANCES, default=None)


def means_drawing(
    fits: Sequence[Any],
    kind: str,
    of: Any,
    at: Any,
    within: Any,
    options: Mapping[str, Any],
    level: float = 0.95,
) -> Callable[[Any], None]:
    """Ask each fit for its means, and return the function that draws them."""
    for name in options:
        if kind != "means" or name not in _OPTIONS:
            known = ("of", "at", "within", *(_OPTIONS if kind == "means" else ()))
            raise SpecError(f"plot({kind!r}) has no option {name!r}. {suggestion(name, known)}")
    of = main_factor(Inputs(fits[0].solution.model)) if of is None else of
    if of is None:
        raise SpecError(
            "A plot of means needs a factor, and this model has none. Use plot('curve'), or name "
            "a column that has few values with of=."
        )
    options = {"level": level, **options}
    tables = {fit.solution.engine: fit.means(of, at=at, within=within, **options) for fit in fits}
    return partial(draw_means, fit=fits[0].solution, tables=tables, of=of, within=within, **options)


def draw_means(
    figure: Any,
    fit: Solution,
    tables: Mapping[str, pd.DataFrame],
    of: Any,
    within: Any = None,
    **options: Any,
) -> None:
    """Draw each engine's table of means, with the first column in `of` along the axis."""
    inputs = Inputs(fit.about(options.get("groups", "new"))[0])
    by = [inputs.resolve(name, "of") for name in one_or_many(of)]
    first = next(iter(tables.values()))
    names = list(first.index.names)
    place = names.index(by[0])
    rows = [as_tuple(key) for key in first.index]
    levels, keys = _levels_and_series(first, by[0])
    others = names[:place] + names[place + 1 :]
    if not has_room(first, by[0]):
        raise SpecError(
            f"A plot of means has room for {_MOST_LEVELS} levels along its axis and {_MOST_SERIES} "
            f"series, not {len(levels):,} and {len(keys):,}. Put the factor with most levels "
            "first in of, or choose some with at=."
        )
    cells = [(*key[:place], level, *key[place:]) for key in keys for level in levels]
    estimates = {engine: _in_cells(table, cells) for engine, table in tables.items()}
    data: list[Floats] = []
    about_data = ""
    strata = [] if within is None else one_or_many(within)
    is_of_rows = len(names) == len(by) + len(strata) and options.get("part") is None
    if is_of_rows:
        settings = [dict(zip(names, cell, strict=True)) for cell in cells]
        data, about_data = _observed(including(inputs, names), settings, first)
    letters = dict(zip(rows, first.get("letters", ()), strict=False))
    series = {}
    for number, key in enumerate(keys):
        own = slice(number * len(levels), (number + 1) * len(levels))
        name = ", ".join(f"{n} = {label(x)}" for n, x in zip(others, key, strict=True))
        series[name] = _Series(
            {engine: table[own] for engine, table in estimates.items()},
            data[own],
            [letters.get(cell, "") for cell in cells[own]] if letters else (),
        )
    title = f"Means with {numbers.percent(options.get('level', 0.95))} intervals{about_data}"
    axes = plots.single(figure)
    _draw_series(axes, len(levels), series)
    _label_levels(axes, [*map(label, levels)], list(series.values()))
    plots.label_at_length(axes, by[0], first.attrs["heading"], title, 90)


def _levels_and_series(table: pd.DataFrame, along: str) -> tuple[list[Any], list[tuple[Any, ...]]]:
    place = list(table.index.names).index(along)
    rows = [as_tuple(key) for key in table.index]
    levels = dict.fromkeys(row[place] for row in rows)
    return list(levels), list(dict.fromkeys(row[:place] + row[place + 1 :] for row in rows))


def has_room(table: pd.DataFrame, along: str) -> bool:
    """Say whether a table of means is small enough to draw, with this column along the axis."""
    levels, series = _levels_and_series(table, along)
    return len(levels) <= _MOST_LEVELS and len(series) <= _MOST_SERIES


def _in_cells(table: pd.DataFrame, cells: list[tuple[Any, ...]]) -> Floats:
    values = table[LIMITS].to_numpy()
    rows = dict(zip(map(as_tuple, table.index), values, strict=True))
    return np.array([rows.get(cell, np.full(3, np.nan)) for cell in cells])


def _observed(
    inputs: Inputs, cells: list[dict[str, Any]], means: pd.DataFrame
) -> tuple[list[Floats], str]:
    """Return each cell's responses, or their mean where they would hide the estimates."""
    if "exposure" in inputs.model.encoder.response.arguments and inputs.exposure is None:
        return [], ""  # The means are per unit of an expression, and the rows are not.
    observed = Observed(inputs, cells, unit=inputs.exposure)
    back = ResponseScale.of(inputs.model).back
    responses = [back(points[1]) for points in observed.points()]
    if hides_estimates(np.hstack(responses), means[["lower", "upper"]].to_numpy()):
        return [*map(back, observed.means())], "; crosses are the observed means"
    return responses, ", over the data"


def _draw_series(axes: Any, levels: int, named: Mapping[str, _Series]) -> None:
    """Each series has a place beside each level, where its means stand over its data."""
    several = len(named) > 1
    room = plots.SHARE_OF_A_LEVEL / len(named)
    count = sum(len(values) for each in named.values() for values in each.data)
    for number, (name, series) in enumerate(named.items()):
        own = plots.PALETTE[number]
        places = np.arange(levels) + plots.beside(len(named), room)[number]
        _jittered(axes, places, series.data, room / 3, own if several else plots.INK, count)
        offsets = plots.beside(len(series.estimates), min(room / 3, 0.1))
        for index, (engine, table) in enumerate(series.estimates.items()):
            colour = own if several else plots.COLOURS[engine]
            at = places + offsets[index]
            axes.vlines(at, *table[:, 1:].T, color=colour, linewidth=1.8, zorder=3)
            axes.plot(
                at, table[:, 0], plots.MARKERS[engine], color=colour, markersize=5.5, zorder=4,
                markerfacecolor="white" if several and index else colour,
                label=plots.literal(name, 44) if several and not index else engine,
            )  # fmt: skip
    legend = plots.legend_entries(axes)
    if several and legend.pop("posterior", None):
        open_square = axes.plot([], [], "s", color=plots.INK, markerfacecolor="white")[0]
        legend["posterior (MLE filled)"] = open_square
    if len(legend) > 1:
        plots.legend(axes, legend, loc="center left", bbox_to_anchor=(1, 0.5))


def _jittered(
    axes: Any, places: Floats, data: Sequence[Floats], reach: float, colour: str, count: int
) -> None:
    """Spread each level's values about its place. A lone value is a cross, to one side."""
    random = np.random.default_rng(0)
    alpha = min(0.5, 6 / max(count, 1) ** 0.5)
    for place, values in zip(places, data, strict=False):
        if len(values) == 1:
            axes.plot([place + reach], values, "x", color=colour, markersize=5)
        else:
            spread = place + random.uniform(-reach, reach, len(values))
            plots.dots(axes, spread, values, colour, count, markeredgewidth=0, alpha=alpha)


def _label_levels(axes: Any, levels: list[str], series: list[_Series]) -> None:
    """Put the levels' names beneath the panel, and any letters above it."""
    is_crowded = sum(len(level) + 2 for level in levels) > _CHARACTERS_ACROSS
    slant = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if is_crowded else {}
    axes.set_xticks(range(len(levels)), [plots.literal(x, 28) for x in levels], fontsize=9, **slant)
    axes.set_xlim(-0.5, len(levels) - 0.5)
    if letters := [text for each in series for text in each.letters]:
        room = plots.SHARE_OF_A_LEVEL / len(series)
        places = np.add.outer(plots.beside(len(series), room), range(len(levels)))
        is_crowded = (max(map(len, letters)) + 1) * len(levels) / room > _CHARACTERS_ACROSS
        top = axes.secondary_xaxis("top")
        top.set_xticks(places.ravel(), letters, rotation=90 * is_crowded, fontsize=8)
        top.tick_params(length=0)
        top.spines["top"].set_visible(False)
