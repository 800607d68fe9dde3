"""Uncensored survival times as exponential, with a check of that choice against the gamma."""

import dualglm as dg

spec = dg.Spec("time ~ log(wbc) + ag", dg.datasets.load("leukaemia"), family="exponential")
report = dg.compare(spec, seed=1, exponentiate=True)
print(report)
print(report.predict({"wbc": [10_000, 10_000], "ag": ["absent", "present"]}).round(1).to_string())

print(dg.rank(dg.fit(spec), dg.fit(spec.replace(family="gamma", link="log"))))
