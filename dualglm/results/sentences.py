"""The clearest effects of a fit, each as a sentence that names the number it quotes.

A coefficient is quoted where it is itself the comparison that the sentence describes. Otherwise,
as with a zero part or sum contrasts, the number comes from the code of `pairwise` or `slopes`.
"""

import math
import re
import warnings
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from dualglm.arrays import Floats
from dualglm.errors import DualGLMError, DualGLMWarning
from dualglm.model.families.parameter import MEAN
from dualglm.model.formula.factors import FACTOR_MAKERS
from dualglm.model.model import Model
from dualglm.model.modifiers.zeros import ZERO
from dualglm.report import numbers
from dualglm.results.comparisons import (
    Change,
    changes_of,
    conditions,
    curved_column,
    numeric_change,
)
from dualglm.results.labels import Line, effect_lines, part_suffix, ratio_name, section_name
from dualglm.results.meanings import (
    before_censoring,
    event_of,
    linked_quantity,
    log_of_column,
    zero_part_event,
)
from dualglm.results.questions.means import level_means
from dualglm.results.questions.pairwise import pairwise_table
from dualglm.results.questions.scales import ResponseScale, about_groups
from dualglm.results.questions.settings import Inputs, Question
from dualglm.results.questions.slopes import slopes_table
from dualglm.results.solution import Solution
from dualglm.results.uncertainty.base import LIMITS

_PLAIN_MEAN = re.compile(
    r"the mean of (?P<response>(?:(?! before | above | apart |, on the ).)+) is"
)
"""This subject, which has no qualifier, reads more naturally as "y averages"."""
_MOST_SENTENCES = 4


class Sentence(NamedTuple):
    text: str
    basis: str = ""
    """This says how an overall mean was averaged, in words that follow "measured"."""


def effect_sentences(fit: Solution, table: pd.DataFrame, level: float) -> list[str]:
    """Sentences for the clearest effects, in the formula's order."""
    model = fit.model
    curves = {line.name: curved_column(model, line) for line in effect_lines(model)}
    lines = [line for line in effect_lines(model) if not curves[line.name]]
    clarity = table["estimate"].abs() / (table["upper"] - table["lower"])
    clarity = clarity.mask(np.isinf(table["estimate"]), np.inf).fillna(0)
    is_clear = (table["lower"] > 0) | (table["upper"] < 0) | np.isinf(table["estimate"])
    chosen = _worth_saying(sorted(lines, key=lambda line: -clarity[line.name]), is_clear)
    said = {
        line.name: _sentence(fit, line, table.loc[line.name, LIMITS].to_numpy(float), level)
        for line in lines
        if line.name in chosen
    }
    of_mean = [said[x.name] for x in lines if x.name in chosen and x.parameter == MEAN]
    sentences = _with_bases(model, list(said.values()), of_mean)
    if lines and model.coefficients.aliased.size:
        sentences.append("An effect may include that of an aliased column, which was left out.")
    if curved := dict.fromkeys(filter(None, curves.values())):
        sentences.append(
            f"The relation with {numbers.series(curved)} is a curve, which no one number "
            "describes: see its plot."
        )
    if rest := len(lines) - len(chosen):
        verb = "effect is" if rest == 1 else "effects are"
        sentences.append(f"{rest} more {verb} in the table of estimates.")
    return sentences


def _worth_saying(clearest_first: list[Line], is_clear: pd.Series) -> set[str]:
    """Each term with a clear effect gets a sentence, before a factor's levels take any more."""
    leaders: dict[tuple[str, str], str] = {}
    for line in (line for line in clearest_first if is_clear[line.name]):
        leaders.setdefault((line.parameter, line.term.label), line.name)
    names = dict.fromkeys([*leaders.values(), *(line.name for line in clearest_first)])
    return set(list(names)[:_MOST_SENTENCES])


def _with_bases(model: Model, sentences: list[Sentence], of_mean: list[Sentence]) -> list[str]:
    """Say how the means were averaged: once if that is the same for all, or else after each."""
    bases = {each.basis for each in of_mean}
    if len(of_mean) > 1 and len(bases) == 1 and (basis := bases.pop()):
        closing = f"The effects on {event_of(model)} are measured {basis}."
        return [*(each.text for each in sentences), closing]
    return [f"{text} That is measured {basis}." if basis else text for text, basis in sentences]


def _sentence(fit: Solution, line: Line, coefficient: Floats, level: float) -> Sentence:
    model = fit.model
    changes = changes_of(model, line)
    describes_mean = bool(changes) and linked_quantity(model).follows_mean
    needs_means = line.parameter == MEAN and not describes_mean and np.isfinite(coefficient[0])
    if needs_means:
        # Setting every row to one level can take another term outside its domain.
        with suppress(DualGLMError):
            if sentence := _from_means(fit, line, level):
                return sentence
    if len(changes) in (1, 2):
        return Sentence(_from_coefficient(model, line, changes, coefficient, level))
    opening = f"The coefficient of {line.label()}{part_suffix(model, line.parameter)}"
    if not np.isfinite(coefficient[0]):
        return Sentence(f"{opening} is not determined by the data.")
    estimate, interval = _quoted(coefficient, level, 0.0)
    return Sentence(f"{opening} is {estimate}{interval}.")


def subject_of(model: Model, parameter: str) -> tuple[str, str]:
    """What a coefficient changes, and the verb that goes with it."""
    kind, family = model.layout[parameter].parameter, model.family
    event = event_of(model)
    if parameter == ZERO:
        return f"the odds of {zero_part_event(model)}", "are"
    if kind.formula != MEAN:
        return (f"the odds of {parameter}", "are") if kind.is_fraction else (parameter, "is")
    if kind.label:
        return f"the odds of {event} = {section_name(model, parameter)}", "are"
    if family.is_categorical:
        if family.link.name == "logit":
            return f"the odds of a higher {event}", "are"
        return f"the latent variable behind {event}, on the {family.link} scale,", "is"
    noun, qualifier, _ = linked_quantity(model)
    if column := log_of_column(model):
        return f"the geometric mean of {column}{qualifier}", "is"
    if family.link.name == "logit":
        of_what = event if family.has_trials else f"the {noun} of {event}"
        return f"the odds of {of_what}{qualifier}", "are"
    if family.link.name == "cloglog" and family.has_trials:
        return f"the hazard of {event}{qualifier}", "is"
    if family.link.name == "identity" or ratio_name(model):
        return f"the {noun} of {event}{qualifier}", "is"
    return f"the {noun} of {event}{qualifier}, on the {family.link} scale,", "is"


def _from_coefficient(
    model: Model, line: Line, changes: list[Change], coefficient: Floats, level: float
) -> str:
    """One change is an effect. Of two, the last alters the effect of the first."""
    subject, verb = subject_of(model, line.parameter)
    ratio = ratio_name(model, line.parameter)
    if len(changes) == 2:
        first = changes[0]
        cause = f"for {first.words}"
        if first.baseline:
            cause = f"where {first.words} against where {first.baseline}"
        subject = f"the {'ratio' if ratio else 'difference'} in {subject} {cause}"
        verb = "is"
    opening = changes[-1].opening + conditions(model, line)
    values = coefficient * math.prod(change.size for change in changes)
    if np.isinf(values[0]):
        side = "higher" if values[0] > 0 else "lower"
        return f"{opening}, {subject} {verb} {side}, but the data do not say by how much."
    with np.errstate(over="ignore"):
        values = np.exp(values) if ratio else values
    return compared(opening, f"{subject} {verb}", changes[-1], values, bool(ratio), level)


def compared(
    opening: str, subject: str, change: Change, values: Floats, is_ratio: bool, level: float
) -> str:
    if np.isnan(values[0]):
        return f"{opening}, the data do not determine the effect."
    signed = values
    average = _PLAIN_MEAN.fullmatch(subject)
    below, above = ("less", "more") if average else ("lower", "higher")
    if average:
        subject = f"{average['response']} averages"
    if is_ratio and average:
        words, joiner = ("times", "what it does") if change.baseline else ("times as much", "")
    elif is_ratio:
        words, joiner = "times as high", "as"
    elif values[0] >= 0:
        words, joiner = above, "than"
    else:
        words, joiner = below, "than"
        values = -values[[0, 2, 1]]
    if change.baseline:
        words += f" {joiner} where {change.baseline}"
    estimate, interval = _quoted(values, level, 1.0 if is_ratio else 0.0)
    if not is_ratio and interval and values[1] < 0:
        interval = _interval_across_zero(signed, level, below, above)
    return f"{opening}, {subject} {estimate} {words}{interval}."


def _interval_across_zero(values: Floats, level: float, below: str, above: str) -> str:
    """Give each limit its direction, since a sign after "lower" could be read either way."""
    decimals = numbers.decimals_for([list(values)])
    limits = numbers.with_interval(list(np.abs(values)), decimals).partition(" (")[2]
    limits = limits.replace(" to ", f" {below} to ").replace(")", f" {above})")
    return f" ({numbers.percent(level)} interval {limits}, which is no clear difference"


def _quoted(values: Floats, level: float, no_effect: float) -> tuple[str, str]:
    """The estimate, and the words for its interval."""
    text = numbers.with_interval(list(values), numbers.decimals_for([list(values)]))
    estimate, _, limits = text.partition(" (")
    if not limits:
        return estimate, ""
    interval = f" ({numbers.percent(level)} interval {limits}"
    if values[1] <= no_effect <= values[2]:
        interval += ", which is no clear difference"
    return estimate, interval


def _from_means(fit: Solution, line: Line, level: float) -> Sentence | None:
    """The effect of a main effect's column on the overall mean, through every part of the model."""
    if len(line.term.variables) > 1 or fit.model.family.is_categorical:
        return None
    model, uncertainty = fit.about(groups_to_quote(fit))
    inputs = Inputs(model)
    variable = line.term.variables[0]
    columns = inputs.in_term(line.term)
    is_column = variable.node.kind == "name" or variable.node.is_call(*FACTOR_MAKERS)
    if not is_column or len(columns) != 1:
        return None
    column = columns[0]
    levels = _compared_levels(inputs, line, column)
    if levels is None and (variable.levels is not None or inputs.jumps_with(column)):
        return None
    subject = f"the {'chance' if model.family.has_trials else 'mean'} of {event_of(model)}"
    subject += before_censoring(model)
    question = Question(inputs, uncertainty, level)
    # The fit's notes give the reason for any number that is missing.
    with warnings.catch_warnings(action="ignore", category=DualGLMWarning):
        if levels is None:
            change = numeric_change(model, line, variable)
            is_ratio = False
            table = slopes_table(question, column)
            opening = f"{change.opening}, going by the average slope"
        else:
            change = Change.between(column, levels[1], levels[0])
            is_ratio = _suits_ratios(model)
            means = level_means(question, column, only=levels)
            table = pairwise_table(means, "ratio" if is_ratio else "difference", None, None)
            opening = change.opening
    if not np.isfinite(table["se"].iloc[0]):
        return None  # It moves with an estimate at a limit, so is not worth quoting.
    basis = ["with zeros included"] if ZERO in model.layout.predictors else []
    if len(inputs.predictors) > 1:
        basis.append("adjusted for the other predictors")
    basis += about_groups(uncertainty.centre).split(", ")[1:]
    values = change.size * table[LIMITS].to_numpy()[0]
    text = compared(opening, f"{subject} is", change, values, is_ratio, level)
    return Sentence(text, numbers.series(basis))


def groups_to_quote(fit: Solution) -> str:
    """New groups, as `pairwise` has by default, unless that is an integral at every draw."""
    likelihood = fit.model.likelihood
    link = likelihood.family.link.name
    in_closed_form = likelihood.scales_with_link and link in ("log", "identity")
    return "new" if in_closed_form or fit.method == "mle" else "zero"


def _compared_levels(inputs: Inputs, line: Line, column: str) -> list[object] | None:
    """The baseline and the level that the line stands for, if they are values of the column."""
    variable = line.term.variables[0]
    if variable.levels is None:
        return [0, 1] if inputs.is_indicator(column) else None
    if column not in inputs.categorical or set(variable.levels) != set(inputs.levels(column)):
        return None
    return [variable.levels[0], variable.levels[1 + line.position]]


def _suits_ratios(model: Model) -> bool:
    is_positive = max(model.family.mean_range[0], model.family.link.mean_range[0]) >= 0
    is_additive = model.family.link.name == "identity"
    return is_positive and not is_additive and not ResponseScale.of(model).steps
