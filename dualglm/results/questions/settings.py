"""The data columns behind a model, and chosen values for them."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from dualglm.arrays import Floats, Integers
from dualglm.errors import SpecError, suggestion
from dualglm.io.tables.dates import parse_dates
from dualglm.model.data.columns import Columns
from dualglm.model.data.encoder import Encoder
from dualglm.model.data.rows import add
from dualglm.model.design.design import Term
from dualglm.model.formula.evaluate import column_names
from dualglm.model.formula.factors import FACTOR_MAKERS
from dualglm.model.formula.values import Factor, Level, column_value, factor_of, label, sort_levels
from dualglm.model.model import Model
from dualglm.results.rowwise.prediction import columns_of, names_in, predictor_nodes, weight_nodes
from dualglm.results.uncertainty.base import Uncertainty


def counted(encoder: Encoder, columns: Columns) -> tuple[Columns, Floats]:
    """The rows that count, and how many observations each stands for: frequency times trials."""
    columns = encoder.response.occurring(columns, encoder.state)
    rows = encoder.response.outcomes(encoder.scope(columns))
    weights = np.broadcast_to(rows.frequencies * rows.trials * (rows.weights > 0), len(columns))
    if weights.all():
        return columns, weights
    return columns.take(weights > 0), weights[weights > 0]


def one_or_many(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple) else [given]


def as_column(levels: list[Level], codes: Integers, name: str) -> Any:
    """The chosen levels, as `Columns.setting` takes them."""
    if not any(isinstance(level, str) for level in levels):
        return np.array(levels)[codes]
    found = factor_of(np.array(levels, object), name)
    return replace(found, codes=found.codes[codes])


@dataclass(frozen=True)
class Extent:
    low: float
    high: float
    mean: float
    sd: float


def _moments(x: Floats, weights: Floats) -> tuple[float, ...]:
    mean = np.average(x, weights=weights)
    return x.min(), x.max(), weights.sum(), mean, float(weights @ (x - mean) ** 2)


def _pooled(low: Floats, high: Floats, weights: Floats, means: Floats, squares: Floats) -> Extent:
    """Join the moments of several partitions."""
    mean = np.average(means, weights=weights)
    variance = (squares.sum() + weights @ (means - mean) ** 2) / weights.sum()
    return Extent(float(low.min()), float(high.max()), float(mean), float(np.sqrt(variance)))


@dataclass(frozen=True)
class Inputs:
    model: Model
    whole: "Inputs | None" = None
    """If these are a stratum's rows, those of the whole fit."""
    stratum: Mapping[str, Level] = field(default_factory=dict)
    """Only the rows at these levels are summed."""
    listed: tuple[str, ...] = ()
    """An answer has rows for several values of these columns, so its sentence names none."""

    def sum(self, function: Callable[[Columns, Floats], Any]) -> Any:
        """Total a function of the rows that count, and of their weights, over any partitions."""
        encoder, stratum = self.model.encoder, self.stratum

        def of_partition(columns: Columns) -> list[Any]:
            for name, level in stratum.items():
                factor = encoder.scope(columns).factor(columns[name], name)
                if not len(columns := columns.take(factor.recoded([level]).codes == 0)):
                    return []
            columns, weights = counted(encoder, columns)
            return [function(columns, weights)] if len(columns) else []

        return reduce(add, self.model.source.sum(of_partition))

    @cached_property
    def names(self) -> list[str]:
        return columns_of(self.model, predictor_nodes(self.model.encoder))

    @cached_property
    def predictors(self) -> list[str]:
        """The columns of the terms, without those that serve only in offsets."""
        variables = self.model.encoder.variables.values()
        return columns_of(self.model, [variable.node for variable in variables])

    @cached_property
    def categorical(self) -> set[str]:
        """Columns that hold labels, or numbers that the formula treats as labels."""
        found = names_in(self.model.latent.level_nodes) - set(self.predictors)
        for variable in self.model.encoder.variables.values():
            node = variable.node
            if variable.levels is not None and node.kind == "name":
                found.add(node.value)
            for call in (part for part in node.walk() if part.is_call(*FACTOR_MAKERS)):
                found |= {argument.value for argument in call.arguments if argument.kind == "name"}
        dtypes = self.model.source.frame.dtypes
        texts = {
            name
            for name in self.names
            if dtypes[name].kind not in "fiumM" and str(dtypes[name]) != "object"
        }
        return (found | texts) & set(self.names)

    @property
    def numeric_predictors(self) -> list[str]:
        return [name for name in self.predictors if name not in self.categorical]

    @property
    def exposure(self) -> str | None:
        """The exposure's column, if it is a plain one that serves as nothing else."""
        node = self.model.encoder.response.arguments.get("exposure")
        is_plain = node is not None and node.kind == "name" and node.value not in self.predictors
        return node.value if node is not None and is_plain else None

    @cached_property
    def typical_weights(self) -> dict[str, float]:
        """The mean of each numeric column behind the weights, if the mean depends on them."""
        dtypes = self.model.source.frame.dtypes
        names = columns_of(self.model, weight_nodes(self.model.encoder))
        return {name: self.extent(name).mean for name in names if dtypes[name].kind in "fiu"}

    def typical(self, names: Iterable[str]) -> dict[str, Any]:
        """Return the first level of each factor, and the mean of each number."""
        return {
            x: self.levels(x)[0] if x in self.categorical else self.extent(x).mean for x in names
        }

    def in_term(self, term: Term) -> list[str]:
        return columns_of(self.model, [variable.node for variable in term.variables])

    def jumps_with(self, name: str) -> str | None:
        """The variable, if there is one, in which the formula cuts this column into levels."""
        for variable in self.model.encoder.variables.values():
            if variable.levels is not None and name in columns_of(self.model, [variable.node]):
                return variable.node.label
        return None

    def require_smooth(self, name: str, consequence: str) -> None:
        """Refuse a numeric column that the formula also cuts into levels."""
        if variable := self.jumps_with(name):
            raise SpecError(f"The mean jumps with {variable}, so {consequence}")

    def is_indicator(self, name: str) -> bool:
        """Whether a numeric column takes the values 0 and 1 in the whole fit, and no others."""
        if self.whole is not None:
            return self.whole.is_indicator(name)
        encoder = self.model.encoder

        def tally(columns: Columns, _: Floats) -> Floats:
            x = encoder.scope(columns).column(columns[name])
            return np.array([np.sum(x == 0), np.sum(x == 1), len(x)])

        def has_other_values(columns: Columns) -> bool | None:
            if not len(columns) or not len(columns := counted(encoder, columns)[0]):
                return None
            return not np.isin(encoder.scope(columns).column(columns[name]), (0, 1)).all()

        source = self.model.source
        if not source.in_memory and source.first(has_other_values):  # One partition may settle it.
            return False
        zeros, ones, rows = self.sum(tally)
        return bool(zeros and ones and zeros + ones == rows)

    def resolve(self, name: Any, role: str) -> str:
        """The column that a name such as "race" or "factor(race)" refers to."""
        if name in self.names:
            return name
        for variable in self.model.encoder.variables.values():
            columns = set(column_names(variable.node)) & set(self.names)
            if variable.node.label == name and variable.levels is not None and len(columns) == 1:
                return columns.pop()
        if name in columns_of(self.model, self.model.latent.level_nodes):
            raise SpecError(
                f"{role} names {name!r}, which is a grouping, and this answer is for no group in "
                "particular. Add groups='fitted' to ask about the groups in the data."
            )
        raise SpecError(
            f"{role} names {name!r}, which is not a column that the model uses. "
            f"{suggestion(name, self.names)}"
        )

    def numeric(self, name: Any, role: str) -> str:
        column = self.resolve(name, role)
        if column in self.categorical:
            raise SpecError(
                f"{role} needs a numeric column, but {column!r} is a factor. Use means() or "
                "pairwise()."
            )
        return column

    def levels(self, name: str) -> list[Level]:
        """The column's values among the rows of the fit, in the model's order."""
        if self.whole is not None:
            return self.whole.levels(name)
        encoder = self.model.encoder
        variables = encoder.variables
        for variable in variables.values():
            if variable.node.label == name and variable.levels is not None:
                return list(variable.levels)

        def distinct(columns: Columns) -> list[Level]:
            columns = encoder.response.occurring(columns, encoder.state)
            factor = encoder.scope(columns).factor(columns[name], name)
            return [factor.levels[code] for code in np.unique(factor.codes)]

        found = sort_levels(set(self.model.source.sum(distinct)))
        for variable in variables.values():
            of_this_column = set(column_names(variable.node)) == {name}
            if of_this_column and set(variable.labels) == set(map(str, found)):
                return list(variable.levels or found)
        return found

    def distinct_count(self, name: str, most: int) -> int:
        """How many values a numeric column takes, counting no further than just past `most`."""

        def distinct(columns: Columns) -> list[Any]:
            value = columns[name]
            if isinstance(value, Factor):
                return list(value.levels)
            return np.unique(value)[: most + 1].tolist()

        return len(set(self.model.source.sum(distinct)))

    @cached_property
    def _extents(self) -> dict[str, Extent]:
        return {}

    def extent(self, name: str) -> Extent:
        """A pass over partitions is dear, so the first one measures every numeric predictor."""
        if name not in self._extents:
            names = list({name, *([] if self.model.source.in_memory else self.numeric_predictors)})
            self._extents.update(zip(names, self._measured(names), strict=True))
        return self._extents[name]

    def _measured(self, names: list[str]) -> list[Extent]:
        encoder = self.model.encoder

        def moments(columns: Columns, weights: Floats) -> list[Floats]:
            scope = encoder.scope(columns)
            return [np.array([_moments(scope.column(columns[name]), weights) for name in names])]

        by_name = np.transpose(self.sum(moments), (1, 2, 0))
        return [_pooled(*each) for each in by_name]

    def is_date(self, name: str) -> bool:
        return bool(self.model.source.frame.dtypes[name].kind == "M")

    @staticmethod
    def _as_date(value: Any) -> Any:
        dates = parse_dates(pd.Series([value], dtype="string")) if isinstance(value, str) else None
        return value if dates is None else dates[0]

    def in_words(self, settings: Mapping[str, Any]) -> str:
        def shown(name: str, value: Any) -> str:
            if name in self.categorical or isinstance(value, str | bool):
                return str(value)
            if self.is_date(name):
                return str(pd.Timestamp(value, unit="D").date())
            return f"{value:.4g}"

        own = (item for item in settings.items() if item[0] not in (*self.stratum, *self.listed))
        return ", ".join(f"{name} = {shown(name, value)}" for name, value in own)

    def lists(self, at: Any) -> tuple[dict[str, Any], dict[str, dict[Any, Any]]]:
        """Split `at` into its single values and its lists, whose values are keyed by label."""
        if not isinstance(at, Mapping | pd.Series):
            return self.fixed(at), {}
        single = {}
        lists = {}
        for key, given in at.items():
            if not pd.api.types.is_list_like(given, allow_sets=False) or isinstance(given, Mapping):
                single[key] = given
                continue
            name = self.resolve(key, "at")
            values = [(each, self.fixed({name: each})[name]) for each in given]
            if not values:
                raise SpecError(f"at gives {name!r} an empty list. Give it at least one value.")
            lists[name] = {x if name in self.categorical else each: x for each, x in values}
        return self.fixed(single), lists

    def fixed(self, at: Any) -> dict[str, Any]:
        """The user's `at`, checked, with each value as its column holds it."""
        if at is None:
            return {}
        if not isinstance(at, Mapping | pd.Series):
            raise SpecError(
                f"at must be a dict of values by column, such as {{'age': 40}}, not {at!r}."
            )
        settings = {}
        for key, value in at.items():
            name = self.resolve(key, "at")
            if not pd.api.types.is_scalar(value) or pd.isna(value):
                raise SpecError(f"at must give {name!r} a single value, not {value!r}.")
            if name in self.categorical:
                levels = {label(level): level for level in self.levels(name)}
                if label(value) not in levels and self.is_date(name):
                    value = self._as_date(value)
                if label(value) not in levels:
                    raise SpecError(f"{name!r} has no level {value!r}. {suggestion(value, levels)}")
                value = levels[label(value)]
            elif not isinstance(value, Real):
                value = column_value(pd.Series([self._as_date(value)]), name)
                if isinstance(value, Factor):
                    wanted = "date, as YYYY-MM-DD" if self.is_date(name) else "number"
                    raise SpecError(f"{name!r} is numeric, so at must give it a {wanted}.")
                value = value[0]
            settings[name] = value
        return settings


@dataclass(frozen=True)
class Question:
    """These are the rows that a question is about, and how it is to be answered."""

    inputs: Inputs
    uncertainty: Uncertainty
    level: float
    fixed: dict[str, Any] = field(default_factory=dict)
    """Every row has these columns set to these values."""
