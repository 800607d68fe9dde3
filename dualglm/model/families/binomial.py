"""Families for successes out of a known number of trials."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np
from scipy import special

from dualglm.arrays import Floats, Tensor
from dualglm.model.families.base import Family, JointTerms, MixtureFamily, Terms, fractional
from dualglm.model.families.parameter import Parameter
from dualglm.model.families.traits import Objection
from dualglm.model.ops import NUMPY, Ops, log_rising_slope, log_rising_slopes
from dualglm.model.outcomes import Outcomes

MOST_TRIALS_SUMMED = 5_000
"""Beyond this, a beta-binomial row's observed information stands in for its expectation."""


class Binomial(Family):
    name = "binomial"
    default_link = "logit"
    canonical_link: ClassVar[str | None] = "logit"
    distribution = "Binomial(n_i, mu_i)"
    mean_range = (0.0, 1.0)
    concave_links: ClassVar[tuple[str, ...]] = (
        "logit", "probit", "cloglog", "loglog", "log", "identity", "sqrt",
    )  # fmt: skip
    discrete = True
    has_trials = has_link_weights = True
    takes_effects: ClassVar[bool] = True
    takes_firth: ClassVar[bool] = True
    alternatives: ClassVar[tuple[str, ...]] = ("quasibinomial", "beta_binomial")

    def log_kernel(self, rows: Outcomes, eta: Tensor, auxiliary: Tensor, ops: Ops) -> Tensor:
        log_success, log_failure = self.link.log_chances(eta, ops)
        return ops.times(rows.y, log_success) + ops.times(rows.trials - rows.y, log_failure)

    def log_constant(self, rows: Outcomes, ops: Ops) -> Tensor:
        ways = ops.gammaln(rows.trials + 1) - ops.gammaln(rows.y + 1)
        return ways - ops.gammaln(rows.trials - rows.y + 1)

    def saturated_kernel(self, rows: Outcomes, auxiliary: Tensor) -> Tensor:
        failures = rows.trials - rows.y
        if not np.any(rows.y * failures):
            return 0 * rows.y
        return special.xlogy(rows.y, rows.y / rows.trials) + special.xlogy(
            failures, failures / rows.trials
        )

    def score_and_information(
        self, rows: Outcomes, eta: Floats, auxiliary: Tensor
    ) -> tuple[Floats, Floats]:
        rise, fall = self.link.log_chance_slopes(eta)
        return rows.y * rise + (rows.trials - rows.y) * fall, -rise * fall * rows.trials

    def observed_information(self, rows: Outcomes, eta: Floats, auxiliary: Tensor) -> Floats:
        success, failure = self.link.log_chance_curvatures(eta)
        return -rows.y * success - (rows.trials - rows.y) * failure

    def terms(self, rows: Outcomes, eta: Floats, auxiliary: Tensor, observed: bool) -> Terms:
        if self.link.name != self.canonical_link:
            return super().terms(rows, eta, auxiliary, observed)
        # One exponential, the odds of the less likely outcome, serves all three.
        size = np.abs(eta)
        odds, turned = np.exp(-size), np.copysign(1.0, eta)
        unlikely, against = odds / (1 + odds), rows.trials * (turned > 0) - turned * rows.y
        kernel = -against * size - rows.trials * np.log1p(odds)
        expected = rows.trials * unlikely
        return Terms(kernel, turned * (expected - against), expected * (1 - unlikely))

    def raw_residual(self, rows: Outcomes, eta: Floats, auxiliary: Tensor) -> Floats:
        success, failure = self.link.chances(eta)
        return (rows.y * failure - (rows.trials - rows.y) * success) / rows.trials

    def variance(self, rows: Outcomes, eta: Floats, auxiliary: Tensor) -> Floats:
        success, failure = self.link.chances(eta)
        return success * failure / rows.trials

    def excess_kurtosis(self, rows: Outcomes, eta: Floats) -> Tensor:
        success, failure = self.link.chances(eta)
        return (1 / (success * failure) - 6) / rows.trials

    def starting_mean(self, rows: Outcomes) -> Floats:
        return (rows.y + 0.5) / (rows.trials + 1)

    def anscombe(self, mean: Floats, auxiliary: Tensor) -> tuple[Floats, Floats]:
        integral = special.betainc(2 / 3, 2 / 3, mean) * special.beta(2 / 3, 2 / 3)
        return integral, (mean * (1 - mean)) ** (-1 / 3)

    def sample(
        self, rows: Outcomes, eta: Floats, auxiliary: Tensor, random: np.random.Generator
    ) -> Floats:
        return random.binomial(np.asarray(rows.trials, int), self.link.mean(eta)).astype(float)

    def tails(self, rows: Outcomes, eta: Floats, auxiliary: Tensor) -> tuple[Floats, Floats]:
        success, failure = self.link.chances(eta)
        y, failures = rows.y, rows.trials - rows.y
        below = special.betainc(failures + 1, np.maximum(y, 1), failure)
        above = special.betainc(y + 1, np.maximum(failures, 1), success)
        return np.where(y > 0, below, 0.0), np.where(failures > 0, above, 0.0)

    def objections(self, rows: Outcomes) -> Iterator[Objection]:
        yield Objection(
            rows.y < 0, "is negative, which successes cannot be,", "Correct those rows."
        )
        if not self.quasi:
            yield Objection(
                fractional(rows.y) | fractional(rows.trials),
                "gives a fractional number of successes or trials, not a whole number,",
                "Give counts with trials=, or unrounded proportions with their totals as "
                "weights=; for other proportions use 'quasibinomial'.",
            )


class QuasiBinomial(Binomial):
    name = "quasibinomial"
    distribution = "Quasi(mean n_i * mu_i, variance phi * n_i * mu_i * (1 - mu_i))"
    quasi = True
    takes_effects = False
    takes_firth = False
    alternatives = ()


class BetaBinomial(Binomial, MixtureFamily):
    """The trials of one row are correlated by ρ (Crowder 1978)."""

    name = "beta_binomial"
    distribution = "BetaBinomial(n_i, mu_i, rho)"
    auxiliary = Parameter("rho", power=2, edge=0.0, is_fraction=True, symbol="rho")
    canonical_link = None
    takes_effects = False
    takes_firth = False
    alternatives = ()

    @property
    def plain(self) -> Family:
        return Binomial(self.link)

    def log_kernel(self, rows: Outcomes, eta: Tensor, auxiliary: Tensor, ops: Ops) -> Tensor:
        size = (1 - auxiliary) / auxiliary
        kernel = -ops.log_rising(rows.trials, size)
        counts = (rows.y, rows.trials - rows.y)
        for count, log_chance in zip(counts, self.link.log_chances(eta, ops), strict=True):
            # Below this floor the chance enters once, whatever the count, and must not underflow.
            floored = ops.where(log_chance > -200, log_chance, -200.0)
            kernel = kernel + count * floored + ops.log_rising(count, size * ops.exp(floored))
            kernel += ops.where(count > 0, log_chance - floored, 0.0)
        return kernel

    def _derivatives(self, rows: Outcomes, eta: Floats, rho: Tensor) -> tuple[Floats, ...]:
        size = (1 - rho) / rho
        first, second = log_rising_slopes(rows.trials + np.zeros_like(eta), size)
        score, information, cross = np.zeros((3, *np.shape(first)))
        for count, chance, slope, curvature in zip(
            (rows.y, rows.trials - rows.y),
            self.link.chances(eta),
            self.link.log_chance_slopes(eta),
            self.link.log_chance_curvatures(eta),
            strict=True,
        ):
            rise, bend = log_rising_slopes(count, size * chance)
            score = score + (count + rise) * slope
            information = information - (count + rise) * curvature - bend * slope * slope
            cross = cross + bend * slope
            first, second = first - rise, second - bend
        return score, information, first, cross, second

    def score_and_information(
        self, rows: Outcomes, eta: Floats, auxiliary: Tensor
    ) -> tuple[Floats, Floats]:
        """The information is Williams' (1982) approximation, which serves as a working weight."""
        _, plain = super().score_and_information(rows, eta, auxiliary)
        score = self._derivatives(rows, eta, auxiliary)[0]
        return score, plain / (1 + (rows.trials - 1) * auxiliary)

    def observed_information(self, rows: Outcomes, eta: Floats, auxiliary: Tensor) -> Floats:
        return self._derivatives(rows, eta, auxiliary)[1]

    def joint_scores(self, rows: Outcomes, eta: Floats, auxiliary: Tensor) -> tuple[Floats, ...]:
        size = (1 - auxiliary) / auxiliary
        counts, (success, failure) = (rows.y, rows.trials - rows.y), self.link.chances(eta)
        rises = (
            log_rising_slope(counts[0], size * success),
            log_rising_slope(counts[1], size * failure),
        )
        up, down = self.link.log_chance_slopes(eta)
        score = (counts[0] + rises[0]) * up + (counts[1] + rises[1]) * down
        own = log_rising_slope(rows.trials, size) - rises[0] - rises[1]
        return self.log_kernel(rows, eta, auxiliary, NUMPY), score, own

    def joint_terms(self, rows: Outcomes, eta: Floats, auxiliary: Tensor) -> JointTerms:
        kernel = self.log_kernel(rows, eta, auxiliary, NUMPY)
        return JointTerms(kernel, *self._derivatives(rows, eta, auxiliary))

    def error_terms(self, rows: Outcomes, eta: Floats, auxiliary: Tensor) -> JointTerms:
        terms = self.joint_terms(rows, eta, auxiliary)
        trials = np.broadcast_to(rows.trials, eta.shape)
        for group, possible, chances in self._distributions(
            trials, eta, auxiliary, MOST_TRIALS_SUMMED
        ):
            score, _, auxiliary_score, _, _ = self._derivatives(
                possible, eta[group, None], auxiliary
            )
            terms.information[group] = np.sum(chances * score**2, axis=1)
            terms.cross_information[group] = np.sum(chances * score * auxiliary_score, axis=1)
            terms.auxiliary_information[group] = np.sum(chances * auxiliary_score**2, axis=1)
        return terms

    def _distributions(
        self, trials: Floats, eta: Floats, rho: Tensor, most: float
    ) -> Iterator[tuple[Floats, Outcomes, Floats]]:
        """Groups of rows with equal trials, every outcome open to them, and its chance."""
        for total in np.unique(trials[trials <= most]):
            members = np.flatnonzero(trials == total)
            pieces = min(len(members), 1 + int(len(members) * total // 500_000))
            for group in np.array_split(members, pieces):
                possible = Outcomes(np.arange(total + 1) + np.zeros((len(group), 1)), total)
                own = rho[group, None] if np.ndim(rho) else rho
                yield group, possible, np.exp(self.log_likelihood(possible, eta[group, None], own))

    def inflation(self, rows: Outcomes, eta: Floats) -> Floats:
        return rows.trials - 1 + np.zeros_like(eta)

    def edge_score(self, rows: Outcomes, eta: Floats) -> Floats:
        score = -rows.trials * (rows.trials - 1)
        for count, chance in zip(
            (rows.y, rows.trials - rows.y), self.link.chances(eta), strict=True
        ):
            score = score + count * (count - 1) / np.where(count > 1, chance, 1.0)
        return score / 2

    def variance(self, rows: Outcomes, eta: Floats, auxiliary: Tensor) -> Floats:
        return super().variance(rows, eta, auxiliary) * (1 + (rows.trials - 1) * auxiliary)

    def sample(
        self, rows: Outcomes, eta: Floats, auxiliary: Tensor, random: np.random.Generator
    ) -> Floats:
        size = (1 - auxiliary) / auxiliary
        success, failure = (np.maximum(size * chance, 1e-300) for chance in self.link.chances(eta))
        return random.binomial(np.asarray(rows.trials, int), random.beta(success, failure)) * 1.0

    def tails(self, rows: Outcomes, eta: Floats, auxiliary: Tensor) -> tuple[Floats, Floats]:
        below, above = np.zeros((2, len(eta)))
        trials = np.broadcast_to(rows.trials, eta.shape)
        for group, possible, chances in self._distributions(trials, eta, auxiliary, np.inf):
            below[group] = np.sum(chances, axis=1, where=possible.y < rows.y[group, None])
            above[group] = np.sum(chances, axis=1, where=possible.y > rows.y[group, None])
        return below, above
