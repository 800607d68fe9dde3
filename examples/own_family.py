"""A link and a family from outside the package. Each is one class, and serves both engines."""

from typing import Any

import numpy as np
from scipy import special

import dualglm as dg
from dualglm.families import Family, Ops, Outcomes


class Softplus(dg.links.Link):
    """μ = log(1 + exp η): additive for large means, and never negative."""

    name = "softplus"
    mean_range = (0.0, np.inf)

    def predictor(self, mean: Any) -> Any:
        return mean + np.log(-np.expm1(-mean))

    def mean(self, eta: Any, ops: Ops = dg.families.NUMPY) -> Any:
        return ops.softplus(eta)

    def slope(self, eta: Any) -> Any:
        return special.expit(eta)


class Geometric(Family):
    """Failures before the first success, with variance μ(1 + μ)."""

    name = "geometric"
    distribution = "Geometric(mean mu_i)"
    discrete = True

    def log_kernel(self, rows: Outcomes, eta: Any, auxiliary: Any, ops: Ops) -> Any:
        mean = self.link.mean(eta, ops)
        return ops.times(rows.y, ops.log(mean)) - (rows.y + 1) * ops.log1p(mean)

    def log_constant(self, rows: Outcomes, ops: Ops) -> Any:
        return 0.0

    def score_and_information(self, rows: Outcomes, eta: Any, auxiliary: Any) -> tuple[Any, Any]:
        slope, variance = self.link.slope(eta), self.variance(rows, eta, auxiliary)
        return (rows.y - self.link.mean(eta)) * slope / variance, slope**2 / variance

    def variance(self, rows: Outcomes, eta: Any, auxiliary: Any) -> Any:
        return self.link.mean(eta) * (1 + self.link.mean(eta))

    def sample(self, rows: Outcomes, eta: Any, auxiliary: Any, random: Any) -> Any:
        return random.geometric(1 / (1 + self.link.mean(eta))) - 1.0

    def tails(self, rows: Outcomes, eta: Any, auxiliary: Any) -> tuple[Any, Any]:
        failure = 1 / (1 + 1 / self.link.mean(eta))
        return 1 - failure**rows.y, failure ** (rows.y + 1)


spec = dg.Spec("y ~ hours", dg.datasets.load("fissures"), family="geometric")
print(dg.compare(spec, seed=1))
print(
    dg.fit(dg.Spec("y ~ tnf + ifn", dg.datasets.load("cells"), family=Geometric, link=Softplus()))
)
