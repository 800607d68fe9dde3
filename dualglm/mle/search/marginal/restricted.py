"""The restricted likelihood, which has the mean's coefficients integrated out with the effects.

For a linear model this is REML (Patterson and Thompson 1971). The coefficients become one more
term, whose prior is flat. That would cross every partition, and lose all its digits where a series
leaves the rows no noise. There it is the likelihood less ½ log |I| instead, for the coefficients'
information I (Harville 1974).
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dualglm.arrays import Floats
from dualglm.mle.optimiser.newton import Settings
from dualglm.mle.optimiser.optimum import Optimum
from dualglm.mle.optimiser.problem import Problem
from dualglm.mle.search.marginal.solve import best_ascent, finished, typical_effect
from dualglm.mle.search.marginal.surface import Position, Surface
from dualglm.model.data.rows import Block
from dualglm.model.design.coordinates import cholesky_root
from dualglm.model.families.parameter import DISPERSION, MEAN
from dualglm.model.integration.information import shares_of
from dualglm.model.integration.laplace import Marginal
from dualglm.model.integration.mode import Mode
from dualglm.model.integration.modes import Found, Modes
from dualglm.model.integration.rules import LAPLACE
from dualglm.model.terms.flat import Flat
from dualglm.model.terms.latent import Latent
from dualglm.model.terms.rows import TermRows
from dualglm.model.terms.structure import Precision, Shape


@dataclass(frozen=True, kw_only=True)
class _RestrictedSurface(Surface):
    """The coefficients are held at a start, and the flat term's effects are their move from it."""

    flat: Flat

    def vector(self, coordinates: Floats, mode: Found) -> Floats:
        vector = super().vector(coordinates, mode)
        vector[self.problem.layout[MEAN].span] += mode.whole.effects[self.flat.key]
        return vector


@dataclass(frozen=True)
class _HarvilleSurface(Surface):
    """A linear model's log-likelihood has ½ log |I| taken from it."""

    @np.errstate(all="ignore")
    def at(self, coordinates: Floats) -> Position | None:
        position = super().at(coordinates)
        if position is None:
            return None
        try:
            whitener = cholesky_root(position.mode.sum(_information))
            _, slopes = self.total(coordinates, position.mode, partial(_penalty_slopes, whitener))
        except (np.linalg.LinAlgError, ValueError):
            return None
        value = position.value + float(np.log(np.diagonal(whitener)).sum())
        return position._replace(value=value, gradient=position.gradient + slopes)


def solve_restricted(problem: Problem, settings: Settings, near: Optimum) -> Optimum:
    """Climb from `near`, the full likelihood's maximum. Only the variances' root has a use."""
    latent = problem.layout.latent
    is_linear = latent.leaves_linear(problem.likelihood)
    by_laplace = problem.integrated_by(LAPLACE)
    if problem.rows.in_memory and not (is_linear and latent.may_replace_noise):
        surface = _with_flat_term(by_laplace, near)
    else:
        surface = _HarvilleSurface(by_laplace, problem.modes, typical_effect(problem, near.named))
    best = best_ascent(surface, settings, near.named, search=True, floor=-np.inf)
    solve_edge = partial(solve_restricted, settings=settings, near=near)
    return finished(best, problem, settings, True, None, solve_edge)


def _with_flat_term(problem: Problem, near: Optimum) -> Surface:
    layout = problem.layout
    block = problem.modes.whole.block
    flat = Flat(label="(coefficients)", size=layout[MEAN].size)
    rows = {**block.term_rows, flat.key: TermRows.of_basis(block.x.dense().T)}
    modes = Modes(Latent((*layout.latent, flat)), replace(block, term_rows=rows))
    held = replace(
        problem,
        origin=layout.joined({MEAN: near.named[MEAN]}),
        basis=layout.subspace({MEAN: np.zeros((flat.size, 0))}),
    )
    return _RestrictedSurface(held, modes, typical_effect(held, near.named), flat=flat)


def _information(mode: Mode, block: Block) -> Floats:
    return shares_of(mode, block.x.dense()).information


def _penalty_slopes(whitener: Floats, mode: Mode, block: Block) -> Marginal:
    """I is the least of R′WR + S′QS over S, so its slopes are those with S held."""
    pattern = mode.density.pattern
    x = block.x.dense()
    shares = shares_of(mode, x)
    taken = shares.taken @ whitener
    pulls = shares.weighted_rest @ whitener
    rest = x @ whitener - mode.density.moves(taken)[MEAN]
    shapes = {}
    for term in pattern.terms:
        by_level = (term.levels, term.width, -1)
        own = taken[pattern.spans[term.key]].reshape(by_level)
        totals = pattern.rows[term.key].totals(pulls).reshape(by_level)
        earlier, later = term.structure.links
        precision = Precision(
            diagonal=-np.sum(own**2, axis=(1, 2)) / 2,
            linked=-np.sum(own[earlier] * own[later], axis=(1, 2)),
        )
        shapes[term.key] = Shape(np.einsum("ljc,lkc->jk", totals, own), precision)
    scores = {MEAN: np.zeros(len(x)), DISPERSION.name: np.sum(pulls * rest, axis=1) / 2}
    return Marginal(0.0, scores, shapes)
