"""The posterior beside the MLE, with the reason for any difference."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dualglm.analysis.base import report_loo
from dualglm.analysis.comparable import loo_criteria
from dualglm.analysis.compare.conclusions import engine_tables
from dualglm.analysis.compare.explanations import explanation
from dualglm.analysis.compare.verdicts import COLUMNS, MLE_NAMES, POSTERIOR_NAMES, Pair
from dualglm.errors import choose
from dualglm.mcmc.figures import POSTERIOR_PLOTS, draw_deviance
from dualglm.mcmc.fit import MCMCFit
from dualglm.mle.fit import MLEFit
from dualglm.mle.intervals import profile_curve
from dualglm.report import charts, plots
from dualglm.results.figures.curve import draw_curve
from dualglm.results.figures.diagnostics import MOST_PANELS
from dualglm.results.figures.means import means_drawing
from dualglm.results.figures.series import draw_series
from dualglm.results.figures.smooths import draw_smooths
from dualglm.results.questions.scales import restated

_PROFILED_CELLS = 200_000


def side_by_side(mle: pd.DataFrame, post: pd.DataFrame) -> pd.DataFrame:
    """Join the two engines' answers to one question."""
    names = {**POSTERIOR_NAMES, "estimate": "post_median", "letters": "post_letters"}
    columns = {names.get(name, name): post[name] for name in post.columns}
    both = restated(mle.rename(columns=MLE_NAMES).assign(**columns), mle)
    if "origin" in mle.attrs:
        first, second = mle.attrs["origin"], post.attrs["origin"]
        notes = first["notes"] + [note for note in second["notes"] if note not in first["notes"]]
        both.attrs["origin"] = first | {"methods": ["mle", "mcmc"], "notes": notes}
        if second["model"] != first["model"]:
            both.attrs["origin"]["model"] += f"; for the posterior, {second['model']}"
    if words := post.attrs.get("of_posterior"):
        both.attrs["scale"] += f" {words}"
    return both


def _both(name: str, takes_level: bool = True) -> Callable[..., pd.DataFrame]:
    def method(self: "ComparisonFindings", *arguments: Any, **keywords: Any) -> pd.DataFrame:
        if takes_level:
            keywords.setdefault("level", self.level)
        left, right = (getattr(fit, name)(*arguments, **keywords) for fit in self.fits.values())
        return side_by_side(left, right)

    method.__name__, method.__doc__ = name, f"The fits' `{name}`, with both answers in one frame."
    return method


class ComparisonFindings:
    """`table` has a row for each parameter, and `explanations` the reason for its verdict."""

    def __init__(self, mle: MLEFit, post: MCMCFit, level: float, exponentiate: bool) -> None:
        self.fits: dict[str, Any] = {"mle": mle, "mcmc": post}
        self.pair = Pair(mle.solution, post.solution, mle.summary)
        self.level, self.exponentiate = level, exponentiate
        self.on_link_scale = self.pair.table(level)
        ratios = self.pair.side_by_side(level, True) if exponentiate else {}
        self.table = self.on_link_scale.assign(**ratios)[list(COLUMNS)]

    predict = _both("predict")
    estimate = _both("estimate")
    dose = _both("dose")
    potency = _both("potency")
    means = _both("means")
    pairwise = _both("pairwise")
    slopes = _both("slopes")
    equivalence = _both("equivalence", takes_level=False)
    r_squared = _both("r_squared")
    icc = _both("icc")

    def outcome_probabilities(self, *arguments: Any, **keywords: Any) -> pd.DataFrame:
        """The fits' `outcome_probabilities`, under "mle" and "mcmc"."""
        fits = self.fits.items()
        tables = {name: fit.outcome_probabilities(*arguments, **keywords) for name, fit in fits}
        return pd.concat(tables, axis=1)

    @cached_property
    def reasons(self) -> dict[str, tuple[str, str]]:
        return {
            name: explanation(self.pair, name, row) for name, row in self.on_link_scale.iterrows()
        }

    @property
    def explanations(self) -> pd.Series:
        """A plain sentence for each parameter's verdict."""
        texts = [
            f"{measured[0].upper()}{measured[1:]}. {cause}".strip()
            for measured, cause in self.reasons.values()
        ]
        return pd.Series(texts, self.table.index, name="explanation")

    @cached_property
    def criteria(self) -> pd.DataFrame:
        """The MLE's measures of fit beside the posterior's, which are means over its draws."""
        mle, post = self.fits.values()
        by_mle = {
            "deviance": mle.deviance,
            "df_resid": mle.df_resid,
            "minus_2_loglik": -2 * mle.loglik,
            "parameters": mle.solution.n_parameters,
            "aic": mle.aic,
        }
        by_posterior = {
            "deviance": post.solution.deviances.mean(),
            "minus_2_loglik": -2 * post.solution.log_likelihoods.mean(),
            "p_dic": post.p_dic,
            "dic": post.dic,
            **loo_criteria(report_loo(post, is_alone=True)),
        }
        table = pd.DataFrame({"mle": by_mle, "posterior": by_posterior}, dtype=float)
        return table.rename_axis("criterion")

    @property
    def shown(self) -> list[str]:
        """As many parameters as a plot has room for, those that disagree taking precedence."""
        table = self.table[self.table["post_sd"].notna()]
        chosen = (table["verdict"] == "agree").sort_values(kind="stable").index[:MOST_PANELS]
        return [name for name in table.index if name in chosen]

    def plot(
        self,
        kind: str = "intervals",
        *,
        of: Any = None,
        at: Any = None,
        within: Any = None,
        **options: Any,
    ) -> Any:
        """Both fits' "intervals", "densities", "deviance" or "curve"; or any plot of one fit."""
        mle, post = self.fits.values()
        fits = [mle.solution, post.solution]
        if kind == "series":
            return plots.new_figure(
                lambda figure: draw_series(figure, fits, of, at, within, options, self.level)
            )
        if kind == "means" or options:
            drawing = means_drawing([mle, post], kind, of, at, within, options, self.level)
            return plots.new_figure(drawing)
        if kind == "smooths":
            return plots.new_figure(lambda figure: draw_smooths(figure, fits, self.level))
        if choose("plot", kind, POSTERIOR_PLOTS) in ("intervals", "densities", "deviance", "curve"):
            return plots.new_figure(lambda figure: self.draw(figure, kind, of, at, within))
        return (post if kind in ("trace", "rank", "effects") else mle).plot(kind)

    def draw(
        self, figure: Any, kind: str, of: str | None = None, at: Any = None, within: Any = None
    ) -> None:
        mle, post = self.fits.values()
        if kind == "intervals":
            tables = engine_tables(self.table.loc[self.shown])
            engines = {engine: table.to_numpy() for engine, table in tables.items()}
            charts.intervals(figure, self.shown, engines)
        elif kind == "densities":
            table = self.on_link_scale[["mle", "mle_se"]]
            charts.densities(figure, [self._density(name, *table.loc[name]) for name in self.shown])
        elif kind == "deviance":
            is_the_minimum = self.pair.same_likelihood and not mle.solution.firth
            draw_deviance(figure, post.solution, mle.solution if is_the_minimum else None)
        else:
            draw_curve(figure, [mle.solution, post.solution], of, at, self.level, within)

    def _density(self, name: str, estimate: float, error: float) -> charts.Density:
        mle, post = self.fits.values()
        draws = post.solution.draws[post.solution.names.index(name)]
        if not (np.isfinite(estimate) and 0 < error < np.inf):
            return charts.Density(name, draws)
        cells = mle.solution.model.census.rows * len(mle.solution.terms)
        is_quick = mle.solution.model.rows.in_memory and cells <= _PROFILED_CELLS
        if not is_quick or mle.solution.errors or mle.solution.firth:
            return charts.Density(name, draws, (estimate, error))
        curve = profile_curve(mle.solution, name, estimate, error)
        return charts.Density(name, draws, (estimate, error), curve)
