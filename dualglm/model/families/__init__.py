"""Response distributions, and the lookup of one by name."""

from dualglm.errors import choose
from dualglm.model.families import binomial, continuous, counts  # noqa: F401  (they register)
from dualglm.model.families.base import FAMILIES, DispersionFamily, Family, MixtureFamily
from dualglm.model.families.effects import ObservationEffects
from dualglm.model.links import resolve_link
from dualglm.model.links.base import Link

__all__ = ["DispersionFamily", "Family", "MixtureFamily", "ObservationEffects", "resolve_family"]

_R_SPELLINGS = {"Gamma": "gamma", "inverse.gaussian": "inverse_gaussian"}


def resolve_family(family: str | type[Family], link: str | Link | None) -> Family:
    if not (isinstance(family, type) and issubclass(family, Family)):
        family = FAMILIES[choose("family", _R_SPELLINGS.get(str(family), family), FAMILIES)]
    return family(resolve_link(family.default_link if link is None else link))
