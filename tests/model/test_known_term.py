"""A term from outside the package, in both engines, against dense multivariate normal algebra."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import dualglm as dg
from tests.helpers import close, fitted, mcmc, within_monte_carlo_error
from tests.known_term import KnownCovariance

LEVELS = 12
SD = "sd(known(g))"


@cache
def spec():
    random = np.random.default_rng(3)
    loadings = random.normal(size=(LEVELS, 3))
    relatedness = loadings @ loadings.T / 4 + 0.3 * np.eye(LEVELS)
    g = np.arange(4 * LEVELS) % LEVELS
    x = random.normal(size=len(g))
    effects = random.multivariate_normal(np.zeros(LEVELS), relatedness)
    data = pd.DataFrame({"g": g, "x": x, "y": random.normal(1 + 0.5 * x + effects[g], 0.6)})
    return dg.Spec("y ~ x + known(g)", data, relatedness=relatedness)


def least_squares(sd, noise):
    """Return the coefficients, their covariance, the log-likelihood and the effects' means."""
    data = spec().data
    x = np.column_stack([np.ones(len(data)), data.x])
    with_rows = sd**2 * spec().relatedness[:, data.g]
    rows = with_rows[data.g] + noise**2 * np.eye(len(data))
    covariance = np.linalg.inv(x.T @ np.linalg.solve(rows, x))
    beta = covariance @ x.T @ np.linalg.solve(rows, data.y)
    loglik = stats.multivariate_normal.logpdf(data.y, x @ beta, rows)
    return beta, covariance, loglik, with_rows @ np.linalg.solve(rows, data.y - x @ beta)


def restricted(sd, noise):
    _, covariance, loglik, _ = least_squares(sd, noise)
    return loglik + np.linalg.slogdet(covariance)[1] / 2


def test_the_mle_is_restricted_maximum_likelihood():
    sd, noise = np.exp(optimize.minimize(lambda logs: -restricted(*np.exp(logs)), [0, 0]).x)
    beta, covariance, _, effects = least_squares(sd, noise)

    fit = fitted(spec())

    close(fit.auxiliary[[SD, "dispersion"]], [sd, noise**2], 1e-4)
    close([*fit.coef, *fit.se], [*beta, *np.diagonal(covariance) ** 0.5], 1e-4)
    close(fit.group_effects["estimate"], effects, atol=1e-4)


def test_the_posterior_is_that_of_a_grid():
    priors = {"default": "flat", SD: "half_normal(1)", "dispersion": "gamma(2, 2)"}
    grid = [(sd, x) for sd in np.linspace(0.2, 4, 39) for x in np.linspace(0.1, 1.3, 25)]
    logs = [restricted(sd, x**0.5) - sd**2 / 2 + np.log(x) - 2 * x for sd, x in grid]
    chances = special.softmax(logs)
    sds = np.array(grid)[:, 0]

    post = mcmc(spec().replace(priors=priors), draws=500, cores=1)

    mean = chances @ sds
    within_monte_carlo_error(post, SD, mean, (chances @ (sds - mean) ** 2) ** 0.5)


def test_a_saved_fit_predicts_as_it_did(tmp_path):
    fit = fitted(spec())
    fit.save(tmp_path / "fit.dualglm")
    close(dg.load(tmp_path / "fit.dualglm").predict(), fit.predict())


def test_it_passes_the_checks_by_definition_in_a_family_that_needs_laplace():
    data = spec().data
    counts = data.assign(y=np.random.default_rng(0).poisson(np.exp(data.y)))
    assert len(dg.check_model(spec().replace(data=counts, family="poisson"), mcmc=False))


def test_it_passes_the_checks_beside_a_curve():
    data = spec().data
    curved = spec().replace(
        formula="y ~ s(x) + known(g)", data=data.assign(y=data.y + np.sin(3 * data.x))
    )
    results = dg.check_model(curved, mcmc=False)["result"]
    assert list(results[["determinant of known(g)", "maximum", "cooks_distance"]]) == ["passed"] * 3


def test_it_passes_the_checks_where_a_fit_would_go_beyond_laplace():
    data = spec().data
    ones = (data.g % 2 == 0) ^ (data.index % 13 == 0)  # Most levels have one outcome throughout.
    binary = spec().replace(data=data.assign(y=ones), family="binomial")
    assert dg.check_model(binary, mcmc=False).loc["maximum", "result"] == "passed"


@pytest.mark.parametrize(
    ("member", "fault", "words"),
    [
        (
            "precision",
            lambda self, values, ops=None: self._precision._replace(log_determinant=0.0),
            "determinant of known.g.: .* discrepancy is {log_determinant:.3g},",
        ),
        (
            "links",
            property(lambda self: np.array(np.triu_indices(LEVELS, 1))[::-1]),
            "the earlier level first",
        ),
        ("level_variance", lambda self, values: 100.0, "level_variance of known"),
        ("root", lambda self, values, ops=None: [[abs(values[SD])]], "slopes of known"),
        ("root", lambda self, values, ops=None: [[values[SD] * True]], "symbols of known"),
    ],
)
def test_a_fault_in_its_structure_is_named(monkeypatch, member, fault, words):
    log_determinant = abs(np.linalg.slogdet(spec().relatedness)[1])
    monkeypatch.setattr(KnownCovariance, member, fault)
    with pytest.raises(dg.FitError, match=words.format(log_determinant=log_determinant)):
        dg.check_model(spec().replace(), mcmc="symbols" in words)
