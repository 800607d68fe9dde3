import numpy as np
import pandas as pd
import pytest

import dualglm as dg
from dualglm.model.design.matrix import Matrix
from tests.definitions.cases import ROWS, Case, simulated
from tests.definitions.laws import FAMILIES
from tests.helpers import PAIRS, RESPONSES, cells, close, fitted, mle, sample_data, sample_spec

MODELS = [
    *(Case(family) for family in FAMILIES),
    *(Case(family, term="observation_effects") for family in ("poisson", "binomial")),
]


def model(case, data, **arguments):
    return fitted(case.spec(data).replace(**arguments))


def slope_statistics(fit):
    return fit.summary()["statistic"].filter(regex="(^|~)x$")


@pytest.mark.parametrize(("family", "link"), PAIRS)
def test_the_score_is_zero_at_the_estimate(family, link):
    data = sample_data(family)
    fit = fitted(sample_spec(family, link, formula="y ~ x"))
    rows = fit.solution.model.rows.collect().outcomes
    point = fit.solution.uncertainty.centre

    def kernel(beta):
        etas = {**point.free_auxiliaries, "mean": beta[0] + beta[1] * data["x"].to_numpy()}
        return point.likelihood.kernel.log_density(rows, etas).sum()

    for step in np.diag(1e-4 * fit.se):
        assert (
            abs(kernel(fit.coef.to_numpy() + step) - kernel(fit.coef.to_numpy() - step)) / 2e-4
            < 1e-5 * fit.dispersion
        )


@pytest.mark.parametrize("case", MODELS, ids=str)
def test_the_fit_is_unchanged_by_row_order_units_origin_and_contrasts(case):
    data = simulated(case, seed=0)
    fit = model(case, data)
    others = [
        model(case, data.sample(frac=1, random_state=1)),
        model(case, data.assign(x=1e-9 * data["x"])),
        model(case, data.assign(x=1e6 * data["x"] + 1e12)),
        *(model(case, data, contrasts=name) for name in ("sum", "helmert", "polynomial")),
    ]
    predictions = fit.predict().sort_index()
    for again in others:
        close(again.predict().sort_index(), predictions, 1e-5)
        close(again.deviance, fit.deviance, 1e-5)
        close(slope_statistics(again), slope_statistics(fit), 1e-5)


@pytest.mark.parametrize("case", MODELS, ids=str)
def test_frequencies_equal_repeated_rows(case):
    data = simulated(case, seed=0).assign(times=np.arange(ROWS) % 4)
    data.loc[data.index[0], "g"] = "only in a row that never occurred"
    formula = "y ~ ns(x, df=2) + g"
    short = model(case, data, formula=formula, frequencies="times")
    long = model(case, data.loc[data.index.repeat(data["times"])], formula=formula)
    for quantity in (
        lambda f: f.summary(),
        lambda f: [f.deviance, f.null_deviance, f.df_resid, f.loglik, f.bic],
        lambda f: f.robust().se,
        lambda f: f.means("g"),
        lambda f: f.auxiliary,
    ):
        # Some families have no auxiliary, and a quasi family has no likelihood.
        if np.size(quantity(long)):
            close(quantity(short), quantity(long), 1e-5, gaps=case.family.is_quasi)


@pytest.mark.parametrize("family", FAMILIES)
def test_rows_of_zero_weight_count_in_nothing(family):
    case = Case(family, "weights")
    data = simulated(case, seed=0).assign(w=np.arange(ROWS) % 5 / 2)
    full = model(case, data)
    kept = model(case, data[data["w"] > 0])
    assert full.n_obs == 96
    assert full.df_resid == 96 - len(full.coef)
    close(
        [full.dispersion, full.loglik, *full.se],
        [kept.dispersion, kept.loglik, *kept.se],
        gaps=case.family.is_quasi,
    )
    assert full.fitted.notna().all()


def test_a_row_of_zero_weight_has_the_fitted_mean_of_its_group():
    random = np.random.default_rng(0)
    g = np.arange(60) % 6
    x = random.normal(size=60)
    data = {
        "y": random.poisson(np.exp(1 + 0.3 * x + g / 4)),
        "x": x,
        "g": g,
        "w": np.arange(60) % 5,
    }
    fit = mle("y ~ x + (1|g)", data, family="poisson", weights="w")
    effects = fit.group_effects["estimate"].to_numpy()
    close(fit.fitted, np.exp(fit.coef["Intercept"] + fit.coef["x"] * x + effects[g]))


@pytest.mark.parametrize("family", [name for name in FAMILIES if name != "multinomial"])
def test_an_offset_along_a_column_comes_off_its_coefficient(family):
    case = Case(family)
    data = simulated(case, seed=0)
    plain = model(case, data)
    moved = model(case, data, offset="0.25 * x")
    close(moved.coef, plain.coef - 0.25 * (plain.coef.index == "x"), 1e-5)
    close(moved.predict(), plain.predict(), 1e-5)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
@pytest.mark.parametrize(
    ("family", "link"),
    [
        ("gaussian", "identity"),
        ("gaussian", "log"),
        ("gamma", "inverse"),
        ("inverse_gaussian", None),
        ("quasipoisson", "log"),
    ],
)
def test_the_responses_units_do_not_matter(family, link, scale):
    data = sample_data(family)
    first, second = (
        fitted(sample_spec(family, link, data.assign(y=data["y"] * each))) for each in (1, scale)
    )
    close(second.predict() / scale, first.predict(), 1e-6)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
@pytest.mark.parametrize("family", ["exponential", "lognormal", "weibull", "tweedie"])
def test_the_units_of_an_amount_do_not_matter(family, scale):
    case = Case(family)
    data = simulated(case, seed=0)
    rescaled = model(case, data.assign(y=data["y"] * scale))
    close(rescaled.predict() / scale, model(case, data).predict(), 1e-6)


@pytest.mark.parametrize("start", [[300, 5, 5], [-300, -5, 5], [1e9, 0, 0], [np.nan] * 3])
def test_a_poor_start_still_converges(start):
    close(fitted(cells(), start=start).coef, fitted(cells()).coef, 1e-7)


def test_newton_raphson_reaches_the_same_answer_and_the_table_shows_the_way():
    spec = sample_spec("gamma", "identity")
    scoring = fitted(spec)
    newton = fitted(spec, information="observed")
    close(newton.summary(), scoring.summary(), 1e-6)
    assert set(newton.iterations["information"]) == {"observed"}
    assert np.all(np.diff(scoring.iterations["deviance"]) < 1e-10)
    close(scoring.iterations.iloc[-1][["deviance", "x"]], [scoring.deviance, scoring.coef["x"]])


def test_a_fit_that_has_not_converged_is_never_returned():
    for spec in (cells(), cells(link="sqrt"), cells(family="negative_binomial")):
        with pytest.raises(dg.FitError, match="did not converge"):
            dg.fit(spec, max_iter=1)


@pytest.mark.parametrize(
    ("family", "link", "weighted", "products"),
    [
        ("poisson", "log", False, 2),
        ("binomial", "logit", False, 2),
        ("gamma", "log", False, 1),
        ("gamma", "log", True, 2),
        ("gaussian", "identity", False, 1),
    ],
)
def test_large_data_take_few_products_and_lose_no_accuracy(
    family, link, weighted, products, monkeypatch
):
    import statsmodels.api as sm

    lengths, gram = [], Matrix.gram
    monkeypatch.setattr(Matrix, "gram", lambda x, *w: lengths.append(len(x)) or gram(x, *w))
    random = np.random.default_rng(0)
    x = random.normal(size=(100_000, 16))
    mean = 0.4 * np.exp(x @ np.full(16, 0.03))
    y = RESPONSES[family](random, mean, 1)
    weights = random.uniform(0.5, 2, len(y)) if weighted else None
    data = pd.DataFrame(x).add_prefix("x").assign(y=y)
    fit = mle("y ~ .", data, family=family, link=link, weights=weights)
    # The subsample's products come to less than one of the whole.
    assert sum(lengths) // len(y) == products
    theirs = {
        "poisson": sm.families.Poisson(),
        "binomial": sm.families.Binomial(),
        "gamma": sm.families.Gamma(sm.families.links.Log()),
        "gaussian": sm.families.Gaussian(),
    }[family]
    peer = sm.GLM(y, sm.add_constant(x), theirs, var_weights=weights)
    peer = peer.fit(start_params=fit.coef.to_numpy(), maxiter=2)
    close([fit.coef, fit.se], [peer.params, peer.bse], 1e-8)
