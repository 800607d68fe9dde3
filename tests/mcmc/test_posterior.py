import os
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import dualglm as dg
from dualglm.mcmc.diagnostics import Diagnostics
from dualglm.mcmc.libraries import array_statistics, import_quietly
from dualglm.mcmc.prior import AuxiliaryPrior
from tests.helpers import (
    cells,
    cells_comparison,
    close,
    codes,
    fitted,
    mcmc,
    noted,
    quick,
    sample_data,
    sample_spec,
    table,
    within_monte_carlo_error,
)

SAMPLERS = ["nutpie", "independence", "pymc"]


def healthy(post):
    worst = post.diagnostics
    return (
        post.divergences == 0 and worst["r_hat"].max() <= 1.01 and worst["ess_bulk"].min() >= 1_000
    )


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_a_poisson_rate_has_its_gamma_posterior(sampler):
    post = mcmc(
        dg.Spec("y ~ 1", {"y": [1, 0, 3, 1]}, family="poisson", priors="flat"),
        sampler=sampler,
        cores=1,
    )
    within_monte_carlo_error(
        post, "Intercept", special.digamma(5) - np.log(4), special.polygamma(1, 5) ** 0.5
    )


@pytest.mark.parametrize("sampler", SAMPLERS[:2])
def test_the_gaussian_intervals_are_the_t_intervals(sampler):
    spec = dg.Spec("weight ~ group", table("plants"))
    fit, post = dg.fit(spec), mcmc(spec, sampler=sampler)
    for name, (lower, upper) in fit.interval().iterrows():
        error = (0.025 * 0.975 / post.diagnostics["ess_tail"][name]) ** 0.5
        close(
            [np.mean(post.draws[name] < lower), np.mean(post.draws[name] > upper)],
            [0.025] * 2,
            0,
            4 * error,
        )
        within_monte_carlo_error(post, name, fit.coef[name], fit.se[name] * (9 / 7) ** 0.5)


@pytest.mark.parametrize("sampler", SAMPLERS[:2])
def test_a_posterior_against_a_wall_is_its_closed_form(sampler):
    data = {"g": list("aabb"), "y": [0, 0, 4, 7]}
    post = mcmc(
        dg.Spec("y ~ g - 1", data, family="poisson", link="identity", priors="flat"),
        sampler=sampler,
    )
    within_monte_carlo_error(post, "g[a]", 1 / 2, 1 / 2)
    within_monte_carlo_error(post, "g[b]", 12 / 2, 12**0.5 / 2)
    assert post.draws.min(axis=None) > 0


@pytest.mark.parametrize("sampler", SAMPLERS[:2])
def test_cells_with_bugs_priors_match_winbugs(sampler):
    """WinBUGS gave 3.354 ± 0.19, with a Monte Carlo error of 0.014, and 0.0150 and 0.0080."""
    post = mcmc(cells(observation_effects=True, priors="bugs"), sampler=sampler)
    close(post.coef / post.se, np.array([3.354, 0.0150, 0.0080]) / post.se, 0, 3 * 0.014 / 0.19)
    assert healthy(post)


@pytest.mark.parametrize(
    "spec",
    [
        lambda: dg.Spec("time ~ ag", table("leukaemia"), family="inverse_gaussian"),
        lambda: dg.Spec("y ~ hours", table("fissures"), family="poisson", link="identity"),
        lambda: sample_spec("poisson", observation_effects=True),
        lambda: sample_spec("poisson", formula="y ~ x + I(2 * x)", weights="n"),
        lambda: sample_spec("negative_binomial"),
        lambda: dg.Spec("died ~ factor(sex) * factor(race)", table("icu"), family="binomial"),
    ],
    ids=[
        "inverse_gaussian",
        "boundary",
        "needless_effects",
        "aliased_weighted",
        "negative_binomial",
        "separated",
    ],
)
def test_hard_posteriors_need_no_tuning(spec):
    assert healthy(mcmc(spec()))


def test_the_same_seed_gives_the_same_draws_on_any_number_of_cores():
    first = mcmc(cells(), seed=None)
    pd.testing.assert_frame_equal(
        mcmc(cells(), seed=first.seed, cores=1).draws, first.draws, check_exact=True
    )
    assert not mcmc(cells(), seed=first.seed + 1).draws.equals(first.draws)


def test_the_posterior_follows_a_change_of_units():
    data = sample_data("gaussian")
    first, second = (
        quick(sample_spec("gaussian", data=each))
        for each in (data, data.assign(x=data["x"] * 1e6 + 3e8, y=data["y"] * 1e6))
    )
    for name, factor in (("x", 1), ("g[T.b]", 1e6), ("dispersion", 1e12)):
        close(second.draws[name] / factor, first.draws[name], 1e-4, 1e-6)


def test_frequencies_give_the_posterior_and_loo_of_repeated_rows():
    data = table("cells").assign(times=[1, 2] * 8)
    short = quick(cells(family="negative_binomial").replace(data=data, frequencies="times"))
    long = quick(
        cells(family="negative_binomial").replace(data=data.loc[data.index.repeat(data["times"])])
    )
    close(short.draws, long.draws, 1e-4, 1e-7)
    with noted():
        close(
            [short.loo().elpd, short.loo().se, short.dic],
            [long.loo().elpd, long.loo().se, long.dic],
            1e-4,
        )


@pytest.mark.parametrize(
    ("text", "prior"),
    [
        ("normal(1, 0.3)", stats.norm(1, 0.3)),
        ("cauchy(0, 0.2)", stats.cauchy(0, 0.2)),
        ("student_t(3, -1, 0.5)", stats.t(3, -1, 0.5)),
    ],
)
def test_a_named_prior_is_on_the_users_scale(text, prior):
    x = np.array([10.0, 20, 30])
    y = np.array([1, 3, 2])
    grid = np.linspace(-0.4, 0.2, 6_001)
    weights = prior.pdf(grid * 30) * np.exp(
        stats.poisson.logpmf(y, np.exp(np.outer(grid, x))).sum(axis=1)
    )
    mean = np.average(grid * 30, weights=weights)
    post = mcmc(dg.Spec("y ~ x - 1", {"x": x / 30, "y": y}, family="poisson", priors={"x": text}))
    within_monte_carlo_error(
        post, "x", mean, np.average((grid * 30 - mean) ** 2, weights=weights) ** 0.5
    )


def test_the_vague_and_weak_priors_are_as_documented():
    from dualglm.mcmc.posterior import Posterior

    data = table("cells")
    x = np.column_stack([np.ones(16), data["tnf"], data["ifn"]])

    def moments(priors):
        spec = cells(priors=priors)
        prior = Posterior.of(spec).prior.coefficients
        root = spec._coordinates.to_user @ np.linalg.inv(prior.rows)
        return root @ prior.centres, root @ root.T

    mean, covariance = moments("vague")
    close(mean, [np.log(data["y"].mean()), 0, 0], 1e-8, 1e-12)
    close(covariance, 100 * np.linalg.inv(x.T @ x / 16), 1e-8, 1e-12)
    close(np.diag(moments("weak")[1])[1:], (2.5 / x.std(axis=0)[1:]) ** 2)
    close(np.diag(moments({"tnf": "normal(0, 2)"})[1]), [covariance[0, 0], 4, covariance[2, 2]])


@pytest.mark.parametrize(
    ("prior", "known"),
    [
        (AuxiliaryPrior("half_normal", (2.5,), -0.5), stats.halfnorm(scale=2.5)),
        (AuxiliaryPrior("gamma", (2.0, 3.0), -2.0), stats.gamma(2, scale=1 / 3)),
        (AuxiliaryPrior("lognormal", (1.0, 0.6), 0.5), stats.lognorm(0.6, scale=np.e)),
        (AuxiliaryPrior("half_student_t", (4.0, 2.0)), stats.t(4, scale=2)),
        (AuxiliaryPrior("half_cauchy", (2.0,)), stats.halfcauchy(scale=2)),
        (AuxiliaryPrior("exponential", (2.0,)), stats.expon(scale=0.5)),
        (AuxiliaryPrior("inverse_gamma", (2.0, 3.0)), stats.invgamma(2, scale=3)),
    ],
)
def test_auxiliary_priors_are_scipys_with_the_jacobian(prior, known):
    free = np.linspace(-2, 2, 5)
    assert (
        np.ptp(
            prior.log_density(free)
            - known.logpdf(np.exp(prior.exponent * free))
            - prior.exponent * free
        )
        < 1e-10
    )


def test_the_quasi_posterior_is_labelled_and_as_wide_as_the_quasi_errors():
    spec = cells(family="quasipoisson")
    post = quick(spec)
    close(post.se, fitted(spec).se, 0.06)
    assert "Quasi-posterior" in str(post)
    assert np.isnan(post.dic)


def test_a_prior_that_decides_the_answer_is_noted_and_a_flat_one_refused():
    separated = dg.Spec(
        "y ~ x", {"x": [-2, -1, 1, 2, 0, 0], "y": [0, 0, 1, 1, 0, 1]}, family="binomial"
    )
    levels_off = dg.Spec(
        "time ~ ag", table("leukaemia").iloc[::3], family="inverse_gaussian", link="log"
    )
    for spec in (separated, levels_off):
        assert "prior_sensitive" in codes(mcmc(spec, draws=50))
        with pytest.raises(dg.FitError, match="improper"):
            mcmc(spec.replace(priors="flat"))
    assert not {"prior_sensitive", "separation"} & set(
        codes(mcmc(separated.replace(priors="weak")))
    )


@pytest.mark.parametrize(("memory", "length"), [(-0.4, 1_000), (0.0, 31), (0.9, 501), (0.999, 200)])
def test_r_hat_and_the_bulk_ess_are_arvizs(memory, length):
    from scipy.signal import lfilter

    draws = lfilter(
        [1], [1, -memory], np.random.default_rng(0).standard_t(5, (6, 4, length))
    ).round(1)
    ours = Diagnostics(draws)
    theirs = array_statistics()
    axes = {"chain_axis": 1, "draw_axis": 2}
    close(
        [ours.r_hat, ours.ess_bulk], [theirs.rhat(draws, **axes), theirs.ess(draws, **axes)], 1e-10
    )


def test_too_few_draws_are_noted():
    with pytest.warns(dg.DualGLMWarning, match="low_ess|high_rhat"):
        post = dg.fit(
            cells(family="quasipoisson"), method="mcmc", draws=30, seed=1, sampler="independence"
        )
    assert "low_ess" in codes(post)
    assert len(post.draws) == 120


def test_divergences_are_repaired_and_the_repair_reported():
    post = mcmc(dg.Spec("y ~ 1", {"y": [0, 1]}, family="poisson"), target_accept=0.2)
    assert codes(post) == ["repaired"]
    assert post.divergences == 0


def test_the_independence_sampler_declines_a_posterior_that_it_cannot_match():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(45, 41))).add_prefix("x")
    with pytest.raises(dg.FitError, match="NUTS"):
        quick(dg.Spec("I(x0 > 0) ~ .", data, family="binomial"))


def test_loo_with_effects_is_within_half_a_unit_of_exact_refits():
    post = cells_comparison(True).fits["mcmc"]
    data = table("cells")
    z = np.linspace(-7, 7, 281)[:, None]
    exact = 0.0
    for row in data.itertuples():
        draws = quick(
            post.spec.replace(data=data.drop(index=row.Index)), draws=500
        ).draws.to_numpy()
        rates = np.exp(draws[:, :3] @ [1, row.tnf, row.ifn] + draws[:, 3] * z)
        exact += np.log(
            integrate.trapezoid(
                stats.poisson.pmf(row.y, rates).mean(axis=1) * stats.norm.pdf(z[:, 0]), z[:, 0]
            )
        )
    close([post.loo().elpd, -78.1], [exact] * 2, 0, 0.5)


def test_loo_from_a_subsample_is_within_its_stated_error():
    post = quick(sample_spec("poisson", data=sample_data("poisson", rows=600)), draws=250)
    some = post.loo(max_rows=100)
    assert 0 < abs(some.elpd - post.loo().elpd) < 4 * some.subsample_se


def test_deviance_draws_and_dic_follow_their_definitions():
    fit, post = cells_comparison().fits.values()
    data = table("cells")
    means = np.exp(post.draws.to_numpy() @ np.array([np.ones(16), data["tnf"], data["ifn"]]))
    close(
        post.deviance_draws,
        2
        * (stats.poisson.logpmf(data["y"], data["y"]) - stats.poisson.logpmf(data["y"], means)).sum(
            axis=1
        ),
        1e-9,
    )
    close([post.p_dic, post.dic], [3, fit.aic], 0, 0.5)


def test_predictive_checks_catch_the_plain_model_and_pass_the_effects():
    plain, effects = (
        cells_comparison(on).fits["mcmc"].predictive_check()["p_value"]["dispersion"]
        for on in (False, True)
    )
    assert plain < 0.005 < 0.1 < effects < 0.9


def test_power_scaling_picks_out_a_prior_in_conflict():
    table_ = quick(cells(priors={"tnf": "normal(0.005, 0.0005)"})).sensitivity()
    assert table_["diagnosis"]["tnf"] == "prior-data conflict"
    assert cells_comparison().fits["mcmc"].sensitivity()["prior"].max() < 0.01


def test_an_effects_posterior_equals_direct_integration():
    post = cells_comparison(True).fits["mcmc"]
    effect = np.linspace(-3, 3, 601)[:, None]
    draws = post.draws.iloc[::4]
    density = stats.poisson.pmf(
        11, np.exp(draws["Intercept"].to_numpy() + effect)
    ) * stats.norm.pdf(effect, 0, draws["effect_sd"])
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
    assert list(arviz.summary(effects.idata).index) == [
        "beta[Intercept]",
        "beta[tnf]",
        "beta[ifn]",
        "effect_sd",
    ]
    loo = arviz.loo(effects.idata)
    close(loo.elpd_loo if hasattr(loo, "elpd_loo") else loo.elpd, effects.loo().elpd, 0, 0.1)
    assert arviz.compare({"plain": plain.idata, "effects": effects.idata}).index[0] == "effects"
    assert arviz.plot_trace(effects.idata) is not None
    assert effects.to_idata(posterior_predictive=True)["posterior_predictive"]["y"].shape == (
        4,
        1_000,
        16,
    )
    assert np.all(np.diff(effects.interval(kind="hdi")) <= np.diff(effects.interval()) * 1.01)


def run_python(code, **environment):
    return subprocess.Popen(
        [sys.executable, "-c", code],
        stdout=subprocess.PIPE,
        text=True,
        env={**os.environ, **environment},
    )


def test_a_new_process_reuses_the_compiled_code_on_data_of_another_size():
    mcmc(cells())
    code = """
import dualglm as dg, dualglm.mcmc.compiled
dualglm.mcmc.compiled._compile_graph = None
print(len(dg.fit(dg.Spec('y ~ 1', {'y': [3, 4]}, family='poisson'), 'mcmc').draws))
"""
    assert run_python(code).communicate(timeout=300)[0].strip() == "4000"


def test_compiled_code_that_disagrees_with_numpy_is_not_used(monkeypatch):
    from dualglm.mcmc import compiled
    from dualglm.mcmc.graph import Structure

    poisson = compiled._compiled_density(Structure(cells()._family, False), True)
    monkeypatch.setattr(compiled, "_compiled_density", lambda *_: poisson)
    with pytest.raises(dg.FitError, match="cannot be trusted"):
        mcmc(cells(family="exponential"))


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("sampler", ["nutpie", "pymc"])
def test_ctrl_c_raises_and_returns_no_fit(sampler):
    code = f"""
import signal, threading, dualglm as dg
signal.signal(signal.SIGINT, signal.default_int_handler)
spec = dg.Spec('y ~ 1', {{'y': [3, 4]}}, family='poisson')
options = dict(sampler={sampler!r}, cores=1, chains=2)
dg.fit(spec, 'mcmc', **options)
threading.Timer(3, print, ['sampling'], dict(flush=True)).start()
try:
    dg.fit(spec, 'mcmc', tune=5_000_000, **options)
except KeyboardInterrupt:
    print('interrupted')
"""
    with run_python(code) as process:
        try:
            assert process.stdout.readline().strip() == "sampling"
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=120)[0].strip() == "interrupted"
        finally:
            process.kill()
