"""The questions that can be put to either kind of fit."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from dualglm.errors import DualGLMError, SpecError, choose, flag, fraction, warn
from dualglm.model.model import Model
from dualglm.model.spec import Spec, model_of
from dualglm.results.description import origin
from dualglm.results.plain import about_link_scale, plain_effects
from dualglm.results.questions.dose import dose_table
from dualglm.results.questions.equivalence import checked_limits, equivalence_table
from dualglm.results.questions.expressions import Expression, estimate_table
from dualglm.results.questions.letters import with_letters
from dualglm.results.questions.means import level_means, means_table
from dualglm.results.questions.pairwise import pairwise_table
from dualglm.results.questions.parts import for_part
from dualglm.results.questions.potency import line_formulas, potency_table, with_parallel_test
from dualglm.results.questions.settings import Inputs, Question, one_or_many
from dualglm.results.questions.shares import icc_table, r_squared_table
from dualglm.results.questions.slopes import slopes_table
from dualglm.results.questions.strata import by_stratum
from dualglm.results.solution import Solution
from dualglm.results.uncertainty.base import Uncertainty

_MOST_LINES = 50

_Ask = Callable[[Question], pd.DataFrame]


class Questions(ABC):
    """This is the part of a `Fit` that derives quantities from its solution."""

    @staticmethod
    @abstractmethod
    def _nested_p_value(smaller: Model, larger: Model) -> float: ...

    def __init__(self, spec: Spec, solution: Solution) -> None:
        self._spec = spec
        self.solution = solution

    @property
    def _model(self) -> Model:
        return self.solution.model

    @property
    def _uncertainty(self) -> Uncertainty:
        return self.solution.inference

    @property
    def spec(self) -> Spec:
        return self._spec

    def _asked(
        self, ask: _Ask, level: float, at: Any, within: Any, groups: str, part: Any, by: Any = ()
    ) -> pd.DataFrame:
        model, uncertainty = self.solution.about(groups)

        def of_part(asked: Question) -> pd.DataFrame:
            return for_part(model, uncertainty, part, lambda x: ask(replace(asked, uncertainty=x)))

        question = Question(Inputs(model), uncertainty, fraction("level", level))
        return by_stratum(question, of_part, at, within, by)

    @property
    def _about_errors(self) -> str:
        """This says on what the intervals rest, where a reader would not assume it."""
        return ""

    def _signed(self, table: pd.DataFrame, question: str, level: float) -> pd.DataFrame:
        """Give an answer what `dg.table` needs to know of it."""
        table.attrs["question"] = question
        table.attrs["origin"] = origin(self.solution, level, self._about_errors)
        return table

    def _expression(self, given: Any) -> Expression:
        return Expression(given, self._model.coefficients, tuple(self._model.auxiliaries))

    def estimate(self, f: Any, *, level: float = 0.95, kind: str = "range") -> pd.DataFrame:
        """Any function of the coefficients.

        `f` is text, a callable of their Series, or a list or dict of these. The MLE's interval is
        the range of `f` over the Wald ellipsoid; `kind="wald"` is the estimate ± z × se.
        """
        if isinstance(f, list | tuple):
            return pd.concat([self.estimate(each, level=level, kind=kind) for each in f])
        if isinstance(f, dict):
            table = self.estimate(list(f.values()), level=level, kind=kind)
            return table.set_axis(list(f)) if len(table) == len(f) else table
        kind, level = choose("kind", kind, ("range", "wald")), fraction("level", level)
        table = estimate_table(self._expression(f), self._uncertainty, kind, level)
        table.attrs["plain"] = plain_effects(self._model)
        return self._signed(table, "estimate", level)

    def equivalence(self, f: Any, limits: Any, *, level: float = 0.9) -> pd.DataFrame:
        """The evidence that any `f` of `estimate` lies between two `limits`.

        The MLE gives the `p_value` of two one-sided tests, which agree at 5% with the 90% interval.
        The posterior gives the `probability` of lying between them.
        """
        bounds = checked_limits(limits)
        table = self.estimate(f, level=level)
        given = f.values() if isinstance(f, dict) else one_or_many(f)
        expressions = [self._expression(each) for each in given]
        table = equivalence_table(table, expressions, self._uncertainty, bounds, level)
        texts = [each for each in given if isinstance(each, str)]
        table.attrs["scale"] += about_link_scale(self._model, texts)
        table.attrs["plain"] = plain_effects(self._model)
        return self._signed(table, "equivalence", level)

    def r_squared(self, *, level: float = 0.95) -> pd.DataFrame:
        """The share of variance that the predictors explain, alone and with any group effects.

        These are Nakagawa and Schielzeth's "marginal" and "conditional" R², on the link's scale.
        """
        level = fraction("level", level)
        return self._signed(r_squared_table(self.solution, level), "r_squared", level)

    def icc(self, *, level: float = 0.95) -> pd.DataFrame:
        """Each grouping's share of the variance that the predictors leave, on the link's scale."""
        level = fraction("level", level)
        return self._signed(icc_table(self.solution, level), "icc", level)

    def dose(
        self,
        p: Any,
        *,
        of: str,
        at: Any = None,
        kind: str = "fieller",
        level: float = 0.95,
        within: Any = None,
        groups: str = "new",
        part: str | None = None,
    ) -> pd.DataFrame:
        """The value of the column `of` at which the mean is `p`; `at` fixes other columns."""
        if self._model.family.is_categorical:
            raise SpecError(
                "dose() needs one mean to invert. Fit a binomial model to the outcome of interest."
            )
        ask = partial(dose_table, p=p, of=of, kind=kind)
        return self._signed(self._asked(ask, level, at, within, groups, part), "dose", level)

    def potency(
        self,
        *,
        of: str,
        by: str,
        reference: Any = None,
        at: Any = None,
        p: float | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """For each other level of `by`, the reference's dose over its own equally effective dose.

        Where the lines are not parallel in the log dose, the doses are those for a mean of `p`.
        """
        inputs = Inputs(self._model)
        of, by = inputs.numeric(of, "of"), inputs.resolve(by, "by")
        if of == by or len(inputs.levels(by)) > _MOST_LINES:
            raise SpecError(f"by must name a factor with at most {_MOST_LINES} levels, not {by!r}.")
        question = Question(inputs, self._uncertainty, fraction("level", level))
        ask = partial(potency_table, of=of, by=by, reference=reference, p=p)
        table = self._signed(by_stratum(question, ask, at, None), "potency", level)
        try:
            formulas = line_formulas(inputs, of, by)
            specs = (self.spec.replace(formula=each, priors="vague") for each in formulas)
            p_value = self._nested_p_value(*map(model_of, specs))
        except DualGLMError as error:
            warn(f"Whether the lines are parallel could not be tested. {error}")
            return table
        return with_parallel_test(table, by, p_value)

    def means(
        self,
        by: Any,
        *,
        at: Any = None,
        average: str = "observed",
        letters: bool = False,
        level: float = 0.95,
        within: Any = None,
        groups: str = "new",
        part: str | None = None,
    ) -> pd.DataFrame:
        """The adjusted mean at each level, over the "observed" rows or a "balanced" grid.

        With `letters`, means that share no letter differ by Tukey's test, or by a posterior's
        simultaneous intervals.
        """
        letters = flag("letters", letters)

        def ask(question: Question) -> pd.DataFrame:
            means = level_means(question, by, average)
            return with_letters(means_table(means), means) if letters else means_table(means)

        return self._signed(self._asked(ask, level, at, within, groups, part, by), "means", level)

    def pairwise(
        self,
        by: Any,
        *,
        measure: str = "ratio",
        reference: Any = None,
        average: str = "observed",
        adjust: str | None = "holm",
        at: Any = None,
        level: float = 0.95,
        within: Any = None,
        groups: str = "new",
        part: str | None = None,
    ) -> pd.DataFrame:
        """Each later level's mean against each earlier one's, or against `reference`.

        With `adjust` as "tukey", "dunnett", "sidak" or "bonferroni", the intervals are
        simultaneous. Dunnett's test is against the first level, unless there is a `reference`.
        """

        def ask(question: Question) -> pd.DataFrame:
            return pairwise_table(level_means(question, by, average), measure, reference, adjust)

        table = self._asked(ask, level, at, within, groups, part, by)
        return self._signed(table, "pairwise", level)

    def slopes(
        self,
        of: Any = None,
        *,
        at: Any = None,
        level: float = 0.95,
        within: Any = None,
        groups: str = "new",
        part: str | None = None,
    ) -> pd.DataFrame:
        """The average marginal effect of a column, of each in a list, or of every predictor.

        For a factor it is each level's mean less the baseline's. For a 0/1 column it is the change
        from 0 to 1.
        """
        table = self._asked(partial(slopes_table, of=of), level, at, within, groups, part)
        return self._signed(table, "slopes", level)
