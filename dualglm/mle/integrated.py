"""A fit that has terms: how their effects are integrated out, and what is worth saying of that."""

from itertools import compress
from typing import NamedTuple

import numpy as np

from dualglm.arrays import Floats, Tensor
from dualglm.errors import FitError, Note, SpecError, listing
from dualglm.mle.optimiser.newton import Settings
from dualglm.mle.optimiser.optimum import Optimum
from dualglm.mle.optimiser.problem import Problem
from dualglm.mle.search.solve import solve
from dualglm.model.data.rows import Block
from dualglm.model.design.coordinates import cholesky_root
from dualglm.model.families.parameter import MEAN
from dualglm.model.integration.information import information, shares_of
from dualglm.model.integration.mode import Mode
from dualglm.model.integration.rules import LAPLACE, QUADRATURE, Rule
from dualglm.model.model import Model
from dualglm.report import numbers
from dualglm.results.uncertainty.effects import FittedEffects
from dualglm.results.uncertainty.marginal import found_at, modes_of, needs_laplace
from dualglm.results.uncertainty.parameters import Parameters

LARGEST_LAPLACE_ERROR = 0.2
"""This is in standard errors."""
_SLIGHT_LAPLACE_ERROR = 0.05
"""A rough rule that finds no more error than this need not be checked by a finer one."""
_ROUGH_RULE = Rule(5, is_a_check=True)
_FINE_RULE = Rule(25, is_a_check=True)
_FINE_RULE_IF_LINKED = Rule(9, is_a_check=True)
_USE_QUADRATURE = "Use integration='quadrature'."
_FREE_STEP = 1e-6
_NO_ERROR = 1e-12
_INFORMATION_STEP = 2e-3


def problem_for(model: Model, integration: str | None) -> Problem:
    """Return the problem whose effects are integrated out in the way named, or else the usual."""
    by_quadrature = integration == "quadrature" or not (integration or needs_laplace(model))
    rule = QUADRATURE if by_quadrature and not model.is_linear else LAPLACE
    return Problem.of(model).integrated_by(rule)


class Integrated(NamedTuple):
    optimum: Optimum
    integration: str | None
    """This is None where the integral is exact."""
    notes: list[Note]


def maximise_integrated(model: Model, settings: Settings, integration: str | None) -> Integrated:
    """Unless `integration` is given, go on from Laplace's answer if its error is large."""
    takes_quadrature = any(term.can_go_beyond_laplace for term in model.latent)
    if integration == "quadrature" and not takes_quadrature:
        raise SpecError("Quadrature is for groups, series and maps. Use integration='laplace'.")
    problem = problem_for(model, integration)
    may_go_on = integration is None and bool(model.latent.linked) and not model.is_linear
    try:
        optimum = solve(problem, settings)
    except FitError as error:
        # With one trial for each effect, Laplace's approximation may have no maximum.
        if may_go_on and (finer := _afresh_by_quadrature(problem, settings)):
            return finer
        if problem.rule != LAPLACE or not problem.modes.has_poles(problem.likelihood):
            raise
        if integration is not None:
            raise FitError(
                "Laplace's approximation has no maximum here, because a group's zeros can be put "
                "down to either part of the model. Use integration='quadrature'."
            ) from error
        return Integrated(solve(problem.integrated_by(QUADRATURE), settings), QUADRATURE.name, [])
    if model.is_linear:
        return Integrated(optimum, None, [])
    if problem.rule != LAPLACE or not takes_quadrature:
        return Integrated(optimum, problem.rule.name, [])
    errors = _laplace_errors(model, optimum, _ROUGH_RULE)
    if errors.max() > _SLIGHT_LAPLACE_ERROR:
        fine = _FINE_RULE_IF_LINKED if model.latent.linked else _FINE_RULE
        errors = _laplace_errors(model, optimum, fine)
    if errors.max() <= LARGEST_LAPLACE_ERROR:
        return Integrated(optimum, LAPLACE.name, [])
    if may_go_on and (finer := _afresh_by_quadrature(problem, settings)):
        return finer
    if integration is None and not may_go_on:
        optimum = solve(problem.integrated_by(QUADRATURE), settings, optimum.named)
        return Integrated(optimum, QUADRATURE.name, [])
    names = [*model.coefficients.names, *model.auxiliaries]
    misplaced = tuple(compress(names, errors > LARGEST_LAPLACE_ERROR))
    size = f"by up to {errors.max():.2g} standard errors"
    remedy = "Quadrature finds no maximum. Use MCMC." if may_go_on else _USE_QUADRATURE
    message = (
        f"Laplace's approximation misplaces {listing(misplaced)} "
        f"{size if np.isfinite(errors.max()) else 'by an unknown amount'}, because each "
        f"{'effect' if model.latent.linked else 'group'} has little information. {remedy}"
    )
    return Integrated(optimum, LAPLACE.name, [Note("laplace", message, misplaced)])


def _afresh_by_quadrature(problem: Problem, settings: Settings) -> Integrated | None:
    """For linked effects Laplace's maximum may be spurious, and so is not taken as a start."""
    try:
        return Integrated(solve(problem.integrated_by(QUADRATURE), settings), QUADRATURE.name, [])
    except FitError:
        return None


@np.errstate(all="ignore")
def _laplace_errors(model: Model, optimum: Optimum, rule: Rule) -> Floats:
    """Return how far one Newton step by quadrature moves each parameter, in standard errors."""
    point = optimum.parameters
    layout = point.layout
    if optimum.root is None or not optimum.root.size or not layout.term_parameters:
        return np.zeros(model.layout.size)
    plain = layout.without_terms
    free = {name: each[0] for name, each in point.free_auxiliaries.items()}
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
        in_plain, in_terms = FittedEffects(model, point).found.sum(error_slopes)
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


def linear_errors(model: Model, point: Parameters, root: Floats) -> tuple[Floats, Floats]:
    """Return a linear model's root, and what Satterthwaite's (1946) degrees of freedom need.

    That is the change in the coefficients' covariance, whitened, along each axis of the other
    parameters' uncertainty. In expectation the two sets are orthogonal.
    """
    modes = modes_of(model, point)
    in_mean = model.layout.without(model.layout.predictors.keys() - {MEAN})
    size = in_mean.size

    may_lack_noise = model.latent.may_replace_noise

    def in_part(mode: Mode, block: Block) -> Floats:
        if may_lack_noise:
            return shares_of(mode, block.x.dense()).information
        return information(mode, in_mean, block)

    def information_at(step: Tensor) -> Floats:
        return found_at(modes, point.moved(np.reshape(step, (-1, 1)))).sum(in_part)

    of_mean = cholesky_root(information_at(0.0))
    axes, lengths, _ = np.linalg.svd(root[size:], full_matrices=False)
    others = np.pad((axes * lengths)[:, lengths > _NO_ERROR], ((size, 0), (0, 0)))
    steps = _INFORMATION_STEP / np.maximum(np.abs(others).max(axis=0), 1.0)
    slopes = [
        of_mean.T @ (information_at(-h * axis) - information_at(h * axis)) @ of_mean / (2 * h)
        for h, axis in zip(steps, others.T, strict=True)
    ]
    whole = np.hstack([np.pad(of_mean, ((0, len(root) - size), (0, 0))), others])
    return whole, np.reshape(slopes, (-1, size, size))


def boundary_notes(point: Parameters) -> list[Note]:
    values = {name: each[0] for name, each in point.auxiliaries.items()}
    free = point.free_auxiliaries
    notes = []
    for term in point.latent.redrawn:  # A curve whose sd is zero is just a straight line.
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
        notes.append(Note("boundary", message, (*on_edges, *undefined)))
    return notes


def noiseless_notes(optimum: Optimum) -> list[Note]:
    layout = optimum.problem.layout
    if not optimum.is_noiseless or (noise := layout.replaceable_noise) is None:
        return []
    labels = numbers.series(x.label for x in layout.latent.on([MEAN]) if x.may_replace_noise)
    if layout.latent.is_penalised:
        message = (
            f"{noise.name} is estimated as {'infinite' if noise.without_spread else 'zero'}: "
            f"{labels} can fit every row, and the data do not tell noise from effects. The fitted "
            "values equal the responses, so judge the fit by validate(), or use MCMC."
        )
        return [Note("boundary", message, (noise.name,))]
    message = (
        f"{noise.name} is estimated as {'infinite' if noise.without_spread else 'zero'}: {labels} "
        "accounts for all the variation about the mean, as in a regression with correlated errors. "
        "The coefficients and their intervals hold. The fitted values include the effects, so "
        "equal the responses: judge the fit by its standardised or quantile residuals."
    )
    return [Note("boundary", message, (noise.name,))]
