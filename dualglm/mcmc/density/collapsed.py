"""The posterior of the parameters alone, with the effects of nested groups integrated out.

Its likelihood is a sum over partitions, so the independence sampler can score all its proposals in
one pass. A second pass draws the effects, given each draw of the parameters.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from dualglm.arrays import Floats, Integers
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
from dualglm.results.uncertainty.marginal import (
    chunks_of,
    cluster_integrals,
    joint_mode,
    mode_at,
    modes_of,
)
from dualglm.results.uncertainty.parameters import Parameters


def collapsed_densities(model: Model, values: Parameters, nodes: int) -> Floats:
    """Return each value's marginal log-likelihood less its constants, or −∞ if it has none."""
    return modes_of(model, values).sum(partial(_densities, values, nodes))


def effect_draws(model: Model, values: Parameters, seed: int) -> dict[str, Floats]:
    """Return each term's effects × values. A level that has no rows is drawn from its prior."""
    drawn = modes_of(model, values).gather(partial(_draws, values, seed))
    effects = values.latent.redraw(values.free_auxiliaries, np.random.default_rng(seed))
    for key, each in drawn.items():
        np.copyto(effects[key], each, where=each.any(axis=1, keepdims=True))
    return effects


def _modes_in_turn(modes: Modes, values: Parameters) -> Iterator[tuple[Parameters, Mode | None]]:
    """Yield a few values at a time, with the mode of a copy of the rows for each."""
    modes = modes.merged()
    for some in chunks_of(modes, values):
        if len(some) > 1 and (mode := joint_mode(modes, some)) is not None:
            yield some, mode
            continue
        for one in (some.take([index]) for index in range(len(some))):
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
            elements = term.structure.root(term.structure.values_of(some.free_auxiliaries))
            roots = np.array([[each + np.zeros(len(some)) for each in row] for row in elements])
            by_level = u[term.key].reshape(len(some), term.levels, term.width)
            parts[term.key].append(
                np.einsum("jkv,vlk->ljv", roots, by_level).reshape(term.count, -1)
            )
    return {key: np.hstack(each) for key, each in parts.items()}
