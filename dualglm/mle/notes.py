"""What a user must know of a likelihood fit."""

from itertools import compress

import numpy as np

from dualglm.arrays import Floats
from dualglm.errors import Note, listing
from dualglm.mle.firth import allows_firth
from dualglm.mle.optimum import Optimum
from dualglm.mle.statistics import Discrepancy
from dualglm.model.spec import Spec
from dualglm.report import numbers
from dualglm.results.uncertainty import Estimate


def fit_notes(
    spec: Spec, optimum: Optimum, coefficients: Floats, totals: Discrepancy, df: int
) -> list[Note]:
    found = (
        _separation(spec, optimum, coefficients),
        _wall(spec, optimum),
        _edge(spec, optimum),
        _rivals(optimum),
        _saturated(spec, df),
        _overdispersion(spec, totals, df),
    )
    return [note for note in found if note is not None]


def _separation(spec: Spec, optimum: Optimum, coefficients: Floats) -> Note | None:
    if optimum.separation is None:
        return None
    names = np.array(spec.coefficient_names, object)
    coordinates = spec._coordinates
    lost = ~np.isfinite(coefficients)
    lost[coordinates.aliased] = False
    infinite = names[lost & np.isinf(coefficients)]
    loose = names[lost & np.isnan(coefficients)]
    rows = spec._census.rows - optimum.problem.rows.sum(len)
    message = f"The model fits {rows:,} rows best in a limit"
    message += f", so the estimate is infinite for {listing(infinite)}." if len(infinite) else "."
    if len(loose):
        message += f" The data leave {listing(loose)} undetermined, shown as NaN."
    remedy = "firth=True, or " if allows_firth(spec) else ""
    message += (
        " The finite estimates are those of the limit. For finite ones throughout use "
        f"{remedy}priors='weak' with MCMC."
    )
    return Note("separation", message, tuple(names[lost]))


def _wall(spec: Spec, optimum: Optimum) -> Note | None:
    if optimum.wall_rows is None:
        return None
    back = spec._coordinates.from_user
    involved = (np.abs(optimum.wall_rows @ back) > 1e-9 * np.linalg.norm(back, axis=0)).any(axis=0)
    involved[spec._coordinates.aliased] = False
    terms = tuple(
        name for name, bound in zip(spec.coefficient_names, involved, strict=True) if bound
    )
    message = (
        f"The maximum puts some fitted means on the edge of their range under the {spec.link} "
        f"link, which constrains {listing(terms)}. The standard errors take that constraint as "
        "known, so are too small. Use interval(kind='profile'), MCMC, or a link with no edge."
    )
    return Note("boundary", message, terms)


def _edge(spec: Spec, optimum: Optimum) -> Note | None:
    kind = spec._family.auxiliary
    if kind is None or optimum.problem.family is spec._family or kind.edge is None:
        return None
    message = (
        f"{kind.name} is estimated as {'infinite' if kind.edge else 'zero'}: the data show no "
        f"extra variance, and these are the plain {optimum.problem.family.name} model's numbers. "
        "interval(kind='profile') bounds it."
    )
    return Note("boundary", message, (kind.name,))


def _rivals(optimum: Optimum) -> Note | None:
    scale = optimum.problem.scale(optimum.value)
    if not optimum.rivals or not scale:
        return None
    if (gap := (optimum.value - max(optimum.rivals)) / scale) > 10:
        return None
    message = (
        "The likelihood has more than one maximum. This is the highest found, and another lies "
        f"about {numbers.significant(gap, 2)} lower in log-likelihood; the standard errors "
        "describe this one only. Consider the family's default link."
    )
    return Note("multiple_maxima", message)


def _saturated(spec: Spec, df: int) -> Note | None:
    if df > 0:
        return None
    lost = "its fit cannot be tested"
    if spec._known_dispersion is None:
        lost = "the dispersion and standard errors are unknown"
    return Note(
        "saturated",
        f"The model has as many coefficients as observations, so {lost}. Drop a term, or add data.",
    )


def can_be_overdispersed(spec: Spec) -> bool:
    """Whether the model fixes the variance, and the data are able to contradict it."""
    family = spec._family
    fixed = family.auxiliary is None and spec._known_dispersion is not None
    return fixed and (spec._census.grouped or not family.has_trials)


def _overdispersion(spec: Spec, totals: Discrepancy, df: int) -> Note | None:
    if df <= 0 or not can_be_overdispersed(spec) or spec._is_quasi:
        return None
    ratio = totals.pearson / df
    if not (ratio > 1.1 and totals.overdispersion_p(df) < 0.01):
        return None
    message = (
        f"The data vary {numbers.significant(ratio)} times as much as the {spec.family} family "
        f"allows (Pearson's statistic is {numbers.statistic(totals.pearson)} on {df:,} df), so "
        f"the intervals are too narrow by a factor of about {numbers.significant(ratio**0.5, 2)}. "
        "dg.overdispersion(spec) looks for the cause and a remedy."
    )
    return Note("overdispersion", message)


SANDWICH_CODES = ("few_clusters", "one_cluster")


def sandwich_notes(spec: Spec, estimate: Estimate, clusters: int) -> list[Note]:
    notes, coordinates = [], spec._coordinates
    if 0 < clusters < 10:
        message = (
            f"With only {clusters} clusters, sandwich errors are noisy and tend to be too small."
        )
        notes.append(Note("few_clusters", message))
    errors = estimate.lengths(coordinates.to_user @ estimate.axes[: coordinates.rank])
    if estimate.blind is not None:
        terms, unit = tuple(compress(spec.coefficient_names, np.isnan(errors))), "cluster"
        unit = unit if clusters else "row"
        message = (
            f"The model fits some single {unit} with a coefficient of its own, which leaves no "
            f"residual to show that {unit}'s variance. So {listing(terms)} can have no sandwich "
            f"error, and show NaN. Each level of a factor needs several {unit}s."
        )
        notes.append(Note("one_cluster", message, terms))
    return notes
