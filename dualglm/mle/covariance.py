"""The covariance of an optimum: from the information, or the sandwich."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dualglm import limits
from dualglm.arrays import Floats
from dualglm.errors import DataError, FitError, SpecError, choose
from dualglm.mle.problem import weighted
from dualglm.mle.solve import Optimum
from dualglm.model.columns import Columns, missing_column
from dualglm.model.families import Family, MixtureFamily
from dualglm.model.formula.values import Factor, column_value, factor_of
from dualglm.model.rows import Block
from dualglm.model.sources import InMemory, Partitioned
from dualglm.model.spec import Spec
from dualglm.results.linear import cholesky_root, inverse_root
from dualglm.results.residuals import Leverage
from dualglm.results.uncertainty import Estimate

SANDWICHES = ("HC0", "HC1", "HC2", "HC3")


def unit_root(optimum: Optimum) -> Floats:
    """L, with L L′ the inverse information at a dispersion of one."""
    problem, point, family = optimum.problem, optimum.point, optimum.problem.family
    coefficients, auxiliary = point.coefficients, point.auxiliary
    if not isinstance(family, MixtureFamily):

        def weights(block: Block) -> Floats:
            _, information = family.score_and_information(
                block.outcomes, block.predictor(coefficients), None
            )
            return weighted(information, block.outcomes.mass)

        is_expected = not point.observed or family.link.name == family.canonical_link
        root = inverse_root(
            problem.rows, weights, problem.basis, point.information if is_expected else None
        )
        if root.shape[1] < problem.dimension:
            raise _flat_optimum()
        return root

    def sums(block: Block) -> tuple[Any, ...]:
        terms = family.error_terms(block.outcomes, block.predictor(coefficients), auxiliary)
        mass = block.outcomes.mass
        cross = block.x.transposed_dot(terms.cross_information * mass)
        return (
            block.x.gram(terms.information * mass),
            cross,
            np.sum(terms.auxiliary_information * mass),
        )

    information = point.information
    if type(family).error_terms is not MixtureFamily.error_terms:
        gram, cross, own = problem.rows.sum(sums)
        cross = problem.reduce(cross)
        information = np.block([[problem.reduce_matrix(gram), cross[:, None]], [cross, own]])
    try:
        root = cholesky_root(information)
    except np.linalg.LinAlgError:
        raise _flat_optimum() from None
    return np.vstack([problem.expand(root[:-1]), root[-1:]])


def _flat_optimum() -> FitError:
    return FitError(
        "The likelihood is flat in some direction at its maximum, so the data do not determine "
        "every parameter. Simplify the formula or the family, or use another link."
    )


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
            own = np.nan_to_num(
                family.joint_terms(rows, eta, auxiliary).auxiliary_score * rows.weights
            )
            scores += np.outer(own, self.root[-1])
        return scores, projected * np.sqrt(np.maximum(information, 0.0))[:, None]


def sandwich_root(
    spec: Spec, estimate: Estimate, root: Floats, leverage: Leverage, kind: str, cluster: Any
) -> tuple[Floats, int]:
    """A root of the sandwich covariance (Zeileis 2006), and the number of clusters."""
    power = {"HC0": 0.0, "HC1": 0.0, "HC2": 0.5, "HC3": 1.0}[choose("kind", kind, SANDWICHES)]
    scores, n_obs = _Scores(estimate, root), spec._census.n_obs
    df = n_obs - spec._coordinates.rank
    if df <= 0:
        raise FitError("A saturated model has no residuals from which to form sandwich errors.")

    def unclustered(block: Block) -> Floats:
        spare = 1 - leverage(block) if power else np.ones(len(block))
        if np.any((spare <= 0) & (estimate.centre.limit.wall_tolerance == 0)):
            raise FitError(
                f"{kind} divides by one less the leverage, and a row has leverage one. Use 'HC0' "
                "or 'HC1'."
            )
        adjusted = (
            scores(block)[0]
            * (np.sqrt(block.outcomes.frequencies) / np.where(spare > 0, spare, 1.0) ** power)[
                :, None
            ]
        )
        return adjusted.T @ adjusted

    if cluster is None:
        meat = spec._rows.sum(unclustered) * (n_obs / df if kind == "HC1" else 1.0)
        groups = 0
    else:
        meat, groups = _clustered(spec, scores, power, cluster)
        meat *= (groups / (groups - 1) if not power else 1.0) * (
            (n_obs - 1) / df if kind == "HC1" else 1.0
        )
    sizes, axes = np.linalg.eigh(meat)
    return root @ axes * np.sqrt(np.maximum(sizes, 0.0)), groups


def _clustered(spec: Spec, scores: _Scores, power: float, cluster: Any) -> tuple[Floats, int]:
    """HC2 and HC3 adjust each cluster for its own leverage (Bell and McCaffrey 2002)."""
    source, encoder, size = spec._source, spec._prepared.encoder, scores.root.shape[1]
    name = cluster if isinstance(cluster, str) else "(cluster)"
    if isinstance(cluster, str) and cluster not in source.names:
        raise missing_column(cluster, source.names)
    if not isinstance(cluster, str):
        if (
            not isinstance(source, InMemory)
            or np.ndim(cluster) != 1
            or len(cluster) != len(source.frame)
        ):
            raise SpecError(
                "cluster must be a column's name, or an array with a value for each row of the "
                "data."
            )
        aligned = isinstance(cluster, pd.Series) and not cluster.index.equals(source.frame.index)
        values = cluster.reindex(source.frame.index) if aligned else cluster
        source = replace(source, frame=source.frame.assign(**{name: np.asarray(values)}))
    if isinstance(source, Partitioned):
        source = replace(source, also=(name,))

    def totals(columns: Columns) -> list[pd.DataFrame]:
        parts = []
        for block in (
            piece
            for whole in encoder.stream(columns)
            for piece in whole.pieces(size * size if power else size)
        ):
            labels = columns.frame[name].iloc[block.positions]
            if labels.isna().any():
                row = columns.frame_row(block.positions[np.argmax(labels.isna().to_numpy())])
                raise DataError(
                    f"The cluster {name!r} is missing in {row}, which the fit uses. Fill it in."
                )
            value = column_value(labels, name)
            factor = value if isinstance(value, Factor) else factor_of(value, name)
            rows, whitened = scores(block)
            if power:
                limits.check_memory(
                    len(factor.levels) * size**2, "The clusters' leverages", "Use kind='HC1'."
                )
                rows = np.column_stack(
                    [
                        rows,
                        (whitened[:, :, None] * whitened[:, None]).reshape(len(rows), size * size),
                    ]
                )
            frame = (
                pd.DataFrame(rows * block.full(block.outcomes.frequencies)[:, None])
                .groupby(factor.codes)
                .sum()
            )
            parts.append(frame.set_axis(np.array(factor.labels)[frame.index]))
        return [pd.concat(parts).groupby(level=0).sum()]

    sums = pd.concat(source.sum(totals)).groupby(level=0).sum().to_numpy()
    if len(sums) < 2:
        raise DataError(
            f"{name!r} has only one cluster. Clustered errors need several, and are poor with few."
        )
    totals_ = sums[:, :size]
    if power:
        hats, axes = np.linalg.eigh(sums[:, size:].reshape(-1, size, size))
        # A cluster with a coefficient of its own has no residual along it: use the pseudo-inverse.
        factors = np.where(hats < 1 - 1e-8, np.maximum(1 - hats, 1e-8) ** -power, 0.0)
        totals_ = np.einsum("gij,gj,gkj,gk->gi", axes, factors, axes, totals_, optimize=True)
    return totals_.T @ totals_, len(sums)
