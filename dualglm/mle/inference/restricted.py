"""The restricted likelihood of a fit's variance parameters, near its maximum.

With β the coefficients and φ the variances and shapes, it is ℓ(β̂(φ), φ) − ½ log |I(φ)|, where I is
the coefficients' information (Cox and Reid 1987). One evaluation gives it wherever β̂(φ) is within
one short Newton step of the estimate. Its derivatives are taken by differences.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import linalg

from dualglm.arrays import Floats, Mask
from dualglm.errors import warn
from dualglm.mle.optimiser.newton import positive_definite
from dualglm.mle.optimiser.problem import Problem
from dualglm.mle.search.marginal.solve import typical_effect
from dualglm.model.terms.structure import Coordinates
from dualglm.results.uncertainty.parameters import Parameters

_STEP = 0.04
"""Differences are over this share of a coordinate's scale. A shorter move is interpolated."""
_LEAST_SCALE = 0.02
_LONGEST_MOVE = 0.8
_MOST_ITERATIONS = 25
_MOST_HALVINGS = 4
_WELL_KNOWN = 50.0
_NEGLIGIBLE_GAIN = 1e-5
_DISTANCES_OFF_AN_EDGE = (0.6, 0.2, 0.06, 0.02)
_ON_AN_EDGE = 1e-6
_TRUSTED_STEP = 0.5
"""This is in standard errors. A longer Newton step can overstate its gain without limit."""
_TRUSTED_SLACK = 1e-3
_MOST_APPROACHES = 12


class Evaluation(NamedTuple):
    value: float
    information: Floats
    """This is I, in the basis of the coefficients that the `Restriction` was given."""


@dataclass(frozen=True)
class Restriction:
    """A position has a coordinate for each of `own_axes`, and then the terms' own coordinates.

    A spread that has an edge is its own coordinate, so that the edge is an ordinary point.
    """

    problem: Problem
    point: Parameters
    """This is the estimate, in the model's own layout."""
    basis: Floats
    """These are the directions of the coefficients, in the problem's layout without terms."""
    own_axes: dict[int, str]
    """By place in that layout, these are the likelihood's own variance parameters."""
    root: Floats
    """This is a root of the estimate's covariance, in that layout too."""

    @cached_property
    def _origin(self) -> Floats:
        layout = self.problem.layout.without_terms
        return layout.joined(self.point.layout.split(self.point.vector[:, 0]))

    @cached_property
    def _spreads(self) -> dict[int, float]:
        """By place, these are the powers of the auxiliaries that have an edge."""
        auxiliaries = self.problem.layout.auxiliaries
        kinds = {place: auxiliaries.get(name) for place, name in self.own_axes.items()}
        return {
            place: each.parameter.power
            for place, each in kinds.items()
            if each is not None and each.parameter.edge is not None
        }

    @cached_property
    def _carrying(self) -> tuple[list[int], Floats]:
        """These are the other own axes, and how far each carries the earlier ones with it.

        Each moves the earlier ones by their regression on it, since they may be all but collinear,
        as a Tweedie's dispersion and power are when the response is very large or small.
        """
        places = [place for place in self.own_axes if place not in self._spreads]
        rows = self.root[places]
        if len(places) < 2 or np.linalg.matrix_rank(rows) < len(places):
            return places, np.zeros((len(places),) * 2)
        triangle = linalg.rq(rows, mode="economic")[0]
        return places, np.triu(triangle / np.diagonal(triangle), 1)

    def _lever(self, place: int, free: float) -> float:
        """Return the move along an axis, made linear in its value, as a change of units is."""
        auxiliary = self.problem.layout.auxiliaries.get(self.own_axes[place])
        if auxiliary is None:
            return float(free - self._origin[place])
        kind = auxiliary.parameter
        start = kind.value(self._origin[place])
        return float(np.nan_to_num((kind.value(free) - start) / kind.value_slope(start)))

    @cached_property
    def _searches(self) -> list[Coordinates]:
        named = self.point.layout.split(self.point.vector[:, 0])
        return [
            self.problem.coordinates_of(term, typical_effect(self.problem, named))
            for term in self.problem.layout.latent
        ]

    @cached_property
    def estimate(self) -> Floats:
        """This is the position of the maximum-likelihood estimate."""
        position = []
        for place, name in self.own_axes.items():
            if place not in self._spreads:
                position.append(self._origin[place])
            elif name in self.point.edges:
                position.append(0.0)
            else:
                position.append(math.exp(self._origin[place] / self._spreads[place]))
        free = self.point.first_free
        in_terms = (place for search in self._searches for place in search.places_of(free).values())
        return np.array([*position, *in_terms])

    def gaps(self, position: Floats) -> Floats:
        """Return each coordinate's distance from its nearest edge, or infinity if it has none."""
        in_likelihood, in_terms = np.split(position, [len(self.own_axes)])
        axes = (axis for search in self._searches for axis in search.axes.values())
        gaps = [
            x if at in self._spreads else np.inf
            for at, x in zip(self.own_axes, in_likelihood, strict=True)
        ]
        gaps += [x - axis.nearest_edge(x) for axis, x in zip(axes, in_terms, strict=True)]
        return np.abs(gaps)

    def _placed(self, position: Floats) -> tuple[Problem, Floats]:
        """Return the problem on any edge that a position has, and the vector without terms."""
        problem = self.problem
        vector = self._origin.copy()
        for (place, name), x in zip(self.own_axes.items(), position, strict=False):
            if place in self._spreads and abs(x) < _ON_AN_EDGE:
                problem = problem.at_edge(name)
            elif place in self._spreads:
                vector[place] = self._spreads[place] * math.log(abs(x))
            else:
                vector[place] = x
        places, carried = self._carrying
        vector[places] += carried @ [self._lever(place, vector[place]) for place in places]
        return problem, vector

    def shift(self, position: Floats) -> Floats:
        """Return the move of the likelihood's own parameters from the estimate, in its layout."""
        _, vector = self._placed(position)
        moves = self.problem.layout.without_terms.split(vector - self._origin)
        return self.point.layout.joined(moves)

    def at(self, position: Floats) -> Evaluation:
        """Evaluate a position. The value is −∞ if there is none, or I is not positive definite."""
        layout = self.problem.layout.without_terms
        problem, vector = self._placed(position)
        held: dict[str, float] = {}
        start = len(self.own_axes)
        for search in self._searches:
            held |= search.free(position[start : start + len(search.axes)])
            start += len(search.axes)
        problem = problem.holding(held)
        basis = problem.layout.joined(layout.split(self.basis))
        observed = problem.likelihood.information == "observed"
        problem = replace(problem, basis=basis)
        vector = problem.layout.joined(layout.split(vector))
        for _ in range(_MOST_APPROACHES):
            point = problem.evaluate(vector, observed)
            try:
                factor = linalg.cholesky(point.information, lower=True)
                step = linalg.solve_triangular(factor, point.score, lower=True)
            except (np.linalg.LinAlgError, ValueError):
                return Evaluation(-np.inf, point.information)
            length = np.linalg.norm(step)
            if length <= _TRUSTED_STEP * (1 + _TRUSTED_SLACK):
                value = point.value + length**2 / 2 - np.log(np.diagonal(factor)).sum()
                return Evaluation(float(value), point.information)
            # Only the excess is taken, so that the value is continuous in the position.
            excess = step * (1 - _TRUSTED_STEP / length)
            vector = vector + basis @ linalg.solve_triangular(factor.T, excess)
        return Evaluation(-np.inf, point.information)


class Local(NamedTuple):
    """The restricted likelihood about one position, in the coordinates that are off their edges."""

    position: Floats
    here: Evaluation
    free: Mask
    scales: Floats
    gradient: Floats
    curvature: Floats
    information_slopes: Floats
    """These are the derivatives of I, one for each free coordinate."""

    @property
    def step(self) -> Floats:
        if not len(self.gradient):
            return self.gradient
        return np.linalg.solve(positive_definite(self.curvature), self.gradient)


@np.errstate(invalid="ignore")  # A neighbour may have no value, and then nor has the curvature.
def _about(restriction: Restriction, position: Floats, here: Evaluation) -> Local | None:
    gaps = restriction.gaps(position)
    free = gaps > _ON_AN_EDGE
    scales = np.clip(gaps[free], _LEAST_SCALE, np.maximum(np.abs(position[free]), 1.0))
    scales = np.where(np.isinf(gaps[free]), 1.0, scales)
    steps = _STEP * scales
    moves = np.eye(len(position))[free] * steps[:, None]
    above = [restriction.at(position + move) for move in moves]
    below = [restriction.at(position - move) for move in moves]
    rises, falls = (np.array([each.value - here.value for each in side]) for side in (above, below))
    curvature = np.diag(-(rises + falls))
    for first, second in combinations(range(len(moves)), 2):
        move = moves[first] + moves[second]
        both = sum(restriction.at(position + x).value - here.value for x in (move, -move))
        mixed = -(both + curvature[first, first] + curvature[second, second]) / 2
        curvature[first, second] = curvature[second, first] = mixed
    if not np.isfinite(curvature).all():
        return None
    changes = [up.information - down.information for up, down in zip(above, below, strict=True)]
    slopes = np.reshape(changes, (-1, *here.information.shape)) / (2 * steps[:, None, None])
    gradient = (rises - falls) / (2 * steps)
    return Local(position, here, free, scales, gradient, curvature / np.outer(steps, steps), slopes)


def _off_the_edges(restriction: Restriction, here: Evaluation) -> tuple[Floats, Evaluation]:
    """Leave each edge where that gains. The restricted likelihood often peaks further inside."""
    position = restriction.estimate
    for axis in np.eye(len(position))[restriction.gaps(position) <= _ON_AN_EDGE]:
        start = position
        for distance in _DISTANCES_OFF_AN_EDGE:
            trial = restriction.at(start + distance * axis)
            if trial.value > here.value + _NEGLIGIBLE_GAIN:
                position = start + distance * axis
                here = trial
    return position, here


def restricted_maximum(restriction: Restriction) -> tuple[Evaluation, Local] | None:
    """Return the evaluation at the estimate and the surroundings of the restricted maximum.

    The result is None if the restricted likelihood cannot be evaluated about the estimate.
    """
    at_estimate = restriction.at(restriction.estimate)
    if not math.isfinite(at_estimate.value):
        return None
    local = _about(restriction, *_off_the_edges(restriction, at_estimate))
    for _ in range(_MOST_ITERATIONS):
        if local is None or _is_settled(local) or (higher := _higher(restriction, local)) is None:
            break
        local = higher
    else:
        warn("The restricted likelihood did not converge, so the adjusted errors are approximate.")
    return None if local is None else (at_estimate, local)


def is_near(local: Local) -> bool:
    """Say whether the maximum lies within the differences that were taken."""
    return bool(np.all(np.abs(local.step) <= _STEP * local.scales))


def _is_settled(local: Local) -> bool:
    """Interpolation is enough where the parameters are well known, since the df are then many."""
    precisions = np.diagonal(local.curvature) * local.scales**2
    allowed = _STEP * local.scales * np.minimum(precisions / _WELL_KNOWN, 1.0)
    return bool(np.all(np.abs(local.step) <= allowed))


def _higher(restriction: Restriction, local: Local) -> Local | None:
    move = np.zeros(len(local.position))
    longest = np.max(np.abs(local.step) / local.scales)
    move[local.free] = local.step / max(longest / _LONGEST_MOVE, 1.0)
    for length in 0.5 ** np.arange(_MOST_HALVINGS):
        trial = restriction.at(local.position + length * move)
        if trial.value > local.here.value + _NEGLIGIBLE_GAIN:
            return _about(restriction, local.position + length * move, trial)
    return None
