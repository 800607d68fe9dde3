"""Adjusted means: averages of predictions at each level of a factor."""

import math
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from dualglm import limits
from dualglm.arrays import Floats
from dualglm.errors import SpecError, choose, warn
from dualglm.model.columns import Columns, invented_rows
from dualglm.model.design import Design, Term
from dualglm.model.formula.evaluate import evaluate
from dualglm.model.formula.values import Factor
from dualglm.model.matrix import Matrix
from dualglm.results.prediction import new_blocks
from dualglm.results.settings import Inputs, counted, one_or_many
from dualglm.results.uncertainty import (
    SUMMARY_COLUMNS,
    Parameters,
    Scale,
    Uncertainty,
)

_MOST_LEVELS = 1_000


@dataclass(frozen=True)
class LevelMeans:
    """The mean at each level, as levels × the uncertainty's values."""

    index: pd.Index
    values: Floats


def level_means(
    inputs: Inputs, parameters: Parameters, by: Any, at: Any, average: str
) -> LevelMeans:
    averages = {"observed": _observed, "balanced": _balanced}
    compute = averages[choose("average", average, averages)]
    names = [inputs.resolve(name, "by") for name in one_or_many(by)]
    fixed = inputs.fixed(at)
    levels = [inputs.levels(name) for name in names]
    if not names or set(names) & set(fixed):
        raise SpecError("by must name at least one column, and none that at also fixes.")
    if math.prod(map(len, levels)) > _MOST_LEVELS:
        raise SpecError(
            f"{by!r} has more than {_MOST_LEVELS:,} distinct values. Use slopes(), or predict() "
            "on a grid."
        )
    settings = [{**fixed, **dict(zip(names, cell, strict=True))} for cell in product(*levels)]
    if len(names) > 1:
        index = pd.MultiIndex.from_product(levels, names=names)
    else:
        index = pd.Index(levels[0], name=names[0])
    with np.errstate(all="ignore"):
        values = compute(inputs, parameters, settings)
    if np.isnan(values[:, 0]).any():
        warn(
            "Some means depend on coefficients that the data do not determine (see the fit's "
            "notes), so are NaN."
        )
    return LevelMeans(index, values)


def _observed(inputs: Inputs, parameters: Parameters, settings: list[dict[str, Any]]) -> Floats:
    """Direct standardisation: every row is set to the level, and the predictions are pooled."""
    encoder = inputs.spec._encoder

    def totals(columns: Columns) -> tuple[Floats, Floats]:
        columns, weights = counted(encoder, columns)
        sums = np.zeros((len(settings), len(parameters)))
        units = np.zeros((len(settings), 1))
        for index, setting in enumerate(settings if len(columns) else ()):
            changed = columns.setting(setting)
            exposure = encoder.response.argument("exposure", encoder.scope(changed))
            units[index] = np.sum(weights * exposure)
            for block in new_blocks(encoder, changed, len(parameters)):
                means = parameters.mean(parameters.predictor(block.x, block.offset))
                sums[index] += weights[block.positions] @ means
        return sums, units

    sums, units = inputs.spec._source.sum(totals)
    return sums / units


def _balanced(inputs: Inputs, parameters: Parameters, settings: list[dict[str, Any]]) -> Floats:
    """Estimated marginal means (Searle, Speed and Milliken 1980), a term at a time."""
    encoder = inputs.spec._encoder
    free = [name for name in inputs.predictors if name not in settings[0]]
    levels = {name: inputs.levels(name) for name in free if name in inputs.categorical}
    typical = {name: inputs.extent(name).mean for name in free if name not in levels}

    def average(term: Term, setting: dict[str, Any]) -> Floats:
        crossed = [name for name in inputs.in_term(term) if name in levels]
        sizes = [len(levels[name]) for name in crossed]
        count = math.prod(sizes)
        limits.check_memory(
            count * term.width, f"Balancing over {term.label!r}", "Fix some factors with at=."
        )
        grid = {**typical, **setting}
        for name, codes in zip(crossed, np.indices(sizes).reshape(-1, count), strict=True):
            if any(isinstance(level, str) for level in levels[name]):
                grid[name] = Factor(codes, tuple(levels[name]), name)
            else:
                grid[name] = np.array(levels[name])[codes]
        part = Design((term,), encoder.design.state)
        matrix = part.matrix(part.values(invented_rows(count, grid)), slice(None), count)
        return matrix.transposed_dot(np.full(count, 1 / count))

    rows = [
        np.concatenate([average(term, setting) for term in encoder.design.terms])
        for setting in settings
    ]
    coordinates = encoder.coordinates
    x = Matrix.of((np.array(rows).T - coordinates.centre[:, None]) / coordinates.scale[:, None])
    offsets = np.where(coordinates.estimable(x), _mean_offsets(inputs, settings), np.nan)
    return parameters.mean(parameters.predictor(coordinates.working(x), offsets))


def _mean_offsets(inputs: Inputs, settings: list[dict[str, Any]]) -> Floats:
    encoder = inputs.spec._encoder
    if not encoder.response.offset_nodes:
        return np.zeros(len(settings))

    def totals(columns: Columns) -> tuple[Floats, float]:
        columns, weights = counted(encoder, columns)
        scopes = [encoder.scope(columns.setting(setting)) for setting in settings]
        offsets = [
            sum(s.column(evaluate(node, s)) for node in encoder.response.offset_nodes)
            for s in scopes
        ]
        return np.array(offsets) @ weights, weights.sum()

    sums, total = inputs.spec._source.sum(totals)
    return sums / total


def means_table(means: LevelMeans, uncertainty: Uncertainty, level: float) -> pd.DataFrame:
    family = uncertainty.centre.family
    scale = Scale(family.to_interval_scale, family.from_interval_scale)
    return pd.DataFrame(
        uncertainty.summarise(means.values, level, scale), means.index, SUMMARY_COLUMNS
    )
