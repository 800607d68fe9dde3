"""Whether one model is a special case of another, judged by their matrices."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg

from dualglm.arrays import Floats
from dualglm.model.columns import Columns
from dualglm.model.design import Design, Term
from dualglm.model.encoder import Encoder
from dualglm.model.formula.terms import Formula
from dualglm.model.partitions import Partitioned
from dualglm.model.rows import Block, MemoryRows, add
from dualglm.model.spec import Spec


def embedding(smaller: Spec, larger: Spec, coefficients: Floats) -> Floats | None:
    """The larger model's γ that reproduces the smaller one's; None unless every one can be."""
    random = np.random.default_rng(0).normal(size=(len(coefficients), 2))
    probes = np.column_stack([coefficients, random])
    source = larger._source
    if not isinstance(source, Partitioned):
        gram, cross, squares = _products(probes, *aligned_blocks(smaller, larger))
    elif set(smaller._source.used) <= set(source.names):
        in_partition = partial(_partition_products, probes, smaller._encoder, larger._encoder)
        gram, cross, squares = replace(source, also=smaller._source.used).sum(in_partition)
    else:
        return None
    if not np.isfinite(squares).all():
        return None
    solution = np.linalg.solve(gram, cross)
    unexplained = squares - np.sum(cross * solution, axis=0)
    return solution[:, 0] if np.all(unexplained <= 1e-11 * (squares + squares.max())) else None


def _products(probes: Floats, narrow: Block, wide: Block) -> tuple[Any, ...]:
    """The sums for regressing the narrow model's η on the wide one's; infinite if rows differ."""
    pairs = zip(vars(narrow.outcomes).values(), vars(wide.outcomes).values(), strict=True)
    alike = (np.allclose(*pair, rtol=1e-12, atol=0) for pair in pairs)
    if len(narrow) != len(wide) or not all(alike):
        return 0.0, 0.0, np.full(3, np.inf)
    targets = (narrow.predictor(probes).T - wide.offset).T
    return wide.x.gram(), wide.x.numeric @ targets, np.sum(targets**2, axis=0)


def _partition_products(
    probes: Floats, narrow: Encoder, wide: Encoder, columns: Columns
) -> tuple[Any, ...]:
    blocks = (MemoryRows(encoder.blocks(columns)).collect() for encoder in (narrow, wide))
    return _products(probes, *blocks)


def aligned_blocks(first: Spec, second: Spec) -> tuple[Block, Block]:
    """Each model's rows in memory, the second's put in the order of the first's by their labels."""
    one, other = first._rows.collect(), second._rows.collect()
    mine = first._given.frame.index[one.positions]
    theirs = second._given.frame.index[other.positions]
    if mine.is_unique and theirs.is_unique and len(mine) == len(theirs) and mine.isin(theirs).all():
        other = other.take(theirs.get_indexer(mine))
    return one, other


def with_margins(spec: Spec, terms: list[Term], basis: Floats) -> Floats:
    """Widen the span of some terms' columns to that of a formula which has only those terms.

    A factor has contrasts, not a column for each level, because some other term held its margin.
    """
    encoder, nodes = spec._encoder, [tuple(each.node for each in t.variables) for t in terms]
    if not terms:
        return basis
    formula = Formula(encoder.response.node, () in nodes, tuple(filter(None, nodes)), ())
    recoded = Design.of(formula, encoder.design.variables, encoder.design.state)
    wider = tuple(
        new for new, old in zip(recoded.terms, terms, strict=True) if new.width > old.width
    )
    if not wider:
        return basis
    extra = Design(wider, encoder.design.state)

    def products(columns: Columns) -> tuple[Any, ...]:
        values, used, sums = extra.values(columns), columns.frame_positions(), (0.0, 0.0, 0.0)
        for block in encoder.stream(columns):
            z = extra.matrix(values, np.searchsorted(used, block.positions), len(block)).dense()
            sums = add(sums, (block.x.gram(), block.x.dense().T @ z, np.sum(z**2, axis=0)))
        return sums

    state = encoder.design.state
    gram, cross, squares = spec._source.sum(
        lambda c: products(encoder.response.occurring(c, state))
    )
    vectors = np.linalg.solve(gram, cross)
    inside = (squares > 0) & (np.sum(cross * vectors, axis=0) > (1 - 1e-9) * squares)
    vectors = vectors[:, inside] / np.linalg.norm(vectors[:, inside], axis=0)
    return linalg.orth(np.column_stack([basis, vectors]), rcond=1e-7)
