"""The model as a user would write it in PyMC, to sample, extend and predict from."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dualglm.arrays import Floats, Tensor
from dualglm.errors import SpecError
from dualglm.mcmc.density.geometry import Geometry, Spread
from dualglm.mcmc.density.posterior import Posterior
from dualglm.mcmc.density.target import with_row_effects
from dualglm.mcmc.export.names import as_stored, exported
from dualglm.mcmc.export.pymc_terms import add_correlated_response, row_effects
from dualglm.mcmc.libraries import density_op, elementwise_op, import_quietly
from dualglm.mcmc.priors.densities import log_student
from dualglm.model.data.columns import Columns
from dualglm.model.data.sources import InMemory
from dualglm.model.families.base import Likelihood
from dualglm.model.families.parameter import MEAN, Parameter
from dualglm.model.model import Model
from dualglm.model.ops import Ops
from dualglm.model.outcomes import Outcomes
from dualglm.results.rowwise.simulation import require_distribution

WHITENED = "beta_whitened"
Addition = Callable[[Any], Tensor] | None


def source_in_memory(model: Model) -> InMemory:
    if not isinstance(model.source, InMemory):
        raise SpecError(
            "A PyMC model holds its data in memory. Give a pandas frame, not partitions."
        )
    return model.source


def model_in(posterior: Posterior, geometry: Geometry, add_to_predictor: Addition = None) -> Any:
    """The geometry whitens the coefficients and gives the starting values."""
    model = posterior.model
    source = source_in_memory(model)
    likelihood, block = with_row_effects(model, model.rows.collect())
    used = source.columns.take(np.searchsorted(source.columns.frame_positions(), block.positions))
    pm = import_quietly("pymc")
    ops = Ops(import_quietly("pytensor.tensor"))
    names = [model.coefficients.names[index] for index in model.coefficients.kept]
    with pm.Model(coords={"coefficient": names, "row": block.positions}, model=None) as made:
        etas = _predictors(pm, model, used, _coefficients(pm, ops, posterior, geometry))
        etas |= {each.kind.name: _auxiliary(pm, ops, posterior, each) for each in geometry.spreads}
        etas[MEAN] += _row_data(pm, "offset", block.offset, 0.0)
        for term in posterior.layout.latent.signal:
            etas[term.predictor] += row_effects(pm, ops, term, block.term_rows[term.key], etas)
        for term in model.row_terms:
            effects = made[term.structure.sd_name] * pm.Normal(f"{term.label}_z", dims="row")
            etas[term.predictor] += pm.Deterministic(term.label, effects, dims="row")
        if add_to_predictor is not None:
            etas[MEAN] += add_to_predictor(source.frame.iloc[block.positions])
        if (noise := model.latent.noise) is not None:
            add_correlated_response(pm, ops, noise, block, etas[MEAN], etas)
            return made
        usual = vars(Outcomes(0.0))
        given = {name: x for name, x in vars(block.outcomes).items() if name != "y"}
        facts = {name: _row_data(pm, name, x, usual[name]) for name, x in given.items()}
        inputs = {each.name: etas[each.name] for each in likelihood.parameters}
        response = _Response(model, likelihood, posterior.temperature, list(inputs), list(facts))
        observed = as_stored(model, block.outcomes.y)
        pm.CustomDist(
            "y", *inputs.values(), *facts.values(), logp=partial(response.log_likelihood, ops),
            random=partial(response.sample), observed=observed, dtype=observed.dtype.name,
            shape=etas[MEAN].shape, dims="row",
        )  # fmt: skip
    return made


def _predictors(pm: Any, model: Model, columns: Columns, beta: Tensor) -> dict[str, Tensor]:
    """The mean's matrix is the data "x", and another formula's "x_" and its name."""
    coefficients = model.coefficients
    values = model.encoder.values(columns)
    has_one_formula = len(model.encoder.codings) == len(model.layout.regressions) == 1
    is_whole = has_one_formula and not model.family.is_categorical
    etas = {}
    for formula, (design, coordinates) in model.encoder.codings.items():
        x = design.matrix(values, slice(None), len(columns)).dense()[:, coordinates.kept]
        axis = "coefficient" if is_whole else f"{formula}_column"
        pm.modelcontext(None).add_coord(axis, [design.names[i] for i in coordinates.kept])
        data = pm.Data("x" if formula == MEAN else f"x_{formula}", x, dims=("row", axis))
        for name in model.layout.of_formula(formula):
            working = coefficients.from_user[model.layout[name].span][:, coefficients.kept]
            # Each column's own coefficient is one of β, or a difference of two.
            selector = np.round(coordinates.to_user[coordinates.kept] @ working)
            etas[name] = pm.math.dot(data, beta if is_whole else pm.math.dot(selector, beta))
    return etas


def _row_data(pm: Any, name: str, values: Floats, usual: float) -> Tensor:
    """Only what varies becomes data, so that `pm.set_data` needs no more than it must."""
    return np.float64(usual) if np.all(values == usual) else pm.Data(name, values, dims="row")


@dataclass(frozen=True)
class _Response:
    """PyMC passes a distribution's inputs by position: the predictors, then the rows' facts."""

    model: Model
    likelihood: Likelihood
    temperature: float
    predictors: list[str]
    facts: list[str]

    def _named(self, y: Tensor, inputs: Sequence[Tensor]) -> tuple[Outcomes, dict[str, Tensor]]:
        count = len(self.predictors)
        rows = Outcomes(y, **dict(zip(self.facts, inputs[count:], strict=True)))
        return rows, dict(zip(self.predictors, inputs[:count], strict=True))

    def log_likelihood(self, ops: Ops, y: Tensor, *inputs: Tensor) -> Tensor:
        rows, etas = self._named(y.astype("float64"), inputs)
        if self.likelihood.is_symbolic:
            each = self.likelihood.log_density(rows, etas, ops)
            each += 0.0 if self.model.scale.is_quasi else self.likelihood.log_constant(rows, ops)
        else:
            each = elementwise_op(self._by_numpy, [*inputs, y], len(self.predictors))
        for wall, inward in self.model.family.walls:
            each = ops.where(inward * (etas[MEAN] - wall) > 0, each, -np.inf)
        return rows.frequencies * each / self.temperature

    @np.errstate(all="ignore")
    def _by_numpy(self, *inputs: Floats) -> list[Floats]:
        rows, etas = self._named(inputs[-1], inputs[:-1])
        value, scores = self.likelihood.scores(rows, etas)
        return [value + self.likelihood.log_constant(rows), *(scores[x] for x in self.predictors)]

    def sample(self, *inputs: Floats, rng: Any = None, size: Any = None) -> Floats:
        require_distribution(self.model, "prediction of new responses")
        family = self.model.family
        rows, etas = self._named(0.0, inputs)
        shape = np.shape(etas[MEAN]) if size is None else tuple(size)
        etas[MEAN] = np.clip(np.broadcast_to(etas[MEAN], shape), *family.predictor_range)
        with np.errstate(all="ignore"):
            fresh = self.likelihood.sample(rows, etas, rng)
        # A vague prior can give counts that no integer holds.
        return as_stored(self.model, np.minimum(fresh, 2.0**62) if family.discrete else fresh)


def _coefficients(pm: Any, ops: Ops, posterior: Posterior, geometry: Geometry) -> Tensor:
    """Return β, whose prior is put on coordinates where the posterior is near a standard normal."""
    prior = posterior.prior.coefficients
    rows = prior.rows @ geometry.root
    at_centre = prior.rows @ geometry.centre - prior.centres

    def log_density(value: Tensor, _: Tensor) -> Tensor:
        return log_student(value.dot(rows.T) + at_centre, prior.df, ops).sum(axis=-1)

    def draw(_: Floats, rng: Any = None, size: Any = None) -> Floats:
        shape = (*(() if size is None else size), len(rows))
        drawn = posterior.prior.draw_coefficients(posterior.model, math.prod(shape[:-1]), rng)
        return np.linalg.solve(geometry.root, drawn - geometry.centre[:, None]).T.reshape(shape)

    moves = pm.CustomDist(
        WHITENED, np.zeros(len(geometry.centre)), logp=log_density, random=draw,
        support_point=lambda variable, size, zeros: zeros, signature="(n)->(n)",
    )  # fmt: skip
    if posterior.model.priors.is_jeffreys:
        working = geometry.centre + pm.math.dot(geometry.root, moves)
        pm.Potential("jeffreys", density_op(prior.with_gradient, working))
    to_user = posterior.model.coefficients.to_user[posterior.model.coefficients.kept]
    beta = to_user @ geometry.centre + pm.math.dot(to_user @ geometry.root, moves)
    return pm.Deterministic("beta", beta, dims="coefficient")


def free_name(posterior: Posterior, kind: Parameter) -> str:
    scale = "logit" if kind.is_fraction else "log"
    if kind.name in posterior.prior.centring.names:
        scale += "_centred"
    return exported(f"{scale}_{kind.name}")


def _auxiliary(pm: Any, ops: Ops, posterior: Posterior, spread: Spread) -> Tensor:
    """Return its free value. The auxiliary itself is a deterministic function of that."""
    kind = spread.kind
    prior = posterior.prior.auxiliaries[kind.name]
    free = pm.CustomDist(
        free_name(posterior, kind),
        np.float64(spread.free(0.0)),
        logp=lambda value, _: prior.log_density(value, ops),
        random=lambda _, rng=None, size=None: prior.sample_free(rng, size),
        support_point=lambda variable, size, start: start,
    )
    if kind.name not in posterior.model.latent.parameters:
        pm.Deterministic(exported(kind.name), kind.value(free, ops))
    return free
