"""Adaptive quadrature over one grouping's independent levels (Pinheiro and Bates 1995)."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import special

from dualglm.arrays import Floats, Integers
from dualglm.model.design.coordinates import cholesky_root
from dualglm.model.families.base import Etas, Likelihood, weighted
from dualglm.model.families.quadrature import hermite_rule
from dualglm.model.formula.values import code_type
from dualglm.model.integration.laplace import Marginal
from dualglm.model.integration.mode import Mode, find_mode
from dualglm.model.integration.pattern import Pattern
from dualglm.model.modifiers.zeros import ZERO
from dualglm.model.terms.base import Term
from dualglm.model.terms.structure import Precision, Shape

_ELEMENTS_IN_CACHE = 60_000
_MOST_PRODUCT_POINTS = 1_000
_FEWEST_NODES = 3
"""Where a product of rules cannot have this many on each axis, importance sampling takes over."""
_SAMPLED_PAIRS = 250
_MOST_HERMITE_NODES = 50
_REACH = 60.0
"""A rule with more nodes than the first reaches so many sds from the mode."""
_MOST_JOINT_EFFECTS = 2
"""With more, a product of rules has too few nodes on each axis to be trusted."""


def _stretched_rule(nodes: int) -> tuple[Floats, Floats]:
    """Return the trapezoid rule in t, for the points sinh t.

    A large sd makes a group of like responses a step in its effect. This rule's spacing falls as
    1 / nodes, where Gauss–Hermite's falls only as the root of that.
    """
    t, step = np.linspace(-np.arcsinh(_REACH), np.arcsinh(_REACH), nodes, retstep=True)
    return np.sinh(t), np.log(np.cosh(t) * step / np.sqrt(2 * np.pi))


@cache
def product_rule(nodes: int, dimensions: int) -> tuple[Floats, Floats]:
    """Return points × dimensions, and log weights for an integrand that has its normal factor."""
    nodes = min(nodes, int(_MOST_PRODUCT_POINTS ** (1 / dimensions) + 1e-9))
    if nodes < _FEWEST_NODES:
        points = np.random.default_rng(0).normal(size=(_SAMPLED_PAIRS, dimensions))
        points = np.vstack([points, -points]) @ cholesky_root(points.T @ points / len(points))
        return points, np.sum(points**2, axis=1) / 2 - np.log(len(points))
    offsets, logs = hermite_rule(nodes) if nodes <= _MOST_HERMITE_NODES else _stretched_rule(nodes)
    places = np.array(list(product(range(nodes), repeat=dimensions)))
    return offsets[places], logs[places].sum(axis=1)


def over_nodes(logs: Floats) -> tuple[Floats, Floats]:
    """Return the log of each column's total, and its nodes' shares. A NaN counts for nothing."""
    logs = np.where(np.isnan(logs), -np.inf, logs)
    peaks = logs.max(axis=0)
    chances = np.exp(logs - peaks)
    totals = chances.sum(axis=0)
    return peaks + np.log(totals), chances / totals


class Batch(NamedTuple):
    """Some whole levels, with their rows in order."""

    levels: Integers
    rows: Integers
    sizes: Integers


def batches(codes: Integers, levels: int, points: int) -> Iterator[Batch]:
    order = np.argsort(codes.astype(code_type(levels)), kind="stable")  # Narrow codes sort fast.
    counts = np.bincount(codes)
    present = np.flatnonzero(counts)
    firsts = (counts.cumsum() - counts)[present]
    cuts = np.flatnonzero(np.diff(firsts * points // _ELEMENTS_IN_CACHE)) + 1
    for some, rows in zip(np.split(present, cuts), np.split(order, firsts[cuts]), strict=True):
        yield Batch(some, rows, counts[some])


def avoids_poles(likelihood: Likelihood, pattern: Pattern) -> bool:
    """Say whether Laplace's approximation may have poles, and one rule for each level has none.

    A zero can be put down to a group's effect on the mean or to its effect on the inflation, and
    the curvature vanishes where those accounts balance. One rule can take the effects of both
    parts if they are few, and are of the same levels.
    """
    terms = pattern.terms
    inflates = any(each.name == ZERO and each.edge is not None for each in likelihood.parameters)
    if not inflates or ZERO not in pattern.predictors or len(pattern.predictors) < len(terms):
        return False
    if sum(term.width for term in terms) > _MOST_JOINT_EFFECTS:
        return False
    codes = [np.asarray(pattern.rows[term.key].codes) for term in terms]
    share_levels = all(np.array_equal(codes[0], each) for each in codes)
    return share_levels and all(term.takes_quadrature for term in terms)


def integrate_levels(mode: Mode, nodes: int) -> tuple[Floats, Marginal]:
    """Return each level's log integral, and their total, for terms that share their levels.

    The gradient is the mean of the score over each level's effects, given its rows.
    """
    density = mode.density
    pattern = density.pattern
    terms = pattern.terms
    levels = terms[0].levels
    codes = np.asarray(pattern.rows[terms[0].key].codes)
    ends = np.cumsum([term.width for term in terms])
    points, log_weights = product_rule(nodes, int(ends[-1]))
    centres = np.hstack([each.reshape(levels, -1) for each in pattern.split(mode.u).values()])
    spreads = _spreads(mode)
    log_volumes = np.log(np.diagonal(spreads, axis1=1, axis2=2)).sum(axis=1)

    integrals = np.zeros(levels)
    in_roots = {term.key: np.zeros((term.width, term.width)) for term in terms}
    scores = {each.name: np.empty(len(codes)) for each in density.likelihood.parameters}
    for batch in batches(codes, levels, len(points)):
        u = centres[batch.levels].T[:, None] + np.einsum(
            "ljk,pk->jpl", spreads[batch.levels], points
        )
        u_in_rows = np.split(np.repeat(u, batch.sizes, axis=2), ends[:-1])
        z = [pattern.rows[term.key].z[:, batch.rows] for term in terms]
        moves = {
            term.predictor: np.einsum("kn,kpn->pn", density.shapes[term.key].root.T @ own_z, own_u)
            for term, own_z, own_u in zip(terms, z, u_in_rows, strict=True)
        }
        logs, slopes = at_points(mode, batch, moves)
        totals, chances = over_nodes(logs + (log_weights[:, None] - np.sum(u * u, axis=0) / 2))
        integrals[batch.levels] = totals + log_volumes[batch.levels]
        chances = np.repeat(chances, batch.sizes, axis=1)
        shares = {name: np.where(chances > 0, chances * x, 0.0) for name, x in slopes.items()}
        for name, share in shares.items():
            scores[name][batch.rows] = share.sum(axis=0)
        for term, own_z, own_u in zip(terms, z, u_in_rows, strict=True):
            in_roots[term.key] += own_z @ np.einsum("pn,kpn->nk", shares[term.predictor], own_u)
    shapes = {key: Shape(root, Precision(diagonal=0.0)) for key, root in in_roots.items()}
    return integrals, Marginal(float(integrals.sum()), scores, shapes)


def scalar_level_integrals(mode: Mode, nodes: int) -> Floats:
    """Return the first result of `integrate_levels` alone, where each level has one effect.

    The terms of the density that the effect does not touch are then found only once.
    """
    density = mode.density
    (term,) = density.pattern.terms
    term_rows = density.pattern.rows[term.key]
    offsets, log_weights = product_rule(nodes, 1)
    pivots = np.maximum(mode.curvature.factor.log_pivots, 0.0)  # This is the cap of `_spreads`.
    u = mode.u[:, None] + np.exp(-pivots)[:, None] * offsets.T
    effects = density.shapes[term.key].root[0, 0] * u
    logs = log_weights - u * u / 2
    step = _ELEMENTS_IN_CACHE // nodes
    for start in range(0, len(density.outcomes.y), step):
        some = slice(start, start + step)
        rows = density.outcomes.take(some).as_column()
        reach = term_rows.take(some)
        etas = {name: x[some, None] if np.ndim(x) else x for name, x in density.fixed.items()}
        etas[term.predictor] = etas[term.predictor] + reach.dot(effects)
        values = weighted(density.likelihood.log_density(rows, etas), rows.frequencies)
        logs += replace(reach, z=np.ones_like(reach.z)).totals(values)
    return special.logsumexp(np.where(np.isnan(logs), -np.inf, logs), axis=1) - pivots


def _spreads(mode: Mode) -> Floats:
    """Return a triangular root of each level's covariance, which sets the spacing of its nodes.

    Where the likelihood is not concave, the curvature at a mode can all but vanish. The tails are
    still no wider than the prior's, so the nodes are spread no further than for that.
    """
    pattern = mode.density.pattern
    blocks = {}
    for cells in pattern.meetings:
        block = mode.curvature.factor.inverse_in(cells)
        blocks[cells.second, cells.first] = block.mT
        blocks[cells.first, cells.second] = block
    covariances = np.block([[blocks[a, b] for b in pattern.terms] for a in pattern.terms])
    if covariances.shape[1] == 1:
        return np.sqrt(np.minimum(covariances, 1.0))
    variances, axes = np.linalg.eigh(covariances)
    return np.linalg.cholesky(axes * np.minimum(variances, 1.0)[:, None] @ axes.mT)


def at_points(mode: Mode, batch: Batch, moves: Etas) -> tuple[Floats, dict[str, Floats]]:
    """Return log densities as points × levels, and scores as points × rows, after these moves."""
    density = mode.density
    shape = np.shape(next(iter(moves.values())))
    repeat = partial(np.tile, reps=shape[0])
    etas = {name: repeat(x[batch.rows]) if np.ndim(x) else x for name, x in density.fixed.items()}
    etas |= {name: etas[name] + move.ravel() for name, move in moves.items()}
    rows = density.outcomes.take(batch.rows).map(repeat)
    values, scores = density.likelihood.scores(rows, etas)

    def by_point(flat: Floats) -> Floats:
        return weighted(flat, rows.frequencies).reshape(shape)

    logs = np.add.reduceat(by_point(values), batch.sizes.cumsum() - batch.sizes, axis=1)
    return logs, {name: by_point(score) for name, score in scores.items()}


def alone(mode: Mode, term: Term) -> Mode | None:
    """Return the mode of one term, with the others' effects held as offsets."""
    density = mode.density
    if len(density.pattern.terms) == 1:
        return mode
    span = density.pattern.spans[term.key]
    others = mode.u.copy()
    others[span] = 0.0
    pattern = Pattern([term], density.pattern.rows)
    shapes = {term.key: density.shapes[term.key]}
    single = replace(density, pattern=pattern, shapes=shapes, fixed=density.etas(others))
    return find_mode(single, start=mode.u[span])
