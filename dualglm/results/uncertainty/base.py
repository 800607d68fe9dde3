"""The interface through which each derived quantity is written once for both engines."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from dualglm.arrays import Floats, Integers
from dualglm.model.data.rows import Block
from dualglm.model.families.base import Etas
from dualglm.model.layout import Layout
from dualglm.model.outcomes import Outcomes
from dualglm.results.uncertainty.measures import NATURAL, IntervalScale
from dualglm.results.uncertainty.parameters import Parameters

SUMMARY_COLUMNS = ("estimate", "se", "lower", "upper")
LIMITS = ["estimate", "lower", "upper"]
BAND = [0, 2, 3]
"""These are the places of those columns in a summary."""


def equal_tails(level: float) -> list[float]:
    """The probabilities below the two ends of an equal-tail interval."""
    return [(1 - level) / 2, (1 + level) / 2]


class Uncertainty(ABC):
    @property
    @abstractmethod
    def centre(self) -> Parameters:
        """The estimate, or the posterior mean with the median of the auxiliary."""

    @property
    @abstractmethod
    def values(self) -> Parameters:
        """The values at which `summarise` evaluates a quantity."""

    @property
    @abstractmethod
    def plausible(self) -> Parameters:
        """A predicted probability is averaged over these: the estimate, or some draws."""

    @abstractmethod
    def changed(self, **fields: Any) -> "Uncertainty":
        """With these fields of its `Parameters` replaced."""

    @abstractmethod
    def within(self, layout: Layout) -> "Uncertainty":
        """Return the same for a quantity that depends on no other parameters than these."""

    @property
    @abstractmethod
    def width(self) -> int:
        """How many `values` there are."""

    @abstractmethod
    def summarise(self, values: Floats, level: float, scale: IntervalScale = NATURAL) -> Floats:
        """Estimate, standard error and limits, for each row of a quantity at `self.values`."""

    @abstractmethod
    def for_rows(self, block: Block) -> tuple["Uncertainty", Block]:
        """Give each row its own effect in any series, with the uncertainty of a forecast."""

    @abstractmethod
    def summarise_rows(self, block: Block, level: float, means: bool) -> Floats:
        """The same for each row's mean, or else its η."""

    @abstractmethod
    def own_etas(self, block: Block) -> Etas:
        """A point estimate of the predictors, for rows of the fit."""

    @abstractmethod
    def replicates(self, count: int, random: np.random.Generator, vary: bool) -> Parameters:
        """Values to simulate from. An estimate stays fixed unless told to `vary`."""

    @abstractmethod
    def mean_total(self, block: Block, weights: Floats) -> Floats:
        """The weighted sum of the rows' means, in a form that adds up over blocks."""

    @abstractmethod
    def at_values(self, totals: Floats) -> Floats:
        """Rows of `mean_total`, as quantities at `self.values`."""

    @abstractmethod
    def contrasts(
        self, values: Floats, pairs: Integers, level: float, scale: IntervalScale, adjust: str
    ) -> Floats:
        """Summarise the later less the earlier row of each pair, taken on the scale.

        `adjust` names the allowance for their number. An estimate adds a column of p-values.
        """

    @abstractmethod
    def explain_errors(self, values: Floats) -> None:
        """Warn if some of these quantities have no finite error, unless the fit's notes say so."""

    def explain_rows(self, estimates: Floats, errors: Floats) -> None:  # noqa: B027
        """Warn of any predictions that have no error because the covariance is partly unknown."""

    def new_observations(
        self, block: Block, rows: Outcomes, means: Floats, level: float
    ) -> Floats | None:
        """Summarise new responses from the summary of their means, unless that takes simulation."""
        return None


def ordered(estimates: Floats, errors: Floats, ends: Floats) -> Floats:
    lower, upper = ends.min(axis=1), ends.max(axis=1)
    # An interval that crosses a pole of the link holds every large value of either sign.
    slack = 1e-9 * np.abs(np.nan_to_num(estimates))
    split = (estimates < lower - slack) | (estimates > upper + slack)
    return np.column_stack(
        [estimates, errors, np.where(split, -np.inf, lower), np.where(split, np.inf, upper)]
    )
