"""The effects' modes on Dask, where each partition is a small model of the levels that it holds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, TypeAlias

import numpy as np

from dualglm.arrays import Floats, Integers
from dualglm.model.data.rows import Block, Rows, add
from dualglm.model.families.base import Likelihood
from dualglm.model.integration.curvature import Shapes
from dualglm.model.integration.mode import Mode
from dualglm.model.integration.modes import (
    ByEffect,
    Found,
    Locator,
    Modes,
    ModeSearch,
    NoMode,
    RowCovariances,
)
from dualglm.model.terms.base import Term
from dualglm.model.terms.latent import Latent
from dualglm.model.terms.rows import TermRows
from dualglm.model.terms.stand_in import StandIn

_Places: TypeAlias = dict[str, Integers]
"""By a term's key, these are the places of a partition's effects among all of the term's."""


def modes_over(rows: Rows, latent: Latent) -> ModeSearch:
    if rows.in_memory:
        return Modes(latent, rows.collect(compact=True))
    return _PartitionedModes(rows, latent)


def _in_partition(
    terms: Sequence[Term], function: Callable[[Modes, _Places], Any], block: Block
) -> list[Any]:
    """Number the block's levels afresh, and apply the function to the model of those alone."""
    if not len(block):
        return []
    own_terms: list[Term] = []
    term_rows = {}
    places: _Places = {}
    for term in terms:
        rows = block.term_rows[term.key]
        codes = np.asarray(rows.codes)
        is_present = np.bincount(codes) > 0
        present = np.flatnonzero(is_present)
        own_terms.append(StandIn.of(term, term.structure, range(len(present))))
        term_rows[term.key] = TermRows(rows.z, (is_present.cumsum() - 1)[codes], len(present))
        places[term.key] = (present[:, None] * term.width + np.arange(term.width)).ravel()
    modes = Modes(Latent(tuple(own_terms)), replace(block, term_rows=term_rows), own_terms)
    modes.given_block = block
    try:
        return [function(modes, places)]
    finally:  # These refer to their own rows, which would keep each pass's arrays in memory.
        for rows in term_rows.values():
            rows.shared_cells.clear()


class _PartitionedModes(ModeSearch):
    """The terms are nested groups. Workers keep nothing, so the last mode travels with a pass."""

    def __init__(self, rows: Rows, latent: Latent) -> None:
        self._rows = rows
        self.terms = latent.from_the_finest
        self.lead_size = latent.count
        self.last_u: ByEffect | None = None

    def map(self, function: Callable[[Modes, _Places], Any]) -> list[Any]:
        terms = [StandIn.of(term, term.structure, range(term.levels)) for term in self.terms]
        return self._rows.sum(partial(_in_partition, terms, function))

    def joined(self, parts: Sequence[tuple[_Places, ByEffect]]) -> ByEffect:
        counts = {term.key: term.count for term in self.terms}
        whole = {key: np.zeros((counts[key], *x.shape[1:])) for key, x in parts[0][1].items()}
        for places, arrays in parts:
            for key, values in arrays.items():
                whole[key][places[key]] = values
        return whole

    def located(self, locate: Locator, shapes: Shapes) -> Found:
        return _FoundInPartitions(self, locate, shapes)

    def sum(self, function: Callable[[Modes], Any]) -> Any:
        return reduce(add, self.map(lambda modes, _: function(modes)))

    def gather(self, function: Callable[[Modes], ByEffect]) -> ByEffect:
        return self.joined(self.map(lambda modes, places: (places, function(modes))))

    def has_poles(self, likelihood: Likelihood) -> bool:
        return len(self.terms) <= len(likelihood.parameters) > 1 and super().has_poles(likelihood)


@dataclass(eq=False)
class _FoundInPartitions(Found):
    """Each question is a pass. The first searches for the mode, and later ones start at it."""

    search: _PartitionedModes
    locate: Locator
    shapes: Shapes
    u: ByEffect | None = None

    def _map(self, function: Callable[..., Any], given: Any = None) -> list[tuple[_Places, Any]]:
        locate = self.locate
        near = self.u or self.search.last_u

        def in_part(modes: Modes, places: _Places) -> tuple[_Places, ByEffect, Any] | None:
            def own(arrays: ByEffect) -> ByEffect:
                return {key: arrays[key][each] for key, each in places.items()}

            start = None if near is None else np.concatenate(list(own(near).values()))
            try:
                if (mode := locate(modes, start)) is None:
                    return None
                result = function(mode, modes.block, *([] if given is None else [own(given)]))
            except np.linalg.LinAlgError:  # A worker would log it as a fault.
                return None
            return places, modes.pattern.split(mode.u), result

        parts = self.search.map(in_part)
        if any(part is None for part in parts):
            raise NoMode
        self.u = self.search.last_u = self.search.joined([part[:2] for part in parts])
        return [(places, result) for places, _, result in parts]

    def sum(self, function: Callable[[Mode, Block], Any]) -> Any:
        return reduce(add, (result for _, result in self._map(function)))

    def gather(self, function: Callable[..., ByEffect], *, given: Any = None) -> ByEffect:
        return self.search.joined(self._map(function, given))

    def row_covariances(self) -> RowCovariances:
        terms = [StandIn.of(term, term.structure, range(term.levels)) for term in self.search.terms]
        return partial(_along_paths, terms, self.gather(_path_covariances))


def _path_covariances(mode: Mode, _: Block) -> ByEffect:
    """Return each effect's covariance with those of its own level, and of the levels around it."""
    shapes = mode.density.shapes
    paths: dict[str, list[Floats]] = {}
    for cells in mode.density.pattern.meetings:
        first, second = (shapes[term.key].root for term in (cells.first, cells.second))
        blocks = first @ mode.curvature.factor.inverse_in(cells) @ second.T
        paths.setdefault(cells.first.key, []).append(blocks.reshape(cells.first.count, -1))
    return {key: np.hstack(each) for key, each in paths.items()}


def _along_paths(
    terms: Sequence[Term], paths: ByEffect, block: Block
) -> dict[tuple[str, str], Floats]:
    covariances: dict[tuple[str, str], Floats] = {}
    for index, first in enumerate(terms):
        along = block.term_rows[first.key].dot(paths[first.key])
        for second in terms[index:]:
            own, along = np.split(along, [second.width], axis=1)
            shares = np.einsum("nk,kn->n", own, block.term_rows[second.key].z)
            pair = (first.predictor, second.predictor)
            for ordered in [pair] if first is second else [pair, pair[::-1]]:
                covariances[ordered] = covariances.get(ordered, 0.0) + shares
    return covariances
