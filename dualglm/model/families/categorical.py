"""Responses that are one of several levels, coded from zero."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import combinations_with_replacement, pairwise

import numpy as np

from dualglm.arrays import Floats, Tensor
from dualglm.errors import DataError, listing
from dualglm.model.families.base import Derivatives, Differentiated, Etas, Likelihood, Scores, Tails
from dualglm.model.families.distribution import Distribution
from dualglm.model.families.parameter import MEAN, MEAN_PARAMETER, Parameter
from dualglm.model.families.softmax_average import absorb_effects
from dualglm.model.families.wrappers import holding
from dualglm.model.ops import NUMPY, Ops
from dualglm.model.outcomes import Outcomes

THRESHOLDS = "thresholds"
MOST_OUTCOMES = 50


@dataclass(frozen=True)
class Categorical(Distribution, Differentiated):
    """A residual is the chance of not seeing what was seen, and the mean is that of the codes."""

    labels: tuple[str, ...] = ()

    default_link = "logit"
    mean_range = (0.0, 1.0)
    concave_links = ("logit", "probit", "cloglog", "loglog")
    discrete = True
    is_categorical = True

    def with_levels(self, labels: tuple[str, ...]) -> Likelihood:
        if not 2 <= len(labels) <= MOST_OUTCOMES:
            raise DataError(
                f"The {self.name} family needs from 2 to {MOST_OUTCOMES} outcomes, but the "
                f"response has {len(labels):,}: {listing(labels)}. Merge rare ones, or use a "
                "family for quantities."
            )
        return replace(self, labels=labels)

    def _chances(self, etas: Etas) -> Floats:
        codes = np.arange(len(self.labels), dtype=float)
        return np.exp([self.log_density(Outcomes(code), etas) for code in codes])

    def scores(self, rows: Outcomes, etas: Etas) -> Scores:
        return self._derivatives(rows, etas, with_information=False)[:2]

    def derivatives(self, rows: Outcomes, etas: Etas, observed: bool = True) -> Derivatives:
        return self._derivatives(rows, etas, with_information=True)

    @abstractmethod
    def _derivatives(self, rows: Outcomes, etas: Etas, with_information: bool) -> Derivatives: ...

    def working_weights(self, rows: Outcomes, etas: Etas) -> Floats:
        return np.abs(self.derivatives(rows, etas).information[MEAN, MEAN])

    def starting_mean(self, rows: Outcomes) -> Floats:
        return np.full(len(rows.y), 0.5)

    def _shares(self, rows: Outcomes) -> Floats:
        counts = np.bincount(rows.y.astype(int), rows.mass + 0 * rows.y, len(self.labels)) + 0.5
        return counts / counts.sum()

    def mean(self, etas: Etas) -> Floats:
        return np.tensordot(np.arange(len(self.labels)), self._chances(etas), 1)

    def saturated(self, rows: Outcomes, etas: Etas) -> Tensor:
        return 0.0

    def raw_residual(self, rows: Outcomes, etas: Etas) -> Floats:
        below, above = self.tails(rows, etas)
        return (below + above) * np.where(self.is_ordered & (below < above), -1, 1)

    def variance(self, rows: Outcomes, etas: Etas) -> Floats:
        return np.exp(self.log_density(rows, etas)) * sum(self.tails(rows, etas))

    def sample(self, rows: Outcomes, etas: Etas, random: np.random.Generator) -> Floats:
        cumulative = np.cumsum(self._chances(etas), axis=0)[:-1]
        return np.sum(cumulative < random.random(cumulative.shape[1:]), axis=0, dtype=float)

    def tails(self, rows: Outcomes, etas: Etas) -> Tails:
        chances = self._chances(etas)
        codes = np.arange(len(chances)).reshape(-1, *[1] * (chances.ndim - 1))
        below = np.sum(np.where(codes < rows.y, chances, 0.0), axis=0)
        return below, np.sum(np.where(codes > rows.y, chances, 0.0), axis=0)


class Ordinal(Categorical):
    """P(Y ≤ k) = F(threshold − η) (McCullagh 1980). The first threshold is −intercept."""

    name = "ordinal"
    only_link = "probability"
    distribution = "Ordinal(cut at the thresholds, location mu_i)"
    is_ordered = True

    @cached_property
    def thresholds(self) -> tuple[str, ...]:
        return tuple(f"{first}|{second}" for first, second in pairwise(self.labels))

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        later = (Parameter(name, formula=THRESHOLDS) for name in self.thresholds[1:])
        return MEAN_PARAMETER, *later

    @property
    def core(self) -> Likelihood:
        spaced = {name: float(index) for index, name in enumerate(self.thresholds[1:], 1)}
        return holding(self, spaced)

    def starts(self, rows: Outcomes) -> dict[str, float]:
        cuts = self.link.predictor(np.cumsum(self._shares(rows))[:-1])
        return dict(zip(self.thresholds[1:], cuts[1:] - cuts[0], strict=True))

    def _cuts(self, rows: Outcomes, etas: Etas, ops: Ops) -> tuple[Tensor, Tensor]:
        """Return the thresholds below and above each row's level, less η.

        The two open ends are given finite values, which are never used.
        """
        cuts = [0.0, *(etas[name] for name in self.thresholds[1:])]
        lower = -1.0
        upper = 0.0
        for code, (below, above) in enumerate(pairwise([*cuts, cuts[-1] + 1.0]), 1):
            lower = ops.where(rows.y >= code, below, lower)
            upper = ops.where(rows.y >= code, above, upper)
        return lower - etas[MEAN], upper - etas[MEAN]

    def _between(self, rows: Outcomes, lower: Tensor, upper: Tensor, ops: Ops) -> Tensor:
        """Return the log chance between two cuts, as a difference of the smaller tails."""
        below_lower, above_lower = self.link.log_chances(lower, ops)
        below_upper, above_upper = self.link.log_chances(upper, ops)
        larger = ops.where(lower > 0, above_lower, below_upper)
        smaller = ops.where(lower > 0, above_upper, below_lower)
        inner = larger + ops.log1mexp(ops.where(lower < upper, smaller - larger, -1.0))
        inner = ops.where(lower < upper, inner, -np.inf)
        is_last = rows.y > len(self.labels) - 2
        return ops.where(rows.y < 1, below_upper, ops.where(is_last, above_lower, inner))

    def log_density(self, rows: Outcomes, etas: Etas, ops: Ops = NUMPY) -> Tensor:
        return self._between(rows, *self._cuts(rows, etas, ops), ops)

    def _density_ratio(self, cut: Floats, value: Floats) -> Floats:
        """Return F′(cut) over the row's chance, from the smaller tail."""
        below, above = self.link.log_chances(cut)
        rise, fall = self.link.log_chance_slopes(cut)
        return np.where(cut > 0, -fall, rise) * np.exp(np.where(cut > 0, above, below) - value)

    def _derivatives(self, rows: Outcomes, etas: Etas, with_information: bool) -> Derivatives:
        """Here a and b are the density ratios at the lower and the upper cut."""
        y = rows.y
        names = self.thresholds
        lower, upper = self._cuts(rows, etas, NUMPY)
        value = self._between(rows, lower, upper, NUMPY)
        a = np.where(y > 0, self._density_ratio(lower, value), 0.0)
        b = np.where(y < len(names), self._density_ratio(upper, value), 0.0)

        def of_threshold(k: int, as_upper: Floats, as_lower: Tensor) -> Floats:
            return as_upper * (y == k) + as_lower * (y == k + 1)

        later = range(1, len(names))
        scores = {MEAN: a - b} | {names[k]: of_threshold(k, b, -a) for k in later}
        if not with_information:
            return Derivatives(value, scores, {})
        aa = a * (a + self.link.log_slope_gradient(lower))
        bb = b * (b - self.link.log_slope_gradient(upper))
        ab = a * b
        information = {(MEAN, MEAN): aa + bb - 2 * ab}
        for k in later:
            information[MEAN, names[k]] = of_threshold(k, ab - bb, ab - aa)
            information[names[k], names[k]] = of_threshold(k, bb, aa)
            if k > 1:
                information[names[k - 1], names[k]] = np.where(y == k, -ab, 0.0)
        return Derivatives(value, scores, information)

    def linked(self, etas: Etas, index: int) -> Floats:
        """Return the link of the chance of being below a threshold."""
        return (etas[self.thresholds[index]] if index else 0.0) - etas[MEAN]


class Multinomial(Categorical):
    """Each later level has a logit against the first."""

    name = "multinomial"
    only_link = "logit"
    distribution = "Categorical(with a mu_i for each outcome against the first)"

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        return tuple(
            replace(MEAN_PARAMETER, name=f"outcome {code}" if code > 1 else MEAN, label=label)
            for code, label in enumerate(self.labels)
            if code
        )

    def starts(self, rows: Outcomes) -> dict[str, float]:
        logs = np.log(self._shares(rows))
        return {each.name: x - logs[0] for each, x in zip(self.parameters, logs[1:], strict=True)}

    def absorbing(self, etas: Etas, sds: Etas, tolerance: float) -> tuple[Etas, Etas]:
        """The averaged chances are those of another multinomial."""
        return absorb_effects([each.name for each in self.parameters], etas, sds, tolerance)

    def _logs(self, etas: Etas, ops: Ops) -> list[Tensor]:
        """Return each level's log chance."""
        logits = [etas[each.name] for each in self.parameters]
        if len(logits) == 1:
            return list(ops.log_sigmoids(logits[0]))[::-1]
        top = reduce(lambda most, x: ops.where(x > most, x, most), logits, 0.0)
        shifted = [x - top for x in (0.0, *logits)]
        total = ops.log(sum(map(ops.exp, shifted)))
        return [x - total for x in shifted]

    def _of_response(self, rows: Outcomes, logs: list[Tensor], ops: Ops) -> Tensor:
        chosen = logs[0]
        for code in range(1, len(logs)):
            chosen = ops.where(rows.y >= code, logs[code], chosen)
        return chosen

    def log_density(self, rows: Outcomes, etas: Etas, ops: Ops = NUMPY) -> Tensor:
        return self._of_response(rows, self._logs(etas, ops), ops)

    def _derivatives(self, rows: Outcomes, etas: Etas, with_information: bool) -> Derivatives:
        logs = self._logs(etas, NUMPY)
        chances = {each.name: np.exp(x) for each, x in zip(self.parameters, logs[1:], strict=True)}
        scores = {name: (rows.y == code) - p for code, (name, p) in enumerate(chances.items(), 1)}
        pairs = combinations_with_replacement(chances, 2) if with_information else ()
        information = {(a, b): chances[a] * ((a == b) - chances[b]) for a, b in pairs}
        return Derivatives(self._of_response(rows, logs, NUMPY), scores, information)

    def linked(self, etas: Etas, index: int) -> Floats:
        return etas[self.parameters[index].name]
