"""A fitted model as the checks see it: its rows, its predictors and its log-likelihood."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dualglm.arrays import Floats, Integers
from dualglm.mcmc.density.collapsed import marginal_log_likelihoods
from dualglm.mle.fit import MLEFit
from dualglm.model.data.rows import Block, MemoryRows
from dualglm.model.families.base import Etas, Likelihood
from dualglm.model.model import Model
from dualglm.model.outcomes import Outcomes
from dualglm.results.rowwise.simulation import has_distribution
from dualglm.results.uncertainty.parameters import Parameters

MOST_ROWS = 5_000


class NotApplicable(Exception):
    """A check has no meaning for this model. The message says why."""


@dataclass(frozen=True)
class Subject:
    """The fit under check, and the random numbers that the checks share."""

    fit: MLEFit
    random: np.random.Generator

    @property
    def model(self) -> Model:
        return self.fit.solution.model

    @property
    def estimate(self) -> Parameters:
        return self.fit.solution.uncertainty.centre

    @property
    def likelihood(self) -> Likelihood:
        return self.estimate.likelihood

    @cached_property
    def block(self) -> Block:
        return self.model.rows.collect()

    @property
    def rows(self) -> Outcomes:
        return self.block.outcomes

    @cached_property
    def etas(self) -> Etas:
        """The predictors at the estimate, with any group effects at zero.

        An auxiliary's is one number for all rows.
        """
        etas = self.estimate.first_etas(self.block)
        names = [parameter.name for parameter in self.likelihood.parameters]
        return {name: etas[name] for name in names}

    @property
    def held(self) -> list[str]:
        """The auxiliaries that a profile holds at their estimates, as R's glm and glm.nb do."""
        profiled_out = ["dispersion"] if self.model.scale.is_profiled else []
        return [*self.model.likelihood.held_in_tests, *profiled_out]

    def require_distribution(self) -> None:
        if not has_distribution(self.model):
            raise NotApplicable("A quasi family or weighted likelihood describes no distribution.")

    def require_finite_predictors(self) -> None:
        limit = self.estimate.limit
        if limit.separation is not None or limit.wall_tolerance:
            raise NotApplicable("Some rows are fitted at a limit.")

    def require_interior(self) -> None:
        self.require_finite_predictors()
        on_boundary = any(note.code == "boundary" for note in self.fit.notes)
        if on_boundary or self.estimate.edges or not np.isfinite(self.estimate.vector).all():
            raise NotApplicable("A parameter is estimated at the edge of its range.")

    def simulated(self, count: int) -> Floats:
        """Draw uncensored responses from the fit, as rows × simulations."""
        copies = self.estimate.take(np.zeros(count, int))
        return copies.with_new_groups(self.random).simulate(self.block, self.random)

    def taking(self, rows: Integers, **outcomes: Floats | float) -> Block:
        """Return these rows, with some of their outcomes' fields replaced."""
        block = self.block.take(rows)
        return replace(block, outcomes=replace(block.outcomes, **outcomes))

    def log_likelihoods(self, steps: Floats, block: Block | None = None) -> Floats:
        """Evaluate the log-likelihood at the estimate plus each column of `steps`.

        Group effects are integrated out. A quasi-likelihood is divided by its dispersion.
        """
        model = self.model if block is None else replace(self.model, rows=MemoryRows([block]))
        temperature = model.scale.temperature(self.fit.dispersion)
        values = replace(self.estimate, effects={}).moved(steps)
        return marginal_log_likelihoods(model, values) / temperature

    def axes(self, without: list[str] | None = None) -> Floats:
        """Return a step of the parameter vector along each coordinate, as columns."""
        layout = self.model.layout
        dropped = [layout[name].span.start for name in without or []]
        return np.delete(np.eye(layout.size), dropped, axis=1)

    def coefficient_moves(self, steps: Floats) -> Floats:
        """Return how far these steps move each coefficient that is not aliased."""
        coefficients = self.model.coefficients
        return coefficients.to_user[coefficients.kept] @ steps[: coefficients.rank]

    @property
    def coefficient_names(self) -> list[str]:
        coefficients = self.model.coefficients
        return [coefficients.names[index] for index in coefficients.kept]

    @property
    def mean_coefficients(self) -> list[str]:
        """The names of the coefficients that belong to the mean's formula."""
        coefficients = self.model.coefficients
        predictors = self.model.layout.of_formula("mean")
        return [
            coefficients.names[index]
            for index in coefficients.kept
            if coefficients.parameters[index] in predictors
        ]
