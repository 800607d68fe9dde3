"""Levels are the values that the user stored, whatever float64 would make of them."""

import numpy as np
import pandas as pd
import pytest

import dualglm as dg
from tests.helpers import cells, close, codes, mle

Y = np.array([4.1, 5.2, 6.4, 3.8, 5.5, 6.1, 4.3, 4.9, 6.8, 4.0, 5.1, 6.5])
MEANS = Y.reshape(4, 3).mean(axis=0)


@pytest.mark.parametrize(
    ("values", "labels"),
    [
        ([0.1, 0.2, 0.3] * 2 + [0.1, 0.2, 0.1 * 3] * 2, ["0.1", "0.2", "0.3"]),
        (np.float32([0.1, 0.2, 0.3] * 4), ["0.1", "0.2", "0.3"]),
        (pd.Categorical(np.float32([0.1, 0.2, 0.3] * 4)), ["0.1", "0.2", "0.3"]),
        (2**60 + np.arange(12) % 3, [str(2**60 + k) for k in range(3)]),
        (
            np.tile(pd.date_range("2024-01-09", periods=3), 4),
            [f"2024-01-{d:02}" for d in (9, 10, 11)],
        ),
    ],
)
def test_levels_are_named_and_found_again(values, labels):
    data = pd.DataFrame({"y": Y, "x": values, "z": 1.0})
    fit = mle("y ~ 0 + factor(x)", data)
    assert list(fit.coef.index) == [f"factor(x)[{text}]" for text in labels]
    for average in ("observed", "balanced"):
        close(fit.means("x", average=average)["estimate"], MEANS)
    close(fit.predict(data[-3:])["estimate"], MEANS)
    rebased = mle("y ~ factor(x)", data, reference={"x": data["x"].to_numpy()[-1]})
    close(rebased.coef.iloc[0], MEANS[2])
    if data["x"].dtype.name in ("float32", "int64", "category"):
        close(mle(f"y ~ I(x == {labels[2]})", data).coef.sum(), MEANS[2])


def test_as_numeric_numbers_a_factors_levels_as_r_does():
    data = {"y": Y, "dose": [1, 10, 100] * 4}
    fit = mle("y ~ as.numeric(factor(dose))", data)
    close(fit.coef, np.polyfit([1, 2, 3] * 4, Y, 1)[::-1])
    close(fit.predict({"dose": [100]})["estimate"], fit.fitted.iloc[2])
    assert codes(fit) == ["labels"]
    values = mle("y ~ as.numeric(as.character(factor(dose)))", data)
    close(values.coef, np.polyfit(data["dose"], Y, 1)[::-1])


def test_a_date_may_be_given_as_text():
    days = pd.date_range("2023-01-02", periods=12, freq="7D")
    fit = mle("y ~ day + g", {"y": Y, "day": days, "g": list("abc") * 4})
    close(fit.predict({"day": ["16 Jan 2023"], "g": ["c"]})["estimate"], fit.fitted.iloc[2])
    close(fit.means("g", at={"day": "2023-01-16"})["estimate"]["c"], fit.fitted.iloc[2])


@pytest.mark.parametrize(
    ("formula", "message"),
    [("v0 ~ " + "*".join(f"v{k}" for k in range(1, 14)), "8,191 terms"), ("v0 ~ .", "4,001 terms")],
    ids=["product", "dot"],
)
def test_the_column_limit_names_its_cause(formula, message):
    with pytest.raises(dg.SpecError, match=message):
        dg.Spec(formula, pd.DataFrame(np.eye(3, 4002)).add_prefix("v"))


@pytest.mark.parametrize(
    "change",
    [
        {"family": "poisson2"},
        {"family": "inverse_gamma"},
        {"link": "logistic"},
        {"formula": "y ~ atanh(tnf)"},
    ],
)
def test_another_model_is_never_suggested(change):
    with pytest.raises(dg.SpecError, match="Choose from"):
        cells().replace(**change)
