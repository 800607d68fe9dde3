"""From any frame to blocks, by what was learned from the whole data."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from dualglm.arrays import Integers
from dualglm.model.columns import Columns
from dualglm.model.coordinates import Coordinates
from dualglm.model.design import Design
from dualglm.model.formula.scope import Scope
from dualglm.model.matrix import Matrix
from dualglm.model.response import Response, require_finite
from dualglm.model.rows import Block
from dualglm.model.threads import threaded_map

_NUMBERS_IN_A_BLOCK = 1_000_000
"""Past 4 MB numpy asks for huge pages, which halves the time to fill a block."""


def checked_values(design: Design, columns: Columns) -> dict[str, Any]:
    values, scope = design.values(columns), Scope(columns)
    for text, variable in design.variables.items():
        if variable.levels is None:
            for column in values[text]:
                require_finite(scope, variable.node, column)
    return values


@dataclass(frozen=True)
class Encoder:
    design: Design
    response: Response
    coordinates: Coordinates

    def scope(self, columns: Columns) -> Scope:
        return Scope(columns, self.design.state)

    def standardised(self, values: dict[str, Any], which: Any, size: int) -> Matrix:
        return self.coordinates.standardise(self.design.matrix(values, which, size))

    def blocks(self, columns: Columns) -> list[Block]:
        """The rows that count in the likelihood."""
        return list(threaded_map(*self._plan(columns)))

    def stream(self, columns: Columns) -> Iterator[Block]:
        """`blocks`, each built only when it is wanted."""
        return map(*self._plan(columns))

    def _plan(self, columns: Columns) -> tuple[Callable[[Any], Block], list[Any]]:
        columns = self.response.occurring(columns, self.design.state)
        scope = self.scope(columns)
        values = self.design.values(columns)
        outcomes = self.response.outcomes(scope)
        offset = self.response.offset(scope)
        counted = outcomes.mass > 0
        active = None if np.all(counted) else np.flatnonzero(np.broadcast_to(counted, len(columns)))

        def block(which: Any) -> Block:
            rows = columns.positions[which] if columns.positions is not None else which
            if isinstance(rows, slice):
                rows = range(len(columns))[rows]
            x = self.standardised(values, which, len(rows))
            if not np.isfinite(x.numeric @ np.ones(len(rows))).all():
                checked_values(self.design, columns)
            x = self.coordinates.working(x)
            return Block(
                x, outcomes.take(which), offset[which] if np.ndim(offset) else offset, rows
            )

        return block, list(self._cuts(len(columns), active))

    def _cuts(self, size: int, active: Integers | None) -> Iterator[slice | Integers]:
        width = len(self.design.numeric_places) + 6
        step = int(np.clip(_NUMBERS_IN_A_BLOCK // width, 2048, 16_384))
        for start in range(0, max(1, size if active is None else len(active)), step):
            yield slice(start, start + step) if active is None else active[start : start + step]
