"""Everything that is learned from the whole data before either engine runs."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dualglm import limits
from dualglm.arrays import Floats
from dualglm.errors import DataError, Note
from dualglm.model.data.columns import Columns
from dualglm.model.data.encoder import Encoder, Encoding
from dualglm.model.data.identification import check_identified
from dualglm.model.data.response import Response
from dualglm.model.data.rows import Block, Rows
from dualglm.model.data.sampling import learn_sampling
from dualglm.model.data.sources import Source
from dualglm.model.data.survey import learn_designs, variable_nodes
from dualglm.model.data.visits import settle_visits
from dualglm.model.design.coordinates import Coordinates, well_conditioned
from dualglm.model.design.design import Design
from dualglm.model.families.parameter import MEAN
from dualglm.model.formula.evaluate import CONSTANTS, column_names
from dualglm.model.formula.factors import FACTOR_MAKERS
from dualglm.model.formula.scope import Scope
from dualglm.model.formula.syntax import Node
from dualglm.model.formula.terms import Formula
from dualglm.model.terms.latent import Latent
from dualglm.model.terms.per_row import PerRow

_SAMPLED_ROWS = 1024
_LEAST_MEAN_SQUARE = 1e-8
_MOST_MEAN_SQUARE = 1e4
"""Outside these bounds, the sample has misjudged a column's scale."""


@dataclass(frozen=True)
class Census:
    """These are totals over the rows that count."""

    n_obs: int
    rows: int
    weighted: bool
    """This is true if any weight is other than one."""
    grouped: bool
    """This is true if any row has more than one trial."""
    mean_weight: float
    checksum: float
    """By this sum over the responses, two fits are known to be of the same rows."""


class Prepared(NamedTuple):
    source: Source
    encoder: Encoder
    rows: Rows
    census: Census
    notes: tuple[Note, ...]


def used_columns(nodes: Iterable[Node], source: Source) -> list[str]:
    available = Counter(source.names)
    used = []
    for name in dict.fromkeys(name for node in nodes for name in column_names(node)):
        if name not in available and name in CONSTANTS:
            continue
        if name not in available:
            raise source.missing_column(name)
        if available[name] > 1:
            raise DataError(
                f"The data have {available[name]} columns called {name!r}. Rename them."
            )
        used.append(name)
    return used


def prepare(
    source: Source, formulas: dict[str, Formula], response: Response, arguments: Mapping[str, Any]
) -> Prepared:
    nodes = [*response.nodes, *variable_nodes(formulas)]
    source = source.using(used_columns(nodes, source))
    notes = reading_notes(source, nodes)
    designs, latent, response, remarks, sizes = learn_designs(source, formulas, response, arguments)
    notes += remarks
    terms = Latent((*latent, *PerRow.within(response.likelihood, sum(sizes))))
    terms.check_link(response.family)
    response, remarks = learn_sampling(source, response, designs[MEAN].state, terms)
    notes += remarks
    widest = designs[MEAN].widest.label
    remedy = f"Simplify {widest!r}, or give the data as a folder of Parquet files."
    width = sum(len(design.numeric_places) for design in designs.values())
    limits.check_memory(max(sizes) * width, "The model matrix", remedy)

    codings = source.first(lambda part: _first_codings(designs, response, part))
    rows = source.rows(Encoder(codings, response, latent))
    census, rows = _count(rows, sum(sizes))
    refined = {}
    for name, (design, coordinates) in codings.items():
        if _is_comfortable(rows, name, len(design.names)):
            continue
        factor = rows.triangular_factor(partial(Block.informing, formula=name), name)
        coordinates = coordinates.refined(factor, census.rows)
        if not coordinates.rank:
            raise DataError(
                "Every predictor is zero in every row. Keep the intercept in the model."
            )
        if coordinates.spread is not None and coordinates.spread.ndim == 2:
            numbers = max(sizes) * coordinates.rank
            limits.check_memory(numbers, "The nearly collinear matrix", remedy)
        refined[name] = Encoding(design, coordinates)
    encoder = Encoder(codings | refined, response, latent)
    if refined:
        del rows
        rows = source.rows(encoder)
    measured = []
    for term in latent:
        if term.is_penalised:
            columns = len(designs[MEAN].names) + latent.on([MEAN]).count
            is_saturating = latent.is_penalised and columns >= census.n_obs
            measured.append(replace(term, is_saturating=is_saturating))  # type: ignore[call-arg]
            continue
        empty = 0
        if census.rows < sum(sizes) and term.structure.are_levels_independent:
            empty = term.levels - rows.sum(partial(_levels_with_rows, term.key))
        measured.append(replace(term.measured(*rows.stand_in(term.key)), empty_levels=empty))
    rows.check_terms(latent)
    check_identified(formulas, latent, rows, response.likelihood)
    encoder = replace(encoder, latent=Latent(tuple(measured)))
    encoder, rows = settle_visits(source, encoder, rows)
    return Prepared(source, encoder, rows, census, tuple(notes))


def _levels_with_rows(key: str, block: Block) -> int:
    """A block holds whole groups, so these counts add up."""
    return len(np.unique(np.asarray(block.term_rows[key].codes)))


def reading_notes(source: Source, nodes: list[Node]) -> list[Note]:
    """Refuse a column that the file left ambiguous, unless it only serves as labels."""
    if source.provenance is None:
        return []
    for node in nodes:
        if not node.is_call(*FACTOR_MAKERS):
            source.provenance.require_clear(column_names(node))
    return source.provenance.notes(source.used)


def _first_codings(designs: dict[str, Design], response: Response, columns: Columns) -> Any:
    """Centre and scale by a few of the rows that count. Return None if there are none."""
    state = designs[MEAN].state
    if not len(columns := response.occurring(columns, state)):
        return None
    if "weights" in response.arguments:
        weights = response.argument("weights", Scope(columns, state))
        if 0 < np.count_nonzero(weights) < np.size(weights):
            columns = columns.take(weights > 0)
    picked = slice(None, None, 1 + len(columns) // _SAMPLED_ROWS)
    codings = {}
    for name, design in designs.items():
        sample = design.matrix(design.values(columns), picked, len(range(len(columns))[picked]))
        codings[name] = Encoding(design, Coordinates.from_sample(sample, design.constant_columns))
        if not np.isfinite(sample.numeric).all():
            Encoder({MEAN: codings[name]}, response).values(columns, checked=True)
            raise _overflow()
    return codings


def _overflow() -> DataError:
    return DataError("The predictors overflow when multiplied. Rescale the largest of them.")


def _is_comfortable(rows: Rows, formula: str, width: int) -> bool:
    """Test some rows first: if they show independent columns, the rest cannot undo that."""

    def products(block: Block) -> tuple[Floats, int]:
        weights = block.informing(formula) if np.any(block.outcomes.is_control) else None
        return block.matrices[formula].gram(weights), len(block)

    for some in filter(None, (rows.subsample(40 * width + 5_000), rows)):
        gram, count = some.sum(products)
        if not np.isfinite(gram).all():
            raise _overflow()
        sizes = np.diagonal(gram) / max(count, 1)
        if well_conditioned(gram) and np.all(
            (sizes > _LEAST_MEAN_SQUARE) & (sizes < _MOST_MEAN_SQUARE)
        ):
            return True
    return False


def _count(rows: Rows, size: int) -> tuple[Census, Rows]:
    def totals(block: Block) -> Floats:
        outcomes = block.outcomes
        counts = len(block), np.any(outcomes.weights != 1), np.any(outcomes.trials > 1)
        sums = map(outcomes.total, (1.0, outcomes.weights, np.sqrt(np.abs(outcomes.y))))
        return np.array([*counts, *sums])

    sums, rows = rows.first_sum(totals, size)
    count, weighted, grouped, n_obs, mass, checksum = sums.tolist()
    if not count:
        raise DataError("Every row has zero weight or zero trials, so there is nothing to fit.")
    census = Census(round(n_obs), round(count), weighted > 0, grouped > 0, mass / n_obs, checksum)
    return census, rows
