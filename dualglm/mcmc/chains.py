"""What the Bayesian engine found."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dualglm.arrays import Floats
from dualglm.errors import Note, fraction
from dualglm.mcmc.checks.loo import Loo, leave_one_out
from dualglm.mcmc.density.collapsed import Integral, marginal_log_likelihoods
from dualglm.mcmc.density.posterior import Posterior, parameter_draws, parameter_names
from dualglm.mcmc.samplers.diagnostics import Diagnostics
from dualglm.mcmc.samplers.run import Options
from dualglm.model.model import Model
from dualglm.model.saving import fields_of
from dualglm.model.terms.base import Term
from dualglm.results.rowwise.residuals import deviance_draws
from dualglm.results.solution import Solution
from dualglm.results.uncertainty.draws import Draws
from dualglm.results.uncertainty.effects import FittedEffects
from dualglm.results.uncertainty.marginal import needs_laplace
from dualglm.results.uncertainty.parameters import Parameters

_OPTIONS = (
    "sampler", "draws", "tune", "chains", "cores", "seed", "target_accept", "progress", "thin",
    "walkers",
)  # fmt: skip
_RECORD = ("mode", "mode_loglik", "temperature", "priors", "versions")


@dataclass(frozen=True)
class Record:
    """This is what a report needs of how the posterior was set up."""

    mode: Floats
    mode_loglik: float
    temperature: float
    priors: list[tuple[str, str]]
    versions: dict[str, str]


@dataclass(eq=False)
class Chains(Solution):
    uncertainty: Draws
    options: Options
    statistics: dict[str, Floats]
    log_priors: Floats
    record: Record
    totals: dict[str, Floats]
    """This keeps the draws' "densities" and "deviances" once they are summed over the rows.

    It has "marginals", the densities with the effects integrated out, if the sampler found them.
    """
    effect_draws: dict[str, Floats]
    """These are each term's effects × draws."""
    _loos: dict[int | None, Loo] = field(default_factory=dict, init=False)

    method = "mcmc"
    engine = "posterior"

    @cached_property
    def names(self) -> list[str]:
        return parameter_names(self.model)

    @cached_property
    def draws(self) -> Floats:
        """This has a row for each of `names`."""
        return parameter_draws(self.model, self.uncertainty.values)

    @cached_property
    def diagnostics(self) -> Diagnostics:
        return Diagnostics.of(self.draws, self.options.chains)

    @property
    def divergences(self) -> int:
        return int(self.statistics["diverging"].sum())

    @property
    def auxiliary(self) -> pd.Series:
        values = {name: np.median(x) for name, x in self.uncertainty.values.auxiliaries.items()}
        if self.model.scale.is_quasi and self.model.scale.known is None:
            values["dispersion"] = self.record.temperature
        return pd.Series(values, dtype=float, name="auxiliary")

    @property
    def dispersion(self) -> float:
        centre = self.uncertainty.centre
        fitted = centre.likelihood.dispersion(centre.free_auxiliaries)
        return self.record.temperature * np.ravel(fitted)[0]

    @cached_property
    def inference(self) -> Draws:
        """These are the draws with those of any curves and ridges, which are part of the mean."""
        keys = [term.key for term in self.model.latent.penalised]
        return self.uncertainty.changed(effects={key: self.effect_draws[key] for key in keys})

    @cached_property
    def fitted_groups(self) -> Draws:
        effects = {term.key: self.effect_draws[term.key] for term in self.model.latent.signal}
        return self.uncertainty.changed(effects=effects)

    @cached_property
    def smooths(self) -> pd.DataFrame | None:
        """The degrees of freedom are those at the posterior median of each sd."""
        return self._smooths(FittedEffects(self.model, self.uncertainty.centre).edfs)

    def effect_table(self, term: Term, level: float) -> Floats:
        effects = self.effect_draws[term.key]
        table = self.uncertainty.summarise(effects, level)
        return np.column_stack([effects.mean(axis=1), table[:, 1:]])

    @property
    def effect_values(self) -> Parameters:
        return self.fitted_groups.values

    @property
    def densities(self) -> Floats:
        if "densities" not in self.totals:
            self.totals["densities"] = self.effect_values.log_densities(self.model.rows)
        return self.totals["densities"]

    @property
    def deviances(self) -> Floats:
        if "deviances" not in self.totals:
            deviances = deviance_draws(self.effect_values, self.model.rows, lambda: self.densities)
            self.totals["deviances"] = deviances
        return self.totals["deviances"]

    @cached_property
    def log_likelihoods(self) -> Floats:
        """These have all the constants, and all effects integrated out. A quasi-model has NaN."""
        values = self.uncertainty.values
        if not self.model.has_likelihood:
            return np.full(len(values), np.nan)
        name = Integral.of(self.model).total_name
        if name in self.totals:
            return values.log_likelihoods(self.model.rows, self.totals[name])
        return marginal_log_likelihoods(self.model, values)

    @property
    def p_dic(self) -> float:
        return float(2 * (self.record.mode_loglik - self.log_likelihoods.mean()))

    @property
    def dic(self) -> float:
        return float(self.p_dic - 2 * self.log_likelihoods.mean())

    @cached_property
    def laplace_dic(self) -> float:
        """This is DIC with any group effects integrated by Laplace's approximation."""
        if needs_laplace(self.model) or not self.model.has_likelihood:
            return self.dic
        mode = Posterior.of(self.model).mode_parameters
        at_mode = marginal_log_likelihoods(self.model, mode, laplace=True)[0]
        at_draws = marginal_log_likelihoods(self.model, self.uncertainty.values, laplace=True)
        return float(2 * at_mode - 4 * at_draws.mean())

    def loo(self, max_rows: int | None) -> Loo:
        needs_every_row = self.model.latent.noise is not None
        if max_rows is not None and (needs_every_row or max_rows >= self.model.census.rows):
            max_rows = None
        if max_rows not in self._loos:
            self._loos[max_rows] = leave_one_out(self.model, self.fitted_groups, max_rows)
        return self._loos[max_rows]

    def parameter_table(self, level: float, exponentiate: bool = False) -> pd.DataFrame:
        """Summarise the coefficients, exponentiated if asked, and then the auxiliaries."""
        draws = self.draws.copy()
        with np.errstate(over="ignore", invalid="ignore"):
            if exponentiate:
                draws[: len(self.terms)] = np.exp(draws[: len(self.terms)])
            summaries = self.uncertainty.summarise(draws, fraction("level", level))
            table = pd.DataFrame(summaries, self.names, ["median", "se", "lower", "upper"])
            table.insert(0, "mean", draws.mean(axis=1))
        shown = Diagnostics.of(draws, self.options.chains) if exponentiate else self.diagnostics
        mixing = {"ess_bulk": self.diagnostics.ess_bulk, "r_hat": self.diagnostics.r_hat}
        return table.assign(mcse=shown.mcse, **mixing).rename_axis("term")

    def reproduces_itself(self) -> bool:
        if np.isnan(self.record.mode_loglik):
            return True
        mode = Posterior.of(self.model).mode_parameters
        again = [*marginal_log_likelihoods(self.model, mode), *mode.coefficients[:, 0]]
        return bool(np.allclose(again, [self.record.mode_loglik, *self.record.mode], 1e-5, 1e-7))

    def pack(self) -> dict[str, Any]:
        return {
            "parameters": self.model.layout.split(self.uncertainty.values.vector),
            "options": fields_of(self.options, _OPTIONS),
            "statistics": self.statistics,
            "log_priors": self.log_priors,
            "effects": self.effect_draws,
            "record": fields_of(self.record, _RECORD),
            **{name: self.totals.get(name) for name in ("densities", "deviances")},
        }

    @classmethod
    def unpack(cls, model: Model, notes: tuple[Note, ...], saved: dict[str, Any]) -> "Chains":
        vectors = model.layout.joined(saved["parameters"])
        # Deviances are found again from the densities, since older files hold them in other units.
        kept = "deviances" if saved["densities"] is None else "densities"
        return cls(
            model,
            Draws(Parameters(model.likelihood, model.layout, vectors)),
            notes,
            options=Options(**saved["options"]),
            statistics=saved["statistics"],
            log_priors=saved["log_priors"],
            record=Record(**saved["record"]),
            effect_draws=saved["effects"],
            totals={} if saved[kept] is None else {kept: saved[kept]},
        )
