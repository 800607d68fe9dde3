"""A further chance of a zero: zero inflation (Lambert 1992) and the hurdle (Mullahy 1986)."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from dualglm.arrays import Floats, Tensor
from dualglm.model.families.base import Derivatives, Etas, Likelihood, Scores, Tails
from dualglm.model.families.parameter import MEAN, Parameter
from dualglm.model.families.softmax_average import absorb_effects
from dualglm.model.families.traits import ALL_ZERO, Objection, Traits
from dualglm.model.families.wrappers import Modifier, OfBase, holding
from dualglm.model.modifiers.truncation import at_zero, log_zero_constant, truncated
from dualglm.model.ops import NUMPY, Ops
from dualglm.model.outcomes import Outcomes

ZERO = "zero"
_INFLATION = Parameter(ZERO, edge=0.0, is_fraction=True, formula=ZERO, symbol="pi", vague_width=2.5)
_HURDLE = Parameter(ZERO, is_fraction=True, formula=ZERO, symbol="pi")


def _shares(first: Tensor, second: Tensor) -> tuple[Floats, Floats, Floats]:
    """Return the shares of two exponentials in their sum, and the log of that sum."""
    gap = first - second
    of_first = np.exp(np.minimum(gap, 0.0))  # These two are over the larger exponential.
    of_second = np.exp(-np.maximum(gap, 0.0))
    total = of_first + of_second
    log_sum = np.maximum(first, second) + np.log1p(of_first * of_second)
    return of_first / total, of_second / total, log_sum


def _shares_of_zeros(y: Floats, first: Floats, second: Floats) -> tuple[Floats, Floats, Floats]:
    """This is `_shares`, where the first exponential is zero unless y is."""
    if np.shape(first) != second.shape or np.shape(y) != second.shape[-1:]:
        return _shares(np.where(y == 0, first, -np.inf), second)
    zeros = np.flatnonzero(y == 0)
    results = np.zeros(second.shape), np.ones(second.shape), second.copy()
    parts = _shares(first.take(zeros, axis=-1), second.take(zeros, axis=-1))
    for result, part in zip(results, parts, strict=True):
        result[..., zeros] = part
    return results


class _WithZeros(Modifier):
    """A row is zero with chance π, and otherwise follows the base."""

    scales_with_link = OfBase[bool]()

    @abstractmethod
    def _combined(self, rows: Outcomes, of_base: Derivatives, logit: Floats) -> Derivatives:
        """Add the zero part to the base's derivatives."""

    def _for_base(self, rows: Outcomes, ops: Ops = NUMPY) -> Outcomes:
        return rows

    def scores(self, rows: Outcomes, etas: Etas) -> Scores:
        of_base = Derivatives(*self.base.scores(self._for_base(rows), etas), {})
        return self._combined(rows, of_base, etas[ZERO])[:2]

    def derivatives(self, rows: Outcomes, etas: Etas, observed: bool = True) -> Derivatives:
        return self._combined(rows, self.base.derivatives(self._for_base(rows), etas), etas[ZERO])

    def mean_derivatives(self, rows: Outcomes, etas: Etas, observed: bool = True) -> Derivatives:
        of_base = self.base.mean_derivatives(self._for_base(rows), etas)
        return self._combined(rows, of_base, etas[ZERO]).in_mean()

    def degeneracies(self, rows: Outcomes) -> Iterator[Objection]:
        yield Objection(rows.y == 0, *ALL_ZERO)

    def is_atom(self, rows: Outcomes) -> Tensor:
        return self.family.discrete or rows.y == 0

    def working_weights(self, rows: Outcomes, etas: Etas) -> Floats:
        return special.expit(-etas[ZERO]) * self.base.working_weights(self._for_base(rows), etas)

    def absorbing(self, etas: Etas, sds: Etas, tolerance: float) -> tuple[Etas, Etas]:
        """The distribution is linear in π, so π's own average can stand for it."""
        return absorb_effects([ZERO], etas, sds, tolerance)

    def mean(self, etas: Etas) -> Floats:
        return special.expit(-etas[ZERO]) * self.base.mean(etas)

    def mean_slope(self, name: str, etas: Etas) -> Floats:
        if name == ZERO:
            return -special.expit(etas[ZERO]) * self.mean(etas)
        return special.expit(-etas[ZERO]) * self.base.mean_slope(name, etas)

    def variance(self, rows: Outcomes, etas: Etas) -> Floats:
        between = special.expit(etas[ZERO]) * self.base.mean(etas) ** 2
        return special.expit(-etas[ZERO]) * (self.base.variance(rows, etas) + between)

    def excess_kurtosis(self, rows: Outcomes, etas: Etas) -> Tensor:
        """The base's third cumulant is taken to be its variance, as a Poisson's is."""
        chance = special.expit(etas[ZERO])
        variance = self.base.variance(rows, etas)
        gap = chance * self.base.mean(etas)
        fourth = (3 + self.base.excess_kurtosis(rows, etas)) * variance**2
        of_base = fourth + 4 * gap * variance + 6 * gap**2 * variance + gap**4
        total = chance * self.mean(etas) ** 4 + (1 - chance) * of_base
        return total / self.variance(rows, etas) ** 2 - 3

    def sample(self, rows: Outcomes, etas: Etas, random: np.random.Generator) -> Floats:
        y = self.base.sample(rows, etas, random)
        return np.where(random.random(y.shape) < special.expit(etas[ZERO]), 0.0, y)

    def _tails(self, rows: Outcomes, below: Floats, above: Floats, logit: Floats) -> Tails:
        rest = special.expit(-logit)
        return np.where(rows.y > 0, special.expit(logit) + rest * below, 0.0), rest * above


class Inflated(_WithZeros):
    """A zero is either structural, with chance π, or an ordinary one from the base."""

    @property
    def title(self) -> str:
        return f"zero-inflated {self.base.title}"

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        return *self.base.parameters, _INFLATION

    @property
    def core(self) -> Likelihood:
        return self.base.core

    @property
    def relatives(self) -> tuple[Likelihood, ...]:
        return (Hurdle.of(self.base),)

    def at_edge(self, name: str) -> Likelihood:
        return self.base if name == ZERO else super().at_edge(name)

    def log_density(self, rows: Outcomes, etas: Etas, ops: Ops = NUMPY) -> Tensor:
        ordinary = self.base.log_density(rows, etas, ops)
        is_zero = rows.y < 0.5
        structural = etas[ZERO] - log_zero_constant(self.base, rows, ops)
        either = structural + ops.softplus(ops.where(is_zero, ordinary - structural, 0.0))
        return ops.where(is_zero, either, ordinary) - ops.softplus(etas[ZERO])

    def _combined(self, rows: Outcomes, of_base: Derivatives, logit: Floats) -> Derivatives:
        shifted = logit - log_zero_constant(self.base, rows)
        # These are the chances of the two kinds, given the row's response.
        structural, ordinary, either = _shares_of_zeros(rows.y, shifted, of_base.value)
        chance, rest, log_total = _shares(logit, 0.0)
        scores = {name: ordinary * score for name, score in of_base.scores.items()}
        information = {
            (a, b): ordinary * each - structural * scores[a] * of_base.scores[b]
            for (a, b), each in of_base.information.items()
        }
        if information:
            information |= {(name, ZERO): structural * score for name, score in scores.items()}
            information[ZERO, ZERO] = chance * rest - ordinary * structural
        return Derivatives(either - log_total, scores | {ZERO: structural - chance}, information)

    def working_weights(self, rows: Outcomes, etas: Etas) -> Floats:
        """Some information is lost, because a zero may be of either kind."""
        log_zero, scores = self.base.scores(at_zero(rows), etas)
        log_zero = log_zero + log_zero_constant(self.base, rows)
        structural = special.expit(etas[ZERO] - log_zero)
        lost = special.expit(-etas[ZERO]) * np.exp(log_zero) * structural * scores[MEAN] ** 2
        return np.maximum(super().working_weights(rows, etas) - lost, 0.0)

    def saturated(self, rows: Outcomes, etas: Etas) -> Tensor:
        return self.base.saturated(rows, etas)

    def tails(self, rows: Outcomes, etas: Etas) -> Tails:
        return self._tails(rows, *self.base.tails(rows, etas), etas[ZERO])


@dataclass(frozen=True)
class Hurdle(_WithZeros):
    """Every zero comes from the zero part, and the base cannot give one."""

    untruncated: Likelihood
    """The family as the user named it."""

    @classmethod
    def of(cls, likelihood: Likelihood) -> "Hurdle":
        family = likelihood.family
        is_count = family.discrete and not (family.excludes_zero or family.has_trials)
        return cls(truncated(likelihood) if is_count else likelihood, likelihood)

    @property
    def family(self) -> Traits:
        return self.untruncated.family

    @property
    def title(self) -> str:
        return f"hurdle {self.base.title.removeprefix('truncated ')}"

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        return *self.base.parameters, _HURDLE

    @property
    def core(self) -> Likelihood:
        return holding(Hurdle.of(self.untruncated.core), {ZERO: 0.0})

    def at_edge(self, name: str) -> Likelihood:
        return Hurdle.of(self.untruncated.at_edge(name))

    def _for_base(self, rows: Outcomes, ops: Ops = NUMPY) -> Outcomes:
        """Replace each zero by a response that the base allows. Its result is never used."""
        return replace(rows, y=ops.where(rows.y > 0, rows.y, 1.0 if self.family.discrete else 0.5))

    def objections(self, rows: Outcomes) -> Iterator[Objection]:
        y = np.where(rows.y == 0, self._for_base(rows).y, rows.y)
        return self.untruncated.objections(replace(rows, y=y))

    def degeneracies(self, rows: Outcomes) -> Iterator[Objection]:
        yield from super().degeneracies(rows)
        yield Objection(
            rows.y > 0,
            "is never zero",
            "A hurdle needs zeros: leave it out, and for counts that cannot be zero use a "
            "truncated family.",
        )

    def log_density(self, rows: Outcomes, etas: Etas, ops: Ops = NUMPY) -> Tensor:
        log_zero, log_rest = ops.log_sigmoids(etas[ZERO])
        positive = log_rest + self.base.log_density(self._for_base(rows, ops), etas, ops)
        return ops.where(rows.y > 0, positive, log_zero)

    def log_constant(self, rows: Outcomes, ops: Ops = NUMPY) -> Tensor:
        return ops.where(rows.y > 0, self.base.log_constant(self._for_base(rows, ops), ops), 0.0)

    def saturated(self, rows: Outcomes, etas: Etas) -> Tensor:
        return np.where(rows.y > 0, self.base.saturated(self._for_base(rows), etas), 0.0)

    def _combined(self, rows: Outcomes, of_base: Derivatives, logit: Floats) -> Derivatives:
        positive = rows.y > 0
        value, scores, information = of_base.where(positive)
        log_zero, log_rest = NUMPY.log_sigmoids(logit)
        chance = np.exp(log_zero)
        rest = np.exp(log_rest)
        return Derivatives(
            value + np.where(positive, log_rest, log_zero),
            scores | {ZERO: np.where(positive, -chance, rest)},
            information | {(ZERO, ZERO): chance * rest + np.zeros(value.shape)},
        )

    def tails(self, rows: Outcomes, etas: Etas) -> Tails:
        below, above = self.base.tails(self._for_base(rows), etas)
        return self._tails(rows, below, np.where(rows.y > 0, above, 1.0), etas[ZERO])
