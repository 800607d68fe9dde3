"""What every analysis returns, and the checks that they share."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from dualglm.errors import SpecError, n_rows
from dualglm.mcmc.checks.loo import LEAST_LOO_DRAWS, WORST_PARETO_K, Loo
from dualglm.mcmc.fit import MCMCFit
from dualglm.model.model import Model
from dualglm.model.spec import Spec
from dualglm.report.formats import Presentable
from dualglm.results.fit import Fit
from dualglm.results.rowwise.placing import per_row
from dualglm.results.rowwise.simulation import has_distribution

_LOO_ROWS_ON_PARTITIONS = 5_000

TIE = 2.0
"""Models this close in AIC, or in −2 elpd, are not told apart."""


class Report(Presentable):
    """Print it, show it in a notebook, or `save` it. `table` has its numbers."""

    table: pd.DataFrame
    fits: dict[str, Any]


def require_fit(fit: Any, caller: str) -> Fit:
    if not isinstance(fit, Fit):
        hint = " Fit it first, with dg.fit(spec)." if isinstance(fit, Spec) else ""
        raise SpecError(f"{caller} takes fits, not {type(fit).__name__}.{hint}")
    return fit


def require_same_rows(first: Model, second: Model, caller: str) -> None:
    if first is second or _same_rows(first, second):
        return
    mine, theirs = first.census.n_obs, second.census.n_obs
    how = "different responses" if mine == theirs else f"{mine:,} and {theirs:,} observations"
    remedy = "If gaps dropped different rows, remove those rows first."
    if first.encoder.response.node.text != second.encoder.response.node.text:
        remedy = "Give them one response. To set log(y) beside y, use family='lognormal'."
    raise SpecError(
        f"{caller} needs models of the same rows and response, but {first.formula!r} and "
        f"{second.formula!r} have {how}. {remedy}"
    )


def _same_rows(first: Model, second: Model) -> bool:
    mine, theirs = first.census, second.census
    if mine.n_obs != theirs.n_obs or not np.isclose(mine.checksum, theirs.checksum, 1e-11, 1e-11):
        return False
    in_memory = first.given.in_memory and second.given.in_memory
    if mine.rows != theirs.rows or not in_memory:
        return True
    one, other = _responses(first), _responses(second)
    one_table = first.given.frame.index.equals(second.given.frame.index)
    if one.index.is_unique and other.index.is_unique and one.index.isin(other.index).all():
        other = other.loc[one.index]
    elif one_table and not one.index.equals(other.index):  # Gaps dropped different rows of it.
        return False
    return bool(np.allclose(one, other, rtol=1e-12, atol=0))


def _responses(model: Model) -> pd.Series:
    return per_row(model, lambda block: block.outcomes.y, ["y"])["y"].dropna()


def report_loo(fit: MCMCFit, is_alone: bool = False) -> Loo | None:
    """Models that stand side by side use every row. One alone on partitions takes a sample."""
    usable = has_distribution(fit.solution.model) and fit.solution.draws.shape[1] >= LEAST_LOO_DRAWS
    takes_sample = is_alone and not fit.solution.model.rows.in_memory
    return fit.solution.loo(_LOO_ROWS_ON_PARTITIONS if takes_sample else None) if usable else None


def loo_cautions(loo: Loo | None) -> str:
    """Return any sentences to add to a caption, each with a space before it."""
    if loo is None:
        return ""
    text = ""
    if count := loo.unreliable_rows:
        text += f" LOO is unreliable for {n_rows(count)} (Pareto k above {WORST_PARETO_K})."
    if loo.subsample_se:
        text += f" LOO's elpd is from a random sample of rows, to ± {2 * loo.subsample_se:.2g}."
    return text


def named_fits(fits: Sequence[Any], labelled: dict[str, Any], caller: str) -> dict[str, Any]:
    given = [require_fit(fit, caller) for fit in (*fits, *labelled.values())]
    if not given:
        raise SpecError(f"{caller} needs at least one fit.")
    return dict(zip([*_labels(given[: len(fits)], set(labelled)), *labelled], given, strict=True))


def _labels(fits: list[Fit], taken: set[str]) -> Iterator[str]:
    """Each fit named by whatever sets it apart."""
    traits = [
        (fit.spec.formula, fit.solution.model.name, fit.spec.link, fit.method) for fit in fits
    ]
    telling = [index for index in range(4) if len({each[index] for each in traits}) > 1] or [0]
    for number, each in enumerate(traits):
        label = ", ".join(each[index] for index in telling)
        if label in taken:
            label += f" ({number + 1})"
        taken.add(label)
        yield label
