"""s(x): a curve or a surface whose smoothness is estimated.

A curve is a straight line and its bends. The line is not penalised, so it joins the ordinary
coefficients as trend(x). The bends are normal effects (Wood 2017, section 5.8).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import combinations
from typing import Self

import numpy as np
from scipy import linalg

from dualglm.arrays import Floats, Integers
from dualglm.errors import DataError
from dualglm.model.design import design as model_matrix
from dualglm.model.design.design import Design
from dualglm.model.design.variables import Variable, keys_of
from dualglm.model.formula.functions import TREND
from dualglm.model.formula.syntax import Node
from dualglm.model.terms.base import Lesson, Sample
from dualglm.model.terms.curve_calls import CurveCall
from dualglm.model.terms.knots import enough_knots
from dualglm.model.terms.penalised import Penalised, Penalty, check_basis_size
from dualglm.model.terms.rows import TermRows
from dualglm.model.terms.scatter import Scatter, refuse_overlaps
from dualglm.model.terms.splines import Margin, product_modes, spline_values


def trend(axis: Node) -> Node:
    return Node("call", TREND, (axis,))


@dataclass(frozen=True, eq=False, kw_only=True)
class Smooth(Penalised):
    """The design's columns are the axes, and then any `by` with a column for each level."""

    knots: tuple[Floats, ...]
    period: float | None
    heights: Floats
    """These are the bends' values on the grid of knots, as knots × bends."""
    penalties: Floats
    """These are axes × bends."""
    by_column: int | None
    """This is which of the `by` variable's columns multiplies this curve."""
    size: float
    """This is the root mean square of a numeric `by`, and is otherwise one."""
    spans: Floats
    """These are the least and the greatest value of each axis, in the rows on this curve."""

    name = "s"
    is_curve = True
    kind_of_effects = "curves"

    @classmethod
    def expressions(cls, call: Node) -> list[Node]:
        curve = CurveCall.read(call)
        trends = map(trend, curve.axes if curve.period is None else ())
        return [*curve.axes, *trends, *filter(None, [curve.by])]

    @classmethod
    def learn_together(cls, calls: list[Node], lesson: Lesson) -> list[Self]:
        scatters = [Scatter.of(CurveCall.read(call), lesson) for call in calls]
        refuse_overlaps(scatters, lesson.formula.terms)
        bases = enough_knots(scatters, lesson)
        functions = sum(map(Scatter.functions, scatters, bases))
        subject = " + ".join(call.text for call in calls)
        check_basis_size(subject, functions, lesson.most_rows, "Give a smaller k, or fewer curves.")
        terms: list[Self] = []
        for scatter, margins in zip(scatters, bases, strict=True):
            call = scatter.call
            label = call.label
            others = (x.call for x in scatters if x.call.period != call.period)
            if call.period and any((x.label, x.by) == (label, call.by) for x in others):
                label = f"{label[:-1]}, period={call.period:g})"
            terms += cls._learn(scatter, margins, label, lesson)
        return terms

    @classmethod
    def _learn(
        cls, scatter: Scatter, margins: list[Margin], label: str, lesson: Lesson
    ) -> Iterator[Self]:
        modes, penalties = product_modes(margins)
        gram, count, squares, ends = lesson.total(partial(_moments, scatter, margins, modes))
        if not squares:
            raise DataError(f"The by of {scatter.call.text} is zero in every row. Remove the term.")
        bends, penalties = _bends(gram / count, penalties)
        columns = [model_matrix.Term((axis,), (False,)) for axis in scatter.axes]
        labels: dict[int | None, str] = {None: label}
        if (by := scatter.by) is not None:
            columns.append(model_matrix.Term((by,), (by.levels is not None,)))
            labels = {index: f"{label}:{name}" for index, name in enumerate(columns[-1].names)}
        spans = np.stack([np.min(ends, axis=0)[0], np.max(ends, axis=0)[1]], axis=-1)
        for (by_column, full_label), span in zip(labels.items(), spans, strict=True):
            if np.any(span[:, 0] == span[:, 1]):
                raise DataError(
                    f"The rows of {full_label} all lie at one place on an axis, so show no curve. "
                    "Merge that level with another, or leave it out."
                )
            yield cls(
                label=full_label,
                design=Design(tuple(columns), lesson.state),
                reach=float(np.sqrt(squares / scatter.curves)),
                knots=tuple(margin.knots for margin in margins),
                period=scatter.call.period,
                heights=modes @ bends,
                penalties=penalties,
                by_column=by_column,
                size=float(np.sqrt(squares / count)),
                spans=span,
            )

    @cached_property
    def margins(self) -> list[Margin]:
        return [Margin(knots, self.period is not None) for knots in self.knots]

    @property
    def axes(self) -> list[Variable]:
        return [column.variables[0] for column in self.design.terms[: len(self.knots)]]

    @property
    def by(self) -> Variable | None:
        return None if self.by_column is None else self.design.terms[-1].variables[0]

    @cached_property
    def structure(self) -> Penalty:
        suffixes = [f"[{axis.node.label}]" for axis in self.axes] if self.axes[1:] else [""]
        names = (f"{self.prefix}sd({self.label}{suffix})" for suffix in suffixes)
        return Penalty(dict(zip(names, self.penalties, strict=True)), self.size, self.reach)

    @property
    def levels(self) -> int:
        return self.heights.shape[1]

    @property
    def shape_noun(self) -> str:
        if self.period is not None:
            return "cycle"
        return "surface" if self.axes[1:] else "curve"

    def spoken_label(self, rename: Callable[[str], str]) -> str:
        label = " and ".join(rename(axis.node.label) for axis in self.axes)
        if (by := self.by) is None:
            return label
        level = "" if by.levels is None else f": {by.labels[self.by_column or 0]}"
        return f"{label} × {rename(keys_of(by.node)[-1] if level else by.node.label)}{level}"

    @property
    def moving_variables(self) -> list[Variable]:
        """A factor only chooses among curves that are centred."""
        return [each for each in self.design.variables.values() if each.levels is None]

    def trends_by(self, factors: set[str]) -> list[Variable]:
        if self.by is None or factors != {self.by.node.text}:
            return []
        return [Variable(trend(axis.node)) for axis in self.axes]

    @cached_property
    def _trends(self) -> list[tuple[int, ...]]:
        """These are the axes that each straight part multiplies."""
        axes = range(len(self.knots) if self.period is None else 0)
        trends = [*combinations(axes, 1), *combinations(axes, 2)]
        is_a_slope = self.by is not None and self.by.levels is None
        return [(), *trends] if is_a_slope else trends  # A slope that varies is not centred.

    @cached_property
    def lines(self) -> tuple[model_matrix.Term, ...]:
        lines = []
        for axes in self._trends:
            variables = [Variable(trend(self.axes[index].node)) for index in axes]
            variables += filter(None, [self.by])
            are_factors = tuple(each.levels is not None for each in variables)
            lines.append(model_matrix.Term(tuple(variables), are_factors))
        return tuple(lines)

    @property
    def line_names(self) -> list[str]:
        return [self.prefix + line.names[self.by_column or 0] for line in self.lines]

    def lines_at(self, points: Floats) -> Floats:
        """Return points × straight parts, from axes × points."""
        values = np.ones((points.shape[1], len(self._trends)))
        for column, axes in enumerate(self._trends):
            for index in axes:
                centre, _ = self.design.state[trend(self.axes[index].node).text]
                values[:, column] *= points[index] - centre
        return values

    def bends_at(self, points: Floats) -> Floats:
        """Return points × bends, from axes × points."""
        return spline_values(self.margins, points, self.heights)

    def rows_from(self, matrices: list[Floats], codes: Integers) -> TermRows:
        columns = matrices[0].T
        points = columns[: len(self.knots)]
        if self.by_column is None:
            return TermRows.of_basis(self.bends_at(points).T)
        multipliers = columns[len(self.knots) + self.by_column]
        is_on = multipliers != 0
        functions = np.zeros((self.levels, len(codes)))
        functions[:, is_on] = self.bends_at(points[:, is_on]).T * multipliers[is_on]
        return TermRows.of_basis(functions)


def _moments(
    scatter: Scatter, margins: list[Margin], modes: Floats, sample: Sample
) -> tuple[Floats, float, float, list[Floats]]:
    """Return the modes' Gram matrix, the count of rows, Σ by², and each curve's ends."""
    scope, counts = sample.scope, sample.counts
    points = scatter.points(scope)
    values = spline_values(margins, points, modes)
    values *= np.sqrt(counts)[:, None]
    codes = scatter.codes(scope)
    ends = np.empty((2, scatter.curves, len(points)))
    for curve in range(scatter.curves):
        ends[0, curve] = points.min(axis=1, where=codes == curve, initial=np.inf)
        ends[1, curve] = points.max(axis=1, where=codes == curve, initial=-np.inf)
    return values.T @ values, counts.sum(), counts @ scatter.multipliers(scope) ** 2, [ends]


def _bends(gram: Floats, penalties: Floats) -> tuple[Floats, Floats]:
    """Return combinations of the modes that have no straight part over the rows, and penalties.

    They are scaled so that a draw from the prior has a mean square of one where each sd is one.
    That frees an sd from the units of the axes.
    """
    totals = penalties.sum(axis=0)
    is_bend = totals > 0
    straight = gram[~is_bend]
    bends = np.eye(len(gram))[:, is_bend]
    bends[~is_bend] = -linalg.lstsq(straight[:, ~is_bend], straight[:, is_bend])[0]
    bends /= np.sqrt(totals[is_bend])
    gram = bends.T @ gram @ bends
    bends /= np.sqrt(np.trace(gram))
    if len(penalties) == 1:
        # One penalty is unchanged by a rotation, and samplers do best with uncorrelated columns.
        bends = bends @ linalg.eigh(gram)[1][:, ::-1]
    return bends, penalties[:, is_bend] / totals[is_bend]
