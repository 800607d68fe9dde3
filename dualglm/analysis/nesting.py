"""Whether one model is a special case of another, judged by their matrices."""

from dataclasses import replace
from typing import Any

import numpy as np

from dualglm.arrays import Floats
from dualglm.model.columns import Columns
from dualglm.model.rows import Block, MemoryRows
from dualglm.model.sources import Partitioned
from dualglm.model.spec import Spec


def embedding(smaller: Spec, larger: Spec, coefficients: Floats) -> Floats | None:
    """The larger model's γ that reproduces the smaller one's; None unless every one can be."""
    probes = np.column_stack(
        [coefficients, np.random.default_rng(0).normal(size=(len(coefficients), 2))]
    )

    def products(narrow: Block, wide: Block) -> tuple[Any, ...]:
        if len(narrow) != len(wide) or any(
            not np.allclose(getattr(narrow.outcomes, f), getattr(wide.outcomes, f), 1e-12, 0)
            for f in vars(wide.outcomes)
        ):
            return 0.0, 0.0, np.full(3, np.inf)
        targets = (narrow.predictor(probes).T - wide.offset).T
        return wide.x.gram(), wide.x.numeric @ targets, np.sum(targets**2, axis=0)

    source = larger._source
    encoders = [spec._prepared.encoder for spec in (smaller, larger)]
    if isinstance(source, Partitioned):
        if not set(smaller._source.used) <= set(source.names):
            return None

        def in_partition(columns: Columns) -> tuple[Any, ...]:
            return products(
                *(MemoryRows(encoder.blocks(columns)).collect() for encoder in encoders)
            )

        gram, cross, squares = replace(source, also=smaller._source.used).sum(in_partition)
    else:
        gram, cross, squares = products(*aligned_blocks(smaller, larger))
    if not np.isfinite(squares).all():
        return None
    solution = np.linalg.solve(gram, cross)
    return (
        solution[:, 0]
        if np.all(squares - np.sum(cross * solution, axis=0) <= 1e-11 * (squares + squares.max()))
        else None
    )


def aligned_blocks(first: Spec, second: Spec) -> tuple[Block, Block]:
    """Each model's rows in memory, the second's put in the order of the first's by their labels."""
    one, other = first._rows.collect(), second._rows.collect()
    mine = first._given.frame.index[one.positions]
    theirs = second._given.frame.index[other.positions]
    if mine.is_unique and theirs.is_unique and len(mine) == len(theirs) and mine.isin(theirs).all():
        other = other.take(theirs.get_indexer(mine))
    return one, other
