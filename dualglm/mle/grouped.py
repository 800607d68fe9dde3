"""A fit with group effects: the choice of integration, REML, and the size of Laplace's error."""

from dataclasses import replace
from itertools import compress

import numpy as np

from dualglm.arrays import Floats, Tensor
from dualglm.errors import Note, SpecError, listing
from dualglm.mle.optimiser.problem import Problem
from dualglm.model.design.coordinates import cholesky_root
from dualglm.model.families.parameter import MEAN
from dualglm.model.groups.quadrature import alone, integrate_levels
from dualglm.model.model import Model
from dualglm.report import numbers
from dualglm.results.uncertainty.groups import mode_at, modes_of
from dualglm.results.uncertainty.parameters import Parameters

_FEWEST_NODES = 7


def grouped_problem(model: Model, integration: str | None) -> Problem:
    problem, groups = Problem.of(model), model.layout.groups
    is_scalar = len(groups) == 1 and len(groups[0].columns) == 1
    if integration == "quadrature" and not is_scalar:
        raise SpecError(
            "Quadrature is for one group term with one effect, such as (1 | g). Use "
            "integration='laplace', whose error is measured and noted if it matters."
        )
    by_quadrature = is_scalar and integration != "laplace" and not model.likelihood.is_linear_model
    return replace(problem, nodes=_FEWEST_NODES) if by_quadrature else problem


def linear_errors(model: Model, point: Parameters, root: Floats) -> tuple[Floats, Floats]:
    """A linear model's root, and what Satterthwaite's (1946) degrees of freedom need.

    That is the change in the coefficients' covariance, whitened, along each axis of the other
    parameters' uncertainty. In expectation the two sets are orthogonal.
    """
    size, modes = model.layout[MEAN].size, modes_of(model)

    def information(step: Tensor) -> Floats:
        return mode_at(modes, point.moved(np.reshape(step, (-1, 1)))).information()[:size, :size]

    own = cholesky_root(information(0.0))
    axes, lengths, _ = np.linalg.svd(root[size:], full_matrices=False)
    others = np.pad((axes * lengths)[:, lengths > 1e-12], ((size, 0), (0, 0)))
    steps = 1e-4 / np.maximum(np.abs(others).max(axis=0), 1.0)
    slopes = [
        own.T @ (information(-h * axis) - information(h * axis)) @ own / (2 * h)
        for h, axis in zip(steps, others.T, strict=True)
    ]
    return np.hstack([np.pad(own, ((0, len(root) - size), (0, 0))), others]), np.reshape(
        slopes, (-1, size, size)
    )


def laplace_notes(model: Model, point: Parameters, root: Floats) -> list[Note]:
    """The shift that quadrature over each grouping in turn would make, to first order."""
    layout, mode = model.layout, mode_at(modes_of(model), point)
    slopes, free = np.zeros(layout.size), {n: x[0] for n, x in point.free_auxiliaries.items()}
    for index, group in enumerate(layout.groups):
        if (own := alone(mode, index)) is None:
            continue
        nodes = (
            5
            if model.census.rows > 10_000 or len(group.columns) > 2
            else 25
            if len(group.columns) == 1
            else 11
        )
        with np.errstate(all="ignore"):
            finer, rough = integrate_levels(own, nodes)[1], own.laplace()
            slopes += layout.joined(own.layout.split(finer.vector - rough.vector))
            for kind in group.parameters:
                below, above = (
                    np.array(group.root(free | {kind.name: free[kind.name] + h}), float)
                    for h in (-1e-6, 1e-6)
                )
                slopes[layout[kind.name].span] += (
                    np.vdot(above - below, finer.roots[0] - rough.roots[0]) / 2e-6
                )
    rows = np.vstack([model.coefficients.to_user @ root[: layout.rank], root[layout.rank :]])
    with np.errstate(all="ignore"):
        shifts = np.nan_to_num(np.abs(rows @ (root.T @ slopes)) / np.linalg.norm(rows, axis=1))
    terms = tuple(compress([*model.coefficients.names, *model.auxiliaries], shifts > 0.2))
    is_scalar = len(layout.groups) == 1 and len(layout.groups[0].columns) == 1
    message = (
        f"Laplace's approximation misplaces {listing(terms)} by up to {shifts.max():.2g} standard "
        "errors, because each group has little information. Use "
        + (
            "integration='quadrature'."
            if is_scalar
            else "the posterior, which needs no approximation."
        )
    )
    return [Note("laplace", message, terms)] if terms else []


def boundary_notes(point: Parameters) -> list[Note]:
    found, values = [], {name: each[0] for name, each in point.auxiliaries.items()}
    for group in point.layout.groups:
        free = point.free_auxiliaries
        if pinned := [kind.name for kind in group.parameters if np.isinf(free[kind.name][0])]:
            undefined = [name for name in group.pairs if np.isnan(values[name])]
            stated = numbers.series(f"{name} is estimated as {values[name]:.2g}" for name in pinned)
            message = (
                f"{stated}, which is on a boundary: the data show no more variation between "
                f"levels of {group.group} than that allows. This is common with few groups, and "
                "the standard errors take it as known. interval(kind='profile') or the posterior "
                "bounds it."
            )
            message += f" {listing(undefined)} then has no meaning, and is NaN." * bool(undefined)
            found.append(Note("boundary", message, (*pinned, *undefined)))
    return found
