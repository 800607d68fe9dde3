"""A free covariance among a level's effects, in terms of sds and partial correlations."""

import math
import operator
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np

from dualglm.arrays import Floats, Tensor
from dualglm.model.design.design import INTERCEPT
from dualglm.model.families.parameter import Parameter
from dualglm.model.ops import NUMPY, Ops
from dualglm.model.terms.axes import AngleAxis, Axis, SdAxis
from dualglm.model.terms.rows import TermRows
from dualglm.model.terms.structure import (
    Coordinates,
    Root,
    Shape,
    Simpler,
    Structure,
    Values,
    correlation_parameter,
    sd_parameter,
)

_NO_LENGTH = 1e-7
"""What is left of a unit vector, below which it has no direction."""
_PERFECT_CORRELATION = 1 - 1e-14
_COLLINEAR = 1e-9
_ROUNDING = 1e-12


def _dot(first: Sequence[Tensor], second: Sequence[Tensor]) -> Tensor:
    return sum(map(operator.mul, first, second))


@dataclass(frozen=True, eq=False)
class Unstructured(Structure):
    """Beyond a block's first column, a correlation's own parameter is a partial correlation."""

    prefix: str
    group: str
    columns: tuple[str, ...]
    blocks: tuple[tuple[int, ...], ...]
    """Each block lists columns whose effects are correlated with each other."""
    sizes: tuple[float, ...]
    """These are the columns' root mean squares."""
    mixing: Floats | None = None
    """With this matrix T, the parameters and sizes are those of effects on the columns of ZT."""
    remainder: float = 0.0
    """The covariance that is reported is ΛΛ′, plus this on its diagonal."""

    @cached_property
    def sd_names(self) -> list[str]:
        return [f"{self.prefix}sd({column}|{self.group})" for column in self.columns]

    @cached_property
    def pairs(self) -> dict[str, tuple[int, int]]:
        """This gives each correlation's two columns, in the order of their block."""
        pairs = {}
        for block in self.blocks:
            for pair in combinations(block, 2):
                columns = ",".join(self.columns[index] for index in sorted(pair))
                pairs[f"{self.prefix}cor({columns}|{self.group})"] = pair
        return pairs

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        return *map(sd_parameter, self.sd_names), *map(correlation_parameter, self.pairs)

    @property
    def sd_sizes(self) -> dict[str, float]:
        return dict(zip(self.sd_names, self.sizes, strict=True))

    def root(self, values: Values, ops: Ops = NUMPY) -> Root:
        sines = {name: ops.sqrt((1 - values[name]) * (1 + values[name])) for name in self.pairs}
        return self.polar_root([values[name] for name in self.sd_names], values, sines)

    def polar_root(self, sds: Sequence[Tensor], cosines: Values, sines: Values) -> Root:
        """Each cosine is a partial correlation (Lewandowski, Kurowicka and Joe 2009)."""
        root: Root = [[0.0] * len(sds) for _ in sds]
        remaining = list(sds)
        for name, (earlier, later) in self.pairs.items():
            root[later][earlier] = remaining[later] * cosines[name]
            remaining[later] = remaining[later] * sines[name]
        for index, value in enumerate(remaining):
            root[index][index] = value
        if self.mixing is None:
            return root
        columns = list(zip(*root, strict=True))
        return [[_dot(row, column) for column in columns] for row in self.mixing.tolist()]

    def free_of(self, root: Floats) -> dict[str, float]:
        """Return the free values that give the same covariance as any root."""
        if self.mixing is not None:
            root = np.linalg.solve(self.mixing, root)
        sds = np.linalg.norm(root, axis=1)
        logs = (math.log(sd) if sd else -math.inf for sd in sds)
        free = dict(zip(self.sd_names, logs, strict=True))
        rest = root / np.where(sds > 0, sds, 1.0)[:, None]
        for name, (earlier, later) in self.pairs.items():
            lengths = np.linalg.norm(rest[[earlier, later]], axis=1)
            r = rest[earlier] @ rest[later] / lengths.prod() if lengths.min() > _NO_LENGTH else 0.0
            is_perfect = abs(r) >= _PERFECT_CORRELATION
            free[name] = math.copysign(math.inf, r) if is_perfect else 2 * math.atanh(r)
            rest[later] -= r * lengths[1] / (lengths[0] or 1.0) * rest[earlier]
        return free

    @np.errstate(invalid="ignore")
    def reported(self, values: Values, ops: Ops = NUMPY) -> dict[str, Tensor]:
        """A correlation with an effect that does not vary is 0 / 0, and so NaN."""
        root = self.root(values, ops)
        sds = [ops.sqrt(_dot(row, row) + self.remainder) for row in root]
        reported = dict(zip(self.sd_names, sds, strict=True))
        for name, (first, second) in self.pairs.items():
            reported[name] = _dot(root[first], root[second]) / (sds[first] * sds[second])
        return reported

    def _block_of(self, name: str) -> tuple[int, ...]:
        return next(block for block in self.blocks if self.pairs[name][0] in block)

    def prior_shape(self, name: str) -> float:
        """These shapes make the correlation matrix uniform, which is the LKJ(1) prior."""
        block = self._block_of(name)
        return (len(block) - block.index(self.pairs[name][0])) / 2

    def takes_prior(self, name: str) -> bool:
        return name not in self.pairs or len(self._block_of(name)) == 2

    def undefined(self, zeros: set[str]) -> set[str]:
        columns = {index for index, name in enumerate(self.sd_names) if name in zeros}
        return {name for name, pair in self.pairs.items() if columns.intersection(pair)}

    def simpler(self) -> Iterator[Simpler]:
        """An intercept stays while a slope is correlated with it."""
        for each in super().simpler():
            if self.columns[each.column] != INTERCEPT or len(each.held) == 1:
                yield each

    def coordinates(self, rows: TermRows, held: Mapping[str, float], unit: float) -> Coordinates:
        # A held correlation goes first in its block, where it is not a partial one.
        leading = {index for name in self.pairs.keys() & held.keys() for index in self.pairs[name]}
        blocks = (sorted(block, key=lambda index: index not in leading) for block in self.blocks)
        reordered = tuple(map(tuple, blocks))
        ordered = self if reordered == self.blocks else replace(self, blocks=reordered)
        mixing, sizes = ordered.orthogonal_axes(rows.z, held)
        if not np.array_equal(mixing, np.eye(len(mixing))):
            ordered = replace(ordered, mixing=mixing, sizes=tuple(sizes.tolist()))
        power = 2 if leading else 1  # A negative sd would reverse the held correlation.
        axes: dict[str, Axis] = {
            name: SdAxis(unit / size, power)
            for name, size in zip(self.sd_names, sizes, strict=True)
        }
        axes |= dict.fromkeys(self.pairs, AngleAxis((-1, 1)))
        return _OrthogonalCoordinates(ordered, axes, held, self)

    def orthogonal_axes(self, z: Floats, held: Collection[str]) -> tuple[Floats, Floats]:
        """Return T such that the columns of ZT are orthogonal in each block, and their sizes.

        Gram and Schmidt's method leaves the last column's effect as it is, so one sd of a block
        may be held, by taking it last. A block with more than that held is left alone.
        """
        mixing = np.eye(len(z))
        sizes = np.array(self.sizes)
        for block in self.blocks:
            order = sorted(block, key=lambda index: self.sd_names[index] in held)
            changed = {name for name, pair in self.pairs.items() if pair[0] in block}
            changed |= {self.sd_names[index] for index in order[:-1]}
            if len(block) == 1 or changed.intersection(held) or z.shape[1] < len(block):
                continue
            factor = np.linalg.qr(z[order].T, mode="r")
            lengths = np.linalg.norm(factor, axis=0)
            pivots = np.diagonal(factor)
            if np.all(np.abs(pivots) > _COLLINEAR * lengths):
                factor = np.where(np.abs(factor) > _ROUNDING * lengths, factor, 0.0)
                mixing[np.ix_(order, order)] = np.linalg.inv(factor / pivots[:, None])
                sizes[order] *= np.abs(pivots) / lengths
        return mixing, sizes


@dataclass(frozen=True, eq=False)
class _OrthogonalCoordinates(Coordinates):
    """These are the sds and correlations of effects on orthogonal columns.

    With a slope on a calendar year, the intercept's effect is that of year zero: huge, and
    correlated with the slope's at nearly −1. On orthogonal columns the origin makes no difference.
    """

    structure: Unstructured
    original: Unstructured
    """This has its blocks in the model's own order."""

    def shape(self, position: Floats) -> Shape:
        places = self.places(position)
        sds = [self.every_axis[name].value(places[name]) for name in self.structure.sd_names]
        cosines = {name: np.cos(places[name]) for name in self.structure.pairs}
        sines = {name: np.sin(places[name]) for name in self.structure.pairs}
        return Shape(np.array(self.structure.polar_root(sds, cosines, sines)))

    def free(self, position: Floats) -> dict[str, float]:
        return self.original.free_of(self.shape(position).root)

    def places_of(self, free: Mapping[str, float]) -> dict[str, float]:
        root = np.array(self.original.root(self.original.values_of(free)), float)
        return super().places_of(self.structure.free_of(root))
