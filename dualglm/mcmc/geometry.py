"""Coordinates in which the posterior is nearly a standard normal. They change nothing else.

A position is (z, v). The auxiliary's spread follows v; γ = centre + root × (drift v + m z), where
m widens with the spread as the coefficients' uncertainty does, which removes the funnel.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dualglm.arrays import Floats, Tensor
from dualglm.errors import FitError
from dualglm.mcmc.posterior import Posterior
from dualglm.mle.mixture import spreads_to_try
from dualglm.mle.newton import Settings, climb
from dualglm.mle.problem import Point, Problem, slack
from dualglm.mle.starts import first_point, guess
from dualglm.model.families import Family, MixtureFamily
from dualglm.model.families.base import Auxiliary
from dualglm.model.ops import NUMPY, Ops
from dualglm.model.rows import Block, MemoryRows
from dualglm.results.linear import cholesky_root

_SOFTPLUS_OF_ONE = float(np.log(np.e - 1))
_ROUGH = Settings(tol=0.02, max_iter=60, observed=False)


def spread_terms(
    v: Tensor, constants: Tensor, kind: Auxiliary, ops: Ops
) -> tuple[Tensor, Tensor, Tensor]:
    """The auxiliary's free value, the widening m, and the log Jacobian of the former."""
    log_spread, location, scale, share = (constants[index] for index in range(4))
    relative, log_jacobian = location + scale * v, 0.0
    if kind.edge is not None:
        # The log of a small spread has a long tail below and a cliff above: softplus eases both.
        log_slope, negative = ops.log_sigmoids(relative)
        relative = ops.log(-negative)
        log_jacobian = log_slope - relative
    return (
        kind.power * (log_spread + relative),
        ops.sqrt(1 - share + share * ops.exp(2 * relative)),
        log_jacobian,
    )


def wall_factor(reach: Tensor, size: Tensor, ops: Ops) -> tuple[Tensor, Tensor]:
    """How much to shorten a move that would go `reach` times as far as the first wall it meets.

    The move goes tanh(reach) of the way instead, which maps the whole space onto the allowed
    region, however many walls it has. Gives the factor and the map's log Jacobian.
    """
    reach = ops.where(reach > 1e-6, reach, 1e-6)
    factor = ops.tanh(reach) / reach
    return factor, (size - 1) * ops.log(factor) + 2 * (
        np.log(2) - reach - ops.log1p(ops.exp(-2 * reach))
    )


@dataclass(frozen=True)
class Geometry:
    centre: Floats
    root: Floats
    kind: Auxiliary | None = None
    constants: Floats | None = None
    """The log spread at the centre; v's location and scale; the share of variance that follows it.
    """
    drift: Floats | None = None
    near_wall: bool = False

    @property
    def size(self) -> int:
        return len(self.centre) + (self.kind is not None)

    def moves(self, positions: Floats) -> tuple[Floats, Floats | None, Tensor]:
        """For columns of positions: the whitened move from the centre, the free auxiliary, the log
        Jacobian.
        """
        if self.kind is None or self.drift is None:
            return positions, None, 0.0
        z, v = positions[:-1], positions[-1]
        free, widening, log_jacobian = spread_terms(v, self.constants, self.kind, NUMPY)
        return (
            np.outer(self.drift, v) + widening * z,
            free,
            log_jacobian + len(z) * np.log(widening),
        )

    def coefficients(self, moves: Floats) -> Floats:
        return self.centre[:, None] + self.root @ moves

    def refitted(
        self, coefficients: Floats, free: Floats | None, weights: Floats, effective: float
    ) -> "Geometry":
        """Centred and whitened again, on weighted draws that are worth `effective` independent
        ones.
        """
        weights = weights / weights.sum()
        centre, constants = coefficients @ weights, None
        moves = np.linalg.solve(self.root, coefficients - centre[:, None])
        drift = None
        if self.kind is not None and self.constants is not None and free is not None:
            raw = free / self.kind.power - self.constants[0]
            raw = raw if self.kind.edge is None else np.exp(raw) + NUMPY.log1mexp(-np.exp(raw))
            location = raw @ weights
            scale = max(np.sqrt((raw - location) ** 2 @ weights), self.constants[2] / 5)
            v = (raw - location) / scale
            constants = np.array([self.constants[0], location, scale, self.constants[3]])
            widening = spread_terms(v, constants, self.kind, NUMPY)[1]
            drift = (
                (moves * v / widening**2)
                @ weights
                / ((v / widening) ** 2 @ weights + 10 / effective)
            )
            moves = (moves - np.outer(drift, v)) / widening
        covariance = (moves * weights) @ moves.T
        trust = effective / (effective + 3 * len(centre))
        # Shrink towards no correlation, and a little towards the old scale.
        covariance = trust * covariance + np.diag((1 - trust) * (np.diagonal(covariance) + 0.1))
        factor = np.linalg.cholesky(covariance)
        drift = None if drift is None else np.linalg.solve(factor, drift)
        return replace(
            self, centre=centre, root=self.root @ factor, drift=drift, constants=constants
        )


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
    mode, family = posterior.mode, posterior.spec._family
    if not family.walls or mode.wall_tolerance:
        return bool(family.walls)
    centre = mode.point.coefficients
    root = _root(mode.problem.evaluate(centre, mode.problem.held_auxiliary, observed=False))

    def close(block: Block) -> int:
        return int(
            np.any(
                slack(family, block.predictor(centre))
                < 4 * np.linalg.norm(block.x.dot(root), axis=1)
            )
        )

    return bool(posterior.spec._rows.sum(close))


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


def laplace_geometry(posterior: Posterior) -> Geometry:
    kind, start = posterior.spec._sampled_auxiliary, posterior.mode.point.coefficients
    fence: dict[str, Any] = {}
    if near_wall := _is_near_wall(posterior):
        fence, start = _off_the_walls(posterior.conditional(posterior.mode_auxiliary))

    def peak_at(auxiliary: float | None, start: Floats) -> Point:
        return _peak(replace(posterior.conditional(auxiliary), **fence), start)

    if kind is None or posterior.prior.auxiliary is None:
        point = peak_at(posterior.mode_auxiliary, start)
        return Geometry(point.coefficients, _root(point), near_wall=near_wall)

    # Newton's method on the Laplace approximation to the marginal density of the log spread.
    log_spread, width = _starting_spread(posterior, kind)
    for _ in range(15):
        grid = log_spread + width * np.array([-1.0, 0.0, 1.0])
        points = [peak_at(float(kind.value(kind.power * value)), start) for value in grid]
        volumes = np.array([np.log(np.diagonal(_root(point))).sum() for point in points])
        density = (
            np.array([point.value for point in points])
            + volumes
            + posterior.prior.auxiliary.log_density(kind.power * grid)
        )
        density -= posterior.mle.n_obs * grid * (kind.edge is None)
        slope = (density[2] - density[0]) / (2 * width)
        curvature = (2 * density[1] - density[0] - density[2]) / width**2
        sd = max(curvature, 1.0) ** -0.5
        step = float(np.clip(slope * sd**2, -1, 1))
        start = points[1].coefficients
        if abs(step) < 0.3 * sd:
            break
        log_spread, width = log_spread + step, min(sd, 0.5)
    root = _root(points[1])
    share = float(np.clip((volumes[2] - volumes[0]) / (2 * width * len(start)), 0, 1))
    drift = (
        np.linalg.solve(root, points[2].coefficients - points[0].coefficients) * sd / (2 * width)
    )
    location, scale = (0.0, sd) if kind.edge is None else (_SOFTPLUS_OF_ONE, sd * np.e / (np.e - 1))
    return Geometry(
        start, root, kind, np.array([grid[1], location, scale, share]), drift, near_wall
    )


def _starting_spread(posterior: Posterior, kind: Auxiliary) -> tuple[float, float]:
    """A first guess at the log spread, and at its standard deviation."""
    mle, family = posterior.mle, posterior.spec._family
    if posterior.mode_auxiliary is None and isinstance(family, MixtureFamily):
        _, least = spreads_to_try(posterior.mode.problem, family, posterior.mode.point.coefficients)
        return min(least + float(np.log(1e6 / mle.n_obs**0.5)) / 2, 0.5), 0.5
    error = (
        (2 * mle.n_obs) ** -0.5
        if kind.edge is None
        else float(np.linalg.norm(mle._unit_root[-1]) / abs(kind.power))
    )
    return float(kind.free(posterior.mode_auxiliary) / kind.power), min(error, 0.5)
