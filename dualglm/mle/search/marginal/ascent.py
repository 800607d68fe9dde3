"""Climbing the marginal likelihood: by its rough information while far away, and then by BFGS.

A *gain* is the squared distance to the top in standard errors, as the information predicts it.
"""

from dataclasses import dataclass, field

import numpy as np

from dualglm.arrays import Floats, Mask
from dualglm.errors import warn
from dualglm.mle.optimiser.newton import Iteration, longest_step, newton_step, positive_definite
from dualglm.mle.optimiser.problem import Point
from dualglm.mle.search.marginal.surface import Position, Surface

ROUGH_TOLERANCE = 1e-4
LOST_NOISE = 1e-4
"""A climb ends at this `share_of_noise`, since it could go on for ever."""
_LEAST_INEXACT_TOLERANCE = 1e-3
"""A likelihood that is itself an approximation cannot be climbed any nearer than this."""
_LEAST_ROUNDED_TOLERANCE = 1e-5
_INEXACT_NOISE = 1e-5
_NOISE = 1e-8
_RELATIVE_NOISE = 1e-13
_LEAST_CURVATURE = 1e-7
_NEGLIGIBLE_GAIN = 1e-5
_FAR_GAIN = 5.0
_SHORT_STEP = 0.1
_STEPS_BETWEEN_RESTARTS = 15
_LEAST_CURVATURE_RATIO = 0.2
_SUFFICIENT_SHARE = 1e-4
_MOST_SHORTENINGS = 25
_SHORTENING = 2.5
_LONGEST_RELATIVE_MOVE = 0.8
"""No term's coordinate moves by more than this share of its size, or of one if that is larger."""
_MOST_CONFIRMATIONS = 6
_SADDLE_CURVATURE = -1e-4
_STEPS_OFF_A_SADDLE = (0.3, -0.3, 0.03, -0.03)
_NEAR_AN_EDGE = 1e-2
_GAIN_OFF_A_SADDLE = 1e-6
_NOISE_WINDOW = 8
_NOISY_DISTANCE = 1e-3  # In standard errors, like the next.
_DISTANCE_AT_A_POLE = 30.0
_TINY_STEP = 1e-2
_STEPS_IN_A_CRAWL = 10
_CRAWL_WINDOW = 12


@dataclass
class Ascent:
    surface: Surface
    position: Position
    information: Floats
    history: list[Iteration] = field(default_factory=list)
    converged: bool = False

    @classmethod
    def start(cls, surface: Surface, coordinates: Floats) -> "Ascent | None":
        position = surface.at(coordinates)
        return position and cls(surface, position, surface.rough_information(position))

    def climb(self, tol: float, most_steps: int) -> "Ascent":
        if self.surface.plain.likelihood.accuracy:
            tol = max(tol, _LEAST_INEXACT_TOLERANCE)
        if self._loses_digits:
            tol = max(tol, _LEAST_ROUNDED_TOLERANCE)
        length = 0.0
        has_restarted = False
        for _ in range(most_steps + 1):
            here = self.position
            step, _ = newton_step(Point(here.coordinates, 0.0, here.gradient, self.information))
            gain = float(step @ here.gradient)
            vector = self.surface.vector(here.coordinates, here.mode)
            self.history.append(Iteration(here.value, abs(gain) ** 0.5, length, True, vector))
            is_noiseless = self.surface.share_of_noise(here) < LOST_NOISE
            is_at_a_limit = is_noiseless or self.surface.runaway(here) is not None
            self.converged = gain < tol**2 or self._is_in_the_noise or is_at_a_limit
            if self.converged or self._is_crawling:
                break
            reached, length = self._search_along(step, gain)
            if reached is None:
                self.converged = gain < _NEGLIGIBLE_GAIN
                if self.converged or has_restarted:
                    break
                self.restart(here)
                has_restarted = True
            elif gain > _FAR_GAIN or length < _SHORT_STEP or self._is_due_to_restart:
                self.restart(reached)
            else:
                self._update(reached)
        return self

    @property
    def _loses_digits(self) -> bool:
        """Where a term holds nearly all the rows' variance, large weights cancel in each sum."""
        return self.surface.problem.layout.latent.noise is not None

    @property
    def _is_due_to_restart(self) -> bool:
        return len(self.history) % _STEPS_BETWEEN_RESTARTS == 0

    @property
    def _is_in_the_noise(self) -> bool:
        """Say whether many steps, all very near the top, have got no nearer."""
        recent = [each.decrement for each in self.history[-2 * _NOISE_WINDOW :]]
        is_near = len(recent) == 2 * _NOISE_WINDOW and max(recent) < _NOISY_DISTANCE
        return is_near and min(recent[_NOISE_WINDOW:]) > min(recent[:_NOISE_WINDOW]) / 2

    @property
    def _is_crawling(self) -> bool:
        """Say whether nearly all the recent steps were tiny, and the top is far or no nearer.

        Where a likelihood is not concave, Laplace's approximation has poles. Where quadrature is
        too coarse, its gradient leads nowhere.
        """
        recent = self.history[-_CRAWL_WINDOW:]
        is_rising = recent[-1].value > recent[0].value
        distance = _DISTANCE_AT_A_POLE if is_rising else _NOISY_DISTANCE
        away = [each for each in recent if each.decrement > distance]
        return sum(each.step < _TINY_STEP for each in away) >= _STEPS_IN_A_CRAWL

    def restart(self, position: Position) -> None:
        self.position = position
        self.information = self.surface.rough_information(position)

    def _update(self, reached: Position) -> None:
        """Make the BFGS update. Powell's (1978) damping keeps it positive definite."""
        move = reached.coordinates - self.position.coordinates
        change = self.position.gradient - reached.gradient
        expected = self.information @ move
        ratio = (move @ change) / (move @ expected)
        if ratio < _LEAST_CURVATURE_RATIO:
            change = expected + (1 - _LEAST_CURVATURE_RATIO) / (1 - ratio) * (change - expected)
        learned = np.outer(change, change) / (move @ change)
        forgotten = np.outer(expected, expected) / (move @ expected)
        self.position = reached
        self.information = self.information + learned - forgotten

    def _search_along(self, step: Floats, gain: float) -> tuple[Position | None, float]:
        """Shorten the step until it gains (Armijo 1966). Return the position and the length."""
        surface = self.surface
        plain = surface.plain
        here = self.position
        size = plain.dimension
        vector = plain.vector_at(here.coordinates)
        room = _LONGEST_RELATIVE_MOVE * np.maximum(np.abs(here.coordinates[size:]), 1.0)
        length = longest_step(plain, vector, plain.expand(step[:size]))
        length = float(1 / np.max(np.abs(step[size:]) / room, initial=1 / length))
        noise = _NOISE + _RELATIVE_NOISE * abs(here.value) + surface.rule.error
        if plain.likelihood.accuracy or surface.rule.nodes > 1 or self._loses_digits:
            noise += _INEXACT_NOISE
        for _ in range(_MOST_SHORTENINGS):
            trial = surface.at(here.coordinates + length * step)
            if trial and trial.value >= here.value + _SUFFICIENT_SHARE * length * gain - noise:
                return trial, length
            length /= _SHORTENING
        return None, 0.0

    def confirm(self, tol: float, most_steps: int) -> None:
        """Take the true information, and go on if it shows a saddle or a longer way to the top."""
        for _ in range(_MOST_CONFIRMATIONS):
            exact = self.surface.information(self.position)
            if higher := self._off_a_saddle(exact):
                self.restart(higher)
                self.climb(ROUGH_TOLERANCE, most_steps)
                continue
            start = self.position.coordinates
            self.information = positive_definite(
                exact + np.diag(_LEAST_CURVATURE * self.surface.is_unitless)
            )
            moved = self.climb(tol, most_steps).position.coordinates - start
            if moved @ exact @ moved < _NEGLIGIBLE_GAIN:
                self.information = exact
                return
            self.information = positive_definite(exact)
        if self.converged:  # Otherwise the caller raises an error.
            warn(
                "The estimate moved each time that its curvature was measured, so it and its "
                "standard errors are approximate. Simplify the model, or use MCMC."
            )

    def _off_a_saddle(self, information: Floats) -> Position | None:
        curvatures, directions = np.linalg.eigh(information)
        if not len(curvatures) or curvatures[0] >= _SADDLE_CURVATURE:
            return None
        here = self.position
        trials = (
            self.surface.at(here.coordinates + x * directions[:, 0]) for x in _STEPS_OFF_A_SADDLE
        )
        enough = here.value + _GAIN_OFF_A_SADDLE
        return next((trial for trial in trials if trial and trial.value > enough), None)

    @property
    def nearest_edges(self) -> Floats:
        places = self.position.coordinates[self.surface.plain.dimension :]
        axes = self.surface.axes.values()
        return np.array([axis.nearest_edge(x) for axis, x in zip(axes, places, strict=True)])

    @property
    def on_edges(self) -> Mask:
        """This says which of the terms' parameters cannot be told from an edge."""
        size = self.surface.plain.dimension
        gaps = np.abs(self.position.coordinates[size:] - self.nearest_edges)
        curvatures = np.abs(np.diagonal(self.information)[size:])
        return (gaps < _NEAR_AN_EDGE) & (gaps**2 * curvatures < _NEGLIGIBLE_GAIN)
