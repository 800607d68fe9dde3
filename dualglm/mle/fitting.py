"""From a model and options to its maximum."""

from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from dualglm.arrays import Floats
from dualglm.errors import SpecError, choose, flag, whole_number
from dualglm.mle.inference.covariance import unit_root
from dualglm.mle.inference.statistics import discrepancy
from dualglm.mle.integrated import maximise_integrated, problem_for
from dualglm.mle.maximum import Maximum
from dualglm.mle.notes import fit_notes
from dualglm.mle.optimiser.newton import Settings
from dualglm.mle.optimiser.optimum import Optimum
from dualglm.mle.reml import at_restricted_variances, with_curve_errors, with_linear_errors
from dualglm.mle.sandwich import with_sandwich
from dualglm.mle.search.firth import check_firth, solve_firth
from dualglm.mle.search.solve import solve
from dualglm.model.families.parameter import DISPERSION, MEAN
from dualglm.model.integration.rules import LAPLACE, QUADRATURE
from dualglm.model.model import Model
from dualglm.model.terms.latent import LEAST_SQUARES
from dualglm.results.uncertainty.effects import FittedEffects
from dualglm.results.uncertainty.estimate import Estimate


def maximise(
    model: Model,
    *,
    start: Any = None,
    tol: float = 1e-8,
    max_iter: int = 100,
    firth: bool = False,
    information: str = "expected",
    integration: str | None = None,
    reml: bool | None = None,
    small_sample: bool = True,
) -> Maximum:
    if not isinstance(tol, Real) or not 0 < tol < 1:
        raise SpecError(f"tol is a distance in standard errors, between 0 and 1, not {tol!r}.")
    observed = choose("information", information, ("expected", "observed")) == "observed"
    settings = Settings(float(tol), whole_number("max_iter", max_iter, 1), observed)
    _check_integration(model, integration)
    reml = _uses_reml(model, reml)
    small_sample = flag("small_sample", small_sample)
    if flag("firth", firth):
        check_firth(model)
    problem = problem_for(model, integration)
    assemble = partial(_assembled, model, firth=firth, reml=reml, small_sample=small_sample)
    if reml and model.latent.is_penalised:
        # The full likelihood's maximum is left until `loglik` or a test needs it.
        restricted = solve(replace(problem, is_restricted=True), settings)
        maximum = assemble(restricted, integration=None if model.is_exact else LAPLACE.name)
        maximum.restricted_optimum = restricted
        return with_curve_errors(maximum)
    hint = None if start is None else _working_start(model, start)
    solver = partial(solve, settings=settings, start=hint)
    if firth:
        solver = partial(solve_firth, settings=settings)
    optimum, integration, notes = maximise_integrated(model, problem, solver, integration)
    problem = problem.integrated_by(optimum.problem.rule)
    shown = at_restricted_variances(problem, settings, optimum) if reml else optimum
    if (noise := model.latent.noise) is not None:
        noise.check_estimate(shown.parameters.free_auxiliaries)
    maximum = assemble(shown, integration=integration)
    maximum.notes += notes
    maximum.problem = problem
    maximum.optimum = optimum
    if model.information == LEAST_SQUARES and not model.latent.is_penalised:
        return with_linear_errors(maximum)
    return with_sandwich(maximum, None, None) if model.has_sampling_weights else maximum


def _check_integration(model: Model, integration: str | None) -> None:
    if integration is None:
        return
    choose("integration", integration, (QUADRATURE.name, LAPLACE.name))
    if integration not in model.latent.integrations:
        raise SpecError(
            f"integration={integration!r} does not apply to this model. The choice is for groups, "
            "series and maps: curves and ridges always take Laplace's approximation, and "
            "observation effects quadrature. Leave it out."
        )


def _uses_reml(model: Model, reml: bool | None) -> bool:
    takes_reml = model.information == LEAST_SQUARES or bool(model.latent.penalised)
    if reml is not None and flag("reml", reml) and not takes_reml:
        raise SpecError(
            "REML is for models with curves or ridges, and for Gaussian models with the identity "
            "link and effects in the mean alone. Leave reml out."
        )
    return takes_reml if reml is None else reml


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


def _assembled(model: Model, optimum: Optimum, *, small_sample: bool, **method: Any) -> Maximum:
    """Add the errors, totals and notes to an optimum. `method` has the fields that describe it."""
    point = optimum.parameters.within(model.layout)
    point = FittedEffects(model, point).with_curves_held
    effects = FittedEffects(model, point, small_sample)
    edfs = effects.edfs
    df = model.census.n_obs - model.layout.rank - model.layout.floors - round(sum(edfs.values()))
    totals = discrepancy(model, effects.parameters)
    dispersion = model.scale.estimate(totals.deviance, totals.pearson, df)
    if model.likelihood.kernel is not model.likelihood:  # The kernel left the dispersion out.
        point = replace(point, likelihood=model.likelihood)
        point = point.setting(DISPERSION.name, DISPERSION.free(dispersion))
        effects = FittedEffects(model, point, small_sample)
    root = model.layout.joined(optimum.problem.layout.split(unit_root(optimum)))
    errors = root * dispersion**0.5
    if model.scale.is_profiled and not model.likelihood.scales_with_link and df > 0:
        # The mean depends on the dispersion, whose log has a variance of about 2 / df.
        along_dispersion = {
            MEAN: np.zeros(model.layout[MEAN].size),
            DISPERSION.name: (2 / df) ** 0.5,
        }
        errors = np.column_stack([errors, model.layout.joined(along_dispersion)])
    maximum = Maximum(
        model,
        Estimate(point, errors, model.scale.error_df(df)),
        notes=(*model.notes, *fit_notes(model, optimum, point, totals, df)),
        unit_root=root,
        totals={**vars(totals), "dispersion": dispersion},
        history=_history(model, optimum, totals.saturated),
        small_sample=small_sample,
        edfs=edfs,
        **method,
    )
    maximum.effects = effects
    if model.scale.known == 1 and (factor := maximum.family_dispersion) >= 0:
        maximum.history["deviance"] *= factor  # The kernel holds any φ.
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
