"""Normal effects, each sampled about its normal approximation given the other parameters.

With w and r the working weights and responses, frozen at the mode, and q = Σw + sd⁻², an effect
is Σw (r − η) / q + u / √q. That is centred where the data say much, and not where they say little.
Every array here has a row for each of the positions that are placed at once.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from dualglm.arrays import Floats, Integers
from dualglm.errors import FitError
from dualglm.mcmc.density.banded import Factors, as_run, factoriser
from dualglm.mcmc.density.maps import LinearMap
from dualglm.model.data.rows import Block
from dualglm.model.families.base import Likelihood
from dualglm.model.families.parameter import MEAN
from dualglm.model.integration.cells import meeting_of
from dualglm.model.integration.mode import Mode
from dualglm.model.integration.modes import Modes
from dualglm.model.layout import Layout
from dualglm.model.terms.base import Term
from dualglm.model.terms.latent import Latent
from dualglm.model.terms.rows import TermRows
from dualglm.model.terms.structure import COMPLEX_STEP, Precision, Shape

_STEP = 1e-6


class Pulled(NamedTuple):
    """These are the slopes of the log density in all that a placement depends on."""

    in_normals: Floats
    in_pulls: Floats
    in_free: Floats


class Placed(NamedTuple):
    effects: Floats
    log_density: Floats
    """This is that of the effects' prior, with the Jacobian."""
    backward: Callable[[Floats], Pulled]
    """This takes the slopes in the effects of all that follows them."""


@dataclass(frozen=True)
class Placement(ABC):
    term: Term
    places: slice | Integers
    span: slice
    """These are where the term's parameters, and its effects, lie in a state."""
    pulls: LinearMap
    """The pulls, Z′w(r − η), are what the rows ask of the effects, given those placed before."""
    rows: TermRows
    weights: Floats
    """These are the rows' w, less what the terms that are placed later take."""

    @cached_property
    def grams(self) -> Floats:
        """These are Z′WZ within each level, flattened. Those between levels are left out."""
        if self.rows.codes is None:
            return self.rows.z**2 @ self.weights
        return meeting_of(self.rows, self.rows).grams(self.weights).ravel()

    @abstractmethod
    def place(self, pulls: Floats, free: Floats, normals: Floats) -> Placed: ...


class _Scalar(Placement):
    """The levels are independent, and have one effect each and one sd."""

    @cached_property
    def _ones(self) -> Floats:
        """A product with these is a far quicker sum than numpy's own."""
        return np.ones(self.term.count)

    def place(self, pulls: Floats, free: Floats, normals: Floats) -> Placed:
        count = self.term.count
        precision = np.exp(-2 * free)
        variances = np.reciprocal(self.grams + precision)
        widths = np.sqrt(variances)
        centres = pulls * variances
        effects = centres + normals * widths
        shrinkage = precision * effects
        squares = np.vecdot(shrinkage, effects)

        def backward(in_effects: Floats) -> Pulled:
            slopes = in_effects - shrinkage
            in_pulls = slopes * variances
            moved = np.vecdot(in_pulls, centres + effects) + variances.dot(self._ones)
            in_free = precision[:, 0] * moved + squares - count
            return Pulled(slopes * widths, in_pulls, in_free[:, None])

        density = np.log(widths).dot(self._ones) - squares / 2 - count * free[:, 0]
        return Placed(effects, density, backward)


class _Penalised(Placement):
    """This is as `_Scalar`, for a basis in which each sd adds to every effect's precision."""

    @cached_property
    def _axes(self) -> tuple[Floats, Floats, Floats]:
        """These are the penalties as sds × effects, the rows' information, and the axes of both.

        One penalty is the same on any axes, so they can be those that the rows separate.
        """
        penalties = np.array(list(self.term.structure.penalties.values()))
        if len(penalties) > 1:
            return penalties, self.grams, np.eye(self.term.count)
        grams, turn = np.linalg.eigh(self.rows.z * self.weights @ self.rows.matrix)
        return penalties, grams.clip(0), turn

    def place(self, pulls: Floats, free: Floats, normals: Floats) -> Placed:
        penalties, grams, turn = self._axes
        strengths = np.exp(-2 * free)
        precisions = strengths.dot(penalties)
        variances = np.reciprocal(grams + precisions)
        widths = np.sqrt(variances)
        centres = pulls.dot(turn) * variances
        turned = centres + normals * widths
        shrinkage = precisions * turned

        def backward(in_effects: Floats) -> Pulled:
            slopes = in_effects.dot(turn) - shrinkage
            in_pulls = slopes * variances
            loosened = in_pulls * (centres + turned) + variances + turned**2 - 1 / precisions
            in_free = strengths * loosened.dot(penalties.T)
            return Pulled(slopes * widths, in_pulls.dot(turn.T), in_free)

        density = np.sum(np.log(precisions * variances) - shrinkage * turned, axis=1) / 2
        return Placed(turned.dot(turn.T), density, backward)


def _times(first: Floats, second: Floats) -> Floats:
    """Multiply many small matrices, whose own two axes come first."""
    return np.einsum("ij...,jk...->ik...", first, second)


def _turned(matrices: Floats) -> Floats:
    return matrices.swapaxes(0, 1)


def _whiteners(matrices: Floats) -> Floats:
    """Return the inverses of the Cholesky factors, by elimination. A failure gives NaN."""
    rest = matrices.copy()
    inverse = np.zeros(matrices.shape)
    for index in range(len(matrices)):
        later = slice(index + 1, None)
        scale = 1 / np.sqrt(rest[index, index])
        inverse[index, index] = 1.0
        inverse[index] *= scale
        if index + 1 < len(matrices):
            column = rest[later, index] * scale
            rest[later, later] -= column[:, None] * column
            inverse[later] -= column[:, None] * inverse[index]
    return inverse


class _Vector(Placement):
    """The levels are independent: b = Λv, where v = H⁻¹Λ′a + L⁻ᵀu and H = LL′ = I + Λ′GΛ.

    A matrix is held as its rows × its columns × positions × levels, and a vector as one column.
    """

    @cached_property
    def _grams(self) -> Floats:
        width = self.term.width
        return np.moveaxis(self.grams.reshape(-1, width, width), 0, -1)[:, :, None].copy()

    @cached_property
    def _identity(self) -> Floats:
        return np.eye(self.term.width)[..., None, None]

    @cached_property
    def _half_triangle(self) -> Floats:
        return np.tri(self.term.width)[..., None, None] - self._identity / 2

    def _root_and_changes(self, free: Floats) -> tuple[Floats, Floats]:
        """The changes are rows × columns × positions × parameters."""
        stepped = free.T[..., None] + 1j * COMPLEX_STEP * np.eye(free.shape[1])[:, None]
        names = (each.name for each in self.term.structure.parameters)
        root = self.term.structure.roots(dict(zip(names, stepped, strict=True)))
        return root.real[..., :1].copy(), root.imag / COMPLEX_STEP

    def _by_level(self, flat: Floats) -> Floats:
        return flat.reshape(len(flat), -1, self.term.width).transpose(2, 0, 1).copy()[:, None]

    def _flat(self, vectors: Floats) -> Floats:
        return vectors[:, 0].transpose(1, 2, 0).reshape(-1, self.term.count)

    def place(self, pulls: Floats, free: Floats, normals: Floats) -> Placed:
        root, changes = self._root_and_changes(free)
        pulls = self._by_level(pulls)
        normals = self._by_level(normals)
        spread = _times(self._grams, root)
        whitener = _whiteners(self._identity + _times(_turned(root), spread))
        whitened = _times(whitener, _times(_turned(root), pulls))
        v = _times(_turned(whitener), whitened + normals)

        def backward(in_effects: Floats) -> Pulled:
            in_effects = self._by_level(in_effects)
            in_normals = _times(whitener, _times(_turned(root), in_effects) - v)
            solved = _times(_turned(whitener), in_normals)
            # The Cholesky factor's derivative is Murray's (2016).
            inner = (whitened + normals * self._half_triangle) * _turned(in_normals)
            inner = inner + _turned(inner) + self._identity
            in_h = _times(_turned(whitener), _times(inner, whitener))
            in_root = in_effects * _turned(v) + pulls * _turned(solved) - _times(spread, in_h)
            in_free = np.einsum("ijk,ijkp->kp", in_root.sum(axis=-1), changes)
            return Pulled(self._flat(in_normals), self._flat(_times(root, solved)), in_free)

        logs = np.log(np.einsum("ii...->i...", whitener)) - v[:, 0] ** 2 / 2
        return Placed(self._flat(_times(root, v)), np.einsum("ikl->k", logs), backward)


class _Noise(NamedTuple):
    """The rows' weights grow as their noise shrinks, and the pulls turn towards the responses."""

    power: float
    centre: float
    """This is the noise's free value where the weights were frozen."""
    slack: Floats
    """This part of the pulls is not towards the responses themselves, so does not grow."""


@dataclass(frozen=True)
class _WithPrecision(Placement):
    """Each level has one effect: b = sd v, where v = H⁻¹(sd a + Lu) and H = LL′ = Q + sd² G.

    H is banded. It has few parameters, so the slopes of L in them are taken by differences.
    """

    noise: _Noise | None = None
    """If the term may take up all the noise, its free value follows the term's own."""

    @cached_property
    def _factorise(self) -> Callable[[Floats, Floats], Factors]:
        return factoriser(self.term.band, self.term.structure.links)

    @cached_property
    def _ends(self) -> list[Integers | slice]:
        return [as_run(each) for each in self.term.structure.links]

    def _form(self, precision: Precision, first: Floats, second: Floats) -> Floats:
        """Return x′Qy for each position."""
        earlier, later = self._ends
        crossed = first[:, earlier] * second[:, later] + first[:, later] * second[:, earlier]
        return np.vecdot(precision.diagonal * first, second) + np.vecdot(precision.linked, crossed)

    def _sds(self, values: dict[str, Floats]) -> Floats:
        count = len(next(iter(values.values())))
        return np.zeros((count, 1)) + np.reshape(self.term.structure.root(values)[0][0], (-1, 1))

    def place(self, pulls: Floats, free: Floats, normals: Floats) -> Placed:
        structure = self.term.structure
        values = {x.name: x.value(free[:, index]) for index, x in enumerate(structure.parameters)}
        sd = self._sds(values)
        precision = structure.precisions(values)
        growth: Any = 1.0
        if self.noise is not None:
            growth = np.exp(2 * (self.noise.centre - free[:, -1:]) / self.noise.power)
            grown = growth * (pulls - self.noise.slack)
            pulls = grown + self.noise.slack
        grams = (sd**2 * growth) * self.grams
        factors = self._factorise(precision.diagonal + grams, precision.linked)
        spread = factors.times(normals)
        v = factors.solve(sd * pulls + spread)
        # Hv is known, so Qv needs no product.
        prior_pull = sd * pulls + spread - grams * v

        def backward(in_effects: Floats) -> Pulled:
            adjoint = factors.solve(sd * in_effects - prior_pull)

            def through_the_factor(other: Precision, other_grams: Floats) -> Floats:
                moved = self._factorise(other.diagonal + other_grams, other.linked)
                change = np.vecdot(adjoint, moved.times(normals) - spread)
                return (change - moved.log_determinants + factors.log_determinants) / _STEP

            in_grams = through_the_factor(precision, grams * (1 + _STEP))
            in_grams -= np.vecdot(adjoint, grams * v)
            in_sd = np.vecdot(in_effects, v) + np.vecdot(adjoint, pulls) + 2 * in_grams / sd[:, 0]
            in_free = np.empty(free.shape)
            for index, parameter in enumerate(structure.parameters):
                stepped = values | {parameter.name: parameter.value(free[:, index] + _STEP)}
                in_free[:, index] = in_sd * (self._sds(stepped) - sd)[:, 0] / _STEP
                if structure.enters_precision(parameter.name):
                    other = structure.precisions(stepped)
                    change = Precision(*map(np.subtract, other, precision))
                    direct = change.log_determinant / 2 - self._form(change, adjoint + v / 2, v)
                    in_free[:, index] += direct / _STEP + through_the_factor(other, grams)
            if self.noise is not None:
                in_growth = in_grams + sd[:, 0] * np.vecdot(adjoint, grown)
                in_free[:, -1] = -2 * in_growth / self.noise.power
            return Pulled(factors.transposed_times(adjoint), sd * growth * adjoint, in_free)

        density = (precision.log_determinant - self._form(precision, v, v)) / 2
        density -= factors.log_determinants
        return Placed(sd * v, density, backward)


def _kind_for(term: Term, shape: Shape, free: Floats) -> type[Placement]:
    if term.structure.penalties:
        return _Penalised
    if term.structure.links.size or np.ndim(shape.precision.diagonal):
        return _WithPrecision
    is_one_sd = shape.root.size == len(free) == 1 and np.isclose(shape.root[0, 0], np.exp(free[0]))
    return _Scalar if is_one_sd else _Vector


@dataclass(frozen=True)
class Start:
    """The placements are made about the effects' mode at this vector."""

    likelihood: Likelihood
    layout: Layout
    row_terms: Sequence[Term]
    block: Block
    vector: Floats

    @cached_property
    def _mode(self) -> Mode:
        latent = Latent((*self.layout.latent, *self.row_terms))
        shapes = latent.shapes({name: x[0] for name, x in self.layout.split(self.vector).items()})
        etas = self.layout.etas(self.block, self.vector)
        mode = Modes(latent, self.block).find(self.likelihood, etas, shapes)
        if mode is None:
            raise FitError("The effects have no mode near the posterior's. Simplify the terms.")
        return mode

    @cached_property
    def _terms(self) -> list[Term]:
        """Curves are placed first, then terms from the fewest effects to the most."""
        shared = sorted(self.layout.latent, key=lambda x: (x.is_redrawn, x.count))
        return [*shared, *self.row_terms]

    @cached_property
    def _spans(self) -> list[slice]:
        """A state is the parameter vector, and then each term's effects."""
        ends = accumulate((term.count for term in self._terms), initial=self.layout.size)
        return [slice(*pair) for pair in pairwise(ends)]

    def _parts(self, name: str, placed: int) -> list[tuple[slice, Any]]:
        """Return the matrices of one predictor, once so many terms have been placed."""
        parts = [(self.layout[name].span, self.layout[name].dense(self.block))]
        for term, span in zip(self._terms[:placed], self._spans, strict=False):
            if term.predictor == name:
                parts.append((span, self.block.term_rows[term.key].matrix))
        return parts

    def _offset(self, name: str) -> Floats:
        return self.block.full(self.block.offset if name == MEAN else 0.0)

    def predictors(self) -> dict[str, LinearMap]:
        """Return the map from a state to each predictor that has a formula."""
        return {
            name: LinearMap.of(self._parts(name, len(self._terms)), self._offset(name))
            for name in self.layout.regressions
        }

    def placements(self) -> Iterator[Placement]:
        etas = self.layout.etas(self.block, self.vector)
        for index, term in enumerate(self._terms):
            mode = self._mode
            name = term.predictor
            rows = self.block.term_rows[term.key]
            etas[name] = etas[name] + rows.dot(mode.effects[term.key])
            weights = _spare_weights(mode, term, self._terms[index + 1 :])
            asked = (
                weights * (etas[name] - self._offset(name)) + mode.trial.derivatives.scores[name]
            )
            against = rows.matrix.T @ sparse.diags_array(-weights)
            parts = [(span, against @ matrix) for span, matrix in self._parts(name, index)]
            pulls = LinearMap.of(parts, rows.totals(asked))
            spans = [self.layout[each.name].span for each in term.structure.parameters]
            places = slice(spans[0].start, spans[-1].stop)
            kind = _kind_for(term, mode.density.shapes[term.key], self.vector[places])
            own = self.layout.replaceable_noise
            if own is None or name != MEAN or not term.may_replace_noise or kind is _Penalised:
                yield kind(term, places, self._spans[index], pulls, rows, weights)
                continue
            place = self.layout[own.name].span.start
            responses = self.likelihood.family.starting_predictor(self.block.outcomes)
            slack = rows.totals(asked - weights * (responses - self._offset(name)))
            noise = _Noise(own.power, self.vector[place], slack)
            with_noise = np.r_[places, place]
            yield _WithPrecision(term, with_noise, self._spans[index], pulls, rows, weights, noise)


def _spare_weights(mode: Mode, term: Term, finer: Sequence[Term]) -> Floats:
    """Return what the rows say of one term, once the finer ones have taken their share."""
    rows = mode.density.pattern.rows
    weights = np.maximum(mode.curvature.weights[term.predictor, term.predictor], 0.0)
    term_codes = rows[term.key].codes
    for other in reversed(finer):
        codes = rows[other.key].codes
        if other.predictor != term.predictor or codes is None:
            continue
        root = mode.density.shapes[other.key].root
        sizes = weights * np.sum((root.T @ rows[other.key].z) ** 2, axis=0)
        joint = codes if term_codes is None else codes * term.levels + term_codes
        cells = np.unique(joint, return_inverse=True)[1]
        taken = np.bincount(cells, sizes)[cells] / (1 + np.bincount(codes, sizes)[codes])
        weights = weights * (1 - taken)
    return weights
