"""The most likely effects given the other parameters, by Newton's method."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from dualglm.arrays import Floats
from dualglm.model.families.base import Derivatives, Etas, Likelihood, weighted
from dualglm.model.families.parameter import MEAN
from dualglm.model.integration.curvature import Curvature, Shapes
from dualglm.model.integration.pattern import Pattern
from dualglm.model.outcomes import Outcomes
from dualglm.model.terms.latent import mixed

MOST_STEPS = 200
STEP_LENGTHS = 0.25 ** np.arange(25)
_MOST_STALLS = 3
"""At absurd parameters the likelihood is mostly rounding, and no step gains."""
_NEGLIGIBLE_GAIN = 1e-10
NOISY_GAIN = 1e-4
"""Below this, a gain that no longer halves at each step is put down to rounding."""
_FEWEST_DENSE_EFFECTS_TO_REUSE = 40
_LEAST_GAIN_TO_REUSE = 1e-8
_SHRINKAGE_TO_REUSE = 30


class Trial(NamedTuple):
    u: Floats
    derivatives: Derivatives
    prior_pull: Floats
    """This is Qu."""
    value: float


@dataclass(frozen=True, eq=False)
class EffectDensity:
    """The joint log density of the rows and u, at fixed values of the parameters."""

    likelihood: Likelihood
    outcomes: Outcomes
    pattern: Pattern
    shapes: Shapes
    fixed: Etas
    """These are the predictors without the effects."""

    def effects(self, u: Floats) -> dict[str, Floats]:
        """Return each term's Λu, for a vector or for each column of a matrix."""
        return {key: mixed(self.shapes[key].root, x) for key, x in self.pattern.split(u).items()}

    def moves(self, u: Floats) -> dict[str, Floats]:
        """Return Au, which is what the effects add to each predictor that has any."""
        effects = self.effects(u)
        moves: dict[str, Floats] = {}
        for term in self.pattern.terms:
            move = self.pattern.rows[term.key].dot(effects[term.key])
            if term.predictor in moves:
                move = moves[term.predictor] + move
            moves[term.predictor] = move
        return moves

    def etas(self, u: Floats) -> Etas:
        return {**self.fixed, **{name: self.fixed[name] + x for name, x in self.moves(u).items()}}

    def row_logs(self, u: Floats) -> Floats:
        """Return rows × columns: each row's log density at each column of u."""
        rows = self.outcomes.as_column()
        etas = {name: x[:, None] if np.ndim(x) else x for name, x in self.fixed.items()}
        etas |= {name: etas[name] + move for name, move in self.moves(u).items()}
        return weighted(self.likelihood.log_density(rows, etas), rows.frequencies)

    def pull_back(self, scores: Etas) -> Floats:
        """Return A′s, which turns slopes in the rows' predictors into slopes in u."""
        parts = []
        for term in self.pattern.terms:
            totals = self.pattern.rows[term.key].totals(scores[term.predictor])
            parts.append(mixed(self.shapes[term.key].root.T, totals))
        return np.concatenate(parts)

    def prior_pull(self, u: Floats) -> Floats:
        parts = []
        for term in self.pattern.terms:
            by_level = u[self.pattern.spans[term.key]].reshape(term.levels, -1)
            precision = self.shapes[term.key].precision
            parts.append(term.structure.precision_times(precision, by_level).ravel())
        return np.concatenate(parts)

    @property
    def is_in_the_mean_alone(self) -> bool:
        return self.pattern.predictors == (MEAN,)

    def at(self, u: Floats) -> Trial:
        likelihood = self.likelihood
        method = (
            likelihood.mean_derivatives if self.is_in_the_mean_alone else likelihood.derivatives
        )
        derivatives = method(self.outcomes, self.etas(u)).times(self.outcomes.frequencies)
        prior_pull = self.prior_pull(u)
        value = float(derivatives.value.sum() - u @ prior_pull / 2)
        return Trial(u, derivatives, prior_pull, value)

    def curvature(self, at: Derivatives, earlier: Curvature | None) -> Curvature:
        """Return the curvature. Away from the mode it may need repair to be positive definite."""
        weights = {
            (first, second): np.broadcast_to(at.between(first, second), len(at.value))
            for first, second in product(self.pattern.predictors, repeat=2)
        }
        is_unchanged = (  # The weights of a linear model do not depend on the effects.
            earlier is not None
            and earlier.has_shapes(self.shapes)
            and not earlier.is_repaired
            and all(np.array_equal(each, earlier.weights[pair]) for pair, each in weights.items())
        )
        if earlier is not None and is_unchanged:
            return earlier
        try:
            return Curvature(self.pattern, self.shapes, weights)
        except np.linalg.LinAlgError:
            repaired = {
                (first, second): np.abs(each) if first == second else np.zeros(len(each))
                for (first, second), each in weights.items()
            }
            return Curvature(self.pattern, self.shapes, repaired, is_repaired=True)


@dataclass(frozen=True, eq=False)
class Mode:
    density: EffectDensity
    trial: Trial
    curvature: Curvature
    step: Floats
    """This is the Newton step that is left, too short to be worth an evaluation."""

    @property
    def u(self) -> Floats:
        return self.trial.u + self.step

    @cached_property
    def effects(self) -> dict[str, Floats]:
        return self.density.effects(self.u)

    @cached_property
    def etas(self) -> Etas:
        return self.density.etas(self.trial.u)

    @cached_property
    def derivatives(self) -> Derivatives:
        """These are in all of the likelihood's predictors."""
        density = self.density
        if not density.is_in_the_mean_alone or len(density.likelihood.parameters) == 1:
            return self.trial.derivatives
        rows = density.outcomes
        return density.likelihood.derivatives(rows, self.etas).times(rows.frequencies)


@np.errstate(all="ignore")
def find_mode(
    density: EffectDensity, near: Mode | None = None, start: Floats | None = None
) -> Mode | None:
    """Return the mode, or None if the density cannot be evaluated or has none.

    `near` is the mode at similar parameters. It gives the start, and a curvature for a first step.
    `start` is a value of u to try where there is no such mode at hand.
    """
    try:
        if near is not None and (mode := _climb(density, near.u, near.curvature)) is not None:
            return mode
        if start is not None and (mode := _climb(density, start, None)) is not None:
            return mode
        return _climb(density, np.zeros(density.pattern.size), None)
    except np.linalg.LinAlgError:
        return None if near is None and start is None else find_mode(density)


def _climb(density: EffectDensity, start: Floats, curvature: Curvature | None) -> Mode | None:
    trial = density.at(start)
    if not math.isfinite(trial.value):
        return None
    # Where a new curvature costs far more than a step, the old one serves while the gains shrink.
    is_costly = density.pattern.dense_size >= _FEWEST_DENSE_EFFECTS_TO_REUSE
    is_reused = curvature is not None
    last_gain = last_exact_gain = math.inf
    stalls = 0
    for _ in range(MOST_STEPS):
        is_exact = False
        if curvature is None or not is_reused:
            curvature = density.curvature(trial.derivatives, curvature)
            is_exact = not curvature.is_repaired
        gradient = density.pull_back(trial.derivatives.scores) - trial.prior_pull
        step = curvature.factor.solve(gradient)
        gain = float(step @ gradient)
        if is_exact and (gain < _NEGLIGIBLE_GAIN or last_exact_gain / 2 < gain < NOISY_GAIN):
            return Mode(density, trial, curvature, step)
        trial, has_stalled = _shorten_until_higher(density, trial, step)
        stalls += has_stalled
        if stalls > _MOST_STALLS:
            return None
        is_reused = is_costly and _LEAST_GAIN_TO_REUSE < gain < last_gain / _SHRINKAGE_TO_REUSE
        last_gain = gain
        last_exact_gain = gain if is_exact else math.inf
    return None


def rounding_of(value: float) -> float:
    """Return how far rounding may have moved a log density that is a sum over rows."""
    return 1e-12 * abs(value) + 1e-9


def _shorten_until_higher(density: EffectDensity, start: Trial, step: Floats) -> tuple[Trial, bool]:
    """Return the point reached, and whether a shortened step gained no more than rounding."""
    rows = len(start.derivatives.value)
    rounding = rounding_of(start.value) + density.likelihood.accuracy * rows
    for length in STEP_LENGTHS:
        trial = density.at(start.u + length * step)
        if trial.value >= start.value - rounding:
            return trial, length < 1 and trial.value <= start.value + rounding
    return start, True
