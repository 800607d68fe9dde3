"""Coefficients in a reader's words, and what their numbers are called."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import product
from types import MappingProxyType

from dualglm.model.design.contrasts import contrast_suffixes
from dualglm.model.design.design import INTERCEPT, Term
from dualglm.model.design.variables import Variable, keys_of
from dualglm.model.families.categorical import THRESHOLDS
from dualglm.model.families.parameter import MEAN
from dualglm.model.formula.factors import FACTOR_MAKERS
from dualglm.model.model import Model
from dualglm.model.modifiers.zeros import ZERO
from dualglm.results.meanings import linked_quantity, log_of_column, zero_part_event


@dataclass(frozen=True)
class Line:
    """One coefficient, or a factor's reference level, which has none."""

    name: str
    parameter: str
    term: Term
    parts: tuple[str, ...]
    """For each of the term's variables, its level or the suffix of its column."""
    is_reference: bool = False
    position: int = 0
    """Which of the term's columns it is."""

    def label(self, given: Mapping[str, str] = MappingProxyType({})) -> str:
        """The user may rename the coefficient, a column, or the label that it would have."""
        if self.name in given:
            return given[self.name]
        if self.parameter == THRESHOLDS:
            return f"Threshold {self.name}"
        if not self.term.variables:
            return given.get(INTERCEPT, INTERCEPT)
        pairs = list(zip(self.term.variables, self.parts, strict=True))
        usual = [_piece(each, part, {}) for each, part in pairs]
        renamed = (_piece(each, part, given) for each, part in pairs)
        return given.get(" × ".join(usual), " × ".join(map(given.get, usual, renamed)))

    @property
    def keys(self) -> set[str]:
        """All that `label` would look for."""
        own = (key for each in self.term.variables for key in keys_of(each.node))
        return {self.name, self.label(), *self.label().split(" × "), *own}


def plain_name(variable: Variable) -> str:
    """race for factor(race), but log(dose) as it is."""
    node = variable.node
    is_recoded = node.is_call(*FACTOR_MAKERS, "cut", "bs", "ns", "poly")
    return keys_of(node)[-1] if is_recoded else node.label


def column_label(name: str, given: Mapping[str, str] = MappingProxyType({})) -> str:
    return given.get(name, name[:1].upper() + name[1:].replace("_", " "))


def _piece(variable: Variable, part: str, given: Mapping[str, str]) -> str:
    name, (whole, *column) = plain_name(variable), keys_of(variable.node)
    if whole in given:
        name = given[whole]
    elif column and column[0] in given:
        name = re.sub(rf"(?<!\w){re.escape(column[0])}(?!\w)", lambda _: given[column[0]], name)
    elif "(" not in name:
        name = column_label(name)
    return f"{name}: {part}" if part else name


def _parts(variable: Variable, full: bool) -> list[str]:
    if variable.levels is None:
        return [suffix and f"basis {suffix.strip('[]')}" for suffix in variable.suffixes]
    if full or variable.contrast == "treatment":
        return variable.labels[not full :]
    suffixes = contrast_suffixes(variable.contrast, variable.labels)
    return [
        f"{variable.contrast} contrast {each[1:-1].partition('.')[2] or each[1:-1]}"
        for each in suffixes
    ]


def lines_of(model: Model) -> Iterator[Line]:
    """The mean's first, and any thresholds last."""
    thresholds = model.likelihood.thresholds
    for name, predictor in model.layout.regressions.items():
        prefix = predictor.parameter.prefix
        for term in model.encoder.codings[str(predictor.matrix)].design.terms:
            if thresholds and not term.variables:
                continue
            if len(term.variables) == 1 and is_contrasted(term.variables[0], term.full[0]):
                first = term.variables[0].labels[0]
                yield Line(f"{prefix}{term.label}[{first}]", name, term, (first,), True)
            cells = product(*reversed(list(map(_parts, term.variables, term.full))))
            for position, (column, parts) in enumerate(zip(term.names, cells, strict=True)):
                yield Line(prefix + column, name, term, parts[::-1], position=position)
    yield from (Line(name, THRESHOLDS, Term((), ()), ()) for name in thresholds)


def effect_lines(model: Model) -> list[Line]:
    """The coefficients that compare something: not intercepts, cell means or aliased ones."""
    coefficients = model.coefficients
    left_out = {coefficients.names[index] for index in coefficients.aliased}
    left_out |= {name for term in model.latent for name in term.line_names}
    lines = (x for x in lines_of(model) if not (x.is_reference or x.name in left_out))
    return [line for line in lines if not (line.term.all_factors and all(line.term.full))]


def is_contrasted(variable: Variable, full: bool) -> bool:
    """Whether its coefficients compare each level with the first."""
    return variable.levels is not None and not full and variable.contrast == "treatment"


def ratio_name(model: Model, parameter: str = MEAN) -> str | None:
    """What exp(coefficient) is called, where it means something."""
    if parameter == THRESHOLDS:
        return None
    kind = model.layout[parameter].parameter
    if kind.formula != MEAN:
        return "odds ratio" if kind.is_fraction else "ratio"
    if kind.label:
        return "relative risk ratio"
    name = _ratio_of_linked(model)
    return name and name + linked_quantity(model).qualifier


def _ratio_of_linked(model: Model) -> str | None:
    family = model.family
    if log_of_column(model):
        return "ratio of geometric means"
    if family.link.name == "cloglog" and not family.has_trials:
        return None  # Only the chance of an event has a hazard.
    if family.link.name != "log":
        return family.link.ratio_name
    noun = linked_quantity(model).noun
    if noun == "chance":
        return "risk ratio"
    return "rate ratio" if family.discrete or noun == "rate" else f"ratio of {noun}s"


def difference_name(model: Model, parameter: str = MEAN) -> str:
    """What the coefficient itself is called."""
    if model.family.link.name == "identity" and parameter == MEAN:
        name = "risk difference" if linked_quantity(model).noun == "chance" else "difference"
        return name + linked_quantity(model).qualifier
    ratio = ratio_name(model, parameter)
    return f"log {ratio}" if ratio else f"coefficient on the {model.family.link} scale"


def section_name(model: Model, parameter: str) -> str:
    if parameter == THRESHOLDS:
        return "Thresholds"
    if (label := model.layout[parameter].parameter.label) is not None:
        return f"{label} against {model.encoder.response.outcome_labels[0]}"
    if parameter == ZERO:
        return f"Chance of {zero_part_event(model)}"
    return "Mean" if parameter == MEAN else parameter.capitalize()


def part_suffix(model: Model, parameter: str) -> str:
    """Return the bracket that says which part, or which outcome, a label belongs to."""
    if parameter == THRESHOLDS:
        return ""
    name = section_name(model, parameter)
    if model.layout[parameter].parameter.label is not None:
        return f" ({name})"
    return "" if parameter == MEAN else f" ({name.lower()})"
