"""A commented model file to start from."""

import json
import os
import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dualglm.cli.advice import shell_path
from dualglm.errors import DataError, listing
from dualglm.io.files import check_writable, write_text
from dualglm.io.tables.reading import read_table
from dualglm.model.formula.syntax import name_node
from dualglm.report import numbers
from dualglm.report.text import printable

_RESPONSE_NAMES = ("y", "response", "outcome", "count", "counts", "yield")
_IDENTIFIERS = ("id", "no", "nr", "num", "number", "code", "obs", "row", "index", "#")
"""A name that ends in one of these is an identifier's."""
_UNITS = (
    "plot", "subplot", "block", "rep", "replicate", "site", "subject", "patient", "participant",
    "sample", "record", "animal", "plant", "pot", "unit", "row",
)  # fmt: skip
"""Whole numbers under one of these names only number the units of a study."""
_COUNTS = ("count", "counts", "number", "n", "per")
_MEASUREMENTS = (
    "yield", "weight", "mass", "height", "length", "width", "diameter", "area", "volume",
    "temperature", "pressure", "income", "price", "cost",
)  # fmt: skip
_MEASURES = ("mg", "g", "kg", "lb", "mm", "cm", "km", "ml", "ms", "mmhg")
_MOST_LEVELS = 20
_FEWEST_TO_SHUFFLE = 12
_LEAST_FILLED = 0.5
_OPTIONS = """\
# link = "log"                  # by default, the family's usual link
# trials = "n"                  # the totals of a binomial response
# exposure = "hours"            # time or size at risk, for counts
# weights = "w"                 # prior weights; for repeated rows use frequencies
# reference = { group = "control" }
# observation_effects = true    # a normal effect on each row, for overdispersion
# priors = "weak"               # "vague" by default; or a [priors] table by coefficient

[mcmc]
seed = 1
"""


def _toml(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False)


def _contents(column: pd.Series) -> str:
    if column.dtype.kind in "iuf":
        return f"numbers from {column.min():g} to {column.max():g}"
    levels = column.dropna().astype(str).unique()
    return f"{len(levels)} levels: {', '.join(levels[:4])}{', ...' if len(levels) > 4 else ''}"


def _guess_family(response: pd.Series) -> str:
    values = response.dropna()
    if values.dtype.kind not in "iuf" or values.isin((0, 1)).all():
        return "binomial"
    is_whole = ((values >= 0) & (values % 1 == 0)).all()
    return "poisson" if is_whole and not _is_measurement(str(response.name)) else "gaussian"


def _is_measurement(name: str) -> bool:
    """Say whether a name is that of an amount, whose whole numbers were only rounded."""
    words = _words(name)
    if set(words) & set(_COUNTS):
        return False
    return bool(set(words) & set(_MEASUREMENTS)) or any(word in _MEASURES for word in words[1:])


def _as_numbers(column: pd.Series) -> pd.Series:
    """A column of numbers with a few stray marks, such as "?", is still one of numbers."""
    if not pd.api.types.is_string_dtype(column) or isinstance(column.dtype, pd.CategoricalDtype):
        return column
    numbers = pd.to_numeric(column.astype(object), errors="coerce")
    return numbers if 2 * numbers.count() > column.count() else column


def _words(name: str) -> list[str]:
    """Split a name such as PlotNo or plot_id into its words."""
    return re.findall(r"[^\W\d_]+|#", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def _is_identifier(column: pd.Series) -> bool:
    """Say whether a column labels rows or units, by its name or by running through its numbers."""
    words = _words(str(column.name))
    values = column.dropna()
    is_numeric = column.dtype.kind in "iuf"
    if is_numeric and (values % 1 != 0).any():
        return False
    *kind, last = words or [""]
    if last in _IDENTIFIERS:
        # "Egg number" may be a count, so such a name needs a unit's before it, or no repeats.
        return last in ("id", "code") or values.is_unique or bool(set(kind) & set(_UNITS))
    if not kind and last in _UNITS:
        return is_numeric or values.is_unique
    if not (is_numeric and values.is_unique):
        return False
    is_shuffled = len(values) >= _FEWEST_TO_SHUFFLE and np.ptp(values) == len(values) - 1
    return bool(is_shuffled or (values.diff().iloc[1:] == 1).all())


def _set_aside(table: pd.DataFrame) -> dict[str, str]:
    """Return the columns that a first model should not use, each with the reason."""
    reasons = {}
    for name, column in table.items():
        if column.count() < _LEAST_FILLED * len(column):
            reasons[name] = "mostly empty"
        elif name.lower() not in _RESPONSE_NAMES and _is_identifier(column):
            reasons[name] = "an identifier"
        elif column.dtype.kind not in "iuf" and _MOST_LEVELS < column.nunique():
            reasons[name] = f"{column.nunique():,} levels"
    return reasons


def _about_groups(table: pd.DataFrame, aside: Mapping[str, str]) -> str:
    """Suggest a group term for the first column that is left out although its rows share values."""
    shared = (x for x in aside if 1 < table[x].nunique() <= table[x].count() / 2)
    name = next((x for x in shared if table[x].count() >= _LEAST_FILLED * len(table)), None)
    if name is None:
        return ""
    return f" If rows that share a {name} are alike, add (1 | {name_node(name).text})."


def _guess_formula(table: pd.DataFrame, aside: Collection[str]) -> tuple[str, str]:
    """Return the response and a formula."""
    numeric = [name for name in table if table[name].dtype.kind in "iuf"]
    usable = [name for name in table if name in numeric or table[name].nunique() == 2]
    kept = [name for name in usable if name not in aside]
    named = [name for name in kept if set(_words(name)[:1]) & set(_RESPONSE_NAMES)]
    measured = [name for name in kept if name in numeric and not _is_balanced(table[name])]
    response = [*named, *measured, *kept, *usable, *table][0]
    most_levels = min(_MOST_LEVELS, len(table) // 2)
    varied = [x for x in table if x != response and x not in aside and table[x].nunique() > 1]
    predictors = [x for x in varied if x in numeric or table[x].nunique() <= most_levels]
    terms = " + ".join(name_node(name).text for name in predictors[:8])
    return response, f"{name_node(response).text} ~ {terms or 1}"


def _is_balanced(column: pd.Series) -> bool:
    """A column whose values all recur equally often was set by the design, not measured."""
    counts = column.value_counts()
    return bool(counts.min() == counts.max() > 1)


def write_template(
    data: str, out: str | None, formula: str | None, family: str | None, reading: dict[str, Any]
) -> str:
    """Write the file, never over another, and say what was done."""
    source = Path(data).expanduser()
    table = read_table(source, **reading).rename(columns=str)
    as_read = table.loc[:, ~table.columns.duplicated()]
    table = as_read.apply(_as_numbers)
    strays = {name: as_read[name][table[name].isna()].dropna().unique() for name in table}
    target = check_writable(out or source.with_suffix(".toml"))
    if target.exists():
        raise DataError(
            f"{str(target)!r} already exists. Remove it, or choose another name with --out."
        )
    aside = _set_aside(table)
    response, guessed = _guess_formula(table, aside)
    named = (formula or "").partition("~")[0].strip(" `")
    keys = {
        "title": source.stem,
        "data": Path(os.path.relpath(source.resolve(), target.parent)).as_posix(),
        "formula": formula or guessed,
        "family": family or _guess_family(table[named if named in table else response]),
    }
    summaries = (printable(f"{name}: {_contents(table[name])}") for name in table.columns[:200])
    lines = [
        "# Check the formula and the family, which are guesses. Then: dualglm compare "
        f"{printable(shell_path(target.name))}",
        "#",
        *(f"# {summary[:96]}" for summary in summaries),
        "",
        *_assignments(keys),
        _OPTIONS,
    ]
    if reading:
        lines += ["[read]", *_assignments(reading), ""]
    write_text(target, "\n".join(lines))
    cautions = (
        f" {name!r} has {listing(texts, 3)} among its numbers: if that means missing, list it as "
        "na under [read]."
        for name, texts in strays.items()
        if len(texts)
    )
    left_out = [f"{name!r} ({reason})" for name, reason in aside.items() if name != response]
    about = ""
    if left_out and not formula:
        about = f" It leaves out {numbers.series(left_out)}.{_about_groups(table, aside)}"
    return f"Wrote {target}. Check its formula and family.{about}{''.join(cautions)}"


def _assignments(values: dict[str, Any]) -> list[str]:
    return [f"{key} = {_toml(value)}" for key, value in values.items()]
