"""What curves and ridges share: effects that are part of the mean, and are shrunk by a penalty."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from dualglm import limits
from dualglm.arrays import Floats, Tensor
from dualglm.errors import SpecError
from dualglm.model.design.design import Design
from dualglm.model.design.variables import Variable
from dualglm.model.families.parameter import Parameter
from dualglm.model.ops import NUMPY, Ops
from dualglm.model.terms.axes import SmoothnessAxis
from dualglm.model.terms.base import Term
from dualglm.model.terms.rows import TermRows
from dualglm.model.terms.structure import (
    Coordinates,
    Precision,
    Root,
    Simpler,
    Structure,
    Values,
    sd_parameter,
)

_PRIOR_DF = 3.0
_LEAST_VARIANCE = 1e-200
_LEAST_SHARE = 1e-18
"""With these floors, an sd of zero leaves the precision finite."""
_COPIES_OF_A_BASIS = 3


@dataclass(frozen=True, eq=False)
class Penalty(Structure):
    """Each effect's precision is the sum of its penalties, each over the square of its own sd."""

    by_sd: dict[str, Floats]
    """Where there is one sd, every effect's penalty must be one."""
    size: float
    reach: float
    """An sd of one moves the rows by about this many times their noise, all told."""

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        return tuple(map(sd_parameter, self.by_sd))

    @property
    def sd_sizes(self) -> dict[str, float]:
        return dict.fromkeys(self.by_sd, self.size)

    @property
    def penalties(self) -> dict[str, Floats]:
        return self.by_sd

    def _total_variance(self, values: Values) -> Tensor:
        return sum(values[name] ** 2 for name in self.by_sd) + _LEAST_VARIANCE

    def root(self, values: Values, ops: Ops = NUMPY) -> Root:
        if len(self.by_sd) == 1:
            return [[values[name] for name in self.by_sd]]
        return [[ops.sqrt(self._total_variance(values))]]

    def precision(self, values: Values, ops: Ops = NUMPY) -> Precision:
        if len(self.by_sd) == 1:
            return Precision()
        total = self._total_variance(values)
        diagonal: Tensor = sum(
            penalty / (values[name] ** 2 / total + _LEAST_SHARE)
            for name, penalty in self.by_sd.items()
        )
        return Precision(diagonal, log_determinant=ops.log(diagonal).sum())

    def sd_prior(self, scale: float) -> tuple[str, tuple[float, ...]]:
        """The tail is heavy, since a curve with many turns needs an sd far above its own size."""
        return "half_student_t", (_PRIOR_DF, scale)

    def simpler(self) -> Iterator[Simpler]:
        yield Simpler(0, dict.fromkeys(self.by_sd, -np.inf))

    def coordinates(self, rows: TermRows, held: Mapping[str, float], unit: float) -> Coordinates:
        return Coordinates(self, dict.fromkeys(self.by_sd, SmoothnessAxis(unit / self.reach)), held)


@dataclass(frozen=True, eq=False, kw_only=True)
class Penalised(Term):
    """Its levels are the functions of a basis, of which every row takes a share."""

    design: Design
    """This gives the columns from which the basis is made."""
    reach: float
    is_saturating: bool = False
    """This is whether the model's curves and ridges have enough effects to fit every row."""

    is_redrawn = False
    is_penalised = True

    @property
    @abstractmethod
    def structure(self) -> Penalty: ...

    @property
    def may_replace_noise(self) -> bool:  # type: ignore[override]
        return self.is_saturating

    @property
    def designs(self) -> tuple[Design, ...]:
        return (self.design,)

    @property
    def shape_noun(self) -> str:
        """A table has this in place of an estimate."""
        return "shrunk"

    def spoken_label(self, rename: Callable[[str], str]) -> str:
        """Return its row's label in a table, given a way to label a column."""
        return f"{rename(self.label)} of {self.levels:,} columns"

    @property
    def moving_variables(self) -> list[Variable]:
        return list(self.design.variables.values())

    def correlated(self, values: Values, normals: Floats) -> Floats:
        precision = self.structure.precision({name: x[:, None] for name, x in values.items()})
        return normals / np.sqrt(np.transpose(precision.diagonal))

    def spoken(self, name: str) -> str:
        return f"Flexibility of {name.removeprefix(f'{self.prefix}sd(').removesuffix(')')}"

    def to_json(self) -> dict[str, Any]:
        return {**super().to_json(), "design": self.design.to_json()}

    @classmethod
    def from_json(cls, saved: dict[str, Any], state: dict[str, Any]) -> Self:
        design = Design.from_json(saved["design"], state)
        return super().from_json({**saved, "design": design}, state)


def check_basis_size(subject: str, functions: int, rows: int, remedy: str) -> None:
    """Refuse a basis of too many functions, or too large to hold for so many rows at once."""
    if functions > limits.PENALISED_EFFECTS:
        raise SpecError(
            f"{subject[:120]} would have {functions:,} effects, over the limit of "
            f"{limits.PENALISED_EFFECTS:,}. {remedy}"
        )
    remedy += " Or give the data as a folder of Parquet files."
    limits.check_memory(_COPIES_OF_A_BASIS * functions * rows, subject[:120], remedy)
