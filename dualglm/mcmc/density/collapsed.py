"""The likelihood of the parameters alone, with the effects of any groups integrated out.

With nested groups it is a sum over partitions, so the independence sampler can score its proposals
in one pass. A second pass draws the effects, given each draw of the parameters.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from dualglm.arrays import Floats, Integers
from dualglm.model.data.rows import Block
from dualglm.model.integration.conditional import draw_given_rows
from dualglm.model.integration.mode import Mode
from dualglm.model.integration.modes import Modes, NoMode
from dualglm.model.integration.nested import nested_integrals
from dualglm.model.integration.quadrature import (
    avoids_poles,
    integrate_levels,
    scalar_level_integrals,
)
from dualglm.model.model import Model
from dualglm.model.terms.latent import Latent
from dualglm.results.uncertainty.marginal import (
    chunks_of,
    cluster_integrals,
    integrated_densities,
    joint_mode,
    mode_at,
    modes_of,
    needs_laplace,
)
from dualglm.results.uncertainty.parameters import Parameters


@dataclass(frozen=True)
class Integral:
    """This is the likelihood with some terms' effects integrated out. The base has no terms."""

    model: Model
    latent: Latent

    @staticmethod
    def of(model: Model, latent: Latent | None = None) -> "Integral":
        """By default it is over all the terms that rows share."""
        latent = model.latent if latent is None else latent
        return (_OverEffects if latent else Integral)(model, latent)

    @property
    def suits_independence_sampler(self) -> bool:
        return True

    @property
    def words(self) -> str:
        """These follow "The posterior", where a report says that it was sampled this way."""
        return ""

    @property
    def total_name(self) -> str | None:
        """The chains keep the draws' `densities` under this name, if they can serve for DIC."""
        return "densities"

    def densities(self, values: Parameters, nodes: int) -> Floats:
        """Return each value's log-likelihood less its constants, or −∞ if it has none."""
        return values.log_densities(self.model.rows)

    def criterion_densities(self, values: Parameters, laplace: bool) -> Floats:
        """Return the same by the rule that criteria use, which suits terms of any pattern."""
        return values.log_densities(self.model.rows)

    def cluster_densities(self, values: Parameters, block: Block, clusters: Integers) -> Floats:
        """Return the same as clusters × values, where each level lies within one cluster."""
        rows = block.outcomes
        logs = (values.likelihood.log_density(rows, x.first_etas(block)) for x in singly(values))
        return np.column_stack([np.bincount(clusters, x * rows.frequencies) for x in logs])

    def effect_draws(self, values: Parameters, seed: int) -> dict[str, Floats]:
        """Return each term's effects × values. A level that has no rows is drawn from its prior."""
        return {}


class _OverEffects(Integral):
    @property
    def suits_independence_sampler(self) -> bool:
        """In memory the effects may be crossed or linked, and HMC samples them all."""
        return not self.model.rows.in_memory

    @property
    def words(self) -> str:
        how = "" if self.model.is_linear else " by quadrature"
        return f", with the groups' effects integrated out{how},"

    @property
    def total_name(self) -> str | None:
        """DIC compares these with the mode's, so both must come from one rule."""
        return None if needs_laplace(self.model) else "marginals"

    def densities(self, values: Parameters, nodes: int) -> Floats:
        nodes = 1 if self.model.is_linear else nodes
        return modes_of(self.model, values).sum(partial(_densities, values, nodes))

    def criterion_densities(self, values: Parameters, laplace: bool) -> Floats:
        return integrated_densities(self.model, values, laplace)

    def cluster_densities(self, values: Parameters, block: Block, clusters: Integers) -> Floats:
        modes = Modes(self.latent, block)
        return np.column_stack(
            [cluster_integrals(mode_at(modes, x), clusters) for x in singly(values)]
        )

    def effect_draws(self, values: Parameters, seed: int) -> dict[str, Floats]:
        drawn = modes_of(self.model, values).gather(partial(_draws, values, seed))
        effects = values.latent.redrawn.draw(values.free_auxiliaries, np.random.default_rng(seed))
        for key, each in drawn.items():
            np.copyto(effects[key], each, where=each.any(axis=1, keepdims=True))
        return effects


def marginal_log_likelihoods(model: Model, values: Parameters, laplace: bool = False) -> Floats:
    """Return the log-likelihood at each value, with all effects integrated out.

    `laplace` asks for Laplace's approximation even where quadrature is possible.
    """
    densities = Integral.of(model, values.latent).criterion_densities(values, laplace)
    return values.log_likelihoods(model.rows, densities)


def singly(values: Parameters) -> Iterator[Parameters]:
    return (values.take([index]) for index in range(len(values)))


def _modes_in_turn(modes: Modes, values: Parameters) -> Iterator[tuple[Parameters, Mode | None]]:
    """Yield a few values at a time, with the mode of a copy of the rows for each."""
    modes = modes.merged()
    for some in chunks_of(modes, values):
        if len(some) > 1 and (mode := joint_mode(modes, some)) is not None:
            yield some, mode
            continue
        for one in singly(some):
            try:
                yield one, mode_at(modes, one)
            except NoMode:
                yield one, None


def _densities(values: Parameters, nodes: int, modes: Modes) -> Floats:
    totals = []
    for some, mode in _modes_in_turn(modes, values):
        if mode is None:
            totals.append(np.full(1, -np.inf))
            continue
        copies = np.arange(len(some)).repeat(len(mode.density.outcomes.y) // len(some))
        totals.append(_integrals(mode, copies, nodes))
    return np.concatenate(totals)


def _integrals(mode: Mode, copies: Integers, nodes: int) -> Floats:
    """Return the log integral for each copy of the rows. One node is exact in a linear model."""
    pattern = mode.density.pattern
    if nodes == 1:
        return cluster_integrals(mode, copies, may_use_quadrature=False)
    if sum(term.width for term in pattern.terms) == 1:
        logs = scalar_level_integrals(mode, nodes)
    elif len(pattern.terms) == 1 or avoids_poles(mode.density.likelihood, pattern):
        logs = integrate_levels(mode, nodes)[0]
    else:
        logs = nested_integrals(mode, nodes)
    return logs.reshape(copies[-1] + 1, -1).sum(axis=1)


def _draws(values: Parameters, seed: int, modes: Modes) -> dict[str, Floats]:
    random = modes.block.generator(seed)
    parts: dict[str, list[Floats]] = {term.key: [] for term in modes.terms}
    for some, mode in _modes_in_turn(modes, values):
        if mode is None:
            raise NoMode
        u = mode.density.pattern.split(draw_given_rows(mode, random))
        for term in modes.terms:
            by_level = u[term.key].reshape(len(some), term.levels, term.width)
            effects = term.structure.effects(some.free_auxiliaries, by_level.T)
            parts[term.key].append(effects.reshape(term.count, -1))
    return {key: np.hstack(each) for key, each in parts.items()}
