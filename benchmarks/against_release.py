"""This checkout's CPU time over another's, on the cases of the other speed benchmarks.

Each checkout has a process of its own. They take turns, and each keeps its least time. A posterior
is timed for each effective draw. It fails if any case takes over 1.1 times as long.

Usage: python benchmarks/against_release.py CHECKOUT CASES.py [--only CASE ...] [--turns 5]
"""

import argparse
import os
import runpy
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import groups_speed
import mcmc_speed
import mle_speed
import pandas as pd

import dualglm as dg

SLOWEST_RATIO = 1.1
LEAST_SECONDS = 0.3
"""A quick case is repeated until it has taken this long."""

Work = Callable[[], float]
"""This does the work once, and returns the amount that its time is divided by."""


def likelihood(data: pd.DataFrame, formula: str, options: dict[str, Any], **how: Any) -> Work:
    def work() -> float:
        dg.fit(dg.Spec(formula, data, **options), **how).se.sum()
        return 1.0

    return work


def posterior(data: pd.DataFrame, formula: str, family: str, effects: bool = False) -> Work:
    def work() -> float:
        spec = dg.Spec(formula, data, family=family, observation_effects=effects)
        return dg.fit(spec, "mcmc", seed=1, cores=1).diagnostics["ess_bulk"].min() / 1_000

    return work


def plain(make: Callable[[], mle_speed.Case], **options: Any) -> Work:
    case = make()
    link = None if case.family == "binomial" else "log"
    return likelihood(case.data, case.formula, {"family": case.family, "link": link, **options})


def sampled(name: str) -> Work:
    data, family, effects = mcmc_speed.make_case(name, second=False)
    return posterior(data, "y ~ " + " + ".join(data.columns.drop("y")), family, effects)


def cases(path: str) -> dict[str, Callable[[], Work]]:
    shared = runpy.run_path(path)
    found = {name: partial(plain, make) for name, make in mle_speed.CASES.items()}
    spread = partial(mle_speed.simulated, 100_000, 5, "poisson", spread=0.5)
    found["effects"] = partial(plain, spread, observation_effects=True)
    found["tweedie"] = lambda: likelihood(*groups_speed.tweedie_case())
    grouped = shared["mle_cases"]()
    for name, case in grouped.items():
        how = {"integration": "laplace"} if "|" in case[1] else {}
        found[name] = partial(likelihood, *case, **how)
    found["quadrature"] = partial(likelihood, *grouped["single"])
    found |= {f"mcmc_{name}": partial(sampled, name) for name in mcmc_speed.CASES}
    for name, case in shared["posterior_cases"]().items():
        found[f"mcmc_{name}"] = partial(posterior, *case)
    return found


def serve(path: str) -> None:
    """Time each case that is named on standard input."""
    warnings.simplefilter("ignore")
    makers = cases(path)
    ready: dict[str, Work] = {}
    for name in map(str.strip, sys.stdin):
        if name not in ready:
            ready = {name: makers[name]()}
            ready[name]()  # So that imports and compilation are not counted.
        began = time.process_time()
        amount = 0.0
        while time.process_time() - began < LEAST_SECONDS:
            amount += ready[name]()
        print((time.process_time() - began) / amount, flush=True)


def server(checkout: Path, path: str) -> subprocess.Popen[str]:
    threads = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    return subprocess.Popen(
        [sys.executable, __file__, str(checkout), path, "--serve"],
        env={**os.environ, **threads, "PYTHONPATH": str(checkout.resolve())},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def timed(process: Any, name: str) -> float:
    print(name, file=process.stdin, flush=True)
    return float(process.stdout.readline())


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path)
    parser.add_argument("cases")
    parser.add_argument("--only", nargs="+")
    parser.add_argument("--turns", type=int, default=5)
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.serve:
        serve(arguments.cases)
        return 0
    ratios = []
    with (
        server(Path(__file__).parent.parent, arguments.cases) as ours,
        server(arguments.checkout, arguments.cases) as theirs,
    ):
        for name in arguments.only or cases(arguments.cases):
            turns = [(timed(ours, name), timed(theirs, name)) for _ in range(arguments.turns)]
            now, before = map(min, zip(*turns, strict=True))
            ratios.append(now / before)
            print(f"{name}: {now:.3g} s against {before:.3g} s, {ratios[-1]:.2f} ×", flush=True)
    return int(max(ratios) > SLOWEST_RATIO)


if __name__ == "__main__":
    raise SystemExit(main())
