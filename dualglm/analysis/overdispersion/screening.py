"""Causes of extra variation, added to a model one at a time while the likelihood calls for them."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd
from scipy import special

from dualglm.analysis.base import TIE
from dualglm.analysis.overdispersion.fitter import Fitter
from dualglm.analysis.overdispersion.groupings import grouping_p_values
from dualglm.analysis.overdispersion.look_alikes import rewritten
from dualglm.analysis.overdispersion.patterns import likely_curves, likely_series
from dualglm.analysis.overdispersion.variants import right_side
from dualglm.errors import DualGLMError
from dualglm.mle.fit import MLEFit
from dualglm.mle.inference.edges import edge_p_value
from dualglm.model.data.rows import Block
from dualglm.model.formula.syntax import name_node
from dualglm.model.modifiers.truncation import at_zero
from dualglm.model.spec import model_of
from dualglm.report import numbers
from dualglm.results.questions.parts import chance_of

LEVEL = 0.01
"""For each cause, after allowing for the number of ways in which it was tried."""
_MOST_STEPS = 4
_NO_GAIN = 0.01
_MOST_FORMULAS = 8
_MOST_LEVELS_IN_A_DISPERSION = 12
_GROUPINGS_FITTED = 2
_GROUPING_LEVEL = 0.05
"""A column's quick test must pass at this level before a model with its groups is fitted."""


class Option(NamedTuple):
    cause: str
    key: str
    """Its part of a model's name."""
    changes: dict[str, Any]
    tries: int
    subject: str = ""
    """The column or formula."""
    needs_a_sign: bool = False
    """Slow to fit, so tried only in a family where a quicker model of its cause lowered the AIC."""


@dataclass(frozen=True)
class Step:
    option: Option
    name: str
    base: str
    """The model to which it was added, with any earlier steps."""
    fit: MLEFit
    gain: float
    """In AIC."""
    p_value: float

    @property
    def n_parameters(self) -> int:
        return self.fit.solution.n_parameters


@dataclass
class Screening:
    fitter: Fitter
    bases: dict[str, MLEFit]
    """The plain model, and its family's mixtures."""
    steps: list[Step] = field(default_factory=list)
    tried: list[Step] = field(default_factory=list)
    columns: list[str] = field(default_factory=list)
    """Those that looked like groupings."""
    _idle: set[str] = field(default_factory=set)
    """The mixtures that a step has left with no extra variance to describe."""

    def run(self) -> list[Step]:
        """Return the steps that were taken."""
        current = min(self.bases.values(), key=lambda fit: fit.aic)
        for _ in range(_MOST_STEPS):
            candidates: list[Step] = []
            for option in self._options(current):
                candidates += list(self._fitted(option, current, candidates))
            self.tried += candidates
            passed = [step for step in candidates if step.p_value < LEVEL and step.gain > TIE]
            if not passed:
                break
            best_gain = max(step.gain for step in passed)
            tied = (step for step in passed if step.gain >= best_gain - TIE)
            simplest = min(tied, key=lambda step: (step.n_parameters, -step.gain))
            self.steps.append(simplest)
            self._idle |= {step.base for step in candidates if _is_idle(step, simplest)}
            current = simplest.fit
        return self.steps

    def _options(self, current: MLEFit) -> Iterator[Option]:
        taken = {step.option.cause for step in self.steps}
        yield from self._curves(current)
        yield from self._groupings(current)
        if "serial_correlation" not in taken and (series := likely_series(current)) is not None:
            yield Option("serial_correlation", "series", series.changes, series.tries, series.along)
        if "excess_zeros" not in taken:
            yield from self._zero_parts()
        if "varying_dispersion" not in taken:
            yield from self._dispersion_formulas()

    def _curves(self, current: MLEFit) -> Iterator[Option]:
        texts, tries = likely_curves(current)
        if texts:
            formula = rewritten(current.spec, {text: f"s({text})" for text in texts})
            key = f"curve_in_{'_and_'.join(texts)}"
            yield Option("lack_of_fit", key, {"formula": formula}, tries, numbers.series(texts))

    def _groupings(self, current: MLEFit) -> Iterator[Option]:
        p_values = grouping_p_values(current)
        self.columns = list(dict.fromkeys([*self.columns, *p_values]))
        for name in sorted(p_values, key=p_values.__getitem__)[:_GROUPINGS_FITTED]:
            if p_values[name] < _GROUPING_LEVEL:
                changes = {"formula": f"{current.spec.formula} + (1 | {name_node(name).text})"}
                yield Option("clustering", f"groups_of_{name}", changes, len(self.columns), name)

    def _zero_parts(self) -> Iterator[Option]:
        plain = self.bases["plain"]
        model = model_of(plain.spec)
        zeros = model.rows.sum(lambda block: block.outcomes.total(block.outcomes.y == 0))
        if not (model.family.discrete and zeros):
            return
        whole = right_side(plain.spec)
        given = self.fitter.original.zero_inflation or self.fitter.original.hurdle
        quick = ["~ 1", given] if isinstance(given, str) else ["~ 1"]
        formulas = dict.fromkeys([*quick, whole])
        takes_hurdle = not model.family.has_trials
        if takes_hurdle and _has_spare_zeros(plain):
            yield Option("excess_zeros", "hurdle", {"hurdle": whole}, len(formulas), whole)
        for formula in formulas:
            changes = {"zero_inflation": formula}
            is_slow = takes_hurdle and formula not in quick
            yield Option("excess_zeros", "zero_inflated", changes, len(formulas), formula, is_slow)

    def _dispersion_formulas(self) -> Iterator[Option]:
        variables = model_of(self.bases["plain"].spec).design.variables
        texts = [
            text
            for text, variable in variables.items()
            if len(variable.labels) <= _MOST_LEVELS_IN_A_DISPERSION
        ][:_MOST_FORMULAS]
        cause = "varying_dispersion"
        mixtures = self.bases.keys() - {"plain"}
        tries = len(texts) * max(len(mixtures), 1)
        for text in texts:
            yield Option(cause, cause, {"dispersion": f"~ {text}"}, tries, text)

    def _fitted(self, option: Option, current: MLEFit, earlier: list[Step]) -> Iterator[Step]:
        """Fit the option with each family, since its cause may replace plain extra variance."""
        options = [*(step.option for step in self.steps), option]
        changes = {key: value for each in options for key, value in each.changes.items()}
        families_with_a_sign = [
            step.fit.spec.family
            for step in earlier
            if step.option.cause == option.cause and step.gain > 0
        ]
        for name, base in self.bases.items():
            if name in self._idle:
                continue
            if option.needs_a_sign and base.spec.family not in families_with_a_sign:
                continue
            try:
                fit = self.fitter.fit_variant(base.spec, changes)
            except DualGLMError:
                continue
            # A rival with no more parameters is tested against its own family, and AIC judges it.
            is_larger = fit.solution.n_parameters > current.solution.n_parameters
            smaller = current if is_larger or self.steps else base
            p_value = min(1.0, option.tries * _p_value(option, fit, smaller))
            keys = [each.key for each in options]
            label = "_".join(keys if name == "plain" else [name, *keys])
            yield Step(option, label, name, fit, current.aic - fit.aic, p_value)

    @property
    def table(self) -> pd.DataFrame:
        rows = [
            (x.name, x.option.cause, x.option.subject, x.n_parameters, x.fit.aic, x.p_value)
            for x in self.tried
        ]
        return pd.DataFrame(rows, columns=["model", "cause", "by", "parameters", "aic", "p_value"])


def _is_idle(step: Step, taken: Step) -> bool:
    """Say whether a step is the one taken, but for a mixture's parameter that gained nothing."""
    is_rival = step.option is taken.option and step.base != taken.base == "plain"
    return is_rival and step.fit.loglik < taken.fit.loglik + _NO_GAIN


def _p_value(option: Option, larger: MLEFit, smaller: MLEFit) -> float:
    """The likelihood-ratio test, in which a variance or a chance of zero lies on its edge."""
    statistic = max(2 * (larger.loglik - smaller.loglik), 0.0)
    df = max(larger.solution.n_parameters - smaller.solution.n_parameters, 1)
    if option.cause != "varying_dispersion" and df == 1:
        return edge_p_value(statistic)
    return float(special.chdtrc(df, statistic))


def _has_spare_zeros(plain: MLEFit) -> bool:
    """A hurdle can also gain by fitting too few zeros, which is no excess."""
    point = plain.solution.at_fitted_groups.centre

    def excess(block: Block) -> float:
        etas = point.first_etas(block, True)
        expected = chance_of(at_zero(block.outcomes), point.likelihood, etas)
        return block.outcomes.total((block.outcomes.y == 0) - expected)

    return bool(plain.solution.model.rows.sum(excess) > 0)
