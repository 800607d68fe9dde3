"""The choice of a rule for integrating out the effects, by the error that is measured."""

from collections.abc import Callable
from itertools import compress
from typing import NamedTuple

import numpy as np

from dualglm.arrays import Floats, Tensor
from dualglm.errors import FitError, Note, listing
from dualglm.mle.optimiser.optimum import Optimum
from dualglm.mle.optimiser.problem import Problem
from dualglm.model.data.rows import Block
from dualglm.model.integration.mode import Mode
from dualglm.model.integration.rules import LAPLACE, QUADRATURE, Rule
from dualglm.model.model import Model
from dualglm.results.uncertainty.effects import FittedEffects

LARGEST_LAPLACE_ERROR = 0.2
"""This is in standard errors."""
_SLIGHT_LAPLACE_ERROR = 0.05
"""A rough rule that finds no more error than this need not be checked by a finer one."""
_ROUGH_RULE = Rule(5, is_a_check=True)
_FINE_RULE = Rule(25, is_a_check=True)
_FINE_RULE_IF_LINKED = Rule(9, is_a_check=True)
_USE_QUADRATURE = "Use integration='quadrature'."
_FREE_STEP = 1e-6

Solver = Callable[..., Optimum]
"""This maximises a problem, and may be given a `start`."""


def problem_for(model: Model, integration: str | None) -> Problem:
    """Return the problem whose effects are integrated out in the way named, or else the usual."""
    is_usual = integration is None and model.latent.is_at_most_one_dimensional
    by_quadrature = (integration == "quadrature" or is_usual) and not model.is_exact
    return Problem.of(model).integrated_by(QUADRATURE if by_quadrature else LAPLACE)


class Integrated(NamedTuple):
    optimum: Optimum
    integration: str | None
    """This is None where the integral is exact."""
    notes: tuple[Note, ...] = ()


def maximise_integrated(
    model: Model, problem: Problem, solve: Solver, integration: str | None
) -> Integrated:
    """Unless `integration` is given, go on from Laplace's answer if its error is large."""
    if model.is_exact:
        return Integrated(solve(problem), None)
    may_go_on = integration is None and bool(model.latent.linked)
    try:
        optimum = solve(problem)
    except FitError as error:
        # With one trial for each effect, Laplace's approximation may have no maximum.
        if may_go_on and (finer := _afresh_by_quadrature(problem, solve)):
            return finer
        if problem.rule != LAPLACE or not problem.modes.has_poles(problem.likelihood):
            raise
        if integration is not None:
            raise FitError(
                "Laplace's approximation has no maximum here, because a group's zeros can be put "
                "down to either part of the model. Use integration='quadrature'."
            ) from error
        return Integrated(solve(problem.integrated_by(QUADRATURE)), QUADRATURE.name)
    if problem.rule != LAPLACE or QUADRATURE.name not in model.latent.integrations:
        return Integrated(optimum, problem.rule.name)
    effects = FittedEffects(model, optimum.parameters)
    errors = _laplace_errors(effects, optimum, _ROUGH_RULE)
    if errors.max() > _SLIGHT_LAPLACE_ERROR:
        fine = _FINE_RULE_IF_LINKED if model.latent.linked else _FINE_RULE
        errors = _laplace_errors(effects, optimum, fine)
    allowed = LARGEST_LAPLACE_ERROR
    if integration is None and effects.modes.has_poles(problem.likelihood):
        allowed = _SLIGHT_LAPLACE_ERROR  # Near a pole the curvature is too sharp, and hides error.
    if errors.max() <= allowed:
        return Integrated(optimum, LAPLACE.name)
    if may_go_on and (finer := _afresh_by_quadrature(problem, solve)):
        return finer
    if integration is None and not may_go_on:
        optimum = solve(problem.integrated_by(QUADRATURE), start=optimum.named)
        return Integrated(optimum, QUADRATURE.name)
    names = [*model.coefficients.names, *model.auxiliaries]
    misplaced = tuple(compress(names, errors > LARGEST_LAPLACE_ERROR))
    size = f"by up to {errors.max():.2g} standard errors"
    remedy = "Quadrature finds no maximum. Use MCMC." if may_go_on else _USE_QUADRATURE
    message = (
        f"Laplace's approximation misplaces {listing(misplaced)} "
        f"{size if np.isfinite(errors.max()) else 'by an unknown amount'}, because each "
        f"{'effect' if model.latent.linked else 'group'} has little information. {remedy}"
    )
    return Integrated(optimum, LAPLACE.name, (Note("laplace", message, misplaced),))


def _afresh_by_quadrature(problem: Problem, solve: Solver) -> Integrated | None:
    """For linked effects Laplace's maximum may be spurious, and so is not taken as a start."""
    try:
        return Integrated(solve(problem.integrated_by(QUADRATURE)), QUADRATURE.name)
    except FitError:
        return None


@np.errstate(all="ignore")
def _laplace_errors(effects: FittedEffects, optimum: Optimum, rule: Rule) -> Floats:
    """Return how far one Newton step by quadrature moves each parameter, in standard errors."""
    model = effects.model
    point = effects.point
    layout = point.layout
    if optimum.root is None or not optimum.root.size or not layout.term_parameters:
        return np.zeros(model.layout.size)
    plain = layout.without_terms
    free = point.first_free
    changes = {}
    for name, term in layout.latent.owners.items():
        below, above = (
            layout.latent.shapes(free | {name: free[name] + step})[term.key]
            for step in (-_FREE_STEP, _FREE_STEP)
        )
        changes[name] = term.key, above.less(below)

    def error_slopes(mode: Mode, block: Block) -> tuple[Floats, Floats]:
        fine, rough = (each.marginal(mode) for each in (rule, LAPLACE))
        scores = {name: fine.scores[name] - rough.scores[name] for name in plain.predictors}
        errors = [x.dot(fine.shapes[key]) - x.dot(rough.shapes[key]) for key, x in changes.values()]
        return plain.gradient(block, scores), np.array(errors) / (2 * _FREE_STEP)

    try:
        in_plain, in_terms = effects.found.sum(error_slopes)
    except np.linalg.LinAlgError:
        return np.full(model.layout.size, np.inf if model.latent.linked else 0.0)
    slopes: dict[str, Tensor] = {
        **plain.split(in_plain),
        **dict(zip(changes, in_terms, strict=True)),
    }
    step = optimum.root.T @ layout.joined(slopes)
    root = model.layout.joined(layout.split(optimum.root))
    rank = model.layout.rank
    rows = np.vstack([model.coefficients.to_user @ root[:rank], root[rank:]])
    return np.nan_to_num(np.abs(rows @ step) / np.linalg.norm(rows, axis=1))
