"""The covariance of one grouping's effects, in terms of sds and correlations."""

import math
import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from dualglm.arrays import Floats, Integers, Tensor
from dualglm.model.families.parameter import Parameter
from dualglm.model.ops import NUMPY, Ops

Root = list[list[Tensor]]
"""Λ, with Λ Λ′ the covariance. Its elements may be numbers, arrays of them, or symbols."""


@dataclass(frozen=True)
class Covariance:
    group: str
    levels: int
    columns: tuple[str, ...]
    blocks: tuple[tuple[int, ...], ...]
    """The columns whose effects are correlated with each other."""
    sizes: tuple[float, ...]
    """Each column's root mean square."""

    @property
    def count(self) -> int:
        """Of effects in all."""
        return self.levels * len(self.columns)

    @cached_property
    def sd_names(self) -> list[str]:
        return [f"sd({column}|{self.group})" for column in self.columns]

    @cached_property
    def pairs(self) -> dict[str, tuple[int, int]]:
        pairs = (pair for block in self.blocks for pair in combinations(block, 2))
        return {
            f"cor({self.columns[min(p)]},{self.columns[max(p)]}|{self.group})": p for p in pairs
        }

    @cached_property
    def parameters(self) -> list[Parameter]:
        """Beyond a block's first column, a correlation's free value is for a partial one."""
        sds = [
            Parameter(name, edge=0.0, formula=None, has_units=True, symbol="sigma")
            for name in self.sd_names
        ]
        return sds + [
            Parameter(name, is_fraction=True, formula=None, symbol="rho", bounds=(-1, 1))
            for name in self.pairs
        ]

    def lkj_shape(self, name: str) -> float:
        """Under LKJ(1), a partial correlation is a symmetric beta of this shape, stretched."""
        earlier = self.pairs[name][0]
        block = next(block for block in self.blocks if earlier in block)
        return (len(block) - block.index(earlier)) / 2

    def polar_root(self, sds: Sequence[Tensor], turns: Mapping[str, tuple[Tensor, Tensor]]) -> Root:
        """Each turn is a partial correlation r with √(1 − r²) (Lewandowski and others 2009)."""
        root: Root = [[0.0] * len(sds) for _ in sds]
        remaining = list(sds)
        for name, (earlier, later) in self.pairs.items():
            root[later][earlier] = remaining[later] * turns[name][0]
            remaining[later] = remaining[later] * turns[name][1]
        for index, value in enumerate(remaining):
            root[index][index] = value
        return root

    def root(self, free: Mapping[str, Tensor], ops: Ops = NUMPY) -> Root:
        partial = {name: ops.tanh(free[name] / 2) for name in self.pairs}
        turns = {name: (r, ops.sqrt((1 - r) * (1 + r))) for name, r in partial.items()}
        return self.polar_root([ops.exp(free[name]) for name in self.sd_names], turns)

    def correlations(self, free: Mapping[str, Tensor], ops: Ops = NUMPY) -> dict[str, Tensor]:
        root = self.root({**free, **dict.fromkeys(self.sd_names, 0.0)}, ops)
        return {
            name: sum(map(operator.mul, root[i], root[j])) for name, (i, j) in self.pairs.items()
        }

    def free_of(self, root: Floats) -> dict[str, float]:
        """The free values that give the covariance of any root."""
        sds = np.linalg.norm(root, axis=1)
        rest, free = root / np.where(sds > 0, sds, 1.0)[:, None], {}
        for name, (earlier, later) in self.pairs.items():
            lengths = np.linalg.norm(rest[[earlier, later]], axis=1)
            r = rest[earlier] @ rest[later] / lengths.prod() if lengths.min() > 1e-7 else 0.0
            free[name] = 2 * math.atanh(r) if abs(r) < 1 - 1e-14 else math.copysign(math.inf, r)
            rest[later] -= r * lengths[1] / (lengths[0] or 1.0) * rest[earlier]
        logs = (math.log(sd) if sd else -math.inf for sd in sds)
        return dict(zip(self.sd_names, logs, strict=True)) | free


class GroupRows(NamedTuple):
    codes: Integers
    """Each row's level; −1 for one that the fit has not seen."""
    z: Floats
    """Columns × rows."""

    def take(self, which: Any) -> "GroupRows":
        return GroupRows(self.codes[which], self.z[:, which])


def effect_matrix(groups: Sequence[GroupRows], levels: Sequence[int]) -> Any:
    """Z, as rows × effects: each grouping's in turn, with a level's effects together."""
    from scipy import sparse

    start, places, values = 0, [], []
    for (codes, z), count in zip(groups, levels, strict=True):
        places.append(start + np.maximum(codes, 0) * len(z) + np.arange(len(z))[:, None])
        values.append(z * (codes >= 0) if codes.min(initial=0) < 0 else z)
        start += count * len(z)
    columns, data = np.vstack(places).T, np.vstack(values).T
    starts = np.arange(0, data.size + 1, data.shape[1])
    return sparse.csr_array((data.ravel(), columns.ravel(), starts), (len(data), start))
