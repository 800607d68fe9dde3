"""lme4's group terms, such as (1 + x | g): effects that the rows of each level share."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from dualglm import limits
from dualglm.arrays import Floats
from dualglm.errors import DataError, SpecError
from dualglm.model.design.design import INTERCEPT, Design
from dualglm.model.formula.syntax import Node
from dualglm.model.formula.terms import GroupTerm
from dualglm.model.terms.base import FactorTerm, Lesson
from dualglm.model.terms.rows import TermRows
from dualglm.model.terms.unstructured import Unstructured


@dataclass(frozen=True, eq=False, kw_only=True)
class Grouped(FactorTerm):
    """This holds all the brackets of one formula that have the same grouping."""

    brackets: tuple[tuple[Design, bool], ...]
    """These are each bracket's columns, and whether their effects are correlated."""
    sizes: tuple[float, ...] = ()
    """These are the columns' root mean squares."""

    name = "|"

    @classmethod
    def learn_all(cls, brackets: Sequence[GroupTerm], lesson: Lesson) -> list[Self]:
        """Return a term for each grouping, from the one with most effects to that with fewest."""
        by_grouping: dict[frozenset[Node], list[GroupTerm]] = {}
        for bracket in brackets:
            by_grouping.setdefault(frozenset(bracket.factors), []).append(bracket)
        terms = [cls._learn(each, lesson) for each in by_grouping.values()]
        return sorted(terms, key=lambda term: -term.count)

    @classmethod
    def _learn(cls, brackets: list[GroupTerm], lesson: Lesson) -> Self:
        factor = brackets[0].node.text
        designs = tuple(
            (Design.of(each.formula, lesson.variables, lesson.state), each.is_correlated)
            for each in brackets
        )
        levels = lesson.variables[factor].levels or ()
        term = cls(label=brackets[0].label, factor=factor, factor_levels=levels, brackets=designs)
        term._check()
        return term

    def _check(self) -> None:
        if self.levels < 2:
            raise DataError(
                f"{self.label!r} has only one level in the rows used, so nothing shows how groups "
                "vary. Remove its term."
            )
        if self.width > limits.EFFECTS_IN_A_GROUP:
            raise SpecError(
                f"Each level of {self.label!r} has {self.width} effects, over the limit of "
                f"{limits.EFFECTS_IN_A_GROUP}. For a factor f with many levels write "
                f"(1 | {self.label}:f)."
            )
        if twice := [column for column, count in Counter(self.columns).items() if count > 1]:
            raise SpecError(
                f"{self.label!r} has two effects on {twice[0]!r}. Give each once, as in "
                "(1 | g) + (0 + x | g)."
            )

    @property
    def designs(self) -> tuple[Design, ...]:
        return tuple(design for design, _ in self.brackets)

    @cached_property
    def columns(self) -> tuple[str, ...]:
        return tuple(name for design, _ in self.brackets for name in design.names)

    @cached_property
    def structure(self) -> Unstructured:
        blocks: list[tuple[int, ...]] = []
        start = 0
        for design, is_correlated in self.brackets:
            columns = range(start, start + len(design.names))
            blocks += [tuple(columns)] if is_correlated else [(index,) for index in columns]
            start = columns.stop
        return Unstructured(self.prefix, self.label, self.columns, tuple(blocks), self.sizes)

    def measured(self, rows: TermRows, counts: Floats) -> Self:
        return replace(self, sizes=tuple(np.sqrt(rows.z**2 @ counts / counts.sum()).tolist()))

    def written(self, column: int) -> str:
        name = self.columns[column]
        return f"({1 if name == INTERCEPT else name}|{self.label})"

    def spoken(self, name: str) -> str:
        structure = self.structure
        if name in structure.pairs:
            columns = " and ".join(self.columns[index] for index in structure.pairs[name])
            return f"Correlation of {columns} in {self.label}"
        column = self.columns[structure.sd_names.index(name)]
        subject = "SD" if column == INTERCEPT else f"SD of {column}"
        return f"{subject} between levels of {self.label}"

    def to_json(self) -> dict[str, Any]:
        brackets = [
            {"design": design.to_json(), "correlated": is_correlated}
            for design, is_correlated in self.brackets
        ]
        return {**super().to_json(), "brackets": brackets}

    @classmethod
    def from_json(cls, saved: dict[str, Any], state: dict[str, Any]) -> Self:
        brackets = [
            (Design.from_json(each["design"], state), each["correlated"])
            for each in saved["brackets"]
        ]
        return super().from_json({**saved, "brackets": brackets}, state)
