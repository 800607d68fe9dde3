"""The interface that both kinds of fit have."""

import os
from abc import abstractmethod
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from dualglm import limits
from dualglm.arrays import Floats
from dualglm.errors import Note, SpecError, choose, flag, fraction, warn, whole_number
from dualglm.io.archive import write_archive
from dualglm.model.data.rows import Block
from dualglm.model.saving import pack_notes, pack_spec
from dualglm.report import charts, plots
from dualglm.report.formats import Presentable, format_of
from dualglm.results.asking import Questions
from dualglm.results.curves import ridge_coefficients
from dualglm.results.description import library_versions
from dualglm.results.figures.curve import draw_curve
from dualglm.results.figures.diagnostics import MOST_PANELS, PANELS, Figures
from dualglm.results.figures.means import means_drawing
from dualglm.results.figures.series import draw_series
from dualglm.results.figures.smooths import draw_smooths
from dualglm.results.questions.outcomes import outcome_probabilities
from dualglm.results.questions.parts import for_part, unexpected_subject
from dualglm.results.questions.scales import answer
from dualglm.results.rowwise import prediction, residuals
from dualglm.results.rowwise.placing import per_row
from dualglm.results.rowwise.simulation import (
    require_distribution,
    require_population_distribution,
    simulate,
)
from dualglm.results.uncertainty.base import LIMITS, Uncertainty

PLOTS = ("diagnostics", "intervals", "curve", "means", "smooths", "series", *PANELS)


def generator(seed: Any) -> np.random.Generator:
    if seed is not None and not isinstance(seed, np.random.Generator):
        seed = whole_number("seed", seed, 0)
    return np.random.default_rng(seed)


def is_archive_name(path: str | os.PathLike[str]) -> bool:
    """Any name will do for a saved fit, unless it promises a document."""
    documents = (".pdf", ".doc", ".xls", ".png", ".svg", ".tsv", ".toml", ".xml")
    return format_of(path) is None and not os.fspath(path).lower().endswith(documents)


class Fit(Questions, Presentable):
    """Derived quantities give `estimate`, `se`, `lower` and `upper`.

    An MLE's are by the delta method; a posterior's are its median, sd and equal-tail interval.
    """

    method: ClassVar[str]

    _plots: ClassVar[tuple[str, ...]] = PLOTS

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
    def summary(
        self, exponentiate: bool = False, level: float = 0.95, kind: str | None = None
    ) -> pd.DataFrame: ...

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
            ratios = {name: np.exp(table[name]) for name in LIMITS}
        return table.assign(**ratios, **{name: table[name] * ratios["estimate"] for name in errors})

    @property
    def fitted(self) -> pd.Series:
        """Each row's mean, on the data's index; NaN for a row that was dropped."""
        model, uncertainty = self.solution.in_own_groups(self.solution.at_fitted_groups)
        means = partial(
            prediction.predict, model, data=None, level=0.95, means=True, observations=False
        )
        return for_part(model, uncertainty, None, means)["estimate"].rename("fitted")

    @property
    def group_effects(self) -> pd.DataFrame | None:
        """Each group's effects, by group, term and level. None if the model has none.

        The MLE gives the conditional mode, and the posterior its mean. The MLE's `se` takes the
        other parameters as known, as in lme4. Its limits use `adjusted_se`, which does not.
        """
        return self.solution.group_effects

    @property
    def smooths(self) -> pd.DataFrame | None:
        """Each curve's and ridge's effective degrees of freedom, or None if the model has none.

        `max_df` is the most that `edf` could be. An MLE adds the `p_value` for no effect at all.
        """
        table = self.solution.smooths
        return None if table is None else table.copy()

    @property
    def ridge_coefficients(self) -> pd.DataFrame | None:
        """The shrunken coefficients of the columns in `ridge()`, each in its column's own units."""
        return ridge_coefficients(self._uncertainty, 0.95)

    def residuals(
        self, kind: str = "deviance", standardized: bool = False, *, seed: int = 0
    ) -> pd.Series:
        """Of kind "response", "pearson", "deviance", "working", "anscombe" or "quantile".

        `standardized` divides by the residual's standard error, allowing for leverage. `seed`
        governs the randomisation of quantile residuals for counts.
        """
        if choose("residual", kind, residuals.RESIDUALS) == "quantile":
            require_distribution(self._model, "a quantile residual")
        if kind == "working" and self._model.family.is_categorical:
            raise SpecError("A categorical response has no working residuals. Use kind='quantile'.")
        source, seed = self.solution.residuals, whole_number("seed", seed, 0)
        leverage = self.solution.influence.leverage if flag("standardized", standardized) else None

        def values(block: Block) -> Floats:
            if leverage is None:
                return source.of(block, kind, seed)
            return source.standardised(block, kind, leverage(block), seed)

        scaled_by_weight = leverage is None and kind in ("pearson", "deviance", "anscombe")
        if leverage and (count := self._model.rows.sum(lambda b: int(np.sum(leverage(b) >= 1)))):
            warn(
                f"Rows with a leverage of 1 ({count:,} here) have no standardised residual, so "
                "theirs are NaN. Use standardized=False to see them."
            )
        return per_row(self._model, values, [kind], 0.0 if scaled_by_weight else np.nan)[kind]

    def simulate(self, n: int = 1, seed: Any = None) -> pd.DataFrame:
        """New responses, a column for each set: at the MLE, or from the posterior predictive."""
        require_distribution(self._model, "simulation")
        count = whole_number("n", n, 1)
        if self._model.source.in_memory:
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
        part: str | None = None,
        unseen: str = "raise",
    ) -> pd.DataFrame:
        """A row for each row of the data: its mean, its η (scale="link") or a new "observation".

        With groups, a row is in its "fitted" group, in a "new" one, or has effects of "zero".
        `part` is "zero", "conditional" or the name of a parameter such as "theta". A continuous
        response also has a "median", and a censored one the mean of what is "observed".
        With `unseen="nan"`, a row in a level of a factor that the fit has not seen gets a gap.
        """
        skips_unseen = choose("unseen", unseen, ("raise", "nan")) == "nan"
        on_link = choose("scale", scale, ("response", "link")) == "link"
        observations = choose("kind", kind, ("mean", "observation")) == "observation"
        if observations:
            if on_link or part is not None:
                raise SpecError(
                    "A new observation has no value on the link scale, and no parts. Leave scale "
                    "and part out."
                )
            if self._model.family.is_categorical:
                raise SpecError("A new outcome has no interval. Use outcome_probabilities().")
            require_population_distribution(self._model, "predicting an observation")
        model, uncertainty = self.solution.about(groups)
        level = fraction("level", level)

        def predicted(own: Uncertainty) -> Any:
            means = not on_link or own.centre.measure is not None
            if on_link and means:  # An effect adds nothing, on average, to a linear predictor.
                own = own.changed(averages_groups=False)
            return prediction.predict(model, own, data, level, means, observations, skips_unseen)

        table = for_part(model, uncertainty, part, predicted, on_link)
        if isinstance(table, pd.DataFrame) and (words := unexpected_subject(model, part, on_link)):
            return answer(table, f"These predict {words}.")
        return table

    def outcome_probabilities(
        self, data: Any = None, outcomes: Any = None, *, groups: str = "fitted"
    ) -> pd.DataFrame:
        """A row for each row of the data, and a column for each count or level."""
        return outcome_probabilities(*self.solution.about(groups), data, outcomes)

    def plot(
        self,
        kind: str = "diagnostics",
        *,
        of: Any = None,
        at: Any = None,
        within: Any = None,
        **options: Any,
    ) -> Any:
        """A matplotlib figure. `of`, `at` and `within` are for a "curve" and for "means".

        A plot of "means" takes the other options of `means` too. One of a "series" takes those
        three, `level`, and as `data` any further rows to forecast.
        """
        if kind == "series":
            return plots.new_figure(
                lambda figure: draw_series(figure, [self.solution], of, at, within, options)
            )
        if kind == "means" or options:
            return plots.new_figure(means_drawing([self], kind, of, at, within, options))
        if choose("plot", kind, self._plots) == "curve":
            return plots.new_figure(
                lambda figure: draw_curve(figure, [self.solution], of, at, within=within)
            )
        return plots.new_figure(lambda figure: self._draw(figure, kind))

    def _draw(self, figure: Any, kind: str) -> None:
        if kind == "diagnostics":
            Figures(self.solution).diagnostics(figure)
        elif kind == "smooths":
            draw_smooths(figure, [self.solution])
        elif kind == "intervals":
            table = self.summary().iloc[: 2 * MOST_PANELS]
            rows = table[LIMITS].to_numpy()
            charts.intervals(figure, list(table.index), {self.solution.engine: rows})
        else:
            Figures(self.solution).draw(figure, kind)

    def save(self, path: str | os.PathLike[str], *, columns: str = "used") -> None:
        """Keep the fit for `dg.load`; or, given a report's extension, write its summary.

        The file holds the columns that the model uses. `columns="all"` keeps the others too, and
        the rows' labels.
        """
        all_columns = choose("columns", columns, ("used", "all")) == "all"
        if not is_archive_name(path):
            super().save(path)
            return
        content = {
            "method": self.method,
            "written_by": library_versions(),
            "title": self.title,
            "spec": pack_spec(self.spec, all_columns),
            "notes": pack_notes(self.notes),
            "fit": self._packed(),
        }
        write_archive(path, content)

    def _packed(self) -> dict[str, Any]:
        return self.solution.pack()
