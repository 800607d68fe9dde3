"""Laplace's approximation where every term is a basis, as curves and ridges are.

The effects are then further columns of the model matrix, so all that is needed of the rows is a
few sums, in memory or on Dask. A *place* is a vector of the likelihood's own parameters followed by
all the effects. An effect is b = d u, for its prior sd d and a standard normal u.
"""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from dualglm.arrays import Floats
from dualglm.model.data.rows import Block, Rows
from dualglm.model.design.coordinates import cholesky_root
from dualglm.model.families.base import Likelihood
from dualglm.model.families.parameter import MEAN
from dualglm.model.integration.laplace import weight_slopes
from dualglm.model.integration.mode import MOST_STEPS, NOISY_GAIN, STEP_LENGTHS, rounding_of
from dualglm.model.layout import Layout

_NEGLIGIBLE_GAIN = 1e-11
_DAMPINGS = 10.0 ** np.arange(-4, 5)
_NUMBERS_IN_CACHE = 200_000


class Sums(NamedTuple):
    """The rows' log-likelihood near a place, to second order."""

    place: Floats
    value: float
    score: Floats
    information: Floats

    def score_at(self, place: Floats) -> Floats:
        return self.score - self.information @ (place - self.place)

    def value_at(self, place: Floats) -> float:
        return self.value + (self.score + self.score_at(place)) @ (place - self.place) / 2


@dataclass(frozen=True, eq=False)
class Span:
    """What is integrated out: any moves of the coefficients that have a flat prior, and then u."""

    vector: Floats
    """These are the likelihood's own parameters."""
    flat: Floats
    """This is an orthonormal basis of those moves."""
    sds: Floats

    @property
    def count(self) -> int:
        return self.flat.shape[1]

    @cached_property
    def prior_precisions(self) -> Floats:
        return np.append(np.zeros(self.count), np.ones(len(self.sds)))

    def expand(self, moves: Floats) -> Floats:
        """Turn a vector, or columns, in the span into moves of a place."""
        return np.concatenate(
            [self.flat @ moves[: self.count], (moves[self.count :].T * self.sds).T]
        )

    def reduce(self, slopes: Floats) -> Floats:
        """Turn slopes in a place into slopes in the span."""
        size = len(self.vector)
        return np.concatenate([self.flat.T @ slopes[:size], (slopes[size:].T * self.sds).T])

    def place(self, z: Floats) -> Floats:
        return np.pad(self.vector, (0, len(self.sds))) + self.expand(z)

    def curvature(self, sums: Sums) -> Floats:
        matrix = self.reduce(self.reduce(sums.information).T)
        matrix[np.diag_indices_from(matrix)] += self.prior_precisions
        return matrix


@dataclass(frozen=True, eq=False)
class Peak:
    """The highest point in a span, going by one set of sums and so with the rows' weights held."""

    sums: Sums
    span: Span
    z: Floats
    root: Floats
    """This is a triangular root of the inverse of H, the curvature."""

    @classmethod
    def of(cls, sums: Sums, span: Span) -> "Peak":
        """Raise LinAlgError unless H is positive definite."""
        root = cholesky_root(span.curvature(sums))
        z = np.zeros(len(root))
        for _ in range(2):  # The second step removes the rounding of the first.
            gradient = span.reduce(sums.score_at(span.place(z))) - span.prior_precisions * z
            z = z + root @ (gradient @ root)
        return cls(sums, span, z, root)

    @cached_property
    def place(self) -> Floats:
        return self.span.place(self.z)

    @property
    def u(self) -> Floats:
        return self.z[self.span.count :]

    @property
    def value(self) -> float:
        """This is Laplace's approximation to the integral's log."""
        at_the_top = self.sums.value_at(self.place) - self.u @ self.u / 2
        return float(at_the_top + np.log(np.diagonal(self.root)).sum())

    def solve(self, values: Floats) -> Floats:
        return self.root @ (self.root.T @ values)

    @cached_property
    def _whitened(self) -> Floats:
        """This is the information between each element of a place and each column of the root."""
        return self.span.reduce(self.sums.information).T @ self.root

    @property
    def information(self) -> Floats:
        """This is in the likelihood's own parameters, once the span has taken its share."""
        size = len(self.span.vector)
        pulls = self.span.reduce(self.sums.information[:, :size]).T @ self.root
        return self.sums.information[:size, :size] - pulls @ pulls.T

    @cached_property
    def log_determinant_slopes(self) -> Floats:
        """These are the slopes of ½ log |H| in each effect's sd."""
        span = self.span
        return np.einsum("ij,ij->i", self._whitened[len(span.vector) :], self.root[span.count :])

    def slopes(self, through_weights: Floats) -> tuple[Floats, Floats]:
        """Return the value's slopes in the likelihood's own parameters, and in each effect's sd.

        `through_weights` is the slope of −½ log |H| in the place. One more solve allows for the
        peak's moving (Kristensen and others 2016).
        """
        span = self.span
        size = len(span.vector)
        score = self.sums.score_at(self.place)
        adjoint = self.solve(span.reduce(through_weights))
        whole = score + through_weights - self.sums.information @ span.expand(adjoint)
        in_sds = whole[size:] * self.u + score[size:] * adjoint[span.count :]
        return whole[:size], in_sds - self.log_determinant_slopes


class WideLayout:
    """A layout in which each predictor has its terms' effects as further coefficients."""

    def __init__(self, layout: Layout) -> None:
        latent = layout.latent
        plain = layout.without_terms
        predictors = dict(plain.predictors)
        self._sources: dict[str, tuple[str, list[str]]] = {}
        for name, each in plain.regressions.items():
            if terms := latent.on([name]):  # Predictors that share a formula have the same bases.
                matrix = f"{each.matrix} with bases"
                predictors[name] = replace(
                    each, span=slice(0, each.size + terms.count), matrix=matrix
                )
                self._sources[matrix] = str(each.matrix), [term.key for term in terms]
        self.layout = Layout.of(predictors.values())
        starts = {name: each.span.start for name, each in self.layout.predictors.items()}
        order: list[int] = []
        owned = [(name, each.size) for name, each in plain.predictors.items()]
        for name, count in (*owned, *((term.predictor, term.count) for term in latent)):
            order += range(starts[name], starts[name] + count)
            starts[name] += count
        self.order = np.array(order)
        """This is where each element of a place lies in the layout."""

    def arranged(self, place: Floats) -> Floats:
        return place[np.argsort(self.order)]

    def widened(self, block: Block) -> Block:
        matrices = dict(block.matrices)
        for name, (formula, keys) in self._sources.items():
            matrices[name] = matrices[formula].beside([block.term_rows[key].z for key in keys])
        return replace(block, matrices=matrices, term_rows={})


class JointRows:
    """The rows with the bases as further columns. Each search starts from the one before."""

    def __init__(self, rows: Rows, likelihood: Likelihood, layout: Layout) -> None:
        self.likelihood = likelihood
        self.latent = layout.latent
        self.terms = layout.latent.terms
        self.plain = layout.without_terms
        self._wide = WideLayout(layout)
        self._rows = rows.transform(self._wide.widened)
        self.last: Sums | None = None

    def sums(self, place: Floats, is_expected: bool = False) -> Sums:
        """Pass over the rows. The value is −∞ where the likelihood cannot be evaluated."""
        if not is_expected and self.last is not None and np.array_equal(place, self.last.place):
            return self.last
        vector = self._wide.arranged(place)
        of_block = partial(_block_sums, self.likelihood, self._wide.layout, vector, is_expected)
        value, score, information = self._rows.sum(of_block)
        is_valid = math.isfinite(value) and np.isfinite(information).all()
        order = self._wide.order
        value = float(value) if is_valid else -math.inf
        return Sums(place, value, score[order], information[np.ix_(order, order)])

    def expected_sums(self, place: Floats) -> Sums:
        """Return the sums with the mean's expected information, where it is orthogonal."""
        return self.sums(place, is_expected=self.likelihood.is_orthogonal)

    def through_weights(self, peak: Peak) -> Floats:
        """Return the slope of −½ log |H| in the place, as that changes the rows' weights."""
        root = self._wide.arranged(peak.span.expand(peak.root))
        roots = {name: each for name, each in self._wide.layout.split(root).items() if each.any()}
        vector = self._wide.arranged(peak.sums.place)
        of_block = partial(_block_weight_slopes, self.likelihood, self._wide.layout, vector, roots)
        return self._rows.sum(of_block)[self._wide.order] if roots else np.zeros(len(vector))

    def span(self, vector: Floats, free: Mapping[str, float]) -> Span:
        """Return the span of the effects alone, at these free values of their sds."""
        return Span(vector, np.zeros((len(vector), 0)), self.latent.effect_sds(free))

    @np.errstate(all="ignore")
    def find(self, span: Span) -> Peak | None:
        """Return the true peak, or None if the density cannot be evaluated or has none."""
        peak = None
        if self.last is not None:
            with suppress(np.linalg.LinAlgError):
                peak = self._climb(span, Peak.of(self.last, span).z)
        peak = peak or self._climb(span, np.zeros(len(span.prior_precisions)))
        self.last = self.last if peak is None else peak.sums
        return peak

    def _climb(self, span: Span, z: Floats) -> Peak | None:
        sums = self.sums(span.place(z))
        if not math.isfinite(sums.value):
            return None
        last_gain = math.inf
        for _ in range(MOST_STEPS):
            root, is_exact = _damped_root(span.curvature(sums))
            gradient = span.reduce(sums.score) - span.prior_precisions * z
            step = root @ (gradient @ root)
            gain = float(step @ gradient)
            if is_exact and (gain < _NEGLIGIBLE_GAIN or last_gain / 2 < gain < NOISY_GAIN):
                return Peak(sums, span, z + step, root)
            if not gain > 0 or (higher := self._higher(span, sums, z, step)) is None:
                return None
            z, sums = higher
            last_gain = gain if is_exact else math.inf
        return None

    def _higher(
        self, span: Span, start: Sums, z: Floats, step: Floats
    ) -> tuple[Floats, Sums] | None:
        """Shorten the step until it loses no more than rounding."""
        rounding = rounding_of(start.value) + self.likelihood.accuracy * abs(start.value)
        least = start.value - span.prior_precisions @ z**2 / 2 - rounding
        for length in STEP_LENGTHS:
            trial = z + length * step
            sums = self.sums(span.place(trial))
            if sums.value - span.prior_precisions @ trial**2 / 2 >= least:
                return trial, sums
        return None


def _damped_root(curvature: Floats) -> tuple[Floats, bool]:
    """Return a root of the inverse, and whether that needed no damping (Marquardt 1963)."""
    sizes = np.diag(np.abs(np.diagonal(curvature)))
    for damping in (0.0, *_DAMPINGS):
        with suppress(np.linalg.LinAlgError):
            return cholesky_root(curvature + damping * sizes), not damping
    return np.zeros_like(curvature), False


def _block_sums(
    likelihood: Likelihood, layout: Layout, vector: Floats, is_expected: bool, block: Block
) -> tuple[float, Floats, Floats]:
    rows = block.outcomes
    etas = layout.etas(block, vector)
    at = likelihood.derivatives(rows, etas).times(rows.frequencies)
    information = {pair: block.full(each) for pair, each in at.information.items()}
    if is_expected:
        information = {pair: each for pair, each in information.items() if MEAN not in pair}
        weights = likelihood.working_weights(rows, etas)
        information[MEAN, MEAN] = block.full(weights * rows.frequencies)
    return at.value.sum(), layout.gradient(block, at.scores), layout.information(block, information)


def _block_weight_slopes(
    likelihood: Likelihood, layout: Layout, vector: Floats, roots: dict[str, Floats], block: Block
) -> Floats:
    rows = block.outcomes
    etas = layout.etas(block, vector)
    at = likelihood.derivatives(rows, etas).times(rows.frequencies)
    slopes = weight_slopes(likelihood, rows, etas, at, tuple(roots))
    covariances: dict[tuple[str, str], list[Floats]] = {pair: [] for pair in slopes}
    for piece in block.pieces(len(vector), _NUMBERS_IN_CACHE):
        spreads = {name: layout[name].dot(piece, root) for name, root in roots.items()}
        for (first, second), parts in covariances.items():
            parts.append(np.einsum("ij,ij->i", spreads[first], spreads[second]))
    scores = {name: np.zeros(len(block)) for name in layout.predictors}
    for pair, parts in covariances.items():
        for name, slope in slopes[pair].items():
            scores[name] -= np.concatenate(parts) * slope / 2
    return layout.gradient(block, scores)
