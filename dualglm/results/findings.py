"""What a report leads with: whether a fit can be trusted, and what it found, in plain sentences."""

import math
from collections.abc import Iterable, Mapping
from functools import partial

import numpy as np
import pandas as pd

from dualglm.errors import Note
from dualglm.model.design.variables import Variable
from dualglm.model.families.parameter import MEAN
from dualglm.model.likelihoods.zeros import ZERO
from dualglm.model.model import Model
from dualglm.report import numbers, plots
from dualglm.report.document import Block, Bullets, Figure, Finding, Heading, Paragraph
from dualglm.results.description import note_findings, overview
from dualglm.results.labels import (
    Line,
    difference_name,
    is_contrasted,
    lines_of,
    plain_name,
    ratio_name,
    section_name,
)
from dualglm.results.solution import Solution

_MOST_SENTENCES = 4
_MOST_FOREST_ROWS = 10
_VERDICTS = {
    "high_rhat": "Do not use the posterior yet: its chains disagree.",
    "divergences": "Do not trust the posterior's tails: the sampler diverged.",
    "separation": "Some effects cannot be estimated: the data are separated.",
    "overdispersion": "Do not trust these intervals: the data are overdispersed.",
    "laplace": "Do not trust the MLE: its approximation is rough here.",
    "one_cluster": "Some effects have no sandwich error.",
    "prior_sensitive": "The prior decides part of the answer.",
    "multiple_maxima": "Another answer fits nearly as well.",
    "low_ess": "The posterior needs more draws.",
    "saturated": "Nothing is left with which to check this model.",
    "boundary": "Take care: an estimate is on a boundary.",
}
"""The gravest first."""
LIMITS = ["estimate", "lower", "upper"]


def trust(notes: Iterable[Note]) -> tuple[Finding, list[Block]]:
    """The verdict, with the one thing to do next; and a section for the other notes."""
    order = list(_VERDICTS)
    notes = sorted(
        dict.fromkeys(notes),
        key=lambda n: (not n.casts_doubt, order.index(n.code) if n.code in order else len(order)),
    )
    if not notes or not notes[0].casts_doubt:
        verdict = Finding(
            "No problem was found with this fit.",
            "Before relying on it, look at the residual plots.",
        )
    else:
        first, *notes = notes
        verdict = Finding(
            _VERDICTS.get(first.code) or note_findings([first])[0].headline, first.message, True
        )
    return verdict, [Heading("Other notes"), *note_findings(notes)] if notes else []


def effect_lines(model: Model) -> list[Line]:
    """The coefficients that compare something: not intercepts, cell means or aliased ones."""
    coefficients = model.coefficients
    aliased = {coefficients.names[index] for index in coefficients.aliased}
    return [
        line
        for line in lines_of(model)
        if not (
            line.is_reference
            or line.name in aliased
            or (line.term.all_factors and all(line.term.full))
        )
    ]


def _step(model: Model, line: Line) -> tuple[float, str]:
    """A change in a numeric predictor that is worth quoting, and its words."""
    (variable, *others), name = line.term.variables, plain_name(line.term.variables[0])
    node = variable.node
    if others or variable.levels is not None or line.parts[0]:
        return 1.0, ""

    coordinates = model.encoder.codings[str(model.layout[line.parameter].matrix)].coordinates
    spread = coordinates.scale[
        model.coefficients.columns[model.coefficients.names.index(line.name)]
    ]
    if node.is_call("log", "log2", "log10") and len(node.arguments) == 1 and not node.keywords:
        log = getattr(math, node.value)
        factor, words = (2.0, "doubling of") if spread > log(1.25) else (1.1, "10% increase in")
        return log(factor), f"each {words} {node.arguments[0].label}"
    step = 1.0 if 0.12 < spread < 8 else 10.0 ** math.floor(math.log10(spread) + 0.2)
    return step, f"each increase of {step:,g} in {name}"


def _subject(model: Model, parameter: str) -> str:
    """What a coefficient changes, with its verb."""
    response, family, ratio = model.encoder.response, model.family, ratio_name(model, parameter)
    name, kind = response.parts[0].label, model.layout[parameter].parameter
    if parameter == ZERO:
        return f"the odds of {'a zero' if kind.edge is None else 'an extra zero'} are"
    if kind.formula != MEAN:
        return f"the odds of {parameter} are" if kind.is_fraction else f"{parameter} is"
    if kind.label:
        return f"the odds of {name} = {section_name(model, parameter)} are"
    event = f"a higher {name}" if family.is_categorical else name
    event += f" = {response.labelled.labels[1]}" if response.labelled and family.has_trials else ""
    if ratio == "ratio of geometric means":
        return f"the geometric mean of {response.node.arguments[0].label} is"
    rest = " apart from the zero part" * (ZERO in model.layout.predictors)
    subjects = {
        "odds ratio": f"the odds of {event}{rest} are",
        "hazard ratio": f"the hazard of {event} is",
    }
    mean = (
        f"the chance of {event}"
        if family.has_trials or family.is_categorical
        else f"the mean of {name}"
    )
    is_truncated = family.discrete and family.excludes_zero
    mean = (
        f"the {'underlying ' * is_truncated}rate of {name}"
        if is_truncated or "exposure" in response.arguments
        else mean
    )
    on_link = "" if ratio or family.link.name == "identity" else f", on the {family.link} scale,"
    return subjects.get(str(ratio), f"{mean}{rest}{on_link} is")


def _held(variable: Variable) -> str:
    """Where a main effect's coefficient has a variable that it interacts with."""
    if variable.levels is not None and variable.contrast != "treatment":
        return f"{plain_name(variable)} averaged"
    return f"{plain_name(variable)} = {0 if variable.levels is None else variable.labels[0]}"


def _sentence(model: Model, line: Line, row: pd.Series, level: float) -> str:
    (step, change), variables = _step(model, line), line.term.variables
    if len(variables) == 1 and is_contrasted(variables[0], line.term.full[0]):
        where = f"For {plain_name(variables[0])} = {line.parts[0]} against {variables[0].labels[0]}"
    else:
        where = f"For {change or f'the term {line.label()}'}"
    design = model.encoder.codings[str(model.layout[line.parameter].matrix)].design
    partners = {
        v.node.text: v
        for t in design.terms
        if line.term.members < t.members
        for v in t.variables
        if v not in variables
    }
    where += f", with {numbers.series(map(_held, partners.values()))}" * bool(partners)
    values, subject = step * row[LIMITS].to_numpy(float), _subject(model, line.parameter)
    if np.isnan(values[0]):
        return f"{where}, the data do not determine the effect."
    if np.isinf(values[0]):
        return (
            f"{where}, {subject} {'higher' if values[0] > 0 else 'lower'}, but the data do not say "
            f"by how much."
        )
    is_clear = values[1] > 0 or values[2] < 0
    if ratio_name(model, line.parameter):
        with np.errstate(over="ignore"):
            values, words = np.exp(values), "times as high"
    else:
        values, words = (values, "higher") if values[0] >= 0 else (-values[[0, 2, 1]], "lower")
    estimate, _, limits = numbers.with_interval(values, numbers.decimals_for([values])).partition(
        " ("
    )
    doubt = ", which is no clear difference" * bool(limits and not is_clear)
    return (
        f"{where}, {subject} {estimate} "
        f"{words}{limits and f' ({numbers.percent(level)} interval {limits}'}{doubt}."
    )


def found_effects(model: Model, table: pd.DataFrame, level: float) -> list[Block]:
    """Sentences for the clearest effects, in the formula's order."""
    lines, curves = [], dict[str, None]()
    for line in effect_lines(model):
        variable = line.term.variables[0]
        if len(line.term.variables) == 1 and variable.levels is None and len(variable.suffixes) > 1:
            curves[plain_name(variable)] = None
        else:
            lines.append(line)
    clarity = (
        (table["estimate"].abs() / (table["upper"] - table["lower"]))
        .mask(np.isinf(table["estimate"]), np.inf)
        .fillna(0)
    )
    chosen = {
        line.name for line in sorted(lines, key=lambda line: -clarity[line.name])[:_MOST_SENTENCES]
    }
    items = [
        _sentence(model, line, table.loc[line.name], level) for line in lines if line.name in chosen
    ]
    if curves:
        items.append(
            f"The relation with {numbers.series(curves)} is a curve, which no one number "
            f"describes: see its plot."
        )
    if rest := len(lines) - len(chosen):
        items.append(
            f"{rest} less clear {'effect is' if rest == 1 else 'effects are'} in the table of "
            f"estimates."
        )
    return [Bullets(items)] if items else []


def forest_figure(model: Model, tables: Mapping[str, pd.DataFrame], level: float) -> list[Block]:
    """Of the mean's coefficients, which share a scale."""
    lines = [
        line for line in effect_lines(model) if line.parameter in model.layout.of_formula(MEAN)
    ]
    if not (shown := lines[:_MOST_FOREST_ROWS]):
        return []
    steps, ratio, labels = [_step(model, line) for line in shown], ratio_name(model), []
    for line, (step, words) in zip(shown, steps, strict=True):
        owner = model.layout[line.parameter].parameter.label
        label = (
            words.replace("e", "E", 1)
            if words and not words.startswith("each increase")
            else line.label() + f", per {step:,g}" * (step != 1)
        )
        labels.append(f"{owner}: {label}" if owner else label)
    rows = {
        engine: table.loc[[x.name for x in shown], LIMITS].to_numpy()
        * np.array([[s] for s, _ in steps])
        for engine, table in tables.items()
    }
    with np.errstate(over="ignore"):
        rows = {engine: np.exp(each) if ratio else each for engine, each in rows.items()}
    caption = f"{numbers.percent(level)} intervals; the line marks no difference."
    caption += " Each holds the other predictors fixed, and shows association, not cause."
    caption += f" The first {len(shown)} of {len(lines)} effects are drawn." * (
        len(lines) > len(shown)
    )
    return [
        Figure(
            caption,
            partial(
                plots.forest,
                names=labels,
                engines=rows,
                scale=ratio or difference_name(model),
                as_ratios=bool(ratio),
            ),
        )
    ]


def about_ratios(model: Model, exponentiate: bool) -> str:
    """The start of a caption."""
    ratio = ratio_name(model)
    return (
        f"Each coefficient is exponentiated{f', giving the {ratio}' if ratio else ''}. "
        * exponentiate
    )


def lead(fit: Solution, summary: pd.DataFrame) -> tuple[list[Block], list[Block]]:
    """The first screen of one fit's report, and a section for the notes that it leaves out."""
    (verdict, others), model = trust(fit.notes), fit.model
    first = [Paragraph(overview(model)), verdict, *found_effects(model, summary, 0.95)]
    return [
        *first,
        *forest_figure(model, {fit.engine: summary}, 0.95),
        Heading("Estimates"),
    ], others
