"""What each command does."""

import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

import dualglm as dg
from dualglm.cli.template import write_template
from dualglm.errors import DataError, SpecError, warn_of
from dualglm.io.files import check_writable
from dualglm.io.model_file import SPEC_KEYS, TABLE_KEYS, ModelFile, read_model_file
from dualglm.mcmc.fitting import fit_mcmc
from dualglm.mle.fitting import fit_mle
from dualglm.report import numbers
from dualglm.report.document import Document, Table
from dualglm.report.formats import Presentable, require_format
from dualglm.report.text import printable
from dualglm.results.description import estimate_cells
from dualglm.results.fit import is_archive_name
from dualglm.results.prediction import columns_of, predictor_nodes


def note(message: str) -> None:
    print(f"dualglm: note: {printable(message)}", file=sys.stderr)


def run(arguments: Namespace) -> None:
    if arguments.command == "init":
        note(
            write_template(
                arguments.data,
                arguments.out,
                arguments.formula,
                arguments.family,
                _given(arguments, "read"),
            )
        )
        return
    model = _model_file(arguments) if "source" in arguments else None
    inputs = [getattr(arguments, name, None) for name in ("source", "fit", "data", "truth")]
    _check_outputs(arguments, [*inputs, model and model.data])
    with _scheduler(getattr(arguments, "scheduler", None)):
        if model is not None:
            result = _analyse(arguments, model)
            result.title = model.title
        else:
            result = (
                _predict(arguments) if arguments.command == "predict" else _datasets(arguments.name)
            )
        for path in arguments.out:
            result.save(path)
        is_table = arguments.command == "datasets" and arguments.name
        print(
            result.render("json" if arguments.json else "csv")
            if arguments.json or is_table
            else f"{result}\n",
            end="",
        )


def _given(arguments: Namespace, table: str) -> dict[str, Any]:
    keys = SPEC_KEYS if table == "spec" else TABLE_KEYS[table]
    return {key: value for key in keys if (value := getattr(arguments, key, None)) is not None}


def _check_outputs(arguments: Namespace, inputs: list[Any]) -> None:
    """Before any work, so that none is lost."""
    for path in arguments.out:
        if not (arguments.command == "fit" and is_archive_name(path)):
            require_format(path)
        target = check_writable(path)
        if any(
            each and Path(each).exists() and target.exists() and target.samefile(each)
            for each in inputs
        ):
            raise DataError(f"--out {path!r} would overwrite an input. Choose another name.")


def _number_or_text(text: str) -> Any:
    try:
        return float(text)
    except ValueError:
        return text


def _model_file(arguments: Namespace) -> ModelFile:
    source = Path(arguments.source).expanduser()
    flags = _given(arguments, "spec")
    model = read_model_file(source) if source.suffix.lower() == ".toml" else ModelFile({}, source)
    if "dispersion" in flags:
        flags["dispersion"] = _number_or_text(flags["dispersion"])
    if "reference" in flags:
        if not all("=" in pair for pair in flags["reference"]):
            raise SpecError("Write --reference COLUMN=LEVEL, as in --reference group=control.")
        flags["reference"] = dict(pair.split("=", 1) for pair in flags["reference"])
    if "formula" not in model.arguments | flags:
        raise SpecError(
            f'Say what to fit, as in --formula "y ~ x"; or write a model file with: '
            f"dualglm init {arguments.source}"
        )
    options = {name: getattr(model, name) | _given(arguments, name) for name in ("mle", "mcmc")}
    return replace(
        model,
        arguments=model.arguments | flags,
        reading=model.reading | _given(arguments, "read"),
        **options,
    )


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
    spec = dg.Spec._from_model_file(model)
    for harmless in (each for each in spec._prepared.notes if not each.casts_doubt):
        note(str(harmless))
    match arguments.command:
        case "fit":
            return _fit(arguments, spec, model)
        case "anova":
            return dg.anova(dg.fit(spec, **model.mle), kind=arguments.kind, test=arguments.test)
        case "compare":
            mle = fit_mle(spec, **model.mle)
            posterior = fit_mcmc(spec, None if model.mle else mle, **model.mcmc)
            warn_of(dict.fromkeys((*mle.notes, *posterior.notes)))
            return dg.compare(
                mle, posterior, level=arguments.level, exponentiate=arguments.exponentiate
            )
    warn_of(spec._prepared.notes)
    if arguments.command == "overdispersion":
        return dg.overdispersion(spec, **model.mcmc)
    truth = arguments.truth and (
        dg.Spec.from_file if arguments.truth.lower().endswith(".toml") else dg.load
    )(arguments.truth)
    return dg.calibrate(
        spec, truth=truth, replicates=arguments.replicates, level=arguments.level, **model.mcmc
    )


def _fit(arguments: Namespace, spec: Any, model: ModelFile) -> Any:
    sandwich = arguments.robust or arguments.cluster
    if arguments.method == "mcmc":
        if sandwich or arguments.firth:
            raise SpecError("--firth, --robust and --cluster apply to --method mle only.")
        return dg.fit(spec, "mcmc", **model.mcmc)
    if unused := _given(arguments, "mcmc").keys() - {"seed"}:
        raise SpecError(
            f"--{min(unused).replace('_', '-')} applies to MCMC. Add --method mcmc, or leave it "
            "out."
        )
    fit = fit_mle(spec, **model.mle)
    fit = fit.robust(arguments.robust or "HC3", arguments.cluster) if sandwich else fit
    warn_of(each for each in fit.notes if each.code != "few_clusters")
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
        wanted = columns_of(fit.spec, predictor_nodes(fit.spec._prepared.encoder))
        data = dg.read_table(data, wanted=wanted, **_given(arguments, "read"))
    table = fit.predict(data, scale=arguments.scale, kind=arguments.kind, level=arguments.level)
    table = (table if isinstance(table, pd.DataFrame) else table.compute()).rename_axis(
        ["row"] * table.index.nlevels
    )
    rows = [estimate_cells(name, row) for name, row in table.iloc[:10_000].iterrows()]
    caption = (
        f"Limits are {numbers.percent(arguments.level)}."
        + " Only the first rows are shown: write them all with --out FILE.csv."
        * (len(table) > len(rows))
    )
    return _Listing(
        f"Predictions: {fit.spec.formula}", table, Table(["row", *table.columns], rows, caption)
    )


def _datasets(name: str | None) -> Presentable:
    table = dg.datasets.catalogue() if name is None else dg.datasets.load(name)
    flat = table.reset_index(drop=name is not None).astype(str)
    return _Listing(
        name or "Built-in tables",
        table,
        Table(list(flat.columns), flat.to_numpy().tolist(), words=(1, 2)),
    )
