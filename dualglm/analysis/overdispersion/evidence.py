"""The evidence for extra variance."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from dualglm.analysis.replicates import refitted
from dualglm.errors import DualGLMError, FitError
from dualglm.mcmc.fit import MCMCFit
from dualglm.mle.fit import MLEFit
from dualglm.mle.inference.edges import edge_p_value
from dualglm.mle.inference.statistics import Discrepancy
from dualglm.model.data.rows import Block
from dualglm.model.families.base import Mixture
from dualglm.model.families.parameter import MEAN

_REFITS = 20
"""So many simulated data sets show how a statistic varies beside fitted group effects."""
_MANY_ROWS = 20_000
"""From this many rows on, the predictive checks make fewer replicates."""


class Evidence(NamedTuple):
    statistic: float
    expected: float
    p_value: float

    @property
    def relative(self) -> float:
        return self.statistic / self.expected


class Pearson(NamedTuple):
    """Pearson's test of a fit whose family fixes the variance."""

    ratio: float
    df: float
    p_value: float

    @classmethod
    def of(cls, fit: MLEFit) -> "Pearson":
        df = residual_df(fit)
        totals = Discrepancy(fit.deviance, fit.pearson_chi2, fit.solution.totals["kurtosis"])
        return cls(fit.pearson_chi2 / df, df, totals.overdispersion_p(df))


def residual_df(fit: MLEFit) -> float:
    """The observations less the trace of the hat matrix (Hodges and Sargent 2001).

    Fitted group effects absorb residual variation as coefficients do, so the trace counts them too.
    """
    solution = fit.solution
    trace = solution.model.rows.sum(
        lambda block: block.outcomes.total(solution.influence.leverage(block))
    )
    # A coefficient at a limit has no leverage, but has used up a degree of freedom.
    return min(float(fit.n_obs - trace), fit.df_resid)


def score_statistic(plain: MLEFit, mixture: Mixture) -> float:
    """Dean's (1992) standard normal statistic, adjusted by the leverages for the fitted mean."""
    estimate, leverage = plain.solution.uncertainty, plain.solution.influence.leverage

    def sums(block: Block) -> Any:
        rows, eta = block.outcomes, estimate.own_etas(block)[MEAN]
        inflation = mixture.inflation(rows, eta) * np.isfinite(eta)
        score = rows.weights * mixture.edge_score(rows, eta) * np.isfinite(eta)
        adjusted = score + leverage(block) * inflation / 2
        information = rows.weights * inflation * (inflation + mixture.family.has_trials) / 2
        return np.array([rows.total(adjusted), rows.total(information)])

    score, information = plain.solution.model.rows.sum(sums)
    return float(score / np.sqrt(information))


def likelihood_evidence(plain: MLEFit, mixture: MLEFit | None) -> dict[str, Evidence]:
    """Test the plain model by its residuals, and against one model with extra variance."""
    if plain.solution.model.latent:
        tests = _ratios_by_simulation(plain)
    else:
        tests = _tests_by_theory(plain, mixture)
    if mixture is None:
        return tests
    # A gamma model can also gain by having less variance than the exponential, which is no excess.
    gain = 0.0 if mixture.dispersion < 1 else max(2 * (mixture.loglik - plain.loglik), 0.0)
    tests["likelihood_ratio"] = Evidence(gain, np.nan, edge_p_value(gain))
    return tests


def _tests_by_theory(plain: MLEFit, mixture: MLEFit | None) -> dict[str, Evidence]:
    pearson = Pearson.of(plain)
    tests = {
        "pearson_ratio": Evidence(pearson.ratio, 1.0, pearson.p_value),
        "deviance_ratio": Evidence(plain.deviance / pearson.df, 1.0, np.nan),
    }
    family = None if mixture is None else mixture.solution.model.likelihood.mixture
    if family and family.takes_score_test:
        z = score_statistic(plain, family)
        tests["score"] = Evidence(z, 0.0, float(special.ndtr(-z)))
    return tests


def _ratios_by_simulation(plain: MLEFit) -> dict[str, Evidence]:
    """With small counts, fitted effects leave ratios well under one even if the model is true.

    So each ratio is set beside those of data simulated from the fit. The cube root of a χ² is
    nearly normal (Wilson and Hilferty 1931), which lets a few refits give a small p-value.
    """
    observed = _ratios(plain)
    simulated = np.array([_ratios(refit) for refit in _refits(plain)])
    count = len(simulated)
    if count < _REFITS / 2:
        raise FitError(
            "Most data sets simulated from this model could not be fitted, so its residuals have "
            "no standard to be judged by. Simplify the group terms."
        )
    expected = simulated.mean(axis=0)
    roots = np.cbrt(simulated[:, 0])
    t = (np.cbrt(observed[0]) - roots.mean()) / (roots.std(ddof=1) * np.sqrt(1 + 1 / count))
    return {
        "pearson_ratio": Evidence(observed[0], expected[0], float(special.stdtr(count - 1, -t))),
        "deviance_ratio": Evidence(observed[1], expected[1], np.nan),
    }


def _ratios(fit: MLEFit) -> tuple[float, float]:
    df = residual_df(fit)
    return fit.pearson_chi2 / df, fit.deviance / df


def _refits(fit: MLEFit) -> Iterator[MLEFit]:
    """Fit the model to responses drawn from it, with a fixed seed so that the verdict repeats."""
    random = np.random.default_rng(0)
    block = fit.solution.model.rows.collect(compact=True).repeated()
    for _ in range(_REFITS):
        y = fit.solution.uncertainty.centre.with_new_groups(random).simulate(block, random)[:, 0]
        with suppress(DualGLMError):
            yield refitted(fit.spec, block, y, random, fit.solution.integration)


def evidence_table(tests: dict[str, Evidence], posterior: MCMCFit | None) -> pd.DataFrame:
    rows = dict(tests)
    if posterior is not None:
        replicates = 1_000 if posterior.n_obs < _MANY_ROWS else 200
        check = posterior.predictive_check(replicates, seed=posterior.seed)
        for name, label in (("dispersion", "predictive_dispersion"), ("zeros", "excess_zeros")):
            if name in check.index:
                rows[label] = Evidence(*check.loc[name, ["observed", "replicated", "p_value"]])
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="test"), dtype=float)
