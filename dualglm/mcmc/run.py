"""What a sampler is asked for, and what it gives back."""

import os
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dualglm.arrays import Floats
from dualglm.errors import choose, flag, fraction, whole_number
from dualglm.mcmc.libraries import array_statistics

LEAST_ESS = 400
WORST_R_HAT = 1.01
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
        kept, chains = slice(step - 1, None, step), len(self.statistics["diverging"])
        statistics = {name: values[:, kept] for name, values in self.statistics.items()}
        statistics["diverging"] = self.statistics["diverging"].reshape(chains, -1, step).any(axis=2)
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


@dataclass(frozen=True)
class Diagnostics:
    """Those of Vehtari and others (2021), by ArviZ, for parameters × chains × draws."""

    draws: Floats

    def _of(self, statistic: str, draws: Floats | None = None, **options: Any) -> Floats:
        draws = self.draws if draws is None else draws
        values, usable = np.full(len(draws), np.nan), np.isfinite(draws).all(axis=(1, 2))
        with np.errstate(all="ignore"):
            values[usable] = getattr(array_statistics(), statistic)(
                draws[usable], chain_axis=1, draw_axis=2, **options
            )
        return values

    @cached_property
    def r_hat(self) -> Floats:
        if self.draws.shape[1] > 1 or self.draws.shape[2] < 8:
            return self._of("rhat")
        half = self.draws.shape[2] // 2
        return self._of("rhat", self.draws[:, :, : 2 * half].reshape(-1, 2, half))

    @cached_property
    def ess_bulk(self) -> Floats:
        return self._of("ess", method="bulk")

    @cached_property
    def ess_tail(self) -> Floats:
        return self._of("ess", method="tail", prob=(0.05, 0.95))

    @cached_property
    def mcse(self) -> Floats:
        # Standardised, because ArviZ takes draws that vary by less than 10⁻¹⁵ to be constant.
        spread = self.draws.std(axis=(1, 2), keepdims=True)
        with np.errstate(invalid="ignore"):
            return self._of("mcse", (self.draws - self.draws[:, :1, :1]) / spread) * spread.ravel()

    @property
    def least_ess(self) -> float:
        return float(np.fmin.reduce(self.ess_bulk, initial=np.inf))

    @property
    def worst_r_hat(self) -> float:
        return float(np.fmax.reduce(self.r_hat, initial=0.0))
