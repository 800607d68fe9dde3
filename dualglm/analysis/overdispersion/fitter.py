"""Fits whose likelihoods can be set side by side: of the same rows, and integrated alike."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dualglm.analysis.overdispersion.variants import variant
from dualglm.errors import FitError, SpecError
from dualglm.mle.fit import MLEFit, fit_mle
from dualglm.model.spec import Spec, model_of


@dataclass
class Fitter:
    """Makes every fit of one analysis."""

    original: Spec
    """The user's own model."""
    integration: str | None
    """How group effects are integrated out. None leaves the choice to each fit."""
    advance: Callable[[], None]
    """Called after each attempt, to show progress."""
    integrations_used: set[str] = field(default_factory=set)

    def fit(self, spec: Spec) -> MLEFit:
        try:
            fit = fit_mle(spec, integration=self.integration)
        except SpecError:  # It has nothing to integrate. Any other refusal will be repeated.
            fit = fit_mle(spec)
        finally:
            self.advance()
        has_a_choice = any(term.can_go_beyond_laplace for term in fit.solution.model.latent)
        if has_a_choice and fit.solution.integration is not None:
            self.integrations_used.add(fit.solution.integration)
        return fit

    def fit_variant(self, base: Spec, changes: dict[str, Any]) -> MLEFit:
        """Fit `base` with some arguments changed, unless the change would lose rows."""
        spec = variant(self.original, base, changes)
        if model_of(spec).census.n_obs != model_of(base).census.n_obs:
            raise SpecError("It would use other rows, so its AIC could not be compared.")
        fit = self.fit(spec)
        if np.isnan(fit.loglik) and fit.solution.model.has_likelihood:
            raise FitError("Its likelihood has no maximum, so it has no AIC.")
        return fit
