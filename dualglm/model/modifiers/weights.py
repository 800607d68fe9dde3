"""The rows' weights, which every model applies to its family here and nowhere else."""

from dualglm.arrays import Floats, Tensor
from dualglm.model.families.base import (
    Derivatives,
    Etas,
    Likelihood,
    Mixture,
    Scores,
    is_one,
    weighted,
)
from dualglm.model.families.parameter import DISPERSION
from dualglm.model.families.wrappers import OfBase, Wrapper
from dualglm.model.ops import NUMPY, Ops
from dualglm.model.outcomes import Outcomes

WEIGHT = "(weight)"
"""This names the rows' weights among the predictors, where the mean depends on them."""


class Weighted(Wrapper):
    """A weight divides the dispersion if there is one, and else multiplies the log-likelihood."""

    mixture = OfBase[Mixture | None]()
    thresholds = OfBase[tuple[str, ...]]()
    held_in_tests = OfBase[tuple[str, ...]]()

    def inner(self, rows: Outcomes, etas: Etas, ops: Ops = NUMPY) -> Etas:
        if is_one(rows.weights) or not self.has_dispersion:
            return etas
        return {**etas, DISPERSION.name: etas[DISPERSION.name] - ops.log(rows.weights)}

    def _for_the_mean(self, etas: Etas) -> Etas:
        return self.inner(Outcomes(0.0, weights=etas.get(WEIGHT, 1.0)), etas)

    def mean(self, etas: Etas) -> Floats:
        return self.base.mean(self._for_the_mean(etas))

    def mean_slope(self, name: str, etas: Etas) -> Floats:
        return self.base.mean_slope(name, self._for_the_mean(etas))

    def raw_residual(self, rows: Outcomes, etas: Etas) -> Floats:
        return self.base.raw_residual(rows, self.inner(rows, etas))

    def _factor(self, rows: Outcomes) -> Tensor:
        return 1.0 if self.has_dispersion else rows.weights

    def log_density(self, rows: Outcomes, etas: Etas, ops: Ops = NUMPY) -> Tensor:
        return weighted(super().log_density(rows, etas, ops), self._factor(rows))

    def log_constant(self, rows: Outcomes, ops: Ops = NUMPY) -> Tensor:
        return weighted(self.base.log_constant(rows, ops), self._factor(rows))

    def total(self, rows: Outcomes, etas: Etas, counts: Floats) -> Floats:
        inner = self.inner(rows.as_column(), etas)
        return self.base.total(rows, inner, weighted(counts, self._factor(rows)))

    def scores(self, rows: Outcomes, etas: Etas) -> Scores:
        if is_one(rows.weights):
            return self.base.scores(rows, etas)
        at = Derivatives(*self.base.scores(rows, self.inner(rows, etas)), {})
        return at.times(self._factor(rows))[:2]

    def derivatives(self, rows: Outcomes, etas: Etas, observed: bool = True) -> Derivatives:
        at = self.base.derivatives(rows, self.inner(rows, etas), observed)
        return at.times(self._factor(rows))

    def mean_derivatives(self, rows: Outcomes, etas: Etas, observed: bool = True) -> Derivatives:
        at = self.base.mean_derivatives(rows, self.inner(rows, etas), observed)
        return at.times(self._factor(rows))

    def working_weights(self, rows: Outcomes, etas: Etas) -> Floats:
        return weighted(super().working_weights(rows, etas), self._factor(rows))

    def saturated(self, rows: Outcomes, etas: Etas) -> Tensor:
        return weighted(super().saturated(rows, etas), self._factor(rows))

    def variance(self, rows: Outcomes, etas: Etas) -> Floats:
        return super().variance(rows, etas) / self._factor(rows)

    def pearson_variance(self, rows: Outcomes, etas: Etas) -> Floats:
        return super().pearson_variance(rows, etas) / self._factor(rows)

    def excess_kurtosis(self, rows: Outcomes, etas: Etas) -> Tensor:
        return self.base.excess_kurtosis(rows, etas) / rows.weights

    def with_levels(self, labels: tuple[str, ...]) -> Likelihood:
        return self.around(self.base.with_levels(labels))

    @property
    def kernel(self) -> Likelihood:
        return self.around(self.base.kernel)

    @property
    def relatives(self) -> tuple[Likelihood, ...]:
        return tuple(map(self.around, self.base.relatives))

    @property
    def given_effects(self) -> Likelihood:
        return self.around(self.base.given_effects)
