"""Predictions for any rows, with the coding that the fit learned."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from dualglm.arrays import Floats, Mask, Tensor
from dualglm.errors import DataError, SpecError, n_rows, warn
from dualglm.model.data.columns import Columns
from dualglm.model.data.controls import controls
from dualglm.model.data.encoder import Encoder
from dualglm.model.data.intake import as_source
from dualglm.model.data.preparation import reading_notes, used_columns
from dualglm.model.data.rows import Block
from dualglm.model.data.sources import Source
from dualglm.model.families.parameter import MEAN
from dualglm.model.families.traits import slack
from dualglm.model.formula.evaluate import CONSTANTS, column_names
from dualglm.model.formula.factors import UnknownLevel
from dualglm.model.formula.syntax import Node
from dualglm.model.model import Model
from dualglm.model.outcomes import Outcomes
from dualglm.results.uncertainty.base import SUMMARY_COLUMNS, Uncertainty
from dualglm.results.uncertainty.draws import Draws
from dualglm.results.uncertainty.estimate import Estimate
from dualglm.results.uncertainty.parameters import new_effect_sds

_REPLICATES = 20_000
_NEW_MEAN = (
    "The estimate and its interval are for the average over all groups. That level's own mean may "
    "lie far outside the interval: kind='observation' allows for the variation between groups."
)
_NEW_OBSERVATION = "The interval allows for the variation between groups."


def predictor_nodes(encoder: Encoder) -> list[Node]:
    """Every expression that enters η."""
    response = encoder.response
    exposure = [response.arguments["exposure"]] if "exposure" in response.arguments else []
    return [
        *(each.node for each in encoder.variables.values()),
        *response.offset_nodes,
        *exposure,
        *(encoder.latent.level_nodes if encoder.knows_groups else ()),
    ]


def names_in(nodes: Iterable[Node]) -> set[str]:
    return {name for node in nodes for name in column_names(node)}


def columns_of(model: Model, nodes: list[Node]) -> list[str]:
    names = dict.fromkeys(name for node in nodes for name in column_names(node))
    return [name for name in names if name in model.source.used]


def weight_nodes(encoder: Encoder) -> list[Node]:
    """The expression for the weights, if the mean depends on them."""
    response = encoder.response
    is_needed = response.family.mean_has_dispersion and "weights" in response.arguments
    return [response.arguments["weights"]] if is_needed else []


def weights_of_means(encoder: Encoder, columns: Columns) -> Tensor:
    """Return any weights that the mean depends on. A row that has none takes a weight of one."""
    nodes = weight_nodes(encoder)
    if not nodes or not all(map(columns.has, column_names(nodes[0]))):
        return 1.0
    weights = encoder.response.argument("weights", encoder.scope(columns))
    return np.where(weights > 0, weights, 1.0)


def new_blocks(
    encoder: Encoder, columns: Columns, width: int, strict: bool = True, may_forecast: bool = False
) -> Iterator[Block]:
    """Blocks with no response. A row that the fit cannot speak of has an offset of NaN."""
    values = encoder.values(columns, checked=strict)
    offset = np.broadcast_to(encoder.response.offset(encoder.scope(columns), strict), len(columns))
    offset = np.where(controls(encoder.response.doses, encoder.scope(columns)), -np.inf, offset)
    term_rows = encoder.term_rows(columns, encoder.knows_groups)
    outcomes = Outcomes(np.zeros(len(columns)), weights=weights_of_means(encoder, columns))
    for term in () if may_forecast else encoder.latent:
        if (anchors := term_rows[term.key].anchors) and np.isfinite(anchors.distances).any():
            raise SpecError(
                f"This question needs {term.label} at {term.level_noun} that have no fitted "
                "effect. Use predict, which forecasts them, or groups='new'."
            )
    widest = max(width, *(len(design.names) for design, _ in encoder.codings.values()))
    step = max(1, 1_000_000 // widest)
    for start in range(0, len(columns), step):
        rows = range(len(columns))[start : start + step]
        which = slice(start, start + step)
        x = encoder.standardised(values, which, len(rows))
        known = np.where(encoder.estimable(x) | (offset[which] == -np.inf), offset[which], np.nan)
        in_terms = {key: each.take(which) for key, each in term_rows.items()}
        yield Block(encoder.working(x), outcomes.take(which), known, rows, in_terms)


def warn_of_new_groups(encoder: Encoder, columns: Columns, meaning: str) -> None:
    """Warn of rows in unseen levels. `meaning` says what the answer is for such a row."""
    by_label = {term.label: term for term in encoder.latent.redrawn}
    for grouping in by_label.values() if encoder.knows_groups else ():
        if unseen := np.count_nonzero(grouping.rows(encoder.scope(columns), True).are_unrelated):
            warn(
                f"The fit has not seen the level of {grouping.label!r} in {unseen:,} of the rows, "
                f"so predicts as in a new group. {meaning} Say groups='new' if that is meant."
            )


def _even_normals(random: np.random.Generator) -> Floats:
    """Shuffle evenly spaced normal quantiles, whose tails are steadier than random draws'."""
    return special.ndtri((random.permutation(_REPLICATES) + 0.5) / _REPLICATES)


@dataclass(frozen=True)
class _Predictor:
    encoder: Encoder
    uncertainty: Uncertainty
    level: float
    means: bool
    observations: bool
    own_rows: bool
    skips_unseen: bool
    """Whether a row in an unknown level is left as a gap, rather than refused."""
    weighted: bool = True
    """Whether the rows have weights of their own."""

    def __call__(self, columns: Columns) -> Floats:
        table = np.full((len(columns.frame), 4), np.nan)
        if self.own_rows and len(columns):
            columns = self.encoder.response.occurring(columns, self.encoder.state)
        while len(columns):
            try:
                table[columns.frame_positions()] = self.complete_rows(columns)
                break
            except UnknownLevel as error:
                if not self.skips_unseen:
                    raise DataError(f"{error} To predict the others, give unseen='nan'.") from None
                columns = columns.take(np.delete(np.arange(len(columns)), error.rows))
        return table

    def complete_rows(self, columns: Columns) -> Floats:
        width = _REPLICATES if self.observations else self.uncertainty.width
        if self.observations and (noise := self.encoder.latent.noise) is not None:
            noise.require_known_visits(self.encoder.scope(columns))
        outcomes = self._outcomes(columns) if self.observations else None
        centre = self.uncertainty.centre
        table = np.empty((len(columns), 4))
        is_outside = np.zeros(len(columns), bool)
        for block in new_blocks(self.encoder, columns, width, may_forecast=True):
            if outcomes is None:
                table[block.positions] = self._summaries(block, self.means)
            else:
                table[block.positions] = self._new_outcomes(block, outcomes.take(block.positions))
            if self.means and centre.family.walls:
                eta = centre.first_etas(block)[MEAN]
                is_outside[block.positions] = np.isfinite(eta) & (slack(centre.family, eta) < 0)
        table[is_outside] = np.nan
        meaning = _NEW_OBSERVATION if self.observations else _NEW_MEAN
        warn_of_new_groups(self.encoder, columns, meaning)
        is_weightless = np.zeros(len(table), bool) | (
            outcomes is not None and outcomes.weights == 0
        )
        self._explain_gaps(table, is_outside, is_weightless)
        return table

    def _explain_gaps(self, table: Floats, is_outside: Mask, is_weightless: Mask) -> None:
        estimates, errors = table.T[:2]
        if count := np.sum(is_outside):
            warn(f"The mean of {n_rows(count)} would lie outside the family's range, so is NaN.")
        if count := np.sum(is_weightless):
            warn(
                f"The prediction is NaN for {n_rows(count)} with a weight of zero, which gives a "
                "new observation an infinite variance. Give a weight above zero."
            )
        self.uncertainty.explain_rows(estimates, errors)
        if count := np.sum(np.isinf(errors)):
            warn(f"The mean of {n_rows(count)} is infinite in some draws, and so is its sd.")
        if count := np.sum(np.isnan(estimates) & ~is_weightless & ~is_outside):
            warn(
                f"The prediction for {n_rows(count)} depends on a coefficient that the data do "
                "not determine (see the fit's notes), so is NaN."
            )

    def _summaries(self, block: Block, means: bool) -> Floats:
        """A forecast is the average over what its series may do, and its interval spans that."""
        table = self.uncertainty.summarise_rows(block, self.level, means)
        if any(rows.anchors for rows in block.term_rows.values()):
            uncertainty, block = self.uncertainty.for_rows(block)
            table[:, 1:] = uncertainty.summarise_rows(block, self.level, means)[:, 1:]
        return table

    def _outcomes(self, columns: Columns) -> Outcomes:
        response = self.encoder.response
        scope = self.encoder.scope(columns)
        if response.family.has_trials:
            return Outcomes(np.zeros(len(columns)), response.trials(scope))
        weights = response.argument("weights", scope) if self.weighted else 1.0
        return Outcomes(np.zeros(len(columns)), 1.0, weights)

    def _new_outcomes(self, block: Block, rows: Outcomes) -> Floats:
        means = self._summaries(block, means=True)
        uncertainty, block = self.uncertainty.for_rows(block)
        if (exact := uncertainty.new_observations(block, rows, means, self.level)) is not None:
            return exact
        centre = uncertainty.centre
        random = np.random.default_rng(0)
        values = uncertainty.replicates(_REPLICATES, random, vary=True)
        known = np.isfinite(means[:, 0]) & (rows.weights > 0)
        known &= ~np.isnan(centre.first_etas(block)[MEAN])
        table = np.full((len(block), 4), np.nan)
        etas = values.in_range(values.etas(block.take(known)))
        for name, sd in new_effect_sds(etas).items():
            etas = {**etas, name: etas[name] + sd * _even_normals(random)}
        outcomes = values.likelihood.sample(rows.take(known).as_column(), etas, random)
        table[known] = Draws(values).summarise(outcomes, self.level)
        if centre.family.discrete:
            table[known, 2:] = np.round(table[known, 2:])
        if isinstance(uncertainty, Estimate):
            table[known, 0] = (means[:, 0] * rows.trials)[known]
        # A row that moves with an estimate at a limit has no error, and so no interval.
        table[np.isnan(means[:, 1]), 1:] = np.nan
        return table


def predict(
    model: Model,
    uncertainty: Uncertainty,
    data: Any,
    level: float,
    means: bool,
    observations: bool,
    skips_unseen: bool = False,
) -> Any:
    encoder, response = model.encoder, model.encoder.response
    own_rows = data is None
    predictor = _Predictor(encoder, uncertainty, level, means, observations, own_rows, skips_unseen)
    if own_rows:
        return model.source.per_row(predictor, SUMMARY_COLUMNS)
    source = as_source(data, columns_of(model, predictor_nodes(encoder)))
    extra = []
    if observations and response.family.has_trials:
        extra = response.trial_nodes
    elif weight_nodes(encoder) or (observations and "weights" in response.arguments):
        # As in R, a new row with no weight given has weight one.
        if set(column_names(response.arguments["weights"])) <= set(source.names):
            extra = [response.arguments["weights"]]
        else:
            predictor = replace(predictor, weighted=False)
    return new_source(model, source, extra).per_row(predictor, SUMMARY_COLUMNS)


def new_source(model: Model, data: Any, extra: list[Node]) -> Source:
    """Other rows, checked to have what η and the `extra` expressions need."""
    nodes = [*predictor_nodes(model.encoder), *extra]
    source = as_source(data, columns_of(model, nodes))
    for name in columns_of(model, nodes):
        was_array = name.startswith("(") and name[1:-1] in model.encoder.response.arguments
        if was_array and name not in source.names:
            raise SpecError(
                f"{name[1:-1]} was given as an array, so new rows have no value for it. Make it a "
                f"column of the data, give its name as {name[1:-1]}=, and fit again."
            )
        if name in CONSTANTS and name not in source.names:
            raise DataError(f"The data have no column {name!r}, which the model uses.")
    of_groups = model.encoder.latent.redrawn.level_nodes if model.encoder.knows_groups else []
    only_of_groups = names_in(of_groups) - names_in(x for x in nodes if x not in of_groups)
    if lacking := sorted(only_of_groups & set(model.source.used) - set(source.names)):
        raise DataError(
            f"The data have no column {lacking[0]!r}, which says whose effects each row has. Add "
            "it, or say groups='new' for the average over the effects."
        )
    needed = [name for name in used_columns(nodes, source) if name in model.source.used]
    source = replace(source.using(needed), open_ended=model.source.open_ended)
    for note in reading_notes(source, nodes):
        if note.casts_doubt:
            warn(str(note))
    return source
