"""The posterior, as the user sees it."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from dualglm.arrays import Floats
from dualglm.errors import SpecError, choose, flag, fraction, warn, whole_number
from dualglm.mcmc.arviz_data import to_arviz
from dualglm.mcmc.chains import Chains
from dualglm.mcmc.checks.loo import LEAST_LOO_DRAWS, WORST_PARETO_K, Loo, leave_clusters_out
from dualglm.mcmc.checks.power_scaling import sensitivity_table
from dualglm.mcmc.checks.predictive import predictive_check
from dualglm.mcmc.description import describe
from dualglm.mcmc.figures import POSTERIOR_PLOTS, draw_densities, draw_deviance, shown_parameters
from dualglm.mcmc.fitting import build_model, sample_posterior
from dualglm.mcmc.libraries import array_statistics, arviz_figure
from dualglm.mle.fit import MLEFit
from dualglm.mle.inference.nested import nested_p_value
from dualglm.model.spec import Spec, model_of
from dualglm.report import plots
from dualglm.report.document import Document
from dualglm.results.fit import Fit, generator
from dualglm.results.rowwise.effects import effect_summaries
from dualglm.results.rowwise.placing import per_row
from dualglm.results.rowwise.simulation import has_distribution, require_distribution
from dualglm.results.uncertainty.base import SUMMARY_COLUMNS

_CELLS_IN_IDATA = 10_000_000


def fit_mcmc(spec: Spec, mle: MLEFit | None = None, **options: Any) -> "MCMCFit":
    """`mle` is the spec's own plain maximum-likelihood fit, if it is already at hand."""
    return MCMCFit(spec, sample_posterior(model_of(spec), mle.solution if mle else None, **options))


class MCMCFit(Fit):
    """Draws from the posterior, made by `dg.fit(spec, method="mcmc")`.

    Examples:
        >>> spec = dg.Spec("y ~ hours", dg.datasets.load("fissures"), family="poisson")
        >>> post = dg.fit(spec, method="mcmc", sampler="independence", seed=1)
        >>> post.draws.shape
        (4000, 2)
        >>> post.probability("hours > 0") > 0.99
        True
    """

    method = "mcmc"
    _plots = POSTERIOR_PLOTS
    solution: Chains
    _nested_p_value = staticmethod(nested_p_value)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("model", "idata")}

    @property
    def _coefficient_draws(self) -> Floats:
        return self.solution.draws[: len(self.solution.terms)]

    @property
    def _draw_index(self) -> pd.MultiIndex:
        ranges = [range(self.solution.options.chains), range(self.solution.options.draws)]
        return pd.MultiIndex.from_product(ranges, names=["chain", "draw"])

    @property
    def draws(self) -> pd.DataFrame:
        """This has a column for each coefficient and auxiliary, and a row for each draw."""
        return pd.DataFrame(self.solution.draws.T, self._draw_index, self.solution.names, copy=True)

    @property
    def coef(self) -> pd.Series:
        """These are the posterior means."""
        return self.solution.by_term(self._coefficient_draws.mean(axis=1), "coef")

    @property
    def se(self) -> pd.Series:
        """These are the posterior standard deviations."""
        return self.solution.by_term(self._coefficient_draws.std(axis=1, ddof=1), "se")

    @property
    def cov(self) -> pd.DataFrame:
        """This is the posterior covariance."""
        matrix = np.atleast_2d(np.cov(self._coefficient_draws))
        return pd.DataFrame(matrix, self.solution.terms, self.solution.terms)

    @property
    def diagnostics(self) -> pd.DataFrame:
        """This has each parameter's R-hat, effective sample sizes and Monte Carlo error."""
        names = ("r_hat", "ess_bulk", "ess_tail", "mcse")
        columns = {name: getattr(self.solution.diagnostics, name) for name in names}
        return pd.DataFrame(columns, pd.Index(self.solution.names, name="term"))

    @property
    def divergences(self) -> int:
        return self.solution.divergences

    @property
    def seed(self) -> int:
        """This seed reproduces the draws, whether or not it was given."""
        return self.solution.options.seed

    def interval(self, level: float = 0.95, kind: str | None = None) -> pd.DataFrame:
        """Return credible intervals, "equal_tail" or "hdi"."""
        draws = self._coefficient_draws
        ends = self._uncertainty.summarise(draws, fraction("level", level))[:, 2:]
        if choose("kind", kind or "equal_tail", ("equal_tail", "hdi")) == "hdi":
            known = ~np.isnan(draws[:, 0])
            ends[known] = array_statistics().hdi(draws[known], level, axis=-1)
        return pd.DataFrame(ends, self.solution.terms, ["lower", "upper"])

    def summary(
        self, exponentiate: bool = False, level: float = 0.95, kind: str | None = None
    ) -> pd.DataFrame:
        """Return means, sds, limits and diagnostics. `exponentiate` gives exp(mean).

        `kind` is the interval's: "equal_tail" or "hdi".
        """
        table = self.solution.parameter_table(level).iloc[: len(self.solution.terms)]
        table = table.drop(columns="median").rename(columns={"mean": "estimate"})
        table = table.assign(**self.interval(level, kind))
        as_ratios = flag("exponentiate", exponentiate)
        return self._as_ratios(table, ["se", "mcse"]) if as_ratios else table

    def probability(self, statement: Any) -> float:
        """Return the posterior probability of a condition such as "tnf > 0", or of a function."""
        _, values = self._expression(statement).labelled(self._uncertainty.values)
        if len(values) != 1 or not np.isin(values, (0, 1)).all():
            raise SpecError(
                f"{statement!r} is not true or false in every draw. Write a condition on "
                "estimated parameters, such as 'x > 0'."
            )
        return float(values.mean())

    @property
    def deviance_draws(self) -> pd.Series:
        """This is the deviance at each draw, on the same scale as the MLE's."""
        return pd.Series(self.solution.deviances, self._draw_index, name="deviance", copy=True)

    @property
    def p_dic(self) -> float:
        """This is the effective number of parameters (Spiegelhalter and others 2002)."""
        return self.solution.p_dic

    @property
    def dic(self) -> float:
        """DIC is on the scale of AIC, and is NaN for a quasi-posterior."""
        return self.solution.dic

    def loo(self, max_rows: int | None = None, *, by: str | None = None) -> Loo:
        """Say how well each row is predicted by a fit without it, estimated by PSIS-LOO.

        `max_rows` takes a random subsample. `by` names a column, and leaves out each of its groups
        whole.
        """
        require_distribution(self._model, "LOO")
        if self.solution.draws.shape[1] < LEAST_LOO_DRAWS:
            raise SpecError(
                f"LOO needs at least {LEAST_LOO_DRAWS} draws to smooth their weights. Raise draws."
            )
        if by is None:
            most = None if max_rows is None else whole_number("max_rows", max_rows, 10)
            result = self.solution.loo(most)
        elif max_rows is None:
            result = leave_clusters_out(self._model, self.solution.fitted_groups, by)
        else:
            raise SpecError("LOO by group uses every row. Leave max_rows out.")
        if result.unreliable_rows:
            warn(
                f"LOO is unreliable for {result.unreliable_rows} of the "
                f"{'groups' if by else 'rows'}, whose Pareto k is above {WORST_PARETO_K}: the fit "
                "depends heavily on each. Look at those rows, or allow for more variance."
            )
        return replace(result, pareto_k=result.pareto_k.copy(), pointwise=result.pointwise.copy())

    def predictive_check(
        self, n: int = 1000, *, seed: Any = 0, level: float = 0.95
    ) -> pd.DataFrame:
        """Set the dispersion, zeros and maximum of the data beside those of `n` replicates."""
        require_distribution(self._model, "a predictive check")
        count = whole_number("n", n, 2)
        draws = self.solution.fitted_groups
        return predictive_check(
            self._model, draws, count, generator(seed), fraction("level", level)
        )

    def sensitivity(self) -> pd.DataFrame:
        """Return each parameter's power-scaling sensitivity to the prior and the likelihood."""
        self._model.refuse_sampling_weights("power-scaling", "Refit with another prior.")
        fit = self.solution
        tempered = fit.densities / fit.record.temperature
        return sensitivity_table(fit.names, fit.draws, fit.log_priors, tempered)

    @property
    def observation_effects(self) -> pd.DataFrame | None:
        """This has the posterior mean, sd and 95% limits of each row's effect, if it has one."""
        model = self._model
        summaries = partial(effect_summaries, parameters=self.solution.effect_values, level=0.95)
        tables = (per_row(model, summaries, list(SUMMARY_COLUMNS)) for _ in model.row_terms)
        return next(tables, None)

    @cached_property
    def model(self) -> Any:
        """This is the same posterior as an ordinary PyMC model."""
        return build_model(self._model)

    @cached_property
    def idata(self) -> Any:
        """This is `to_idata`'s result, with the pointwise log-likelihood if that is small."""
        cells = self.solution.draws.shape[1] * self.n_obs
        small = self._model.rows.in_memory and cells <= _CELLS_IN_IDATA
        return self.to_idata(log_likelihood=small and has_distribution(self._model))

    def to_idata(self, *, log_likelihood: bool = False, posterior_predictive: bool = False) -> Any:
        """Return ArviZ's container, with the draws × rows groups that are asked for."""
        return to_arviz(self.solution, log_likelihood, posterior_predictive)

    def plot(
        self,
        kind: str = "diagnostics",
        *,
        of: Any = None,
        at: Any = None,
        within: Any = None,
        **options: Any,
    ) -> Any:
        """Return a matplotlib figure. A posterior also has the kinds "trace" and "rank"."""
        if kind not in ("trace", "rank"):
            return super().plot(kind, of=of, at=at, within=within, **options)
        # xarray takes a slash in a name for a path.
        labels = [plots.literal(name, 60).replace("/", "∕") for name in self.solution.names]
        draws = self.solution.diagnostics.draws
        return arviz_figure(kind, {labels[i]: draws[i] for i in shown_parameters(self.solution)})

    def _draw(self, figure: Any, kind: str) -> None:
        if kind == "densities":
            draw_densities(figure, self.solution)
        elif kind == "deviance":
            draw_deviance(figure, self.solution, None)
        else:
            super()._draw(figure, kind)

    def _document(self) -> Document:
        return describe(self.solution, self.summary)
