"""A term that takes another's place, with another structure or other levels."""

from collections.abc import Sequence
from dataclasses import dataclass

from dualglm.model.formula.values import Level
from dualglm.model.terms.base import Term
from dualglm.model.terms.structure import Structure


@dataclass(frozen=True, eq=False, kw_only=True)
class StandIn(Term):
    """It has the original's key and columns, but cannot read rows, so is quick to send."""

    own_structure: Structure
    own_levels: Sequence[Level]
    own_columns: tuple[str, ...]

    @classmethod
    def of(cls, term: Term, structure: Structure, levels: Sequence[Level]) -> "StandIn":
        return cls(
            label=term.label,
            predictor=term.predictor,
            prefix=term.prefix,
            own_structure=structure,
            own_levels=levels,
            own_columns=term.columns,
        )

    @property
    def structure(self) -> Structure:
        return self.own_structure

    @property
    def levels(self) -> int:
        return len(self.own_levels)

    @property
    def level_values(self) -> Sequence[Level]:
        return self.own_levels

    @property
    def columns(self) -> tuple[str, ...]:
        return self.own_columns
