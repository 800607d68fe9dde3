"""Quick tests of the residuals, which say whether a series or a curve is worth a fit."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dualglm.analysis.overdispersion.groupings import f_test, unexplained
from dualglm.analysis.overdispersion.look_alikes import smoothable
from dualglm.arrays import Floats
from dualglm.mle.fit import MLEFit
from dualglm.model.formula.syntax import name_node
from dualglm.model.spec import model_of

_DEGREE = 4
_SOME_EVIDENCE = 0.05
_STRONG_EVIDENCE = 0.002
_ROW = "row"


class Series(NamedTuple):
    changes: dict[str, Any]
    along: str
    """This names the ordering in words."""
    tries: int


def likely_series(fit: MLEFit) -> Series | None:
    """Return the ar1() that the residuals most call for. Rows may first need to be numbered."""
    model = model_of(fit.spec)
    if not model.rows.in_memory:
        return None
    check = fit.solution.serial_check
    times = check.along_times
    if times and times[0].p_value < _SOME_EVIDENCE:
        ordering = times[0].ordering
        formula = f"{fit.spec.formula} + ar1({ordering.subject})"
        return Series({"formula": formula}, ordering.in_words, len(times))
    if check.found is None or check.grouping is not None:
        return None
    changes: dict[str, Any] = {}
    if (name := check.sort_key) is None:
        frame = model.given.frame
        name = _ROW
        while name in frame.columns:
            name += "_"
        changes["data"] = frame.assign(**{name: np.arange(len(frame))})
    changes["formula"] = f"{fit.spec.formula} + ar1({name_node(name).text})"
    return Series(changes, check.found.ordering.in_words, len(times) + 1)


def likely_curves(fit: MLEFit) -> tuple[list[str], int]:
    """Return the predictors whose residuals plainly bend, or else one that may; and the tries."""
    candidates = smoothable(fit.spec)
    if not candidates:
        return [], 0
    check = fit.solution.serial_check
    p_values = {
        text: _bend_p_value(check.table.column(name), check.residuals, check.counts)
        for text, name in candidates.items()
    }
    best = min(p_values, key=p_values.__getitem__)
    plain = [text for text, p in p_values.items() if p < _STRONG_EVIDENCE / len(p_values)]
    if not plain and p_values[best] < _SOME_EVIDENCE:
        return [best], len(p_values)
    return plain, len(p_values)


def _bend_p_value(column: pd.Series, residuals: Floats, counts: Floats) -> float:
    """Regress the residuals, which have no line left in them, on a polynomial in the ranks."""
    places = 2 * column.rank().to_numpy(float) / len(column) - 1
    left = unexplained(residuals, np.polynomial.legendre.legvander(places, _DEGREE), counts)
    return f_test(counts @ residuals**2 - left, _DEGREE - 1, left, counts.sum() - _DEGREE - 1)
