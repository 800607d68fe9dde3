"""The two short ways to write a family of one predictor, and the adapter that serves both."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dualglm.arrays import Floats, Tensor
from dualglm.model.families.base import Etas, Likelihood, Tails, logs_of_tails
from dualglm.model.families.classical import Classical, Terms
from dualglm.model.families.parameter import DISPERSION, MEAN
from dualglm.model.families.traits import Objection, Traits
from dualglm.model.ops import NUMPY, Ops
from dualglm.model.outcomes import Outcomes

_ETA_STEP = 1e-5
_LOG_PRECISION_STEP = 1e-3


class Family(Traits):
    """A distribution that its mean determines. For more parameters, subclass `Distribution`.

    The kernel, score, information and variance are those of a row with weight and dispersion one.
    `auxiliary` is the dispersion of a `DispersionFamily` where it matters, and otherwise None.
    """

    @abstractmethod
    def log_kernel(self, rows: Outcomes, eta: Tensor, auxiliary: Tensor, ops: Ops) -> Tensor:
        """Return each row's log-likelihood, less the terms free of parameters."""

    @abstractmethod
    def log_constant(self, rows: Outcomes, ops: Ops) -> Tensor:
        """Return the terms that `log_kernel` leaves out."""

    @abstractmethod
    def score_and_information(
        self, rows: Outcomes, eta: Floats, auxiliary: Tensor
    ) -> tuple[Floats, Floats]:
        """Return the kernel's derivative in η, and its expected information."""

    @abstractmethod
    def variance(self, rows: Outcomes, eta: Floats, auxiliary: Tensor) -> Floats:
        """Return the variance of y / trials."""

    @abstractmethod
    def sample(
        self, rows: Outcomes, eta: Floats, auxiliary: Tensor, random: np.random.Generator
    ) -> Floats:
        """Draw a response for each element of η."""

    @abstractmethod
    def tails(self, rows: Outcomes, eta: Floats, auxiliary: Tensor) -> Tails:
        """Return P(Y < y) and P(Y > y)."""

    def log_tails(self, rows: Outcomes, eta: Floats, auxiliary: Tensor) -> Tails:
        """Censoring uses these. Override this if the tails can be too small for a float."""
        return logs_of_tails(*self.tails(rows, eta, auxiliary))

    def observed_information(self, rows: Outcomes, eta: Floats, auxiliary: Tensor) -> Floats:
        step = _ETA_STEP * (1.0 if self.link.unitless else np.where(eta == 0, 1.0, np.abs(eta)))
        below, _ = self.score_and_information(rows, eta - step, auxiliary)
        above, _ = self.score_and_information(rows, eta + step, auxiliary)
        return (below - above) / (2 * step)

    def saturated_kernel(self, rows: Outcomes, auxiliary: Tensor) -> Tensor:
        """Return the kernel of a row that has a mean of its own."""
        return self.log_kernel(rows, self.link.predictor(rows.observed_mean), auxiliary, NUMPY)

    def mean(self, eta: Floats, auxiliary: Tensor) -> Floats:
        """Return the expectation of y / trials."""
        return self.link.mean(eta)

    def log_normaliser(self, precision: Tensor, ops: Ops) -> Tensor:
        """Return the part of a `DispersionFamily`'s log density that depends on w/φ alone."""
        return ops.log(precision) / 2

    def as_likelihood(self, follows_r: bool = False) -> Likelihood:
        return Adapter(self.link, self, follows_r=follows_r)


class DispersionFamily(Family):
    """An exponential dispersion family: its kernel is −½ the unit deviance, and scales by w/φ."""

    auxiliaries = (DISPERSION,)

    def saturated_kernel(self, rows: Outcomes, auxiliary: Tensor) -> Tensor:
        return 0.0


@dataclass(frozen=True)
class Adapter(Classical):
    """A user's `Family` or `DispersionFamily`, as a likelihood."""

    written: Family

    @property
    def family(self) -> Traits:
        return self.written

    @property
    def scales_with_link(self) -> bool:
        return type(self.written).mean is Family.mean

    def _given(self, rows: Outcomes, etas: Etas) -> tuple[Outcomes, Floats, Tensor]:
        """Return a user's method's arguments. The dispersion already allows for the weights."""
        dispersion = self.family_dispersion(etas) if self.has_dispersion else None
        return Outcomes(rows.y, rows.trials), etas[MEAN], dispersion

    def log_kernel(self, rows: Outcomes, etas: Etas, ops: Ops = NUMPY) -> Tensor:
        return self.written.log_kernel(rows, etas[MEAN], None, ops)

    def log_constant(self, rows: Outcomes, ops: Ops = NUMPY) -> Tensor:
        return self.written.log_constant(rows, ops)

    def terms(self, rows: Outcomes, etas: Etas, observed: bool) -> Terms:
        score, information = self.written.score_and_information(rows, etas[MEAN], None)
        if observed:
            information = self.written.observed_information(rows, etas[MEAN], None)
        return Terms(self.log_kernel(rows, etas), score, information)

    def saturated_kernel(self, rows: Outcomes) -> Tensor:
        return self.written.saturated_kernel(rows, None)

    def log_normaliser(self, rows: Outcomes, precision: Tensor, ops: Ops = NUMPY) -> Tensor:
        return self.written.log_normaliser(precision, ops)

    def normaliser_slopes(self, rows: Outcomes, precision: Tensor) -> tuple[Tensor, Tensor]:
        step = _LOG_PRECISION_STEP
        below, here, above = (
            self.log_normaliser(rows, precision * np.exp(h)) for h in (-step, 0, step)
        )
        return (above - below) / (2 * step), (above - 2 * here + below) / step**2

    def variance_function(self, rows: Outcomes, etas: Etas) -> Floats:
        return self.written.variance(*self._given(rows, etas))

    def mean(self, etas: Etas) -> Floats:
        return self.written.mean(*self._given(Outcomes(0.0), etas)[1:])

    def mean_slope(self, name: str, etas: Etas) -> Floats:
        if name == MEAN and self.scales_with_link:
            return self.link.slope(etas[MEAN])
        return super().mean_slope(name, etas)

    def sample(self, rows: Outcomes, etas: Etas, random: np.random.Generator) -> Floats:
        return self.written.sample(*self._given(rows, etas), random)

    def tails(self, rows: Outcomes, etas: Etas) -> Tails:
        return self.written.tails(*self._given(rows, etas))

    def log_tails(self, rows: Outcomes, etas: Etas) -> Tails:
        return self.written.log_tails(*self._given(rows, etas))

    def objections(self, rows: Outcomes) -> Iterator[Objection]:
        return self.written.objections(rows)
