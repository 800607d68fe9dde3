"""The pairs of nested models that an analysis of deviance tests."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from dualglm.analysis.base import require_same_rows
from dualglm.analysis.nesting import embedding, with_margins
from dualglm.arrays import Floats
from dualglm.errors import FitError, SpecError, warn
from dualglm.mle.fit import MLEFit
from dualglm.mle.optimum import Optimum
from dualglm.mle.problem import Problem
from dualglm.mle.solve import solve
from dualglm.mle.statistics import submodel
from dualglm.model.design import Design
from dualglm.model.families import MixtureFamily
from dualglm.report import numbers
from dualglm.results.description import model_name


@dataclass(frozen=True)
class Step:
    label: str
    df: int
    deviance: float
    df_resid: int
    residual_deviance: float
    score: float = np.nan
    on_edge: bool = False
    """Whether the smaller model is at the edge of an auxiliary parameter's range."""


def term_steps(fit: MLEFit, kind: str, test: str) -> Iterator[Step]:
    """A step for each term of one fit."""
    design, coordinates = fit.spec._design, fit.spec._coordinates
    terms, every = design.terms, frozenset(range(len(design.terms)))

    @cache
    def model(included: frozenset[int]) -> tuple[Optimum | None, Floats]:
        basis = coordinates.span([column for i in sorted(included) for column in design.spans[i]])
        if kind != "type3":
            basis = with_margins(fit.spec, [terms[i] for i in sorted(included)], basis)
        if basis.shape[1] == coordinates.rank:
            return fit._optimum, basis
        try:
            return solve(submodel(fit._problem, basis, fit._uncertainty.auxiliary)), basis
        except FitError as error:
            labels = numbers.series(terms[i].label for i in sorted(included)) or "no terms"
            warn(
                f"The fit itself is sound, but the smaller model with {labels} cannot be fitted, "
                f"so the tests that need it are NaN. {error}"
            )
            return None, basis

    if kind == "type3":
        _warn_of_baselines(design)
    for index, term in enumerate(terms):
        containing = {other for other in every if term.members < terms[other].members}
        if not term.variables or (kind == "drop" and containing):
            continue
        fewer = {"sequential": frozenset(range(index + 1)), "type2": every - containing}
        included = fewer.get(kind, every)
        larger, wide = model(included)
        smaller, narrow = model(included - {index})
        score, df = np.nan, wide.shape[1] - narrow.shape[1]
        if test == "score" and df and smaller is not None:
            score = _score(
                smaller, replace(smaller.problem, basis=wide), smaller.point.coefficients
            )
        left, basis = (larger, wide) if kind == "sequential" else (smaller, narrow)
        yield Step(
            term.label,
            df=df,
            deviance=2 * (larger.value - smaller.value) if larger and smaller else np.nan,
            df_resid=fit.n_obs - basis.shape[1],
            residual_deviance=fit.deviance + 2 * (fit._optimum.value - left.value)
            if left
            else np.nan,
            score=score,
        )


def _warn_of_baselines(design: Design) -> None:
    interacts = any(len(term.variables) > 1 for term in design.terms)
    codings = {variable.contrast for variable in design.variables.values() if variable.levels}
    if interacts and "treatment" in codings:
        warn(
            "With treatment contrasts, a type III test of a main effect is at the other factors' "
            "baselines. Use contrasts='sum'."
        )


def model_step(smaller: MLEFit, larger: MLEFit, test: str) -> Step:
    """The step from one fit to another that contains it."""
    first, second = smaller.spec, larger.spec
    require_same_rows(first, second, "anova")
    on_edge = first._family != second._family and first._family == second._family.plain
    alike = first._family == second._family and first._known_dispersion == second._known_dispersion
    if not (alike or on_edge):
        raise SpecError(
            "These fits are not nested: their families, links or dispersions differ. Use dg.rank."
        )
    embedded = embedding(first, second, smaller._optimum.point.coefficients)
    if embedded is None:
        raise SpecError(
            f"These fits are not nested: {first.formula!r} is not a special case of "
            f"{second.formula!r} with the same weights, trials and offsets. Use dg.rank for "
            "models that are not nested."
        )
    if test == "score" and smaller._optimum.separation is not None:
        raise FitError(
            "The score test does not hold when a smaller model is separated. Use test='lr'."
        )
    if isinstance(second._family, MixtureFamily):
        change = 2 * (larger.loglik - smaller.loglik)
    else:
        change = smaller.deviance - larger.deviance
    return Step(
        f"{second.formula} ({model_name(second)})" if on_edge else second.formula,
        df=larger._n_parameters - smaller._n_parameters,
        deviance=change,
        df_resid=larger.df_resid,
        residual_deviance=larger.deviance,
        score=_score(smaller._optimum, larger._problem, embedded) if test == "score" else np.nan,
        on_edge=on_edge,
    )


def _score(smaller: Optimum, larger: Problem, at: Floats) -> float:
    """Rao's statistic: the larger problem's Newton decrement `at` the smaller one's optimum."""
    if smaller.wall_tolerance:
        raise FitError(
            "The score test does not hold when a smaller model is on a boundary. Use test='lr'."
        )
    point = larger.evaluate(at, larger.held_auxiliary, observed=False)
    return float(point.score @ np.linalg.lstsq(point.information, point.score, rcond=1e-13)[0])
