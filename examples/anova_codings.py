"""Contrasts change what the coefficients mean, and nothing else."""

import dualglm as dg

spec = dg.Spec("weight ~ group", dg.datasets.load("plants"))
for contrasts in ("treatment", "sum"):
    fit = dg.fit(spec.replace(contrasts=contrasts))
    print(fit.summary().round(3))
    print(dg.anova(fit).table.round(3), end="\n\n")

print(fit.pairwise("group", measure="difference", adjust="tukey").round(3))
