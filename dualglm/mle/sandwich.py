"""Sandwich covariances, with or without clusters (Zeileis 2006)."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dualglm import limits
from dualglm.arrays import Floats
from dualglm.errors import DataError, FitError, SpecError, choose
from dualglm.model.columns import Columns, missing_column
from dualglm.model.encoder import Encoder
from dualglm.model.families import Family, MixtureFamily
from dualglm.model.formula.values import Factor, column_value, factor_of
from dualglm.model.partitions import Partitioned
from dualglm.model.rows import Block
from dualglm.model.sources import InMemory, Source
from dualglm.model.spec import Spec
from dualglm.results.residuals import Leverage
from dualglm.results.uncertainty import Estimate

_LEVERAGE_POWERS = {"HC0": 0.0, "HC1": 0.0, "HC2": 0.5, "HC3": 1.0}


@dataclass(frozen=True)
class _Scores:
    """Each row's contribution to the score, whitened by the root, for one occurrence of it."""

    estimate: Estimate
    root: Floats

    def __call__(self, block: Block) -> tuple[Floats, Floats]:
        """The scores, and the whitened rows √W X L."""
        family: Family = self.estimate.centre.family
        rows = block.outcomes
        eta = self.estimate.own_predictor(block)
        auxiliary = self.estimate.auxiliary
        projected = block.x.dot(self.root[: block.x.width])
        score, information = (
            np.nan_to_num(part * rows.weights, posinf=0.0, neginf=0.0)
            for part in family.score_and_information(rows, eta, auxiliary)
        )
        scores = projected * score[:, None]
        if isinstance(family, MixtureFamily):
            own = family.joint_terms(rows, eta, auxiliary).auxiliary_score
            scores += np.outer(np.nan_to_num(own * rows.weights), self.root[-1])
        return scores, projected * np.sqrt(np.maximum(information, 0.0))[:, None]


def sandwich_root(
    spec: Spec, estimate: Estimate, root: Floats, leverage: Leverage, kind: str, cluster: Any
) -> tuple[Floats, int]:
    """A root of the sandwich covariance, and the number of clusters."""
    power = _LEVERAGE_POWERS[choose("kind", kind, _LEVERAGE_POWERS)]
    scores, n_obs = _Scores(estimate, root), spec._census.n_obs
    df = n_obs - spec._coordinates.rank
    if df <= 0:
        raise FitError("A saturated model has no residuals from which to form sandwich errors.")
    if cluster is None:
        meat, groups = spec._rows.sum(partial(_meat_of_rows, scores, leverage, kind)), 0
        correction = n_obs / df if kind == "HC1" else 1.0
    else:
        totals = _cluster_scores(spec, scores, power, cluster)
        meat, groups = totals.T @ totals, len(totals)
        correction = 1.0 if power else groups / (groups - 1)
        correction *= (n_obs - 1) / df if kind == "HC1" else 1.0
    sizes, axes = np.linalg.eigh(meat * correction)
    return root @ axes * np.sqrt(np.maximum(sizes, 0.0)), groups


def _meat_of_rows(scores: _Scores, leverage: Leverage, kind: str, block: Block) -> Floats:
    power = _LEVERAGE_POWERS[kind]
    spare = 1 - leverage(block) if power else np.ones(len(block))
    if np.any(spare <= 0) and not scores.estimate.centre.limit.wall_tolerance:
        raise FitError(
            f"{kind} divides by one less the leverage, and a row has leverage one. Use 'HC0' or "
            "'HC1'."
        )
    factors = np.sqrt(block.outcomes.frequencies) / np.where(spare > 0, spare, 1.0) ** power
    adjusted = scores(block)[0] * factors[:, None]
    return adjusted.T @ adjusted


def _cluster_scores(spec: Spec, scores: _Scores, power: float, cluster: Any) -> Floats:
    """A row for each cluster. HC2 and HC3 allow for its leverage (Bell and McCaffrey 2002)."""
    source, name = _with_clusters(spec._source, cluster)
    size = scores.root.shape[1]
    totals = _ClusterTotals(spec._encoder, scores, name, with_leverages=power > 0)
    sums = _added(source.sum(totals)).to_numpy()
    if len(sums) < 2:
        raise DataError(
            f"{name!r} has only one cluster. Clustered errors need several, and are poor with few."
        )
    if not power:
        return sums
    hats, axes = np.linalg.eigh(sums[:, size:].reshape(-1, size, size))
    # A cluster with a coefficient of its own has no residual along it: use the pseudo-inverse.
    factors = np.where(hats < 1 - 1e-8, np.maximum(1 - hats, 1e-8) ** -power, 0.0)
    return np.einsum("gij,gj,gkj,gk->gi", axes, factors, axes, sums[:, :size], optimize=True)


def _with_clusters(source: Source, cluster: Any) -> tuple[Source, str]:
    """The data with the clusters as a column, and that column's name."""
    if isinstance(cluster, str):
        if cluster not in source.names:
            raise missing_column(cluster, source.names)
        if isinstance(source, Partitioned):
            source = replace(source, also=(cluster,))
        return source, cluster
    frame, name = source.frame, "(cluster)"
    if not isinstance(source, InMemory) or np.ndim(cluster) != 1 or len(cluster) != len(frame):
        raise SpecError(
            "cluster must be a column's name, or an array with a value for each row of the data."
        )
    if isinstance(cluster, pd.Series) and not cluster.index.equals(frame.index):
        cluster = cluster.reindex(frame.index)
    return replace(source, frame=frame.assign(**{name: np.asarray(cluster)})), name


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
        return [_added([self._of(piece, self._clusters(columns, piece)) for piece in pieces])]

    def _clusters(self, columns: Columns, block: Block) -> Factor:
        labels = columns.frame[self.name].iloc[block.positions]
        if labels.isna().any():
            row = columns.frame_row(block.positions[np.argmax(labels.isna().to_numpy())])
            raise DataError(
                f"The cluster {self.name!r} is missing in {row}, which the fit uses. Fill it in."
            )
        return factor_of(column_value(labels, self.name), self.name)

    def _of(self, block: Block, clusters: Factor) -> pd.DataFrame:
        rows, whitened = self.scores(block)
        if self.with_leverages:
            cells = whitened.shape[1] ** 2
            needed = len(clusters.levels) * cells
            limits.check_memory(needed, "The clusters' leverages", "Use kind='HC1'.")
            products = whitened[:, :, None] * whitened[:, None]
            rows = np.column_stack([rows, products.reshape(len(rows), cells)])
        counted = pd.DataFrame(rows * block.full(block.outcomes.frequencies)[:, None])
        totals = counted.groupby(clusters.codes).sum()
        return totals.set_axis(np.array(clusters.labels)[totals.index])
