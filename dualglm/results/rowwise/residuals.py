"""How far each row lies from its fitted value.

Residuals and deviances are in the family's own units, as in R's glm, and are taken given the
fitted effects. Quantile residuals alone are averaged over the effects, which keeps them normal.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from dualglm.arrays import Floats
from dualglm.model.data.rows import Block, Rows
from dualglm.model.families.base import Etas, Likelihood
from dualglm.model.families.parameter import DISPERSION, MEAN
from dualglm.model.outcomes import Outcomes
from dualglm.results.uncertainty.base import Uncertainty
from dualglm.results.uncertainty.parameters import Parameters, sd_key

RESIDUALS = ("response", "pearson", "deviance", "working", "anscombe", "quantile")

_SMALLEST_ACCURATE_CHANCE = 1e-290
_RELATIVE_STEP = 1e-6


def pearson_residuals(likelihood: Likelihood, rows: Outcomes, etas: Etas) -> Floats:
    """The residual over the root of the variance function, which leaves out any dispersion."""
    likelihood = likelihood.unscaled
    raw = likelihood.raw_residual(rows, etas)
    variance = likelihood.pearson_variance(rows, etas) / likelihood.family_dispersion(etas)
    # A row fitted exactly at a limit is 0/0, and an infinite mean is ∞/∞; both tend to zero.
    return np.where((raw == 0) | np.isinf(raw), 0.0, raw / np.sqrt(variance))


@dataclass(frozen=True)
class Residuals:
    """The residuals of each kind, at the centre of an estimate or a posterior."""

    uncertainty: Uncertainty
    dispersion: float
    """The factor on the variance that the likelihood's kernel leaves out."""

    def of(self, block: Block, kind: str, seed: int = 0, etas: Etas | None = None) -> Floats:
        rows = block.outcomes
        etas = self.uncertainty.own_etas(block) if etas is None else etas
        if kind == "quantile":
            return self._quantile(block, etas, seed)
        likelihood, etas = self.uncertainty.centre.likelihood.conditioned(rows, etas)
        if kind == "response":
            return likelihood.raw_residual(rows, etas)
        if kind == "pearson":
            return pearson_residuals(likelihood.kernel, rows, etas)
        unscaled = likelihood.kernel.unscaled
        raw = unscaled.raw_residual(rows, etas)
        if kind == "working":
            return raw / unscaled.mean_slope(MEAN, etas)
        if kind == "deviance":
            sign = np.where(rows.censoring, rows.censoring, np.copysign(1.0, raw))
            return sign * np.sqrt(np.maximum(likelihood.kernel.deviance(rows, etas), 0))
        seen, _ = unscaled.anscombe(rows.observed_mean, etas)
        fitted, slope = unscaled.anscombe(unscaled.mean(etas), etas)
        spread = slope * np.sqrt(unscaled.variance(rows, etas))
        return np.where(raw == 0, 0.0, (seen - fitted) / spread)

    def _quantile(self, block: Block, etas: Etas, seed: int) -> Floats:
        """Dunn and Smyth's (1996) residuals, from whichever tail is the smaller."""
        centre = self.uncertainty.centre
        if not self.dispersion > 0:  # An exact fit leaves no distribution to lie in.
            return np.full(len(block), np.nan)
        centre = centre.in_new_groups()
        in_new_group = centre.first_etas(block, own_rows=True)
        for name in {term.predictor for term in centre.averaged}:
            etas = {**etas, name: in_new_group[name], sd_key(name): in_new_group[sd_key(name)]}
        rows = block.outcomes
        lower_tail, upper_tail, atom = centre.predictive_tails(rows, etas)

        def log_side(tail: Floats, share: Floats, direction: int) -> Floats:
            chance = tail + share * atom
            logs = np.log(chance)
            if (far := chance < _SMALLEST_ACCURATE_CHANCE).any():
                at = {name: eta[far] if np.ndim(eta) else eta for name, eta in etas.items()}
                logs[far] = _log_far_tail(centre, rows.take(far), at, direction, share[far])
            return logs

        shares = block.generator(seed).random(len(block))
        below = log_side(lower_tail, shares, -1)
        above = log_side(upper_tail, 1 - shares, 1)
        return np.where(below < above, special.ndtri_exp(below), -special.ndtri_exp(above))

    def standardised(self, block: Block, kind: str, leverage: Floats, seed: int = 0) -> Floats:
        """The residuals over their standard errors."""
        kind = "pearson" if kind in ("response", "working") else kind
        etas = self.uncertainty.own_etas(block)
        variance = 1 - leverage
        if kind != "quantile":
            kernel = self.uncertainty.centre.likelihood.kernel
            variance = variance * self.dispersion * kernel.family_dispersion(etas)
        return np.where(leverage < 1, self.of(block, kind, seed, etas) / np.sqrt(variance), np.nan)


def deviance_draws(values: Parameters, rows: Rows, log_densities: Callable[[], Floats]) -> Floats:
    """The deviance at each of the values, given their effects.

    `log_densities` gives their totals over the rows, which save most of the work where one
    dispersion serves every row.
    """
    likelihood, layout = values.likelihood, values.layout

    def deviances(piece: Block, counts: Floats) -> Floats:
        column = piece.outcomes.as_column()
        etas = values.etas(piece, own_rows=True)
        conditional, etas = likelihood.conditioned(column, etas, piece.generator(0))
        return counts @ conditional.deviance(column, etas)

    def saturated(piece: Block, counts: Floats) -> Floats:
        others = {name: each for name, each in layout.predictors.items() if name != MEAN}
        etas = {name: each.dot(piece, values.vector[each.span]) for name, each in others.items()}
        etas = values.latent.on(others).add_to(etas, piece.term_rows, values.effects)
        return np.sum(counts[:, None] * likelihood.saturated(piece.outcomes.as_column(), etas), 0)

    has_many_dispersions = DISPERSION.name in layout.regressions or values.latent.noise is not None
    # A density that is itself an integral is not the one that the deviance is of.
    if likelihood.accuracy or has_many_dispersions:
        return values.total(rows, deviances)
    distinct = values if len(layout.predictors) > 1 else values.take([0])
    if len(distinct) > 1 and likelihood.family.discrete and not layout.of_formula("dispersion"):
        rows = rows.transform(_distinct_responses)
    shortfall = distinct.total(rows, saturated) - log_densities()
    return 2 * shortfall * likelihood.family_dispersion(values.free_auxiliaries)


def _distinct_responses(block: Block) -> Block:
    """Keep one row for each response, with its trials and weight, and count it for the rest."""
    rows = block.outcomes
    keys = np.column_stack([block.full(each) for each in (rows.y, rows.trials, rows.weights)])
    _, first, which = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    kept = block.take(first)
    counts = np.bincount(which.ravel(), block.full(rows.frequencies))
    return replace(kept, outcomes=replace(kept.outcomes, frequencies=counts))


def _log_far_tail(
    point: Parameters, rows: Outcomes, etas: Etas, direction: int, share: Floats
) -> Floats:
    """The log of a tail too small for a float, with a share of the response's own chance.

    So far out, the density falls almost geometrically.
    """
    here = point.log_predictive(rows, etas)
    if point.family.discrete:
        following = replace(rows, y=rows.y + direction)
        ratio = np.exp(point.log_predictive(following, etas) - here)
        has_more = (following.y >= 0) & (ratio < 1)
        return here + np.log(share + np.where(has_more, ratio / (1 - ratio), 0.0))
    step = _RELATIVE_STEP * np.where(rows.y == 0, 1.0, np.abs(rows.y))
    nearer = point.log_predictive(replace(rows, y=rows.y - direction * step), etas)
    rate_of_fall = np.abs(nearer - here) / step
    return here + np.where(point.likelihood.is_atom(rows), np.log(share), -np.log(rate_of_fall))
