"""What a coefficient compares, in terms of the data, and where that comparison holds."""

import math
from contextlib import suppress
from dataclasses import dataclass

from dualglm.errors import DataError
from dualglm.model.design.design import Design
from dualglm.model.design.variables import Variable
from dualglm.model.families.parameter import MEAN
from dualglm.model.formula.functions import TREND
from dualglm.model.model import Model
from dualglm.report import numbers
from dualglm.results.labels import Line, plain_name
from dualglm.results.questions.settings import Inputs
from dualglm.results.rowwise.prediction import columns_of

_SPREADS_OF_UNIT_STEP = (0.12, 8.0)
_LEAST_SPREAD_TO_DOUBLE = 1.25


@dataclass(frozen=True)
class Change:
    """A change in one variable: from its baseline to a level, or by a step."""

    words: str
    size: float = 1.0
    baseline: str = ""

    @property
    def opening(self) -> str:
        return f"Where {self.words}" if self.baseline else f"For {self.words}"

    @classmethod
    def between(cls, name: str, level: object, baseline: object) -> "Change":
        return cls(f"{name} is {level}", baseline=f"{name} is {baseline}")


def _design(model: Model, line: Line) -> Design:
    return model.encoder.codings[str(model.layout[line.parameter].matrix)].design


def _is_basis(variable: Variable) -> bool:
    return variable.levels is None and variable.suffixes != ("",)


def curved_column(model: Model, line: Line) -> str:
    """The column that this coefficient helps to draw a curve in, as with a spline or x + x²."""
    if len(line.term.variables) > 1 or line.term.all_factors:
        return ""
    variable = line.term.variables[0]
    if len(variable.suffixes) > 1:
        return plain_name(variable)
    columns = columns_of(model, [variable.node])
    alike = [
        other
        for other in _design(model, line).variables.values()
        if other.levels is None and columns_of(model, [other.node]) == columns
    ]
    return columns[0] if len(columns) == 1 and len(alike) > 1 else ""


def _moving(line: Line) -> list[tuple[Variable, str]]:
    """The variables that the coefficient changes. The term's other factors only say where."""
    members = zip(line.term.variables, line.parts, line.term.full, strict=True)
    return [(each, part) for each, part, full in members if each.levels is None or not full]


def _partners(model: Model, line: Line) -> list[Variable]:
    """The variables of other terms, on which this effect depends."""
    moving = {variable.node.text for variable, _ in _moving(line)}
    partners = {
        variable.node.text: variable
        for term in _design(model, line).terms
        if moving <= term.members
        for variable in term.variables
        if variable.node.text not in line.term.members
    }
    for term in model.latent.on([line.parameter]):
        partners |= {each.node.text: each for each in term.trends_by(moving)}
    return list(partners.values())


def _stands_alone(model: Model, line: Line) -> bool:
    """Whether the line's variables can change while all else in its predictor stays put."""
    if any(map(_is_basis, _partners(model, line))):
        return False
    nodes = [each.node for each in _design(model, line).variables.values()]
    if model.layout[line.parameter].matrix == MEAN:
        nodes += model.encoder.response.offset_nodes
    terms = model.latent.on([line.parameter])
    nodes += [each.node for term in terms for each in term.moving_variables]
    for variable, _ in _moving(line):
        others = list(nodes)
        others.remove(variable.node)
        if set(columns_of(model, [variable.node])) & set(columns_of(model, others)):
            return False
    return True


def changes_of(model: Model, line: Line) -> list[Change]:
    """What the coefficient compares; nothing if that cannot be put in terms of the data."""
    if not _stands_alone(model, line):
        return []
    changes = []
    # With a factor last, an interaction reads as the way in which its levels alter a slope.
    for variable, part in sorted(_moving(line), key=lambda each: each[0].levels is not None):
        if variable.levels is not None and variable.contrast == "treatment":
            changes.append(Change.between(plain_name(variable), part, variable.labels[0]))
        elif variable.levels is None and not _is_basis(variable):
            changes.append(numeric_change(model, line, variable))
        else:
            return []
    return changes


def numeric_change(model: Model, line: Line, variable: Variable) -> Change:
    """A change in a numeric variable that is worth quoting, given how widely it varies."""
    node = variable.node
    spread = _spread(model, line, variable)
    if node.is_call("log", "log2", "log10") and len(node.arguments) == 1 and not node.keywords:
        log = getattr(math, node.value)
        if spread > log(_LEAST_SPREAD_TO_DOUBLE):
            return Change(f"each doubling of {node.arguments[0].label}", log(2.0))
        return Change(f"each 10% increase in {node.arguments[0].label}", log(1.1))
    with suppress(DataError):  # The folder of a saved fit's data may have gone.
        if node.kind == "name" and spread <= 1 and Inputs(model).is_indicator(node.value):
            return Change.between(node.label, 1, 0)
    low, high = _SPREADS_OF_UNIT_STEP
    step = 1.0 if low < spread < high else 10.0 ** math.floor(math.log10(spread) + 0.2)
    return Change(f"each increase of {step:,g} in {node.label}", step)


def _spread(model: Model, line: Line, variable: Variable) -> float:
    """That of the variable's own column in the model matrix, or else of the line's."""
    design, coordinates = model.encoder.codings[str(model.layout[line.parameter].matrix)]
    if variable.node.label in design.names:
        return coordinates.scale[list(design.names).index(variable.node.label)]
    return coordinates.scale[model.coefficients.columns[model.coefficients.names.index(line.name)]]


def _held(variable: Variable) -> str:
    """Where a coefficient has a variable that it interacts with."""
    if variable.node.is_call(TREND):
        return f"{variable.node.arguments[0].label} averaged over the rows on the link's scale"
    if variable.levels is None:
        return f"{variable.node.label} = 0"
    if variable.contrast == "treatment":
        return f"{plain_name(variable)} = {variable.labels[0]}"
    return f"{plain_name(variable)} averaged over its levels on the link's scale"


def holds_at(model: Model, line: Line) -> str:
    """Say where an effect holds, if an interaction makes it another number elsewhere."""
    if line.is_reference or not _moving(line):
        return ""
    held = [*map(_held, _partners(model, line))]
    return numbers.series(held, len(held))


def conditions(model: Model, line: Line) -> str:
    """What is held fixed, where the effect would otherwise be another number."""
    members = zip(line.term.variables, line.parts, line.term.full, strict=True)
    held = [f"{plain_name(each)} = {part}" for each, part, full in members if each.levels and full]
    held += map(_held, _partners(model, line))
    words = f", with {numbers.series(held, len(held))}" if held else ""
    link = model.family.link.name
    formula = str(model.layout[line.parameter].matrix)
    if formula == MEAN and link == "identity":
        return words
    terms = model.latent.redrawn.on(model.layout.of_formula(formula))
    of_rows = model.row_terms if formula == MEAN and link != "log" else ()
    places = {term.typical_level for term in terms}
    places |= {f"at the same {term.kind_of_effects}" for term in of_rows}
    if len(places) > 1:
        kinds = dict.fromkeys(term.kind_of_effects for term in (*terms, *of_rows))
        places = {f"at the same {numbers.series(kinds)}"}
    return ", ".join([words, *places])
