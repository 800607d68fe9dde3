"""The analysis of deviance as a report."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from dualglm.analysis.anova.findings import KINDS, TESTS, AnovaFindings, Method
from dualglm.analysis.anova.steps import model_step, term_steps
from dualglm.analysis.base import Report, require_fit
from dualglm.analysis.comparable import comparable_maxima, require_comparable
from dualglm.errors import FitError, SpecError, choose, warn
from dualglm.mle.fit import MLEFit
from dualglm.report import numbers
from dualglm.report.document import Block, Document, Paragraph, Table
from dualglm.results import description as shared

_COLUMNS: dict[str, tuple[str, Callable[[float], str]]] = {
    "df": ("df", "{:.0f}".format),
    "deviance": ("deviance", partial(numbers.significant, digits=5)),
    "statistic": ("statistic", partial(numbers.significant, digits=4)),
    "df_denominator": ("den. df", partial(numbers.significant, digits=3)),
    "p_value": ("p", numbers.p_value),
    "df_resid": ("resid. df", "{:.0f}".format),
    "residual_deviance": ("resid. deviance", partial(numbers.significant, digits=5)),
}
_OF_DEVIANCES = ("deviance", "df_resid", "residual_deviance")
_DROPPED = "is dropped from the whole model, and its test allows for the boundary at zero."
_ABOUT_EDGES = {
    "curve": (
        "The row of a curve s() tests it against a straight line, which has the row trend(). A "
        "cycle or a ridge is tested against its absence. These tests are in the whole model, and "
        "allow for the boundary at zero."
    ),
    "group": f"A group term {_DROPPED}",
    "linked": f"A group term, series or map {_DROPPED}",
    "step": "The test of a step that adds a variance or a zero part allows for its boundary.",
}


def _is_f_table(report: AnovaFindings) -> bool:
    """Say whether the statistics are Wald's, so that a deviance beside one would only mislead."""
    return report.test == "f" and bool(report.adjusted)


class Anova(AnovaFindings, Report):
    def _document(self) -> Document:
        *_, largest = self.fits.values()
        shown = {column: form for column, form in _COLUMNS.items() if column in self.table}
        if _is_f_table(self) or largest.solution.is_noiseless:
            shown = {column: form for column, form in shown.items() if column not in _OF_DEVIANCES}
        header = ["", *(heading for heading, _ in shown.values())]
        rows = [
            [name, *(write(row[column]) for column, (_, write) in shown.items())]
            for name, row in self.table.iterrows()
        ]
        blocks: list[Block] = [
            Paragraph(shared.overview(largest.solution.model)),
            *shared.note_findings(largest.notes),
            Table(header, rows, _caption(self)),
        ]
        settings = {"kind": self.kind, "test": self.test}
        data = {**shared.spec_data(largest.solution.model), **settings, "notes": largest.notes}
        return Document(f"Analysis of deviance: {largest.spec.formula}", blocks, self.table, data)


def _caption(report: AnovaFindings) -> str:
    first, *later = report.fits.values()
    steps = KINDS[report.kind]
    if later:
        start = shared.all_formulas(first.solution.model)
        steps = f"Each model is tested against the one before it, starting from {start}."
    return " ".join([steps, *_about_tests(report), *_about_variances(report)])


def _about_tests(report: AnovaFindings) -> Iterator[str]:
    *_, largest = report.fits.values()
    tests = f"The tests are {TESTS[report.test]} tests"
    if largest.solution.model.has_sampling_weights:
        yield f"The tests are Wald's F tests, on the {largest.solution.errors} errors."
        return
    if not report.adjusted:
        if largest.solution.dispersion != 1:
            tests += f", with a dispersion of {numbers.significant(largest.solution.dispersion, 4)}"
        yield f"{tests}."
        has_variances = report.test != "f" and len(largest.auxiliary)
        if has_variances and report.tests_coefficients:
            yield "Their χ² reference is for large samples: on small ones it gives too low a p."
        return
    if report.test == "f":
        yield f"{tests}, each on its own denominator degrees of freedom, by Satterthwaite's method."
    else:
        yield (
            f"{tests}. To allow for the variance or shape being estimated, each statistic is "
            "rescaled and referred to F, on Satterthwaite's denominator degrees of freedom."
        )
    if report.at_limits:
        yield (
            f"For {numbers.series(report.at_limits)}, an estimate is infinite or on a boundary, "
            "so F is taken from the likelihood ratio."
        )
    if report.unadjusted:
        yield f"For {numbers.series(report.unadjusted)}, the statistic is a likelihood-ratio χ²."


def _about_variances(report: AnovaFindings) -> Iterator[str]:
    *others, largest = report.fits.values()
    problem = largest.solution.problem
    if not problem.layout.auxiliaries:
        return
    if problem.layout.latent.noise is not None:
        yield "With correlated errors, the deviance cannot be divided among the terms."
        return
    auxiliaries = numbers.series(largest.auxiliary.index)
    if largest.solution.is_noiseless:
        if not _is_f_table(report):
            yield "The effects fit every row, so the deviance is zero and is not shown."
    elif report.test == "f":
        if not _is_f_table(report):
            yield f"The deviances hold {auxiliaries} at the larger model's estimates."
    elif problem.likelihood.held_in_tests and not others:
        yield f"{auxiliaries}: held at its estimate."
    else:
        yield (
            f"{auxiliaries}: estimated anew in each model for the tests, but held at the larger "
            "model's estimates for the deviances."
        )
    yield from (text for edge, text in _ABOUT_EDGES.items() if edge in report.edges)
    if report.drops_correlations:
        yield "A correlated effect is dropped with its correlations, and its term's others stay."


def anova(*fits: Any, test: str | None = None, kind: str = "sequential") -> Anova:
    """Test the terms of one MLE, or the steps between nested ones.

    `kind` is "sequential", "drop", "type2" or "type3". `test` is "lr", "score" or "f". It is "f"
    by default with group terms, or with a dispersion that is estimated from the residuals.

    Examples:
        >>> fit = dg.fit(dg.Spec("weight ~ group", dg.datasets.load("plants")))
        >>> dg.anova(fit).table["statistic"].round(3).item()
        5.145
    """
    checked = sorted(map(_checked, fits), key=lambda fit: fit.solution.n_parameters)
    if not checked:
        raise SpecError("anova needs at least one fit.")
    kind = choose("kind", kind, KINDS)
    method = _method(test, checked)
    if len(checked) == 1:
        steps = list(term_steps(checked[0].solution, kind, method.test))
    elif kind == "sequential":
        require_comparable([fit.solution.model for fit in checked], "anova")
        maxima = comparable_maxima([fit.solution for fit in checked])
        steps = [model_step(*pair, maxima[-1], method.test) for pair in pairwise(maxima)]
    else:
        raise SpecError(
            f"kind={kind!r} tests the terms of one fit. Give one fit, or leave kind out."
        )
    if method.is_of_design and not all(step.hypothesis for step in steps if step.df):
        checked[-1].solution.model.refuse_sampling_weights(
            "a test of a variance or shape", "Read its interval in the larger fit."
        )
    if method.is_adjusted and not any(step.hypothesis for step in steps):
        method = replace(method, test="lr")  # Only variances are tested, and they have no F.
    return Anova(checked, steps, kind, method)


def _method(asked: str | None, fits: list[MLEFit]) -> Method:
    largest = fits[-1]
    model = largest.solution.model
    if model.has_sampling_weights:
        if str(asked or "f").lower() != "f":
            model.refuse_sampling_weights(f"test={asked!r}", "Leave test out.")
        return Method(largest, "f", is_adjusted=True)
    estimated = model.scale.known is None
    can_adjust = not estimated and bool(np.isfinite(largest.solution.inference.df))
    usual = "f" if estimated or (can_adjust and model.latent) else "lr"
    test = choose("test", str(asked or usual).lower(), TESTS)
    if test == "f" and not (estimated or can_adjust):
        warn(
            "An F test allows for an estimated variance. This fit has none, or was made with "
            "small_sample=False, so these are likelihood-ratio χ² tests. Leave test out."
        )
        test = "lr"
    if estimated and largest.solution.fits_exactly:
        raise FitError(
            "The largest model fits exactly, so leaves no dispersion to test against. Drop a term."
        )
    is_joint = largest.solution.problem.is_joint
    refitted = is_joint and (len(fits) > 1 or not model.likelihood.held_in_tests)
    if test == "score" and refitted:
        raise SpecError(
            "The score test needs the extra variance held fixed. Use test='lr' for these fits."
        )
    # Where F is the usual test, asking for another is asking for its textbook form.
    return Method(largest, test, is_adjusted=can_adjust and (usual != "f" or test == "f"))


def _checked(fit: Any) -> MLEFit:
    if (
        not isinstance(require_fit(fit, "anova"), MLEFit)
        or fit.solution.firth
        or (fit.solution.errors and not fit.solution.model.has_sampling_weights)
    ):
        raise SpecError(
            "anova compares maximised likelihoods, so takes plain MLEs. For posteriors use "
            "dg.rank; for Firth's estimates or sandwich errors use fit.test(term)."
        )
    return fit
