"""Are smoking and race independent? As a log-linear model, the tests are G² and Pearson's X²."""

import dualglm as dg

counts = dg.datasets.load("birthweight").value_counts(["smoke", "race"]).reset_index()
independence = dg.fit(dg.Spec("count ~ factor(smoke) + factor(race)", counts, family="poisson"))

print(independence.goodness_of_fit())
z = independence.residuals("pearson", standardized=True)
print(counts.assign(expected=independence.fitted, z=z).round(2))
