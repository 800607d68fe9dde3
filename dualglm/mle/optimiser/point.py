"""A log-likelihood's value and derivatives at one place."""

from dataclasses import dataclass

import numpy as np

from dualglm.arrays import Floats

FEW_ROUNDINGS = 8 * float(np.finfo(float).eps)


@dataclass(frozen=True)
class Point:
    """A problem evaluated somewhere. The derivatives are within the problem's basis."""

    vector: Floats
    value: float
    score: Floats
    information: Floats
    noise: float = 0.0
    """This is how far rounding may have moved the value."""
    floor: float = 0.0
    """This is the least Newton decrement that rounding allows."""
    slack: float = np.inf
    """This is the least distance from a row's η to a wall."""
    observed: bool = False
    stale: bool = False
    """This says whether the information was borrowed from elsewhere."""
    least_information: float = 0.0
    most_information: float = np.inf
    """These two bound the information that any one row has about its η."""

    @classmethod
    def invalid(cls, vector: Floats, slack: float = np.inf) -> "Point":
        """Return a point at which there is no likelihood."""
        return cls(vector, -np.inf, np.zeros(0), np.zeros((0, 0)), slack=slack)

    @property
    def valid(self) -> bool:
        return bool(np.isfinite(self.value + self.score.sum() + self.information.sum()))

    @property
    def common_weight(self) -> float:
        """This is each row's information if all have the same, as in a linear model, or NaN."""
        return self.least_information if self.least_information == self.most_information else np.nan

    @property
    def is_unobstructed(self) -> bool:
        """Say whether Newton's step is safe: there is no wall, and the information is fresh."""
        return self.slack == np.inf and not self.stale

    def __add__(self, other: "Point") -> "Point":
        """Join the evaluations of two sets of rows."""
        if not np.isfinite(self.value + other.value):
            return Point.invalid(self.vector, min(self.slack, other.slack))
        return Point(
            self.vector,
            self.value + other.value,
            self.score + other.score,
            self.information + other.information,
            self.noise + other.noise,
            self.floor + other.floor,
            min(self.slack, other.slack),
            least_information=min(self.least_information, other.least_information),
            most_information=max(self.most_information, other.most_information),
        )
