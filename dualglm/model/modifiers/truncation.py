"""Counts that are seen only when they are not zero."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from dualglm.arrays import Floats, Tensor
from dualglm.model.families.base import Derivatives, Etas, Likelihood, Scores, Tails
from dualglm.model.families.negative_binomial import NegativeBinomial
from dualglm.model.families.parameter import MEAN
from dualglm.model.families.poisson import TruncatedPoisson
from dualglm.model.families.saturation import peak_density
from dualglm.model.families.traits import FAMILIES, Objection, Traits
from dualglm.model.families.wrappers import Modifier
from dualglm.model.ops import NUMPY, Ops
from dualglm.model.outcomes import Outcomes

_LEAST_ETA = -300.0
"""A rate of zero makes a one certain. That limit is reached long before the rate underflows."""
_LEAST_VARIANCE = 1e-15
_LARGEST_COUNT = 2.0**52
_ZERO = Outcomes(np.float64(0))


def at_zero(rows: Outcomes) -> Outcomes:
    return Outcomes(0.0 * rows.y, rows.trials)


def log_zero_constant(base: Likelihood, rows: Outcomes, ops: Ops = NUMPY) -> Tensor:
    return base.log_constant(Outcomes(np.float64(0), rows.trials), ops)


def truncated(base: Likelihood) -> Likelihood:
    """Return a count's likelihood given that it is not zero, in closed form if it has one."""
    family = base.family
    if family.without_zeros is not None:
        return FAMILIES[family.without_zeros](family.link).as_likelihood()
    return Truncated(base)


class Truncated(Modifier):
    """The base's chances, divided by its chance of a count above zero."""

    def around(self, base: Likelihood) -> Likelihood:
        return self if base is self.base else truncated(base)

    @property
    def title(self) -> str:
        return f"truncated {self.base.title}"

    def _floored(self, etas: Etas, ops: Ops = NUMPY) -> Etas:
        if not self.family.link.unitless:
            return etas
        return {**etas, MEAN: ops.where(etas[MEAN] < _LEAST_ETA, _LEAST_ETA, etas[MEAN])}

    def _log_zero(self, rows: Outcomes, etas: Etas, ops: Ops = NUMPY) -> Tensor:
        density = self.base.log_density(at_zero(rows), etas, ops)
        return density + log_zero_constant(self.base, rows, ops)

    def _seen(self, etas: Etas) -> Floats:
        return -np.expm1(self._log_zero(_ZERO, etas))

    def log_density(self, rows: Outcomes, etas: Etas, ops: Ops = NUMPY) -> Tensor:
        etas = self._floored(etas, ops)
        log_seen = ops.log1mexp(self._log_zero(rows, etas, ops))
        return self.base.log_density(rows, etas, ops) - log_seen

    def _divided(self, rows: Outcomes, of_base: Callable[[Outcomes], Derivatives]) -> Derivatives:
        """Combine the base's derivatives at the response with those at zero."""
        seen = of_base(rows)
        zero = of_base(at_zero(rows))
        log_zero = zero.value + log_zero_constant(self.base, rows)
        odds = 1 / np.expm1(-log_zero)
        added = {name: odds * score for name, score in zero.scores.items()}
        scores = {name: score + added[name] for name, score in seen.scores.items()}
        information = {
            (a, b): each + odds * zero.between(a, b) - added[a] * ((1 + odds) * zero.scores[b])
            for (a, b), each in seen.information.items()
        }
        return Derivatives(seen.value - NUMPY.log1mexp(log_zero), scores, information)

    def scores(self, rows: Outcomes, etas: Etas) -> Scores:
        return self._divided(rows, lambda each: Derivatives(*self.base.scores(each, etas), {}))[:2]

    def derivatives(self, rows: Outcomes, etas: Etas, observed: bool = True) -> Derivatives:
        return self._divided(rows, lambda each: self.base.derivatives(each, etas))

    def mean_derivatives(self, rows: Outcomes, etas: Etas, observed: bool = True) -> Derivatives:
        return self._divided(rows, lambda each: self.base.mean_derivatives(each, etas))

    def mean(self, etas: Etas) -> Floats:
        etas = self._floored(etas)
        return self.base.mean(etas) / self._seen(etas)

    def variance(self, rows: Outcomes, etas: Etas) -> Floats:
        mean = self.base.mean(etas)
        seen = self._seen(etas)
        mean_square = (self.base.variance(rows, etas) + mean**2) / seen
        return np.maximum(mean_square - (mean / seen) ** 2, _LEAST_VARIANCE)

    def working_weights(self, rows: Outcomes, etas: Etas) -> Floats:
        """Truncation leaves the score the same multiple of the residual as it was."""
        multiple = self.base.mean_slope(MEAN, etas) / self.base.variance(rows, etas)
        return multiple**2 * self.variance(rows, etas)

    def saturated(self, rows: Outcomes, etas: Etas) -> Tensor:
        return peak_density(self, rows, etas, least=1)

    def tails(self, rows: Outcomes, etas: Etas) -> Tails:
        below, above = self.base.tails(rows, etas)
        seen = self._seen(etas)
        between = np.where(rows.y > 1, np.maximum(below - (1 - seen), 0.0), 0.0)
        return between / seen, above / seen

    def sample(self, rows: Outcomes, etas: Etas, random: np.random.Generator) -> Floats:
        """A zero may be all but certain, so it is drawn again by inverting the upper tail."""
        y = np.array(self.base.sample(rows, etas, random))
        zero = y == 0
        of_zeros = {name: np.broadcast_to(eta, y.shape)[zero] for name, eta in etas.items()}
        target = random.random(zero.sum()) * self._seen(of_zeros)

        def is_short(count: Floats) -> Tensor:
            return self.base.tails(Outcomes(count), of_zeros)[1] > target

        low = np.zeros(len(target))
        high = np.ones(len(target))
        while (short := is_short(high) & (high < _LARGEST_COUNT)).any():
            low = np.where(short, high, low)
            high = np.where(short, 2 * high, high)
        while np.any(high - low > 1):
            middle = np.ceil((low + high) / 2)
            short = is_short(middle) & (middle < high)
            low = np.where(short, middle, low)
            high = np.where(short, high, middle)
        y[zero] = high
        return y


@dataclass(frozen=True)
class TruncatedNegativeBinomial(Truncated, Traits):
    """The link acts on the untruncated mean."""

    base: Likelihood = field(init=False)

    name = "truncated_negative_binomial"
    distribution = "TruncatedNegativeBinomial(rate mu_i, theta)"
    concave_links = ("log",)
    only_link = "log"
    discrete = True
    excludes_zero = True

    def __post_init__(self) -> None:
        vars(self)["base"] = NegativeBinomial(self.link)

    @property
    def family(self) -> Traits:
        return self

    def as_likelihood(self, follows_r: bool = False) -> Likelihood:
        return self

    def objections(self, rows: Outcomes) -> Iterator[Objection]:
        return TruncatedPoisson(self.link).objections(rows)
