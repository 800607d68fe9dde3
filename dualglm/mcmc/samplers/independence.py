"""The independence sampler (Tierney 1994): every proposal is scored in one pass over the data."""

from dataclasses import dataclass

import numpy as np

from dualglm.arrays import Floats
from dualglm.errors import FitError
from dualglm.mcmc.density.geometry import Geometry
from dualglm.mcmc.density.posterior import Posterior
from dualglm.mcmc.samplers.run import Options, Run, thinned_statistics

_LEAST_EFFICIENCY = 0.08
_GOOD_EFFICIENCY = 0.6
_NEARLY_NORMAL = 0.88
"""Only above this efficiency is it both quicker than HMC and as sure of the tails."""
_NO_NEED_TO_REFIT = 0.9
_GLANCE = 200
_MOST_REFITS = 4
_FEWEST_TO_REFIT = 3
_MANY_ROWS = 20_000
_FEW_GROUPS = 15
_SHARES_OF_STRETCHES = {3.0: 0.09, 10.0: 0.04, 40.0: 0.02}


@dataclass(frozen=True)
class _Proposals:
    vectors: Floats
    likelihoods: Floats
    log_weights: Floats
    """These are the logs of the posterior's density over the proposal's."""

    @property
    def weights(self) -> Floats:
        return np.exp(self.log_weights - self.log_weights.max())

    @property
    def efficiency(self) -> float:
        """This is the effective share of an importance sample (Kong 1992)."""
        if not np.isfinite(self.log_weights.max()):
            return 0.0
        return float(self.weights.mean() ** 2 / np.mean(self.weights**2))


@dataclass(frozen=True)
class _Mixture:
    """This is a t distribution, with copies in which one axis is folded upwards and stretched.

    The sd of a few groups has a tail that falls as slowly as 1/sd, which a t alone would hardly
    ever reach. The copies bound the weights there: a defensive mixture (Hesterberg 1995).
    """

    size: int
    long_axes: tuple[int, ...]

    @classmethod
    def of(cls, posterior: Posterior, geometry: Geometry) -> "_Mixture":
        terms = (term for term in posterior.model.latent if term.levels <= _FEW_GROUPS)
        sds = {name for term in terms for name in term.structure.sd_sizes}
        axes = enumerate(geometry.spreads, len(geometry.centre))
        return cls(geometry.size, tuple(axis for axis, each in axes if each.kind.name in sds))

    @property
    def _df(self) -> int:
        return 4 * self.size

    @property
    def _copies(self) -> list[tuple[int, float, float]]:
        """Each has an axis, a stretch and a share of the proposals."""
        return [
            (axis, stretch, share / len(self.long_axes))
            for axis in self.long_axes
            for stretch, share in _SHARES_OF_STRETCHES.items()
        ]

    def draw(self, count: int, random: np.random.Generator) -> Floats:
        positions = random.standard_normal((self.size, count))
        positions *= np.sqrt(self._df / random.chisquare(self._df, count))
        if copies := self._copies:
            bounds = np.cumsum([share for _, _, share in copies])
            chosen = np.searchsorted(bounds, random.random(count))
            for index, (axis, stretch, _) in enumerate(copies):
                is_chosen = chosen == index
                positions[axis, is_chosen] = stretch * np.abs(positions[axis, is_chosen])
        return positions

    def log_density(self, positions: Floats) -> Floats:
        """Leave out the t's constant, which all the copies share."""

        def log_t(squares: Floats) -> Floats:
            return -(self._df + self.size) / 2 * np.log1p(squares / self._df)

        squares = np.sum(positions**2, axis=0)
        total = log_t(squares) + np.log1p(-sum(share for _, _, share in self._copies))
        for axis, stretch, share in self._copies:
            shrunk = squares - positions[axis] ** 2 * (1 - stretch**-2)
            copy = log_t(shrunk) + np.log(2 * share / stretch)
            total = np.where(positions[axis] > 0, np.logaddexp(total, copy), total)
        return total


def _propose(
    posterior: Posterior, geometry: Geometry, count: int, random: np.random.Generator
) -> _Proposals:
    mixture = _Mixture.of(posterior, geometry)
    positions = mixture.draw(count, random)
    with np.errstate(all="ignore"):
        vectors, log_jacobian = geometry.place(positions)
        density, likelihoods = posterior.log_density(vectors)
    proposal = mixture.log_density(positions)
    log_weights = np.nan_to_num(density + log_jacobian - proposal, nan=-np.inf, neginf=-np.inf)
    return _Proposals(vectors, likelihoods, log_weights)


def nearly_normal(
    posterior: Posterior, geometry: Geometry, random: np.random.Generator
) -> Geometry | None:
    """Return a geometry in which the posterior is nearly normal, if a small pilot finds one."""
    trial = _propose(posterior, geometry, _GLANCE, random)
    if _GOOD_EFFICIENCY < trial.efficiency < _NO_NEED_TO_REFIT:
        count = 3 * _GLANCE
        trial = _propose(posterior, geometry, count, random)
        geometry = geometry.refitted(trial.vectors, trial.weights, trial.efficiency * count)
        trial = _propose(posterior, geometry, _GLANCE, random)
    return geometry if trial.efficiency > _NEARLY_NORMAL else None


def pilot(posterior: Posterior, geometry: Geometry, random: np.random.Generator) -> Geometry:
    """Improve the proposal's geometry on pilot samples, and refuse it if it stays poor."""
    count = 2_000 if posterior.model.census.rows < _MANY_ROWS else 200
    trial = _propose(posterior, geometry, count, random)
    for _ in range(_MOST_REFITS):
        if not _FEWEST_TO_REFIT / count <= trial.efficiency <= _GOOD_EFFICIENCY:
            break
        geometry = geometry.refitted(trial.vectors, trial.weights, trial.efficiency * count)
        trial = _propose(posterior, geometry, count, random)
    if trial.efficiency < _LEAST_EFFICIENCY:
        raise FitError(
            "The posterior is too far from normal for the independence sampler: a pilot was "
            f"{trial.efficiency:.1%} efficient. With the data in memory, leave sampler out, or "
            "use NUTS (sampler='nutpie')."
        )
    return geometry


def run_independence(posterior: Posterior, geometry: Geometry, options: Options, seed: int) -> Run:
    random = np.random.default_rng(seed)
    length = options.tune + options.draws * options.thin
    proposals = _propose(posterior, geometry, options.chains * length, random)
    logs = proposals.log_weights.reshape(options.chains, length)
    # A proposal is accepted when its weight, times 1/U, exceeds the current one's.
    bars = logs + random.standard_exponential(logs.shape)
    states = []
    for chain, (weights, challenges) in enumerate(zip(logs.tolist(), bars.tolist(), strict=True)):
        current = int(np.argmax(np.isfinite(weights)))
        path = []
        for index, challenge in enumerate(challenges):
            if challenge > weights[current]:
                current = index
            path.append(current)
        states.append(chain * length + np.array(path[options.tune :]))
    kept = np.array(states)[:, options.kept].ravel()
    accepted = np.array(states) % length == np.arange(options.tune, length)
    every = {"diverging": np.zeros_like(accepted), "accepted": accepted}
    statistics = thinned_statistics(every, options.thin)
    is_doubtful = proposals.efficiency < _NEARLY_NORMAL
    vectors = proposals.vectors.take(kept, axis=1)
    return Run(vectors, statistics, proposals.likelihoods[kept], may_miss_tails=is_doubtful)
