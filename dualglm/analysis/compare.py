"""The posterior beside the MLE, with the reason for any difference."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dualglm.analysis.base import Report, report_loo, require_fit, require_same_rows
from dualglm.analysis.compare_document import describe
from dualglm.analysis.explanations import explanation
from dualglm.analysis.verdicts import MLE_NAMES, POSTERIOR_NAMES, Pair
from dualglm.errors import SpecError, choose, flag, fraction, warn_of
from dualglm.io.model_file import check_options
from dualglm.mcmc.fit import MCMCFit
from dualglm.mcmc.fitting import fit_mcmc
from dualglm.mle.fit import MLEFit
from dualglm.mle.fitting import fit_mle
from dualglm.mle.intervals import profile_curve
from dualglm.model.spec import Spec
from dualglm.report import plots
from dualglm.report.document import Document
from dualglm.results.curve import draw_curve
from dualglm.results.figures import MOST_PANELS
from dualglm.results.scales import Answer, answer

_PROFILED_CELLS = 200_000


def compare(
    mle: Any,
    post: Any = None,
    *,
    level: float = 0.95,
    exponentiate: bool = False,
    **mcmc_options: Any,
) -> "Comparison":
    """Compare an MLE with a posterior; or, given one Spec, fit it both ways and compare those."""
    level = fraction("level", level)
    exponentiate = flag("exponentiate", exponentiate)
    if isinstance(mle, Spec) and post is None:
        check_options("mcmc", mcmc_options)
        mle, post = fit_both_ways(mle, {}, mcmc_options)
    elif mcmc_options:
        raise SpecError(
            f"{next(iter(mcmc_options))!r} is not an option when comparing finished fits."
        )
    mle, post = require_fit(mle, "compare"), require_fit(post, "compare")
    if isinstance(mle, MCMCFit):
        mle, post = post, mle
    if not (isinstance(mle, MLEFit) and isinstance(post, MCMCFit)):
        raise SpecError(
            "compare takes one MLE and one posterior. For other pairs use dg.rank or dg.anova."
        )
    require_same_rows(mle.spec, post.spec, "compare")
    if list(mle._terms) != list(post._terms):
        raise SpecError(
            "compare needs fits with the same coefficients, in the same order. For different "
            "formulas use dg.rank."
        )
    return Comparison(Pair(mle, post), level, exponentiate)


def fit_both_ways(
    spec: Spec, mle_options: dict[str, Any], mcmc_options: dict[str, Any]
) -> tuple[MLEFit, MCMCFit]:
    """A note that the fits share is warned of once."""
    mle = fit_mle(spec, **mle_options)
    post = fit_mcmc(spec, None if mle_options else mle, **mcmc_options)
    warn_of(dict.fromkeys((*mle.notes, *post.notes)))
    return mle, post


def _both(name: str) -> Callable[..., pd.DataFrame]:
    def method(self: "Comparison", *arguments: Any, **keywords: Any) -> pd.DataFrame:
        keywords.setdefault("level", self.level)
        left, right = (getattr(fit, name)(*arguments, **keywords) for fit in self.fits.values())
        right = right.rename(columns={**POSTERIOR_NAMES, "estimate": "post_median"})
        both = left.rename(columns=MLE_NAMES).assign(**{c: right[c] for c in right.columns})
        return answer(both, left.attrs["scale"]) if isinstance(left, Answer) else both

    method.__name__, method.__doc__ = name, f"The fits' `{name}`, with both answers in one frame."
    return method


class Comparison(Report):
    """`table` has a row for each parameter, and `explanations` the reason for its verdict."""

    def __init__(self, pair: Pair, level: float, exponentiate: bool) -> None:
        self._pair, self.level, self.exponentiate = pair, level, exponentiate
        self.fits = {"mle": pair.mle, "mcmc": pair.post}
        self.table = pair.table(level, exponentiate)

    predict = _both("predict")
    estimate = _both("estimate")
    dose = _both("dose")
    means = _both("means")
    pairwise = _both("pairwise")
    slopes = _both("slopes")

    @cached_property
    def _reasons(self) -> dict[str, tuple[str, str]]:
        table = self._pair.table(self.level, False) if self.exponentiate else self.table
        return {name: explanation(self._pair, name, row) for name, row in table.iterrows()}

    @property
    def explanations(self) -> pd.Series:
        """A plain sentence for each parameter's verdict."""
        texts = [
            f"{measured[0].upper()}{measured[1:]}. {cause}".strip()
            for measured, cause in self._reasons.values()
        ]
        return pd.Series(texts, self.table.index, name="explanation")

    @cached_property
    def criteria(self) -> pd.DataFrame:
        """The MLE's measures of fit beside the posterior's, which are means over its draws."""
        mle, post, none = self._pair.mle, self._pair.post, np.nan
        loo = report_loo(post)
        rows = {
            "deviance": (mle.deviance, post._deviances.mean()),
            "df_resid": (mle.df_resid, none),
            "minus_2_loglik": (-2 * mle.loglik, -2 * post._log_likelihoods.mean()),
            "parameters": (mle._n_parameters, none),
            "aic": (mle.aic, none),
            "p_dic": (none, post.p_dic),
            "dic": (none, post.dic),
            "elpd_loo": (none, loo.elpd if loo else none),
            "elpd_loo_se": (none, loo.se if loo else none),
            "p_loo": (none, loo.p if loo else none),
        }
        table = pd.DataFrame.from_dict(rows, "index", float, ["mle", "posterior"])
        return table.rename_axis("criterion")

    @property
    def _shown(self) -> list[str]:
        """As many parameters as a plot has room for, those that disagree taking precedence."""
        table = self.table[self.table["post_sd"].notna()]
        chosen = (table["verdict"] == "agree").sort_values(kind="stable").index[:MOST_PANELS]
        return [name for name in table.index if name in chosen]

    def plot(self, kind: str = "intervals", *, of: str | None = None, at: Any = None) -> Any:
        """Both fits' "intervals", "densities", "deviance" or "curve"; or any plot of one fit."""
        mle, post = self._pair.mle, self._pair.post
        if choose("plot", kind, post._plots) in ("intervals", "densities", "deviance", "curve"):
            return plots.new_figure(lambda figure: self._draw(figure, kind, of, at))
        return (post if kind in ("trace", "rank", "effects") else mle).plot(kind)

    def _draw(self, figure: Any, kind: str, of: str | None = None, at: Any = None) -> None:
        mle, post = self._pair.mle, self._pair.post
        if kind == "intervals":
            table = self.table.loc[self._shown]
            ends = {
                "MLE": ["mle", "mle_lower", "mle_upper"],
                "posterior": ["post_median", "post_lower", "post_upper"],
            }
            engines = {engine: table[columns].to_numpy() for engine, columns in ends.items()}
            plots.intervals(figure, self._shown, engines)
        elif kind == "densities":
            table = self._pair.side_by_side(self.level, False)[["mle", "mle_se"]]
            plots.densities(figure, [self._density(name, *table.loc[name]) for name in self._shown])
        elif kind == "deviance":
            is_the_minimum = self._pair.same_likelihood and not mle._firth
            post._draw_deviance(figure, mle if is_the_minimum else None)
        else:
            draw_curve(figure, [mle, post], of, at, self.level)

    def _density(self, name: str, estimate: float, error: float) -> plots.Density:
        mle, post = self._pair.mle, self._pair.post
        draws = post._draws[post._names.index(name)]
        if not (np.isfinite(estimate) and 0 < error < np.inf):
            return plots.Density(name, draws)
        cells = mle.spec._census.rows * len(mle._terms)
        if not mle.spec._rows.in_memory or cells > _PROFILED_CELLS or mle._errors or mle._firth:
            return plots.Density(name, draws, (estimate, error))
        curve = profile_curve(mle, name, estimate, error)
        return plots.Density(name, draws, (estimate, error), curve)

    def _document(self) -> Document:
        return describe(self)
