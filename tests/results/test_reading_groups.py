"""What a reader is told of a fit with groups or parts, against plain definitions."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import dualglm as dg


def words(report):
    return " ".join(str(report).split())


def quiet_fit(formula, data, **arguments):
    with warnings.catch_warnings(action="ignore", category=dg.DualGLMWarning):
        return dg.fit(dg.Spec(formula, data, **arguments))


@cache
def table():
    random = np.random.default_rng(5)
    g = np.arange(240) % 12
    x = random.normal(size=240)
    rates = np.exp(1.5 + 0.3 * x + random.normal(0, 0.4, 12)[g] + random.normal(0, 0.3, 4)[g % 4])
    is_kept = random.random(240) > 0.25
    columns = {
        "count": random.poisson(rates),
        "zeros": is_kept * random.poisson(rates),
        "spread": is_kept * random.poisson(rates * random.gamma(2, 0.5, 240)),
        "choice": random.choice(["No", "Perhaps", "Yes"], 240),
        "f": random.choice(["p", "q"], 240),
    }
    return pd.DataFrame({"g": g, "h": g % 4, "x": x, **columns})


def test_a_group_of_no_weight_is_as_if_left_out(tmp_path):
    data = table().assign(w=lambda rows: 1.0 * (rows["g"] > 3))
    weighted = quiet_fit("count ~ x + (1|g)", data, family="poisson", weights="w")
    left_out = quiet_fit("count ~ x + (1|g)", data[data["w"] > 0], family="poisson")
    assert_allclose(weighted.summary(), left_out.summary(), rtol=1e-4, atol=1e-8)
    weighted.save(tmp_path / "fit.dualglm")
    assert "8 groups of g" in words(dg.load(tmp_path / "fit.dualglm"))


@pytest.mark.parametrize("part", ["zero_inflation", "hurdle"])
def test_counts_that_vary_beyond_their_zero_part_are_noted(part):
    for response, is_noted in (("zeros", False), ("spread", True)):
        fit = quiet_fit(f"{response} ~ x + (1|g)", table(), family="poisson", **{part: "~ 1"})
        assert any(note.code == "overdispersion" for note in fit.notes) == is_noted


def test_the_kurtosis_of_an_inflated_poisson_is_that_of_its_chances():
    fit = quiet_fit("zeros ~ 1", table(), family="poisson", zero_inflation="~ 1")
    chances = fit.outcome_probabilities(outcomes=range(80)).iloc[0].to_numpy()
    expected = stats.rv_discrete(values=(range(80), chances / chances.sum())).stats(moments="k")
    model = fit.solution.model
    etas = {
        each.name: fit.coef.to_numpy()[[i]] for i, each in enumerate(model.likelihood.parameters)
    }
    rows = model.rows.collect().outcomes.take(slice(1))
    assert_allclose(model.likelihood.excess_kurtosis(rows, etas), expected)


def test_nested_groupings_and_averages_are_said_once():
    fit = quiet_fit("count ~ x + f + (1|h/g)", table(), family="poisson")
    text = words(fit)
    assert "in x, at the same group effects, count averages" in text
    assert "averaged over the rows and their values of x, and over a new group." in text
    assert "poisson with group effects and the log link" in words(dg.table(fit))
    with pytest.raises(dg.DataError, match=r"no column 'g'.*groups='new'"):
        fit.predict({"x": [0.0], "f": ["p"], "h": [1]})


def test_a_step_that_changes_only_a_part_names_the_part():
    fits = [quiet_fit("zeros ~ x", table(), family="poisson", hurdle=x) for x in ("~ 1", "~ f")]
    report = dg.anova(*fits)
    assert list(report.table.index) == ["zeros ~ x; zero part ~ f"]
    assert "starting from zeros ~ x; zero part ~ 1." in words(report)


def test_every_outcome_of_a_multinomial_is_named_and_its_residuals_are_of_ranks():
    fit = quiet_fit("choice ~ x", table(), family="multinomial")
    text = words(dg.compare(fit.spec, seed=1, draws=200, cores=1))
    assert "X (Perhaps against No)" in text
    assert "X (Yes against No)" in text
    third = fit.plot().axes[2]
    ranks = table()["choice"].map({"No": 0, "Perhaps": 1, "Yes": 2})
    expected = ranks - fit.outcome_probabilities() @ np.arange(3)
    assert_allclose(third.lines[0].get_ydata(), expected)


def test_a_plot_of_many_effects_spans_all_their_ranks():
    random = np.random.default_rng(1)
    g = np.arange(1500) % 500
    data = pd.DataFrame({"g": g, "y": random.normal(size=500)[g] + random.normal(size=1500)})
    fit = quiet_fit("y ~ (1|g)", data)
    ranks, effects = fit.plot("effects").axes[0].lines[0].get_data()
    assert (ranks[0], ranks[-1]) == (1, 500)
    assert_allclose(effects, np.sort(fit.group_effects["estimate"])[ranks - 1])


@pytest.mark.parametrize(
    ("formula", "arguments", "message"),
    [
        ("f ~ (1|g)", {"family": "binomial", "link": "log"}, "Use link='logit'"),
        ("count ~ (1|g)", {"family": "poisson", "link": "sqrt"}, "Use link='log'"),
        ("choice ~ x", {"family": "multinomial", "observation_effects": True}, "one outcome a row"),
    ],
)
def test_a_refusal_suits_the_family(formula, arguments, message):
    with pytest.raises(dg.SpecError, match=message):
        dg.Spec(formula, table(), **arguments)
