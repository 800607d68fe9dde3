"""Zero inflation with a group's effects in both parts, where Laplace's approximation has poles."""

import numpy as np
import pytest
from scipy import optimize, special, stats

import dualglm as dg
from tests.helpers import close, mle

GROUPS = 12
ROWS = 10
MODEL = {"family": "poisson", "zero_inflation": "~ (1|g)"}


def counts(seed):
    random = np.random.default_rng(seed)
    g = np.repeat(np.arange(GROUPS), ROWS)
    y = random.poisson(np.exp(-0.2 + random.normal(0, 0.5, GROUPS)[g]))
    return {"y": y * (random.logistic(-0.5 + random.normal(0, 1.5, GROUPS)[g]) < 0), "g": g}


def loglik_on_a_grid(parameters, y):
    intercept, zero_intercept, sd, zero_sd = parameters
    nodes = np.linspace(-6, 6, 61)
    weights = special.softmax(-(nodes**2) / 2)
    values = np.arange(y.max() + 1)[:, None, None]
    inflation = special.expit(zero_intercept + zero_sd * nodes)
    chances = stats.poisson.pmf(values, np.exp(intercept + sd * nodes)[:, None])
    logs = np.log(inflation * (values == 0) + (1 - inflation) * chances + 1e-300)
    tallies = (y.reshape(GROUPS, ROWS, 1) == values.ravel()).sum(axis=1)
    return np.log(np.exp(np.tensordot(tallies, logs, 1)) @ weights @ weights).sum()


@pytest.mark.parametrize("seed", [0, 3, 5, pytest.param(13, marks=pytest.mark.thorough)])
def test_the_default_fit_reaches_the_maximum_of_the_exact_likelihood(seed):
    data = counts(seed)
    fit = mle("y ~ 1 + (1|g)", data, **MODEL)
    best = optimize.minimize(lambda at: -loglik_on_a_grid(at, data["y"]), [0.0, 0.0, 0.5, 1.0])
    close(fit.loglik, -best.fun, 0, 0.01)
    shortfall = -best.fun - loglik_on_a_grid([*fit.coef, *fit.auxiliary], data["y"])
    assert abs(2 * shortfall) ** 0.5 < 0.05  # This is the distance in standard errors.


def test_laplaces_approximation_is_refused_with_the_remedy_where_it_has_no_maximum():
    with pytest.raises(dg.FitError, match="Use integration='quadrature'"):
        mle("y ~ 1 + (1|g)", counts(0), {"integration": "laplace"}, **MODEL)
