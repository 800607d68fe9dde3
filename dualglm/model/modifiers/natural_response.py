"""A floor under a binomial's chance, for subjects that respond without any dose (Abbott 1925)."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from dualglm.arrays import Floats, Tensor
from dualglm.model.families.base import Derivatives, Differentiated, Etas, Likelihood, Tails
from dualglm.model.families.parameter import MEAN, Parameter
from dualglm.model.families.traits import Objection
from dualglm.model.families.wrappers import Modifier
from dualglm.model.links.probability import Logit
from dualglm.model.ops import NUMPY, Ops
from dualglm.model.outcomes import Outcomes

NATURAL_RESPONSE = "natural_response"
_FLOOR = Parameter(
    NATURAL_RESPONSE,
    edge=0.0,
    is_fraction=True,
    formula=None,
    symbol="c",
    sets_variance=False,
    excess="natural response",
)
_LOGIT_OF_ZERO = -300.0
"""With no floor, a control that responds is this unlikely. So that model loses, but has a value."""
_LOG_OF_ZERO = -1e30


@dataclass(frozen=True)
class NaturalResponse(Modifier, Differentiated):
    """The chance is c + (1 − c) F(η), and a control's is c.

    With t the logit of c, the chance's own logit is log(eᵗ + F) − log(1 − F). That is handed to
    the same family on the logit link, and its derivatives come back by the chain rule.
    """

    floor: float | None = None
    """It is estimated unless it is given here."""

    has_floor = True

    @cached_property
    def _on_logit(self) -> Likelihood:
        return replace(self.family, link=Logit()).as_likelihood()

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        return (*self.base.parameters, _FLOOR) if self.floor is None else self.base.parameters

    @property
    def title(self) -> str:
        if self.floor == 0:
            return self.base.title
        known = "" if self.floor is None else f" of {self.floor:g}"
        return f"{self.base.title} with a natural response{known}"

    @property
    def information(self) -> str:
        return self.base.information if self.floor == 0 else "observed"

    @property
    def core(self) -> Likelihood:
        return (self if self.floor == 0 else replace(self, floor=0.0)).around(self.base.core)

    def at_edge(self, name: str) -> Likelihood:
        if name != NATURAL_RESPONSE:
            return super().at_edge(name)
        return self if self.floor == 0 else replace(self, floor=0.0)

    def _floor_logit(self, etas: Etas) -> Tensor:
        if self.floor is None:
            return etas[NATURAL_RESPONSE]
        return np.float64(special.logit(self.floor) if self.floor else _LOGIT_OF_ZERO)

    def _log_chances(self, rows: Outcomes, etas: Etas, ops: Ops = NUMPY) -> tuple[Tensor, Tensor]:
        """Return log F and log(1 − F), kept finite so that they can be subtracted."""
        is_control = rows.is_control > np.float64(0)
        log_effect, log_rest = self.family.link.log_chances(etas[MEAN], ops)
        log_effect = ops.where(is_control | (log_effect < _LOG_OF_ZERO), _LOG_OF_ZERO, log_effect)
        log_rest = ops.where(log_rest < _LOG_OF_ZERO, _LOG_OF_ZERO, log_rest)
        return log_effect, ops.where(is_control, 0.0, log_rest)

    def _inner(self, rows: Outcomes, etas: Etas, ops: Ops = NUMPY) -> Etas:
        log_effect, log_rest = self._log_chances(rows, etas, ops)
        logit = self._floor_logit(etas)
        return {**etas, MEAN: logit + ops.softplus(log_effect - logit) - log_rest}

    def log_density(self, rows: Outcomes, etas: Etas, ops: Ops = NUMPY) -> Tensor:
        return self._on_logit.log_density(rows, self._inner(rows, etas, ops), ops)

    @np.errstate(all="ignore")
    def _slopes(self, rows: Outcomes, etas: Etas) -> Derivatives:
        """Return the chance's logit, with its first and second derivatives in η and t."""
        eta = etas[MEAN]
        link = self.family.link
        log_effect, _ = self._log_chances(rows, etas)
        log_odds = log_effect - self._floor_logit(etas)
        of_dose = special.expit(log_odds)  # This share of the responses is due to the dose.
        of_floor = special.expit(-log_odds)
        rise, fall = link.log_chance_slopes(eta)
        rise_slope, fall_slope = link.log_chance_curvatures(eta)

        def if_dosed(values: Floats) -> Floats:
            return np.where((of_dose > 0) & np.isfinite(values), values, 0.0)

        curvature = of_dose * (of_floor * rise**2 + rise_slope) - fall_slope
        first = {MEAN: if_dosed(of_dose * rise - fall)}
        second = {(MEAN, MEAN): if_dosed(curvature)}
        if self.floor is None:
            first[NATURAL_RESPONSE] = of_floor
            second[MEAN, NATURAL_RESPONSE] = if_dosed(-of_dose * of_floor * rise)
            second[NATURAL_RESPONSE, NATURAL_RESPONSE] = of_dose * of_floor
        return Derivatives(self._inner(rows, etas)[MEAN], first, second)

    def derivatives(self, rows: Outcomes, etas: Etas, observed: bool = True) -> Derivatives:
        logit, first, second = self._slopes(rows, etas)
        inner = self._on_logit.derivatives(rows, {**etas, MEAN: logit})
        score = inner.scores[MEAN]
        information = dict(inner.information)
        for other in inner.scores.keys() - {MEAN}:
            information.pop((other, MEAN), None)
            information |= {(x, other): inner.between(MEAN, other) * first[x] for x in first}
        is_observed = observed or self.information == "observed"
        for (a, b), curvature in second.items():
            information[a, b] = inner.information[MEAN, MEAN] * first[a] * first[b]
            if is_observed:
                information[a, b] -= score * curvature
        scores = inner.scores | {name: score * slope for name, slope in first.items()}
        return Derivatives(inner.value, scores, information)

    def working_weights(self, rows: Outcomes, etas: Etas) -> Floats:
        logit, first, _ = self._slopes(rows, etas)
        return self._on_logit.working_weights(rows, {**etas, MEAN: logit}) * first[MEAN] ** 2

    def _floor(self, etas: Etas) -> Tensor:
        return special.expit(etas[NATURAL_RESPONSE]) if self.floor is None else self.floor

    def mean(self, etas: Etas) -> Floats:
        floor = self._floor(etas)
        return floor + (1 - floor) * self.base.mean(etas)

    def mean_slope(self, name: str, etas: Etas) -> Floats:
        floor = self._floor(etas)
        if name == NATURAL_RESPONSE:
            return floor * (1 - floor) * (1 - self.base.mean(etas))
        return (1 - floor) * self.base.mean_slope(name, etas)

    def raw_residual(self, rows: Outcomes, etas: Etas) -> Floats:
        return self._on_logit.raw_residual(rows, self._inner(rows, etas))

    def variance(self, rows: Outcomes, etas: Etas) -> Floats:
        return self._on_logit.variance(rows, self._inner(rows, etas))

    def excess_kurtosis(self, rows: Outcomes, etas: Etas) -> Tensor:
        is_certain = (rows.is_control > 0) & (self.floor == 0)
        kurtosis = self._on_logit.excess_kurtosis(rows, self._inner(rows, etas))
        return np.where(is_certain, 0.0, kurtosis)

    def sample(self, rows: Outcomes, etas: Etas, random: np.random.Generator) -> Floats:
        return self._on_logit.sample(rows, self._inner(rows, etas), random)

    def tails(self, rows: Outcomes, etas: Etas) -> Tails:
        return self._on_logit.tails(rows, self._inner(rows, etas))

    def saturated(self, rows: Outcomes, etas: Etas) -> Tensor:
        return self._on_logit.saturated(rows, etas)

    def anscombe(self, mean: Floats, etas: Etas) -> tuple[Floats, Floats]:
        return self.base.anscombe(mean, etas)

    def objections(self, rows: Outcomes) -> Iterator[Objection]:
        yield from self.base.objections(rows)
        yield Objection(
            (rows.is_control > 0) & (rows.y > 0) & (self.floor == 0),
            "is above zero in a control, which a natural response of zero cannot produce,",
            "Give natural_response=True to have it estimated.",
        )

    def degeneracies(self, rows: Outcomes) -> Iterator[Objection]:
        yield Objection(
            rows.is_control > 0, "is from a control in every row", "Add rows that had a dose."
        )
