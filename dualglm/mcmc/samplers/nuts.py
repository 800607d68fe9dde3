"""The No-U-Turn sampler (Hoffman and Gelman 2014), by nutpie.

Each chain is run alone from a seed of its own, so its draws do not depend on where it is run.
"""

import timeit
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from importlib import import_module

import numpy as np

from dualglm.arrays import Floats
from dualglm.errors import FitError
from dualglm.mcmc import libraries
from dualglm.mcmc.density.target import Target
from dualglm.mcmc.samplers.run import Options, Run, thinned_statistics
from dualglm.model.data.threads import single_threaded_blas
from dualglm.report.progress import progress_bar

_Chain = tuple[Floats, dict[str, Floats]]
"""A chain is its draws × coordinates, and each statistic by draw."""
_Advance = Callable[[], None]
_GRADIENTS_A_DRAW = 6
_WORTH_WORKERS = 12.0  # In seconds.


def run_nuts(target: Target, options: Options, seed: int) -> Run:
    length = options.tune + options.draws * options.thin
    total = length * options.chains
    seeds = np.random.default_rng(seed).integers(2**31, size=options.chains).tolist()
    gradient_seconds = min(timeit.repeat(partial(target, _start(target.size, 0)), number=1))
    is_long = gradient_seconds * _GRADIENTS_A_DRAW * total > _WORTH_WORKERS
    workers = min(options.cores, options.chains) if is_long else 1
    # BLAS is found before any thread starts: that search deadlocks with an import in another.
    with single_threaded_blas(), progress_bar("Sampling", total, options.progress) as advance:
        if workers == 1:
            chains = [_chain(target, options, each, advance) for each in seeds]
        else:
            chains = []
            for chain in _in_workers(workers, partial(_chain, target, options), seeds):
                chains.append(chain)
                advance(length)
    positions = np.vstack([draws[options.kept] for draws, _ in chains])
    statistics = {name: np.array([each[name] for _, each in chains]) for name in chains[0][1]}
    vectors, effects = target.unfolded(positions)
    return Run(vectors, thinned_statistics(statistics, options.thin), effects=effects)


def _in_workers(count: int, run: Callable[[int], _Chain], seeds: list[int]) -> Iterator[_Chain]:
    """Unlike multiprocessing, joblib never runs the user's script again, so needs no main guard."""
    from joblib import Parallel, delayed, parallel_config

    with parallel_config("loky", inner_max_num_threads=1):
        yield from Parallel(count, return_as="generator")(map(delayed(run), seeds))


def _start(size: int, seed: int) -> Floats:
    return np.random.default_rng(seed).uniform(-1.0, 1.0, size)


def _chain(target: Target, options: Options, seed: int, advance: _Advance = lambda: None) -> _Chain:
    nutpie = libraries.import_quietly("nutpie")
    kept = target.kept

    def keep(position: Floats) -> dict[str, Floats]:
        advance()
        return {"kept": position[:kept].copy()}

    model = import_module("nutpie.compiled_pyfunc").from_pyfunc(
        target.size, lambda: target, lambda *_: keep, [np.dtype(float)], [(kept,)], ["kept"],
        make_initial_point_fn=partial(_start, target.size),
    )  # fmt: skip
    # In the background, because a blocking call swallows Ctrl-C and returns a partial trace.
    sampler = nutpie.sample(
        model, draws=options.draws * options.thin, tune=options.tune, chains=1, cores=1, seed=seed,
        target_accept=options.target_accept, progress_bar=False, blocking=False,
        return_raw_trace=True,
    )  # fmt: skip
    try:
        while True:
            with suppress(TimeoutError):
                return libraries.nutpie_results(sampler.wait(timeout=0.1), options.tune)
    except RuntimeError as error:
        raise FitError(
            f"The sampler failed ({error}). Try priors='weak', or sampler='independence'."
        ) from None
    except BaseException:
        sampler.cancel()
        raise
