"""The interface through which the engines, and all derived quantities, know a term."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from dualglm.arrays import Floats, Integers
from dualglm.errors import SpecError
from dualglm.model.design import design as model_matrix
from dualglm.model.design.design import INTERCEPT, Design
from dualglm.model.design.matrix import Matrix
from dualglm.model.design.variables import Variable
from dualglm.model.families.parameter import MEAN
from dualglm.model.formula.evaluate import evaluate
from dualglm.model.formula.scope import Scope
from dualglm.model.formula.syntax import Node, parse
from dualglm.model.formula.terms import Formula
from dualglm.model.formula.values import Level
from dualglm.model.registry import TERMS, register
from dualglm.model.terms.band import Band
from dualglm.model.terms.pieces import Marginal
from dualglm.model.terms.rows import UNSEEN, Anchors, TermRows
from dualglm.model.terms.structure import Precision, Shape, Structure, Values


class Sketch(NamedTuple):
    """A regression that least squares can fit, and that roughly shows a predictor's shape."""

    x: Matrix
    responses: Floats
    """These are responses × rows."""
    weights: Floats


class Sample(NamedTuple):
    """These are the rows of the fit, or of one of its partitions."""

    scope: Scope
    counts: Floats
    sketch: Callable[[], Sketch]


@dataclass(frozen=True)
class Lesson:
    """This is what a term may learn from."""

    variables: Mapping[str, Variable]
    """These are all the formulas' expressions, by their text, with any levels."""
    state: dict[str, Any]
    inputs: Mapping[str, Any]
    """These are the Spec's arguments."""
    scope: Callable[[], Scope]
    """This gives the rows of the fit, for evaluating an expression."""
    formula: Formula
    total: Callable[[Callable[[Sample], Any]], Any]
    """This sums a function's results over the partitions, as `Rows.sum` does."""
    most_rows: int
    """This counts the rows of the largest partition."""
    has_sketch: bool


@dataclass(frozen=True, eq=False, kw_only=True)
class Term(ABC):
    """Normal effects that are added to one predictor. Its fields are what a saved fit keeps."""

    label: str
    predictor: str = MEAN
    prefix: str = ""
    """The names of the predictor's coefficients begin with this, such as "zero~"."""
    empty_levels: int = 0
    """These have only rows of no weight, so reports and degrees of freedom do not count them."""

    name: ClassVar[str]
    """A formula calls it by this name, and a saved fit knows it by this name."""
    inputs: ClassVar[tuple[str, ...]] = ()
    """These are further arguments that it adds to Spec."""
    is_redrawn: ClassVar[bool] = True
    """A group could have had other effects. A curve could not: it is part of the mean."""
    may_replace_noise: ClassVar[bool] = False
    """Beside such a term, a continuous response may be left with no variation of its own."""
    is_penalised: ClassVar[bool] = False
    """Its effects multiply a basis and have a diagonal Q, so they need only sums over rows."""
    is_noise: ClassVar[bool] = False
    """Its effects are the rows' errors, which no fitted value includes."""
    is_curve: ClassVar[bool] = False
    is_series: ClassVar[bool] = False
    """Such terms have the members of `Smooth` or of `Series`, which their plots need."""
    kind_of_effects: ClassVar[str] = "group effects"
    level_noun: ClassVar[str] = "groups"
    unit_noun: ClassVar[str] = "group"
    """This is what a question may be averaged over, as in "a new group"."""

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        register(TERMS, cls)

    @classmethod
    def expressions(cls, call: Node) -> list[Node]:
        """Return the parts of its call in a formula that are evaluated on the data."""
        return list(call.arguments)

    @classmethod
    def learn(cls, call: Node, lesson: Lesson) -> list[Self]:
        """Return the terms that a call in a formula stands for."""
        raise SpecError(f"{call.text} cannot stand in a formula.")

    @classmethod
    def learn_together(cls, calls: list[Node], lesson: Lesson) -> list[Self]:
        """Return the terms for all of one formula's calls of this kind."""
        return [term for call in calls for term in cls.learn(call, lesson)]

    @property
    def lines(self) -> tuple[model_matrix.Term, ...]:
        """These are columns with no prior that it adds to its formula, as a curve adds a line."""
        return ()

    @property
    def line_names(self) -> list[str]:
        """These name the coefficients, of those columns, that are part of this term."""
        return []

    @property
    def moving_variables(self) -> list[Variable]:
        """These are the variables whose change it turns into a change of a typical predictor."""
        return []

    def trends_by(self, factors: set[str]) -> list[Variable]:
        """Return the trend in each axis along which these factors' levels have their own curves."""
        return []

    @property
    def column_scales(self) -> dict[str, float]:
        """If its effects are the coefficients of scaled columns, this has each column's scale."""
        return {}

    @property
    @abstractmethod
    def structure(self) -> Structure:
        """Its parameters' names begin with `prefix`."""

    @property
    @abstractmethod
    def levels(self) -> int: ...

    def codes(self, scope: Scope) -> Integers:
        """Return each row's level."""
        return np.full(len(scope.names), UNSEEN)

    @property
    def designs(self) -> tuple[Design, ...]:
        """These give the columns that multiply the effects. With none, that is a constant."""
        return ()

    def rows(self, scope: Scope, knows_levels: bool) -> TermRows:
        """Return how its effects reach any rows, which may not say what levels they are in."""
        size = len(scope.names)
        matrices = (
            each.matrix(each.values(scope.names), slice(None), size) for each in self.designs
        )
        codes = self.codes(scope) if knows_levels else np.full(size, UNSEEN)
        return self.rows_from([matrix.dense() for matrix in matrices], codes)

    def rows_from(self, matrices: list[Floats], codes: Integers) -> TermRows:
        """Return the same from each design's rows × columns."""
        z = np.vstack([matrix.T for matrix in matrices]) if matrices else np.ones((1, len(codes)))
        return TermRows(z, codes, self.levels)

    @property
    def no_rows(self) -> TermRows:
        """These stand in where a penalised term's rows are not needed, and may not be at hand."""
        return TermRows.of_basis(np.zeros((self.levels, 0)))

    def effect_sds(self, shape: Shape) -> Floats:
        """Return the prior sd of each of a penalised term's effects."""
        return np.broadcast_to(shape.root[0, 0] / np.sqrt(shape.precision.diagonal), self.count)

    @property
    def level_values(self) -> Sequence[Level]:
        return range(self.levels)

    @property
    def columns(self) -> tuple[str, ...]:
        """These name the effects that each level has."""
        return (INTERCEPT,)

    @property
    def level_nodes(self) -> list[Node]:
        """These are the expressions that say which level a row is in."""
        return []

    def measured(self, rows: TermRows, counts: Floats) -> Self:
        """Return the term with anything that it learns from its own rows."""
        return self

    def weighted(self, rows: TermRows, weights: Floats) -> TermRows:
        """Return how its effects reach rows that have these weights."""
        return rows

    def written(self, column: int) -> str:
        """Return one of its effects as a formula would have it."""
        return self.label

    def spoken(self, name: str) -> str:
        """Return one of its parameters as a table for a journal names it."""
        return name

    @property
    def counted_levels(self) -> int:
        return self.levels - self.empty_levels

    @property
    def levels_in_words(self) -> str:
        return f"levels of {self.label}"

    def boundary_meaning(self, on_edges: Values) -> str:
        """Say what it means that these parameters are estimated at the ends of their ranges."""
        return (
            f"the data show no more variation between {self.levels_in_words} than that allows. "
            f"This is common with few {self.level_noun}."
        )

    @property
    def typical_level(self) -> str:
        """This says where a coefficient holds, since it is conditional on the effects."""
        return f"within a typical {self.label}"

    @property
    def extent(self) -> str:
        """This says how many levels there are, for the head of a report."""
        return f"{self.counted_levels:,} {self.level_noun} of {self.label}"

    @property
    def positions(self) -> Floats | None:
        """These place the levels on a line, if those that are close on it are correlated."""
        return None

    def runs(self) -> Iterator[tuple[Integers, Any]]:
        """Yield the levels that follow each other in time, with their numbers or dates."""
        return iter(())

    def forecast(self, values: Values, anchors: Anchors, effects: Floats) -> tuple[Floats, Floats]:
        """Return the mean and sd of unseen levels' effects given the seen, as rows × values."""
        weights, variances = self.structure.between(values, anchors.distances[..., None])
        means = np.sum(weights * effects[anchors.levels], axis=0)
        return means, self.structure.root(values)[0][0] * np.sqrt(variances)

    def apart(self, levels: Integers, owners: Integers) -> Structure:
        """Return the structure of some linked levels, as if each owner's were drawn separately."""
        return Marginal.of(self.structure, levels, owners)

    def copies(self, count: int) -> Self:
        """Return the term for so many copies of the rows, each of which has levels of its own."""
        raise SpecError(
            f"With the term {self.label}, what the coefficients estimate is known only when the "
            "model is its own truth. Leave truth out."
        )

    @classmethod
    def frozen_input(cls, name: str, value: Any) -> Any:
        """Return one of its `inputs` as plain values, which the caller cannot change afterwards."""
        return copy.deepcopy(value)

    @property
    def takes_quadrature(self) -> bool:
        """Quadrature integrates one level at a time."""
        return self.is_redrawn and self.structure.are_levels_independent

    @property
    def can_go_beyond_laplace(self) -> bool:
        """Independent levels take quadrature, and linked ones expectation propagation."""
        return self.is_redrawn

    @cached_property
    def key(self) -> str:
        return self.prefix + self.label

    @cached_property
    def width(self) -> int:
        return len(self.columns)

    @cached_property
    def count(self) -> int:
        return self.levels * self.width

    @cached_property
    def band(self) -> Band:
        """This factorises any matrix that has the pattern of Q."""
        return Band(self.levels, *self.structure.links)

    def correlated(self, values: Values, normals: Floats) -> Floats:
        """Give standard normals, as levels × values, the precision Q at each of the values."""
        if self.structure.are_levels_independent:
            return normals
        draws = np.empty_like(normals)
        for index, column in enumerate(normals.T):
            precision = self.structure.precision({name: x[index] for name, x in values.items()})
            factor = self.band.cholesky(precision.diagonal, precision.linked)
            draws[:, index] = self.band.spread(factor, column)
        return draws

    def conditionals(self, values: Values, effects: Floats) -> tuple[Floats, Floats]:
        """Return each effect's prior mean given the other levels', and its spread relative to Λ.

        The effects, and both results, are effects × values.
        """
        means = np.zeros_like(effects)
        spreads = np.ones_like(effects)
        if self.structure.are_levels_independent:
            return means, spreads
        for index in range(effects.shape[1]):
            precision = self.structure.precision({name: x[index] for name, x in values.items()})
            pulls = self.structure.precision_times(precision, effects[:, index])
            means[:, index] = effects[:, index] - pulls / precision.diagonal
            spreads[:, index] = precision.diagonal**-0.5
        return means, spreads

    def clusters_of_levels(self, rows: TermRows, clusters: Integers) -> Integers | None:
        """Return each level's cluster, or None if any effects are shared between clusters."""
        if rows.codes is None:
            return None
        of_levels = np.zeros(self.levels, int)
        of_levels[rows.codes] = clusters
        earlier, later = of_levels[self.structure.links]
        is_within = np.array_equal(of_levels[rows.codes], clusters)
        return of_levels if is_within and np.array_equal(earlier, later) else None

    def log_prior_pivots(self, precision: Precision) -> Floats:
        """Return each effect's share of ½ log |Q|."""
        if self.structure.are_levels_independent:
            return np.broadcast_to(np.log(precision.diagonal) / 2, self.count)
        return self.band.log_pivots(self.band.cholesky(precision.diagonal, precision.linked))

    def to_json(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @classmethod
    def from_json(cls, saved: dict[str, Any], state: dict[str, Any]) -> Self:
        plain: Any = {key: tuple(x) if isinstance(x, list) else x for key, x in saved.items()}
        return cls(**plain)


@dataclass(frozen=True, eq=False, kw_only=True)
class FactorTerm(Term):
    """A term that has effects for each level of a factor."""

    factor: str
    """This is the text of an expression that gives the factor."""
    factor_levels: tuple[Level, ...]

    @classmethod
    def expressions(cls, call: Node) -> list[Node]:
        """The call's one argument is taken as a factor, whatever its column's type."""
        if len(call.arguments) != 1 or call.keywords:
            raise SpecError(f"Cannot read {call.text}. Give it one column, as in {cls.name}(g).")
        return [parse(f"as.factor({call.arguments[0].text})")]

    @classmethod
    def fields_for(cls, call: Node, lesson: Lesson) -> dict[str, Any]:
        """Return the fields that every such term has, for `learn` to add its own to."""
        factor = cls.expressions(call)[0].text
        levels = lesson.variables[factor].levels
        return {"label": call.text, "factor": factor, "factor_levels": levels}

    @property
    def levels(self) -> int:
        return len(self.factor_levels)

    @property
    def level_values(self) -> tuple[Level, ...]:
        return self.factor_levels

    @property
    def level_nodes(self) -> list[Node]:
        return [parse(self.factor)]

    def codes(self, scope: Scope) -> Integers:
        factor = evaluate(parse(self.factor), scope)
        return factor.recoded(self.factor_levels).codes.astype(np.intp)

    def copies(self, count: int) -> Self:
        if not self.structure.are_levels_independent:
            return super().copies(count)
        return replace(self, factor_levels=tuple(range(count * self.levels)))
