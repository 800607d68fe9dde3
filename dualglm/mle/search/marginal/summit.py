"""From the top of an ascent to the parameters there, with a root of their covariance."""

from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np
from scipy import linalg

from dualglm.arrays import Floats, Mask
from dualglm.errors import FitError
from dualglm.mle.optimiser.optimum import Optimum
from dualglm.mle.optimiser.problem import Point
from dualglm.mle.search.drift import flat_axes
from dualglm.mle.search.marginal.ascent import Ascent
from dualglm.model.data.rows import Block
from dualglm.results.uncertainty.limit import Separation
from dualglm.results.uncertainty.linear import covariance_root

_LARGEST_SD = 60.0
_NOISE = 1e-7
_LEAST_SCALED_CURVATURE = 1e-7
_STEP = 1e-7


def _coordinates(ascent: Ascent) -> Floats:
    """Return the top's coordinates, with any that cannot be told from an edge put on it."""
    plain, places = np.split(ascent.position.coordinates, [ascent.surface.plain.dimension])
    return np.append(plain, np.where(ascent.on_edges, ascent.nearest_edges, places))


def located(ascent: Ascent, separation: Separation | None) -> Optimum:
    """Return the optimum without its covariance."""
    surface = ascent.surface
    top = ascent.position
    vector = surface.vector(_coordinates(ascent), top.mode)
    point = Point(vector, top.value, top.gradient, ascent.information, noise=_NOISE, observed=True)
    problem = surface.problem.integrated_by(surface.rule)
    return Optimum(problem, point, ascent.history, ascent.converged, separation)


def measured(ascent: Ascent, separation: Separation | None) -> Optimum:
    """Return the optimum with its covariance, and with any limit towards which it has drifted."""
    surface = ascent.surface
    # A profile's constraint may ask for a huge sd, though the whole model has a maximum.
    is_constrained = surface.problem.basis is not None and separation is None
    if not (is_constrained or surface.problem.held):
        _refuse_runaway_sds(ascent)
    plain = surface.plain
    flat = flat_axes(plain, surface.plain_information(ascent.position), 1.0)
    if flat.shape[1] and separation is None:
        unidentified = surface.problem.layout.joined(plain.layout.split(plain.expand(flat)))
        direction = flat.T @ ascent.position.coordinates[: plain.dimension]
        separation = Separation(unidentified, direction, None, is_exact=False)
    in_plain = linalg.null_space(flat.T) if flat.size else np.eye(plain.dimension)
    in_terms = np.eye(len(surface.axes))[:, _are_informed(ascent)]
    root = _root(ascent, linalg.block_diag(in_plain, in_terms))
    return replace(located(ascent, separation), root=root)


def _refuse_runaway_sds(ascent: Ascent) -> None:
    """Judge each sd at the rows, since an intercept's is large if a slope's origin is far off."""
    problem = ascent.surface.problem
    for term in problem.layout.latent.redrawn if problem.family.link.unitless else ():
        root = ascent.position.mode.shapes[term.key].root
        largest = max(problem.rows.sum(partial(_largest_sd, term.key, root)))
        if largest > _LARGEST_SD or term is ascent.surface.runaway(ascent.position):
            raise FitError(
                f"The likelihood keeps rising as the sd for {term.key!r} grows, as when the "
                "response never varies within a group. Analyse one row for each group, or use MCMC."
            )


def _largest_sd(key: str, root: Floats, block: Block) -> list[float]:
    return [float(np.abs(root.T @ block.term_rows[key].z).max(initial=0.0))]


def _are_informed(ascent: Ascent) -> Mask:
    """Say which of the terms' parameters are off their edges, and have a meaning."""
    surface = ascent.surface
    on_edges = set(compress(surface.axes, ascent.on_edges))
    held_at_zero = {name for name, free in surface.problem.held.items() if free == -np.inf}
    zeros = (on_edges | held_at_zero) & surface.problem.layout.latent.sd_sizes.keys()
    undefined = {name for term in surface.searches for name in term.structure.undefined(zeros)}
    return np.array([name not in on_edges | undefined for name in surface.axes], bool)


def _root(ascent: Ascent, basis: Floats) -> Floats:
    """Return a root of the parameter vector's covariance, within a basis of the coordinates."""
    surface = ascent.surface
    root = basis @ covariance_root(basis.T @ ascent.information @ basis, _LEAST_SCALED_CURVATURE)

    top = _coordinates(ascent)
    size = surface.plain.dimension
    layout = surface.problem.layout
    slopes = np.zeros((layout.size, len(surface.axes)))
    for index, step in enumerate(_STEP * np.eye(len(top))[size:]):
        above, below = (surface.vector(top + x, ascent.position.mode) for x in (step, -step))
        with np.errstate(invalid="ignore"):
            slopes[:, index] = np.nan_to_num((above - below) / (2 * _STEP), posinf=0.0, neginf=0.0)
    in_plain = surface.plain.layout.split(surface.plain.expand(root[:size]))
    return layout.joined(in_plain) + slopes @ root[size:]
