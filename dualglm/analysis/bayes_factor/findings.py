"""The ratio of two marginal likelihoods, whose models differ only in the prior of one term."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from dualglm.analysis.bayes_factor.bridge import LogIntegral, log_integral
from dualglm.analysis.tested import Tested
from dualglm.arrays import Floats
from dualglm.errors import FitError
from dualglm.mcmc.chains import Chains
from dualglm.mcmc.density.collapsed import marginal_log_likelihoods
from dualglm.mcmc.density.posterior import Posterior
from dualglm.mcmc.fit import MCMCFit
from dualglm.mcmc.fitting import sample_posterior
from dualglm.mcmc.priors.densities import NORMAL_DF, log_student
from dualglm.mle.fit import MLEFit
from dualglm.model.ops import NUMPY
from dualglm.model.priors import Distribution
from dualglm.model.spec import arguments_of, model_of, restored_spec
from dualglm.report import charts, plots

_POINT_MASS = 1e-3
"""A normal prior with this share of a standard error stands for the term's absence.

It changes the log of the marginal likelihood by a millionth of z² / 2, and lets one sampler serve
both models.
"""
_MOST_THINNING = 4
"""Each effect to integrate out slows the density, which is then found at fewer of the draws."""
_WIDTHS = 2.0 ** np.arange(-3, 3.01, 0.25)
_LEAST_EFFECTIVE_DRAWS = 100


def widened(prior: Distribution, factor: float) -> Distribution:
    return Distribution(prior.name, (*prior.parameters[:-1], prior.parameters[-1] * factor))


def _df(prior: Distribution) -> float:
    return {"normal": NORMAL_DF, "cauchy": 1.0}.get(prior.name, prior.parameters[0])


def _log_peak(prior: Distribution) -> float:
    """Return the log density at its centre, which is what a sampler leaves out."""
    df = _df(prior)
    return float(-np.log(df) / 2 - special.betaln(df / 2, 0.5) - np.log(prior.parameters[-1]))


def _log_prior(prior: Distribution, coefficients: Floats) -> Floats:
    centre, scale = prior.parameters[-2:]
    kernel = log_student((coefficients - centre) / scale, _df(prior), NUMPY)
    return np.sum(kernel + _log_peak(prior), axis=0)


@dataclass(frozen=True)
class Hypothesis:
    """The model under one prior for the term."""

    fit: MCMCFit
    evidence: LogIntegral
    """It lacks the constants of the other parameters' priors, which all hypotheses share."""

    @classmethod
    def of(
        cls,
        mle: MLEFit,
        priors: Mapping[str, Distribution],
        options: Mapping[str, Any],
        random: np.random.Generator,
    ) -> "Hypothesis":
        model = model_of(mle.spec)
        others = model.prior_choices
        choices = dict(others) if isinstance(others, Mapping) else {"default": others}
        choices = {name: x for name, x in choices.items() if name not in priors}
        choices |= {name: str(prior) for name, prior in priors.items()}
        model = replace(model, prior_choices=choices)
        maximum = replace(mle.solution, model=model)
        maximum.problem, maximum.optimum = mle.solution.problem, mle.solution.optimum
        chains = sample_posterior(
            model, maximum, **{**options, "seed": int(random.integers(2**31))}
        )
        posterior = Posterior.of(model, maximum)
        draws = _on_the_priors_scale(posterior, chains)
        value, error = log_integral(
            partial(_log_density, posterior),
            draws.reshape(len(draws), chains.options.chains, -1),
            min(1 + model.latent.count, _MOST_THINNING),
            random,
        )
        spec = restored_spec({**arguments_of(mle.spec), "priors": choices}, model)
        constant = sum(map(_log_peak, priors.values()))
        return cls(MCMCFit(spec, chains), LogIntegral(value + constant, error))


def _on_the_priors_scale(posterior: Posterior, chains: Chains) -> Floats:
    """Return the draws, with correlated effects on the columns where their prior is set."""
    vectors = chains.uncertainty.values.vector.copy()
    places = {name: each.span.start for name, each in posterior.layout.auxiliaries.items()}
    for vector in vectors.T if posterior.prior.centring.restated else ():
        free = posterior.prior.centring.from_model({n: vector[i] for n, i in places.items()})
        vector[list(places.values())] = [free[name] for name in places]
    return vectors


@np.errstate(all="ignore")
def _log_density(posterior: Posterior, vectors: Floats) -> Floats:
    values = posterior.parameters(vectors)
    in_model = posterior.prior.centring.model_values(posterior.model, values)
    total = marginal_log_likelihoods(posterior.model, in_model)
    total = total + posterior.prior.log_density(values)
    return np.where(np.isnan(total), -np.inf, total)


class BayesFactorFindings:
    """`table` has the Bayes factor for the term, its Monte Carlo error, and the MLE's p-value."""

    def __init__(
        self, mle: MLEFit, tested: Tested, prior: Distribution, options: dict[str, Any], seed: int
    ) -> None:
        self.tested = tested
        self.prior = prior
        self.seed = seed
        self._options = options
        self.fits: dict[str, Any] = {"mle": mle}
        self.present = self._hypothesis(dict.fromkeys(tested.coefficients, prior), 0)
        scales = np.fmin(mle.se[tested.coefficients], prior.parameters[-1])
        points = {n: Distribution("normal", (0.0, _POINT_MASS * x)) for n, x in scales.items()}
        self.absent = self._hypothesis(points, 1)
        self.fits["mcmc"] = self.present.fit
        log_factor = self.present.evidence.value - self.absent.evidence.value
        self.relative_error = float(
            np.hypot(self.present.evidence.error, self.absent.evidence.error)
        )
        try:
            p_value = mle.test(tested.name)["p_value"]
        except FitError:  # The fit's notes give the reason.
            p_value = np.nan
        with np.errstate(over="ignore"):
            factor = np.exp(log_factor)
        row = {
            "bayes_factor": factor,
            "mcse": factor * self.relative_error,
            "log_bayes_factor": log_factor,
            "p_value": p_value,
        }
        self.table = pd.DataFrame(row, pd.Index([tested.name], name="term"))

    def _hypothesis(self, priors: Mapping[str, Distribution], stream: int) -> Hypothesis:
        random = np.random.default_rng([self.seed, stream])
        return Hypothesis.of(self.fits["mle"], priors, self._options, random)

    @cached_property
    def sensitivity(self) -> pd.DataFrame:
        """The Bayes factor as the prior's scale runs from an eighth of its own to eight times it.

        This samples once more, under the widest prior, and reweights the pooled draws (Geyer 1994).
        A scale that too few draws bear on is left out.
        """
        widest = widened(self.prior, _WIDTHS[-1])
        names = self.tested.coefficients
        runs = {self.prior: self.present, widest: self._hypothesis(dict.fromkeys(names, widest), 2)}
        draws = np.hstack([run.fit.draws[names].to_numpy().T for run in runs.values()])
        shares = [
            _log_prior(prior, draws) + np.log(len(run.fit.draws)) - run.evidence.value
            for prior, run in runs.items()
        ]
        pooled = special.logsumexp(shares, axis=0) + self.absent.evidence.value
        logs = np.array([_log_prior(widened(self.prior, x), draws) - pooled for x in _WIDTHS])
        log_factors = special.logsumexp(logs, axis=1)
        effective = 1 / np.sum(special.softmax(logs, axis=1) ** 2, axis=1)
        with np.errstate(over="ignore"):
            columns = {"bayes_factor": np.exp(log_factors), "log_bayes_factor": log_factors}
        table = pd.DataFrame(columns, pd.Index(_WIDTHS * self.prior.parameters[-1], name="scale"))
        return table[effective >= _LEAST_EFFECTIVE_DRAWS]

    def plot(self) -> Any:
        """The Bayes factor as the prior widens."""
        return plots.new_figure(self.draw)

    def draw(self, figure: Any) -> None:
        curve = self.sensitivity["log_bayes_factor"]
        chosen = self.prior.parameters[-1], self.table["log_bayes_factor"].item()
        charts.bayes_factors(plots.single(figure), curve.index.to_numpy(), curve.to_numpy(), chosen)
