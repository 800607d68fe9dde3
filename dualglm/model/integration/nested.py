"""Adaptive quadrature over nested groupings, one tier at a time.

Write u = centre + L⁻ᵀz, for the curvature LL′. A level's effects then depend only on its own z and
on those of the levels around it. So each tier's integral is a factor in that of the tier outside.
"""

import numpy as np

from dualglm.arrays import Floats
from dualglm.model.integration.cells import parents_of
from dualglm.model.integration.mode import Mode
from dualglm.model.integration.quadrature import over_nodes, product_rule
from dualglm.model.terms.rows import TermRows

MOST_NESTED_EFFECTS = 4
"""A row is evaluated at every combination of nodes for its effects, which limits their number."""
_MOST_NODES = {2: 11, 3: 7, 4: 5}
"""These are by the number of effects in a row. Each is odd, so that one node is at the centre."""
_OFF_CENTRE = 1.0
"""A level's mean may lie this many sds from the centre of its nodes."""
_MOST_RECENTRINGS = 30


@np.errstate(all="ignore")
def nested_integrals(mode: Mode, nodes: int) -> Floats:
    """Return the log integral for each level of the last term. Each term is nested in the next.

    An outer level's mean may be far from the joint mode if it holds many small groups, so the
    nodes are moved until they surround it.
    """
    pattern = mode.density.pattern
    nodes = min(nodes, _MOST_NODES[sum(term.width for term in pattern.terms)])
    centre = mode.u
    for _ in range(_MOST_RECENTRINGS):
        integrals, means = _about(mode, centre, nodes)
        if not np.abs(means).max() > _OFF_CENTRE:
            return integrals
        centre = centre + mode.curvature.factor.spread(means)
    return np.full(len(integrals), np.nan)


def _about(mode: Mode, centre: Floats, nodes: int) -> tuple[Floats, Floats]:
    """Return the integrals, and the mean of each outer z when those around it are zero."""
    density = mode.density
    pattern = density.pattern
    factor = mode.curvature.factor
    grids = [product_rule(nodes, term.width) for term in pattern.terms]
    steps = []
    for term, (points, _) in zip(pattern.terms, grids, strict=True):
        z = np.zeros((pattern.size, len(points)))
        z[pattern.spans[term.key]] = np.tile(points.T, (term.levels, 1))
        steps.append(factor.spread(z))
    means = np.zeros(pattern.size)

    def integrated(tier: int, start: Floats, is_central: bool) -> Floats:
        """Return each level's log integral, with the outer tiers' z as in `start`."""
        term = pattern.terms[tier]
        span = pattern.spans[term.key]
        points, log_weights = grids[tier]
        u = start[:, None] + steps[tier]
        if tier == 0:
            codes = np.asarray(pattern.rows[term.key].codes)
            logs = TermRows.of_levels(codes, term.levels).totals(density.row_logs(u))
        else:
            finer = pattern.rows[pattern.terms[tier - 1].key]
            parents = np.asarray(parents_of(finer, pattern.rows[term.key]))
            are_central = is_central & (np.arange(len(log_weights)) == len(log_weights) // 2)
            inner = (integrated(tier - 1, *each) for each in zip(u.T, are_central, strict=True))
            logs = np.column_stack([np.bincount(parents, x, term.levels) for x in inner])
        logs += log_weights - np.sum(u[span].reshape(term.levels, term.width, -1) ** 2, axis=1) / 2
        totals, chances = over_nodes(logs.T)
        if tier > 0 and is_central:
            means[span] = (chances.T @ points).ravel()
        return totals - factor.log_pivots[span].reshape(term.levels, -1).sum(axis=1)

    return integrated(len(pattern.terms) - 1, centre, True), means
