"""Analysis of deviance."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from dualglm.analysis.base import Report, require_fit, require_same_rows
from dualglm.analysis.nesting import embedding
from dualglm.errors import FitError, SpecError, choose, warn
from dualglm.mle.fit import MLEFit
from dualglm.mle.optimum import Optimum
from dualglm.mle.solve import solve
from dualglm.mle.statistics import submodel
from dualglm.model.families import MixtureFamily
from dualglm.report import numbers
from dualglm.report.document import Block, Document, Paragraph, Table
from dualglm.results import description as shared

_TESTS = {"lr": "likelihood-ratio", "score": "score", "f": "F"}
_KINDS = {
    "sequential": "Each term is added after those above it.",
    "drop": "Each term that no other contains is dropped from the whole model.",
    "type2": "Each term is tested after all others that do not contain it (type II).",
    "type3": "Each term is tested after all others, as coded (type III).",
}


@dataclass(frozen=True)
class _Step:
    label: str
    df: int
    deviance: float
    df_resid: int
    residual_deviance: float
    score: float = np.nan
    on_edge: bool = False
    """Whether the smaller model is at the edge of an auxiliary parameter's range."""


def anova(*fits: Any, test: str | None = None, kind: str = "sequential") -> "Anova":
    """Test the terms of one MLE, or the steps between nested ones.

    `kind` is "sequential", "drop", "type2" or "type3". `test` is "lr", "score" or "f".
    """
    checked = sorted(map(_checked, fits), key=lambda fit: fit._n_parameters)
    if not checked:
        raise SpecError("anova needs at least one fit.")
    largest, kind = checked[-1], choose("kind", kind, _KINDS)
    estimated = largest.spec._known_dispersion is None
    test = choose("test", str(test).lower() if test else "f" if estimated else "lr", _TESTS)
    if estimated and largest._fits_exactly:
        raise FitError(
            "The largest model fits exactly, so leaves no dispersion to test against. Drop a term."
        )
    if (
        test == "score"
        and isinstance(largest.spec._family, MixtureFamily)
        and (len(checked) > 1 or not largest.spec._family.held_in_tests)
    ):
        raise SpecError(
            "The score test needs the extra variance held fixed. Use test='lr' for these fits."
        )
    if len(checked) > 1 and kind != "sequential":
        raise SpecError(
            f"kind={kind!r} tests the terms of one fit. Give one fit, or leave kind out."
        )
    steps = _between(checked, test) if len(checked) > 1 else _within(largest, kind, test)
    return Anova(checked, _table(list(steps), largest, test), kind, test)


def _checked(fit: Any) -> MLEFit:
    if not isinstance(require_fit(fit, "anova"), MLEFit) or fit._firth or fit._errors:
        raise SpecError(
            "anova compares maximised likelihoods, so takes plain MLEs. For posteriors use "
            "dg.rank; for Firth's estimates or sandwich errors use fit.test(term)."
        )
    return fit


def _score(smaller: Optimum, larger: Any) -> float:
    """Rao's statistic: the larger problem's Newton decrement at the smaller one's optimum."""
    if smaller.wall_tolerance:
        raise FitError(
            "The score test does not hold when a smaller model is on a boundary. Use test='lr'."
        )
    point = larger.evaluate(smaller.point.coefficients, larger.held_auxiliary, observed=False)
    return float(point.score @ np.linalg.lstsq(point.information, point.score, rcond=1e-13)[0])


def _within(fit: MLEFit, kind: str, test: str) -> Iterator[_Step]:
    encoder = fit.spec._prepared.encoder
    terms, spans = encoder.design.terms, encoder.design.spans
    every, solved = frozenset(range(len(terms))), {}

    def model(included: frozenset[int]) -> tuple[Optimum, Any]:
        if included not in solved:
            basis = encoder.coordinates.span(
                [column for index in sorted(included) for column in spans[index]]
            )
            whole = basis.shape[1] == encoder.coordinates.rank
            solved[included] = (
                fit._optimum
                if whole
                else solve(submodel(fit._problem, basis, fit._uncertainty.auxiliary)),
                basis,
            )
        return solved[included]

    if (
        kind == "type3"
        and any(len(term.variables) > 1 for term in terms)
        and any(v.levels and v.contrast == "treatment" for v in encoder.design.variables.values())
    ):
        warn(
            "With treatment contrasts, a type III test of a main effect is at the other factors' "
            "baselines. Use contrasts='sum'."
        )
    for index, term in enumerate(terms):
        containing = {other for other in every if term.members < terms[other].members}
        if not term.variables or (kind == "drop" and containing):
            continue
        included = {"sequential": frozenset(range(index + 1)), "type2": every - containing}.get(
            kind, every
        )
        larger, wide = model(included)
        smaller, narrow = model(included - {index})
        score = _score(smaller, replace(smaller.problem, basis=wide)) if test == "score" else np.nan
        left, basis = (larger, wide) if kind == "sequential" else (smaller, narrow)
        residual = fit.deviance + 2 * (fit._optimum.value - left.value)
        yield _Step(
            term.label,
            wide.shape[1] - narrow.shape[1],
            2 * (larger.value - smaller.value),
            fit.n_obs - basis.shape[1],
            residual,
            score,
        )


def _between(fits: list[MLEFit], test: str) -> Iterator[_Step]:
    for smaller, larger in pairwise(fits):
        first, second = smaller.spec, larger.spec
        require_same_rows(first, second, "anova")
        on_edge = first._family != second._family and first._family == second._family.plain
        if not on_edge and (
            first._family != second._family or first._known_dispersion != second._known_dispersion
        ):
            raise SpecError(
                "These fits are not nested: their families, links or dispersions differ. Use "
                "dg.rank."
            )
        embedded = embedding(first, second, smaller._optimum.point.coefficients)
        if embedded is None:
            raise SpecError(
                f"These fits are not nested: {first.formula!r} is not a special case of "
                f"{second.formula!r} with the same weights, trials and offsets. Use dg.rank for "
                "models that are not nested."
            )
        score = np.nan
        if test == "score":
            if smaller._optimum.separation is not None:
                raise FitError(
                    "The score test does not hold when a smaller model is separated. Use test='lr'."
                )
            score = _score(
                replace(
                    smaller._optimum, point=replace(smaller._optimum.point, coefficients=embedded)
                ),
                larger._problem,
            )
        mixed = isinstance(second._family, MixtureFamily)
        change = (
            2 * (larger.loglik - smaller.loglik) if mixed else smaller.deviance - larger.deviance
        )
        label = second.formula + f" ({shared.model_name(second)})" * on_edge
        yield _Step(
            label,
            larger._n_parameters - smaller._n_parameters,
            change,
            larger.df_resid,
            larger.deviance,
            score,
            on_edge,
        )


def edge_p_value(statistic: float, df: int = 1) -> float:
    """With one parameter on its edge, an even mixture of two χ² (Self and Liang 1987)."""
    if statistic <= 0:
        return 1.0
    return (
        float(
            special.chdtrc(df, statistic) + (special.chdtrc(df - 1, statistic) if df > 1 else 0.0)
        )
        / 2
    )


def _table(steps: list[_Step], largest: MLEFit, test: str) -> pd.DataFrame:
    rows = []
    denominator = largest.df_resid if largest.spec._known_dispersion is None else np.inf
    for step in steps:
        deviance = max(step.deviance, 0.0) if step.df else 0.0
        statistic = (
            (step.score if test == "score" else deviance) / largest.dispersion
            if step.df
            else np.nan
        )
        p_value = (
            edge_p_value(statistic, step.df) if step.on_edge else special.chdtrc(step.df, statistic)
        )
        if test == "f" and step.df:
            statistic /= step.df
            p_value = (
                special.fdtrc(step.df, denominator, statistic)
                if np.isfinite(denominator)
                else p_value
            )
        rows.append([step.df, deviance, statistic, p_value, step.df_resid, step.residual_deviance])
    index = pd.Index([step.label for step in steps], name="term")
    return pd.DataFrame(
        rows, index, ["df", "deviance", "statistic", "p_value", "df_resid", "residual_deviance"]
    )


class Anova(Report):
    """`table` has a row for each term or step."""

    def __init__(self, fits: list[MLEFit], table: pd.DataFrame, kind: str, test: str) -> None:
        self.fits = (
            {"mle": fits[0]}
            if len(fits) == 1
            else {f"model_{i + 1}": fit for i, fit in enumerate(fits)}
        )
        self.table, self._kind, self._test = table, kind, test

    def _document(self) -> Document:
        fits = list(self.fits.values())
        largest, family = fits[-1], fits[-1].spec._family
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
            for name, row in self.table.iterrows()
        ]
        caption = (
            _KINDS[self._kind]
            if len(fits) == 1
            else (
                "Each model is tested against the one before it, starting from "
                f"{fits[0].spec.formula}."
            )
        )
        caption += f" The tests are {_TESTS[self._test]} tests"
        caption += (
            f", with a dispersion of {numbers.significant(largest.dispersion, 4)}."
            if largest.dispersion != 1
            else "."
        )
        if len(fits) == 1 and isinstance(family, MixtureFamily):
            how = "held at its estimate" if family.held_in_tests else "estimated anew in each model"
            caption += f" {largest.auxiliary.index[0]} is {how}."
        header = ["", "df", "deviance", "statistic", "p", "resid. df", "resid. deviance"]
        blocks: list[Block] = [
            Paragraph(shared.overview(largest.spec)),
            *shared.note_findings(largest.notes),
            Table(header, rows, caption),
        ]
        data = {
            **shared.spec_data(largest.spec),
            "kind": self._kind,
            "test": self._test,
            "notes": largest.notes,
        }
        return Document(f"Analysis of deviance: {largest.spec.formula}", blocks, self.table, data)
