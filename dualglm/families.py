"""The base classes for a family of your own. A subclass with a `name` can be used by that name."""

from dualglm.model.families.base import DispersionFamily, Family
from dualglm.model.families.traits import Objection
from dualglm.model.ops import NUMPY, Ops
from dualglm.model.outcomes import Outcomes

__all__ = ["NUMPY", "DispersionFamily", "Family", "Objection", "Ops", "Outcomes"]
