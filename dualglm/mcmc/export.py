"""A posterior as ArviZ's own container."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dualglm import limits
from dualglm.arrays import Floats
from dualglm.errors import SpecError
from dualglm.mcmc.libraries import inference_data
from dualglm.mcmc.likelihood import CELLS_IN_CACHE, pointwise_log_likelihood
from dualglm.model.rows import Block
from dualglm.model.spec import Spec
from dualglm.results.simulation import require_distribution

if TYPE_CHECKING:
    from dualglm.mcmc.fit import MCMCFit


def to_arviz(fit: "MCMCFit", log_likelihood: bool, posterior_predictive: bool) -> Any:
    spec, values = fit.spec, fit._uncertainty.values
    shape = (fit._options.chains, fit._options.draws)
    kept, draws = spec._coordinates.kept, fit._diagnostics.draws
    coords: dict[str, Any] = {"coefficient": [spec.coefficient_names[index] for index in kept]}
    dims = {"beta": ["coefficient"]}
    groups = {
        "posterior": {"beta": np.moveaxis(draws[kept], 0, -1)},
        "sample_stats": {name: array.copy() for name, array in fit._statistics.items()},
        "log_prior": {"prior": fit._log_priors.reshape(shape)},
    }
    if spec._sampled_auxiliary is not None:
        groups["posterior"][spec._sampled_auxiliary.name] = draws[-1].copy()
    if log_likelihood or posterior_predictive:
        block, coords["row"] = _labelled_rows(spec, len(values))
        groups["observed_data"], dims["y"] = {"y": as_stored(spec, block.outcomes.y)}, ["row"]
    if log_likelihood:
        pieces = block.pieces(len(values), 4 * CELLS_IN_CACHE)
        logs = np.vstack([pointwise_log_likelihood(piece, values) for piece in pieces])
        groups["log_likelihood"] = {"y": logs.T.reshape(*shape, -1)}
    if posterior_predictive:
        eta, random = values.predictor(block.x, block.offset), np.random.default_rng(fit.seed)
        with np.errstate(all="ignore"):
            fresh = values.family.sample(block.outcomes.as_column(), eta, values.auxiliary, random)
        groups["posterior_predictive"] = {"y": as_stored(spec, fresh.T.reshape(*shape, -1))}
    return inference_data(groups, coords, dims)


def _labelled_rows(spec: Spec, draws: int) -> tuple[Block, Floats]:
    """A row for each observation, if there is room for that many values of each."""
    require_distribution(spec, "a pointwise likelihood or prediction")
    if not spec._rows.in_memory:
        raise SpecError("A matrix of draws × rows needs the data in memory. Use loo() instead.")
    cells = 2.0 * draws * spec._census.n_obs
    limits.check_memory(cells, "A matrix of draws × rows", "Use loo() instead.")
    block = spec._rows.collect().repeated()
    index = spec._source.frame.index[block.positions]
    labels = index.to_numpy()
    if labels.dtype == object:  # netCDF holds numbers, plain dates and text.
        labels = np.array(list(map(str, index)), object)
    usable = pd.Index(labels).is_unique and index.nlevels == 1
    return block, labels if usable else np.arange(len(index))


def as_stored(spec: Spec, responses: Floats) -> Floats:
    """ArviZ takes only integers for discrete data."""
    whole = spec._family.discrete and not spec._family.quasi and np.all(responses < 2.0**63)
    return responses.astype(np.int64) if whole else responses
