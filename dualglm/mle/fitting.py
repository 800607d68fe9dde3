"""From a model and options to its maximum."""

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from dualglm.arrays import Floats
from dualglm.errors import SpecError, choose, flag, whole_number
from dualglm.mle.inference.covariance import unit_root
from dualglm.mle.inference.statistics import discrepancy
from dualglm.mle.maximum import Maximum
from dualglm.mle.notes import fit_notes
from dualglm.mle.optimiser.newton import Settings
from dualglm.mle.optimiser.optimum import Optimum
from dualglm.mle.optimiser.problem import Problem
from dualglm.mle.search.firth import check_firth, solve_firth
from dualglm.mle.search.solve import solve
from dualglm.model.families.parameter import DISPERSION
from dualglm.model.model import Model
from dualglm.results.uncertainty.estimate import Estimate
from dualglm.results.uncertainty.parameters import user_coefficients


def maximise(
    model: Model,
    *,
    start: Any = None,
    tol: float = 1e-8,
    max_iter: int = 100,
    firth: bool = False,
    information: str = "expected",
) -> Maximum:
    if not isinstance(tol, Real) or not 0 < tol < 1:
        raise SpecError(f"tol is a distance in standard errors, between 0 and 1, not {tol!r}.")
    observed = choose("information", information, ("expected", "observed")) == "observed"
    settings = Settings(float(tol), whole_number("max_iter", max_iter, 1), observed)
    problem = Problem.of(model)
    hint = None if start is None else _working_start(model, start)
    if flag("firth", firth):
        check_firth(model)
        return _assembled(model, problem, solve_firth(problem, settings), firth=True)
    return _assembled(model, problem, solve(problem, settings, hint), firth=False)


def _working_start(model: Model, start: Any) -> dict[str, Floats]:
    names = model.coefficients.names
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
    working = model.coefficients.from_user @ np.where(np.isfinite(values), values, 0.0)
    return {name: working[each.span] for name, each in model.layout.regressions.items()}


def _assembled(model: Model, problem: Problem, optimum: Optimum, firth: bool) -> Maximum:
    point, df = optimum.parameters.within(model.layout), model.census.n_obs - model.layout.rank
    totals = discrepancy(model, point)
    dispersion = model.scale.estimate(totals.deviance, totals.pearson, df)
    if problem.likelihood is not model.likelihood:  # The kernel left the dispersion out.
        point = replace(point, likelihood=model.likelihood)
        point = point.setting(DISPERSION.name, DISPERSION.free(dispersion))
    root = model.layout.joined(optimum.problem.layout.split(unit_root(optimum)))
    coefficients = user_coefficients(model.coefficients, point)[:, 0]
    maximum = Maximum(
        model,
        Estimate(point, root * dispersion**0.5, model.scale.error_df(df)),
        notes=(*model.notes, *fit_notes(model, optimum, coefficients, totals, df)),
        unit_root=root,
        totals={**vars(totals), "dispersion": dispersion},
        history=_history(model, optimum, totals.saturated),
        firth=firth,
    )
    vars(maximum).update(problem=problem, optimum=optimum)
    return maximum


def _history(model: Model, optimum: Optimum, saturated: float) -> dict[str, Floats]:
    values, decrements, lengths, observed, vectors = zip(*optimum.history, strict=True)
    layout = optimum.problem.layout
    path = np.zeros((layout.size, len(vectors)))
    for index, vector in enumerate(vectors):  # The first steps may be of the mean alone.
        path[: len(vector), index] = vector
    return {
        "deviance": np.maximum(2 * (saturated - np.array(values)), 0.0),
        "decrement": np.array(decrements),
        "step": np.array(lengths),
        "observed": np.array(observed),
        "coefficients": model.layout.joined(layout.split(path))[: model.layout.rank].T,
    }
