"""What can pass for extra variance: a wrong mean, and one outlier."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from dualglm.analysis.base import edge_p_value
from dualglm.errors import DualGLMError
from dualglm.mle.fit import MLEFit, fit_mle
from dualglm.mle.inference.statistics import Discrepancy
from dualglm.mle.optimiser.problem import Problem
from dualglm.mle.search.solve import solve
from dualglm.model.data.rows import Block
from dualglm.model.data.sources import InMemory
from dualglm.model.formula.syntax import name_node
from dualglm.model.formula.terms import group_text
from dualglm.model.model import Model
from dualglm.model.spec import Spec, model_of
from dualglm.results.questions.settings import Inputs
from dualglm.results.rowwise.prediction import columns_of
from dualglm.results.rowwise.residuals import pearson_residuals

_MOST_FACTOR_LEVELS = 8
_MOST_EXTRA_TERMS = 30


def _richer_means(spec: Spec) -> Iterator[tuple[str, dict[str, str]]]:
    """Changes to the mean alone, each with a description."""
    variables, inputs = model_of(spec).design.variables, Inputs(model_of(spec))
    numeric = {
        text: columns[0]
        for text, variable in variables.items()
        if variable.levels is None
        and len(columns := columns_of(inputs.model, [variable.node])) == 1
    }
    counts = {
        name: inputs.distinct_count(name, _MOST_FACTOR_LEVELS) for name in set(numeric.values())
    }
    few = {text: name for text, name in numeric.items() if 2 < counts[name] <= _MOST_FACTOR_LEVELS}
    if 0 < len(few) <= _MOST_EXTRA_TERMS:
        names = list(dict.fromkeys(few.values()))
        kind = "factors" if len(names) > 1 else "a factor"
        factors = {text: f"factor({name_node(name).text})" for text, name in few.items()}
        yield f"{' and '.join(names)} as {kind}", {"formula": _rewritten(spec, factors)}
    curves = {
        text: f"poly({text}, 3, raw=TRUE)"
        for text, name in numeric.items()
        if counts[name] > 4 and len(variables[text].suffixes) == 1
    }
    if 0 < len(curves) <= _MOST_EXTRA_TERMS:
        yield "curves for the numeric predictors", {"formula": _rewritten(spec, curves)}
    pairs = math.comb(sum(bool(term.variables) for term in model_of(spec).design.terms), 2)
    if 0 < pairs <= _MOST_EXTRA_TERMS and len(spec.coefficient_names) <= 40:
        yield "two-way interactions", {"formula": _rewritten(spec, {}, crossed=True)}
    if (
        model_of(spec).family.has_trials
        and "exposure" not in model_of(spec).encoder.response.arguments
    ):
        for link in ("logit", "cloglog", "loglog"):
            if link != spec.link:
                yield f"the {link} link", {"link": link}


def _rewritten(spec: Spec, replacements: dict[str, str], crossed: bool = False) -> str:
    """The formula with some variables replaced, or with every two-way interaction."""
    response = model_of(spec).encoder.response
    products = (
        dict.fromkeys(replacements.get(each.node.text, each.node.text) for each in term.variables)
        for term in model_of(spec).design.terms
        if term.variables
    )
    right = " + ".join(dict.fromkeys(":".join(product) for product in products))
    right = f"({right})^2" if crossed else right
    offsets = "".join(f" + offset({node.text})" for node in response.offsets)
    return f"{response.node.text} ~ {right}{offsets}{group_text(spec.formula)}"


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
            spec, ratio = fit.spec, fit.pearson_chi2 / fit.df_resid
            rows[description] = spec.formula, spec.link, fit.deviance, fit.df_resid, ratio, fit.aic
    columns = ["formula", "link", "deviance", "df_resid", "pearson_ratio", "aic"]
    table = pd.DataFrame.from_dict(rows, "index", columns=columns)
    return table.rename_axis("mean").sort_values("aic")


@dataclass(frozen=True)
class Outlier:
    row: str
    response: float
    ratio_without: float


def lone_outlier(plain: MLEFit, mixture: Model | None) -> Outlier | None:
    """Any row that stands far from the rest, and without which they are in order."""
    source, df = plain.solution.model.source, plain.df_resid - 1
    if not isinstance(source, InMemory) or df < 2 or plain.solution.model.layout.groups:
        return None
    residuals, leverage = plain.solution.residuals, plain.solution.leverage

    def worst(block: Block) -> list[tuple[float, int, float]]:
        standardised = residuals.standardised(block, "deviance", leverage(block))
        sizes = np.where(block.outcomes.frequencies == 1, np.nan_to_num(np.abs(standardised)), 0.0)
        return [(sizes[i], block.positions[i], block.outcomes.y[i]) for i in np.argsort(sizes)[-1:]]

    size, position, response = max(plain.solution.model.rows.sum(worst))
    likelihood = plain.solution.model.likelihood
    others = plain.solution.model.rows.transform(
        lambda block: block.take(block.positions != position)
    )
    problem = replace(plain.solution.problem, rows=others)
    try:
        rest = solve(problem)
        mixed = rest if mixture is None else solve(replace(Problem.of(mixture), rows=others))
    except DualGLMError:
        return None

    def pearson(block: Block) -> float:
        etas = rest.parameters.first_etas(block, own_rows=True)
        return block.outcomes.total(pearson_residuals(likelihood, block.outcomes, etas) ** 2)

    gain = 2 * (mixed.value - rest.value)
    totals = Discrepancy(0.0, problem.rows.sum(pearson), plain.solution.totals["kurtosis"])
    # Bonferroni's bound, with the rest's own dispersion, since the worst row was picked by looking.
    stands_out = special.fdtrc(1, df, size**2 / max(1.0, totals.pearson / df)) * plain.n_obs < 0.05
    if stands_out and edge_p_value(gain) > 0.01 and totals.overdispersion_p(df) > 0.01:
        return Outlier(source.columns.frame_row(position), float(response), totals.pearson / df)
    return None
