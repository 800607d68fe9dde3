"""What the optimiser finds, which of its findings is best, and how it can find nothing."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from dualglm.arrays import Floats
from dualglm.errors import FitError
from dualglm.mle.optimiser.newton import Climb, Iteration, Settings
from dualglm.mle.optimiser.point import Point
from dualglm.mle.optimiser.problem import Problem
from dualglm.model.terms.latent import Effects
from dualglm.results.uncertainty.limit import Limit, Separation
from dualglm.results.uncertainty.parameters import Parameters

# These are differences in log-likelihood.
_EDGE_TIE = 1e-9  # An ordinary maximum that gains less than this is the edge itself.
_TIE = 1e-6  # Of two other results this close, the first stands.
DISTINCT = 1e-3  # Results further apart than this are different maxima.
_BESIDE = 0.02  # A point this far down is a fifth of a standard error from the top.
_CLEAR_LEAD = 3.0  # Times the root of the rows: several sds of the gap between two unlike fits.
_STILL = 1e-3  # A parameter with no larger a share of a limit's direction does not move with it.
_NO_START = "The likelihood cannot be evaluated at any starting value. Check the link."


class Infeasible(FitError):
    """No coefficients give every row a valid mean."""

    def __init__(self, message: str = _NO_START) -> None:
        super().__init__(message)


@dataclass(frozen=True)
class Optimum:
    """A maximum: an ordinary one, or one on an edge, on a wall or at infinity."""

    problem: Problem
    """It lacks the rows at a limit, and is within the space that the others identify."""
    point: Point
    history: list[Iteration]
    converged: bool = True
    separation: Separation | None = None
    wall_rows: Floats | None = None
    wall_tolerance: float = 0.0
    rivals: list[float] = field(default_factory=list)
    """These are the values of any lower ordinary maxima that were met."""
    runner_up: float = -np.inf
    """This is the highest value at which any start ended elsewhere."""
    root: Floats | None = None
    """This is a root of the covariance, where the search has already found it."""
    is_noiseless: bool = False
    """This is whether a series or a map leaves the rows no variation of their own."""
    effects: Effects = field(default_factory=dict)
    """These are the effects of curves and ridges, where the search has kept them."""

    @classmethod
    def of(cls, problem: Problem, attempt: Climb) -> "Optimum":
        """Take a climb's last point as it stands."""
        return cls(problem, attempt.point, attempt.history, attempt.converged)

    @property
    def limit(self) -> Limit:
        return Limit(self.separation, self.wall_tolerance)

    @property
    def value(self) -> float:
        return self.point.value

    @property
    def named(self) -> dict[str, Floats]:
        return self.problem.layout.split(self.point.vector)

    @property
    def drifting(self) -> list[str]:
        """These are the parameters that run to an end of their range along the separation."""
        if self.separation is None:
            return []
        moves = self.problem.layout.split(np.abs(self.separation.unidentified))
        return [name for name, move in moves.items() if move.max(initial=0.0) > _STILL]

    @property
    def drifting_auxiliaries(self) -> list[str]:
        return [name for name in self.drifting if name in self.problem.layout.auxiliaries]

    @property
    def leads_clearly(self) -> bool:
        """Say whether more rows like these would surely leave this maximum the highest."""
        problem = self.problem
        margin = _CLEAR_LEAD * problem.n_obs / problem.size**0.5 * problem.scale(self.value)
        return self.value - self.runner_up > margin

    def is_typical_of(self, whole: "Optimum") -> bool:
        """Say whether all the rows fit as well as this sample, which then missed no outlier."""
        problem = self.problem
        gap = self.value / problem.n_obs - whole.value / whole.problem.n_obs
        return bool(abs(gap) < _CLEAR_LEAD / problem.size**0.5 * problem.scale(self.value))

    @property
    def is_alone_and_inside(self) -> bool:
        """Say whether this is an ordinary maximum, and no other was met."""
        return self.separation is None and not self.rivals

    @property
    def parameters(self) -> Parameters:
        vector = self.point.vector[:, None]
        problem = self.problem
        return Parameters(problem.likelihood, problem.layout, vector, self.limit, self.effects)

    def releasing(self, held: Mapping[str, float], problem: Problem) -> "Optimum":
        """Put some held auxiliaries back, with no error, in the problem that has them."""
        smaller = self.problem.layout
        layout = problem.layout
        return replace(
            self,
            problem=problem,
            point=replace(self.point, vector=layout.joined({**self.named, **held})),
            root=None if self.root is None else layout.joined(smaller.split(self.root)),
            separation=self.separation and self.separation.moved(smaller, layout),
        )

    def is_beside(self, point: Point) -> bool:
        """Say whether this is an ordinary maximum, and the point lies just below its top."""
        if not self.converged or self.separation is not None:
            return False
        gap = self.problem.reduce(point.vector - self.point.vector)
        expected_fall = gap @ self.point.information @ gap / 2
        return bool(expected_fall < _BESIDE and point.value <= self.value)

    def exceeds(self, other: "Optimum", gain: float) -> bool:
        """Say whether this is higher by that much log-likelihood, and by more than rounding."""
        rounding = self.point.noise if self.converged else 100 * self.point.noise
        return self.value > other.value + gain * self.problem.scale(self.value) + rounding


def highest(candidates: Sequence[Optimum], edge: Optimum | None = None) -> Optimum:
    """Return the best result, with the others as its rivals.

    Among equals the simpler model on the `edge` stands, and then the first that converged.
    """
    ranked = sorted(candidates, key=lambda each: not each.converged)
    best = edge or ranked[0]
    for each in ranked:
        if best is edge and each.separation is None:
            is_better = each.value > edge.value + _EDGE_TIE
        else:
            is_better = each.exceeds(best, _TIE)
        if is_better:
            best = each
    lower = [each for each in candidates if best.exceeds(each, DISTINCT)]
    rivals = [each.value for each in lower if each.converged and each.separation is None]
    runner_up = max([best.runner_up, *(each.value for each in lower)])
    return replace(best, rivals=rivals, runner_up=runner_up)


def require_converged(attempt: Optimum, settings: Settings) -> Optimum:
    """Return the result, or raise an error that says how far it was from a maximum."""
    if attempt.converged:
        return attempt
    iterations = len(attempt.history) - 1
    has_run_out = iterations >= settings.max_iter
    remedy = f"Raise max_iter (now {settings.max_iter}), or try" if has_run_out else "Try"
    raise FitError(
        f"The fit did not converge: after {iterations} iterations the estimate was still "
        f"{attempt.history[-1].decrement:.2g} standard errors from a maximum. {remedy} a simpler "
        "formula or the family's default link."
    )
