"""Group terms in a zero part, a dispersion and a multinomial's logits, against definitions."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import dualglm as dg
from dualglm.model.families.softmax_average import average_chances

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(60)
WEIGHTS = WEIGHTS / WEIGHTS.sum()
NEW_ROWS = pd.DataFrame({"x": [-0.8, 0.5], "f": ["p", "q"]})


@cache
def table():
    random = np.random.default_rng(3)
    g = np.arange(240) % 12
    x = random.uniform(-1, 1, 240)
    first, second = random.normal(0, [[0.6], [1.0]], (2, 12))[:, g]
    is_kept = random.random(240) > special.expit(second - 0.5)
    utilities = np.array([0 * x, x + 1.5 * first, second - x]) + random.gumbel(size=(3, 240))
    choice = np.array(list("abc"))[utilities.argmax(axis=0)]
    columns = {
        "count": is_kept * random.poisson(np.exp(1.3 + 0.5 * x + first)),
        "never_zero": 1 + random.poisson(2, 240),
        "size": random.normal(x + first, np.exp(second / 2)),
        "choice": choice,
        "pair": np.where(choice == "b", "yes", "no"),
    }
    return pd.DataFrame({"g": g, "x": x, "f": random.choice(["p", "q"], 240), **columns})


@cache
def fitted(formula, **arguments):
    return dg.fit(dg.Spec(formula, table(), **arguments), integration="laplace")


def line(fit, prefix=""):
    """Return one predictor at the new rows × the nodes of its group effect."""
    centre = fit.coef[f"{prefix}Intercept"] + fit.coef[f"{prefix}x"] * NEW_ROWS["x"].to_numpy()
    return centre[:, None] + fit.auxiliary[f"{prefix}sd(Intercept|g)"] * NODES


@pytest.mark.parametrize("tolerance", [1e-7, 3e-4])
@pytest.mark.parametrize("sd", [0.1, 0.9, 5.0])
def test_averaged_chances_match_a_fine_grid_in_both_effects(sd, tolerance):
    z = np.linspace(-9, 9, 301)
    weights = stats.norm.pdf(z) * (z[1] - z[0])
    for logits in ([0.0, 1.0, -0.5], [0.0, -12.0, 6.0]):
        grid = np.broadcast_arrays(0, logits[1] + sd * z[:, None], logits[2] + sd / 2 * z)
        expected = special.softmax(np.array(grid), axis=0) @ weights @ weights

        chances = average_chances(np.c_[logits], np.c_[[0, sd, sd / 2]], tolerance)

        assert_allclose(chances[:, 0], expected, rtol=30 * tolerance)


def test_averaged_chances_of_six_outcomes_match_the_product_rule():
    logits = np.array([0.0, 1.0, -2.0, 0.3, 0.5, -1.0])
    sds = np.array([0.0, 0.5, 0.7, 0.0, 0.3, 0.6])
    nodes, weights = np.polynomial.hermite_e.hermegauss(12)
    z = np.zeros((6, 12**4))
    z[sds > 0] = np.reshape(np.meshgrid(*[nodes] * 4), (4, -1))
    products = np.prod(np.meshgrid(*[weights / weights.sum()] * 4), axis=0).ravel()
    expected = special.softmax(logits[:, None] + sds[:, None] * z, axis=0) @ products

    assert_allclose(average_chances(logits[:, None], sds[:, None], 1e-7)[:, 0], expected, 3e-6)


def test_an_inflated_count_in_a_new_group_is_averaged_over_both_effects():
    fit = fitted("count ~ x + (1|g)", family="poisson", zero_inflation="~ x + (1|g)")
    rates = np.exp(line(fit))
    zeros = special.expit(line(fit, "zero~")) @ WEIGHTS
    expected = [(1 - zeros) * (stats.poisson.pmf(y, rates) @ WEIGHTS) for y in range(3)]
    expected[0] += zeros

    def estimates(part):
        return fit.predict(NEW_ROWS, groups="new", part=part)["estimate"]

    assert_allclose(estimates(None), (1 - zeros) * (rates @ WEIGHTS), 1e-7)
    assert_allclose(estimates("zero"), zeros, 1e-7)
    assert_allclose(estimates("conditional"), rates @ WEIGHTS, 1e-7)
    assert_allclose(fit.outcome_probabilities(NEW_ROWS, range(3), groups="new").T, expected, 1e-5)


@pytest.mark.parametrize("groups", ["fitted", "new", "zero"])
def test_a_hurdles_parts_answer_as_they_do_when_fitted_apart(groups):
    data = table().assign(none=table()["count"] == 0)
    whole = fitted("count ~ x + (1|g)", family="poisson", hurdle="~ x + (1|g)")
    zeros = dg.fit(dg.Spec("none ~ x + (1|g)", data, family="binomial"), integration="laplace")
    positive = dg.Spec("count ~ x + (1|g)", data[~data["none"]], family="truncated_poisson")
    counts = dg.fit(positive, integration="laplace")

    assert_allclose(whole.loglik, zeros.loglik + counts.loglik, 1e-8)
    for part, alone in (("zero", zeros), ("conditional", counts)):
        answer = whole.predict(data.head(4), groups=groups, part=part)
        expected = alone.predict(data.head(4), groups=groups)
        assert_allclose(answer[["estimate", "se"]], expected[["estimate", "se"]], 1e-3)
    assert_allclose(whole.slopes(part="zero", groups=groups), zeros.slopes(groups=groups), 0, 1e-4)


@pytest.mark.parametrize("groups", ["fitted", "new", "zero"])
def test_a_multinomial_of_two_outcomes_answers_as_the_binomial_does(groups):
    general = fitted("pair ~ x + f + (1|g)", family="multinomial")
    binomial = fitted("pair ~ x + f + (1|g)", family="binomial")

    for question in (lambda x: x.means("f", groups=groups), lambda x: x.slopes(groups=groups)):
        assert_allclose(question(general).xs("yes", level="outcome"), question(binomial), 0, 1e-4)
    assert_allclose(general.group_effects, binomial.group_effects, atol=1e-4)
    assert_allclose(general.leverage, binomial.leverage, atol=1e-4)


def test_three_outcomes_in_a_new_group_are_averaged_over_both_effects():
    fit = fitted("choice ~ x + (1|g)", family="multinomial")
    logits = np.broadcast_arrays(0, line(fit, "b~")[:, :, None], line(fit, "c~")[:, None, :])
    expected = (special.softmax(np.array(logits), axis=0) @ WEIGHTS @ WEIGHTS).T

    assert_allclose(fit.outcome_probabilities(NEW_ROWS, groups="new"), expected, 1e-5)
    assert_allclose(fit.predict(NEW_ROWS, groups="new")["estimate"], expected.ravel(), 1e-5)


def test_a_dispersions_effects_widen_a_new_observation_and_leave_the_mean():
    fit = fitted("size ~ x + (1|g)", dispersion="~ x + (1|g)")
    within = np.exp(line(fit, "dispersion~")) @ WEIGHTS
    between = fit.auxiliary["sd(Intercept|g)"] ** 2

    means = fit.predict(NEW_ROWS, groups="new")
    observations = fit.predict(NEW_ROWS, groups="new", kind="observation")

    assert_allclose(means["estimate"], line(fit) @ WEIGHTS, 1e-8)
    assert_allclose(
        fit.predict(NEW_ROWS, groups="new", part="dispersion")["estimate"], within, 1e-6
    )
    # The uncertain parameters of the dispersion add a little more.
    ratios = observations["se"] / np.sqrt(within + between + means["se"] ** 2)
    assert ratios.between(0.98, 1.15).all()


def test_a_fit_whose_zero_part_is_on_its_edge_answers_as_the_plain_one_after_loading(tmp_path):
    with pytest.warns(dg.DualGLMWarning, match="no zero inflation"):
        fit = fitted("never_zero ~ x", family="poisson", zero_inflation="~ (1|g)")
    plain = dg.fit(dg.Spec("never_zero ~ x", table(), family="poisson"))
    fit.save(tmp_path / "fit.dualglm")

    loaded = dg.load(tmp_path / "fit.dualglm")

    assert_allclose(loaded.loglik, plain.loglik, 1e-8)
    assert_allclose(loaded.predict()["estimate"], plain.fitted, 1e-5)
    limits = loaded.interval(kind="profile")
    assert limits.loc["zero~sd(Intercept|g)"].tolist() == [0, np.inf]
    # With no zeros, a chance p of an extra one costs each of the 240 rows log(1 − p).
    highest_chance = -np.expm1(-stats.chi2.ppf(0.95, 1) / 2 / 240)
    assert_allclose(limits.loc["zero~Intercept"], [-np.inf, special.logit(highest_chance)], 1e-4)
    assert (loaded.group_effects["estimate"] == 0).all()


def test_a_sentence_names_a_typical_group_only_where_its_own_part_has_effects():
    fit = fitted("count ~ x", family="negative_binomial", hurdle="~ x + (1|g)")
    text = " ".join(str(fit).split())

    assert "within a typical g, the odds of a zero" in text
    assert text.count("within a typical g") == 1
