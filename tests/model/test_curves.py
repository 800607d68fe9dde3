"""What s() and ridge() accept and refuse, and how they work with everything else."""

import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import dualglm as dg
from dualglm.mcmc.density.laplace import laplace_geometry
from dualglm.mcmc.density.posterior import Posterior
from dualglm.mcmc.density.target import Target
from dualglm.model.data.rows import Rows
from tests.helpers import close, codes, mcmc, mle, noted, printed_rows, shows, words


def sample(rows=160, seed=0):
    random = np.random.default_rng(seed)
    data = pd.DataFrame(random.uniform(size=(rows, 2)), columns=["x", "z"])
    data = data.assign(w=random.normal(size=rows), g=random.choice(list("pq"), rows))
    data["site"] = np.arange(rows) % 8
    eta = np.sin(6 * data["x"]) + 0.3 * data["w"] + random.normal(0, 0.3, 8)[data["site"]]
    return data.assign(y=random.normal(eta, 0.4), count=random.poisson(np.exp(1 + eta)))


DATA = sample()


@cache
def counts(terms="g + w + s(x)"):
    return mle(f"count ~ {terms}", DATA, family="poisson")


@cache
def posterior():
    return mcmc(counts("g + s(x, k=6) + ridge(w + z)").spec, draws=150)


def test_units_and_origins_change_nothing():
    fit = mle("y ~ s(x) + ridge(w + z)", DATA)
    moved = DATA.assign(x=2000 + 1e-3 * DATA["x"], w=1e6 * DATA["w"] - 7, y=1e8 * DATA["y"])

    other = mle("y ~ s(x) + ridge(w + z)", moved)

    close(other.predict() / 1e8, fit.predict(), 1e-4, 1e-6)
    close(other.smooths, fit.smooths, 1e-4, 1e-12)
    close(other.ridge_coefficients.loc["w"] / 100, fit.ridge_coefficients.loc["w"], 1e-4)


def test_frequencies_are_repeated_rows():
    data = DATA.assign(times=np.arange(len(DATA)) % 3)
    formula = "count ~ s(x, by=g) + ridge(w + z)"

    fit = mle(formula, data, family="poisson", frequencies="times")

    repeated = mle(formula, data.loc[data.index.repeat(data["times"])], family="poisson")
    close(fit.predict(DATA), repeated.predict(DATA), 1e-4)
    close([*fit.auxiliary, fit.loglik], [*repeated.auxiliary, repeated.loglik], 1e-4)


def test_a_curve_is_straight_beyond_the_data_and_a_cycle_repeats():
    beyond = mle("y ~ s(x)", DATA).predict({"x": [1.0, 2.0, 3.0]})["estimate"]
    cycle = mle("y ~ s(x, period=1)", DATA).predict({"x": [0.3, 5.3, -0.7]})

    close(beyond[2] - beyond[1], beyond[1] - beyond[0])
    close(cycle[1:], [cycle.iloc[0]] * 2)


def test_knots_are_added_for_a_curve_with_many_turns():
    data = sample(400)
    truth = np.sin(60 * data["x"])
    noise = 0.3 * np.random.default_rng(1).normal(size=400)

    fit = mle("y ~ w + s(x) + s(z)", data.assign(y=truth + 50 * data["w"] + noise))

    edf, most = fit.smooths[["edf", "max_df"]].to_numpy().T
    assert 30 < edf[0] < 0.8 * most[0]
    assert most[1] == 19
    assert np.std(fit.fitted - truth - 50 * data["w"]) < 0.15


def test_one_far_value_does_not_flatten_the_rest_of_the_curve():
    data = DATA.assign(x=DATA["x"].mask(DATA.index == 0, 1e6))

    fit = mle("y ~ s(x)", data)

    close(fit.fitted[1:], mle("y ~ s(x)", DATA[1:]).fitted, 0, 0.1)


@pytest.mark.parametrize("is_noiseless", [False, True])
def test_a_ridge_with_more_columns_than_rows_is_the_mixed_model(is_noiseless):
    random = np.random.default_rng(0)
    x = pd.DataFrame(random.normal(size=(40, 90))).add_prefix("v")
    leading = np.linalg.svd(x - x.mean())[0][:, :8].sum(axis=1)
    y = x.sum(axis=1) / 6 + random.normal(size=40) + 30 * is_noiseless * leading

    fit = mle("y ~ ridge(.)", x.assign(y=y))

    z = ((x - x.mean()) / x.std()).to_numpy()
    dispersion, sd = fit.auxiliary
    effects = z.T @ np.linalg.pinv(z @ z.T + dispersion / sd**2 * np.eye(40)) @ (y - y.mean())
    close(fit.ridge_coefficients["estimate"], effects / x.std(), 0, 1e-3 * sd)
    assert ("boundary" in codes(fit)) == (dispersion == 0) == is_noiseless
    assert fit.smooths["p_value"].notna().all()


def test_derived_quantities_follow_the_curve_for_any_groups():
    fit = counts("g + s(x) + (1|site)")
    grid = pd.DataFrame({"x": [0.25, 0.75], "g": "p", "site": 0})

    etas = [fit.predict(grid, scale="link", groups=each) for each in ("fitted", "new", "zero")]

    rises = [each["estimate"].diff()[1] for each in etas]
    close(rises, [rises[0]] * 3)
    assert rises[0] < -1
    ahead, behind = (fit.predict(DATA.assign(x=DATA["x"] + h), groups="new") for h in (1e-5, -1e-5))
    close(fit.slopes("x")["estimate"], (ahead - behind)["estimate"].mean() / 2e-5, 1e-3)


@pytest.mark.parametrize("fit", [counts, posterior])
def test_simulation_keeps_the_curve(fit):
    rows = fit().predict()

    draws = fit().simulate(400, seed=1)

    errors = np.sqrt((rows["estimate"] + rows["se"] ** 2) / 400)
    assert np.all(np.abs(draws.mean(axis=1) - rows["estimate"]) < 5 * errors)


@pytest.mark.parametrize("fit", [counts, lambda: counts("g + s(x) + (1|site)"), posterior])
def test_a_saved_fit_gives_the_same_curves(fit, tmp_path):
    fit().save(tmp_path / "fit")

    loaded = dg.load(tmp_path / "fit")

    close(loaded.predict(DATA), fit().predict(DATA), 1e-6)
    close(loaded.means("g"), fit().means("g"), 1e-6)
    close(loaded.smooths, fit().smooths)


def test_partitions_give_the_same_fit_and_are_never_gathered(monkeypatch, tmp_path):
    frames = pytest.importorskip("dask.dataframe")
    fit = counts("g + s(x) + ridge(w + z)")
    want = [fit.predict(DATA), fit.smooths, fit.loglik, fit.leverage]
    gather = Rows.collect

    def collect(rows, compact=False):
        assert rows.in_memory
        return gather(rows, compact)

    monkeypatch.setattr(Rows, "collect", collect)
    spec = fit.spec.replace(data=frames.from_pandas(DATA, npartitions=2))
    with noted():
        split = dg.fit(spec)
    split.save(tmp_path / "fit")
    loaded = dg.load(tmp_path / "fit")

    got = [loaded.predict(DATA), loaded.smooths, loaded.loglik, split.leverage.compute()]
    for first, second in zip(got, want, strict=True):
        close(first, second, 1e-5, 1e-12)
    with pytest.raises(dg.SpecError, match="needs the data in memory"):
        dg.fit(spec, "mcmc")


def test_the_samplers_gradient_is_that_of_its_density():
    fit = counts("s(x, z, k=4) + ridge(w + g)")
    density = Posterior.of(fit.solution.model, fit.solution)
    target = Target.of(density, laplace_geometry(density))
    position = np.random.default_rng(0).normal(0, 0.5, target.size)
    steps = 1e-5 * np.eye(target.size)

    differences = (target.at(position + steps)[0] - target.at(position - steps)[0]) / 2e-5

    close(target(position)[1], differences, 1e-5, 1e-6)


@pytest.mark.thorough
def test_pymcs_model_has_the_same_posterior():
    spec = counts("s(x, z, k=4) + ridge(w + g)").spec

    ours, theirs = (mcmc(spec, sampler=each) for each in ("hmc", "pymc"))

    errors = np.hypot(ours.diagnostics["mcse"], theirs.diagnostics["mcse"])
    assert np.all(np.abs(ours.draws.mean() - theirs.draws.mean()) < 4 * errors)


def test_anova_tests_a_curve_against_a_line():
    fit = mle("y ~ s(z) + s(x)", DATA)
    table = dg.anova(fit).table

    assert table["p_value"]["s(x)"] < 1e-10 < 0.05 < table["p_value"]["s(z)"]
    assert "tests it against a straight line" in words(dg.anova(fit))


def test_the_report_quotes_the_ratio_that_predict_gives():
    fit = counts()
    text = words(fit)

    pattern = r"Where x is ([\d.]+), it is ([\d.]+) times as high as where x is ([\d.]+)"
    high, ratio, low = re.search(pattern, text).groups()

    means = fit.predict({"x": [float(high), float(low)], "g": "p", "w": 0.0})["estimate"]
    shows(ratio, [means[0] / means[1]])
    close([float(high), float(low)], [np.pi / 12, np.pi / 4], 0, 0.06)
    assert re.search(r"count rises as x goes from [\d.]+ to [\d.]+, then falls", text)
    assert "trend(x)" not in text
    assert "shows no clear change with z" in words(counts("s(x) + s(z)"))


def test_a_curve_that_all_but_separates_is_not_called_flat():
    data = DATA.assign(y=(DATA["x"] - 0.5).abs() + 0.04 * DATA["w"] < 0.2)

    fit = mle("y ~ s(x, k=8)", data, family="binomial")

    assert fit.smooths["p_value"].item() < 1e-3


def test_a_table_gives_each_curve_one_row_and_one_test():
    smooth, spline = counts(), counts("g + poly(z, 2) + ns(x, df=4)")

    table = dg.table(smooth, spline)

    rows = table.table.set_index("term")
    assert not rows.index.str.contains(r"trend|sd\(|\[\d").any()
    close(rows["p_value"]["s(x)"], smooth.smooths["p_value"].item())
    close(rows["p_value"]["poly(z, 2)"], spline.test("poly(z, 2)")["p_value"])
    edf = smooth.smooths["edf"].item()
    assert printed_rows(table, "X") == [f"curve, {edf:.1f} edf &lt;0.001 curve, 4 df &lt;0.001"]


def test_the_plot_draws_the_curve_that_predict_follows():
    fit = counts()

    figure = fit.plot("smooths")

    x, heights = figure.axes[0].lines[0].get_data()
    pyplot.close(figure)
    etas = fit.predict({"x": x, "g": "p", "w": 0.0}, scale="link")["estimate"]
    close(heights, etas - fit.coef["Intercept"], 0, 1e-9)


@pytest.mark.parametrize(
    ("terms", "remedy"),
    [
        ("x + s(x)", "Remove x"),
        ("s(x) + s(x, by=g)", r"Keep s\(x, by=g\) alone"),
        ("s(x) + s(x, z)", r"Keep s\(x, z\) alone"),
        ("te(x, z)", r"Add s\(x, z\)"),
        ("s(x, bs='tp')", r"Write s\(x\)"),
        ("s(x, bs='cc')", "period=12"),
        ("s(site, bs='re')", r"\(1 \| site\)"),
        ("s(x, fx=TRUE)", r"ns\(x, df=4\)"),
        ("s(x, z, w)", "for a surface"),
        ("s(x, k=501)", "from 3 to 500"),
        ("s(x, z, k=60)", "over the limit of 2,500"),
        ("s(x, by=factor(z))", "over the limit of 30"),
        ("s(site, k=9)", "only 8 distinct values"),
        ("s(site, period=3)", "only 3 distinct values within the period"),
        ("s(x, period=-1)", "positive number"),
        ("s(x):g", "cannot be crossed"),
        ("s(y)", "response"),
        ("ridge(x, lambda=1)", "no other argument"),
        ("ridge(I(0 * x))", "varies"),
    ],
)
def test_what_cannot_be_fitted_is_refused_with_a_remedy(terms, remedy):
    with pytest.raises(dg.DualGLMError, match=remedy):
        dg.Spec(f"y ~ {terms}", DATA)


def test_a_curve_that_separates_the_outcomes_is_refused():
    data = DATA.assign(y=(DATA["x"] - 0.5).abs() < 0.2)

    with pytest.raises(dg.FitError, match="separates the outcomes"):
        mle("y ~ s(x, k=8)", data, family="binomial")


def test_sandwich_errors_are_refused():
    with pytest.raises(dg.SpecError, match="not offered with s"):
        counts().robust()


def test_the_prior_predictive_draws_the_curve():
    priors = {"Intercept": "normal(0, 1e-6)", "sd(s(x))": "lognormal(1, 1e-6)"}
    spec = dg.Spec("y ~ s(x, period=1)", DATA, dispersion=1e-9, priors=priors)

    sds = dg.prior_predictive(spec, seed=1, draws=400).table.loc["sd"]

    assert sds["lower"] < sds["median"] < np.e < sds["upper"]


def test_fits_whose_ridges_differ_are_not_nested():
    with pytest.raises(dg.SpecError, match="different knots or columns"):
        dg.anova(counts("ridge(x + z)"), counts("g + ridge(x + w)"))


def test_proportional_odds_are_tested_beside_a_curve():
    data = DATA.assign(rating=np.digitize(DATA["y"], [-0.5, 0.5]))
    fit = mle("rating ~ g + w + s(z, period=1)", data, family="ordinal")
    assert fit.auxiliary.item() == 0

    table = fit.proportional_odds()

    close(table, mle("rating ~ g + w", data, family="ordinal").proportional_odds(), 1e-3)
