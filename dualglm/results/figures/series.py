"""The data along a series' times, with the fitted series, its mean and any forecast."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd

from dualglm.errors import SpecError, fraction, suggestion
from dualglm.model.data.columns import Columns
from dualglm.model.model import Model
from dualglm.model.terms.series import Series
from dualglm.report import numbers, plots
from dualglm.results.figures.diagnostics import MOST_PANELS, MOST_POINTS
from dualglm.results.meanings import plotted_response
from dualglm.results.questions.settings import Inputs, counted, one_or_many
from dualglm.results.rowwise.prediction import columns_of, new_source, predict
from dualglm.results.solution import Solution
from dualglm.results.uncertainty.base import LIMITS

_MEAN_STYLES: tuple[dict[str, Any], ...] = (
    {"color": plots.INK},
    {"color": plots.PALETTE[2], "linestyle": "--", "zorder": 1.5},
)
"""The second line lies under the first, so it shows only where the two differ."""
_DOTS: dict[str, Any] = {"markersize": 2.5, "markeredgewidth": 0, "alpha": 0.7}

_Tables = Mapping[str, pd.DataFrame]


@dataclass(frozen=True)
class _Timeline:
    """This places rows along one series term, and in panels."""

    model: Model
    term: Series
    within: list[str]

    def placed(self, columns: Columns) -> pd.DataFrame:
        """Return the rows with their times and their panels' titles, and none of their columns."""
        scope = self.model.encoder.scope(columns)
        titles = pd.Series("", columns.frame_positions())
        for name in self.within:
            factor = scope.factor(columns[name], name)
            titles += np.array([f", {name} = {label}" for label in factor.labels])[factor.codes]
        times = self.term.read_times(scope)
        return pd.DataFrame({"time": times, "panel": titles.str.removeprefix(", ")})

    @cached_property
    def observed(self) -> pd.DataFrame:
        encoder = self.model.encoder
        (columns,) = self.model.source.map(lambda each: counted(encoder, each)[0])
        responses = encoder.response.outcomes(encoder.scope(columns)).observed_mean
        return self.placed(columns).assign(response=responses)

    @cached_property
    def titles(self) -> Sequence[str]:
        return self.observed["panel"].unique()[:MOST_PANELS]

    def draw(self, axes: Any, title: str, bands: _Tables, means: _Tables) -> None:
        """Draw one panel, with each engine's band and the further lines in `means`."""
        on_an_axis = self.term.clock.on_an_axis
        for engine, table in bands.items():
            band = table.loc[title]
            times = on_an_axis(band.index.to_numpy())
            plots.band(axes, times, band.to_numpy(), plots.COLOURS[engine], lw=1.2, label=engine)
        for (name, table), style in zip(means.items(), _MEAN_STYLES, strict=False):
            heights = table.loc[title, "estimate"].to_numpy()
            axes.plot(times, heights, linewidth=1, label=plots.literal(name, 60), **style)
        seen = self.observed[self.observed["panel"] == title]
        seen = seen.iloc[:: math.ceil(len(seen) / MOST_POINTS)]
        places = on_an_axis(seen["time"].to_numpy())
        plots.dots(axes, places, seen["response"].to_numpy(), plots.INK, len(seen), **_DOTS)
        plots.time_axis(axes, times)
        plots.label(axes, self.term.level_nodes[0].label, plotted_response(self.model), title)


def _series_term(model: Model, of: Any) -> Series:
    terms = [cast(Series, term) for term in model.latent if term.is_series]
    if not terms:
        raise SpecError(
            "This fit has no series to draw. Add ar1(t) to the formula, or use plot('curve')."
        )
    if model.family.is_categorical:
        raise SpecError("A categorical response has no mean to draw. Use plot('effects').")
    by_time = {term.level_nodes[0].label: term for term in reversed(terms)}
    if of is not None and str(of) not in by_time:
        raise SpecError(f"of names {of!r}, which is no series' time. {suggestion(of, by_time)}")
    return terms[0] if of is None else by_time[str(of)]


def _rows_to_draw(timeline: _Timeline, data: Any) -> Iterator[pd.DataFrame]:
    """Yield the fit's rows, and then any others. Each has its place as its index."""
    sources = [(timeline.model.source.frame, timeline.observed)]
    if data is not None:
        source = new_source(timeline.model, data, [])
        if not source.in_memory:
            raise SpecError("The rows to forecast must be in memory. Give data.compute().")
        sources.append((source.frame, source.map(timeline.placed)[0]))
    for frame, places in sources:
        places = places[places["panel"].isin(timeline.titles)]
        times = np.unique(places["time"])
        places = places[places["time"].isin(times[:: math.ceil(len(times) / MOST_POINTS) or 1])]
        if len(places):
            index = pd.MultiIndex.from_frame(places[["panel", "time"]])
            yield frame.iloc[places.index].set_axis(index)


def _predicted(
    fit: Solution, groups: str, frames: Sequence[pd.DataFrame], level: float
) -> pd.DataFrame:
    """Return a row for each panel and time. Rows that differ there have a mean, but no limits."""
    model, uncertainty = fit.about(groups)
    tables = (predict(model, uncertainty, frame, level, True, False) for frame in frames)
    at_times = pd.concat(tables)[LIMITS].groupby(level=["panel", "time"])
    table = at_times.mean()
    lowest, highest = at_times["estimate"].min(), at_times["estimate"].max()
    if not np.allclose(lowest, highest, atol=0, equal_nan=True):
        table[["lower", "upper"]] = np.nan
    return table


def draw_series(
    figure: Any,
    fits: Sequence[Solution],
    of: Any,
    at: Any,
    within: Any,
    options: Mapping[str, Any],
    level: float = 0.95,
) -> None:
    """Draw a panel for each series, or for each level of `within`."""
    for name in options.keys() - {"data", "level"}:
        known = ("of", "at", "within", "data", "level")
        raise SpecError(f"plot('series') has no option {name!r}. {suggestion(name, known)}")
    level = fraction("level", options.get("level", level))
    model, _ = fits[0].about("fitted")
    term = _series_term(model, of)
    inputs = Inputs(model)
    names = columns_of(model, term.level_nodes[1:]) if within is None else one_or_many(within)
    timeline = _Timeline(model, term, [inputs.resolve(name, "within") for name in names])
    frames = list(_rows_to_draw(timeline, options.get("data")))
    bands = {fit.engine: _predicted(fit, "fitted", frames, level) for fit in fits}
    means = {"without the series": _predicted(fits[0], "new", frames, level)}
    if held := inputs.fixed(at):
        dates = {
            name: pd.Timestamp(x, unit="D") for name, x in held.items() if inputs.is_date(name)
        }
        changed = [frame.assign(**held | dates) for frame in frames]
        label = f"the same, at {inputs.in_words(held)}"
        means[label] = _predicted(fits[0], "new", changed, level)
    titles = timeline.titles
    panels = [plots.single(figure)] if len(titles) == 1 else plots.panels(figure, len(titles))
    for axes, title in zip(panels, titles, strict=True):
        timeline.draw(axes, title, bands, means)
    for axes in panels[1:]:
        axes.sharey(panels[0])
    panels[0].autoscale(axis="y")
    plots.shared_legend(figure, panels)
    remarks = [f"Bands are {numbers.percent(level)} intervals for the mean at each time."]
    if bands[fits[0].engine]["lower"].isna().all():
        remarks = ["Lines are averages over the rows at each time."]
    if (count := timeline.observed["panel"].nunique()) > len(panels):
        remarks.append(f"The first {len(panels)} of {count:,} panels are drawn.")
    figure.supxlabel(" ".join(remarks), fontsize=8)
