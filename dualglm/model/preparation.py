"""Everything that is learned from the whole data before either engine runs."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dualglm import limits
from dualglm.arrays import Floats
from dualglm.errors import DataError, Note, listing
from dualglm.model.columns import Columns, missing_column
from dualglm.model.contrasts import Coding
from dualglm.model.coordinates import Coordinates, well_conditioned
from dualglm.model.design import Design
from dualglm.model.encoder import Encoder, checked_values
from dualglm.model.formula.evaluate import CONSTANTS, column_names
from dualglm.model.formula.factors import FACTOR_MAKERS
from dualglm.model.formula.scope import Scope
from dualglm.model.formula.syntax import Node
from dualglm.model.formula.terms import Formula
from dualglm.model.response import Response
from dualglm.model.rows import Block, Rows
from dualglm.model.sources import Source
from dualglm.model.survey import learn_design

_SAMPLED_ROWS = 1024


@dataclass(frozen=True)
class Census:
    """Totals over the rows that count."""

    n_obs: int
    rows: int
    weighted: bool
    """Whether any weight is other than one."""
    grouped: bool
    """Whether any row has more than one trial."""
    mean_weight: float
    checksum: float
    """A sum over the responses, by which two fits are known to be of the same rows."""


@dataclass(frozen=True)
class Prepared:
    source: Source
    encoder: Encoder
    census: Census
    notes: tuple[Note, ...]


def used_columns(nodes: Iterable[Node], source: Source) -> list[str]:
    available, used = Counter(source.names), []
    for name in dict.fromkeys(name for node in nodes for name in column_names(node)):
        if name not in available and name in CONSTANTS:
            continue
        if name not in available:
            raise missing_column(name, available)
        if available[name] > 1:
            raise DataError(
                f"The data have {available[name]} columns called {name!r}. Rename them."
            )
        used.append(name)
    return used


def prepare(
    source: Source, formula: Formula, response: Response, coding: Coding, drop_gaps: bool
) -> tuple[Prepared, Rows]:
    nodes = [*response.nodes, *formula.variables.values()]
    source = source.using(used_columns(nodes, source))
    notes = reading_notes(source, nodes)
    design, response, remarks, longest = learn_design(source, formula, response, coding, drop_gaps)
    notes += remarks
    remedy = f"Simplify {design.widest.label!r}, or give the data as a folder of Parquet files."
    limits.check_memory(longest * len(design.numeric_places), "The model matrix", remedy)

    sample = source.first(lambda part: _sample(design, response, part))
    encoder = Encoder(design, response, Coordinates.from_sample(sample, design.constant_columns))
    rows = source.rows(encoder)
    # If some of the rows show the columns to be independent, the rest cannot undo that.
    some = rows.subsample(40 * len(design.names) + 5_000)
    comfortable = some is not None and _is_comfortable(*some.sum(lambda b: (b.x.gram(), len(b))))
    gram, census = _count(rows, with_gram=not comfortable)
    if not (comfortable or _is_comfortable(gram, census.rows)):
        coordinates = encoder.coordinates.refined(rows.triangular_factor(), census.rows)
        if not coordinates.rank:
            raise DataError(
                "Every predictor is zero in every row. Keep the intercept in the model."
            )
        if coordinates.spread is not None and coordinates.spread.ndim == 2:
            limits.check_memory(longest * coordinates.rank, "The nearly collinear matrix", remedy)
        encoder = replace(encoder, coordinates=coordinates)
        del rows, some
        rows = source.rows(encoder)
        notes += _aliased(design, coordinates)
    return Prepared(source, encoder, census, tuple(notes)), rows


def reading_notes(source: Source, nodes: list[Node]) -> list[Note]:
    """Refuse a column that the file left ambiguous, unless it only serves as labels."""
    if source.provenance is None:
        return []
    for node in nodes:
        if not node.is_call(*FACTOR_MAKERS):
            source.provenance.require_clear(column_names(node))
    return source.provenance.notes(source.used)


def _sample(design: Design, response: Response, columns: Columns) -> Any:
    """The model matrix of a few of the rows that count, or None if there are none."""
    if not len(columns) or not len(columns := response.occurring(columns, design.state)):
        return None
    if "weights" in response.arguments:
        weights = response.argument("weights", Scope(columns, design.state))
        if 0 < np.count_nonzero(weights) < np.size(weights):
            columns = columns.take(weights > 0)
    picked = slice(None, None, 1 + len(columns) // _SAMPLED_ROWS)
    sample = design.matrix(design.values(columns), picked, len(range(len(columns))[picked]))
    if not np.isfinite(sample.numeric).all():
        checked_values(design, columns)
        raise _overflow()
    return sample


def _overflow() -> DataError:
    return DataError("The predictors overflow when multiplied. Rescale the largest of them.")


def _is_comfortable(gram: Floats, count: int) -> bool:
    sizes = np.diagonal(gram) / count
    return well_conditioned(gram) and bool(np.all((sizes > 1e-8) & (sizes < 1e4)))


def _count(rows: Rows, with_gram: bool) -> tuple[Any, Census]:
    def totals(block: Block) -> tuple[Any, ...]:
        outcomes = block.outcomes
        return (
            block.x.gram() if with_gram else 0.0,
            outcomes.total(1.0),
            len(block),
            int(np.any(outcomes.weights != 1)),
            int(np.any(outcomes.trials > 1)),
            outcomes.total(outcomes.weights),
            outcomes.total(np.sqrt(np.abs(outcomes.y))),
        )

    gram, n_obs, count, weighted, grouped, mass, checksum = rows.sum(totals)
    if not count:
        raise DataError("Every row has zero weight or zero trials, so there is nothing to fit.")
    if not np.isfinite(gram).all():
        raise _overflow()
    return gram, Census(round(n_obs), count, weighted > 0, grouped > 0, mass / n_obs, checksum)


def _aliased(design: Design, coordinates: Coordinates) -> list[Note]:
    names = tuple(design.names[index] for index in coordinates.aliased)
    message = (
        f"{listing(names)} cannot be estimated: in these rows each is a combination of earlier "
        "columns, and is reported as NaN. The earlier coefficients absorb its effect. Remove the "
        "redundant term, or merge empty cells."
    )
    return [Note("aliased", message, names)] if names else []
