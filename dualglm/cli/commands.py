"""What each command does."""

import inspect
import sys
from argparse import Namespace
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import dualglm as dg
from dualglm.cli.advice import as_commands
from dualglm.cli.flags import chosen, effects, given, model_file_of, pairs
from dualglm.cli.pictures import is_picture, picture_format, with_pictures, write_pictures
from dualglm.cli.predictions import predictions, read_rows
from dualglm.cli.questions import QUESTIONS, ask, figure_of_means, plotted
from dualglm.cli.template import write_template
from dualglm.errors import DataError, SpecError, warn_of
from dualglm.io.files import check_writable
from dualglm.io.model_file import ModelFile
from dualglm.mcmc.description import describe as describe_posterior
from dualglm.mcmc.fit import fit_mcmc
from dualglm.mle.description import describe as describe_mle
from dualglm.mle.fit import fit_mle
from dualglm.mle.notes import SANDWICH_CODES
from dualglm.model.spec import model_of, spec_in
from dualglm.report.document import Document, Table
from dualglm.report.formats import Presentable, document_of, require_format
from dualglm.report.text import printable
from dualglm.results.fit import is_archive_name

_OF_FITS = ("table", "validate", "plot", *QUESTIONS)
_DRAWN = ("table", "power", "bayes-factor", *QUESTIONS)
"""These also write a figure, to any --out that names a picture."""
_OF_SAVED_FITS = ("anova", *_OF_FITS)


def note(message: str) -> None:
    print(f"dualglm: note: {printable(as_commands(message))}", file=sys.stderr)


class _Shown(Presentable):
    def __init__(self, document: Document) -> None:
        self._content = document.reworded(as_commands)

    def _document(self) -> Document:
        return self._content


def run(arguments: Namespace) -> None:
    if arguments.command == "init":
        reading = given(arguments, "read")
        note(
            write_template(
                arguments.data, arguments.out, arguments.formula, arguments.family, reading
            )
        )
        return
    paths = [arguments.source, *getattr(arguments, "others", ())] if "source" in arguments else []
    models = {
        path: model_file_of(arguments, path) for path in paths if not _is_saved_fit(arguments, path)
    }
    inputs = [getattr(arguments, name, None) for name in ("fit", "data", "truth")]
    _check_outputs(arguments, [*inputs, *paths, *(each.data for each in models.values())])
    title = models[paths[0]].title if len(paths) == len(models) == 1 else None
    title = arguments.title or title
    with _scheduler(getattr(arguments, "scheduler", None)):
        fits = {}
        if arguments.command in ("fit", "compare", *_OF_FITS):
            fits = {x: _fit(arguments, models[x]) if x in models else _loaded(x) for x in paths}
        if arguments.command == "plot":
            write_pictures(arguments, plotted(arguments, fits[paths[0]]))
            return
        result = _Shown(_document(arguments, fits, models))
        result.title = title
        for path in arguments.out:
            if is_archive_name(path):
                fits[paths[0]].title = title
                fits[paths[0]].save(path, columns=arguments.columns)
            elif not is_picture(path):
                result.save(path)
        if arguments.json:
            print(result.render("json"), end="")
        elif arguments.command == "datasets" and arguments.name:
            print(result.render("csv"), end="")
        else:
            print(result)


def _document(arguments: Namespace, fits: dict[str, Any], models: dict[str, ModelFile]) -> Document:
    """Both `fits` and `models` are keyed by the paths that the user gave."""
    match arguments.command:
        case "datasets":
            return _datasets(arguments.name)
        case "predict":
            return predictions(arguments, _loaded(arguments.fit))
        case "fit":
            return _summary(arguments, fits[arguments.source])
        case "compare":
            return document_of(fits[arguments.source])
        case "anova":
            model = models.get(arguments.source)
            fit = dg.fit(_spec(model), **model.mle) if model else _loaded(arguments.source)
            return document_of(dg.anova(fit, kind=arguments.kind, test=arguments.test))
    if fits:
        return _of_fits(arguments, fits)
    return with_pictures(arguments, _analyse(arguments, models[arguments.source]))


def _is_saved_fit(arguments: Namespace, path: str) -> bool:
    if not path.lower().endswith(".dualglm"):
        return False
    if arguments.command not in _OF_SAVED_FITS:
        raise SpecError(
            f"{path!r} is a saved fit, and '{arguments.command}' fits a model anew. Give its model "
            "file, or its table with --formula."
        )
    sandwich = [name for name in ("robust", "cluster") if getattr(arguments, name, None)]
    if flags := [*given(arguments, "spec"), *given(arguments, "mle"), *sandwich]:
        raise SpecError(
            f"{path!r} is already fitted, so --{flags[0].replace('_', '-')} cannot change it. Give "
            f"its model file instead."
        )
    return True


def _loaded(path: str) -> Any:
    fit = dg.load(path)
    warn_of(fit.notes)
    return fit


def _check_outputs(arguments: Namespace, inputs: list[Any]) -> None:
    """Before any work, so that none is lost."""
    existing = [each for each in inputs if each and Path(each).exists()]
    for path in arguments.out:
        if arguments.command == "plot" or (arguments.command in _DRAWN and is_picture(path)):
            picture_format(path)
        elif not (arguments.command == "fit" and is_archive_name(path)):
            require_format(path)
        target = check_writable(path)
        if target.exists() and any(map(target.samefile, existing)):
            raise DataError(f"--out {path!r} would overwrite an input. Choose another name.")


def _scheduler(address: str | None) -> AbstractContextManager[Any]:
    if address is None:
        return nullcontext()
    try:
        from distributed import Client

        return Client(address, timeout=10)
    except ImportError:
        raise SpecError("--scheduler needs Dask: install the 'dask' extra.") from None
    except (OSError, ValueError) as error:
        raise SpecError(
            f"Cannot reach a Dask scheduler at {address!r} ({error}). Check the address."
        ) from None


def _truth(path: str | None) -> Any:
    if path is None:
        return None
    return dg.Spec.from_file(path) if path.lower().endswith(".toml") else dg.load(path)


def _spec(model: ModelFile) -> dg.Spec:
    spec = spec_in(model)
    for harmless in (each for each in model_of(spec).notes if not each.casts_doubt):
        note(str(harmless))
    return spec


def _analyse(arguments: Namespace, model: ModelFile) -> Presentable:
    spec = _spec(model)
    if arguments.command == "bayes-factor":
        return dg.bayes_factor(spec, arguments.term, prior=arguments.prior, **model.mcmc)
    warn_of(model_of(spec).notes)
    if arguments.command == "power":
        return dg.power(
            spec,
            arguments.term,
            effects=effects(arguments.effect),
            size={arguments.per: arguments.size} if arguments.per else arguments.size,
            replicates=arguments.replicates,
            alpha=arguments.alpha,
            **{name: model.mcmc.get(name) for name in ("seed", "cores")},
        )
    if arguments.command == "overdispersion":
        # A model file's [mcmc] table serves other commands too, so it is no error here.
        options = given(arguments, "mcmc") if arguments.method == "mle" else model.mcmc
        return dg.overdispersion(spec, method=arguments.method, **options)
    if arguments.command == "prior-predictive":
        return dg.prior_predictive(spec, model.mcmc.get("seed"))
    truth = _truth(arguments.truth)
    return dg.calibrate(
        spec, truth=truth, replicates=arguments.replicates, level=arguments.level, **model.mcmc
    )


def _fit(arguments: Namespace, model: ModelFile) -> Any:
    """By one method; or by both, as a comparison."""
    spec = _spec(model)
    sandwich = arguments.robust or arguments.cluster
    method = getattr(arguments, "method", "both")
    if method == "mcmc":
        if sandwich or given(arguments, "mle"):
            raise SpecError(
                "--firth, --robust, --cluster, --integration, --reml and --small-sample apply to "
                "--method mle only."
            )
        return dg.fit(spec, "mcmc", **model.mcmc)
    if method == "mle" and (unused := given(arguments, "mcmc").keys() - {"seed"}):
        raise SpecError(
            f"--{min(unused).replace('_', '-')} applies to MCMC. Add --method mcmc, or leave it "
            f"out."
        )
    plain = fit_mle(spec, **model.mle)
    fit = plain.robust(arguments.robust, arguments.cluster) if sandwich else plain
    post = None if method == "mle" else fit_mcmc(spec, None if model.mle else plain, **model.mcmc)
    notes = dict.fromkeys((*fit.notes, *(() if post is None else post.notes)))
    warn_of(each for each in notes if each.code not in SANDWICH_CODES)
    shown = chosen(arguments, "level", "exponentiate")
    return fit if post is None else dg.compare(fit, post, **shown)


def _summary(arguments: Namespace, fit: Any) -> Document:
    describe: Any = describe_mle if fit.method == "mle" else describe_posterior
    summary = partial(fit.summary, kind=arguments.interval)
    return describe(fit.solution, summary, arguments.exponentiate, arguments.interval)


def _of_fits(arguments: Namespace, fits: dict[str, Any]) -> Document:
    first = fits[arguments.source]
    if arguments.command == "validate":
        data = read_rows(arguments, first)
        options = chosen(arguments, "folds", "by", "seed")
        return document_of(_called_on(dg.validate, fits, data=data, **options))
    options = {"labels": pairs("label", arguments.label), "digits": arguments.digits}
    if arguments.command == "table":
        options |= chosen(arguments, "exponentiate", "level", "counts")
        report = _called_on(dg.table, fits, kind=arguments.interval, **options)
        return with_pictures(arguments, report)
    answers = {path: ask(arguments, fit) for path, fit in fits.items()}
    report = _called_on(dg.table, answers, **options)
    if len(answers) > 1:
        return with_pictures(arguments, report)
    answer = answers[arguments.source]
    figures = figure_of_means(arguments, first, answer) if arguments.command == "means" else []
    return replace(with_pictures(arguments, report, figures), table=answer)


def _called_on(analysis: Any, by_path: dict[str, Any], **options: Any) -> Any:
    """A file's name heads its column, unless that would pass for an option or another file's."""
    named = {Path(path).stem: each for path, each in by_path.items()}
    is_clear = named.keys().isdisjoint(inspect.signature(analysis).parameters)
    if is_clear and len(named) == len(by_path) > 1:
        return analysis(**named, **options)
    return analysis(*by_path.values(), **options)


def _datasets(name: str | None) -> Document:
    table = dg.datasets.catalogue() if name is None else dg.datasets.load(name)
    flat = table.reset_index(drop=name is not None).astype(str)
    shown = Table(list(flat.columns), flat.to_numpy().tolist(), words=(1, 2))
    return Document(name or "Built-in tables", [shown], table)
