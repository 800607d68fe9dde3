"""A first Geometry for a posterior, from Laplace's approximation."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dualglm.arrays import Floats
from dualglm.errors import FitError
from dualglm.mcmc.geometry import Geometry
from dualglm.mcmc.posterior import Posterior
from dualglm.mle.mixture import spreads_to_try
from dualglm.mle.newton import Settings, climb
from dualglm.mle.problem import Point, Problem, slack
from dualglm.mle.starts import first_point, guess
from dualglm.model.families.base import Auxiliary, Family, MixtureFamily
from dualglm.model.rows import Block, MemoryRows
from dualglm.results.linear import cholesky_root

_SOFTPLUS_OF_ONE = float(np.log(np.e - 1))
_ROUGH = Settings(tol=0.02, max_iter=60, observed=False)


def laplace_geometry(posterior: Posterior) -> Geometry:
    kind, start = posterior.spec._sampled_auxiliary, posterior.mode.point.coefficients
    fence: dict[str, Any] = {}
    if _is_near_wall(posterior):
        fence, start = _off_the_walls(posterior.conditional(posterior.mode_auxiliary))

    def peak_at(auxiliary: float | None, start: Floats) -> Point:
        return _peak(replace(posterior.conditional(auxiliary), **fence), start)

    if kind is not None:
        return _with_spread(posterior, kind, peak_at, start)
    point = peak_at(posterior.mode_auxiliary, start)
    return Geometry(point.coefficients, _root(point))


def _with_spread(
    posterior: Posterior, kind: Auxiliary, peak_at: Callable[[float, Floats], Point], start: Floats
) -> Geometry:
    """By Newton's method on the approximate marginal density of the log spread."""
    prior = posterior.prior.auxiliary
    assert prior is not None
    log_spread, width = _starting_spread(posterior, kind)
    for _ in range(15):
        grid = log_spread + width * np.array([-1.0, 0.0, 1.0])
        below, middle, above = points = [peak_at(kind.at_log_spread(at), start) for at in grid]
        volumes = np.array([np.log(np.diagonal(_root(point))).sum() for point in points])
        density = np.array([point.value for point in points]) + volumes
        density += prior.log_density(kind.power * grid)
        if kind.edge is None:  # The kernel leaves out a dispersion's normalising term.
            density -= posterior.mle.n_obs * grid
        slope = (density[2] - density[0]) / (2 * width)
        curvature = (2 * density[1] - density[0] - density[2]) / width**2
        sd = max(curvature, 1.0) ** -0.5
        step, start = float(np.clip(slope * sd**2, -1, 1)), middle.coefficients
        if abs(step) < 0.3 * sd:
            break
        log_spread, width = log_spread + step, min(sd, 0.5)
    root = _root(middle)
    share = float(np.clip((volumes[2] - volumes[0]) / (2 * width * len(start)), 0, 1))
    drift = np.linalg.solve(root, above.coefficients - below.coefficients) * sd / (2 * width)
    location, scale = (0.0, sd) if kind.edge is None else (_SOFTPLUS_OF_ONE, sd * np.e / (np.e - 1))
    return Geometry(start, root, kind, np.array([grid[1], location, scale, share]), drift)


def _starting_spread(posterior: Posterior, kind: Auxiliary) -> tuple[float, float]:
    """A first guess at the log spread, and at its standard deviation."""
    mle, family = posterior.mle, posterior.spec._family
    if posterior.mode_auxiliary is None and isinstance(family, MixtureFamily):
        _, least = spreads_to_try(posterior.mode.problem, family, posterior.mode.point.coefficients)
        return min(least + float(np.log(1e6 / mle.n_obs**0.5)) / 2, 0.5), 0.5
    if kind.edge is None:
        error = (2 * mle.n_obs) ** -0.5
    else:
        error = float(np.linalg.norm(mle._unit_root[-1]) / abs(kind.power))
    return kind.log_spread(posterior.mode_auxiliary), min(error, 0.5)


def _root(point: Point) -> Floats:
    try:
        return cholesky_root(point.information)
    except np.linalg.LinAlgError:
        raise FitError(
            "The posterior is flat in some direction. Use a proper prior, such as 'weak'."
        ) from None


def _peak(problem: Problem, start: Floats) -> Point:
    point = problem.evaluate(start, problem.held_auxiliary, observed=False)
    if not point.valid:
        raise FitError(
            "The posterior cannot be evaluated near its mode. Check the priors' scale against "
            "the data's."
        )
    return climb(problem, point, _ROUGH, stop_at_walls=False).point


def _is_near_wall(posterior: Posterior) -> bool:
    """Whether some row's η at the mode is within four standard deviations of a wall."""
    mode, family = posterior.mode, posterior.spec._family
    if not family.walls or mode.wall_tolerance:
        return bool(family.walls)
    centre = mode.point.coefficients
    root = _root(mode.problem.evaluate(centre, mode.problem.held_auxiliary, observed=False))

    def rows_near(block: Block) -> int:
        spreads = np.linalg.norm(block.x.dot(root), axis=1)
        return int(np.count_nonzero(slack(family, block.predictor(centre)) < 4 * spreads))

    return bool(posterior.spec._rows.sum(rows_near))


@dataclass(frozen=True)
class _Repulsion:
    """A log barrier with a weight for each row, to keep the centre off the walls."""

    family: Family
    weights: Floats

    def __call__(self, block: Block, eta: Floats) -> tuple[Floats, Floats, Floats]:
        distances = np.array([eta - wall for wall, _ in self.family.walls])
        parts = np.log(np.abs(distances)), 1 / distances, distances**-2.0
        value, score, information = (np.sum(self.weights * part, axis=0) for part in parts)
        return value, score, information


def _off_the_walls(problem: Problem) -> tuple[dict[str, Any], Floats]:
    """The volumetric barrier (Vaidya 1996): rows that make one wall share a weight of one."""
    if not problem.rows.in_memory:
        raise FitError(
            "The posterior is near an edge of the mean's range, which needs the data in memory. "
            "Use a link with no edge."
        )
    block, family = problem.rows.collect(), problem.family
    problem = replace(problem, rows=MemoryRows([block]))
    inside = first_point(problem, guess(problem), problem.held_auxiliary, False)
    if inside is None:
        raise FitError(
            "Some row's mean is on the edge of its range whatever the coefficients. Leave such "
            "rows out."
        )
    centre = inside.coefficients
    weights = np.full((len(family.walls), len(block)), min(1.0, problem.dimension / len(block)))
    for _ in range(5):
        point = _peak(replace(problem, row_term=_Repulsion(family, weights)), centre)
        centre = point.coefficients
        variances = np.sum(block.x.dot(_root(point)) ** 2, axis=1)
        distances = np.array([block.predictor(centre) - wall for wall, _ in family.walls])
        weights = np.clip(weights * variances / distances**2, 0.01 / len(block), 1.0)
    return {"rows": problem.rows, "row_term": _Repulsion(family, weights)}, centre
