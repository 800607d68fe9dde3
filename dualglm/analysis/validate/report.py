"""A validation as a report."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dualglm.analysis.base import Report, named_fits, require_same_rows
from dualglm.analysis.validate.findings import ValidationFindings
from dualglm.analysis.validate.predictions import (
    cross_validated,
    fold_counts,
    held_out,
    run_counts,
    runs_of,
)
from dualglm.analysis.validate.scores import MEANINGS
from dualglm.arrays import Integers
from dualglm.errors import SpecError, warn, whole_number
from dualglm.mcmc.samplers.run import plain_seed
from dualglm.model.data.columns import Columns
from dualglm.model.data.sources import Source
from dualglm.model.model import Model
from dualglm.report import numbers
from dualglm.report.document import Block, Document, Figure, Finding, Paragraph, Table
from dualglm.report.progress import progress_bar
from dualglm.results import description as shared
from dualglm.results.rowwise.prediction import columns_of, new_source


class Validation(ValidationFindings, Report):
    def _document(self) -> Document:
        (first, *others), table = self.fits.values(), self.table
        header = ["", "estimate ± se", "less the first's"] if others else ["", "estimate ± se"]
        rows = [_cells(name, row) for name, row in table.iterrows()]
        caption = " ".join(f"{name} is {MEANINGS[name]}." for name in table.index.unique("score"))
        captions = {
            "calibration": "Calibration: good predictions lie on the line.",
            "lift": "Lift: a steep curve tells low rows from high ones.",
        }
        scored = f"{self.n_obs:,} observations were scored {self.how}."
        if self.weighted_as is not None:
            scored += f" Every model's scores use the weights of {self.weighted_as}."
        blocks: list[Block] = [
            Paragraph(scored if others else f"{shared.overview(first.solution.model)} {scored}"),
            *_doubts(self),
            *(_best(self) if others else _ranking(self)),
            Table(header, rows, caption),
            *(
                Figure(text, partial(self.draw, kind=kind))
                for kind, text in captions.items()
                if self.bins
            ),
        ]
        title = "Validation" if others else f"Validation: {first.spec.formula}"
        return Document(title, blocks, table, {"n_obs": self.n_obs, "left_out": self.left_out})


def _cells(name: Any, row: pd.Series) -> list[str]:
    score = numbers.plus_minus(row.estimate, row.se)
    if "difference" not in row:
        return [name, score]
    difference = numbers.plus_minus(row.difference, row.difference_se) if row.difference else ""
    return [": ".join(name), score, difference]


def _doubts(report: ValidationFindings) -> Iterator[Finding]:
    if report.left_out:
        detail = (
            "Each has a gap, no weight, or a level or combination of levels that its fit had not "
            "seen."
        )
        yield Finding(f"{report.left_out:,} observations could not be scored.", detail, True)
    if not np.isfinite(report.table["estimate"]).all():
        yield Finding(
            "A score is infinite.",
            "A fit gave no chance to something that happened, as under separation. Use "
            "priors='weak' with MCMC.",
            True,
        )
    for name, codes in report.troubles.items():
        if codes:
            yield Finding(
                f"Some folds of {name} had notes that the whole fit lacks.",
                f"They were: {'; '.join(sorted(codes))}.",
                True,
            )


def _best(report: ValidationFindings) -> Iterator[Finding]:
    counts = report.table.index.get_level_values("score").value_counts()
    shared_scores = [x for x in ("log_score", "rmse", "brier") if counts.get(x) == len(report.fits)]
    if not shared_scores:
        return
    kind = shared_scores[0]
    table = report.table.xs(kind, level="score").iloc[1:]
    lead = f"Its {kind} leads by more than two standard errors."
    gains = table["difference"] if kind == "log_score" else -table["difference"]
    first = next(iter(report.fits))
    clear = gains.abs() > 2 * table["difference_se"]
    if (better := gains[clear & (gains > 0)]).size:
        yield Finding(f"{better.idxmax()} predicts better than {first}.", lead)
    elif clear.all():
        yield Finding(f"{first} predicts best.", lead)
    else:
        level = table.index[~clear]
        verb = "is" if len(level) == 1 else "are"
        yield Finding(
            f"No model clearly predicts better than {first}.",
            f"In {kind}, {numbers.series(level)} {verb} within two standard errors of it.",
        )


def _ranking(report: ValidationFindings) -> Iterator[Finding]:
    for kind in report.table.index.intersection(["auc", "gini"]):
        (predicted, seen), show = next(iter(report.bins.values())), numbers.significant
        detail = (
            f"In the lowest bin it predicts {show(predicted[0])} and the data show "
            f"{show(seen[0])}; in the highest, {show(predicted[-1])} and {show(seen[-1])}."
        )
        estimate, error = report.table.loc[kind]
        verb = "ranks" if estimate - 2 * error > 0.5 * (kind == "auc") else "does not clearly rank"
        yield Finding(f"The model {verb} these rows better than chance.", detail)


def validate(
    *fits: Any,
    data: Any = None,
    folds: int = 10,
    by: str | None = None,
    seed: Any = None,
    progress: bool | None = None,
    **labelled_fits: Any,
) -> Validation:
    """Scores on new `data`, or by cross-validation that keeps each group of the column `by` whole.

    Several fits are scored on the same rows, and their differences are paired.

    Examples:
        >>> fit = dg.fit(dg.Spec("low ~ smoke", dg.datasets.load("birthweight"), family="binomial"))
        >>> dg.validate(fit, folds=5, seed=1).table.index.tolist()
        ['log_score', 'rmse', 'brier', 'auc']
    """
    named = named_fits(fits, labelled_fits, "validate")
    model, *others = (fit.solution.model for fit in named.values())
    kinds = {(m.encoder.response.parts[0].text, m.family.discrete) for m in (model, *others)}
    if len(kinds) > 1:
        raise SpecError(
            "These fits have different responses, or set a density beside a probability. Validate "
            "them separately."
        )
    if data is None:
        report = _by_folds(named, whole_number("folds", folds, 2), by, plain_seed(seed), progress)
    else:
        source = new_source(model, data, model.encoder.response.nodes)
        scored = {
            name: held_out(fit, source).assign(fold=0).set_index("fold", append=True)
            for name, fit in named.items()
        }
        expected = _observations(model, source)
        report = Validation(named, scored, _units(source, by), "in the data given", expected)
    for doubt in _doubts(report):
        warn(f"{doubt.headline} {doubt.detail}")
    return report


def _observations(model: Model, source: Source) -> float:
    """Count the rows with their frequencies, whatever other gaps they have."""
    response = model.encoder.response
    if (node := response.arguments.get("frequencies")) is None:
        return len(source.frame)
    columns = Columns.complete(source.frame, columns_of(model, [node]))
    counts = response.argument("frequencies", model.encoder.scope(columns))
    return float(np.broadcast_to(counts, len(columns)).sum())


def _units(source: Source, by: str | None) -> Integers | None:
    if by is not None and by not in source.names:
        raise source.missing_column(by)
    return None if by is None else pd.factorize(source.frame[by], use_na_sentinel=False)[0]


def _by_folds(
    fits: dict[str, Any], folds: int, by: str | None, seed: int, progress: bool | None
) -> Validation:
    model, *others = (fit.solution.model for fit in fits.values())
    if not all(each.source.in_memory for each in (model, *others)):
        raise SpecError(
            "Cross-validation refits the model, so needs its data in memory. Give other rows as "
            "data=."
        )
    for other in others:
        require_same_rows(model, other, "validate")
        if not other.source.frame.index.equals(model.source.frame.index):
            raise SpecError("validate needs fits to one table, with its rows in one order.")
    random = np.random.default_rng(seed)
    scored = {}
    folds = min(folds, model.census.n_obs)
    units = _units(model.source, by)
    kept_whole = f", keeping each {by} whole" if by else ""
    if by is None and (divided := runs_of((model, *others), folds)):
        term, units = divided
        counts = run_counts(model, units)
        kept_whole = f", with neighbouring {term.level_noun} in one fold"
    else:
        counts = fold_counts(model, folds, by, random)
    with progress_bar("Cross-validating", counts.shape[1] * len(fits), progress) as advance:
        for name, fit in fits.items():
            parts = []
            for part in cross_validated(fit, counts, random):
                parts.append(part.set_index("fold", append=True))
                advance()
            scored[name] = pd.concat(parts) if parts else pd.DataFrame()
    how = f"by {counts.shape[1]}-fold cross-validation{kept_whole}, with seed {seed}"
    return Validation(fits, scored, units, how, counts.sum())
