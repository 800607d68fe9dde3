"""The evidence for extra variance, and for its look-alikes: a wrong mean, and one outlier."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from dualglm.analysis.anova import edge_p_value
from dualglm.errors import DualGLMError
from dualglm.mcmc.fit import MCMCFit
from dualglm.mle.fit import MLEFit
from dualglm.mle.fitting import fit_mle
from dualglm.mle.solve import solve
from dualglm.mle.statistics import Discrepancy
from dualglm.model.families import Family, MixtureFamily
from dualglm.model.formula.syntax import name_node
from dualglm.model.rows import Block
from dualglm.model.sources import InMemory
from dualglm.model.spec import Spec
from dualglm.results.prediction import columns_of
from dualglm.results.residuals import pearson_residuals
from dualglm.results.settings import Inputs
from dualglm.results.simulation import has_distribution

_MOST_FACTOR_LEVELS = 8
_MOST_EXTRA_TERMS = 30


def pearson_p(plain: MLEFit) -> float:
    totals = Discrepancy(plain.deviance, plain.pearson_chi2, plain._totals["kurtosis"])
    return totals.overdispersion_p(plain.df_resid)


def score_statistic(plain: MLEFit, family: MixtureFamily) -> float:
    """Dean's (1992) standard normal statistic, adjusted by the leverages for the fitted mean."""
    estimate, leverage = plain._uncertainty, plain._leverage

    def sums(block: Block) -> Any:
        rows, eta = block.outcomes, estimate.own_predictor(block)
        inflation = family.inflation(rows, eta) * np.isfinite(eta)
        score = (
            rows.weights * family.edge_score(rows, eta) * np.isfinite(eta)
            + leverage(block) * inflation / 2
        )
        return np.array(
            [
                rows.total(score),
                rows.total(rows.weights * inflation * (inflation + family.has_trials) / 2),
            ]
        )

    score, information = plain.spec._rows.sum(sums)
    return float(score / np.sqrt(information))


def evidence_table(plain: MLEFit, posterior: MCMCFit, mixtures: dict[str, MLEFit]) -> pd.DataFrame:
    df = plain.df_resid
    rows = {
        "pearson_ratio": (plain.pearson_chi2 / df, 1.0, pearson_p(plain)),
        "deviance_ratio": (plain.deviance / df, 1.0, np.nan),
    }
    first = next(iter(mixtures.values()), None)
    if first is not None and isinstance(family := first.spec._family, MixtureFamily):
        if not first.spec.observation_effects:
            z = score_statistic(plain, family)
            rows["score"] = (z, 0.0, float(special.ndtr(-z)))
        ratio = max(2 * (first.loglik - plain.loglik), 0.0)
        rows["likelihood_ratio"] = (ratio, np.nan, edge_p_value(ratio))
    if has_distribution(plain.spec):
        check = posterior.predictive_check(
            1_000 if plain.n_obs < 20_000 else 200, seed=posterior.seed
        )
        for name, label in (("dispersion", "predictive_dispersion"), ("zeros", "excess_zeros")):
            if name in check.index:
                rows[label] = tuple(check.loc[name, ["observed", "replicated", "p_value"]])
    return pd.DataFrame.from_dict(
        rows, "index", float, ["statistic", "expected", "p_value"]
    ).rename_axis("test")


def _richer_means(spec: Spec) -> Iterator[tuple[str, dict[str, str]]]:
    """Changes to the mean alone, each with a description."""
    encoder, inputs = spec._prepared.encoder, Inputs(spec)
    terms = [term for term in encoder.design.terms if term.variables]
    numeric = {
        text: columns[0]
        for text, variable in encoder.design.variables.items()
        if variable.levels is None and len(columns := columns_of(spec, [variable.node])) == 1
    }

    def formula(replacements: dict[str, str], crossed: bool = False) -> dict[str, str]:
        parts = (
            dict.fromkeys(replacements.get(v.node.text, v.node.text) for v in term.variables)
            for term in terms
        )
        right = " + ".join(dict.fromkeys(":".join(part) for part in parts))
        offsets = "".join(f" + offset({node.text})" for node in encoder.response.offsets)
        right = f"({right})^2" if crossed else right
        return {"formula": f"{encoder.response.node.text} ~ {right}{offsets}"}

    counts = {
        name: inputs.distinct_count(name, _MOST_FACTOR_LEVELS) for name in set(numeric.values())
    }
    few = {text: name for text, name in numeric.items() if 2 < counts[name] <= _MOST_FACTOR_LEVELS}
    if 0 < len(few) <= _MOST_EXTRA_TERMS:
        names = " and ".join(dict.fromkeys(few.values()))
        kind = "factors" if len(set(few.values())) > 1 else "a factor"
        yield (
            f"{names} as {kind}",
            formula({text: f"factor({name_node(name).text})" for text, name in few.items()}),
        )
    curved = [
        text
        for text, name in numeric.items()
        if counts[name] > 4 and len(encoder.design.variables[text].suffixes) == 1
    ]
    if 0 < len(curved) <= _MOST_EXTRA_TERMS:
        yield (
            "curves for the numeric predictors",
            formula({text: f"poly({text}, 3, raw=TRUE)" for text in curved}),
        )
    if (
        0 < len(terms) * (len(terms) - 1) / 2 <= _MOST_EXTRA_TERMS
        and len(spec.coefficient_names) <= 40
    ):
        yield "two-way interactions", formula({}, crossed=True)
    for link in ("logit", "cloglog", "loglog") if spec._family.has_trials else ():
        if link != spec.link and "exposure" not in encoder.response.arguments:
            yield f"the {link} link", {"link": link}


def mean_checks(plain: MLEFit) -> pd.DataFrame:
    """The plain family with richer means, best first. Those that cannot be fitted are left out."""
    rows = {}
    for description, change in _richer_means(plain.spec):
        try:
            fit = fit_mle(plain.spec.replace(**change, priors="vague"))
        except DualGLMError:
            continue
        same = np.isclose(fit.aic, plain.aic, rtol=1e-9)
        if fit.df_resid >= max(2, plain.df_resid // 4) and not same:
            rows[description] = (
                fit.spec.formula,
                fit.spec.link,
                fit.deviance,
                fit.df_resid,
                fit.pearson_chi2 / fit.df_resid,
                fit.aic,
            )
    columns = ["formula", "link", "deviance", "df_resid", "pearson_ratio", "aic"]
    return (
        pd.DataFrame.from_dict(rows, "index", columns=columns)
        .rename_axis("mean")
        .sort_values("aic")
    )


@dataclass(frozen=True)
class Outlier:
    row: str
    response: float
    ratio_without: float


def lone_outlier(plain: MLEFit, mixture: Family | None) -> Outlier | None:
    """Any row that stands far from the rest, and without which they are in order."""
    source, df = plain.spec._source, plain.df_resid - 1
    if not isinstance(source, InMemory) or df < 2:
        return None
    residuals, leverage = plain._residuals, plain._leverage

    def worst(block: Block) -> list[tuple[float, int, float]]:
        sizes = np.nan_to_num(
            np.abs(residuals.standardised(block, "deviance", leverage(block)))
        ) * (block.outcomes.frequencies == 1)
        return [(sizes[i], block.positions[i], block.outcomes.y[i]) for i in np.argsort(sizes)[-1:]]

    size, position, response = max(plain.spec._rows.sum(worst))
    family = plain.spec._family
    problem = replace(
        plain._problem,
        rows=plain.spec._rows.transform(lambda block: block.take(block.positions != position)),
    )
    try:
        rest = solve(problem)
        gain = (
            0.0
            if mixture is None
            else 2 * (solve(replace(problem, family=mixture)).value - rest.value)
        )
    except DualGLMError:
        return None

    def pearson(block: Block) -> float:
        eta = rest.limit.apply(
            family, block.x, block.predictor(rest.point.coefficients), own_rows=True
        )
        return block.outcomes.total(pearson_residuals(family, block, eta, None) ** 2)

    totals = Discrepancy(0.0, problem.rows.sum(pearson), plain._totals["kurtosis"])
    # Bonferroni's bound, with the rest's own dispersion, since the worst row was picked by looking.
    stands_out = special.fdtrc(1, df, size**2 / max(1.0, totals.pearson / df)) * plain.n_obs < 0.05
    if stands_out and edge_p_value(gain) > 0.01 and totals.overdispersion_p(df) > 0.01:
        return Outlier(source.columns.frame_row(position), float(response), totals.pearson / df)
    return None
