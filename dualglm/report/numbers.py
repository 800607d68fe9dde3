"""Numbers as text, with as many digits as their standard error earns."""

import math
from collections.abc import Iterable, Sequence


def _special(value: float) -> str | None:
    return "" if math.isnan(value) else {math.inf: "+∞", -math.inf: "-∞"}.get(value)


def significant(value: float, digits: int = 3) -> str:
    if (text := _special(value)) is not None:
        return text
    if value == 0:
        return "0"
    rounded = float(f"{value:.{digits - 1}e}")
    magnitude = math.floor(math.log10(abs(rounded)))
    if not -5 <= magnitude < 9:
        return f"{value:.{digits - 1}e}"
    return f"{value:.{max(0, digits - 1 - magnitude)}f}"


def fixed(value: float, decimals: int = 2) -> str:
    if (text := _special(value)) is not None:
        return text
    if abs(value) >= 1e9:
        return significant(value, 6)
    return f"{round(value, decimals) + 0.0:.{decimals}f}"


def statistic(value: float) -> str:
    """A deviance or the like: two decimals, or more if it is small."""
    return fixed(value) if not 0 < abs(value) < 1 else significant(value)


def by_error(value: float, error: float) -> str:
    """Rounded to the error's second digit, or its third if it begins with 1."""
    if not (math.isfinite(value) and math.isfinite(error) and error > 0):
        return significant(value, 4)
    magnitude = math.floor(math.log10(error))
    last = magnitude - (2 if error < 2 * 10.0**magnitude else 1)
    largest = math.floor(math.log10(max(abs(value), error)))
    last = max(last, largest - 11)
    if largest >= 9 or largest < -5:
        own = math.floor(math.log10(abs(value))) if value else last
        return f"{value:.{max(0, own - last)}e}"
    return fixed(value, max(0, -last))


def plus_minus(value: float, error: float, finest: float | None = None) -> str:
    """`finest` is the error that sets the digits, if not its own."""
    if not (math.isfinite(value) and math.isfinite(error)):
        return significant(value, 4) or "n/a"
    return " ± ".join(by_error(each, finest or error) for each in (value, error))


def limit(value: float, error: float) -> str:
    """`by_error`, unless that would round it to zero and hide its sign."""
    text = by_error(value, error)
    return significant(value, 1) if value and not text.strip("-0.") else text


def with_interval(values: Sequence[float], decimals: int) -> str:
    """An estimate and its limits, as in "2.80 (1.29 to 6.07)"."""

    def shown(value: float) -> str:
        text = fixed(value, decimals)
        if value and not text.strip("-0."):
            return significant(value, 1)
        return significant(value) if abs(value) >= 1e6 or decimals > 9 else text

    estimate, lower, upper = map(shown, values)
    return f"{estimate} ({lower} to {upper})" if estimate and lower and upper else estimate or "n/a"


def decimals_for(intervals: Iterable[Sequence[float]]) -> int:
    """Enough for each interval's width to show two digits, and two unless all are wide."""
    widths = [
        (upper - lower) / 1.2 for _, lower, upper in intervals if 0 < upper - lower < math.inf
    ]
    needed = 1 - math.floor(math.log10(min(widths, default=1.0)))
    return max(needed, 2 if needed >= 0 else 0)


def p_value(value: float) -> str:
    return "<0.0001" if value < 1e-4 else significant(value, 2)


def stated_p(value: float) -> str:
    """With its relation, to follow the letter p."""
    return "< 0.0001" if value < 1e-4 else f"= {significant(value, 2)}"


def journal_p(value: float) -> str:
    if value < 0.001:
        return "<0.001"
    return fixed(value, 3 if value < 0.1 else 2)


def percent(level: float) -> str:
    return f"{100 * level:.6g}%"


def series(names: Iterable[str], most: int = 6) -> str:
    """Names joined as in a sentence."""
    items = list(names)
    if len(items) > most:
        items = [*items[: most - 1], f"{len(items) - most + 1} more"]
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))
