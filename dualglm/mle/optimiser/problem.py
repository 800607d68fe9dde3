"""A likelihood to maximise, within a subspace and with any penalty."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from dualglm.arrays import Floats, Mask
from dualglm.mle.optimiser.objectives import BasisIntegral, ModeIntegral, Objective, RowSum, RowTerm
from dualglm.mle.optimiser.point import FEW_ROUNDINGS, Point
from dualglm.model.data.rows import Block, Rows
from dualglm.model.families.base import Likelihood
from dualglm.model.families.parameter import MEAN
from dualglm.model.families.traits import Traits
from dualglm.model.families.wrappers import holding
from dualglm.model.integration.modes import ModeSearch
from dualglm.model.integration.partitioned import modes_over
from dualglm.model.integration.rules import LAPLACE, Rule
from dualglm.model.layout import Layout
from dualglm.model.model import Model
from dualglm.model.terms.base import Term
from dualglm.model.terms.structure import Coordinates

Penalty = Callable[[Floats], tuple[float, Floats, Floats]]
"""A penalty is a log density of γ, and returns its value, gradient and information."""

NEGLIGIBLE_SHARE = 1e-9  # Of a basis vector, in some of its coordinates.


@dataclass(frozen=True)
class Problem:
    """A log-likelihood to maximise over the vectors origin + basis × anything."""

    rows: Rows
    likelihood: Likelihood
    layout: Layout
    origin: Floats
    n_obs: float
    size: int
    """This is the number of rows."""
    basis: Floats | None = None
    """The columns are orthonormal. None stands for the whole space."""
    constant: float = 0.0
    """This is added to the value, for rows set aside at a limit or for an edge."""
    temperature: float = 1.0
    """The likelihood is divided by this, before any penalty is added."""
    dispersion: float | None = 1.0
    """Divide the value by this to get a log-likelihood. None if it follows the deviance."""
    saturated: float = 0.0
    """This is the value at which the deviance is zero, where the dispersion follows it."""
    penalty: Penalty | None = None
    row_term: RowTerm | None = None
    held: Mapping[str, float] = field(default_factory=dict)
    """These are the free values of any sds and correlations that are not in the layout."""
    rule: Rule = LAPLACE
    """This is how any effects are integrated out."""
    is_restricted: bool = False
    """If so, and the terms are all penalised, the mean's coefficients are integrated out too."""

    @classmethod
    def of(cls, model: Model) -> "Problem":
        """Pose the problem of a model's likelihood, less any dispersion that is found later."""
        kernel = model.likelihood.kernel
        census = model.census
        known = model.scale.known
        layout = model.layout.within(kernel)
        return cls(
            model.rows,
            kernel,
            layout,
            np.zeros(layout.size),
            census.n_obs,
            census.rows,
            dispersion=None if known is None else known * min(1.0, census.mean_weight),
            saturated=saturated_total(model.rows, kernel) if model.scale.is_quasi else 0.0,
        )

    @property
    def family(self) -> Traits:
        return self.likelihood.family

    @property
    def is_joint(self) -> bool:
        return len(self.layout.predictors) > 1

    @property
    def dimension(self) -> int:
        return len(self.origin) if self.basis is None else self.basis.shape[1]

    @property
    def axes(self) -> Floats:
        """This is the basis as a matrix, even where it is the whole space."""
        return np.eye(self.dimension) if self.basis is None else self.basis

    def expand(self, within: Floats) -> Floats:
        """Turn coordinates in the basis into a move of the whole vector."""
        return within if self.basis is None else self.basis @ within

    def vector_at(self, coordinates: Floats) -> Floats:
        """Return the vector that the leading coordinates stand for."""
        return self.origin + self.expand(coordinates[: self.dimension])

    def reduce(self, vector: Floats) -> Floats:
        """Return a move's or a gradient's coordinates in the basis."""
        return vector if self.basis is None else self.basis.T @ vector

    def reduce_matrix(self, matrix: Floats) -> Floats:
        return matrix if self.basis is None else self.basis.T @ matrix @ self.basis

    def project(self, vector: Floats) -> Floats:
        """Return the nearest vector that the problem allows."""
        return self.vector_at(self.reduce(vector - self.origin))

    def scale(self, value: float) -> float:
        """Return the dispersion at a point of this value."""
        if self.dispersion is not None:
            return self.dispersion
        return max(2 * (self.saturated - value) / self.n_obs, 0.0)

    def with_likelihood(self, likelihood: Likelihood) -> "Problem":
        """Return the same problem for a likelihood that has some of these parameters."""
        return replace(self._within(self.layout.within(likelihood)), likelihood=likelihood)

    def at_edge(self, name: str) -> "Problem":
        """Return the simpler problem on a parameter's edge, with values comparable to these."""
        return self.with_likelihood(self.likelihood.at_edge(name))

    def reaches_edge(self, name: str) -> bool:
        """Say whether the subspace lets a parameter's predictor go to infinity in every row."""
        if (level := self.layout[name].level) is None:
            return False
        direction = self.layout.joined({MEAN: np.zeros(self.layout[MEAN].size), name: level})
        return bool(np.allclose(self.expand(self.reduce(direction)), direction, atol=1e-8))

    def holding(self, free: Mapping[str, float]) -> "Problem":
        """Return the problem with some auxiliaries fixed at these free values."""
        of_terms = {name: free[name] for name in self.layout.term_parameters if name in free}
        of_family = {name: free[name] for name in free if name not in of_terms}
        problem = self._within(self.layout.without(of_terms))
        problem = replace(problem, held={**self.held, **of_terms})
        return problem.with_likelihood(holding(self.likelihood, of_family))

    @property
    def without_terms(self) -> "Problem":
        return self._within(self.layout.without_terms)

    @property
    def with_penalised_terms(self) -> "Problem":
        """This is the problem without any groups, series or areas."""
        latent = self.layout.latent
        others = latent.parameters.keys() - latent.penalised.parameters.keys()
        return self._within(replace(self.layout.without(others), latent=latent.penalised))

    def _within(self, layout: Layout) -> "Problem":
        basis = self.basis
        if basis is not None and layout.size < len(basis):
            basis = spanning(layout.joined(self.layout.split(basis)))
        origin = layout.joined(self.layout.split(self.origin))
        return replace(self, layout=layout, origin=origin, basis=basis)

    def integrated_by(self, rule: Rule) -> "Problem":
        return self if rule == self.rule else replace(self, rule=rule)

    @cached_property
    def modes(self) -> ModeSearch:
        return modes_over(self.rows, self.layout.latent)

    @cached_property
    def objective(self) -> Objective:
        model = self.rows, self.likelihood, self.layout
        if not self.layout.latent:
            return RowSum(*model, self.row_term)
        if self.layout.latent.is_penalised:
            return BasisIntegral(*model, self.held)
        return ModeIntegral(*model, self.held, self.rule)

    def coordinates_of(self, term: Term, unit: float) -> Coordinates:
        """Return a term's axes for a search. `unit` is a typical effect on the mean's predictor."""
        rows = term.no_rows if term.is_penalised else self.rows.stand_in(term.key)[0]
        return term.structure.coordinates(rows, self.held, unit if term.predictor == MEAN else 1.0)

    def setting_aside(
        self, pinned: Callable[[Block], Mask], eta: Callable[[Block], Floats]
    ) -> "Problem":
        """Return the problem without some rows, whose value at the given η becomes a constant."""
        core = self.likelihood.core

        def value(block: Block) -> float:
            block = block.take(pinned(block))
            return block.outcomes.total(core.log_density(block.outcomes, {MEAN: eta(block)}))

        rows = self.rows.transform(lambda block: block.take(~pinned(block)))
        return replace(self, rows=rows, constant=self.constant + self.rows.sum(value))

    def entry(self, start: Mapping[str, Floats]) -> Point | None:
        """Evaluate the point within the problem that is nearest a start. None if it is invalid."""
        point = self.evaluate(self.project(self.layout.joined(start)), observed=True)
        return point if point.valid else None

    def evaluate(self, vector: Floats, observed: bool, curvature: Floats | None = None) -> Point:
        """Return the value and its derivatives.

        `curvature` is an earlier information matrix to keep, which saves most of the work.
        """
        sums = self.objective.at(vector, observed, with_information=curvature is None)
        if not np.isfinite(sums.value):
            return Point.invalid(vector, sums.slack)
        with np.errstate(all="ignore"):
            value = (sums.value + self.constant) / self.temperature
            score = sums.score / self.temperature
            information = sums.information / self.temperature
            if self.penalty is not None:
                prior_value, prior_score, prior_information = self.penalty(vector)
                value += prior_value
                score = score + prior_score
                information = information + prior_information
            information = self.reduce_matrix(information) if curvature is None else curvature
            score = self.reduce(score)
        noise = sums.noise / self.temperature + FEW_ROUNDINGS * abs(value)
        return Point(
            vector,
            float(value),
            score,
            information,
            noise=noise + self.likelihood.accuracy * self.n_obs,
            floor=sums.floor / self.temperature,
            slack=sums.slack,
            observed=observed,
            stale=curvature is not None,
            least_information=sums.least_information,
            most_information=sums.most_information if self.penalty is None else np.inf,
        )


def spanning(columns: Floats) -> Floats:
    """Return an orthonormal basis of the columns, which are parts of unit vectors."""
    is_empty = np.abs(columns).max(initial=0.0) <= NEGLIGIBLE_SHARE
    return columns[:, :0] if is_empty else linalg.orth(columns, NEGLIGIBLE_SHARE)


def saturated_total(rows: Rows, likelihood: Likelihood) -> float:
    """Return the value at which the deviance is zero, for a likelihood of the mean alone."""
    return rows.sum(lambda block: block.outcomes.total(likelihood.saturated(block.outcomes, {})))
