"""The analysis of deviance as a report."""

from typing import TYPE_CHECKING

from dualglm.model.families import MixtureFamily
from dualglm.report import numbers
from dualglm.report.document import Block, Document, Paragraph, Table
from dualglm.results import description as shared

if TYPE_CHECKING:
    from dualglm.analysis.anova import Anova

TESTS = {"lr": "likelihood-ratio", "score": "score", "f": "F"}
KINDS = {
    "sequential": "Each term is added after those above it.",
    "drop": "Each term that no other contains is dropped from the whole model.",
    "type2": "Each term is tested after all others that do not contain it (type II).",
    "type3": "Each term is tested after all others, as coded (type III).",
}


def describe(report: "Anova") -> Document:
    *_, largest = report.fits.values()
    header = ["", "df", "deviance", "statistic", "p", "resid. df", "resid. deviance"]
    rows = [
        [
            name,
            f"{row.df:.0f}",
            numbers.significant(row.deviance, 5),
            numbers.significant(row.statistic, 4),
            numbers.p_value(row.p_value),
            f"{row.df_resid:.0f}",
            numbers.significant(row.residual_deviance, 5),
        ]
        for name, row in report.table.iterrows()
    ]
    blocks: list[Block] = [
        Paragraph(shared.overview(largest.spec)),
        *shared.note_findings(largest.notes),
        Table(header, rows, _caption(report)),
    ]
    settings = {"kind": report._kind, "test": report._test}
    data = {**shared.spec_data(largest.spec), **settings, "notes": largest.notes}
    return Document(f"Analysis of deviance: {largest.spec.formula}", blocks, report.table, data)


def _caption(report: "Anova") -> str:
    *others, largest = report.fits.values()
    family, steps = largest.spec._family, KINDS[report._kind]
    if others:
        steps = (
            "Each model is tested against the one before it, starting from "
            f"{others[0].spec.formula}."
        )
    tests = f"The tests are {TESTS[report._test]} tests"
    if largest.dispersion != 1:
        tests += f", with a dispersion of {numbers.significant(largest.dispersion, 4)}"
    if others or not isinstance(family, MixtureFamily):
        return f"{steps} {tests}."
    how = "held at its estimate" if family.held_in_tests else "estimated anew in each model"
    return f"{steps} {tests}. {largest.auxiliary.index[0]} is {how}."
