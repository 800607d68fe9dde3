"""Each row's chance of each count or level."""

from functools import partial
from typing import Any

import numpy as np

from dualglm import limits
from dualglm.arrays import Floats, Tensor
from dualglm.errors import SpecError, choose, n_rows, warn, whole_number
from dualglm.model.data.columns import Columns
from dualglm.model.data.rows import Block
from dualglm.model.families.base import Etas
from dualglm.model.families.parameter import MEAN
from dualglm.model.formula.values import label
from dualglm.model.model import Model
from dualglm.model.modifiers.zeros import ZERO
from dualglm.model.outcomes import Outcomes
from dualglm.results.questions.categories import outcome_chances
from dualglm.results.rowwise.prediction import new_blocks, new_source, warn_of_new_groups
from dualglm.results.rowwise.simulation import require_population_distribution
from dualglm.results.uncertainty.base import Uncertainty
from dualglm.results.uncertainty.parameters import Parameters

_MOST_COUNTS = 1_000


def outcome_probabilities(model: Model, uncertainty: Uncertainty, data: Any, outcomes: Any) -> Any:
    response, encoder, values = model.encoder.response, model.encoder, uncertainty.plausible
    codes = _codes(model, outcomes)
    trial_nodes = response.trial_nodes if model.family.has_trials else []
    source = model.source if data is None else new_source(model, data, trial_nodes)
    if source.in_memory:
        limits.check_memory(
            len(source.frame) * len(codes), "These probabilities", "List fewer outcomes."
        )

    def chances(columns: Columns) -> Floats:
        table = np.full((len(columns.frame), len(codes)), np.nan)
        if data is None and len(columns):
            columns = response.occurring(columns, encoder.state)
        if not len(columns):
            return table
        warn_of_new_groups(encoder, columns, "Each chance is the average over all groups.")
        trials: Tensor = response.trials(encoder.scope(columns)) if model.family.has_trials else 1.0
        width = len(values) * len(model.layout.regressions)
        for block in new_blocks(encoder, columns, width, may_forecast=True):
            etas = values.etas(block)
            places = columns.frame_positions()[block.positions]
            if model.family.is_categorical:
                table[places] = outcome_chances(values, etas)[:, list(map(int, codes.values()))]
                continue
            sizes = trials[block.positions, None] if np.ndim(trials) else trials
            for index, count in enumerate(codes.values()):
                table[places, index] = _chance_of_count(model, values, etas, count, sizes)
        if unknown := np.isnan(table[columns.frame_positions(), 0]).sum():
            warn(
                f"The chances for {n_rows(unknown)} depend on a coefficient that the data do not "
                "determine, so are NaN."
            )
        return table

    return source.per_row(chances, list(codes))


def _chance_of_count(
    model: Model, values: Parameters, etas: Etas, count: float, trials: Tensor
) -> Floats:
    is_possible: Tensor = count > 0 or not _excludes_zero(model)
    if model.family.has_trials:
        is_possible &= count <= trials
    y = np.where(is_possible, count, np.minimum(trials, 1.0)) + np.zeros((len(etas[MEAN]), 1))
    return np.mean(is_possible * np.exp(values.log_predictive(Outcomes(y, trials), etas)), axis=1)


def _largest_counts(model: Model, block: Block) -> list[float]:
    rows = block.outcomes
    return [np.max(rows.trials if model.family.has_trials else rows.y, initial=0)]


def _excludes_zero(model: Model) -> bool:
    return model.family.excludes_zero and ZERO not in model.layout.predictors


def _codes(model: Model, outcomes: Any) -> dict[Any, float]:
    require_population_distribution(model, "an outcome's probability")
    if not model.family.discrete:
        raise SpecError(
            "Outcome probabilities are for counts and levels. For a continuous response use "
            "predict(kind='observation'), or part='zero'."
        )
    asked = None if outcomes is None else np.ravel(np.array(outcomes, object)).tolist()
    labelled = model.encoder.response.labelled
    if labelled is not None and not model.census.grouped:
        pairs = enumerate(zip(labelled.labels, labelled.levels or (), strict=True))
        known = {text: (level, float(code)) for code, (text, level) in pairs}
        return dict(known[choose("outcome", label(each), known)] for each in asked or known)
    if asked is None:
        largest = max(model.rows.sum(partial(_largest_counts, model)))
        if largest > _MOST_COUNTS:
            raise SpecError(
                f"The counts run to {largest:,.0f}, which is too many columns. List those you "
                f"want, as in outcomes=range(10)."
            )
        asked = list(range(_excludes_zero(model), int(largest) + 1))
    if not asked:
        raise SpecError("outcomes is empty. List some counts, or leave it out.")
    return {whole_number("Each outcome", each, 0): float(each) for each in asked}
