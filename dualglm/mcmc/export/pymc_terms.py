"""A term in PyMC: normals or a Markov field times the root Λ, or else the response's errors."""

import math
from typing import Any

import numpy as np

from dualglm.arrays import Floats, Tensor
from dualglm.mcmc.export.names import effect_axes, exported, term_name
from dualglm.mcmc.libraries import import_quietly
from dualglm.model.data.rows import Block
from dualglm.model.ops import HALF_LOG_2PI, Ops
from dualglm.model.terms.base import Term
from dualglm.model.terms.rows import UNSEEN, TermRows
from dualglm.model.terms.structure import Values
from dualglm.model.terms.visits import VisitNoise


def _reported_root(pm: Any, ops: Ops, term: Term, free: Values) -> Tensor:
    """Add the term's sds and correlations to the current model, and return its root Λ."""
    values = term.structure.values_of(free, ops)
    for parameter, value in term.structure.reported(values, ops).items():
        pm.Deterministic(exported(parameter), value)
    elements = term.structure.root(values, ops)
    return pm.math.stack([pm.math.stack([np.float64(0) + x for x in row]) for row in elements])


def row_effects(pm: Any, ops: Ops, term: Term, rows: TermRows, free: Values) -> Tensor:
    """Add the term to the current model, and return what it adds to each row's predictor."""
    name = term_name(term)
    axes = effect_axes(term)
    level_axis, column_axis = axes
    pm.modelcontext(None).add_coords(axes)
    values = term.structure.values_of(free, ops)
    root = _reported_root(pm, ops, term, free)
    if term.structure.are_levels_independent:
        normals = pm.Normal(f"{name}_z", dims=tuple(axes))
        u = (normals.T / ops.sqrt(np.float64(0) + term.structure.precision(values, ops).diagonal)).T
    else:
        u = _markov_field(pm, ops, term, values, level_axis)[:, None]
    effects = pm.Deterministic(f"{name}_effect", u.dot(root.T), dims=tuple(axes))
    if rows.codes is None:
        return pm.Data(f"{name}_x", rows.matrix, dims=("row", level_axis)).dot(effects[:, 0])
    in_rows = effects[pm.Data(f"{name}_index", rows.codes, dims="row")]
    if term.width == 1 and np.all(rows.z == 1):
        return in_rows[:, 0]
    return (in_rows * pm.Data(f"{name}_x", rows.z.T, dims=("row", column_axis))).sum(axis=1)


def _markov_field(pm: Any, ops: Ops, term: Term, values: Values, axis: str) -> Tensor:
    """Return u, whose precision between levels is the structure's Q."""
    earlier, later = term.structure.links

    def log_density(u: Tensor, _: Tensor, *parameters: Tensor) -> Tensor:
        precision = term.structure.precision(dict(zip(values, parameters, strict=True)), ops)
        squares = (precision.diagonal * u**2).sum(axis=-1)
        squares += 2 * (precision.linked * u[..., earlier] * u[..., later]).sum(axis=-1)
        return (precision.log_determinant - squares) / 2 - term.levels * HALF_LOG_2PI

    def draw(_: Floats, *parameters: Floats, rng: Any = None, size: Any = None) -> Floats:
        shape = () if size is None else tuple(size)
        drawn = [np.broadcast_to(each, shape).ravel() for each in parameters]
        normals = rng.standard_normal((term.levels, math.prod(shape)))
        return term.correlated(dict(zip(values, drawn, strict=True)), normals).T.reshape(*shape, -1)

    return pm.CustomDist(
        f"{term_name(term)}_z", np.zeros(term.levels), *values.values(), dims=axis,
        logp=log_density, random=draw, support_point=lambda variable, size, zeros, *_: zeros,
        signature=f"(n){',()' * len(values)}->(n)",
    )  # fmt: skip


def add_correlated_response(
    pm: Any, ops: Ops, term: VisitNoise, block: Block, means: Tensor, free: Values
) -> None:
    """Add "y" as a multivariate normal for each subject. Like sets of visits share a covariance."""
    rows = block.term_rows[term.key]
    scales = rows.z.sum(axis=0)
    places = term.places(rows)
    patterns, which = np.unique(places != UNSEEN, axis=0, return_inverse=True)
    which = which.ravel()
    linalg = import_quietly("pytensor.tensor").linalg
    root = _reported_root(pm, ops, term, free)
    covariance = root.dot(root.T) + term.remainder * np.eye(term.width)

    def log_density(y: Tensor, means: Tensor, covariance: Tensor) -> Tensor:
        """A missed visit is given an error of zero and a variance of one, which adds nothing."""
        padded = ((y - means) / scales)[..., np.maximum(places, 0)] * (places != UNSEEN)
        both = patterns[:, :, None] & patterns[:, None, :]
        among = covariance[..., None, :, :] * both + np.eye(term.width) * ~both
        factors = linalg.cholesky(among)
        white = (linalg.inv(factors)[..., which, :, :] * padded[..., None, :]).sum(axis=-1)
        log_pivots = ops.log((factors * np.eye(term.width)).sum(axis=-1))[..., which, :]
        constant = np.log(scales).sum() + len(scales) * HALF_LOG_2PI
        return -(white**2 / 2 + log_pivots).sum(axis=(-2, -1)) - constant

    def draw(means: Floats, covariance: Floats, rng: Any = None, size: Any = None) -> Floats:
        shape = np.shape(means)[:-1] if size is None else tuple(size)
        normals = rng.standard_normal((*shape, term.levels, term.width))
        errors = normals @ np.linalg.cholesky(covariance).mT
        return means + scales * errors[..., rows.codes, rows.z.argmax(axis=0)]

    pm.CustomDist(
        "y", means, covariance, logp=log_density, random=draw, signature="(n),(k,k)->(n)",
        support_point=lambda variable, size, means, _: means, observed=block.outcomes.y,
        dims="row",
    )  # fmt: skip
