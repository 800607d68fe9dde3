"""PyMC's own No-U-Turn sampler, on the model that `to_pymc` gives.

PyMC builds and differentiates that density itself, so this is a check on the other samplers.
"""

import itertools
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from dualglm.arrays import Floats
from dualglm.errors import FitError
from dualglm.mcmc import libraries
from dualglm.mcmc.density.geometry import Geometry
from dualglm.mcmc.density.posterior import Posterior
from dualglm.mcmc.export.names import term_name
from dualglm.mcmc.export.pymc_model import WHITENED, free_name, model_in
from dualglm.mcmc.samplers.run import Options, Run, thinned_statistics
from dualglm.report.progress import progress_bar


@contextmanager
def _without_chatter() -> Iterator[None]:
    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)


class _ChainCutShortError(Exception):
    """PyMC answers Ctrl-C by going on to the next chain, and would catch a KeyboardInterrupt."""


def _watcher(length: int, advance: Callable[[], object]) -> Callable[..., None]:
    """Return a callback that shows progress, and stops the run if a chain ends early."""
    steps = itertools.count()

    def watch(draw: Any, **_: Any) -> None:
        if draw.chain != next(steps) // length:
            raise _ChainCutShortError
        advance()

    return watch


def run_pymc(posterior: Posterior, geometry: Geometry, options: Options, seed: int) -> Run:
    """The chains run in this process, so that a script needs no main guard."""
    pm = libraries.import_quietly("pymc")
    model = model_in(posterior, geometry)
    free = [free_name(posterior, spread.kind) for spread in geometry.spreads]
    effects = {term.key: f"{term_name(term)}_effect" for term in posterior.layout.latent}
    count = options.draws * options.thin
    length = options.tune + count
    try:
        with (
            _without_chatter(),
            libraries.working_compiler(),
            progress_bar("Sampling", options.chains * length, options.progress) as advance,
        ):
            trace = pm.sample(
                count, tune=options.tune, chains=options.chains, cores=1, random_seed=seed,
                target_accept=options.target_accept, nuts_sampler="pymc",
                var_names=[WHITENED, *free, *effects.values()], progressbar=False,
                callback=_watcher(length, advance), compute_convergence_checks=False, model=model,
            )  # fmt: skip
    except _ChainCutShortError:
        raise KeyboardInterrupt from None
    except (ValueError, RuntimeError) as error:
        if "Not enough samples" in str(error):  # PyMC swallowed Ctrl-C during the warm-up.
            raise KeyboardInterrupt from None
        raise FitError(f"PyMC's sampler failed ({error}). Leave sampler out.") from error
    if trace["posterior"][WHITENED].shape[:2] != (options.chains, count):
        raise KeyboardInterrupt  # It swallowed Ctrl-C later, and returned what it had.

    def columns(name: str) -> Floats:
        draws = trace["posterior"][name].to_numpy()[:, options.kept]
        return draws.reshape(options.total_draws, -1).T.copy()

    coefficients = geometry.centre[:, None] + geometry.root @ columns(WHITENED)
    vectors = np.vstack([coefficients, *map(columns, free)])
    drawn = {key: columns(name) for key, name in effects.items()}
    statistics = thinned_statistics(libraries.pymc_statistics(trace), options.thin)
    return Run(vectors, statistics, effects=drawn)
