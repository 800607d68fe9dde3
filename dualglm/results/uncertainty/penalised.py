"""The effects at an estimate, where every term is a curve or a ridge. They need only row sums."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from dualglm.arrays import Floats
from dualglm.errors import FitError
from dualglm.model.data.rows import Block
from dualglm.model.integration.joint import JointRows, Peak, Span
from dualglm.model.model import Model
from dualglm.results.uncertainty.limit import Separation
from dualglm.results.uncertainty.parameters import Parameters


def _unseparated(separation: Separation, block: Block) -> Block:
    return block.take(~separation.separated(block.x))


@dataclass(frozen=True)
class JointEffects:
    """Each method is for the first of the values. Rows at a limit say nothing of the effects."""

    model: Model
    point: Parameters

    @cached_property
    def rows(self) -> JointRows:
        rows = self.model.rows
        separation = self.point.limit.separation
        if separation is not None and separation.is_exact:
            rows = rows.transform(partial(_unseparated, separation))
        likelihood = self.point.likelihood
        return JointRows(rows, likelihood, self.point.layout.within(likelihood))

    def _span(self, point: Parameters) -> Span:
        vector = self.rows.plain.joined(point.layout.split(point.vector[:, 0]))
        return self.rows.span(vector, point.first_free)

    def peak_at(self, point: Parameters) -> Peak:
        if (peak := self.rows.find(self._span(point))) is None:
            raise FitError("The effects have no mode at these parameters. Simplify the terms.")
        return peak

    @cached_property
    def effects(self) -> dict[str, Floats]:
        latent = self.point.latent
        if all(term.key in self.point.effects for term in latent):
            return {term.key: self.point.effects[term.key][:, 0] for term in latent}
        return latent.split(self.peak_at(self.point).place[self.rows.plain.size :])

    @cached_property
    def peak(self) -> Peak:
        """As in R's glm and gam, the errors come from the expected information where they can."""
        span = self._span(self.point)
        place = np.concatenate([span.vector, *self.effects.values()])
        return Peak.of(self.rows.expected_sums(place), span)

    @property
    def spread(self) -> dict[str, Floats]:
        """These are the rows of a root of the effects' covariance, given all the parameters."""
        return self.point.latent.split(self.peak.span.sds[:, None] * self.peak.root)

    def _in_the_layout(self, matrix: Floats) -> Floats:
        return self.point.layout.joined(self.rows.plain.split(matrix))

    @property
    def slopes(self) -> dict[str, Floats]:
        """These are how far the effects move as each of the likelihood's parameters rises."""
        peak = self.peak
        pulls = peak.span.reduce(peak.sums.information[:, : self.rows.plain.size])
        slopes = -peak.span.sds[:, None] * peak.solve(pulls)
        return self.point.latent.split(self._in_the_layout(slopes.T).T)

    def information(self, step: Floats | None = None) -> Floats:
        """Return that in the parameter vector, after any step in it that leaves the effects be."""
        peak = self.peak
        if step is not None:
            span = self._span(self.point.moved(step[:, None]))
            sums = peak.sums
            if not np.array_equal(span.vector, peak.span.vector):
                sums = self.rows.expected_sums(
                    np.append(span.vector, sums.place[len(span.vector) :])
                )
            peak = Peak.of(sums, span)
        return self._in_the_layout(self._in_the_layout(peak.information).T)
