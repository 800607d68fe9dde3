"""The maximum of a problem that has group effects."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import compress

import numpy as np
from scipy import linalg

from dualglm.arrays import Floats, Mask
from dualglm.errors import FitError
from dualglm.mle.optimiser.newton import Settings
from dualglm.mle.optimiser.optimum import Infeasible, Optimum, require_converged
from dualglm.mle.optimiser.problem import Point, Problem
from dualglm.mle.optimiser.starts import off_the_edges
from dualglm.mle.search.drift import flat_axes
from dualglm.mle.search.groups.ascent import Ascent
from dualglm.mle.search.groups.objective import Objective
from dualglm.mle.search.separation import at_the_limit
from dualglm.model.families.parameter import MEAN, Parameter
from dualglm.model.groups.quadrature import integrate_levels
from dualglm.results.uncertainty.limit import Separation

_NODES = (7, 11, 17, 27, 43, 71, 121, 201)
_LARGEST_SD = 60.0
Solver = Callable[[Problem], Optimum]


def solve_grouped(
    problem: Problem,
    settings: Settings,
    start: Mapping[str, Floats],
    search: bool,
    solve_plain: Solver,
    restricted: bool = False,
) -> Optimum:
    """`solve_plain` maximises a problem without groups. `restricted` asks for REML."""
    hinted, separation = (
        start.keys() >= problem.layout.ungrouped.predictors.keys() and not search,
        None,
    )
    starts, floor, own = [dict(start)], -np.inf, problem
    if not hinted:
        plain = solve_plain(problem.ungrouped)
        starts, floor = _starts_from(plain), plain.value
        if plain.separation is not None and plain.separation.is_exact:
            separation = plain.separation.moved(plain.problem.layout, problem.layout)
            own = at_the_limit(problem, separation)
            if not own.rows.sum(len):  # No row is left to say how the groups differ.
                vector = own.layout.joined(
                    plain.named | {n: -np.inf for g in own.layout.groups for n in g.sd_names}
                )
                return replace(
                    plain,
                    problem=own,
                    point=replace(plain.point, vector=vector),
                    separation=separation,
                    root=np.zeros((len(vector), 0)),
                )
    ascents = [_best_ascent(own, settings, named, search, floor, restricted) for named in starts]
    if (best := _highest(ascents)) is None:
        raise Infeasible(
            "The likelihood cannot be evaluated at any starting value. Check the link."
        )
    for kind in own.likelihood.parameters:
        if kind.edge is not None and _is_at_edge(best, kind):
            simpler = problem.with_likelihood(problem.likelihood.at_edge(kind.name))
            edge = solve_grouped(simpler, settings, start, search, solve_plain, restricted)
            if edge.value > best.spot.value - 1e-5:
                return edge
    if search:
        best.confirm(max(settings.tol, 1e-7), 3 * settings.max_iter)
    return require_converged(_optimum(best, separation, search), settings)


def _starts_from(plain: Optimum) -> list[dict[str, Floats]]:
    """No climb returns from a limit, though with groups the maximum may lie short of it."""
    if plain.separation is None or plain.separation.is_exact:
        return [plain.named]
    moves = plain.problem.layout.split(plain.separation.unidentified)
    kept = {n: x for n, x in plain.named.items() if n == MEAN or np.abs(moves[n]).max() < 1e-3}
    return [plain.named, kept][: 1 + (len(kept) < len(moves))]


def _highest(found: list[Ascent | None]) -> Ascent | None:
    """Among equals, the first that converged."""
    return max(
        filter(None, found),
        key=lambda each: each.spot.value + 1e-7 * (each is found[0]) + 1e-6 * each.converged,
        default=None,
    )


def _best_ascent(
    problem: Problem,
    settings: Settings,
    named: dict[str, Floats],
    search: bool,
    floor: float,
    restricted: bool,
) -> Ascent | None:
    plain, most = problem.ungrouped, 3 * settings.max_iter
    inside = off_the_edges(plain.layout)
    vector, unit = plain.project(plain.layout.joined(inside | named)), 1.0
    if not problem.family.link.unitless:
        block = problem.modes.block
        unit = (
            float(
                np.mean(
                    plain.likelihood.working_weights(
                        block.outcomes, plain.layout.etas(block, vector)
                    )
                )
            )
            ** -0.5
        )
    objective = Objective(replace(problem, nodes=1), problem.modes, unit, restricted)
    tol = 1e-2 if problem.nodes > 1 else 1e-4 if search else 1e-5
    given = objective.start_of(
        {**problem.held, **{name: float(each[0]) for name, each in named.items() if len(each) == 1}}
    )

    def ascent(sd: float, angle: float) -> Ascent | None:
        # By symmetry a boundary has no gradient, so a start must be off it.
        own = [
            max(given.get(name, sd), 0.05)
            if name in objective.units
            else np.clip(given.get(name, angle), 0.2, np.pi - 0.2)
            for name in objective.names
        ]
        found = Ascent.start(objective, np.append(plain.reduce(vector - plain.origin), own))
        return found and found.climb(tol, most)

    found = [ascent(0.6, np.pi / 2)]
    if found[0] is None or (
        found[0].spot.value < floor - 1e-6 and not (restricted or problem.held)
    ):
        found.append(ascent(0.05, np.pi / 2))
    if search and problem.size <= 5_000 and (found[0] is None or _on_boundary(found[0]).any()):
        found += [
            ascent(2.0, 0.6),
            *([ascent(1.0, np.pi - 0.6)] if len(objective.names) > 1 else []),
        ]
    best = _highest(found)
    return _by_quadrature(best, problem.nodes, search, most) if best and problem.nodes > 1 else best


def _by_quadrature(ascent: Ascent, nodes: int, search: bool, most: int) -> Ascent:
    """Nodes are added until the next rule would not move the answer."""
    ladder = [count for count in _NODES if count >= nodes]
    for count, more in zip(ladder, [*ladder[1:], 0], strict=True):
        objective = replace(
            ascent.objective, problem=replace(ascent.objective.problem, nodes=count)
        )
        ascent.objective, ascent.spot = objective, objective.at(ascent.spot.position) or ascent.spot
        for is_at_top in (False, True):
            spot = ascent.climb(1e-4 if search else 1e-5, most).spot if is_at_top else ascent.spot
            if more:
                with np.errstate(all="ignore"):
                    finer = integrate_levels(spot.mode, more)[1]
                change = objective.gradient(spot.position, finer) - spot.gradient
                moves = change @ np.linalg.solve(ascent.information, change)
                if not (
                    abs(finer.value + objective.plain.constant - spot.value) < 1e-4 and moves < 1e-7
                ):
                    break
        else:
            break
    return ascent


def _on_boundary(ascent: Ascent) -> Mask:
    """For each sd and angle, whether it is as good as zero, or as a correlation of ±1."""
    objective = ascent.objective
    size, own = objective.plain.dimension, ascent.spot.position[objective.plain.dimension :]
    gaps = np.where([name in objective.units for name in objective.names], own, np.sin(own))
    return (np.abs(gaps) < 1e-2) & (gaps**2 * np.abs(np.diagonal(ascent.information)[size:]) < 1e-5)


def _is_at_edge(ascent: Ascent, kind: Parameter) -> bool:
    return bool(np.max(ascent.spot.mode.fixed[kind.name] / kind.power) < -4)


def _optimum(ascent: Ascent, separation: Separation | None, with_root: bool) -> Optimum:
    objective, spot = ascent.objective, ascent.spot
    problem, size, position = objective.problem, objective.plain.dimension, spot.position.copy()
    is_sd, pinned = (
        np.array([name in objective.units for name in objective.names], bool),
        _on_boundary(ascent),
    )
    own = position[size:]
    own[pinned] = np.where(is_sd, 0.0, np.pi * np.round(own / np.pi))[pinned]
    # Judged at the rows: an intercept's own sd is large when a slope's variable is far from zero.
    if with_root and problem.family.link.unitless and abs(spot.mode.a).max() > _LARGEST_SD:
        raise FitError(
            "The likelihood keeps rising as the groups' sd grows, as when the response never "
            "varies within a group. Analyse one row for each group, or use MCMC."
        )
    vector, root = objective.vector(position), None
    if with_root:
        flat = flat_axes(
            objective.plain, objective.plain.reduce_matrix(spot.mode.information()), 1.0
        )
        if flat.shape[1] and separation is None:
            unidentified = problem.layout.joined(
                objective.plain.layout.split(objective.plain.expand(flat))
            )
            separation = Separation(unidentified, flat.T @ position[:size], None, is_exact=False)
        # A correlation with an effect that is always zero means nothing.
        zero = set(compress(objective.names, pinned & is_sd)) | {
            n for n, x in problem.held.items() if x == -np.inf
        }
        idle = {
            n
            for g in objective.groups
            for n, pair in g.pairs.items()
            if zero & {g.sd_names[i] for i in pair}
        }
        free = ~pinned & ~np.isin(objective.names, list(idle))
        basis = linalg.block_diag(
            linalg.null_space(flat.T) if flat.size else np.eye(size), np.eye(len(own))[:, free]
        )
        root = _root(objective, position, basis, ascent.information)
    point = Point(vector, spot.value, spot.gradient, ascent.information, noise=1e-7, observed=True)
    return Optimum(problem, point, ascent.history, ascent.converged, separation, root=root)


def _root(objective: Objective, position: Floats, basis: Floats, information: Floats) -> Floats:
    """Of the covariance of the parameter vector, within the directions that are off any
    boundary."""
    within = basis.T @ information @ basis
    sizes = np.sqrt(np.abs(np.diagonal(within))) + 1e-150
    curvatures, axes = np.linalg.eigh(within / np.outer(sizes, sizes))
    informed = curvatures > 1e-7
    root = basis @ (axes[:, informed] / np.sqrt(curvatures[informed]) / sizes[:, None])
    size = objective.plain.dimension
    with np.errstate(invalid="ignore"):
        slopes = [
            (objective.vector(position + h) - objective.vector(position - h)) / 2e-7
            for h in 1e-7 * np.eye(len(position))[size:]
        ]
    own = np.nan_to_num(
        np.reshape(slopes, (-1, objective.problem.layout.size)).T, posinf=0.0, neginf=0.0
    )
    plain = objective.plain.layout.split(objective.plain.expand(root[:size]))
    return objective.problem.layout.joined(plain) + own @ root[size:]
