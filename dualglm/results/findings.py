"""What a report leads with: whether a fit can be trusted, and what it found, in plain sentences."""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from dualglm.errors import DualGLMError, DualGLMWarning, Note
from dualglm.model.design.design import Term
from dualglm.model.design.variables import Variable
from dualglm.model.families.parameter import MEAN
from dualglm.model.model import Model
from dualglm.report import charts, numbers
from dualglm.report.document import Block, Bullets, Figure, Finding, Heading, Paragraph, Table
from dualglm.results.comparisons import holds_at, numeric_change
from dualglm.results.curve_sentences import curve_sentences
from dualglm.results.description import note_findings, overview
from dualglm.results.figures.means import main_factor
from dualglm.results.figures.smooths import smooths_figure
from dualglm.results.labels import Line, difference_name, effect_lines, ratio_name
from dualglm.results.meanings import linked_quantity
from dualglm.results.plain import plainly, without_backticks
from dualglm.results.questions.means import level_means, means_table
from dualglm.results.questions.settings import Inputs, Question
from dualglm.results.sentences import effect_sentences, groups_to_quote
from dualglm.results.solution import Solution
from dualglm.results.uncertainty.base import LIMITS

_MOST_FOREST_ROWS = 10
_MOST_MEANS = 8
_MOST_CELLS_FOR_MEANS = {"mle": 1e6, "mcmc": 1e7}
"""Beyond so many predictions, the means would slow the printing of a fit, and are left out."""
_VERDICTS = {
    "high_rhat": "Do not use the posterior yet: its chains disagree.",
    "divergences": "Do not trust the posterior's tails: the sampler diverged.",
    "separation": "Some effects cannot be estimated: the data are separated.",
    "autocorrelation": "Do not trust these intervals: the rows are not independent.",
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
_ABOUT_THE_FILE = ("labels",)


def doubts_of_the_file(notes: Iterable[Note]) -> list[Finding]:
    """These stand beside the verdict on the model, and never in its place."""
    return note_findings(note for note in notes if note.code in _ABOUT_THE_FILE)


def trust(notes: Iterable[Note]) -> tuple[Finding, list[Block]]:
    """The verdict on the model, with the one thing to do next; and a section for other notes."""
    order = list(_VERDICTS)
    notes = sorted(
        dict.fromkeys(note for note in notes if note.code not in _ABOUT_THE_FILE),
        key=lambda n: (not n.casts_doubt, order.index(n.code) if n.code in order else len(order)),
    )
    if not notes or not notes[0].casts_doubt:
        advice = "Before relying on it, look at the residual plots."
        verdict = Finding("No problem was found with this fit.", advice)
    else:
        first, *notes = notes
        headline = _VERDICTS.get(first.code) or note_findings([first])[0].headline
        verdict = Finding(headline, first.message, True)
    return verdict, [Heading("Other notes"), *note_findings(notes)] if notes else []


def found_effects(fit: Solution, table: pd.DataFrame, level: float) -> list[Block]:
    sentences = [*curve_sentences(fit, level), *effect_sentences(fit, table, level)]
    return [Bullets([*map(without_backticks, sentences)])] if sentences else []


def opening(model: Model, method: str) -> Paragraph:
    return Paragraph(without_backticks(f"{method}: {model.formula}. {overview(model)}"))


def in_plain_words(model: Model, finding: Finding) -> Finding:
    return replace(finding, detail=plainly(model, finding.detail))


def main_means(fit: Solution, level: float) -> list[Block]:
    """A table of the main factor's means, where that is short and quick to make."""
    model = fit.model
    if model.family.is_categorical or not model.rows.in_memory:
        return []
    model, uncertainty = fit.about(groups_to_quote(fit))
    inputs = Inputs(model)
    if (factor := main_factor(inputs)) is None:
        return []
    count = len(inputs.levels(factor))
    work = count * model.census.rows * len(uncertainty.plausible)
    if count > _MOST_MEANS or work > _MOST_CELLS_FOR_MEANS[fit.method]:
        return []
    try:
        # The fit's notes give the reason for any number that is missing.
        with warnings.catch_warnings(action="ignore", category=DualGLMWarning):
            table = means_table(level_means(Question(inputs, uncertainty, level), factor))
    except DualGLMError:  # Setting every row to one level can take another term outside its domain.
        return []
    values = table[LIMITS].to_numpy().tolist()
    decimals = numbers.decimals_for(values)
    rows = [
        [str(name), numbers.with_interval(limits, decimals)]
        for name, limits in zip(table.index, values, strict=True)
    ]
    header = [factor, f"mean ({numbers.percent(level)} interval)"]
    return [Table(header, rows, without_backticks(table.attrs["scale"]))]


def _forest_row(model: Model, line: Line) -> tuple[str, float]:
    """A coefficient's label, and the step in its variable for which it is drawn."""
    variable = line.term.variables[0]
    label = line.label()
    step = 1.0
    if len(line.term.variables) == 1 and variable.levels is None and not line.parts[0]:
        change = numeric_change(model, line, variable)
        step = change.size
        if not change.baseline and not change.words.startswith("each increase"):
            label = change.words[0].upper() + change.words[1:]
        elif step != 1:
            label += f", per {step:,g}"
    if where := holds_at(model, line):
        label += f" (at {where})"
    outcome = model.layout[line.parameter].parameter.label
    return without_backticks(f"{outcome}: {label}" if outcome else label), step


def forest_figure(model: Model, tables: Mapping[str, pd.DataFrame], level: float) -> list[Block]:
    """A plot of the mean's coefficients, which share a scale."""
    of_mean = model.layout.of_formula(MEAN)
    lines = [line for line in effect_lines(model) if line.parameter in of_mean]
    if not (shown := lines[:_MOST_FOREST_ROWS]):
        return []
    labels, steps = zip(*(_forest_row(model, line) for line in shown), strict=True)
    ratio = ratio_name(model)
    rows = {}
    for engine, table in tables.items():
        values = table.loc[[line.name for line in shown], LIMITS].to_numpy() * np.c_[list(steps)]
        with np.errstate(over="ignore"):
            rows[engine] = np.exp(values) if ratio else values
    caption = [
        f"{numbers.percent(level)} intervals; the line marks no difference.",
        "Each holds the other terms fixed, and shows association, not cause.",
        *coefficient_cautions(model, bool(ratio)),
    ]
    if len(lines) > len(shown):
        caption.append(f"The first {len(shown)} of {len(lines)} effects are drawn.")
    forest = charts.Forest(labels, rows, ratio or difference_name(model), 1.0 if ratio else 0.0)
    return [Figure(" ".join(caption), partial(charts.forests, items=[forest]))]


def _compared_variables(term: Term) -> list[Variable]:
    members = zip(term.variables, term.full, strict=True)
    return [variable for variable, is_full in members if not (variable.levels and is_full)]


def coefficient_cautions(model: Model, as_ratios: bool) -> Iterator[str]:
    """Sentences for the coefficients that one heading over them all would misdescribe."""
    lines = {line.members for term in model.latent for line in term.lines}
    compared = [_compared_variables(x) for x in model.encoder.terms if x.members not in lines]
    if any(len(variables) > 1 for variables in compared):
        kind = "ratio of ratios" if as_ratios else "difference of differences"
        yield f"An interaction is a {kind}."
    if any(x.levels and x.contrast != "treatment" for variables in compared for x in variables):
        yield "A contrast does not compare two levels; pairwise() does."
    terms = model.encoder.terms
    if as_ratios and any(x.variables and x.all_factors and all(x.full) for x in terms):
        yield "A factor with no reference level has each level's own value, not a ratio."
    if not linked_quantity(model).follows_mean:
        yield "The coefficients do not compare the overall means; pairwise() does."
    if model.family.link.name != "log":
        yield from (f"Effects are conditional on the {x.kind_of_effects}." for x in model.row_terms)


def about_ratios(model: Model, exponentiate: bool) -> str:
    """The start of a caption: what each part's coefficients are, once they are exponentiated."""
    if not exponentiate:
        return ""
    text = "Each coefficient is exponentiated"
    if ratio := ratio_name(model):
        text += f", giving the {ratio}"
    for name, predictor in model.layout.regressions.items():
        if predictor.matrix != MEAN:
            text += f"; those that begin {name}~ give the {ratio_name(model, name)} for that part"
    sentences = [f"{text}.", *coefficient_cautions(model, True)]
    if model.likelihood.thresholds:
        sentences.append("A threshold is not a ratio.")
    elif model.design.has_intercept:
        sentences.append("The intercept is a baseline level, not a ratio.")
    return " ".join(sentences) + " "


def lead(fit: Solution, summary: pd.DataFrame, method: str) -> tuple[list[Block], list[Block]]:
    """The first screen of one fit's report, and a section for the notes that it leaves out."""
    verdict, other_notes = trust(fit.notes)
    first_screen = [
        opening(fit.model, method),
        in_plain_words(fit.model, verdict),
        *doubts_of_the_file(fit.notes),
        *found_effects(fit, summary, 0.95),
        *main_means(fit, 0.95),
        *smooths_figure([fit], 0.95),
        *forest_figure(fit.model, {fit.engine: summary}, 0.95),
        Heading("Estimates"),
    ]
    return first_screen, other_notes
