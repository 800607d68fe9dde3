"""What is computed from the draws: LOO, DIC, predictive checks, effects and ArviZ's container."""

import numpy as np
from scipy import integrate, special, stats

from dualglm.mcmc.checks.pareto import smoothed_elpd
from dualglm.mcmc.libraries import array_statistics, import_quietly
from tests.helpers import cells_comparison, close, quick, sample_data, sample_spec, table


def test_loo_with_effects_is_within_half_a_unit_of_exact_refits():
    post = cells_comparison(True).fits["mcmc"]
    data = table("cells")
    z = np.linspace(-7, 7, 281)[:, None]
    exact = 0.0
    for row in data.itertuples():
        others = post.spec.replace(data=data.drop(index=row.Index))
        draws = quick(others, draws=500).draws.to_numpy()
        rates = np.exp(draws[:, :3] @ [1, row.tnf, row.ifn] + draws[:, 3] * z)
        chances = stats.poisson.pmf(row.y, rates).mean(axis=1)
        exact += np.log(integrate.trapezoid(chances * stats.norm.pdf(z[:, 0]), z[:, 0]))
    close([post.loo().elpd, -78.1], [exact] * 2, 0, 0.5)


def test_loo_from_a_subsample_is_within_its_stated_error():
    post = quick(sample_spec("poisson", data=sample_data("poisson", rows=600)), draws=250)
    some = post.loo(max_rows=100)
    assert 0 < abs(some.elpd - post.loo().elpd) < 4 * some.subsample_se


def test_deviance_draws_and_dic_follow_their_definitions():
    fit, post = cells_comparison().fits.values()
    data = table("cells")
    means = np.exp(post.draws.to_numpy() @ np.array([np.ones(16), data["tnf"], data["ifn"]]))
    shortfalls = stats.poisson.logpmf(data["y"], data["y"]) - stats.poisson.logpmf(data["y"], means)
    close(post.deviance_draws, 2 * shortfalls.sum(axis=1), 1e-9)
    close([post.p_dic, post.dic], [3, fit.aic], 0, 0.5)


def test_predictive_checks_catch_the_plain_model_and_pass_the_effects():
    plain, effects = (
        cells_comparison(on).fits["mcmc"].predictive_check()["p_value"]["dispersion"]
        for on in (False, True)
    )
    assert plain < 0.005 < 0.1 < effects < 0.9


def test_an_effects_posterior_equals_direct_integration():
    post = cells_comparison(True).fits["mcmc"]
    effect = np.linspace(-3, 3, 601)[:, None]
    draws = post.draws.iloc[::4]
    likelihood = stats.poisson.pmf(11, np.exp(draws["Intercept"].to_numpy() + effect))
    density = likelihood * stats.norm.pdf(effect, 0, draws["effect_sd"])
    weights = (density / density.sum(axis=0)).mean(axis=1)
    mean = weights @ effect[:, 0]
    ends = np.interp([0.025, 0.975], weights.cumsum(), effect[:, 0] + 0.005)
    close(
        post.observation_effects.iloc[0, :2],
        [mean, (weights @ (effect[:, 0] - mean) ** 2) ** 0.5],
        1e-4,
    )
    close(post.observation_effects.iloc[0, 2:], ends, 0, 0.03)


def test_idata_works_with_arvizs_own_functions():
    arviz = import_quietly("arviz")
    plain, effects = (cells_comparison(on).fits["mcmc"] for on in (False, True))
    names = ["beta[Intercept]", "beta[tnf]", "beta[ifn]", "effect_sd"]
    assert list(arviz.summary(effects.idata).index) == names
    loo = arviz.loo(effects.idata)
    close(loo.elpd_loo if hasattr(loo, "elpd_loo") else loo.elpd, effects.loo().elpd, 0, 0.1)
    assert arviz.compare({"plain": plain.idata, "effects": effects.idata}).index[0] == "effects"
    assert arviz.plot_trace(effects.idata) is not None
    replicates = effects.to_idata(posterior_predictive=True)["posterior_predictive"]["y"]
    assert replicates.shape == (4, 1_000, 16)
    assert np.all(np.diff(effects.interval(kind="hdi")) <= np.diff(effects.interval()) * 1.01)


def test_the_smoothing_is_arvizs():
    random = np.random.default_rng(0)
    logs = -random.uniform(0.05, 3, (30, 1)) * random.normal(size=(30, 1000)) ** 2 / 2
    weights, shapes = array_statistics().psislw(logs, axis=-1)
    elpd, found, _ = smoothed_elpd(logs)
    close(found, shapes, 1e-8)
    close(
        elpd, special.logsumexp(weights + logs, axis=1) - special.logsumexp(weights, axis=1), 1e-8
    )
