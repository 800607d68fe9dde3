"""What every analysis returns, and the checks that they share."""

from typing import Any

import numpy as np
import pandas as pd

from dualglm.errors import SpecError
from dualglm.mcmc.fit import MCMCFit
from dualglm.mcmc.loo import LEAST_LOO_DRAWS, Loo
from dualglm.model.sources import InMemory
from dualglm.model.spec import Spec
from dualglm.report.formats import Presentable
from dualglm.results.fit import Fit
from dualglm.results.rowwise import per_row
from dualglm.results.simulation import has_distribution

LOO_ROWS = 2_000
"""Beyond so many rows, a report estimates LOO from a subsample."""


class Report(Presentable):
    """Print it, show it in a notebook, or `save` it. `table` has its numbers."""

    table: pd.DataFrame
    fits: dict[str, Any]


def require_fit(fit: Any, caller: str) -> Fit:
    if not isinstance(fit, Fit):
        hint = " Fit it first, with dg.fit(spec)." * isinstance(fit, Spec)
        raise SpecError(f"{caller} takes fits, not {type(fit).__name__}.{hint}")
    return fit


def require_same_rows(first: Spec, second: Spec, caller: str) -> None:
    if first is second or _same_rows(first, second):
        return
    counts = [spec._census.n_obs for spec in (first, second)]
    how = (
        f"{counts[0]:,} and {counts[1]:,} observations"
        if counts[0] != counts[1]
        else "different responses"
    )
    raise SpecError(
        f"{caller} needs models of the same rows and response, but {first.formula!r} and "
        f"{second.formula!r} have {how}. If gaps dropped different rows, remove those rows first."
    )


def _same_rows(first: Spec, second: Spec) -> bool:
    mine, theirs = first._census, second._census
    if mine.n_obs != theirs.n_obs or not np.isclose(mine.checksum, theirs.checksum, 1e-11, 1e-11):
        return False
    if mine.rows != theirs.rows or not all(
        isinstance(spec._given, InMemory) for spec in (first, second)
    ):
        return True
    one, other = (
        per_row(spec, lambda block: block.outcomes.y, ["y"])["y"].dropna()
        for spec in (first, second)
    )
    if one.index.is_unique and other.index.is_unique and one.index.isin(other.index).all():
        other = other.loc[one.index]
    elif first._given.frame.index.equals(second._given.frame.index) and not one.index.equals(
        other.index
    ):
        return False
    return bool(np.allclose(one, other, rtol=1e-12, atol=0))


def report_loo(fit: MCMCFit) -> Loo | None:
    usable = has_distribution(fit.spec) and fit._draws.shape[1] >= LEAST_LOO_DRAWS
    return fit._loo(LOO_ROWS) if usable else None


def loo_cautions(loo: Loo | None) -> str:
    if loo is None:
        return ""
    text = f" LOO is unreliable for {loo.unreliable_rows} rows (Pareto k above 0.7)." * bool(
        loo.unreliable_rows
    )
    return (
        text
        + f" LOO is estimated from a subsample of rows, to ± {2 * loo.subsample_se:.2g}."
        * bool(loo.subsample_se)
    )
