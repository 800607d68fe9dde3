"""Checks that a family's density, scores, tails, draws and variance describe one distribution.

Each function returns a discrepancy, which is zero if the two things that it compares agree.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from dualglm.analysis.check.subject import NotApplicable, Subject
from dualglm.arrays import Floats
from dualglm.mcmc.libraries import import_quietly
from dualglm.model.families.base import Etas, Likelihood
from dualglm.model.families.parameter import MEAN
from dualglm.model.ops import Ops
from dualglm.model.outcomes import Outcomes

DRAWS = 40_000
KNOT_CHANCES = special.expit(np.linspace(-7, 7, 57))
NODES, NODE_WEIGHTS = np.polynomial.legendre.leggauss(12)
NEAR_EDGE = 16.0
"""On the log or logit scale, a parameter this far out is within 10⁻⁶ of its edge."""


def relative_gap(found: Floats, expected: Floats) -> float:
    """Return the largest difference, as a share of the largest expected value."""
    return float(np.max(np.abs(found - expected)) / (np.max(np.abs(expected)) or 1.0))


def _either_side(subject: Subject, name: str) -> tuple[Etas, Etas, Floats]:
    """Return the predictors with one of them lowered and raised, and the distance between."""
    etas = subject.etas
    step = subject.likelihood.step(name, etas)
    return {**etas, name: etas[name] - step}, {**etas, name: etas[name] + step}, 2 * step


def scores(subject: Subject) -> float:
    subject.require_finite_predictors()
    likelihood = subject.likelihood
    rows = subject.rows
    for_sampler = likelihood.scores(rows, subject.etas)[1]
    for_optimiser = likelihood.derivatives(rows, subject.etas).scores
    gaps = []
    for name in subject.etas:
        lower, upper, width = _either_side(subject, name)
        rise = likelihood.log_likelihood(rows, upper) - likelihood.log_likelihood(rows, lower)
        gaps.append(relative_gap(for_sampler[name], rise / width))
        gaps.append(relative_gap(for_optimiser[name], rise / width))
    return float(np.max(gaps))


@dataclass(frozen=True)
class RowLaw:
    """The distribution of one row's response, before any censoring, with draws from it."""

    likelihood: Likelihood
    row: Outcomes
    etas: dict[str, float]

    def at(self, y: Floats) -> tuple[Outcomes, Etas]:
        return replace(self.row, y=y), {**self.etas, MEAN: np.full(len(y), self.etas[MEAN])}

    def draw(self, random: np.random.Generator) -> Floats:
        return self.likelihood.sample(*self.at(np.full(DRAWS, self.row.y)), random)

    def density(self, y: Floats) -> Floats:
        return np.exp(self.likelihood.log_likelihood(*self.at(y)))

    def tails(self, y: Floats) -> tuple[Floats, Floats]:
        return self.likelihood.tails(*self.at(y))

    def is_atom(self, y: Floats) -> Floats:
        return np.broadcast_to(self.likelihood.is_atom(self.at(y)[0]), len(y))

    def masses_between(self, knots: Floats) -> Floats:
        """Sum or integrate the density from each knot up to the next."""
        if self.likelihood.family.discrete:
            chances = self.density(np.arange(knots[0], knots[-1]))
            return np.add.reduceat(chances, (knots[:-1] - knots[0]).astype(int))
        half_widths = np.diff(knots) / 2
        nodes = knots[:-1, None] + half_widths[:, None] * (1 + NODES)
        return half_widths * (self.density(nodes.ravel()).reshape(nodes.shape) @ NODE_WEIGHTS)


def _laws(subject: Subject) -> list[RowLaw]:
    """Return the laws of the rows that have the lowest, the middle and the highest predictor."""
    subject.require_distribution()
    subject.require_finite_predictors()
    order = np.argsort(subject.etas[MEAN])
    laws = []
    for index in order[[0, len(order) // 2, -1]]:
        row = replace(subject.rows.take(index), censoring=0.0, reach=0.0, frequencies=1.0)
        etas = {name: subject.block.full(eta)[index] for name, eta in subject.etas.items()}
        laws.append(RowLaw(subject.likelihood, row, etas))
    return laws


def _knots(draws: Floats) -> Floats:
    return np.unique(np.quantile(draws, KNOT_CHANCES, method="inverted_cdf"))


def density_and_tails(subject: Subject) -> float:
    """Between knots the density must give what the tails do, and the whole must come to one."""
    gaps = []
    for law in _laws(subject):
        knots = _knots(law.draw(subject.random))
        below, above = law.tails(knots)
        is_atom = law.is_atom(knots)
        atoms = np.where(is_atom, law.density(knots), 0.0)
        gaps.extend(below + atoms + above - 1)
        if not law.likelihood.family.discrete:
            # A density may be unbounded beside an atom, so the integral starts after it.
            knots = knots[~is_atom]
            below = below[~is_atom]
        if len(knots) > 1:
            gaps.extend(np.cumsum(law.masses_between(knots)) - (below[1:] - below[0]))
    return float(np.max(np.abs(gaps)))


def draws_and_tails(subject: Subject) -> float:
    """Return Kolmogorov's statistic, times the root of the number of draws."""
    gaps: list[float] = []
    for law in _laws(subject):
        draws = np.sort(law.draw(subject.random))
        knots = _knots(draws)
        gaps.extend(np.searchsorted(draws, knots) / DRAWS - law.tails(knots)[0])
    return float(np.max(np.abs(gaps)) * np.sqrt(DRAWS))


def _errors_off(values: Floats, expected: float) -> float:
    """Return how many standard errors the average of the values lies from what is expected."""
    return float(abs(values.mean() - expected) / (values.std() / np.sqrt(len(values))))


def mean_and_variance(subject: Subject) -> float:
    if subject.likelihood.family.is_categorical:
        raise NotApplicable("Levels have no mean or variance.")
    if subject.likelihood.family.has_heavy_tails:
        raise NotApplicable("With heavy tails, the draws' moments settle too slowly to be checked.")
    gaps = []
    for law in _laws(subject):
        shares = law.draw(subject.random) / law.row.trials
        rows, etas = law.at(np.array([law.row.y]))
        mean = (rows.observed_mean - law.likelihood.raw_residual(rows, etas)).item()
        gaps.append(_errors_off(shares, mean))
        gaps.append(_errors_off((shares - mean) ** 2, law.likelihood.variance(rows, etas).item()))
    return float(np.max(gaps))


def edges(subject: Subject) -> float:
    """Near each edge, the whole log-likelihood must be the simpler model's, constants and all."""
    subject.require_finite_predictors()
    likelihood = subject.model.likelihood
    near_edges = {
        parameter.name: np.sign(parameter.free(parameter.edge)) * NEAR_EDGE
        for parameter in likelihood.parameters
        if parameter.edge is not None
    }
    if not near_edges:
        raise NotApplicable("No parameter of the family has an edge.")
    gaps = []
    for name, near_edge in near_edges.items():
        etas = {**near_edges, **subject.etas, name: near_edge}
        simpler = likelihood.at_edge(name).log_likelihood(subject.rows, etas)
        near = likelihood.log_likelihood(subject.rows, etas)
        # Where the simpler model all but forbids a row, the limit is reached only much later.
        is_plausible = simpler > np.max(simpler) - NEAR_EDGE / 2
        gaps.extend((near - simpler)[is_plausible])
    return float(np.max(np.abs(gaps)))


def symbolic_density(subject: Subject) -> float:
    subject.require_finite_predictors()
    likelihood = subject.likelihood.given_effects
    if not likelihood.is_symbolic:
        raise NotApplicable("PyMC calls this density in numpy.")
    tensor = import_quietly("pytensor.tensor")
    symbols = {name: tensor.as_tensor(eta).type() for name, eta in subject.etas.items()}
    graph = likelihood.log_likelihood(subject.rows, symbols, Ops(tensor))
    evaluate = import_quietly("pytensor").function(
        list(symbols.values()), graph, mode="FAST_COMPILE", on_unused_input="ignore"
    )
    found = evaluate(*(np.array(eta) for eta in subject.etas.values()))
    return relative_gap(found, likelihood.log_likelihood(subject.rows, subject.etas))
