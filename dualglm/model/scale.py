"""How a model treats the dispersion that multiplies its variance."""

import math
from dataclasses import dataclass
from typing import ClassVar


@dataclass(frozen=True)
class Scale:
    known: float | None
    """None if it is estimated from the residuals."""
    statistic: str = "Pearson"

    is_quasi: ClassVar[bool] = False
    is_profiled: ClassVar[bool] = False

    def estimate(self, deviance: float, pearson: float, df: int) -> float:
        if self.known is not None:
            return self.known
        return (deviance if self.statistic == "deviance" else pearson) / df if df else math.nan

    def error_df(self, df: int) -> float:
        return df if self.known is None else math.inf

    def temperature(self, dispersion: float) -> float:
        """What a posterior divides the log-likelihood by."""
        return dispersion if self.is_quasi else 1.0


class Known(Scale):
    """Given, or one because the likelihood's own parameters describe all the variance."""


class Estimated(Scale):
    """A parameter of the likelihood which, as in R, IRLS leaves out and estimates afterwards."""

    is_profiled = True


class Quasi(Scale):
    """The variance is rescaled in a way that no likelihood describes."""

    is_quasi = True
