"""The marginal or restricted likelihood of a model whose terms are all curves and ridges.

It needs only sums over the rows. Its curvature in the sds is taken with the rows' weights held,
which costs no pass over them.
"""

from dataclasses import dataclass, field, replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
from scipy import linalg

from dualglm.arrays import Floats
from dualglm.errors import FitError
from dualglm.mle.optimiser.optimum import Optimum
from dualglm.mle.optimiser.problem import Problem, spanning
from dualglm.mle.search.marginal.surface import CENTRAL_STEP, LARGEST_LOG_SPREAD, Position, Surface
from dualglm.model.data.rows import Block
from dualglm.model.families.parameter import MEAN
from dualglm.model.integration.joint import JointRows, Peak, Span
from dualglm.model.layout import Layout
from dualglm.model.terms.structure import COMPLEX_STEP

_SD_STEP = 1e-4
_LEAST_SD_CURVATURE = 1e-6
_LARGEST_EFFECT = 60.0
_LEAST_SHARE = 1e-12


@dataclass(frozen=True)
class _Summit:
    """This is what a position keeps in place of a mode."""

    peak: Peak
    through_weights: Floats


@dataclass(frozen=True)
class JointSurface(Surface):
    modes: JointRows  # type: ignore[assignment]
    flat: Floats = field(kw_only=True)
    """These moves of the coefficients are integrated out, and the problem's basis lacks them."""

    @classmethod
    def of(cls, problem: Problem, vector: Floats, unit: float) -> "JointSurface":
        """`vector` has values of the likelihood's own parameters that the problem allows."""
        layout = problem.layout
        plain = problem.without_terms
        rows = JointRows(problem.rows, problem.likelihood, layout)
        if not problem.is_restricted:
            return cls(problem, rows, unit, flat=np.zeros((len(vector), 0)))
        in_mean = np.zeros((len(vector), 1), bool)
        for name in plain.layout.of_formula(MEAN):
            in_mean[plain.layout[name].span] = True
        flat, others = (spanning(plain.axes * mask) for mask in (in_mean, ~in_mean))
        origin = plain.origin + flat @ (flat.T @ (vector - plain.origin))
        held = replace(
            problem,
            origin=layout.joined(plain.layout.split(origin)),
            basis=linalg.block_diag(others, np.eye(layout.size - len(vector))),
        )
        return cls(held, rows, unit, flat=flat)

    def _sds(self, coordinates: Floats) -> Floats:
        by_term = self._by_term(coordinates)
        return np.concatenate([term.effect_sds(search.shape(x)) for term, search, x in by_term])

    def sd_slopes(self, coordinates: Floats) -> Floats:
        """Return the axes × the slopes of each effect's prior sd."""
        steps = 1j * COMPLEX_STEP * np.eye(len(coordinates))[self.plain.dimension :]
        slopes = [self._sds(coordinates + step).imag / COMPLEX_STEP for step in steps]
        return np.reshape(slopes, (len(steps), self.problem.layout.latent.count))

    def span(self, coordinates: Floats) -> Span:
        return Span(self.plain.vector_at(coordinates), self.flat, self._sds(coordinates))

    def vector(self, coordinates: Floats, mode: Any) -> Floats:
        vector = super().vector(coordinates, mode)
        vector[: len(self.flat)] += self.flat @ mode.peak.z[: self.flat.shape[1]]
        return vector

    def _effects(self, position: Position) -> dict[str, Floats]:
        return self.problem.layout.latent.split(_summit(position).peak.place[len(self.flat) :])

    def _gradient(self, coordinates: Floats, peak: Peak, through_weights: Floats) -> Floats:
        in_plain, in_sds = peak.slopes(through_weights)
        return np.append(self.plain.reduce(in_plain), self.sd_slopes(coordinates) @ in_sds)

    @np.errstate(all="ignore")
    def at(self, coordinates: Floats) -> Position | None:
        span = self.span(coordinates)
        spreads = (
            x for x in self.plain.layout.auxiliaries.values() if x.parameter.edge is not None
        )
        if any(abs(span.vector[each.span]) > LARGEST_LOG_SPREAD for each in spreads):
            return None
        if (peak := self.modes.find(span)) is None:
            return None
        through_weights = self.modes.through_weights(peak)
        last_step = through_weights @ (peak.place - peak.sums.place)
        value = float(peak.value + last_step + self.plain.constant)
        gradient = self._gradient(coordinates, peak, through_weights)
        if not np.isfinite(value + gradient.sum()):
            return None
        summit: Any = _Summit(peak, through_weights)
        position = Position(coordinates, value, gradient, summit)
        if self.plain.family.discrete and self.plain.family.link.unitless:
            self._refuse_runaway_effects(position)
        return position

    def _refuse_runaway_effects(self, position: Position) -> None:
        """Where a curve separates the outcomes, Laplace's approximation rises without bound."""
        size = self.plain.dimension
        effects = self._effects(position)
        slopes = (position.gradient * position.coordinates)[size:]
        for name in compress(self.axes, slopes > 0):
            term = self.problem.layout.latent.owners[name]
            own = effects[term.key]
            if np.abs(own).max() * term.structure.sd_sizes[name] < _LARGEST_EFFECT:
                continue
            squares = self.problem.rows.sum(partial(_sum_of_squares, term.key, own))
            if squares > self.problem.size * _LARGEST_EFFECT**2:
                raise FitError(
                    f"The likelihood keeps rising as {term.key} grows without limit, because it "
                    "separates the outcomes perfectly. Use ordinary terms, such as ns(x, df=3), "
                    "with firth=True or with priors='weak' and MCMC."
                )

    def highest_log_spread(self, position: Position, name: str) -> float:
        vector = self.vector(position.coordinates, position.mode)
        in_block = partial(_highest, self.problem.layout, vector, self._effects(position), name)
        return max(self.problem.rows.sum(in_block))

    def share_of_noise(self, position: Position) -> float:
        """Return the share of the rows' degrees of freedom that the effects leave."""
        if self.problem.layout.replaceable_noise is None:
            return np.inf
        peak = _summit(position).peak
        left = self.problem.n_obs - self.problem.layout[MEAN].size
        return max(1 - peak.span.sds @ peak.log_determinant_slopes / max(left, 1), _LEAST_SHARE)

    def plain_information(self, position: Position) -> Floats:
        return self.plain.reduce_matrix(_summit(position).peak.information)

    def _with_weights_held(self, position: Position) -> Floats:
        summit = _summit(position)
        size = self.plain.dimension
        matrix = np.zeros((len(position.coordinates),) * 2)
        matrix[:size, :size] = self.plain_information(position)
        for index, step in enumerate(_SD_STEP * np.eye(len(matrix))[size:], size):
            moved = position.coordinates + step
            try:
                peak = Peak.of(summit.peak.sums, self.span(moved))
            except np.linalg.LinAlgError:
                matrix[index, index] = 1.0
                continue
            gradient = self._gradient(moved, peak, summit.through_weights)
            matrix[index] = matrix[:, index] = (position.gradient - gradient) / _SD_STEP
        return matrix

    @np.errstate(all="ignore")
    def rough_information(self, position: Position) -> Floats:
        is_sd = np.arange(len(position.coordinates)) >= self.plain.dimension
        return self._repaired(
            self._with_weights_held(position) + np.diag(_LEAST_SD_CURVATURE * is_sd)
        )

    @np.errstate(invalid="ignore", divide="ignore")
    def information(self, position: Position) -> Floats:
        """The rows for the likelihood's own parameters are differences of the exact gradient."""
        matrix = self._with_weights_held(position)
        is_inexact = bool(self.plain.likelihood.accuracy)
        for index, step in enumerate(self._steps(matrix, CENTRAL_STEP)[: self.plain.dimension]):
            row = self._curvatures(position, index, step, is_central=is_inexact)
            if np.isfinite(row).all():
                matrix[index] = matrix[:, index] = row
        return matrix

    def completed(self, optimum: Optimum, position: Position) -> Optimum:
        """Add the effects, and the errors of the coefficients that were integrated out."""
        peak = _summit(position).peak
        layout = self.problem.layout
        free = {name: each[0] for name, each in optimum.named.items()} | {**self.problem.held}
        is_present = layout.latent.effect_sds(free) > 0
        effects = layout.latent.split((peak.place[len(self.flat) :] * is_present)[:, None])
        size, count = self.flat.shape
        if optimum.root is None or not count:
            return replace(optimum, effects=effects)
        root = optimum.root.copy()
        pulls = -peak.span.reduce(peak.sums.information[:, :size] @ root[:size])
        root[:size] += self.flat @ peak.solve(pulls)[:count]
        given_the_rest = self.flat @ np.linalg.qr(peak.root[:count].T, mode="r").T
        root = np.hstack([np.pad(given_the_rest, ((0, len(root) - size), (0, 0))), root])
        return replace(optimum, effects=effects, root=root)


def _summit(position: Position) -> _Summit:
    summit: Any = position.mode
    return summit


def _sum_of_squares(key: str, effects: Floats, block: Block) -> float:
    return float(np.sum(block.term_rows[key].dot(effects) ** 2))


def _highest(
    layout: Layout, vector: Floats, effects: dict[str, Floats], name: str, block: Block
) -> list[float]:
    etas = layout.latent.add_to(layout.etas(block, vector), block.term_rows, effects)
    return [float(np.max(etas[name] / layout[name].parameter.power, initial=-np.inf))]
