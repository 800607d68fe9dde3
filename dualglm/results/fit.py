"""The interface that both kinds of fit have."""

import os
from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from dualglm import limits
from dualglm.arrays import Floats
from dualglm.errors import Note, SpecError, choose, flag, fraction, whole_number
from dualglm.io.archive import write_archive
from dualglm.model.data.rows import Block
from dualglm.model.data.sources import InMemory
from dualglm.model.model import Model
from dualglm.model.saving import pack_notes, pack_spec
from dualglm.model.spec import Spec
from dualglm.report import plots
from dualglm.report.formats import Presentable, format_of
from dualglm.results.description import library_versions
from dualglm.results.figures.curve import draw_curve
from dualglm.results.figures.diagnostics import MOST_PANELS, PANELS, Figures
from dualglm.results.questions.dose import dose_table
from dualglm.results.questions.expressions import Expression, estimate_table
from dualglm.results.questions.means import level_means, means_table
from dualglm.results.questions.pairwise import pairwise_table
from dualglm.results.questions.scales import ResponseScale, about_groups, answer, modelled_mean
from dualglm.results.questions.settings import Inputs, one_or_many
from dualglm.results.questions.slopes import average_slope
from dualglm.results.rowwise import prediction, residuals
from dualglm.results.rowwise.placing import per_row
from dualglm.results.rowwise.simulation import require_distribution, simulate
from dualglm.results.solution import Solution
from dualglm.results.uncertainty.base import SUMMARY_COLUMNS, Uncertainty

PLOTS = ("diagnostics", "intervals", "curve", *PANELS)


def generator(seed: Any) -> np.random.Generator:
    if seed is not None and not isinstance(seed, np.random.Generator):
        seed = whole_number("seed", seed, 0)
    return np.random.default_rng(seed)


def is_archive_name(path: str | os.PathLike[str]) -> bool:
    """Any name will do for a saved fit, unless it promises a document."""
    documents = (".pdf", ".doc", ".docx", ".xls", ".xlsx", ".png", ".svg", ".tsv", ".toml", ".xml")
    return format_of(path) is None and not os.fspath(path).lower().endswith(documents)


class Fit(Presentable):
    """Derived quantities give `estimate`, `se`, `lower` and `upper`.

    An MLE's are by the delta method; a posterior's are its median, sd and equal-tail interval.
    """

    method: ClassVar[str]

    _plots: ClassVar[tuple[str, ...]] = PLOTS

    def __init__(self, spec: Spec, solution: Solution) -> None:
        self._spec, self.solution = spec, solution

    @property
    def _model(self) -> Model:
        return self.solution.model

    @property
    def _uncertainty(self) -> Uncertainty:
        return self.solution.uncertainty

    @property
    @abstractmethod
    def coef(self) -> pd.Series: ...

    @property
    @abstractmethod
    def se(self) -> pd.Series: ...

    @property
    def auxiliary(self) -> pd.Series:
        """What else was estimated, such as theta: the MLE's estimate, or the posterior median."""
        return self.solution.auxiliary

    @abstractmethod
    def summary(self, exponentiate: bool = False, level: float = 0.95) -> pd.DataFrame: ...

    @property
    def spec(self) -> Spec:
        return self._spec

    @property
    def notes(self) -> tuple[Note, ...]:
        """What should be known of this fit; each has a `code`, a `message` and `terms`."""
        return self.solution.notes

    @property
    def n_obs(self) -> int:
        """The number of observations, counting frequencies and leaving out rows of no weight."""
        return self.solution.n_obs

    @staticmethod
    def _as_ratios(table: pd.DataFrame, errors: list[str]) -> pd.DataFrame:
        """A summary exponentiated, with its errors by the delta method."""
        with np.errstate(over="ignore"):
            ratios = {name: np.exp(table[name]) for name in ("estimate", "lower", "upper")}
        return table.assign(**ratios, **{name: table[name] * ratios["estimate"] for name in errors})

    @property
    def fitted(self) -> pd.Series:
        """Each row's mean, on the data's index; NaN for a row that was dropped."""
        means = self.solution.fitted_means()
        return (self.predict()["estimate"] if means is None else means).rename("fitted")

    @property
    def group_effects(self) -> pd.DataFrame | None:
        """Each group's effects, by group, term and level. None if the model has none.

        The MLE gives the conditional mode, and the posterior its mean.
        """
        return self.solution.group_effects if self._model.layout.groups else None

    def residuals(
        self, kind: str = "deviance", standardized: bool = False, *, seed: int = 0
    ) -> pd.Series:
        """Of kind "response", "pearson", "deviance", "working", "anscombe" or "quantile".

        `standardized` divides by the residual's standard error, allowing for leverage. `seed`
        governs the randomisation of quantile residuals for counts.
        """
        if choose("residual", kind, residuals.RESIDUALS) == "quantile":
            require_distribution(self._model, "a quantile residual")
        source, seed = self.solution.residuals, whole_number("seed", seed, 0)
        leverage = self.solution.leverage if flag("standardized", standardized) else None

        def values(block: Block) -> Floats:
            if leverage is None:
                return source.of(block, kind, seed)
            return source.standardised(block, kind, leverage(block), seed)

        scaled_by_weight = leverage is None and kind in ("pearson", "deviance", "anscombe")
        return per_row(self._model, values, [kind], 0.0 if scaled_by_weight else np.nan)[kind]

    def simulate(self, n: int = 1, seed: Any = None) -> pd.DataFrame:
        """New responses, a column for each set: at the MLE, or from the posterior predictive."""
        require_distribution(self._model, "simulation")
        count = whole_number("n", n, 1)
        if isinstance(self._model.source, InMemory):
            limits.check_memory(count * self.n_obs, f"{count:,} simulations", "Ask for fewer.")
        return simulate(self._model, self._uncertainty, count, generator(seed))

    def predict(
        self,
        data: Any = None,
        *,
        scale: str = "response",
        kind: str = "mean",
        level: float = 0.95,
        groups: str = "fitted",
    ) -> pd.DataFrame:
        """A row for each row of the data: its mean, its η (scale="link") or a new "observation".

        With group effects, a row is in its "fitted" group, in a "new" one, or has effects of
        "zero".
        """
        on_response = choose("scale", scale, ("response", "link")) == "response"
        observations = choose("kind", kind, ("mean", "observation")) == "observation"
        if observations:
            if not on_response:
                raise SpecError(
                    "A new observation has no value on the link scale. Leave scale out."
                )
            require_distribution(self._model, "predicting an observation")
        table = prediction.predict(
            *self.solution.about(groups),
            data,
            fraction("level", level),
            on_response,
            observations,
        )
        response = ResponseScale.of(self._model)
        if response.steps and isinstance(table, pd.DataFrame):
            return answer(table, f"These predict {response.written}, not {response.inner}.")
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
        return estimate_table(self._expression(f), self._uncertainty, kind, level)

    def dose(
        self,
        p: Any,
        *,
        of: str,
        at: Any = None,
        kind: str = "fieller",
        level: float = 0.95,
        groups: str = "new",
    ) -> pd.DataFrame:
        """The value of the column `of` at which the mean is `p`; `at` fixes other columns."""
        model, uncertainty = self.solution.about(groups)
        return dose_table(Inputs(model), uncertainty, p, of, at, kind, fraction("level", level))

    def means(
        self,
        by: Any,
        *,
        at: Any = None,
        average: str = "observed",
        level: float = 0.95,
        groups: str = "new",
    ) -> pd.DataFrame:
        """The adjusted mean at each level, over the "observed" rows or a "balanced" grid."""
        model, uncertainty = self.solution.about(groups)
        found = level_means(Inputs(model), uncertainty, by, at, average)
        return means_table(found, uncertainty, fraction("level", level))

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
        groups: str = "new",
    ) -> pd.DataFrame:
        """Each later level's mean against each earlier one's, or against `reference`."""
        model, uncertainty = self.solution.about(groups)
        found = level_means(Inputs(model), uncertainty, by, at, average)
        return pairwise_table(
            found, uncertainty, measure, reference, adjust, fraction("level", level)
        )

    def slopes(self, of: Any, *, level: float = 0.95, groups: str = "new") -> pd.DataFrame:
        """The average marginal effect of a numeric column, or of each in a list."""
        model, uncertainty = self.solution.about(groups)
        inputs = Inputs(model)
        names = [inputs.numeric(name, "of") for name in one_or_many(of)]
        slopes = [average_slope(inputs, uncertainty.values, name) for name in names]
        uncertainty.explain_errors(np.vstack(slopes))
        table = uncertainty.summarise(np.vstack(slopes), fraction("level", level))
        scale = f"Each is the change in {modelled_mean(self._model)} for one unit"
        scale += ", averaged over the rows"
        scale += " with their own exposures." if self.spec.exposure is not None else "."
        scale += about_groups(uncertainty.centre)
        return answer(pd.DataFrame(table, pd.Index(names, name="of"), SUMMARY_COLUMNS), scale)

    def plot(self, kind: str = "diagnostics", *, of: str | None = None, at: Any = None) -> Any:
        """A matplotlib figure. `of` and `at` choose the column and fixed values of a "curve"."""
        choose("plot", kind, self._plots)
        return plots.new_figure(lambda figure: self._draw(figure, kind, of, at))

    def _draw(self, figure: Any, kind: str, of: str | None = None, at: Any = None) -> None:
        if kind == "diagnostics":
            Figures(self.solution).diagnostics(figure)
        elif kind == "curve":
            draw_curve(figure, [self.solution], of, at)
        elif kind == "intervals":
            table = self.summary().iloc[: 2 * MOST_PANELS]
            rows = table[["estimate", "lower", "upper"]].to_numpy()
            plots.intervals(figure, list(table.index), {self.solution.engine: rows})
        else:
            Figures(self.solution).draw(figure, kind)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Keep the whole fit for `dg.load`; or, given a report's extension, write its summary."""
        if not is_archive_name(path):
            super().save(path)
            return
        content = {
            "method": self.method,
            "written_by": library_versions(),
            "title": self.title,
            "spec": pack_spec(self.spec),
            "notes": pack_notes(self.notes),
            "fit": self.solution.pack(),
        }
        write_archive(path, content)
