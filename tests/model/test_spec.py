import pickle

import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest

import dualglm as dg
from dualglm.model.priors import _PARAMETERS, parse_prior
from tests.helpers import cells, close, codes, fitted, mle, sample_data, table

DATA = sample_data("poisson")


def changed(column, value):
    data = DATA.astype({column: object if isinstance(value, str) else float})
    data.loc[7, column] = value
    return data


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"formula": "y ~ xx"}, "no column 'xx'. Did you mean 'x'"),
        ({"family": "poison"}, "Did you mean 'poisson'"),
        ({"link": "logg"}, "Did you mean 'log'"),
        ({"link": "power(a)"}, "one number"),
        ({"data": changed("y", -1)}, "'y' is negative.*row 7"),
        ({"data": changed("y", 2.5)}, "'y' is fractional.*row 7"),
        ({"data": changed("x", np.inf)}, "'x' is infinite.*row 7"),
        ({"data": changed("x", "n.d.")}, "'x' looks numeric, but row 7 has 'n.d.'"),
        (
            {"data": changed("x", "n.d.").assign(y=changed("y", np.nan)["y"]).astype({"x": str})},
            "row 7 has 'n.d.'",
        ),
        ({"data": changed("y", "n.d.")}, "'y' looks numeric, but row 7 has 'n.d.'"),
        ({"data": changed("x", np.nan), "missing": "raise"}, "'x' is missing.*row 7"),
        ({"data": changed("n", 0), "formula": "y ~ log(n)"}, r"'log\(n\)'.*row 7.*zero dose"),
        ({"data": changed("n", 0), "exposure": "n"}, "'n' is zero.*row 7"),
        ({"data": changed("y", 99), "family": "binomial", "trials": "n + 20"}, "exceeds.*row 7"),
        ({"data": DATA.iloc[:0]}, "empty"),
        ({"data": DATA.assign(x=np.nan)}, "No row is complete"),
        ({"data": DATA.assign(g="a")}, "only the level 'a'"),
        ({"data": [1, 2]}, "data must be"),
        ({"data": {"y": [1, 2], "x": [1]}}, "equally long"),
        ({"family": "gaussian", "observation_effects": True}, "not identified"),
        (
            {"formula": "I(y > 3) ~ x", "family": "binomial", "observation_effects": True},
            "not identified",
        ),
        ({"link": "identity", "observation_effects": True}, "restricts"),
        ({"link": "sqrt", "exposure": "n"}, "needs the log link"),
        ({"formula": "g ~ x", "family": "binomial"}, "exactly two labels"),
        ({"weights": [1, 2]}, "2 values"),
        ({"weights": "x"}, "'x' is negative"),
        ({"frequencies": 1.5}, "fractional"),
        ({"trials": "n"}, "binomial"),
        ({"hurdle": True, "observation_effects": True}, "zero part is not offered"),
        ({"family": "gamma", "hurdle": True, "censored": {"right": "x > 0"}}, "with a hurdle"),
        ({"formula": "y ~ x + (1 | g)", "link": "identity"}, "restricts the linear predictor"),
        ({"dispersion": -1}, "above zero"),
        ({"reference": {"g": "z"}}, "no rows"),
        ({"reference": {"x": 1}}, r"factor\(x\)"),
        ({"levels": {"g": ["a", "b"]}}, "leaves out 'c'"),
        ({"priors": {"xx": "normal(0, 1)"}}, "Did you mean 'x'"),
        ({"priors": {"x": "normal(0, -1)"}}, "sd must be positive"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_is_refused_with_its_cause(arguments, message):
    with pytest.raises(dg.DualGLMError, match=message):
        dg.Spec(**{"formula": "y ~ x + g", "data": DATA, "family": "poisson", **arguments})


def test_an_unknown_option_is_an_error():
    for method, option, hint in [
        ("mle", "maxiter", "max_iter"),
        ("mle", "seed", "mcmc"),
        ("mcmc", "family", "Spec"),
    ]:
        with pytest.raises(dg.SpecError, match=hint):
            dg.fit(cells(), method=method, **{option: 1})


def test_a_spec_never_changes():
    data = DATA.copy()
    weights = np.ones(len(DATA))
    priors = {"x": "normal(0, 1)"}
    spec = dg.Spec("y ~ x", data, weights=weights, priors=priors)
    before = dg.fit(spec).predict()
    data.loc[:, "x"], weights[:5], priors["x"] = 0.0, 9, "flat"
    handed_out = spec.data
    handed_out.loc[:, "x"] = 0.0
    pd.testing.assert_frame_equal(dg.fit(spec.replace()).predict(), before)
    assert spec.priors == {"x": "normal(0, 1)"}
    with pytest.raises(AttributeError, match="replace"):
        spec.formula = "y ~ 1"


def test_replacing_the_family_takes_its_default_link():
    assert cells().replace(family="gaussian").link == "identity"
    assert cells(link="sqrt").replace(family="gaussian").link == "sqrt"


def test_specs_and_fits_can_be_pickled():
    fit = fitted(cells(observation_effects=True))
    close(
        pickle.loads(pickle.dumps(fit)).interval(kind="profile"), fit.interval(kind="profile"), 1e-5
    )


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: d.convert_dtypes(),
        lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
        lambda d: d.astype(object),
        lambda d: d.assign(g=pd.Categorical(d["g"], ["unused", "a", "b", "c"], ordered=True)),
        lambda d: d.set_axis([0] * len(d)),
        lambda d: d.sample(frac=1, random_state=0),
        lambda d: {name: d[name].to_numpy() for name in d},
        polars.from_pandas,
        lambda d: (
            polars.from_pandas(d[::-1])
            .with_columns(polars.col("g").cast(polars.Categorical))
            .lazy()
        ),
        pyarrow.Table.from_pandas,
    ],
)
def test_every_kind_of_table_gives_the_same_fit(convert):
    data = DATA.copy()
    data.loc[3, "x"], data.loc[9, "g"] = np.nan, None
    fit, want = (
        mle("y ~ x + g", each, family="poisson") for each in (convert(data), data.dropna())
    )
    pd.testing.assert_series_equal(fit.coef, want.coef, rtol=1e-8)
    assert "dropped_rows" in codes(fit)
    assert fit.fitted.isna().sum() == 2


def test_dates_count_in_days_and_booleans_are_factors():
    days = np.arange(len(DATA))
    data = DATA.assign(
        day=pd.Timestamp("2024-01-01") + pd.to_timedelta(days, "D"), k=days, t=days % 2 == 0
    )
    close(mle("y ~ day", data).coef["day"], mle("y ~ k", data).coef["k"])
    assert dg.Spec("y ~ t - 1", data).coefficient_names == ["t[False]", "t[True]"]


def test_every_spelling_of_a_binomial_response_agrees():
    cows = table("cows")
    want = mle("responses ~ current", cows, family="binomial", trials="n")
    trials = cows.loc[cows.index.repeat(cows["n"])]
    trials = trials.assign(hit=trials.groupby(level=0).cumcount() < trials["responses"])
    others = [
        mle("cbind(responses, n - responses) ~ current", cows, family="binomial"),
        mle("I(responses / n) ~ current", cows, family="binomial", weights="n"),
        mle("hit ~ current", trials, family="binomial"),
        mle(
            "said ~ current",
            trials.assign(said=np.where(trials["hit"], "yes", "no")),
            family="binomial",
        ),
    ]
    for fit in others:
        close([fit.coef, fit.se], [want.coef, want.se], 1e-7)
        close(fit.slopes("current"), want.slopes("current"), 1e-6)
    assert "A success is said = yes" in str(others[-1])


def test_labels_that_differ_only_in_case_get_a_note():
    with pytest.warns(dg.DualGLMWarning, match="differ only in case"):
        dg.fit(dg.Spec("y ~ g", changed("g", "A")))


def test_random_priors_read_back_as_written_and_random_text_is_refused_cleanly():
    random, names = np.random.default_rng(0), tuple(_PARAMETERS)
    for name in random.choice(names, 200):
        values = tuple(random.lognormal(0, 5, len(_PARAMETERS[name])).tolist())
        text = f" {name.title()} ( {' , '.join(map(repr, values))})"
        assert parse_prior(text, "x", names).parameters == values
        cut = random.integers(1, len(text))
        with pytest.raises(dg.SpecError):
            parse_prior(text[:cut] + random.choice(["(x", ";", "1,1,1,z"]) + text[cut:], "x", names)
