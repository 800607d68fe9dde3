"""Simulated counts whose zeros were never recorded. Ignoring that biases both coefficients."""

import numpy as np
import pandas as pd

import dualglm as dg

random = np.random.default_rng(1)
x = random.normal(size=600)
seen = pd.DataFrame({"x": x, "visits": random.poisson(np.exp(0.0 + 0.6 * x))}).query("visits > 0")

spec = dg.Spec("visits ~ x", seen, family="truncated_poisson")
print("The true coefficients are 0 and 0.6.")
print(dg.rank(truncated=dg.fit(spec), naive=dg.fit(spec.replace(family="poisson"))))
