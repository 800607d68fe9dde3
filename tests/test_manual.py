"""Every example, and every Python block of the manual, runs."""

import json
import re
import runpy

import pytest

import dualglm as dg
from tests.helpers import ROOT, noted

PAGES = [
    page
    for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))
    if "```python" in page.read_text("utf-8")
]
EXAMPLES = {
    "anova_codings": "5.145",
    "contingency_table": "pearson",
    "dose_response": "cloglog is best",
    "group_effect": "dose_sd",
    "overdispersed_poisson": "3.348 ± 0.162",
    "own_family": "softplus link",
    "parquet_on_dask": "agree on every parameter",
    "rates": "west / east",
    "separation": "-∞",
    "survival_times": "exponential is best",
    "truncated_counts": "truncated is best",
}


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with noted():
        yield


@pytest.mark.parametrize(
    "path", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.stem
)
def test_an_example_prints_its_point(path, capsys):
    runpy.run_path(str(path), run_name="__main__")
    assert EXAMPLES[path.stem] in capsys.readouterr().out


def test_the_notebook_runs():
    names = {}
    for cell in json.loads((ROOT / "examples" / "dose_response.ipynb").read_text())["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
    assert "<table>" in names["report"]._repr_html_()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_pages_code_runs(page):
    names = {}
    for block in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        exec(block, names)
    assert names["dg"] is dg


def test_the_api_page_names_everything_public():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    names = {
        *dg.__all__,
        *dg.links.__all__,
        *dg.families.__all__,
        *dir(dg.MLEFit),
        *dir(dg.MCMCFit),
        *dir(dg.Spec),
    }
    assert not [
        name for name in names if not name.startswith("_") and not re.search(rf"\b{name}\b", text)
    ]
