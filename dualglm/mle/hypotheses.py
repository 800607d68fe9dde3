"""Wald tests of linear hypotheses, and tests of goodness of fit."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from dualglm.arrays import Floats
from dualglm.errors import FitError, SpecError
from dualglm.model.formula.syntax import Node, parse
from dualglm.model.rows import Block
from dualglm.model.spec import Spec
from dualglm.results.expressions import evaluate_named, quote_names
from dualglm.results.uncertainty import Estimate


def constraints(spec: Spec, hypothesis: Any) -> tuple[Floats, Floats]:
    """R and q of the hypothesis R β = q, from text, a term's name, a matrix, or (R, q)."""
    names, design = spec.coefficient_names, spec._design
    texts = [hypothesis] if isinstance(hypothesis, str) else hypothesis
    if not (
        isinstance(texts, list | tuple) and texts and all(isinstance(text, str) for text in texts)
    ):
        return _from_matrix(hypothesis, len(names))
    terms = {term.label: span for term, span in zip(design.terms, design.spans, strict=True)}
    aliased, rows = spec._coordinates.aliased, []
    for text in texts:
        if text in terms:
            rows += [
                np.eye(len(names) + 1)[index]
                for index in terms[text]
                if index not in aliased or len(terms[text]) == 1
            ]
            continue
        # Outside backticks, "=" means equality, and a comma separates hypotheses.
        quoted = re.sub(
            r"`[^`]*`|=+",
            lambda found: "==" if found[0][0] == "=" else found[0],
            quote_names(text, names),
        )
        rows += [
            row
            for node in parse(f"c({quoted})").arguments
            for row in _equalities(node, names, text)
        ]
    if not rows:
        raise SpecError(f"The hypothesis {hypothesis!r} constrains no estimated coefficient.")
    return np.array(rows)[:, :-1], -np.array(rows)[:, -1]


def _from_matrix(hypothesis: Any, size: int) -> tuple[Floats, Floats]:
    paired = isinstance(hypothesis, tuple) and len(hypothesis) == 2 and np.ndim(hypothesis[0]) > 0
    try:
        matrix = np.atleast_2d(np.asarray(hypothesis[0] if paired else hypothesis, float))
        values = np.broadcast_to(np.asarray(hypothesis[1] if paired else 0.0, float), len(matrix))
    except (TypeError, ValueError):
        matrix = values = np.zeros((0, 0))
    if matrix.shape[1:] != (size,) or not np.isfinite(matrix).all():
        raise SpecError(
            f"Give a hypothesis as text, such as 'a = b', as a term, or as a matrix with {size} "
            "columns."
        )
    return matrix, values


def _equalities(node: Node, names: list[str], text: str) -> list[Floats]:
    """Each as its gradient and then its value at zero."""
    sides = []
    while node.kind == "infix" and node.value == "==":
        node, right = node.arguments
        sides.append(right)
    size = len(names)
    checks = np.random.default_rng(0).normal(size=(size, 2))
    points = dict(zip(names, np.column_stack([np.eye(size), np.zeros(size), checks]), strict=True))
    values = [evaluate_named(side, points) for side in (node, *sides)]
    rows = []
    for difference in [values[0] - other for other in values[1:]] or values:
        gradient, constant = difference[:size] - difference[size], difference[size]
        if not np.allclose(gradient @ checks + constant, difference[-2:], rtol=1e-9, atol=1e-9):
            raise SpecError(
                f"{text!r} is not a linear equality in the coefficients. For other functions use "
                "estimate()."
            )
        rows.append(np.r_[gradient, constant])
    return rows


def wald_test(spec: Spec, estimate: Estimate, hypothesis: Any) -> pd.Series:
    matrix, values = constraints(spec, hypothesis)
    coordinates, point = spec._coordinates, estimate.centre
    rows = matrix @ coordinates.to_user
    separation = point.limit.separation
    infinite = separation is not None and np.any(
        np.linalg.norm(rows @ separation.unidentified, axis=1)
        > 1e-10 * np.linalg.norm(rows, axis=1)
    )
    if infinite or np.any(matrix[:, coordinates.aliased]):
        raise FitError(
            "The hypothesis involves a coefficient that is infinite or aliased, so has no Wald "
            "test. Use dg.anova."
        )
    gaps = rows @ point.coefficients[:, 0] - values
    spread = rows @ estimate.root[: coordinates.rank]
    errors = np.linalg.norm(spread, axis=1)
    if not np.all(errors > 1e-12 * np.linalg.norm(rows, axis=1) * np.linalg.norm(estimate.root)):
        raise FitError(
            "The hypothesis has no standard error: it is empty, or the fit is saturated or on a "
            "boundary."
        )
    axes, sizes, _ = np.linalg.svd(spread / errors[:, None], full_matrices=False)
    kept = sizes > 1e-10
    along = axes[:, kept].T @ (gaps / errors)
    if not np.allclose(axes[:, kept] @ along, gaps / errors, atol=1e-6, rtol=1e-6):
        raise SpecError(
            "The hypotheses contradict each other, or outnumber the clusters. Remove one."
        )
    df = int(kept.sum())
    chi2 = float(np.sum((along / sizes[kept]) ** 2))
    if np.isfinite(estimate.df):
        result = {
            "statistic": chi2 / df,
            "df": df,
            "df_resid": estimate.df,
            "p_value": special.fdtrc(df, estimate.df, chi2 / df),
        }
        return pd.Series(result, name="F")
    return pd.Series(
        {"statistic": chi2, "df": df, "df_resid": np.inf, "p_value": special.chdtrc(df, chi2)},
        name="chi2",
    )


def goodness_of_fit(
    spec: Spec, estimate: Estimate, statistics: dict[str, float], df: int
) -> pd.DataFrame:
    family, known = estimate.centre.family, spec._known_dispersion
    caution, testable = "", False
    if df <= 0:
        caution = "The model is saturated, so there is nothing to test."
    elif known is None or (
        spec._family.auxiliary is not None and spec._sampled_auxiliary is not None
    ):
        caution = "The variance was estimated from these same residuals, so they cannot test it."
    elif family.has_trials and not spec._census.grouped:
        caution = (
            "With one trial a row these statistics are not chi-squared. Group the rows, or "
            "compare models."
        )
    else:
        testable = True
        caution = _cochran(spec, estimate) if family.discrete else ""
        if not family.discrete and family.auxiliary is None:
            caution = (
                "The chi-squared approximation needs a small dispersion, so is rough for this "
                "family."
            )
    values = np.array(list(statistics.values()))
    table = pd.DataFrame({"statistic": values, "df": df}, pd.Index(list(statistics), name="test"))
    table["ratio"] = values / df if df > 0 else np.nan
    table["p_value"] = special.chdtrc(df, values / (known or 1.0)) if testable else np.nan
    return table.assign(caution=caution)


def _cochran(spec: Spec, estimate: Estimate) -> str:
    """Cochran (1954): no expected count below one, and at most a fifth below five."""
    family = estimate.centre.family
    light = replace(estimate, root=np.zeros((0, 0)))

    def tally(block: Block) -> Floats:
        rows = block.outcomes
        mean = family.mean(light.own_predictor(block), None)
        cells = [mean * rows.trials, (1 - mean) * rows.trials] if family.has_trials else [mean]
        return np.array(
            [
                sum(rows.total(cell * rows.weights < bound) for cell in cells)
                for bound in (1, 5, np.inf)
            ]
        )

    tiny, small, count = spec._rows.sum(tally)
    if not tiny and small <= count / 5:
        return ""
    return (
        f"{small:,.0f} of {count:,.0f} expected counts are below 5, and {tiny:,.0f} below 1, so "
        "by Cochran's rule these p-values are unreliable."
    )
