"""Profile likelihoods, and the intervals that they give (Venzon and Moolgavkar 1988)."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import linalg

from dualglm.arrays import Floats
from dualglm.errors import FitError
from dualglm.mle.firth import solve_firth
from dualglm.mle.newton import Settings
from dualglm.mle.optimum import Infeasible, Optimum
from dualglm.mle.problem import Problem
from dualglm.mle.solve import solve

_SETTINGS = Settings(tol=1e-5, max_iter=200, observed=True)


@dataclass
class Profile:
    """The root of the likelihood-ratio statistic, as one parameter is held at other values."""

    refit: Callable[[float, Optimum | None, float], Optimum]
    """From the value to hold, and a nearby optimum with the value that it held."""
    peak: float
    dispersion: float
    _known: dict[float, tuple[Optimum | None, float]] = field(default_factory=dict)

    def root(self, held: float) -> float:
        if held not in self._known:
            self._known[held] = self._refitted(held)
        return self._known[held][1]

    def _refitted(self, held: float) -> tuple[Optimum | None, float]:
        solved = {value: found for value, (found, _) in self._known.items() if found}
        nearest = min(solved, key=lambda value: abs(value - held), default=held)
        try:
            found = self.refit(held, solved.get(nearest), nearest)
        except Infeasible:
            return None, np.inf
        return found, float(np.sqrt(max(2 * (self.peak - found.value), 0.0) / self.dispersion))

    def limit(self, inside: float, step: float, target: float, reach: int = 40) -> float:
        """Where the root reaches the target, going from `inside` in the direction of `step`."""
        near, near_root, far = inside, 0.0, inside + step * target
        for _ in range(reach):
            if (far_root := self.root(far)) >= target - 1e-6:
                return self._between(near, near_root, far, far_root, target)
            # The root is nearly linear, so aim a little past where a line would arrive.
            spans = 1.02 * (target - far_root) / max(far_root - near_root, 1e-9)
            stretch = float(np.clip(spans * (far - near) / (far - inside), 1e-3, 1.5))
            near, near_root = far, far_root
            far += (far - inside) * stretch
        return float(np.copysign(np.inf, step))

    def _between(
        self, near: float, near_root: float, far: float, far_root: float, target: float
    ) -> float:
        """The Illinois method, or bisection while the far end has no likelihood."""
        below = near_root - target
        above = far_root - target
        span = abs(far - near)
        last = 0
        guess = far
        while abs(self.root(guess) - target) > 1e-6 and abs(far - near) > 1e-9 * span:
            share = below / (below - above) if above < 10 else 0.5
            guess = near + share * (far - near)
            if guess in (near, far):
                break
            if (gap := self.root(guess) - target) < 0:
                near = guess
                below = gap
                above = above / (2 if last < 0 else 1)
                last = -1
            else:
                far = guess
                above = gap
                below = below / (2 if last > 0 else 1)
                last = 1
        return guess


def coefficient_profile(
    problem: Problem, best: Optimum, row: Floats, slope: Floats, dispersion: float, firth: bool
) -> Profile:
    """The profile of row @ γ. `slope` is how γ is expected to move with it."""
    basis, axis = linalg.null_space(row[None]), row / (row @ row)

    def refit(held: float, near: Optimum | None, near_held: float) -> Optimum:
        if near is None:
            near, near_held = best, float(row @ best.point.coefficients)
        start = near.point.coefficients + slope * (held - near_held)
        constrained = replace(problem, origin=start + axis * (held - row @ start), basis=basis)
        if firth:
            return solve_firth(constrained, _SETTINGS, start)
        hint = None if near.separation or best.separation else start
        return solve(constrained, _SETTINGS, hint, near.point.auxiliary, search=False)

    return Profile(refit, best.value, dispersion)


def infinite_coefficient_limits(
    profile: Profile, estimate: float, unit: float, target: float
) -> tuple[float, float]:
    """An infinite estimate is bounded on one side at most."""
    if np.isnan(estimate):
        return -np.inf, np.inf
    side, inside = np.sign(estimate), 0.0
    for distance in unit * 2.0 ** np.arange(50):
        if profile.root(inside) < target:
            finite = profile.limit(inside, -side * unit, target)
            return (finite, np.inf) if side > 0 else (-np.inf, finite)
        inside = side * distance
    raise FitError(
        "The profile likelihood of an infinite coefficient could not be followed. Use firth=True."
    )


def spread_profile(problem: Problem, best: Optimum) -> Profile:
    """The profile of a mixture's log spread."""
    kind = problem.family.auxiliary
    assert kind is not None

    def refit(held: float, near: Optimum | None, _: float) -> Optimum:
        fixed = replace(problem, held_auxiliary=kind.at_log_spread(held))
        hint = None if best.separation else (near or best).point.coefficients
        return solve(fixed, _SETTINGS, hint, search=False)

    return Profile(refit, best.value, 1.0)


def auxiliary_limits(problem: Problem, best: Optimum, target: float) -> tuple[float, float]:
    kind = problem.family.auxiliary
    profile = spread_profile(problem, best)
    assert kind is not None
    if best.point.auxiliary is None:
        inside, edge_is_inside = -3.0, True
        while profile.root(inside) >= target and inside > -15:
            inside -= 2
    else:
        inside = kind.log_spread(best.point.auxiliary)
        edge = solve(replace(problem, family=problem.family.plain))
        edge_is_inside = 2 * (best.value - edge.value) < target**2
    low = -np.inf if edge_is_inside else profile.limit(inside, -0.2, target)
    high = profile.limit(inside, 0.2, target, reach=5 if kind.is_fraction else 6)
    with np.errstate(all="ignore"):
        first, last = np.sort(kind.value(kind.power * np.array([low, high])))
    return float(first), float(last)
