"""A likelihood to maximise, with its value and derivatives as one sum over row blocks."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dualglm.arrays import Floats, Mask, Tensor
from dualglm.model.families import DispersionFamily, Family, MixtureFamily
from dualglm.model.ops import NUMPY
from dualglm.model.rows import Block, Rows
from dualglm.model.spec import Spec

Penalty = Callable[[Floats], tuple[float, Floats, Floats]]
"""A log density of γ: its value, gradient and information."""
RowTerm = Callable[[Block, Floats], tuple[Floats, Floats, Floats]]
"""Something added to each row's log-likelihood: its value, score and information in η."""

_EPSILON = float(np.finfo(float).eps)


@dataclass(frozen=True)
class Point:
    """A problem evaluated somewhere. The derivatives are within the problem's basis."""

    coefficients: Floats
    auxiliary: float | None
    value: float
    score: Floats
    information: Floats
    noise: float = 0.0
    """How far rounding may have moved the value."""
    floor: float = 0.0
    """The least Newton decrement that rounding allows."""
    slack: float = np.inf
    """The least distance from a row's η to a wall."""
    observed: bool = False
    stale: bool = False
    """Whether the information was borrowed from elsewhere."""
    least_information: float = 0.0
    """Of any row."""

    @property
    def valid(self) -> bool:
        return bool(np.isfinite(self.value + self.score.sum() + self.information.sum()))


@dataclass(frozen=True)
class Problem:
    """The kernel of the log-likelihood, over γ = origin + basis × anything."""

    rows: Rows
    family: Family
    origin: Floats
    n_obs: float
    basis: Floats | None = None
    """Orthonormal columns; None for all of γ."""
    held_auxiliary: float | None = None
    constant: float = 0.0
    """The kernel of rows that were set aside at a limit."""
    divisor: float = 1.0
    unit: float | None = 1.0
    """The change in value that counts as one in log-likelihood; None if it follows the deviance."""
    saturated: float = 0.0
    penalty: Penalty | None = None
    row_term: RowTerm | None = None
    size: int = 0

    @classmethod
    def of(cls, spec: Spec) -> "Problem":
        family, census, known = spec._family, spec._census, spec._known_dispersion
        return cls(
            spec._rows,
            family,
            np.zeros(spec._coordinates.rank),
            census.n_obs,
            unit=None if known is None else known * min(1.0, census.mean_weight),
            saturated=saturated_total(spec._rows, family),
            size=census.rows,
        )

    @property
    def joint(self) -> bool:
        """Whether the auxiliary parameter is estimated along with the coefficients."""
        return isinstance(self.family, MixtureFamily) and self.held_auxiliary is None

    @property
    def dimension(self) -> int:
        return len(self.origin) if self.basis is None else self.basis.shape[1]

    def expand(self, within: Floats) -> Floats:
        return within if self.basis is None else self.basis @ within

    def reduce(self, vector: Floats) -> Floats:
        return vector if self.basis is None else self.basis.T @ vector

    def reduce_matrix(self, matrix: Floats) -> Floats:
        return matrix if self.basis is None else self.basis.T @ matrix @ self.basis

    def project(self, coefficients: Floats) -> Floats:
        return self.origin + self.expand(self.reduce(coefficients - self.origin))

    def scale(self, value: float) -> float:
        if self.unit is not None:
            return self.unit
        return max(2 * (self.saturated - value) / self.n_obs, 0.0)

    def setting_aside(
        self, pinned: Callable[[Block], Mask], eta: Callable[[Block], Floats]
    ) -> "Problem":
        """The problem without some rows, whose kernel at the given η becomes a constant."""
        family = self.family.plain

        def kernel(block: Block) -> float:
            block = block.take(pinned(block))
            kernels = family.log_kernel(block.outcomes, eta(block), None, NUMPY)
            return float(np.sum(block.outcomes.mass * kernels))

        rows = self.rows.transform(lambda block: block.take(~pinned(block)))
        return replace(self, rows=rows, constant=self.constant + self.rows.sum(kernel))

    def evaluate(
        self,
        coefficients: Floats,
        auxiliary: float | None,
        observed: bool,
        curvature: Floats | None = None,
    ) -> Point:
        """`curvature` is an earlier information matrix to keep, which saves most of the work."""
        sums = _Sums(
            self.family,
            coefficients,
            auxiliary,
            observed,
            self.joint,
            self.row_term,
            with_gram=curvature is None,
        )
        value, noise, floor, minima, score, gram, extra = self.rows.sum(sums)
        nearest, least = (min(values) for values in zip(*minima, strict=True))
        if not np.isfinite(value):
            return Point(
                coefficients, auxiliary, -np.inf, np.zeros(0), np.zeros((0, 0)), slack=nearest
            )
        with np.errstate(all="ignore"):
            value = (value + self.constant) / self.divisor
            score = score / self.divisor
            gram = gram / self.divisor
            if self.penalty is not None:
                added = self.penalty(coefficients)
                value, score, gram = value + added[0], score + added[1], gram + added[2]
            score = self.reduce(score)
            information = self.reduce_matrix(gram) if curvature is None else curvature
            if self.joint:
                cross = self.reduce(extra[2:])
                score = np.append(score, extra[0])
                information = np.block([[information, cross[:, None]], [cross, extra[1]]])
        noise = noise / self.divisor + 8 * _EPSILON * abs(value) + self.family.accuracy * self.n_obs
        return Point(
            coefficients,
            auxiliary,
            float(value),
            score,
            information,
            noise=noise,
            floor=floor / self.divisor,
            slack=nearest,
            observed=observed,
            stale=curvature is not None,
            least_information=least,
        )


def saturated_total(rows: Rows, family: Family) -> float:
    """The kernel of the plain family's saturated model."""
    plain = family.plain
    if isinstance(plain, DispersionFamily):
        return 0.0
    return rows.sum(
        lambda b: b.outcomes.total(b.outcomes.weights * plain.saturated_kernel(b.outcomes, None))
    )


def slack(family: Family, eta: Floats) -> Floats:
    """Each row's distance from the nearer wall; negative beyond it."""
    distances = [inward * (eta - wall) for wall, inward in family.walls]
    return np.minimum(*distances) if len(distances) == 2 else distances[0]


def weighted(values: Floats, mass: Tensor) -> Floats:
    return values if isinstance(mass, float) and mass == 1 else values * mass


@dataclass(frozen=True)
class _Sums:
    """One block's share of an evaluation. It holds no rows, so is cheap to send to a worker."""

    family: Family
    coefficients: Floats
    auxiliary: float | None
    observed: bool
    joint: bool
    row_term: RowTerm | None
    with_gram: bool

    def __call__(self, block: Block) -> tuple[Any, ...]:
        family, rows = self.family, block.outcomes
        eta, mass = block.predictor(self.coefficients), rows.mass
        nearest = float(slack(family, eta).min(initial=np.inf)) if family.walls else np.inf
        if not nearest > 0:
            return -np.inf, 0.0, 0.0, [(nearest, 0.0)], 0.0, 0.0, 0.0
        extra: Any = 0.0
        if self.joint and isinstance(family, MixtureFamily):
            terms = (weighted(term, mass) for term in family.joint_terms(rows, eta, self.auxiliary))
            kernel, score, information, own_score, cross, own_information = terms
            extra = np.r_[own_score.sum(), own_information.sum(), block.x.transposed_dot(cross)]
        else:
            plain = family.terms(rows, eta, self.auxiliary, self.observed)
            kernel, score, information = (weighted(term, mass) for term in plain)
        if self.row_term is not None:
            added = self.row_term(block, eta)
            kernel, score, information = kernel + added[0], score + added[1], information + added[2]
        value = kernel.sum()
        if not np.isfinite(value):
            return -np.inf, 0.0, 0.0, [(nearest, 0.0)], 0.0, 0.0, 0.0
        # η is uncertain by a few roundings of its parts, and the kernel and score inherit that.
        blur = np.abs(eta) + (np.abs(block.offset) + family.link.unitless)
        blur *= 8 * _EPSILON
        floor = np.abs(information) @ (blur * blur)
        noise = 8 * _EPSILON * np.abs(kernel).sum() + np.abs(score) @ blur + floor
        gram = block.x.gram(information) if self.with_gram else 0.0
        minima = [(nearest, information.min(initial=np.inf))]
        return value, noise, floor, minima, block.x.transposed_dot(score), gram, extra
