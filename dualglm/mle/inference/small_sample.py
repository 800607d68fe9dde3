"""Errors and degrees of freedom that allow for the variances and shapes being estimated.

The coefficients stay where they are. Their covariance is carried to the restricted likelihood's
variance parameters, and each contrast gets Satterthwaite's (1946) degrees of freedom.
"""

from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from dualglm.arrays import Floats, Mask
from dualglm.errors import warn
from dualglm.mle.inference.restricted import Restriction, is_near, restricted_maximum
from dualglm.mle.optimiser.problem import Problem
from dualglm.model.data.rows import Block
from dualglm.model.design.coordinates import cholesky_root
from dualglm.model.families.parameter import DISPERSION
from dualglm.model.layout import Layout
from dualglm.model.model import Model
from dualglm.model.terms.base import Term
from dualglm.results.uncertainty.estimate import Estimate
from dualglm.results.uncertainty.freedom import FromVariances
from dualglm.results.uncertainty.parameters import Parameters

_NO_VARIANCE = 1e-9
"""This is relative to the largest of its kind."""
_LEAST_CURVATURE = 1e-3
"""The restricted likelihood says nothing of a direction that is flatter than this."""


class RatioScale(NamedTuple):
    """This turns a likelihood-ratio statistic into the F statistic that it stands for.

    In a linear model of n rows with its variance refitted, the statistic is n log(1 + qF / df), and
    the restricted variance is n / df times the other. The same relation is used for any model.
    """

    constraints: int
    df: float = np.inf
    inflation: float = 1.0
    """This is the adjusted variance of the quantities, over that by maximum likelihood."""
    is_bounded: bool = False
    """This is whether the variances are refitted, and so take up part of any misfit."""

    @property
    def _rows(self) -> float:
        return self.inflation * self.df if self.is_bounded else np.inf

    def f_statistic(self, ratio: float) -> float:
        return float(
            ratio * special.exprel(ratio / self._rows) / (self.inflation * self.constraints)
        )

    def p_value(self, ratio: float) -> float:
        f = self.f_statistic(ratio)
        if np.isinf(self.df):
            return float(special.chdtrc(self.constraints, self.constraints * f))
        return float(special.fdtrc(self.constraints, self.df, f))

    def cut_off(self, level: float) -> float:
        """Return the statistic at the ends of the interval for one quantity."""
        wald = self.inflation * special.stdtrit(self.df, (1 + level) / 2) ** 2
        return float(wald if np.isinf(self._rows) else self._rows * np.log1p(wald / self._rows))


def variance_parameters(layout: Layout) -> list[str]:
    """Return the auxiliaries, and any parameter that a dispersion formula predicts."""
    constants = (name for name, each in layout.auxiliaries.items() if each.parameter.sets_variance)
    return [*layout.of_formula(str(DISPERSION.formula)), *constants]


def is_variance(layout: Layout) -> Mask:
    are_variances = np.zeros(layout.size, bool)
    for name in variance_parameters(layout):
        are_variances[layout[name].span] = True
    return are_variances


def adjusted(model: Model, estimate: Estimate, problem: Problem) -> Estimate:
    """Adjust the errors. `problem` has the whole likelihood, and lacks only the rows at a limit."""
    point = estimate.point
    are_variances = is_variance(point.layout)
    for name in point.layout.regressions.keys() & set(point.edges):
        problem = problem.at_edge(name)
    directions = np.linalg.svd(estimate.root[are_variances])[2].T
    spread_axes = np.linalg.matrix_rank(estimate.root[are_variances]) if estimate.root.size else 0
    with_variances, given_variances = np.split(estimate.root @ directions, [spread_axes], axis=1)
    given_variances[are_variances] = 0.0
    if not given_variances.size:
        return estimate

    layout = problem.layout.without_terms
    textbook_root = layout.joined(point.layout.split(estimate.root))
    is_informed = np.abs(textbook_root).sum(axis=1) > 0
    own_axes = {
        place: name
        for name in variance_parameters(layout)
        for place in range(layout[name].span.start, layout[name].span.stop)
        if is_informed[place] or name in point.edges
    }
    basis = layout.joined(point.layout.split(given_variances))
    restriction = Restriction(problem, point, basis, own_axes, textbook_root)
    summit = restricted_maximum(restriction)
    least_df = _least_df(model, point)
    if summit is None:
        warn(
            "The restricted likelihood cannot be evaluated here, so the standard errors are not "
            f"adjusted. The intervals use {least_df:g} degrees of freedom."
        )
        return replace(estimate, df=least_df)

    at_estimate, local = summit
    information = local.here.information
    position = local.position.copy()
    if is_near(local):
        position[local.free] += local.step
        information = information + np.tensordot(local.step, local.information_slopes, 1)
    root = given_variances @ _power(information, -0.5) @ _power(at_estimate.information, 0.5)
    curvatures, axes = np.linalg.eigh(local.curvature * np.outer(local.scales, local.scales))
    informed = curvatures > _LEAST_CURVATURE
    errors = local.scales[:, None] * axes[:, informed] / np.sqrt(curvatures[informed])
    whitener = _power(local.here.information, -0.5)
    slopes = -whitener @ np.tensordot(errors.T, local.information_slopes, 1) @ whitener
    freedom = FromVariances(slopes, int(spread_axes), least_df, max(most_df(model), least_df))
    root = np.hstack([root, with_variances])
    shift = restriction.shift(position)
    estimate = replace(estimate, root=root, freedom=freedom, restricted_shift=shift)
    return with_fewest_df(model, estimate)


def with_fewest_df(model: Model, estimate: Estimate) -> Estimate:
    """Give what has no degrees of freedom of its own the fewest that any coefficient has."""
    coefficients = model.coefficients
    slopes = coefficients.to_user[coefficients.kept] @ estimate.root[: coefficients.rank]
    return replace(estimate, df=float(np.fmin.reduce(estimate.dfs(slopes), initial=np.inf)))


def _power(matrix: Floats, exponent: float) -> Floats:
    values, axes = linalg.eigh(matrix)
    return (axes * np.abs(values) ** exponent) @ axes.T


def _least_df(model: Model, point: Parameters) -> float:
    """Return the count of rows, or of a term's levels, less the coefficients that they carry."""
    in_rows = float(model.census.n_obs - model.layout.rank)
    for name in model.layout.of_formula("dispersion"):
        size = model.layout[name].size
        in_rows = _fewest_rows_for_a_dispersion(model) - (model.layout.rank - size) / size
    free = point.first_free
    in_levels = (
        (term.counted_levels - _carried_by(model, term))
        * term.structure.share_of_df(term.structure.values_of(defaultdict(float, free)))
        for term in model.latent
        if term.is_redrawn
    )
    return float(max(min([in_rows, *in_levels]), 1))


def _fewest_rows_for_a_dispersion(model: Model) -> float:
    """Return the reciprocal of the largest leverage, which for a factor is its smallest count."""
    rows = model.rows
    gram = rows.sum(lambda x: x.matrices["dispersion"].gram(x.full(x.outcomes.frequencies)))
    root = cholesky_root(gram)

    def largest(block: Block) -> list[float]:
        return [np.sum(block.matrices["dispersion"].dot(root) ** 2, axis=1).max(initial=0.0)]

    return 1 / max(rows.sum(largest))


def most_df(model: Model) -> float:
    """Where no part of the variance is known, no contrast has more than the residuals have."""
    spreads = (x for x in model.likelihood.parameters if x.formula == DISPERSION.formula)
    if all(each.edge is not None for each in spreads):
        return np.inf
    dispersions = sum(model.layout[name].size for name in model.layout.of_formula("dispersion"))
    return model.census.n_obs - model.layout.rank + dispersions


def _carried_by(model: Model, term: Term) -> int:
    """Count the independent columns of the term's predictor that are constant within its levels."""
    predictor = model.layout[term.predictor]
    key = term.key

    def products_within(block: Block) -> Floats:
        rows = block.term_rows[key]
        codes = np.asarray(rows.codes)
        x = predictor.dense(block)
        one_row_of_each = np.zeros(rows.levels, int)
        one_row_of_each[codes] = np.arange(len(codes))
        within = x - x[one_row_of_each[codes]]
        return within.T @ within

    sizes = np.linalg.eigvalsh(model.rows.sum(products_within))
    return int(np.count_nonzero(sizes < _NO_VARIANCE * model.census.rows))
