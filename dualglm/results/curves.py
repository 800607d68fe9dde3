"""The values of a fit's curves, and the coefficients of its ridges."""

from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd

from dualglm.arrays import Floats
from dualglm.model.model import Model
from dualglm.model.terms.penalised import Penalised
from dualglm.model.terms.smooth import Smooth
from dualglm.results.rowwise.prediction import names_in
from dualglm.results.uncertainty.base import SUMMARY_COLUMNS, Uncertainty


@dataclass(frozen=True)
class Curve:
    """One curve or surface, on the scale of its predictor."""

    model: Model
    uncertainty: Uncertainty
    term: Smooth

    @cached_property
    def _lines(self) -> Floats:
        coefficients = self.model.coefficients
        return coefficients.to_user[list(map(coefficients.names.index, self.term.line_names))]

    @property
    def is_determined(self) -> bool:
        """It is not if its straight part is infinite, or belongs to another column too."""
        coefficients = self.model.coefficients
        aliased = {coefficients.names[index] for index in coefficients.aliased}
        separation = self.uncertainty.centre.limit.separation
        is_at_a_limit = separation is not None and separation.moves(self._lines).any()
        return not (is_at_a_limit or aliased.intersection(self.term.line_names))

    @property
    def stands_alone(self) -> bool:
        """This is whether its axes can change while all else in its predictor stays put."""
        term = self.term
        design = self.model.encoder.codings[str(self.model.layout[term.predictor].matrix)].design
        own = {line.members for line in term.lines}
        others = [each for x in design.terms if x.members not in own for each in x.variables]
        for other in self.model.latent.on([term.predictor]):
            others += other.moving_variables if other.designs != term.designs else []
        return names_in(x.node for x in term.axes).isdisjoint(names_in(x.node for x in others))

    def is_date(self, axis: int) -> bool:
        node = self.term.axes[axis].node
        dtypes = self.model.source.frame.dtypes
        return node.kind == "name" and self.term.period is None and dtypes[node.value].kind == "M"

    def grid(self, count: int) -> Floats:
        """Return axes × points, with so many evenly spaced along each axis."""
        period = self.term.period
        spans = self.term.spans if period is None else [(0.0, period)]
        axes = (np.linspace(low, high, count) for low, high in spans)
        return np.reshape(np.meshgrid(*axes, indexing="ij"), (len(spans), -1))

    def values(self, points: Floats) -> Floats:
        """Return points × the uncertainty's values, from axes × points."""
        values = self.uncertainty.values
        straight = self.term.lines_at(points) @ (self._lines @ values.coefficients)
        return straight + self.term.bends_at(points) @ values.effects[self.term.key]

    def band(self, points: Floats, level: float) -> Floats:
        """Return the estimate, error and limits at each point."""
        band = self.uncertainty.summarise(self.values(points), level)
        return band if self.is_determined else band * np.nan


def penalised_terms(model: Model) -> list[Penalised]:
    return [cast(Penalised, term) for term in model.latent.penalised]


def curves_of(model: Model, uncertainty: Uncertainty) -> list[Curve]:
    """A part that is on its edge has no curves."""
    terms = uncertainty.centre.latent.penalised
    return [Curve(model, uncertainty, cast(Smooth, term)) for term in terms if term.is_curve]


def curve_parameters(model: Model) -> set[str]:
    """Return the coefficients and sds that mean little apart from their curve or ridge."""
    terms = model.latent.penalised
    return {*terms.parameters, *(name for term in terms for name in term.line_names)}


def ridge_coefficients(uncertainty: Uncertainty, level: float) -> pd.DataFrame | None:
    """Return each ridge column's coefficient, in the column's own units."""
    tables = []
    for term in uncertainty.centre.latent:
        if scales := term.column_scales:
            table = uncertainty.summarise(uncertainty.values.effects[term.key], level)
            names = pd.Index(list(scales), name="term")
            tables.append(
                pd.DataFrame(table / np.c_[list(scales.values())], names, SUMMARY_COLUMNS)
            )
    return pd.concat(tables) if tables else None
