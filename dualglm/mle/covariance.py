"""The covariance of an optimum, from its information."""

from typing import Any

import numpy as np

from dualglm.arrays import Floats
from dualglm.errors import FitError
from dualglm.mle.optimum import Optimum
from dualglm.mle.problem import Point, Problem, weighted
from dualglm.model.families import MixtureFamily
from dualglm.model.rows import Block
from dualglm.results.linear import cholesky_root, inverse_root


def unit_root(optimum: Optimum) -> Floats:
    """L, with L L′ the inverse information at a dispersion of one."""
    family = optimum.problem.family
    if isinstance(family, MixtureFamily):
        return _joint_root(optimum.problem, optimum.point, family)
    return _coefficient_root(optimum.problem, optimum.point)


def _coefficient_root(problem: Problem, point: Point) -> Floats:
    family, coefficients = problem.family, point.coefficients

    def weights(block: Block) -> Floats:
        rows, eta = block.outcomes, block.predictor(coefficients)
        return weighted(family.score_and_information(rows, eta, None)[1], rows.mass)

    is_expected = not point.observed or family.link.name == family.canonical_link
    at_hand = point.information if is_expected else None
    root = inverse_root(problem.rows, weights, problem.basis, at_hand)
    if root.shape[1] < problem.dimension:
        raise _flat_optimum()
    return root


def _joint_root(problem: Problem, point: Point, family: MixtureFamily) -> Floats:
    """With a last row for the auxiliary's free value."""
    coefficients, auxiliary = point.coefficients, point.auxiliary

    def sums(block: Block) -> tuple[Any, ...]:
        terms = family.error_terms(block.outcomes, block.predictor(coefficients), auxiliary)
        mass = block.outcomes.mass
        gram = block.x.gram(terms.information * mass)
        cross = block.x.transposed_dot(terms.cross_information * mass)
        return gram, cross, np.sum(terms.auxiliary_information * mass)

    information = point.information
    if type(family).error_terms is not MixtureFamily.error_terms:
        gram, cross, own = problem.rows.sum(sums)
        cross = problem.reduce(cross)
        information = np.block([[problem.reduce_matrix(gram), cross[:, None]], [cross, own]])
    try:
        root = cholesky_root(information)
    except np.linalg.LinAlgError:
        raise _flat_optimum() from None
    return np.vstack([problem.expand(root[:-1]), root[-1:]])


def _flat_optimum() -> FitError:
    return FitError(
        "The likelihood is flat in some direction at its maximum, so the data do not determine "
        "every parameter. Simplify the formula or the family, or use another link."
    )
