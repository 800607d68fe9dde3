"""Fitting a model to many sets of simulated responses."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from dualglm.arrays import Floats
from dualglm.errors import DualGLMError, FitError
from dualglm.mle.fit import MLEFit
from dualglm.mle.fitting import maximise
from dualglm.model.data.rows import Block, MemoryRows
from dualglm.model.model import Model
from dualglm.model.outcomes import Outcomes
from dualglm.model.spec import Spec, model_of

_SECONDS_WORTH_WORKERS = 10
_BATCH = 10

_Result = TypeVar("_Result")


def with_responses(model: Model, block: Block, outcomes: Outcomes) -> Model:
    """The model with other responses. Only its rows change, so it serves for fitting alone."""
    rows, count = MemoryRows([replace(block, outcomes=outcomes)]), len(block)
    return replace(model, rows=rows, census=replace(model.census, n_obs=count, rows=count))


def refitted(
    spec: Spec, block: Block, y: Floats, random: np.random.Generator, integration: str | None = None
) -> MLEFit:
    """Fit the model to simulated responses, once they are recorded as the real ones were."""
    model = model_of(spec)
    outcomes = model.likelihood.as_recorded(block.outcomes, y, random)
    if model.family.is_categorical and np.setdiff1d(block.outcomes.y, y).size:
        raise FitError("A simulated response lacks one of its outcomes.")
    for rows, fault, _ in model.likelihood.objections(outcomes):
        if np.any(rows):
            raise FitError(f"A simulated response {fault.rstrip(',')}.")
    return MLEFit(spec, maximise(with_responses(model, block, outcomes), integration=integration))


def reason_of(error: DualGLMError) -> str:
    """Return a failure's message, without the details that would keep like ones apart."""
    return str(error).split(":")[0]


def run_replicates(
    replicate: Callable[[np.random.Generator], _Result],
    seeds: list[np.random.SeedSequence],
    cores: int | None,
    advance: Callable[[int], None],
) -> list[_Result]:
    """Each replicate has its own seed, so the results do not depend on how they are shared out."""
    from joblib import Parallel, delayed

    def run(batch: list[np.random.SeedSequence]) -> list[_Result]:
        return [replicate(np.random.default_rng(seed)) for seed in batch]

    results = run(seeds[:1])
    began = time.perf_counter()
    results += run(seeds[1:2])
    quick = cores is None and (time.perf_counter() - began) * len(seeds) < _SECONDS_WORTH_WORKERS
    advance(len(results))
    jobs = (delayed(run)(seeds[start : start + _BATCH]) for start in range(2, len(seeds), _BATCH))
    for batch in Parallel(1 if quick else cores or -1, return_as="generator")(jobs):
        results += batch
        advance(len(batch))
    return results
