"""The model as a user would write it in PyMC, to sample, extend and predict from."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from dualglm.arrays import Floats, Tensor
from dualglm.errors import SpecError
from dualglm.mcmc.export import as_stored
from dualglm.mcmc.geometry import Geometry
from dualglm.mcmc.laplace import laplace_geometry
from dualglm.mcmc.libraries import import_quietly
from dualglm.mcmc.posterior import Posterior
from dualglm.mcmc.prior import log_auxiliary_prior, log_student
from dualglm.mcmc.sensitivity import refuse_improper
from dualglm.model.families import Family
from dualglm.model.ops import Ops
from dualglm.model.outcomes import Outcomes
from dualglm.model.sources import InMemory
from dualglm.model.spec import Spec
from dualglm.results.simulation import require_distribution


def build_model(spec: Spec, add_to_predictor: Callable[[Any], Tensor] | None = None) -> Any:
    source, encoder = spec._source, spec._encoder
    if not isinstance(source, InMemory):
        raise SpecError(
            "A PyMC model holds its data in memory. Give a pandas frame, not partitions."
        )
    posterior = Posterior.of(spec)
    refuse_improper(posterior)
    geometry = laplace_geometry(posterior)
    block = spec._rows.collect()
    kept = encoder.coordinates.kept
    block = block.repeated() if spec.observation_effects else block
    used = source.columns.take(np.searchsorted(source.columns.frame_positions(), block.positions))
    x = encoder.design.matrix(encoder.design.values(used), slice(None), len(used)).dense()[:, kept]

    pm = import_quietly("pymc")
    ops = Ops(import_quietly("pytensor.tensor"))
    coords = {
        "coefficient": [spec.coefficient_names[index] for index in kept],
        "row": block.positions,
    }
    with pm.Model(coords=coords, model=None) as model:
        moves = _whitened_coefficients(pm, ops, posterior, geometry)
        forward = encoder.coordinates.to_user[kept]
        coefficients = forward @ geometry.centre + pm.math.dot(forward @ geometry.root, moves)
        beta = pm.Deterministic("beta", coefficients, dims="coefficient")
        auxiliary = _auxiliary(pm, ops, posterior, geometry)
        eta = pm.math.dot(pm.Data("x", x, dims=("row", "coefficient")), beta)
        eta += _row_data(pm, "offset", block.offset, 0.0)
        if spec.observation_effects:
            effects = auxiliary * pm.Normal("effect_z", dims="row")
            eta += pm.Deterministic("effect", effects, dims="row")
        if add_to_predictor is not None:
            eta += add_to_predictor(source.frame.iloc[block.positions])
        fields = [
            _row_data(pm, name, getattr(block.outcomes, name), 1.0)
            for name in ("trials", "weights", "frequencies")
        ]
        pm.CustomDist(
            "y",
            eta,
            auxiliary,
            *fields,
            logp=partial(
                _log_likelihood, _given_effects(spec), posterior.temperature, spec._is_quasi, ops
            ),
            random=partial(_responses, spec),
            observed=(observed := as_stored(spec, block.outcomes.y)),
            dtype=observed.dtype.name,
            shape=eta.shape,
            dims="row",
        )
    return model


def _given_effects(spec: Spec) -> Family:
    """The response's family once any observation effects are part of η."""
    return spec._family.plain if spec.observation_effects else spec._family


def _row_data(pm: Any, name: str, values: Floats, usual: float) -> Tensor:
    """Only what varies becomes data, so that `pm.set_data` needs no more than it must."""
    return np.float64(usual) if np.all(values == usual) else pm.Data(name, values, dims="row")


def _log_likelihood(
    family: Family,
    temperature: float,
    quasi: bool,
    ops: Ops,
    y: Tensor,
    eta: Tensor,
    auxiliary: Tensor,
    *fields: Tensor,
) -> Tensor:
    rows = Outcomes(y.astype("float64"), *fields)
    log_density = family.log_density if quasi else family.log_likelihood
    each = log_density(rows, eta, auxiliary, ops)
    for wall, inward in family.walls:
        each = ops.where(inward * (eta - wall) > 0, each, -np.inf)
    return rows.frequencies * each / temperature


def _responses(
    spec: Spec, eta: Floats, auxiliary: Floats, *fields: Floats, rng: Any = None, size: Any = None
) -> Floats:
    require_distribution(spec, "prediction of new responses")
    family = _given_effects(spec)
    shape = np.shape(eta) if size is None else tuple(size)
    eta = np.clip(np.broadcast_to(eta, shape), *family.predictor_range)
    with np.errstate(all="ignore"):
        fresh = family.sample(Outcomes(0.0, *fields), eta, auxiliary, rng)
    # A vague prior can give counts that no integer holds.
    return as_stored(spec, np.minimum(fresh, 2.0**62) if family.discrete else fresh)


def _whitened_coefficients(pm: Any, ops: Ops, posterior: Posterior, geometry: Geometry) -> Tensor:
    """The prior on β, in coordinates where the posterior is near a standard normal."""
    prior = posterior.prior.coefficients
    rows, at_centre = prior.rows @ geometry.root, prior.rows @ geometry.centre - prior.centres

    def log_density(value: Tensor, _: Tensor) -> Tensor:
        return log_student(value.dot(rows.T) + at_centre, prior.df, ops).sum(axis=-1)

    def draw(_: Floats, rng: Any = None, size: Any = None) -> Floats:
        if len(rows) < len(geometry.centre):
            raise SpecError(
                "A flat prior cannot be drawn from. Use another for a prior predictive check."
            )
        shape = (*(() if size is None else size), len(rows))
        return (rng.standard_t(prior.df, shape) - at_centre) @ np.linalg.inv(rows).T

    return pm.CustomDist(
        "beta_whitened", np.zeros(len(geometry.centre)), logp=log_density, random=draw,
        support_point=lambda variable, size, zeros: zeros, signature="(n)->(n)",
    )  # fmt: skip


def _auxiliary(pm: Any, ops: Ops, posterior: Posterior, geometry: Geometry) -> Tensor:
    kind, prior = geometry.kind, posterior.prior.auxiliary
    if kind is None or prior is None or geometry.constants is None:
        return np.float64(posterior.spec._known_dispersion or 1.0)
    free = pm.CustomDist(
        f"{'logit' if kind.is_fraction else 'log'}_{kind.name}",
        np.float64(kind.power * geometry.constants[0]),
        logp=lambda value, _: log_auxiliary_prior(value, prior.shape, ops),
        random=lambda _, rng=None, size=None: kind.free(prior.sample(rng, size)),
        support_point=lambda variable, size, start: start,
    )
    return pm.Deterministic(kind.name, kind.value(free, ops))
