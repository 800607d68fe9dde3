"""An estimate with its covariance."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from dualglm.arrays import Floats, Integers, Mask, Tensor
from dualglm.errors import warn
from dualglm.model.data.rows import Block
from dualglm.model.families.base import Etas
from dualglm.model.families.parameter import DISPERSION, MEAN
from dualglm.model.layout import Layout
from dualglm.model.outcomes import Outcomes
from dualglm.model.terms.latent import Effects, Latent
from dualglm.results.uncertainty.base import Uncertainty, ordered
from dualglm.results.uncertainty.forecasts import linked_terms, row_effects, with_a_level_each
from dualglm.results.uncertainty.freedom import Freedom, JointReference, OfForecasts
from dualglm.results.uncertainty.measures import NATURAL, IntervalScale
from dualglm.results.uncertainty.multiplicity import Contrasts
from dualglm.results.uncertainty.parameters import Parameters, sd_key
from dualglm.results.uncertainty.probes import Probes

_FREE_STEP = 1e-5
_UNSEEN = 1e-5
"""A slope along a blind direction, in standard errors, below which it is rounding."""


def _forward_slope(scale: IntervalScale, mean: Floats) -> Tensor:
    """The step stays well within the range of a probability."""
    if scale is NATURAL:
        return 1.0
    step = 1e-7 * np.abs(mean) * np.minimum(np.abs(1 - mean) + 1e-8, 1.0)
    return np.nan_to_num((scale.forward(mean + step) - scale.forward(mean - step)) / (2 * step))


@dataclass(frozen=True)
class Estimate(Uncertainty):
    """An estimate with a normal or t approximation, summarised by the delta method.

    Its `values` are the estimate, a step forward along each axis, a step back along each, and
    any `Probes`. A quantity that moves with an estimate at a limit has NaN errors and limits.
    """

    point: Parameters
    root: Floats
    """L L′ is the covariance of the parameter vector."""
    df: float = np.inf
    blind: Floats | None = None
    """Directions along which the covariance is unknown: what varies along one has no error."""
    freedom: Freedom | None = None
    """This gives each quantity degrees of freedom of its own, in place of `df`."""
    effect_roots: Effects = field(default_factory=dict)
    """These are the root's further rows, for the terms' effects."""
    effect_axes: int = 0
    """The root's last columns, so many of them, came with those rows."""
    restricted_shift: Floats | None = None
    """This takes the likelihood's own variances to their restricted estimates."""

    @property
    def restricted(self) -> Parameters:
        """This is the point for new observations, which vary more than the fitted residuals do."""
        if self.restricted_shift is None:
            return self.point
        return self.point.moved(self.restricted_shift[:, None])

    @property
    def centre(self) -> Parameters:
        return self.point

    @property
    def plausible(self) -> Parameters:
        return self.point

    def changed(self, **fields: Any) -> "Estimate":
        return replace(self, point=replace(self.point, **fields))

    def within(self, layout: Layout) -> "Estimate":
        split = self.point.layout.split
        root = layout.joined(split(self.root))
        blind = None if self.blind is None else layout.joined(split(self.blind))
        if not self.effect_roots and self.freedom is None:
            # Nothing else refers to the root's columns, so fewer can give the same covariance.
            root = np.linalg.qr(root.T, mode="r").T
        return replace(self, point=self.point.within(layout), root=root, blind=blind)

    @property
    def width(self) -> int:
        return 1 + 2 * self.axes.shape[1] + len(self._probes)

    def multiplier(self, level: float, df: Tensor = None) -> Tensor:
        return special.stdtrit(self.df if df is None else df, (1 + level) / 2)

    def dfs(self, slopes: Floats) -> Floats:
        """Degrees of freedom, from quantities × their rates of change along the axes."""
        if self.freedom is None:
            return np.full(len(slopes), self.df)
        with np.errstate(all="ignore"):
            dfs = self.freedom.dfs(slopes[:, : self.root.shape[1]])
        return np.where(np.isnan(dfs), self.df, dfs)

    def joint(self, slopes: Floats) -> JointReference:
        """Return the reference for a test of several quantities at once."""
        if self.freedom is None:
            return JointReference(self.df)
        with np.errstate(all="ignore"):
            return self.freedom.joint(slopes)

    @cached_property
    def axes(self) -> Floats:
        """The root's columns, then any blind directions."""
        return self.root if self.blind is None else np.column_stack([self.root, self.blind])

    def lengths(self, slopes: Floats) -> Floats:
        """Return standard errors, from quantities × their rates of change along the axes.

        Any further columns are the quantities' shifts at the probes, as `slopes` gives them.
        """
        seen, unseen, shifts = np.split(slopes, [self.root.shape[1], self.axes.shape[1]], axis=1)
        errors = np.linalg.norm(seen, axis=1)
        is_known = np.linalg.norm(unseen, axis=1) <= _UNSEEN * errors
        return np.where(is_known & self._is_unmoved(errors, shifts), errors, np.nan)

    def _is_unmoved(self, errors: Floats, shifts: Floats) -> Mask:
        """Say which quantities owe nothing to an estimate at a limit."""
        if self.point.measure is not None and self.point.edges:
            # A part that is on its edge is the same everywhere, but is not known to be.
            errors = np.where(errors > 0, errors, np.nan)
        return np.abs(shifts).max(axis=1, initial=0.0) <= self._probes.tolerance * errors

    @cached_property
    def _probes(self) -> Probes:
        return Probes(self.point)

    def _moved(self, steps: Floats) -> Parameters:
        """Return the values that these steps lead to, followed by the probes."""
        moved = self.point.moved(np.column_stack([steps, self._probes.steps]))
        return replace(moved, limit=replace(moved.limit, probes=len(self._probes)))

    @cached_property
    def _at_probes(self) -> Parameters:
        return self._moved(self.root[:, :0])

    def _probed(self, values: Floats) -> Floats:
        """Return the columns of a quantity that belong to the probes."""
        return values[:, values.shape[1] - len(self._probes) :]

    @cached_property
    def _step_sizes(self) -> Floats:
        """In standard errors: small enough for curvature, and large enough for rounding."""
        lengths = np.maximum(np.linalg.norm(np.nan_to_num(self.axes), axis=0), 1e-300)
        for root in self.effect_roots.values():  # Some axes move nothing but the effects.
            in_effects = np.abs(root).max(axis=0, initial=0.0)
            lengths[: len(in_effects)] = np.fmax(lengths[: len(in_effects)], in_effects)
        most = 1e-4 / np.maximum(lengths, 1.0) if self.point.family.link.unitless else 1e-4
        return np.maximum(
            most, np.minimum(1.0, 1e-9 * np.linalg.norm(self.point.coefficients) / lengths)
        )

    @cached_property
    def _steps(self) -> Floats:
        steps = np.nan_to_num(self.axes) * self._step_sizes
        return np.column_stack([np.zeros(len(steps)), steps, -steps])

    @cached_property
    def values(self) -> Parameters:
        padding = ((0, 0), (0, len(self._probes)))
        steps = {key: np.pad(each, padding) for key, each in self._effect_steps.items()}
        effects = {key: self.point.effects[key] + each for key, each in steps.items()}
        return replace(self._moved(self._steps), effects={**self.point.effects, **effects})

    @property
    def _effect_steps(self) -> dict[str, Floats]:
        padding = ((0, 0), (0, self.axes.shape[1] - self.root.shape[1]))
        steps = {k: np.pad(x, padding) * self._step_sizes for k, x in self.effect_roots.items()}
        return {key: np.column_stack([np.zeros(len(x)), x, -x]) for key, x in steps.items()}

    @cached_property
    def _uncertain_terms(self) -> Latent:
        return Latent(tuple(term for term in self.point.latent if term.key in self.effect_roots))

    def slopes(self, values: Floats) -> Floats:
        """Return each quantity's rates of change along the axes, then its shifts at the probes."""
        ahead, behind = np.split(values[:, 1 : 1 + 2 * self.axes.shape[1]], 2, axis=1)
        shifts = self._probes.shifts(values[:, 0], self._probed(values))
        slopes = np.hstack([(ahead - behind) / (2 * self._step_sizes), shifts])
        return slopes if np.isfinite(self.root).all() else slopes * np.nan

    def error(self, values: Floats) -> Floats:
        return self.lengths(self.slopes(values))

    @cached_property
    def _varying(self) -> list[str]:
        spans = ((name, each.span) for name, each in self.point.layout.predictors.items())
        moving = {MEAN, *(term.predictor for term in self._uncertain_terms)}
        return [name for name, span in spans if name in moving or self.axes[span].any()]

    def _mean_slopes(self, block: Block, etas: Etas) -> dict[str, Floats]:
        """Return the slope of each row's mean in each predictor, and in each term's parameters."""
        point = self.point
        names = [name for name in self._varying if name not in point.layout.term_parameters]
        slopes = {name: point.mean_slope(name, etas) for name in names}
        in_sds = {key: point.mean_slope(key, etas) for key in point.unknown_sds(block)}
        free = point.free_auxiliaries
        for name in point.averaged.parameters.keys() & self._varying:
            below, above = (
                point.setting(name, free[name] + step).unknown_sds(block)
                for step in (-_FREE_STEP, _FREE_STEP)
            )
            changes = (slope * (above[key] - below[key])[:, 0] for key, slope in in_sds.items())
            slopes[name] = sum(changes, np.zeros(len(block))) / (2 * _FREE_STEP)
        return slopes

    def mean_total(self, block: Block, weights: Floats) -> Floats:
        """The total and its gradient, so that the cost does not grow with the coefficients."""
        point = self.point
        etas = point.first_etas(block)
        moves = np.isfinite(etas[MEAN]) & (point.in_range(etas)[MEAN] == etas[MEAN])
        slopes = {
            name: weights * np.where(moves | (name in point.floors), slope, 0.0)
            for name, slope in self._mean_slopes(block, etas).items()
        }
        gradient = {
            name: point.layout[name].transposed_dot(block, each) for name, each in slopes.items()
        }
        in_effects = self._uncertain_terms.pull_back(slopes, block.term_rows)
        probed = weights @ self._probe_rows(block, means=True)
        total = weights @ point.mean(etas)
        return np.hstack([total, point.layout.joined(gradient), *in_effects.values(), probed])

    def _probe_rows(self, block: Block, means: bool) -> Floats:
        """Return each row's mean, or else its η, at each probe."""
        if not len(self._probes):
            return np.zeros((len(block), 0))
        with np.errstate(all="ignore"):
            etas = self._at_probes.etas(block)
            return self._at_probes.mean(etas) if means else etas[MEAN]

    def at_values(self, totals: Floats) -> Floats:
        steps = np.vstack([self._steps, *self._effect_steps.values()])
        total, gradient, probed = np.split(totals, [1, 1 + len(steps)], axis=1)
        return np.hstack([total + gradient @ steps, probed])

    @np.errstate(all="ignore")
    def contrasts(
        self, values: Floats, pairs: Integers, level: float, scale: IntervalScale, adjust: str
    ) -> Floats:
        working = scale.forward(values)
        slopes = self.slopes(working)
        earlier, later = pairs.T
        runs = np.split(pairs, np.flatnonzero(np.diff(earlier)) + 1)
        between = (slopes[run[:, 1]] - slopes[run[:, 0]] for run in runs)
        errors, dfs = np.hstack([[self.lengths(each), self.dfs(each)] for each in between])
        gaps = working[later, 0] - working[earlier, 0]
        p_values = np.full(len(pairs), np.nan)
        multipliers = self.multiplier(level, dfs)
        if (tested := ~np.isnan(gaps / errors + dfs)).any():
            seen = slopes[:, : self.root.shape[1]]
            family = Contrasts((gaps / errors)[tested], dfs[tested], seen, pairs[tested])
            p_values[tested], multipliers[tested] = family.adjusted(adjust, level)
        probed = scale.backward(self._probed(working)[later] - self._probed(working)[earlier])
        estimates = self._probes.limits(scale.backward(gaps), errors, probed)
        ends = scale.around(gaps, multipliers * errors)
        return np.column_stack([ordered(estimates, errors * scale.slope(gaps), ends), p_values])

    def explain_errors(self, values: Floats) -> None:
        if self.blind is None:
            return
        with np.errstate(all="ignore"):
            slopes = self.slopes(values)[:, : self.axes.shape[1]]
        if count := int(np.sum(np.isfinite(slopes).all(axis=1) & np.isnan(self.lengths(slopes)))):
            warn(
                f"{count} of these quantities rest on rows that show nothing of their own "
                "variance, so have no standard error (see the fit's notes)."
            )

    def explain_rows(self, estimates: Floats, errors: Floats) -> None:
        if self.blind is not None and (count := np.sum(np.isfinite(estimates) & np.isnan(errors))):
            warn(f"{count} predictions have no standard error (see the fit's notes).")

    def summarise(self, values: Floats, level: float, scale: IntervalScale = NATURAL) -> Floats:
        with np.errstate(all="ignore"):
            working = scale.forward(values)
            margins = self.margins(self.slopes(working), level)
            errors = np.where(np.isfinite(working[:, 0] + margins), self.error(values), np.nan)
            margins = np.where(np.isnan(errors), np.nan, margins)
            ends = scale.around(working[:, 0], margins)
        estimates = self._probes.limits(values[:, 0], errors, self._probed(values))
        return ordered(estimates, errors, ends)

    def margins(self, slopes: Floats, level: float) -> Floats:
        """Return half the width of each quantity's interval, on its own degrees of freedom."""
        dfs = None if self.freedom is None else self.dfs(slopes)
        return self.multiplier(level, dfs) * self.lengths(slopes)

    def _along_axes(self, block: Block, slopes: dict[str, Floats]) -> Floats:
        spread = self.point.layout.row_slopes(block, slopes, self.axes)
        for term in self._uncertain_terms.on(slopes):
            moves = block.term_rows[term.key].dot(self.effect_roots[term.key])
            spread[:, : moves.shape[1]] += slopes[term.predictor][:, None] * moves
        return spread

    def for_rows(self, block: Block) -> tuple["Estimate", Block]:
        """Each term gains an axis, for what its series will add that cannot be foreseen."""
        point = self.point
        terms = linked_terms(point)
        if not terms:
            return self, block
        padding = ((0, 0), (0, len(terms)))
        effects = dict(point.effects)
        roots = dict(self.effect_roots)
        moved = point.moved(_FREE_STEP * self.root)
        surprises = {}
        changes = np.zeros((len(block), self.root.shape[1]))
        for term in terms:
            rows = block.term_rows[term.key]
            means, surprises[term.key] = row_effects(term, rows, point, effects[term.key])
            moved_means, moved_sds = row_effects(term, rows, moved, effects[term.key])
            with_parameters = moved_means - means
            changes += (moved_sds**2 - surprises[term.key] ** 2) / _FREE_STEP
            with_effects = row_effects(term, rows, point, roots[term.key])[0]
            roots[term.key] = with_effects + with_parameters / _FREE_STEP
            effects[term.key] = means
        roots = {key: np.pad(each, padding) for key, each in roots.items()}
        for axis, (key, sds) in enumerate(surprises.items(), self.root.shape[1]):
            roots[key][:, axis] = sds[:, 0]
        root = np.pad(self.root, padding)
        noise = np.sum(changes**2, axis=1) / 2
        freedom = self.freedom and OfForecasts(self.freedom, noise, max(x.levels for x in terms))
        widened = replace(
            self.changed(effects=effects), root=root, effect_roots=roots, freedom=freedom
        )
        return widened, with_a_level_each(block, terms)

    def summarise_rows(self, block: Block, level: float, means: bool) -> Floats:
        table = self._by_delta_method(block, level, means)
        estimates, errors = table[:, :2].T
        probed = self._probe_rows(block, means)
        with np.errstate(invalid="ignore"):
            table[~self._is_unmoved(errors, self._probes.shifts(estimates, probed)), 1:] = np.nan
        table[:, 0] = self._probes.limits(estimates, errors, probed)
        return table

    def _by_delta_method(self, block: Block, level: float, means: bool) -> Floats:
        point = self.point
        etas = point.first_etas(block)
        slopes = self._mean_slopes(block, etas) if means else {MEAN: np.ones(1)}
        has_several_predictors = len(point.layout.regressions) > 1 or point.floors
        if means and (point.measure is not None or has_several_predictors):
            mean, scale = point.mean(etas), point.interval_scale
            spread = self._along_axes(block, slopes)
            margins = self.margins(spread, level) * _forward_slope(scale, mean)
            return ordered(mean, self.lengths(spread), scale.around(scale.forward(mean), margins))
        # Another parameter's share of the error is the change in η that would match it.
        shares = {name: np.nan_to_num(slope / slopes[MEAN]) for name, slope in slopes.items()}
        spread = self._along_axes(block, shares | {MEAN: np.ones(1)})
        eta = etas[MEAN]
        errors = np.where(np.isfinite(eta), self.lengths(spread), np.nan)
        ends = NATURAL.around(eta, np.where(np.isfinite(eta), self.margins(spread, level), np.nan))
        if not means:
            return ordered(eta, errors, ends)
        ends = np.column_stack([point.mean({**etas, MEAN: end}) for end in ends.T])
        return ordered(point.mean(etas), errors * np.abs(slopes[MEAN]), ends)

    def new_observations(
        self, block: Block, rows: Outcomes, means: Floats, level: float
    ) -> Floats | None:
        point = self.point
        if not self.df:
            return means  # With no estimate of the dispersion, its errors and limits are NaN.
        if not point.averaged.leaves_linear(point.likelihood):
            return None
        estimates, of_means, _, upper = means.T
        etas = self.restricted.first_etas(block)
        between = etas.get(sd_key(MEAN), 0) ** 2
        errors = np.sqrt(of_means**2 + point.likelihood.variance(rows, etas) + between)
        multipliers = self.multiplier(level)
        if linked_terms(point):  # The intercept's few df would not suit a near forecast.
            multipliers = np.where(between > 0, multipliers, (upper - estimates) / of_means)
        return np.column_stack([estimates, errors, NATURAL.around(estimates, multipliers * errors)])

    def own_etas(self, block: Block) -> Etas:
        return self.point.first_etas(block, own_rows=True)

    def replicates(self, count: int, random: np.random.Generator, vary: bool) -> Parameters:
        if not vary:
            return self.point.take(np.zeros(count, int))
        ratio = np.ones(count)
        profiled = self.point.free_auxiliaries.keys() - self._varying
        if np.isfinite(self.df) and self.freedom is None:
            ratio = self.df / random.chisquare(self.df, count)
            # The lognormal's has an error too, for its mean's sake, but is still this χ².
            profiled |= self.point.free_auxiliaries.keys() & {DISPERSION.name}
        normals = random.standard_normal((self.root.shape[1], count))
        steps = self.root @ normals * ratio**0.5
        for name in profiled:
            steps[self.point.layout[name].span] = np.log(ratio)
        moved = self.restricted.take(np.zeros(count, int)).moved(steps)
        varied = {key: moved.effects[key] + x @ normals for key, x in self.effect_roots.items()}
        return replace(moved, effects={**moved.effects, **varied})
