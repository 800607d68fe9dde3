"""A likelihood fit's intervals beyond Wald's: by profile, and for its auxiliary parameter."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from dualglm.errors import FitError, SpecError
from dualglm.mle.profile import (
    Profile,
    auxiliary_limits,
    coefficient_profile,
    infinite_coefficient_limits,
    spread_profile,
)
from dualglm.mle.statistics import submodel
from dualglm.model.families import MixtureFamily
from dualglm.results.uncertainty import SUMMARY_COLUMNS, equal_tails

if TYPE_CHECKING:
    from dualglm.mle.fit import MLEFit


def profile_of(fit: "MLEFit", index: int) -> Profile:
    """The profile likelihood of one coefficient."""
    family, coordinates = fit.spec._family, fit.spec._coordinates
    if fit._errors or (fit._firth and family.link.name != family.canonical_link):
        raise SpecError(
            "No likelihood lies behind sandwich errors, or behind Firth's method off the "
            "canonical link, so there is no profile. Use kind='wald'."
        )
    row, root = coordinates.to_user[index], fit._unit_root[: coordinates.rank]
    if np.isfinite(fit._estimates[1][index]).all():
        along = row @ root
        slope = root @ along / (along @ along)
    else:
        slope = row / (row @ row)
    problem = submodel(fit._problem, None, fit._uncertainty.auxiliary)
    return coefficient_profile(problem, fit._optimum, row, slope, fit.dispersion, fit._firth)


def profile_intervals(fit: "MLEFit", level: float, with_auxiliary: bool = True) -> pd.DataFrame:
    target = float(special.ndtri((1 + level) / 2))
    table = pd.DataFrame(np.nan, fit._terms, ["lower", "upper"])
    values, errors = fit.coef.to_numpy(), fit.se.to_numpy()
    if fit.dispersion > 0:
        for index in fit.spec._coordinates.kept:
            table.iloc[index] = _limits(fit, index, values[index], errors[index], target)
    if with_auxiliary and isinstance(fit.spec._family, MixtureFamily):
        table.loc[fit.auxiliary.index[0]] = auxiliary_limits(fit._problem, fit._optimum, target)
    return table


def _limits(
    fit: "MLEFit", index: int, value: float, error: float, target: float
) -> tuple[float, float]:
    curve = profile_of(fit, index)
    unit = float(np.linalg.norm(fit.spec._coordinates.to_user[index]))
    if not np.isfinite(value):
        return infinite_coefficient_limits(curve, value, unit, target)
    size = float(np.linalg.norm(fit._optimum.point.coefficients)) or 1.0
    step = error if error > 0 else 0.1 * unit * size
    return curve.limit(value, -step, target), curve.limit(value, step, target)


def auxiliary_table(fit: "MLEFit", level: float) -> pd.DataFrame:
    """Wald limits on the free scale for a mixture, and χ² limits for a dispersion."""
    estimate, kind, df = fit._uncertainty, fit.spec._family.auxiliary, fit.df_resid
    rows = {}
    for name, value in fit.auxiliary.items():
        error, ends = np.nan, np.full(2, np.nan)
        if name == "dispersion" and df:
            error = value * (2 / df) ** 0.5
            ends = value * df / special.chdtri(df, equal_tails(level))
        elif isinstance(estimate.centre.family, MixtureFamily) and kind is not None:
            free_error = float(np.linalg.norm(estimate.root[-1]))
            error = free_error * kind.value_slope(value)
            margin = estimate.multiplier(level) * free_error
            with np.errstate(over="ignore"):
                ends = kind.value(kind.free(value) + np.array([-margin, margin]))
        rows[name] = [value, error, *ends]
    return pd.DataFrame.from_dict(rows, "index", float, list(SUMMARY_COLUMNS))


def profile_curve(
    fit: "MLEFit", name: str, estimate: float, error: float
) -> tuple[Any, Any] | None:
    """Values of a parameter, and the signed root of the likelihood ratio at each."""
    steps = np.array([0, 1, 2, 3.5, -1, -2, -3.5])
    kind = fit.spec._family.auxiliary
    if name in fit._terms:
        curve = profile_of(fit, fit._terms.get_loc(name))
        held = values = estimate + error * steps
    elif isinstance(fit.spec._family, MixtureFamily) and kind is not None:
        curve = spread_profile(fit._problem, fit._optimum)
        free = kind.free(estimate) + min(error / kind.value_slope(estimate), 0.5) * steps
        held, values = free / kind.power, kind.value(free)
    else:
        return None
    try:
        roots = np.sign(steps) * np.minimum([curve.root(value) for value in held], 10.0)
    except FitError:
        return None
    return values[np.argsort(values)], roots[np.argsort(values)]
