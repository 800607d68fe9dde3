"""What a sampler is asked for, and what it gives back."""

import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dualglm.arrays import Floats
from dualglm.errors import choose, flag, fraction, whole_number

SAMPLERS = ("nutpie", "pymc", "independence")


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
    """Transitions for each draw that is kept."""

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
        target_accept: float = 0.8,
        sampler: str | None = None,
        progress: bool | None = None,
    ) -> "Options":
        sampler = choose(
            "sampler", sampler or ("nutpie" if in_memory else "independence"), SAMPLERS
        )
        if seed is None or isinstance(seed, np.random.Generator):
            seed = np.random.default_rng(seed).integers(2**31)
        available = (
            len(os.sched_getaffinity(0))
            if hasattr(os, "sched_getaffinity")
            else os.cpu_count() or 1
        )
        return cls(
            sampler,
            whole_number("draws", draws, 4),
            {"nutpie": 200, "pymc": 400, "independence": 25}[sampler]
            if tune is None
            else whole_number("tune", tune, int(sampler != "independence")),
            whole_number("chains", chains, 1),
            min(chains, available) if cores is None else whole_number("cores", cores, 1),
            whole_number("seed", seed, 0),
            fraction("target_accept", target_accept),
            None if progress is None else flag("progress", progress),
        )


@dataclass(frozen=True)
class Run:
    coefficients: Floats
    """γ, as coordinates × (chains × draws)."""
    free: Floats | None
    statistics: dict[str, Floats]
    """Each as chains × draws; "diverging" is always among them."""
    kernels: Floats | None = None

    @property
    def divergences(self) -> int:
        return int(self.statistics["diverging"].sum())

    def thinned(self, step: int) -> "Run":
        """Every `step`th draw. A divergence anywhere since the last marks the one that is kept."""
        kept = slice(step - 1, None, step)
        chains = len(self.statistics["diverging"])
        statistics = {name: values[:, kept] for name, values in self.statistics.items()}
        windows = self.statistics["diverging"].reshape(chains, -1, step)
        statistics["diverging"] = windows.sum(axis=2) > 0
        free, kernels = (
            None if part is None else part[kept].copy() for part in (self.free, self.kernels)
        )
        return replace(
            self,
            coefficients=self.coefficients[:, kept].copy(),
            free=free,
            statistics=statistics,
            kernels=kernels,
        )
