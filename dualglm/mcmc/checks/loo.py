"""Leave-one-out cross-validation, by Pareto-smoothed importance sampling."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dualglm.arrays import Floats, Integers
from dualglm.errors import SpecError
from dualglm.mcmc.checks.cut import Cut, scores_apart
from dualglm.mcmc.checks.integrated import IntegratedRows
from dualglm.mcmc.checks.pareto import smoothed_elpd
from dualglm.mcmc.density.collapsed import Integral
from dualglm.mle.sandwich import cluster_labels
from dualglm.model.data.rows import Block
from dualglm.model.data.sources import InMemory
from dualglm.model.model import Model
from dualglm.model.terms.latent import Latent
from dualglm.results.uncertainty.draws import Draws
from dualglm.results.uncertainty.parameters import CELLS_IN_CACHE, Parameters

WORST_PARETO_K = 0.7
LEAST_LOO_DRAWS = 50


@dataclass(frozen=True, repr=False)
class Loo:
    """This is PSIS-LOO (Vehtari, Gelman and Gabry 2017), on the log scale."""

    elpd: float
    se: float
    p: float
    pareto_k: pd.Series
    pointwise: pd.Series
    """This is each row's elpd, for one occurrence of it."""
    frequencies: Floats
    """These belong to the rows that have a pointwise value."""
    subsample_se: float = 0.0
    """This is the further error from using only some of the rows."""

    @property
    def unreliable_rows(self) -> int:
        return int((self.pareto_k > WORST_PARETO_K).sum())

    def __getitem__(self, name: str) -> Any:
        return vars(self)[name]

    def __repr__(self) -> str:
        return (
            f"Loo(elpd={self.elpd:.2f}, se={self.se:.2f}, p={self.p:.2f}, {self.unreliable_rows} "
            f"rows with pareto_k > {WORST_PARETO_K})"
        )


def _leave_out(block: Block, draws: Draws) -> Floats:
    """Return each row's position, frequency, elpd, Pareto k, in-sample lpd and plug-in value."""
    parts = [np.zeros((6, 0))]
    for piece in draws.values.independent_pieces(block, 4 * CELLS_IN_CACHE) if len(block) else ():
        elpd, shape, within = smoothed_elpd(draws.values.pointwise(piece))
        plugged = draws.centre.pointwise(piece)[:, 0]
        counts = piece.full(piece.outcomes.frequencies)
        parts.append(np.array([piece.positions, counts, elpd, shape, within, plugged]))
    return np.hstack(parts)


def _subsample(block: Block, share: float) -> Integers:
    """Choose rows at random: every k-th row could fall in step with the data's own order."""
    if share >= 1 or not len(block):
        return np.arange(len(block))
    count = max(1, round(share * len(block)))
    return np.sort(block.generator(0).choice(len(block), count, replace=False))


def _scores_in(draws: Draws, share: float, block: Block) -> list[Floats]:
    """A block has whole groups, so it holds all the rows that share a row's effects."""
    scores = _leave_out(block.take(_subsample(block, share)), draws)
    positions, _, elpd, shape, *_ = scores
    if len(block):
        for place, logs in IntegratedRows(block, draws).doubtful(positions, shape):
            (elpd[place],), (shape[place],), _ = smoothed_elpd(logs[None])
    return [scores]


def leave_one_out(model: Model, draws: Draws, max_rows: int | None) -> Loo:
    census = model.census
    share = 1.0 if max_rows is None else max_rows / census.rows
    parts = model.rows.sum(partial(_scores_in, draws, share))
    positions, counts, elpd, shape, within, plugged = np.hstack(parts)
    total = counts @ elpd
    scale = census.n_obs / counts.sum()
    subsample_se = 0.0
    if share < 1:  # The difference estimator of Magnusson and others (2020).
        gaps = scale * counts * (elpd - plugged)
        total = draws.centre.log_likelihoods(model.rows)[0] + gaps.sum()
        subsample_se = float(np.sqrt(len(gaps) * gaps.var() * (1 - share)))

    def by_row(values: Floats, name: str) -> pd.Series:
        if not isinstance(model.source, InMemory):
            return pd.Series(values, name=name)
        column = np.full(len(model.source.frame), np.nan)
        column[positions.astype(int)] = values
        return pd.Series(column, model.source.frame.index, name=name)

    return Loo(
        elpd=float(total),
        se=total_error(elpd, counts, census.n_obs),
        p=float(scale * counts @ (within - elpd)),
        pareto_k=by_row(shape, "pareto_k"),
        pointwise=by_row(elpd, "elpd"),
        frequencies=counts,
        subsample_se=subsample_se,
    )


def total_error(values: Floats, counts: Floats, n_obs: int) -> float:
    """Return the standard error of a total over `n_obs` rows, from these with their counts."""
    squares = counts @ (values - np.average(values, weights=counts)) ** 2
    return float(np.sqrt(n_obs * squares / max(counts.sum() - 1, 1)))


def leave_clusters_out(model: Model, draws: Draws, by: str) -> Loo:
    """Integrate out the effects of levels that lie within a cluster, and hold the rest."""
    if not isinstance(model.source, InMemory):
        raise SpecError("LOO by group needs the data in memory. Leave by out.")
    block = model.rows.collect(compact=True)
    term = next((term for term in model.latent.redrawn if term.label == by), None)
    if term is None:
        factor = cluster_labels(model.source.columns, by, block)
        codes = factor.codes
        labels = factor.levels
    else:
        codes = np.asarray(block.term_rows[term.key].codes)
        labels = tuple(term.level_values)
    present, codes = np.unique(codes, return_inverse=True)
    elpd, shape, within = _cluster_scores(model, draws.values, block, codes)
    rows = block.outcomes
    constants = block.full(model.likelihood.log_constant(rows) * rows.frequencies)
    lost = within - elpd
    elpd = elpd + np.bincount(codes, constants)
    index = pd.Index(labels, dtype=object, name=by)[present]
    ones = np.ones(len(elpd))
    return Loo(
        elpd=float(elpd.sum()),
        se=total_error(elpd, ones, len(elpd)),
        p=float(lost.sum()),
        pareto_k=pd.Series(shape, index, name="pareto_k"),
        pointwise=pd.Series(elpd, index, name="elpd"),
        frequencies=ones,
    )


def _cluster_scores(
    model: Model, values: Parameters, block: Block, clusters: Integers
) -> tuple[Floats, Floats, Floats]:
    """Return each cluster's elpd, Pareto k and in-sample lpd, less the likelihood's constants."""
    rows = block.term_rows
    redrawn = (term for term in values.latent if term.is_redrawn)
    inner = [x for x in redrawn if x.clusters_of_levels(rows[x.key], clusters) is not None]
    noise = values.latent.noise
    if noise is not None and noise not in inner:
        raise SpecError(
            f"The errors are correlated within each level of {noise.label!r}, so such a level must "
            f"be left out whole. Use by={noise.label!r}, or a column that is constant within it."
        )
    integral = Integral.of(model, Latent(tuple(inner)))
    others = (term for term in values.latent.redrawn if term not in inner)
    if cuts := [cut for x in others if (cut := Cut.of(x, rows[x.key], clusters))]:
        return scores_apart(integral, values, block, clusters, cuts)
    return smoothed_elpd(integral.cluster_densities(values, block, clusters))
