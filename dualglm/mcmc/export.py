"""A posterior as ArviZ's own container."""

from typing import Any

import numpy as np

from dualglm import limits
from dualglm.errors import SpecError
from dualglm.mcmc.criteria import pointwise_log_likelihood
from dualglm.mcmc.libraries import inference_data
from dualglm.mcmc.posterior import CELLS_IN_CACHE
from dualglm.results.residuals import require_distribution


def to_arviz(fit: Any, log_likelihood: bool, posterior_predictive: bool) -> Any:
    spec = fit.spec
    values = fit._uncertainty.values
    shape = (fit._options.chains, fit._options.draws)
    kept, draws = spec._coordinates.kept, fit._diagnostics.draws
    coords: dict[str, Any] = {"coefficient": [spec.coefficient_names[index] for index in kept]}
    groups = {
        "posterior": {
            "beta": np.moveaxis(draws[kept], 0, -1),
            **{name: draws[-1].copy() for name in fit._names[len(fit._terms) :]},
        },
        "sample_stats": {name: array.copy() for name, array in fit._statistics.items()},
        "log_prior": {"prior": fit._log_priors.reshape(shape)},
    }
    if log_likelihood or posterior_predictive:
        require_distribution(spec, "a pointwise likelihood or prediction")
        if not spec._rows.in_memory:
            raise SpecError("A matrix of draws × rows needs the data in memory. Use loo() instead.")
        limits.check_memory(
            2.0 * len(values) * fit.n_obs, "A matrix of draws × rows", "Use loo() instead."
        )
        block = spec._rows.collect().repeated()
        index = spec._source.frame.index[block.positions]
        coords["row"] = (
            index.to_numpy() if index.is_unique and index.nlevels == 1 else np.arange(len(index))
        )
        groups["observed_data"] = {"y": block.outcomes.y}
    if log_likelihood:
        logs = [
            pointwise_log_likelihood(piece, values)
            for piece in block.pieces(len(values), 4 * CELLS_IN_CACHE)
        ]
        groups["log_likelihood"] = {"y": np.vstack(logs).T.reshape(*shape, -1)}
    if posterior_predictive:
        eta = values.predictor(block.x, block.offset)
        random = np.random.default_rng(fit._options.seed)
        with np.errstate(all="ignore"):
            fresh = values.family.sample(block.outcomes.as_column(), eta, values.auxiliary, random)
        groups["posterior_predictive"] = {"y": fresh.T.reshape(*shape, -1)}
    return inference_data(
        groups, coords, {"beta": ["coefficient"], **({"y": ["row"]} if "row" in coords else {})}
    )
