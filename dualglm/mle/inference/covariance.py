"""The covariance of an optimum, from its information."""

from dataclasses import replace

import numpy as np

from dualglm.arrays import Floats
from dualglm.errors import FitError
from dualglm.mle.optimiser.optimum import Optimum
from dualglm.mle.optimiser.point import Point
from dualglm.mle.optimiser.problem import Problem
from dualglm.model.data.rows import Block
from dualglm.model.design.coordinates import cholesky_root
from dualglm.model.families.base import weighted
from dualglm.model.families.parameter import MEAN
from dualglm.results.uncertainty.estimate import Estimate
from dualglm.results.uncertainty.linear import inverse_root

_NO_INFORMATION = 1e-9  # As a share of the largest.
_FLAT = (
    "The likelihood is flat in some direction at its maximum, so the data do not determine every "
    "parameter. Simplify the formula or the family, or use another link."
)


def unit_root(optimum: Optimum) -> Floats:
    """Return L, with L L′ the inverse information at a dispersion of one."""
    problem = optimum.problem
    point = optimum.point
    if optimum.root is not None:
        return optimum.root
    if problem.likelihood.information == "expected" and not problem.is_joint:
        return _mean_root(problem, point)
    if problem.likelihood.information == "expected" or not point.observed:
        point = problem.evaluate(point.vector, problem.likelihood.information == "observed")
    try:
        return problem.expand(cholesky_root(point.information))
    except np.linalg.LinAlgError:
        raise FitError(_FLAT) from None


def _mean_root(problem: Problem, point: Point) -> Floats:
    """Return the root for the mean alone, where QR can stand in for a poor Cholesky factor."""
    likelihood = problem.likelihood

    def weights(block: Block) -> Floats:
        rows = block.outcomes
        etas = {MEAN: block.predictor(point.vector)}
        return weighted(likelihood.working_weights(rows, etas), rows.frequencies)

    is_expected = not point.observed or problem.family.link.name == problem.family.canonical_link
    gram = point.information if is_expected else None
    root = inverse_root(problem.rows, weights, problem.basis, gram)
    if root.shape[1] < problem.dimension:
        raise FitError(_FLAT)
    return root


def off_the_wall(estimate: Estimate, optimum: Optimum, dispersion: float) -> Estimate:
    """Return errors that do not take a wall as known, since the truth may lie well inside it.

    The rows on the wall have infinite expected information, so these use the observed information
    of the other rows. A direction that only rows on the wall bear on is blind, and has no error.
    """
    problem = replace(optimum.problem, basis=None)
    information = problem.evaluate(optimum.point.vector, observed=True).information
    curvatures, axes = np.linalg.eigh(information + np.zeros((problem.layout.size,) * 2))
    is_informed = curvatures > _NO_INFORMATION * curvatures.max(initial=0.0)
    axes = estimate.point.layout.joined(problem.layout.split(axes))
    root = axes[:, is_informed] * np.sqrt(dispersion / curvatures[is_informed])
    size = np.linalg.norm(root) or 1.0
    blind = None if is_informed.all() else axes[:, ~is_informed] * size
    return replace(estimate, root=root, blind=blind)
