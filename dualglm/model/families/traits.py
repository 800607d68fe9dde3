"""What kind of response a family describes, apart from its likelihood."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from dualglm.arrays import Floats, Mask
from dualglm.model.links.base import Link
from dualglm.model.outcomes import Outcomes
from dualglm.model.registry import register

FAMILIES: dict[str, type["Traits"]] = {}


class Objection(NamedTuple):
    """Rows whose response the family cannot have produced."""

    rows: Mask
    fault: str
    remedy: str


@dataclass(frozen=True)
class Traits:
    link: Link

    name: ClassVar[str]
    default_link: ClassVar[str] = "log"
    distribution: ClassVar[str] = "F(mu_i)"
    """How reports write the distribution of y, in terms of mu."""
    mean_range: ClassVar[tuple[float, float]] = (0.0, math.inf)
    concave_links: ClassVar[tuple[str, ...]] = ()
    """Links under which any local maximum is global; with others, more starts are tried."""
    canonical_link: ClassVar[str | None] = None
    discrete: ClassVar[bool] = False
    has_trials: ClassVar[bool] = False
    is_categorical: ClassVar[bool] = False
    """Whether the response is a level, coded from zero, rather than a quantity."""
    is_ordered: ClassVar[bool] = False
    is_classic: ClassVar[bool] = True
    """Whether its auxiliary is treated as R's glm and glm.nb do, rather than fitted jointly."""
    excludes_zero: ClassVar[bool] = False
    only_link: ClassVar[str | None] = None
    """A link's name, or "probability" for any that maps the whole line to (0, 1)."""
    takes_groups: ClassVar[bool] = True
    takes_censoring: ClassVar[bool] = True
    """If it is continuous."""
    quasi: ClassVar[bool] = False
    takes_effects: ClassVar[bool] = False
    takes_firth: ClassVar[bool] = False
    alternatives: ClassVar[tuple[str, ...]] = ()
    """Families that allow this one's data more variance."""

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        register(FAMILIES, cls)

    def to_interval_scale(self, mean: Floats) -> Floats:
        """A scale on which a mean's interval may be symmetric and yet stay in range."""
        return self.link.predictor(mean)

    def from_interval_scale(self, value: Floats) -> Floats:
        return self.link.mean(np.clip(value, *self.predictor_range))

    def starting_mean(self, rows: Outcomes) -> Floats:
        """The response, moved off the edge of its range."""
        return rows.observed_mean

    def starting_predictor(self, rows: Outcomes) -> Floats:
        """The η of `starting_mean`, moved inside the link's range where it is not."""
        mean = self.starting_mean(rows)
        low, high = self.link.mean_range
        typical = min(float(np.sum(np.abs(mean))) / max(1, len(mean)) or 1.0, (high - low) / 2)
        mean = np.where(mean <= low, low + typical / 10, np.where(mean >= high, high - 0.05, mean))
        eta = self.link.predictor(mean)
        return np.where(np.isfinite(eta), eta, self.link.predictor(np.array(typical)))

    def objections(self, rows: Outcomes) -> Iterator[Objection]:
        yield from ()

    @property
    def concave(self) -> bool:
        return self.link.name in self.concave_links

    @cached_property
    def predictor_range(self) -> tuple[float, float]:
        return self.link.predictor_range(*self.mean_range)

    @cached_property
    def walls(self) -> list[tuple[float, float]]:
        """Each finite end of η's range, with the sign of the direction that leads inside."""
        ends = zip(self.predictor_range, (1.0, -1.0), strict=True)
        return [(end, inward) for end, inward in ends if math.isfinite(end)]


def slack(family: Traits, eta: Floats) -> Floats:
    """Each row's distance from the nearer wall; negative beyond it."""
    distances = [inward * (eta - wall) for wall, inward in family.walls]
    return np.minimum(*distances) if len(distances) == 2 else distances[0]
