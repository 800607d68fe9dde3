"""What all plots share: the figure and its panels, colours, labels, scales and legends."""

import math
from collections.abc import Callable, Mapping, Sequence
from importlib import import_module
from typing import Any

import numpy as np

from dualglm.arrays import Floats
from dualglm.report.text import printable, wrap

# From the palette of Okabe and Ito, which stays distinct under colour blindness.
COLOURS = {"MLE": "#0072B2", "posterior": "#D55E00"}
MARKERS = {"MLE": "o", "posterior": "s"}
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#333333", "#8C6D31")
INK = "#333333"
GUIDE: dict[str, Any] = {"color": "#999999", "linewidth": 1}
"""This is the style of a line that the marks are judged against."""
WIDTH = 7.5
SHARE_OF_A_LEVEL = 0.7
"""The series that stand side by side at one level of an axis take up this much of its room."""
_MOST_VECTOR_POINTS = 300


def new_figure(draw: Callable[[Any], None]) -> Any:
    """A figure that pyplot knows of, so that plt.show() and notebooks display it."""
    from matplotlib import pyplot

    figure = pyplot.figure(layout="constrained")
    try:
        draw(figure)
    except BaseException:
        pyplot.close(figure)
        raise
    return figure


def literal(text: object, most: int = 36) -> str:
    """The user's text, shortened, and safe from matplotlib's mathematics."""
    label = printable(str(text))
    if len(label) > most:
        label = f"{label[: most // 2]}…{label[-(most // 2 - 1) :]}"
    return label.replace("$", r"\$")


def folded(text: object, width: int, most: int) -> str:
    """Return at most so many characters of the user's text, on lines of this width."""
    return "\n".join(wrap(literal(text, most), width=width))


def add_axes(figure: Any, *place: Any) -> Any:
    axes = figure.add_subplot(*place)
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=8)
    return axes


def panels(figure: Any, count: int, across: int = 3, height: float = 2.3) -> list[Any]:
    across = 2 if count == 4 else max(1, min(across, count))
    down = math.ceil(count / across)
    figure.set_size_inches(WIDTH, down * height + 0.3)
    return [add_axes(figure, down, across, index + 1) for index in range(count)]


def single(figure: Any) -> Any:
    return panels(figure, 1, height=3.3)[0]


def label(axes: Any, x: str = "", y: str = "", title: str = "") -> None:
    axes.set_xlabel(literal(x, 60), fontsize=9)
    axes.set_ylabel(literal(y, 48), fontsize=9)
    axes.set_title(literal(title), fontsize=9)


def label_at_length(axes: Any, x: str, y: str, title: str, width: int = 100) -> None:
    """The title may take several lines."""
    label(axes, x, y)
    axes.set_title(folded(title, width, 300), fontsize=9)


def beside(count: int, room: float) -> Floats:
    """Return the offsets of so many marks that stand side by side about one place."""
    return room * (np.arange(count) - (count - 1) / 2)


def dots(axes: Any, x: Any, y: Floats, colour: str, count: int, **style: Any) -> None:
    """Draw some of the `count` points in a panel. Many are kept as pixels, to keep a file small."""
    style.setdefault("markersize", 3.5)
    axes.plot(x, y, "o", color=colour, rasterized=count > _MOST_VECTOR_POINTS, **style)


def band(axes: Any, x: Any, table: Floats, colour: str, shade: float = 0.2, **line: Any) -> None:
    """Draw a line within its limits, from rows of estimate, lower and upper."""
    axes.fill_between(x, *table[:, 1:].T, color=colour, alpha=shade, linewidth=0)
    axes.plot(x, table[:, 0], color=colour, **line)


def plain_locator(decades: float, most: int | None = None) -> Any:
    """Return what finds round numbers for a log scale of this length."""
    ticker = import_module("matplotlib.ticker")
    if decades < 0.8:
        return ticker.MaxNLocator(6, steps=[1, 2, 5, 10])
    return ticker.LogLocator(subs=(1, 2, 5) if decades < 3 else (1,), numticks=most)


def log_axis(axes: Any, zero_below: float | None = None) -> None:
    """Put x on a log scale with plain numbers. It may have a zero, just left of `zero_below`."""
    ticker = import_module("matplotlib.ticker")
    if zero_below is None:
        axes.set_xscale("log")
    else:
        axes.set_xscale("symlog", linthresh=zero_below, linscale=0.3)
    low, high = zero_below or axes.get_xlim()[0], axes.get_xlim()[1]
    locator = plain_locator(np.log10(high / low), 7)
    if zero_below is not None:
        ticks = locator.tick_values(low, high)
        locator = ticker.FixedLocator([0, *ticks[ticks >= low]])
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_locator(ticker.NullLocator())


def time_axis(axes: Any, times: Any) -> None:
    if times.dtype.kind == "M":
        dates = import_module("matplotlib.dates")
        locator = dates.AutoDateLocator(minticks=3, maxticks=7)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))


def legend_entries(*panels: Any) -> dict[str, Any]:
    """Return a handle for each distinct label in the panels."""
    pairs = (zip(*axes.get_legend_handles_labels(), strict=True) for axes in panels)
    return {text: handle for each in pairs for handle, text in each}


def legend(owner: Any, entries: Mapping[str, Any] | None = None, **place: Any) -> None:
    """Give a panel or a figure a legend, which by default has the panel's own labels."""
    entries = legend_entries(owner) if entries is None else entries
    owner.legend(entries.values(), entries, frameon=False, fontsize=9, **place)


def shared_legend(figure: Any, panels: Sequence[Any]) -> None:
    legend(figure, legend_entries(*panels), loc="outside upper center", ncols=4)
