"""The note on correlated residuals, its plot, and what `overdispersion` makes of them."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats
from scipy.spatial import distance

import dualglm as dg
from dualglm.report.formats import document_of
from dualglm.results.rowwise import autocorrelation
from tests.helpers import close, codes, mle, noted, quick


def drift(random, shape, rho=0.7):
    """Return stationary series of unit variance, along the last axis."""
    shocks = random.normal(size=shape)
    shocks[..., 1:] *= np.sqrt(1 - rho**2)
    return signal.lfilter([1], [1, -rho], shocks)


def series(seed=0, rho=0.7, rows=150):
    random = np.random.default_rng(seed)
    data = pd.DataFrame({"t": np.arange(rows), "x": random.normal(size=rows)})
    eta = 2.5 + 0.2 * data.x + 0.5 * drift(random, rows, rho)
    return data.assign(y=random.poisson(np.exp(eta)))


def panel(seed=0):
    random = np.random.default_rng(seed)
    data = pd.DataFrame({"site": np.repeat(list("abcdefgh"), 25), "week": np.tile(range(25), 8)})
    eta = 2.5 + 0.5 * drift(random, (8, 25)).ravel()
    return data.assign(y=random.poisson(np.exp(eta))).sample(frac=1, random_state=seed)


def note(fit):
    return "".join(each.message for each in fit.notes if each.code == "autocorrelation")


def shuffled(data):
    return data.sample(frac=1, random_state=0)


def test_the_note_and_the_plot_give_the_correlations_of_pearsons_residuals():
    fit = mle("y ~ x", shuffled(series()), family="poisson")
    residuals = fit.residuals("pearson").sort_index().to_numpy()
    residuals = residuals - residuals.mean()
    want = [1 - distance.cosine(residuals[lag:], residuals[:-lag]) for lag in range(1, 25)]
    close(fit.plot("autocorrelation").axes[0].lines[0].get_ydata(), want)
    assert f"along t ({want[0]:.2f} between neighbours" in note(fit)
    assert "Do not trust these intervals: the rows are not independent." in str(fit)


@pytest.mark.parametrize(
    ("data", "formula", "advice"),
    [
        (shuffled(series()), "y ~ x", "Add ar1(t)"),
        (series().rename(columns={"t": "obs"}), "y ~ x", "Add ar1(obs)"),
        (series().drop(columns="t"), "y ~ x", "number them in a column t, and add ar1(t)"),
        (
            shuffled(series().assign(when=pd.date_range("2020", periods=150), t=0)),
            "y ~ x",
            "Add ar1(when)",
        ),
        (shuffled(series().rename(columns={"t": "study day"})), "y ~ x", "ar1(`study day`)"),
        (shuffled(series(rho=0.9).assign(t=lambda d: d.t // 3)), "y ~ x", "Add ar1(t)"),
        (panel(), "y ~ 1", "Add ar1(week | site) to the formula, or (1 | site)"),
        (panel(), "y ~ (1 | site)", "Add ar1(week | site) to the formula."),
    ],
)
def test_the_note_names_the_term_to_add(data, formula, advice):
    assert advice in note(mle(formula, data, family="negative_binomial"))


def test_the_term_that_is_named_silences_the_note():
    assert not note(mle("y ~ x + ar1(t)", series(), family="poisson"))
    assert not note(mle("y ~ ar1(week | site)", panel(), family="poisson"))


def test_a_series_of_negative_correlation_gets_no_note_once_it_is_fitted():
    random = np.random.default_rng(0)
    data = {"t": np.arange(300), "y": drift(random, 300, -0.7) + random.normal(0, 0.3, 300)}
    assert not note(mle("y ~ ar1(t)", data))


def test_rows_that_lie_together_in_groups_are_told_to_add_the_groups():
    random = np.random.default_rng(0)
    farm = np.repeat(np.arange(30), 6)
    data = {"farm": farm, "y": random.normal(size=30)[farm] + random.normal(size=180)}
    assert "add (1 | farm)" in note(mle("y ~ 1", data))
    assert not note(mle("y ~ (1 | farm)", data))


def test_the_posterior_has_the_note_too():
    spec = dg.Spec("y ~ x", series(), family="negative_binomial")
    assert "Add ar1(t)" in note(quick(spec, draws=100))


def test_dates_that_are_held_as_objects_are_a_time():
    data = series().drop(columns="t").assign(when=pd.date_range("2020-01-01", periods=150).date)
    assert "Add ar1(when)" in note(mle("y ~ x", shuffled(data), family="poisson"))


def test_partitioned_data_have_the_note_too():
    frames = pytest.importorskip("dask.dataframe")
    data = frames.from_pandas(series(rows=400), npartitions=2)
    assert "the order of the rows" in note(mle("y ~ x", data, family="poisson"))


@pytest.mark.parametrize("most_rows", [100_000, 600])
def test_a_series_that_is_spread_over_the_partitions_is_noted(most_rows, monkeypatch):
    frames = pytest.importorskip("dask.dataframe")
    monkeypatch.setattr(autocorrelation, "_MOST_ROWS_GATHERED", most_rows)
    random = np.random.default_rng(0)
    data = pd.DataFrame({"site": np.repeat(range(60), 20), "week": np.tile(range(20), 60)})
    data = data.assign(y=drift(random, (60, 20)).ravel() + random.normal(size=60)[data.site])
    data = data.sort_values("week", ignore_index=True)
    parted, whole = (
        note(mle("y ~ week + (1 | site)", each)) for each in (frames.from_pandas(data, 10), data)
    )
    assert "Add ar1(week | site)" in parted
    assert parted == whole or most_rows < len(data)


def test_a_long_table_is_examined_whole():
    data = series(rows=40_000).drop(columns="t")
    fit = mle("y ~ x", data, family="poisson")
    residuals = fit.residuals("pearson")
    assert f"({residuals.autocorr():.2f} between neighbours" in note(fit)


def test_only_clusters_that_hold_the_correlation_remove_the_note():
    fit = mle("y ~ 1", panel(), family="poisson")
    assert not note(fit.robust(cluster="site"))
    assert note(fit.robust(cluster="week"))
    assert note(fit.robust())


@pytest.mark.parametrize("keys", [["y"], ["g", "y"], ["g", "h", "y"], ["unused", "y"], ["x"]])
@pytest.mark.parametrize("ascending", [True, pytest.param(False, marks=pytest.mark.thorough)])
@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial", "multinomial"])
def test_independent_rows_get_no_note_however_they_are_sorted(family, keys, ascending):
    random = np.random.default_rng(1)
    labels = {name: random.choice(list("abc"), 240) for name in ("g", "h", "unused")}
    responses = {
        "gaussian": random.normal(size=240),
        "poisson": random.poisson(2, 240),
        "binomial": random.integers(2, size=240),
        "multinomial": random.choice(["low", "mid", "high"], 240),
    }
    data = pd.DataFrame({"y": responses[family], "x": random.normal(size=240), **labels})
    levels = {"y": ["low", "mid", "high"]} if family == "multinomial" else None
    data = data.sort_values(keys, ascending=ascending)
    assert not note(mle("y ~ x + g + h", data, family=family, levels=levels))


def test_a_time_that_is_the_response_or_its_exposure_is_no_ordering():
    random = np.random.default_rng(0)
    time = random.exponential(size=200)
    data = pd.DataFrame({"time": time, "logged": np.log(time), "y": random.poisson(20 * time)})
    assert not note(mle("logged ~ 1", data))
    assert not note(mle("time ~ 1", data))
    by_rate = data.iloc[np.argsort(data.y / data.time)]
    assert not note(mle("y ~ 1", by_rate, family="poisson", exposure="time"))


def test_a_measured_duration_is_not_taken_for_a_clock():
    random = np.random.default_rng(0)
    duration = random.exponential(size=200)
    data = {"reaction_time": duration, "y": duration + random.normal(size=200)}
    assert not note(mle("y ~ 1", data))


@pytest.mark.thorough
def test_the_p_value_is_near_uniform_on_independent_rows():
    checks = (
        mle("y ~ x", series(seed, rho=0.0, rows=300), family="poisson").solution.serial_check
        for seed in range(100)
    )
    assert stats.kstest([each.along_times[0].p_value for each in checks], "uniform").pvalue > 0.001


def analysed(formula, data):
    with noted():
        return dg.overdispersion(dg.Spec(formula, data, family="poisson"), method="mle")


@pytest.mark.parametrize(
    ("data", "formula", "added"),
    [
        (shuffled(series()), "y ~ x", "ar1(t)"),
        pytest.param(panel(), "y ~ 1", "ar1(week | site)", marks=pytest.mark.thorough),
        pytest.param(series().drop(columns="t"), "y ~ x", "ar1(row)", marks=pytest.mark.thorough),
    ],
)
def test_overdispersion_finds_a_series_and_its_code_makes_the_model(data, formula, added):
    report = analysed(formula, data)
    assert report.diagnosis == "serial_correlation"
    assert report.recommended.formula == f"{formula} + {added}"
    (code,) = (block.code for block in document_of(report).blocks if getattr(block, "code", ""))
    made = mle_of(eval(code, {"spec": report.spec}))
    close(made.aic, report.table["aic"].min(), atol=2)
    assert "autocorrelation" not in codes(made)


def mle_of(spec):
    with noted():
        return dg.fit(spec)


@pytest.mark.parametrize(
    "family", ["poisson", pytest.param("negative_binomial", marks=pytest.mark.thorough)]
)
def test_overdispersion_recommends_a_smooth_for_the_predictor_that_bends(family):
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.uniform(0, 6, (300, 2)), columns=["x", "z"])
    means = np.exp(2 + np.sin(data.x) + 0.1 * data.z)
    means *= 1.0 if family == "poisson" else random.gamma(5, 0.2, 300)
    report = analysed("y ~ x + z", data.assign(y=random.poisson(means)))
    assert report.diagnosis == "lack_of_fit"
    assert (report.recommended.formula, report.recommended.family) == ("y ~ s(x) + z", family)
    assert "The mean is curved in x." in str(report)
