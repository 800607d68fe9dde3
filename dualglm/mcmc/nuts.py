"""The No-U-Turn sampler (Hoffman and Gelman 2014), by nutpie or by PyMC itself."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from dualglm.arrays import Floats
from dualglm.errors import FitError
from dualglm.mcmc import libraries
from dualglm.mcmc.graph import Inputs, Target
from dualglm.mcmc.run import Options, Run
from dualglm.model.ops import Ops
from dualglm.model.threads import single_threaded_blas
from dualglm.report.progress import is_watched


def run_nuts(target: Target, options: Options, seed: int) -> Run:
    shown = is_watched() if options.progress is None else options.progress
    sampler = _nutpie if options.sampler == "nutpie" else _pymc
    with single_threaded_blas():
        positions, statistics = sampler(target, options, seed, shown)
    if positions.shape[:2] != (options.chains, options.draws * options.thin):
        raise KeyboardInterrupt  # PyMC swallows the interrupt, and returns what it has.
    coefficients, free = target.parameters(positions.reshape(-1, positions.shape[2]).T)
    return Run(coefficients, free, statistics).thinned(options.thin)


def _start(size: int, seed: int) -> Floats:
    return np.random.default_rng(seed).uniform(-1.0, 1.0, size)


def _nutpie(
    target: Target, options: Options, seed: int, shown: bool
) -> tuple[Floats, dict[str, Floats]]:
    from dualglm.mcmc import compiled

    model = libraries.nutpie_model(
        compiled.checked_density(target),
        compiled.compiled_keep(),
        compiled.address_table(target.inputs),
        target.size,
        target.geometry.size,
        lambda chain_seed: _start(target.size, chain_seed),
    )
    # In the background, because a blocking call swallows Ctrl-C and returns a partial trace.
    sampler = libraries.import_quietly("nutpie").sample(
        model, draws=options.draws * options.thin, tune=options.tune, chains=options.chains,
        cores=options.cores, seed=seed, target_accept=options.target_accept, progress_bar=shown,
        blocking=False, return_raw_trace=True,
    )  # fmt: skip
    try:
        while True:
            try:
                return libraries.nutpie_results(sampler.wait(timeout=0.1), options.tune)
            except TimeoutError:
                continue
    except RuntimeError as error:
        raise FitError(
            f"The sampler failed ({error}). Try priors='weak', or sampler='independence'."
        ) from None
    except BaseException:
        sampler.cancel()
        raise


def sampling_model(target: Target) -> Any:
    """The graph as a PyMC model. Its data are shared variables, so its compiled code is reused."""
    pm = libraries.import_quietly("pymc")
    pytensor = libraries.import_quietly("pytensor")
    with pm.Model(model=None) as model:
        position = pm.Flat("position", shape=target.size)
        pm.Deterministic("kept", position[: target.geometry.size])
        inputs = Inputs(*map(pytensor.shared, target.inputs))
        pm.Potential(
            "density", target.structure.log_density(position, inputs, Ops(pytensor.tensor))
        )
    return model


class _Interrupted(Exception):
    pass


@contextmanager
def _without_chatter() -> Iterator[None]:
    """PyMC logs its plan, in terms of our private variables."""
    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(logging.WARNING)
    try:
        yield
    finally:
        logger.setLevel(level)


def _process_context() -> Any:
    """A spawned process runs the user's script again, unless it is started by loky."""
    import multiprocessing

    from joblib.externals.loky.backend import get_context

    method = multiprocessing.get_start_method(allow_none=True)
    forks = sys.platform == "linux" and method in (None, "fork")
    return multiprocessing.get_context("fork") if forks else get_context("loky")


def _pymc(
    target: Target, options: Options, seed: int, shown: bool
) -> tuple[Floats, dict[str, Floats]]:
    pm = libraries.import_quietly("pymc")
    counts = [0] * options.chains
    length = options.tune + options.draws * options.thin

    def watch(trace: Any, draw: Any) -> None:
        """On one core PyMC answers Ctrl-C by going on to the next chain."""
        counts[draw.chain] += 1
        if options.cores == 1 and draw.chain and counts[draw.chain - 1] < length:
            raise _Interrupted

    starts = [{"position": _start(target.size, seed + chain)} for chain in range(options.chains)]
    try:
        with _without_chatter():
            trace = pm.sample(
                options.draws * options.thin, tune=options.tune, chains=options.chains,
                cores=options.cores, random_seed=seed, target_accept=options.target_accept,
                nuts_sampler="pymc", init="adapt_diag", initvals=starts, var_names=["kept"],
                progressbar=shown, callback=watch, compute_convergence_checks=False,
                model=sampling_model(target), mp_ctx=_process_context(),
            )  # fmt: skip
    except _Interrupted:
        raise KeyboardInterrupt from None
    except ValueError as error:
        if "Not enough samples" in str(error):  # PyMC swallowed Ctrl-C during the warm-up.
            raise KeyboardInterrupt from None
        raise FitError(f"PyMC's sampler failed ({error}). Try sampler='nutpie'.") from error
    return trace["posterior"]["kept"].to_numpy(), libraries.pymc_statistics(trace)
