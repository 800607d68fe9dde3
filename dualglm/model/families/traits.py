"""What kind of response a family describes, apart from its likelihood."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from dualglm.arrays import Floats, Mask
from dualglm.model.families.parameter import Parameter
from dualglm.model.links.base import Link
from dualglm.model.outcomes import Outcomes
from dualglm.model.registry import register

FAMILIES: dict[str, type["Traits"]] = {}


class Objection(NamedTuple):
    """Rows whose response the family cannot have produced."""

    rows: Mask
    fault: str
    remedy: str


ALL_ZERO = ("is zero in every row", "There is nothing for the family to fit.")


@dataclass(frozen=True)
class Traits(ABC):
    """The facts about a family that do not depend on its parameters' values."""

    link: Link

    name: ClassVar[str]
    auxiliaries: ClassVar[tuple[Parameter, ...]] = ()
    """The parameters beside the mean."""
    default_link: ClassVar[str] = "log"
    only_link: ClassVar[str | None] = None
    """The one link allowed, or "probability" for any that maps the whole line to (0, 1)."""
    canonical_link: ClassVar[str | None] = None
    concave_links: ClassVar[tuple[str, ...]] = ()
    """Under these links any local maximum is global. With others, more starts are tried."""
    has_link_weights: ClassVar[bool] = False
    """Whether, on the canonical link, the information is a multiple of dμ/dη alone."""
    distribution: ClassVar[str] = "F(mu_i)"
    """Reports write the distribution of y like this, in terms of mu."""
    mean_range: ClassVar[tuple[float, float]] = (0.0, math.inf)
    discrete: ClassVar[bool] = False
    has_trials: ClassVar[bool] = False
    is_categorical: ClassVar[bool] = False
    """Whether the response is a level, coded from zero, rather than a quantity."""
    is_ordered: ClassVar[bool] = False
    excludes_zero: ClassVar[bool] = False
    has_heavy_tails: ClassVar[bool] = False
    """Whether a far row loses its pull, so that each choice of outliers may give a maximum."""
    quasi: ClassVar[bool] = False
    normaliser_needs_rows: ClassVar[bool] = False
    """Whether the terms of the density that hold only the dispersion hold the response too."""
    mean_has_dispersion: ClassVar[bool] = False
    """Whether the mean depends on the dispersion, and so on the weight that divides it."""
    has_explosive_mean: ClassVar[bool] = False
    """Whether the mean grows so fast with the dispersion that a normal effect makes it infinite."""
    takes_censoring: ClassVar[bool] = True
    takes_effects: ClassVar[bool] = False
    takes_firth: ClassVar[bool] = False
    alternatives: ClassVar[tuple[str, ...]] = ()
    """These families allow this one's data more variance."""
    without_zeros: ClassVar[str | None] = None
    """The name of the family that is this one truncated at zero, if it has a closed form."""

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        register(FAMILIES, cls)

    @abstractmethod
    def as_likelihood(self, follows_r: bool = False) -> Any:
        """Return its `Likelihood`. See `Distribution.follows_r`."""

    def to_interval_scale(self, mean: Floats) -> Floats:
        """Put a mean on a scale on which its interval may be symmetric and yet stay in range."""
        return self.link.predictor(mean)

    def from_interval_scale(self, value: Floats) -> Floats:
        return self.link.mean(np.clip(value, *self.predictor_range))

    def starting_mean(self, rows: Outcomes) -> Floats:
        """Return the response, moved off the edge of its range."""
        return rows.observed_mean

    def starting_predictor(self, rows: Outcomes) -> Floats:
        """Return the η of `starting_mean`, moved inside the link's range where it is not."""
        mean = self.starting_mean(rows)
        low, high = self.link.mean_range
        typical = min(float(np.sum(np.abs(mean))) / max(1, len(mean)) or 1.0, (high - low) / 2)
        mean = np.where(mean >= high, high - 0.05, mean)
        mean = np.where(mean <= low, low + typical / 10, mean)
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
    """Return each row's distance from the nearer wall, which is negative beyond it."""
    distances = [inward * (eta - wall) for wall, inward in family.walls]
    return np.minimum(*distances) if len(distances) == 2 else distances[0]
