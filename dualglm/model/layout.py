"""One parameter vector with named spans, and the sums that tie it to the rows."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
from scipy import linalg

from dualglm.arrays import Floats, Tensor
from dualglm.model.data.rows import Block
from dualglm.model.families.base import Likelihood
from dualglm.model.families.parameter import DISPERSION, MEAN, Parameter
from dualglm.model.terms.latent import Latent

_NO_TERMS = Latent()


@dataclass(frozen=True)
class Predictor:
    parameter: Parameter
    span: slice
    matrix: str | None
    """This names the block's matrix that it multiplies. An auxiliary is a constant, with none."""
    level: Floats | None
    """These coordinates, if there are any, add one to every row's predictor."""

    @property
    def size(self) -> int:
        return self.span.stop - self.span.start

    def dot(self, block: Block, part: Floats) -> Floats:
        return part[0] if self.matrix is None else block.matrices[self.matrix].dot(part)

    def dense(self, block: Block) -> Floats:
        if self.matrix is None:
            return np.ones((len(block), 1))
        return block.matrices[self.matrix].dense()

    def transposed_dot(self, block: Block, values: Floats) -> Floats:
        if self.matrix is None:
            return np.add.reduce(values, keepdims=True)
        return block.matrices[self.matrix].transposed_dot(values)


@dataclass(frozen=True)
class Layout:
    """The mean's working coefficients come first, then each other formula's, then auxiliaries."""

    predictors: dict[str, Predictor]
    latent: Latent = _NO_TERMS
    """These are the terms, whose sds and correlations are the last of the auxiliaries."""

    @classmethod
    def of(cls, predictors: Iterable[Predictor], latent: Latent = _NO_TERMS) -> "Layout":
        placed = {}
        start = 0
        for each in sorted(predictors, key=lambda each: each.matrix is None):
            placed[each.parameter.name] = replace(each, span=slice(start, start + each.size))
            start += each.size
        return cls(placed, latent)

    @cached_property
    def term_parameters(self) -> list[str]:
        """These are the terms' parameters that are not held."""
        return [name for name in self.latent.parameters if name in self.predictors]

    @cached_property
    def replaceable_noise(self) -> Parameter | None:
        """This is the auxiliary that sets the rows' own variation, if a term may take it all up."""
        if not self.latent.may_replace_noise:
            return None
        kinds = (each.parameter for each in self.auxiliaries.values())
        return next((x for x in kinds if x.formula == DISPERSION.formula and x.edge is None), None)

    def without(self, names: Collection[str]) -> "Layout":
        kept = (each for name, each in self.predictors.items() if name not in names)
        return Layout.of(kept, self.latent)

    @cached_property
    def without_terms(self) -> "Layout":
        return replace(self.without(self.term_parameters), latent=_NO_TERMS)

    def __getitem__(self, name: str) -> Predictor:
        return self.predictors[name]

    @cached_property
    def size(self) -> int:
        return sum(each.size for each in self.predictors.values())

    @cached_property
    def regressions(self) -> dict[str, Predictor]:
        return {name: each for name, each in self.predictors.items() if each.matrix is not None}

    @cached_property
    def auxiliaries(self) -> dict[str, Predictor]:
        return {name: each for name, each in self.predictors.items() if each.matrix is None}

    @cached_property
    def rank(self) -> int:
        """This counts the working coefficients."""
        return sum(each.size for each in self.regressions.values())

    @property
    def floors(self) -> int:
        """This counts the auxiliaries that are part of the mean. Each takes a degree of freedom."""
        return sum(not each.parameter.sets_variance for each in self.auxiliaries.values())

    def of_formula(self, formula: str) -> list[str]:
        return [name for name, each in self.predictors.items() if each.matrix == formula]

    def within(self, likelihood: Likelihood) -> "Layout":
        """Return the shorter layout of a likelihood that lacks some of these parameters."""
        names = [each.name for each in likelihood.parameters]
        latent = self.latent.on(names)
        names += [name for name in self.term_parameters if name in latent.parameters]
        if names == list(self.predictors) and latent == self.latent:
            return self
        return Layout.of((self[name] for name in names), latent)

    def split(self, vector: Floats) -> dict[str, Floats]:
        return {name: vector[each.span] for name, each in self.predictors.items()}

    def joined(self, parts: Mapping[str, Tensor]) -> Floats:
        """Return a vector, or a matrix with a row for each coordinate. Missing parts are zero."""
        vector = np.zeros((self.size, *np.shape(parts[MEAN])[1:]))
        for name in self.predictors.keys() & parts.keys():
            vector[self[name].span] = parts[name]
        return vector

    def subspace(self, bases: Mapping[str, Floats]) -> Floats:
        """Return a basis in which some parameters are confined, and the others free."""
        blocks = (bases.get(name, np.eye(each.size)) for name, each in self.predictors.items())
        return linalg.block_diag(*blocks)

    def etas(self, block: Block, vector: Floats) -> dict[str, Floats]:
        """Return the predictors at one vector, or as rows × columns at a matrix of them."""
        etas = {name: each.dot(block, vector[each.span]) for name, each in self.predictors.items()}
        if not isinstance(block.offset, float) or block.offset:
            transposed = etas[MEAN].T
            transposed += block.offset
        return etas

    def gradient(self, block: Block, scores: Mapping[str, Floats]) -> Floats:
        parts = [each.transposed_dot(block, scores[name]) for name, each in self.predictors.items()]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def information(self, block: Block, rows: Mapping[tuple[str, str], Floats]) -> Floats:
        """Return the joint information, from each row's in each pair of predictors."""
        if len(self.predictors) == 1:
            return block.matrices[str(self[MEAN].matrix)].gram(rows[MEAN, MEAN])
        whole = np.zeros((self.size, self.size))
        for names, weights in rows.items():
            if not self.predictors.keys() >= set(names):
                continue
            first, second = sorted((self[name] for name in names), key=lambda p: p.span.start)
            if first.matrix is None or second.matrix is None:
                part = first.transposed_dot(block, block.full(weights))[:, None]
            else:
                left = block.matrices[first.matrix]
                part = left.cross(block.full(weights), block.matrices[second.matrix])
            whole[first.span, second.span] = part
            whole[second.span, first.span] = part.T
        return whole

    def row_slopes(self, block: Block, slopes: Mapping[str, Floats], axes: Floats) -> Floats:
        """Return rows × axes: the change along each of what has these slopes in the predictors."""
        parts = (
            np.reshape(slope, (-1, 1)) * self[name].dot(block, axes[self[name].span])
            for name, slope in slopes.items()
        )
        return reduce(np.add, parts)
