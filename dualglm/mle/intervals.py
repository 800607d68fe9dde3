"""A likelihood fit's intervals beyond Wald's: by profile, and for its auxiliary parameter."""

import math
from collections.abc import Collection
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from dualglm.arrays import Floats
from dualglm.errors import DataError, FitError, SpecError, warn
from dualglm.mle.inference.profile import (
    Profile,
    auxiliary_limits,
    coefficient_profile,
    infinite_coefficient_limits,
    spread_profile,
)
from dualglm.mle.inference.statistics import submodel
from dualglm.mle.maximum import Maximum
from dualglm.model.data.rows import Block
from dualglm.model.families.parameter import MEAN, Parameter
from dualglm.results.rowwise.influence import Leverage
from dualglm.results.uncertainty.base import SUMMARY_COLUMNS, equal_tails

_NEARLY_QUADRATIC = 0.02
"""With no larger an error on the free scale, Wald's limits are the profile's to two digits."""
_NO_ERROR = 1e-7


def profile_of(fit: Maximum, index: int) -> Profile:
    """Return the profile likelihood of one coefficient."""
    family = fit.model.family
    if fit.errors or (fit.firth and family.link.name != family.canonical_link):
        raise SpecError(
            "No likelihood lies behind sandwich errors, or behind Firth's method off the "
            "canonical link, so there is no profile. Use kind='wald'."
        )
    problem = submodel(fit.problem, fit.uncertainty.centre, {})
    whole = fit.model.layout
    layout = problem.layout
    in_whole = np.pad(fit.model.coefficients.to_user[index], (0, whole.size - whole.rank))
    row = layout.joined(whole.split(in_whole))
    root = layout.joined(whole.without_terms.split(fit.unit_root))
    if np.isfinite(fit.estimates[1][index]).all():
        along = row @ root
        slope = root @ along / (along @ along)
    else:
        slope = row / (row @ row)
    return coefficient_profile(problem, fit.optimum, row, slope, fit.dispersion, fit.firth)


def profile_intervals(fit: Maximum, level: float, with_auxiliary: bool = True) -> pd.DataFrame:
    target = float(special.ndtri((1 + level) / 2))
    table = pd.DataFrame(np.nan, fit.terms, ["lower", "upper"])
    values = fit.coef.to_numpy()
    errors = fit.se.to_numpy()
    if fit.dispersion > 0:
        for index in fit.model.coefficients.kept:
            scale = fit.likelihood_ratio_scale(fit.model.coefficients.to_user[[index]])
            cut_off = scale.cut_off(level) ** 0.5
            table.iloc[index] = _limits(fit, index, values[index], errors[index], cut_off)
    if with_auxiliary:
        for name, each in fit.problem.layout.auxiliaries.items():
            table.loc[name] = _auxiliary_limits(fit, each.parameter, target)
    return table


def _auxiliary_limits(fit: Maximum, kind: Parameter, target: float) -> Floats:
    if kind.name in fit.model.latent.parameters and kind.name in fit.uncertainty.centre.edges:
        # The term's whole part is on its edge, where any spread of its effects fits as well.
        return kind.value(np.array([-np.inf, np.inf]))
    start = small_log_sds(fit).get(kind.name, 0.0 if kind.edge is None else -3.0)
    error = _free_error(fit, kind.name)
    return auxiliary_limits(fit.problem, fit.optimum, kind, target, start, error)


def small_log_sds(fit: Maximum) -> dict[str, float]:
    """Return, for each term's sd, the log of a value that the data could hardly tell from zero."""
    rows = fit.model.rows
    logs: dict[str, float] = {}
    for term in fit.model.latent:
        information = rows.sum(partial(_total_weight, fit.hat))
        if term.predictor != MEAN:
            information = fit.n_obs / 4
        small = (term.levels**0.5 / (information + 1e-300)) ** 0.5
        if fit.model.family.link.unitless:
            small = min(small, 1.0)
        logs |= {name: math.log(small / size) for name, size in term.structure.sd_sizes.items()}
    return logs


def _total_weight(hat: Leverage, block: Block) -> float:
    return block.outcomes.total(hat.weights(block))


def _limits(
    fit: Maximum, index: int, value: float, error: float, target: float
) -> tuple[float, float]:
    curve = profile_of(fit, index)
    unit = float(np.linalg.norm(fit.model.coefficients.to_user[index]))
    if not np.isfinite(value):
        return infinite_coefficient_limits(curve, value, unit, target)
    size = float(np.linalg.norm(fit.uncertainty.centre.coefficients)) or 1.0
    step = error if error > 0 else 0.1 * unit * size
    return curve.limit(value, -step, target), curve.limit(value, step, target)


def auxiliary_table(fit: Maximum, level: float, without: Collection[str] = ()) -> pd.DataFrame:
    """Give χ² limits to a dispersion from residuals, and to others Wald's on the free scale."""
    df = fit.df_resid
    rows = {}
    for name, value in fit.auxiliary.drop(list(without), errors="ignore").items():
        error = np.nan
        ends = np.full(2, np.nan)
        if name == "dispersion" and fit.model.scale.known is None:
            if fit.model.has_sampling_weights:
                with suppress(DataError):  # The folder of a saved fit's data may have gone.
                    error = _design_error_of_dispersion(fit)
                margin = fit.inference.multiplier(level) * error / value if value else np.nan
                ends = value * np.exp([-margin, margin])
            elif df:
                error = value * (2 / df) ** 0.5
                ends = value * df / special.chdtri(df, equal_tails(level))
        elif (free_error := _free_error(fit, name)) > _NO_ERROR:
            kind = fit.model.auxiliaries[name]
            margin = fit.inference.multiplier(level) * free_error
            error = free_error * kind.value_slope(value)
            with np.errstate(over="ignore"):
                ends = kind.value(kind.free(value) + np.array([-margin, margin]))
        if name in fit.model.latent.signal.parameters:
            ends = _group_limits(fit, name, level, ends)
        rows[name] = [value, error, *ends]
    return pd.DataFrame.from_dict(rows, "index", float, list(SUMMARY_COLUMNS))


def _design_error_of_dispersion(fit: Maximum) -> float:
    """Return its error as a weighted mean of squared residuals. With clusters it is unknown."""
    residuals = fit.residuals
    kind = fit.model.scale.statistic.lower()
    mean_square = fit.dispersion * fit.df_resid / fit.n_obs

    def squares(block: Block) -> float:
        rows = block.outcomes
        return rows.total(rows.sampling * (residuals.of(block, kind) ** 2 - mean_square) ** 2)

    return np.nan if fit.clusters else fit.model.rows.sum(squares) ** 0.5 / fit.df_resid


def _free_error(fit: Maximum, name: str) -> float:
    """Return the standard error of an auxiliary's free value, or NaN if it is at a limit."""
    estimate = fit.uncertainty
    free = estimate.values.vector[fit.model.layout[name].span]
    kind = fit.model.layout[name].parameter
    with np.errstate(invalid="ignore"):
        if kind.is_fraction and name in fit.model.latent.parameters:
            # The vector may hold a partial correlation, and the user sees the whole one.
            free = kind.free(estimate.values.auxiliaries[name])[None]
        return estimate.error(free).item()


def _group_limits(fit: Maximum, name: str, level: float, wald: Floats) -> Floats:
    """Return the profile's limits, which are Wald's where the parameter is known very well."""
    if _free_error(fit, name) < _NEARLY_QUADRATIC and np.isfinite(wald).all():
        return wald
    if (name, level) not in fit.group_limits:
        target = float(special.ndtri((1 + level) / 2))
        try:
            kind = fit.model.auxiliaries[name]
            fit.group_limits[name, level] = _auxiliary_limits(fit, kind, target)
        except FitError as error:
            warn(f"The profile of {name} could not be followed, so its limits are NaN. {error}")
            return wald * np.nan
    return fit.group_limits[name, level]


def profile_curve(fit: Maximum, name: str, estimate: float, error: float) -> tuple[Any, Any] | None:
    """Return values of a parameter, and the signed root of the likelihood ratio at each."""
    outwards = np.array(fit.problem.objective.profile_steps)
    steps = np.r_[0, outwards, -outwards]
    if name in fit.terms:
        curve = profile_of(fit, fit.terms.get_loc(name))
        held = values = estimate + error * steps
    elif name in fit.problem.layout.auxiliaries:
        kind = fit.model.auxiliaries[name]
        curve = spread_profile(fit.problem, fit.optimum, kind)
        free = kind.free(estimate) + min(error / kind.value_slope(estimate), 0.5) * steps
        held = free / kind.power
        values = kind.value(free)
    else:
        return None
    try:
        roots = np.sign(steps) * np.minimum([curve.root(value) for value in held], 10.0)
    except FitError:
        return None
    return values[np.argsort(values)], roots[np.argsort(values)]
