"""unstructured(visit | id), against the multivariate normal written out in full."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize, special, stats

import dualglm as dg
from dualglm.analysis.power.designs import sizes_of
from dualglm.mcmc.arviz_data import to_arviz
from dualglm.mle.intervals import auxiliary_table
from dualglm.model.spec import model_of
from tests.helpers import close, mcmc, mle, noted

FORMULA = "y ~ arm + week + unstructured(week | id)"
WEEKS = (2, 4, 8)
COVARIANCE = np.array([[1.0, 0.9, 0.6], [0.9, 2.5, 1.9], [0.6, 1.9, 4.0]])
PAIRS = ((0, 1), (0, 2), (1, 2))


def trial(seed=0, subjects=24, missing=0.15):
    """Return shuffled rows, with visits missed at any time and a weight for each row."""
    random = np.random.default_rng(seed)
    ids = np.repeat(np.arange(subjects), len(WEEKS))
    data = pd.DataFrame({"id": ids, "week": np.tile(WEEKS, subjects), "arm": ids % 2})
    errors = random.multivariate_normal(np.zeros(len(WEEKS)), COVARIANCE, subjects)
    data["site"] = ids // 4
    data["w"] = random.uniform(0.5, 3, len(data))
    data["y"] = 20 + data.arm + 0.2 * data.week + errors.ravel()
    return data.sample(frac=1 - missing, random_state=seed)


def between_visits(values):
    """Return the covariance from three sds and three correlations."""
    correlations = np.eye(3)
    for pair, value in zip(PAIRS, values[3:], strict=True):
        correlations[pair] = correlations[pair[::-1]] = value
    return np.outer(values[:3], values[:3]) * correlations


def between_rows(data, values, weights=1.0):
    visits = np.searchsorted(WEEKS, data.week)
    roots = np.sqrt(np.broadcast_to(weights, len(data)))
    same = np.equal.outer(data.id.to_numpy(), data.id.to_numpy())
    return between_visits(values)[np.ix_(visits, visits)] * same / np.outer(roots, roots)


def matrix(data):
    return np.column_stack([np.ones(len(data)), data.arm, data.week])


def least_squares(data, covariance):
    """Return the coefficients, their covariance, and the full and restricted log-likelihoods."""
    x = matrix(data)
    solved = np.linalg.solve(covariance, x)
    errors = np.linalg.inv(x.T @ solved)
    coef = errors @ solved.T @ data.y.to_numpy()
    residuals = data.y.to_numpy() - x @ coef
    squares = residuals @ np.linalg.solve(covariance, residuals)
    loglik = -(squares + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2
    return coef, errors, loglik, loglik + np.linalg.slogdet(errors)[1] / 2


def highest(function, start):
    """Search in short steps, which keep the covariance positive definite."""
    found = optimize.minimize(lambda move: -function(start + move / 20), 0 * start, tol=1e-6)
    return start + found.x / 20, -found.fun


@cache
def fitted():
    data = trial()
    fit = mle(FORMULA, data)
    return data, fit, between_rows(data, fit.auxiliary.to_numpy())


@pytest.mark.parametrize("weights", [None, "w"])
def test_the_estimates_maximise_the_restricted_likelihood(weights):
    data = trial()
    fit = mle(FORMULA, data, weights=weights)

    def at(values):
        return least_squares(data, between_rows(data, values, data.get(weights, 1.0)))

    start = fit.auxiliary.to_numpy() * 0.99
    values, _ = highest(lambda values: at(values)[3], start)
    coef, errors, *_ = at(values)
    close(fit.auxiliary, values, 1e-4)
    close(fit.coef, coef, 1e-5)
    close(fit.cov, errors, 1e-3)
    close(fit.loglik, highest(lambda values: at(values)[2], start)[1], 1e-8)
    assert fit.aic == pytest.approx(2 * 9 - 2 * fit.loglik)


def test_a_group_term_beside_it_adds_its_own_covariance():
    data = trial()
    data["y"] += 30 * np.sin(data.site)
    fit = mle(f"{FORMULA} + (1 | site)", data)
    same_site = np.equal.outer(data.site.to_numpy(), data.site.to_numpy())
    site_sd = fit.auxiliary["sd(Intercept|site)"]
    within = between_rows(data, fit.auxiliary.drop("sd(Intercept|site)").to_numpy())
    covariance = within + site_sd**2 * same_site
    coef, errors, *_ = least_squares(data, covariance)
    close(fit.coef, coef)
    close(fit.cov, errors, 1e-5)
    residuals = within @ np.linalg.solve(covariance, data.y - matrix(data) @ coef)
    close(fit.residuals("response"), residuals, atol=1e-6)


def test_a_curve_beside_it_is_found_and_the_errors_stay_out_of_the_fitted_values():
    data = trial(subjects=60)
    data["x"] = np.random.default_rng(0).uniform(0, 6, len(data))
    fit = mle(f"{FORMULA} + s(x, k=8)", data.assign(y=data.y + 5 * np.sin(data.x)))
    misses = fit.fitted - (20 + data.arm + 0.2 * data.week + 5 * np.sin(data.x))
    assert np.all(np.abs(misses) < 4 * fit.predict()["se"])
    assert 3 < fit.leverage.sum() < 20
    assert fit.smooths["p_value"].item() < 1e-6


def test_with_no_visit_missed_each_visits_contrast_is_students_t_test():
    data = trial(missing=0)
    fit = mle("y ~ 0 + factor(week) + factor(week):arm + unstructured(week | id)", data)
    for week, (_, row) in zip(WEEKS, fit.summary().iloc[3:].iterrows(), strict=True):
        here = data[data.week == week]
        test = stats.ttest_ind(here.y[here.arm == 1], here.y[here.arm == 0])
        close(row[["statistic", "df", "p_value"]], [test.statistic, test.df, test.pvalue], 1e-3)
        close(row[["lower", "upper"]], test.confidence_interval(), atol=1e-4)


def test_the_errors_of_the_covariance_and_the_df_come_from_the_restricted_curvature():
    data, fit, _ = fitted()
    values = fit.auxiliary.to_numpy()
    steps = 1e-4 * np.eye(len(values))

    def at(move):
        return least_squares(data, between_rows(data, values + move))

    curvature = [
        [at(a - b)[3] + at(b - a)[3] - at(a + b)[3] - at(-a - b)[3] for a in steps] for b in steps
    ]
    spread = np.linalg.inv(np.array(curvature) / 4e-8)
    slopes = np.array([np.diagonal(at(step)[1] - at(-step)[1]) / 2e-4 for step in steps])
    df = 2 * fit.se**4 / np.einsum("ik,ij,jk->k", slopes, spread, slopes)
    close(fit.summary()["df"], df, 2e-3)
    close(auxiliary_table(fit.solution, 0.95)["se"], np.sqrt(np.diagonal(spread)), 2e-3)


def test_fitted_values_and_residuals_leave_the_errors_out():
    data, fit, covariance = fitted()
    x = matrix(data)
    residuals = data.y - x @ fit.coef.to_numpy()
    variances = np.diagonal(covariance)
    of_fitted = np.diagonal(x @ fit.cov.to_numpy() @ x.T)
    close(fit.fitted, x @ fit.coef.to_numpy())
    close(fit.residuals(), residuals)
    close(fit.residuals("quantile"), residuals / np.sqrt(variances))
    close(fit.residuals("pearson", True), residuals / np.sqrt(variances - of_fitted))
    close(fit.leverage, of_fitted / variances)
    close(fit.deviance, residuals @ residuals)
    close(fit.predict(kind="observation")["se"], np.sqrt(variances + of_fitted))
    assert fit.group_effects is None
    assert not fit.notes


def test_cooks_distance_is_the_move_when_a_row_is_deleted():
    data, fit, covariance = fitted()
    distances = []
    for row in range(len(data)):
        kept = np.delete(np.arange(len(data)), row)
        move = least_squares(data.iloc[kept], covariance[np.ix_(kept, kept)])[0] - fit.coef
        distances.append(move @ np.linalg.solve(fit.cov, move) / 3)
    close(fit.cooks_distance, distances, 1e-5)


def test_simulated_responses_have_the_fitted_covariance():
    _, fit, covariance = fitted()
    errors = fit.simulate(4000, seed=1).sub(fit.fitted, axis=0).to_numpy()
    white = linalg.solve_triangular(np.linalg.cholesky(covariance), errors, lower=True)
    close(white @ white.T / 4000, np.eye(len(white)), atol=5.5 * (2 / 4000) ** 0.5)


@pytest.mark.thorough
def test_the_power_of_a_larger_trial_is_that_of_its_least_squares_error():
    _, fit, _ = fitted()
    error = fit.se["week"] / 2
    effects = {"week": 2 * error}
    report = dg.power(
        fit.spec, "week", effects=effects, size={"id": [96]}, replicates=60, seed=1, cores=1
    )
    assert stats.binomtest(round(60 * report.table["power"].item()), 60, 0.51).pvalue > 0.001


def test_a_simulated_study_has_the_pilots_correlations_in_its_new_subjects():
    _, fit, covariance = fitted()
    study = sizes_of(fit.spec, {"id": 48})[0].study(48)
    block = model_of(study.spec).rows.collect()
    truth = fit.solution.uncertainty.centre.take(np.zeros(4000, int))
    errors = truth.sample(block, {"mean": np.zeros((len(block), 1))}, np.random.default_rng(0))
    ids = study.spec.data["id"].to_numpy()
    want = covariance[np.ix_(study.rows, study.rows)] * np.equal.outer(ids, ids)
    close(errors @ errors.T / 4000, want, atol=5.5 * want.max() * (2 / 4000) ** 0.5)


def test_r_squared_takes_the_visits_mean_variance_as_the_residual():
    _, fit, covariance = fitted()
    explained = fit.fitted.var()
    close(fit.r_squared().iloc[0], explained / (explained + np.diagonal(covariance).mean()))


def test_a_mean_needs_no_subject_and_no_scheduled_visit_but_an_observation_needs_its_visit():
    _, fit, _ = fitted()
    new = pd.DataFrame({"arm": [1], "week": [5]})
    close(fit.predict(new)["estimate"], fit.coef @ [1, 1, 5])
    close(fit.slopes("week")["estimate"], fit.coef["week"])
    with pytest.raises(dg.DataError, match="variance only to the visits '2', '4', '8'"):
        fit.predict(new, kind="observation")


@pytest.mark.parametrize(("origin", "unit"), [(1e6, 1.0), (0.0, 1e-7), (0.0, 1e7)])
def test_the_responses_units_change_nothing(origin, unit):
    data, fit, _ = fitted()
    moved = mle(FORMULA, data.assign(y=origin + unit * data.y))
    columns = ["statistic", "df"]
    close(moved.summary()[columns].iloc[1:], fit.summary()[columns].iloc[1:], 1e-3)


def test_a_saved_fit_answers_as_before(tmp_path):
    data = trial()
    fit = mle(FORMULA, data, weights="w")
    fit.save(tmp_path / "fit.dualglm")
    loaded = dg.load(tmp_path / "fit.dualglm")
    assert str(loaded) == str(fit)
    close(loaded.predict(data, kind="observation"), fit.predict(data, kind="observation"))
    close(loaded.cooks_distance, fit.cooks_distance)


def test_for_counts_it_is_an_effect_for_each_visit():
    data = trial(subjects=40)
    data["y"] = np.random.default_rng(0).poisson(np.exp((data.y - 15) / 3))
    options = {"small_sample": False, "integration": "laplace"}
    ours, lme4s = (
        mle(f"y ~ arm + {term}", data, options, family="poisson")
        for term in ("unstructured(week | id)", "(0 + factor(week) | id)")
    )
    pd.testing.assert_series_equal(ours.auxiliary, lme4s.auxiliary)
    close(ours.fitted, lme4s.fitted)


@cache
def posterior(draws):
    data = trial()
    spec = dg.Spec(FORMULA, data, weights="w")
    return data, mcmc(spec, chains=1, draws=draws, progress=False)


def test_each_draws_likelihoods_are_the_multivariate_normals(tmp_path):
    data, fit = posterior(50)
    fit.save(tmp_path / "fit.dualglm")
    solution = dg.load(tmp_path / "fit.dualglm").solution
    stored = to_arviz(solution, log_likelihood=True, posterior_predictive=False)
    for index in (0, 49):
        coef, values = np.split(solution.draws[:, index], [3])
        covariance = between_rows(data, values, data.w)
        errors = data.y.to_numpy() - matrix(data) @ coef
        whole = stats.multivariate_normal.logpdf(errors, cov=covariance)
        others = [np.delete(np.arange(len(data)), row) for row in range(len(data))]
        without = [
            stats.multivariate_normal.logpdf(errors[x], cov=covariance[np.ix_(x, x)])
            for x in others
        ]
        close(solution.log_likelihoods[index], whole)
        close(solution.densities[index] - len(data) * np.log(2 * np.pi) / 2, whole)
        close(stored.log_likelihood["y"][0, index], whole - np.array(without))
    with pytest.raises(dg.SpecError, match="must be left out whole"):
        fit.loo(by="week")


@pytest.mark.thorough
def test_the_posterior_is_that_of_importance_sampling():
    """The priors are flat, to within what these data can tell, in the sds and correlations."""
    data, fit = posterior(1000)
    draws = fit.solution.draws[3:]
    random = np.random.default_rng(0)
    proposal = stats.multivariate_t(draws.mean(axis=1), np.cov(draws), df=5, seed=random)
    points = [
        each
        for each in proposal.rvs(3000)
        if each[:3].min() > 0 and np.linalg.eigvalsh(between_visits(each)).min() > 0
    ]
    fits = [least_squares(data, between_rows(data, each, data.w)) for each in points]
    weights = special.softmax(np.array([each[3] for each in fits]) - proposal.logpdf(points))
    values = np.column_stack([[each[0] for each in fits], points])
    means = weights @ values
    table = fit.solution.parameter_table(0.95)
    errors = np.sqrt(weights**2 @ (values - means) ** 2 + table["mcse"] ** 2)
    assert np.all(np.abs(table["mean"] - means) < 4 * errors)


@pytest.mark.thorough
def test_the_pymc_model_has_the_multivariate_normal_and_no_effects():
    data = trial()
    model = dg.to_pymc(dg.Spec(FORMULA, data, weights="w"))
    assert len(model.free_RVs) == 1 + 6
    reported = model.replace_rvs_by_values(model.deterministics)
    outputs = [*reported, model.logp(model.observed_RVs)]
    function = model.compile_fn(outputs, inputs=model.value_vars, mode="FAST_COMPILE")
    coef, *values, loglik = function({k: x + 0.2 for k, x in model.initial_point().items()})
    covariance = between_rows(data, np.array(values), data.w)
    close(loglik, stats.multivariate_normal.logpdf(data.y, matrix(data) @ coef, covariance))


@pytest.mark.thorough
def test_the_pymc_model_has_a_gradient_and_draws_correlated_responses():
    import pymc

    data = trial()
    model = dg.to_pymc(dg.Spec(FORMULA, data, weights="w"))
    point = model.initial_point()
    name = model.value_vars[-1].name
    density = model.compile_logp(mode="FAST_COMPILE")
    below, above = (density(point | {name: point[name] + step}) for step in (-1e-5, 1e-5))
    close(model.compile_dlogp(mode="FAST_COMPILE")(point)[-1], (above - below) / 2e-5, 1e-5)

    held = pymc.do(model, {each.name: point[each.name] for each in model.free_RVs})
    values = pymc.draw([held[x.name] for x in model.deterministics[1:]], mode="FAST_COMPILE")
    fresh = pymc.draw(held["y"], 2000, random_seed=1, mode="FAST_COMPILE")
    root = np.linalg.cholesky(between_rows(data, np.array(values), data.w))
    white = linalg.solve_triangular(root, fresh.T, lower=True)
    close(np.cov(white), np.eye(len(data)), atol=5.5 * (2 / 2000) ** 0.5)


def test_its_report_names_the_method():
    assert "using generalised least squares" in mle(FORMULA, trial()).render("md")


@pytest.mark.thorough
def test_it_passes_the_general_checks():
    with noted():
        dg.check_model(dg.Spec(FORMULA, trial()))


def _repeated(data):
    return pd.concat([data, data.iloc[:1]])


@pytest.mark.parametrize(
    ("change", "arguments", "message"),
    [
        (_repeated, {}, r"one row for each visit, but id \d+ has 2 at week"),
        (lambda d: d.assign(f=2), {"frequencies": "f"}, "one row for each visit"),
        (lambda d: d[d.week != 2 + 6 * d.arm], {}, "both week 2 and 8"),
        (lambda d: d.assign(week=np.arange(len(d))), {}, "61 visits, over the limit of 10"),
        (lambda d: d, {"dispersion": "~ arm"}, "Leave dispersion out"),
        (lambda d: d, {"family": "lognormal"}, "Gaussian model of their log"),
        (lambda d: d.assign(y=d.y > 21), {"family": "binomial"}, "One outcome a visit"),
        (lambda d: d, {"formula": f"{FORMULA} + (1 | id)"}, "effects for id twice"),
        (lambda d: d, {"formula": "y ~ unstructured(week)"}, r"as in unstructured\(visit \| id\)"),
        (lambda d: d, {"formula": "y ~ us(week + 0 | id)"}, r"add unstructured\(week \| id\)"),
        (lambda d: d, {"formula": "y ~ arm + Error(id/week)"}, r"add \(1 \| id\)"),
        (lambda d: d, {"formula": "y ~ unstructured(week + arm | id)"}, "Cannot read"),
        (
            lambda d: d.assign(y=d.y * (d.week > 2)),
            {"formula": "y ~ factor(week) + unstructured(week | id)"},
            "every row at week 2 exactly",
        ),
        (
            lambda d: d.assign(copy=d.id),
            {"formula": f"{FORMULA} + (1 | copy)"},
            "cannot be told apart",
        ),
        (
            lambda d: d.assign(copy=(d.id + d.week) % 24),
            {"formula": f"{FORMULA} + unstructured(week | copy)"},
            "cannot be told apart",
        ),
        (
            lambda d: d,
            {"formula": "y ~ factor(id) + unstructured(week | id)"},
            "cannot be told apart",
        ),
    ],
)
def test_what_cannot_be_fitted_is_refused_with_its_cause(change, arguments, message):
    with pytest.raises(dg.DualGLMError, match=message):
        dg.Spec(**{"formula": FORMULA, "data": change(trial()), **arguments})


def test_too_few_subjects_for_the_visits_are_refused():
    data = trial(subjects=3, missing=0)
    with pytest.raises(dg.FitError, match="estimated as singular"):
        mle("y ~ factor(week) + unstructured(week | id)", data)
