"""The terms' most likely effects at an estimate, and their uncertainty."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse, special

from dualglm.arrays import Floats
from dualglm.model.data.rows import Block
from dualglm.model.integration.information import effect_slopes, information
from dualglm.model.integration.mode import Mode
from dualglm.model.integration.modes import Found, ModeSearch
from dualglm.model.layout import Layout
from dualglm.model.model import Model
from dualglm.model.terms.base import Term
from dualglm.model.terms.latent import Latent
from dualglm.results.uncertainty.estimate import Estimate
from dualglm.results.uncertainty.forecasts import linked_terms
from dualglm.results.uncertainty.linear import covariance_root
from dualglm.results.uncertainty.marginal import found_at, modes_of
from dualglm.results.uncertainty.parameters import Parameters
from dualglm.results.uncertainty.penalised import JointEffects

_MOST_LEAD_AXES = 1_000
_MOST_NUMBERS_IN_AXES = 25_000_000
_NEGLIGIBLE_SHARE = 1e-12
_FREE_STEP = 1e-3


def _effects(mode: Mode, _: Block) -> dict[str, Floats]:
    return mode.effects


@dataclass(frozen=True)
class FittedEffects:
    """The effects at an estimate. With no terms, nothing here searches for a mode."""

    model: Model
    point: Parameters
    allows_for_variances: bool = False
    """This is whether the effects' errors allow for their sds being estimated."""

    def pack(self) -> dict[str, Any]:
        """Return all that the effects' tables and errors need of the rows."""
        spread = {key: sparse.coo_array(each) for key, each in self._spread.items()}
        return {
            "effects": dict(self._effects),
            "variances": self._variances,
            "slopes": self._slopes,
            "auxiliary_slopes": self._auxiliary_slopes,
            "spread": {
                key: {"shape": x.shape, "rows": x.row, "axes": x.col, "values": x.data}
                for key, x in spread.items()
            },
        }

    def restored(self, saved: dict[str, Any]) -> "FittedEffects":
        """Return the same effects, which answer from what was packed and need no rows."""
        restored = replace(self)
        spread = {key: np.zeros(x["shape"]) for key, x in saved["spread"].items()}
        for key, x in saved["spread"].items():
            spread[key][x["rows"], x["axes"]] = x["values"]
        vars(restored).update({f"_{name}": each for name, each in saved.items()}, _spread=spread)
        return restored

    @cached_property
    def joint(self) -> JointEffects | None:
        """This takes the place of the modes where the terms are all penalised."""
        return JointEffects(self.model, self.point) if self.point.latent.is_penalised else None

    @cached_property
    def modes(self) -> ModeSearch:
        return modes_of(self.model, self.point)

    @cached_property
    def found(self) -> Found:
        return found_at(self.modes, self.point)

    @property
    def mode(self) -> Mode:
        return self.found.whole

    @cached_property
    def _effects(self) -> Mapping[str, Floats]:
        return self.found.gather(_effects)

    @cached_property
    def parameters(self) -> Parameters:
        keys = [term.key for term in self.point.latent.signal]
        if self.point.effects.keys() >= set(keys):
            return self.point
        effects = self._effects if self.joint is None else self.joint.effects
        return replace(self.point, effects={key: effects[key][:, None] for key in keys})

    @property
    def with_curves_held(self) -> Parameters:
        """This is the point with the effects that are part of the mean, and no others."""
        curves = self.point.latent.penalised
        return replace(self.point, effects={x.key: self.parameters.effects[x.key] for x in curves})

    def with_errors(self, estimate: Estimate) -> Estimate:
        """The effects move against the coefficients, and are uncertain even given them."""
        if self.point.latent.is_penalised and estimate.effect_roots:
            return estimate
        return self._with_errors_of(self.point.latent.signal, estimate)

    def with_curves(self, estimate: Estimate) -> Estimate:
        """Return the same for the curves and ridges alone, which every question needs."""
        curves = self.point.latent.penalised
        return self._with_errors_of(curves, estimate) if curves else estimate

    def _with_errors_of(self, terms: Latent, estimate: Estimate) -> Estimate:
        root = estimate.root[:, : estimate.root.shape[1] - estimate.effect_axes]
        spreads = {term.key: self._spread[term.key] for term in terms}
        in_vector = root[:, :0]
        if self.allows_for_variances and terms.penalised:
            in_vector, in_spread = self._smoothness_axes(root)
            spreads = {key: np.hstack([each @ in_spread, each]) for key, each in spreads.items()}
        added = max((each.shape[1] for each in spreads.values()), default=0)
        further = np.pad(in_vector, ((0, 0), (0, added - in_vector.shape[1])))
        if terms.is_penalised:  # Most axes of any other terms leave these alone.
            is_used = np.vstack(list(spreads.values())).any(axis=0)
            further = further[:, is_used]
            spreads = {key: each[:, is_used] for key, each in spreads.items()}
        slopes = {term.key: self._slopes_of(term) for term in terms}
        roots = {
            key: np.hstack([slopes[key] @ root, slopes[key] @ further + each])
            for key, each in spreads.items()
        }
        return replace(
            estimate,
            point=replace(self.point, effects={key: self.parameters.effects[key] for key in roots}),
            root=np.hstack([root, further]),
            effect_roots=roots,
            effect_axes=further.shape[1],
        )

    @cached_property
    def _regressions(self) -> Layout:
        layout = self.point.layout.within(self.point.likelihood)
        return layout.without(layout.auxiliaries)

    @cached_property
    def _slopes(self) -> dict[str, Floats]:
        """These are how far the effects move as each coefficient rises, by place in the vector."""
        whole = self.point.layout
        if self.joint is not None:
            is_coefficient = np.arange(whole.size) < whole.rank
            return {key: each * is_coefficient for key, each in self.joint.slopes.items()}
        layout = self._regressions

        def in_part(mode: Mode, block: Block) -> dict[str, Floats]:
            slopes = effect_slopes(mode, layout, block)
            return mode.density.effects(whole.joined(layout.split(slopes.T)).T)

        return dict(self.found.gather(in_part))

    def _slopes_of(self, term: Term) -> Floats:
        """Return a term's slopes. Redrawn terms move with the auxiliaries too, all together."""
        if not (self.allows_for_variances and term.is_redrawn):
            return self._slopes[term.key]
        slopes = self._slopes[term.key].copy()
        for name, by_term in self._auxiliary_slopes.items():
            slopes[:, self.point.layout[name].span.start] = by_term[term.key]
        return slopes

    @cached_property
    def _auxiliary_slopes(self) -> dict[str, dict[str, Floats]]:
        """These are how the effects move with each finite auxiliary (Kass and Steffey 1989)."""
        point = replace(self.point, effects={})
        slopes = {}
        for name, free in point.free_auxiliaries.items():
            if np.isfinite(free[0]) and name not in point.latent.penalised.parameters:
                below, above = (
                    found_at(self.modes, point.setting(name, free + step)).gather(_effects)
                    for step in (-_FREE_STEP, _FREE_STEP)
                )
                slopes[name] = {key: (above[key] - below[key]) / (2 * _FREE_STEP) for key in above}
        return slopes

    def _smoothness_axes(self, root: Floats) -> tuple[Floats, Floats]:
        """Return the axes along which uncertain sds move the vector, and the same in the spread.

        A larger sd loosens the prior's pull on the estimate of u by 2u for each unit of its log.
        The variance of the move is averaged over those estimates (Kackar and Harville 1984).
        """
        curves = self.point.latent.penalised
        errors = root[[self.point.layout[name].span.start for name in curves.parameters]]
        spread = self._over_prior_sds(np.vstack([self._spread[term.key] for term in curves]))
        if not errors.any():
            return root[:, :0], spread.T[:, :0]
        loosening = 2 * curves.log_sd_slopes(self.point.first_free, curves.parameters) @ errors
        covariance = (loosening @ loosening.T) * (np.eye(curves.count) - self.prior_shares)
        variances, axes = np.linalg.eigh(covariance)
        kept = variances > _NEGLIGIBLE_SHARE * variances[-1]
        pulls = axes[:, kept] * np.sqrt(variances[kept])
        given = self.given_variances
        in_u = self._over_prior_sds(np.vstack([given.effect_roots[term.key] for term in curves]))
        return given.root @ in_u.T @ pulls, spread.T @ pulls

    def _over_prior_sds(self, values: Floats) -> Floats:
        """Divide each penalised effect's row by its prior sd. The row is zero where that is."""
        sds = self.point.latent.penalised.effect_sds(self.point.first_free)[:, None]
        return values / np.where(sds > 0, sds, np.inf)

    @cached_property
    def _spread(self) -> dict[str, Floats]:
        if self.joint is not None:
            return self.joint.spread
        signed_axes, count = _normal_axes(self.modes)
        spread = dict(self.found.gather(partial(_spread_along, count), given=signed_axes))
        for term in linked_terms(self.parameters):  # Linked levels that share an axis interfere.
            lengths = np.linalg.norm(spread[term.key], axis=1).clip(np.finfo(float).tiny)
            spread[term.key] *= (np.sqrt(self._variances[term.key]) / lengths)[:, None]
        return spread

    @cached_property
    def given_variances(self) -> Estimate:
        """This has the errors of the coefficients and curves, with every auxiliary known."""
        whole = self.point.layout
        layout = self._regressions
        if self.joint is None:
            matrix = self.found.sum(lambda mode, block: information(mode, layout, block))
        else:
            places = np.concatenate([np.r_[whole[name].span] for name in layout.predictors])
            matrix = self.joint.information()[np.ix_(places, places)]
        root = whole.joined(layout.split(covariance_root(matrix)))
        return self.with_curves(Estimate(self.point, root))

    @cached_property
    def prior_shares(self) -> Floats:
        """This is V S, for the curves' covariance V and penalty S, in units of their prior sds.

        An effect's effective degrees of freedom are one less its element of the diagonal.
        """
        curves = self.point.latent.penalised
        roots = self.given_variances.effect_roots
        root = self._over_prior_sds(np.vstack([roots[term.key] for term in curves]))
        return root @ root.T + np.diag(curves.effect_sds(self.point.first_free) == 0)

    @property
    def edfs(self) -> dict[str, float]:
        """These are the effective numbers of each curve's or ridge's effects (Wood 2017, 6.1.2)."""
        if not (curves := self.point.latent.penalised):
            return {}
        by_term = curves.split(1 - np.diagonal(self.prior_shares))
        return {key: max(float(each.sum()), 0.0) for key, each in by_term.items()}

    @cached_property
    def _variances(self) -> dict[str, Floats]:
        """These are given the parameters. A level that has no rows keeps its prior's."""
        variances = dict(self.found.gather(_effect_variances))
        for term in self.modes.terms:
            of_prior = np.tile(np.sum(self.found.shapes[term.key].root ** 2, axis=1), term.levels)
            variances[term.key] = np.where(variances[term.key] > 0, variances[term.key], of_prior)
        return variances

    def table(self, term: Term, level: float) -> Floats:
        """Return each effect's conditional mode, its sd given the parameters, and normal limits."""
        if term not in self.point.latent:  # Its whole predictor is on an edge.
            return np.zeros((term.count, 4))
        effects = self._effects[term.key]
        errors = np.sqrt(self._variances[term.key])
        margins = special.ndtri((1 + level) / 2) * errors
        return np.column_stack([effects, errors, effects - margins, effects + margins])

    def adjusted_table(self, term: Term, level: float, estimate: Estimate) -> Floats:
        """Return `table` with limits that allow for the parameters' errors, then the error used.

        An effect is measured from the intercept, so shares its error (Booth and Hobert 1998). One
        whose sd is estimated as zero is not known to be zero, and has no limits.
        """
        effects, conditional = self.table(term, level).T[:2]
        if term not in self.point.latent:
            return np.column_stack([effects, conditional, np.full((term.count, 3), np.nan)])
        slopes = np.column_stack([self._slopes_of(term) @ estimate.root, conditional])
        errors = np.where(conditional > 0, np.linalg.norm(slopes, axis=1), np.nan)
        widened = replace(estimate, root=np.pad(estimate.root, ((0, 0), (0, 1))))
        margins = estimate.multiplier(level, widened.dfs(slopes)) * errors
        return np.column_stack([effects, conditional, effects - margins, effects + margins, errors])


def _effect_variances(mode: Mode, _: Block) -> dict[str, Floats]:
    return {term.key: mode.curvature.effect_variances(term) for term in mode.density.pattern.terms}


def _spread_along(
    count: int, mode: Mode, _: Block, signed_axes: Mapping[str, Floats]
) -> dict[str, Floats]:
    axes, signs = np.vstack([signed_axes[term.key] for term in mode.density.pattern.terms]).T
    normals = np.zeros((len(axes), count))
    normals[np.arange(len(axes)), axes.astype(int)] = signs
    return mode.density.effects(mode.curvature.factor.spread(normals))


def _normal_axes(modes: ModeSearch) -> tuple[dict[str, Floats], int]:
    """Return each effect's axis and sign, and a count of axes. These stand in for the identity.

    Where that would be too large, distant levels of one leading term share an axis, with random
    signs. No two effects of a row ever do, so each row's error is exact. That of an average over
    many levels is within about 3% (Charikar, Chen and Farach-Colton 2002).
    """
    latent = Latent(tuple(modes.terms))
    most_axes = min(_MOST_LEAD_AXES, _MOST_NUMBERS_IN_AXES / max(latent.count, 1))
    share = min(1.0, most_axes / max(modes.lead_size, 1))
    places = []
    width = 0
    for term, end in zip(latent, np.cumsum([term.count for term in latent]), strict=True):
        is_leading = end <= modes.lead_size
        count = term.width * int(np.ceil(share * term.levels)) if is_leading else term.count
        places.append(width + np.arange(term.count) % count)
        width += count
    signs = np.random.default_rng(0).choice([-1.0, 1.0], latent.count)
    return latent.split(np.column_stack([np.concatenate(places), signs])), width
