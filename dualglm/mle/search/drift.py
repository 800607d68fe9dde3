"""Limits of a likelihood with several predictors, seen in the way that Newton's method drifts.

Towards such a limit each step has the same length while the information vanishes, so the climb
ends far along it, where the likelihood is within rounding of its supremum.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import linalg

from dualglm.arrays import Floats
from dualglm.mle.optimiser.newton import Settings, climb, newton_step
from dualglm.mle.optimiser.optimum import Optimum
from dualglm.mle.optimiser.point import Point
from dualglm.mle.optimiser.problem import Problem
from dualglm.model.families.parameter import MEAN
from dualglm.results.uncertainty.limit import Separation, distance_along

_FLAT = 1e-7  # An information, in units of the dispersion, that has vanished.
_FLAT_ALONE = 1e-6  # The same with all else held, which leaves a little more.
_INFORMED = 1e-10  # An information, short of the limit, which shows that the data bear on it.
_UNDER_WAY = 1e-2  # A climb this many standard errors from the top has not reached its limit.
_SETTLED = 1e-9  # A Newton decrement at which the directions that are not flat have converged.
_LEVEL = 1e-3  # A flat direction with more slope than this is a ramp, and no limit.
_LOOSEST_TOL = 1e-6  # A climb that stops sooner may leave a limit with some information.


def for_drift(settings: Settings) -> Settings:
    """Return settings under which a climb goes far enough for a limit to be seen."""
    return replace(settings, observed=True, tol=min(settings.tol, _LOOSEST_TOL))


def climb_to_any_limit(
    problem: Problem,
    start: Point | None,
    settings: Settings,
    is_hopeless: Callable[[Point], bool] = lambda _: False,
) -> list[Optimum]:
    """Return the maximum that a further start leads to, or nothing if it fails."""
    if start is None:
        return []
    attempt = climb(problem, start, for_drift(settings), is_hopeless=is_hopeless)
    if is_hopeless(attempt.point):
        return []
    optimum = allow_for_drift(Optimum.of(problem, attempt))
    return [optimum] if optimum.converged else []


def flat_axes(problem: Problem, information: Floats, dispersion: float) -> Floats:
    """Return an orthonormal basis of the directions in which the information has vanished."""
    if not problem.dimension:
        return np.zeros((0, 0))
    sizes = np.ones(problem.layout.size)
    if not problem.family.link.unitless:
        span = problem.layout[MEAN].span
        whole = problem.expand(problem.expand(information).T)
        sizes[span] = np.abs(np.diagonal(whole)[span]).max() / problem.n_obs or 1.0
    metric = problem.reduce_matrix(np.diag(sizes))

    def flat_within(space: Floats) -> Floats:
        if not space.size:
            return space
        curvatures, axes = linalg.eigh(space.T @ information @ space, space.T @ metric @ space)
        return np.linalg.qr(space @ axes[:, np.abs(curvatures) < _FLAT * dispersion])[0]

    flat = flat_within(np.eye(problem.dimension))
    alone = _flat_auxiliaries(problem, information, dispersion)
    if not (flat.size and alone.size):
        return flat
    return np.hstack([alone, flat_within(linalg.null_space(alone.T))])


def _flat_auxiliaries(problem: Problem, information: Floats, dispersion: float) -> Floats:
    """Return the axes of the auxiliaries that have levelled off with all else held.

    An eigenvector would lean from such an axis towards the coefficients, by an amount that grows
    with the response's units, and so make them seem to run to the limit too.
    """
    places = [each.span.start for each in problem.layout.auxiliaries.values()]
    axes = problem.axes[places].T
    is_free = np.isclose(np.linalg.norm(axes, axis=0), 1.0)
    curvatures = np.abs(np.sum(axes * (information @ axes), axis=0))
    return axes[:, is_free & (curvatures < _FLAT_ALONE * dispersion)]


def allow_for_drift(optimum: Optimum) -> Optimum:
    """Return the same optimum, within the space that the data identify."""
    problem = optimum.problem
    point = optimum.point
    flat = flat_axes(problem, point.information, problem.scale(point.value))
    if not flat.shape[1]:
        return optimum
    rest = replace(problem, origin=point.vector, basis=problem.expand(linalg.null_space(flat.T)))
    at_limit = rest.evaluate(point.vector, observed=True)
    is_settled = abs(float(newton_step(at_limit)[0] @ at_limit.score)) < _SETTLED
    is_level = np.abs(point.score @ flat).max() < _LEVEL
    return replace(
        optimum,
        problem=rest,
        point=at_limit,
        separation=_separation(optimum, flat),
        converged=optimum.converged or bool(is_settled and is_level),
    )


def _separation(optimum: Optimum, flat: Floats) -> Separation:
    """Tell the flat directions that run to a limit from those that the data never bear on."""
    problem = optimum.problem
    vector = optimum.point.vector
    unidentified = problem.expand(flat)

    def informed_at(elsewhere: Floats, axes: Floats) -> Floats:
        """Return the combinations of these axes that have information at another point."""
        point = problem.evaluate(elsewhere, observed=True)
        if not point.valid:
            return axes[:, :0]
        curvatures, within = np.linalg.eigh((flat @ axes).T @ point.information @ flat @ axes)
        return axes @ within[:, np.abs(curvatures) > _INFORMED]

    steps = [each for each in optimum.history if len(each.vector) == len(vector)]
    earlier = next((each for each in reversed(steps) if each.decrement > _UNDER_WAY), steps[0])
    drifting = informed_at(earlier.vector, np.eye(flat.shape[1]))
    direction = drifting @ drifting.T @ unidentified.T @ (vector - earlier.vector)
    if drifting.shape[1] < flat.shape[1]:  # The others may have reached their limits before then.
        others = linalg.null_space(drifting.T) if drifting.size else np.eye(flat.shape[1])
        travelled = others @ distance_along(unidentified @ others, problem.layout, vector)
        arrived = informed_at(vector - unidentified @ travelled, others)
        direction += arrived @ arrived.T @ travelled
        drifting = np.hstack([drifting, arrived])
    cone = np.vstack([drifting.T, -drifting.T, np.zeros(len(direction))])
    return Separation(unidentified, direction, cone, is_exact=False)
