"""The evidence for extra variance."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from dualglm.analysis.base import edge_p_value
from dualglm.mcmc.fit import MCMCFit
from dualglm.mle.fit import MLEFit
from dualglm.mle.inference.statistics import Discrepancy
from dualglm.model.data.rows import Block
from dualglm.model.families.base import MixtureFamily
from dualglm.model.families.parameter import MEAN
from dualglm.results.rowwise.simulation import has_distribution


def _pearson_p(plain: MLEFit) -> float:
    totals = Discrepancy(plain.deviance, plain.pearson_chi2, plain.solution.totals["kurtosis"])
    return totals.overdispersion_p(plain.df_resid)


def score_statistic(plain: MLEFit, family: MixtureFamily) -> float:
    """Dean's (1992) standard normal statistic, adjusted by the leverages for the fitted mean."""
    estimate, leverage = plain.solution.uncertainty, plain.solution.leverage

    def sums(block: Block) -> Any:
        rows, eta = block.outcomes, estimate.own_etas(block)[MEAN]
        inflation = family.inflation(rows, eta) * np.isfinite(eta)
        score = rows.weights * family.edge_score(rows, eta) * np.isfinite(eta)
        adjusted = score + leverage(block) * inflation / 2
        information = rows.weights * inflation * (inflation + family.has_trials) / 2
        return np.array([rows.total(adjusted), rows.total(information)])

    score, information = plain.solution.model.rows.sum(sums)
    return float(score / np.sqrt(information))


def likelihood_evidence(plain: MLEFit, mixtures: dict[str, MLEFit]) -> dict[str, tuple[float, ...]]:
    """Each test's statistic, expected value and p-value."""
    df = plain.df_resid
    rows: dict[str, tuple[float, ...]] = {
        "pearson_ratio": (plain.pearson_chi2 / df, 1.0, _pearson_p(plain)),
        "deviance_ratio": (plain.deviance / df, 1.0, np.nan),
    }
    if (first := next(iter(mixtures.values()), None)) is not None:
        family = first.solution.model.likelihood.mixture
        if family and not (first.spec.observation_effects or plain.solution.model.layout.groups):
            z = score_statistic(plain, family)
            rows["score"] = (z, 0.0, float(special.ndtr(-z)))
        ratio = max(2 * (first.loglik - plain.loglik), 0.0)
        rows["likelihood_ratio"] = (ratio, np.nan, edge_p_value(ratio))
    return rows


def evidence_table(known: dict[str, tuple[float, ...]], posterior: MCMCFit) -> pd.DataFrame:
    rows = dict(known)
    if has_distribution(posterior.solution.model):
        check = posterior.predictive_check(
            1_000 if posterior.n_obs < 20_000 else 200, seed=posterior.seed
        )
        for name, label in (("dispersion", "predictive_dispersion"), ("zeros", "excess_zeros")):
            if name in check.index:
                rows[label] = tuple(check.loc[name, ["observed", "replicated", "p_value"]])
    table = pd.DataFrame.from_dict(rows, "index", float, ["statistic", "expected", "p_value"])
    return table.rename_axis("test")
