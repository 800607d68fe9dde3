"""Scales on which intervals are built, and quantities that can stand in for the mean."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from dualglm.arrays import Floats
from dualglm.model.families.base import Etas, Likelihood


class IntervalScale(NamedTuple):
    """A monotone transformation under which a symmetric interval is built, and its inverse."""

    forward: Callable[[Floats], Floats]
    backward: Callable[[Floats], Floats]
    slope: Callable[[Floats], Floats] = np.ones_like
    """Of `backward`; needed only for differences."""

    def around(self, centres: Floats, margins: Floats) -> Floats:
        """Return the lower and upper limits, from centres and margins that are on this scale."""
        return self.backward(centres[:, None] + np.outer(margins, [-1, 1]))


NATURAL = IntervalScale(lambda value: value, lambda value: value)
LOG = IntervalScale(lambda value: np.log(np.abs(value)), np.exp, np.exp)
LOGIT = IntervalScale(special.logit, special.expit)


class Measure(NamedTuple):
    of: Callable[[Likelihood, Etas], Floats]
    scale: IntervalScale
    words: str
    grows_with_exposure: bool = False
