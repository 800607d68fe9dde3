"""The charts of estimates and of analyses. Each fills a figure or a panel from plain arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib import import_module
from itertools import cycle
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from dualglm.arrays import Floats, Mask
from dualglm.report import plots
from dualglm.report.plots import COLOURS, GUIDE, INK, MARKERS, PALETTE, literal
from dualglm.report.text import wrap

_SERIES_MARKERS = "os^DvPX*"
_DECADES_IN_PLAIN_NUMBERS = 6
_POSTERIOR: dict[str, Any] = {"color": COLOURS["posterior"]}
_HISTOGRAM = {"histtype": "stepfilled", "alpha": 0.45, "label": "posterior", **_POSTERIOR}
_MLE: dict[str, Any] = {"color": COLOURS["MLE"]}


def _of_a_parameter(axes: Any, name: str) -> None:
    """Finish a small panel whose heights mean nothing."""
    axes.set_yticks([])
    axes.locator_params(axis="x", nbins=4)
    axes.spines["left"].set_visible(False)
    plots.label(axes, title=name)


def _say_not_finite(axes: Any, name: str, across: float, height: float, **style: Any) -> None:
    words = f"{literal(name)} not finite".strip()
    style |= {"va": "center", "fontsize": 8, "transform": axes.get_yaxis_transform()}
    axes.text(across, height, words, **style)


def intervals(figure: Any, names: Sequence[str], engines: Mapping[str, Floats]) -> None:
    """Each engine gives rows of estimate, lower and upper. Each parameter has its own axis."""
    panels = plots.panels(figure, len(names), height=1.25)
    for index, (name, axes) in enumerate(zip(names, panels, strict=True)):
        for depth, (engine, table) in enumerate(engines.items()):
            estimate, lower, upper = table[index]
            colour = COLOURS[engine]
            if np.isfinite(estimate):
                axes.plot([lower, upper], [-depth] * 2, linewidth=2, color=colour)
                axes.plot(estimate, -depth, MARKERS[engine], label=engine, color=colour)
            else:
                _say_not_finite(axes, engine, 0.5, -depth, ha="center", color=colour)
        axes.set_ylim(0.3 - len(engines), 0.7)
        _of_a_parameter(axes, name)
    plots.shared_legend(figure, panels)


@dataclass(frozen=True)
class Density:
    name: str
    draws: Floats
    normal: tuple[float, float] | None = None
    profile: tuple[Floats, Floats] | None = None
    """Values of the parameter, and the signed root of the likelihood ratio at each."""


def densities(figure: Any, items: Sequence[Density]) -> None:
    panels = plots.panels(figure, len(items), height=2.1)
    for item, axes in zip(items, panels, strict=True):
        shown = tuple(np.quantile(item.draws, [0.001, 0.997]))
        heights, _, _ = axes.hist(item.draws, 40, range=shown, density=True, **_HISTOGRAM)
        peak = heights.max()
        if item.normal is not None:
            centre, error = item.normal
            z = np.linspace(-3.5, 3.5, 81)
            peak = 1 / (error * np.sqrt(2 * np.pi))
            axes.plot(centre + error * z, peak * np.exp(-(z**2) / 2), label="MLE, normal", **_MLE)
        if item.profile is not None:
            values, roots = item.profile
            grid = np.linspace(values.min(), values.max(), 121)
            curve = peak * np.exp(-(np.interp(grid, values, roots) ** 2) / 2)
            axes.plot(grid, curve, "--", label="profile likelihood", **_MLE)
        _of_a_parameter(axes, item.name)
    plots.shared_legend(figure, panels)


def deviance(axes: Any, draws: Floats, minimum: float, name: str) -> None:
    axes.hist(draws, 50, range=(draws.min(), np.quantile(draws, 0.998)), **_HISTOGRAM)
    axes.axvline(minimum, linewidth=2, label="minimum, at the MLE", **_MLE)
    plots.legend(axes)
    plots.label(axes, name, "draws")


def coverage(figure: Any, names: Sequence[str], kinds: Mapping[str, Floats], level: float) -> None:
    """Each kind of interval gives rows of coverage and its standard error."""
    axes = plots.panels(figure, 1, height=1.2 + 0.45 * len(names))[0]
    styles = {
        "wald": {"fmt": "o", **_MLE},
        "profile": {"fmt": "D", "fillstyle": "none", **_MLE},
        "credible": {"fmt": "s", **_POSTERIOR},
    }
    places = -np.arange(len(names))
    for (kind, table), offset in zip(kinds.items(), plots.beside(len(kinds), 0.22), strict=True):
        axes.errorbar(
            table[:, 0], places - offset, xerr=2 * table[:, 1], label=kind, **styles[kind]
        )
    axes.axvline(level, color=INK, linewidth=1)
    axes.set_yticks(places, [literal(name) for name in names])
    plots.label(axes, "coverage, ± 2 Monte Carlo errors")
    plots.shared_legend(figure, [axes])


class Forest(NamedTuple):
    """Estimates that share one axis."""

    names: Sequence[str]
    series: Mapping[str, Floats]
    """Each engine or model gives rows of estimate, lower and upper."""
    scale: str
    no_effect: float | None
    """A line marks this. At one, the estimates are ratios, and the axis is logarithmic."""
    undrawn: Mapping[str, Mask] = MappingProxyType({})
    """These are the rows that a series does not have."""
    title: str = ""


def forests(figure: Any, items: Sequence[Forest]) -> None:
    """Draw one panel beneath another. A series has the same colour and mark in all."""
    names = list(dict.fromkeys(name for item in items for name in item.series))
    marks = zip(cycle(PALETTE), cycle(_SERIES_MARKERS))
    styles = dict(zip(names, marks, strict=False))
    if set(names) <= COLOURS.keys():
        styles = {name: (COLOURS[name], MARKERS[name]) for name in names}
    labels = [
        ["\n".join(wrap(literal(name, 88), width=44)[:3]) for name in item.names] for item in items
    ]
    depth = max(label.count("\n") for own in labels for label in own)
    heights = [
        0.75 + max(0.3 + 0.08 * depth, 0.12 * len(item.series)) * len(item.names) for item in items
    ]
    figure.set_size_inches(plots.WIDTH, sum(heights) + 0.3)
    grid = figure.add_gridspec(len(items), height_ratios=[each - 0.55 for each in heights])
    legend: dict[str, Any] = {}
    for place, (item, own) in enumerate(zip(items, labels, strict=True)):
        axes = plots.add_axes(figure, grid[place])
        legend |= _forest(axes, item, styles)
        axes.set_yticks(-np.arange(len(own)), own, fontsize=9)
        axes.set_ylim(0.4 - len(own), 0.6)
        axes.set_xlabel(plots.folded(item.scale, 60, 180), fontsize=9)
        axes.set_title(literal(item.title), fontsize=9)
    if len(legend) > 1:
        texts = [*map(literal, legend)]
        figure.legend(legend.values(), texts, loc="outside right center", frameon=False, fontsize=9)


def _forest(axes: Any, item: Forest, styles: Mapping[str, tuple[str, str]]) -> dict[str, Any]:
    """Draw each series, and return its handle for a legend."""
    as_ratios = item.no_effect == 1
    offsets = plots.beside(len(item.series), min(0.3, plots.SHARE_OF_A_LEVEL / len(item.series)))
    handles = {}
    for (name, table), offset in zip(item.series.items(), offsets, strict=True):
        colour, marker = styles[name]
        places = -np.arange(len(table)) - offset
        is_shown = np.isfinite(table) & ((table > 0) | (not as_ratios))
        has_no_limits = np.isnan(table[:, 1:]).all()
        known = is_shown[:, 0] if has_no_limits else is_shown.all(axis=1)
        if not has_no_limits:
            axes.hlines(places[known], *table[known, 1:].T, color=colour, linewidth=2)
        (handles[name],) = axes.plot(table[known, 0], places[known], marker, color=colour, ms=5)
        for place in places[~(known | item.undrawn.get(name, False))]:
            _say_not_finite(axes, name, 0.01, place, color=colour)
    if item.no_effect is not None:
        axes.axvline(item.no_effect, zorder=0, **GUIDE)
    if as_ratios:
        plots.log_axis(axes)
    return handles


def bayes_factors(axes: Any, scales: Floats, logs: Floats, chosen: tuple[float, float]) -> None:
    """The factors come as logs, and are labelled plainly, since some are too large for a float."""
    axes.plot(scales, logs / np.log(10), **_POSTERIOR)
    axes.plot(chosen[0], chosen[1] / np.log(10), MARKERS["posterior"], **_POSTERIOR)
    axes.axhline(0, zorder=0, **GUIDE)
    plots.log_axis(axes)
    low, high = axes.get_ylim()
    if high - low < _DECADES_IN_PLAIN_NUMBERS:
        ticks = plots.plain_locator(high - low).tick_values(10**low, 10**high)
        ticks = ticks[(10**low <= ticks) & (ticks <= 10**high)]
        axes.set_yticks(np.log10(ticks), [f"{tick:g}" for tick in ticks])
    else:
        axes.yaxis.set_major_locator(
            import_module("matplotlib.ticker").MaxNLocator(6, integer=True)
        )
        axes.yaxis.set_major_formatter(lambda power, _: f"1e{power:.0f}" if power else "1")
    plots.label(axes, "scale of the prior", "Bayes factor: above 1 favours the term")


def power_curve(axes: Any, table: Floats, target: float, unit: str) -> None:
    """The rows are of size, power and its Monte Carlo error."""
    sizes, power, errors = table.T
    axes.errorbar(sizes, power, 2 * errors, fmt="o-", markersize=5, **_MLE)
    axes.axhline(target, zorder=0, **GUIDE)
    axes.set_ylim(0, 1.03)
    axes.yaxis.set_major_formatter("{x:.0%}")
    axes.locator_params(axis="x", integer=True)
    plots.label(axes, unit, "power, ± 2 Monte Carlo errors")


def binned(axes: Any, models: Mapping[str, Floats], kind: str) -> None:
    """Each model gives its bins' mean predictions and observations, from lowest to highest."""
    lines = list(zip(map(literal, models), models.values(), cycle(PALETTE), strict=False))
    if kind == "calibration":
        for name, (predicted, seen), colour in lines:
            axes.plot(predicted, seen, "o-", color=colour, markersize=4, label=name)
        means = np.hstack(list(models.values()))
        ends = [means.min(), means.max()]
        axes.plot(ends, ends, zorder=0, **GUIDE)
        plots.label(axes, "mean prediction", "mean observed")
    else:
        for name, (predicted, seen), colour in lines:
            places = np.arange(1, len(seen) + 1)
            axes.plot(places, seen, "o-", color=colour, markersize=4, label=f"{name}: observed")
            axes.plot(places, predicted, "--", color=colour, label=f"{name}: predicted")
        plots.label(axes, "bins, from the lowest prediction to the highest", "mean response")
    axes.legend(frameon=False, fontsize=8)


def simulated_statistics(figure: Any, statistics: Mapping[str, tuple[float, Floats]]) -> None:
    """For each statistic, the data's value against the distribution of its simulated ones."""
    panels = plots.panels(figure, len(statistics), height=2.1)
    for (name, (seen, values)), axes in zip(statistics.items(), panels, strict=True):
        values = np.sort(values[np.abs(values) < 1e100])
        axes.plot(values, np.linspace(0, 1, len(values)), label="under the priors", **_POSTERIOR)
        axes.axvline(seen, color=INK, label="the data")
        if np.abs(values).max(initial=0) > 100 * (abs(seen) + 1):
            axes.set_xscale("symlog", linthresh=abs(seen) or 1.0)
            axes.xaxis.get_major_locator().set_params(numticks=5)
        plots.label(axes, name, "share below")
    plots.shared_legend(figure, panels)
