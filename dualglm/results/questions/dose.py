"""Inverse prediction: the value of a column at which the mean reaches a target."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dualglm.arrays import Floats, Mask
from dualglm.errors import FitError, SpecError, choose, listing
from dualglm.model.data.columns import invented_rows
from dualglm.model.data.encoder import Encoder
from dualglm.model.data.rows import Block, MemoryRows
from dualglm.model.families.base import Etas
from dualglm.model.families.parameter import MEAN
from dualglm.model.modifiers.natural_response import NATURAL_RESPONSE
from dualglm.results.meanings import beyond_the_floor
from dualglm.results.questions.scales import about_groups, answer, modelled_mean
from dualglm.results.questions.settings import Extent, Inputs, Question
from dualglm.results.rowwise.prediction import new_blocks
from dualglm.results.uncertainty.base import SUMMARY_COLUMNS, Uncertainty
from dualglm.results.uncertainty.estimate import Estimate
from dualglm.results.uncertainty.parameters import Parameters

_NEARBY = 60
_OUTWARD = np.r_[np.geomspace(1e-2, 1e3, _NEARBY), np.geomspace(1e4, 1e60, 30)]
"""Distances beyond the data, in units of their range."""
_TOWARDS_AN_END = np.r_[np.geomspace(0.5, 1e-6, 20), np.geomspace(1e-8, 1e-100, 24)]
_FARTHEST_GAP = 15.0
"""Past this log or logit distance from its target, a mean's slopes are lost in rounding."""


def _bisect(is_like_first: Callable[[Floats], Any], first: Any, second: Any, steps: int) -> Floats:
    """For each pair of points, the place between them where the test changes its answer."""
    first, second = np.atleast_1d(first, second)
    for _ in range(steps):
        middle = first + (second - first) / 2
        like = is_like_first(middle)
        first = np.where(like, middle, first)
        second = np.where(like, second, middle)
    return first


def _crossings(gaps: Floats) -> Mask:
    """For each step along the first axis, whether the sign changes within it."""
    return ((gaps[:-1] > 0) != (gaps[1:] > 0)) & ~np.isnan(np.diff(gaps, axis=0))


@dataclass(frozen=True)
class DoseCurve:
    """The model along one column, with the others fixed."""

    encoder: Encoder
    name: str
    fixed: dict[str, Any]

    def rows(self, values: Floats) -> Block:
        columns = invented_rows(len(values), {**self.fixed, self.name: values})
        blocks = list(new_blocks(self.encoder, columns, 1, strict=False))
        return blocks[0] if len(blocks) == 1 else MemoryRows(blocks).collect()

    def defined(self, values: Floats) -> Any:
        block = self.rows(values)
        parts = [block.offset, *(x.numeric for x in block.matrices.values())]
        return np.isfinite(np.vstack(parts)).all(axis=0)

    def grid(self, extent: Extent) -> tuple[Floats, tuple[float, float]]:
        """Values from one end of the column's domain to the other, and those ends."""
        inside = np.linspace(extent.low, extent.high, 101)
        if extent.low > 0:
            inside = np.union1d(inside, np.geomspace(extent.low, extent.high, 61))
        width = extent.high - extent.low or 1.0
        below, low = self._beyond(extent.low, -width)
        above, high = self._beyond(extent.high, width)
        grid = np.unique(np.concatenate([inside, below, above]))
        return grid[self.defined(grid)], (low, high)

    def _beyond(self, start: float, unit: float) -> tuple[Floats, float]:
        """Values outside the data on the side of `unit`'s sign, and the domain's end there."""
        outward = start + unit * _OUTWARD
        count = int(np.argmin(np.r_[self.defined(outward), False]))
        if count >= _NEARBY:
            return outward[:count], np.copysign(np.inf, unit)
        last = outward[count - 1] if count else start
        end = _bisect(self.defined, last, outward[count], 70).item()
        end = 0.0 if abs(end) < 1e-15 * abs(last) else end
        return np.r_[outward[:count], end + (last - end) * _TOWARDS_AN_END], end


def _target_predictors(parameters: Parameters, target: float) -> Floats:
    """For each value of the parameters, the η at which the mean is the target."""
    family, others = parameters.family, parameters.free_auxiliaries

    def is_below(eta: Floats) -> Mask:
        return parameters.mean({**others, MEAN: eta}) < target

    guess = np.full(len(parameters), family.link.predictor(np.array(target)))
    if np.allclose(parameters.mean({**others, MEAN: guess}), target, rtol=1e-12, atol=0):
        return guess
    # The mean is not the link's own: it is truncated, or averaged over an effect.
    reach = 60.0 if family.link.unitless else 1e6 * np.abs(guess)
    low, high = np.clip([guess - reach, guess + reach], *family.predictor_range)
    found = _bisect(lambda eta: is_below(eta) == is_below(low), low, high, 80)
    return np.where(is_below(low) != is_below(high), found, np.nan)


@dataclass(frozen=True)
class _Gap:
    """How far the mean is from a target, on a scale where that is nearly linear."""

    parameters: Parameters
    target: float

    @cached_property
    def _eta(self) -> Floats:
        return _target_predictors(self.parameters, self.target)

    def of(self, etas: Etas) -> Floats:
        if self.parameters.is_single_index:
            return etas[MEAN] - self._eta
        scale = self.parameters.interval_scale.forward
        gaps = scale(self.parameters.mean(etas)) - scale(np.array(self.target))
        return np.clip(gaps, -1e300, 1e300)


def dose_table(question: Question, p: Any, of: str, kind: str) -> pd.DataFrame:
    inputs, uncertainty = question.inputs, question.uncertainty
    choose("kind", kind, ("fieller", "wald"))
    name = inputs.numeric(of, "of")
    if inputs.model.likelihood.has_floor:
        uncertainty = uncertainty.changed(
            likelihood=uncertainty.centre.likelihood.at_edge(NATURAL_RESPONSE)
        )
    curve = DoseCurve(inputs.model.encoder, name, other_columns(inputs, name, question.fixed))
    inputs.require_smooth(name, f"cannot be inverted in {name!r}.")
    targets = _checked_targets(p, *uncertainty.centre.mean_range)
    extent = (inputs.whole or inputs).extent(name)
    with np.errstate(all="ignore"):
        search = _Search(curve, uncertainty, extent, *curve.grid(extent))
        rows = [search.summarise(target, kind, question.level) for target in targets]
    mean = modelled_mean(inputs.model, uncertainty.centre.measure) + beyond_the_floor(inputs.model)
    scale = f"Each is the value of {name} at which {mean} is p{about_groups(uncertainty.centre)}"
    scale += f", with {inputs.in_words(curve.fixed)}." if inputs.in_words(curve.fixed) else "."
    if kind == "wald":
        scale += f" A Wald interval is symmetric on the raw scale of {name}, whatever the formula."
    return answer(pd.DataFrame(rows, pd.Index(targets, name="p"), SUMMARY_COLUMNS), scale, name)


def other_columns(inputs: Inputs, name: str, fixed: dict[str, Any]) -> dict[str, Any]:
    """A value for each: the user's, one unit of exposure, or the mean weight."""
    fixed = dict(fixed)
    if name in fixed:
        raise SpecError(f"at fixes {name!r}, which is the column to solve for. Leave it out.")
    if inputs.exposure not in (None, name):
        fixed.setdefault(str(inputs.exposure), 1.0)
    if unfixed := [other for other in inputs.names if other != name and other not in fixed]:
        raise SpecError(
            f"The answer depends on {listing(unfixed)}. Give each a value, as in "
            f"at={{{unfixed[0]!r}: ...}}."
        )
    weights = {other: x for other, x in inputs.typical_weights.items() if other != name}
    return weights | fixed


def _checked_targets(p: Any, low: float, high: float) -> Floats:
    try:
        targets = np.atleast_1d(np.asarray(p, dtype=float))
    except (TypeError, ValueError):
        raise SpecError(f"p must be a number or a list of numbers, not {p!r}.") from None
    if targets.ndim > 1 or not np.all((targets > low) & (targets < high)):
        raise SpecError(
            f"p is a value of the mean, so must lie strictly between {low:g} and {high:g}; it is "
            f"{p!r}."
        )
    return targets


@dataclass(frozen=True)
class _Search:
    curve: DoseCurve
    uncertainty: Uncertainty
    extent: Extent
    grid: Floats
    ends: tuple[float, float]

    def _gaps(self, values: Floats, gap: _Gap) -> Floats:
        return gap.of(gap.parameters.etas(self.curve.rows(values)))

    def summarise(self, target: float, kind: str, level: float) -> Floats:
        gap = _Gap(self.uncertainty.values, target)
        roots = self._roots(gap, self._central_interval(target))
        self.uncertainty.explain_errors(roots[None])
        row = self.uncertainty.summarise(roots[None], level)[0]
        if isinstance(self.uncertainty, Estimate) and kind == "fieller" and np.isfinite(row[1]):
            row[2:] = self._fieller(self.uncertainty, gap, row[0], level)
        return row

    def _central_interval(self, target: float) -> int:
        """Which step of the grid holds the answer at the central estimate."""
        centre, grid, name = self.uncertainty.centre, self.grid, self.curve.name
        gaps = self._gaps(grid, _Gap(centre, target))[:, 0]
        if not len(grid) or (centre.limit.separation is not None and not np.isfinite(gaps).all()):
            raise FitError(
                f"The curve in {name!r} depends on coefficients that are infinite or aliased. "
                "Fit with firth=True or priors='weak', or choose other values for at."
            )
        steps = np.flatnonzero(_crossings(gaps))
        if not steps.size:
            raise FitError(
                f"The fitted mean never reaches {target:g} at any value of {name!r}. Choose "
                "another p."
            )
        gaps_to_data = [self.extent.low - grid[steps + 1], grid[steps] - self.extent.high]
        distances = np.max(gaps_to_data, axis=0, initial=0.0)
        within = (grid[steps] >= self.extent.low) & (grid[steps + 1] <= self.extent.high)
        if within.sum() > 1:
            places = ", ".join(f"{value:.3g}" for value in grid[steps[within]])
            raise FitError(
                f"The fitted mean crosses {target:g} more than once within the data, near "
                f"{name!r} = {places}. Use a monotone formula, or read the curve from predict()."
            )
        return int(steps[np.argmin(np.where(within, -1.0, distances))])

    def _roots(self, gap: _Gap, central: int) -> Floats:
        """Each value's crossing nearest the central one, or else the end that it tends to."""
        gaps = self._gaps(self.grid, gap)
        crossing = _crossings(gaps)
        distance = np.abs(np.arange(len(crossing)) - central)[:, None]
        step = np.argmin(np.where(crossing, distance, np.inf), axis=0)
        positive = gaps[step, np.arange(len(step))] > 0

        def same_side(doses: Floats) -> Any:
            return (gap.of(gap.parameters.paired_etas(self.curve.rows(doses))) > 0) == positive

        roots = _bisect(same_side, self.grid[step], self.grid[step + 1], 52)
        rising = np.median(gaps[central + 1] - gaps[central]) > 0
        ends = np.where((gaps[central] > 0) == rising, *self.ends)
        return np.where(crossing.any(axis=0), roots, ends)

    def _fieller(
        self, estimate: Estimate, gap: _Gap, root: float, level: float
    ) -> tuple[float, float]:
        """The values at which the confidence band for η covers the target (Fieller 1954)."""
        values = gap.parameters
        may_saturate = values.family.link.unitless and not values.is_single_index
        farthest = _FARTHEST_GAP if may_saturate else np.inf

        def covered(doses: Floats) -> Any:
            gaps = self._gaps(doses, gap)
            distances = np.abs(gaps[:, 0])
            is_excluded = distances > estimate.margins(estimate.slopes(gaps), level)
            # Where the band has no known width, it excludes nothing.
            return ~is_excluded | (distances > farthest)

        inside, limits = covered(self.grid), []
        for side, end in zip((-1, 1), self.ends, strict=True):
            outward = np.flatnonzero(side * (self.grid - root) > 0)[::side]
            if not inside[outward].all():
                first = np.argmin(inside[outward])
                places = np.r_[root, self.grid[outward]]
                end = _bisect(covered, places[first], places[first + 1], 52).item()
            limits.append(end)
        # With a slope that may be zero the set is two rays, which only the whole range holds.
        if inside[0] and inside[-1] and np.equal(limits, self.ends).any():
            return self.ends
        return limits[0], limits[1]
