"""Draws of groups' effects from their distribution given the rows and the parameters.

A draw starts from the normal approximation at the mode, which is exact in a linear model. In any
other, Metropolis-Hastings steps then correct it (Tierney 1994). One term's levels are independent
given the other terms, so each level accepts or rejects its own proposal.
"""

import numpy as np

from dualglm.arrays import Floats
from dualglm.model.integration.factors import inverse_roots
from dualglm.model.integration.mode import Mode
from dualglm.model.terms.base import Term

_SWEEPS = 6
_PROPOSAL_DF = 8
"""The proposals are Student's t, since the effects' tails may be as wide as their prior's."""


@np.errstate(all="ignore")
def draw_given_rows(mode: Mode, random: np.random.Generator) -> Floats:
    """Return one draw of u. Every term's levels must be independent, with a precision of one."""
    density = mode.density
    u = mode.u + mode.curvature.factor.spread(random.standard_normal(len(mode.u)))
    if density.likelihood.is_linear_model and density.is_in_the_mean_alone:
        return u
    logs = density.row_logs(u[:, None])[:, 0]
    for _ in range(_SWEEPS):
        for term in density.pattern.terms:
            u, logs = _step(mode, term, u, logs, random)
    return u


def _normal_conditional(mode: Mode, term: Term, u: Floats) -> tuple[Floats, Floats]:
    """Return each level's mean given the other terms, and L⁻¹ for its precision LL′."""
    density = mode.density
    curvature = mode.curvature
    span = density.pattern.spans[term.key]
    root = density.shapes[term.key].root
    grams = curvature.grams[density.pattern.diagonals[term.key]].reshape(-1, *root.shape)
    whiteners = inverse_roots(root.T @ grams @ root + np.eye(term.width))
    others = u - mode.u
    others[span] = 0.0
    moves = density.moves(others)
    scores = {name: sum(curvature.weights[name, x] * moves[x] for x in moves) for name in moves}
    pulls = density.pull_back(scores)[span].reshape(-1, term.width, 1)
    return mode.u[span].reshape(pulls.shape) - whiteners.mT @ whiteners @ pulls, whiteners


def _step(
    mode: Mode, term: Term, u: Floats, logs: Floats, random: np.random.Generator
) -> tuple[Floats, Floats]:
    """Move one term's effects. `logs` are the rows' log densities at u, and are kept in step."""
    pattern = mode.density.pattern
    span = pattern.spans[term.key]
    codes = np.asarray(pattern.rows[term.key].codes)
    centres, whiteners = _normal_conditional(mode, term, u)
    stretches = np.sqrt(_PROPOSAL_DF / random.chisquare(_PROPOSAL_DF, (term.levels, 1, 1)))
    proposal = u.copy()
    normals = random.standard_normal(centres.shape)
    proposal[span] = (centres + whiteners.mT @ normals * stretches).ravel()

    def log_weights(at: Floats, row_logs: Floats) -> Floats:
        own = at[span].reshape(centres.shape)
        gaps = own - centres
        standard = gaps / whiteners if term.width == 1 else np.linalg.solve(whiteners.mT, gaps)
        squares = np.sum(standard**2, axis=(1, 2))
        of_proposal = -(_PROPOSAL_DF + term.width) / 2 * np.log1p(squares / _PROPOSAL_DF)
        of_prior = -np.sum(own**2, axis=(1, 2)) / 2
        return np.bincount(codes, row_logs, term.levels) + of_prior - of_proposal

    proposed_logs = mode.density.row_logs(proposal[:, None])[:, 0]
    gains = log_weights(proposal, proposed_logs) - log_weights(u, logs)
    accepted = gains > -random.standard_exponential(term.levels)
    proposal[span] = np.where(accepted.repeat(term.width), proposal[span], u[span])
    return proposal, np.where(accepted[codes], proposed_logs, logs)
