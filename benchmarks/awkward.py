"""Small awkward problems for every family and link, each checked against a general optimiser.

The likelihoods here are written apart from dualglm's, from the textbook densities. A fit is
*worse* if Nelder-Mead, from several starts, finds a log-likelihood higher by more than 0.001.

Usage: python benchmarks/awkward.py [--problems 2200] [--seed 0] [--show]
"""

import argparse
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
from joblib import Parallel, delayed
from scipy import optimize, special

import dualglm as dg

MARGIN = 1e-3


def _power(k: float) -> Callable[[Any], Any]:
    return lambda eta: np.where(eta >= 0, np.abs(eta) ** (1 / k), np.nan)


LINKS: dict[str, tuple[Callable[[Any], Any], Callable[[Any], Any], Any]] = {
    "identity": (lambda m: m, lambda e: e, sm.families.links.Identity()),
    "log": (np.log, np.exp, sm.families.links.Log()),
    "logit": (special.logit, special.expit, sm.families.links.Logit()),
    "probit": (special.ndtri, special.ndtr, sm.families.links.Probit()),
    "cloglog": (
        lambda m: np.log(-np.log1p(-m)),
        lambda e: -np.expm1(-np.exp(e)),
        sm.families.links.CLogLog(),
    ),
    "loglog": (
        lambda m: -np.log(-np.log(m)),
        lambda e: np.exp(-np.exp(-e)),
        sm.families.links.LogLog(),
    ),
    "cauchit": (
        lambda m: np.tan(np.pi * (m - 0.5)),
        lambda e: 0.5 + np.arctan(e) / np.pi,
        sm.families.links.Cauchy(),
    ),
    "inverse": (lambda m: 1 / m, lambda e: 1 / e, sm.families.links.InversePower()),
    "inverse_squared": (lambda m: m**-2.0, _power(-2), sm.families.links.InverseSquared()),
    "sqrt": (np.sqrt, _power(0.5), sm.families.links.Sqrt()),
    "power(0.25)": (lambda m: m**0.25, _power(0.25), sm.families.links.Power(0.25)),
    "box_cox(0.5)": (lambda m: 2 * (m**0.5 - 1), lambda e: _power(0.5)(1 + e / 2), None),
}
FAMILIES = {
    "gaussian": sm.families.Gaussian,
    "binomial": sm.families.Binomial,
    "poisson": sm.families.Poisson,
    "gamma": sm.families.Gamma,
    "exponential": sm.families.Gamma,
    "inverse_gaussian": sm.families.InverseGaussian,
    "quasipoisson": sm.families.Poisson,
    "quasibinomial": sm.families.Binomial,
    "truncated_poisson": None,
    "negative_binomial": None,
    "beta_binomial": None,
}
PROBABILITY_LINKS = ("logit", "probit", "cloglog", "loglog", "cauchit")
PAIRS = [
    (family, link)
    for family, link in product(FAMILIES, LINKS)
    if link not in PROBABILITY_LINKS or "binomial" in family.replace("negative_binomial", "")
]


@dataclass(frozen=True)
class Problem:
    family: str
    link: str
    x: Any
    y: Any
    trials: Any

    @property
    def has_trials(self) -> bool:
        return self.family in ("binomial", "quasibinomial", "beta_binomial")

    def loglik(self, parameters: Any) -> float:
        """Less constants, with any dispersion profiled out. A mixture's log size comes last."""
        y, n, eta = self.y, self.trials, self.x @ parameters[: self.x.shape[1]]
        mean = LINKS[self.link][1](eta)
        size = np.exp(np.clip(parameters[-1], -20, 14))
        out_of_range = np.any(mean < 0) or (self.has_trials and np.any(mean > 1))
        if out_of_range and self.family != "gaussian":
            return -np.inf
        match self.family:
            case "gaussian":
                each = -np.log(np.sum((y - mean) ** 2) + 1e-20) / 2 + 0 * y
            case "inverse_gaussian":
                each = -np.log(np.sum((y / mean - 1) ** 2 / y) + 1e-20) / 2 + 0 * y
            case "gamma" | "exponential":
                each = -y / mean - np.log(mean)
            case "poisson" | "quasipoisson":
                each = special.xlogy(y, mean) - mean
            case "truncated_poisson":
                each = special.xlogy(y - 1, mean) - mean - np.log(special.exprel(-mean))
            case "negative_binomial":
                each = (
                    special.gammaln(y + size)
                    - special.gammaln(size)
                    + special.xlogy(y, mean / (mean + size))
                    - size * np.log1p(mean / size)
                )
            case "beta_binomial":
                a = np.maximum(mean * size, 1e-300)
                b = np.maximum((1 - mean) * size, 1e-300)
                each = special.betaln(y + a, n - y + b) - special.betaln(a, b)
            case _:
                each = special.xlogy(y, mean) + special.xlog1py(n - y, -mean)
        total = float(each.sum())
        return total if total == total else -np.inf


def make_problem(index: int, seed: int) -> Problem:
    """Few rows, skewed or binary predictors, means near their limits, and the odd outlier."""
    random = np.random.default_rng([seed, index])
    family, link = PAIRS[index % len(PAIRS)]
    size = int(random.integers(6, 25))
    width = int(random.integers(1, 3))
    kinds = (
        random.normal(size=size),
        random.lognormal(0, 1, size),
        np.arange(size) % 3 == 0,
        np.arange(size) / 4,
    )
    x = np.column_stack(
        [np.ones(size), *(kinds[kind] for kind in random.choice(4, width, replace=False))]
    )
    standardised = (x[:, 1:] - x[:, 1:].mean(axis=0)) / x[:, 1:].std(axis=0)
    signal = standardised @ random.normal(0, 1, width) + random.normal(0, 1)
    signal[0] += 3 * random.normal() * (random.random() < 0.3)
    mean = np.exp(np.clip(signal, -4, 5))
    binary = family != "beta_binomial" and random.random() < 0.4
    trials = np.full(size, 1.0 if binary else float(random.integers(4, 15)))
    problem = Problem(family, link, x, None, trials)
    if problem.has_trials:
        y = random.binomial(trials.astype(int), special.expit(signal + random.normal(0, 0.5, size)))
    elif family == "gaussian":
        y = mean + random.normal(0, 0.5, size)
    elif "poisson" in family or family == "negative_binomial":
        y = random.poisson(mean * random.gamma(3, 1 / 3, size)) + (family == "truncated_poisson")
    else:
        y = mean * random.gamma(2, 0.5, size)
    return Problem(family, link, x, y.astype(float), trials)


def general_optimum(problem: Problem, hints: list[Any], random: Any) -> float:
    extra = problem.family in ("negative_binomial", "beta_binomial")
    observed = problem.y / problem.trials if problem.has_trials else problem.y
    means = np.clip(observed, 0.05, 0.95 if problem.has_trials else np.inf)
    level = np.r_[LINKS[problem.link][0](means.mean()), np.zeros(problem.x.shape[1] - 1)]
    line = np.linalg.lstsq(problem.x, LINKS[problem.link][0](means))[0]
    starts = [level, line, level + (line - level) * random.normal(0, 2, len(level))]
    best = -np.inf
    for start in [*(np.r_[each, [1.0] * extra] for each in starts), *hints]:
        for _ in range(2 if np.isfinite(problem.loglik(start)) else 0):
            found = optimize.minimize(
                lambda at: -problem.loglik(at),
                start,
                method="Nelder-Mead",
                options={"maxfev": 500, "xatol": 1e-7, "fatol": 1e-7},
            )
            start, best = found.x, max(best, -found.fun)
    return best


def by_dualglm(problem: Problem) -> tuple[Any, list[str]]:
    data = pd.DataFrame(problem.x[:, 1:]).add_prefix("x").assign(y=problem.y)
    spec = dg.Spec(
        "y ~ .",
        data,
        family=problem.family,
        link=problem.link,
        trials=problem.trials if problem.has_trials else None,
    )
    fit = dg.fit(spec)
    return fit, [note.code for note in fit.notes if note.code != "overdispersion"]


def dualglm_loglik(problem: Problem, fit: Any) -> tuple[float, list[Any]]:
    """From the fit's own η, as coefficients may be infinite; and its parameters as a start."""
    sizes = {"theta": lambda v: v, "rho": lambda v: (1 - v) / v}
    size = [
        np.log(min(sizes[name](np.float64(value)), 1e6))
        for name, value in fit.auxiliary.items()
        if name in sizes
    ]
    eta = np.clip(fit.predict(scale="link")["estimate"].to_numpy(), -1e150, 1e150)
    by_row = Problem(problem.family, problem.link, np.eye(len(eta)), problem.y, problem.trials)
    hints = [np.r_[fit.coef, size]] if np.isfinite(fit.coef).all() else []
    return by_row.loglik(np.r_[eta, size]), hints


def by_statsmodels(problem: Problem) -> tuple[str, Any]:
    family, link = FAMILIES[problem.family], LINKS[problem.link][2]
    if family is None or link is None:
        return "not offered", None
    y = problem.y
    if problem.has_trials:
        y = np.column_stack([y, problem.trials - y])
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model = sm.GLM(y, problem.x, family(link, check_link=False))
            caught.clear()  # A caution about the link itself says nothing of this answer.
            result = model.fit()
    except (ValueError, np.linalg.LinAlgError):
        return "error", None
    return "flagged" if caught or not result.converged else "", result.params


def verdict(value: float, best: float, warned: bool) -> str:
    if value >= best - MARGIN:
        return "best"
    return "worse, with a note" if warned else "worse, silently"


def judge(index: int, seed: int) -> tuple[int, str, str]:
    problem = make_problem(index, seed)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", dg.DualGLMWarning)
        try:
            fit, notes = by_dualglm(problem)
            ours, hints = dualglm_loglik(problem, fit)
        except dg.DualGLMError:
            ours, hints, notes = None, [], []
        status, theirs = by_statsmodels(problem)
        best = general_optimum(problem, hints, np.random.default_rng(index))
        best = best if ours is None else max(best, ours)
        own = "error" if ours is None else verdict(ours, best, bool(notes))
        peer = status if theirs is None else verdict(problem.loglik(theirs), best, bool(status))
    return index, own, peer


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=2_200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--show", action="store_true", help="list each problem that dualglm did not win"
    )
    arguments = parser.parse_args()
    results = Parallel(-1)(
        delayed(judge)(index, arguments.seed) for index in range(arguments.problems)
    )
    shared = [result for result in results if result[2] != "not offered"]
    counts = {
        "dualglm, all": Counter(own for _, own, _ in results),
        "dualglm, shared": Counter(own for _, own, _ in shared),
        "statsmodels": Counter(theirs for _, _, theirs in shared),
    }
    outcomes = ["best", "worse, with a note", "worse, silently", "error"]
    print(pd.DataFrame(counts, outcomes).fillna(0).astype(int))
    for index, own, _ in results if arguments.show else ():
        if own != "best":
            print(index, *PAIRS[index % len(PAIRS)], own)
    return int(counts["dualglm, all"]["worse, silently"] > 0)


if __name__ == "__main__":
    raise SystemExit(main())
