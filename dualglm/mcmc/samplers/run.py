"""What a sampler is asked for, and what it gives back."""

import os
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from dualglm.arrays import Floats
from dualglm.errors import choose, flag, fraction, whole_number

AUTOMATIC = "auto"


class _Usual(NamedTuple):
    tune: int
    target_accept: float


_USUAL = {
    AUTOMATIC: _Usual(60, 0.93),
    "hmc": _Usual(60, 0.93),
    "nutpie": _Usual(200, 0.8),
    "pymc": _Usual(1_000, 0.8),
    "independence": _Usual(25, 0.8),
}


def _available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def plain_seed(seed: Any) -> int:
    """Return a number that reproduces the run, from a seed, a generator or nothing."""
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**31))
    return whole_number("seed", seed, 0)


@dataclass(frozen=True)
class Options:
    sampler: str
    draws: int
    tune: int
    chains: int
    cores: int
    seed: int
    target_accept: float
    progress: bool | None
    thin: int = 1
    """There are this many transitions for each draw that is kept."""
    walkers: int = 1
    """A chain is the draws of this many independent walkers, one after another."""
    unset: tuple[str, ...] = ()
    """The user left these options to the sampler."""

    @classmethod
    def of(
        cls,
        in_memory: bool,
        *,
        draws: int = 1000,
        tune: int | None = None,
        chains: int = 4,
        cores: int | None = None,
        seed: Any = None,
        target_accept: float | None = None,
        sampler: str | None = None,
        progress: bool | None = None,
    ) -> "Options":
        sampler = choose("sampler", sampler or AUTOMATIC, _USUAL)
        if sampler == AUTOMATIC and not in_memory:
            sampler = "independence"
        chains = whole_number("chains", chains, 1)
        given = {"tune": tune, "target_accept": target_accept}
        tune = _USUAL[sampler].tune if tune is None else tune
        target_accept = _USUAL[sampler].target_accept if target_accept is None else target_accept
        cores = min(chains, _available_cores()) if cores is None else cores
        return cls(
            sampler=sampler,
            draws=whole_number("draws", draws, 4),
            tune=whole_number("tune", tune, 0 if sampler == "independence" else 1),
            chains=chains,
            cores=whole_number("cores", cores, 1),
            seed=plain_seed(seed),
            target_accept=fraction("target_accept", target_accept),
            progress=None if progress is None else flag("progress", progress),
            unset=tuple(name for name, value in given.items() if value is None),
        )

    def using(self, sampler: str) -> "Options":
        usual = {name: getattr(_USUAL[sampler], name) for name in self.unset}
        return replace(self, sampler=sampler, **usual)

    @property
    def follows_gradient(self) -> bool:
        return self.sampler != "independence"

    @property
    def total_draws(self) -> int:
        return self.chains * self.draws

    @property
    def kept(self) -> slice:
        """This picks the draws from a chain's transitions, once its warm-up is left out."""
        return slice(self.thin - 1, None, self.thin)


@dataclass(frozen=True)
class Run:
    vectors: Floats
    """These are coordinates × (chains × draws)."""
    statistics: dict[str, Floats]
    """Each is chains × draws, and "diverging" is always among them."""
    densities: Floats | None = None
    """These are the draws' log-likelihoods less their constants, if the sampler computed them."""
    effects: dict[str, Floats] = field(default_factory=dict)
    """These are each term's effects × draws."""
    may_miss_tails: bool = False
    """This is the sampler's own doubt, apart from divergences, that it reached everywhere."""

    @property
    def divergences(self) -> int:
        return int(self.statistics["diverging"].sum())


def thinned_statistics(statistics: dict[str, Floats], step: int) -> dict[str, Floats]:
    """Keep every `step`th draw's, and mark it if there was any divergence since the last."""
    diverging = statistics["diverging"]
    kept = {name: values[:, step - 1 :: step] for name, values in statistics.items()}
    return kept | {"diverging": diverging.reshape(len(diverging), -1, step).sum(axis=2) > 0}
