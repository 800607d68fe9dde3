"""Causes of extra variation, added to a model one at a time while the likelihood calls for them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from dualglm.analysis.base import TIE, edge_p_value
from dualglm.analysis.overdispersion.groupings import grouping_p_values
from dualglm.analysis.overdispersion.variants import right_side, variant
from dualglm.errors import DualGLMError
from dualglm.mle.fit import MLEFit, fit_mle
from dualglm.model.data.rows import Block
from dualglm.model.formula.syntax import name_node
from dualglm.model.likelihoods.truncation import at_zero
from dualglm.model.spec import Spec, model_of
from dualglm.results.questions.parts import chance_of

LEVEL = 0.01
"""For each cause, after allowing for the number of ways in which it was tried."""
_MOST_STEPS = 4
_MOST_FORMULAS = 8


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
    fit: MLEFit
    gain: float
    """In AIC."""
    p_value: float


@dataclass
class Screening:
    original: Spec
    bases: dict[str, MLEFit]
    """The plain model, and its family's mixtures."""
    advance: Callable[[], None] = lambda: None
    steps: list[Step] = field(default_factory=list)
    tried: list[Step] = field(default_factory=list)
    columns: list[str] = field(default_factory=list)
    """Those that looked like groupings."""

    def run(self) -> "Screening":
        current = min(self.bases.values(), key=lambda fit: fit.aic)
        for _ in range(_MOST_STEPS):
            found: list[Step] = []
            for option in self._options(current):
                found += list(self._fitted(option, current, found))
            self.tried += found
            passed = [step for step in found if step.p_value < LEVEL and step.gain > TIE]
            if not passed:
                break
            best = max(step.gain for step in passed)
            near = (step for step in passed if step.gain >= best - TIE)
            self.steps.append(
                min(near, key=lambda step: (step.fit.solution.n_parameters, -step.gain))
            )
            current = self.steps[-1].fit
        return self

    def _options(self, current: MLEFit) -> Iterator[Option]:
        plain, taken = self.bases["plain"].spec, {step.option.cause for step in self.steps}
        p_values = grouping_p_values(current)
        self.columns = self.columns or list(p_values)
        for name in sorted(p_values, key=p_values.__getitem__)[:2]:
            if p_values[name] < 0.05:
                formula = f"{current.spec.formula} + (1 | {name_node(name).text})"
                yield Option(
                    "clustering", f"groups_of_{name}", {"formula": formula}, len(self.columns), name
                )
        model, whole = model_of(plain), right_side(plain)
        has_zeros = model.family.discrete and model.rows.sum(
            lambda b: int(np.any(b.outcomes.y == 0))
        )
        if "excess_zeros" not in taken and has_zeros:
            own = self.original.zero_inflation or self.original.hurdle
            formulas = dict.fromkeys(["~ 1", whole, *([own] if isinstance(own, str) else [])])
            if has_hurdle := not model.family.has_trials:
                yield Option("excess_zeros", "hurdle", {"hurdle": whole}, len(formulas), whole)
            for each in formulas:
                changes, is_slow = {"zero_inflation": each}, has_hurdle and each not in ("~ 1", own)
                yield Option("excess_zeros", "zero_inflated", changes, len(formulas), each, is_slow)
        texts = [text for text, each in model.design.variables.items() if len(each.labels) <= 12]
        for text in texts[:_MOST_FORMULAS] if "varying_dispersion" not in taken else ():
            yield Option(
                "varying_dispersion",
                "varying_dispersion",
                {"dispersion": f"~ {text}"},
                min(len(texts), _MOST_FORMULAS),
                text,
            )

    def _fitted(self, option: Option, current: MLEFit, found: list[Step]) -> Iterator[Step]:
        """With each family, since the new cause may take the place of plain extra variance."""
        options = [*(step.option for step in self.steps), option]
        changes = {key: value for each in options for key, value in each.changes.items()}
        signs = [s.fit.spec.family for s in found if s.option.cause == option.cause and s.gain > 0]
        for name, base in self.bases.items():
            if option.needs_a_sign and base.spec.family not in signs:
                continue
            try:
                fit = fit_mle(variant(self.original, base.spec, changes))
            except DualGLMError:
                continue
            finally:
                self.advance()
            if (
                fit.spec.hurdle
                and option.cause == "excess_zeros"
                and not _has_spare_zeros(self.bases["plain"])
            ):
                continue
            statistic = max(2 * (fit.loglik - current.loglik), 0.0)
            df = max(fit.solution.n_parameters - current.solution.n_parameters, 1)
            on_edge = option.cause != "varying_dispersion" and df == 1
            p_value = edge_p_value(statistic) if on_edge else float(special.chdtrc(df, statistic))
            if (
                fit.solution.n_parameters <= current.solution.n_parameters
            ):  # A simpler rival, which AIC judges.
                statistic = max(2 * (fit.loglik - self._without(name, current).loglik), 0.0)
                p_value = (
                    edge_p_value(statistic, max(df, 1))
                    if on_edge
                    else float(special.chdtrc(df, statistic))
                )
            key = "_".join([*([] if name == "plain" else [name]), *(each.key for each in options)])
            yield Step(option, key, fit, current.aic - fit.aic, min(1.0, p_value * option.tries))

    def _without(self, name: str, current: MLEFit) -> MLEFit:
        return current if self.steps else self.bases[name]

    @property
    def table(self) -> pd.DataFrame:
        rows = [
            (
                s.name,
                s.option.cause,
                s.option.subject,
                s.fit.solution.n_parameters,
                s.fit.aic,
                s.p_value,
            )
            for s in self.tried
        ]
        return pd.DataFrame(rows, columns=["model", "cause", "by", "parameters", "aic", "p_value"])


def _has_spare_zeros(plain: MLEFit) -> bool:
    """A hurdle can also gain by fitting too few zeros, which is no excess."""
    point = plain.solution.at_fitted_groups.centre

    def excess(block: Block) -> float:
        expected = chance_of(
            at_zero(block.outcomes), point.likelihood, point.first_etas(block, True)
        )
        return block.outcomes.total((block.outcomes.y == 0) - expected)

    return bool(plain.solution.model.rows.sum(excess) > 0)
