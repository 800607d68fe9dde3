"""Climbing the marginal likelihood: by average information while far, then by BFGS."""

from dataclasses import dataclass, field

import numpy as np

from dualglm.arrays import Floats
from dualglm.mle.optimiser.newton import Iteration, longest_step, newton_step, positive_definite
from dualglm.mle.optimiser.problem import Point
from dualglm.mle.search.groups.objective import Objective, Spot


@dataclass
class Ascent:
    objective: Objective
    spot: Spot
    information: Floats
    history: list[Iteration] = field(default_factory=list)
    converged: bool = False

    @classmethod
    def start(cls, objective: Objective, position: Floats) -> "Ascent | None":
        spot = objective.at(position)
        return None if spot is None else cls(objective, spot, objective.rough_information(spot))

    def _step(self) -> Floats:
        return newton_step(Point(self.spot.position, 0.0, self.spot.gradient, self.information))[0]

    @property
    def _is_in_the_noise(self) -> bool:
        """Whether many steps, all within a thousandth of a standard error, have got no nearer."""
        recent = [each.decrement for each in self.history[-16:]]
        return len(recent) == 16 and max(recent) < 1e-3 and min(recent[8:]) > min(recent[:8]) / 2

    def climb(self, tol: float, most: int) -> "Ascent":
        objective, length, has_restarted = self.objective, 0.0, False
        rough = objective.plain.likelihood.accuracy > 0
        tol, noise = (
            max(tol, 1e-3 * rough),
            1e-8 + 1e-13 * abs(self.spot.value) + 1e-5 * (rough or objective.problem.nodes > 1),
        )
        for _ in range(most + 1):
            spot, step = self.spot, self._step()
            decrement = float(step @ spot.gradient)
            self.history.append(
                Iteration(
                    spot.value, abs(decrement) ** 0.5, length, True, objective.vector(spot.position)
                )
            )
            self.converged = decrement < tol**2 or self._is_in_the_noise
            if self.converged:
                break
            # Where a likelihood is not concave, Laplace's approximation has poles to crawl up.
            if sum(each.step < 1e-2 and each.decrement > 30 for each in self.history[-12:]) > 9:
                break
            found, length = self._search(step, decrement, noise)
            if found is None:
                self.converged = decrement < 1e-5
                if self.converged or has_restarted:
                    break
                self.information, has_restarted = objective.rough_information(spot), True
                continue
            self.spot, move, change = (
                found,
                found.position - spot.position,
                spot.gradient - found.gradient,
            )
            expected = self.information @ move
            if decrement > 5 or length < 0.1 or len(self.history) % 15 == 0:
                self.information = objective.rough_information(found)
            else:  # Powell's (1978) damping keeps the update positive definite.
                if (ratio := (move @ change) / (move @ expected)) < 0.2:
                    change = expected + 0.8 / (1 - ratio) * (change - expected)
                self.information = (
                    self.information
                    + np.outer(change, change) / (move @ change)
                    - np.outer(expected, expected) / (move @ expected)
                )
        return self

    def _search(self, step: Floats, decrement: float, noise: float) -> tuple[Spot | None, float]:
        plain, spot = self.objective.plain, self.spot
        own, moves = spot.position[plain.dimension :], np.abs(step[plain.dimension :])
        length = longest_step(plain, spot.mode.vector, plain.expand(step[: plain.dimension]))
        length = float(
            np.min(0.8 * np.maximum(np.abs(own), 1.0) / (moves + 1e-300), initial=length)
        )
        for _ in range(25):
            trial = self.objective.at(spot.position + length * step)
            if trial is not None and trial.value >= spot.value + 1e-4 * length * decrement - noise:
                return trial, length
            length /= 2.5
        return None, 0.0

    def confirm(self, tol: float, most: int) -> "Ascent":
        """Take the true information, and go on if it shows a saddle or a longer way to the top."""
        for _ in range(6):
            exact = self.objective.information(
                self.spot, self.objective.rough_information(self.spot)
            )
            curvatures, axes = np.linalg.eigh(exact)
            if len(exact) and curvatures[0] < -1e-4:
                trials = (
                    self.objective.at(self.spot.position + size * axes[:, 0])
                    for size in (0.3, -0.3, 0.03, -0.03)
                )
                if higher := next(
                    (x for x in trials if x and x.value > self.spot.value + 1e-6), None
                ):
                    self.spot, self.information = higher, self.objective.rough_information(higher)
                    self.climb(1e-4, most)
                    continue
            start, self.information = (
                self.spot.position,
                positive_definite(exact + np.diag(1e-7 * self.objective.is_unitless)),
            )
            moved = self.climb(tol, most).spot.position - start
            self.information = exact
            if moved @ exact @ moved < 1e-5:
                break
            self.information = positive_definite(exact)
        return self
