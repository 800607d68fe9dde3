"""Extend the PyMC model by hand, with an effect that the plates of one dose share."""

import arviz as az
import pandas as pd
import pymc as pm

import dualglm as dg


def dose_effect(rows: pd.DataFrame) -> object:
    codes, doses = pd.factorize(rows["dose"])
    return pm.HalfNormal("dose_sd", 0.5) * pm.Normal("dose_z", shape=len(doses))[codes]


if __name__ == "__main__":
    spec = dg.Spec("y ~ log(dose + 10) + dose", dg.datasets.load("salmonella"), family="poisson")
    with dg.to_pymc(spec, add_to_predictor=dose_effect):
        trace = pm.sample(500, tune=500, chains=2, cores=1, target_accept=0.95, random_seed=1)
    print(az.summary(trace, var_names=["beta", "dose_sd"]))
