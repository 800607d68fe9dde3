"""Limits of a likelihood with several predictors, seen in the way that Newton's method drifts.

Towards such a limit each step has the same length while the information vanishes, so the climb
ends far along it, where the likelihood is within rounding of its supremum.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg

from dualglm.arrays import Floats
from dualglm.mle.optimiser.newton import newton_step
from dualglm.mle.optimiser.optimum import Optimum
from dualglm.mle.optimiser.problem import Problem
from dualglm.model.families.parameter import MEAN
from dualglm.results.uncertainty.limit import Separation

_FLAT = 1e-7


def flat_axes(problem: Problem, information: Floats, dispersion: float) -> Floats:
    """An orthonormal basis of the directions in which the information has vanished."""
    if not problem.dimension:
        return np.zeros((0, 0))
    sizes = np.ones(problem.layout.size)
    if not problem.family.link.unitless:
        span = problem.layout[MEAN].span
        whole = problem.expand(problem.expand(information).T)
        sizes[span] = np.abs(np.diagonal(whole)[span]).max() / problem.n_obs or 1.0
    curvatures, axes = linalg.eigh(information, problem.reduce_matrix(np.diag(sizes)))
    return np.linalg.qr(axes[:, np.abs(curvatures) < _FLAT * dispersion])[0]


def allow_for_drift(found: Optimum) -> Optimum:
    """The same optimum, within the space that the data identify."""
    problem, point = found.problem, found.point
    if not (flat := flat_axes(problem, point.information, problem.scale(point.value))).shape[1]:
        return found
    # Earlier in the climb the drifting directions still had information; the others never did.
    steps = [each for each in found.history if len(each.vector) == len(point.vector)]
    earlier = next((each for each in reversed(steps) if each.decrement > 1e-2), steps[0])
    information = flat.T @ problem.evaluate(earlier.vector, True).information @ flat
    curvatures, axes = np.linalg.eigh(information)
    informed = axes[:, np.abs(curvatures) > 1e-10].T
    direction = informed.T @ informed @ flat.T @ problem.reduce(point.vector - earlier.vector)
    cone = np.vstack([informed, -informed, np.zeros(len(direction))])
    separation = Separation(problem.expand(flat), direction, cone, is_exact=False)
    rest = replace(problem, origin=point.vector, basis=problem.expand(linalg.null_space(flat.T)))
    at_limit = rest.evaluate(point.vector, True)
    settled = found.converged or abs(float(newton_step(at_limit)[0] @ at_limit.score)) < 1e-9
    return replace(found, problem=rest, point=at_limit, separation=separation, converged=settled)
