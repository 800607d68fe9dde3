"""Group terms on Dask, held to the same model in memory and to integrals on a grid."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import dualglm as dg
from dualglm.mcmc.density.collapsed import Integral
from dualglm.model.spec import model_of
from dualglm.results.uncertainty.parameters import Parameters
from tests.helpers import close, fitted, noted

GRID = np.linspace(-7, 7, 701)
LOG_WEIGHTS = stats.norm.logpdf(GRID) + np.log(GRID[1] - GRID[0])


@pytest.fixture(autouse=True)
def _one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture(scope="module")
def data():
    """Every group is spread over all the partitions. One has no weight, and one row has a gap."""
    random = np.random.default_rng(0)
    inner = random.integers(40, size=500)
    x = random.normal(size=500)
    eta = 0.3 * x + random.normal(0, 0.5, 40)[inner] + random.normal(0, 0.6, 10)[inner // 4]
    eta += x * random.normal(0, 0.4, 40)[inner]
    return pd.DataFrame(
        {
            "inner": inner,
            "outer": [f"site {each}" for each in inner // 4],
            "other": random.integers(5, size=500),
            "x": np.where(np.arange(500) == 5, np.nan, x),
            "g": random.choice(list("uvw"), 500),
            "w": random.integers(1, 3, 500) * (inner != 7),
            "y": eta + random.normal(size=500),
            "count": random.poisson(np.exp(eta)),
        }
    )


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + g + (1 + x | inner) + (1 | outer)", {"weights": "w"}),
        ("count ~ x + g + (1 | inner)", {"family": "poisson"}),
        ("count ~ x + g + (1 | outer/inner)", {"family": "poisson", "frequencies": "w"}),
    ],
)
def test_the_fit_equals_that_in_memory(data, formula, options):
    parted, whole = (
        fitted(dg.Spec(formula, x, **options)) for x in (dd.from_pandas(data, 3), data)
    )
    assert parted.notes == whole.notes
    close(parted.loglik, whole.loglik, 1e-9)
    for question in (
        lambda f: f.summary().assign(df=lambda table: 1 / table["df"]),
        lambda f: f.auxiliary,
        lambda f: f.predict(data[:4]),
        lambda f: f.means("g"),
        lambda f: f.pairwise("g", measure="difference"),
    ):
        with noted():
            np.testing.assert_allclose(question(parted), question(whole), 1e-4, 1e-6)
    effects = whole.group_effects
    gaps = (parted.group_effects - effects).div(effects["se"], axis=0)
    assert np.abs(gaps.to_numpy()).max() < 1e-3
    close(parted.leverage.compute(), whole.leverage, 1e-6, gaps=True)


def test_a_saved_fit_needs_no_rows_to_print_or_to_predict_for_its_groups(data, tmp_path):
    fit = fitted(dg.Spec("count ~ x + (1 | inner)", dd.from_pandas(data, 2), family="poisson"))
    fit.save(tmp_path / "fit.dualglm")
    with noted():
        loaded = dg.load(tmp_path / "fit.dualglm")
    close(loaded.predict(data[:4]), fit.predict(data[:4]), 1e-10)
    close(loaded.group_effects, fit.group_effects, 1e-10)
    assert str(loaded) == str(fit)


def test_compare_agrees_with_hmc_in_memory(data):
    formula = "count ~ x + (1 | inner)"
    with noted():
        report = dg.compare(
            dg.Spec(formula, dd.from_pandas(data, 2), family="poisson"), seed=1, draws=500
        )
        whole = dg.fit(dg.Spec(formula, data, family="poisson"), "mcmc", seed=1)
    errors = np.hypot(report.table["mcse"], whole.diagnostics["mcse"])
    assert np.all(np.abs(report.table["post_mean"] - whole.draws.mean()) < 4 * errors)
    ours, theirs = report.fits["mcmc"].group_effects, whole.group_effects
    assert np.all(np.abs(ours["estimate"] - theirs["estimate"]) < 0.15 * theirs["se"])
    close(ours["se"], theirs["se"], 0.12)
    assert "integrated out by quadrature" in " ".join(str(report.fits["mcmc"]).split())


@pytest.mark.parametrize("seed", range(4))
def test_the_sd_of_three_groups_keeps_its_long_tail(seed):
    """Under a flat prior on the mean, the likelihood of the sd is that of the groups' means."""
    random = np.random.default_rng(0)
    groups = np.repeat(range(3), 40)
    y = 100 + np.array([-1.0, 0.2, 1.0])[groups] + random.normal(0, 0.1, 120)
    parts = dd.from_pandas(pd.DataFrame({"y": y, "g": groups}), 1)
    with noted():
        post = dg.fit(dg.Spec("y ~ (1 | g)", parts), "mcmc", seed=seed)
    sds = np.geomspace(0.05, 2_000, 4_000)
    variances = sds**2 + 0.1**2 / 40
    squares = 3 * y.reshape(3, 40).mean(axis=1).var()
    mass = sds * stats.halfnorm.pdf(sds, scale=250) * np.exp(-squares / 2 / variances) / variances
    limit = np.interp(0.975, mass.cumsum() / mass.sum(), sds)
    beyond = np.mean(post.draws["sd(Intercept|g)"] > limit)
    assert abs(beyond - 0.025) < 3 * np.sqrt(0.025 * 0.975 / 800)


def _binary_pairs(inner_in_outer, outer_count):
    """Return a model of nested pairs, and values with an intercept of −1 and sds of 1.5."""
    random = np.random.default_rng(2)
    inner = np.arange(2 * inner_in_outer * outer_count) // 2
    outer = inner // inner_in_outer
    eta = random.normal(-1, 1.5, inner.max() + 1)[inner] + random.normal(0, 1.5, outer_count)[outer]
    table = pd.DataFrame({"a": inner, "b": outer, "y": 1 * (random.logistic(size=len(eta)) < eta)})
    model = model_of(dg.Spec("y ~ (1 | a) + (1 | b)", dd.from_pandas(table, 2), family="binomial"))
    vector = np.r_[model.coefficients.from_user @ [-1.0], np.log([1.5, 1.5])]
    successes = table.groupby(["b", "a"])["y"].sum().to_numpy().reshape(outer_count, -1)
    return model, Parameters(model.likelihood, model.layout, vector[:, None]), successes


def _on_the_grid(successes):
    """Return outer levels × grid: the log joint density of each one's rows and its effect."""
    eta = -1 + 1.5 * (GRID[:, None] + GRID)
    logs = (k * eta - 2 * np.logaddexp(0, eta) + LOG_WEIGHTS for k in range(3))
    by_count = np.array([special.logsumexp(each, axis=1) for each in logs])
    return by_count[successes].sum(axis=1) + LOG_WEIGHTS


@pytest.mark.parametrize("inner_in_outer", [3, 1_500])
def test_nested_quadrature_equals_the_integral_on_a_grid(inner_in_outer):
    """In a large outer group, the effect's mean is many sds from the joint mode."""
    model, values, successes = _binary_pairs(inner_in_outer, 4)
    expected = special.logsumexp(_on_the_grid(successes), axis=1).sum()
    close(Integral.of(model).densities(values, 11), [expected], 2e-5)


def test_the_effects_are_drawn_from_their_skewed_distribution():
    model, values, successes = _binary_pairs(3, 4)
    draws = Integral.of(model).effect_draws(values.take(np.zeros(4_000, int)), seed=1)["b"]
    means = special.softmax(_on_the_grid(successes), axis=1) @ (1.5 * GRID)
    assert np.all(np.abs(draws.mean(axis=1) - means) < 4 * draws.std(axis=1) / 4_000**0.5)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ (1 | inner) + (1 | other)", "'inner' and 'other' are crossed"),
        ("y ~ s(x) + (1 | inner)", "beside group terms needs the data in memory"),
        ("y ~ ar1(inner)", "needs the data in memory"),
        ("y ~ outer + (1 | outer)", "already fit each level"),
    ],
)
def test_what_is_no_sum_over_partitions_or_not_identified_is_refused(data, formula, message):
    with pytest.raises(dg.DualGLMError, match=message):
        dg.Spec(formula, dd.from_pandas(data, 3))


def test_what_needs_all_the_groups_at_once_is_refused(data):
    parts = dd.from_pandas(data, 2)
    with pytest.raises(dg.SpecError, match="in partitions on Dask"):
        fitted(dg.Spec("y ~ (1 | inner)", parts)).robust(cluster="outer")
    with pytest.raises(dg.SpecError, match="over the limit of 4"):
        dg.fit(dg.Spec("count ~ (g + x | inner) + (1 | outer)", parts, family="poisson"), "mcmc")
