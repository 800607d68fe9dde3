"""The families of the classical GLM: a kernel in the mean, which a dispersion may divide."""

from abc import abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dualglm.arrays import Floats, Tensor
from dualglm.model.families.base import Derivatives, Etas, Likelihood, Scores
from dualglm.model.families.distribution import Distribution
from dualglm.model.families.parameter import DISPERSION, MEAN, MEAN_PARAMETER, Parameter
from dualglm.model.links.base import Link
from dualglm.model.ops import NUMPY, Ops
from dualglm.model.outcomes import Outcomes


class Terms(NamedTuple):
    """Each row's kernel, with its score and information in η."""

    kernel: Floats
    score: Floats
    information: Floats


class InLogMean(NamedTuple):
    """A row's derivatives in log μ, where many families' are simplest."""

    score: Floats
    expected: Floats
    observed: Floats

    def in_predictor(self, link: Link, eta: Floats, observed: bool) -> tuple[Floats, Floats]:
        """Return the score and information in η, by the chain rule."""
        if link.name == "log":
            return self.score, self.observed if observed else self.expected
        slope = link.log_mean_slope(eta)
        if not observed:
            return self.score * slope, self.expected * slope**2
        information = self.observed * slope**2 - self.score * link.log_mean_curvature(eta)
        return self.score * slope, information


@dataclass(frozen=True)
class Classical(Distribution):
    """An exponential dispersion family (Jørgensen 1987).

    With no dispersion, its log density is its kernel. With `DISPERSION` among its auxiliaries, it
    is kernel / φ + normaliser(1 / φ), and the kernel is −½ the unit deviance.
    """

    is_unscaled: bool = field(default=False, kw_only=True)
    """Whether this is the family's kernel alone, with any dispersion left out."""

    is_orthogonal = True

    @abstractmethod
    def log_kernel(self, rows: Outcomes, etas: Etas, ops: Ops = NUMPY) -> Tensor:
        """Return the part of the log density that depends on the mean, at a dispersion of one."""

    @abstractmethod
    def terms(self, rows: Outcomes, etas: Etas, observed: bool) -> Terms:
        """Return the kernel, its score, and its observed or else its expected information."""

    @abstractmethod
    def variance_function(self, rows: Outcomes, etas: Etas) -> Floats:
        """Return the variance of y / trials, at a dispersion of one."""

    def saturated_kernel(self, rows: Outcomes) -> Tensor:
        """Return the kernel of a row that has a mean of its own."""
        return 0.0

    def log_normaliser(self, rows: Outcomes, precision: Tensor, ops: Ops = NUMPY) -> Tensor:
        """Return the part of the log density that depends on 1 / φ but not on the mean."""
        return ops.log(precision) / 2

    def normaliser_slopes(self, rows: Outcomes, precision: Tensor) -> tuple[Tensor, Tensor]:
        """Return the first two derivatives of `log_normaliser` in the log of the precision."""
        return 0.5, 0.0

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        return (MEAN_PARAMETER,) if self.is_unscaled else super().parameters

    @property
    def unscaled(self) -> Likelihood:
        return replace(self, is_unscaled=True) if self.has_dispersion else self

    @property
    def core(self) -> Likelihood:
        return self.unscaled

    @property
    def kernel(self) -> Likelihood:
        return self.unscaled if self.follows_r else self

    @property
    def information(self) -> str:
        return "observed" if self.has_dispersion and not self.follows_r else "expected"

    @property
    def is_set_by_means(self) -> bool:
        return self.family.discrete or self.scales_with_link

    def _terms(self, rows: Outcomes, etas: Etas, observed: bool) -> Terms:
        """On the canonical link the two kinds of information agree, and the expected is cheaper."""
        return self.terms(rows, etas, observed and self.link.name != self.family.canonical_link)

    def _precision(self, etas: Etas, ops: Ops = NUMPY) -> Tensor:
        return ops.exp(-etas[DISPERSION.name])

    def log_density(self, rows: Outcomes, etas: Etas, ops: Ops = NUMPY) -> Tensor:
        kernel = self.log_kernel(rows, etas, ops)
        if not self.has_dispersion:
            return kernel
        precision = self._precision(etas, ops)
        return precision * kernel + self.log_normaliser(rows, precision, ops)

    def saturated(self, rows: Outcomes, etas: Etas) -> Tensor:
        if not self.has_dispersion:
            return self.saturated_kernel(rows)
        return self.log_normaliser(rows, self._precision(etas))

    def scores(self, rows: Outcomes, etas: Etas) -> Scores:
        kernel, score, _ = self.terms(rows, etas, False)
        if not self.has_dispersion:
            return kernel, {MEAN: score}
        precision = self._precision(etas)
        scaled = precision * kernel
        slope, _ = self.normaliser_slopes(rows, precision)
        scores = {MEAN: precision * score, DISPERSION.name: -slope - scaled}
        return scaled + self.log_normaliser(rows, precision), scores

    def mean_derivatives(self, rows: Outcomes, etas: Etas, observed: bool = True) -> Derivatives:
        at = Derivatives.of_mean(*self._terms(rows, etas, observed))
        if not self.has_dispersion:
            return at
        at = at.times(self._precision(etas))
        return at._replace(value=at.value + self.saturated(rows, etas))

    def derivatives(self, rows: Outcomes, etas: Etas, observed: bool = True) -> Derivatives:
        if not self.has_dispersion:
            return self.mean_derivatives(rows, etas, observed)
        precision = self._precision(etas)
        scaled, score, information = (precision * x for x in self._terms(rows, etas, observed))
        slope, curvature = self.normaliser_slopes(rows, precision)
        name = DISPERSION.name
        return Derivatives(
            scaled + self.log_normaliser(rows, precision),
            {MEAN: score, name: -slope - scaled},
            {(MEAN, MEAN): information, (MEAN, name): score, (name, name): -curvature - scaled},
        )

    def working_weights(self, rows: Outcomes, etas: Etas) -> Floats:
        return self.terms(rows, etas, False).information / self.family_dispersion(etas)

    def variance(self, rows: Outcomes, etas: Etas) -> Floats:
        return self.variance_function(rows, etas) * self.family_dispersion(etas)

    def anscombe(self, mean: Floats, etas: Etas) -> tuple[Floats, Floats]:
        return mean, np.ones_like(mean)
