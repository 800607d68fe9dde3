"""Intervals and tests that allow for estimated variances, against closed forms and definitions."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, special, stats

import dualglm as dg

pytestmark = pytest.mark.filterwarnings("ignore::dualglm.errors.DualGLMWarning")


def sites(seed=0, groups=6, size=8, sd=0.5):
    random = np.random.default_rng(seed)
    g = np.repeat(np.arange(groups), size)
    data = pd.DataFrame({"g": g, "x": g % 2 * 1.0, "w": random.normal(size=len(g))})
    data["eta"] = 0.5 * data["x"] + 0.2 * data["w"] + random.normal(0, sd, groups)[g]
    data["normal"] = data["eta"] + random.normal(0, 0.5, len(g))
    data["count"] = random.poisson(np.exp(2 + data["eta"]))
    return data


def test_a_dispersion_for_each_arm_gives_welchs_interval():
    random = np.random.default_rng(0)
    x = np.repeat([0.0, 1.0], [7, 6])
    y = random.normal(0, 1 + 2 * x)
    row = dg.fit(dg.Spec("y ~ x", {"x": x, "y": y}, dispersion="~ x")).summary().loc["x"]
    welch = stats.ttest_ind(y[x == 1], y[x == 0], equal_var=False)
    assert_allclose(row[["lower", "upper"]], welch.confidence_interval(), rtol=5e-3)
    assert_allclose(row[["df", "p_value"]], [welch.df, welch.pvalue], rtol=2e-2)


@pytest.mark.parametrize("kind", ["wald", "profile"])
@pytest.mark.parametrize("arguments", [{}, {"dispersion": "~ 1"}])
def test_a_linear_models_interval_is_the_exact_t_interval(arguments, kind):
    data = sites(groups=2, size=5)
    exact = stats.ttest_ind(data["normal"][5:], data["normal"][:5]).confidence_interval()
    found = dg.fit(dg.Spec("normal ~ x", data, **arguments)).interval(kind=kind).loc["x"]
    assert_allclose(found, exact, atol=1e-3)


@pytest.mark.parametrize("kind", ["wald", "profile"])
@pytest.mark.parametrize("reml", [True, False])
def test_a_contrast_between_balanced_groups_has_the_t_interval_of_their_means(reml, kind):
    data = sites(sd=1.0)
    means = data.groupby("g")["normal"].mean().to_numpy()
    exact = stats.ttest_ind(means[1::2], means[::2]).confidence_interval()
    fit = dg.fit(dg.Spec("normal ~ x + (1|g)", data), reml=reml)
    assert_allclose(fit.interval(kind=kind).loc["x"], exact, atol=0.01 * np.ptp(exact))


def restricted_negative_binomial(x, y):
    """The adjusted errors and df from their definitions, with a full refit at each theta."""

    def at(log_theta):
        theta = np.exp(log_theta)

        def loss(beta):
            return -stats.nbinom.logpmf(y, theta, theta / (theta + np.exp(x @ beta))).sum()

        best = optimize.minimize(loss, [3, 0, 0], method="BFGS", options={"gtol": 1e-7})
        mean = np.exp(x @ best.x)
        information = x.T * (mean * theta / (mean + theta)) @ x
        return -best.fun - np.linalg.slogdet(information)[1] / 2, np.diag(
            np.linalg.inv(information)
        )

    top = optimize.minimize_scalar(lambda t: -at(t)[0], bounds=(-2, 5), method="bounded").x
    (below, lower), (here, variances), (above, upper) = (at(top + h) for h in (-0.05, 0, 0.05))
    uncertainty = 0.05**2 / (2 * here - below - above)
    return np.sqrt(variances), 2 * variances**2 / (((upper - lower) / 0.1) ** 2 * uncertainty)


def test_the_negative_binomials_adjustment_is_that_of_its_restricted_likelihood():
    random = np.random.default_rng(3)
    data = pd.DataFrame({"x": np.arange(14) % 2, "w": random.normal(size=14)})
    data["y"] = random.negative_binomial(4, 4 / (4 + np.exp(2 + 0.5 * data["x"])))
    fit = dg.fit(dg.Spec("y ~ x + w", data, family="negative_binomial"))
    errors, dfs = restricted_negative_binomial(np.c_[np.ones(14), data[["x", "w"]]], data["y"])
    table = fit.summary()
    assert_allclose(table["adjusted_se"], errors, rtol=0.01)
    assert_allclose(table["df"], np.maximum(dfs, 11), rtol=0.05)
    assert_allclose(
        table["upper"] - table["estimate"], stats.t.ppf(0.975, table["df"]) * table["adjusted_se"]
    )
    assert_allclose(
        table["p_value"], 2 * stats.t.sf(abs(fit.coef / table["adjusted_se"]), table["df"])
    )


def test_every_question_uses_the_interval_of_the_summary(tmp_path):
    fit = dg.fit(dg.Spec("count ~ factor(x) + w + (1|g)", sites(), family="poisson"))
    name = fit.coef.index[1]
    row = fit.summary().loc[name]
    assert row["adjusted_se"] > 1.1 * row["se"]
    assert 4 <= row["df"] < 5
    ratio = fit.pairwise("x").iloc[0]
    assert_allclose(ratio[["lower", "upper"]], np.exp(row[["lower", "upper"]]), rtol=1e-4)
    assert_allclose(ratio["p_value"], row["p_value"], rtol=1e-3)
    assert_allclose(fit.test("factor(x)")["p_value"], row["p_value"], rtol=1e-6)
    assert_allclose(fit.estimate(f"`{name}`")["se"], row["adjusted_se"], rtol=1e-4)
    fit.save(tmp_path / "fit.dualglm")
    pd.testing.assert_frame_equal(dg.load(tmp_path / "fit.dualglm").summary(), fit.summary())


def test_large_sample_figures_are_the_textbook_ones_on_the_normal():
    spec = dg.Spec("count ~ x + (1|g)", sites(), family="poisson")
    default, large = dg.fit(spec), dg.fit(spec, small_sample=False)
    assert_allclose(default.coef, large.coef)
    assert_allclose(default.cov, large.cov)
    assert_allclose(large.interval()["upper"], large.coef + special.ndtri(0.975) * large.se)
    assert "df" not in large.summary()


def test_with_fifty_groups_the_intervals_are_within_five_percent_of_the_large_sample_ones():
    spec = dg.Spec("count ~ x + w + (1|g)", sites(groups=50, size=4), family="poisson")
    default, large = (np.diff(dg.fit(spec, small_sample=x).interval()) for x in (True, False))
    assert np.all((large < default) & (default < 1.05 * large))


def cr2_by_definition(x, residuals, clusters):
    """The errors and df from the n × n matrices, for whitened rows."""
    bread = np.linalg.inv(x.T @ x)
    spare = np.eye(len(x)) - x @ bread @ x.T
    members = [clusters == each for each in np.unique(clusters)]
    rooted = [linalg.fractional_matrix_power(spare[np.ix_(m, m)], -0.5).real for m in members]
    errors, dfs = [], []
    for column in (x @ bread).T:
        weights = [a @ column[m] for a, m in zip(rooted, members, strict=True)]
        errors.append(
            np.hypot.reduce([p @ residuals[m] for p, m in zip(weights, members, strict=True)])
        )
        spread = np.array([p @ spare[m] for p, m in zip(weights, members, strict=True)])
        covariance = spread @ spread.T
        dfs.append(np.trace(covariance) ** 2 / np.sum(covariance**2))
    return errors, dfs


@pytest.mark.parametrize(("groups", "rtol"), [(9, 1e-6), (450, 0.1)])
def test_cr2_is_bell_and_mccaffreys(groups, rtol):
    data = sites(groups=groups, size=3).drop([0, 4, 5])
    data["x"] = 1.0 * (data["g"] < 3)
    fit = dg.fit(dg.Spec("normal ~ x + w", data))
    x = np.c_[np.ones(len(data)), data[["x", "w"]]]
    errors, dfs = cr2_by_definition(x, fit.residuals().to_numpy(), data["g"].to_numpy())
    table = fit.robust(cluster="g").summary()
    assert_allclose(table["se"], errors, rtol=1e-6)
    assert_allclose(table["df"], dfs, rtol=rtol)
    assert_allclose(stats.t.ppf(0.975, table["df"]), stats.t.ppf(0.975, dfs), rtol=1e-3)


def test_cr2_with_groups_is_that_of_the_rows_whitened_by_their_covariance(tmp_path):
    data = sites(groups=16, size=3).drop([0, 4, 5]).assign(town=lambda d: d["g"] // 2)
    fit = dg.fit(dg.Spec("normal ~ x + w + (1|g)", data))
    same = data["g"].to_numpy() == data[["g"]].to_numpy()
    noise, sd = fit.auxiliary[["dispersion", "sd(Intercept|g)"]]
    whitener = linalg.fractional_matrix_power(noise * np.eye(len(data)) + sd**2 * same, -0.5).real
    x = np.c_[np.ones(len(data)), data[["x", "w"]]]
    residuals = whitener @ (data["normal"] - x @ fit.coef)
    errors, dfs = cr2_by_definition(whitener @ x, residuals, data["town"].to_numpy())
    robust = fit.robust(cluster="town")
    assert_allclose(robust.summary()[["se", "df"]].T, [errors, dfs], rtol=1e-4)
    robust.save(tmp_path / "fit.dualglm")
    pd.testing.assert_frame_equal(dg.load(tmp_path / "fit.dualglm").summary(), robust.summary())
    with pytest.raises(dg.SpecError, match="shared between levels of 'half'"):
        dg.fit(fit.spec.replace(data=data.assign(half=data.index % 2))).robust(cluster="half")


def test_a_joint_test_with_clusters_is_hotellings_on_balanced_clusters():
    random = np.random.default_rng(0)
    y = random.normal(size=(8, 3))
    data = {"y": y.ravel(), "g": np.repeat(np.arange(8), 3), "visit": list("abc") * 8}
    found = dg.fit(dg.Spec("y ~ visit", data)).robust(cluster="g").test("visit")
    changes = y[:, 1:] - y[:, :1]
    t2 = 8 * changes.mean(axis=0) @ np.linalg.solve(np.cov(changes.T), changes.mean(axis=0))
    assert_allclose(found[["statistic", "df_resid"]], [t2 * 6 / (2 * 7), 6], rtol=1e-6)


def test_an_interval_on_a_wall_uses_the_observed_information_of_all_the_coefficients():
    random = np.random.default_rng(1)
    x = np.linspace(0, 1, 60)
    y = 1 * ((random.random(60) < np.exp(-1.2 + 1.1 * x)) | (x > 0.85))
    fit = dg.fit(dg.Spec("y ~ x", {"x": x, "y": y}, family="binomial", link="log"))
    assert "boundary" in [note.code for note in fit.notes]
    design = np.c_[np.ones(60), x][y == 0]
    mean = np.exp(design @ fit.coef)
    covariance = np.linalg.inv(design.T * (mean / (1 - mean) ** 2) @ design)
    assert_allclose(fit.summary()["adjusted_se"], np.sqrt(np.diag(covariance)), rtol=1e-5)
    last = fit.predict({"x": [1.0]}).iloc[0]
    assert_allclose(
        last[["lower", "upper"]], [np.exp(-1.959964 * covariance.sum() ** 0.5), 1], 1e-4
    )


def test_the_default_integration_goes_on_by_quadrature_where_laplaces_error_is_large():
    random = np.random.default_rng(3)
    g = np.repeat(np.arange(120), 3)
    data = pd.DataFrame({"g": g, "h": random.integers(0, 2, 360), "x": random.normal(size=360)})
    data["y"] = random.binomial(1, special.expit(data["x"] - 1 + random.normal(0, 3, 120)[g]))
    data = pd.concat([data, data.assign(g=g + 120, h=1 - data["h"])])  # So h has no effect at all.
    exact = dg.fit(dg.Spec("y ~ x + (1|g)", data, family="binomial"))
    spec = exact.spec.replace(formula="y ~ x + (1|g) + (1|h)")
    default, rough = dg.fit(spec), dg.fit(spec, integration="laplace")
    assert "laplace" in [note.code for note in rough.notes]
    assert "laplace" not in [note.code for note in default.notes]
    assert default.auxiliary["sd(Intercept|h)"] == 0
    assert_allclose(default.coef, exact.coef, atol=0.05 * exact.se.min())
    assert_allclose(default.loglik, exact.loglik, atol=0.02)


def test_coefficients_that_move_far_with_a_shape_are_refitted_in_the_restricted_likelihood():
    """A truncated count's intercept falls with theta. Cox and Reid's (1987) definition is slow."""
    random = np.random.default_rng(0)
    x = random.normal(size=200)
    y = random.negative_binomial(0.5, 0.5 / (0.5 + np.exp(0.4 + 0.3 * x)))
    matrix = np.column_stack([np.ones(len(x)), x])[y > 0]

    def logs(eta, theta):
        chance = theta / (theta + np.exp(eta))
        return stats.nbinom.logpmf(y[y > 0], theta, chance) - np.log1p(-(chance**theta))

    def refitted(log_theta):
        theta = np.exp(log_theta)
        best = optimize.minimize(lambda beta: -logs(matrix @ beta, theta).sum(), [0, 0])
        below, here, above = (logs(matrix @ best.x + step, theta) for step in (-0.01, 0, 0.01))
        information = matrix.T * (2 * here - below - above) / 0.01**2 @ matrix
        return best.fun + np.linalg.slogdet(information)[1] / 2, np.linalg.inv(information)[1, 1]

    summit = optimize.minimize_scalar(lambda at: refitted(at)[0], bounds=(-4, 2)).x
    fit = dg.fit(dg.Spec("y ~ x", {"x": x, "y": y}, family="negative_binomial", hurdle="~ 1"))
    with_theta = fit.se["x"] ** 2 - refitted(np.log(fit.auxiliary["theta"]))[1]

    expected = (refitted(summit)[1] + with_theta) ** 0.5
    assert_allclose(fit.summary().loc["x", "adjusted_se"], expected, rtol=0.05)
