"""What ArviZ is given."""

import pandas as pd
import pytest

from tests.helpers import cells, quick, table


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020", periods=16, tz="UTC"),
        pd.period_range("2020", periods=16),
        [1, *"abcdefghijklmno"],
    ],
)
def test_counts_are_integers_and_any_row_labels_go_to_netcdf(index, tmp_path):
    post = quick(cells().replace(data=table("cells").set_axis(index)), draws=50)
    data = post.to_idata(log_likelihood=True, posterior_predictive=True)
    assert {data[group]["y"].dtype.kind for group in ("observed_data", "posterior_predictive")} == {
        "i"
    }
    data.to_netcdf(str(tmp_path / "post.nc"))
    assert (tmp_path / "post.nc").stat().st_size
