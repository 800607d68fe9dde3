"""Quadrature and profiles hold where a large sd makes a group's likelihood a step in its effect."""

import numpy as np
import pytest
from scipy import optimize, special, stats

from tests.helpers import close, mle

TRIALS = 24
GRID, STEP = np.linspace(-9, 9, 9_001, retstep=True)


def by_grid(successes, intercept, sd):
    logs = stats.binom.logpmf(successes[:, None], TRIALS, special.expit(intercept + sd * GRID))
    return np.sum(special.logsumexp(logs + stats.norm.logpdf(GRID), axis=1) + np.log(STEP))


@pytest.mark.parametrize("successes", [[0, 24, 0, 9], [0, 0, 24, 24, 0, 24, 3, 20]])
def test_the_likelihood_and_the_sds_limits_are_those_of_a_fine_grid(successes):
    successes = np.array(successes)
    data = {"y": successes, "g": np.arange(len(successes))}
    fit = mle("y ~ 1 + (1|g)", data, family="binomial", trials=TRIALS)
    close(fit.loglik, by_grid(successes, fit.coef["Intercept"], fit.auxiliary.item()), 0, 1e-4)
    limits = fit.interval(kind="profile").loc["sd(Intercept|g)"]
    assert limits["upper"] > 30
    for sd in limits:
        held = optimize.minimize_scalar(lambda b, sd=sd: -by_grid(successes, b * sd, sd), (-1, 1))
        close(2 * (fit.loglik + held.fun), stats.chi2.ppf(0.95, 1), 0, 0.005)
