"""Small awkward problems with group effects or zero inflation: is any optimum silently worse?

Group designs are set beside lme4 and glmmTMB, through Rscript, all by Laplace's approximation.
Zero-inflated ones are set beside a search from many starts on a likelihood written here.

Usage: python benchmarks/awkward_mixtures.py groups|zeros [--count 500]
"""

import argparse
import subprocess
import tempfile
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

import dualglm as dg

GAP = 0.01
"""In log-likelihood."""
_PEERS = """
suppressMessages({library(lme4); library(glmmTMB)}); setwd(commandArgs(TRUE)[1])
cases <- read.csv("cases.csv")
attempt <- function(fit) {
  said <- 0
  value <- tryCatch(
    withCallingHandlers(as.numeric(logLik(suppressMessages(fit))),
      warning = function(w) {said <<- 1; invokeRestart("muffleWarning")}),
    error = function(e) NA)
  c(value, said)
}
found <- t(sapply(seq_len(nrow(cases)), function(i) {
  d <- read.csv(paste0(i - 1, ".csv")); f <- as.formula(cases$formula[i]); family <- cases$family[i]
  c(attempt(if (family == "gaussian") lmer(f, d, REML = FALSE) else glmer(f, d, family)),
    attempt(glmmTMB(f, d, get(family)())))
}))
write.csv(found, "found.csv", row.names = FALSE)
"""


def ours(
    formula: str, data: pd.DataFrame, how: dict[str, Any], **options: Any
) -> tuple[float, bool]:
    """The log-likelihood, and whether a note doubts the optimum. A boundary is no excuse."""
    try:
        fit = dg.fit(dg.Spec(formula, data, **options), **how)
    except dg.DualGLMError:
        return np.nan, True
    return fit.loglik, any(note.code == "multiple_maxima" for note in fit.notes)


def group_design(seed: int) -> tuple[pd.DataFrame, str, str]:
    random = np.random.default_rng(seed)
    levels, family = int(random.integers(3, 13)), ("gaussian", "poisson", "binomial")[seed % 3]
    a = np.repeat(np.arange(levels), random.integers(2, 12, levels))
    x, b = random.normal(size=len(a)), random.integers(4, size=len(a))
    sds = random.choice([0.0, 0.2, 0.7, 1.5], 3)
    eta = random.normal(0, 0.7) + 0.5 * x + random.normal(0, sds[0], levels)[a]
    eta += random.normal(0, sds[1] / 2, levels)[a] * x + random.normal(0, sds[2] / 2, 4)[b]
    y = {
        "gaussian": random.normal(eta),
        "poisson": random.poisson(np.exp(eta)),
        "binomial": 1 * (random.logistic(eta) > 0),
    }[family]
    x = x * random.choice([1, 1, 100, 0.01]) + random.choice([0, 0, 3])
    term = random.choice(["(1|a)", "(x|a)", "(x||a)", "(1|a) + (1|b)", "(1|a/b)"])
    return (
        pd.DataFrame({"y": y, "x": x, "a": [f"a{i}" for i in a], "b": [f"b{i}" for i in b]}),
        f"y ~ x + {term}",
        family,
    )


def groups(count: int) -> dict[str, Any]:
    designs = [group_design(seed) for seed in range(count)]
    found = {
        "dualglm": np.array(
            [
                ours(f, data, {"integration": "laplace", "reml": False}, family=k)
                for data, f, k in designs
            ]
        )
    }
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        pd.DataFrame([each[1:] for each in designs], columns=["formula", "family"]).to_csv(
            folder / "cases.csv"
        )
        for index, (data, _, _) in enumerate(designs):
            data.to_csv(folder / f"{index}.csv")
        subprocess.run(["Rscript", "-e", _PEERS, name], check=True, capture_output=True)
        peers = pd.read_csv(folder / "found.csv").to_numpy()
    return found | {"lme4": peers[:, :2], "glmmTMB": peers[:, 2:]}


def _searched(y: Any, x: Any, z: Any, with_theta: bool, random: Any) -> float:
    def loss(b: Any) -> float:
        eta, logit = x @ b[:2], z @ b[2 : 2 + z.shape[1]]
        own = y * eta - np.exp(eta) - special.gammaln(y + 1)
        if with_theta:
            theta = np.exp(b[-1])
            own = special.gammaln(y + theta) - special.gammaln(theta) - special.gammaln(y + 1)
            own += y * (eta - b[-1]) - (y + theta) * np.logaddexp(0, eta - b[-1])
        return float(
            np.sum(np.logaddexp(0, logit) - np.where(y == 0, np.logaddexp(logit, own), own))
        )

    bounds = [(-15, 15)] * 2 + [(-300, 300)] * z.shape[1] + [(-8, 12)] * with_theta
    scales = [0.7] * 2 + [3.0] * z.shape[1] + [1.0] * with_theta
    with np.errstate(all="ignore"):
        return -np.nanmin(
            [optimize.minimize(loss, random.normal(0, scales), bounds=bounds).fun for _ in range(8)]
        )


def zeros(count: int) -> dict[str, Any]:
    rows = []
    for seed in range(count):
        random = np.random.default_rng(seed)
        x, with_theta, with_slope = (
            random.normal(size=random.integers(20, 80)),
            seed % 2 == 1,
            seed % 3 > 0,
        )
        mean = np.exp(random.normal(0.7, 0.7) + random.normal(0, 0.5) * x)
        y = random.poisson(random.gamma(2, mean / 2) if with_theta else mean)
        y *= random.logistic(random.choice([-9, -2, -0.5]) + random.normal() * x * with_slope) < 0
        family, matrix = (
            "negative_binomial" if with_theta else "poisson",
            np.column_stack([x**0, x]),
        )
        own = ours(
            "y ~ x",
            pd.DataFrame({"y": y, "x": x}),
            {},
            family=family,
            zero_inflation="~ x" if with_slope else True,
        )
        rows.append(
            [*own, _searched(y, matrix, matrix[:, : 1 + with_slope], with_theta, random), False]
        )
    return {"dualglm": np.array(rows)[:, :2], "eight starts": np.array(rows)[:, 2:]}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=("groups", "zeros"))
    parser.add_argument("--count", type=int, default=500)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", dg.DualGLMWarning)
    found = (groups if arguments.kind == "groups" else zeros)(arguments.count)
    best, faults = np.fmax.reduce([each[:, 0] for each in found.values()]), 0
    for name, (values, said) in ((name, each.T) for name, each in found.items()):
        cases = {
            "no fit": np.isnan(values),
            "best": values > best - GAP,
            "worse, with a warning": said > 0,
        }
        kinds = np.select(list(cases.values()), list(cases), "silently worse")
        print(
            f"{name}: {dict(Counter(kinds.tolist()))}; "
            f"{int(np.sum((kinds == 'best') & (said > 0)))} of the best had a warning"
        )
        if name == "dualglm":
            faults = int(np.sum(kinds == "silently worse"))
            print(
                {
                    int(i): round(float(best[i] - values[i]), 3)
                    for i in np.flatnonzero(kinds != "best")
                }
            )
    return int(faults > 0)


if __name__ == "__main__":
    raise SystemExit(main())
