"""Whether one model is a special case of another, judged by their matrices."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg

from dualglm.arrays import Floats
from dualglm.model.data.columns import Columns
from dualglm.model.data.partitions import Partitioned
from dualglm.model.data.rows import Block, MemoryRows, add
from dualglm.model.design.design import Design, Term
from dualglm.model.families.parameter import MEAN
from dualglm.model.formula.terms import Formula
from dualglm.model.model import Model


def embedding(smaller: Model, larger: Model, coefficients: Floats) -> Floats | None:
    """The larger model's γ that reproduces the smaller one's mean; None unless they are nested."""
    random, found = np.random.default_rng(0), {}
    for formula, (_, coordinates) in smaller.encoder.codings.items():
        probes = random.normal(size=(coordinates.rank, 3))
        probes[:, 0] = coefficients if formula == MEAN else probes[:, 0]
        found[formula] = _embedded(smaller, larger, formula, probes)
    return None if any(each is None for each in found.values()) else found[MEAN]


def _embedded(smaller: Model, larger: Model, formula: str, probes: Floats) -> Floats | None:
    source, products = larger.source, partial(_products, formula, probes)
    if formula not in larger.encoder.codings:
        return None
    if not isinstance(source, Partitioned):
        gram, cross, squares = products(*aligned_blocks(smaller, larger))
    elif set(smaller.source.used) <= set(source.names):
        encoders = smaller.encoder, larger.encoder
        gram, cross, squares = replace(source, also=smaller.source.used).sum(
            lambda columns: products(
                *(MemoryRows(each.blocks(columns)).collect() for each in encoders)
            )
        )
    else:
        return None
    if not np.isfinite(squares).all():
        return None
    solution = np.linalg.solve(gram, cross)
    unexplained = squares - np.sum(cross * solution, axis=0)
    return solution[:, 0] if np.all(unexplained <= 1e-11 * (squares + squares.max())) else None


def _products(formula: str, probes: Floats, narrow: Block, wide: Block) -> tuple[Any, ...]:
    """The sums for regressing the narrow model's η on the wide one's; infinite if rows differ."""
    pairs = zip(vars(narrow.outcomes).values(), vars(wide.outcomes).values(), strict=True)
    alike = (np.allclose(*pair, rtol=1e-12, atol=0) for pair in pairs)
    if len(narrow) != len(wide) or not all(alike):
        return 0.0, 0.0, np.full(3, np.inf)
    x, targets = wide.matrices[formula], narrow.matrices[formula].dot(probes)
    targets += (narrow.offset - wide.offset)[:, None] * (formula == MEAN)
    return x.gram(), x.numeric @ targets, np.sum(targets**2, axis=0)


def aligned_blocks(first: Model, second: Model) -> tuple[Block, Block]:
    """Each model's rows in memory, the second's put in the order of the first's by their labels."""
    one, other = first.rows.collect(), second.rows.collect()
    mine = first.given.frame.index[one.positions]
    theirs = second.given.frame.index[other.positions]
    if mine.is_unique and theirs.is_unique and len(mine) == len(theirs) and mine.isin(theirs).all():
        other = other.take(theirs.get_indexer(mine))
    return one, other


def with_margins(model: Model, name: str, terms: list[Term], basis: Floats) -> Floats:
    """Widen the span of some terms' columns to that of a formula which has only those terms.

    A factor has contrasts, not a column for each level, because some other term held its margin.
    """
    encoder, nodes = model.encoder, [tuple(each.node for each in t.variables) for t in terms]
    if not terms:
        return basis
    formula = Formula(encoder.response.node, () in nodes, tuple(filter(None, nodes)), ())
    recoded = Design.of(formula, encoder.variables, encoder.state)
    wider = tuple(
        new for new, old in zip(recoded.terms, terms, strict=True) if new.width > old.width
    )
    if not wider:
        return basis
    extra = Design(wider, encoder.state)

    def products(columns: Columns) -> tuple[Any, ...]:
        values, used, sums = extra.values(columns), columns.frame_positions(), (0.0, 0.0, 0.0)
        for block in encoder.stream(columns):
            z = extra.matrix(values, np.searchsorted(used, block.positions), len(block)).dense()
            x = block.matrices[name]
            sums = add(sums, (x.gram(), x.dense().T @ z, np.sum(z**2, axis=0)))
        return sums

    state = encoder.state
    gram, cross, squares = model.source.sum(
        lambda c: products(encoder.response.occurring(c, state))
    )
    vectors = np.linalg.solve(gram, cross)
    inside = (squares > 0) & (np.sum(cross * vectors, axis=0) > (1 - 1e-9) * squares)
    vectors = vectors[:, inside] / np.linalg.norm(vectors[:, inside], axis=0)
    return linalg.orth(np.column_stack([basis, vectors]), rcond=1e-7)
