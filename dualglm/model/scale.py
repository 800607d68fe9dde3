"""How a model treats the dispersion that multiplies its variance."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Scale:
    known: float | None
    """It is None if the residuals estimate it, and one if the likelihood has all the variance."""
    statistic: str = "Pearson"
    is_quasi: bool = False
    """Whether the variance is rescaled in a way that no likelihood describes."""
    is_profiled: bool = False
    """Whether it is a parameter that, as in R, IRLS leaves out and estimates afterwards."""

    def estimate(self, deviance: float, pearson: float, df: int) -> float:
        if self.known is not None:
            return self.known
        return (deviance if self.statistic == "deviance" else pearson) / df if df else math.nan

    def error_df(self, df: int) -> float:
        return df if self.known is None else math.inf

    def temperature(self, dispersion: float) -> float:
        """Return what a posterior divides the log-likelihood by."""
        return dispersion if self.is_quasi else 1.0
