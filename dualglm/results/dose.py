"""Inverse prediction: the value of a column at which the mean reaches a target."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dualglm.arrays import Floats
from dualglm.errors import FitError, SpecError, choose, listing
from dualglm.model.columns import invented_rows
from dualglm.model.encoder import Encoder
from dualglm.model.rows import Block, MemoryRows
from dualglm.results.prediction import columns_of, new_blocks
from dualglm.results.settings import Extent, Inputs
from dualglm.results.uncertainty import SUMMARY_COLUMNS, Estimate, Parameters, Uncertainty


def bisect(
    is_like_first: Callable[[Floats], Any], first: Floats, second: Floats, steps: int = 64
) -> Floats:
    """For each pair of points, the place between them where the test changes its answer."""
    for _ in range(steps):
        middle = first + (second - first) / 2
        like = is_like_first(middle)
        first = np.where(like, middle, first)
        second = np.where(like, second, middle)
    return first


@dataclass(frozen=True)
class _Curve:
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
        return np.isfinite(block.x.numeric).all(axis=0) & np.isfinite(block.offset)

    def grid(self, extent: Extent) -> tuple[Floats, tuple[float, float]]:
        """Values from one end of the column's domain to the other, and those ends."""
        inside = np.linspace(extent.low, extent.high, 101)
        if extent.low > 0:
            inside = np.union1d(inside, np.geomspace(extent.low, extent.high, 61))
        reach = (extent.high - extent.low or 1.0) * np.r_[
            np.geomspace(1e-2, 1e3, 60), np.geomspace(1e4, 1e60, 30)
        ]
        parts, ends = [inside], []
        for start, sign in ((extent.low, -1), (extent.high, 1)):
            outward = start + sign * reach
            count = int(np.argmin(np.r_[self.defined(outward), False]))
            parts.append(outward[:count])
            end = sign * np.inf
            if count < 60:
                last = outward[count - 1] if count else start
                end = float(
                    bisect(self.defined, np.array([last]), outward[count : count + 1], 70)[0]
                )
                end = 0.0 if abs(end) < 1e-15 * abs(last) else end
                parts.append(
                    end
                    + (last - end)
                    * np.r_[np.geomspace(0.5, 1e-6, 20), np.geomspace(1e-8, 1e-100, 24)]
                )
            ends.append(end)
        grid = np.unique(np.concatenate(parts))
        return grid[self.defined(grid)], (ends[0], ends[1])


def _target_predictors(parameters: Parameters, target: float) -> Floats:
    """For each value of the parameters, the η at which the mean is the target."""
    family = parameters.family
    guess = np.full(len(parameters), family.link.predictor(np.array(target)))
    if np.allclose(parameters.mean(guess), target, rtol=1e-12, atol=0):
        return guess
    # The mean is not the link's own: it is truncated, or averaged over an effect.
    reach = 60.0 if family.link.unitless else 1e6 * np.abs(guess)
    low = parameters.in_range(guess - reach)
    high = parameters.in_range(guess + reach)
    below = parameters.mean(low) < target
    found = bisect(lambda eta: (parameters.mean(eta) < target) == below, low, high, 80)
    return np.where(below != (parameters.mean(high) < target), found, np.nan)


def dose_table(
    inputs: Inputs, uncertainty: Uncertainty, p: Any, of: str, at: Any, kind: str, level: float
) -> pd.DataFrame:
    choose("kind", kind, ("fieller", "wald"))
    encoder = inputs.spec._prepared.encoder
    name = inputs.numeric(of, "of")
    fixed = inputs.fixed(at)
    exposure = encoder.response.arguments.get("exposure")
    if exposure is not None and exposure.kind == "name" and exposure.value not in inputs.predictors:
        fixed.setdefault(exposure.value, 1.0)
    if name in inputs.fixed(at):
        raise SpecError(f"at fixes {name!r}, which is the column to solve for. Leave it out.")
    if unfixed := [other for other in inputs.names if other != name and other not in fixed]:
        raise SpecError(
            f"The answer depends on {listing(unfixed)}. Give each a value, as in "
            f"at={{{unfixed[0]!r}: ...}}."
        )
    for variable in encoder.design.variables.values():
        if variable.levels is not None and name in columns_of(inputs.spec, [variable.node]):
            raise SpecError(
                f"The mean jumps with {variable.node.label}, so cannot be inverted in {name!r}."
            )
    try:
        targets = np.atleast_1d(np.asarray(p, dtype=float))
    except (TypeError, ValueError):
        raise SpecError(f"p must be a number or a list of numbers, not {p!r}.") from None
    family = uncertainty.centre.family
    low = max(family.mean_range[0], family.link.mean_range[0])
    high = min(family.mean_range[1], family.link.mean_range[1])
    if targets.ndim > 1 or not np.all((targets > low) & (targets < high)):
        raise SpecError(
            f"p is a value of the mean, so must lie strictly between {low:g} and {high:g}; it is "
            f"{p!r}."
        )

    curve = _Curve(encoder, name, fixed)
    extent = inputs.extent(name)
    with np.errstate(all="ignore"):
        search = _Search(curve, uncertainty, extent, *curve.grid(extent))
        rows = [search.summarise(target, kind, level) for target in targets]
    return pd.DataFrame(rows, pd.Index(targets, name="p"), SUMMARY_COLUMNS)


@dataclass(frozen=True)
class _Search:
    curve: _Curve
    uncertainty: Uncertainty
    extent: Extent
    grid: Floats
    ends: tuple[float, float]

    def _gaps(self, values: Floats, parameters: Parameters, targets: Floats) -> Floats:
        block = self.curve.rows(values)
        return parameters.predictor(block.x, block.offset) - targets

    def summarise(self, target: float, kind: str, level: float) -> Floats:
        values = self.uncertainty.values
        targets = _target_predictors(values, target)
        roots = self._roots(values, targets, self._central_interval(target))
        row = self.uncertainty.summarise(roots[None], level)[0]
        if isinstance(self.uncertainty, Estimate) and kind == "fieller" and np.isfinite(row[1]):
            row[2:] = self._fieller(self.uncertainty, targets, row[0], level)
        return row

    def _central_interval(self, target: float) -> int:
        """Which step of the grid holds the answer at the central estimate."""
        centre, grid, name = self.uncertainty.centre, self.grid, self.curve.name
        gaps = self._gaps(grid, centre, _target_predictors(centre, target))[:, 0]
        if not len(grid) or (centre.limit.separation is not None and not np.isfinite(gaps).all()):
            raise FitError(
                f"The curve in {name!r} depends on coefficients that are infinite or aliased. "
                "Fit with firth=True or priors='weak', or choose other values for at."
            )
        steps = np.flatnonzero(((gaps[:-1] > 0) != (gaps[1:] > 0)) & ~np.isnan(np.diff(gaps)))
        if not steps.size:
            raise FitError(
                f"The fitted mean never reaches {target:g} at any value of {name!r}. Choose "
                "another p."
            )
        distances = np.maximum(
            0, np.maximum(self.extent.low - grid[steps + 1], grid[steps] - self.extent.high)
        )
        within = (grid[steps] >= self.extent.low) & (grid[steps + 1] <= self.extent.high)
        if within.sum() > 1:
            places = ", ".join(f"{value:.3g}" for value in grid[steps[within]])
            raise FitError(
                f"The fitted mean crosses {target:g} more than once within the data, near "
                f"{name!r} = {places}. Use a monotone formula, or read the curve from predict()."
            )
        return int(steps[np.argmin(np.where(within, -1.0, distances))])

    def _roots(self, values: Parameters, targets: Floats, central: int) -> Floats:
        """Each value's crossing nearest the central one, or the end that it tends to if it has
        none.
        """
        gaps = self._gaps(self.grid, values, targets)
        crossing = ((gaps[:-1] > 0) != (gaps[1:] > 0)) & ~np.isnan(np.diff(gaps, axis=0))
        distance = np.abs(np.arange(len(crossing)) - central)[:, None]
        step = np.argmin(np.where(crossing, distance, np.inf), axis=0)
        positive = gaps[step, np.arange(len(values))] > 0

        def same_side(doses: Floats) -> Any:
            block = self.curve.rows(doses)
            eta = np.einsum("ij,ji->i", block.x.dense(), values.coefficients) + block.offset
            return (eta > targets) == positive

        roots = bisect(same_side, self.grid[step], self.grid[step + 1], 52)
        rising = np.median(gaps[central + 1] - gaps[central]) > 0
        return np.where(
            crossing.any(axis=0), roots, np.where((gaps[central] > 0) == rising, *self.ends)
        )

    def _fieller(
        self, estimate: Estimate, targets: Floats, root: float, level: float
    ) -> tuple[float, float]:
        """The values at which the confidence band for η covers the target (Fieller 1954)."""

        def covered(doses: Floats) -> Any:
            gaps = self._gaps(doses, estimate.values, targets)
            return np.abs(gaps[:, 0]) <= estimate.multiplier(level) * estimate.error(gaps)

        inside, limits = covered(self.grid), []
        for side, end in zip((-1, 1), self.ends, strict=True):
            outward = np.flatnonzero(side * (self.grid - root) > 0)[::side]
            count = int(np.argmin(np.r_[inside[outward], False]))
            if count == len(outward):
                limits.append(end)
                continue
            last = self.grid[outward[count - 1]] if count else root
            limits.append(
                float(
                    bisect(covered, np.array([last]), self.grid[outward[count : count + 1]], 52)[0]
                )
            )
        # With a slope that may be zero the set is two rays, which only the whole range holds.
        if (
            inside[0]
            and inside[-1]
            and any(limit == end for limit, end in zip(limits, self.ends, strict=True))
        ):
            return self.ends
        return limits[0], limits[1]
