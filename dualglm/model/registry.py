"""Families and links become available by name as they are defined."""

from typing import Any

from dualglm.errors import SpecError

OPEN_NAMES = (
    "beta", "lognormal", "multinomial", "negative_binomial_1", "ordinal",
    "truncated_negative_binomial", "tweedie", "weibull",
)  # fmt: skip
"""Users' families had these names before ours did, so theirs take precedence."""


def register(known: dict[str, Any], subclass: type) -> None:
    """Make a named subclass available by name, unless that would displace one of ours."""
    name = vars(subclass).get("name")
    if not isinstance(name, str) or (name in OPEN_NAMES and name in known and is_ours(subclass)):
        return
    if name in known and is_ours(known[name]) and name not in OPEN_NAMES:
        raise SpecError(f"The name {name!r} is built in. Give {subclass.__name__} another name.")
    known[name] = subclass


def is_ours(kind: type) -> bool:
    return kind.__module__.startswith("dualglm.")
