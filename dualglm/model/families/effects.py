"""Observation effects: a plain family with a normal term added to each row's η."""

from dataclasses import replace

import numpy as np

from dualglm.arrays import Floats, Tensor
from dualglm.model.families.base import Derivatives, Etas, Likelihood, Mixture, Tails
from dualglm.model.families.normal_average import NO_OUTCOMES, RowFunction, average
from dualglm.model.families.parameter import MEAN, MEAN_PARAMETER, Parameter
from dualglm.model.families.quadrature import conditional_grids, likeliest_effects
from dualglm.model.families.wrappers import Modifier
from dualglm.model.ops import NUMPY, Ops
from dualglm.model.outcomes import Outcomes

_EFFECT_SD = Parameter("effect_sd", power=1, edge=0.0, formula=None, symbol="sigma")


def _sd(etas: Etas) -> Tensor:
    return np.exp(etas[_EFFECT_SD.name])


def _over_effect(function: RowFunction, rows: Outcomes, etas: Etas) -> Floats:
    return average(function, rows, etas, {MEAN: _sd(etas)})


class ObservationEffects(Modifier, Mixture):
    """The likelihood with the effect integrated out. NUTS samples the effects of `base` instead."""

    parameters = (MEAN_PARAMETER, _EFFECT_SD)
    accuracy = 1e-7
    takes_score_test = False
    is_set_by_means = False

    @property
    def title(self) -> str:
        return f"{self.base.title} with observation effects"

    @property
    def core(self) -> Likelihood:
        return self.base

    @property
    def given_effects(self) -> Likelihood:
        return self.base

    def at_edge(self, name: str) -> Likelihood:
        return self.base

    def log_density(self, rows: Outcomes, etas: Etas, ops: Ops = NUMPY) -> Tensor:
        # An infinite η swamps its effect, so there the plain density stands.
        value = np.array(self.base.log_density(rows, etas), order="C")
        eta = np.broadcast_to(etas[MEAN], value.shape)
        for grid in conditional_grids(self.base, rows, eta, _sd(etas)):
            value.reshape(-1)[grid.members] = grid.log_integral
        return value

    def derivatives(self, rows: Outcomes, etas: Etas, observed: bool = True) -> Derivatives:
        """They follow from the conditional moments of the standardised effect (Louis 1982)."""
        sd = _sd(etas)
        parts = np.full((7, len(etas[MEAN])), np.nan)
        for grid in conditional_grids(self.base, rows, etas[MEAN], sd):
            parts[:3, grid.members] = grid.log_integral, grid.centre, grid.width
            parts[3:, grid.members] = grid.offsets ** np.arange(1, 5)[:, None] @ grid.chances
        value, centre, width, m1, m2, m3, m4 = parts
        square = width * width
        mean = centre + width * m1
        variance = square * (m2 - m1 * m1)
        third = square * width * (m3 - m1 * (3 * m2 - 2 * m1 * m1))
        fourth = square * square * (m4 - m1 * (4 * m3 - m1 * (6 * m2 - 3 * m1 * m1)))
        mean_square = variance + mean * mean
        variance_of_square = fourth - variance * variance + 4 * mean * (third + mean * variance)
        return self._joint(
            Derivatives.of_mean(value, mean / sd, (1 - variance) / sd**2),
            score=mean_square - 1,
            cross=(2 * mean * (1 - variance) - third) / sd,
            information=2 * mean_square - variance_of_square,
        )

    def conditioned(
        self, rows: Outcomes, etas: Etas, random: np.random.Generator | None = None
    ) -> tuple[Likelihood, Etas]:
        eta = etas[MEAN]
        if random is None:
            return self.base, {MEAN: eta + likeliest_effects(self.base, rows, eta, _sd(etas))}
        effects = np.zeros(eta.size)
        for grid in conditional_grids(self.base, rows, eta, _sd(etas)):
            passed = np.cumsum(grid.chances, axis=0)[:-1] < random.random(len(grid.members))
            effects[grid.members] = grid.centre + grid.width * grid.offsets[passed.sum(axis=0)]
        return self.base, {MEAN: eta + _sd(etas) * effects.reshape(eta.shape)}

    def effect_share(self, rows: Outcomes, etas: Etas) -> Tensor:
        _, given = self.conditioned(rows, etas)
        ratio = np.nan_to_num(self.base.working_weights(rows, given)) * _sd(etas) ** 2
        return ratio / (1 + ratio)

    def working_weights(self, rows: Outcomes, etas: Etas) -> Floats:
        return self.effect_share(rows, etas) / _sd(etas) ** 2

    def inflation(self, rows: Outcomes, eta: Floats) -> Floats:
        return self.base.working_weights(rows, {MEAN: eta})

    def edge_score(self, rows: Outcomes, eta: Floats) -> Floats:
        at = self.base.mean_derivatives(rows, {MEAN: eta})
        return (at.scores[MEAN] ** 2 - at.information[MEAN, MEAN]) / 2

    @np.errstate(divide="ignore")
    def absorbing(self, etas: Etas, sds: Etas, tolerance: float) -> tuple[Etas, Etas]:
        """A new group's effect and the row's own add up to one normal effect."""
        if MEAN not in sds:
            return etas, sds
        log_sd = np.log(np.hypot(_sd(etas), sds[MEAN]))
        others = {name: sd for name, sd in sds.items() if name != MEAN}
        return {**etas, _EFFECT_SD.name: log_sd}, others

    def mean(self, etas: Etas) -> Floats:
        return _over_effect(lambda _, at: self.base.mean(at), NO_OUTCOMES, etas)

    def mean_slope(self, name: str, etas: Etas) -> Floats:
        if name != MEAN:
            return super().mean_slope(name, etas)
        return _over_effect(lambda _, at: self.base.mean_slope(MEAN, at), NO_OUTCOMES, etas)

    def variance(self, rows: Outcomes, etas: Etas) -> Floats:
        def squared_error(rows: Outcomes, at: Etas) -> Floats:
            return self.base.variance(rows, at) + (self.base.mean(at) - at["overall mean"]) ** 2

        etas = {**etas, "overall mean": self.mean(etas)}
        return _over_effect(squared_error, replace(rows, y=0.0), etas)

    def sample(self, rows: Outcomes, etas: Etas, random: np.random.Generator) -> Floats:
        return self.base.sample(rows, {MEAN: random.normal(etas[MEAN], _sd(etas))}, random)

    def tails(self, rows: Outcomes, etas: Etas) -> Tails:
        below = _over_effect(lambda *at: self.base.tails(*at)[0], rows, etas)
        above = _over_effect(lambda *at: self.base.tails(*at)[1], rows, etas)
        return below, above

    def saturated(self, rows: Outcomes, etas: Etas) -> Tensor:
        return self.base.saturated(rows, etas)
