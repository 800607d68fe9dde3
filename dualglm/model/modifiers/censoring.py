"""Rows whose response is only a bound or an interval contribute the chance of lying there."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dualglm.arrays import Floats, Mask, Tensor
from dualglm.model.families.base import Etas, Likelihood, Scores, Tails
from dualglm.model.families.parameter import MEAN
from dualglm.model.families.traits import Objection
from dualglm.model.families.wrappers import Modifier, OfBase
from dualglm.model.ops import NUMPY, TINY, Ops
from dualglm.model.outcomes import Outcomes

_STENCIL = np.array([-2.0, -1.0, 1.0, 2.0])
_STENCIL_WEIGHTS = np.array([1.0, -8.0, 8.0, -1.0]) / 12
_STENCIL_STEP = 3e-3
_CURVATURE_STEP = 1e-3
_NARROW = 1e-3
"""An interval with less than this share of a tail is integrated, since the tails would cancel."""


class Censored(Modifier):
    """Means and simulations are of the response itself, as if nothing were censored."""

    is_symbolic = False
    is_censored = True
    scales_with_link = OfBase[bool]()

    @property
    def title(self) -> str:
        return f"censored {self.base.title}"

    @property
    def core(self) -> Likelihood:
        return self.base.core if self.parameters[1:] else self

    @property
    def unscaled(self) -> Likelihood:
        return self.base.unscaled

    def mean(self, etas: Etas) -> Floats:
        return self.base.mean(etas)

    def mean_slope(self, name: str, etas: Etas) -> Floats:
        return self.base.mean_slope(name, etas)

    def variance(self, rows: Outcomes, etas: Etas) -> Floats:
        return self.base.variance(rows, etas)

    def sample(self, rows: Outcomes, etas: Etas, random: np.random.Generator) -> Floats:
        return self.base.sample(rows, etas, random)

    def degeneracies(self, rows: Outcomes) -> Iterator[Objection]:
        for side in (-1, 1):
            yield Objection(
                rows.censoring == side,
                "is censored in every row, and from one side",
                "Check censored, or the limits of between(): a row should be marked only where "
                "its response is a bound.",
            )

    def is_atom(self, rows: Outcomes) -> Tensor:
        return rows.is_inexact

    def _log_beyond(self, rows: Outcomes, etas: Etas) -> Floats:
        """Return the log chance of lying beyond each row's bound, or within its interval."""
        below, above = self.base.log_tails(replace(rows, y=rows.y - rows.reach), etas)
        beyond = np.where(rows.censoring > 0, above, below)
        if not np.any(rows.reach):
            return beyond
        return np.where(rows.reach > 0, self._log_within(rows, etas, below, above), beyond)

    @np.errstate(all="ignore")
    def _log_within(
        self, rows: Outcomes, etas: Etas, below_low: Floats, above_low: Floats
    ) -> Floats:
        """Take the difference of whichever two tails are the smaller."""
        below_high, above_high = self.base.log_tails(replace(rows, y=rows.y + rows.reach), etas)
        larger = np.minimum(below_high, above_low)
        log_ratio = np.where(below_high < above_low, below_low, above_high) - larger
        within = np.where(larger > -np.inf, larger + NUMPY.log1mexp(log_ratio), -np.inf)
        is_narrow = (rows.reach > 0) & (log_ratio > -_NARROW)
        if not is_narrow.any():
            return within
        nodes = (replace(rows, y=rows.y + side * rows.reach / 3**0.5) for side in (-1, 1))
        densities = (self.base.log_likelihood(node, etas) for node in nodes)  # Gauss's two points.
        return np.where(is_narrow, np.log(rows.reach) + np.logaddexp(*densities), within)

    def log_density(self, rows: Outcomes, etas: Etas, ops: Ops = NUMPY) -> Tensor:
        exact = self.base.log_density(rows, etas)
        return np.where(rows.is_inexact, self._log_beyond(rows, etas), exact)

    def log_constant(self, rows: Outcomes, ops: Ops = NUMPY) -> Tensor:
        return np.where(rows.is_inexact, 0.0, self.base.log_constant(rows))

    def saturated(self, rows: Outcomes, etas: Etas) -> Tensor:
        return np.where(rows.is_inexact, 0.0, self.base.saturated(rows, etas))

    def _scale(self, name: str, rows: Outcomes, etas: Etas) -> Tensor:
        """Return the change in a predictor over which a tail changes much."""
        if name != MEAN:
            return 1.0
        noise = self.base.working_weights(rows, etas) ** -0.5
        if self.family.link.unitless:
            return np.fmin(noise, 1.0)
        return np.fmin(noise, np.abs(etas[MEAN])) if self.family.walls else noise

    def step(self, name: str, etas: Etas) -> Tensor:
        any_rows = Outcomes(np.full(np.shape(etas[MEAN]), 0.5))
        return _CURVATURE_STEP * self._scale(name, any_rows, etas)

    def scores(self, rows: Outcomes, etas: Etas) -> Scores:
        """A tail's derivatives are by differences of the fourth order, all in one evaluation."""
        value, scores = self.base.scores(rows, etas)
        value = value.copy()
        scores = {name: np.array(score) for name, score in scores.items()}
        bounded = np.flatnonzero(np.broadcast_to(rows.is_inexact, value.shape))
        rows = rows.take(bounded)
        etas = {name: etas[name][bounded] if np.ndim(etas[name]) else etas[name] for name in scores}
        steps = {name: _STENCIL_STEP * self._scale(name, rows, etas) for name in scores}
        # The first point is not moved. Then each predictor in turn runs through the stencil.
        moves = np.pad(np.kron(np.eye(len(scores)), _STENCIL), ((0, 0), (1, 0)))
        pairs = zip(scores, moves[:, :, None], strict=True)
        tails = self._log_beyond(rows, {name: etas[name] + x * steps[name] for name, x in pairs})
        value[bounded] = tails[0]
        rises = _STENCIL_WEIGHTS @ tails[1:].reshape(len(scores), len(_STENCIL), -1)
        for name, rise in zip(scores, rises, strict=True):
            scores[name][bounded] = rise / steps[name]
        return value, scores

    def working_weights(self, rows: Outcomes, etas: Etas) -> Floats:
        """A censored row has only the information in its tail."""
        in_tail = np.fmax(self.mean_derivatives(rows, etas).information[MEAN, MEAN], 0.0)
        return np.where(rows.is_inexact, in_tail, self.base.working_weights(rows, etas))

    def tails(self, rows: Outcomes, etas: Etas) -> Tails:
        below, above = self.base.tails(replace(rows, y=rows.y - rows.reach), etas)
        if np.any(rows.reach):
            above = self.base.tails(replace(rows, y=rows.y + rows.reach), etas)[1]
        return np.where(rows.censoring < 0, 0.0, below), np.where(rows.censoring > 0, 0.0, above)

    def as_recorded(self, rows: Outcomes, y: Floats, random: np.random.Generator) -> Outcomes:
        censoring = np.zeros(y.shape)
        for side in (1.0, -1.0):
            marked = np.broadcast_to(rows.censoring == side, rows.y.shape).ravel()
            exponentials = random.standard_exponential((len(y), y[0].size))
            bounds = _bounds(side * rows.y.ravel(), marked, exponentials).reshape(y.shape)
            beyond = side * y > bounds
            y = np.where(beyond, side * bounds, y)
            censoring = np.where(beyond, side, censoring)
        recorded = replace(rows, y=y, censoring=censoring, reach=0.0)
        return self._in_intervals(rows, recorded) if np.any(rows.reach) else recorded

    @np.errstate(all="ignore")
    def _in_intervals(self, rows: Outcomes, recorded: Outcomes) -> Outcomes:
        """Round each uncensored value to a grid that repeats its own row's interval.

        A row that had only a bound takes the typical width, unless some rows were exact.
        """
        typical = np.median(rows.reach[rows.reach > 0]) * np.all(rows.is_inexact)
        reach = np.where(rows.censoring, typical, rows.reach) * (recorded.censoring == 0)
        start = rows.y - rows.reach
        low = start + 2 * reach * np.floor((recorded.y - start) / (2 * reach))
        high = low + 2 * reach
        least, greatest = self.family.mean_range
        is_first = (reach > 0) & (low <= least + _NARROW * reach)
        is_last = (reach > 0) & (high >= greatest) & ~is_first
        y = np.select([is_first, is_last, reach > 0], [high, low, low + reach], recorded.y)
        censoring = recorded.censoring + is_last - is_first
        return replace(recorded, y=y, censoring=censoring, reach=reach * (censoring == 0))


def _bounds(y: Floats, censored: Mask, exponentials: Floats) -> Floats:
    """Draw upper bounds by the conditional bootstrap of Davison and Hinkley (1997, section 3.5).

    A censored row keeps its own. Another draws a higher one from their Kaplan–Meier distribution.
    """
    places, counts = np.unique(y[censored], return_counts=True)
    at_risk = counts + len(y) - np.searchsorted(np.sort(y), places, "right")
    hazards = np.r_[0.0, np.cumsum(-np.log(np.maximum(1 - counts / at_risk, TINY)))]
    reached = hazards[np.searchsorted(places, y)][:, None] + exponentials
    drawn = np.r_[places, np.inf][np.searchsorted(hazards[1:], reached)]
    return np.where(censored[:, None], y[:, None], drawn)
