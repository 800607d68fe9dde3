"""Answers by stratum, slopes of factors, and potency."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import dualglm as dg
from tests.helpers import close, mle, zero_data

DATA = zero_data().assign(h=np.arange(200) % 3)


def assay(slopes=(2.0, 2.0)):
    data = pd.DataFrame(
        {"dose": np.tile(2.0 ** np.arange(6), 2), "kind": np.repeat(["old", "new"], 6)}
    )
    eta = np.repeat(slopes, 6) * np.log(data["dose"] / np.repeat([8, 4], 6))
    return data.assign(dead=np.round(40 * special.expit(eta)))


def test_a_stratum_is_answered_from_its_own_rows():
    fit = mle("y ~ x * g", DATA, family="poisson")
    table = fit.means("g", within="h")
    assert table.index.names == ["h", "g"]
    close(
        table.loc[(1, "q"), "estimate"],
        fit.predict(DATA[DATA["h"] == 1].assign(g="q"))["estimate"].mean(),
    )
    own = DATA[DATA["g"] == "p"]
    close(fit.slopes(within="g").loc["p"], mle("y ~ x", own, family="poisson").slopes("x"), 1e-5)
    assert len(fit.plot("curve", within=["g", "h"]).axes[0].get_legend().get_texts()) == 6
    with pytest.raises(dg.SpecError, match="both at and within"):
        fit.slopes("x", within="g", at={"g": "p"})


def test_slopes_of_a_linear_model_are_its_coefficients():
    fit = mle("y ~ x + g", DATA)
    assert list(fit.slopes().index) == ["x", "g: q - p"]
    close(fit.slopes(), fit.summary().iloc[1:, :4], 1e-6)
    curved = mle("y ~ x + I(x^2)", DATA)
    close(curved.slopes("x", at={"x": 2})["estimate"], curved.coef @ [0, 1, 4], 1e-6)


def test_potency_has_fiellers_limits():
    fit = mle(
        "dead ~ kind + log10(dose)",
        assay(),
        family="binomial",
        trials=40,
        reference={"kind": "old"},
    )
    (a, b), v, z2 = fit.coef.iloc[1:], fit.cov.to_numpy()[1:, 1:], special.ndtri(0.975) ** 2
    roots = np.roots([b * b - z2 * v[1, 1], -2 * (a * b - z2 * v[0, 1]), a * a - z2 * v[0, 0]])
    close(
        fit.potency(of="dose", by="kind").loc["new", ["estimate", "lower", "upper"]],
        10 ** np.r_[a / b, np.sort(roots)],
        1e-5,
    )
    doses = fit.dose(0.9, of="dose", within="kind")["estimate"]
    close(
        fit.potency(of="dose", by="kind", reference="new")["estimate"],
        doses.iloc[1] / doses.iloc[0],
        1e-6,
    )


@pytest.mark.parametrize("formula", ["dead ~ kind + log(dose)", "dead ~ kind * log(dose)"])
def test_potency_warns_of_lines_that_are_not_parallel(formula):
    with pytest.warns(dg.DualGLMWarning, match="not parallel"):
        mle(formula, assay((1.0, 3.0)), family="binomial", trials=40).potency(of="dose", by="kind")


def test_a_summary_takes_the_intervals_kind():
    fit = mle("y ~ x", DATA, family="poisson")
    close(
        fit.summary(True, kind="profile")[["lower", "upper"]], np.exp(fit.interval(kind="profile"))
    )


def test_partitions_are_drawn_and_averaged_within_a_column_that_the_model_does_not_use():
    dask_frames = pytest.importorskip("dask.dataframe")
    random = np.random.default_rng(0)
    data = pd.DataFrame({"x": random.normal(size=48), "site": np.repeat(["a", "b", "c"], 16)})
    data["y"] = data["x"] + random.normal(size=48)
    fit = dg.fit(dg.Spec("y ~ x", dask_frames.from_pandas(data, npartitions=4)))

    lines = fit.plot("curve", within="site").axes[0].lines
    points = [line.get_ydata() for line in lines if line.get_marker() == "o"]

    close(np.array(points), data["y"].to_numpy().reshape(3, 16))
    close(fit.slopes(within="site")["estimate"], [np.polyfit(data["x"], data["y"], 1)[0]] * 3)


def test_a_row_with_a_gap_in_within_is_drawn_with_no_curve():
    data = pd.DataFrame({"x": np.arange(18.0), "site": ["a", "b", None] * 6})
    data["y"] = np.sin(data["x"])
    fit = dg.fit(dg.Spec("y ~ x", data))

    with pytest.warns(dg.DualGLMWarning, match="in no stratum"):
        lines = fit.plot("curve", within="site").axes[0].lines

    places = [line.get_xdata().tolist() for line in lines if line.get_marker() == "o"]
    assert places == [list(range(0, 18, 3)), list(range(1, 18, 3))]
