"""Data larger than any process may hold: Parquet files, on a cluster of two worker processes.

Dask restarts a worker that passes the cap, and the run fails if that happens or if any process's
peak is over it. The peer is Dask's own time to read and sum the same columns once.

Usage: python benchmarks/scale.py [--rows 20000000] [--compare-rows 2000000]
"""

import argparse
import os
import resource
import tempfile
import time
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster

import dualglm as dg

CAP_GB = 1.5
ROWS_IN_A_FILE = 250_000
TRUTH = np.r_[0.5, np.linspace(-0.2, 0.2, 20)]


def write_files(folder: Path, rows: int) -> None:
    folder.mkdir()
    for index in range(rows // ROWS_IN_A_FILE):
        random = np.random.default_rng(index)
        x = random.normal(size=(ROWS_IN_A_FILE, 20))
        frame = (
            pd.DataFrame(x)
            .add_prefix("x")
            .assign(y=random.poisson(np.exp(TRUTH[0] + x @ TRUTH[1:])))
        )
        frame.to_parquet(folder / f"part-{index:04}.parquet", use_dictionary=False)


def peak_gb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=20_000_000)
    parser.add_argument("--compare-rows", type=int, default=2_000_000)
    arguments = parser.parse_args()
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, memory_limit=f"{CAP_GB}GB", dashboard_address=None
    )
    with tempfile.TemporaryDirectory() as scratch, cluster, Client(cluster) as client:
        workers = client.run(os.getpid)
        large, small = Path(scratch, "large"), Path(scratch, "small")
        write_files(large, arguments.rows)
        write_files(small, arguments.compare_rows)

        began = time.perf_counter()
        dd.read_parquet(large).sum().compute()
        one_pass = time.perf_counter() - began

        began = time.perf_counter()
        fit = dg.fit(dg.Spec("y ~ .", large, family="poisson"))
        seconds = time.perf_counter() - began
        assert np.all(np.abs(fit.coef - TRUTH) < 5 * fit.se)
        print(
            f"MLE on {fit.n_obs:,} rows: {seconds:.0f} s, {len(fit.iterations) - 1} iterations; "
            f"{seconds / one_pass:.1f} × Dask's one pass of {one_pass:.1f} s",
            flush=True,
        )

        began = time.perf_counter()
        report = dg.compare(dg.Spec("y ~ .", small, family="poisson"), seed=1)
        compared = time.perf_counter() - began
        report.save(page := Path(scratch, "report.html"))
        print(
            f"compare on {arguments.compare_rows:,} rows: {compared:.0f} s, and "
            f"{time.perf_counter() - began - compared:.0f} s more for a page of "
            f"{page.stat().st_size / 1e6:.2f} MB; verdicts "
            f"{report.table['verdict'].value_counts().to_dict()}; least ESS "
            f"{report.table['ess_bulk'].min():.0f}"
        )
        peaks = [peak_gb(), *client.run(peak_gb).values()]
        print("peak GB of the client and each worker:", *(f"{peak:.2f}" for peak in peaks))
        assert client.run(os.getpid) == workers
        assert max(peaks) < CAP_GB


if __name__ == "__main__":
    main()
