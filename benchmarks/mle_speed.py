"""From a data frame and a formula to estimates with standard errors, beside the peers.

Every library runs in this process on the same threads, and must agree on the fitted means.
scikit-learn is handed a ready matrix and gives no standard errors.

Usage: python benchmarks/mle_speed.py [--threads 1] [--only CASE ...] [--without PEER ...]
"""

import argparse
import time
import tracemalloc
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from threadpoolctl import threadpool_info, threadpool_limits

import dualglm as dg

Fitter = Callable[[], Callable[[], tuple[Any, Any]]]
"""Fits; its result gives, untimed, some fitted means and the last coefficient's error."""


@dataclass(frozen=True)
class Case:
    data: pd.DataFrame
    family: str
    repeats: int = 3

    @property
    def formula(self) -> str:
        return "y ~ " + " + ".join(self.data.columns.drop("y"))


def simulated(
    rows: int, numeric: int, family: str, levels: tuple[int, ...] = (), spread: float = 0.0
) -> Case:
    random = np.random.default_rng(rows + numeric)
    columns: dict[str, Any] = {}
    eta = 0.5 + spread * random.normal(size=rows)
    for index, count in enumerate(levels):
        codes = random.integers(count, size=rows)
        columns[f"g{index}"] = pd.Categorical.from_codes(
            codes, [f"l{code:03}" for code in range(count)]
        )
        eta += random.normal(0, 0.2, count)[codes]
    for index in range(numeric):
        columns[f"x{index}"] = random.normal(size=rows)
        eta += random.normal(0, 0.5 / numeric**0.5) * columns[f"x{index}"]
    draw = {
        "poisson": lambda: random.poisson(np.exp(eta)),
        "binomial": lambda: random.random(rows) < special.expit(eta),
        "gamma": lambda: random.gamma(2, np.exp(eta) / 2),
    }
    return Case(pd.DataFrame({**columns, "y": draw[family]().astype(float)}), family)


CASES: dict[str, Callable[[], Case]] = {
    "poisson": lambda: simulated(500_000, 50, "poisson"),
    "logistic": lambda: simulated(500_000, 50, "binomial"),
    "gamma": lambda: simulated(500_000, 50, "gamma"),
    "factors": lambda: simulated(200_000, 5, "poisson", (100, 50, 20)),
    "cells": lambda: Case(dg.datasets.load("cells").drop(columns="n"), "poisson", 200),
}


def with_dualglm(case: Case, **options: Any) -> Fitter:
    def run() -> Callable[[], tuple[Any, Any]]:
        link = None if case.family == "binomial" else "log"
        fit = dg.fit(dg.Spec(case.formula, case.data, family=case.family, link=link, **options))
        _, errors = fit.coef, fit.se
        return lambda: (fit.predict(case.data.iloc[:100])["estimate"], errors.iloc[-1])

    return run


def with_statsmodels(case: Case) -> Fitter:
    import statsmodels.api as sm
    import statsmodels.formula.api as smf

    family = {
        "poisson": sm.families.Poisson(),
        "binomial": sm.families.Binomial(),
        "gamma": sm.families.Gamma(sm.families.links.Log()),
    }[case.family]

    def run() -> Callable[[], tuple[Any, Any]]:
        fit = smf.glm(case.formula, case.data, family=family).fit()
        errors = fit.bse
        return lambda: (fit.fittedvalues[:100], errors.iloc[-1])

    return run


def with_glum(case: Case) -> Fitter:
    from glum import GeneralizedLinearRegressor

    def run() -> Callable[[], tuple[Any, Any]]:
        model = GeneralizedLinearRegressor(
            family=case.family,
            alpha=0,
            formula=case.formula,
            drop_first=True,
            robust=False,
            expected_information=True,
        )
        errors = np.sqrt(
            np.diag(model.fit(case.data, store_covariance_matrix=True).covariance_matrix_)
        )
        return lambda: (model.predict(case.data.iloc[:100]), errors[-1])

    return run


def with_scikit_learn(case: Case) -> Fitter:
    from sklearn import linear_model

    x = pd.get_dummies(case.data.drop(columns="y"), drop_first=True, dtype=float).to_numpy()
    build = {
        "poisson": lambda: linear_model.PoissonRegressor(alpha=0, solver="newton-cholesky"),
        "binomial": lambda: linear_model.LogisticRegression(alpha=0, solver="newton-cholesky"),
        "gamma": lambda: linear_model.GammaRegressor(alpha=0, solver="newton-cholesky"),
    }[case.family]

    def run() -> Callable[[], tuple[Any, Any]]:
        model = build().fit(x, case.data["y"])
        binary = case.family == "binomial"
        return lambda: (
            model.predict_proba(x[:100])[:, 1] if binary else model.predict(x[:100]),
            np.nan,
        )

    return run


PEERS = {"statsmodels": with_statsmodels, "glum": with_glum, "scikit-learn": with_scikit_learn}


def measure(run: Fitter, repeats: int) -> tuple[float, float, tuple[Any, Any]]:
    """The median time, and the peak of traced memory in MB. A slow library is timed once."""
    tracemalloc.start()
    answer = run()()
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    times: list[float] = []
    while len(times) < repeats and sum(times) < 5:
        began = time.perf_counter()
        run()
        times.append(time.perf_counter() - began)
    return float(np.median(times)), peak, answer


def compare(name: str, peers: list[str]) -> None:
    case = CASES[name]()
    with_dualglm(Case(case.data.iloc[:5_000], case.family))()  # So that imports are not counted.
    ours, peak, (means, error) = measure(with_dualglm(case), case.repeats + 2)
    used = case.data.select_dtypes("number").size * 8 / 1e6
    print(
        f"{name}: dualglm {ours:.4g} s, peak {peak:.3g} MB ({peak / used:.2f} × the numeric "
        "columns)"
    )
    for peer in peers:
        seconds, peak, (their_means, their_error) = measure(PEERS[peer](case), case.repeats)
        np.testing.assert_allclose(their_means, means, rtol=5e-3)
        # glum scales every family's errors by the Pearson dispersion.
        if peer == "statsmodels" or (peer == "glum" and name != "cells"):
            np.testing.assert_allclose(their_error, error, rtol=1e-2)
        print(
            f"  {peer}: {seconds:.4g} s, {seconds / ours:.2f} × dualglm's; peak {peak:.3g} MB",
            flush=True,
        )


def effects() -> None:
    case = simulated(100_000, 5, "poisson", spread=0.5)
    plain, mixed = (
        measure(with_dualglm(case, observation_effects=on), 5)[0] for on in (False, True)
    )
    print(
        f"effects: {mixed:.3g} s on 100,000 rows, {mixed / plain:.1f} × the plain fit's "
        f"{plain:.3g} s"
    )


def growth() -> None:
    small, large = (
        measure(with_dualglm(simulated(rows, 20, "poisson")), 5)[0] for rows in (200_000, 2_000_000)
    )
    print(
        f"growth: {small:.3g} s on 200,000 rows, {large:.3g} s on ten times as many: "
        f"{large / small:.1f} ×"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--only", nargs="+", default=[*CASES, "effects", "growth"])
    parser.add_argument("--without", nargs="+", default=[])
    arguments = parser.parse_args()
    peers = [peer for peer in PEERS if peer not in arguments.without]
    warnings.simplefilter("ignore", dg.DualGLMWarning)
    for run in [with_dualglm, *(PEERS[peer] for peer in peers)]:
        run(simulated(100, 2, "poisson"))()  # Load every thread pool before limiting them.
    with threadpool_limits(arguments.threads):
        print(
            {
                (pool["internal_api"], pool.get("architecture"), pool["num_threads"])
                for pool in threadpool_info()
            }
        )
        for name in arguments.only:
            if name in CASES:
                compare(name, peers)
            else:
                {"effects": effects, "growth": growth}[name]()


if __name__ == "__main__":
    main()
