"""Sandwich covariances, with or without clusters (Zeileis 2006)."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from dualglm import limits
from dualglm.arrays import Floats
from dualglm.errors import DataError, FitError, SpecError, choose
from dualglm.mle.inference.clustered_effects import cluster_sums
from dualglm.mle.inference.small_sample import with_fewest_df
from dualglm.mle.maximum import Maximum
from dualglm.mle.notes import SANDWICH_CODES, sandwich_notes
from dualglm.model.data.columns import Columns, missing_column
from dualglm.model.data.encoder import Encoder
from dualglm.model.data.rows import Block
from dualglm.model.data.sources import Source
from dualglm.model.families.parameter import MEAN
from dualglm.model.formula.scope import Scope
from dualglm.model.formula.values import Factor
from dualglm.model.model import Model
from dualglm.results.rowwise.autocorrelation import AUTOCORRELATION, SerialCheck
from dualglm.results.rowwise.influence import Leverage
from dualglm.results.uncertainty.estimate import Estimate
from dualglm.results.uncertainty.freedom import FromClusters

_LEVERAGE_POWERS = {"HC0": 0.0, "HC1": 0.0, "HC2": 0.5, "HC3": 1.0, "CR2": 0.5}
_NO_RESIDUAL = 1e-8  # A cluster whose leverage is this near one is fitted exactly.
_NO_SCORE = 1e-7  # A direction with no more than this share of the largest scores has none.
_CLUSTERS_KEPT = 200
_NO_VARIANCE = 1e-9  # Of random numbers over the clusters that a direction moves.


@dataclass(frozen=True)
class _Scores:
    """Each row's contribution to the score, whitened by the root, for one occurrence of it."""

    estimate: Estimate
    root: Floats

    def __call__(self, block: Block) -> Floats:
        point = self.estimate.centre
        _, scores = point.likelihood.kernel.scores(block.outcomes, self.estimate.own_etas(block))
        finite = {
            name: np.nan_to_num(each, posinf=0.0, neginf=0.0) for name, each in scores.items()
        }
        return point.layout.row_slopes(block, finite, self.root)

    def leverages(self, block: Block) -> Floats:
        """Return each row's whitened information, as rows × axes × axes."""
        point = self.estimate.centre
        kernel = point.likelihood.kernel
        etas = self.estimate.own_etas(block)
        weights = {(MEAN, MEAN): np.maximum(kernel.working_weights(block.outcomes, etas), 0.0)}
        if len(point.layout.regressions) > 1:
            weights = kernel.derivatives(block.outcomes, etas).information
        total = np.zeros((len(block), self.root.shape[1], self.root.shape[1]))
        for (first, second), weight in weights.items():
            finite = block.full(np.nan_to_num(weight, posinf=0.0, neginf=0.0))
            left = point.layout.row_slopes(block, {first: finite}, self.root)
            right = point.layout.row_slopes(block, {second: np.ones(len(block))}, self.root)
            outer = left[:, :, None] * right[:, None]
            total += outer if first == second else outer + outer.mT
        return total


def sandwich(fit: Maximum, kind: str, cluster: Any) -> tuple[Estimate, int]:
    """Return the estimate with a sandwich covariance, and the count of any clusters."""
    model = fit.model
    power = _LEVERAGE_POWERS[choose("kind", kind, _LEVERAGE_POWERS)]
    for term in model.latent.penalised:
        raise SpecError(
            f"Sandwich errors are not offered with {term.label}, whose shrinkage they cannot allow "
            "for. Use a group term for clustered rows, or a spline with no penalty, as ns(x, df=4)."
        )
    if not fit.unit_root.size:
        raise FitError("No coefficient is finite and free, so there are no sandwich errors.")
    if fit.df_resid <= 0:
        raise FitError("A saturated model has no residuals from which to form sandwich errors.")
    leverage = fit.hat
    if cluster is None:
        _require_independent_rows(model, kind)
        root = fit.unit_root
        clusters = 0
        meat = model.rows.sum(
            partial(_meat_of_rows, _Scores(fit.uncertainty, root), leverage, kind)
        )
        correction = fit.n_obs / fit.df_resid if kind == "HC1" else 1.0
        if kind == "HC0" and model.has_sampling_weights:  # Each row is then a cluster.
            correction = fit.n_obs / (fit.n_obs - 1)
        alone = model.rows.sum(lambda block: [block.x.take(leverage(block) == 1).dense()])
        blind = linalg.orth((np.vstack(alone) @ leverage.root).T)
    else:
        sums = _cluster_sums(fit, cluster, with_leverages=power > 0)
        root = sums.root
        clusters = len(sums.scores)
        totals = sums.scores
        if power:
            totals = np.einsum("gij,gj->gi", sums.corrections(power), totals)
        meat = totals.T @ totals
        blind = _within_one_cluster(model, leverage, cluster)
        correction = 1.0 if power else clusters / (clusters - 1)
        correction *= (fit.n_obs - 1) / fit.df_resid if kind == "HC1" else 1.0
    sizes, axes = np.linalg.eigh(meat * correction)
    meat_root = axes * np.sqrt(np.maximum(sizes, 0.0))
    estimate = replace(fit.uncertainty, root=root @ meat_root, blind=None, freedom=None)
    if blind.size and not fit.is_on_a_wall:  # Rows on a wall have leverage one by constraint.
        directions = np.zeros((len(root), blind.shape[1]))
        directions[: len(leverage.root)] = leverage.root @ blind * (fit.dispersion or 1.0) ** 0.5
        estimate = replace(estimate, blind=directions)
    if kind == "CR2":
        estimate = replace(estimate, df=clusters - 1, freedom=sums.freedom(meat_root))
        estimate = with_fewest_df(model, estimate)
    return estimate, clusters


def with_sandwich(fit: Maximum, kind: str | None, cluster: Any) -> Maximum:
    """Return the same fit with sandwich errors.

    With sampling weights and no kind, the errors are a survey's usual ones (Binder 1983). They run
    small where a few rows weigh much, so the intervals rest on the usual kind all the same.
    """
    usual = "HC3" if cluster is None else "CR2"
    is_of_design = fit.model.has_sampling_weights and kind is None
    kind = "HC0" if is_of_design else kind or usual
    estimate, clusters = sandwich(fit, kind, cluster)
    inference = None
    if is_of_design:
        units = clusters or fit.n_obs
        estimate = replace(estimate, df=max(units - fit.model.layout.rank, 1))
        if fit.small_sample:
            with suppress(FitError):  # A row of leverage one, of which a note tells.
                inference = sandwich(fit.changed(uncertainty=estimate), usual, cluster)[0]
    kept = (note for note in fit.notes if note.code not in ("overdispersion", *SANDWICH_CODES))
    name = "design-based" if is_of_design else kind
    return fit.changed(
        uncertainty=estimate,
        notes=(*kept, *sandwich_notes(fit.model, inference or estimate, clusters)),
        errors=f"{name} ({clusters:,} clusters) sandwich" if clusters else f"{name} sandwich",
        clusters=clusters,
        saved_inference=inference,
    )


def _require_independent_rows(model: Model, kind: str) -> None:
    if kind == "CR2":
        raise SpecError("CR2 errors are for clusters. Give cluster=, or use kind='HC2'.")
    for term in model.latent:
        raise SpecError(
            f"Rows that share the effects of {term.label} are not independent, so sandwich errors "
            "need clusters that hold them. Give cluster=."
        )


@dataclass(frozen=True)
class _ClusterSums:
    root: Floats
    """This is a root of the model's own covariance, which whitens the others."""
    scores: Floats
    leverages: Floats
    """This is each cluster's share of the information, if it was asked for."""

    @cached_property
    def _eigen(self) -> tuple[Floats, Floats]:
        hats, axes = np.linalg.eigh(self.leverages)
        return hats.clip(0.0), axes

    def _function(self, of_hats: Callable[[Floats], Floats]) -> Floats:
        """Apply a function to the leverages. It is zero where a cluster has no residual."""
        hats, axes = self._eigen
        has_residual = hats < 1 - _NO_RESIDUAL
        values = np.where(has_residual, of_hats(np.where(has_residual, hats, 0.0)), 0.0)
        return axes * values[:, None] @ axes.mT

    def corrections(self, power: float) -> Floats:
        """Return each cluster's (I − H) to the minus `power` (Bell and McCaffrey 2002)."""
        return self._function(lambda hats: (1 - hats) ** -power)

    def freedom(self, meat_root: Floats) -> FromClusters:
        """Among very many clusters, an even sample stands for those of least leverage."""
        order = np.argsort(-np.trace(self.leverages, axis1=1, axis2=2), kind="stable")
        largest, rest = np.split(order, [_CLUSTERS_KEPT])
        sampled = rest[:: len(rest) // _CLUSTERS_KEPT + 1]
        kept = np.append(largest, sampled)
        counts = np.append(
            np.ones(len(largest)), np.full(len(sampled), len(rest) / (len(sampled) or 1))
        )
        leverages = self._function(lambda hats: hats)[kept]
        pulls = self._function(lambda hats: hats / np.sqrt(1 - hats))[kept]
        return FromClusters(np.linalg.pinv(meat_root, _NO_SCORE), leverages, pulls, counts)


def _within_one_cluster(model: Model, leverage: Leverage, cluster: Any) -> Floats:
    """Return the whitened directions that move one cluster's η alone, so leave it no residual.

    With Z the whitened rows and R a random number for each cluster, these are the v for which
    R Z v stays in the span of Z. That is a fact of the design, whatever the fit's accuracy.
    """
    source, name = _with_clusters(model.source, cluster)
    encoder = model.encoder

    def grams(block: Block, columns: Columns) -> Floats:
        clusters = cluster_labels(columns, name, block)
        hashed = pd.util.hash_array(np.array(clusters.labels, object))[clusters.codes]
        first, second = np.array(np.divmod(hashed, 2**32)) / 2**32  # Two uniform numbers.
        weights = leverage.weights(block) * block.outcomes.frequencies
        return np.array([block.x.gram(weights * r) for r in (first, second, first**2 + second**2)])

    sums = source.sum(lambda columns: sum(grams(b, columns) for b in encoder.stream(columns)))
    first, second, squares = leverage.root.T @ sums @ leverage.root
    sizes, axes = np.linalg.eigh(squares - first @ first - second @ second)
    return axes[:, sizes < _NO_VARIANCE]


def cluster_labels(columns: Columns, name: str, block: Block) -> Factor:
    """Return the cluster of each of a block's rows, which must not be missing."""
    if name not in columns.frame.columns:
        raise missing_column(name, columns.frame.columns)
    labels = columns.frame[name].iloc[block.positions]
    if labels.isna().any():
        row = columns.frame_row(block.positions[np.argmax(labels.isna().to_numpy())])
        raise DataError(
            f"The cluster {name!r} is missing in {row}, which the fit uses. Fill it in."
        )
    alone = Columns(labels.to_frame())
    return Scope(alone).factor(alone[name], name)


def _meat_of_rows(scores: _Scores, leverage: Leverage, kind: str, block: Block) -> Floats:
    power = _LEVERAGE_POWERS[kind]
    spare = 1 - leverage(block) if power else np.ones(len(block))
    if np.any(spare <= 0) and not scores.estimate.centre.limit.wall_tolerance:
        raise FitError(
            f"{kind} divides by one less the leverage, and a row has leverage one. Use 'HC0' or "
            "'HC1'."
        )
    squared_weights = block.outcomes.frequencies * block.outcomes.sampling
    factors = np.sqrt(squared_weights) / np.where(spare > 0, spare, 1.0) ** power
    adjusted = scores(block) * factors[:, None]
    return adjusted.T @ adjusted


def _cluster_sums(fit: Maximum, cluster: Any, with_leverages: bool) -> _ClusterSums:
    source, name = _with_clusters(fit.model.source, cluster)
    if fit.effects.point.latent:
        block = fit.effects.modes.whole.block
        labels = source.first(lambda columns: cluster_labels(columns, name, block))
        clusters = np.unique(labels.codes, return_inverse=True)[1]
        sums = _ClusterSums(*cluster_sums(fit.effects, fit.optimum.problem.rule, clusters, name))
    else:
        size = fit.unit_root.shape[1]
        scores = _Scores(fit.uncertainty, fit.unit_root)
        totals = _ClusterTotals(fit.model.encoder, scores, name, with_leverages)
        table = _added(source.sum(totals)).to_numpy()
        leverages = table[:, size:].reshape(len(table), size, -1)
        sums = _ClusterSums(fit.unit_root, table[:, :size], leverages)
    if len(sums.scores) < 2:
        raise DataError(
            f"{name!r} has only one cluster. Clustered errors need several, and are poor with few."
        )
    return sums


def covers_autocorrelation(fit: Maximum, cluster: Any) -> bool:
    """Say whether the correlation that the fit has noted lies within these clusters."""
    if all(note.code != AUTOCORRELATION for note in fit.notes):
        return True
    source, name = _with_clusters(fit.model.source, cluster)
    check = SerialCheck.of(replace(fit.model, source=source), fit.at_fitted_groups.centre)
    return check.is_within(check.table.codes(name))


def _with_clusters(source: Source, cluster: Any) -> tuple[Source, str]:
    """Return the data with the clusters as a column, and that column's name."""
    if isinstance(cluster, str):
        if cluster not in source.names:
            raise source.missing_column(cluster)
        return replace(source, also=(cluster,)), cluster
    frame = source.frame
    name = "(cluster)"
    if not source.in_memory or np.ndim(cluster) != 1 or len(cluster) != len(frame):
        raise SpecError(
            "cluster must be a column's name, or an array with a value for each row of the data."
        )
    if isinstance(cluster, pd.Series) and not cluster.index.equals(frame.index):
        cluster = cluster.reindex(frame.index)
    return replace(source, frame=frame.assign(**{name: pd.Series(cluster).array})), name


def _added(frames: list[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(frames).groupby(level=0).sum()


@dataclass(frozen=True)
class _ClusterTotals:
    """One partition's totals, by cluster: of the scores, then of the flattened leverages."""

    encoder: Encoder
    scores: _Scores
    name: str
    with_leverages: bool

    def __call__(self, columns: Columns) -> list[pd.DataFrame]:
        size = self.scores.root.shape[1]
        width = size * size if self.with_leverages else size
        pieces = (piece for block in self.encoder.stream(columns) for piece in block.pieces(width))
        return [
            _added([self._of(piece, cluster_labels(columns, self.name, piece)) for piece in pieces])
        ]

    def _of(self, block: Block, clusters: Factor) -> pd.DataFrame:
        rows = self.scores(block)
        if self.with_leverages:
            cells = rows.shape[1] ** 2
            needed = len(clusters.levels) * cells
            limits.check_memory(needed, "The clusters' leverages", "Use kind='HC1'.")
            rows = np.column_stack([rows, self.scores.leverages(block).reshape(len(rows), cells)])
        counted = pd.DataFrame(rows * block.full(block.outcomes.frequencies)[:, None])
        totals = counted.groupby(clusters.codes).sum()
        return totals.set_axis(np.array(clusters.labels)[totals.index])
