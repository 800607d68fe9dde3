"""Fitting a Spec, and reading a saved fit back."""

import os
from typing import Any, Literal, overload

import numpy as np

from dualglm.errors import DataError, DualGLMError, SpecError, choose, warn, warn_of
from dualglm.io.archive import damaged, read_archive
from dualglm.io.model_file import check_options
from dualglm.mcmc.chains import Chains
from dualglm.mcmc.density.collapsed import marginal_log_likelihoods
from dualglm.mcmc.fit import MCMCFit, fit_mcmc
from dualglm.mcmc.fitting import build_model
from dualglm.mle.fit import MLEFit, fit_mle
from dualglm.mle.maximum import Maximum
from dualglm.model.lookup import is_built_in
from dualglm.model.saving import unpack_notes, unpack_spec
from dualglm.model.spec import Spec, model_of, require_spec

_ROUNDING = 1e-6
_INTEGRATION_ERROR = 1e-3
"""A log-likelihood that is computed again may differ from the saved one by these shares."""


@overload
def fit(spec: Spec, method: Literal["mle"] = "mle", **options: Any) -> MLEFit: ...
@overload
def fit(spec: Spec, method: Literal["mcmc"], **options: Any) -> MCMCFit: ...
@overload
def fit(spec: Spec, method: str, **options: Any) -> MLEFit | MCMCFit: ...


def fit(spec: Spec, method: str = "mle", **options: Any) -> MLEFit | MCMCFit:
    """Fit a model by maximum likelihood ("mle") or by MCMC ("mcmc").

    MLE options: start, tol, max_iter, firth, information, integration, reml.
    MCMC options: draws, tune, chains, cores, seed, target_accept, sampler, progress.

    Examples:
        >>> spec = dg.Spec("weight ~ group", dg.datasets.load("plants"))
        >>> dg.fit(spec).coef.round(2).tolist()
        [5.26, -1.02, 0.36]
    """
    check_options(choose("method", method, ("mle", "mcmc")), options)
    spec = require_spec(spec)
    result = fit_mle(spec, **options) if method == "mle" else fit_mcmc(spec, **options)
    warn_of(result.notes)
    return result


def to_pymc(spec: Spec, *, add_to_predictor: Any = None) -> Any:
    """Return the model as an ordinary `pymc.Model`, to sample, extend or predict from.

    `add_to_predictor` is a function, called within the model with the data rows that it uses,
    whose result is added to the linear predictor.

    Examples:
        >>> model = dg.to_pymc(dg.Spec("weight ~ group", dg.datasets.load("plants")))
        >>> [each.name for each in model.observed_RVs]
        ['y']
    """
    return build_model(model_of(spec), add_to_predictor)


def load(path: str | os.PathLike[str]) -> MLEFit | MCMCFit:
    """Open a fit written by `fit.save(path)`. Nothing in the file is run as code.

    Examples:
        >>> dg.fit(dg.Spec("weight ~ group", dg.datasets.load("plants"))).save("plants.dualglm")
        >>> dg.load("plants.dualglm").n_obs
        12
    """
    name = str(path)
    saved = read_archive(path)
    if not saved.get("family_is_in_doubt"):
        return _restored(saved, name, checks_code=True)
    family = saved["spec"]["arguments"]["family"]
    try:
        result = _restored(saved, name, checks_code=False)
        if _has_saved_likelihood(result, saved["fit"]):
            return result
        problem = f"Cannot open {name!r}: the built-in family {family!r} is not the one it used."
    except DataError as error:
        problem = str(error)
    saved = read_archive(path)
    saved["spec"]["arguments"]["family"] = f"own_{family}"
    try:
        return _restored(saved, name, checks_code=True)
    except DataError:
        remedy = f"If the family was your own, define it as it was, with the name 'own_{family}'."
        raise DataError(f"{problem} {remedy}") from None


def _restored(saved: dict[str, Any], name: str, checks_code: bool) -> MLEFit | MCMCFit:
    result: MLEFit | MCMCFit
    try:
        spec = unpack_spec(saved["spec"])
        model = model_of(spec)
        notes = unpack_notes(saved["notes"])
        if saved["method"] == "mle":
            result = MLEFit(spec, Maximum.unpack(model, notes, saved["fit"]))
        else:
            result = MCMCFit(spec, Chains.unpack(model, notes, saved["fit"]))
        result.title = saved["title"]
        # A user's family or link is found by its name, and may no longer be what was saved.
        may_differ = checks_code and model.rows.in_memory and not is_built_in(model.likelihood)
        if may_differ and not result.solution.reproduces_itself():
            raise DataError(
                f"Cannot open {name!r}: the family {spec.family!r} and link {spec.link!r}, as they "
                "are now defined, do not give the saved fit's likelihood. Define them as they "
                "were, with any parameter of the link as its default."
            )
    except SpecError as error:
        remedy = "If it uses a family or link of your own, import that first."
        raise DataError(f"Cannot open {name!r}: {error} {remedy}") from None
    except DualGLMError:
        raise
    except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
        raise damaged(name, error) from None
    return result


def _has_saved_likelihood(fit: MLEFit | MCMCFit, saved: dict[str, Any]) -> bool:
    """Compare log-likelihoods, since the deviances of some families have been redefined."""
    solution = fit.solution
    model = solution.model
    if saved["parameters"].keys() != model.layout.predictors.keys():
        return False
    try:
        if not isinstance(solution, Maximum):
            was_quasi = np.isnan(saved["record"]["mode_loglik"])
            return was_quasi == model.scale.is_quasi and solution.reproduces_itself()
        is_laplace = solution.integration == "laplace"
        loglik = marginal_log_likelihoods(model, solution.likelihood_point, is_laplace)[0]
    except DataError as error:
        warn(f"This fit's family is taken to be the built-in one, which cannot be checked. {error}")
        return True
    tolerance = _INTEGRATION_ERROR if solution.integration else _ROUNDING
    return bool(np.isclose(loglik, saved["totals"]["loglik"], tolerance, tolerance))
