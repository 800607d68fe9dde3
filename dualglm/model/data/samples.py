"""The rows of each partition, as a term sees them while it learns."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np

from dualglm.arrays import Floats
from dualglm.model.data.columns import Columns
from dualglm.model.data.response import Response
from dualglm.model.data.rows import add
from dualglm.model.data.sources import Source
from dualglm.model.design.design import Design
from dualglm.model.families.parameter import MEAN
from dualglm.model.formula.scope import Scope
from dualglm.model.modifiers.zeros import ZERO
from dualglm.model.outcomes import Outcomes
from dualglm.model.terms.base import Sample, Sketch

SKETCHED = (MEAN, ZERO)
"""These formulas' predictors can be seen roughly in the response, without a fit."""


@dataclass(frozen=True)
class Sampler:
    """This is sent to workers, so it holds no data."""

    response: Response
    formula: str
    design: Design

    def total(self, source: Source, function: Callable[[Sample], Any]) -> Any:
        return reduce(add, source.sum(partial(self._apply, function)))

    def _apply(self, function: Callable[[Sample], Any], columns: Columns) -> list[Any]:
        """Return the function's result for the rows that occur, or nothing if there are none."""
        if not len(columns := self.response.occurring(columns, self.design.state)):
            return []
        scope = Scope(columns, self.design.state)
        counts = np.broadcast_to(self.response.argument("frequencies", scope), len(columns))
        return [function(Sample(scope, counts, partial(self._sketch, scope)))]

    def _sketch(self, scope: Scope) -> Sketch:
        size = len(scope.names)
        rows = self.response.outcomes(scope)
        x = self.design.matrix(self.design.values(scope.names), slice(None), size)
        weights = np.broadcast_to(rows.mass * rows.trials, size)
        return Sketch(x, np.where(weights > 0, self._responses(rows, scope), 0.0), weights)

    def _responses(self, rows: Outcomes, scope: Scope) -> Floats:
        family = self.response.family
        if self.formula == ZERO:
            return np.array([rows.y == 0], float)
        if family.is_categorical:
            return 1.0 * (np.arange(1, len(self.response.outcome_labels))[:, None] == rows.y)
        return np.array([family.starting_predictor(rows) - self.response.offset(scope)])
