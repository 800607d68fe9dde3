"""Simulation-based calibration (Talts and others 2018) of the default sampler.

Parameters are drawn from the prior and data from numpy's own generators. If the posterior is
right, each true value's rank among its draws is uniform. The last model is wrong on purpose.

Usage: python benchmarks/sbc.py [--replicates 200]
"""

import argparse
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

import dualglm as dg

ROWS, TRIALS, BINS = 25, 10, 10


@dataclass(frozen=True)
class Model:
    family: str
    simulate: Callable[[Any, Any, float], Any]
    """From the generator, η and the auxiliary."""
    auxiliary: tuple[str, str, Any] | None = None
    """Its name, its prior as text, and that prior in SciPy."""
    options: dict[str, Any] = field(default_factory=dict)
    intercept: float = 1.0


def _truncated(random: Any, rate: Any) -> Any:
    return stats.poisson.ppf(random.uniform(np.exp(-rate), 1), rate)


def _beta_binomial(random: Any, eta: Any, rho: float) -> Any:
    size = 1 / rho - 1
    return random.binomial(
        TRIALS, random.beta(size * special.expit(eta), size * special.expit(-eta))
    )


DISPERSION = ("dispersion", "gamma(4, 10)", stats.gamma(4, scale=0.1))
EFFECT = ("effect_sd", "half_normal(0.7)", stats.halfnorm(scale=0.7))
THETA = ("theta", "lognormal(1, 0.7)", stats.lognorm(0.7, scale=np.e))
GROUPED, EFFECTS = {"trials": TRIALS}, {"observation_effects": True}
MODELS = {
    "gaussian": Model("gaussian", lambda r, eta, phi: r.normal(eta, phi**0.5), DISPERSION),
    "binomial": Model(
        "binomial", lambda r, eta, _: r.binomial(TRIALS, special.expit(eta)), None, GROUPED
    ),
    "poisson": Model("poisson", lambda r, eta, _: r.poisson(np.exp(eta))),
    "poisson, identity link": Model(
        "poisson", lambda r, eta, _: r.poisson(eta), None, {"link": "identity"}
    ),
    "gamma": Model(
        "gamma",
        lambda r, eta, phi: r.gamma(1 / phi, np.exp(eta) * phi),
        DISPERSION,
        {"link": "log"},
    ),
    "exponential": Model("exponential", lambda r, eta, _: r.exponential(np.exp(eta))),
    "inverse_gaussian": Model(
        "inverse_gaussian",
        lambda r, eta, phi: r.wald(np.exp(eta), 1 / phi),
        DISPERSION,
        {"link": "log"},
        0.0,
    ),
    "truncated_poisson": Model("truncated_poisson", lambda r, eta, _: _truncated(r, np.exp(eta))),
    "negative_binomial": Model(
        "negative_binomial", lambda r, eta, k: r.negative_binomial(k, k / (k + np.exp(eta))), THETA
    ),
    "beta_binomial": Model(
        "beta_binomial", _beta_binomial, ("rho", "beta(2, 8)", stats.beta(2, 8)), GROUPED
    ),
    # A quasi-likelihood with a known dispersion is the true likelihood of a scaled count.
    "quasipoisson": Model(
        "quasipoisson",
        lambda r, eta, _: 2.5 * r.poisson(np.exp(eta) / 2.5),
        None,
        {"dispersion": 2.5},
    ),
    "quasibinomial": Model(
        "quasibinomial",
        lambda r, eta, _: 2.5 * r.binomial(4, special.expit(eta)),
        None,
        {"dispersion": 2.5, **GROUPED},
    ),
    "poisson with effects": Model(
        "poisson", lambda r, eta, sd: r.poisson(np.exp(r.normal(eta, sd))), EFFECT, EFFECTS
    ),
    "binomial with effects": Model(
        "binomial",
        lambda r, eta, sd: r.binomial(TRIALS, special.expit(r.normal(eta, sd))),
        EFFECT,
        GROUPED | EFFECTS,
    ),
    "wrong: poisson on overdispersed counts": Model(
        "poisson", lambda r, eta, _: r.negative_binomial(1, special.expit(-eta))
    ),
}


def ranks(model: Model, seed: int) -> list[int]:
    random = np.random.default_rng(seed)
    x = np.linspace(-1, 1, ROWS)
    while True:
        truth = {"Intercept": random.normal(model.intercept, 0.5), "x": random.normal(0, 0.5)}
        eta = truth["Intercept"] + truth["x"] * x
        if model.options.get("link") != "identity" or eta.min() > 0:
            break
    priors, auxiliary = {"Intercept": f"normal({model.intercept}, 0.5)", "x": "normal(0, 0.5)"}, 0.0
    if model.auxiliary:
        name, priors[name], prior = model.auxiliary
        auxiliary = truth[name] = prior.rvs(random_state=random)
    spec = dg.Spec(
        "y ~ x",
        {"x": x, "y": model.simulate(random, eta, auxiliary)},
        family=model.family,
        priors=priors,
        **model.options,
    )
    draws = dg.fit(spec, method="mcmc", seed=seed).draws.iloc[::40].iloc[:99]
    return [int(np.sum(draws[name] < value)) for name, value in truth.items()]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=200)
    count, faults = parser.parse_args().replicates, 0
    warnings.simplefilter("ignore", dg.DualGLMWarning)
    for index, (name, model) in enumerate(MODELS.items()):
        table = pd.DataFrame(
            [ranks(model, index * count + replicate) for replicate in range(count)]
        )
        p_values = [
            stats.chisquare(np.bincount(table[column] // BINS, minlength=BINS)).pvalue
            for column in table
        ]
        caught = bool(min(p_values) < 0.001)
        faults += caught != name.startswith("wrong")
        listed = ", ".join(f"{p:.2g}" for p in p_values)
        print(f"{name}: p = {listed}{'; not uniform' if caught else ''}", flush=True)
    return int(faults > 0)


if __name__ == "__main__":
    raise SystemExit(main())
