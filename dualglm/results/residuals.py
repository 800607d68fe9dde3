"""What each row of a fit shows: residuals, leverage and influence."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from dualglm.arrays import Floats
from dualglm.model.families import Family
from dualglm.model.rows import Block, Rows
from dualglm.results.linear import inverse_root
from dualglm.results.uncertainty import Uncertainty

RESIDUALS = ("response", "pearson", "deviance", "working", "anscombe", "quantile")


def pearson_residuals(family: Family, block: Block, eta: Floats, auxiliary: Any) -> Floats:
    raw = family.raw_residual(block.outcomes, eta, auxiliary)
    scaled = raw * np.sqrt(block.outcomes.weights / family.variance(block.outcomes, eta, auxiliary))
    # A row fitted exactly at a limit is 0/0, and an infinite mean is ∞/∞; both tend to zero.
    return np.where((raw == 0) | np.isinf(raw), 0.0, scaled)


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
        family, auxiliary = self.uncertainty.centre.family, self.uncertainty.auxiliary
        eta = self.uncertainty.own_predictor(block)
        _, information = family.score_and_information(block.outcomes, eta, auxiliary)
        if np.isnan(information).any():  # At a wall: 0 × ∞, whose limit is seen from just inside.
            nudge = sum(np.where(eta == wall, inward * 1e-15, 0.0) for wall, inward in family.walls)
            _, inside = family.score_and_information(block.outcomes, eta + nudge, auxiliary)
            limit = np.where(inside > 1e7, np.inf, inside)
            information = np.where(np.isnan(information), limit, information)
        weights = np.clip(information * block.outcomes.weights, 0.0, self.ceiling)
        return np.where(np.isinf(eta), 0.0, weights)

    def __call__(self, block: Block) -> Floats:
        pieces = block.pieces(self.root.shape[1])
        lengths = np.concatenate([np.sum(piece.x.dot(self.root) ** 2, axis=1) for piece in pieces])
        leverage = self.weights(block) * lengths
        return np.where(leverage > 1 - 1e-10, 1.0, leverage)


@dataclass(frozen=True)
class Residuals:
    uncertainty: Uncertainty
    dispersion: float

    @cached_property
    def _family(self) -> Family:
        return self.uncertainty.centre.family

    def of(self, block: Block, kind: str, seed: int = 0, eta: Floats | None = None) -> Floats:
        family, auxiliary, rows = self._family, self.uncertainty.auxiliary, block.outcomes
        eta = self.uncertainty.own_predictor(block) if eta is None else eta
        if kind == "pearson":
            return pearson_residuals(family, block, eta, auxiliary)
        if kind == "quantile":
            return self._quantile(block, eta, seed)
        raw = family.raw_residual(rows, eta, auxiliary)
        if kind == "deviance":
            deviances = rows.weights * family.unit_deviance(rows, eta, auxiliary)
            return np.sign(raw) * np.sqrt(np.maximum(deviances, 0))
        if kind == "anscombe":
            seen, _ = family.anscombe(rows.observed_mean, auxiliary)
            fitted, slope = family.anscombe(family.mean(eta, auxiliary), auxiliary)
            spread = slope * np.sqrt(family.variance(rows, eta, auxiliary) / rows.weights)
            return np.where(raw == 0, 0.0, (seen - fitted) / spread)
        return raw / family.mean_slope(eta, auxiliary) if kind == "working" else raw

    def _quantile(self, block: Block, eta: Floats, seed: int) -> Floats:
        """Dunn and Smyth (1996), from whichever tail is the smaller."""
        family, auxiliary, rows = self._family, self.uncertainty.auxiliary, block.outcomes
        if not self.dispersion > 0:  # An exact fit leaves no distribution to lie in.
            return np.full(len(eta), np.nan)
        below, above = family.tails(rows, eta, auxiliary)
        if family.discrete:
            share = block.generator(seed).random(len(eta))
            chance = np.exp(family.log_likelihood(rows, eta, auxiliary))
            below, above = below + share * chance, above + (1 - share) * chance
        return np.where(below < above, special.ndtri(below), -special.ndtri(above))

    def standardised(self, block: Block, kind: str, leverage: Floats, seed: int = 0) -> Floats:
        kind = "pearson" if kind in ("response", "working") else kind
        variance = (1.0 if kind == "quantile" else self.dispersion) * (1 - leverage)
        return np.where(leverage < 1, self.of(block, kind, seed) / np.sqrt(variance), np.nan)

    def cooks_distance(self, block: Block, leverage: Floats, rank: int) -> Floats:
        standardised = self.standardised(block, "pearson", leverage)
        return standardised**2 * leverage / ((1 - leverage) * rank)
