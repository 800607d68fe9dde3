"""Fits whose variances are chosen by the restricted likelihood, and their errors."""

from dataclasses import replace

import numpy as np

from dualglm.arrays import Floats, Mask, Tensor
from dualglm.mle.inference.small_sample import is_variance, most_df, with_fewest_df
from dualglm.mle.maximum import Maximum
from dualglm.mle.optimiser.newton import Settings
from dualglm.mle.optimiser.optimum import Optimum
from dualglm.mle.optimiser.problem import Problem
from dualglm.mle.search.marginal.restricted import solve_restricted
from dualglm.mle.search.solve import solve
from dualglm.model.data.rows import Block
from dualglm.model.design.coordinates import cholesky_root
from dualglm.model.families.parameter import MEAN
from dualglm.model.integration.information import information, shares_of
from dualglm.model.integration.mode import Mode
from dualglm.results.uncertainty.freedom import FromVariances
from dualglm.results.uncertainty.linear import covariance_root
from dualglm.results.uncertainty.marginal import found_at
from dualglm.results.uncertainty.penalised import JointEffects

_STEP = 1e-4
_CENTRAL_STEP = 2e-3
_NO_ERROR = 1e-12


def _turned(root: Floats, are_first: Mask) -> tuple[Floats, Floats]:
    """Split a root into the axes along which these parameters move, and those that hold them.

    The first axes are triangular in those parameters.
    """
    moves = are_first & root.any(axis=1)
    rotation, triangle = np.linalg.qr(root[moves].T, mode="complete")
    root = root @ rotation
    root[moves] = triangle.T
    return root[:, : moves.sum()], root[:, moves.sum() :]


def at_restricted_variances(problem: Problem, settings: Settings, near: Optimum) -> Optimum:
    """Return the fit by REML. `near` is the full likelihood's maximum.

    The coefficients that the restricted likelihood leaves are those at the effects' mode. Outside a
    linear model those are biased when each group says little, so only the curves' sds are taken
    from it, and the likelihood is maximised in all the rest.
    """
    restricted = solve_restricted(problem, settings, near)
    if problem.layout.latent.leaves_linear(problem.likelihood):
        return restricted
    names = problem.layout.latent.penalised.parameters
    free = {name: float(restricted.named.get(name, [-np.inf])[0]) for name in names}
    best = solve(problem.holding(free), settings, near.named)
    layout = problem.layout.within(best.problem.likelihood)

    are_held = np.zeros(layout.size, bool)
    for name in names.keys() & layout.predictors.keys():
        are_held[layout[name].span] = True
    errors = layout.joined(restricted.problem.layout.split(np.asarray(restricted.root)))
    of_held = _turned(errors, are_held)[0] * are_held[:, None]
    origin = layout.joined({**best.named, **free})
    whole = best.releasing(
        free, replace(best.problem, layout=layout, origin=origin, basis=None, held={})
    )
    return replace(whole, root=np.hstack([np.asarray(whole.root), of_held]))


def with_curve_errors(maximum: Maximum) -> Maximum:
    """Give a fit whose terms are all penalised its textbook errors, and those for its intervals.

    The first take the sds as known. The others allow for their being estimated, and have
    Satterthwaite's degrees of freedom.
    """
    model = maximum.model
    estimate = maximum.uncertainty
    effects = maximum.effects
    joint = effects.joint or JointEffects(model, estimate.point)
    at_the_top = joint.information()
    are_variances = is_variance(model.layout)
    moving, given = _turned(estimate.root, are_variances)
    given = given @ covariance_root(given.T @ at_the_top @ given)
    in_variances = moving * are_variances[:, None]
    root = np.hstack([given, in_variances if estimate.point.likelihood.is_orthogonal else moving])
    textbook = inference = replace(estimate, root=root)
    if maximum.small_sample:
        slopes = np.zeros((moving.shape[1], given.shape[1], given.shape[1]))
        for index, axis in enumerate(in_variances.T):
            step = _STEP / max(np.abs(axis).max(), 1.0)
            slopes[index] = given.T @ (joint.information(-step * axis) - at_the_top) @ given / step
        freedom = FromVariances(slopes, least=1.0, most=max(most_df(model), 1.0))
        inference = with_fewest_df(model, replace(textbook, freedom=freedom))
    inference = effects.with_curves(inference)
    return maximum.changed(uncertainty=textbook, unit_root=root, saved_inference=inference)


def with_linear_errors(maximum: Maximum) -> Maximum:
    """Give a linear model its errors by generalised least squares, and by REML their df.

    Satterthwaite's (1946) df need the change in the coefficients' covariance along each axis of the
    other parameters' uncertainty. In expectation the two sets are orthogonal.
    """
    model = maximum.model
    estimate = maximum.uncertainty
    in_mean = model.layout.without(model.layout.predictors.keys() - {MEAN})
    size = in_mean.size
    may_lack_noise = model.latent.may_replace_noise

    def in_part(mode: Mode, block: Block) -> Floats:
        if may_lack_noise:
            return shares_of(mode, block.x.dense()).information
        return information(mode, in_mean, block)

    def information_at(step: Tensor) -> Floats:
        point = estimate.point.moved(np.reshape(step, (-1, 1)))
        return found_at(maximum.effects.modes, point).sum(in_part)

    of_mean = cholesky_root(information_at(0.0))
    axes, lengths, _ = np.linalg.svd(estimate.root[size:], full_matrices=False)
    others = np.pad((axes * lengths)[:, lengths > _NO_ERROR], ((size, 0), (0, 0)))
    root = np.hstack([np.pad(of_mean, ((0, len(others) - size), (0, 0))), others])
    estimate = replace(estimate, root=root)
    if maximum.reml and maximum.small_sample:
        slopes = np.zeros((others.shape[1], size, size))
        for index, axis in enumerate(others.T):
            step = _CENTRAL_STEP / max(np.abs(axis).max(), 1.0)
            change = information_at(-step * axis) - information_at(step * axis)
            slopes[index] = of_mean.T @ change @ of_mean / (2 * step)
        # Near a random walk the intercept would have a fraction of one degree of freedom.
        least = 1.0 if model.latent.linked else 0.0
        freedom = FromVariances(slopes, least=least, most=model.census.n_obs - size)
        estimate = with_fewest_df(model, replace(estimate, freedom=freedom))
    return maximum.changed(uncertainty=estimate, unit_root=root)
