"""Families and links become available by name as they are defined."""

from typing import Any

from dualglm.errors import SpecError


def register(known: dict[str, Any], subclass: type) -> None:
    """Make a named subclass available by name, unless that would displace one of ours."""
    name = vars(subclass).get("name")
    if not isinstance(name, str):
        return
    if name in known and known[name].__module__.startswith("dualglm."):
        raise SpecError(f"The name {name!r} is built in. Give {subclass.__name__} another name.")
    known[name] = subclass
