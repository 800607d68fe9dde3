"""What a user must know of a likelihood fit."""

from itertools import compress

import numpy as np

from dualglm.arrays import Floats
from dualglm.errors import Note, listing
from dualglm.mle.inference.statistics import Discrepancy
from dualglm.mle.optimiser.optimum import Optimum
from dualglm.model.families.parameter import MEAN
from dualglm.model.likelihoods.zeros import ZERO
from dualglm.model.model import Model
from dualglm.report import numbers
from dualglm.results.uncertainty.estimate import Estimate


def fit_notes(
    model: Model, optimum: Optimum, coefficients: Floats, totals: Discrepancy, df: int
) -> list[Note]:
    found = (
        _separation(model, optimum, coefficients),
        _wall(model, optimum),
        *(_edge(model, optimum, name) for name in edges(model, optimum)),
        _rivals(optimum),
        _saturated(model, df),
        _overdispersion(model, totals, df),
    )
    return [note for note in found if note is not None]


def _separation(model: Model, optimum: Optimum, coefficients: Floats) -> Note | None:
    if optimum.separation is None:
        return None
    names = np.array(model.coefficients.names, object)
    coordinates = model.coefficients
    lost = ~np.isfinite(coefficients)
    lost[coordinates.aliased] = False
    lost &= ~np.isin(coordinates.parameters, edges(model, optimum))
    infinite = names[lost & np.isinf(coefficients)]
    loose = names[lost & np.isnan(coefficients)]
    rows = model.census.rows - optimum.problem.rows.sum(len)
    message = f"The model fits {f'{rows:,}' if rows else 'some'} rows best in a limit"
    message += f", so the estimate is infinite for {listing(infinite)}." if len(infinite) else "."
    if len(loose):
        message += f" The data leave {listing(loose)} undetermined, shown as NaN."
    others = optimum.problem.layout.auxiliaries.items()
    if drifting := [
        n
        for n, each in others
        if np.abs(optimum.separation.unidentified[each.span]).max() > 1e-3
        and not optimum.separation.is_exact
    ]:
        message += f" {listing(drifting)} runs to the end of its range."
    if drifting and not lost.any():
        message = (
            f"The likelihood is highest with {listing(drifting)} at the end of its range, so a "
            f"simpler family would do as well."
        )
        return Note("boundary", message, tuple(drifting))
    remedy = "firth=True, or " if model.takes_firth else ""
    message += (
        " The finite estimates are those of the limit. For finite ones throughout use "
        f"{remedy}priors='weak' with MCMC."
    )
    return Note("separation", message, (*names[lost], *drifting))


def _wall(model: Model, optimum: Optimum) -> Note | None:
    if optimum.wall_rows is None:
        return None
    back = model.coefficients.from_user[: optimum.problem.layout[MEAN].size]
    involved = (
        np.abs(optimum.wall_rows[:, : len(back)] @ back) > 1e-9 * np.linalg.norm(back, axis=0)
    ).any(axis=0)
    involved[model.coefficients.aliased] = False
    terms = tuple(
        name for name, bound in zip(model.coefficients.names, involved, strict=True) if bound
    )
    message = (
        "The maximum puts some fitted means on the edge of their range under the "
        f"{model.family.link} link, which constrains {listing(terms)}. The standard errors take "
        "that constraint as known, so are too small. Use interval(kind='profile'), MCMC, or a "
        "link with no edge."
    )
    return Note("boundary", message, terms)


def edges(model: Model, optimum: Optimum) -> list[str]:
    names = (each.name for each in model.likelihood.kernel.parameters)
    return [name for name in names if name not in optimum.problem.layout.predictors]


def _edge(model: Model, optimum: Optimum, name: str) -> Note:
    coefficients = model.coefficients
    terms = tuple(compress(coefficients.names, np.equal(coefficients.parameters, name)))
    message = (
        f"{name} is estimated as {'infinite' if model.layout[name].parameter.edge else 'zero'}: "
        "the data show no extra variance, and these are the plain "
        f"{optimum.problem.likelihood.title} model's numbers. interval(kind='profile') bounds it."
    )
    if name == ZERO:
        message = (
            "The data need no zero inflation: its chance is estimated as zero, and these are the "
            f"plain {optimum.problem.likelihood.title} model's numbers. Leave zero_inflation out."
        )
    return Note("boundary", message, terms or (name,))


def _rivals(optimum: Optimum) -> Note | None:
    scale = optimum.problem.scale(optimum.value)
    if not optimum.rivals or not scale:
        return None
    if (gap := (optimum.value - max(optimum.rivals)) / scale) > 10:
        return None
    message = (
        "The likelihood has more than one maximum. This is the highest found, and another lies "
        f"about {numbers.significant(gap, 2)} lower in log-likelihood; the standard errors "
        "describe this one only. Consider the family's default link, or a simpler zero part."
    )
    return Note("multiple_maxima", message)


def _saturated(model: Model, df: int) -> Note | None:
    if df > 0:
        return None
    lost = "its fit cannot be tested"
    if model.scale.known is None:
        lost = "the dispersion and standard errors are unknown"
    return Note(
        "saturated",
        f"The model has as many coefficients as observations, so {lost}. Drop a term, or add data.",
    )


def can_be_overdispersed(model: Model) -> bool:
    """Whether the model fixes the variance, and the data are able to contradict it."""
    family = model.family
    fixed = model.likelihood.fixes_variance and model.scale.known is not None
    return fixed and (model.census.grouped or not family.has_trials)


def _overdispersion(model: Model, totals: Discrepancy, df: int) -> Note | None:
    if df <= 0 or not can_be_overdispersed(model) or model.scale.is_quasi:
        return None
    ratio = totals.pearson / df
    if not (ratio > 1.1 and totals.overdispersion_p(df) < 0.01):
        return None
    message = (
        f"The data vary {numbers.significant(ratio)} times as much as the {model.family.name} "
        f"family allows (Pearson's statistic is {numbers.statistic(totals.pearson)} on {df:,} "
        "df), so the intervals are too narrow by a factor of about "
        f"{numbers.significant(ratio**0.5, 2)}. dg.overdispersion(spec) looks for the cause and a "
        "remedy."
    )
    return Note("overdispersion", message)


SANDWICH_CODES = ("few_clusters", "one_cluster")


def sandwich_notes(model: Model, estimate: Estimate, clusters: int) -> list[Note]:
    notes, coordinates = [], model.coefficients
    if 0 < clusters < 10:
        message = (
            f"With only {clusters} clusters, sandwich errors are noisy and tend to be too small."
        )
        notes.append(Note("few_clusters", message))
    errors = estimate.lengths(coordinates.to_user @ estimate.axes[: coordinates.rank])
    if estimate.blind is not None:
        terms, unit = tuple(compress(model.coefficients.names, np.isnan(errors))), "cluster"
        unit = unit if clusters else "row"
        message = (
            f"The model fits some single {unit} with a coefficient of its own, which leaves no "
            f"residual to show that {unit}'s variance. So {listing(terms)} can have no sandwich "
            f"error, and show NaN. Each level of a factor needs several {unit}s."
        )
        notes.append(Note("one_cluster", message, terms))
    return notes
