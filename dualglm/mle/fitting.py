"""From a Spec and options to a maximum-likelihood fit."""

from dataclasses import asdict, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from dualglm.arrays import Floats
from dualglm.errors import SpecError, choose, flag, whole_number
from dualglm.mle.covariance import unit_root
from dualglm.mle.firth import check_firth, solve_firth
from dualglm.mle.fit import MLEFit
from dualglm.mle.newton import Iteration, Settings
from dualglm.mle.notes import fit_notes
from dualglm.mle.optimum import Optimum
from dualglm.mle.problem import Problem
from dualglm.mle.solve import solve
from dualglm.mle.statistics import Discrepancy, discrepancy
from dualglm.model.families import DispersionFamily
from dualglm.model.spec import Spec
from dualglm.results.expressions import user_coefficients
from dualglm.results.uncertainty import Estimate


def fit_mle(
    spec: Spec,
    *,
    start: Any = None,
    tol: float = 1e-8,
    max_iter: int = 100,
    firth: bool = False,
    information: str = "expected",
) -> MLEFit:
    if not isinstance(tol, Real) or not 0 < tol < 1:
        raise SpecError(f"tol is a distance in standard errors, between 0 and 1, not {tol!r}.")
    observed = choose("information", information, ("expected", "observed")) == "observed"
    settings = Settings(float(tol), whole_number("max_iter", max_iter, 1), observed)
    problem = Problem.of(spec)
    hint = None if start is None else _working_start(spec, start)
    if flag("firth", firth):
        check_firth(spec)
        return _assembled(spec, problem, solve_firth(problem, settings), firth=True)
    return _assembled(spec, problem, solve(problem, settings, hint), firth=False)


def _working_start(spec: Spec, start: Any) -> Floats:
    names, coordinates = spec.coefficient_names, spec._coordinates
    if isinstance(start, dict | pd.Series) and set(start.keys()) == set(names):
        start = [start[name] for name in names]
    try:
        values = np.array(start, dtype=float)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.shape != (len(names),):
        raise SpecError(
            f"start needs {len(names)} numbers, one for each of {', '.join(names[:12])}."
        )
    return coordinates.from_user @ np.where(np.isfinite(values), values, 0.0)


def _assembled(spec: Spec, problem: Problem, optimum: Optimum, firth: bool) -> MLEFit:
    point = optimum.parameters
    totals = discrepancy(spec, point)
    df = spec._census.n_obs - spec._coordinates.rank
    dispersion = _dispersion(spec, totals, df)
    if isinstance(point.family, DispersionFamily):
        point = replace(point, auxiliary=np.array([dispersion]))
    root = unit_root(optimum)
    error_df = df if spec._known_dispersion is None else np.inf
    notes = fit_notes(spec, optimum, user_coefficients(spec._coordinates, point)[:, 0], totals, df)
    fit = MLEFit(
        spec,
        Estimate(point, root * dispersion**0.5, error_df),
        notes=(*spec._prepared.notes, *notes),
        unit_root=root,
        totals={**asdict(totals), "dispersion": dispersion},
        history=_history(problem, optimum.history),
        firth=firth,
    )
    vars(fit).update(_problem=problem, _optimum=optimum)
    return fit


def _dispersion(spec: Spec, totals: Discrepancy, df: int) -> float:
    if spec._known_dispersion is not None:
        return spec._known_dispersion
    statistic = totals.deviance if spec.dispersion == "deviance" else totals.pearson
    return statistic / df if df else np.nan


def _history(problem: Problem, steps: list[Iteration]) -> dict[str, Floats]:
    columns = {
        name: np.array([getattr(step, name) for step in steps]) for name in Iteration._fields
    }
    deviances = np.maximum(2 * (problem.saturated - columns.pop("value")), 0.0)
    return {"deviance": deviances, **columns}
