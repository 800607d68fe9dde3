"""The bases of likelihoods that are built on another, and the two that families themselves need."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Generic, TypeVar, cast

import numpy as np

from dualglm.arrays import Floats, Tensor
from dualglm.model.families.base import Derivatives, Etas, Likelihood, Scores, Tails
from dualglm.model.families.parameter import Parameter
from dualglm.model.families.traits import Objection, Traits
from dualglm.model.ops import NUMPY, Ops
from dualglm.model.outcomes import Outcomes

Fact = TypeVar("Fact")


class OfBase(Generic[Fact]):
    """This declares that one of a modifier's facts is whatever its base's is."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, modifier: Any, owner: type) -> Fact:
        return cast(Fact, self if modifier is None else getattr(modifier.base, self._name))


@dataclass(frozen=True)
class Modifier(Likelihood):
    """A distribution that is made from another, its base.

    It takes over only the base's description. Whatever depends on the distribution is a
    subclass's to give, or else has the default of any likelihood.
    """

    base: Likelihood

    accuracy = OfBase[float]()
    has_floor = OfBase[bool]()
    is_symbolic = OfBase[bool]()

    def around(self, base: Likelihood) -> Likelihood:
        """Modify another likelihood in the same way."""
        return self if base is self.base else replace(self, base=base)

    def at_edge(self, name: str) -> Likelihood:
        return self.around(self.base.at_edge(name))

    def log_constant(self, rows: Outcomes, ops: Ops = NUMPY) -> Tensor:
        return self.base.log_constant(rows, ops)

    def starts(self, rows: Outcomes) -> dict[str, float]:
        return self.base.starts(rows)

    @property
    def core(self) -> Likelihood:
        return self.around(self.base.core)

    @property
    def family(self) -> Traits:
        return self.base.family

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return self.base.parameters


class Wrapper(Modifier):
    """The base's own distribution, reached through other predictors. It answers as the base."""

    title = OfBase[str]()
    information = OfBase[str]()
    is_censored = OfBase[bool]()
    is_linear_model = OfBase[bool]()
    is_orthogonal = OfBase[bool]()
    is_set_by_means = OfBase[bool]()
    scales_with_link = OfBase[bool]()
    weights_multiply = OfBase[bool]()

    def filled(self, etas: Etas) -> Etas:
        """Return the base's predictors."""
        return etas

    def inner(self, rows: Outcomes, etas: Etas, ops: Ops = NUMPY) -> Etas:
        """Return the base's predictors for particular rows."""
        return self.filled(etas)

    def log_density(self, rows: Outcomes, etas: Etas, ops: Ops = NUMPY) -> Tensor:
        return self.base.log_density(rows, self.inner(rows, etas, ops), ops)

    def variance(self, rows: Outcomes, etas: Etas) -> Floats:
        return self.base.variance(rows, self.inner(rows, etas))

    def pearson_variance(self, rows: Outcomes, etas: Etas) -> Floats:
        return self.base.pearson_variance(rows, self.inner(rows, etas))

    def sample(self, rows: Outcomes, etas: Etas, random: np.random.Generator) -> Floats:
        return self.base.sample(rows, self.inner(rows, etas), random)

    def tails(self, rows: Outcomes, etas: Etas) -> Tails:
        return self.base.tails(rows, self.inner(rows, etas))

    def log_tails(self, rows: Outcomes, etas: Etas) -> Tails:
        return self.base.log_tails(rows, self.inner(rows, etas))

    def working_weights(self, rows: Outcomes, etas: Etas) -> Floats:
        return self.base.working_weights(rows, self.inner(rows, etas))

    def saturated(self, rows: Outcomes, etas: Etas) -> Tensor:
        return self.base.saturated(rows, self.inner(rows, etas))

    def mean(self, etas: Etas) -> Floats:
        return self.base.mean(self.filled(etas))

    def absorbing(self, etas: Etas, sds: Etas, tolerance: float) -> tuple[Etas, Etas]:
        return self.base.absorbing(etas, sds, tolerance)

    def mean_slope(self, name: str, etas: Etas) -> Floats:
        return self.base.mean_slope(name, self.filled(etas))

    def step(self, name: str, etas: Etas) -> Tensor:
        return self.base.step(name, self.filled(etas))

    def family_dispersion(self, etas: Etas) -> Tensor:
        return self.base.family_dispersion(self.filled(etas))

    def raw_residual(self, rows: Outcomes, etas: Etas) -> Floats:
        return self.base.raw_residual(rows, self.filled(etas))

    def anscombe(self, mean: Floats, etas: Etas) -> tuple[Floats, Floats]:
        return self.base.anscombe(mean, self.filled(etas))

    def effect_share(self, rows: Outcomes, etas: Etas) -> Tensor:
        return self.base.effect_share(rows, self.filled(etas))

    def conditioned(
        self, rows: Outcomes, etas: Etas, random: np.random.Generator | None = None
    ) -> tuple[Likelihood, Etas]:
        base, given = self.base.conditioned(rows, self.filled(etas), random)
        return self.around(base), given

    def is_atom(self, rows: Outcomes) -> Tensor:
        return self.base.is_atom(rows)

    def as_recorded(self, rows: Outcomes, y: Floats, random: np.random.Generator) -> Outcomes:
        return self.base.as_recorded(rows, y, random)

    def objections(self, rows: Outcomes) -> Iterator[Objection]:
        return self.base.objections(rows)

    def degeneracies(self, rows: Outcomes) -> Iterator[Objection]:
        return self.base.degeneracies(rows)

    @property
    def unscaled(self) -> Likelihood:
        return self.around(self.base.unscaled)

    @property
    def shares_limits(self) -> bool:
        return self.core is self or self.base.shares_limits


@dataclass(frozen=True)
class Held(Wrapper):
    """A likelihood with some of its parameters fixed."""

    held: tuple[tuple[str, float], ...]
    """Each such parameter's name and free value."""

    def filled(self, etas: Etas) -> Etas:
        return {**etas, **dict(self.held)}

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        return tuple(each for each in self.base.parameters if each.name not in dict(self.held))

    def scores(self, rows: Outcomes, etas: Etas) -> Scores:
        value, scores = self.base.scores(rows, self.filled(etas))
        return value, {each.name: scores[each.name] for each in self.parameters}

    def derivatives(self, rows: Outcomes, etas: Etas, observed: bool = True) -> Derivatives:
        if len(self.parameters) == 1:
            return self.mean_derivatives(rows, etas, observed)
        whole = self.base.derivatives(rows, self.filled(etas))
        held = dict(self.held).keys()
        scores = {name: score for name, score in whole.scores.items() if name not in held}
        information = {pair: each for pair, each in whole.information.items() if not held & pair}
        return Derivatives(whole.value, scores, information)

    def mean_derivatives(self, rows: Outcomes, etas: Etas, observed: bool = True) -> Derivatives:
        return self.base.mean_derivatives(rows, self.filled(etas), observed)

    @property
    def kernel(self) -> Likelihood:
        return self if self.base.kernel is self.base else self.base.kernel

    @property
    def core(self) -> Likelihood:
        is_own_core = len(self.parameters) == 1 and not self.base.shares_limits
        return self if is_own_core else self.base.core


def holding(likelihood: Likelihood, free_values: Mapping[str, float]) -> Likelihood:
    return Held(likelihood, tuple(free_values.items())) if free_values else likelihood


@dataclass(frozen=True)
class Edge(Wrapper):
    """The simpler family at an edge, made to leave out the same constant as the wider one.

    The engines compare log densities. With different constants, they would choose wrongly.
    """

    wider: Likelihood

    def _shift(self, rows: Outcomes, ops: Ops = NUMPY) -> Tensor:
        return self.base.log_constant(rows, ops) - self.wider.log_constant(rows, ops)

    def log_constant(self, rows: Outcomes, ops: Ops = NUMPY) -> Tensor:
        return self.wider.log_constant(rows, ops)

    def log_density(self, rows: Outcomes, etas: Etas, ops: Ops = NUMPY) -> Tensor:
        return self.base.log_density(rows, etas, ops) + self._shift(rows, ops)

    def saturated(self, rows: Outcomes, etas: Etas) -> Tensor:
        return self.base.saturated(rows, etas) + self._shift(rows)

    def scores(self, rows: Outcomes, etas: Etas) -> Scores:
        value, scores = self.base.scores(rows, etas)
        return value + self._shift(rows), scores

    def derivatives(self, rows: Outcomes, etas: Etas, observed: bool = True) -> Derivatives:
        at = self.base.derivatives(rows, etas, observed)
        return at._replace(value=at.value + self._shift(rows))

    def mean_derivatives(self, rows: Outcomes, etas: Etas, observed: bool = True) -> Derivatives:
        at = self.base.mean_derivatives(rows, etas, observed)
        return at._replace(value=at.value + self._shift(rows))
