"""How a problem's log-likelihood is found: as a sum over rows, or with effects integrated out."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import ClassVar

import numpy as np

from dualglm.arrays import Floats
from dualglm.mle.optimiser.point import FEW_ROUNDINGS, Point
from dualglm.model.data.rows import Block, Rows
from dualglm.model.families.base import Likelihood
from dualglm.model.families.parameter import MEAN
from dualglm.model.families.traits import slack
from dualglm.model.integration.information import information
from dualglm.model.integration.joint import JointRows
from dualglm.model.integration.mode import Mode
from dualglm.model.integration.modes import ModeSearch
from dualglm.model.integration.partitioned import modes_over
from dualglm.model.integration.rules import Rule
from dualglm.model.layout import Layout
from dualglm.results.uncertainty.parameters import Parameters

RowTerm = Callable[[Block, Floats], tuple[Floats, Floats, Floats]]
"""This adds to each row's log-likelihood, and returns a value, score and information in η."""

_INTEGRAL_NOISE = 1e-5  # The search for a mode leaves this much error in the value.
_INTEGRAL_FLOOR = 1e-8  # It leaves this much in a Newton decrement.


@dataclass(frozen=True)
class Objective(ABC):
    """A log-likelihood, as a function of the vector with every sd and correlation held."""

    rows: Rows
    likelihood: Likelihood
    layout: Layout

    root_tolerance: ClassVar[float] = 2e-5
    """The root of a likelihood ratio is worth finding to within this."""
    profile_steps: ClassVar[tuple[float, ...]] = (1.5, 3.5)
    """A profile is drawn through points so many errors out. Each costs a refit."""

    @abstractmethod
    def at(self, vector: Floats, observed: bool, with_information: bool) -> Point:
        """Return the value and its derivatives in the whole vector."""

    def log_likelihood(self, point: Parameters, value: float) -> float:
        """Add the constants to the value at a maximum."""
        return float(point.log_likelihoods(self.rows, np.array([value]))[0])


@dataclass(frozen=True)
class RowSum(Objective):
    """The rows are independent, so the log-likelihood is their sum."""

    row_term: RowTerm | None

    root_tolerance = 1e-6
    profile_steps = (1.0, 2.0, 3.5)

    def at(self, vector: Floats, observed: bool, with_information: bool) -> Point:
        model = self.likelihood, self.layout, self.row_term  # A worker is not sent the rows.
        return self.rows.sum(partial(_in_block, *model, vector, observed, with_information))

    def log_likelihood(self, point: Parameters, value: float) -> float:
        """The value may lack a dispersion or have Firth's penalty, so the rows are summed anew."""
        if point.likelihood.dispersion(point.free_auxiliaries) == 0:
            return np.inf
        return float(point.log_likelihoods(self.rows)[0])


@dataclass(frozen=True)
class ModeIntegral(Objective):
    """The effects are integrated out by a rule that starts from their mode."""

    held: Mapping[str, float]
    rule: Rule

    @cached_property
    def modes(self) -> ModeSearch:
        return modes_over(self.rows, self.layout.latent)

    @np.errstate(all="ignore")
    def at(self, vector: Floats, observed: bool, with_information: bool) -> Point:
        layout = self.layout.without_terms
        rule = self.rule
        shapes = self.layout.latent.shapes(self.held)

        def totals(mode: Mode, block: Block) -> tuple[float, Floats, Floats]:
            marginal = rule.marginal(mode)
            score = layout.gradient(block, marginal.scores)
            return marginal.value, score, information(mode, layout, block)

        try:
            found = self.modes.at(self.likelihood, partial(layout.etas, vector=vector), shapes)
            value, score, curvature = found.sum(totals)
        except np.linalg.LinAlgError:
            return Point.invalid(vector)
        return Point(vector, value, score, curvature, _INTEGRAL_NOISE, _INTEGRAL_FLOOR)


@dataclass(frozen=True)
class BasisIntegral(Objective):
    """Every term is a curve or a ridge, so Laplace's approximation needs only sums over rows."""

    held: Mapping[str, float]

    @cached_property
    def joint(self) -> JointRows:
        return JointRows(self.rows, self.likelihood, self.layout)

    @np.errstate(all="ignore")
    def at(self, vector: Floats, observed: bool, with_information: bool) -> Point:
        if (peak := self.joint.find(self.joint.span(vector, self.held))) is None:
            return Point.invalid(vector)
        score, _ = peak.slopes(self.joint.through_weights(peak))
        return Point(vector, peak.value, score, peak.information, _INTEGRAL_NOISE, _INTEGRAL_FLOOR)


def _in_block(
    likelihood: Likelihood,
    layout: Layout,
    row_term: RowTerm | None,
    vector: Floats,
    observed: bool,
    with_information: bool,
    block: Block,
) -> Point:
    family = likelihood.family
    rows = block.outcomes
    block = block.widened()
    etas = layout.etas(block, vector)
    eta = etas[MEAN]
    nearest = float(slack(family, eta).min(initial=np.inf)) if family.walls else np.inf
    if not nearest > 0:
        return Point.invalid(vector, nearest)
    derivatives = likelihood.derivatives(rows, etas, observed)
    values, scores, curvatures = derivatives.times(rows.frequencies)
    if row_term is not None:
        more_value, more_score, more_information = row_term(block, eta)
        values = values + more_value
        scores = {**scores, MEAN: scores[MEAN] + more_score}
        curvatures = {**curvatures, (MEAN, MEAN): curvatures[MEAN, MEAN] + more_information}
    if not np.isfinite(value := values.sum()):
        return Point.invalid(vector, nearest)
    weights = curvatures[MEAN, MEAN]
    # η is uncertain by a few roundings of its parts, and the value and score inherit that.
    blur = np.abs(eta) + (np.abs(block.offset) + (1.0 if family.link.unitless else 0.0))
    blur *= FEW_ROUNDINGS
    floor = np.abs(weights) @ (blur * blur)
    return Point(
        vector,
        value,
        layout.gradient(block, scores),
        layout.information(block, curvatures) if with_information else np.zeros(()),
        noise=FEW_ROUNDINGS * np.abs(values).sum() + np.abs(scores[MEAN]) @ blur + floor,
        floor=floor,
        slack=nearest,
        least_information=weights.min(initial=np.inf),
        most_information=weights.max(initial=-np.inf),
    )
