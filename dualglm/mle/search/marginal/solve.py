"""The highest maximum of a marginal likelihood, over several starts and the likelihood's edges."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from dualglm.arrays import Floats
from dualglm.mle.optimiser.newton import Settings
from dualglm.mle.optimiser.optimum import Infeasible, Optimum, require_converged
from dualglm.mle.optimiser.problem import Problem
from dualglm.mle.optimiser.starts import off_the_edges
from dualglm.mle.search.marginal.ascent import ROUGH_TOLERANCE, Ascent
from dualglm.mle.search.marginal.joint import JointSurface
from dualglm.mle.search.marginal.noise import refuse_lost_noise, without_noise
from dualglm.mle.search.marginal.smoothness import smoothness_start
from dualglm.mle.search.marginal.summit import located, measured
from dualglm.mle.search.marginal.surface import Surface
from dualglm.mle.search.separation import at_the_limit
from dualglm.model.data.rows import Block
from dualglm.model.families.parameter import MEAN, Parameter
from dualglm.model.integration.rules import Rule
from dualglm.results.uncertainty.limit import Separation

Named: TypeAlias = Mapping[str, Floats]
Solver: TypeAlias = Callable[[Problem, Settings, Named | None, bool], Optimum]

_NODES = (7, 11, 17, 27, 43, 71, 121, 201, 401, 801)
_MOST_NODES_IF_LINKED = 43
_SETTLED_VALUE = 1e-4
_SETTLED_GAIN = 1e-7
"""More nodes are needless once they would change the value, and gain, no more than these."""
_SETTLED_IN_SEVERAL_DIMENSIONS = 100.0
"""Nodes cost far more where a row has several effects, so both bounds are that much looser."""
_STEPS_PER_ITERATION = 3
"""BFGS may take this many steps for each of Newton's that `max_iter` allows."""
_TOLERANCE_BEFORE_QUADRATURE = 1e-2
_TOLERANCE_IN_A_PROFILE = 5e-4
"""A profile needs only the value, whose error is about the square of this."""
_LEAST_TOLERANCE = 1e-7
_LOG_SPREAD_NEAR_AN_EDGE = -4.0
_EDGE_MARGIN = 1e-5
_MOST_STEPS_AMONG_POLES = 30
_ERROR_OF_A_FIRST_RULE = 0.1
"""Until it is measured, a rule is taken to miss the log-likelihood by this much."""
_WITHIN_A_RULES_ERROR = 0.5
_TIE = 1e-6


def solve_marginal(
    problem: Problem, settings: Settings, start: Named, search: bool, solve: Solver
) -> Optimum:
    """`solve` maximises any simpler problem. Unless `search`, the nearest maximum will do."""
    bounded = problem
    starts = [start]
    floor = -np.inf
    separation = None
    if search or not start.keys() >= problem.without_terms.layout.predictors.keys():
        plain = solve(problem.without_terms, settings, None, True)
        starts = _starts_from(plain)
        floor = -np.inf if problem.held else plain.value
        if plain.separation is not None and plain.separation.is_exact:
            separation = plain.separation.moved(plain.problem.layout, problem.layout)
            bounded = at_the_limit(problem, separation)
            if not bounded.rows.sum(len):
                return _with_no_rows_left(bounded, plain, separation)
    latent = problem.layout.latent
    smoothness = {name: start[name] for name in latent.penalised.parameters.keys() & start.keys()}
    starts = [{**named, **smoothness} for named in starts]
    if latent.is_penalised:
        best = _highest([_penalised_ascent(bounded, settings, named, search) for named in starts])
    else:
        starts = [_with_smoothness(bounded, named) for named in starts]
        surface = Surface(bounded, bounded.modes, typical_effect(bounded, starts[0]))
        best = _highest([best_ascent(surface, settings, named, search, floor) for named in starts])
    return finished(
        best, problem, settings, search, separation, lambda x: solve(x, settings, start, search)
    )


def finished(
    best: Ascent | None,
    problem: Problem,
    settings: Settings,
    search: bool,
    separation: Separation | None,
    solve_edge: Callable[[Problem], Optimum],
) -> Optimum:
    """Return the top of an ascent, or a simpler likelihood's if the ascent was heading for that."""
    if best is None:
        raise Infeasible
    for parameter in problem.likelihood.parameters:
        if _is_near_its_edge(best, parameter) and problem.reaches_edge(parameter.name):
            edge = solve_edge(problem.at_edge(parameter.name))
            if edge.value > best.position.value - _EDGE_MARGIN:
                return edge
    most_steps = _STEPS_PER_ITERATION * settings.max_iter
    if noiseless := without_noise(best, problem, solve_edge, most_steps):
        return noiseless
    if search:
        best.confirm(max(settings.tol, _LEAST_TOLERANCE), most_steps)
        refuse_lost_noise(best)
    optimum = measured(best, separation) if search else located(best, separation)
    return best.surface.completed(require_converged(optimum, settings), best.position)


def _is_near_its_edge(ascent: Ascent, parameter: Parameter) -> bool:
    if parameter.edge is None:
        return False
    log_spread = ascent.surface.highest_log_spread(ascent.position, parameter.name)
    return log_spread < _LOG_SPREAD_NEAR_AN_EDGE


def _with_no_rows_left(problem: Problem, plain: Optimum, separation: Separation) -> Optimum:
    """Every row is at a limit, so nothing shows how the levels differ."""
    no_effects = dict.fromkeys(problem.layout.latent.sd_sizes, -np.inf)
    vector = problem.layout.joined({**plain.named, **no_effects})
    point = replace(plain.point, vector=vector)
    root = np.zeros((len(vector), 0))
    return replace(plain, problem=problem, point=point, separation=separation, root=root)


def _starts_from(plain: Optimum) -> list[Named]:
    """No climb returns from a limit, though with effects the maximum may lie short of it."""
    if plain.separation is None or plain.separation.is_exact:
        return [plain.named]
    drifting = set(plain.drifting) - {MEAN}
    still = {name: part for name, part in plain.named.items() if name not in drifting}
    return [plain.named, still] if drifting else [plain.named]


def _plain_start(problem: Problem, named: Named) -> Floats:
    plain = problem.without_terms
    return plain.project(plain.layout.joined({**off_the_edges(plain.layout), **named}))


def typical_effect(problem: Problem, named: Named) -> float:
    """Return one if the link has no units, and otherwise the size of one row's noise."""
    if problem.family.link.unitless:
        return 1.0
    likelihood = problem.likelihood
    layout = problem.without_terms.layout
    vector = _plain_start(problem, named)

    def totals(block: Block) -> tuple[float, int]:
        weights = likelihood.working_weights(block.outcomes, layout.etas(block, vector))
        return block.full(weights).sum(), len(block)

    weight, count = problem.rows.sum(totals)
    return float(weight / count) ** -0.5


def _penalised_start(problem: Problem, named: Named) -> tuple[JointSurface, Floats]:
    vector = _plain_start(problem, named)
    surface = JointSurface.of(problem, vector, typical_effect(problem, named))
    if named.keys() >= surface.axes.keys():
        given = {name: float(named[name][0]) for name in surface.axes}
        return surface, surface.start(vector, given, 0)
    return surface, smoothness_start(surface, vector)


def _with_smoothness(problem: Problem, named: Named) -> Named:
    """Add any curves' sds to a start, as they would be without the other terms."""
    simpler = problem.with_penalised_terms
    if named.keys() >= set(simpler.layout.term_parameters):
        return named
    surface, coordinates = _penalised_start(replace(simpler, is_restricted=False), named)
    plain = surface.plain.layout.split(surface.span(coordinates).vector)
    return {**named, **plain, **{n: np.array([x]) for n, x in surface.free(coordinates).items()}}


def _penalised_ascent(
    problem: Problem, settings: Settings, named: Named, search: bool
) -> Ascent | None:
    """The start has weighed the sds' rival maxima, so another is tried only if the climb fails."""
    surface, coordinates = _penalised_start(problem, named)
    tol = ROUGH_TOLERANCE if search else _TOLERANCE_IN_A_PROFILE
    ascents = []
    for start in (coordinates, surface.start(_plain_start(problem, named), {}, 0)):
        ascent = Ascent.start(surface, start)
        ascents.append(ascent and ascent.climb(tol, _STEPS_PER_ITERATION * settings.max_iter))
        if ascent and ascent.converged:
            break
    return _highest(ascents)


def _highest(ascents: list[Ascent | None]) -> Ascent | None:
    """Among equals, return the first that converged."""

    def merit(ascent: Ascent) -> float:
        if_first = _TIE / 10 if ascent is ascents[0] else 0.0
        if_converged = _TIE if ascent.converged else 0.0
        return ascent.position.value + if_first + if_converged

    return max(filter(None, ascents), key=merit, default=None)


def best_ascent(
    surface: Surface, settings: Settings, named: Named, search: bool, floor: float
) -> Ascent | None:
    """Climb from `named`, and from other starts if that ends on an edge or below the `floor`."""
    problem = surface.problem
    most_steps = _STEPS_PER_ITERATION * settings.max_iter
    tol = ROUGH_TOLERANCE if search else _TOLERANCE_IN_A_PROFILE
    vector = _plain_start(problem, named)
    has_poles = surface.modes.has_poles(problem.likelihood)
    # Laplace's approximation also has poles where a level is torn between outliers and the rest.
    if (has_poles or problem.family.has_heavy_tails) and problem.rule.nodes > 1:
        surface = replace(surface, rule=replace(problem.rule, error=_ERROR_OF_A_FIRST_RULE))
    elif has_poles:
        most_steps = min(most_steps, _MOST_STEPS_AMONG_POLES)

    if problem.layout.latent.linked:  # A climb by Laplace's approximation could run away.
        surface = replace(surface, rule=problem.rule)

    def climbed(free: Mapping[str, float], attempt: int) -> Ascent | None:
        ascent = Ascent.start(surface, surface.start(vector, free, attempt))
        first_tol = _TOLERANCE_BEFORE_QUADRATURE if problem.rule.nodes > 1 else tol
        return ascent and ascent.climb(first_tol, most_steps)

    given = {name: float(named[name][0]) for name in surface.axes.keys() & named.keys()}
    first = climbed(given, 0)
    if has_poles and problem.rule.nodes == 1 and first is not None and not first.converged:
        return first  # It has found a pole, beside which no other start's maximum would count.
    if first is not None and not first.converged and surface.rule.nodes < problem.rule.nodes:
        # Laplace's approximation has led to a pole, from which quadrature could not go on.
        surface = replace(surface, rule=replace(problem.rule, error=_ERROR_OF_A_FIRST_RULE))
        first = climbed(given, 0)
    ascents = [first]
    if first is None or first.position.value < floor - _TIE:
        ascents.append(climbed({}, 1))
    if first is None or not first.converged or first.on_edges.any():
        attempts = [0] if given else []
        if search:
            attempts += [2, 3] if len(surface.axes) > 1 else [2]
        ascents += [climbed({}, attempt) for attempt in attempts]
    best = _highest(ascents)
    if best is None or problem.rule.nodes == 1:
        return best
    contenders: list[Ascent | None] = [best]
    for other in filter(None, ascents):  # One may have stopped only for want of nodes.
        is_close = other.position.value > best.position.value - _WITHIN_A_RULES_ERROR
        if other is not best and is_close and other.surface.rule.nodes > 1 and not other.converged:
            contenders.append(other)
    for each in filter(None, contenders):
        _go_on_by_quadrature(each, problem.rule, tol, most_steps)
    return _highest(contenders)


def _go_on_by_quadrature(ascent: Ascent, rule: Rule, tol: float, most_steps: int) -> None:
    """Add nodes until the next rule would not move the answer."""
    most = _MOST_NODES_IF_LINKED if ascent.surface.problem.layout.latent.linked else max(_NODES)
    ladder = [Rule(nodes) for nodes in _NODES if rule.nodes <= nodes <= most]
    for current, finer in zip(ladder, [*ladder[1:], None], strict=True):
        known_error = ascent.surface.rule.error
        ascent.surface = replace(ascent.surface, rule=replace(current, error=known_error))
        ascent.position = ascent.surface.at(ascent.position.coordinates) or ascent.position
        if finer is not None and not _is_settled(ascent, finer):
            continue
        ascent.climb(tol, most_steps)
        if finer is None or _is_settled(ascent, finer):
            return


def _is_settled(ascent: Ascent, finer: Rule) -> bool:
    """Say whether a finer rule would change little, and record that change in the rule."""
    here = ascent.position
    surface = ascent.surface
    try:
        refined = surface.integrated(here.coordinates, here.mode, finer)
    except np.linalg.LinAlgError:
        return False
    change = refined.gradient - here.gradient
    gain = change @ np.linalg.solve(ascent.information, change)
    error = abs(refined.value - here.value)
    if not error:  # In several dimensions the nodes run out, and the last error measured stands.
        return True
    ascent.surface = replace(surface, rule=replace(surface.rule, error=error))
    is_cheap = surface.problem.layout.latent.is_at_most_one_dimensional
    slack = 1.0 if is_cheap else _SETTLED_IN_SEVERAL_DIMENSIONS
    return bool(error < slack * _SETTLED_VALUE and gain < slack**2 * _SETTLED_GAIN)
