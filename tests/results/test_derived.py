import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import dualglm as dg
from tests.helpers import (
    RESPONSES,
    cells,
    close,
    fitted,
    mle,
    quick,
    sample_data,
    sample_spec,
    table,
)

Z = stats.norm.ppf(0.975)
BEETLES = dg.Spec("killed ~ log(dose)", table("beetles"), family="binomial", trials="n")


def fieller(fit, target):
    (a, b), v = fit.coef - [target, 0], fit.cov.to_numpy() * Z**2
    return np.sort(np.roots([b * b - v[1, 1], 2 * (a * b - v[0, 1]), a * a - v[0, 0]]))


def test_the_dose_is_on_its_own_scale_with_fiellers_limits():
    fit = dg.fit(BEETLES)
    result = fit.dose([0.5, 0.9], of="dose")
    close(result[["estimate", "se"]].T, [59.118, 68.523, 0.52518, 0.97706], 1e-4)  # MASS::dose.p
    close(result.loc[0.9, ["lower", "upper"]], np.exp(fieller(fit, special.logit(0.9))), 1e-7)
    wald = fit.dose(0.5, of="dose", kind="wald").iloc[0]
    close(wald["upper"], wald["estimate"] + Z * wald["se"])


def test_a_doubtful_slope_leaves_the_dose_unbounded():
    data = {"dose": [1, 2, 4, 8], "y": [4, 5, 5, 6]}
    for formula, lowest in (("y ~ dose", -np.inf), ("y ~ log(dose)", 0), ("y ~ log(dose + 3)", -3)):
        close(
            mle(formula, data, family="binomial", trials=10).dose(0.5, of="dose")[
                ["lower", "upper"]
            ],
            [lowest, np.inf],
        )


def test_the_posterior_dose_is_the_ratio_of_its_draws():
    post = quick(BEETLES)
    doses = np.exp(-post.draws["Intercept"] / post.draws["log(dose)"])
    close(
        post.dose(0.5, of="dose"),
        [doses.median(), doses.std(), *doses.quantile([0.025, 0.975])],
        1e-8,
    )


def test_a_dose_needs_the_other_predictors_fixed_and_one_crossing():
    fit = fitted(cells(observation_effects=True))
    with pytest.raises(dg.SpecError, match="depends on 'ifn'"):
        fit.dose(80, of="tnf")
    found = fit.dose(80, of="tnf", at={"ifn": 4})["estimate"].iloc[0]
    close(fit.predict({"tnf": [found], "ifn": [4]})["estimate"], 80)
    with pytest.raises(dg.FitError, match="more than once"):
        mle(
            "y ~ x + I(x^2)", {"x": range(5), "y": [1, 6, 9, 7, 2]}, family="binomial", trials=10
        ).dose(0.5, of="x")


def test_predictions_take_offsets_from_new_data_and_keep_gaps_in_place():
    fit = fitted(sample_spec("poisson", exposure="n"))
    new = pd.DataFrame(
        {"x": [0.5, np.nan, 0.5], "g": ["b", "a", "b"], "n": [1, 1, 10]}, index=[9, 9, 2]
    )
    row = np.array([1, 0.5, 1, 0])
    eta, error = row @ fit.coef, (row @ fit.cov @ row) ** 0.5
    want = np.exp(eta) * np.array([1, error, np.exp(-Z * error), np.exp(Z * error)])
    close(fit.predict(new), [want, want * np.nan, 10 * want], gaps=True)
    assert fit.predict(new).index.tolist() == [9, 9, 2]
    with pytest.raises(dg.DataError, match="'g' has an unknown level.*'z'"):
        fit.predict(new.assign(g="z"))
    with pytest.raises(dg.SpecError, match="given as an array"):
        fitted(sample_spec("poisson", offset=np.ones(45))).predict(new)


def test_a_mean_outside_its_range_is_not_predicted():
    with pytest.warns(dg.DualGLMWarning, match="outside"):
        negative = fitted(cells(link="identity")).predict({"tnf": [-1e3], "ifn": [0]})
    assert negative.isna().all(axis=None)


def test_predictions_average_over_a_new_effect():
    fit = fitted(cells(observation_effects=True))
    row = {"tnf": [10], "ifn": [4]}
    close(
        fit.predict(row).iloc[0, :2],
        fit.estimate("exp(Intercept + 10 * tnf + 4 * ifn + effect_sd^2 / 2)").iloc[0, :2],
        1e-6,
    )


def test_prediction_intervals_for_the_linear_model_are_rs():
    fit = mle("log(time) ~ log(wbc) + ag", table("leukaemia"))
    result = fit.predict({"wbc": [300, 20_000], "ag": ["present"] * 2}, kind="observation")
    close(
        result[["estimate", "lower", "upper"]],
        [5.4895136, 2.5813697, 8.3976574, 3.0921066, 0.46316249, 5.7210507],
    )


def test_a_new_count_has_the_negative_binomial_predictive_distribution():
    post = quick(dg.Spec("y ~ 1", {"y": [12, 20, 16]}, family="poisson", priors="flat"))
    known = stats.nbinom(48, 3 / 4)
    result = post.predict({"y": [0]}, kind="observation").iloc[0]
    close(result[["lower", "upper"]], known.ppf([0.025, 0.975]), 0, 1)
    close(result["se"], known.std(), 0.03)


def test_any_function_gets_the_delta_method():
    fit = fitted(sample_spec("poisson"))
    b, error = fit.coef["g[T.b]"], fit.se["g[T.b]"]
    for function in ("exp(`g[T.b]`) - 1", "exp(g[T.b]) - 1", lambda beta: np.expm1(beta["g[T.b]"])):
        close(fit.estimate(function).iloc[0, :2], [np.expm1(b), np.exp(b) * error])
    with pytest.raises(dg.SpecError, match="Did you mean 'x'"):
        fit.estimate("xx")


def test_observed_means_are_direct_standardisation_per_unit_of_exposure():
    data = sample_data("poisson")
    fit = fitted(sample_spec("poisson", exposure="n"))
    close(
        fit.means("g")["estimate"],
        [fit.predict(data.assign(g=level))["estimate"].sum() / data["n"].sum() for level in "abc"],
    )
    ratios = fit.pairwise("g", reference="a")
    close(
        ratios[["estimate", "lower", "upper"]],
        fit.summary(exponentiate=True).iloc[2:][["estimate", "lower", "upper"]],
    )
    assert list(ratios.index) == ["b / a", "c / a"]


def test_balanced_means_weigh_cells_equally():
    data = table("tyres").drop(index=[0, 5])
    close(
        mle("y ~ a * b", data).means("a", average="balanced")["estimate"],
        data.groupby(["a", "b"])["y"].mean().groupby("a").mean(),
    )


@pytest.mark.parametrize(
    ("adjust", "want"),
    [
        ("holm", [0.096116502, 0.4414009, 0.038683125]),
        ("tukey", [0.10929368, 0.70925473, 0.031339072]),
    ],
)
def test_pairwise_differences_are_emmeans(adjust, want):
    result = mle("weight ~ group", table("plants")).pairwise(
        "group", measure="difference", adjust=adjust
    )
    close(
        result[["estimate", "se", "p_value"]].T,
        [[-1.015, 0.3575, 1.3725], [0.44393287] * 3, want],
        1e-5,
    )


def test_a_balanced_odds_ratio_is_the_coefficient_in_both_engines():
    spec = dg.Spec("low ~ factor(smoke) + factor(race)", table("birthweight"), family="binomial")
    fit, post = dg.fit(spec), quick(spec)
    ratios = [
        each.pairwise("smoke", measure="odds_ratio", average="balanced") for each in (fit, post)
    ]
    close(
        [table_["estimate"] for table_ in ratios],
        [np.exp(fit.coef.iloc[1]), np.exp(post.draws.iloc[:, 1]).median()],
    )


def test_a_slope_goes_through_the_formulas_transformations():
    data, fit = table("beetles"), dg.fit(BEETLES)
    close(
        fit.slopes("dose")["estimate"],
        np.average(
            fit.fitted * (1 - fit.fitted) * fit.coef.iloc[1] / data["dose"], weights=data["n"]
        ),
    )


@pytest.mark.parametrize("family", [name for name in RESPONSES if "quasi" not in name])
def test_data_simulated_from_a_fit_have_normal_quantile_residuals(family):
    data = sample_data(family, rows=600)
    simulated = fitted(sample_spec(family, data=data)).simulate(2, seed=1)
    residuals = fitted(sample_spec(family, data=data.assign(y=simulated.iloc[:, 0]))).residuals(
        "quantile"
    )
    assert stats.kstest(residuals, "norm").pvalue > 0.01
    assert not simulated.iloc[:, 0].equals(simulated.iloc[:, 1])


def test_models_with_no_distribution_refuse_to_simulate():
    for spec, cause in ((cells(family="quasipoisson"), "quasi"), (cells(weights=2), "weights")):
        for action in (
            lambda f: f.simulate(1),
            lambda f: f.residuals("quantile"),
            lambda f: f.loo(),
        ):
            with pytest.raises(dg.SpecError, match=cause):
                action(quick(spec))


def test_posterior_predictions_and_residuals_come_from_the_draws():
    post, data = quick(cells()), table("cells")
    means = np.exp(post.draws.to_numpy() @ np.array([np.ones(16), data["tnf"], data["ifn"]]))
    close(
        post.predict().T,
        [np.median(means, 0), means.std(0, ddof=1), *np.quantile(means, [0.025, 0.975], 0)],
    )
    close(post.residuals("pearson"), (data["y"] - post.fitted) / post.fitted**0.5, 1e-5)
    assert post.probability("tnf > 0.013 & ifn > 0") == np.mean(post.draws["tnf"] > 0.013)
    with pytest.raises(dg.SpecError, match="true or false"):
        post.probability("tnf")


def test_means_by_two_factors_are_the_cell_means_of_the_rows_that_count():
    data = sample_data("gaussian").assign(h=["u", "v"] * 22 + ["u"], w=[0] * 5 + [1] * 40)
    means = mle("y ~ g * h", data, weights="w").means(["g", "h"])["estimate"]
    close(means, data[5:].groupby(["g", "h"])["y"].mean())
    assert means.index.names == ["g", "h"]


def test_a_dict_of_functions_is_labelled_by_its_keys():
    fit = fitted(cells())
    found = fit.estimate({"double": "2 * tnf", "same": lambda coef: coef["ifn"]})
    assert list(found.index) == ["double", "same"]
    close(found["se"], [2 * fit.se["tnf"], fit.se["ifn"]])
    with pytest.raises(dg.SpecError, match="Did you mean 'tnf'"):
        fit.estimate(lambda coef: coef["tnff"])


def test_a_new_observation_has_its_own_weight_or_else_a_weight_of_one():
    fit = mle("y ~ x", sample_data("gaussian"), weights="n")
    of_the_mean = fit.predict({"x": [0.3]})["se"] ** 2
    for row, weight in (({"x": [0.3]}, 1), ({"x": [0.3], "n": [4]}, 4)):
        variance = fit.predict(row, kind="observation")["se"] ** 2
        close(variance, of_the_mean + fit.dispersion / weight)


def test_a_column_that_is_cut_into_levels_has_no_slope_and_no_dose():
    fit = mle("y ~ x + cut(x, 2)", sample_data("gaussian"))
    with pytest.raises(dg.SpecError, match="jumps with cut.*no slope"):
        fit.slopes("x")
    with pytest.raises(dg.SpecError, match="jumps with cut.*inverted"):
        fit.dose(0.4, of="x")


def test_a_row_that_decides_its_own_fit_has_no_standardised_residual_and_says_so():
    fit = dg.fit(dg.Spec("y ~ g", {"y": [1, 2, 4, 7], "g": list("aaab")}, family="poisson"))
    with pytest.warns(dg.DualGLMWarning, match=r"leverage of 1 \(1 here\)"):
        assert fit.residuals(standardized=True).isna().tolist() == [False, False, False, True]
