"""The maximum of a problem, wherever it lies: inside, on an edge, on a wall, or at infinity."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

from dualglm.arrays import Floats
from dualglm.errors import FitError
from dualglm.mle.optimiser.newton import Settings, climb
from dualglm.mle.optimiser.optimum import Optimum, require_converged
from dualglm.mle.optimiser.problem import Problem
from dualglm.mle.optimiser.starts import ROWS_FOR_A_CLOSE_START, on_random_sample
from dualglm.mle.search.drift import allow_for_drift
from dualglm.mle.search.joint import solve_jointly
from dualglm.mle.search.marginal.solve import solve_marginal
from dualglm.mle.search.mean import MeanSearch
from dualglm.model.families.parameter import MEAN

_FEW_STEPS = 9
_PREVIEW_TOL = 1e-3
_FEWEST_ROWS_PREVIEWED = 1_000
_ROWS_FOR_EACH_PREVIEWED = 8


def solve(
    problem: Problem,
    settings: Settings = Settings(),  # noqa: B008  (it is frozen)
    start: Mapping[str, Floats] | None = None,
    search: bool = True,
) -> Optimum:
    """Find the maximum. `start` is a hint, for some or all parameters.

    Unless `search`, the nearest maximum will do.
    """
    layout = problem.layout
    start = start or {}
    has_prior = problem.penalty is not None
    if layout.latent:
        if has_prior:
            return _by_one_climb(problem, settings, start)
        return solve_marginal(problem, settings, start, search, solve)
    if has_prior and len(layout.regressions) > 1:
        return _by_one_climb(problem, settings, start)
    roughly = partial(
        solve, settings=replace(settings, tol=_PREVIEW_TOL), start=start, search=search
    )
    if problem.likelihood.core is problem.likelihood:
        widely = search and not problem.family.concave
        preview = _preview(problem, roughly) if widely else None
        return MeanSearch(settings, widely).solve(problem, start.get(MEAN), preview)
    is_hinted = not search and start.keys() >= layout.predictors.keys()
    if is_hinted and (nearby := _nearby(problem, settings, start)):
        return nearby
    preview = _preview(problem, roughly)
    is_inside = preview is not None and preview.problem.likelihood == problem.likelihood
    if preview and is_inside and preview.separation is None:
        nearby = _nearby(problem, settings, preview.named)
        if nearby is not None:
            return nearby
    simpler = partial(solve, settings=settings, start=start, search=search)
    return solve_jointly(problem, settings, simpler, preview)


def _by_one_climb(problem: Problem, settings: Settings, start: Mapping[str, Floats]) -> Optimum:
    """Find a posterior's mode. A prior leaves it no limits, so one climb is enough."""
    layout = problem.layout
    vector = layout.joined({MEAN: problem.origin[layout[MEAN].span], **start})
    attempt = climb(problem, problem.evaluate(vector, True), settings, stop_at_walls=False)
    return require_converged(Optimum.of(problem, attempt), settings)


def _preview(problem: Problem, solver: Callable[[Problem], Optimum]) -> Optimum | None:
    """Search a sample of the rows from every start, and return its maximum if that leads clearly.

    Otherwise the sample cannot say which start is best, and each is tried on all the rows.
    """
    share = problem.size // _ROWS_FOR_EACH_PREVIEWED
    count = min(max(share, _FEWEST_ROWS_PREVIEWED), ROWS_FOR_A_CLOSE_START)
    if problem.penalty is not None or (sample := on_random_sample(problem, count)) is None:
        return None
    try:
        optimum = solver(sample)
    except FitError:
        return None
    return optimum if optimum.leads_clearly else None


def _nearby(problem: Problem, settings: Settings, start: Mapping[str, Floats]) -> Optimum | None:
    """Return an ordinary maximum, if there is one within a few steps."""
    if problem.family.walls or (point := problem.entry(start)) is None:
        return None
    attempt = climb(problem, point, replace(settings, max_iter=min(_FEW_STEPS, settings.max_iter)))
    optimum = Optimum.of(problem, attempt)
    if not attempt.converged or attempt.singular or allow_for_drift(optimum).separation:
        return None
    return optimum
