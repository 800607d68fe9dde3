"""How much each row bears on a fit: leverage and Cook's distance."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Self, cast

import numpy as np
from scipy import linalg

from dualglm.arrays import Floats
from dualglm.model.data.rows import Block, Rows
from dualglm.model.data.visits import Remainder
from dualglm.model.families.base import Derivatives, Likelihood
from dualglm.model.families.categorical import THRESHOLDS
from dualglm.model.families.parameter import MEAN
from dualglm.model.integration.curvature import Shapes
from dualglm.model.integration.information import effect_slopes, information
from dualglm.model.integration.joint import WideLayout
from dualglm.model.integration.mode import EffectDensity, Mode, Trial
from dualglm.model.integration.modes import Modes, RowCovariances
from dualglm.model.integration.partitioned import modes_over
from dualglm.model.layout import Layout
from dualglm.model.model import Model
from dualglm.model.terms.latent import Effects
from dualglm.model.terms.visits import VisitNoise
from dualglm.results.uncertainty.base import Uncertainty
from dualglm.results.uncertainty.effects import FittedEffects
from dualglm.results.uncertainty.estimate import Estimate
from dualglm.results.uncertainty.linear import covariance_root, inverse_root
from dualglm.results.uncertainty.parameters import Parameters

_ALL_BUT_ONE = 1 - 1e-10
"""A leverage above this is one but for rounding."""


def _at_most_one(leverage: Floats) -> Floats:
    return np.where(leverage > _ALL_BUT_ONE, 1.0, leverage)


@dataclass(frozen=True)
class Leverage:
    """The diagonal of the hat matrix of the mean's coefficients, for one occurrence of each row."""

    uncertainty: Uncertainty
    ceiling: float
    """The most that a row's weight may be."""
    root: Floats
    """L, where L L′ is the inverse of X′WX."""

    @classmethod
    def of(cls, rows: Rows, uncertainty: Uncertainty, rank: int) -> "Leverage":
        draft = cls(uncertainty, np.inf, np.eye(0))
        if uncertainty.centre.limit.wall_tolerance:
            # On a wall the information can be infinite; a large one gives the limit.
            draft = replace(draft, ceiling=1e12 * (max(rows.sum(draft._largest_weight)) or 1.0))
        root = inverse_root(rows, lambda block: draft.weights(block) * block.outcomes.frequencies)
        return replace(draft, root=root[:, :rank])

    def _largest_weight(self, block: Block) -> list[float]:
        weights = self.weights(block)
        return [float(np.max(weights, where=np.isfinite(weights), initial=0.0))]

    def weights(self, block: Block) -> Floats:
        """Each row's working weight, which is zero at a limit."""
        kernel = self.uncertainty.centre.likelihood.kernel
        etas = self.uncertainty.own_etas(block)
        eta = etas[MEAN]
        weights = kernel.working_weights(block.outcomes, etas)
        if np.isnan(weights).any():  # At a wall: 0 × ∞, whose limit is seen from just inside.
            walls = kernel.family.walls
            nudge = sum(np.where(eta == wall, inward * 1e-15, 0.0) for wall, inward in walls)
            inside = kernel.working_weights(block.outcomes, {**etas, MEAN: eta + nudge})
            limit = np.where(inside > 1e7 * block.outcomes.weights, np.inf, np.nan_to_num(inside))
            weights = np.where(np.isnan(weights), limit, weights)
        return np.where(np.isinf(eta), 0.0, np.clip(weights, 0.0, self.ceiling))

    def __call__(self, block: Block) -> Floats:
        pieces = block.pieces(self.root.shape[1])
        lengths = np.concatenate([np.sum(piece.x.dot(self.root) ** 2, axis=1) for piece in pieces])
        return _at_most_one(self.weights(block) * lengths * block.outcomes.sampling)


@dataclass(frozen=True)
class _Quadratic:
    """The log-likelihood near its maximum, from each row's scores and information."""

    layout: Layout
    derivatives: Callable[[Block], Derivatives]
    """These are for one occurrence of each row."""
    root: Floats
    """This is L, where L L′ is the parameters' covariance with any effects allowed for."""
    effect_slopes: Effects = field(default_factory=dict)
    """These are how far the effects move along each column of the root."""
    effect_covariances: RowCovariances = field(default=lambda _: {})
    """This gives what the effects add to the covariance of each pair of a row's predictors."""

    @classmethod
    def of(
        cls,
        rows: Rows,
        centre: Parameters,
        layout: Layout,
        derivatives: Callable[[Block], Derivatives],
        plain_root: Floats | None = None,
    ) -> "_Quadratic":
        """`plain_root` serves if no term enters the layout's predictors."""

        def counted(block: Block) -> Derivatives:
            return derivatives(block).times(block.outcomes.frequencies)

        latent = centre.latent.on(layout.predictors)
        with_terms = replace(layout, latent=latent)
        if plain_root is not None and not latent:
            return cls(layout, derivatives, plain_root)
        if all(term.is_penalised for term in latent):
            root = _joint_root(rows, with_terms, centre.first_free, counted)
            root, effects = np.split(root, [layout.size])
            return cls(with_terms, derivatives, root, latent.split(effects))
        shapes = latent.shapes(centre.first_free)
        locate = partial(_with_derivatives, centre.likelihood, shapes, counted)
        found = modes_over(rows, latent).located(locate, shapes)
        root = covariance_root(found.sum(lambda mode, block: information(mode, layout, block)))
        slopes = found.gather(lambda x, block: x.density.effects(effect_slopes(x, layout, block)))
        moves = {key: each @ root for key, each in slopes.items()}
        return cls(with_terms, derivatives, root, moves, found.row_covariances())

    def slopes(self, block: Block) -> Floats:
        """Rows × predictors × axes: how each predictor moves along each column of the root."""
        moves = {
            name: x.dot(block, self.root[x.span]) for name, x in self.layout.predictors.items()
        }
        moves = self.layout.latent.add_to(moves, block.term_rows, self.effect_slopes)
        shape = (len(block), self.root.shape[1])
        return np.stack([np.broadcast_to(each, shape) for each in moves.values()], axis=1)

    def by_row(self, block: Block, function: Callable[[Block, Floats, Floats], Floats]) -> Floats:
        """A function of some rows, their `slopes` and the covariance of their predictors."""
        names = list(self.layout.predictors)
        results = []
        for piece in block.pieces(len(names) * max(self.root.shape)):
            slopes = self.slopes(piece)
            covariances = slopes @ slopes.swapaxes(1, 2)
            for (first, second), added in self.effect_covariances(piece).items():
                covariances[:, names.index(first), names.index(second)] += added
            results.append(function(piece, slopes, covariances))
        return np.concatenate(results)

    @cached_property
    def mean_axes(self) -> Floats:
        """Orthonormal directions, among the root's columns, that move the mean's coefficients."""
        return linalg.orth(self.mean_root.T)

    @property
    def mean_root(self) -> Floats:
        names = [*self.layout.of_formula(MEAN), *self.layout.of_formula(THRESHOLDS)]
        return np.vstack([self.root[self.layout[name].span] for name in names])

    def squared_moves(self, block: Block, slopes: Floats, covariances: Floats) -> Floats:
        """The squared move of the mean's coefficients, in standard errors, without each row.

        It is one Newton step on the other rows (Pregibon 1981). For a row with scores s,
        information W and covariance M in its predictors, the step is slopes′ (I − W M)⁻¹ s.
        """
        at = self.derivatives(block).times(block.outcomes.sampling)
        names = list(self.layout.predictors)
        scores = np.column_stack([block.full(at.scores[name]) for name in names])
        weights = np.array([[block.full(at.between(a, b)) for a in names] for b in names]).T
        spare = np.eye(len(names)) - weights @ covariances
        # The other rows may have no maximum nearby. The whole fit's curvature then serves.
        spare[np.linalg.det(spare) < 1 - _ALL_BUT_ONE] = np.eye(len(names))
        steps = np.sum(np.linalg.solve(spare, scores[:, :, None]) * slopes, axis=1)
        return np.sum((steps @ self.mean_axes) ** 2, axis=1)


def _with_derivatives(
    likelihood: Likelihood,
    shapes: Shapes,
    derivatives: Callable[[Block], Derivatives],
    modes: Modes,
    _: Floats | None,
) -> Mode:
    """Stand in for the mode, whose curvature alone is needed, where the rows' weights are given."""
    at = derivatives(modes.given_block)
    density = EffectDensity(likelihood, modes.block.outcomes, modes.pattern, shapes, {})
    zeros = np.zeros(modes.pattern.size)
    mode = Mode(density, Trial(zeros, at, zeros, 0.0), density.curvature(at, None), zeros)
    vars(mode)["derivatives"] = at  # Or it would ask the likelihood for them.
    return mode


def _joint_root(
    rows: Rows, layout: Layout, free: dict[str, float], derivatives: Callable[[Block], Derivatives]
) -> Floats:
    """Return a root of the covariance of the parameters, and then of the penalised effects."""
    wide = WideLayout(layout)

    def in_block(block: Block) -> Floats:
        return wide.layout.information(wide.widened(block), derivatives(block).information)

    scales = np.append(np.ones(layout.size), layout.latent.effect_sds(free))
    matrix = rows.sum(in_block)[np.ix_(wide.order, wide.order)] * np.outer(scales, scales)
    prior_precisions = np.diag(np.arange(len(scales)) >= layout.size)
    return scales[:, None] * covariance_root(matrix + prior_precisions)


@dataclass(frozen=True)
class Influence:
    """Leverage and Cook's distance, for one occurrence of each row, in any model."""

    rows: Rows
    uncertainty: Uncertainty
    """With the fitted effects."""
    dispersion: float
    """The factor on the variance that the likelihood's kernel leaves out."""
    hat: Leverage

    def _working(self, block: Block) -> Derivatives:
        """The score in the mean's predictor, with the working weight as its information."""
        kernel = self.uncertainty.centre.likelihood.kernel
        at = kernel.mean_derivatives(block.outcomes, self.uncertainty.own_etas(block))
        score = np.nan_to_num(at.scores[MEAN], posinf=0.0, neginf=0.0)
        return Derivatives.of_mean(at.value, score, self.hat.weights(block))

    def _observed(self, block: Block) -> Derivatives:
        """The scores and observed information in every predictor. A row at a limit has none."""
        kernel = self.uncertainty.centre.likelihood.kernel
        at = kernel.derivatives(block.outcomes, self.uncertainty.own_etas(block))
        return at.where(block.full(np.isfinite(sum(at.information.values()))))

    @cached_property
    def _least_squares(self) -> _Quadratic:
        centre = self.uncertainty.centre
        layout = Layout.of([centre.layout[MEAN]])
        # The hat matrix's root allows for limits.
        return _Quadratic.of(self.rows, centre, layout, self._working, self.hat.root)

    @cached_property
    def _refitting(self) -> _Quadratic:
        """Parameters that are orthogonal to the mean do not move it, and are held, as in R."""
        centre = self.uncertainty.centre
        kernel = centre.likelihood.kernel
        if kernel.is_orthogonal:
            return self._least_squares
        layout = centre.layout.without_terms.within(kernel)
        return _Quadratic.of(self.rows, centre, layout, self._observed)

    def prepared(self) -> Self:
        """Take the sums over all the rows now, or each worker would start passes of its own."""
        _ = self._least_squares, self._refitting
        return self

    def leverage(self, block: Block) -> Floats:
        """Return a row's working weight times the variance of its η, effects included."""
        variances = self._least_squares.by_row(block, lambda _, __, covariance: covariance[:, 0, 0])
        shared = self.hat.weights(block) * variances * block.outcomes.sampling
        likelihood = self.uncertainty.centre.likelihood
        by_own_effect = likelihood.effect_share(block.outcomes, self.uncertainty.own_etas(block))
        return _at_most_one(by_own_effect + (1 - by_own_effect) * shared)

    def cooks_distance(self, block: Block) -> Floats:
        """NaN for a row without which some coefficient could not be estimated."""
        quadratic = self._refitting
        rank = len(quadratic.mean_root)
        distances = quadratic.by_row(block, quadratic.squared_moves) / (rank * self.dispersion)
        return np.where(self.leverage(block) < 1, distances, np.nan)


@dataclass(frozen=True)
class CorrelatedInfluence(Influence):
    """The same where a term holds the rows' errors, and is left out of the fitted values."""

    given_errors: Influence
    """This counts the errors among the fitted effects, so knows how the rows are correlated."""

    @classmethod
    def of(cls, model: Model, noise: VisitNoise, uncertainty: Uncertainty, hat: Leverage) -> Self:
        """Deleting a row loses digits unless the likelihood has a fair share of the variance."""
        centre = uncertainty.centre
        noise, free = noise.rebalanced(centre.free_auxiliaries)
        likelihood = Remainder.of(cast(Remainder, centre.likelihood).base, noise)
        layout = replace(centre.layout, latent=centre.layout.latent.replacing(noise))
        point = Parameters(likelihood, layout, layout.joined(layout.split(centre.vector) | free))
        effects = FittedEffects(model, point).mode.effects
        point = replace(point, effects={key: each[:, None] for key, each in effects.items()})
        exact = Estimate(point, np.zeros((len(point.vector), 0)), np.inf)
        exact_hat = Leverage.of(model.rows, exact, hat.root.shape[1])
        return cls(model.rows, uncertainty, 1.0, hat, Influence(model.rows, exact, 1.0, exact_hat))

    def leverage(self, block: Block) -> Floats:
        """The residual's variance is the error's less the fitted value's, as in least squares."""
        pieces = block.pieces(self.uncertainty.width)
        errors = [self.uncertainty.summarise_rows(x, 0.5, means=False)[:, 1] for x in pieces]
        return _at_most_one(self.hat.weights(block) * np.concatenate(errors) ** 2)

    def cooks_distance(self, block: Block) -> Floats:
        return self.given_errors.cooks_distance(block)
