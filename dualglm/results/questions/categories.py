"""Each outcome of a categorical response as a quantity of its own, at no more cost than it needs.

The general delta method would move every parameter to find the slope of every outcome's
probability, which takes the cube of the number of outcomes. An ordinal outcome depends on two
thresholds only, and a multinomial one has all its slopes in closed form.
"""

from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import closing
from dataclasses import KW_ONLY, dataclass, fields, replace
from functools import partial
from hashlib import sha256
from typing import Any

import numpy as np
from scipy import special

from dualglm.arrays import Floats, Tensor
from dualglm.model.data.rows import Block
from dualglm.model.families.base import Etas
from dualglm.model.families.parameter import MEAN
from dualglm.model.model import Model
from dualglm.results.uncertainty.base import Uncertainty
from dualglm.results.uncertainty.draws import Draws
from dualglm.results.uncertainty.estimate import Estimate
from dualglm.results.uncertainty.measures import LOGIT, NATURAL, Measure
from dualglm.results.uncertainty.parameters import Parameters

_PROBABILITY = "each outcome's probability"
_TOLERANCE_OF_A_DRAW = 3e-4
"""A draw's average over new groups need only be well within the Monte Carlo error."""


def for_each_outcome(
    model: Model, uncertainty: Uncertainty, on_link: bool, question: Callable[[Uncertainty], Any]
) -> dict[Any, Any]:
    """Put the question with each outcome's probability, or its link, in place of the mean."""
    labelled = model.encoder.response.labelled
    assert labelled is not None
    assert labelled.levels is not None
    thresholds = model.likelihood.thresholds
    answers = {}
    if on_link:
        for index, name in enumerate(thresholds or labelled.levels[1:]):
            measure = Measure(partial(_linked, index), NATURAL, "each outcome's link")
            parameter = model.likelihood.parameters[index].name
            answers[name] = question(_confined(uncertainty.changed(measure=measure), [parameter]))
    elif thresholds:
        for code, level in enumerate(labelled.levels):
            measure = Measure(partial(_ordinal_chance, code), LOGIT, _PROBABILITY)
            neighbours = thresholds[max(code - 1, 0) : code + 1]
            answers[level] = question(_confined(uncertainty.changed(measure=measure), neighbours))
    else:
        with closing(_SharedWork(len(labelled.levels))) as shared:
            for code, level in enumerate(labelled.levels):
                answers[level] = question(_multinomial_outcome(uncertainty, code, shared))
    return answers


def outcome_chances(values: Parameters, etas: Etas) -> Floats:
    """Each outcome's probability, averaged over the values, as rows × outcomes."""
    thresholds = values.likelihood.thresholds
    if not thresholds:
        return _multinomial_chances(values.likelihood, values.absorbed(etas)[0]).mean(axis=2).T
    codes = range(len(thresholds) + 1)
    measures = (Measure(partial(_ordinal_chance, code), LOGIT, _PROBABILITY) for code in codes)
    return np.transpose([replace(values, measure=x).mean(etas).mean(axis=1) for x in measures])


def _linked(index: int, likelihood: Any, etas: Etas) -> Floats:
    return likelihood.family.linked(etas, index)


def _ordinal_chance(code: int, likelihood: Any, etas: Etas) -> Floats:
    """The chance of lying between two thresholds, as a difference of the smaller tails."""

    def tails(index: int) -> Floats:
        return np.exp(likelihood.family.link.log_chances(likelihood.family.linked(etas, index)))

    if code == 0:
        return tails(0)[0]
    below_lower, above_lower = tails(code - 1)
    if code == len(likelihood.thresholds):
        return above_lower
    below_upper, above_upper = tails(code)
    is_high = above_lower < below_lower
    return np.maximum(np.where(is_high, above_lower - above_upper, below_upper - below_lower), 0.0)


def _multinomial_chances(likelihood: Any, etas: Etas) -> Floats:
    """Every outcome's chance, along a new first axis."""
    odds = np.array(np.broadcast_arrays(0.0, *(etas[x.name] for x in likelihood.parameters)))
    # Under separation a logit is infinite, and must still come out as the largest.
    np.minimum(odds, np.finfo(float).max / 2, out=odds)
    odds -= odds.max(axis=0)
    np.exp(odds, out=odds)
    odds /= odds.sum(axis=0)
    return odds


def _multinomial_chance(code: int, likelihood: Any, etas: Etas) -> Floats:
    return _multinomial_chances(likelihood, etas)[code]


def _confined(uncertainty: Uncertainty, names: Collection[str]) -> Uncertainty:
    """The same uncertainty, for a quantity that depends on no other predictors than these.

    The mean's predictor and the groups' parameters are always kept.
    """
    centre = uncertainty.centre
    if centre.limit.separation is not None:
        return uncertainty  # Whether a limit is certain depends on all the parameters.
    whole = centre.layout
    entered = {term.predictor for term in whole.latent}
    kept = {MEAN, *names, *entered, *whole.term_parameters}
    return uncertainty.within(whole.without(whole.predictors.keys() - kept))


def _facts(block: Block) -> list[Tensor]:
    """Return all that the rows' predictors depend on."""
    of_terms = (fact for rows in block.term_rows.values() for fact in rows.facts)
    return [block.x.dense(), block.offset, *of_terms]


class _SharedWork:
    """What was found for all the outcomes of some rows, while the first of them was answered."""

    def __init__(self, outcomes: int) -> None:
        self._outcomes = outcomes
        self._found: dict[bytes, Floats] | None = {}

    def close(self) -> None:
        """Keep nothing more, since a lazy table is computed later and may not fit in memory."""
        self._found = None

    def result(
        self, code: int, inputs: Iterable[Tensor], compute: Callable[[list[int]], Floats]
    ) -> Floats:
        """`compute` gives a result for each of some outcomes, which the `inputs` determine."""
        if self._found is None:
            return compute([code])[0]
        key = sha256(b"".join(np.asarray(each).tobytes() for each in inputs)).digest()
        if key not in self._found:
            self._found[key] = compute(list(range(self._outcomes)))
        return self._found[key][code].copy()


def _multinomial_outcome(uncertainty: Uncertainty, code: int, shared: _SharedWork) -> Uncertainty:
    measure = Measure(partial(_multinomial_chance, code), LOGIT, _PROBABILITY)
    uncertainty = uncertainty.changed(measure=measure)
    if not isinstance(uncertainty, Estimate):
        return _MultinomialDraws(uncertainty.values, code, shared)
    if uncertainty.centre.layout.auxiliaries:
        return uncertainty  # The closed forms have slopes in the coefficients alone.
    given = {each.name: getattr(uncertainty, each.name) for each in fields(uncertainty)}
    return _MultinomialEstimate(**given, code=code, shared=shared)


@dataclass(frozen=True)
class _MultinomialDraws(Draws):
    """Draws of one outcome's probability, whose denominator is found once for all outcomes."""

    code: int
    shared: _SharedWork

    def _chances(self, block: Block) -> Iterator[Floats]:
        """Outcomes × rows × draws, for a few rows at a time."""
        likelihood = self.draws.likelihood
        for piece in block.pieces(len(self.draws) * len(likelihood.parameters)):
            etas, _ = self.draws.absorbed(self.draws.etas(piece), _TOLERANCE_OF_A_DRAW)
            yield _multinomial_chances(likelihood, etas)

    def mean_total(self, block: Block, weights: Floats) -> Floats:
        def totals(codes: list[int]) -> Floats:
            total: Tensor = 0.0
            remaining = weights
            for chances in self._chances(block):
                leading, remaining = np.split(remaining, [chances.shape[1]])
                total = total + leading @ chances
            return total[codes]

        return self.shared.result(self.code, (*_facts(block), weights), totals)

    def summarise_rows(self, block: Block, level: float, means: bool) -> Floats:
        def summaries(codes: list[int]) -> Floats:
            pieces = [
                self.summarise(chances[codes].reshape(-1, len(self.draws)), level)
                for chances in self._chances(block)
            ]
            return np.hstack([each.reshape(len(codes), -1, each.shape[1]) for each in pieces])

        return self.shared.result(self.code, (*_facts(block), level), summaries)


@dataclass(frozen=True)
class _MultinomialEstimate(Estimate):
    """An estimate whose mean is the probability of one outcome of a multinomial response."""

    _: KW_ONLY
    code: int
    shared: _SharedWork

    def _mean_slopes(self, block: Block, etas: Etas) -> dict[str, Floats]:
        """The slope of p_k in η_j is p_k (1 − p_k) if j is k, and otherwise −p_k p_j."""
        likelihood = self.point.likelihood
        chances = _multinomial_chances(likelihood, etas)
        slopes = -chances[self.code] * chances
        others = np.delete(chances, self.code, axis=0).sum(axis=0)
        slopes[self.code] = chances[self.code] * others
        names = [each.name for each in likelihood.parameters]
        return dict(zip(names, slopes[1:], strict=True))

    @property
    def _may_lack_errors(self) -> bool:
        """Whether the general method is needed, to say which quantities have no error."""
        has_limit = self.point.limit.separation is not None
        return has_limit or self.blind is not None or self.freedom is not None

    def mean_total(self, block: Block, weights: Floats) -> Floats:
        if self._may_lack_errors:
            return super().mean_total(block, weights)
        inputs = (*_facts(block), weights)
        return self.shared.result(self.code, inputs, partial(self._totals, block, weights))

    def _totals(self, block: Block, weights: Floats, codes: list[int]) -> Floats:
        """Each outcome's total probability, followed by its gradient."""
        chances = _multinomial_chances(self.point.likelihood, self.point.first_etas(block))
        weighted = chances * weights
        x = block.x.dense()
        gradients = np.stack([-(weighted * column) @ chances.T for column in x.T], axis=-1)
        gradients[np.diag_indices(len(chances))] += weighted @ x
        gradients = gradients[:, 1:].reshape(len(chances), -1)
        return np.column_stack([weighted.sum(axis=1), gradients])[codes]

    def summarise_rows(self, block: Block, level: float, means: bool) -> Floats:
        if self._may_lack_errors:
            return super().summarise_rows(block, level, means)
        inputs = (*_facts(block), level)
        return self.shared.result(self.code, inputs, partial(self._summaries, block, level))

    def _summaries(self, block: Block, level: float, codes: list[int]) -> Floats:
        """The change in log p_k is that in η_k, less the average change in all the η_j."""
        likelihood = self.point.likelihood
        chances = _multinomial_chances(likelihood, self.point.first_etas(block))
        x = block.x.dense()
        roots = self.root.reshape(len(likelihood.parameters), x.shape[1], -1)
        average = sum(p[:, None] * x @ root for p, root in zip(chances[1:], roots, strict=True))
        tables = []
        for code in codes:
            changes = x @ roots[code - 1] - average if code else average
            log_errors = np.sqrt(np.einsum("ij,ij->i", changes, changes))
            chance = chances[code]
            logit_errors = np.divide(log_errors, 1 - chance, out=0 * chance, where=chance < 1)
            ends = LOGIT.around(special.logit(chance), self.multiplier(level) * logit_errors)
            tables.append(np.column_stack([chance, chance * log_errors, ends]))
        return np.array(tables)
