"""A first Geometry for a posterior, from Laplace's approximation.

The searches here need not converge: a rough geometry slows the sampler, whose notes then say so,
but leaves the posterior as it is.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import combinations, product
from typing import Any

import numpy as np

from dualglm.arrays import Floats, Mask
from dualglm.errors import FitError
from dualglm.mcmc.density.geometry import Geometry, Spread
from dualglm.mcmc.density.posterior import Posterior
from dualglm.mcmc.density.tilt import Free, Ridges, Split
from dualglm.mle.intervals import small_log_sds
from dualglm.mle.optimiser import newton
from dualglm.mle.optimiser.problem import Point, Problem
from dualglm.mle.optimiser.starts import first_point, guess
from dualglm.mle.search.joint import spreads_to_try
from dualglm.model.data.rows import Block, MemoryRows
from dualglm.model.design.coordinates import cholesky_root
from dualglm.model.families.parameter import MEAN, Parameter
from dualglm.model.families.traits import Traits, slack
from dualglm.model.integration.rules import LAPLACE

_SOFTPLUS_OF_ONE = float(np.log(np.e - 1))
_LEAST_CURVATURE = 0.02
_ROUGH = newton.Settings(tol=0.02, max_iter=60, observed=False)
_FROM_NEARBY = replace(_ROUGH, max_iter=12)
_MOST_GRIDS = 15
_NO_PEAK = 0.1
"""A search that ends with a greater Newton decrement than this has found no peak."""
_SETTLED = 0.3
_WIDEST_GRID = 0.5
_DRIFTED_LOG_SPREAD = 8
_ROUNDING = 1e-8
_NEAR_A_WALL = 4
"""This and `_SETTLED` are in standard deviations."""
_BARRIER_ROUNDS = 5
_LEAST_BARRIER = 0.01

_PeakAt = Callable[[Free, Floats], Point]


def laplace_geometry(posterior: Posterior) -> Geometry:
    start = posterior.mode.point.vector
    kinds = posterior.model.auxiliaries
    fence: dict[str, Any] = {}
    if _is_near_wall(posterior):
        fence, start = _off_the_walls(posterior.conditional(posterior.mode_auxiliaries), start)

    guesses = {name: _starting_spread(posterior, kind) for name, kind in kinds.items()}
    free = {name: kinds[name].power * log_spread for name, (log_spread, _) in guesses.items()}
    ridges = Ridges(posterior.model.latent, dict(free), Split.of(posterior.mle, free))

    def peak_given(free: Free, start: Floats) -> Point:
        problem = posterior.conditional(posterior.prior.centring.to_model(free))
        return _peak(replace(problem, rule=LAPLACE, **fence), start, _FROM_NEARBY)

    def peak_at(free: Free, start: Floats) -> Point:
        """The auxiliaries' priors are added later, as if the ridges had not moved them."""
        moved = ridges(free)
        point = peak_given(moved, start)
        priors = {x: each for x, each in posterior.prior.auxiliaries.items() if moved[x] != free[x]}
        gains = (
            each.log_density(moved[x]) - each.log_density(free[x]) for x, each in priors.items()
        )
        return replace(point, value=point.value + sum(gains))

    if not kinds:
        point = peak_at({}, start)
        nothing = np.zeros((len(start), 0))
        return Geometry(point.vector, _root(point), (), nothing, nothing, np.eye(0))
    fitted = []
    for index, (name, (_, width)) in enumerate(guesses.items()):
        is_a_ratio = ridges.split is not None and index == ridges.split.sd
        kind = replace(kinds[name], edge=None) if is_a_ratio else kinds[name]
        spread, drift, loss, point = _spread(posterior, kind, peak_at, free, width, start)
        free[name] = spread.free(0.0)
        start = point.vector
        fitted.append((spread, drift, 0 * loss if is_a_ratio else loss))
    spreads, drifts, losses = zip(*fitted, strict=True)
    root = _root(point)
    of_terms = np.isin(list(kinds), list(posterior.model.latent.parameters))
    axes, shares = _shares(root.T @ np.array(losses) @ root, of_terms)
    mixing = _mixing(spreads, peak_at, start)
    drift = np.linalg.solve(root @ axes, np.transpose(drifts)) @ mixing
    geometry = Geometry(start, root @ axes, spreads, drift, shares, mixing)
    return ridges.followed(geometry, lambda free: _root(peak_given(free, start)))


def _shares(losses: Floats, of_terms: Mask) -> tuple[Floats, Floats]:
    """Return axes for the whitened coefficients, and each spread's share of their variances.

    A term's sd widens only what varies between its levels, which sets the axes. Any other spread
    widens evenly all that the terms leave.
    """
    axes = np.linalg.eigh(np.tensordot(np.arange(of_terms.sum()) + 1, losses[of_terms], 1))[1]
    shares = np.einsum("ij,kil,lj->jk", axes, losses, axes)
    left = np.clip(1 - shares[:, of_terms].clip(0, 1).sum(axis=1), _ROUNDING, 1)
    shares[:, ~of_terms] = np.outer(left / left.mean(), shares[:, ~of_terms].mean(axis=0))
    shares = shares.clip(0, 1)
    return axes, shares / np.maximum(shares.sum(axis=1, keepdims=True), 1.0)


def _mixing(spreads: tuple[Spread, ...], peak_at: _PeakAt, start: Floats) -> Floats:
    """Return a root of the spreads' covariance, from the marginal density's mixed differences."""

    def density(v: Floats) -> float:
        free = {s.kind.name: s.free(s.at(x).relative) for s, x in zip(spreads, v, strict=True)}
        return _marginal(peak_at(free, start))

    axes = np.eye(len(spreads))
    precision = axes.copy()
    for first, second in combinations(range(len(spreads)), 2):
        for a, b in product((1, -1), repeat=2):
            precision[first, second] -= a * b * density((a * axes[first] + b * axes[second]) / 2)
        precision[second, first] = precision[first, second]
    curvatures, turned = newton.unsigned_curvatures(precision, _LEAST_CURVATURE)
    return turned / np.sqrt(curvatures) @ turned.T


def _marginal(point: Point) -> float:
    """Return the log density with the coefficients integrated out, less the auxiliaries' priors."""
    return point.value + np.log(np.diagonal(_root(point))).sum()


def _spread(
    posterior: Posterior,
    kind: Parameter,
    peak_at: _PeakAt,
    free: Free,
    width: float,
    start: Floats,
) -> tuple[Spread, Floats, Floats, Point]:
    """Return one auxiliary's spread, drift, loss of information and peak, with the others held.

    It is found by Newton's method on the approximate marginal density of the log spread.
    """
    name = kind.name
    log_spread = free[name] / kind.power
    for attempt in range(_MOST_GRIDS):
        trial = log_spread + width * np.array([-1.0, 0.0, 1.0])
        points = [peak_at({**free, name: kind.power * at}, start) for at in trial]
        # At a large sd Laplace's approximation may have a pole and no peak. The last grid stands.
        if attempt and any(newton.newton_step(x)[0] @ x.score > _NO_PEAK for x in points):
            break
        grid = trial
        below, middle, above = points
        density = np.array([_marginal(point) for point in points])
        density += posterior.prior.auxiliaries[name].log_density(kind.power * grid)
        slope = (density[2] - density[0]) / (2 * width)
        curvature = (2 * density[1] - density[0] - density[2]) / width**2
        sd = max(curvature, 1.0) ** -0.5
        step = float(np.clip(slope * sd**2, -1, 1))
        start = middle.vector
        if abs(step) < _SETTLED * sd:
            break
        log_spread += step
        width = min(sd, _WIDEST_GRID)
    loss = (below.information - above.information) / (2 * np.sinh(2 * (grid[2] - grid[1])))
    if kind.is_fraction and kind.edge is None:  # A correlation, say, widens nothing.
        loss = np.zeros_like(loss)
    drift = (above.vector - below.vector) * sd / (grid[2] - grid[0])
    if kind.edge is None:
        return Spread(kind, grid[1], 0.0, sd), drift, loss, middle
    return Spread(kind, grid[1], _SOFTPLUS_OF_ONE, sd * np.e / (np.e - 1)), drift, loss, middle


def _starting_spread(posterior: Posterior, kind: Parameter) -> tuple[float, float]:
    """Return a first guess at the log spread, and at its standard deviation."""
    mle = posterior.mle
    if kind.name not in posterior.mode_auxiliaries:
        if (mixture := mle.model.likelihood.mixture) is None:
            return -1.0, _WIDEST_GRID
        _, least = spreads_to_try(posterior.mode.problem, mixture, posterior.mode.point.vector)
        return min(least + float(np.log(1e6 / mle.n_obs**0.5)) / 2, 0.5), _WIDEST_GRID
    centring = posterior.prior.centring
    log_spread = centring.from_model(posterior.mode_auxiliaries)[kind.name] / kind.power
    if kind.name in (small := small_log_sds(mle)):
        shrinkage = centring.latent.sd_sizes[kind.name] / mle.model.latent.sd_sizes[kind.name]
        if log_spread < (least := small[kind.name] - float(np.log(shrinkage))):
            return least, _WIDEST_GRID
    if not kind.has_units and abs(log_spread) > _DRIFTED_LOG_SPREAD:
        return float(np.clip(log_spread, -2, 2)), _WIDEST_GRID
    error = np.linalg.norm(mle.unit_root[mle.model.layout[kind.name].span]) / abs(kind.power)
    if not error > 10 * _ROUNDING:  # It is at a limit.
        error = (2 * mle.n_obs) ** -0.5
    return log_spread, min(float(error), _WIDEST_GRID)


def _root(point: Point) -> Floats:
    with suppress(np.linalg.LinAlgError):
        return cholesky_root(point.information)
    # Group effects can leave the rough curvature negative, and its size still gives a scale.
    if np.linalg.eigvalsh(point.information)[0] < -_ROUNDING * np.abs(point.information).max():
        with suppress(np.linalg.LinAlgError):
            return cholesky_root(newton.positive_definite(point.information))
    raise FitError("The posterior is flat in some direction. Use a proper prior, such as 'weak'.")


def _peak(problem: Problem, start: Floats, settings: newton.Settings) -> Point:
    point = problem.evaluate(start, observed=False)
    if not point.valid:
        raise FitError(
            "The posterior cannot be evaluated near its mode. Check the priors' scale against "
            "the data's."
        )
    return newton.climb(problem, point, settings, stop_at_walls=False).point


def _is_near_wall(posterior: Posterior) -> bool:
    mode = posterior.mode
    family = posterior.model.family
    if not family.walls or mode.wall_tolerance:
        return bool(family.walls)
    centre = mode.point.vector
    root = _root(mode.problem.evaluate(centre, observed=False))[: posterior.model.layout[MEAN].size]

    def rows_near(block: Block) -> int:
        spreads = np.linalg.norm(block.x.dot(root), axis=1)
        return int(
            np.count_nonzero(slack(family, block.predictor(centre)) < _NEAR_A_WALL * spreads)
        )

    return bool(posterior.model.rows.sum(rows_near))


@dataclass(frozen=True)
class _Repulsion:
    """This is a log barrier with a weight for each row, to keep the centre off the walls."""

    family: Traits
    weights: Floats

    def __call__(self, block: Block, eta: Floats) -> tuple[Floats, Floats, Floats]:
        distances = np.array([eta - wall for wall, _ in self.family.walls])
        value = np.sum(self.weights * np.log(np.abs(distances)), axis=0)
        pushes = self.weights / distances
        return value, pushes.sum(axis=0), np.sum(pushes / distances, axis=0)


def _off_the_walls(problem: Problem, mode: Floats) -> tuple[dict[str, Any], Floats]:
    """Return the volumetric barrier (Vaidya 1996), as changes to a problem, and its centre."""
    if not problem.rows.in_memory:
        raise FitError(
            "The posterior is near a limit of the mean's range, which needs the data in memory. "
            "Use a link with no limits."
        )
    block = problem.rows.collect()
    family = problem.family
    problem = of_mean = replace(problem, rows=MemoryRows([block]))
    if problem.is_joint:
        of_mean = replace(problem.with_likelihood(problem.likelihood.core), penalty=None)
    inside = first_point(of_mean, guess(of_mean), False)
    if inside is None:
        raise FitError(
            "Some row's mean is at the limit of its range whatever the coefficients. Leave such "
            "rows out."
        )
    centre = problem.layout.joined({**problem.layout.split(mode), MEAN: inside.vector})
    weights = np.full((len(family.walls), len(block)), min(1.0, problem.dimension / len(block)))
    for _ in range(_BARRIER_ROUNDS):
        point = _peak(replace(problem, row_term=_Repulsion(family, weights)), centre, _ROUGH)
        centre = point.vector
        variances = np.sum(block.x.dot(_root(point)[: block.x.width]) ** 2, axis=1)
        distances = np.array([block.predictor(centre) - wall for wall, _ in family.walls])
        weights = np.clip(weights * variances / distances**2, _LEAST_BARRIER / len(block), 1.0)
    return {"rows": problem.rows, "row_term": _Repulsion(family, weights)}, centre
