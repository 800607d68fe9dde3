import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import dualglm as dg
from tests.helpers import PROBABILITY_LINKS, close, codes, fitted, mle, noted, sample_data, table

ZEROS = sample_data("poisson").assign(y=lambda d: d["y"] * (d["g"] != "b"))


def test_the_icu_interaction_is_separated_and_its_finite_part_is_the_closed_form():
    spec = dg.Spec("died ~ factor(sex) * factor(race)", table("icu"), family="binomial")
    with pytest.warns(dg.DualGLMWarning, match="firth=True.*priors='weak'"):
        fit = dg.fit(spec)
    assert fit.notes[0].terms == tuple(fit.coef.index[np.isinf(fit.coef)])
    assert fit.coef[np.isinf(fit.coef)].tolist() == [-np.inf, np.inf]
    assert "-∞" in str(fit)
    baseline = (
        table("icu")
        .sort_values(["sex", "race"])
        .groupby(["sex", "race"])["died"]
        .agg(["sum", "size"])
        .iloc[0]
    )
    died, lived = baseline["sum"], baseline["size"] - baseline["sum"]
    close(
        [fit.coef.iloc[0], fit.se.iloc[0], fit.deviance],
        [np.log(died / lived), (1 / died + 1 / lived) ** 0.5, 195.4506],
    )


@pytest.mark.parametrize("link", PROBABILITY_LINKS)
def test_complete_separation_is_found_on_every_link(link):
    fit = mle(
        "y ~ x", {"x": [1, 2, 3, 4, 5, 6], "y": [0, 0, 0, 1, 1, 1]}, family="binomial", link=link
    )
    assert fit.coef.tolist() == [-np.inf, np.inf]
    assert fit.deviance == 0
    with pytest.warns(dg.DualGLMWarning, match="do not determine"):
        close(fit.predict({"x": [0, 3.5, 9]})["estimate"], [0, np.nan, 1], gaps=True)


def test_a_coefficient_whose_sign_the_data_leave_open_is_not_given_one():
    fit = mle("y ~ x", {"x": [-2, -1, 1, 2], "y": [0, 0, 1, 1]}, family="binomial")
    close(fit.coef, [np.nan, np.inf], gaps=True)
    assert fit.notes[0].terms == ("Intercept", "x")


def test_a_hair_of_overlap_is_not_separation():
    fit = mle("y ~ x", {"x": [1, 2, 3.001, 3, 5, 6], "y": [0, 0, 0, 1, 1, 1]}, family="binomial")
    assert codes(fit) == []
    assert np.isfinite(fit.se).all()


@pytest.mark.parametrize(
    "arguments",
    [
        {"family": "poisson"},
        {"family": "quasipoisson"},
        {"family": "negative_binomial"},
        {"family": "poisson", "observation_effects": True},
        {"family": "binomial", "trials": 30, "link": "log"},
    ],
)
def test_a_level_of_zeros_leaves_the_other_coefficients_those_of_the_limit(arguments):
    data = ZEROS.assign(y=ZEROS["y"] * (1 + np.arange(45) % 2))
    fit = mle("y ~ x + g", data, **arguments)
    rest = mle("y ~ x + g", data[data["g"] != "b"], **arguments)
    assert fit.coef["g[T.b]"] == -np.inf
    close([*fit.coef[rest.coef.index], fit.deviance], [*rest.coef, rest.deviance], 1e-5)
    close(fit.se[rest.coef.index] / fit.dispersion**0.5, rest.se / rest.dispersion**0.5, 1e-5)
    assert (fit.fitted[data["g"] == "b"] == 0).all()


def test_a_level_of_ones_separates_the_truncated_poisson():
    assert mle("I(y + 1) ~ g", ZEROS, family="truncated_poisson").coef["g[T.b]"] == -np.inf


def test_infinite_coefficients_can_have_a_finite_difference_and_a_one_sided_profile():
    fit = mle("y ~ g", ZEROS, family="poisson", reference={"g": "b"})
    totals = ZEROS.groupby("g")["y"].sum()
    close(
        fit.estimate("g[T.c] - g[T.a]").iloc[0, :2],
        [np.log(totals["c"] / totals["a"]), (1 / totals["c"] + 1 / totals["a"]) ** 0.5],
    )
    close(
        fit.interval(kind="profile").loc["Intercept"],
        [-np.inf, np.log(stats.chi2.ppf(0.95, 1) / 2 / 15)],
        1e-5,
    )
    close(fit.leverage.sum(), 2)


def test_separation_is_found_among_many_rows():
    x = np.random.default_rng(0).normal(size=(6_000, 3))
    fit = mle(
        "y ~ .", pd.DataFrame(x).add_prefix("x").assign(y=x.sum(axis=1) > 1), family="binomial"
    )
    assert fit.coef.tolist() == [-np.inf, np.inf, np.inf, np.inf]


def test_a_wrong_side_outlier_keeps_its_whole_likelihood():
    data = pd.DataFrame({"x": [-1, 0, 1, 90], "y": [100, 500, 900, 0], "n": [1000, 1000, 1000, 1]})
    fit = mle("y ~ x", data, family="binomial", trials="n")
    eta = fit.predict(scale="link")["estimate"]
    assert eta.iloc[-1] > 100
    close(
        fit.loglik,
        stats.binom.logpmf(data["y"], data["n"], special.expit(eta))[:3].sum() - eta.iloc[-1],
        1e-10,
    )


def test_an_optimum_on_the_boundary_is_the_closed_form():
    data = table("fissures")
    fit = mle("y ~ hours", data, family="poisson", link="identity")
    slope = data["y"].sum() / (data["hours"] - 400).sum()
    close(fit.coef, [-400 * slope, slope], 1e-9)
    assert fit.fitted[0] == 0
    assert fit.notes[0].code == "boundary"
    assert fit.notes[0].terms == ("Intercept", "hours")
    assert np.isfinite(fit.interval(kind="profile")).all(axis=None)
    assert np.isfinite(fit.robust("HC0").se).all()


def test_a_risk_ratio_model_stops_at_a_probability_of_one():
    data = pd.DataFrame({"x": [0, 1, 2, 3], "y": [2, 5, 9, 10]})
    fit = mle("y ~ x", data, family="binomial", trials=10, link="log")
    best = optimize.minimize_scalar(
        lambda b: -stats.binom.logpmf(data["y"], 10, np.exp(b * (data["x"] - 3))).sum(),
        bounds=(0.01, 2),
        options={"xatol": 1e-10},
    )
    close([*fit.coef, fit.loglik], [-3 * best.x, best.x, -best.fun])
    assert "boundary" in codes(fit)


def test_a_zero_dose_with_no_intercept_sits_on_the_wall():
    close(
        mle(
            "y ~ x - 1", {"x": [0, 1, 2, 3], "y": [0, 3, 4, 8]}, family="poisson", link="identity"
        ).coef,
        15 / 6,
    )


@pytest.mark.parametrize(
    ("arguments", "edge"),
    [
        ({"family": "negative_binomial"}, np.inf),
        ({"family": "poisson", "observation_effects": True}, 0),
        ({"family": "beta_binomial", "trials": 30}, 0),
    ],
)
def test_no_extra_variance_gives_the_plain_models_numbers(arguments, edge):
    data = {"x": range(8), "y": [4, 5, 5, 7, 8, 9, 12, 13]}
    fit = mle("y ~ x", data, **arguments)
    plain = mle(
        "y ~ x",
        data,
        family="binomial" if "trials" in arguments else "poisson",
        trials=arguments.get("trials"),
    )
    close(
        [*fit.coef, *fit.se, fit.loglik, fit.deviance, *fit.auxiliary],
        [*plain.coef, *plain.se, plain.loglik, plain.deviance, edge],
    )
    assert codes(fit) == ["boundary"]
    ends = fit.interval(kind="profile").iloc[-1].tolist()
    assert edge in ends
    assert any(0 < end < np.inf for end in ends)


@pytest.mark.parametrize("origin", [0, 1e9])
def test_the_later_aliased_column_gives_way_whatever_the_origin(origin):
    data = sample_data("poisson").assign(u=lambda d: d["x"] + origin, constant=0.1)
    fit = mle("y ~ u + n + I(0.3 * u - n) + constant + g", data, family="poisson")
    assert (
        list(fit.coef.index[fit.coef.isna()])
        == list(fit.notes[0].terms)
        == ["I(0.3 * u - n)", "constant"]
    )
    close(fit.fitted, mle("y ~ x + n + g", data, family="poisson").fitted, 1e-6)
    with pytest.warns(dg.DualGLMWarning, match="do not determine"):
        assert fit.predict(data.assign(constant=1.0))["estimate"].isna().all()


def test_raw_powers_of_years_are_not_mistaken_for_aliasing():
    data = sample_data("poisson").assign(year=1980 + np.arange(45))
    raw, orthogonal = (
        mle(f"y ~ poly(year, 4{how})", data, family="poisson") for how in (", raw=TRUE", "")
    )
    close(raw.predict(), orthogonal.predict(), 1e-5)


def test_more_columns_than_rows_gives_a_saturated_fit_that_says_so():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(4, 8))).add_prefix("x")
    fit = mle("x0 ~ .", data)
    assert codes(fit) == ["aliased", "saturated"]
    close(fit.fitted, data["x0"])
    assert fit.se.isna().all()
    assert "n/a" in str(fit)


def test_an_exact_fit_converges_with_errors_of_zero():
    fit = mle("y ~ x", {"x": range(6), "y": np.exp(0.3 * np.arange(6))}, family="gamma", link="log")
    close([*fit.coef, *fit.se], [0, 0.3, 0, 0], 0, 1e-12)


@pytest.mark.parametrize("family", ["gaussian", "gamma", "inverse_gaussian"])
def test_what_needs_a_dispersion_is_nan_when_the_data_leave_none(family):
    constant = mle("y ~ 1", {"y": [1.0] * 4}, family=family, link="identity")
    assert constant.residuals("quantile").isna().all()
    saturated = mle("y ~ x", {"y": [1.0, 2.0], "x": [1, 2]}, family=family, link="identity")
    new = saturated.predict(kind="observation")
    close(new["estimate"], [1, 2])
    assert new[["se", "lower", "upper"]].isna().all(axis=None)


def test_wildly_uneven_weights_keep_their_digits():
    data = {"g": list("aabb"), "y": [1, 2, 5e13 - 7e6, 5e13 + 7e6]}
    close(mle("y ~ g", data, family="poisson").se, [3**-0.5, 3**-0.5], 1e-7)


def test_the_higher_of_two_maxima_is_returned_with_a_note():
    data = pd.DataFrame({"x": [-1, 1] + [0.05, -0.05] * 12, "y": [1, 0] * 13})
    fit = fitted(dg.Spec("y ~ x - 1", data, family="binomial", link="cauchit"))
    slopes = np.linspace(-300, 300, 60_001)[:, None]
    curve = stats.bernoulli.logpmf(data["y"], stats.cauchy.cdf(slopes * data["x"].to_numpy())).sum(
        axis=1
    )
    close(fit.loglik, curve.max(), 1e-6)
    assert "multiple_maxima" in codes(fit)


def test_no_valid_coefficients_is_a_clear_error():
    with noted(), pytest.raises(dg.FitError, match="valid mean"):
        mle("y ~ x - 1", {"x": [-1, 1, 2], "y": [1, 2, 3]}, family="poisson", link="identity")
