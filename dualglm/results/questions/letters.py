"""The compact letter display: means that share a letter are not shown to differ."""

from itertools import combinations
from string import ascii_letters

import numpy as np
import pandas as pd

from dualglm.arrays import Integers
from dualglm.errors import SpecError
from dualglm.report import numbers
from dualglm.results.questions.means import LevelMeans
from dualglm.results.questions.scales import restated
from dualglm.results.uncertainty.measures import NATURAL

_MOST_MEANS = 200
_MOST_GROUPS_IN_PASSING = 1_000
_TOO_MANY = "too many to read as letters. Use pairwise(), or compare fewer levels."


def with_letters(table: pd.DataFrame, means: LevelMeans) -> pd.DataFrame:
    """Add letters to a table of means, which are compared on the scale of their intervals."""
    if len(table) > _MOST_MEANS:
        raise SpecError(f"There are {len(table):,} means, and over {_MOST_MEANS} are {_TOO_MANY}")
    uncertainty, level = means.question.uncertainty, means.question.level
    comparable = np.flatnonzero(table["se"].notna())
    rising = comparable[np.argsort(table["estimate"].to_numpy()[comparable], kind="stable")]
    pairs = np.array(list(combinations(range(len(rising)), 2)), int).reshape(-1, 2)
    if len(pairs):
        with np.errstate(all="ignore"):
            values = uncertainty.centre.interval_scale.forward(means.values[rising])
        lower, upper = uncertainty.contrasts(values, pairs, level, NATURAL, "tukey").T[2:4]
        pairs = pairs[(lower > 0) | (upper < 0)]
    groups = letter_groups(len(rising), pairs)
    if len(groups) > len(ascii_letters):
        raise SpecError(f"These means fall into {len(groups)} groups, {_TOO_MANY}")
    letters = [""] * len(table)
    for letter, group in zip(ascii_letters, groups, strict=False):
        for member in group:
            letters[rising[member]] += letter
    words = (
        "Means that share no letter differ, by simultaneous "
        f"{numbers.percent(level)} intervals for all pairs. Sharing one does not show that they "
        "are equal."
    )
    if len(comparable) < len(table):
        words += " A mean with no standard error is not compared, and has no letter."
    return restated(table.assign(letters=letters), table, words)


def letter_groups(count: int, differing: Integers) -> list[list[int]]:
    """Return the largest sets with no differing pair, by insertion and absorption (Piepho 2004)."""
    groups = {frozenset(range(count))}
    for first, second in differing.tolist():
        broken = {group for group in groups if first in group and second in group}
        groups -= broken
        halves = {group - {member} for group in broken for member in (first, second)}
        groups |= {half for half in halves if not any(half <= group for group in groups)}
        if len(groups) > _MOST_GROUPS_IN_PASSING:
            raise SpecError(f"These means fall into overlapping groups, {_TOO_MANY}")
    return sorted(map(sorted, groups))
