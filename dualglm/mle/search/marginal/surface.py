"""The marginal likelihood, in coordinates where every edge of a term is an ordinary point.

A position is the likelihood's own coordinates, and then those that each term's structure chose.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from dualglm.arrays import Floats, Mask
from dualglm.mle.optimiser.newton import positive_definite
from dualglm.mle.optimiser.optimum import Optimum
from dualglm.mle.optimiser.problem import NEGLIGIBLE_SHARE, Problem
from dualglm.model.data.rows import Block
from dualglm.model.families.base import Etas
from dualglm.model.families.parameter import DISPERSION, MEAN
from dualglm.model.integration.information import information
from dualglm.model.integration.laplace import Marginal
from dualglm.model.integration.mode import Mode
from dualglm.model.integration.modes import Found, ModeSearch, NoMode
from dualglm.model.integration.rules import LAPLACE, Rule
from dualglm.model.layout import Layout
from dualglm.model.terms.axes import Axis
from dualglm.model.terms.base import Term
from dualglm.model.terms.structure import Coordinates, Shape

LARGEST_LINKED_SD = 6.0
"""This is of one effect given the others, under a link that has no units."""
LARGEST_LOG_SPREAD = 150.0
"""A spread this far towards its edge is there within rounding, and further on it overflows."""
_LEAST_TERM_CURVATURE = 1e-3
_LEAST_CURVATURE = 1e-12
"""At a limit there may be none at all."""
_MOST_ROWS_FOR_CENTRAL_DIFFERENCES = 10_000
"""With more rows, a short one-sided difference is as accurate and half the work."""
CENTRAL_STEP = 1e-3
_ONE_SIDED_STEP = 1e-4
_INEXACT_STEP = 3e-2
"""These steps are in standard errors. The last is for a likelihood that is an approximation."""


class Position(NamedTuple):
    """The surface, evaluated somewhere."""

    coordinates: Floats
    value: float
    gradient: Floats
    mode: Found


def _predictors(layout: Layout, vector: Floats, block: Block) -> Etas:
    etas = layout.etas(block, vector)
    for name, each in layout.predictors.items():
        kind = each.parameter
        is_spread = kind.edge is not None and kind.formula == DISPERSION.formula
        if is_spread and np.max(np.abs(etas[name])) > LARGEST_LOG_SPREAD:
            raise NoMode
    return etas


def variance_given_others(shape: Shape) -> float:
    """Return that of a typical effect of a linked term."""
    return float(shape.root[0, 0] ** 2 / np.median(shape.precision.diagonal))


def has_replicates(term: Term, block: Block) -> bool:
    """Say whether any two rows share one of the term's effects."""
    return bool(block.term_rows[term.key].totals(block.full(block.outcomes.frequencies)).max() > 1)


@dataclass(frozen=True)
class Surface:
    problem: Problem
    modes: ModeSearch
    unit: float
    """This is a typical size for an effect on the mean's predictor."""
    rule: Rule = LAPLACE

    @cached_property
    def plain(self) -> Problem:
        return self.problem.without_terms

    @cached_property
    def searches(self) -> dict[Term, Coordinates]:
        return {term: self.problem.coordinates_of(term, self.unit) for term in self.modes.terms}

    @cached_property
    def axes(self) -> dict[str, Axis]:
        """These are the axes of the terms' parameters, in their order within a position."""
        return {name: axis for each in self.searches.values() for name, axis in each.axes.items()}

    def _by_term(self, coordinates: Floats) -> Iterator[tuple[Term, Coordinates, Floats]]:
        start = self.plain.dimension
        for term, search in self.searches.items():
            yield term, search, coordinates[start : start + len(search.axes)]
            start += len(search.axes)

    def start(self, vector: Floats, free: Mapping[str, float], attempt: int) -> Floats:
        """Return coordinates for the likelihood's own vector, and any of the terms' free values."""
        in_terms = (search.start(free, attempt) for search in self.searches.values())
        return np.concatenate([self.plain.reduce(vector - self.plain.origin), *in_terms])

    def vector(self, coordinates: Floats, mode: Found) -> Floats:
        """Return the parameters in the problem's own layout."""
        named = self.plain.layout.split(self.plain.vector_at(coordinates))
        return self.problem.layout.joined({**named, **self.free(coordinates)})

    def free(self, coordinates: Floats) -> dict[str, float]:
        """Return the free values of all the terms' parameters."""
        by_term = (search.free(places) for _, search, places in self._by_term(coordinates))
        return {name: value for each in by_term for name, value in each.items()}

    def highest_log_spread(self, position: Position, name: str) -> float:
        """Return how far from its edge a parameter is, in the row where it is furthest."""
        power = self.plain.layout[name].parameter.power
        return max(position.mode.sum(lambda mode, _: [float(np.max(mode.etas[name] / power))]))

    def completed(self, optimum: Optimum, position: Position) -> Optimum:
        """Return the optimum with anything more that the surface knows of its top."""
        return optimum

    def _changes(self, coordinates: Floats) -> list[tuple[Term, Shape]]:
        by_term = self._by_term(coordinates)
        return [
            (term, change) for term, search, places in by_term for change in search.changes(places)
        ]

    def total(
        self, coordinates: Floats, found: Found, marginal_of: Callable[[Mode, Block], Marginal]
    ) -> tuple[float, Floats]:
        """Return the sum of the parts' values, and its gradient in the coordinates."""
        layout = self.plain.layout
        changes = [(term.key, change) for term, change in self._changes(coordinates)]

        def in_part(mode: Mode, block: Block) -> tuple[float, Floats, Floats]:
            marginal = marginal_of(mode, block)
            in_terms = np.array([change.dot(marginal.shapes[key]) for key, change in changes])
            return marginal.value, layout.gradient(block, marginal.scores), in_terms

        value, in_plain, in_terms = found.sum(in_part)
        return value, np.append(self.plain.reduce(in_plain), in_terms)

    def integrated(self, coordinates: Floats, found: Found, rule: Rule) -> Position:
        """Raise LinAlgError where the rule cannot be applied."""
        value, gradient = self.total(coordinates, found, lambda mode, _: rule.marginal(mode))
        return Position(coordinates, value + self.plain.constant, gradient, found)

    @np.errstate(all="ignore")
    def at(self, coordinates: Floats) -> Position | None:
        """Return None where the likelihood cannot be evaluated."""
        plain = self.plain
        predictors = partial(_predictors, plain.layout, self.plain.vector_at(coordinates))
        shapes = {
            term.key: search.shape(places) for term, search, places in self._by_term(coordinates)
        }
        try:
            found = self.modes.at(plain.likelihood, predictors, shapes)
            position = self.integrated(coordinates, found, self.rule)
        except np.linalg.LinAlgError:
            return None
        return position if np.isfinite(position.value + position.gradient.sum()) else None

    @cached_property
    def _rivals_of_the_noise(self) -> list[Term]:
        """These may take up all the noise, since no two rows share one of their effects."""
        layout = self.problem.layout
        if layout.replaceable_noise is None:
            return []
        terms = (term for term in layout.latent.on([MEAN]) if term.may_replace_noise)
        return [term for term in terms if not has_replicates(term, self.modes.whole.block)]

    def share_of_noise(self, position: Position) -> float:
        """Return a typical row's own variance, over that of its effect given the other effects."""
        shapes = (position.mode.shapes[term.key] for term in self._rivals_of_the_noise)
        variances = [variance_given_others(shape) for shape in shapes]
        if not any(variances):
            return np.inf
        weights = np.abs(position.mode.whole.curvature.weights[MEAN, MEAN])
        return float(1 / (max(variances) * np.median(weights[weights > 0])))

    def runaway(self, position: Position) -> Term | None:
        """Return any linked term whose effects are so large that a row is a step in them.

        Quadrature can follow the likelihood no further, and it has all but levelled off.
        """
        if self.rule.nodes == 1 or not self.plain.family.link.unitless:
            return None
        for term in self.problem.layout.latent.linked:
            if variance_given_others(position.mode.shapes[term.key]) > LARGEST_LINKED_SD**2:
                return term
        return None

    def plain_information(self, position: Position) -> Floats:
        return self.plain.reduce_matrix(self._summed_information(position, []))

    def _summed_information(self, position: Position, changes: list[tuple[str, Floats]]) -> Floats:
        layout = self.plain.layout
        return position.mode.sum(lambda mode, block: information(mode, layout, block, changes))

    @np.errstate(all="ignore")
    def rough_information(self, position: Position) -> Floats:
        """Return a positive definite matrix, near enough the truth to start BFGS."""
        size = self.plain.dimension
        changes = self._changes(position.coordinates)
        in_roots = [(term.key, change.root) for term, change in changes]
        basis = linalg.block_diag(self.plain.axes, np.eye(len(changes)))
        matrix = self._summed_information(position, in_roots)
        matrix = basis.T @ matrix @ basis
        for index, axis in enumerate(self.axes.values(), size):
            from_the_axis = -position.gradient[index] * axis.bend(position.coordinates[index])
            matrix[index, index] += max(from_the_axis, 0.0) + _LEAST_TERM_CURVATURE
        for index, (_, change) in enumerate(changes, size):
            if any(map(np.any, change.precision)):  # No formula above covers a change in Q.
                matrix[index] = matrix[:, index] = self._curvatures(
                    position, index, _ONE_SIDED_STEP
                )
        return self._repaired(matrix)

    def _repaired(self, matrix: Floats) -> Floats:
        matrix = matrix + np.diag(_LEAST_CURVATURE * self.is_unitless)
        return positive_definite(np.where(np.isfinite(matrix), matrix, np.eye(len(matrix))))

    def _steps(self, information: Floats, share: float) -> Floats:
        """Return steps for differences, as this share of each coordinate's standard error."""
        errors = np.abs(np.diagonal(information)) ** -0.5
        errors = np.where(self.is_unitless, np.minimum(errors, 1.0), errors)
        return errors * (_INEXACT_STEP if self.plain.likelihood.accuracy else share)

    @np.errstate(invalid="ignore", divide="ignore")
    def information(self, position: Position) -> Floats:
        """Return the observed information, by differences of the exact gradient."""
        rough = self.rough_information(position)
        is_central = self.problem.size <= _MOST_ROWS_FOR_CENTRAL_DIFFERENCES
        steps = self._steps(rough, CENTRAL_STEP if is_central else _ONE_SIDED_STEP)
        rows = [self._curvatures(position, i, step, is_central) for i, step in enumerate(steps)]
        matrix = np.reshape(rows, rough.shape)
        # Far out towards a limit, neither neighbour may be distinguishable from the position.
        matrix = np.where(np.isfinite(matrix), matrix, rough)
        return (matrix + matrix.T) / 2

    def _curvatures(
        self, position: Position, index: int, step: float, is_central: bool = False
    ) -> Floats:
        move = np.zeros(len(position.coordinates))
        move[index] = step
        above = self.at(position.coordinates + move) or position
        below = position
        if is_central or above is position:
            below = self.at(position.coordinates - move) or position
        return (below.gradient - above.gradient) / (above.coordinates - below.coordinates)[index]

    @cached_property
    def is_unitless(self) -> Mask:
        """This says which coordinates have a size that is free of the response's units."""
        in_mean = self.plain.axes[self.plain.layout[MEAN].span]
        leaves_the_mean = np.linalg.norm(in_mean, axis=0) < NEGLIGIBLE_SHARE
        in_plain = self.plain.family.link.unitless | leaves_the_mean
        return np.append(in_plain, np.ones(len(self.axes), bool))
