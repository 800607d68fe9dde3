"""Simultaneous intervals and letters, against closed forms and their definitions."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import dualglm as dg
from dualglm.results.questions.letters import letter_groups
from dualglm.results.uncertainty.multiplicity import SIMULTANEOUS, Contrasts
from tests.helpers import close, mle, quick


def one_way(means, size=5, seed=0):
    levels = np.repeat(np.arange(len(means)), size)
    noise = np.random.default_rng(seed).normal(size=len(levels))
    return pd.DataFrame({"g": [f"g{i}" for i in levels], "y": np.take(means, levels) + noise})


def test_tukeys_method_is_the_studentized_range_on_each_df():
    dfs = np.r_[1.0, 1.5, np.linspace(2.2, 60, 30), np.inf]
    statistics = np.linspace(6, 0.3, len(dfs))
    p_values, multipliers = Contrasts(statistics, dfs, np.eye(9), None).adjusted("tukey", 0.9)
    some = [0, 1, 2, 7, 20, -1]
    close(p_values[some], stats.studentized_range.sf(2**0.5 * statistics[some], 9, dfs[some]), 1e-5)
    close(stats.studentized_range.cdf(2**0.5 * multipliers[some], 9, dfs[some]), [0.9] * 6, 1e-5)


@pytest.mark.parametrize("bound", [1.0, 2.7, 9.0])
def test_dunnetts_tail_is_the_integral_over_the_controls_mean(bound):
    count = 6

    def some_exceed(control):
        gap = 2**0.5 * bound
        one = stats.norm.sf(gap + control) + stats.norm.sf(gap - control)
        return -np.expm1(count * np.log1p(-min(one, 1 - 1e-16))) * stats.norm.pdf(control)

    pairs = np.array([[0, other] for other in range(1, count + 1)])
    family = Contrasts(np.full(count, bound), np.full(count, np.inf), np.eye(count + 1), pairs)
    want = integrate.quad(some_exceed, -15, 15, epsabs=0)[0]
    close(family.adjusted("dunnett", 0.95)[0], [want] * count, 1e-3)


@pytest.mark.parametrize("adjust", SIMULTANEOUS)
def test_an_interval_ends_at_no_effect_where_its_level_is_one_less_p(adjust):
    fit = mle("y ~ g", one_way([0, 0.5, 1, 2]))
    p_value = fit.pairwise("g", measure="difference", adjust=adjust)["p_value"]["g3 - g0"]
    table = fit.pairwise("g", measure="difference", adjust=adjust, level=1 - p_value)
    assert table["lower"]["g3 - g0"] == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("adjust", SIMULTANEOUS)
def test_a_single_contrast_needs_no_adjustment(adjust):
    fit = mle("y ~ g", one_way([5, 9]))
    close(fit.pairwise("g", adjust=adjust), fit.pairwise("g", adjust=None), 1e-5)


def test_dunnetts_method_counts_contrasts_that_are_one_and_the_same_once():
    data = one_way([0, 1, 1, 2]).assign(x=np.repeat([0, 1, 2, 3], 5))
    fit = mle("y ~ x", data)
    table = fit.pairwise("x", measure="difference", adjust="dunnett")
    close(table["p_value"], [fit.summary()["p_value"]["x"]] * 3, 1e-5)


def test_a_posteriors_simultaneous_intervals_hold_the_level_of_its_draws():
    posterior = quick(dg.Spec("y ~ 0 + g", one_way([0, 0.5, 1, 4])))
    table = posterior.pairwise("g", measure="difference", adjust="tukey", level=0.9)
    draws = posterior.draws.filter(like="g[").to_numpy()
    gaps = np.column_stack([draws[:, b] - draws[:, a] for a, b in combinations(range(4), 2)])
    inside = (gaps >= table["lower"].to_numpy()) & (gaps <= table["upper"].to_numpy())
    assert inside.all(axis=1).mean() == pytest.approx(0.9, abs=2 / len(draws))
    assert posterior.means("g", letters=True)["letters"].tolist() == ["a", "a", "a", "b"]


def test_letters_follow_tukeys_test_and_rise_with_the_means():
    data = one_way([3, 0, 1.5, 4.5, 9])
    table = mle("y ~ g", data).means("g", letters=True)
    p_values = stats.tukey_hsd(*(rows for _, rows in data.groupby("g")["y"])).pvalue
    for first, second in combinations(range(5), 2):
        shared = set(table["letters"].iloc[first]) & set(table["letters"].iloc[second])
        assert bool(shared) == (p_values[first, second] > 0.05)
    assert table.sort_values("estimate")["letters"].is_monotonic_increasing


@pytest.mark.parametrize("seed", range(5))
def test_letters_can_show_any_pattern_of_differences(seed):
    pairs = np.array(list(combinations(range(8), 2)))
    differs = np.random.default_rng(seed).random(len(pairs)) < 0.4
    groups = [set(group) for group in letter_groups(8, pairs[differs])]
    assert [not any(set(pair) <= group for group in groups) for pair in pairs] == list(differs)
    assert not any(one < other for one in groups for other in groups)


def test_a_mean_at_a_limit_has_no_letter():
    data = {"g": list("aaabbbccc"), "y": [0, 0, 0, 4, 6, 5, 30, 25, 28]}
    fit = mle("y ~ g", data, family="poisson")
    assert fit.means("g", letters=True)["letters"].tolist() == ["", "a", "b"]
    assert fit.pairwise("g", reference="b", adjust="dunnett")["p_value"].notna().sum() == 1
