"""Which scale a derived number is on, and the way back from a transformed response."""

import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from html import escape
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from dualglm.arrays import Floats
from dualglm.model.data.columns import invented_rows
from dualglm.model.formula.evaluate import column_names, evaluate
from dualglm.model.formula.scope import Scope
from dualglm.model.formula.syntax import Node
from dualglm.model.model import Model
from dualglm.model.terms.base import Term
from dualglm.results.meanings import before_censoring, event_of
from dualglm.results.uncertainty.measures import Measure
from dualglm.results.uncertainty.parameters import Parameters

_Function = Callable[[Floats], Floats]


class Answer(pd.DataFrame):
    """A frame that prints with `attrs["scale"]`, which says what its numbers are."""

    def __repr__(self) -> str:
        return "\n".join([super().__repr__(), *textwrap.wrap(self.attrs.get("scale", ""), 80)])

    def _repr_html_(self) -> str | None:
        table = super()._repr_html_()
        return table and f"{table}\n<p>{escape(self.attrs.get('scale', ''))}</p>"


def answer(table: pd.DataFrame, scale: str, heading: str = "") -> pd.DataFrame:
    """`scale` says in full what the numbers are, and `heading` does so in a few words."""
    stated = Answer(table)
    stated.attrs = {"scale": scale, "heading": heading}
    return stated


def restated(table: pd.DataFrame, like: pd.DataFrame, further: str = "") -> pd.DataFrame:
    """Describe a table as another is described, with any further sentences."""
    stated = Answer(table) if isinstance(like, Answer) else table
    stated.attrs = dict(like.attrs)
    if further:
        stated.attrs["scale"] = f"{like.attrs['scale']} {further}"
    return stated


def _root_undone(power: float) -> _Function:
    return lambda x: (np.maximum(x, 0.0) if power > 0 else x) ** (1 / power)


_INVERSES: dict[str, _Function] = {
    "log": np.exp, "log2": np.exp2, "log10": lambda x: 10.0**x, "log1p": np.expm1,
    "sqrt": _root_undone(0.5), "cbrt": lambda x: x**3, "square": _root_undone(2),
    "exp": np.log, "expm1": np.log1p, "logit": special.expit, "qlogis": special.expit,
    "qnorm": special.ndtr, "asinh": np.sinh, "arcsinh": np.sinh,
    **dict.fromkeys(("asin", "arcsin"), lambda x: np.sin(np.clip(x, -np.pi / 2, np.pi / 2))),
}  # fmt: skip


class _Step(NamedTuple):
    """One operation on the response, undone."""

    inner: Node
    undo: _Function
    kind: str = "linear"


@dataclass(frozen=True)
class ResponseScale:
    written: str
    """The response as the formula has it."""
    inner: str
    """What is left once any transformation is undone."""
    steps: tuple[_Step, ...] = ()

    @classmethod
    def of(cls, model: Model) -> "ResponseScale":
        response, steps = model.encoder.response, []
        node = response.parts[0]
        scope = model.encoder.scope(invented_rows(1, {}))
        while not model.family.has_trials and (step := _undone(node, scope)):
            steps.append(step)
            node = step.inner
        if all(step.kind == "linear" for step in steps):
            return cls(response.parts[0].label, response.parts[0].label)
        return cls(response.parts[0].label, node.label, tuple(steps))

    def back(self, values: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return reduce(lambda value, step: step.undo(value), self.steps, values)

    @property
    def means(self) -> str:
        """What a mean on the written scale is, once it is taken back."""
        kinds = [step.kind for step in self.steps]
        if not kinds:
            return f"means of {self.written}"
        if kinds[-1] == "log" and set(kinds[:-1]) <= {"linear"}:
            return f"geometric means of {self.inner}"
        return f"means of {self.written}{self.taken_back}"

    @property
    def taken_back(self) -> str:
        return f", transformed back to the scale of {self.inner}" if self.steps else ""


def _constant(node: Node, scope: Scope) -> float | None:
    return None if set(column_names(node)) - {"pi"} else float(evaluate(node, scope))


def _undone(node: Node, scope: Scope) -> _Step | None:
    """None unless the outermost operation is a monotone function of one expression."""
    name, parts = str(node.value).removeprefix("np."), node.arguments
    if node.kind == "group" or node.is_call("I"):
        return _Step(parts[0], lambda x: x)
    if node.kind == "prefix" and name in "+-":
        return _Step(parts[0], np.negative if name == "-" else np.positive)
    if node.is_call("scale", "standardize", "center") and node.text in scope.state:
        middle, spread = scope.state[node.text]
        return _Step(parts[0], lambda x: middle + spread * x)
    if node.kind == "call" and name in _INVERSES and parts:
        others = [_constant(each, scope) for each in (*parts[1:], *dict(node.keywords).values())]
        if None in others:
            return None
        # Only log takes a second argument, which is its base.
        factor = np.log(others[0] or 0.0) if others else 1.0
        kind = "log" if name in ("log", "log2", "log10") else "curved"
        return _Step(parts[0], lambda x: _INVERSES[name](x * factor), kind)
    return _arithmetic_undone(node, scope) if node.kind in ("sum", "infix") else None


def _arithmetic_undone(node: Node, scope: Scope) -> _Step | None:
    constants = [_constant(part, scope) for part in node.arguments]
    if constants.count(None) != 1:
        return None
    place = constants.index(None)
    inner, known = node.arguments[place], np.array([each or 0.0 for each in constants])
    if node.kind == "sum":
        signs = np.array([-1.0 if sign == "-" else 1.0 for sign in ("+", *node.value)])
        return _Step(inner, lambda x: (x - signs @ known) * signs[place])
    other = known.sum()
    steps = {
        ("*", place): _Step(inner, lambda x: x / other),
        ("/", 0): _Step(inner, lambda x: x * other),
        ("/", 1): _Step(inner, lambda x: other / x, "curved"),
        ("^", 0): _Step(inner, _root_undone(other), "curved"),
    }
    return steps.get(("^" if node.value == "**" else node.value, place)) if other else None


def modelled_mean(model: Model, measure: Measure | None = None) -> str:
    """What the model's own mean is a mean of."""
    if measure is not None:
        return measure.words
    if model.family.has_trials:
        return f"the probability of {event_of(model)}"
    return f"the mean of {event_of(model)}{before_censoring(model)}"


def about_groups(point: Parameters) -> str:
    """Return a clause that says what is done with the effects of groups, if there are any."""
    clauses = {_about_term(point, term) for term in point.latent.redrawn}
    return "".join(sorted(clauses))


def averaged_once(clauses: str) -> str:
    """Join any later averages to the first, so that the word is not repeated."""
    before, first, rest = clauses.partition(", averaged over")
    return before + first + rest.replace(", averaged over", ", and over")


def _about_term(point: Parameters, term: Term) -> str:
    if term.key in point.effects:
        return f", given the fitted {term.level_noun}"
    if point.averages_groups:
        return f", averaged over a new {term.unit_noun}"
    article = "an" if term.unit_noun[0] in "aeiou" else "a"
    return f", in {article} {term.unit_noun} whose effects are zero"
