"""The pairs of nested models that an analysis of deviance tests."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dualglm.analysis.anova.hypotheses import Hypothesis, Nested
from dualglm.analysis.anova.submodels import Submodel, Submodels, deviance_at
from dualglm.analysis.nesting import Columnspace, Embedding, embedding
from dualglm.arrays import Floats
from dualglm.errors import FitError, SpecError, listing, warn
from dualglm.mle.maximum import Maximum
from dualglm.mle.optimiser.optimum import Optimum
from dualglm.mle.optimiser.problem import Problem
from dualglm.model.families.parameter import MEAN
from dualglm.model.model import Model
from dualglm.results.description import all_formulas


@dataclass(frozen=True)
class Step:
    label: str
    df: int
    gain: Callable[[], float]
    """Gives twice the rise in the maximised kernel. That may cost a fit, which F tests spare."""
    deviance: float
    """The fall in the deviance, in the family's own units."""
    df_resid: int
    residual_deviance: float
    score: float = np.nan
    edge: str = ""
    """This is the kind of test, if the smaller model is at the edge of a parameter's range."""
    hypothesis: Hypothesis | None = None
    """This is None unless the two models differ in their coefficients alone."""
    refits_variances: bool = True


def term_steps(fit: Maximum, kind: str, test: str) -> Iterator[Step]:
    """A step for each term of one fit, with the model's other formulas left whole."""
    for formula in fit.model.encoder.codings:
        yield from _steps_within(fit, Columnspace(fit.model, formula), kind, test)
    yield from _group_steps(fit)


def _steps_within(fit: Maximum, space: Columnspace, kind: str, test: str) -> Iterator[Step]:
    for term, smaller, larger in Submodels(fit, space).pairs(kind):
        df = smaller.left_out - larger.left_out
        score = np.nan
        if test == "score" and df and (optimum := smaller.optimum) is not None:
            wider = replace(optimum.problem, basis=larger.basis)
            score = _score(optimum, wider, optimum.point.vector)
        if space.formula == "dispersion":
            fall = _gain(smaller, larger) * fit.family_dispersion
        else:
            fall = smaller.deviance - larger.deviance
        shown = larger if kind == "sequential" else smaller
        yield Step(
            term.label if space.formula == MEAN else f"{larger.owners[0]}~{term.label}",
            df=df,
            gain=partial(_gain, smaller, larger),
            deviance=fall,
            df_resid=fit.df_resid + shown.left_out,
            residual_deviance=shown.deviance,
            score=score,
            hypothesis=Hypothesis(fit, {space.formula: Nested(space, smaller.basis, larger.basis)}),
            refits_variances=not fit.problem.likelihood.held_in_tests,
        )


def _gain(smaller: Submodel, larger: Submodel) -> float:
    return 2 * (larger.value - smaller.value)


def _variance_names(fit: Maximum) -> list[str]:
    """The names of a fit's auxiliaries and of its dispersion formula's coefficients."""
    coefficients, predicted = fit.model.coefficients, fit.model.layout.of_formula("dispersion")
    pairs = zip(coefficients.names, coefficients.parameters, strict=True)
    return [*fit.model.auxiliaries, *(name for name, owner in pairs if owner in predicted)]


def _group_steps(fit: Maximum) -> Iterator[Step]:
    """Each effect is dropped from the whole model, but for an intercept that has a slope on it."""
    groups = "linked" if fit.model.latent.linked else "group"
    for term in fit.model.latent:
        for column, held in term.structure.simpler():
            gain = fit.loss_from_holding(held)
            yield Step(
                term.prefix + term.written(column),
                df=len(held),
                gain=partial(float, gain),
                deviance=gain * fit.family_dispersion,
                df_resid=fit.df_resid,
                residual_deviance=np.nan,
                edge="curve" if term.is_penalised else groups,
            )


def model_step(smaller: Maximum, larger: Maximum, largest: Maximum, test: str) -> Step:
    """The step from one fit to another that contains it, in a series that ends at `largest`."""
    first, second = smaller.model, larger.model
    extra = [
        each for each in second.likelihood.parameters if each.name not in first.layout.predictors
    ]
    on_edge = bool(extra) and all(each.edge is not None for each in extra)
    if any(second.layout[each.name].size > 1 for each in extra) and on_edge:
        warn(
            "The larger model's extra slopes have no meaning in the smaller one, so this p-value "
            "is only a guide. Compare them with dg.rank too."
        )
    simpler = second.likelihood
    for each in extra if on_edge else ():
        simpler = simpler.at_edge(each.name)
    is_joint = larger.problem.is_joint
    _require_nested_terms(first, second)
    mine, theirs = (set(each.layout.term_parameters) for each in (first, second))
    on_edge |= not mine >= second.latent.sd_sizes.keys()
    same_scale = first.scale.known == second.scale.known or (is_joint and first.scale.is_profiled)
    same_family = first.likelihood.title == simpler.title
    if not (same_scale and same_family and first.family.link == simpler.family.link):
        raise SpecError(
            "These fits are not nested: their families, links or dispersions differ. Use dg.rank."
        )
    embedded = embedding(first, second)
    if embedded is None:
        raise SpecError(
            f"These fits are not nested: {first.formula!r} is not a special case of "
            f"{second.formula!r} with the same weights, trials and offsets. Use dg.rank for "
            "models that are not nested."
        )
    if test == "score" and smaller.optimum.separation is not None:
        raise FitError(
            "The score test does not hold when a smaller model is separated. Use test='lr'."
        )
    fall = smaller.totals["deviance"] - larger.totals["deviance"]
    if largest.problem.is_joint:
        gain = 2 * (larger.loglik - smaller.loglik)
    else:
        gain = smaller.totals["scaled_deviance"] - larger.totals["scaled_deviance"]
    if is_joint and _variance_names(smaller) == _variance_names(larger):
        fall = deviance_at(larger.uncertainty.centre, smaller, {}) - larger.totals["deviance"]
    elif is_joint:
        fall = gain * larger.family_dispersion
    score = np.nan
    if test == "score":
        origin, basis = embedded[MEAN]
        score = _score(
            smaller.optimum, larger.problem, origin + basis @ smaller.optimum.named[MEAN]
        )
    df = larger.n_parameters - smaller.n_parameters
    return Step(
        all_formulas(second) + ("" if second.name == first.name else f" ({second.name})"),
        df=df,
        gain=partial(float, gain),
        deviance=fall,
        df_resid=larger.df_resid,
        residual_deviance=larger.totals["deviance"],
        score=score,
        edge="step" if on_edge else "",
        hypothesis=None if extra or mine != theirs else _between(larger, embedded, df),
    )


def _require_nested_terms(first: Model, second: Model) -> None:
    if lacking := set(first.layout.term_parameters) - set(second.layout.term_parameters):
        raise SpecError(
            f"These fits are not nested: {second.formula!r} lacks {listing(sorted(lacking))}. Use "
            "dg.rank."
        )
    bases = {term.key: term.level_values for term in second.latent.penalised}
    for term in first.latent.penalised:
        if term.level_values != bases[term.key]:
            raise SpecError(
                f"These fits are not nested: their terms {term.key} have different knots or "
                "columns. Give a curve the same k in both, or use dg.rank."
            )


def _between(larger: Maximum, embedded: dict[str, Embedding], df: int) -> Hypothesis | None:
    """Return the hypothesis that leaves the smaller model, if constraints on coefficients do."""
    layout = larger.model.layout
    parts = {}
    count = 0
    for formula, (_, coordinates) in larger.model.encoder.codings.items():
        if formula in embedded:
            narrow = embedded[formula].basis
        elif coordinates.level is not None:  # The smaller model has a constant in its place.
            narrow = coordinates.level[:, None]
        else:
            return None
        parts[formula] = Nested(Columnspace(larger.model, formula), narrow, np.eye(len(narrow)))
        count += len(layout.of_formula(formula)) * (len(narrow) - narrow.shape[1])
    origin = layout.joined({MEAN: embedded[MEAN].origin})[: layout.rank]
    return Hypothesis(larger, parts, origin) if count == df else None


def _score(smaller: Optimum, larger: Problem, at: Floats) -> float:
    """Rao's statistic: the larger problem's Newton decrement `at` the smaller one's optimum."""
    if smaller.wall_tolerance:
        raise FitError(
            "The score test does not hold when a smaller model is on a boundary. Use test='lr'."
        )
    point = larger.evaluate(at, observed=False)
    return float(point.score @ np.linalg.lstsq(point.information, point.score, rcond=1e-13)[0])
