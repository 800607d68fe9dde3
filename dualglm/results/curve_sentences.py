"""A fit's curves and ridges, put into words."""

import math
from itertools import pairwise

import numpy as np
import pandas as pd

from dualglm.arrays import Floats
from dualglm.model.design.design import Term
from dualglm.report import numbers
from dualglm.results.comparisons import Change, conditions
from dualglm.results.curves import Curve, curves_of
from dualglm.results.labels import Line, plain_name, ratio_name
from dualglm.results.sentences import compared, subject_of
from dualglm.results.solution import Solution

_POINTS = 101
_STEPS_ALONG_AN_AXIS = 20
"""Places are rounded to the power of ten that leaves at least this many steps."""
_MOST_STRETCHES = 4
_MOST_CURVES = 6


def curve_sentences(fit: Solution, level: float) -> list[str]:
    if (table := fit.smooths) is None:
        return []
    p_values = table.get("p_value", pd.Series(0.0, table.index))
    curves = curves_of(fit.model, fit.inference)
    sentences = [
        _about(curve, level, is_flat=p_values[curve.term.key] > 1 - level)
        for curve in curves[:_MOST_CURVES]
    ]
    if unlisted := [curve.term.key for curve in curves[_MOST_CURVES:]]:
        sentences.append(f"For {numbers.series(unlisted)}, see plot('smooths').")
    described = {curve.term.key for curve in curves}
    for key, row in table.drop(index=list(described)).dropna(subset="edf").iterrows():
        sentences.append(
            f"The {row['max_df']:,.0f} coefficients of {key} are shrunk towards zero together, "
            f"which leaves them {row['edf']:.1f} degrees of freedom. ridge_coefficients lists them."
        )
    return sentences


def _about(curve: Curve, level: float, is_flat: bool) -> str:
    model, term = curve.model, curve.term
    if not curve.is_determined:
        return f"The data do not determine the curve {term.key}."
    subject, verb = subject_of(model, term.predictor)
    is_ratio = bool(ratio_name(model, term.predictor))
    where = ""
    if (by := term.by) is not None and by.levels is None:
        subject, verb, is_ratio = f"the coefficient of {term.prefix}{by.node.label}", "is", False
    elif by is not None:
        where = f"where {plain_name(by)} is {by.labels[term.by_column or 0]}, "
    names = numbers.series(axis.node.label for axis in term.axes)
    s = "s" if verb == "is" else ""
    if not curve.stands_alone:
        where += f"going by {term.key} alone, "
    if is_flat:
        return _capitalised(f"{where}{subject} show{s} no clear change with {names}.")
    if len(term.axes) > 1:
        return _capitalised(f"{where}{subject} follow{s} a surface in {names}: see its plot.")
    places, heights = _clear_turns(curve, level)
    if not len(places):
        return _capitalised(f"{where}{subject} show{s} no one clear rise or fall with {names}.")
    shown = [_shown(curve, place) for place in places]
    centres = curve.uncertainty.summarise(heights, level)[:, 0]
    moves = [f"{'rise' if step > 0 else 'fall'}{s}" for step in np.diff(centres)]
    if len(moves) > _MOST_STRETCHES:
        shape = f"rise{s} and fall{s} several times with {names}"
    else:
        later = (
            f", then {move} until {end}" for move, end in zip(moves[1:], shown[2:], strict=True)
        )
        shape = f"{moves[0]} as {names} goes from {shown[0]} to {shown[1]}{''.join(later)}"
    highest, lowest = centres.argmax(), centres.argmin()
    gap = curve.uncertainty.summarise(heights[[highest]] - heights[[lowest]], level)[0, [0, 2, 3]]
    change = Change.between(names, shown[highest], shown[lowest])
    line = Line(term.key, term.predictor, Term((term.axes[0],), (False,)), ("",))
    with np.errstate(over="ignore"):
        values = np.exp(gap) if is_ratio else gap
    pronoun = "it is" if s else "they are"
    size = compared(
        change.opening + conditions(model, line), pronoun, change, values, is_ratio, level
    )
    return f"{_capitalised(f'{where}{subject} {shape}.')} {size}"


def _capitalised(sentence: str) -> str:
    return sentence[0].upper() + sentence[1:]


def _clear_turns(curve: Curve, level: float) -> tuple[Floats, Floats]:
    """Return round places between which the curve clearly rises and falls, and its values there."""
    grid = curve.grid(_POINTS)[0]
    digits = -math.floor(math.log10(np.ptp(grid) / _STEPS_ALONG_AN_AXIS))
    places = np.unique(np.round(grid, digits))
    places = places[(places >= grid[0]) & (places <= grid[-1])]
    values = curve.values(places[None])
    heights = curve.uncertainty.summarise(values, level)[:, 0]
    kept = np.arange(len(places))
    while len(kept := _turning(kept, heights)) > 1:
        steps = curve.uncertainty.summarise(np.diff(values[kept], axis=0), level)
        is_clear = steps[:, 2] * steps[:, 3] > 0
        if is_clear.all():
            return places[kept], values[kept]
        slightest = int(np.where(is_clear, np.inf, np.abs(steps[:, 0])).argmin())
        ends = {0: [0], len(steps) - 1: [len(steps)]}
        kept = np.delete(kept, ends.get(slightest, [slightest, slightest + 1]))
    return places[:0], values[:0]


def _turning(kept: Floats, heights: Floats) -> Floats:
    """Keep the two ends, and the places at which the direction changes."""
    rises = np.diff(heights[kept]) > 0
    turns = [True, *(before != after for before, after in pairwise(rises)), True]
    return kept[turns] if len(kept) > 1 else kept


def _shown(curve: Curve, place: float) -> str:
    if curve.is_date(0):
        return str(pd.Timestamp(place, unit="D").round("s")).removesuffix(" 00:00:00")
    return f"{place + 0.0:.12g}"
