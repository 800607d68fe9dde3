"""Choose a link for Bliss's beetles, then find the LD50 and LD90 both ways."""

import dualglm as dg

spec = dg.Spec("killed ~ log(dose)", dg.datasets.load("beetles"), family="binomial", trials="n")
ranking = dg.rank(
    **{link: dg.fit(spec.replace(link=link)) for link in ("logit", "probit", "cloglog")}
)
print(ranking)

best = spec.replace(link=ranking.table.index[0])
print(dg.compare(best, seed=1).dose([0.5, 0.9], of="dose").round(2).to_string())
