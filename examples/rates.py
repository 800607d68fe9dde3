"""Rates with exposure. In these simulated data one site only looks worse: its staff are newer."""

import numpy as np
import pandas as pd

import dualglm as dg

random = np.random.default_rng(1)
site = np.repeat(["east", "north", "west"], 40)
tenure = random.uniform(0, 8, 120) + 5 * (site != "west")
hours = random.uniform(50, 400, 120)
data = pd.DataFrame({"site": site, "tenure": tenure, "hours": hours})
data["errors"] = random.poisson(hours * np.exp(-3 - 0.15 * tenure))

totals = data.groupby("site").sum()
print((totals["errors"] / totals["hours"]).rename("crude rate"))

report = dg.compare(
    dg.Spec("errors ~ site + tenure", data, family="poisson", exposure="hours"), seed=1
)
print(report.means("site").round(4).to_string())
print(report.pairwise("site").round(2).to_string())
