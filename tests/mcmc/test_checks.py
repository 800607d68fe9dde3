"""The errors of LOO, its sums over clusters, and the notes on sampling, from the draws."""

import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import dualglm as dg
from dualglm.mcmc.checks import sensitivity
from dualglm.mcmc.density.posterior import Posterior
from dualglm.model.spec import model_of
from tests.helpers import close, grouped_data, mcmc, mle, noted, printed_rows, quick, shows, words

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=60)
Y = RANDOM.poisson(np.exp(1 + 0.4 * X))
COUNTS = 1 + Y // 3
DATA = pd.DataFrame({"x": X, "y": Y, "f": COUNTS, "pair": np.arange(60) // 2})


@cache
def posterior(terms="x"):
    return quick(dg.Spec(f"y ~ {terms}", DATA, family="poisson", frequencies="f"), draws=250)


def log_chances(coefficients):
    return stats.poisson.logpmf(Y, np.exp(coefficients @ [np.ones(60), X]))


def total_error(values, counts):
    return np.repeat(values, counts).std(ddof=1) * np.sqrt(np.sum(counts))


def test_a_subsample_corrects_the_plug_in_total_with_the_error_of_a_finite_population():
    post = posterior()
    some = post.loo(max_rows=40)
    used = some.pointwise.notna().to_numpy()
    assert used.sum() == 40
    plugged = log_chances(post.coef.to_numpy())
    gaps = (COUNTS * (post.loo().pointwise.to_numpy() - plugged))[used]
    expansion = COUNTS.sum() / COUNTS[used].sum()
    close(some.elpd, COUNTS @ plugged + expansion * gaps.sum())
    close(some.subsample_se, expansion * gaps.std() * np.sqrt(40 * (1 - 40 / 60)))
    close(some.se, total_error(some.pointwise[used], COUNTS[used]) * np.sqrt(expansion))
    in_sample = special.logsumexp(log_chances(post.draws.to_numpy()), axis=0) - np.log(1_000)
    close(some.p, expansion * (COUNTS * (in_sample - some.pointwise)).sum())


def test_loo_by_cluster_leaves_out_every_occurrence_of_its_rows():
    logs = (log_chances(posterior().draws.to_numpy()) * COUNTS).reshape(-1, 30, 2).sum(axis=2)
    with noted():
        loo = posterior().loo(by="pair")
    is_tame = logs.std(axis=0) < 0.5
    close(loo.pointwise[is_tame], -np.log(np.exp(-logs).mean(axis=0))[is_tame], 0, 0.02)
    in_sample = np.log(np.exp(logs).mean(axis=0)).sum()
    elpd = loo.pointwise.sum()
    close([loo.elpd, loo.se, loo.p], [elpd, 30 * loo.pointwise.sem(), in_sample - elpd])


def test_a_ranking_by_loo_prints_each_criterion_and_counts_every_occurrence_in_its_error():
    fits = {"flat": posterior("1"), "line": posterior()}
    report = dg.rank(**fits)
    gaps = fits["flat"].loo().pointwise - fits["line"].loo().pointwise
    close(report.table["elpd_diff_se"], [0, total_error(gaps, COUNTS)])
    assert f"By LOO, line is best. The next is {-2 * COUNTS @ gaps:.1f} behind" in words(report)
    flat = fits["flat"]
    misfit = -2 * stats.poisson.logpmf(Y, np.average(Y, weights=COUNTS)) @ COUNTS
    with noted():
        behind = misfit + 2 - dg.fit(fits["line"].spec).aic
    criteria = [1, misfit + 2, behind, misfit + np.log(COUNTS.sum()), flat.dic]
    shows(*printed_rows(report, "flat"), [*criteria, -2 * flat.loo().elpd])
    moments = [[each.coef.iloc[0], each.se.iloc[0]] for each in (fits["line"], flat)]
    shows(*printed_rows(report, "Intercept"), np.ravel(moments))


def test_the_rows_that_loo_calls_unreliable_are_those_with_a_pareto_k_above_seven_tenths():
    data = {"y": [3, 4, 2, 5, 3, 4, 2, 12, 30]}
    with noted():
        post = quick(dg.Spec("y ~ 1", data, family="poisson"), draws=250)
        loo = post.loo()
    count = np.sum(loo.pareto_k > 0.7)
    assert 0 < count == loo.unreliable_rows < np.sum(loo.pareto_k > 0.35)
    assert f"LOO is unreliable for {count} row{'s' if count > 1 else ''} (" in words(
        dg.rank(post, post)
    )


def test_a_predictive_checks_limits_follow_its_level():
    post = posterior("1")
    zeros = stats.binom(COUNTS.sum(), np.exp(-np.exp(post.draws.to_numpy())))
    lower, upper = post.predictive_check(level=0.5).loc["zeros", ["lower", "upper"]]
    assert zeros.cdf(lower - 1).mean() < 0.3
    assert zeros.cdf(lower).mean() > 0.2
    assert zeros.sf(upper).mean() < 0.3
    assert zeros.sf(upper - 1).mean() > 0.2


def test_the_notes_on_poor_mixing_quote_the_worst_diagnostics():
    post = mcmc(posterior().spec, draws=12)
    notes = {note.code: note for note in post.notes}
    r_hat, ess = post.diagnostics["r_hat"], post.diagnostics["ess_bulk"]
    shows(re.search(r"as few as \d+", notes["low_ess"].message)[0], [ess.min()])
    shows(re.search(r"reaches \S+", notes["high_rhat"].message)[0], [r_hat.max()])
    assert notes["high_rhat"].terms == tuple(r_hat.index[r_hat > 1.01])
    assert "Do not use the posterior yet" in words(post)


@pytest.mark.parametrize("family", ["poisson", "gaussian"])
def test_a_vague_prior_is_probed_by_the_fall_in_the_likelihood_and_the_other_priors(family):
    """A Gaussian's dispersion is at its best for each line."""
    spec = dg.Spec("y ~ x", DATA, family=family, priors={"x": "normal(0, 0.1)"})
    density = Posterior.of(model_of(spec))
    coefficients = density.model.coefficients
    mode = coefficients.to_user @ density.mode_parameters.coefficients[:, 0]

    def height(line):
        squares = np.sum((Y - line[0] - line[1] * X) ** 2)
        fit = log_chances(line).sum() if family == "poisson" else -60 / 2 * np.log(squares)
        return fit + stats.norm.logpdf(line[1], 0, 0.1)

    step = np.array([0.3, 0.2])
    expected = max(height(mode + step), height(mode - step)) - height(mode)
    close(sensitivity._falls(density, coefficients.from_user @ step[:, None]), expected)


@pytest.mark.parametrize(("sd", "is_noted"), [(0.8, False), (14.0, True)])
def test_an_sd_far_beyond_its_default_prior_is_noted_with_a_prior_of_its_own_size(sd, is_noted):
    data = grouped_data("binomial", levels=30, size=20, sd=sd)
    fit = mle("y ~ x + (1|a)", data, {"small_sample": False}, family="binomial")
    notes = list(sensitivity.group_prior_notes(Posterior.of(fit.solution.model)))
    assert len(notes) == is_noted
    for note in notes:
        assert f"half_normal({fit.auxiliary.item():.2g})" in note.message


def test_a_posteriors_chance_of_a_count_is_the_average_over_its_draws():
    post = posterior()
    expected = np.exp(log_chances(post.draws.to_numpy()))[:, 0].mean()
    close(post.outcome_probabilities(DATA.head(1), [Y[0]]), expected)
