"""Averages of predictions: adjusted means, their comparisons, and slopes."""

import math
from dataclasses import dataclass
from itertools import combinations, product
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from dualglm import limits
from dualglm.arrays import Floats
from dualglm.errors import SpecError, choose, suggestion, warn
from dualglm.model.columns import Columns, invented_rows
from dualglm.model.design import Design, Term
from dualglm.model.formula.evaluate import evaluate
from dualglm.model.formula.values import Factor, label
from dualglm.model.matrix import Matrix
from dualglm.results.prediction import columns_of, new_blocks
from dualglm.results.settings import Inputs, counted
from dualglm.results.uncertainty import (
    LOG,
    NATURAL,
    SUMMARY_COLUMNS,
    Estimate,
    Parameters,
    Scale,
    Uncertainty,
)

_MOST_LEVELS = 1_000
_ADJUSTMENTS = ("holm", "bonferroni", "sidak", "fdr", "tukey", "none")


@dataclass(frozen=True)
class LevelMeans:
    """The mean at each level, as levels × the uncertainty's values."""

    index: pd.Index
    values: Floats


def level_means(
    inputs: Inputs, parameters: Parameters, by: Any, at: Any, average: str
) -> LevelMeans:
    compute = {"observed": _observed, "balanced": _balanced}[
        choose("average", average, ("observed", "balanced"))
    ]
    names = [inputs.resolve(name, "by") for name in (by if isinstance(by, list | tuple) else [by])]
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
    index = (
        pd.MultiIndex.from_product(levels, names=names)
        if len(names) > 1
        else pd.Index(levels[0], name=names[0])
    )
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
    encoder = inputs.spec._prepared.encoder

    def totals(columns: Columns) -> tuple[Floats, Floats]:
        columns, weights = counted(encoder, columns)
        sums = np.zeros((len(settings), len(parameters)))
        units = np.zeros((len(settings), 1))
        for index, setting in enumerate(settings if len(columns) else ()):
            changed = columns.setting(setting)
            units[index] = np.sum(
                weights * encoder.response.argument("exposure", encoder.scope(changed))
            )
            for block in new_blocks(encoder, changed, len(parameters)):
                sums[index] += weights[block.positions] @ parameters.mean(
                    parameters.predictor(block.x, block.offset)
                )
        return sums, units

    sums, units = inputs.spec._source.sum(totals)
    return sums / units


def _balanced(inputs: Inputs, parameters: Parameters, settings: list[dict[str, Any]]) -> Floats:
    """Estimated marginal means (Searle, Speed and Milliken 1980), a term at a time."""
    encoder = inputs.spec._prepared.encoder
    free = [name for name in inputs.predictors if name not in settings[0]]
    levels = {name: inputs.levels(name) for name in free if name in inputs.categorical}
    typical = {name: inputs.extent(name).mean for name in free if name not in levels}

    def average(term: Term, setting: dict[str, Any]) -> Floats:
        crossed = [
            name
            for name in columns_of(inputs.spec, [v.node for v in term.variables])
            if name in levels
        ]
        sizes = [len(levels[name]) for name in crossed]
        count = math.prod(sizes)
        limits.check_memory(
            count * term.width, f"Balancing over {term.label!r}", "Fix some factors with at=."
        )
        grid = {**typical, **setting}
        for name, codes in zip(crossed, np.indices(sizes).reshape(-1, count), strict=True):
            is_text = any(isinstance(level, str) for level in levels[name])
            grid[name] = (
                Factor(codes, tuple(levels[name]), name)
                if is_text
                else np.array(levels[name])[codes]
            )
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
    encoder = inputs.spec._prepared.encoder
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


def pairwise_table(
    means: LevelMeans,
    uncertainty: Uncertainty,
    measure: str,
    reference: Any,
    adjust: Any,
    level: float,
) -> pd.DataFrame:
    choose("measure", measure, ("ratio", "difference", "odds_ratio"))
    adjust = choose("adjust", adjust or "none", _ADJUSTMENTS)
    labels = [
        ", ".join(map(label, key)) if isinstance(key, tuple) else label(key) for key in means.index
    ]
    pairs = list(combinations(range(len(labels)), 2))
    if reference is not None:
        baseline = (
            ", ".join(map(label, reference)) if isinstance(reference, tuple) else label(reference)
        )
        if baseline not in labels:
            raise SpecError(f"There is no level {reference!r}. {suggestion(baseline, labels)}")
        pairs = [
            (labels.index(baseline), other) for other, text in enumerate(labels) if text != baseline
        ]
    limits.check_memory(
        len(pairs) * means.values.shape[1], "Comparing every pair", "Give a reference level."
    )
    earlier, later = np.array(pairs, int).reshape(-1, 2).T

    values = means.values
    typical = uncertainty.summarise(means.values, level)[:, 0]
    if measure == "odds_ratio" and uncertainty.centre.family.mean_range != (0.0, 1.0):
        raise SpecError("An odds ratio needs means that are probabilities. Use measure='ratio'.")
    if measure == "ratio" and np.any(typical < 0) and np.any(typical > 0):
        raise SpecError(
            "These means differ in sign, so their ratio has no meaning. Use measure='difference'."
        )
    with np.errstate(all="ignore"):
        values = values / (1 - values) if measure == "odds_ratio" else values
        scale, sign = (NATURAL, "-") if measure == "difference" else (LOG, "/")
        contrasts = (
            values[later] - values[earlier] if scale is NATURAL else values[later] / values[earlier]
        )
        index = pd.Index([f"{labels[b]} {sign} {labels[a]}" for a, b in pairs], name="contrast")
        table = pd.DataFrame(uncertainty.summarise(contrasts, level, scale), index, SUMMARY_COLUMNS)
        if isinstance(uncertainty, Estimate):
            working = scale.forward(contrasts)
            table["p_value"] = _adjusted(
                working[:, 0] / uncertainty.error(working), uncertainty, adjust, len(labels)
            )
    return table


def _adjusted(statistics: Floats, estimate: Estimate, method: str, levels: int) -> Floats:
    adjusted = estimate.p_values(statistics)
    known = np.flatnonzero(~np.isnan(statistics))
    order = known[np.argsort(adjusted[known])]
    rising, count = adjusted[order], len(order)
    if method == "holm":
        rising = np.maximum.accumulate(rising * np.arange(count, 0, -1))
    elif method == "bonferroni":
        rising = rising * count
    elif method == "sidak":
        rising = -np.expm1(special.xlog1py(count, -rising))
    elif method == "fdr":  # Benjamini and Hochberg (1995).
        rising = np.minimum.accumulate((rising * count / np.arange(1, count + 1))[::-1])[::-1]
    elif method == "tukey":
        from scipy.stats import studentized_range

        rising = studentized_range.sf(np.abs(statistics[order]) * 2**0.5, levels, estimate.df)
    adjusted[order] = np.minimum(rising, 1.0)
    return adjusted


def average_slope(inputs: Inputs, parameters: Parameters, name: str) -> Floats:
    """The mean over the rows of dμ/dx, as 1 × values."""
    encoder = inputs.spec._prepared.encoder
    extent = inputs.extent(name)
    for variable in encoder.design.variables.values():
        if variable.levels is not None and name in columns_of(inputs.spec, [variable.node]):
            raise SpecError(
                f"The mean jumps with {variable.node.label}, so has no slope in {name!r}. Use "
                "means()."
            )

    def totals(columns: Columns) -> tuple[Floats, float]:
        columns, weights = counted(encoder, columns)
        total = np.zeros(len(parameters))
        if not len(columns):
            return total, 0.0
        x = encoder.scope(columns).column(columns[name])
        step = np.maximum(1e-5 * (extent.sd or 1.0), 1e-13 * np.abs(x))
        if extent.low > 0:  # Stay inside the domain of a log or a root.
            step = np.minimum(step, 1e-4 * x)
        here, ahead, behind = (
            new_blocks(encoder, columns.setting({name: value}), len(parameters), strict=False)
            for value in (x, x + step, x - step)
        )
        for block, upper, lower in zip(here, ahead, behind, strict=True):
            rows = block.positions
            change = (upper.x.dense() - lower.x.dense()) @ parameters.coefficients + (
                upper.offset - lower.offset
            )[:, None]
            eta = parameters.predictor(block.x, block.offset, own_rows=True)
            slopes = np.where(
                np.isinf(eta), 0.0, parameters.family.mean_slope(eta, parameters.auxiliary) * change
            )
            total += (weights[rows] / ((x + step) - (x - step))[rows]) @ slopes
        return total, weights.sum()

    total, count = inputs.spec._source.sum(totals)
    if (separation := parameters.limit.separation) is not None and _moves_with(
        inputs, name, separation.unidentified
    ):
        total = total * np.nan
    if np.isnan(total[0]):
        warn(
            f"The slope in {name!r} is not determined: a coefficient is not finite, or a row has "
            "no derivative."
        )
    return total[None] / count


def _moves_with(inputs: Inputs, name: str, unidentified: Floats) -> bool:
    design = inputs.spec._design
    forward = inputs.spec._coordinates.to_user
    rows = [
        index
        for term, span in zip(design.terms, design.spans, strict=True)
        if name in columns_of(inputs.spec, [variable.node for variable in term.variables])
        for index in span
    ]
    return bool(
        np.any(
            np.linalg.norm(forward[rows] @ unidentified, axis=1)
            > 1e-10 * np.linalg.norm(forward[rows], axis=1)
        )
    )
