"""Link functions, and the lookup of one by name."""

import re
from typing import Any

from dualglm.errors import SpecError, choose
from dualglm.model.links import power, probability  # noqa: F401  (they register)
from dualglm.model.links.base import LINKS, Link

__all__ = ["Link", "resolve_link"]
_R_SPELLINGS = {"1/mu^2": "inverse_squared"}


def resolve_link(link: Link | str) -> Link:
    """The link that a name such as "logit" or "power(1/3)" stands for."""
    if not isinstance(link, Link):
        link = _link_from_text(link)
    return power.Log() if isinstance(link, power.ExponentLink) and link.exponent == 0 else link


def _link_from_text(text: object) -> Link:
    call = re.fullmatch(r"\s*(\w+)\s*\((.*)\)\s*", text) if isinstance(text, str) else None
    name = choose("link", call[1] if call else _R_SPELLINGS.get(str(text), text), LINKS)
    build: Any = LINKS[name]
    try:
        if call is None:
            return build()
        numerator, _, denominator = call[2].partition("/")
        return build(float(numerator) / float(denominator or 1))
    except (TypeError, ValueError, ZeroDivisionError):
        raise SpecError(
            f"Cannot read the link {text!r}. 'power' and 'box_cox' take one number, as in "
            "'power(0.5)'; the other links take none."
        ) from None
