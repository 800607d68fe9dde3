"""A folder of Parquet files is fitted a partition at a time. Needs the dask extra."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from distributed import Client

import dualglm as dg

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, Client(n_workers=2, dashboard_address=None):
        for part in range(4):
            random = np.random.default_rng(part)
            x = random.normal(size=5_000)
            frame = pd.DataFrame({"x": x, "y": random.poisson(np.exp(0.3 * x))})
            frame.to_parquet(Path(folder, f"part-{part}.parquet"))

        report = dg.compare(dg.Spec("y ~ x", folder, family="poisson"), seed=1)
        print(report)
        print("Largest residual:", report.fits["mle"].residuals("pearson").max().compute())
