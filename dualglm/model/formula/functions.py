"""The only functions that a formula can call. Arguments are named as in R, with _ for a dot."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import special

from dualglm import limits
from dualglm.arrays import Floats
from dualglm.errors import DataError, SpecError, listing
from dualglm.model.formula import bases
from dualglm.model.formula.scope import Scope, is_number
from dualglm.model.formula.values import (
    Basis,
    Factor,
    as_tuple,
    factor_of,
    label,
    plain_level,
    undefined_with,
)


@dataclass(frozen=True)
class Call:
    """One call in progress; `text` is the key to what it learned."""

    scope: Scope
    text: str
    subject: str
    """The first argument as it was written."""

    def finite(self, value: Any) -> Floats:
        """For a call that learns from every row, so that one bad row would spoil them all."""
        x = self.scope.column(value)
        if self.scope.frequencies is not None:
            self.scope.refuse(~np.isfinite(x), x, self.subject, self.text)
        return x

    def defined(self, value: Any) -> Floats:
        """For a call that makes a factor, which has no NaN to pass on."""
        x = self.scope.column(value)
        self.scope.refuse(np.isnan(x), x, self.subject, self.text)
        return x

    def count(self, value: Any, least: int = 1) -> int:
        if not isinstance(value, float | int) or value % 1 or not least <= value <= limits.COLUMNS:
            raise SpecError(
                f"{self.text} needs a whole number from {least} to {limits.COLUMNS:,} for its "
                "degree, df or number of intervals."
            )
        limits.check_memory(value * len(self.scope.names), self.text, "Lower its degree or df.")
        return int(value)

    def remember(self, learn: Callable[[Floats], Any]) -> Any:
        return self.scope.remember(self.text, learn)


def _elementwise(function: Callable[..., Floats], call: Call, x: Any, /) -> Floats:
    return function(call.scope.numbers(x))


def _log(call: Call, x: Any, base: Any = np.e) -> Floats:
    return np.log(call.scope.numbers(x)) / np.log(call.scope.numbers(base))


def _round(call: Call, x: Any, digits: float = 0) -> Floats:
    return np.round(call.scope.numbers(x), int(digits))


def _parallel(function: Callable[..., Floats], call: Call, first: Any, /, *rest: Any) -> Floats:
    return reduce(function, map(call.scope.numbers, (first, *rest)))


def _ifelse(call: Call, test: Any, yes: Any, no: Any) -> Any:
    if isinstance(yes, str | Factor) or isinstance(no, str | Factor):
        chosen = np.where(call.defined(test) != 0, _texts(yes), _texts(no))
        return factor_of(chosen.astype(object), call.text)
    test = call.scope.column(test)
    chosen = np.where(test != 0, call.scope.numbers(yes), call.scope.numbers(no))
    return undefined_with(chosen, test)


def _texts(value: Any) -> Any:
    return np.array(value.labels, object)[value.codes] if isinstance(value, Factor) else value


def _as_numeric(call: Call, x: Any) -> Floats:
    if isinstance(x, Factor) and all(map(is_number, x.labels)):
        return np.array(x.labels, dtype=float)[x.codes]
    return call.scope.numbers(x)


def _mean(x: Floats, frequencies: Floats) -> float:
    return float(np.average(x, weights=frequencies))


def _root_mean_square(x: Floats, frequencies: Floats) -> float:
    return float(np.sqrt(frequencies @ x**2 / (frequencies.sum() - 1)))


_STATISTICS: dict[str, Callable[[Floats, Floats], Any]] = {
    "mean": _mean,
    "sd": lambda x, f: _root_mean_square(x - _mean(x, f), f),
    "median": lambda x, f: bases.quantiles(x, np.array([0.5]), f)[0],
    "min": lambda x, _: x.min(),
    "max": lambda x, _: x.max(),
}


def _statistic(name: str, call: Call, x: Any, /, *, na_rm: bool = True) -> float:
    return call.remember(lambda f: float(_STATISTICS[name](call.finite(x), f)))


def _scale(call: Call, x: Any, center: Any = True, scale: Any = True) -> Floats:
    x = call.finite(x)

    def learn(frequencies: Floats) -> list[float]:
        middle = _mean(x, frequencies) if center is True else float(center)
        spread = _root_mean_square(x - middle, frequencies) if scale is True else float(scale or 1)
        return [middle, spread]

    learns = center is True or scale is True
    middle, spread = call.remember(learn) if learns else learn(x)
    return (x - middle) / spread


def _basis(columns: Floats) -> Basis:
    return Basis(columns, tuple(f"[{index + 1}]" for index in range(len(columns))))


def _poly(call: Call, x: Any, degree: Any = 1, *, raw: bool = False) -> Basis:
    x, order = call.finite(x), call.count(degree)
    if raw:
        return _basis(x ** np.arange(1, order + 1)[:, None])
    state = call.remember(lambda f: bases.learn_polynomial(x, order, f, call.text))
    return _basis(bases.polynomial(x, state))


def _knots(call: Call, x: Floats, df: Any, fixed: int, knots: Any, boundary: Any) -> Any:
    count = 0 if df is None else call.count(df) - fixed
    learn = partial(bases.learn_knots, x, count, knots, boundary, call=call.text)
    return learn(x) if knots is not None and boundary else call.remember(learn)


def _bs(
    call: Call,
    x: Any,
    df: Any = None,
    knots: Any = None,
    degree: Any = 3,
    intercept: bool = False,
    boundary_knots: Any = None,
) -> Basis:
    x, order = call.finite(x), call.count(degree)
    state = _knots(call, x, df, order + intercept, knots, boundary_knots)
    return _basis(bases.b_spline(x, state, order, intercept))


def _ns(
    call: Call,
    x: Any,
    df: Any = None,
    knots: Any = None,
    intercept: bool = False,
    boundary_knots: Any = None,
) -> Basis:
    x = call.finite(x)
    state = _knots(call, x, df, 1 + intercept, knots, boundary_knots)
    return _basis(bases.natural_spline(x, state, intercept))


def _factor(
    call: Call, x: Any, levels: Any = None, labels: Any = None, ordered: Any = None
) -> Factor:
    if not isinstance(x, Factor):
        is_boolean = np.ndim(x) == 1 and x.dtype == bool
        x = factor_of(x if is_boolean else call.defined(x), call.subject)
    if levels is not None:
        x = replace(
            require_levels(x, list(map(plain_level, as_tuple(levels))), call.scope), ordered=True
        )
    if labels is not None:
        names = [label(name) for name in as_tuple(labels)]
        if levels is None:
            used = [x.levels[code] for code in np.unique(x.codes)]
            x = require_levels(x, call.remember(lambda _: used), call.scope)
        if not len(set(names)) == len(names) == len(x.levels):
            raise SpecError(
                f"{call.text} needs one distinct label for each of {listing(x.labels)}."
            )
        x = replace(x, levels=tuple(names), ordered=True)
    return replace(x, declared=True)


def require_levels(factor: Factor, levels: Any, scope: Scope) -> Factor:
    """The factor on exactly these levels; a row at any other is an error."""
    recoded = factor.recoded(levels)
    if recoded.codes.size and recoded.codes.min() < 0:
        strays = np.flatnonzero(recoded.codes < 0)
        raise DataError(
            f"{factor.name!r} has an unknown level in {len(strays)} of {len(factor.codes)} rows: "
            f"{scope.names.row(strays[0])} has {factor.labels[factor.codes[strays[0]]]!r}, but "
            f"the levels are {listing(recoded.labels)}. Correct those rows or leave them out."
        )
    return recoded


def _coded(call: Call, x: Any, contrasts: Any = None, levels: Any = None) -> Factor:
    factor = _factor(call, x, levels)
    contrast, reference = contrasts or (factor.contrast, factor.reference)
    return replace(factor, contrast=contrast, reference=reference)


def _relevel(call: Call, x: Any, ref: Any) -> Factor:
    return replace(_factor(call, x), reference=plain_level(ref))


def _cut(
    call: Call,
    x: Any,
    breaks: Any,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool = True,
) -> Factor:
    x = call.finite(x)
    if not isinstance(breaks, tuple):
        count = call.count(breaks, 2)

        def spaced(_: Floats) -> list[float]:
            edges = np.linspace(x.min(), x.max(), count + 1)
            edges[[0, -1]] += np.ptp(x) * np.array([-1e-3, 1e-3])
            return edges.tolist()

        breaks = call.remember(spaced)
    edges = np.unique(np.array(breaks, dtype=float))
    codes = np.searchsorted(edges, x, "left" if right else "right") - 1
    if include_lowest:
        codes[x == edges[0]], codes[x == edges[-1]] = 0, len(edges) - 2
    if (outside := np.flatnonzero((codes < 0) | (codes > len(edges) - 2))).size:
        raise DataError(
            f"{call.subject!r} lies outside the breaks of {call.text} in {len(outside)} rows: "
            f"{call.scope.names.row(outside[0])} has {x[outside[0]]:g}. Widen the breaks."
        )
    shape = "({:.10g},{:.10g}]" if right else "[{:.10g},{:.10g})"
    names = tuple(shape.format(*pair) for pair in pairwise(edges))
    return _factor(call, Factor(codes, names, call.subject), names, labels)


def _interaction(call: Call, first: Any, /, *rest: Any) -> Factor:
    texts = [_texts(_factor(call, part)) for part in (first, *rest)]
    joined = reduce(lambda left, right: left + "." + right, texts)
    return replace(factor_of(joined, call.text), declared=True)


def _combine(call: Call, /, *items: Any) -> tuple[Any, ...]:
    flat = [part for item in items for part in as_tuple(item)]
    if any(isinstance(item, Factor | Basis) or np.ndim(item) for item in flat):
        raise SpecError(f"{call.text} may hold only constants, not columns.")
    return tuple(item if isinstance(item, str | bool) else float(item) for item in flat)


_ELEMENTWISE: dict[str, Callable[..., Floats]] = {
    **{
        name: getattr(np, name)
        for name in (
            "exp expm1 log1p log2 log10 sqrt cbrt abs sign floor ceil trunc square "
            "sin cos tan sinh cosh tanh arcsin arccos arctan arcsinh"
        ).split()
    },
    "ceiling": np.ceil, "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan,
    "asinh": np.arcsinh, "logit": special.logit, "qlogis": special.logit,
    "expit": special.expit, "plogis": special.expit, "pnorm": special.ndtr, "qnorm": special.ndtri,
}  # fmt: skip

FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: partial(_elementwise, function) for name, function in _ELEMENTWISE.items()},
    **{name: partial(_statistic, name) for name in _STATISTICS},
    **dict.fromkeys(("factor", "as.factor", "ordered"), _factor),
    **dict.fromkeys(("pmin", "minimum"), partial(_parallel, np.minimum)),
    **dict.fromkeys(("pmax", "maximum"), partial(_parallel, np.maximum)),
    **dict.fromkeys(("ifelse", "where"), _ifelse),
    **dict.fromkeys(("scale", "standardize"), _scale),
    "power": partial(_parallel, np.power),
    "I": lambda call, x: x,
    "log": _log,
    "round": _round,
    "as.numeric": _as_numeric,
    "as.integer": lambda call, x: np.trunc(_as_numeric(call, x)),
    "center": lambda call, x: _scale(call, x, scale=False),
    "poly": _poly,
    "bs": _bs,
    "ns": _ns,
    "C": _coded,
    "relevel": _relevel,
    "cut": _cut,
    "interaction": _interaction,
    "c": _combine,
}
FACTOR_MAKERS = ("factor", "as.factor", "ordered", "C", "relevel", "interaction")
