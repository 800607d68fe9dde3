"""Fits side by side: their coefficients, other parameters and statistics."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dualglm.analysis.base import report_loo
from dualglm.analysis.comparable import comparable_dics, comparable_maxima, require_comparable
from dualglm.analysis.table.answers import Answers
from dualglm.analysis.table.cells import table_row
from dualglm.analysis.table.counts import level_totals
from dualglm.analysis.table.curves import basis_row, curve_keys, is_in_a_curve, penalised_rows
from dualglm.errors import SpecError, suggestion
from dualglm.mle.fit import MLEFit
from dualglm.mle.intervals import auxiliary_table
from dualglm.model.families.categorical import THRESHOLDS
from dualglm.model.families.parameter import MEAN
from dualglm.model.model import Model
from dualglm.report import numbers
from dualglm.results.comparisons import holds_at
from dualglm.results.curves import curve_parameters
from dualglm.results.description import censored_counts
from dualglm.results.labels import Line, difference_name, lines_of, ratio_name, section_name
from dualglm.results.plain import spoken
from dualglm.results.uncertainty.base import LIMITS

OTHERS = "Other parameters"


@dataclass(frozen=True)
class Column:
    name: str
    fit: Any
    exponentiate: bool

    @property
    def model(self) -> Model:
        return self.fit.solution.model

    def measure(self, parameter: str = MEAN) -> str:
        if not self.exponentiate or parameter == THRESHOLDS:
            return difference_name(self.model, parameter)
        return ratio_name(self.model, parameter) or "exp(coefficient)"

    def rows(
        self, labels: Mapping[str, str], level: float, kind: str | None, counts: bool
    ) -> Iterator[dict[str, Any]]:
        solution, model = self.fit.solution, self.model
        in_curves = curve_parameters(model)
        if isinstance(self.fit, MLEFit):
            table = self.fit.summary(False, level, kind)
            others = auxiliary_table(solution, level, without=in_curves)
        else:
            whole = solution.parameter_table(level).rename(columns={"median": "estimate"})
            table, others = whole.iloc[: len(solution.terms)], whole.iloc[len(solution.terms) :]
        lines = list(lines_of(model))
        totals = level_totals(model, lines) if counts else {}
        for line in lines:
            if not is_in_a_curve(model, line):
                yield self._coefficient(line, table, labels) | totals.get(line.name, {})
            elif curve := basis_row(self.fit, line, labels):
                yield curve
        yield from penalised_rows(self.fit, labels)
        for name, row in others[~others.index.isin(in_curves)].iterrows():
            yield table_row(OTHERS, name, labels.get(name, spoken(model, name)), **row[LIMITS])

    def _coefficient(
        self, line: Line, table: pd.DataFrame, labels: Mapping[str, str]
    ) -> dict[str, Any]:
        cells = {"estimate": 0.0} if line.is_reference else dict(table.loc[line.name, LIMITS])
        if line.parameter != THRESHOLDS:
            if self.exponentiate:
                with np.errstate(over="ignore"):
                    cells = {name: np.exp(value) for name, value in cells.items()}
            cells["p_value"] = table.get("p_value", {}).get(line.name, np.nan)
        return table_row(
            section_name(self.model, line.parameter),
            line.name,
            line.label(labels),
            measure=self.measure(line.parameter),
            is_reference=line.is_reference,
            holds_at=holds_at(self.model, line),
            **cells,
        )

    def counts(self) -> dict[str, int]:
        """The observations, and how they are censored and grouped."""
        counts = {"Observations": self.fit.n_obs}
        for side, count in censored_counts(self.model).items():
            counts[f"Censored {side}"] = count
        for term in (each for each in self.model.latent if each.is_redrawn):
            counts[f"{term.level_noun.capitalize()}: {term.label}"] = term.counted_levels
        if self.fit.method == "mle" and self.fit.solution.clusters:
            counts["Clusters"] = self.fit.solution.clusters
        return counts


def comparable_criteria(columns: list[Column]) -> tuple[dict[str, dict[str, float]], str]:
    """The criteria that may be read across the columns, with the reason for any change."""
    try:
        require_comparable([each.model for each in columns], "a table of them")
    except SpecError as reason:
        return {}, f"The criteria of fit are left out, because {reason}"
    mles = [each for each in columns if each.fit.method == "mle"]
    posteriors = {each.name: each.fit for each in columns if each.fit.method == "mcmc"}
    by_column = {}
    refitted = []
    maxima = comparable_maxima([each.fit.solution for each in mles])
    for column, maximum in zip(mles, maxima, strict=True):
        criteria = {"Log-likelihood": maximum.loglik, "AIC": maximum.aic, "BIC": maximum.bic}
        if column.model.scale.is_quasi:
            criteria["Deviance"] = column.fit.deviance
        by_column[column.name] = criteria
        if maximum is not column.fit.solution:
            refitted.append(column.name)
    for name, dic in comparable_dics(posteriors).items():
        loo = report_loo(posteriors[name])
        by_column[name] = {"DIC": dic, "LOO (−2 elpd)": -2 * loo.elpd if loo else np.nan}
    note = (
        f"The criteria for {numbers.series(refitted)} are from a refit, so that all the "
        "likelihoods are computed in one way."
    )
    return by_column, note if refitted else ""


class TableFindings:
    """`table` has a row for each model and parameter, at full precision."""

    def __init__(
        self,
        columns: list[Column],
        answers: Answers,
        labels: Mapping[str, str],
        digits: int | None,
        level: float,
        kind: str | None,
        counts: bool,
    ) -> None:
        known = {key for each in columns for line in lines_of(each.model) for key in line.keys}
        known |= {name for each in columns for name in each.model.auxiliaries}
        known |= {key for each in columns for key in curve_keys(each.model)}
        known |= {key for each in answers.answers for key in each.keys}
        for key in labels.keys() - known:
            raise SpecError(
                f"labels names {key!r}, which is no coefficient, column or label here. "
                f"{suggestion(key, sorted(known))}"
            )
        self.columns, self.digits, self.level, self.kind = columns, digits, level, kind
        self.fits = {each.name: each.fit for each in columns}
        self.answers = answers
        self.coefficients = pd.DataFrame(
            {"model": each.name, "method": each.fit.method, **row}
            for each in columns
            for row in each.rows(labels, level, kind, counts)
        )
        parts = (self.coefficients, *(each.rows(labels) for each in answers.answers))
        self.table = pd.concat([part for part in parts if len(part)], ignore_index=True)
