import json
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import dualglm as dg
from dualglm.cli import main
from tests.helpers import ROOT, close, table

CELLS = str(ROOT / "models" / "cells.toml")
QUICK = ("--sampler", "independence")


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table("cells").to_csv("cells.csv", index=False)
    return lambda *arguments: (main(arguments), *capsys.readouterr())


def rows(output):
    return json.loads(output, parse_constant=pytest.fail)["table"]


@pytest.mark.parametrize("name", dg.datasets.catalogue().index)
def test_every_table_has_a_source_and_a_model_file_that_fits(run, name):
    status, output, _ = run("fit", str(ROOT / "models" / f"{name}.toml"), "--json")
    assert (status, rows(output)[0]["term"]) == (0, "Intercept")
    assert table(name).attrs["source"]


def test_results_go_to_standard_output_and_notes_to_standard_error(run):
    status, output, errors = run(
        "fit", "cells.csv", "--formula", "y ~ tnf + ifn", "--family", "poisson", "--json"
    )
    close(rows(output)[0]["estimate"], 3.5731, 1e-4)
    assert (status, errors.count("dualglm: note: overdispersion")) == (0, 1)


@pytest.mark.parametrize(
    ("arguments", "count"),
    [
        (("compare", *QUICK), 3),
        (("overdispersion", *QUICK), 5),
        (("overdispersion", "--method", "mle"), 5),
        (("anova", "--kind", "drop"), 2),
        (("calibrate", "--replicates", "3"), 9),
        (("fit", "--method", "mcmc", *QUICK), 3),
        (("fit", "--robust", "HC1"), 3),
    ],
)
def test_each_analysis_prints_json_and_writes_each_format(run, tmp_path, arguments, count):
    outputs = [f"out.{extension}" for extension in ("md", "tex", "txt", "csv", "json")]
    status, output, _ = run(
        arguments[0], CELLS, *arguments[1:], "--json", *(f"--out={name}" for name in outputs)
    )
    assert (status, len(rows(output))) == (0, count)
    assert (tmp_path / "out.json").read_text() == output
    assert "Cell differentiation" in (tmp_path / "out.md").read_text("utf-8")


def test_a_saved_fit_predicts_from_a_new_file(run, tmp_path):
    (tmp_path / "new.csv").write_text("ifn;tnf\n0;0\n;1\n")
    run("fit", CELLS, "--out", "cells.dualglm")
    predictions = [
        row["estimate"] for row in rows(run("predict", "cells.dualglm", "new.csv", "--json")[1])
    ]
    assert predictions == [pytest.approx(35.627, abs=1e-3), None]


@pytest.mark.parametrize(
    ("options", "kept"), [((), {"y", "tnf"}), (("--columns", "all"), {"y", "tnf", "ifn", "n"})]
)
def test_a_saved_fit_keeps_unused_columns_only_on_request(run, options, kept):
    run("fit", "cells.csv", "--formula", "y ~ tnf", "--out", "cells.dualglm", *options)
    assert set(dg.load("cells.dualglm").spec.data) == kept


def test_init_writes_a_model_file_that_runs_and_never_overwrites(run):
    assert run("init", "cells.csv")[0] == 0
    close(rows(run("fit", "cells.toml", "--json")[1])[0]["estimate"], 3.5731, 1e-4)
    assert "already exists" in run("init", "cells.csv")[2]


def test_datasets_lists_the_tables_and_prints_one(run):
    assert "Bliss" in run("datasets")[1]
    assert run("datasets", "cells")[1].startswith("y,n,tnf,ifn\n11,200,0,0\n")


@pytest.mark.parametrize(
    ("text", "status", "message"),
    [
        ('formula = "y ~ tnf"\nfamly = "poisson"', 2, "Did you mean 'family'"),
        ('formula = "y ~ tnf"\nseed = 1', 2, "under [mcmc]"),
        ('formula = "y ~ tnf"\n[mcmc]\nfamily = "poisson"', 2, "Move it above"),
        ("formula = “y ~ tnf”", 2, "curly"),
        ("formula = 3", 2, "must be text"),
        ('formula = "y ~ tnf"\nfamily = ["poisson"]', 2, "Unknown family"),
        ('formula = "y ~ tnf"\nweights = { a = 1 }', 2, "weights must be"),
        ("formula = \"y ~ I(open('ran', 'w'))\"", 2, "not a function"),
        ("formula = \"y ~ I(__import__('pathlib').Path('ran').touch())\"", 2, "Cannot read"),
        ("formula = \"y ~ np.save('ran', tnf)\"", 2, "not a function"),
        ('formula = "y ~ I(tnf.__class__)"', 2, "no column"),
        ("formula = \"y ~ tnf\"\noffset = \"open('ran', 'w')\"", 2, "not a function"),
        ('formula = "y ~ tnf"\nfamily = "poisson"\n[mle]\nmax_iter = 1', 1, "did not converge"),
    ],
    ids=range(13),
)
def test_a_bad_model_file_gets_one_message_and_runs_nothing(run, tmp_path, text, status, message):
    (tmp_path / "model.toml").write_text(f'data = "cells.csv"\n{text}', "utf-8")
    got, output, errors = run("fit", "model.toml")
    assert (got, output, errors.count("\n")) == (status, "", 1)
    assert message in errors
    assert not list(tmp_path.glob("ran*"))


def test_a_model_file_saved_by_notepad_finds_its_data_from_anywhere(tmp_path):
    (tmp_path / "data").mkdir()
    table("cells").rename(columns={"tnf": "tnf.dose"}).to_csv(
        tmp_path / "data" / "cells.csv", index=False
    )
    text = (
        "data = 'data\\cells.csv'\r\nformula = 'y ~ tnf.dose'\r\n[priors]\r\ntnf.dose = "
        "'normal(0, 1)'\r\n"
    )
    (tmp_path / "model.toml").write_bytes(text.encode("utf-16"))
    assert dg.Spec.from_file(tmp_path / "model.toml").priors == {"tnf.dose": "normal(0, 1)"}


@pytest.mark.parametrize(
    ("out", "message"),
    [
        ("nowhere/report.html", "does not exist"),
        ("report.pdf", "Cannot tell a format"),
        ("cells.csv", "overwrite an input"),
    ],
)
def test_an_output_path_is_checked_before_any_fitting(run, monkeypatch, out, message):
    monkeypatch.setattr("dualglm.cli.commands._spec", lambda *_: pytest.fail("work was started"))
    status, _, errors = run("compare", "cells.csv", "--formula", "y ~ tnf", "--out", out)
    assert status == 2
    assert message in errors


def loaded_after(code):
    script = f"import sys\n{code}\nprint(*{{name.split('.')[0] for name in sys.modules}})"
    return set(
        subprocess.run(
            [sys.executable, "-c", script], capture_output=True, text=True, check=True
        ).stdout.split()
    )


def test_help_loads_nothing_heavy():
    assert not {"numpy", "pandas"} & loaded_after(
        "from dualglm.cli import build_parser; build_parser().format_help()"
    )


def test_an_mle_loads_neither_pymc_nor_matplotlib():
    loaded = loaded_after(
        "import dualglm as dg; print(dg.fit(dg.Spec('weight ~ group', dg.datasets.load('plants'))))"
    )
    assert "pandas" in loaded
    assert not {"pymc", "pytensor", "arviz", "matplotlib", "numba", "dask"} & loaded


def test_calibrate_takes_its_truth_from_a_model_file_or_a_saved_fit(run):
    run("fit", CELLS, "--out", "truth.dualglm")
    options = ("--replicates", "2", "--seed", "1", "--json")
    by_file, by_fit = (
        rows(run("calibrate", CELLS, "--truth", truth, *options)[1])
        for truth in (CELLS, "truth.dualglm")
    )
    assert by_file == by_fit


def test_init_keeps_the_reading_options_that_it_was_given(run):
    table("cells").to_csv("piped.txt", sep="|", index=False)
    run("init", "piped.txt", "--delimiter", "|", "--formula", "y ~ tnf")
    assert tomllib.loads(Path("piped.toml").read_text())["read"] == {"delimiter": "|"}


def test_a_printed_command_gives_the_shell_its_path_as_one_word(run, tmp_path):
    name = "my $(cells).csv"
    (tmp_path / name).write_text("y,x\n1,2\n3,5\n")
    advice = run("fit", name)[2].partition("model file with: ")[2]
    assert shlex.split(advice) == ["dualglm", "init", name]
    run("init", name)
    comment = (tmp_path / "my $(cells).toml").read_text().splitlines()[0]
    assert shlex.split(comment.partition("Then: ")[2])[2:] == ["my $(cells).toml"]
