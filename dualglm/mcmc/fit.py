"""The posterior."""

from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dualglm.arrays import Floats
from dualglm.errors import Note, SpecError, choose, flag, fraction, warn, whole_number
from dualglm.mcmc.description import describe
from dualglm.mcmc.diagnostics import Diagnostics
from dualglm.mcmc.export import to_arviz
from dualglm.mcmc.libraries import array_statistics, arviz_figure
from dualglm.mcmc.likelihood import deviances, kernel_totals, log_densities, log_likelihoods
from dualglm.mcmc.loo import LEAST_LOO_DRAWS, WORST_PARETO_K, Loo, leave_one_out
from dualglm.mcmc.posterior import parameter_draws, parameter_names
from dualglm.mcmc.power_scaling import sensitivity_table
from dualglm.mcmc.predictive import predictive_check
from dualglm.mcmc.run import Options
from dualglm.mle.fit import MLEFit
from dualglm.mle.fitting import fit_mle
from dualglm.mle.statistics import log_likelihood
from dualglm.model.families import DispersionFamily
from dualglm.model.spec import Spec
from dualglm.report import plots
from dualglm.report.document import Document
from dualglm.results.effects import effect_summaries
from dualglm.results.figures import MOST_PANELS
from dualglm.results.fit import Fit, generator
from dualglm.results.limit import Limit
from dualglm.results.rowwise import per_row
from dualglm.results.simulation import has_distribution, require_distribution
from dualglm.results.uncertainty import SUMMARY_COLUMNS, Draws, Parameters

_CELLS_IN_IDATA = 10_000_000


@dataclass(frozen=True)
class Record:
    """What a report needs of how the posterior was set up."""

    mode: Floats
    mode_loglik: float
    temperature: float
    priors: list[tuple[str, str]]
    versions: dict[str, str]


class MCMCFit(Fit):
    """Draws from the posterior, made by `dg.fit(spec, method="mcmc")`."""

    method = "mcmc"
    _engine = "posterior"
    _plots = (*Fit._plots, "densities", "deviance", "trace", "rank")
    _uncertainty: Draws

    def __init__(
        self,
        spec: Spec,
        draws: Draws,
        notes: tuple[Note, ...],
        options: Options,
        statistics: dict[str, Floats],
        log_priors: Floats,
        record: Record,
    ) -> None:
        super().__init__(spec, draws, notes)
        self._options = options
        self._statistics = statistics
        self._log_priors = log_priors
        self._record = record
        self._names = parameter_names(spec)
        self._draws = parameter_draws(spec, draws.values)
        self._loos: dict[int | None, Loo] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("model", "idata")}

    @cached_property
    def _diagnostics(self) -> Diagnostics:
        return Diagnostics.of(self._draws, self._options.chains)

    @property
    def _coefficient_draws(self) -> Floats:
        return self._draws[: len(self._terms)]

    @property
    def _draw_index(self) -> pd.MultiIndex:
        return pd.MultiIndex.from_product(
            [range(self._options.chains), range(self._options.draws)], names=["chain", "draw"]
        )

    @property
    def draws(self) -> pd.DataFrame:
        """A column for each coefficient and auxiliary parameter, indexed by chain and draw."""
        return pd.DataFrame(self._draws.T, self._draw_index, self._names, copy=True)

    @property
    def coef(self) -> pd.Series:
        """The posterior means."""
        return self._by_term(self._coefficient_draws.mean(axis=1), "coef")

    @property
    def se(self) -> pd.Series:
        """The posterior standard deviations."""
        return self._by_term(self._coefficient_draws.std(axis=1, ddof=1), "se")

    @property
    def cov(self) -> pd.DataFrame:
        """The posterior covariance."""
        return pd.DataFrame(
            np.atleast_2d(np.cov(self._coefficient_draws)), self._terms, self._terms
        )

    @property
    def auxiliary(self) -> pd.Series:
        """Posterior medians; for a quasi-posterior, the dispersion that it was given."""
        kind = self.spec._sampled_auxiliary
        values = {} if kind is None else {kind.name: np.median(self._draws[-1])}
        if self.spec._is_quasi and self.spec._known_dispersion is None:
            values["dispersion"] = self._record.temperature
        return pd.Series(values, dtype=float, name="auxiliary")

    @property
    def _dispersion(self) -> float:
        if isinstance(self.spec._family, DispersionFamily):
            return self._uncertainty.auxiliary or 1.0
        return self._record.temperature

    @property
    def diagnostics(self) -> pd.DataFrame:
        """R-hat, effective sample sizes and the Monte Carlo error of the mean, by parameter."""
        columns = {
            name: getattr(self._diagnostics, name)
            for name in ("r_hat", "ess_bulk", "ess_tail", "mcse")
        }
        return pd.DataFrame(columns, pd.Index(self._names, name="term"))

    @property
    def divergences(self) -> int:
        return int(self._statistics["diverging"].sum())

    @property
    def seed(self) -> int:
        """The seed that reproduces these draws, whether or not it was given."""
        return self._options.seed

    def interval(self, level: float = 0.95, kind: str | None = None) -> pd.DataFrame:
        """Credible intervals, "equal_tail" or "hdi"."""
        draws = self._coefficient_draws
        ends = self._uncertainty.summarise(draws, fraction("level", level))[:, 2:]
        if choose("kind", kind or "equal_tail", ("equal_tail", "hdi")) == "hdi":
            known = ~np.isnan(draws[:, 0])
            ends[known] = array_statistics().hdi(draws[known], level, axis=-1)
        return pd.DataFrame(ends, self._terms, ["lower", "upper"])

    def _parameter_table(self, level: float, exponentiate: bool = False) -> pd.DataFrame:
        """Coefficients and auxiliaries; only the former are ever exponentiated."""
        draws, diagnostics = self._draws.copy(), self._diagnostics
        with np.errstate(over="ignore", invalid="ignore"):
            if exponentiate:
                draws[: len(self._terms)] = np.exp(self._coefficient_draws)
            table = pd.DataFrame(
                self._uncertainty.summarise(draws, fraction("level", level)),
                pd.Index(self._names, name="term"),
                ["median", "se", "lower", "upper"],
            )
            table.insert(0, "mean", draws.mean(axis=1))
        mcse = (Diagnostics.of(draws, self._options.chains) if exponentiate else diagnostics).mcse
        return table.assign(mcse=mcse, ess_bulk=diagnostics.ess_bulk, r_hat=diagnostics.r_hat)

    def summary(self, exponentiate: bool = False, level: float = 0.95) -> pd.DataFrame:
        """Means, sds, equal-tail limits and diagnostics. `exponentiate` gives exp(mean)."""
        table = self._parameter_table(level).iloc[: len(self._terms)]
        table = table.drop(columns="median").rename(columns={"mean": "estimate"})
        if flag("exponentiate", exponentiate):
            return self._as_ratios(table, ["se", "mcse"])
        return table

    def probability(self, statement: Any) -> float:
        """The posterior probability of a condition: text such as "tnf > 0", or a function."""
        _, values = self._expression(statement).labelled(self._uncertainty.values)
        if len(values) != 1 or not np.isin(values, (0, 1)).all():
            raise SpecError(
                f"{statement!r} is not true or false in every draw. Write a condition on "
                "estimated parameters, such as 'x > 0'."
            )
        return float(values.mean())

    @cached_property
    def _kernels(self) -> Floats:
        return kernel_totals(self.spec, self._uncertainty.values)

    @cached_property
    def _deviances(self) -> Floats:
        return deviances(self.spec, self._uncertainty.values, self._kernels)

    @cached_property
    def _log_likelihoods(self) -> Floats:
        return log_likelihoods(self.spec, self._uncertainty.values, self._kernels)

    @property
    def deviance_draws(self) -> pd.Series:
        """The deviance at each draw, on the same scale as the MLE's."""
        return pd.Series(self._deviances, self._draw_index, name="deviance", copy=True)

    @property
    def p_dic(self) -> float:
        """The effective number of parameters (Spiegelhalter and others 2002), at the mode."""
        return float(2 * (self._record.mode_loglik - self._log_likelihoods.mean()))

    @property
    def dic(self) -> float:
        """On the scale of AIC; NaN for a quasi-posterior."""
        return float(self.p_dic - 2 * self._log_likelihoods.mean())

    def _loo(self, max_rows: int | None) -> Loo:
        if max_rows is not None and max_rows >= self.spec._census.rows:
            max_rows = None
        if max_rows not in self._loos:
            self._loos[max_rows] = leave_one_out(self.spec, self._uncertainty, max_rows)
        return self._loos[max_rows]

    def loo(self, max_rows: int | None = None) -> Loo:
        """PSIS-LOO, with any observation effects integrated out. `max_rows` takes a subsample."""
        require_distribution(self.spec, "LOO")
        if self._draws.shape[1] < LEAST_LOO_DRAWS:
            raise SpecError(
                f"LOO needs at least {LEAST_LOO_DRAWS} draws to smooth their weights. Raise draws."
            )
        result = self._loo(None if max_rows is None else whole_number("max_rows", max_rows, 10))
        if result.unreliable_rows:
            warn(
                f"LOO is unreliable for {result.unreliable_rows} rows, whose Pareto k is above "
                f"{WORST_PARETO_K}: the fit depends heavily on each. Look at those rows, "
                "or allow for more variance."
            )
        return replace(result, pareto_k=result.pareto_k.copy(), pointwise=result.pointwise.copy())

    def predictive_check(
        self, n: int = 1000, *, seed: Any = 0, level: float = 0.95
    ) -> pd.DataFrame:
        """The dispersion, zeros and maximum of the data beside those of `n` replicates."""
        require_distribution(self.spec, "a predictive check")
        count, level = whole_number("n", n, 2), fraction("level", level)
        return predictive_check(self.spec, self._uncertainty, count, generator(seed), level)

    def sensitivity(self) -> pd.DataFrame:
        """Power-scaling sensitivity of each parameter to the prior and to the likelihood."""
        likelihood = log_densities(self.spec, self._uncertainty.values, self._kernels)
        tempered = likelihood / self._record.temperature
        return sensitivity_table(self._names, self._draws, self._log_priors, tempered)

    @property
    def _effect_values(self) -> Parameters:
        return self._uncertainty.values

    @property
    def observation_effects(self) -> pd.DataFrame | None:
        """Each row's effect: its posterior mean, sd and 95% limits. None if the model has none."""
        if not self.spec.observation_effects:
            return None
        values = self._uncertainty.values
        return per_row(
            self.spec, lambda block: effect_summaries(block, values, 0.95), list(SUMMARY_COLUMNS)
        )

    @cached_property
    def model(self) -> Any:
        """The same posterior as an ordinary PyMC model."""
        from dualglm.mcmc.public_model import build_model

        return build_model(self.spec)

    @cached_property
    def idata(self) -> Any:
        """For ArviZ. It has the pointwise log-likelihood if that is small; see `to_idata`."""
        small = self.spec._rows.in_memory and self._draws.shape[1] * self.n_obs <= _CELLS_IN_IDATA
        return self.to_idata(log_likelihood=small and has_distribution(self.spec))

    def to_idata(self, *, log_likelihood: bool = False, posterior_predictive: bool = False) -> Any:
        """ArviZ's container, with the draws × rows groups that are asked for."""
        return to_arviz(self, log_likelihood, posterior_predictive)

    def plot(self, kind: str = "diagnostics", *, of: str | None = None, at: Any = None) -> Any:
        """A matplotlib figure. `of` and `at` choose the column and fixed values of a "curve"."""
        if kind not in ("trace", "rank"):
            return super().plot(kind, of=of, at=at)
        # xarray takes a slash in a name for a path.
        labels = [plots.literal(name, 60).replace("/", "∕") for name in self._names]
        return arviz_figure(kind, {labels[i]: self._diagnostics.draws[i] for i in self._shown})

    @property
    def _shown(self) -> list[int]:
        """The parameters that a plot has room for."""
        known = np.flatnonzero(~np.isnan(self._draws[:, 0])).tolist()
        return known if len(known) <= MOST_PANELS else [*known[: MOST_PANELS - 1], known[-1]]

    def _draw(self, figure: Any, kind: str, of: str | None = None, at: Any = None) -> None:
        if kind == "densities":
            shown = [plots.Density(self._names[i], self._draws[i]) for i in self._shown]
            plots.densities(figure, shown)
        elif kind == "deviance":
            self._draw_deviance(figure, None)
        else:
            super()._draw(figure, kind, of, at)

    def _draw_deviance(self, figure: Any, mle: MLEFit | None) -> None:
        """With an auxiliary, it is −2 log-likelihood that the MLE minimises."""
        mle, axes = mle or fit_mle(self.spec), plots.single(figure)
        if self.spec._sampled_auxiliary is None:
            plots.deviance(axes, self._deviances, mle.deviance, "deviance")
        else:
            plots.deviance(axes, -2 * self._log_likelihoods, -2 * mle.loglik, "−2 log-likelihood")

    def _document(self) -> Document:
        return describe(self)

    def _reproduces_itself(self) -> bool:
        mode, saved = self._record.mode, self._record.mode_loglik
        mle = fit_mle(self.spec)
        point = replace(mle._likelihood_point, coefficients=mode[:, None], limit=Limit())
        return np.isnan(saved) or bool(
            np.isclose(log_likelihood(self.spec, point), saved, rtol=1e-6)
        )

    def _pack(self) -> dict[str, Any]:
        values = self._uncertainty.values
        return {
            "coefficients": values.coefficients,
            "auxiliary": values.auxiliary,
            "options": asdict(self._options),
            "statistics": self._statistics,
            "log_priors": self._log_priors,
            "record": asdict(self._record),
            "kernels": vars(self).get("_kernels"),
        }

    @classmethod
    def _unpack(cls, spec: Spec, notes: tuple[Note, ...], saved: dict[str, Any]) -> "MCMCFit":
        draws = Draws(Parameters(spec._family, saved["coefficients"], saved["auxiliary"]))
        options, record = Options(**saved["options"]), Record(**saved["record"])
        fit = cls(spec, draws, notes, options, saved["statistics"], saved["log_priors"], record)
        if saved["kernels"] is not None:
            vars(fit)["_kernels"] = saved["kernels"]
        return fit
