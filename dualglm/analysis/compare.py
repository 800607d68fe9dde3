"""The posterior beside the MLE, with the reason for any difference."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dualglm.analysis.base import Report, report_loo, require_fit, require_same_rows
from dualglm.analysis.compare_document import describe
from dualglm.analysis.verdicts import MLE_NAMES, POSTERIOR_NAMES, Pair
from dualglm.errors import FitError, SpecError, choose, flag, fraction, warn_of
from dualglm.io.model_file import check_options
from dualglm.mcmc.fit import MCMCFit
from dualglm.mcmc.fitting import fit_mcmc
from dualglm.mle import profile
from dualglm.mle.fit import MLEFit
from dualglm.mle.fitting import fit_mle
from dualglm.mle.intervals import profile_of
from dualglm.model.families import MixtureFamily
from dualglm.model.spec import Spec
from dualglm.report import plots
from dualglm.report.document import Document
from dualglm.results.curve import draw_curve
from dualglm.results.figures import MOST_PANELS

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
        mle = fit_mle(mle)
        post = fit_mcmc(mle.spec, mle, **mcmc_options)
        warn_of(dict.fromkeys((*mle.notes, *post.notes)))
    elif mcmc_options:
        raise SpecError(
            f"{next(iter(mcmc_options))!r} is not an option when comparing finished fits."
        )
    mle, post = sorted(
        (require_fit(fit, "compare") for fit in (mle, post)),
        key=lambda fit: fit.method,
        reverse=True,
    )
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


def _both(name: str) -> Callable[..., pd.DataFrame]:
    def method(self: "Comparison", *arguments: Any, **keywords: Any) -> pd.DataFrame:
        keywords.setdefault("level", self.level)
        left, right = (getattr(fit, name)(*arguments, **keywords) for fit in self.fits.values())
        right = right.rename(columns={**POSTERIOR_NAMES, "estimate": "post_median"})
        return left.rename(columns=MLE_NAMES).assign(
            **{column: right[column] for column in right.columns}
        )

    method.__name__, method.__doc__ = name, f"The fits' `{name}`, with both answers in one frame."
    return method


class Comparison(Report):
    """`table` has a row for each parameter, `criteria` the measures of fit, `explanations` the
    reasons.
    """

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
        return {name: self._pair.explanation(name, row) for name, row in table.iterrows()}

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
        return pd.DataFrame.from_dict(rows, "index", float, ["mle", "posterior"]).rename_axis(
            "criterion"
        )

    @property
    def _shown(self) -> list[str]:
        """As many parameters as a plot has room for, those that disagree taking precedence."""
        table = self.table[self.table["post_sd"].notna()]
        chosen = table.index[
            np.argsort((table["verdict"] == "agree").to_numpy(), kind="stable")[:MOST_PANELS]
        ]
        return [name for name in table.index if name in chosen]

    def plot(self, kind: str = "intervals", *, of: str | None = None, at: Any = None) -> Any:
        """Of both fits: "intervals", "densities", "deviance" or "curve". Any other kind is one
        fit's.
        """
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
            plots.intervals(
                figure,
                self._shown,
                {engine: table[columns].to_numpy() for engine, columns in ends.items()},
            )
        elif kind == "densities":
            table = self._pair._side_by_side(self.level, False)
            plots.densities(
                figure,
                [self._density(name, *table.loc[name, ["mle", "mle_se"]]) for name in self._shown],
            )
        elif kind == "deviance":
            post._draw_deviance(
                figure, mle if self._pair.same_likelihood and not mle._firth else None
            )
        else:
            draw_curve(figure, [mle, post], of, at, self.level)

    def _density(self, name: str, estimate: float, error: float) -> plots.Density:
        mle, post = self._pair.mle, self._pair.post
        draws = post._draws[post._names.index(name)]
        if not (np.isfinite(estimate) and 0 < error < np.inf):
            return plots.Density(name, draws)
        affordable = (
            mle.spec._rows.in_memory and mle.spec._census.rows * len(mle._terms) <= _PROFILED_CELLS
        )
        curve = (
            _profile_curve(mle, name, estimate, error)
            if affordable and not (mle._errors or mle._firth)
            else None
        )
        return plots.Density(name, draws, (estimate, error), curve)

    def _document(self) -> Document:
        return describe(self)


def _profile_curve(mle: MLEFit, name: str, estimate: float, error: float) -> tuple[Any, Any] | None:
    """Values of a parameter, and the signed root of the likelihood ratio at each."""
    steps = np.array([0, 1, 2, 3.5, -1, -2, -3.5])
    kind = mle.spec._family.auxiliary
    if name in mle._terms:
        curve = profile_of(mle, mle._terms.get_loc(name))
        held = values = estimate + error * steps
    elif isinstance(mle.spec._family, MixtureFamily) and kind is not None:
        curve = profile.spread_profile(mle._problem, mle._optimum)
        free = kind.free(estimate) + min(error / kind.value_slope(estimate), 0.5) * steps
        held, values = free / kind.power, kind.value(free)
    else:
        return None
    try:
        roots = np.sign(steps) * np.minimum([curve.root(value) for value in held], 10.0)
    except FitError:
        return None
    return values[np.argsort(values)], roots[np.argsort(values)]
