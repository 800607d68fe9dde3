"""Zero parts, censoring and the categorical families, against other routes to the same fit."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special, stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

import dualglm as dg
from tests.helpers import close, codes, mcmc, mle, quick, within_monte_carlo_error, zero_data

DATA = zero_data()
X = np.column_stack([np.ones(len(DATA)), DATA["x"]])
RATED = DATA.assign(
    level=np.digitize(DATA["y"], [1, 3, 6]), amount=DATA["y"] + np.abs(np.sin(DATA["x"]))
)


def test_a_hurdle_is_a_binomial_beside_a_truncated_model():
    fit = mle("y ~ x", DATA, family="poisson", hurdle="~ g")
    counts, zeros = (
        mle("y ~ x", DATA[DATA["y"] > 0], family="truncated_poisson"),
        mle("I(y == 0) ~ g", DATA, family="binomial"),
    )
    close(
        [*fit.coef, *fit.se, fit.loglik],
        [*counts.coef, *zeros.coef, *counts.se, *zeros.se, counts.loglik + zeros.loglik],
        1e-6,
    )
    close(fit.predict(part="zero"), zeros.predict(), 1e-5)
    close(fit.means("g", part="zero"), zeros.means("g"), 1e-5)
    close(fit.fitted, (1 - zeros.fitted) * counts.predict(DATA)["estimate"])
    close(fit.robust("HC0").se.iloc[2:], zeros.robust("HC0").se, 1e-5)
    close(fit.interval(kind="profile").iloc[2:], zeros.interval(kind="profile"), 1e-4)


def test_zero_inflation_agrees_with_statsmodels():
    fit = mle("y ~ x", DATA, family="poisson", zero_inflation="~ x")
    peer = sm.ZeroInflatedPoisson(DATA["y"].to_numpy(), X, X).fit(disp=0, gtol=1e-9, maxiter=500)
    close([*fit.coef, fit.loglik], [*np.roll(peer.params, 2), peer.llf], 1e-5)
    close(fit.outcome_probabilities(outcomes=range(4)), peer.predict(which="prob")[:, :4], 1e-4)


def test_a_zero_part_that_is_not_needed_leaves_the_plain_model():
    data = {"y": [0, 1, 2, 3, 2, 1, 2, 3] * 4}
    fit, plain = (
        mle("y ~ 1", data, family="poisson", zero_inflation=True),
        mle("y ~ 1", data, family="poisson"),
    )
    assert (codes(fit), fit.coef["zero~Intercept"]) == (["boundary"], -np.inf)
    close(
        [fit.coef.iloc[0], fit.se.iloc[0], fit.loglik],
        [plain.coef.item(), plain.se.item(), plain.loglik],
    )
    assert not fit.predict(part="zero")["estimate"].any()
    assert np.isfinite(mcmc(fit.spec, draws=50, chains=1).coef).all()


@pytest.mark.parametrize("part", ["hurdle", "zero_inflation"])
def test_a_level_with_no_zeros_is_separated(part):
    data = DATA.assign(y=DATA["y"] + (DATA["g"] == "q"))
    fit = mle("y ~ g", data, family="poisson", **{part: "~ g"})
    assert codes(fit) == ["separation", "overdispersion"]
    assert fit.coef["zero~g[T.q]"] == -np.inf
    close(
        fit.coef.iloc[[0, 2]],
        mle("y ~ 1", data[data["g"] == "p"], family="poisson", **{part: True}).coef,
        1e-5,
    )


def test_theta_may_be_infinite_in_one_group():
    data = DATA.assign(y=np.where(DATA["g"] == "q", 3 + np.arange(200) % 2, DATA["y"]))
    fit = mle("y ~ g", data, family="negative_binomial", dispersion="~ g")
    assert (codes(fit), fit.coef["theta~g[T.q]"]) == (["separation"], np.inf)
    close(
        fit.means("g", part="theta")["estimate"].iloc[0],
        mle("y ~ 1", data[data["g"] == "p"], family="negative_binomial").auxiliary,
        1e-4,
    )


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_an_ordinal_fit_agrees_with_statsmodels(link):
    fit = mle("level ~ x", RATED, family="ordinal", link=link)
    peer = OrderedModel(RATED["level"], X[:, 1:], distr=link).fit(method="newton", disp=0)
    assert list(fit.coef.index) == ["0|1", "1|2", "2|3", "x"]
    close(
        [*fit.coef, fit.se["x"]],
        [
            *peer.model.transform_threshold_params(peer.params)[1:-1],
            peer.params.iloc[0],
            peer.bse.iloc[0],
        ],
        1e-4,
    )
    close(fit.fitted, peer.predict(), 1e-4)
    close(
        fit.predict({"x": [0.0]}, scale="link")[["estimate", "se"]],
        np.column_stack([fit.coef, fit.se])[:3],
        1e-5,
    )
    assert abs(fit.slopes("x")["estimate"].sum()) < 1e-9


def test_proportional_odds_is_tested_against_free_slopes():
    fit = mle("level ~ g", RATED, family="ordinal")
    saturated = mle("level ~ g", RATED, family="multinomial")
    close(
        fit.proportional_odds().loc["g", ["df", "statistic"]],
        [2, 2 * (saturated.loglik - fit.loglik)],
        1e-6,
    )


def test_a_multinomial_agrees_with_statsmodels_and_an_unseen_outcome_is_separated():
    fit, peer = (
        mle("level ~ x", RATED, family="multinomial"),
        sm.MNLogit(RATED["level"].to_numpy(), X).fit(disp=0),
    )
    close([*fit.coef, *fit.se], [*peer.params.T.ravel(), *peer.bse.T.ravel()], 1e-6)
    close(dg.anova(fit).table.loc["x", ["df", "deviance"]], [3, peer.llr], 1e-5)
    data = RATED[(RATED["level"] != 2) | (RATED["g"] == "p")]
    fit = mle("level ~ g", data, family="multinomial")
    assert (codes(fit), fit.coef["2~g[T.q]"]) == (["separation"], -np.inf)
    close(
        fit.means("g")["estimate"],
        pd.crosstab(data["g"], data["level"], normalize="index"),
        0,
        1e-6,
    )


def test_a_lognormal_is_least_squares_on_the_log():
    fit, logged = mle("amount ~ x", RATED, family="lognormal"), mle("log(amount) ~ x", RATED)
    close(fit.summary(), logged.summary(), 1e-7)
    close(fit.loglik, logged.loglik - np.log(RATED["amount"]).sum())
    mean, phi = fit.predict({"x": [0.0]}).iloc[0], fit.dispersion
    close(
        mean[["estimate", "se"]],
        np.exp(fit.coef.iloc[0] + phi / 2)
        * np.array([1, (fit.se.iloc[0] ** 2 + phi**2 / (2 * 198)) ** 0.5]),
        1e-5,
    )


def test_censoring_has_its_closed_form_and_survives_simulation():
    data = RATED.assign(time=np.minimum(RATED["amount"], 5))
    fit = mle("time ~ 1", data, family="exponential", censored={"right": "time == 5"})
    events = np.sum(data["time"] < 5)
    close(
        [np.exp(fit.coef.item()), fit.se.item()], [data["time"].sum() / events, events**-0.5], 1e-6
    )
    model = fit.solution.model
    rows, fresh = model.rows.collect().outcomes, fit.simulate(seed=1).to_numpy()[:, 0]
    recorded = model.likelihood.as_recorded(rows, fresh, np.random.default_rng(0))
    close([recorded.y, recorded.censoring], [np.minimum(fresh, 5), fresh > 5])


def test_jeffreys_posterior_of_a_proportion_is_a_beta():
    post = quick(dg.Spec("y ~ 1", {"y": [2]}, family="binomial", trials=9, priors="jeffreys"))
    within_monte_carlo_error(
        post,
        "Intercept",
        special.digamma(2.5) - special.digamma(7.5),
        special.polygamma(1, [2.5, 7.5]).sum() ** 0.5,
    )
    close(post.solution.record.mode, special.logit(0.25), 1e-5)


def test_quantile_residuals_of_a_mixture_are_normal():
    fit = mle("y ~ x + g", zero_data(1500), family="negative_binomial", zero_inflation="~ x")
    assert stats.kstest(fit.residuals("quantile"), "norm").pvalue > 0.01


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x", {"family": "negative_binomial", "hurdle": "~ g"}),
        ("level ~ x", {"family": "ordinal"}),
        ("amount ~ x", {"family": "weibull", "censored": {"right": "y > 6"}}),
    ],
)
def test_partitions_give_the_same_fit(formula, options):
    whole, parts = (mle(formula, data, **options) for data in (RATED, dd.from_pandas(RATED, 2)))
    close([*parts.coef, *parts.se, parts.loglik], [*whole.coef, *whole.se, whole.loglik], 1e-6)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("I(level / 3) ~ x", {"family": "beta"}, r"row \d+ has [01]\. .*hurdle"),
        ("I(y + 1) ~ x", {"family": "poisson", "hurdle": True}, "never zero"),
        ("amount ~ x", {"censored": {"right": "y >= 0"}}, "censored in every row"),
        ("amount ~ x", {"censored": {"right": "y"}}, "neither true nor false"),
        ("amount ~ x", {"censored": {"up": "y > 1"}}, "'left' or 'right'"),
        ("g ~ x", {"family": "ordinal"}, "needs an order.*levels"),
        ("y ~ x", {"family": "zero_inflated_poisson"}, "family='poisson', zero_inflation="),
        ("y ~ x | g", {"family": "poisson"}, "zero_inflation="),
        ("Surv(amount, y) ~ x", {"family": "weibull"}, "censored="),
        ("y ~ x", {"family": "tweedie(2)"}, "between 1 and 2"),
        ("amount ~ x", {"family": "gamma", "zero_inflation": True}, "Use hurdle"),
        (
            "y ~ x",
            {"family": "negative_binomial", "priors": "jeffreys"},
            "plain binomial and Poisson",
        ),
    ],
)
def test_bad_input_names_its_remedy(formula, options, message):
    with pytest.raises(dg.DualGLMError, match=message):
        dg.Spec(formula, RATED, **options)


def test_rank_never_sets_a_density_beside_a_probability():
    tweedie, two_part, plain = (
        mle("y ~ x", DATA, family="tweedie"),
        mle("y ~ x", DATA, family="lognormal", hurdle=True),
        mle("y ~ x", DATA),
    )
    assert len(dg.rank(tweedie, two_part).table) == 2
    with pytest.raises(dg.SpecError, match="cannot compare likelihoods"):
        dg.rank(tweedie, plain)


@pytest.mark.parametrize("gap", [0.5, 1e-3])
def test_zeros_past_the_last_count_are_cut_off_in_the_limit(gap):
    """Those rows then have a chance of one, and the rest a plain Poisson likelihood."""
    random = np.random.default_rng(2)
    inside = pd.DataFrame({"x": np.linspace(-2, 1, 40), "y": [*random.poisson(1.5, 39), 2]})
    data = pd.concat([inside, pd.DataFrame({"x": 1 + gap * np.arange(1, 5), "y": 0})])
    fit = mle("y ~ x", data, family="poisson", zero_inflation="~ x")
    plain = mle("y ~ x", inside, family="poisson")
    close(fit.loglik, plain.loglik, 1e-8)
    close(fit.se.iloc[:2], plain.se, 1e-5)
    assert fit.coef.iloc[2:].tolist() == [-np.inf, np.inf]
    assert "separation" in codes(fit)
