"""Whether one model is a special case of another, judged by their matrices."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from dualglm.arrays import Floats, Mask
from dualglm.model.data.columns import Columns
from dualglm.model.data.partitions import Partitioned
from dualglm.model.data.rows import Block, MemoryRows, add
from dualglm.model.design.design import Design, Term
from dualglm.model.families.parameter import MEAN
from dualglm.model.formula.terms import Formula
from dualglm.model.model import Model


class Embedding(NamedTuple):
    """A formula of a smaller model, in the working coefficients γ of a larger one."""

    origin: Floats
    """This is the γ that makes up any difference between their offsets."""
    basis: Floats
    """This has a column for each of the smaller model's coefficients."""


def embedding(smaller: Model, larger: Model) -> dict[str, Embedding] | None:
    """Return each formula of the smaller model within the larger; None unless they are nested."""
    embeddings = {}
    for formula, (_, coordinates) in smaller.encoder.codings.items():
        probes = np.eye(coordinates.rank, coordinates.rank + 1, k=1)
        images = _embedded(smaller, larger, formula, probes)
        if images is None:
            return None
        embeddings[formula] = Embedding(images[:, 0], images[:, 1:] - images[:, :1])
    return embeddings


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
    return solution if np.all(unexplained <= 1e-11 * (squares + squares.max())) else None


def _products(formula: str, probes: Floats, narrow: Block, wide: Block) -> tuple[Any, ...]:
    """The sums for regressing the narrow model's η on the wide one's; infinite if rows differ."""
    pairs = zip(vars(narrow.outcomes).values(), vars(wide.outcomes).values(), strict=True)
    alike = (np.allclose(*pair, rtol=1e-12, atol=0) for pair in pairs)
    if len(narrow) != len(wide) or not all(alike):
        return 0.0, 0.0, np.full(probes.shape[1], np.inf)
    x, targets = wide.matrices[formula], narrow.matrices[formula].dot(probes)
    if formula == MEAN:
        targets += (narrow.offset - wide.offset)[:, None]
    cross = np.column_stack([x.transposed_dot(target) for target in targets.T])
    return x.gram(), cross, np.sum(targets**2, axis=0)


def aligned_blocks(first: Model, second: Model) -> tuple[Block, Block]:
    """Each model's rows in memory, the second's put in the order of the first's by their labels."""
    one, other = first.rows.collect(), second.rows.collect()
    mine = first.given.frame.index[one.positions]
    theirs = second.given.frame.index[other.positions]
    if mine.is_unique and theirs.is_unique and len(mine) == len(theirs) and mine.isin(theirs).all():
        other = other.take(theirs.get_indexer(mine))
    return one, other


@dataclass(frozen=True)
class Columnspace:
    """The columns of one of a model's formulas. Parts of it are given in working coefficients."""

    model: Model
    formula: str

    @property
    def design(self) -> Design:
        return self.model.encoder.codings[self.formula][0]

    @cached_property
    def root(self) -> Floats:
        """This is R, with R′R the unweighted products of the working columns."""
        gram = self.model.rows.sum(lambda block: block.matrices[self.formula].gram())
        return linalg.cholesky(gram)

    def of_terms(self, places: list[int]) -> Floats:
        """Return an orthonormal basis of the formula that has only these terms.

        That may be wider than their columns here, where a factor has contrasts, and not a column
        for each level, because some other term holds its margin.
        """
        encoder = self.model.encoder
        design, coordinates = encoder.codings[self.formula]
        basis = coordinates.span([column for place in places for column in design.spans[place]])
        terms = [design.terms[place] for place in places]
        if not terms:
            return basis
        nodes = [tuple(variable.node for variable in term.variables) for term in terms]
        formula = Formula(encoder.response.node, () in nodes, tuple(filter(None, nodes)), ())
        recoded = Design.of(formula, encoder.variables, encoder.state).terms
        wider = [new for new, old in zip(recoded, terms, strict=True) if new.width > old.width]
        if not wider:
            return basis
        vectors, is_inside = self._regressed(wider)
        vectors = vectors[:, is_inside] / np.linalg.norm(vectors[:, is_inside], axis=0)
        return linalg.orth(np.column_stack([basis, vectors]), rcond=1e-7)

    def of_cells(self, terms: list[Term]) -> Floats:
        """Return these terms' columns as they would be with one for every level of each factor."""
        uncoded = [
            Term(term.variables, tuple(each.levels is not None for each in term.variables))
            for term in terms
        ]
        return self._regressed(uncoded)[0]

    def _regressed(self, terms: list[Term]) -> tuple[Floats, Mask]:
        """Return the γ nearest to each column of these terms, and whether it is exact."""
        encoder = self.model.encoder
        extra = Design(tuple(terms), encoder.state)

        def products(columns: Columns) -> tuple[Any, ...]:
            columns = encoder.response.occurring(columns, encoder.state)
            values = extra.values(columns)
            used = columns.frame_positions()
            sums = (0.0, 0.0, 0.0)
            for block in encoder.stream(columns):
                z = extra.matrix(values, np.searchsorted(used, block.positions), len(block)).dense()
                x = block.matrices[self.formula]
                sums = add(sums, (x.gram(), x.dense().T @ z, np.sum(z**2, axis=0)))
            return sums

        gram, cross, squares = self.model.source.sum(products)
        vectors = np.linalg.solve(gram, cross)
        return vectors, (squares > 0) & (np.sum(cross * vectors, axis=0) > (1 - 1e-9) * squares)
