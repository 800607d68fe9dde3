"""The list of checks, and the function that runs them."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dualglm.analysis.check import distribution, estimates, structure
from dualglm.analysis.check.subject import MOST_ROWS, NotApplicable, Subject
from dualglm.errors import DualGLMWarning, FitError, SpecError, flag
from dualglm.mle.fit import fit_mle
from dualglm.model.spec import Spec, model_of
from dualglm.model.terms.base import Term
from dualglm.results.fit import generator
from dualglm.results.uncertainty.marginal import needs_laplace

KOLMOGOROV_LIMIT = 2.7
"""A right model passes this value of √n D once in a million tries."""


class Check(NamedTuple):
    measure: Callable[[Any], float]
    """It takes a `Subject`, or a `Term` if it checks a structure."""
    tolerance: float
    claim: str


TERM_CHECKS = (
    Check(structure.determinant, 1e-4, "Q is positive definite, and has the stated log |Q|."),
    Check(structure.level_variance, 1e-4, "A new level's variance is within the others' range."),
    Check(structure.slopes, 1e-5, "The structure keeps the imaginary parts of its values."),
)
SYMBOLIC_TERM_CHECK = Check(structure.symbols, 1e-7, "PyMC's structure is numpy's.")
LIKELIHOOD_CHECKS = (
    Check(distribution.scores, 1e-4, "The scores are the slopes of the log density."),
    Check(distribution.density_and_tails, 1e-5, "The density sums to one, as the tails say."),
    Check(distribution.draws_and_tails, KOLMOGOROV_LIMIT, "The draws follow the tails."),
    Check(distribution.mean_and_variance, 6.0, "The draws have the stated mean and variance."),
    Check(distribution.edges, 1e-2, "At an edge the log-likelihood is the simpler model's."),
    Check(estimates.maximum, 1e-2, "The fit is a maximum of the log-likelihood."),
    Check(estimates.standard_errors, 0.03, "The errors are those of a numerical Hessian."),
    Check(estimates.profile_limits, 1e-2, "At a profile limit the deviance is up by the cut-off."),
    Check(estimates.cooks_distance, 2.0, "Cook's distance is the move when a row is deleted."),
    Check(estimates.quantile_residuals, KOLMOGOROV_LIMIT, "Quantile residuals are normal."),
)
MCMC_CHECKS = (
    Check(distribution.symbolic_density, 1e-7, "PyMC's log density is numpy's."),
    Check(estimates.posterior, 1.0, "Under vague priors the posterior is centred near the fit."),
)


def check_model(spec: Spec, *, mcmc: bool = True, seed: Any = 0) -> pd.DataFrame:
    """Fit a model, and check what it computes against slow definitions.

    This tests the code of a family, link or term, and not whether the model suits the data. Give
    it a hundred or so rows that the model fits well, with no estimate at a limit.

    Args:
        spec: The model to check.
        mcmc: Whether to check the posterior and the PyMC density too, which takes some seconds.
        seed: For the simulations.

    Returns:
        A row for each check. Its `result` is "passed" or "not applicable", and `meaning` says what
        was shown, or why it could not be.

    Raises:
        FitError: If any check fails. The message names each that does.

    Examples:
        >>> spec = dg.Spec("y ~ tnf + ifn", dg.datasets.load("cells"), family="negative_binomial")
        >>> dg.check_model(spec, mcmc=False).loc["standard_errors", "result"]
        'passed'
    """
    model = model_of(spec)
    model.refuse_sampling_weights("checking it", "Check the model without them.")
    if not model.rows.in_memory or model.census.rows > MOST_ROWS:
        raise SpecError(
            f"check_model refits the model many times, so takes at most {MOST_ROWS:,} rows, held "
            "in memory. Give it a sample of the data."
        )
    checks = LIKELIHOOD_CHECKS + MCMC_CHECKS if flag("mcmc", mcmc) else LIKELIHOOD_CHECKS
    term_checks = (*TERM_CHECKS, SYMBOLIC_TERM_CHECK) if mcmc else TERM_CHECKS
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", DualGLMWarning)  # They concern the data, not the code.
        rows = {
            f"{check.measure.__name__} of {term.key}": _run(check, term)
            for term in model.latent
            for check in term_checks
        }
        if all(result != "failed" for result, *_ in rows.values()):  # Or the fit itself may fail.
            # The fit must use the same integral as the log-likelihood that it is checked against.
            integration = "laplace" if needs_laplace(model) else None
            fit = fit_mle(spec, reml=False, small_sample=False, integration=integration)
            subject = Subject(fit, generator(seed))
            rows |= {check.measure.__name__: _run(check, subject) for check in checks}
    table = pd.DataFrame.from_dict(
        rows, "index", columns=["result", "discrepancy", "tolerance", "meaning"]
    )
    failures = table.loc[table["result"] == "failed", "meaning"]
    if len(failures):
        listed = "".join(f"\n- {name}: {meaning}" for name, meaning in failures.items())
        raise FitError(
            f"The {model.name} model fails {len(failures)} of {len(table)} checks. Mend the first, "
            f"since the later ones rest on it.{listed}"
        )
    return table.rename_axis("check")


def _run(check: Check, subject: Subject | Term) -> tuple[str, float, float, str]:
    denial = f'"{check.claim[:-1]}" does not hold'
    try:
        discrepancy = check.measure(subject)
    except NotApplicable as reason:
        return "not applicable", np.nan, check.tolerance, str(reason)
    except (ValueError, TypeError, np.linalg.LinAlgError) as error:
        return "failed", np.nan, check.tolerance, f"{denial}: checking it raised {error!r}."
    if discrepancy <= check.tolerance:
        return "passed", discrepancy, check.tolerance, check.claim
    detail = f"the discrepancy is {discrepancy:.3g}, where {check.tolerance:g} is allowed"
    return "failed", discrepancy, check.tolerance, f"{denial}: {detail}."
