"""Each likelihood sums to one, is right far into its tails, and has its gradient as its score."""

from dataclasses import replace

import mpmath as mp
import numpy as np
import pytest
from scipy import integrate

import dualglm as dg
from dualglm.model.ops import log_rising_slopes
from dualglm.model.outcomes import Outcomes
from dualglm.model.spec import model_of
from tests.helpers import close

mp.mp.dps = 60
COUNTS, POSITIVE = [0, 1, 2, 3, 7, 4], [0.2, 0.5, 0.9, 0.7, 0.1, 0.6]


def expit(x):
    return 1 / (1 + mp.exp(-x))


def poisson(y, eta):
    return mp.exp(y * eta - mp.exp(eta)) / mp.factorial(y)


def negative_binomial(y, eta, log_theta):
    theta = mp.exp(log_theta)
    return (
        mp.rf(theta, y)
        / mp.factorial(y)
        * expit(eta - log_theta) ** y
        * expit(log_theta - eta) ** theta
    )


def truncated(y, eta, log_theta):
    log_zero = -mp.exp(log_theta) * mp.log1p(mp.exp(eta - log_theta))
    return negative_binomial(y, eta, log_theta) / -mp.expm1(log_zero)


def gamma(y, shape, scale):
    return (y / scale) ** shape * mp.exp(-y / scale) / (y * mp.gamma(shape))


def tweedie(y, eta, log_phi, p):
    rate, scale = (
        mp.exp((2 - p) * eta - log_phi) / (2 - p),
        (p - 1) * mp.exp(log_phi + (p - 1) * eta),
    )
    if not y:
        return mp.exp(-rate)
    return mp.fsum(
        poisson(j, mp.log(rate)) * gamma(y, j * (2 - p) / (p - 1), scale) for j in range(1, 150)
    )


def beta(y, eta, log_precision):
    a, b = (mp.exp(log_precision) * expit(side * eta) for side in (1, -1))
    return y ** (a - 1) * (1 - y) ** (b - 1) / mp.beta(a, b)


def ordinal(y, eta, gap):
    lower, upper = [(-mp.inf, 0), (0, gap), (gap, mp.inf)][int(y)]
    return expit(upper - eta) - expit(lower - eta)


CASES = {
    "nb1": (
        {"family": "negative_binomial_1"},
        COUNTS,
        lambda y, eta, t: negative_binomial(y, eta, eta - t),
    ),
    "truncated": ({"family": "truncated_negative_binomial"}, COUNTS[1:], truncated),
    "inflated": (
        {"family": "poisson", "zero_inflation": True},
        COUNTS,
        lambda y, eta, z: expit(z) * (y == 0) + expit(-z) * poisson(y, eta),
    ),
    "inflated nb": (
        {"family": "negative_binomial", "zero_inflation": True},
        COUNTS,
        lambda y, eta, t, z: expit(z) * (y == 0) + expit(-z) * negative_binomial(y, eta, t),
    ),
    "hurdle nb": (
        {"family": "negative_binomial", "hurdle": True},
        COUNTS,
        lambda y, eta, t, z: expit(-z) * truncated(y, eta, t) if y else expit(z),
    ),
    "hurdle gamma": (
        {"family": "gamma", "link": "log", "hurdle": True},
        [0, *POSITIVE],
        lambda y, eta, t, z: expit(-z) * gamma(y, mp.exp(-t), mp.exp(eta + t)) if y else expit(z),
    ),
    "tweedie": (
        {"family": "tweedie"},
        [0, 0.01, 0.5, 3, 40],
        lambda y, eta, t, p: tweedie(y, eta, t, 1 + expit(p)),
    ),
    "tweedie(1.3)": (
        {"family": "tweedie(1.3)"},
        [0, 0.01, 0.5, 3, 40],
        lambda y, eta, t: tweedie(y, eta, t, mp.mpf("1.3")),
    ),
    "beta": ({"family": "beta"}, POSITIVE, beta),
    "lognormal": (
        {"family": "lognormal"},
        POSITIVE,
        lambda y, eta, t: mp.npdf(mp.log(y), eta, mp.exp(t / 2)) / y,
    ),
    "weibull": (
        {"family": "weibull"},
        POSITIVE,
        lambda y, eta, t: mp.exp(t) * (z := (y / mp.exp(eta)) ** mp.exp(t)) * mp.exp(-z) / y,
    ),
    "ordinal": ({"family": "ordinal"}, [0, 1, 2], ordinal),
    "multinomial": (
        {"family": "multinomial"},
        [0, 1, 2],
        lambda y, a, b: mp.exp([0, a, b][int(y)]) / (1 + mp.exp(a) + mp.exp(b)),
    ),
}


def likelihood_of(options, y):
    return model_of(dg.Spec("y ~ 1", {"y": y}, **options)).likelihood


def etas_of(likelihood, eta, size):
    own = dict(zip((each.name for each in likelihood.parameters), (eta, 0.4, -0.7), strict=False))
    return {name: np.full(size, value) for name, value in own.items()}


def check_derivatives(likelihood, rows, etas, rtol=1e-5):
    found = likelihood.derivatives(rows, etas)
    close(found.value, likelihood.log_density(rows, etas), 1e-10, 1e-12)
    for name in etas:
        below, above = (
            likelihood.scores(rows, {**etas, name: etas[name] + h}) for h in (-1e-5, 1e-5)
        )
        close(found.scores[name], (above[0] - below[0]) / 2e-5, rtol, 1e-7)
        for other in etas:
            close(
                found.between(name, other) + 0 * rows.y,
                (below[1][other] - above[1][other]) / 2e-5,
                rtol,
                1e-6,
            )
    close(
        likelihood.mean_derivatives(rows, etas).information["mean", "mean"],
        found.between("mean", "mean"),
        rtol,
        1e-7,
    )


@pytest.mark.parametrize("name", CASES)
def test_the_likelihood_and_its_derivatives(name):
    options, y, exact = CASES[name]
    likelihood, rows = likelihood_of(options, y), Outcomes(np.array(y, float))
    for eta in (-30.0, -3.0, 0.5, 6.0, 30.0):
        etas = etas_of(likelihood, eta, len(y))
        want = [mp.log(exact(mp.mpf(each), *(mp.mpf(x[0]) for x in etas.values()))) for each in y]
        close(likelihood.log_likelihood(rows, etas), want, 1e-9, 1e-12)
    for eta in (-2.0, 1.0):
        check_derivatives(
            likelihood,
            replace(rows, weights=np.linspace(0.5, 2, len(y))),
            etas_of(likelihood, eta, len(y)),
        )


@pytest.mark.parametrize("name", CASES)
def test_the_distribution_sums_to_one_and_has_its_mean_tails_and_draws(name):
    options, seen, _ = CASES[name]
    likelihood = likelihood_of(options, seen)
    family, least = likelihood.family, min(seen)
    if family.discrete:
        y = np.arange(least, 3 if family.is_categorical else 300.0, dtype=float)
        widths = np.ones(len(y))
    else:
        t = np.linspace(-40, 30 if name == "beta" else 12, 20_001)
        y = 1 / (1 + np.exp(-t)) if name == "beta" else np.exp(t)
        widths = y * (1 - y * (name == "beta")) * (t[1] - t[0])
        y, widths = (np.r_[0, y], np.r_[1, widths]) if least == 0 else (y, widths)
    masses = (
        np.exp(likelihood.log_likelihood(Outcomes(y), etas_of(likelihood, 0.3, len(y)))) * widths
    )
    etas, point = etas_of(likelihood, 0.3, 1), Outcomes(np.array([1.0 if family.discrete else 0.4]))
    mean, variance = masses @ y, masses @ (y - masses @ y) ** 2
    close([masses.sum(), likelihood.mean(etas)[0]], [1, mean], 1e-6)
    if not family.is_categorical:
        close(likelihood.variance(point, etas), variance, 1e-5)
    close(
        np.ravel(likelihood.tails(point, etas)),
        [masses[y < point.y].sum(), masses[y > point.y].sum()],
        0,
        1e-9 if family.discrete else 1e-3,
    )
    draws = likelihood.sample(
        Outcomes(np.zeros(20_000)), etas_of(likelihood, 0.3, 20_000), np.random.default_rng(0)
    )
    assert abs(draws.mean() - mean) < 4 * (variance / 20_000) ** 0.5
    assert abs(np.mean(draws < point.y) - masses[y < point.y].sum()) < 0.015


@pytest.mark.parametrize(
    ("family", "below", "above"),
    [
        (
            "gaussian",
            lambda y, eta: mp.ncdf((y - eta) / mp.exp(0.2)),
            lambda y, eta: mp.ncdf((eta - y) / mp.exp(0.2)),
        ),
        (
            "gamma",
            lambda y, eta: mp.gammainc(mp.exp(-0.4), 0, y * mp.exp(-eta - 0.4), regularized=True),
            lambda y, eta: mp.gammainc(mp.exp(-0.4), y * mp.exp(-eta - 0.4), regularized=True),
        ),
        (
            "weibull",
            lambda y, eta: -mp.expm1(-((y / mp.exp(eta)) ** mp.exp(0.4))),
            lambda y, eta: mp.exp(-((y / mp.exp(eta)) ** mp.exp(0.4))),
        ),
    ],
)
def test_a_censored_row_has_its_tails_chance(family, below, above):
    link = "log" if family == "gamma" else None
    likelihood = likelihood_of(
        {"family": family, "link": link, "censored": {"right": "y > 0.8"}}, POSITIVE
    )
    rows = Outcomes(np.full(3, 0.7), censoring=np.array([-1.0, 1.0, 0.0]))
    for eta in (-60.0, -9.0, 0.5, 60.0, 950.0 if family == "gaussian" else 300.0):
        with np.errstate(all="ignore"):
            got = likelihood.log_likelihood(rows, etas_of(likelihood, eta, 3))[:2]
        close(got, [mp.log(tail(mp.mpf(0.7), mp.mpf(eta))) for tail in (below, above)], 1e-9, 1e-14)
    check_derivatives(likelihood, rows, etas_of(likelihood, 0.2, 3), 1e-4)


def test_a_gamma_tail_that_underflows_on_either_side():
    likelihood = likelihood_of(
        {"family": "gamma", "link": "log", "censored": {"right": "y > 0.8"}}, POSITIVE
    )
    rows = Outcomes(np.array([0.5, 1.8]), censoring=np.array([-1.0, 1.0]))
    with np.errstate(all="ignore"):
        got = likelihood.log_likelihood(rows, {"mean": np.zeros(2), "dispersion": np.log(1 / 5000)})
    close(
        got,
        [
            mp.log(mp.gammainc(5000, *ends, regularized=True))
            for ends in ((0, 2500), (9000, mp.inf))
        ],
        1e-9,
    )


def test_the_tweedie_series_holds_where_its_terms_are_many():
    likelihood = likelihood_of({"family": "tweedie"}, [0, 1.0])
    etas = {"mean": 0.0, "dispersion": np.log(1e-4), "power": 0.0}
    y = np.linspace(0.9, 1.1, 2001)
    close(integrate.trapezoid(np.exp(likelihood.log_likelihood(Outcomes(y), etas)), y), 1, 1e-8)


def test_the_slopes_of_a_rising_factorial_vanish_at_an_enormous_size():
    slopes = log_rising_slopes(np.array([7.0]), np.array([1e200]))
    assert np.abs(slopes).max() < 1e-12
