"""ridge(a + b + g): one normal prior, of estimated sd, on some standardised columns."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np

from dualglm.arrays import Floats, Integers
from dualglm.errors import DataError, SpecError
from dualglm.model.design import design as model_matrix
from dualglm.model.design.design import Design
from dualglm.model.formula.syntax import Node
from dualglm.model.formula.terms import Formula, read_formula
from dualglm.model.formula.values import Level
from dualglm.model.terms.base import Lesson, Sample
from dualglm.model.terms.penalised import Penalised, Penalty, check_basis_size
from dualglm.model.terms.rows import TermRows

_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False, kw_only=True)
class Ridge(Penalised):
    """A factor has a column for every level, so that no level is shrunk towards another."""

    centres: Floats
    scales: Floats
    """A constant column has an infinite scale, and so no part in the fit."""

    name = "ridge"
    kind_of_effects = "ridge effects"

    @staticmethod
    def _formula(call: Node) -> Formula:
        if len(call.arguments) == 1 and not call.keywords:
            formula = read_formula(f"`(ridge)` ~ {call.arguments[0].text}", ())
            if formula.terms and formula.is_bare:
                return formula
        raise SpecError(
            f"Cannot read {call.text[:120]}. Join its columns with '+', as in ridge(a + b + g). "
            "The amount of shrinkage is estimated, so it takes no other argument."
        )

    @classmethod
    def expressions(cls, call: Node) -> list[Node]:
        return list(cls._formula(call).variables.values())

    @classmethod
    def learn_together(cls, calls: list[Node], lesson: Lesson) -> list[Self]:
        """Each has its own sd, so several are numbered."""
        labels = [f"ridge{number + 1}" for number in range(len(calls))] if calls[1:] else ["ridge"]
        return [cls._learn(call, label, lesson) for call, label in zip(calls, labels, strict=True)]

    @classmethod
    def _learn(cls, call: Node, label: str, lesson: Lesson) -> Self:
        products = []
        for nodes in cls._formula(call).terms:
            if nodes == (lesson.formula.response,):
                raise SpecError(
                    f"The response {nodes[0].label!r} is in {label}(). Remove it there."
                )
            variables = tuple(lesson.variables[node.text] for node in nodes)
            are_factors = tuple(each.levels is not None for each in variables)
            products.append(model_matrix.Term(variables, are_factors))
        width = sum(each.width for each in products)
        check_basis_size(call.text, width, lesson.most_rows, "Give it fewer columns.")
        design = Design(tuple(products), lesson.state)
        count, totals = lesson.total(partial(_power_sums, design, 0.0, 1))
        centres = totals / count
        squares = lesson.total(partial(_power_sums, design, centres, 2))[1]
        sds = np.sqrt(squares / max(count - 1, 1))
        is_varying = sds > _ROUNDING * np.abs(centres)
        if not is_varying.any():
            raise DataError(f"No column of {call.text[:120]} varies in the rows used. Remove it.")
        scales = np.where(is_varying, sds, np.inf)
        reach = float(count**0.5 * width**0.25)
        return cls(label=label, design=design, reach=reach, centres=centres, scales=scales)

    @cached_property
    def structure(self) -> Penalty:
        penalties = {f"{self.prefix}sd({self.label})": np.ones(self.levels)}
        return Penalty(penalties, self.levels**0.5, self.reach)

    @property
    def levels(self) -> int:
        return len(self.centres)

    @property
    def level_values(self) -> tuple[Level, ...]:
        return tuple(self.design.names)

    @property
    def column_scales(self) -> dict[str, float]:
        scales = np.where(np.isinf(self.scales), np.nan, self.scales)
        return {self.prefix + name: x for name, x in zip(self.design.names, scales, strict=True)}

    def rows_from(self, matrices: list[Floats], codes: Integers) -> TermRows:
        return TermRows.of_basis(((matrices[0] - self.centres) / self.scales).T)


def _power_sums(
    design: Design, centres: Floats | float, power: int, sample: Sample
) -> tuple[float, Floats]:
    scope = sample.scope
    matrix = design.matrix(design.values(scope.names), slice(None), len(scope.names)).dense()
    for index in np.flatnonzero(~np.isfinite(matrix).all(axis=0)):
        column = matrix[:, index]
        scope.refuse(~np.isfinite(column), column, design.names[index], "the ridge")
    return sample.counts.sum(), sample.counts @ (matrix - centres) ** power
