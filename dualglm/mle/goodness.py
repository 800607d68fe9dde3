"""The deviance and Pearson tests of fit, and when their p-values fail."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from dualglm.arrays import Floats
from dualglm.model.rows import Block
from dualglm.model.spec import Spec
from dualglm.results.uncertainty import Estimate


def goodness_of_fit(
    spec: Spec, estimate: Estimate, statistics: dict[str, float], df: int
) -> pd.DataFrame:
    values = np.array(list(statistics.values()))
    table = pd.DataFrame({"statistic": values, "df": df}, pd.Index(list(statistics), name="test"))
    table["ratio"] = values / df if df > 0 else np.nan
    if reason := _why_untestable(spec, df):
        return table.assign(p_value=np.nan, caution=reason)
    p_values = special.chdtrc(df, values / (spec._known_dispersion or 1.0))
    return table.assign(p_value=p_values, caution=_caution(spec, estimate))


def _why_untestable(spec: Spec, df: int) -> str:
    if df <= 0:
        return "The model is saturated, so there is nothing to test."
    if spec._known_dispersion is None or spec._sampled_auxiliary is not None:
        return "The variance was estimated from these same residuals, so they cannot test it."
    if spec._family.has_trials and not spec._census.grouped:
        return (
            "With one trial a row these statistics are not chi-squared. Group the rows, or "
            "compare models."
        )
    return ""


def _caution(spec: Spec, estimate: Estimate) -> str:
    family = estimate.centre.family
    if family.discrete:
        return _cochran(spec, estimate)
    if family.auxiliary is None:
        return (
            "The chi-squared approximation needs a small dispersion, so is rough for this family."
        )
    return ""


def _cochran(spec: Spec, estimate: Estimate) -> str:
    """Cochran (1954): no expected count below one, and at most a fifth below five."""
    family = estimate.centre.family
    light = replace(estimate, root=np.zeros((0, 0)))

    def tally(block: Block) -> Floats:
        rows = block.outcomes
        mean = family.mean(light.own_predictor(block), None)
        cells = [mean * rows.trials, (1 - mean) * rows.trials] if family.has_trials else [mean]
        expected = [cell * rows.weights for cell in cells]
        bounds = (1, 5, np.inf)
        return np.array([sum(rows.total(each < bound) for each in expected) for bound in bounds])

    tiny, small, count = spec._rows.sum(tally)
    if not tiny and small <= count / 5:
        return ""
    return (
        f"{small:,.0f} of {count:,.0f} expected counts are below 5, and {tiny:,.0f} below 1, so "
        "by Cochran's rule these p-values are unreliable."
    )
