"""Which combinations of the factors' levels occur, and which factors are nested in others."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dualglm.arrays import Floats
from dualglm.model.data.columns import Columns
from dualglm.model.formula.values import Level
from dualglm.results.questions.settings import Inputs

_WEIGHT = "(weight)"


def occupied_cells(inputs: Inputs, names: list[str]) -> pd.DataFrame:
    """A row for each combination that has data, as positions in `inputs.levels`, and its weight."""
    encoder, levels = inputs.model.encoder, {name: inputs.levels(name) for name in names}

    def tally(columns: Columns, weights: Floats) -> list[pd.DataFrame]:
        scope = encoder.scope(columns)
        codes = {n: scope.factor(columns[n], n).recoded(levels[n]).codes for n in names}
        return [pd.DataFrame({**codes, _WEIGHT: weights}).groupby(names, as_index=False).sum()]

    return pd.concat(inputs.sum(tally)).groupby(names, as_index=False).sum()


def occurring_levels(inputs: Inputs, names: list[str]) -> list[dict[str, Level]]:
    """Return the same combinations, each as a level for each name."""
    levels = {name: inputs.levels(name) for name in names}
    rows = occupied_cells(inputs, names)[names].to_dict("records")
    return [{name: levels[name][row[name]] for name in names} for row in rows]


@dataclass(frozen=True)
class Nest:
    """Factors that cannot be set freely, since each level of one lies within a level of another."""

    levels: dict[str, list[Level]]
    """The outermost factor first."""
    cells: pd.DataFrame

    def settings(self, given: dict[str, Any], balanced: bool) -> list[tuple[float, dict[str, Any]]]:
        """The cells that agree with the given levels, each with its share."""
        cells, names = self.cells, list(self.levels)
        for name in given.keys() & self.levels.keys():
            cells = cells[cells[name] == self.levels[name].index(given[name])]
        shares = np.ones(len(cells)) if balanced else cells[_WEIGHT].to_numpy()
        for depth, name in enumerate(names if balanced else ()):
            within = cells.groupby(names[:depth] or np.zeros(len(cells)))
            shares = shares / within[name].transform("nunique").to_numpy()
        return [
            (share, {name: self.levels[name][code] for name, code in zip(names, row, strict=True)})
            for share, row in zip(shares / shares.sum(), cells[names].to_numpy(), strict=True)
        ]


def find_nests(inputs: Inputs) -> list[Nest]:
    """Nesting always aliases some columns; without that, every combination has a mean."""
    inputs = inputs.whole or inputs
    names = [name for name in inputs.predictors if name in inputs.categorical]
    if len(names) < 2 or not inputs.model.coefficients.aliased.size:
        return []
    cells = occupied_cells(inputs, names)
    terms = [set(inputs.in_term(term)) for term in inputs.model.encoder.terms]

    def is_within(inner: str, outer: str) -> bool:
        pairs, levels = len(cells[[inner, outer]].drop_duplicates()), cells[inner].nunique()
        as_written = {outer} in terms and all(outer in term for term in terms if inner in term)
        return pairs == levels or (as_written and pairs < levels * cells[outer].nunique())

    within = np.array([[a != b and is_within(a, b) for b in names] for a in names])
    from scipy.sparse.csgraph import connected_components

    _, groups = connected_components(within, directed=False)
    nests = []
    for group in np.flatnonzero(np.bincount(groups) > 1):
        linked = [names[i] for i in np.argsort(within.sum(axis=1)) if groups[i] == group]
        totals = cells.groupby(linked, as_index=False)[_WEIGHT].sum()
        nests.append(Nest({name: inputs.levels(name) for name in linked}, totals))
    return nests
