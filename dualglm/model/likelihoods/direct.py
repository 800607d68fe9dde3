"""Families that are not adapted from a public `Family`, but give a likelihood themselves."""

from abc import ABC, abstractmethod

from dualglm.model.families.traits import Traits
from dualglm.model.likelihoods.base import Likelihood
from dualglm.model.likelihoods.wrappers import holding


class Recipe(Traits, ABC):
    """A family that makes its own likelihood, and so may have any number of parameters."""

    is_classic = False

    @abstractmethod
    def as_likelihood(self) -> Likelihood: ...


class DirectFamily(Recipe, Likelihood):
    @property
    def family(self) -> Traits:
        return self

    def as_likelihood(self) -> Likelihood:
        return self

    @property
    def core(self) -> Likelihood:
        return holding(self, {each.name: 0.0 for each in self.parameters[1:]})
