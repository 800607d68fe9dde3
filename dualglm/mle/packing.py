"""An estimate as plain values, by the names of its parameters, which is how a fit saves it."""

from typing import Any

import numpy as np

from dualglm.errors import DataError
from dualglm.mle.inference.statistics import discrepancy
from dualglm.model.model import Model
from dualglm.model.saving import fields_of
from dualglm.results.uncertainty.estimate import Estimate
from dualglm.results.uncertainty.freedom import Freedom
from dualglm.results.uncertainty.limit import Limit, Separation
from dualglm.results.uncertainty.parameters import Parameters


def pack_point(point: Parameters) -> dict[str, Any]:
    separation: Any = point.limit.separation
    if separation is not None:
        saved = fields_of(separation, ("direction", "generators", "is_exact"))
        separation = {**saved, "unidentified": point.layout.split(separation.unidentified)}
    return {
        "parameters": point.layout.split(point.vector),
        "edges": point.edges,
        "effects": dict(point.effects),
        "limit": {"separation": separation, "wall_tolerance": point.limit.wall_tolerance},
    }


def unpack_point(model: Model, saved: dict[str, Any]) -> Parameters:
    joined = model.layout.joined
    if separation := saved["limit"]["separation"]:
        unidentified = joined(separation["unidentified"])
        separation = Separation(**{**separation, "unidentified": unidentified})
    likelihood = model.likelihood
    # A term's parameters go to the edge with the part that the term is in.
    for name in (name for name in saved["edges"] if name not in model.latent.parameters):
        likelihood = likelihood.at_edge(name)
    limit = Limit(separation, saved["limit"]["wall_tolerance"])
    vector = joined(saved["parameters"])
    return Parameters(likelihood, model.layout, vector, limit, saved.get("effects", {}))


def pack_errors(estimate: Estimate) -> dict[str, Any]:
    split = estimate.point.layout.split
    shift = estimate.restricted_shift
    return {
        "root": split(estimate.root),
        "blind": None if estimate.blind is None else split(estimate.blind),
        "df": estimate.df,
        "freedom": estimate.freedom and estimate.freedom.pack(),
        "effect_roots": dict(estimate.effect_roots),
        "effect_axes": estimate.effect_axes,
        "restricted_shift": None if shift is None else split(shift),
    }


def unpack_errors(point: Parameters, saved: dict[str, Any]) -> Estimate:
    joined = point.layout.joined
    blind = saved["blind"] and joined(saved["blind"])
    freedom = Freedom.unpack(saved["freedom"])
    of_effects = saved.get("effect_roots", {}), saved.get("effect_axes", 0)
    shift = joined(saved["restricted_shift"]) if saved.get("restricted_shift") else None
    return Estimate(point, joined(saved["root"]), saved["df"], blind, freedom, *of_effects, shift)


def current_totals(model: Model, point: Parameters, saved: dict[str, float]) -> dict[str, float]:
    """Return saved totals as they are now defined, which those of formats 1 and 2 were not.

    Those formats divided by a dispersion that was fitted jointly, and refitted the variance
    parameters for the null deviance. Without its data, such a fit has NaN for these totals.
    """
    if "scaled_deviance" in saved:
        return saved
    totals = {**saved, "scaled_deviance": saved["deviance"]}
    likelihood = model.likelihood
    is_as_in_r = likelihood.information == "expected" and likelihood.is_orthogonal
    if is_as_in_r:
        return totals
    try:
        now = discrepancy(model, point)
    except DataError:
        return totals | dict.fromkeys(("deviance", "pearson", "null_deviance"), np.nan)
    del totals["null_deviance"]
    return totals | {"deviance": now.deviance, "pearson": now.pearson}
