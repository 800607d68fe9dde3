"""What a fit predicts for rows that it has not seen, beside what they hold."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from dualglm import limits
from dualglm.arrays import Floats, Integers
from dualglm.errors import DataError, DualGLMError, FitError, SpecError
from dualglm.mcmc.fit import fit_mcmc
from dualglm.mle.fit import MLEFit, fit_mle
from dualglm.mle.sandwich import cluster_labels
from dualglm.model.data.columns import Columns
from dualglm.model.data.response import ROW_ARGUMENTS
from dualglm.model.data.rows import Block
from dualglm.model.data.sources import InMemory
from dualglm.model.model import Model
from dualglm.model.outcomes import Outcomes
from dualglm.model.saving import fields_of
from dualglm.model.spec import Spec, arguments_of
from dualglm.model.terms.base import Term
from dualglm.model.terms.rows import UNSEEN
from dualglm.results.fit import Fit
from dualglm.results.rowwise.prediction import new_blocks, new_source
from dualglm.results.uncertainty.parameters import Parameters


def held_out(fit: Fit, data: Any, lenient: bool = False) -> pd.DataFrame:
    """By position in the data: each row's facts, log score, and `mean` or chance of each outcome.

    If `lenient`, as in a fold, a row in a level that the fit has not seen is left out, and is no
    error. Nor does a time or an area that had no rows then borrow from its neighbours.
    """
    model = fit.solution.about("fitted")[0]
    source, encoder = new_source(model, data, model.encoder.response.nodes), model.encoder
    if not isinstance(source, InMemory):
        raise SpecError("validate needs the data in memory. Give a sample of them.")
    columns = source.columns
    if len(columns):
        columns = encoder.response.occurring(columns, encoder.state)
    variables = [*encoder.variables.values(), *filter(None, [encoder.response.labelled])]
    for each in variables if lenient else ():
        if each.levels is not None and len(columns):
            columns = columns.take(each.knows(encoder.scope(columns)))
    if not len(columns) and lenient:
        return pd.DataFrame()
    if not len(columns):
        raise DataError("No row can be scored: each has a gap. Fill them in, or give other rows.")
    scope = encoder.scope(columns)
    values = replace(fit.solution.at_fitted_groups.plausible, averages_groups=True)
    outcomes = encoder.response.outcomes(scope)
    with np.errstate(all="ignore"):
        blocks = new_blocks(encoder, columns, len(values), may_forecast=True)
        blocks = (_without_neighbours(model, block) for block in blocks) if lenient else blocks
        parts = [_scored(model, values, block, outcomes.take(block.positions)) for block in blocks]
    table = pd.concat(parts).set_axis(columns.frame_positions())
    table = table.assign(**vars(outcomes), exposure=encoder.response.argument("exposure", scope))
    # A weight that is a precision is already in the row's density, and must not count twice.
    table["log_score_weights"] = outcomes.weights if model.likelihood.weights_multiply else 1.0
    table["censoring"] += outcomes.reach  # Whatever is not zero here is not exact.
    # A sampling weight counts in the averages, but does not make a row into several.
    table["frequencies"] = encoder.response.argument("frequencies", scope)
    for name in ("weights", "log_score_weights"):
        table[name] *= outcomes.sampling
    table["is_atom"] = model.likelihood.is_atom(outcomes)
    return table[(table["weights"] > 0) & table["mean"].notna()]


def _without_neighbours(model: Model, block: Block) -> Block:
    """Put each row whose time or area the model has no rows for in a new series or map."""
    term_rows = dict(block.term_rows)
    for term in model.latent.linked:
        seen = model.rows.collect(compact=True).term_rows[term.key].codes
        codes = np.asarray(term_rows[term.key].codes)
        codes = np.where(np.isin(codes, np.asarray(seen)), codes, UNSEEN)
        term_rows[term.key] = replace(term_rows[term.key], codes=codes, anchors=None)
    return replace(block, term_rows=term_rows)


def runs_of(models: Iterable[Model], folds: int) -> tuple[Term, Integers] | None:
    """Divide the data's rows into runs of time or strips of the map, if any model has either."""
    for model in models:
        for term in model.latent.linked:
            if term.positions is not None:
                block = model.rows.collect(compact=True)
                places = term.positions[block.term_rows[term.key].codes]
                _, which, counts = np.unique(places, return_inverse=True, return_counts=True)
                middles = (counts.cumsum() - counts / 2) / len(places)
                runs = np.zeros(len(model.source.frame), int)
                run_of_place = np.unique(middles * folds // 1, return_inverse=True)[1]
                runs[block.positions] = run_of_place[which]
                return term, runs
    return None


def _scored(model: Model, values: Parameters, block: Block, rows: Outcomes) -> pd.DataFrame:
    etas = values.etas(block)
    columns = {"mean": values.mean(etas).mean(axis=1)}
    for code in range(len(model.encoder.response.outcome_labels)):
        logs = values.log_predictive(Outcomes(np.float64(code)), etas)
        columns[f"chance {code}"] = np.exp(logs).mean(axis=1)
    if model.scale.is_quasi:
        return pd.DataFrame(columns)
    if values.likelihood.weights_multiply:  # The weight is applied when the scores are averaged.
        rows = replace(rows, weights=1.0)
    logs = values.log_predictive(rows.as_column(), etas)
    logs[np.isnan(logs)] = -np.inf
    columns["log_score"] = special.logsumexp(logs, axis=1) - np.log(len(values))
    return pd.DataFrame(columns)


def run_counts(model: Model, runs: Integers) -> Floats:
    """Return the same as `fold_counts`, with a fold for each run."""
    folds = runs.max() + 1
    limits.check_memory(len(runs) * folds, f"{folds:,} folds", "Ask for fewer.")
    block = model.rows.collect(compact=True)
    counts = np.zeros((len(runs), folds))
    counts[block.positions, runs[block.positions]] = block.outcomes.frequencies
    return counts


def fold_counts(model: Model, folds: int, by: str | None, random: np.random.Generator) -> Floats:
    """Rows × folds: how often each row of the data is held out in each."""
    limits.check_memory(len(model.source.frame) * folds, f"{folds:,} folds", "Ask for fewer.")
    block = model.rows.collect(compact=True)
    counts = np.zeros((len(model.source.frame), folds))
    frequencies = block.full(np.round(block.outcomes.frequencies / block.outcomes.sampling))
    node = model.encoder.response.arguments.get("frequencies")
    if by is None and node is not None and node.kind == "name":  # Each repeat is an observation.
        shares = np.full(folds, 1 / folds)
        counts[block.positions] = random.multinomial(frequencies.astype(int), shares)
        return counts
    labels: Integers = np.arange(len(block))
    if by is not None:
        labels = cluster_labels(Columns(model.source.frame), by, block).codes
    units = np.unique(labels, return_inverse=True)[1]
    order = random.permutation(units.max() + 1)
    if by is None and model.family.discrete:  # Each fold gets its share of every outcome.
        order = order[np.argsort(block.outcomes.y[order], kind="stable")]
    if len(order) < 2:
        noun = "rows" if by is None else f"levels of {by!r}"
        raise DataError(f"Cross-validation needs at least two {noun}.")
    counts[block.positions, np.argsort(order)[units] % folds] = frequencies
    return counts[:, : len(order)]


def cross_validated(
    fit: Fit, counts: Floats, random: np.random.Generator
) -> Iterator[pd.DataFrame]:
    """Each fold's Spec is made anew, so that whatever the formula learns is learned without it."""
    model, total = fit.solution.model, counts.sum(axis=1)
    arrays = {
        n: f"({n})" for n in ROW_ARGUMENTS if isinstance(arguments_of(fit.spec)[n], np.ndarray)
    }
    frame, node = model.source.frame, model.encoder.response.arguments.get("frequencies")

    def rows(times: Floats) -> pd.DataFrame:
        counted = frame.assign(**{node.value: times}) if node and node.kind == "name" else frame
        return counted[times > 0]

    for number, own in enumerate(counts.T):
        if not own.any():
            continue
        training = InMemory(rows(total - own), is_subset=True)
        try:
            spec = fit.spec.replace(data=training, **arrays)
            refit = _refitted(fit, spec, int(random.integers(2**31)))
        except DualGLMError as error:
            raise FitError(
                f"The model cannot be fitted without fold {number + 1}. {error}"
            ) from None
        if len(scored := held_out(refit, rows(own), lenient=True)):
            codes = {note.code for note in refit.notes if note.casts_doubt}
            troubles = ", ".join(sorted(codes - {note.code for note in fit.notes}))
            scored = scored.set_axis(np.flatnonzero(own)[scored.index])
            yield scored.assign(fold=number, troubles=troubles)


def _refitted(fit: Any, spec: Spec, seed: int) -> Fit:
    own = fit.solution
    if isinstance(fit, MLEFit):
        return fit_mle(spec, firth=own.firth, integration=own.integration, reml=own.reml)
    options = fields_of(own.options, ("draws", "chains", "cores"))
    return fit_mcmc(spec, **options, seed=seed, progress=False)
