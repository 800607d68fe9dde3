"""The LD50 of two compounds, and the potency of the new one. The data are simulated."""

import numpy as np
import pandas as pd

import dualglm as dg

assay = pd.DataFrame({"dose": [1, 2, 4, 8, 16, 32] * 2, "compound": ["old"] * 6 + ["new"] * 6})
true_ld50 = np.repeat([8, 3], 6)
assay["dead"] = np.random.default_rng(1).binomial(30, 1 / (1 + (true_ld50 / assay["dose"]) ** 2))

fit = dg.fit(dg.Spec("dead ~ compound + log(dose)", assay, family="binomial", trials=30))
print(fit.dose(0.5, of="dose", within="compound"))
print(fit.potency(of="dose", by="compound", reference="old"))
fit.plot("curve", of="dose", within="compound").savefig("potency.png")
