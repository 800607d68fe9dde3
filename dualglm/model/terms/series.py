"""ar1(t) and ar1(t | g): a stationary autoregressive series of effects, or one for each level."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from dualglm import limits
from dualglm.arrays import Floats, Integers, Tensor
from dualglm.errors import DataError, SpecError
from dualglm.model.families.parameter import Parameter
from dualglm.model.formula.evaluate import evaluate
from dualglm.model.formula.scope import Scope
from dualglm.model.formula.syntax import Node, parse
from dualglm.model.formula.values import Level
from dualglm.model.ops import NUMPY, Ops
from dualglm.model.terms.axes import AngleAxis
from dualglm.model.terms.base import Lesson, Term
from dualglm.model.terms.clock import SAME_TIME, Clock
from dualglm.model.terms.rows import UNSEEN, Anchors, TermRows
from dualglm.model.terms.structure import (
    Coordinates,
    Linked,
    Precision,
    Values,
    correlation_parameter,
    short_of_one,
)

_LARGEST_CORRELATION = 1 - 1e-10
"""Every correlation is multiplied by this, so that Q is finite however close two times are."""
_LEAST_FADING = 0.01
"""Where ρ is ±1, a lone series loses this much correlation from end to end: it is a random walk."""
_LEAST_FADING_AMONG_SEVERAL = 1e-7
"""This is for one step. Where ρ is one, each of several series is a constant."""
_SHORTEST_LENGTH = 20
_FEWEST_TIMES = 3
_FACTOR_CALLS = ("factor", "as.factor", "C")


class _SerialAxis(AngleAxis):
    """No start is at zero, where a series cannot be told from the rows' own variation."""

    starts = (1.1, 1.1, 0.4, 2.2)


@dataclass(frozen=True, eq=False)
class _ByInnovations(Coordinates):
    """The sd's axis holds sd √(1 − ρ), which is what the data bear on as ρ nears one.

    A random walk is then an ordinary edge, and not the far end of a curved ridge.
    """

    structure: "Autoregressive"

    def _rescaled(self, places: dict[str, Tensor], power: float) -> dict[str, Tensor]:
        sd, cor = self.structure.sd_name, self.structure.cor_name
        growth = self.structure.sd_growth({cor: self.every_axis[cor].value(places[cor])})
        return places | {sd: places[sd] * growth**power}

    def places(self, position: Floats) -> dict[str, Tensor]:
        return self._rescaled(super().places(position), 1)

    def places_of(self, free: Mapping[str, float]) -> dict[str, float]:
        return self._rescaled(super().places_of(free), -1)


@dataclass(frozen=True, eq=False, kw_only=True)
class Autoregressive(Linked):
    """Each level is r times the one before, plus noise of variance 1 − r², where r = ρ^gap."""

    cor_name: str
    gaps: Floats
    """This is the number of steps from each level to the next, or zero where a series ends."""

    @cached_property
    def further_parameters(self) -> tuple[Parameter, ...]:
        """A negative number has no fractional powers, so irregular times need a positive ρ."""
        is_regular = np.array_equal(self.gaps, self.gaps.round())
        return (correlation_parameter(self.cor_name, (-1 if is_regular else 0, 1)),)

    @cached_property
    def links(self) -> Integers:
        earlier = np.flatnonzero(self.gaps)
        return np.array([earlier, earlier + 1])

    @cached_property
    def _is_single(self) -> bool:
        return bool(np.all(self.gaps[:-1]))

    @cached_property
    def margin(self) -> float:
        """This is how far the correlation of one step stays from ±1."""
        length = max(self.gaps.sum(), len(self.gaps), _SHORTEST_LENGTH)
        return _LEAST_FADING / length if self._is_single else _LEAST_FADING_AMONG_SEVERAL

    @cached_property
    def _distinct(self) -> tuple[Floats, Integers, Integers]:
        """These are the distinct gaps, zero first; each level's among them; and their counts."""
        return np.unique(self.gaps, return_inverse=True, return_counts=True)

    @cached_property
    def _gap_before(self) -> Integers:
        return np.roll(self._distinct[1], 1)

    @cached_property
    def _gap_of_link(self) -> Integers:
        return self._distinct[1][self.links[0]]

    def precision(self, values: Values, ops: Ops = NUMPY) -> Precision:
        gaps, gap_after, counts = self._distinct
        rho = values[self.cor_name]
        # The sign is set apart, since a negative complex number's power loses its tiny step.
        sign = ops.where(rho < 0, -1.0, 1.0)
        sizes = short_of_one(sign * rho, self.margin, ops) ** np.where(gaps > 0, gaps, 1.0)
        r = sizes * ops.where(gaps % 2 == 1, sign, 1.0) * np.where(gaps, _LARGEST_CORRELATION, 0.0)
        noise = 1 - r * r
        excess = r * r / noise
        return Precision(
            diagonal=(1 + excess).take(gap_after, -1) + excess.take(self._gap_before, -1),
            linked=(-r / noise).take(self._gap_of_link, -1),
            log_determinant=-(counts * ops.log(noise)).sum(axis=-1),
        )

    def precisions(self, values: Values) -> Precision:
        return self.precision({self.cor_name: values[self.cor_name][:, None]})

    def sd_growth(self, values: Values) -> Tensor:
        """Among several series, ρ = 1 with a finite sd has a meaning: it is an effect for each."""
        rho = short_of_one(values[self.cor_name], self.margin)
        return (1 - rho) ** -0.5 if self._is_single else 1.0

    def level_variance(self, values: Values) -> Tensor:
        return 1.0

    def between(self, values: Values, distances: Floats) -> tuple[Floats, Floats]:
        """The series is Markov, so only the nearest level on each side bears on a new time."""
        rho = values[self.cor_name]
        size = short_of_one(np.abs(rho), self.margin).clip(0)
        is_anchored = np.isfinite(distances)
        steps = np.where(is_anchored, distances, 0.0)

        def correlation(lag: Floats) -> Floats:
            return size**lag * np.where(rho < 0, np.cos(np.pi * lag), 1.0)

        near = np.where(is_anchored, correlation(steps), 0.0) * _LARGEST_CORRELATION
        across = np.where(is_anchored.all(axis=0), correlation(steps.sum(axis=0)), 0.0)
        across = across * _LARGEST_CORRELATION
        weights = (near - across * near[::-1]) / (1 - across**2)
        return weights, np.maximum(1 - np.sum(weights * near, axis=0), 0.0)

    def coordinates(self, rows: TermRows, held: Mapping[str, float], unit: float) -> Coordinates:
        usual = super().coordinates(rows, held, unit)
        axis = _SerialAxis(self.further_parameters[0].bounds)
        axes = usual.every_axis | {self.cor_name: axis}
        kind = Coordinates if axes.keys() & held.keys() else _ByInnovations
        return kind(self, axes, held)


@dataclass(frozen=True, eq=False, kw_only=True)
class Series(Term):
    """A level is one time in one series. The levels run through each series in turn."""

    time: str
    """This is the text of an expression that gives the times."""
    factor: str | None
    """This is likewise for the factor that tells the series apart, if there are several."""
    factor_levels: tuple[Level, ...]
    series: Integers
    times: Floats
    """These are each level's series, and its time in the clock's unit."""
    unit: str
    step: float

    name = "ar1"
    is_series = True
    kind_of_effects = "serial effects"
    level_noun = "times"
    unit_noun = "series"
    may_replace_noise = True

    @classmethod
    def expressions(cls, call: Node) -> list[Node]:
        time, grouping = _read(call)
        return [time] if grouping is None else [time, _as_factor(grouping)]

    @classmethod
    def learn(cls, call: Node, lesson: Lesson) -> list[Self]:
        time, grouping = _read(call)
        label = f"ar1({time.label})"
        factor = None
        factor_levels: tuple[Level, ...] = ()
        if grouping is not None:
            label = f"ar1({time.label}|{grouping.label})"
            factor = _as_factor(grouping).text
            factor_levels = lesson.variables[factor].levels or ()
        scope = lesson.scope()
        unit, times = Clock.first_reading(time, scope)
        series, times = _distinct_pairs(_series_of(factor, factor_levels, scope), times)
        _check_lengths(label, series, grouping)
        clock = Clock.stepping(unit, np.diff(times)[np.diff(series) == 0])
        if any(node.is_call(*_FACTOR_CALLS) for node in _time_side(call).walk()):
            _require_even_spacing(call, label, clock.steps(np.diff(np.unique(times))))
        term = cls(
            label=label, time=time.text, factor=factor, factor_levels=factor_levels,
            series=series, times=times, unit=unit, step=clock.step,
        )  # fmt: skip
        return [term]

    @property
    def clock(self) -> Clock:
        return Clock(self.unit, self.step)

    @cached_property
    def structure(self) -> Autoregressive:
        gaps = np.where(np.diff(self.series), 0.0, self.clock.steps(np.diff(self.times)))
        return Autoregressive(
            sd_name=f"{self.prefix}sd({self.label})",
            cor_name=f"{self.prefix}cor({self.label})",
            gaps=np.append(gaps, 0.0),
        )

    @property
    def levels(self) -> int:
        return len(self.times)

    @cached_property
    def level_values(self) -> tuple[Level, ...]:
        distinct, codes = np.unique(self.times, return_inverse=True)
        labels = self.clock.labels(distinct)
        if self.factor is None:
            return tuple(labels)
        pairs = zip(self.series.tolist(), codes.tolist(), strict=True)
        return tuple(f"{self.factor_levels[series]}:{labels[code]}" for series, code in pairs)

    @property
    def level_nodes(self) -> list[Node]:
        return [parse(text) for text in (self.time, self.factor) if text is not None]

    def read_times(self, scope: Scope) -> Floats:
        """Return each row's time, in the clock's unit."""
        return self.clock.read(parse(self.time), scope)

    def codes(self, scope: Scope) -> Integers:
        return np.asarray(self.rows(scope, knows_levels=True).codes)

    def rows(self, scope: Scope, knows_levels: bool) -> TermRows:
        if not knows_levels:
            return super().rows(scope, knows_levels)
        series = _series_of(self.factor, self.factor_levels, scope)
        times = self.read_times(scope)
        # Complex numbers are sorted by their real part, and then by their imaginary part.
        later = np.searchsorted(self.series + 1j * self.times, series + 1j * times, side="right")
        sides = np.array([later - 1, later])
        nearest = sides.clip(0, self.levels - 1)
        is_own = (sides == nearest) & (self.series[nearest] == series)
        distances = np.where(is_own, self.clock.steps(np.abs(self.times[nearest] - times)), np.inf)
        codes = np.select(list(distances < SAME_TIME), list(nearest), UNSEEN)
        rows = TermRows.of_levels(codes, self.levels)
        if np.all(codes != UNSEEN):
            return rows
        distances[:, codes != UNSEEN] = np.inf
        return replace(rows, anchors=Anchors(nearest, distances))

    @property
    def positions(self) -> Floats:
        return self.times

    def runs(self) -> Iterator[tuple[Integers, Any]]:
        ends = np.flatnonzero(np.diff(self.series)) + 1
        for levels in np.split(np.arange(self.levels), ends):
            yield levels, self.clock.on_an_axis(self.times[levels])

    @property
    def levels_in_words(self) -> str:
        return f"times in {self.label}"

    def boundary_meaning(self, on_edges: Values) -> str:
        if self.structure.sd_name in on_edges:
            return super().boundary_meaning(on_edges)
        rho = on_edges[self.structure.cor_name]
        if rho < 0:
            return "the effects only alternate in sign, from one step to the next."
        if rho < 1:
            return "the effects at different times are independent."
        if self.factor is None:
            return (
                "the series wanders as a random walk does, with no level to return to. So its sd "
                "and the intercept say little, though slopes and forecasts hold."
            )
        return "each series keeps one level throughout, as a group's intercept does."

    @property
    def typical_level(self) -> str:
        return "at a typical time"

    @property
    def extent(self) -> str:
        count = f" in {len(self.factor_levels):,} series" if self.factor else ""
        return f"{self.levels:,} times{count} for {self.label}, whose step is {self.clock}"

    def spoken(self, name: str) -> str:
        if name == self.structure.sd_name:
            return f"SD of the series {self.label}"
        return f"Correlation one step apart in {self.label}"

    def apart(self, levels: Integers, owners: Integers) -> Autoregressive:
        """Any of a series' times are a series too, so no covariance need be formed."""
        series = owners * (self.series.max() + 1) + self.series[levels]
        return replace(self, series=series, times=self.times[levels]).structure

    def copies(self, count: int) -> Self:
        each = max(len(self.factor_levels), 1)
        series = (each * np.arange(count)[:, None] + self.series).ravel()
        levels = tuple(range(each * count))
        return replace(self, series=series, times=np.tile(self.times, count), factor_levels=levels)


def _time_side(call: Node) -> Node:
    argument = call.arguments[0]
    return argument.arguments[0] if _is_bar(argument) else argument


def _is_bar(node: Node) -> bool:
    return node.kind == "infix" and node.value == "|"


def _read(call: Node) -> tuple[Node, Node | None]:
    """Return the time and any grouping. glmmTMB's ar1(factor(t) + 0 | g) is read as ar1(t | g)."""
    refusal = SpecError(
        f"Cannot read {call.text}. Write ar1(t) for one series, or ar1(t | g) for one in each "
        "level of g, where t is a column of numbers or dates."
    )
    if len(call.arguments) != 1 or call.keywords:
        raise refusal
    time = _time_side(call)
    if time.kind == "sum":
        signed = zip(("+", *time.value), time.arguments, strict=True)
        parts = [node for sign, node in signed if sign + node.text not in ("+0", "-1")]
        time = parts[0] if len(parts) == 1 else time
    if time.is_call(*_FACTOR_CALLS) and len(time.arguments) == 1:
        time = time.arguments[0]
    grouping = call.arguments[0].arguments[1] if _is_bar(call.arguments[0]) else None
    if time.kind not in ("name", "call"):
        raise refusal
    if grouping is not None and any(x.kind not in ("name", "call") for x in _factors(grouping)):
        raise refusal
    return time, grouping


def _factors(grouping: Node) -> list[Node]:
    """In a:b and in a/b, as nlme writes it, each combination has a series."""
    if grouping.kind == "infix" and grouping.value in (":", "/"):
        return [node for side in grouping.arguments for node in _factors(side)]
    return [grouping]


def _as_factor(grouping: Node) -> Node:
    texts = [node.text for node in _factors(grouping)]
    if len(texts) == 1:
        return parse(f"as.factor({texts[0]})")
    return parse(f"interaction({', '.join(texts)}, sep=':')")


def _series_of(factor: str | None, levels: tuple[Level, ...], scope: Scope) -> Integers:
    if factor is None:
        return np.zeros(len(scope.names), np.intp)
    return evaluate(parse(factor), scope).recoded(levels).codes.astype(np.intp)


def _distinct_pairs(series: Integers, times: Floats) -> tuple[Integers, Floats]:
    """Times that differ only by rounding, as 0.1 + 0.2 and 0.3 do, are one."""
    order = np.lexsort((times, series))
    series = series[order]
    times = times[order]
    rounding = 8 * np.spacing(np.abs(times).max())
    is_first = np.append(True, (np.diff(series) != 0) | (np.diff(times) > rounding))
    return series[is_first], times[is_first]


def _check_lengths(label: str, series: Integers, grouping: Node | None) -> None:
    if len(series) > limits.SERIES_TIMES:
        raise SpecError(
            f"{label} has {len(series):,} times, over the limit of {limits.SERIES_TIMES:,}. Round "
            "the times, so that more rows share one."
        )
    longest = np.bincount(series).max()
    if longest < _FEWEST_TIMES:
        remedy = "Remove the term." if grouping is None else f"Write (1 | {grouping.text})."
        raise DataError(
            f"{label} needs a series with at least {_FEWEST_TIMES} different times, to show how "
            f"the correlation fades, but the longest has {longest}. {remedy}"
        )


def _require_even_spacing(call: Node, label: str, gaps: Floats) -> None:
    if np.any(gaps != 1):
        raise SpecError(
            f"In {call.text}, a factor would put its levels one step apart, but these times are "
            f"not evenly spaced. Write {label} to use their real distances, or number the times "
            "1, 2, 3 and so on in a column of their own."
        )
