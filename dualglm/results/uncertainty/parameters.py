"""Values of a model's parameter vector, and totals over the rows at each."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from dualglm.arrays import Floats, Tensor
from dualglm.errors import SpecError
from dualglm.model.coefficients import Coefficients
from dualglm.model.data.rows import Block, Rows
from dualglm.model.families.base import Etas, Likelihood, is_one
from dualglm.model.families.normal_average import NO_OUTCOMES, average, log_average
from dualglm.model.families.parameter import DISPERSION, MEAN
from dualglm.model.families.traits import Traits, slack
from dualglm.model.layout import Layout
from dualglm.model.modifiers.weights import WEIGHT
from dualglm.model.outcomes import Outcomes
from dualglm.model.terms.latent import Effects, Latent
from dualglm.model.terms.visits import VisitNoise
from dualglm.results.uncertainty.limit import Limit
from dualglm.results.uncertainty.measures import IntervalScale, Measure

CELLS_IN_CACHE = 120_000
_CHANCE_TOLERANCE = 1e-9
_FAR_EFFECT = 8.0
"""An effect is all but never so many sds from zero."""


def sd_key(predictor: str) -> str:
    """Return the name, among the predictors, of the sd of the unknown effects that enter one."""
    return f"(sd of {predictor})"


def new_effect_sds(etas: Etas) -> dict[str, Tensor]:
    """Return the sd of the rows' unknown effects, for each predictor that they enter."""
    return {name: etas[sd_key(name)] for name in etas if np.any(etas.get(sd_key(name), 0.0))}


@np.errstate(all="ignore")
def _depends_on(function: Callable[[Etas], Floats], etas: Etas, name: str, sd: Tensor) -> bool:
    """Say whether a predictor matters to a mean, as a dispersion's seldom does."""
    centre = function(etas)
    ends = (
        function({**etas, name: etas[name] + side * sd}) for side in (-_FAR_EFFECT, _FAR_EFFECT)
    )
    return not all(np.array_equal(end, centre, equal_nan=True) for end in ends)


@dataclass(frozen=True)
class Parameters:
    """One or more values of all the parameters."""

    likelihood: Likelihood
    """On an edge this is the simpler likelihood, and what it lacks is zero in the vector."""
    layout: Layout
    vector: Floats
    """Coordinates × values."""
    limit: Limit = field(default_factory=Limit)
    effects: Effects = field(default_factory=dict)
    """A term that has no effects here adds nothing to its predictor."""
    averages_groups: bool = False
    """Whether the mean of a row that has no known effects is averaged over a new group."""
    measure: Measure | None = None
    """What stands in for the mean, if another quantity is wanted."""

    def __len__(self) -> int:
        return self.vector.shape[1]

    @property
    def family(self) -> Traits:
        return self.likelihood.family

    @property
    def coefficients(self) -> Floats:
        return self.vector[: self.layout.rank]

    @cached_property
    def latent(self) -> Latent:
        """These are the terms, less any whose whole predictor is on an edge."""
        return self.layout.latent.on([each.name for each in self.likelihood.parameters])

    @property
    def averaged(self) -> Latent:
        """These are the terms over whose unknown effects a mean is averaged."""
        return self.latent.redrawn if self.averages_groups else Latent()

    @property
    def edges(self) -> list[str]:
        """These are the parameters that the likelihood lacks, because it is on an edge."""
        present = {each.name for each in self.likelihood.parameters} | self.latent.parameters.keys()
        return [name for name in self.layout.predictors if name not in present]

    @property
    def free_auxiliaries(self) -> dict[str, Floats]:
        auxiliaries, edges = self.layout.auxiliaries.items(), self.edges
        return {
            name: self.vector[each.span.start] for name, each in auxiliaries if name not in edges
        }

    @property
    def first_free(self) -> dict[str, float]:
        return {name: each[0] for name, each in self.free_auxiliaries.items()}

    @property
    def auxiliaries(self) -> dict[str, Floats]:
        free = self.free_auxiliaries
        with np.errstate(over="ignore"):
            values = {
                name: each.parameter.value(free[name])
                if name in free
                else np.full(len(self), each.parameter.edge, float)
                for name, each in self.layout.auxiliaries.items()
            }
        return values | self.latent.reported(free)

    def take(self, which: Any) -> "Parameters":
        effects = {key: each[:, which] for key, each in self.effects.items()}
        return replace(self, vector=self.vector[:, which], effects=effects)

    def thinned(self, most: int) -> "Parameters":
        return self.take(slice(None, None, math.ceil(len(self) / most)))

    def with_new_groups(self, random: np.random.Generator) -> "Parameters":
        """Return the same values, each with fresh effects for every term that is redrawn."""
        fresh = self.latent.redrawn.draw(self.free_auxiliaries, random)
        return replace(self, effects={**self.effects, **fresh})

    def in_new_groups(self) -> "Parameters":
        """Return the same values for rows in groups that are new, and are to be averaged over."""
        redrawn = {term.key for term in self.latent.redrawn}
        kept = {key: each for key, each in self.effects.items() if key not in redrawn}
        return replace(self, effects=kept, averages_groups=True)

    def moved(self, steps: Floats) -> "Parameters":
        return replace(self, vector=self.vector + steps)

    def within(self, layout: Layout) -> "Parameters":
        if layout is self.layout:
            return self
        separation = self.limit.separation
        limit = replace(self.limit, separation=separation and separation.moved(self.layout, layout))
        vector = layout.joined(self.layout.split(self.vector))
        return replace(self, layout=layout, vector=vector, limit=limit)

    def setting(self, name: str, free: Tensor) -> "Parameters":
        parts = {**self.layout.split(self.vector), name: free}
        return replace(self, vector=self.layout.joined(parts))

    def etas(self, block: Block, own_rows: bool = False) -> Etas:
        """Each predictor, as rows × values."""
        etas = self.layout.etas(block, self.vector)
        etas = self.latent.add_to(etas, block.term_rows, self.effects) | self.unknown_sds(block)
        etas = self.latent.add_forecasts(etas, self.free_auxiliaries, block.term_rows, self.effects)
        etas[MEAN] = self.limit.apply(self.family, block.x, etas[MEAN], own_rows)
        if self._needs_weights(block):
            etas[WEIGHT] = block.full(block.outcomes.weights)[:, None]
        if np.any(block.outcomes.is_control):
            etas[MEAN] = np.where(block.informing()[:, None], etas[MEAN], -np.inf)
        if self._noise is not None:
            rows = block.term_rows[self._noise.key]
            etas[DISPERSION.name] = np.log(self._noise.row_variances(self.free_auxiliaries, rows))
        return etas

    def _needs_weights(self, block: Block) -> bool:
        return self.family.mean_has_dispersion and not is_one(block.outcomes.weights)

    @property
    def _noise(self) -> VisitNoise | None:
        """This is the term that holds the rows' errors, unless its effects are among the known."""
        noise = self.latent.noise
        return None if noise is None or noise.key in self.effects else noise

    def unknown_sds(self, block: Block, paired: bool = False) -> dict[str, Floats]:
        """Return the sds to be averaged over, under their names among the predictors."""
        sds = self.averaged.unknown_sds(
            self.free_auxiliaries, block.term_rows, self.effects, paired
        )
        return {sd_key(name): sd for name, sd in sds.items()}

    def first_etas(self, block: Block, own_rows: bool = False) -> Etas:
        return {name: eta[..., 0] for name, eta in self.etas(block, own_rows).items()}

    def paired_etas(self, block: Block) -> Etas:
        """For as many rows as values: the first row at the first value, and so on."""
        etas = self.free_auxiliaries
        for name, each in self.layout.regressions.items():
            x = block.matrices[str(each.matrix)].dense()
            etas[name] = np.einsum("ij,ji->i", x, self.vector[each.span])
        for term in (term for term in self.latent if term.key in self.effects):
            products = block.term_rows[term.key].matrix * self.effects[term.key].T
            etas[term.predictor] += products.sum(axis=1)
        if self._needs_weights(block):
            etas[WEIGHT] = block.full(block.outcomes.weights)
        return {**etas, MEAN: etas[MEAN] + block.offset, **self.unknown_sds(block, paired=True)}

    def in_range(self, etas: Etas) -> Etas:
        if not self.family.walls:
            return etas
        return {**etas, MEAN: np.clip(etas[MEAN], *self.family.predictor_range)}

    def mean(self, etas: Etas) -> Floats:
        """Return the mean, or what stands in for it, averaged over any new effects."""
        function: Callable[[Etas], Floats] = self.likelihood.mean
        if self.measure is not None:
            function = partial(self.measure.of, self.likelihood)
        etas, sds = self.absorbed(etas)
        if not sds:
            return function(self.in_range(etas)) + np.zeros(np.shape(etas[MEAN]))
        doubtful = sds.keys() - {MEAN} if self.measure is None else sds.keys()
        ignored = {name for name in doubtful if not _depends_on(function, etas, name, sds[name])}
        sds = {name: sd for name, sd in sds.items() if name not in ignored}
        in_dispersion = sds.keys() & set(self.layout.of_formula("dispersion"))
        if self.measure is None and self.family.has_explosive_mean and in_dispersion:
            raise SpecError(
                f"The {self.family.name} mean grows so fast with its dispersion that its average "
                "over a new group's dispersion is infinite. Use groups='fitted' or groups='zero'."
            )
        if MEAN in sds and self.measure is None and self.likelihood.scales_with_link:
            # Under these two links, the average over the mean's own effect has a closed form.
            if self.family.link.name == "log":
                etas = {**etas, MEAN: etas[MEAN] + sds.pop(MEAN) ** 2 / 2}
            elif self.family.link.name == "identity":
                del sds[MEAN]
        return average(lambda _, moved: function(moved), NO_OUTCOMES, etas, sds)

    def absorbed(self, etas: Etas, tolerance: float = _CHANCE_TOLERANCE) -> tuple[Etas, Etas]:
        """Return predictors that allow for the new effects, and the sds still to average over."""
        return self.likelihood.absorbing(etas, new_effect_sds(etas), tolerance)

    def log_predictive(self, rows: Outcomes, etas: Etas) -> Floats:
        """Return the log chance or density of each response, averaged over any new effects."""
        etas, sds = self.absorbed(etas)
        return log_average(self.likelihood.log_likelihood, rows, self.in_range(etas), sds)

    def predictive_tails(self, rows: Outcomes, etas: Etas) -> tuple[Floats, Floats, Floats]:
        """Return P(Y < y), P(Y > y) and the chance between, averaged over any new effects."""
        likelihood = self.likelihood
        absorbed, sds = self.absorbed(etas)
        below = average(lambda *at: likelihood.tails(*at)[0], rows, absorbed, sds)
        above = average(lambda *at: likelihood.tails(*at)[1], rows, absorbed, sds)
        is_atom = likelihood.is_atom(rows)
        if not np.any(is_atom):
            return below, above, np.zeros_like(below)
        return below, above, np.where(is_atom, np.exp(self.log_predictive(rows, etas)), 0.0)

    @property
    def grows_with_exposure(self) -> bool:
        return self.measure is None or self.measure.grows_with_exposure

    @property
    def mean_range(self) -> tuple[float, float]:
        """Of the mean, or of what stands in for it."""
        if self.measure is None or self.measure.grows_with_exposure:
            lows, highs = zip(self.family.mean_range, self.family.link.mean_range, strict=True)
            return max(lows), min(highs)
        low, high = self.measure.scale.backward(np.array([-np.inf, np.inf]))
        return float(low), float(high)

    @property
    def _is_likelihoods_mean(self) -> bool:
        """Say whether nothing stands in for the mean, and nothing is averaged over."""
        return self.measure is None and not self.averaged

    @property
    def floors(self) -> list[str]:
        """These auxiliaries move the mean even where its own predictor is infinite."""
        return [each.name for each in self.likelihood.parameters if not each.sets_variance]

    @property
    def is_single_index(self) -> bool:
        """Whether the mean is one monotone function of one linear predictor, in every row."""
        has_one_predictor = len(self.layout.regressions) == 1
        is_of_eta_alone = has_one_predictor and not self.family.mean_has_dispersion
        return is_of_eta_alone and self._is_likelihoods_mean

    def mean_slope(self, name: str, etas: Etas) -> Floats:
        if self._is_likelihoods_mean:
            return self.likelihood.mean_slope(name, etas)
        step = self.likelihood.step(name, etas)
        below, above = (self.mean({**etas, name: etas[name] + h}) for h in (-step, step))
        return (above - below) / (2 * step)

    @property
    def interval_scale(self) -> IntervalScale:
        if self.measure is not None:
            return self.measure.scale
        return IntervalScale(self.family.to_interval_scale, self.family.from_interval_scale)

    def simulate(self, block: Block, random: np.random.Generator) -> Floats:
        """New responses for rows of the fit, as rows × values."""
        with np.errstate(all="ignore"):
            return self.sample(block, self.in_range(self.etas(block, own_rows=True)), random)

    def sample(self, block: Block, etas: Etas, random: np.random.Generator) -> Floats:
        """Draw a response at each of the block's predictors, with any correlation of the errors."""
        if self._noise is not None:
            rows = block.term_rows[self._noise.key]
            etas = {MEAN: etas[MEAN] + self._noise.draw_errors(self.free_auxiliaries, rows, random)}
        return self.likelihood.sample(block.outcomes.as_column(), etas, random)

    def independent_pieces(self, block: Block, cells: int) -> Iterator[Block]:
        """Yield about so many rows × values at a time, with correlated errors kept together."""
        if self._noise is None:
            yield from block.pieces(len(self), cells)
            return
        subjects_in_a_piece = max(1, cells // (len(self) * self._noise.width))
        pieces = np.asarray(block.term_rows[self._noise.key].codes) // subjects_in_a_piece
        order = np.argsort(pieces, kind="stable")
        yield from map(block.take, np.split(order, np.flatnonzero(np.diff(pieces[order])) + 1))

    def _correlated_logs(self, noise: VisitNoise, block: Block) -> tuple[Floats, Floats]:
        errors = block.outcomes.y[:, None] - self.etas(block)[MEAN]
        return noise.log_densities(self.free_auxiliaries, block.term_rows[noise.key], errors)

    def pointwise(self, block: Block) -> Floats:
        """Each row's log-likelihood given the block's other rows, as rows × values."""
        if self._noise is not None:
            constant = self.likelihood.log_constant(block.outcomes.as_column())
            return self._correlated_logs(self._noise, block)[1] + constant
        with np.errstate(all="ignore"):
            return self.likelihood.log_likelihood(block.outcomes.as_column(), self.etas(block))

    def log_densities(self, rows: Rows) -> Floats:
        """For each value, the log-likelihood less its constants, all in one pass."""
        likelihood = self.likelihood

        def of_piece(block: Block, counts: Floats) -> Floats:
            if self._noise is not None:
                return counts @ self._correlated_logs(self._noise, block)[0]
            etas = self.etas(block, own_rows=True)
            if self.limit.separation is not None:
                return counts @ likelihood.log_density(block.outcomes.as_column(), etas)
            beyond = bool(self.family.walls) and np.any(slack(self.family, etas[MEAN]) < 0, axis=0)
            return np.where(beyond, -np.inf, likelihood.total(block.outcomes, etas, counts))

        totals = self.total(rows, of_piece)
        return np.where(np.isnan(totals), -np.inf, totals)

    def log_likelihoods(self, rows: Rows, densities: Floats | None = None) -> Floats:
        likelihood = self.likelihood
        constant = rows.sum(
            lambda block: block.outcomes.total(likelihood.log_constant(block.outcomes))
        )
        return constant + (self.log_densities(rows) if densities is None else densities)

    def total(self, rows: Rows, of_piece: Callable[[Block, Floats], Floats]) -> Floats:
        """Sum a function, of some rows and their counts, that has a result for each value."""

        def total(block: Block) -> Floats:
            sums = np.zeros(len(self))
            for piece in self.independent_pieces(block, CELLS_IN_CACHE):
                sums += of_piece(piece, piece.outcomes.frequencies + np.zeros(len(piece)))
            return sums

        return rows.sum(total)


def user_coefficients(coefficients: Coefficients, parameters: Parameters) -> Floats:
    """Coefficients × values: NaN if aliased or undetermined, ±∞ if separated or on an edge."""
    to_user = coefficients.to_user
    values = to_user @ parameters.coefficients
    if (separation := parameters.limit.separation) is not None:
        moves = separation.moves(to_user)
        values[moves] = np.inf * separation.signs(separation.outside(to_user[moves]))[:, None]
    for name in parameters.layout.regressions.keys() & set(parameters.edges):
        own, predictor = np.equal(coefficients.parameters, name), parameters.layout[name]
        is_level = np.abs(to_user[own, predictor.span] @ predictor.level) > 1e-8
        edge = predictor.parameter.free(predictor.parameter.edge)
        values[own] = np.where(is_level, edge, np.nan)[:, None]
    values[coefficients.aliased] = np.nan
    return values
