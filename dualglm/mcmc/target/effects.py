"""Normal effects, each sampled about its normal approximation given the other parameters.

With w and r a row's working weight and response, frozen at the mode, and q = w + sd⁻², the effect
is w (r − η) / q + u / √q. That is centred where the data say much, and not where they say little.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dualglm.arrays import Floats
from dualglm.model.data.rows import Block
from dualglm.model.families.parameter import MEAN
from dualglm.model.families.quadrature import conditional_modes
from dualglm.model.likelihoods.base import Likelihood

Backward = Callable[[Floats], tuple[Floats, Floats]]
"""From the score in η after the effects, to that before them and the gradient in u."""


@dataclass(frozen=True)
class RowEffects:
    place: int
    """Of the log sd, in the parameter vector."""
    weights: Floats
    pulls: Floats
    """w × r."""

    @classmethod
    def of(
        cls, given: Likelihood, block: Block, eta: Floats, place: int, sd: float
    ) -> "RowEffects":
        rows, family = block.outcomes, given.family
        with np.errstate(all="ignore"):
            own = eta + conditional_modes(family, rows, eta, np.full(len(eta), sd))[0]  # type: ignore[arg-type]
            _, scores, information = given.derivatives(rows, {MEAN: own}, observed=family.concave)
        weights = information[MEAN, MEAN]
        return cls(place, weights, weights * own + scores[MEAN])

    @property
    def size(self) -> int:
        return len(self.weights)

    def forward(
        self, eta: Floats, vector: Floats, u: Floats, slopes: Floats
    ) -> tuple[Floats, float, Backward]:
        """η with the effects, and their log density. The way back adds to the vector's `slopes`."""
        log_sd = vector[self.place]
        precision = float(np.exp(-2 * log_sd))
        variance = 1 / (self.weights + precision)
        width, centres = np.sqrt(variance), (self.pulls - self.weights * eta) * variance
        effects = centres + u * width
        squares = precision * effects.dot(effects)

        def backward(score: Floats) -> tuple[Floats, Floats]:
            pull = score - precision * effects
            damped = pull * variance
            moved = damped.dot(centres + effects) + variance.sum()
            slopes[self.place] += precision * moved + squares - len(u)
            return score - damped * self.weights, pull * width

        return eta + effects, np.log(width).sum() - squares / 2 - len(u) * log_sd, backward
