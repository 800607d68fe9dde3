"""Claim rate relativities, with a cross-validated lift chart. The policies are simulated."""

import numpy as np
import pandas as pd

import dualglm as dg

random, size = np.random.default_rng(1), 5_000
policies = pd.DataFrame(
    {"age": random.uniform(18, 80, size), "area": random.choice(["city", "rural", "town"], size)}
)
policies["years"] = random.uniform(0.1, 1, size)
rate = (
    0.2
    * np.where(policies["age"] < 25, 2.0, 1.0)
    * policies["area"].map({"city": 1.6, "town": 1.2, "rural": 1})
)
policies["claims"] = random.poisson(policies["years"] * rate)

formula = "claims ~ area + cut(age, c(17, 25, 40, 60, 80))"
fit = dg.fit(
    dg.Spec(formula, policies, family="poisson", exposure="years", reference={"area": "rural"})
)
print(dg.table(fit, exponentiate=True))

validation = dg.validate(fit, folds=5, seed=1)
print(validation)
validation.plot("lift").savefig("lift.png")
