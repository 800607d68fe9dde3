"""What each command does."""

import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

import dualglm as dg
from dualglm.analysis.compare.report import fit_both_ways
from dualglm.cli.flags import given, model_file_of
from dualglm.cli.template import write_template
from dualglm.errors import DataError, SpecError, warn_of
from dualglm.io.files import check_writable
from dualglm.io.model_file import ModelFile
from dualglm.mle.fit import fit_mle
from dualglm.mle.notes import SANDWICH_CODES
from dualglm.model.spec import model_of, spec_in
from dualglm.report import numbers
from dualglm.report.document import Document, Table
from dualglm.report.formats import Presentable, require_format
from dualglm.report.text import printable
from dualglm.results.description import estimate_cells
from dualglm.results.fit import is_archive_name
from dualglm.results.rowwise.prediction import columns_of, predictor_nodes


def note(message: str) -> None:
    print(f"dualglm: note: {printable(message)}", file=sys.stderr)


def run(arguments: Namespace) -> None:
    if arguments.command == "init":
        reading, guesses = given(arguments, "read"), (arguments.formula, arguments.family)
        note(write_template(arguments.data, arguments.out, *guesses, reading))
        return
    model = model_file_of(arguments) if "source" in arguments else None
    inputs = [getattr(arguments, name, None) for name in ("source", "fit", "data", "truth")]
    _check_outputs(arguments, [*inputs, model and model.data])
    with _scheduler(getattr(arguments, "scheduler", None)):
        if model is not None:
            result = _analyse(arguments, model)
            result.title = model.title
        elif arguments.command == "predict":
            result = _predict(arguments)
        else:
            result = _datasets(arguments.name)
        for path in arguments.out:
            result.save(path)
        if arguments.json:
            print(result.render("json"), end="")
        elif arguments.command == "datasets" and arguments.name:
            print(result.render("csv"), end="")
        else:
            print(result)


def _check_outputs(arguments: Namespace, inputs: list[Any]) -> None:
    """Before any work, so that none is lost."""
    existing = [each for each in inputs if each and Path(each).exists()]
    for path in arguments.out:
        if not (arguments.command == "fit" and is_archive_name(path)):
            require_format(path)
        target = check_writable(path)
        if target.exists() and any(map(target.samefile, existing)):
            raise DataError(f"--out {path!r} would overwrite an input. Choose another name.")


@contextmanager
def _scheduler(address: str | None) -> Iterator[None]:
    if address is None:
        yield
        return
    try:
        from distributed import Client

        client = Client(address, timeout=10)
    except ImportError:
        raise SpecError("--scheduler needs Dask: install the 'dask' extra.") from None
    except (OSError, ValueError) as error:
        raise SpecError(
            f"Cannot reach a Dask scheduler at {address!r} ({error}). Check the address."
        ) from None
    with client:
        yield


def _analyse(arguments: Namespace, model: ModelFile) -> Any:
    spec = spec_in(model)
    for harmless in (each for each in model_of(spec).notes if not each.casts_doubt):
        note(str(harmless))
    match arguments.command:
        case "fit":
            return _fit(arguments, spec, model)
        case "anova":
            return dg.anova(dg.fit(spec, **model.mle), kind=arguments.kind, test=arguments.test)
        case "compare":
            fits = fit_both_ways(spec, model.mle, model.mcmc)
            return dg.compare(*fits, level=arguments.level, exponentiate=arguments.exponentiate)
    warn_of(model_of(spec).notes)
    if arguments.command == "overdispersion":
        return dg.overdispersion(spec, **model.mcmc)
    truth = _truth(arguments.truth)
    return dg.calibrate(
        spec, truth=truth, replicates=arguments.replicates, level=arguments.level, **model.mcmc
    )


def _truth(path: str | None) -> Any:
    if path is None:
        return None
    return dg.Spec.from_file(path) if path.lower().endswith(".toml") else dg.load(path)


def _fit(arguments: Namespace, spec: dg.Spec, model: ModelFile) -> Presentable:
    sandwich = arguments.robust or arguments.cluster
    if arguments.method == "mcmc":
        if sandwich or arguments.firth:
            raise SpecError("--firth, --robust and --cluster apply to --method mle only.")
        return dg.fit(spec, "mcmc", **model.mcmc)
    if unused := given(arguments, "mcmc").keys() - {"seed"}:
        raise SpecError(
            f"--{min(unused).replace('_', '-')} applies to MCMC. Add --method mcmc, or leave it "
            "out."
        )
    fit = fit_mle(spec, **model.mle)
    fit = fit.robust(arguments.robust or "HC3", arguments.cluster) if sandwich else fit
    warn_of(each for each in fit.notes if each.code not in SANDWICH_CODES)
    return fit


class _Listing(Presentable):
    def __init__(self, title: str, table: pd.DataFrame, shown: Table) -> None:
        self._content = Document(title, [shown], table)

    def _document(self) -> Document:
        return self._content


def _predict(arguments: Namespace) -> Presentable:
    fit, data = dg.load(arguments.fit), arguments.data
    warn_of(fit.notes)
    if data is not None and not Path(data).is_dir():
        wanted = columns_of(fit.solution.model, predictor_nodes(fit.solution.model.encoder))
        data = dg.read_table(data, wanted=wanted, **given(arguments, "read"))
    table = fit.predict(
        data,
        scale=arguments.scale,
        kind=arguments.kind,
        level=arguments.level,
        groups=arguments.groups,
    )
    table = table if isinstance(table, pd.DataFrame) else table.compute()
    table = table.rename_axis(["row"] * table.index.nlevels)
    rows = [estimate_cells(name, row) for name, row in table.iloc[:10_000].iterrows()]
    caption = f"Limits are {numbers.percent(arguments.level)}."
    if len(table) > len(rows):
        caption += " Only the first rows are shown: write them all with --out FILE.csv."
    shown = Table(["row", *table.columns], rows, caption)
    return _Listing(f"Predictions: {fit.spec.formula}", table, shown)


def _datasets(name: str | None) -> Presentable:
    table = dg.datasets.catalogue() if name is None else dg.datasets.load(name)
    flat = table.reset_index(drop=name is not None).astype(str)
    shown = Table(list(flat.columns), flat.to_numpy().tolist(), words=(1, 2))
    return _Listing(name or "Built-in tables", table, shown)
