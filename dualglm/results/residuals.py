"""What each row of a fit shows: residuals, leverage and influence."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from dualglm.arrays import Floats
from dualglm.errors import SpecError
from dualglm.model.columns import Columns
from dualglm.model.families import DispersionFamily, Family
from dualglm.model.rows import Block, Rows
from dualglm.model.sources import InMemory
from dualglm.model.spec import Spec
from dualglm.results.linear import inverse_root
from dualglm.results.uncertainty import Uncertainty

RESIDUALS = ("response", "pearson", "deviance", "working", "anscombe", "quantile")


def has_distribution(spec: Spec) -> bool:
    reweighted = spec._census.weighted and not isinstance(spec._family, DispersionFamily)
    return not (spec._is_quasi or reweighted)


def require_distribution(spec: Spec, action: str) -> None:
    """Refuse a model that does not say how its response is distributed."""
    if spec._is_quasi:
        raise SpecError(
            f"A quasi-likelihood gives only a mean and a variance, so {action} is not possible. "
            "Use 'negative_binomial', 'beta_binomial' or observation_effects=True."
        )
    if not has_distribution(spec):
        raise SpecError(
            f"These weights multiply the log-likelihood and describe no distribution, so {action} "
            "is not possible. For repeated rows use frequencies=; for time at risk, exposure=."
        )


def per_row(
    spec: Spec, function: Callable[[Block], Floats], names: list[str], uncounted: float = np.nan
) -> Any:
    """A frame on the data's index: NaN for a dropped row, and `uncounted` for one of no weight."""
    source, encoder = spec._source, spec._prepared.encoder
    built = spec._rows if isinstance(source, InMemory) else None

    def placed(block: Block) -> list[tuple[Any, Floats]]:
        return [(block.positions, function(block))] if len(block) else []

    def scatter(columns: Columns) -> Floats:
        table = np.full((len(columns.frame), len(names)), np.nan)
        if len(columns):
            table[columns.frame_positions()] = uncounted
            found = (
                built.sum(placed)
                if built
                else (p for b in encoder.stream(columns) for p in placed(b))
            )
            for positions, values in found:
                table[positions] = values.reshape(len(positions), -1)
        return table

    return source.per_row(scatter, names)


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
        # On a wall the information can be infinite; a large one gives the limit.
        def largest(block: Block) -> list[float]:
            weights = cls(uncertainty, np.inf, np.eye(0)).weights(block)
            return [float(np.max(weights, where=np.isfinite(weights), initial=0.0))]

        on_wall = uncertainty.centre.limit.wall_tolerance
        draft = cls(
            uncertainty, 1e12 * (max(rows.sum(largest)) or 1.0) if on_wall else np.inf, np.eye(0)
        )
        root = inverse_root(rows, lambda block: draft.weights(block) * block.outcomes.frequencies)
        return cls(uncertainty, draft.ceiling, root[:, :rank])

    def weights(self, block: Block) -> Floats:
        family, auxiliary = self.uncertainty.centre.family, self.uncertainty.auxiliary
        eta = self.uncertainty.own_predictor(block)
        _, information = family.score_and_information(block.outcomes, eta, auxiliary)
        if np.isnan(information).any():  # At a wall: 0 × ∞, whose limit is seen from just inside.
            nudge = sum(np.where(eta == wall, inward * 1e-15, 0.0) for wall, inward in family.walls)
            _, inside = family.score_and_information(block.outcomes, eta + nudge, auxiliary)
            information = np.where(
                np.isnan(information), np.where(inside > 1e7, np.inf, inside), information
            )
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
            return np.sign(raw) * np.sqrt(
                np.maximum(rows.weights * family.unit_deviance(rows, eta, auxiliary), 0)
            )
        if kind == "anscombe":
            seen, _ = family.anscombe(rows.observed_mean, auxiliary)
            fitted, slope = family.anscombe(family.mean(eta, auxiliary), auxiliary)
            spread = slope * np.sqrt(family.variance(rows, eta, auxiliary) / rows.weights)
            return np.where(raw == 0, 0.0, (seen - fitted) / spread)
        return raw / family.mean_slope(eta, auxiliary) if kind == "working" else raw

    def _quantile(self, block: Block, eta: Floats, seed: int) -> Floats:
        """Dunn and Smyth (1996), from whichever tail is the smaller."""
        family, auxiliary, rows = self._family, self.uncertainty.auxiliary, block.outcomes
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
        return (
            self.standardised(block, "pearson", leverage) ** 2 * leverage / ((1 - leverage) * rank)
        )


def simulate(spec: Spec, uncertainty: Uncertainty, count: int, random: np.random.Generator) -> Any:
    """Rows × simulations; a row with a frequency appears that many times."""
    values = uncertainty.replicates(count, random, vary=False)
    names = [f"sim_{index + 1}" for index in range(count)]
    entropy = int(random.integers(2**63))

    def draw(block: Block) -> Floats:
        own = block.generator(entropy)
        eta = values.in_range(values.predictor(block.x, block.offset, own_rows=True))
        return values.family.sample(block.outcomes.as_column(), eta, values.auxiliary, own)

    census, source = spec._census, spec._source
    if census.n_obs == census.rows:
        return per_row(spec, draw, names)
    if not isinstance(source, InMemory):
        raise SpecError("Simulating rows with frequencies needs the data in memory.")
    repeated = spec._rows.collect().repeated()
    with np.errstate(all="ignore"):
        return pd.DataFrame(
            draw(repeated), index=source.frame.index[repeated.positions], columns=names
        )
