"""The terms' modes at any values of the parameters, and the integrals over their effects."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dualglm.arrays import Floats, Integers
from dualglm.model.data.rows import Block
from dualglm.model.families.base import Etas
from dualglm.model.integration.copies import copies_at_once, mode_of_copies
from dualglm.model.integration.laplace import laplace_value
from dualglm.model.integration.mode import Mode
from dualglm.model.integration.modes import Found, Modes, ModeSearch
from dualglm.model.integration.partitioned import modes_over
from dualglm.model.integration.quadrature import scalar_level_integrals
from dualglm.model.model import Model
from dualglm.model.terms.latent import Latent
from dualglm.results.uncertainty.parameters import Parameters
from dualglm.results.uncertainty.penalised import JointEffects

_NODES = 21
_FEWEST_COPIES = 100


def modes_of(model: Model, point: Parameters) -> ModeSearch:
    """Rows at a limit say nothing of their effects, so they are given no weight."""
    separation = point.limit.separation
    if separation is None or not separation.is_exact:
        return modes_over(model.rows, point.latent)

    def without_separated(block: Block) -> Block:
        counts = block.outcomes.frequencies * ~separation.separated(block.x)
        return replace(block, outcomes=replace(block.outcomes, frequencies=counts))

    return modes_over(model.rows.transform(without_separated), point.latent)


def found_at(modes: ModeSearch, point: Parameters) -> Found:
    """Find the mode at the first of the values, whose effects are held for any other terms."""
    searched = Latent(tuple(modes.terms))
    keys = {term.key for term in searched}
    held = {key: x[:, 0] for key, x in point.effects.items() if key not in keys}

    def predictors(block: Block) -> Etas:
        etas = point.layout.etas(block, point.vector[:, 0])
        return point.latent.add_to(etas, block.term_rows, held)

    return modes.at(point.likelihood, predictors, searched.shapes(point.first_free))


def mode_at(modes: Modes, point: Parameters) -> Mode:
    return found_at(modes, point).whole


def needs_laplace(model: Model) -> bool:
    """Say whether the effects can be integrated neither exactly nor in one dimension."""
    return not (model.is_linear or model.latent.is_at_most_one_dimensional)


def integrated_densities(model: Model, values: Parameters, laplace: bool) -> Floats:
    """Return the log-likelihood less its constants at each value, for a model that has terms."""
    if values.latent.is_penalised:
        values = replace(values, effects={})
        joint = JointEffects(model, values)
        peaks = (joint.peak_at(values.take([index])) for index in range(len(values)))
        return np.array([peak.value for peak in peaks])
    by_quadrature = not (laplace or model.is_linear or needs_laplace(model))

    def in_part(modes: Modes) -> Floats:
        if len(values) >= _FEWEST_COPIES:
            modes = modes.merged()
        chunks = chunks_of(modes, values)
        return np.concatenate([_integrals(modes, some, by_quadrature) for some in chunks])

    return modes_of(model, values).sum(in_part)


def chunks_of(modes: Modes, values: Parameters) -> Iterator[Parameters]:
    """Yield as many values at a time as are best searched together."""
    step = 1 if len(values) < _FEWEST_COPIES else copies_at_once(values.likelihood, modes)
    return (values.take(slice(start, start + step)) for start in range(0, len(values), step))


def joint_mode(modes: Modes, values: Parameters) -> Mode | None:
    """Return the mode of a copy of the rows for each value."""
    etas = values.layout.etas(modes.block, values.vector)
    etas = {each.name: etas[each.name] for each in values.likelihood.parameters}
    return mode_of_copies(
        values.likelihood, modes.block, modes.terms, etas, values.free_auxiliaries
    )


def _integrals(modes: Modes, values: Parameters, by_quadrature: bool) -> Floats:
    """Search for all the values' modes together, or else in turn."""
    if len(values) > 1 and (mode := joint_mode(modes, values)) is not None:
        copies = np.arange(len(values)).repeat(len(modes.block))
        return cluster_integrals(mode, copies, by_quadrature)
    each = (mode_at(modes, values.take([index])) for index in range(len(values)))
    return np.array(
        [_level_integrals(x).sum() if by_quadrature else laplace_value(x) for x in each]
    )


@np.errstate(all="ignore")
def _level_integrals(mode: Mode) -> Floats:
    return scalar_level_integrals(mode, _NODES)


def cluster_integrals(mode: Mode, clusters: Integers, may_use_quadrature: bool = True) -> Floats:
    """Return each cluster's marginal log density, where every level lies within one cluster."""
    density = mode.density
    pattern = density.pattern
    count = clusters.max() + 1
    owners = []
    prior_pivots = []
    for term in pattern.terms:
        of_levels = np.zeros(term.levels, int)
        of_levels[pattern.rows[term.key].codes] = clusters
        owners.append(of_levels.repeat(term.width))
        prior_pivots.append(term.log_prior_pivots(density.shapes[term.key].precision))
    is_exact = density.likelihood.is_linear_model and density.is_in_the_mean_alone
    is_standard = all(np.ndim(x.precision.diagonal) == 0 for x in density.shapes.values())
    is_scalar = Latent(tuple(pattern.terms)).is_at_most_one_dimensional and is_standard
    if is_scalar and may_use_quadrature and not is_exact:
        return np.bincount(owners[0], _level_integrals(mode), count)
    trial = mode.trial
    penalties = trial.u * trial.prior_pull / 2 + mode.curvature.factor.log_pivots
    penalties -= np.concatenate(prior_pivots)
    in_rows = np.bincount(clusters, trial.derivatives.value, count)
    return in_rows - np.bincount(np.concatenate(owners), penalties, count)
