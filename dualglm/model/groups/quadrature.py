"""Adaptive quadrature over the effects of a single grouping (Pinheiro and Bates 1995)."""

from dataclasses import replace
from functools import cache, partial
from itertools import product

import numpy as np

from dualglm.arrays import Floats
from dualglm.model.design.coordinates import cholesky_root
from dualglm.model.families.parameter import MEAN
from dualglm.model.families.quadrature import hermite_rule
from dualglm.model.formula.values import code_type
from dualglm.model.groups.mode import Mode, Modes, Slopes
from dualglm.model.likelihoods.base import weighted

_CELLS = 60_000


@cache
def rule(nodes: int, dimensions: int) -> tuple[Floats, Floats]:
    """Points × dimensions, and log weights for an integrand that includes its normal factor."""
    if nodes**dimensions > 1_000:  # Importance sampling takes over from a product of rules.
        points = np.random.default_rng(0).normal(size=(250, dimensions))
        points = np.vstack([points, -points]) @ cholesky_root(points.T @ points / len(points))
        return points, np.sum(points**2, axis=1) / 2 - np.log(len(points))
    offsets, logs = hermite_rule(nodes)
    places = np.array(list(product(range(nodes), repeat=dimensions)))
    return offsets[places], logs[places].sum(axis=1)


def integrate_levels(mode: Mode, nodes: int) -> tuple[Floats, Slopes]:
    """Each level's log integral; and their total, whose gradient is the score's conditional
    mean."""
    ((codes, z),), (root,), (centres,) = (
        mode.block.groups,
        mode.roots,
        mode.by_grouping(mode.u + mode.step),
    )
    points, log_weights = rule(nodes, len(root))
    order = np.argsort(
        codes.astype(code_type(len(centres))), kind="stable"
    )  # Narrow codes sort by radix.
    present = np.flatnonzero(counts := np.bincount(codes))
    firsts = (counts.cumsum() - counts)[present]
    bounds, pivots = (
        np.append(firsts, len(codes)),
        mode.curvature.log_pivots.reshape(centres.shape).sum(axis=1),
    )
    integrals, in_root = np.zeros(len(centres)), np.zeros_like(root)
    scores = {name: np.empty(len(codes)) for name in mode.layout.predictors}
    cuts = np.flatnonzero(np.diff(firsts * len(points) // _CELLS)) + 1
    for some in np.split(np.arange(len(present)), cuts):
        levels, members = present[some], order[bounds[some[0]] : bounds[some[-1] + 1]]
        sizes, starts = np.diff(bounds[some[0] : some[-1] + 2]), firsts[some] - firsts[some[0]]
        u = centres[levels].T[:, None] + np.einsum(
            "gjk,pj->kpg", mode.curvature.whiteners[levels], points
        )
        in_rows, shape = np.repeat(u, sizes, axis=2), (len(points), len(members))
        etas = {
            n: np.tile(eta[members], shape[0]) if np.ndim(eta) else eta
            for n, eta in mode.fixed.items()
        }
        etas[MEAN] = etas[MEAN] + np.einsum("kn,kpn->pn", root.T @ z[:, members], in_rows).ravel()
        rows = mode.block.outcomes.take(members).map(partial(np.tile, reps=shape[0]))
        values, slopes = mode.likelihood.scores(rows, etas)
        logs = np.add.reduceat(weighted(values, rows.frequencies).reshape(shape), starts, axis=1)
        logs = (
            np.where(np.isnan(logs), -np.inf, logs)
            + log_weights[:, None]
            - np.sum(u * u, axis=0) / 2
        )
        chances = np.exp(logs - (peak := logs.max(axis=0)))
        integrals[levels] = peak + np.log(total := chances.sum(axis=0)) - pivots[levels]
        chances = np.repeat(chances / total, sizes, axis=1)
        for name, slope in slopes.items():
            expected = np.where(
                chances > 0, chances * weighted(slope, rows.frequencies).reshape(shape), 0.0
            )
            scores[name][members] = expected.sum(axis=0)
            if name == MEAN:
                in_root += z[:, members] @ np.einsum("pn,kpn->nk", expected, in_rows)
    return integrals, Slopes(
        float(integrals.sum()), mode.layout.gradient(mode.block, scores), [in_root]
    )


def alone(mode: Mode, index: int) -> Mode | None:
    """The mode of one grouping, with the others' effects held as an offset."""
    if len(mode.roots) == 1:
        return mode
    codes, z = rows = mode.block.groups[index]
    own = np.einsum("jn,nj->n", mode.roots[index].T @ z, mode.by_grouping(mode.u)[index][codes])
    block = replace(mode.block, offset=mode.block.offset + mode.a @ mode.u - own, groups=(rows,))
    return Modes(block, [mode.levels[index]]).find(
        mode.likelihood, mode.layout, mode.vector, [mode.roots[index]]
    )
