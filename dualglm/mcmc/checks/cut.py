"""Leaving out clusters that cut through a series or a map, with no help from across the border.

A cluster's rows are scored as if its effects were new. The draws are weighted to stand for a fit
without it, which takes the density of its rows given the effects outside it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from dualglm.arrays import Floats, Integers
from dualglm.errors import FitError
from dualglm.mcmc.checks.pareto import smoothed_elpd
from dualglm.mcmc.density.collapsed import Integral, singly
from dualglm.model.data.rows import Block
from dualglm.model.integration.modes import NoMode
from dualglm.model.terms.base import Term
from dualglm.model.terms.latent import Latent
from dualglm.model.terms.pieces import Conditional
from dualglm.model.terms.rows import TermRows
from dualglm.model.terms.stand_in import StandIn
from dualglm.model.terms.structure import Structure
from dualglm.results.uncertainty.parameters import Parameters

_MOST_DRAWS = 1_000
"""The integrated likelihood varies so little between draws that more would change nothing."""
_OUTSIDE = -1


@dataclass(frozen=True)
class Cut:
    """A term whose levels each lie in one cluster, but are linked to levels outside it."""

    term: Term
    rows: TermRows
    owners: Integers
    """This is each level's cluster. A level that has no rows is in none."""

    @classmethod
    def of(cls, term: Term, rows: TermRows, clusters: Integers) -> "Cut | None":
        """Return None if no link is cut, or if clusters share a level, as crossed groups do."""
        owners = np.full(term.levels, _OUTSIDE)
        owners[rows.codes] = clusters
        earlier, later = owners[term.structure.links]
        is_cut = np.array_equal(owners[rows.codes], clusters) and np.any(earlier != later)
        return cls(term, rows, owners) if is_cut else None

    @cached_property
    def levels(self) -> Integers:
        """These are the levels that have rows, a cluster at a time."""
        order = np.argsort(self.owners, kind="stable")
        return order[self.owners[order] != _OUTSIDE]

    @cached_property
    def part_rows(self) -> TermRows:
        places = np.zeros(self.term.levels, int)
        places[self.levels] = np.arange(len(self.levels))
        return TermRows.of_levels(places[self.rows.codes], len(self.levels))

    def _part(self, among: Structure) -> Term:
        """It has its own key, so that the whole term can hold the means that it varies about."""
        part = StandIn.of(self.term, among, range(len(self.levels)))
        return replace(part, label=f"{part.label} (cut)")

    @cached_property
    def as_new(self) -> Term:
        return self._part(self.term.apart(self.levels, self.owners[self.levels]))

    @cached_property
    def given_the_rest(self) -> Term:
        owners = self.owners[self.levels]
        return self._part(Conditional.of(self.term.structure, self.levels, owners))

    def means_given_the_rest(self, value: Parameters) -> Floats:
        """Return what the effects outside each level's cluster lead one to expect of its own."""
        structure = self.term.structure
        values = structure.values_of(value.first_free)
        means = value.effects[self.term.key][:, 0].copy()
        pulls = structure.precision_times(structure.precision(values), means)[self.levels]
        part = self.given_the_rest
        factor = part.band.cholesky(*part.structure.precision(values)[:2])
        means[self.levels] -= part.band.spread(factor, part.band.whiten(factor, pulls))
        return means


def scores_apart(
    inner: Integral, values: Parameters, block: Block, clusters: Integers, cuts: Sequence[Cut]
) -> tuple[Floats, Floats, Floats]:
    """Return each cluster's elpd, Pareto k and in-sample lpd, less the likelihood's constants.

    The `inner` terms lie wholly within clusters, so their effects are integrated out too.
    """
    values = values.thinned(_MOST_DRAWS)
    cut_rows = {cut.as_new.key: cut.part_rows for cut in cuts}
    block = replace(block, term_rows={**block.term_rows, **cut_rows})

    def logs(parts: list[Term], mean: Callable[[Cut, Parameters], Floats]) -> Floats:
        means = {cut.term.key: np.transpose([mean(cut, x) for x in singly(values)]) for cut in cuts}
        centred = replace(values, effects={**values.effects, **means})
        integral = Integral.of(inner.model, Latent((*inner.latent, *parts)))
        try:
            return integral.cluster_densities(centred, block, clusters)
        except NoMode:
            raise FitError(
                "The effects have no mode in some draw. Use dg.validate with by=."
            ) from None

    given = logs([cut.given_the_rest for cut in cuts], Cut.means_given_the_rest)
    as_new = logs([cut.as_new for cut in cuts], lambda cut, _: np.zeros(cut.term.levels))
    # The weights are truncated as by Ionides (2008), and judged by the tail's Pareto shape.
    largest = special.logsumexp(-given, axis=1, keepdims=True) - np.log(len(values)) / 2
    weights = special.log_softmax(np.minimum(-given, largest), axis=1)
    within = special.logsumexp(as_new, axis=1) - np.log(len(values))
    return special.logsumexp(weights + as_new, axis=1), smoothed_elpd(given)[1], within
