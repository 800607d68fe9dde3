"""What each row of a fit shows: residuals, leverage and influence."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from dualglm.arrays import Floats
from dualglm.model.data.rows import Block, Rows
from dualglm.model.families.parameter import MEAN
from dualglm.model.likelihoods.base import Etas, Likelihood
from dualglm.model.outcomes import Outcomes
from dualglm.results.uncertainty.base import Uncertainty
from dualglm.results.uncertainty.linear import inverse_root
from dualglm.results.uncertainty.parameters import GROUP_SD, Parameters

RESIDUALS = ("response", "pearson", "deviance", "working", "anscombe", "quantile")


def pearson_residuals(likelihood: Likelihood, rows: Outcomes, etas: Etas) -> Floats:
    raw = likelihood.raw_residual(rows, etas)
    # A row fitted exactly at a limit is 0/0, and an infinite mean is ∞/∞; both tend to zero.
    return np.where((raw == 0) | np.isinf(raw), 0.0, raw / np.sqrt(likelihood.variance(rows, etas)))


@dataclass(frozen=True)
class Leverage:
    """The diagonal of the hat matrix, for one occurrence of each row."""

    uncertainty: Uncertainty
    ceiling: float
    root: Floats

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
        kernel, etas = self.uncertainty.centre.likelihood.kernel, self.uncertainty.own_etas(block)
        eta, weights = etas[MEAN], kernel.working_weights(block.outcomes, etas)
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
        leverage = self.weights(block) * lengths
        return np.where(leverage > 1 - 1e-10, 1.0, leverage)


@dataclass(frozen=True)
class GroupLeverage(Leverage):
    """A row's weight times the variance of its η, to which its groups' effects add."""

    with_effects: Callable[[], Uncertainty]

    def __call__(self, block: Block) -> Floats:
        whole = self.with_effects()
        errors = np.concatenate(
            [whole.summarise_rows(piece, 0.5, False)[:, 1] for piece in block.pieces(whole.width)]
        )
        at = whole.centre.likelihood.mean_derivatives(block.outcomes, whole.own_etas(block))
        return np.clip(np.nan_to_num(at.information[MEAN, MEAN] * errors**2), 0.0, 1.0)


@dataclass(frozen=True)
class Residuals:
    uncertainty: Uncertainty
    dispersion: float

    def of(self, block: Block, kind: str, seed: int = 0, etas: Etas | None = None) -> Floats:
        kernel, rows = self.uncertainty.centre.likelihood.kernel, block.outcomes
        etas = self.uncertainty.own_etas(block) if etas is None else etas
        if kind == "pearson":
            return pearson_residuals(kernel, rows, etas)
        if kind == "quantile":
            return self._quantile(block, etas, seed)
        if kind == "response":
            return self.uncertainty.centre.likelihood.raw_residual(rows, etas)
        raw = kernel.raw_residual(rows, etas)
        if kind == "deviance":
            return np.sign(raw) * np.sqrt(np.maximum(kernel.deviance(rows, etas), 0))
        if kind == "anscombe":
            seen, _ = kernel.anscombe(rows.observed_mean, etas)
            fitted, slope = kernel.anscombe(kernel.mean(etas), etas)
            return np.where(
                raw == 0, 0.0, (seen - fitted) / (slope * np.sqrt(kernel.variance(rows, etas)))
            )
        return raw / kernel.mean_slope(MEAN, etas)

    def _quantile(self, block: Block, etas: Etas, seed: int) -> Floats:
        """Dunn and Smyth (1996), from whichever tail is the smaller."""
        likelihood, rows = self.uncertainty.centre.likelihood, block.outcomes
        if not self.dispersion > 0:  # An exact fit leaves no distribution to lie in.
            return np.full(len(block), np.nan)
        if block.groups:
            below, above, chance = _in_a_new_group(self.uncertainty.centre, block)
        else:
            below, above, chance = *likelihood.tails(rows, etas), likelihood.atom(rows, etas)
        share = block.generator(seed).random(len(block))
        below, above = below + share * chance, above + (1 - share) * chance
        return np.where(below < above, special.ndtri(below), -special.ndtri(above))

    def standardised(self, block: Block, kind: str, leverage: Floats, seed: int = 0) -> Floats:
        kind = "pearson" if kind in ("response", "working") else kind
        variance = (1.0 if kind == "quantile" else self.dispersion) * (1 - leverage)
        return np.where(leverage < 1, self.of(block, kind, seed) / np.sqrt(variance), np.nan)

    def cooks_distance(self, block: Block, leverage: Floats, rank: int) -> Floats:
        standardised = self.standardised(block, "pearson", leverage)
        return standardised**2 * leverage / ((1 - leverage) * rank)


def _in_a_new_group(centre: Parameters, block: Block) -> Floats:
    """The tails and the chance between them, averaged over the effects on a fine grid."""
    etas = replace(centre, effects=None, averages_groups=True).first_etas(block, own_rows=True)
    likelihood, rows, total = centre.likelihood, block.outcomes, np.zeros((3, len(block)))
    grid = np.linspace(-7, 7, 401 if len(block) * 401 < 3e6 else 81)
    for z, weight in zip(grid, special.softmax(-(grid**2) / 2), strict=True):
        moved = {**etas, MEAN: etas[MEAN] + z * etas[GROUP_SD]}
        total += weight * np.nan_to_num(
            [*likelihood.tails(rows, moved), block.full(likelihood.atom(rows, moved))]
        )
    return total
