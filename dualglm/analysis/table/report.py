"""Fits side by side, as a journal prints them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from dualglm.analysis.base import Report, require_fit
from dualglm.analysis.compare.findings import ComparisonFindings
from dualglm.analysis.table.answers import Answered, Answers, is_answer
from dualglm.analysis.table.cells import Layout, Source
from dualglm.analysis.table.counts import TOTALS
from dualglm.analysis.table.figure import drawing
from dualglm.analysis.table.findings import OTHERS, Column, TableFindings, comparable_criteria
from dualglm.errors import Note, SpecError, choose, flag, fraction, whole_number
from dualglm.mle.description import what_is_allowed_for
from dualglm.report import numbers, plots
from dualglm.report.document import Block, Document, Finding, Table
from dualglm.results.description import fingerprint, in_brief
from dualglm.results.findings import coefficient_cautions, doubts_of_the_file, trust
from dualglm.results.fit import Fit
from dualglm.results.meanings import is_modified_poisson
from dualglm.results.plain import glosses, without_backticks
from dualglm.results.questions.settings import one_or_many
from dualglm.results.uncertainty.base import LIMITS


class JournalTable(TableFindings, Report):
    def _document(self) -> Document:
        columns, answers = self.columns, self.answers.answers
        blocks: list[Block] = [_coefficient_table(self)] if columns else []
        if answers:
            *tables, last = self.answers.tables(self.digits)
            caption = without_backticks(f"{last.caption} {self.answers.about_models}".strip())
            blocks += [*tables, replace(last, caption=caption)]
        notes = {each.model: each.notes for each in answers} | {
            x.name: x.fit.notes for x in columns
        }
        subjects = [each.model.encoder.response.parts[0].label for each in columns]
        subjects += [each.origin["response"] for each in answers]
        opening = "Models" if len(notes) > 1 else "Model"
        title = f"{opening if columns else 'Estimates'} {'of' if columns else 'for'}"
        level = self.level if columns else answers[0].origin["level"]
        return Document(
            f"{title} {numbers.series(dict.fromkeys(subjects))}",
            [*blocks, *_doubts(notes)],
            self.table,
            {"level": level},
        )

    def plot(self) -> Any:
        """The table's estimates and intervals, with a colour for each model."""
        return plots.new_figure(drawing(self))


def _doubts(notes: Mapping[str, Sequence[Note]]) -> Iterator[Finding]:
    """Give each warning once, under the name of the first model that has it."""
    owners: dict[Finding, str] = {}
    for name, own in notes.items():
        for finding in (trust(own)[0], *doubts_of_the_file(own)):
            owners.setdefault(finding, f"{name}: " if len(notes) > 1 else "")
    for finding, owner in owners.items():
        if finding.is_warning:
            yield replace(finding, headline=owner + finding.headline)


def _coefficient_table(report: TableFindings) -> Table:
    columns = report.columns
    layout = Layout(list(_sources(report)))
    parts = sorted(report.coefficients.groupby("part", sort=False), key=lambda x: x[0] == OTHERS)
    rows = [row for part, own in parts for row in _rows(report, layout, part, own)]
    criteria, note = comparable_criteria(columns)
    rows.append(layout.row("Fit", {}))
    rows += _statistic_rows(layout, [each.counts() for each in columns], "{:,}".format)
    by_column = [criteria.get(each.name, {}) for each in columns]
    rows += _statistic_rows(layout, by_column, partial(numbers.fixed, decimals=1))
    return layout.table(rows, without_backticks(f"{_caption(report)} {note}".strip()))


def _sources(report: TableFindings) -> Iterator[Source]:
    """A model's totals by level are left out where they repeat those of the model before it."""
    table = report.coefficients
    previous = None
    for each in report.columns:
        is_mle = each.fit.method == "mle"
        heading = f"{each.measure()} ({numbers.percent(report.level)} {'CI' if is_mle else 'CrI'})"
        own = table[table["model"] == each.name].set_index("term")
        totals = own[own.columns.intersection(TOTALS)].dropna(how="all").dropna(axis=1)
        fields = [] if totals.empty or totals.equals(previous) else list(totals.columns)
        previous = totals
        name = each.name if report.columns[1:] else ""
        yield Source(name, heading, (*fields, "p_value") if is_mle else tuple(fields))


def _statistic_rows(
    layout: Layout, statistics: Sequence[Mapping[str, float]], show: Callable[[float], str]
) -> Iterator[list[str]]:
    for name in dict.fromkeys(name for each in statistics for name in each):
        cells = {place: show(each[name]) for place, each in enumerate(statistics) if name in each}
        if any(cells.values()):
            yield layout.row(name, cells)


def _rows(
    report: TableFindings, layout: Layout, part: str, table: pd.DataFrame
) -> Iterator[list[str]]:
    if part != "Mean":
        measures = numbers.series(filter(None, table["measure"].unique()))
        yield layout.row(f"{part} ({measures})" if measures else part, {})
    places = {each.name: place for place, each in enumerate(report.columns)}
    # A level is one row, whether a model has it as its reference or gives it a coefficient.
    table = table.assign(turn=table.groupby(["model", "label"]).cumcount())
    for (label, _), alike in table.groupby(["label", "turn"], sort=False):
        for where, own in alike.groupby("holds_at", sort=False):
            decimals = report.digits
            if decimals is None:
                decimals = numbers.decimals_for(own[LIMITS].to_numpy())
            cells = {places[row["model"]]: row for row in own.to_dict("records")}
            yield layout.estimates(f"{label} (at {where})" if where else label, cells, decimals)


def _described(column: Column, is_named: bool) -> str:
    model, name = column.model, column.name.removesuffix(", MLE").removesuffix(", posterior")
    errors = column.fit.solution.errors if column.fit.method == "mle" else ""
    subject = name if is_named and name not in ("MLE", "posterior") else "The model"
    text = f"{subject} is {in_brief(model)}" + (f"; {errors} errors." if errors else ".")
    if is_modified_poisson(model) and not (errors or model.scale.is_quasi):
        text += " With a yes-or-no response its intervals are too wide: use fit.robust()."
    return text


def _about_intervals(report: TableFindings) -> str:
    """Say what the likelihood fits' intervals and tests are, and what they allow for."""
    fits = {each.name: each.fit.solution for each in report.columns if each.fit.method == "mle"}
    kind = "profile" if report.kind == "profile" else "Wald"
    text = f" CI is the {kind} confidence interval, and p is from a Wald test."
    adjusted: dict[str, list[str]] = {}
    for name, fit in fits.items():
        words = what_is_allowed_for(fit, "{subject}")
        if fit.inference.freedom is not None and fit.errors:
            words += " {subject} use Satterthwaite's degrees of freedom."
        adjusted.setdefault(words, []).append(name)
    for words, own in adjusted.items():
        subject = "They" if len(fits) == 1 else f"For {numbers.series(own, len(own))}, they"
        text += words.replace("{subject}", subject)
    if report.kind != "profile":
        kinds = (x for fit in fits.values() for x in fit.model.latent.redrawn.kinds_of_effects)
        for effects in dict.fromkeys(kinds):
            text += f" The parameters of the {effects} have profile intervals."
    return text


def _caption(report: TableFindings) -> str:
    columns, methods = report.columns, {each.fit.method for each in report.columns}
    text = " ".join(dict.fromkeys(_described(each, len(columns) > 1) for each in columns))
    if "mle" in methods:
        text += _about_intervals(report)
    if "mcmc" in methods:
        text += " CrI is the equal-tail credible interval, about the posterior median."
    if any(
        each.exponentiate and each.model.design.has_intercept and not each.model.family.is_ordered
        for each in columns
    ):
        text += " The intercept is a baseline level, not a ratio."
    explained = (sentence for each in columns for sentence in glosses(each.model))
    cautions = (x for each in columns for x in coefficient_cautions(each.model, each.exponentiate))
    text = " ".join([text, *dict.fromkeys(cautions), *dict.fromkeys(explained)])
    if "shape" in report.coefficients:
        text += " A curve has one row, with its degrees of freedom (edf if they are effective)"
        text += " and one test of no effect at all." if "mle" in methods else "."
    terms = (term for each in columns if each.fit.method == "mle" for term in each.model.latent)
    if any(term.is_penalised and not term.lines for term in terms):
        text += " A cycle or a ridge is tested by likelihood ratio."
    kinds = dict.fromkeys(x for each in columns for x in each.model.latent.redrawn.kinds_of_effects)
    return text + "".join(f" Effects are conditional on the {effects}." for effects in kinds)


def table(
    *fits: Any,
    exponentiate: bool = False,
    labels: Mapping[str, str] | None = None,
    digits: int | None = None,
    level: float = 0.95,
    kind: str | None = None,
    counts: bool = False,
    **labelled: Any,
) -> JournalTable:
    """Fits, comparisons or their answers side by side, as a journal prints them.

    An answer is what `means`, `pairwise`, `slopes`, `dose`, `potency`, `estimate`, `equivalence`,
    `r_squared` or `icc` gave. A keyword names a model, and may hold a list of its answers.
    `labels` renames a column, a coefficient or a row. `digits` is the number of decimals, and
    `kind` the MLE's interval. `counts` adds each level's observations, exposure and events.
    The result's `plot()` draws the same estimates.

    Examples:
        >>> fit = dg.fit(dg.Spec("weight ~ group", dg.datasets.load("plants")))
        >>> table = dg.table(fit, labels={"group": "Treatment"})
        >>> table.save("table.docx")
        >>> table.table["label"].tolist()
        ['Intercept', 'Treatment: A', 'Treatment: B', 'Treatment: C', 'Dispersion']
        >>> dg.table(fit.means("group"), fit.pairwise("group")).table["label"].tolist()[2:4]
        ['Group: C', 'Group: B / A']
    """
    if labels is not None and not (
        isinstance(labels, Mapping) and all(isinstance(x, str) for x in labels.values())
    ):
        raise SpecError("labels must be a dict of texts, such as {'lwt': 'Weight (lb)'}.")
    exponentiate, counts = flag("exponentiate", exponentiate), flag("counts", counts)
    digits = None if digits is None else whole_number("digits", digits, 0)
    kind = kind and choose("kind", kind, ("wald", "profile"))
    level = fraction("level", level)
    given = list(_named(fits, labelled))
    if not given:
        raise SpecError("table needs at least one fit.")
    answers = [x for name, each in given if is_answer(each) for x in Answered.all_in(each, name)]
    models = [(name, each) for name, each in given if not is_answer(each)]
    columns = []
    for name, each in models:
        if isinstance(each, ComparisonFindings):
            prefix = f"{name}, " if labelled or models[1:] else ""
            for fit in each.fits.values():
                columns.append(Column(prefix + fit.solution.engine, fit, exponentiate))
        elif isinstance(each, pd.DataFrame):
            raise SpecError(
                "table takes fits, and their answers as means(), pairwise() and the like gave "
                "them. This frame does not say what its numbers are: give each answer by itself."
            )
        else:
            columns.append(Column(name, require_fit(each, "table"), exponentiate))
    if len({each.name for each in columns}) < len(columns):
        raise SpecError("Two of these models have the same name. Rename one.")
    is_other_level = any(level not in (0.95, each.origin["level"]) for each in answers)
    if not columns and (exponentiate or kind or counts or is_other_level):
        raise SpecError(
            "exponentiate, kind, counts and level apply to a fit's coefficients. An answer is "
            "shown as it was given, so ask for what you want, as in pairwise(..., level=0.9)."
        )
    labels = labels or {}
    return JournalTable(columns, Answers(answers, labels), labels, digits, level, kind, counts)


def _named(fits: Sequence[Any], labelled: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """Number the models that have no name. A fit and its answers have the same number."""
    numbered: list[Any] = []
    for each in fits:
        if is_answer(each):
            key = each.attrs["origin"]["fingerprint"]
        else:
            fit = each.fits["mle"] if isinstance(each, ComparisonFindings) else each
            key = fingerprint(fit.solution) if isinstance(fit, Fit) else None
        if is_answer(each) and key in numbered:
            yield f"Model {numbered.index(key) + 1}", each
            continue
        numbered.append(key)
        yield f"Model {len(numbered)}", each
    for name, each in labelled.items():
        yield from ((name, one) for one in one_or_many(each))
