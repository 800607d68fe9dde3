"""Profile likelihoods, and the intervals that they give (Venzon and Moolgavkar 1988)."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np
from scipy import linalg

from dualglm.arrays import Floats
from dualglm.errors import FitError
from dualglm.mle.optimiser.newton import Settings
from dualglm.mle.optimiser.optimum import Infeasible, Optimum
from dualglm.mle.optimiser.problem import Problem
from dualglm.mle.search.firth import solve_firth
from dualglm.mle.search.marginal.surface import LARGEST_LINKED_SD
from dualglm.mle.search.solve import solve
from dualglm.model.families.parameter import DISPERSION, Parameter

_SETTINGS = Settings(tol=1e-5, max_iter=200, observed=True)
_MOST_STEPS = 40
_MOST_RESTARTS = 10
_OFF_TARGET = 1e-3  # These three are differences in the root.
_LARGEST_GAP = 10.0
_NEARLY_STRAIGHT = 0.05  # Within this of its target, the root may be interpolated.
_FARTHEST_LOG_SPREAD = 15.0  # A profile that is under its cut-off this far out has levelled off.
_FARTHEST_LOG_DISPERSION = 50.0  # The same for a dispersion formula, which would soon overflow.
_FARTHEST_BY_QUADRATURE = 300.0  # The sds grow with η, and past this no rule resolves them.
_LOG_SPREAD_STEP = 0.2
_FAR_FROM_THE_ENDS = 0.05  # With this error, a spread is twenty errors from its edge.
_LEVEL = 1e-4  # A root that changes by this share, over a long step, has reached its limit.
_NEAR_THE_PEAK = 0.01  # Below this root it may be level because the estimate is at a limit.
_NO_LEVEL = 1e-8  # A coefficient with less of the predictor's level than this is a pure slope.
_AS_GOOD_AS_INFINITE = 1e6  # In first steps.


@dataclass
class Profile:
    """The root of the likelihood-ratio statistic, as one parameter is held at other values."""

    refit: Callable[[float, Optimum, bool], Optimum]
    """It takes the value to hold, a nearby optimum, and whether to search from every start."""
    problem: Problem
    best: Optimum
    dispersion: float = 1.0
    value_at_infinity: Callable[[float], float] = lambda side: -np.inf
    """A value that the likelihood is known to attain at the end on that side, −1 or +1."""
    farthest: float = np.inf
    """How far to go, beyond both zero and the start, before taking an end to be infinite."""
    ceiling: float = np.inf
    """An end that lies above this is taken to be infinite too."""
    _optima: dict[float, Optimum | None] = field(default_factory=dict)

    def root(self, held: float) -> float:
        """Return the root at a value, which is infinite where there is no likelihood."""
        if held not in self._optima:
            solved = [value for value, optimum in self._optima.items() if optimum]
            nearest = min(solved, key=lambda value: abs(value - held), default=held)
            try:
                self._optima[held] = self.refit(held, self._optima.get(nearest) or self.best, False)
            except Infeasible:
                self._optima[held] = None
            except FitError:  # The nearby optimum was a poor start.
                self._optima[held] = self.refit(held, self.best, True)
        optimum = self._optima[held]
        return self._root_of(optimum.value) if optimum else np.inf

    def _root_of(self, value: float) -> float:
        return float(np.sqrt(max(2 * (self.best.value - value), 0.0) / self.dispersion))

    def limit(self, inside: float, step: float, target: float) -> float:
        """Return where the root reaches the target, going from `inside` the way of `step`."""
        if self._root_of(self.value_at_infinity(np.sign(step))) < target:
            return float(np.copysign(np.inf, step))
        for _ in range(_MOST_RESTARTS):
            end = self._crossing(inside, step, target)
            if np.isinf(end) or not self._finds_higher(end, target):
                return end
            inside = end
        raise FitError("The profile likelihood has too many maxima to be followed. Use MCMC.")

    def _finds_higher(self, held: float, target: float) -> bool:
        """Search from every start where the path may have kept to a lower maximum.

        If there is a higher one, the profile goes on from that alone.
        """
        has_one_maximum = self.problem.family.concave and len(self.problem.layout.regressions) == 1
        if has_one_maximum and held not in self._optima:  # It was interpolated.
            return False
        followed = self.root(held)
        if has_one_maximum and abs(followed - target) < _OFF_TARGET:
            return False
        with suppress(FitError):
            searched = self.refit(held, self._optima[held] or self.best, True)
            if self._root_of(searched.value) < min(followed, target) - _OFF_TARGET:
                self._optima = {held: searched}
                return True
        return False

    def _crossing(self, inside: float, step: float, target: float) -> float:
        """Step outwards until the root passes the target, then close in on it."""
        from scipy.optimize import brentq

        tolerance = self.problem.objective.root_tolerance
        gaps: dict[float, float] = {}

        def gap(held: float) -> float:
            """Return the root less the target: capped, and zero once it is near enough."""
            if held == inside:
                return -target
            if held not in gaps:
                if _is_on_target(gaps, held, tolerance):
                    return 0.0
                gaps[held] = min(self.root(held) - target, _LARGEST_GAP)
            return gaps[held] if abs(gaps[held]) > tolerance else 0.0

        bounds = (min(inside, 0.0) - self.farthest, max(inside, 0.0) + self.farthest)
        bounds = (bounds[0], min(bounds[1], max(self.ceiling, inside + abs(step))))
        near = inside
        far = inside + step * target
        for _ in range(_MOST_STEPS):
            far = float(np.clip(far, *bounds))
            if gap(far) >= 0:
                return float(brentq(gap, near, far, xtol=1e-9 * abs(far - near), maxiter=200))
            is_long_step = near != inside and abs(far - near) > abs(near - inside)
            is_level = abs(gap(far) - gap(near)) < _LEVEL * (self.root(far) - _NEAR_THE_PEAK)
            if far in bounds or (is_long_step and is_level):
                return float(np.copysign(np.inf, step))
            # The root is nearly linear, so aim a little past where a line would arrive.
            spans = -1.02 * gap(far) / max(gap(far) - gap(near), 1e-9)
            stretch = float(np.clip(spans * (far - near) / (far - inside), 1e-3, 1.5))
            near = far
            far += (far - inside) * stretch
        if abs(far - inside) < _AS_GOOD_AS_INFINITE * abs(step):
            raise FitError("The search for an end of the profile did not converge. Use MCMC.")
        return float(np.copysign(np.inf, step))


def _is_on_target(gaps: dict[float, float], held: float, tolerance: float) -> bool:
    """Say whether the line through two close gaps, one on each side, shows this without a refit.

    The line's error is the product of the two gaps, times a curvature that is well under one.
    """
    closest = sorted(gaps.items(), key=lambda pair: abs(pair[1]))[:2]
    if len(closest) < 2:
        return False
    (first, first_gap), (second, second_gap) = closest
    if abs(second_gap) > _NEARLY_STRAIGHT or not 0 < -first_gap * second_gap < tolerance:
        return False
    on_the_line = first_gap + (second_gap - first_gap) * (held - first) / (second - first)
    return abs(on_the_line) < tolerance / 10


def coefficient_profile(
    problem: Problem, best: Optimum, row: Floats, slope: Floats, dispersion: float, firth: bool
) -> Profile:
    """Return the profile of row @ vector. `slope` is how the vector is expected to move with it."""
    layout = problem.layout
    others = linalg.null_space(row[None])
    name = next(name for name, part in layout.split(row).items() if part.any())
    kind = layout[name].parameter

    def refit(held: float, near: Optimum, search: bool) -> Optimum:
        start = layout.joined(near.named).clip(-1e150, 1e150)  # An sd of zero has a log of −∞.
        start += slope * (held - row @ start)
        exact = start + row * (held - row @ start) / (row @ row)
        origin = layout.joined(layout.without_terms.split(exact))
        constrained = replace(problem, origin=origin, basis=others)
        if firth:
            return solve_firth(constrained, _SETTINGS, start)
        hint = {name: part for name, part in layout.split(start).items() if name in near.named}
        is_limit = near.separation or best.separation
        return solve(constrained, _SETTINGS, None if is_limit else hint, search)

    @cache
    def edge_value() -> float:
        return solve(problem.at_edge(name)).value

    def value_at_infinity(side: float) -> float:
        """Return the edge's value if it lies that way. There the slopes may be anything."""
        if kind.edge is None or (level := layout[name].level) is None:
            return -np.inf
        towards_edge = np.sign(kind.free(kind.edge)) * (row[layout[name].span] @ level)
        return edge_value() if side * towards_edge > -_NO_LEVEL else -np.inf

    farthest = np.inf
    if kind.formula == DISPERSION.formula:
        farthest = _FARTHEST_LOG_DISPERSION * float(np.linalg.norm(row))
    elif problem.rule.nodes > 1 and problem.family.link.unitless:
        farthest = _FARTHEST_BY_QUADRATURE * float(np.linalg.norm(row))
    return Profile(refit, problem, best, dispersion, value_at_infinity, farthest)


def infinite_coefficient_limits(
    profile: Profile, estimate: float, unit: float, target: float
) -> tuple[float, float]:
    """Return the limits of an estimate that is not finite, which is bounded on one side at most."""
    if np.isnan(estimate):
        return -np.inf, np.inf
    side = np.sign(estimate)
    for inside in np.r_[0.0, side * unit * 2.0 ** np.arange(_MOST_STEPS)]:
        if profile.root(inside) < target:
            finite = profile.limit(inside, -side * unit, target)
            return (finite, np.inf) if side > 0 else (-np.inf, finite)
    raise FitError(
        "The profile likelihood of an infinite coefficient could not be followed. Use firth=True."
    )


def spread_profile(problem: Problem, best: Optimum, kind: Parameter) -> Profile:
    """Return the profile of an auxiliary's log spread."""

    path = {_log_spread(best, kind): best}

    def refit(held: float, near: Optimum, search: bool) -> Optimum:
        fixed = problem.holding({kind.name: kind.power * held})
        start = None if best.separation else _along(path, held, near)
        nearest = min(path, key=lambda value: abs(value - held))
        if start is not None and np.isfinite(held) and path[nearest] is best:
            start = _as_expected(best, kind, held)
        path[held] = solve(fixed, _SETTINGS, start, search)
        return path[held]

    def value_at_infinity(side: float) -> float:
        if _log_spread(best, kind) == side * np.inf:
            return best.value
        if kind.name in problem.layout.latent.noise_parameters:
            return -np.inf  # Errors with a singular covariance have no density.
        if kind.name in problem.layout.term_parameters and (side < 0 or kind.is_fraction):
            with suppress(Infeasible):
                return refit(side * np.inf, best, False).value
        elif kind.edge is not None and side < 0:
            return solve(problem.at_edge(kind.name)).value
        elif kind == problem.layout.replaceable_noise and side < 0 and best.is_noiseless:
            return best.value
        return -np.inf

    is_limited = problem.rule.nodes > 1 and problem.family.link.unitless
    is_limited &= kind.name in problem.layout.latent.linked.sd_sizes
    ceiling = np.log(2 * LARGEST_LINKED_SD) if is_limited else np.inf
    return Profile(refit, problem, best, 1.0, value_at_infinity, _FARTHEST_LOG_SPREAD, ceiling)


def _along(path: dict[float, Optimum], held: float, near: Optimum) -> dict[str, Floats]:
    """Return the nearby optimum, moved a little along the line through it and the next nearest."""
    nearest = sorted(filter(np.isfinite, path), key=lambda value: abs(value - held))[:2]
    start = near.named
    if not np.isfinite(held) or len(nearest) < 2 or path[nearest[0]] is not near:
        return start
    other = path[nearest[1]].named
    share = (held - nearest[0]) / (nearest[1] - nearest[0])
    if abs(share) > 1 or not other.keys() >= start.keys():
        return start
    with np.errstate(invalid="ignore"):
        moves = {name: share * (other[name] - part) for name, part in start.items()}
    if not all(np.all(np.abs(move) < _LOG_SPREAD_STEP) for move in moves.values()):
        return start
    return {name: part + moves[name] for name, part in start.items()}


def _as_expected(best: Optimum, kind: Parameter, held: float) -> dict[str, Floats]:
    """Return the maximum with the other parameters moved by their regression on the held one."""
    distance = kind.power * (held - _log_spread(best, kind))
    if best.root is None or not np.isfinite(distance):
        return best.named
    layout = best.problem.layout
    own = best.root[layout[kind.name].span.start]
    with np.errstate(all="ignore"):
        move = best.root @ own * (distance / (own @ own))
    move[layout[kind.name].span] = 0.0
    is_short = np.all(np.abs(move) < _LOG_SPREAD_STEP)
    return layout.split(best.point.vector + move) if is_short else best.named


def _log_spread(best: Optimum, kind: Parameter) -> float:
    return float(best.named[kind.name][0] / kind.power) if kind.name in best.named else -np.inf


def auxiliary_limits(
    problem: Problem,
    best: Optimum,
    kind: Parameter,
    target: float,
    start: float,
    error: float = np.nan,
) -> Floats:
    """Return an auxiliary's limits. `error` is the standard error of its free value, if known.

    `start` is a log spread from which to search if the estimate is on an edge.
    """
    profile = spread_profile(problem, best, kind)
    if 0 < error < _FAR_FROM_THE_ENDS * abs(kind.power) and np.isfinite(_log_spread(best, kind)):
        profile = replace(profile, value_at_infinity=lambda side: -np.inf)
    inside = _log_spread(best, kind)
    if np.isinf(inside):
        nearer = start + np.sign(inside) * np.arange(0.0, _FARTHEST_LOG_SPREAD, 2.0)
        inside = next((each for each in nearer if profile.root(each) < target), nearer[-1])
    step = min(error / abs(kind.power), _LOG_SPREAD_STEP) if error > 0 else _LOG_SPREAD_STEP
    ends = np.array([profile.limit(inside, side * step, target) for side in (-1, 1)])
    with np.errstate(all="ignore"):
        return np.sort(kind.value(kind.power * ends))
