"""Files as courses and other programs publish them."""

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

import dualglm as dg
from tests.helpers import close, mle

WANT = pd.DataFrame({"dose": [1, 2, 4, 8], "n": [1200, 20, 20, 1204500], "dead": [2.5, 5, 11, 17]})


@pytest.mark.parametrize("title", ["", "Assay 3 of May\n\n"])
@pytest.mark.parametrize(
    "text",
    [
        "dose n dead \n1 1200 2.5\n2 20 5 \n4 20 11\n8 1204500 17\n",
        " dose    n\t dead\n 1 1200\t 2.5\n 2   20\t 5\n 4   20\t 11\n 8 1204500\t 17\n",
        "dose n dead\n1\t1200\t2.5\n2\t20\t5\n4\t20\t11\n8\t1204500\t17\n",
        "dose\tn\t\tdead\n1\t1200\t\t2.5\n2\t20\t\t5\n4\t20\t\t11\n8\t1204500\t17\n",
        "dose  n  dead\n1  1,200  2.5\n2  20  5\n\n4  20  11\n8  1,204,500  17\n",
        '"dose" "n" "dead"\r\n"a" 1 1200 2.5\r\n"b c" 2 20 5\r\n"d" 4 20 11\r\n"e" 8 1204500 17',
    ],
    ids=range(6),
)
def test_columns_parted_by_any_white_space_are_found(text, title, tmp_path):
    (path := tmp_path / "t.dat").write_bytes((title + text).encode())
    pd.testing.assert_frame_equal(dg.read_table(path), WANT)


@pytest.mark.parametrize("gap", ["\t", "   "])
def test_a_space_within_a_value_parts_nothing(gap, tmp_path):
    (path := tmp_path / "t.dat").write_text(
        "dose group|y\nGroup 1|3\nGroup 2|4\n".replace("|", gap)
    )
    assert dg.read_table(path, wanted=["dose group"])["dose group"][1] == "Group 2"


@pytest.mark.parametrize(
    "form",
    ["%Y/%m/%d", "%d %b %Y", "%B %d, %Y", "%d-%b-%Y", "%d%b%Y", "%d.%m.%Y", "%m/%d/%Y %H:%M"],
)
def test_dates_with_one_reading_are_read(form, tmp_path):
    days = pd.date_range("2024-01-03", periods=20, freq="9D")
    pd.DataFrame({"day": days.strftime(form), "y": 1}).to_csv(
        path := tmp_path / "t.csv", index=False
    )
    assert list(dg.read_table(path)["day"]) == list(days)


def test_merged_labels_fill_their_rows_in_every_kind_of_workbook(tmp_path):
    import xlwt

    index = pd.MultiIndex.from_product([["a", "b"], [1, 2]], names=["g", "k"])
    frame = pd.DataFrame({"y": [1.5, 2, 3, 4]}, index)
    for name in ("t.xlsx", "t.ods"):
        frame.to_excel(tmp_path / name)
    sheet = (book := xlwt.Workbook()).add_sheet("s")
    for (row, column), value in np.ndenumerate(
        np.array([["g", "k", "y"], *frame.reset_index().to_numpy()], object)
    ):
        if column or not row:
            sheet.write(row, column, value)
        elif row % 2:
            sheet.write_merge(row, row + 1, 0, 0, value)
    book.save(tmp_path / "t.xls")
    for name in ("t.xlsx", "t.ods", "t.xls"):
        pd.testing.assert_frame_equal(dg.read_table(tmp_path / name), frame.reset_index())


def test_a_formula_with_no_value_is_named_if_its_column_is_used(tmp_path):
    book = openpyxl.Workbook()
    for row in (["y", "x", "z"], [1, 2, 5], [3, "=1+2", 1], [4, 7, 2]):
        book.active.append(row)
    book.save(path := tmp_path / "t.xlsx")
    assert mle("y ~ z", path).n_obs == 3
    with pytest.raises(dg.DataError, match="'x' has formulas.*line 3"):
        dg.Spec("y ~ x", path)


@pytest.mark.parametrize("kind", ["dta", "sav", "xport"])
def test_statistical_programs_files_are_read_with_their_labels(kind, tmp_path):
    frame = pd.DataFrame(
        {"y": [1.5, 2, 4, np.nan], "arm": [2, 1, 2, 1], "town": ["a", "", "b", "b"]}
    )
    labels = (
        {} if kind == "xport" else {"variable_value_labels": {"arm": {1: "placebo", 2: "drug"}}}
    )
    path = tmp_path / f"t.{kind.replace('xport', 'xpt')}"
    getattr(pyreadstat, f"write_{kind}")(frame, path, **labels)
    fit = mle("y ~ factor(arm)", path)
    close(fit.coef, [2, 0.75])
    assert fit.coef.index[1] == f"factor(arm)[T.{'drug' if labels else 2}]"
    assert fit.spec.data["town"].isna().sum() == 1
    path.write_bytes(path.read_bytes()[:100])
    with pytest.raises(dg.DataError, match="not a readable (Stata|SPSS|SAS)"):
        dg.read_table(path)


def test_init_keeps_a_response_that_has_a_stray_mark(tmp_path, capsys):
    from dualglm.cli import main

    (path := tmp_path / "t.csv").write_text("id,cases,x\n1,3,.5\n2,?,.1\n3,8,.9\n4,0,.3\n")
    assert main(["init", str(path)]) == 0
    assert 'formula = "cases ~ x"\nfamily = "poisson"' in path.with_suffix(".toml").read_text()
    assert "'?'" in capsys.readouterr().err
