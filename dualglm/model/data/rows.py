"""The data in blocks, with one map-and-sum, in memory or across partitions."""

import math
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import reduce
from operator import attrgetter
from typing import Any, ClassVar

import numpy as np

from dualglm import limits
from dualglm.arrays import Floats, Integers, Tensor
from dualglm.model.data.threads import quietly, threaded_map
from dualglm.model.design.matrix import Matrix
from dualglm.model.families.parameter import MEAN
from dualglm.model.outcomes import Outcomes
from dualglm.model.terms.latent import Latent
from dualglm.model.terms.rows import TermRows

_MOSTLY_DISTINCT = 0.9
"""If more than this share of the rows differ, merging the others would save little."""


@dataclass(frozen=True)
class Block:
    matrices: Mapping[str, Matrix]
    """Each formula has a working matrix."""
    outcomes: Outcomes
    offset: Tensor
    rows: range | Integers
    """These are the rows' positions in the frame that the block came from."""
    term_rows: Mapping[str, TermRows] = field(default_factory=dict)
    """This says how each term's effects reach the rows, by the term's key."""

    def __len__(self) -> int:
        return len(self.x)

    @property
    def x(self) -> Matrix:
        return self.matrices[MEAN]

    @property
    def positions(self) -> Integers:
        rows = self.rows
        return np.arange(rows.start, rows.stop, rows.step) if isinstance(rows, range) else rows

    def full(self, values: Tensor) -> Floats:
        is_full = isinstance(values, np.ndarray) and values.shape == (len(self),)
        return values if is_full else np.broadcast_to(values, len(self))

    def informing(self, formula: str = MEAN) -> Floats:
        """Return 1 for each row that bears on a formula's coefficients, and 0 for a control."""
        return self.full(1.0 - self.outcomes.is_control if formula == MEAN else 1.0)

    def predictor(self, coefficients: Floats) -> Floats:
        """Return the mean's η for a vector or each column of a matrix, ignoring later rows."""
        return (self.x.dot(coefficients[: self.x.width]).T + self.offset).T

    def take(self, which: Any) -> "Block":
        offset = self.offset[which] if np.ndim(self.offset) else self.offset
        rows = self.rows[which] if isinstance(which, slice) else self.positions[which]
        matrices = {name: x.take(which) for name, x in self.matrices.items()}
        term_rows = {key: each.take(which) for key, each in self.term_rows.items()}
        return Block(matrices, self.outcomes.take(which), offset, rows, term_rows)

    def widened(self) -> "Block":
        """Convert the codes to the type that indexing needs, so that this is done only once."""
        if not self.x.coded:
            return self
        coded = tuple(replace(part, codes=part.codes.astype(np.intp)) for part in self.x.coded)
        return replace(self, matrices={**self.matrices, MEAN: replace(self.x, coded=coded)})

    def generator(self, seed: int) -> np.random.Generator:
        """Return random numbers that depend on the block, and not on which worker holds it."""
        parts = (self.outcomes.y, self.positions[:1], self.x.numeric[:, :64])
        return np.random.default_rng([seed, *(zlib.crc32(part.tobytes()) for part in parts)])

    def repeated(self) -> "Block":
        """Write out each row as often as its frequency."""
        counts = self.full(self.outcomes.frequencies).astype(int)
        remedy = "Use sampler='independence' for a posterior, or smaller frequencies."
        numbers = float(counts.sum()) * (self.x.width + 8)
        limits.check_memory(numbers, "Writing out the repeated rows", remedy)
        block = self.take(np.repeat(np.arange(len(self)), counts))
        return replace(block, outcomes=replace(block.outcomes, frequencies=np.ones(len(block))))

    def merged(self) -> "Block":
        """Make identical rows into one, whose frequency is their total."""
        random = np.random.default_rng(0)
        probes = [x.dot(random.normal(size=x.width)) for x in self.matrices.values()]
        probes += [x.dot(random.normal(size=x.matrix.shape[1])) for x in self.term_rows.values()]
        if len(np.unique(sum(probes))) > _MOSTLY_DISTINCT * len(self):
            return self
        outcomes = vars(self.outcomes)
        facts = [self.offset, *(value for name, value in outcomes.items() if name != "frequencies")]
        facts += [column for rows in self.term_rows.values() for column in rows.facts]
        table = np.column_stack(
            [*(x.key() for x in self.matrices.values()), *map(self.full, facts)]
        )
        _, first, which = np.unique(table, axis=0, return_index=True, return_inverse=True)
        merged = self.take(first)
        counts = np.bincount(which, self.full(self.outcomes.frequencies))
        return replace(merged, outcomes=replace(merged.outcomes, frequencies=counts))

    def pieces(self, width: int, cells: int = 1_000_000) -> Iterator["Block"]:
        """Yield few enough rows at a time that a matrix of rows × width stays small."""
        step = max(1, cells // max(1, width))
        if step >= len(self):
            yield self
            return
        for start in range(0, len(self), step):
            yield self.take(slice(start, start + step))


def add(first: Any, second: Any) -> Any:
    """Sum numbers and arrays, join lists, and do either within tuples."""
    if isinstance(first, tuple):
        return tuple(map(add, first, second))
    return first + second


class Rows(ABC):
    in_memory: ClassVar[bool] = False

    @abstractmethod
    def sum(self, function: Callable[[Block], Any]) -> Any:
        """Total the function's results over all blocks, by `add`, always in the same order."""

    @abstractmethod
    def transform(self, change: Callable[[Block], Block]) -> "Rows": ...

    def first_sum(self, function: Callable[[Block], Any], size: int) -> tuple[Any, "Rows"]:
        """Return `sum` over about `size` rows, and the rows with any sample that the pass kept."""
        return self.sum(function), self

    def subsample(self, count: int) -> "Rows | None":
        """Return about so many rows, if the whole is so much larger that this saves time."""
        return None

    def stand_in(self, key: str) -> tuple[TermRows, Floats]:
        """Return rows and their counts, whose columns have the same mean products as a term's."""
        block = self.collect(compact=True)
        return block.term_rows[key], block.full(block.outcomes.frequencies)

    def growing_samples(self) -> Iterator[Block]:
        """Yield ever more whole groups as one block, up to all the rows or as many as are safe."""
        yield self.collect(compact=True)

    def check_terms(self, latent: Latent) -> None:  # noqa: B027
        """Refuse terms whose effects cannot be integrated out of rows that are held this way."""

    def thinned(self, total: int, count: int) -> Block:
        """Return about `count` of the `total` rows, evenly spaced, as one dense block."""
        stride = math.ceil(total / count)
        return self.transform(lambda block: block.take(slice(None, None, stride))).collect()

    def collect(self, compact: bool = False) -> Block:
        """Join all rows in one block, which is dense unless `compact` keeps codes and constants."""
        block = joined_blocks(self.sum(lambda block: [block]), compact)
        if compact:
            return block
        dense = {name: np.ascontiguousarray(x.dense().T) for name, x in block.matrices.items()}
        return replace(block, matrices={name: Matrix.of(x) for name, x in dense.items()})

    def triangular_factor(
        self, weights: Callable[[Block], Floats] | None = None, formula: str = MEAN
    ) -> Floats:
        """Find R in √W X = QR, a block at a time (Demmel and others 2012)."""

        def factor(block: Block) -> _Triangle:
            width = block.matrices[formula].width
            total = _Triangle(np.zeros((0, width)))
            for piece in block.pieces(width, max(1_000_000, 4 * width**2)):
                roots = 1.0 if weights is None else np.sqrt(weights(piece))[:, None]
                total += _Triangle(piece.matrices[formula].dense() * roots)
            return total

        return self.sum(factor).rows


@dataclass(frozen=True)
class _Triangle:
    rows: Floats

    def __add__(self, other: "_Triangle") -> "_Triangle":
        stacked = np.vstack([self.rows, other.rows])
        # Householder's method is accurate under uneven weights if the heavy rows come first.
        heavy_first = np.argsort(-np.abs(stacked).max(axis=1, initial=0.0), kind="stable")
        factor: Any = np.linalg.qr(stacked[heavy_first], mode="r") if stacked.size else stacked
        return _Triangle(factor)


@dataclass(frozen=True)
class MemoryRows(Rows):
    blocks: Sequence[Block]
    in_memory = True

    def sum(self, function: Callable[[Block], Any]) -> Any:
        if len(self.blocks) == 1:
            return quietly(function, self.blocks[0])
        with np.errstate(all="ignore"):
            return reduce(add, threaded_map(function, self.blocks))

    def transform(self, change: Callable[[Block], Block]) -> Rows:
        return MemoryRows(list(threaded_map(change, self.blocks)))

    def subsample(self, count: int) -> Rows | None:
        share = sum(map(len, self.blocks)) // count
        if share < 5:
            return None
        if len(self.blocks) >= 10 * share:
            return MemoryRows(self.blocks[share // 2 :: share])
        count = max(1, 2 * len(self.blocks) // share)
        # Each starts at another row, or a design that repeats might show only some of its levels.
        thinned = [b.take(slice(i % share, None, share)) for i, b in enumerate(self.blocks)]
        groups = (thinned[start::count] for start in range(count))
        return MemoryRows([joined_blocks(group, keep_constants=True) for group in groups])


def joined_blocks(blocks: Sequence[Block], keep_constants: bool = False) -> Block:
    if keep_constants and len(blocks) == 1:
        return blocks[0]

    def joined(name: str) -> Tensor:
        parts = list(map(attrgetter(name), blocks))
        if keep_constants and not any(map(np.ndim, parts)):
            return parts[0]
        return np.concatenate(list(map(Block.full, blocks, parts)), dtype=float)

    outcomes = Outcomes(*(joined(f"outcomes.{each.name}") for each in fields(Outcomes)))
    positions = np.concatenate([block.positions for block in blocks])
    matrices = {n: Matrix.joined([b.matrices[n] for b in blocks]) for n in blocks[0].matrices}
    term_rows = {
        key: TermRows.joined([block.term_rows[key] for block in blocks])
        for key in blocks[0].term_rows
    }
    return Block(matrices, outcomes, joined("offset"), positions, term_rows)
