"""Link functions. Most are given by name; subclass `Link` to add one."""

from dualglm.model.links.base import Link
from dualglm.model.links.power import BoxCox, Power

__all__ = ["BoxCox", "Link", "Power"]
