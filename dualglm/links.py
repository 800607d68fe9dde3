"""Link functions. Most are given by name; subclass `Link` to add one."""

from dualglm.model.links import BoxCox, Link, Power

__all__ = ["BoxCox", "Link", "Power"]
