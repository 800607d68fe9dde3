"""Draws from a posterior."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dualglm.arrays import Floats, Integers
from dualglm.errors import warn
from dualglm.model.data.rows import Block
from dualglm.model.families.base import Etas
from dualglm.model.families.parameter import MEAN
from dualglm.model.layout import Layout
from dualglm.results.uncertainty.base import Uncertainty, equal_tails
from dualglm.results.uncertainty.forecasts import linked_terms, row_effects, with_a_level_each
from dualglm.results.uncertainty.measures import LOG, NATURAL, IntervalScale
from dualglm.results.uncertainty.multiplicity import SIMULTANEOUS, credible_stretch
from dualglm.results.uncertainty.parameters import Parameters


@dataclass(frozen=True)
class Draws(Uncertainty):
    """Posterior draws, summarised by their median, standard deviation and quantiles."""

    draws: Parameters

    @cached_property
    def centre(self) -> Parameters:
        layout = self.draws.layout
        free = layout.split(self.draws.vector)
        kinds = (each.parameter for each in layout.auxiliaries.values())
        medians = [kind.free(np.median(kind.value(free[kind.name]))) for kind in kinds]
        middle = np.r_[self.draws.coefficients.mean(axis=1), medians]
        effects = {key: x.mean(axis=1, keepdims=True) for key, x in self.draws.effects.items()}
        return replace(self.draws, vector=middle[:, None], effects=effects)

    def changed(self, **fields: Any) -> "Draws":
        return Draws(replace(self.draws, **fields))

    def within(self, layout: Layout) -> "Draws":
        return Draws(self.draws.within(layout))

    @property
    def width(self) -> int:
        return len(self.draws)

    @property
    def values(self) -> Parameters:
        return self.draws

    @property
    def plausible(self) -> Parameters:
        return self.draws.thinned(1_000)

    def summarise(self, values: Floats, level: float, scale: IntervalScale = NATURAL) -> Floats:
        chances = [0.5, *equal_tails(level)]
        method: Any = "nearest" if np.isinf(values).any() else "linear"
        with np.errstate(all="ignore"):
            median, lower, upper = np.quantile(values, chances, axis=1, method=method)
            spread = np.where(np.isinf(values).any(axis=1), np.inf, values.std(axis=1, ddof=1))
        return np.column_stack([median, spread, lower, upper])

    def mean_total(self, block: Block, weights: Floats) -> Floats:
        total, start = np.zeros(len(self.draws)), 0
        for piece in block.pieces(len(self.draws)):
            means = self.draws.mean(self.draws.etas(piece))
            total += weights[start : (start := start + len(piece))] @ means
        return total

    def at_values(self, totals: Floats) -> Floats:
        return totals

    @np.errstate(all="ignore")
    def contrasts(
        self, values: Floats, pairs: Integers, level: float, scale: IntervalScale, adjust: str
    ) -> Floats:
        def summary(some: Integers) -> Floats:
            earlier, later = values[some.T]
            gaps = later / earlier if scale is LOG else later - earlier
            # Two means that are both infinite in a draw have no contrast there.
            known = ~np.isnan(gaps).any(axis=0, where=~np.isnan(gaps).all(axis=1, keepdims=True))
            return self.summarise(gaps[:, known], level)

        table = np.vstack([summary(some) for some in np.array_split(pairs, 1 + len(pairs) // 250)])
        medians = scale.forward(table[:, :1])
        margins = scale.forward(table[:, 2:]) - medians
        counted = (np.isfinite(margins) & (margins != 0)).all(axis=1)
        if adjust in SIMULTANEOUS and counted.any():
            medians, margins = medians[counted], margins[counted]
            stretch = credible_stretch(
                scale.forward(values), pairs[counted], medians, margins, level
            )
            table[counted, 2:] = scale.backward(medians + stretch * margins)
        return table

    def explain_errors(self, values: Floats) -> None:
        if share := np.isinf(values).mean(axis=1).max(initial=0.0):
            warn(
                f"This is infinite in up to {100 * share:.2g}% of the draws, as when a mean "
                "leaves its link's range or a curve never reaches its target. Its sd is then "
                "infinite: quote the median and the limits."
            )

    def for_rows(self, block: Block) -> tuple["Draws", Block]:
        terms = linked_terms(self.draws)
        effects = dict(self.draws.effects)
        random = np.random.default_rng(0)
        for term in terms:
            means, sds = row_effects(term, block.term_rows[term.key], self.draws, effects[term.key])
            effects[term.key] = means + sds * random.standard_normal(self.width)
        return self.changed(effects=effects), with_a_level_each(block, terms)

    def summarise_rows(self, block: Block, level: float, means: bool) -> Floats:
        etas = self.draws.etas(block)
        return self.summarise(self.draws.mean(etas) if means else etas[MEAN], level)

    def own_etas(self, block: Block) -> Etas:
        names = list(self.draws.layout.regressions)
        pieces = map(self.draws.etas, block.pieces(len(self.draws)))
        medians = np.hstack([[np.median(etas[name], axis=1) for name in names] for etas in pieces])
        return {**self.centre.first_etas(block), **dict(zip(names, medians, strict=True))}

    def replicates(self, count: int, random: np.random.Generator, vary: bool) -> Parameters:
        return self.draws.take(
            random.choice(len(self.draws), count, replace=count > len(self.draws))
        )
