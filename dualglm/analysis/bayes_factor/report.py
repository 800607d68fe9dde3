"""The Bayes factor as a report, beside the p-value."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from dualglm.analysis.base import Report
from dualglm.analysis.bayes_factor.findings import BayesFactorFindings
from dualglm.analysis.tested import Tested
from dualglm.errors import Note, SpecError, warn_of
from dualglm.io.model_file import check_options
from dualglm.mcmc.checks.notes import TROUBLE
from dualglm.mcmc.description import priors
from dualglm.mcmc.samplers.run import plain_seed
from dualglm.mle.fit import fit_mle
from dualglm.model.priors import FOR_COEFFICIENTS, Distribution, parse_prior
from dualglm.model.spec import Spec, model_of
from dualglm.report import numbers
from dualglm.report.document import Block, Document, Figure, Finding, Heading, Paragraph, Table
from dualglm.results import description as shared
from dualglm.results.findings import doubts_of_the_file, opening, trust
from dualglm.results.uncertainty.marginal import needs_laplace

_SIGNIFICANT = 0.05
_STRENGTHS = ((100, "very strong"), (10, "strong"), (3, "moderate"), (1, "weak"))
"""These are the least factors of Jeffreys' (1961) scale, with a word for each."""
_WORTH_MENTIONING = math.log(3)
_FAR_IN_THE_PRIOR = 2.0
_LONGEST_PLAIN_FACTOR = 6


def _factor(log_factor: float) -> str:
    """Write a factor from its log, since it may be too large for a float."""
    decades = log_factor / math.log(10)
    if abs(decades) < _LONGEST_PLAIN_FACTOR:
        return f"{float(f'{10**decades:.3g}'):,g}"
    return f"{10 ** (decades % 1):.1f}e{math.floor(decades):+d}"


def _verdict(report: BayesFactorFindings) -> Finding:
    log_factor, term = report.table["log_bayes_factor"].item(), report.tested.words
    strength = next(word for least, word in _STRENGTHS if abs(log_factor) >= math.log(least))
    side, order = ("for", "with it as without it")
    if log_factor < 0:
        side, order = ("against", "without it as with it")
    return Finding(
        f"There is {strength} evidence {side} an effect of {term}.",
        f"The data are {_factor(abs(log_factor))} times as probable {order}, where the prior on "
        f"{'each of its coefficients' if report.tested.coefficients[1:] else 'its coefficient'} is "
        f"{report.prior}.",
    )


def _disagreement(report: BayesFactorFindings) -> Iterator[Finding]:
    """Say why the p-value and the Bayes factor point different ways, if they do."""
    log_factor, p_value = report.table[["log_bayes_factor", "p_value"]].iloc[0]
    headline = "The p-value and the Bayes factor point different ways."
    because = (
        f"That is because the p-value ({numbers.p_value(p_value)}) asks only how surprising the "
        "data would be with no effect"
    )
    if p_value < _SIGNIFICANT and log_factor < 0:
        detail = f"{because}, and they are more surprising still {_miss(report)}."
        yield Finding(headline, detail, True)
    elif p_value < _SIGNIFICANT and log_factor < _WORTH_MENTIONING:
        detail = f"{because}, and they are little less surprising {_miss(report)}."
        yield Finding("The p-value is significant, but the Bayes factor is weak.", detail, True)
    elif p_value >= _SIGNIFICANT and log_factor > 0:
        credit = "the Bayes factor credits a prior that expected an effect like the one seen"
        yield Finding(headline, f"{because}, while {credit}.", True)


def _miss(report: BayesFactorFindings) -> str:
    """Say how the prior failed to expect the estimates."""
    mle, names = report.fits["mle"], report.tested.coefficients
    centre, scale = report.prior.parameters[-2:]
    if np.any(np.abs(mle.coef[names] - centre) > _FAR_IN_THE_PRIOR * scale):
        return "under a prior that gives little weight to effects like the one seen"
    return "under a prior that spreads its weight over many effects that the data rule out"


def _notes(report: BayesFactorFindings) -> list[Note]:
    """These are the doubts of the model, and of the two sets of draws."""
    sampled = (*report.present.fit.notes, *report.absent.fit.notes)
    return list(
        dict.fromkeys([*report.fits["mle"].notes, *(x for x in sampled if x.code in TROUBLE)])
    )


class BayesFactor(BayesFactorFindings, Report):
    def _document(self) -> Document:
        model, row = self.fits["mle"].solution.model, self.table.iloc[0]
        notes = _notes(self)
        verdict, other_notes = trust(notes)
        verdict = replace(
            verdict, headline=verdict.headline.replace("these intervals", "this factor")
        )
        cells = [
            self.tested.words,
            _factor(row["log_bayes_factor"]),
            f"{numbers.significant(100 * self.relative_error, 2)}%",
            numbers.p_value(row["p_value"]),
        ]
        caption = (
            "A Bayes factor above 1 favours the term, and one below 1 favours its absence. The "
            "other parameters have the same priors in both models. The marginal likelihoods are by "
            f"bridge sampling, with seed {self.seed}, and p is from the MLE's Wald test."
        )
        if needs_laplace(model):
            caption += (
                " Effects are integrated out by Laplace's approximation, whose error is not "
                "counted."
            )
        blocks: list[Block] = [
            _verdict(self),
            *_disagreement(self),
            *([verdict] if verdict.is_warning else []),
            *doubts_of_the_file(notes),
            Table(["", "Bayes factor", "Monte Carlo error", "p"], [cells], caption),
            Figure(
                "The Bayes factor as the prior widens. The point is the prior given.", self.draw
            ),
            opening(model, "Model"),
            *other_notes,
            Heading("Priors", folded=True),
            priors(self.present.fit.solution),
        ]
        data = {
            **shared.spec_data(model),
            "prior": str(self.prior),
            "seed": self.seed,
            "notes": notes,
        }
        title = f"Evidence for an effect of {self.tested.words}"
        return Document(title, blocks, self.table, data, [Paragraph(shared.versions())])


def bayes_factor(
    spec: Spec, term: str, *, prior: str, seed: Any = None, **mcmc_options: Any
) -> BayesFactor:
    """How much more probable the data are with a term, or a coefficient, than without it.

    `prior` says what effects are expected, such as "normal(0, 0.5)", and holds for each of the
    term's coefficients. It has no default, because a vague prior makes the factor arbitrary.

    Examples:
        >>> spec = dg.Spec("weight ~ group", dg.datasets.load("plants"))
        >>> report = dg.bayes_factor(spec, "group", prior="normal(0, 1)", seed=1)
        >>> bool(1 < report.table["bayes_factor"].item() < 10)
        True
    """
    model = model_of(spec)
    check_options("mcmc", mcmc_options)
    tested = Tested.of(model, term, "bayes_factor")
    chosen = parse_prior(prior, term, FOR_COEFFICIENTS)
    if not isinstance(chosen, Distribution):
        raise SpecError(
            f"The prior {prior!r} does not say what effects you expect, and its width would decide "
            "the Bayes factor. Give a distribution, as in prior='normal(0, 0.5)'."
        )
    model.refuse_sampling_weights("a Bayes factor", "Use fit.test(term), or the interval.")
    if model.scale.is_quasi or model.priors.is_jeffreys:
        raise SpecError(
            "A Bayes factor needs a likelihood, and priors that the two models can share. So it "
            "takes no quasi family and no Jeffreys prior: use the negative binomial or the "
            "beta-binomial, and priors='weak'."
        )
    if set(tested.coefficients) & set(model.likelihood.thresholds):
        raise SpecError("A threshold is not an effect that could be absent. Name a term.")
    report = BayesFactor(fit_mle(spec), tested, chosen, mcmc_options, plain_seed(seed))
    warn_of(_notes(report))
    return report
