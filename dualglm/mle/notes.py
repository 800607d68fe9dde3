"""What a user must know of a likelihood fit."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import compress

import numpy as np

from dualglm.arrays import Floats
from dualglm.errors import Note, listing, n_rows
from dualglm.mle.inference.statistics import Discrepancy
from dualglm.mle.optimiser.optimum import Optimum
from dualglm.model.families.parameter import MEAN
from dualglm.model.model import Model
from dualglm.model.modifiers.zeros import ZERO
from dualglm.report import numbers
from dualglm.results.rowwise.simulation import has_distribution
from dualglm.results.uncertainty.estimate import Estimate
from dualglm.results.uncertainty.parameters import Parameters, user_coefficients

SANDWICH_CODES = ("few_clusters", "one_cluster")
_FEW_CLUSTERS = 10
_NOTABLE_RIVAL = 10.0
"""Another maximum is mentioned if its log-likelihood is within this of the highest."""
_NOTABLE_RATIO = 1.1
_NOTABLE_P = 0.01
"""Overdispersion is mentioned if Pearson's ratio and its p-value both pass these."""
_NEGLIGIBLE_SHARE = 1e-9


def fit_notes(
    model: Model, optimum: Optimum, point: Parameters, totals: Discrepancy, df: int
) -> list[Note]:
    """Return a note for each way in which the fit is not an ordinary one."""
    coefficients = user_coefficients(model.coefficients, point)[:, 0]
    notes = (
        _separation(model, optimum, coefficients),
        _wall(model, optimum),
        *(_edge(model, optimum, name) for name in _edges(model, optimum)),
        _rivals(optimum),
        _saturated(model, df),
        _overdispersion(model, totals, df),
        _falling_dose(model, coefficients),
        *_term_edges(point),
        _noiseless(optimum),
    )
    return [note for note in notes if note is not None]


def _separation(model: Model, optimum: Optimum, coefficients: Floats) -> Note | None:
    if optimum.separation is None:
        return None
    names = np.array(model.coefficients.names, object)
    is_lost = ~np.isfinite(coefficients)
    is_lost[model.coefficients.aliased] = False
    is_lost &= ~np.isin(model.coefficients.parameters, _edges(model, optimum))
    drifting = optimum.drifting_auxiliaries
    if drifting and not is_lost.any():
        message = (
            f"The likelihood is highest with {listing(drifting)} at the end of its range. "
            + model.layout[drifting[0]].parameter.at_limit
        )
        return Note("boundary", message, tuple(drifting))
    rows = model.census.rows - optimum.problem.rows.sum(len)
    message = f"The model fits {n_rows(rows) if rows else 'some rows'} best in a limit"
    infinite = names[is_lost & np.isinf(coefficients)]
    message += f", so the estimate is infinite for {listing(infinite)}." if len(infinite) else "."
    if len(undetermined := names[is_lost & np.isnan(coefficients)]):
        message += f" The data leave {listing(undetermined)} undetermined, shown as NaN."
    if drifting:
        message += f" {listing(drifting)} runs to the end of its range."
    remedy = "firth=True, or " if model.takes_firth else ""
    message += (
        " The finite estimates are those of the limit, and a mean or contrast that moves with it "
        f"has no standard error. For finite ones throughout use {remedy}priors='weak' with MCMC."
    )
    return Note("separation", message, (*names[is_lost], *drifting))


def _wall(model: Model, optimum: Optimum) -> Note | None:
    if optimum.wall_rows is None:
        return None
    from_user = model.coefficients.from_user[: optimum.problem.layout[MEAN].size]
    columns = np.abs(optimum.wall_rows[:, : len(from_user)] @ from_user)
    is_constrained = (columns > _NEGLIGIBLE_SHARE * np.linalg.norm(from_user, axis=0)).any(axis=0)
    is_constrained[model.coefficients.aliased] = False
    terms = tuple(compress(model.coefficients.names, is_constrained))
    message = (
        f"The maximum puts some fitted means on a wall, past which the {model.family.link} link "
        f"would take them out of their range. That constrains {listing(terms)}. The textbook "
        "errors take the constraint as known, so are too small: quote the intervals. What rests on "
        "the rows at the wall alone has limits only from interval(kind='profile') or MCMC."
    )
    return Note("boundary", message, terms)


def _edges(model: Model, optimum: Optimum) -> list[str]:
    """Return the parameters that the optimum has on an edge, and so lacks."""
    names = (each.name for each in model.likelihood.kernel.parameters)
    return [name for name in names if name not in optimum.problem.layout.predictors]


def _edge(model: Model, optimum: Optimum, name: str) -> Note:
    coefficients = model.coefficients
    terms = tuple(compress(coefficients.names, np.equal(coefficients.parameters, name)))
    plain = f"these are the plain {optimum.problem.likelihood.title} model's numbers"
    if name == ZERO:
        message = (
            f"The data need no zero inflation: its chance is estimated as zero, and {plain}. "
            "Leave zero_inflation out."
        )
    else:
        kind = model.layout[name].parameter
        message = (
            f"{name} is estimated as {'infinite' if kind.edge else 'zero'}: the data show no "
            f"{kind.excess}, and {plain}. interval(kind='profile') bounds it."
        )
    return Note("boundary", message, terms or (name,))


def _term_edges(point: Parameters) -> Iterator[Note]:
    for term in point.latent.redrawn:  # A curve whose sd is zero is just a straight line.
        values = {name: each[0] for name, each in point.auxiliaries.items()}
        free = point.free_auxiliaries
        names = [each.name for each in term.structure.parameters]
        undefined = [name for name in names if np.isnan(values[name])]
        on_edges = [name for name in names if np.isinf(free[name][0]) and name not in undefined]
        if not on_edges:
            continue
        stated = numbers.series(f"{name} is estimated as {values[name]:.2g}" for name in on_edges)
        meaning = term.boundary_meaning({name: values[name] for name in on_edges})
        message = (
            f"{stated}, which is on a boundary: {meaning} interval(kind='profile') or the "
            "posterior bounds it."
        )
        if undefined:
            message += f" {listing(undefined)} then has no meaning, and is NaN."
        yield Note("boundary", message, (*on_edges, *undefined))


def _noiseless(optimum: Optimum) -> Note | None:
    layout = optimum.problem.layout
    if not optimum.is_noiseless or (noise := layout.replaceable_noise) is None:
        return None
    labels = numbers.series(x.label for x in layout.latent.on([MEAN]) if x.may_replace_noise)
    message = f"{noise.name} is estimated as {'infinite' if noise.without_spread else 'zero'}: "
    if layout.latent.is_penalised:
        message += (
            f"{labels} can fit every row, and the data do not tell noise from effects. The fitted "
            "values equal the responses, so judge the fit by validate(), or use MCMC."
        )
    else:
        message += (
            f"{labels} accounts for all the variation about the mean, as in a regression with "
            "correlated errors. The coefficients and their intervals hold. The fitted values "
            "include the effects, so equal the responses: judge the fit by its standardised or "
            "quantile residuals."
        )
    return Note("boundary", message, (noise.name,))


def _rivals(optimum: Optimum) -> Note | None:
    scale = optimum.problem.scale(optimum.value)
    if not optimum.rivals or not scale:
        return None
    gap = (optimum.value - max(optimum.rivals)) / scale
    if gap > _NOTABLE_RIVAL:
        return None
    remedy = "Consider the family's default link, or a simpler zero part."
    if optimum.problem.family.has_heavy_tails:
        remedy = "They take different rows for outliers, so check the rows with large residuals."
    message = (
        "The likelihood has more than one maximum. This is the highest found, and another lies "
        f"about {numbers.significant(gap, 2)} lower in log-likelihood; the standard errors "
        f"describe this one only. {remedy}"
    )
    return Note("multiple_maxima", message)


def _falling_dose(model: Model, coefficients: Floats) -> Note | None:
    """Doubt a curve that falls from its controls, which the model puts at its foot."""
    slopes = dict(zip(model.coefficients.names, coefficients, strict=True))
    doses = model.encoder.response.doses
    if len(doses) != 1 or not slopes.get(doses[0].label, 0.0) < 0:
        return None
    if not model.rows.sum(lambda block: np.count_nonzero(block.outcomes.is_control)):
        return None
    message = (
        f"The response falls with {doses[0].label}, but the controls are fitted as its floor. If "
        "it counts survivors, model the deaths instead."
    )
    return Note("falling_dose", message, (doses[0].label,))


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
    """Say whether the family fixes the variance, and the data are able to contradict it."""
    is_fixed = model.likelihood.fixes_variance and model.scale.known is not None
    return is_fixed and (model.census.grouped or not model.family.has_trials)


def _varies_only_by_zeros(model: Model) -> bool:
    """Say whether a zero part is all that a count may add to the variance that its mean sets."""
    names = [each.name for each in model.likelihood.parameters]
    return names == [MEAN, ZERO] and model.family.discrete and has_distribution(model)


def _has_given_dispersion(model: Model) -> bool:
    """Say whether the user's own number fixes the variance, and the data can contradict it."""
    if model.scale.is_quasi:
        return can_be_overdispersed(model)
    has_mean_alone = len(model.likelihood.parameters) == 1 and model.latent.noise is None
    return has_mean_alone and not model.likelihood.weights_multiply


def _overdispersion(model: Model, totals: Discrepancy, df: int) -> Note | None:
    known = model.scale.known
    if model.has_sampling_weights:  # The sandwich does not rest on the family's variance.
        return None
    is_given = _has_given_dispersion(model)
    has_zeros = _varies_only_by_zeros(model)
    if df <= 0 or known is None or not (is_given or has_zeros or can_be_overdispersed(model)):
        return None
    scaled = replace(totals, pearson=totals.pearson / known, kurtosis=totals.kurtosis * known)
    ratio = scaled.pearson / df
    if not (ratio > _NOTABLE_RATIO and scaled.overdispersion_p(df) < _NOTABLE_P):
        return None
    if is_given:
        source = "the dispersion that was given allows"
        remedy = "Leave dispersion out to have it estimated, or add the terms that are missing."
    elif has_distribution(model):
        beside = " with its zero part" if has_zeros else ""
        source = f"the {model.family.name} family{beside} allows"
        remedy = "dg.overdispersion(spec) looks for the cause and a remedy."
    else:
        source = f"the {model.family.name} family allows with weights of this size"
        remedy = "fit.robust() gives errors that do not depend on the weights' scale."
    message = (
        f"The data vary {numbers.significant(ratio)} times as much as {source} (Pearson's "
        f"statistic is {numbers.statistic(totals.pearson)} on {df:,} df), so the intervals are "
        f"too narrow by a factor of about {numbers.significant(ratio**0.5, 2)}. {remedy}"
    )
    return Note("overdispersion", message)


def sandwich_notes(model: Model, estimate: Estimate, clusters: int) -> list[Note]:
    """Return the reasons to doubt sandwich errors. `clusters` is zero if there are none."""
    notes = []
    if 0 < clusters < _FEW_CLUSTERS and estimate.freedom is None:
        message = (
            f"With only {clusters} clusters, sandwich errors are noisy and tend to be too small. "
            "Use kind='CR2', which allows for that."
        )
        notes.append(Note("few_clusters", message))
    if estimate.blind is not None:
        coefficients = model.coefficients
        errors = estimate.lengths(coefficients.to_user @ estimate.axes[: coefficients.rank])
        terms = tuple(compress(coefficients.names, np.isnan(errors)))
        unit = "cluster" if clusters else "row"
        message = (
            f"The model fits some single {unit} with a coefficient of its own, which leaves no "
            f"residual to show that {unit}'s variance. So {listing(terms)} can have no sandwich "
            f"error, and show NaN. Each level of a factor needs several {unit}s."
        )
        notes.append(Note("one_cluster", message, terms))
    return notes
