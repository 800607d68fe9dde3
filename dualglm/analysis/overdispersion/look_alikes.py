"""What can pass for extra variance: a wrong mean, and one outlier."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pandas as pd
from scipy import special

from dualglm.analysis.overdispersion.evidence import Pearson
from dualglm.analysis.overdispersion.fitter import Fitter
from dualglm.analysis.overdispersion.variants import on_rows, written_terms
from dualglm.errors import DualGLMError
from dualglm.mle.fit import MLEFit
from dualglm.mle.inference.edges import edge_p_value
from dualglm.model.data.rows import Block
from dualglm.model.data.sources import InMemory
from dualglm.model.formula.syntax import name_node
from dualglm.model.formula.terms import group_text
from dualglm.model.spec import Spec, model_of
from dualglm.results.questions.settings import Inputs
from dualglm.results.rowwise.prediction import columns_of

POLYNOMIALS = "curves for the numeric predictors"
_MOST_FACTOR_LEVELS = 8
_MOST_EXTRA_TERMS = 30
_OUTLIER_LEVEL = 0.05
_LEVEL_FOR_THE_REST = 0.01


def _numeric_predictors(spec: Spec) -> dict[str, str]:
    """Return the column behind each numeric variable that has only one, by the variable's text."""
    model = model_of(spec)
    written = {text for term in written_terms(spec) for text in term}
    return {
        text: columns[0]
        for text, variable in model.design.variables.items()
        if variable.levels is None
        and text in written
        and len(columns := columns_of(model, [variable.node])) == 1
    }


def smoothable(spec: Spec) -> dict[str, str]:
    """Return those of them that have many values, and enter the formula only as a line."""
    model = model_of(spec)
    inputs = Inputs(model)
    numeric = _numeric_predictors(spec)
    uses = Counter(
        name
        for term in model.design.terms
        for name in columns_of(model, [each.node for each in term.variables])
    )
    lines = {term[0] for term in written_terms(spec) if len(term) == 1}
    return {
        text: name
        for text, name in islice(numeric.items(), _MOST_EXTRA_TERMS)
        if text in lines
        and uses[name] == len(model.design.variables[text].suffixes) == 1
        and inputs.distinct_count(name, _MOST_FACTOR_LEVELS) > _MOST_FACTOR_LEVELS
    }


def _richer_means(spec: Spec) -> Iterator[tuple[str, dict[str, str]]]:
    """Changes to the mean alone, each with a description."""
    model = model_of(spec)
    inputs = Inputs(model)
    numeric = _numeric_predictors(spec)
    counts = {
        name: inputs.distinct_count(name, _MOST_FACTOR_LEVELS) for name in set(numeric.values())
    }
    few = {text: name for text, name in numeric.items() if 2 < counts[name] <= _MOST_FACTOR_LEVELS}
    if 0 < len(few) <= _MOST_EXTRA_TERMS:
        names = list(dict.fromkeys(few.values()))
        kind = "factors" if len(names) > 1 else "a factor"
        factors = {text: f"factor({name_node(name).text})" for text, name in few.items()}
        yield f"{' and '.join(names)} as {kind}", {"formula": rewritten(spec, factors)}
    curves = {
        text: f"poly({text}, 3, raw=TRUE)"
        for text, name in numeric.items()
        if counts[name] > 4 and len(model.design.variables[text].suffixes) == 1
    }
    if 0 < len(curves) <= _MOST_EXTRA_TERMS:
        yield POLYNOMIALS, {"formula": rewritten(spec, curves)}
    pairs = math.comb(len(written_terms(spec)), 2)
    if 0 < pairs <= _MOST_EXTRA_TERMS and len(spec.coefficient_names) <= 40:
        yield "two-way interactions", {"formula": rewritten(spec, {}, crossed=True)}
    if model.family.has_trials and "exposure" not in model.encoder.response.arguments:
        for link in ("logit", "cloglog", "loglog"):
            if link != spec.link:
                yield f"the {link} link", {"link": link}


def rewritten(spec: Spec, replacements: dict[str, str], crossed: bool = False) -> str:
    """The formula with some variables replaced, or with every two-way interaction."""
    response = model_of(spec).encoder.response
    products = (
        dict.fromkeys(replacements.get(text, text) for text in term) for term in written_terms(spec)
    )
    right = " + ".join(dict.fromkeys(":".join(product) for product in products))
    right = f"({right})^2" if crossed else right
    right = right if model_of(spec).design.has_intercept else f"0 + {right}"
    offsets = "".join(f" + offset({node.text})" for node in response.offsets)
    return f"{response.node.text} ~ {right}{offsets}{group_text(spec.formula)}"


def mean_checks(plain: MLEFit, fitter: Fitter) -> pd.DataFrame:
    """The plain family with richer means, best first. Those that cannot be fitted are left out."""
    rows = {}
    for description, change in _richer_means(plain.spec):
        try:
            fit = fitter.fit(plain.spec.replace(**change, priors="vague"))
        except DualGLMError:
            continue
        is_new = not np.isclose(fit.aic, plain.aic, rtol=1e-9)
        leaves_residuals = fit.df_resid >= max(2, plain.df_resid // 4)
        if is_new and leaves_residuals and fit.n_obs == plain.n_obs:
            pearson = Pearson.of(fit)
            measures = (fit.deviance, pearson.df, pearson.ratio, fit.aic)
            rows[description] = (fit.spec.formula, fit.spec.link, *measures)
    columns = ["formula", "link", "deviance", "df_resid", "pearson_ratio", "aic"]
    table = pd.DataFrame.from_dict(rows, "index", columns=columns)
    return table.rename_axis("mean").sort_values("aic")


@dataclass(frozen=True)
class Outlier:
    row: str
    response: float
    ratio_without: float


def lone_outlier(plain: MLEFit, mixture: MLEFit | None, fitter: Fitter) -> Outlier | None:
    """Any row that stands far from the rest, and without which they are in order."""
    source = plain.solution.model.source
    if not isinstance(source, InMemory) or plain.df_resid < 3:
        return None
    size, position, response = _worst_row(plain)
    others = np.delete(np.arange(len(source.frame)), position)
    try:
        rest = fitter.fit(on_rows(plain.spec, others))
        pearson = Pearson.of(rest)
        # Bonferroni's bound, since the worst row was picked by looking.
        chance = special.fdtrc(1, pearson.df, size**2 / max(1.0, pearson.ratio)) * plain.n_obs
        if not (chance < _OUTLIER_LEVEL and pearson.p_value > _LEVEL_FOR_THE_REST):
            return None
        mixed = rest if mixture is None else fitter.fit(on_rows(mixture.spec, others))
    except DualGLMError:
        return None
    if edge_p_value(2 * (mixed.loglik - rest.loglik)) <= _LEVEL_FOR_THE_REST:
        return None
    return Outlier(source.columns.frame_row(position), float(response), pearson.ratio)


def _worst_row(fit: MLEFit) -> tuple[float, int, float]:
    """Return the largest standardised residual's size, with its row's position and response."""
    solution = fit.solution

    def worst(block: Block) -> list[tuple[float, int, float]]:
        residuals = solution.residuals.standardised(
            block, "deviance", solution.influence.leverage(block)
        )
        sizes = np.where(block.outcomes.frequencies == 1, np.nan_to_num(np.abs(residuals)), 0.0)
        return [(sizes[i], block.positions[i], block.outcomes.y[i]) for i in np.argsort(sizes)[-1:]]

    return max(solution.model.rows.sum(worst))
