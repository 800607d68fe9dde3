"""A factorial logistic model with a cell in which nobody died, and three ways to report it."""

import dualglm as dg

spec = dg.Spec("died ~ factor(sex) * factor(race)", dg.datasets.load("icu"), family="binomial")

mle = dg.fit(spec)
print(mle)
print(mle.interval(kind="profile"))

print(dg.fit(spec, firth=True))
print(dg.fit(spec.replace(priors="weak"), method="mcmc", seed=1))
