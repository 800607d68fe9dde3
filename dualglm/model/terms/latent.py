"""All the terms of a model. There may be none, and every method then does nothing."""

import operator
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import TypeAlias, cast

import numpy as np

from dualglm.arrays import Floats, Tensor
from dualglm.errors import SpecError
from dualglm.model.families.base import Likelihood
from dualglm.model.families.parameter import MEAN, Parameter
from dualglm.model.families.traits import Traits
from dualglm.model.formula.syntax import Node
from dualglm.model.ops import NUMPY, Ops
from dualglm.model.terms.base import Term
from dualglm.model.terms.rows import UNSEEN, TermRows
from dualglm.model.terms.structure import Shape, Values
from dualglm.model.terms.visits import VisitNoise
from dualglm.report import numbers

Effects: TypeAlias = Mapping[str, Floats]
"""By a term's key, these are its effects × values. A term that is left out has no known effects."""
RowsByTerm: TypeAlias = Mapping[str, TermRows]

LEAST_SQUARES = "least squares"
_FREE_STEP = 1e-5


def mixed(matrix: Floats, effects: Floats) -> Floats:
    """Multiply each level's effects by a matrix, in a vector or in each column."""
    if len(matrix) == 1:
        return matrix[0, 0] * effects
    if effects.ndim == 1:
        return (effects.reshape(-1, len(matrix)) @ matrix.T).ravel()
    return (matrix @ effects.reshape(-1, len(matrix), effects.shape[1])).reshape(effects.shape)


@dataclass(frozen=True)
class Latent:
    terms: tuple[Term, ...] = ()

    def __iter__(self) -> Iterator[Term]:
        return iter(self.terms)

    def __len__(self) -> int:
        return len(self.terms)

    def on(self, predictors: Collection[str]) -> "Latent":
        """Return the terms that enter these predictors."""
        return Latent(tuple(term for term in self if term.predictor in predictors))

    def replacing(self, new: Term) -> "Latent":
        """Return the terms with this one in place of that which has its key."""
        return Latent(tuple(new if term.key == new.key else term for term in self))

    @cached_property
    def redrawn(self) -> "Latent":
        return Latent(tuple(term for term in self.signal if term.is_redrawn))

    @cached_property
    def signal(self) -> "Latent":
        """These are the terms whose effects a fitted value may include."""
        return Latent(tuple(term for term in self if not term.is_noise))

    @cached_property
    def noise(self) -> VisitNoise | None:
        """This is the term whose effects are the rows' errors, if there is one."""
        return next((cast(VisitNoise, term) for term in self if term.is_noise), None)

    @property
    def noise_parameters(self) -> set[str]:
        return self.parameters.keys() - self.signal.parameters.keys()

    @cached_property
    def penalised(self) -> "Latent":
        return Latent(tuple(term for term in self if term.is_penalised))

    @property
    def is_penalised(self) -> bool:
        """Say whether there are terms, and all are curves or ridges."""
        return 0 < len(self.penalised) == len(self)

    def leaves_linear(self, likelihood: Likelihood) -> bool:
        """Say whether the response is normal even with the effects integrated out."""
        return likelihood.is_linear_model and self.on([MEAN]) == self

    def is_exact(self, likelihood: Likelihood) -> bool:
        """Say whether the likelihood needs no approximate integral over effects."""
        return not self or self.leaves_linear(likelihood)

    def keeps_inverse_link(self, likelihood: Likelihood) -> bool:
        """Say whether a mean, once averaged over all effects, is still one inverse link."""
        return not self and likelihood.given_effects.parameters == likelihood.parameters

    def refuse_levels(self, subject: str, remedy: str) -> None:
        """Refuse to use the fitted effects for rows that are in no level."""
        if self.level_nodes:
            raise SpecError(f"{subject} have no fitted groups. {remedy}")

    def about_coefficients(self) -> Iterator[str]:
        """Yield what a report must say of the coefficients, because of the effects."""
        if self.redrawn:
            yield self.redrawn.clause(
                "The coefficients are conditional on the {}: they compare rows that share them."
            )

    def clause(self, template: str, otherwise: str = "") -> str:
        """Put the kinds of effects into a report's words, or return those for having none."""
        return template.format(numbers.series(self.kinds_of_effects)) if self else otherwise

    @property
    def integrations(self) -> set[str]:
        """These name the rules that may be asked for."""
        beyond = {"quadrature" for term in self if term.can_go_beyond_laplace}
        return beyond | {"laplace"} if self else beyond

    def information(self, likelihood: Likelihood) -> str:
        """Name the source of a fit's errors. Least squares takes the variances as known."""
        if not self:
            return likelihood.information
        if self.leaves_linear(likelihood):
            return LEAST_SQUARES
        return "expected" if self.is_penalised and likelihood.is_orthogonal else "observed"

    def check_link(self, family: Traits) -> None:
        if family.walls and (terms := self.on([MEAN])):
            remedy = "logit" if np.isfinite(family.mean_range[1]) else "log"
            raise SpecError(
                f"The {terms.kinds_of_effects[0]} are normal, so can take any value, but the "
                f"{family.link} link restricts the linear predictor's range. Use link={remedy!r}."
            )

    def check_sampling_weights(self) -> None:
        if self:
            raise SpecError(
                "sampling_weights are not offered with group terms or other effects, whose "
                "estimates would depend on the chance of each group's being sampled too. Drop the "
                "term, and for a survey's clusters use fit.robust(cluster=...). For a curve use "
                "ns(x, 4)."
            )

    def effect_sds(self, free: Mapping[str, float]) -> Floats:
        """Return the prior sd of each effect, where the terms are all penalised."""
        shapes = self.shapes(free)
        return np.concatenate([[], *(term.effect_sds(shapes[term.key]) for term in self)])

    @np.errstate(all="ignore")
    def log_sd_slopes(self, free: Mapping[str, float], names: Collection[str]) -> Floats:
        """Return effects × names: how the log of each of `effect_sds` moves with a free value."""
        slopes = np.zeros((self.count, len(names)))
        for column, name in enumerate(names):
            moved = ({**free, name: free[name] + step} for step in (-_FREE_STEP, _FREE_STEP))
            below, above = map(self.effect_sds, moved)
            slopes[:, column] = np.nan_to_num(np.log(above / below)) / (2 * _FREE_STEP)
        return slopes

    @cached_property
    def linked(self) -> "Latent":
        """These are the redrawn terms in which one level's effect bears on another's."""
        return Latent(tuple(x for x in self.redrawn if not x.structure.are_levels_independent))

    @cached_property
    def parameters(self) -> dict[str, Parameter]:
        return {each.name: each for term in self for each in term.structure.parameters}

    @cached_property
    def owners(self) -> dict[str, Term]:
        """This gives the term that each parameter belongs to."""
        return {each.name: term for term in self for each in term.structure.parameters}

    @cached_property
    def sd_sizes(self) -> dict[str, float]:
        return {name: size for term in self for name, size in term.structure.sd_sizes.items()}

    @property
    def is_at_most_one_dimensional(self) -> bool:
        """Say whether each row has at most one effect, which no other level's bears on."""
        return sum(term.width for term in self) <= 1 and all(term.takes_quadrature for term in self)

    @property
    def may_replace_noise(self) -> bool:
        return any(term.may_replace_noise for term in self.on([MEAN]))

    @property
    def level_nodes(self) -> list[Node]:
        return [node for term in self for node in term.level_nodes]

    @property
    def kinds_of_effects(self) -> list[str]:
        """These name the effects, such as "group effects", with each kind once."""
        return list(dict.fromkeys(term.kind_of_effects for term in self))

    @property
    def from_the_finest(self) -> list[Term]:
        """These are the terms, from that with most levels to that with fewest."""
        return sorted(self, key=lambda term: -term.levels)

    @property
    def count(self) -> int:
        return sum(term.count for term in self)

    def split(self, effects: Floats) -> dict[str, Floats]:
        """Divide an array that has all the terms' effects in turn."""
        ends = accumulate(term.count for term in self)
        return {
            term.key: effects[end - term.count : end] for term, end in zip(self, ends, strict=True)
        }

    def shapes(self, free: Mapping[str, float]) -> dict[str, Shape]:
        return {term.key: term.structure.shape(term.structure.values_of(free)) for term in self}

    def reported(self, free: Values, ops: Ops = NUMPY) -> dict[str, Tensor]:
        """Return the sds and correlations as the user sees them."""
        reported: dict[str, Tensor] = {}
        for term in self:
            reported |= term.structure.reported(term.structure.values_of(free, ops), ops)
        return reported

    def add_to(self, etas: Values, rows: RowsByTerm, effects: Effects) -> dict[str, Tensor]:
        etas = dict(etas)
        for term in self:
            if term.key in effects:
                etas[term.predictor] = etas[term.predictor] + rows[term.key].dot(effects[term.key])
        return etas

    def add_forecasts(
        self, etas: Values, free: Values, rows: RowsByTerm, effects: Effects
    ) -> dict[str, Tensor]:
        """Add what the seen levels' effects lead one to expect in unseen levels near them."""
        etas = dict(etas)
        for term in self:
            if term.key in effects and (anchors := rows[term.key].anchors):
                means, _ = term.forecast(term.structure.values_of(free), anchors, effects[term.key])
                etas[term.predictor] = etas[term.predictor] + means
        return etas

    def pull_back(self, scores: Values, rows: RowsByTerm) -> dict[str, Floats]:
        """Turn slopes in the rows' predictors into slopes in each term's effects."""
        return {term.key: rows[term.key].totals(scores[term.predictor]) for term in self}

    def draw(self, free: Values, random: np.random.Generator) -> dict[str, Floats]:
        """Draw the effects of every term from their prior, at each of some values."""
        effects = {}
        for term in self:
            values = term.structure.values_of(free)
            count = len(next(iter(values.values())))
            normals = random.standard_normal((term.width, term.levels, count))
            u = np.array([term.correlated(values, column) for column in normals])
            effects[term.key] = term.structure.effects(free, u).reshape(term.count, count)
        return effects

    def unknown_sds(
        self, free: Values, rows: RowsByTerm, known: Collection[str], paired: bool = False
    ) -> dict[str, Floats]:
        """Return, for each predictor, the sd that effects which are not known give to each row.

        The terms in `known` have known effects in the levels that the fit has seen. An sd is rows ×
        values or, if `paired`, that of the first row at the first value, and so on.
        """
        variances: dict[str, Floats] = {}
        for term in self.redrawn:
            z = rows[term.key].z
            if term.key in known:
                z = z * (rows[term.key].codes == UNSEEN)
            z = z if paired else z[:, :, None]
            values = term.structure.values_of(free)
            columns = zip(*term.structure.root(values), strict=True)
            variance = sum(sum(map(operator.mul, z, column)) ** 2 for column in columns)
            if term.key in known and (anchors := rows[term.key].anchors):
                distances = anchors.distances if paired else anchors.distances[..., None]
                variance = variance * term.structure.between(values, distances)[1]
            else:
                variance = variance * term.structure.level_variance(values)
            variances[term.predictor] = variances.get(term.predictor, 0.0) + variance
        return {name: np.sqrt(variance) for name, variance in variances.items()}
