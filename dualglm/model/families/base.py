"""The interface through which the engines, and all derived quantities, know a model's family."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from dualglm.arrays import Floats, Mask, Tensor
from dualglm.errors import SpecError
from dualglm.model.families.parameter import DISPERSION, MEAN, Parameter
from dualglm.model.families.traits import Objection, Traits
from dualglm.model.ops import NUMPY, Ops
from dualglm.model.outcomes import Outcomes

Etas: TypeAlias = Mapping[str, Tensor]
"""Each parameter's predictor, by name. An auxiliary's is one number for all rows."""
Scores: TypeAlias = tuple[Floats, dict[str, Floats]]
"""Each row's log density, and its derivative in each predictor."""
Tails: TypeAlias = tuple[Floats, Floats]
"""P(Y < y) and P(Y > y), or their logs."""

_STEP = 1e-4
_WIDER_STEP = 30
"""A density that is not in closed form is noisy, so its differences take this many steps."""


def is_one(factor: Tensor) -> bool:
    return isinstance(factor, float) and factor == 1


def weighted(values: Floats, factor: Tensor) -> Floats:
    return values if is_one(factor) else values * factor


def fractional(values: Floats) -> Mask:
    return values != np.round(values)


@np.errstate(divide="ignore")
def logs_of_tails(below: Floats, above: Floats) -> Tails:
    """Take the logs of a continuous response's tails, each from whichever is the smaller."""
    log_below = np.where(below < 0.5, np.log(below), np.log1p(-above))
    log_above = np.where(above < 0.5, np.log(above), np.log1p(-below))
    return log_below, log_above


class Derivatives(NamedTuple):
    """Each row's log density, with its derivatives in the predictors."""

    value: Floats
    scores: dict[str, Floats]
    information: dict[tuple[str, str], Floats]
    """It holds each pair of parameters at most once, in either order."""

    @classmethod
    def of_mean(cls, value: Floats, score: Floats, information: Floats) -> "Derivatives":
        return cls(value, {MEAN: score}, {(MEAN, MEAN): information})

    def times(self, factor: Tensor) -> "Derivatives":
        if is_one(factor):
            return self
        scores = {name: each * factor for name, each in self.scores.items()}
        information = {pair: each * factor for pair, each in self.information.items()}
        return Derivatives(self.value * factor, scores, information)

    def where(self, kept: Mask) -> "Derivatives":
        """Put zeros in the other rows, whatever they held."""
        scores = {name: np.where(kept, each, 0.0) for name, each in self.scores.items()}
        information = {pair: np.where(kept, each, 0.0) for pair, each in self.information.items()}
        return Derivatives(np.where(kept, self.value, 0.0), scores, information)

    def between(self, first: str, second: str) -> Tensor:
        return self.information.get((first, second), self.information.get((second, first), 0.0))

    def in_mean(self) -> "Derivatives":
        return self.of_mean(self.value, self.scores[MEAN], self.information[MEAN, MEAN])


class Likelihood(ABC):
    """A distribution for one occurrence of a row, given a predictor for each parameter.

    Five methods define it, and every other member has a default. A model's likelihood applies the
    rows' weights last, in `Weighted`, so families and other modifiers ignore them. Frequencies are
    the caller's to apply.
    """

    # Facts that shared code asks for, so that it need not test a type.

    accuracy: float = 0.0
    """The error in one row's log density, where it is not in closed form."""
    is_symbolic: bool = True
    """Whether `log_density` can be written in PyTensor's operations."""
    is_censored: bool = False
    has_floor: bool = False
    """Whether some of the response is natural, and owes nothing to the linear predictor."""
    is_orthogonal: bool = False
    """Whether the other parameters share no expected information with the mean."""

    # The definition.

    @property
    @abstractmethod
    def family(self) -> Traits:
        """The kind of response and its link, as the user named them."""

    @property
    @abstractmethod
    def parameters(self) -> tuple[Parameter, ...]:
        """The parameters that have predictors, with the mean first."""

    @property
    @abstractmethod
    def core(self) -> "Likelihood":
        """A likelihood of the mean alone, whose maximum is a start for this one's."""

    @abstractmethod
    def log_density(self, rows: Outcomes, etas: Etas, ops: Ops = NUMPY) -> Tensor:
        """Return each row's log-likelihood, less `log_constant`. Use `ops` in place of numpy."""

    @abstractmethod
    def scores(self, rows: Outcomes, etas: Etas) -> Scores:
        """Return `log_density`, and its derivative in each predictor."""

    @abstractmethod
    def variance(self, rows: Outcomes, etas: Etas) -> Floats:
        """Return the variance of y / trials."""

    @abstractmethod
    def sample(self, rows: Outcomes, etas: Etas, random: np.random.Generator) -> Floats:
        """Draw a response for each element of the mean's predictor."""

    @abstractmethod
    def tails(self, rows: Outcomes, etas: Etas) -> Tails:
        """Return P(Y < y) and P(Y > y)."""

    # The distribution.

    def log_constant(self, rows: Outcomes, ops: Ops = NUMPY) -> Tensor:
        """Return the terms, free of parameters, that `log_density` leaves out for speed."""
        return 0.0

    def log_likelihood(self, rows: Outcomes, etas: Etas, ops: Ops = NUMPY) -> Tensor:
        return self.log_density(rows, etas, ops) + self.log_constant(rows, ops)

    def total(self, rows: Outcomes, etas: Etas, counts: Floats) -> Floats:
        """Return `counts` @ the log densities, for rows × values of finite predictors."""
        return counts @ self.log_density(rows.as_column(), etas)

    def is_atom(self, rows: Outcomes) -> Tensor:
        """Mark the rows whose likelihoods are probabilities, rather than densities."""
        return self.family.discrete

    def log_tails(self, rows: Outcomes, etas: Etas) -> Tails:
        """Censoring uses these. Override this if the tails can be too small for a float."""
        return logs_of_tails(*self.tails(rows, etas))

    def mean(self, etas: Etas) -> Floats:
        """Return the expectation of y / trials."""
        return self.family.link.mean(etas[MEAN])

    def absorbing(self, etas: Etas, sds: Etas, tolerance: float) -> tuple[Etas, Etas]:
        """Move normal effects with these sds into the predictors, where that changes nothing.

        Return predictors and remaining sds that give a response the same average distribution,
        with its chances right to about the tolerance.
        """
        return etas, sds

    def mean_slope(self, name: str, etas: Etas) -> Floats:
        """Return the derivative of `mean` in one predictor."""
        step = self.step(name, etas) / 10
        below, above = (self.mean({**etas, name: etas[name] + h}) for h in (-step, step))
        return (above - below) / (2 * step)

    def excess_kurtosis(self, rows: Outcomes, etas: Etas) -> Tensor:
        """It widens the distribution of Pearson's statistic. An approximation will do."""
        return 0.0

    def as_recorded(self, rows: Outcomes, y: Floats, random: np.random.Generator) -> Outcomes:
        """Return simulated responses, censored as the real ones were."""
        return replace(rows, y=y)

    # Higher derivatives, by differences unless a subclass knows better.

    def step(self, name: str, etas: Etas) -> Tensor:
        """Return a change in a predictor that suits a central difference."""
        if name != MEAN or self.family.link.unitless:
            return _STEP
        size = np.abs(etas[name])
        return _STEP * (size + 1e-3 * np.mean(size) + 1e-30)

    def _curvatures(self, rows: Outcomes, etas: Etas, name: str) -> dict[str, Floats]:
        step = self.step(name, etas)
        below, above = (self.scores(rows, {**etas, name: etas[name] + h})[1] for h in (-step, step))
        return {other: (below[other] - above[other]) / (2 * step) for other in below}

    def derivatives(self, rows: Outcomes, etas: Etas, observed: bool = True) -> Derivatives:
        """Unless `observed` is set, the expected information may be given instead."""
        names = [each.name for each in self.parameters]
        information: dict[tuple[str, str], Floats] = {}
        for index, name in enumerate(names):
            curvatures = self._curvatures(rows, etas, name)
            information |= {(other, name): curvatures[other] for other in names[: index + 1]}
        return Derivatives(*self.scores(rows, etas), information)

    def mean_derivatives(self, rows: Outcomes, etas: Etas, observed: bool = True) -> Derivatives:
        """Differentiate in the mean's predictor alone, which is often much less work."""
        value, scores = self.scores(rows, etas)
        return Derivatives.of_mean(value, scores[MEAN], self._curvatures(rows, etas, MEAN)[MEAN])

    def working_weights(self, rows: Outcomes, etas: Etas) -> Floats:
        """Return the expected information in the mean's predictor, or a positive stand-in."""
        return self.mean_slope(MEAN, etas) ** 2 / self.variance(rows, etas)

    def weight_slopes(self, rows: Outcomes, etas: Etas, at: Derivatives) -> dict[str, Tensor]:
        """Return the derivative of the mean's observed information in each predictor.

        `at` holds this point's own derivatives. Both count each row as often as it occurred.
        """
        family = self.family
        is_canonical = family.link.name == family.canonical_link
        if family.has_link_weights and is_canonical and self.information == "expected":
            return {MEAN: at.information[MEAN, MEAN] * family.link.log_slope_gradient(etas[MEAN])}
        step = self.step(MEAN, etas) * (_WIDER_STEP if self.accuracy else 1)
        below, above = (
            self.derivatives(rows, {**etas, MEAN: etas[MEAN] + h}) for h in (-step, step)
        )
        rises = {name: above.between(MEAN, name) - below.between(MEAN, name) for name in at.scores}
        return {name: weighted(rise / (2 * step), rows.frequencies) for name, rise in rises.items()}

    # Residuals and deviance.

    @cached_property
    def has_dispersion(self) -> bool:
        return any(each.name == DISPERSION.name for each in self.parameters)

    def family_dispersion(self, etas: Etas) -> Tensor:
        """Return the factor φ on the variance function, which is one if the family has none."""
        return np.exp(etas[DISPERSION.name]) if self.has_dispersion else 1.0

    def dispersion(self, etas: Etas) -> Tensor:
        """Return the dispersion that `kernel` leaves out."""
        return 1.0 if self.kernel is self else self.family_dispersion(etas)

    def pearson_variance(self, rows: Outcomes, etas: Etas) -> Floats:
        """Return the variance, or a squared scale in a family whose variance may be infinite."""
        return self.variance(rows, etas)

    def raw_residual(self, rows: Outcomes, etas: Etas) -> Floats:
        return rows.observed_mean - self.mean(etas)

    def saturated(self, rows: Outcomes, etas: Etas) -> Tensor:
        """Return the log density of a row with a mean of its own. `etas` may lack the mean's."""
        eta = self.family.link.predictor(rows.observed_mean)
        return self.log_density(rows, {**etas, MEAN: eta})

    def deviance(self, rows: Outcomes, etas: Etas) -> Floats:
        """Return each row's deviance in the family's own units, not divided by a dispersion."""
        shortfall = self.saturated(rows, etas) - self.log_density(rows, etas)
        return 2 * shortfall * self.family_dispersion(etas)

    def anscombe(self, mean: Floats, etas: Etas) -> tuple[Floats, Floats]:
        """Return ∫V^(−1/3) dμ and its derivative (McCullagh and Nelder 1989, section 2.4.2)."""
        raise SpecError("This model has no Anscombe residuals. Use kind='quantile'.")

    def conditioned(
        self, rows: Outcomes, etas: Etas, random: np.random.Generator | None = None
    ) -> tuple["Likelihood", Etas]:
        """Return the likelihood and predictors given each row's own effect, if rows have one.

        The effect is the most likely one, or else is drawn by `random`.
        """
        return self, etas

    def effect_share(self, rows: Outcomes, etas: Etas) -> Tensor:
        """Return the share of a change in a row's response that its own effect would take up."""
        return 0.0

    # The data.

    def with_levels(self, labels: tuple[str, ...]) -> "Likelihood":
        """Return the likelihood of a categorical response, once its levels are known."""
        return self

    def starts(self, rows: Outcomes) -> dict[str, float]:
        """Return free values to start from, for parameters that a search on a grid would miss."""
        return {}

    def objections(self, rows: Outcomes) -> Iterator[Objection]:
        """Yield the kinds of response that cannot be fitted in any row."""
        return self.family.objections(rows)

    def degeneracies(self, rows: Outcomes) -> Iterator[Objection]:
        """Yield the kinds of response that cannot be fitted if every row has them."""
        yield from ()

    # Related likelihoods.

    def at_edge(self, name: str) -> "Likelihood":
        """Return the simpler likelihood at a parameter's edge. It has the same `log_constant`."""
        raise KeyError(name)

    @property
    def kernel(self) -> "Likelihood":
        """What the optimiser maximises. It leaves out a dispersion that is estimated as in R."""
        return self

    @property
    def unscaled(self) -> "Likelihood":
        """The likelihood that defines the residuals. Where it can, it leaves a dispersion out."""
        return self

    @property
    def relatives(self) -> tuple["Likelihood", ...]:
        """If there may be several maxima, likelihoods with the same parameters to start from."""
        return ()

    @property
    def mixture(self) -> "Mixture | None":
        """The family, if it knows how this likelihood leaves its only edge."""
        return None

    @property
    def given_effects(self) -> "Likelihood":
        """This is the likelihood given any normal effect that each row has."""
        return self

    # Further facts, which may depend on the link or the parameters.

    @property
    def title(self) -> str:
        """The name that a report gives it."""
        return self.family.name.replace("_", " ")

    @property
    def thresholds(self) -> tuple[str, ...]:
        """The names of an ordinal response's thresholds.

        The first is minus the intercept. A later one's predictor is its distance above the first.
        """
        return ()

    @property
    def information(self) -> str:
        """The kind of information, "observed" or "expected", that gives the standard errors."""
        return "observed"

    @property
    def held_in_tests(self) -> tuple[str, ...]:
        """The auxiliaries that tests and profiles within one fit hold at their estimates."""
        return ()

    @property
    def is_linear_model(self) -> bool:
        """Whether y is η plus normal noise."""
        return False

    @property
    def is_set_by_means(self) -> bool:
        """Whether the coefficients' large-sample values depend on the rows' true means alone."""
        return False

    @property
    def scales_with_link(self) -> bool:
        """Whether the mean is the link's own, times something that is free of its predictor."""
        return False

    @property
    def shares_limits(self) -> bool:
        """Whether a row that `core` fits at an infinite η is fitted there by this model too."""
        return self.core is self

    @property
    def weights_multiply(self) -> bool:
        """Whether a weight multiplies the log-likelihood. Otherwise it divides the dispersion."""
        return not self.has_dispersion

    @property
    def fixes_variance(self) -> bool:
        """Whether the mean sets the variance, so that the residuals can contradict it."""
        has_residuals = not (self.family.is_categorical or self.is_censored)
        has_variance = any(each.sets_variance for each in self.parameters[1:])
        return not has_variance and self.weights_multiply and has_residuals


class Differentiated(Likelihood):
    """A likelihood that writes `derivatives` in full, and takes the lesser ones from them."""

    def scores(self, rows: Outcomes, etas: Etas) -> Scores:
        return self.derivatives(rows, etas)[:2]

    def mean_derivatives(self, rows: Outcomes, etas: Etas, observed: bool = True) -> Derivatives:
        return self.derivatives(rows, etas, observed).in_mean()


class Mixture(Differentiated):
    """A plain family with extra variance, whose amount is its second parameter.

    Its `core` is the plain family. The spread s is that of `Parameter`.
    """

    shares_limits = True
    takes_score_test = True
    """Whether `inflation` also gives the variance of `edge_score`, as Dean's (1992) test needs."""

    @abstractmethod
    def inflation(self, rows: Outcomes, eta: Floats) -> Floats:
        """Return c, where a small spread s multiplies the plain variance by 1 + c s²."""

    @abstractmethod
    def edge_score(self, rows: Outcomes, eta: Floats) -> Floats:
        """Return the derivative of the log-likelihood in s², at s = 0."""

    @property
    def mixture(self) -> "Mixture":
        return self

    def mean_derivatives(self, rows: Outcomes, etas: Etas, observed: bool = True) -> Derivatives:
        at = self.derivatives(rows, etas).in_mean()
        if observed:
            return at
        return Derivatives.of_mean(at.value, at.scores[MEAN], self.working_weights(rows, etas))

    def _joint(
        self, in_mean: Derivatives, score: Floats, cross: Floats, information: Floats
    ) -> Derivatives:
        """Add the second parameter's score, its information with the mean, and its own."""
        name = self.parameters[1].name
        pairs = {**in_mean.information, (MEAN, name): cross, (name, name): information}
        return Derivatives(in_mean.value, {**in_mean.scores, name: score}, pairs)
