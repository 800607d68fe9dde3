"""Integrating the effects out at many values at once gives what each gives alone."""

import numpy as np
import pandas as pd
import pytest

import dualglm as dg
from dualglm.mcmc.density.collapsed import marginal_log_likelihoods
from tests.helpers import close, noted


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + (0 + x|a)", {"family": "negative_binomial", "zero_inflation": True}),
        ("y ~ x + (x|a)", {}),
        ("y ~ x + (1|a) + (1|b)", {"family": "poisson", "offset": "b"}),
        ("pmin(y, 3) ~ x + (1|a)", {"family": "ordinal"}),
        ("I(y + 1) ~ x + (1|a)", {"family": "weibull", "censored": {"right": "y > 5"}}),
    ],
)
def test_copies_of_the_rows_give_each_values_own_integral(formula, options):
    random = np.random.default_rng(0)
    data = pd.DataFrame({"a": np.arange(120) % 8, "b": np.arange(120) % 3})
    data["x"] = random.integers(-1, 2, 120)
    slopes, levels = random.normal(0, 0.6, (2, 8))[:, data["a"]]
    rates = np.exp(1 + levels + slopes * data["x"]) * random.gamma(3, 1 / 3, 120)
    data["y"] = random.poisson(rates) * (random.random(120) > 0.3)
    with noted():
        fit = dg.fit(dg.Spec(formula, data, **options)).solution
    point = fit.uncertainty.centre
    values = point.moved(random.normal(0, 0.05, (len(point.vector), 100)))
    together = marginal_log_likelihoods(fit.model, values)
    for index in (0, 41, 99):
        close(together[index], marginal_log_likelihoods(fit.model, values.take([index])), 0, 1e-4)
