import numpy as np
import pandas as pd
import pytest

import dualglm as dg
from tests.helpers import cells, close, fitted, sample_data, sample_spec, table


def test_plain_intervals_cover_far_too_seldom_when_the_truth_has_effects():
    truth = fitted(cells(observation_effects=True))
    report = dg.calibrate(cells(), truth=truth, replicates=60, seed=1, cores=1)
    assert set(report.table["interval"]) == {"wald", "profile", "credible"}
    assert report.table["coverage"].max() < 0.7
    close(report.table["truth"][::3], truth.coef + np.eye(3)[0] * truth.auxiliary.iloc[0] ** 2 / 2)
    assert "cover too seldom" in str(report)
    assert "<img" in report.render("html")


def test_gaussian_intervals_cover_95_percent_within_their_error():
    spec = dg.Spec("y ~ a + b", table("tyres").loc[lambda d: d.index.repeat(4)])
    result = dg.calibrate(spec, replicates=200, seed=1, cores=1).table
    close(result["coverage"], [0.95] * 12, 0, 3.5 * (0.95 * 0.05 / 200) ** 0.5)
    close(result["rmse"][::3], dg.fit(spec).se, 4 / 400**0.5)


def test_separated_replicates_are_counted_and_shown():
    spec = dg.Spec("y ~ 1", {"y": [1, 0, 0]}, family="poisson")
    report = dg.calibrate(spec, replicates=100, seed=1, intervals=["wald", "profile"])
    assert abs(report.separated - 100 / np.e) < 20
    assert report.table["infinite"].tolist() == [report.separated] * 2
    assert f"{report.separated} of 100 replicates were separated" in str(report)


def test_failed_replicates_are_counted_and_shown():
    data = {"y": [0.2, 1.0, 3.0, 0.4]}
    with pytest.warns(dg.DualGLMWarning, match="replicates failed"):
        report = dg.calibrate(
            dg.Spec("y ~ 1", data, family="gamma"),
            truth=dg.fit(dg.Spec("y ~ 1", data)),
            replicates=30,
            seed=1,
            intervals="wald",
        )
    assert report.table["failed"][0] == sum(report.failures.values()) > 0
    assert "zero or negative" in " ".join(str(report).split())


def test_the_result_does_not_depend_on_the_number_of_processes():
    one, two = (dg.calibrate(cells(), replicates=14, seed=3, cores=cores).table for cores in (1, 2))
    pd.testing.assert_frame_equal(one, two, rtol=1e-8)


def test_effects_under_a_negative_binomial_truth_aim_at_its_slopes():
    """Both add noise that is independent of x on the log scale, so only the intercept differs."""
    spec = sample_spec("poisson", data=sample_data("negative_binomial"), observation_effects=True)
    truth = fitted(spec.replace(family="negative_binomial", observation_effects=False))
    report = dg.calibrate(spec, truth=truth, replicates=2, intervals="wald", seed=1, cores=1)
    close(report.table["truth"][1:], truth.coef[1:], 0, 0.02)
