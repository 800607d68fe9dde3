"""When criteria may be set side by side: the rows, the measure and the integration must agree.

`loglik` is always that of maximum likelihood, also in a fit by REML, so that needs no check.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from dualglm.analysis.base import require_same_rows
from dualglm.arrays import Floats
from dualglm.errors import SpecError
from dualglm.mcmc.checks.loo import Loo
from dualglm.mcmc.fit import MCMCFit
from dualglm.mle.fitting import maximise
from dualglm.mle.maximum import Maximum
from dualglm.model.data.rows import Block
from dualglm.model.model import Model
from dualglm.results.uncertainty.marginal import needs_laplace

_MEASURES = (
    "these fits censor different rows, so their likelihoods are of different events. Give them "
    "the same censored=.",
    "one of these fits gives a probability where another gives a density, as when a discrete "
    "family stands beside a continuous one, or only one has a chance of an exact zero. Compare "
    "their errors of prediction, with dg.validate on each.",
    "these fits weight the log-likelihood differently. Give them the same weights.",
)


def require_comparable(models: Sequence[Model], caller: str) -> None:
    """Raise a SpecError with the reason, unless the likelihoods are of the same observations."""
    first, *others = models
    for other in others:
        require_same_rows(first, other, caller)
        pairs = zip(_MEASURES, _measure_totals(first), _measure_totals(other), strict=True)
        for reason, ours, theirs in pairs:
            if not np.allclose(ours, theirs, rtol=1e-9, atol=1e-9):
                raise SpecError(f"{caller} cannot compare likelihoods here: {reason}")


def _measure_totals(model: Model) -> Floats:
    """Return a row of checksums for each of `_MEASURES`, whatever the order of the rows."""
    likelihood = model.likelihood

    def totals(block: Block) -> Floats:
        rows = block.outcomes
        # A weight that is a precision is part of the model, and the density is still that of y.
        powers = rows.weights if likelihood.weights_multiply else 1.0
        marks = (
            rows.censoring + rows.reach,
            1.0 * likelihood.is_atom(rows),
            powers * rows.sampling,
        )
        sizes = np.sqrt(np.abs(rows.y))
        return np.array(
            [[rows.total(each) for each in (mark, mark**2, mark * sizes)] for mark in marks]
        )

    return model.rows.sum(totals)


def comparable_maxima(maxima: Sequence[Maximum]) -> list[Maximum]:
    """Refit whichever need it, so that all maximise a likelihood that is computed in one way.

    Otherwise the error of an approximation, or Firth's penalty, would count as evidence.
    """
    if not all(each.firth for each in maxima):
        maxima = [maximise(each.model) if each.firth else each for each in maxima]
    integrations = {each.integration for each in maxima if each.integration}
    integrations |= {term.integration for each in maxima for term in each.model.row_terms}
    if len(integrations) < 2:
        return list(maxima)
    # Laplace's approximation is far quicker for several effects a row, if its error was slight.
    several = {each.integration for each in maxima if needs_laplace(each.model)}
    can_go_on = all(term.can_go_beyond_laplace for each in maxima for term in each.model.latent)
    shared = "quadrature" if can_go_on and several != {"laplace"} else "laplace"
    return [
        each
        if each.integration in (None, shared)
        else maximise(each.model, integration=shared, small_sample=each.small_sample)
        for each in maxima
    ]


def comparable_dics(posteriors: Mapping[str, MCMCFit]) -> dict[str, float]:
    """Return each one's DIC, by Laplace's approximation in all if any of them needs it."""
    by_laplace = any(needs_laplace(fit.solution.model) for fit in posteriors.values())
    return {
        name: x.solution.laplace_dic if by_laplace else x.solution.dic
        for name, x in posteriors.items()
    }


def criteria(maximum: Maximum, dic: float, loo: Loo | None) -> dict[str, float]:
    """Return one model's row in a table of criteria. A quasi-likelihood has only a count."""
    of_maximum = {
        name: np.nan if maximum.model.scale.is_quasi else getattr(maximum, name)
        for name in ("loglik", "aic", "bic")
    }
    return {"parameters": maximum.n_parameters, **of_maximum, "dic": dic, **loo_criteria(loo)}


def loo_criteria(loo: Loo | None) -> dict[str, float]:
    values = (loo.elpd, loo.se, loo.p) if loo else (np.nan,) * 3
    return dict(zip(("elpd_loo", "elpd_loo_se", "p_loo"), values, strict=True))
