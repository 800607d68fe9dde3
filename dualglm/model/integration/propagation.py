"""Quadrature over each level of a linked term, tied together by expectation propagation.

Each level's rows stand in the whole as a normal factor. That factor is moved until it gives the
level the mean and variance that the rows themselves would (Minka 2001). The gradient is then the
mean of the score, as for independent levels (Seeger 2005).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dualglm.arrays import Floats
from dualglm.model.families.quadrature import hermite_rule
from dualglm.model.integration.laplace import Marginal
from dualglm.model.integration.mode import Mode
from dualglm.model.integration.quadrature import Batch, at_points, batches, over_nodes
from dualglm.model.terms.structure import Precision, Shape

_MOST_ROUNDS = 80
_SETTLED = 1e-8
_AS_SETTLED_AS_ROUNDING_ALLOWS = 1e-5
"""These bound each level's mismatch in mean and variance, in units of its sd."""
_SHARE_LEFT_BY_A_CHECK = 0.1
_DAMPING = 0.6
_SLOW_PROGRESS = 0.8


@dataclass(frozen=True)
class _Normal:
    """The approximation has these means, and the precision Q plus the factors' own."""

    mode: Mode
    nodes: int
    batches: list[Batch]
    precisions: Floats
    means: Floats
    factor: Floats

    @cached_property
    def _inverse(self) -> Floats:
        return self.mode.density.pattern.terms[0].band.inverse(self.factor)

    def covariances(self, first: Floats, second: Floats) -> Floats:
        return self._inverse[self.mode.density.pattern.terms[0].band.slots(first, second)]

    @cached_property
    def sds(self) -> Floats:
        every = np.arange(len(self.means))
        return np.sqrt(self.covariances(every, every))

    @cached_property
    def prior_pull(self) -> Floats:
        return self.mode.density.prior_pull(self.means)

    def tilted(self) -> Iterator[tuple[Batch, Floats, Floats, Floats, dict[str, Floats]]]:
        """Yield some levels' log integrals, nodes' chances and nodes, and their rows' scores."""
        (shape,) = self.mode.density.shapes.values()
        (predictor,) = self.mode.density.pattern.predictors
        offsets, logs = hermite_rule(self.nodes)
        log_weights = (logs - offsets**2 / 2)[:, None]
        for batch in self.batches:
            moves = np.outer(offsets, self.sds[batch.levels])
            u = self.means[batch.levels] + moves
            in_rows = np.repeat(shape.root[0, 0] * u, batch.sizes, axis=1)
            logs, scores = at_points(self.mode, batch, {predictor: in_rows})
            of_factor = self.precisions[batch.levels] * moves / 2 - self.prior_pull[batch.levels]
            yield batch, *over_nodes(logs + moves * of_factor + log_weights), u, scores

    def mismatches(self) -> tuple[Floats, Floats]:
        """Return each level's mean and variance given its own rows, in units of its sd."""
        offsets = hermite_rule(self.nodes)[0]
        means = np.zeros(len(self.means))
        variances = np.ones(len(self.means))
        for batch, _, chances, _, _ in self.tilted():
            means[batch.levels] = offsets @ chances
            variances[batch.levels] = offsets**2 @ chances - means[batch.levels] ** 2
        return means, variances

    def moved(self, means: Floats, variances: Floats, share: float) -> "_Normal":
        precisions = self.precisions + share * (1 / variances - 1) / self.sds**2
        band = self.mode.density.pattern.terms[0].band
        factor = _factor(self.mode, precisions)
        step = band.spread(factor, band.whiten(factor, share * means / (variances * self.sds)))
        return _Normal(self.mode, self.nodes, self.batches, precisions, self.means + step, factor)


def _factor(mode: Mode, precisions: Floats) -> Floats:
    (shape,) = mode.density.shapes.values()
    band = mode.density.pattern.terms[0].band
    return band.cholesky(shape.precision.diagonal + precisions, shape.precision.linked)


def _settled(normal: _Normal, is_a_check: bool) -> _Normal:
    """Move all the factors at once, and by less whenever that overshoots."""
    share = 1.0
    last = np.inf
    enough = _SETTLED
    for _ in range(_MOST_ROUNDS):
        means, variances = normal.mismatches()
        mismatch = max(np.abs(means).max(), np.abs(variances - 1).max())
        is_slow = mismatch > _SLOW_PROGRESS * last
        if mismatch < enough or (is_slow and mismatch < _AS_SETTLED_AS_ROUNDING_ALLOWS):
            return normal
        if not np.isfinite(mismatch):
            break
        if is_a_check and np.isinf(last):
            enough = _SHARE_LEFT_BY_A_CHECK * mismatch
        if is_slow and share > _DAMPING**3:
            share *= _DAMPING
        normal = normal.moved(means, variances, share)
        last = mismatch
    if last < _AS_SETTLED_AS_ROUNDING_ALLOWS:
        return normal
    raise np.linalg.LinAlgError("the factors did not settle")


def integrate_linked(mode: Mode, nodes: int, is_a_check: bool = False) -> Marginal:
    """Take a mode that has one term. It raises LinAlgError if the factors do not settle."""
    density = mode.density
    (term,) = density.pattern.terms
    rows = density.pattern.rows[term.key]
    root, precision = density.shapes[term.key]
    precisions = root[0, 0] ** 2 * rows.totals(mode.curvature.weights[(term.predictor,) * 2])
    every_batch = list(batches(np.asarray(rows.codes), term.levels, nodes))
    start = _Normal(mode, nodes, every_batch, precisions, mode.u, _factor(mode, precisions))
    normal = _settled(start, is_a_check)

    means = normal.means
    value = (precision.log_determinant - means @ normal.prior_pull) / 2
    value -= np.log(normal.factor[0]).sum()
    in_root = 0.0
    scores = {x.name: np.empty(rows.z.shape[1]) for x in density.likelihood.parameters}
    for batch, integrals, chances, u, slopes in normal.tilted():
        value += integrals.sum()
        chances = np.repeat(chances, batch.sizes, axis=1)
        for name, slope in slopes.items():
            shares = np.where(chances > 0, chances * slope, 0.0)
            scores[name][batch.rows] = shares.sum(axis=0)
            if name == term.predictor:
                in_root += np.vdot(shares, np.repeat(u, batch.sizes, axis=1))
    earlier, later = term.structure.links
    in_precision = Precision(
        diagonal=-(means**2 + normal.sds**2) / 2,
        linked=-(means[earlier] * means[later] + normal.covariances(earlier, later)),
        log_determinant=0.5,
    )
    return Marginal(float(value), scores, {term.key: Shape(np.array([[in_root]]), in_precision)})
