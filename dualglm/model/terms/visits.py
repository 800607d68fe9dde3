"""unstructured(visit | id): an effect for each visit, with a free covariance between the visits."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from dualglm import limits
from dualglm.arrays import Floats, Integers, Tensor
from dualglm.errors import DataError, FitError, SpecError, listing
from dualglm.model.design.design import Design
from dualglm.model.design.variables import Variable
from dualglm.model.formula.evaluate import evaluate
from dualglm.model.formula.scope import Scope
from dualglm.model.formula.syntax import Node
from dualglm.model.formula.terms import GroupTerm, read_formula
from dualglm.model.terms.axes import SdAxis
from dualglm.model.terms.base import Lesson
from dualglm.model.terms.grouped import Grouped
from dualglm.model.terms.rows import UNSEEN, TermRows
from dualglm.model.terms.structure import Coordinates, Values
from dualglm.model.terms.unstructured import Unstructured

REMAINDER = 1e-6
"""The likelihood keeps this share of the smallest residual variance that any visit has."""
_SINGULAR = 1.1
"""A covariance whose least variance is under this multiple of the remainder is singular."""


def _bracket(call: Node) -> GroupTerm:
    """Return the call as lme4 would write it: (0 + factor(visit) | id)."""
    bar = call.arguments[0] if len(call.arguments) == 1 and not call.keywords else call
    if bar.kind == "infix" and bar.value == "|":
        visits, subjects = (read_formula(f"0 ~ {side.text}", ()) for side in bar.arguments)
        is_plain = visits.is_bare and subjects.is_bare
        if is_plain and len(visits.variables) == len(subjects.terms) == 1:
            (visit,) = visits.variables.values()
            text = visit.text if visit.is_call("factor") else f"factor({visit.text})"
            return GroupTerm(subjects.terms[0], read_formula(f"0 ~ 0 + {text}", ()), True)
    raise SpecError(
        f"Cannot read {call.text}. Give the column of visits, a bar, and the column that says "
        "whose visit it is, as in unstructured(visit | id)."
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class Visits(Grouped):
    """A subject has an effect for each visit, and at most one row at it."""

    call: str = ""
    """This is the term as the formula has it."""

    name = "unstructured"
    kind_of_effects = "visit effects"

    @classmethod
    def expressions(cls, call: Node) -> list[Node]:
        bracket = _bracket(call)
        return [bracket.node, *bracket.formula.variables.values()]

    @classmethod
    def learn(cls, call: Node, lesson: Lesson) -> list[Self]:
        visit = cls.expressions(call)[1]
        count = len(lesson.variables[visit.text].levels or ())
        if count > limits.EFFECTS_IN_A_GROUP:
            raise SpecError(
                f"{call.text} has {count:,} visits, over the limit of {limits.EFFECTS_IN_A_GROUP}. "
                f"Use the scheduled visits, not the actual times, or write "
                f"ar1({call.arguments[0].text})."
            )
        return [replace(cls._learn([_bracket(call)], lesson), call=call.text)]

    @property
    def visit(self) -> Variable:
        (variable,) = self.brackets[0][0].variables.values()
        return variable

    def spoken(self, name: str) -> str:
        visit = self.visit.node.arguments[0].label
        labels = self.visit.labels
        if name in self.structure.pairs:
            first, second = (labels[index] for index in self.structure.pairs[name])
            return f"Correlation of {visit} {first} and {second}"
        return f"SD at {visit} {labels[self.structure.sd_names.index(name)]}"

    def as_noise(self, variances: Floats) -> "VisitNoise":
        """Return the term that replaces the rows' own variance, given a guess at each visit's."""
        given = {each.name: getattr(self, each.name) for each in fields(self)}
        return VisitNoise(**given, typical_sds=tuple(np.sqrt(variances).tolist()))


@dataclass(frozen=True, eq=False, kw_only=True)
class _NoiseCovariance(Unstructured):
    """This is the covariance of a subject's errors, of which the likelihood has the remainder."""

    typical_sds: tuple[float, ...]

    def coordinates(self, rows: TermRows, held: Mapping[str, float], unit: float) -> Coordinates:
        """The likelihood has too little noise to suggest a unit, so each visit has its own.

        The usual start is then at the visit's typical sd.
        """
        coordinates = super().coordinates(rows, held, unit)
        axes = dict(coordinates.every_axis)
        for name, sd in zip(self.sd_names, self.typical_sds, strict=True):
            axes[name] = SdAxis(sd / SdAxis.starts[0] ** 2, power=2)
        return replace(coordinates, every_axis=axes)

    def simpler(self) -> Iterator[Any]:
        """No visit can be without noise."""
        yield from ()


@dataclass(frozen=True, eq=False, kw_only=True)
class VisitNoise(Visits):
    """In a linear model the effects are the errors themselves (Jennrich and Schluchter 1986).

    The engines need each row to have a density given the effects. So a small remainder of the
    variance is left to the likelihood, and the effects have the rest. That is exact for every
    covariance that is not all but singular. No fitted value includes these effects.
    """

    typical_sds: tuple[float, ...]

    name = "unstructured errors"
    kind_of_effects = "correlated errors"
    is_noise = True

    @property
    def remainder(self) -> float:
        return REMAINDER * min(self.typical_sds) ** 2

    @cached_property
    def structure(self) -> Unstructured:
        return _NoiseCovariance(
            self.prefix, self.label, self.columns, (tuple(range(self.width)),), self.sizes,
            typical_sds=self.typical_sds, remainder=self.remainder,
        )  # fmt: skip

    @property
    def designs(self) -> tuple[Design, ...]:
        """A mean does not depend on the errors, so needs neither their visit nor their subject."""
        return ()

    @property
    def level_nodes(self) -> list[Node]:
        return []

    def visit_codes(self, scope: Scope) -> Integers:
        return evaluate(self.visit.node, scope).recoded(self.visit.levels).codes

    def require_known_visits(self, scope: Scope) -> None:
        if len(unknown := np.flatnonzero(self.visit_codes(scope) == UNSEEN)):
            raise DataError(
                f"{self.call} gives a variance only to the visits {listing(self.visit.labels)}, "
                f"and {scope.names.row(int(unknown[0]))} is at none of them. Predict its mean, "
                "or use one of those visits."
            )

    def rows(self, scope: Scope, knows_levels: bool) -> TermRows:
        def if_given(codes_in: Any) -> Integers:
            try:
                return codes_in(scope)
            except DataError:
                return np.full(len(scope.names), UNSEEN)

        z = if_given(self.visit_codes) == np.arange(self.width)[:, None]
        return TermRows(z.astype(float), if_given(self.codes), self.levels)

    def rows_from(self, matrices: list[Floats], codes: Integers) -> TermRows:
        return TermRows(np.zeros((self.width, len(codes))), codes, self.levels)

    def weighted(self, rows: TermRows, weights: Tensor) -> TermRows:
        """A weight divides the variance of the row's error."""
        return replace(rows, z=rows.z / np.sqrt(np.where(weights > 0, weights, 1.0)))

    def covariances(self, free: Values) -> Floats:
        """Return values × visits × visits, for rows whose weight is one."""
        roots = self.structure.roots(free)
        return np.einsum("ikv,jkv->vij", roots, roots) + self.remainder * np.eye(self.width)

    def row_variances(self, free: Values, rows: TermRows) -> Floats:
        """Return rows × values, at a weight of one. A row at no known visit has NaN."""
        variances = np.array([np.exp(2 * free[name]) for name in self.structure.sd_names])
        by_row = variances[rows.z.argmax(axis=0)] + self.remainder
        return np.where(rows.z.any(axis=0)[:, None], by_row, np.nan)

    def draw_errors(self, free: Values, rows: TermRows, random: np.random.Generator) -> Floats:
        """Return rows × values of errors, less the remainder. The rows may be of any subjects."""
        subjects, places = np.unique(np.asarray(rows.codes), return_inverse=True)
        count = len(free[self.structure.sd_names[0]])
        normals = random.standard_normal((self.width, len(subjects), count))
        errors = self.structure.effects(free, normals)
        return rows.z.sum(axis=0)[:, None] * errors[places, rows.z.argmax(axis=0)]

    def rebalanced(self, free: Values) -> tuple[Self, dict[str, float]]:
        """Return a term and free values that give the same covariance, with a large remainder."""
        covariance = self.covariances(free)[0]
        remainder = np.linalg.eigvalsh(covariance)[0] / 2
        term = replace(self, typical_sds=((remainder / REMAINDER) ** 0.5,) * self.width)
        root = np.linalg.cholesky(covariance - remainder * np.eye(self.width))
        return term, term.structure.free_of(root)

    def check_estimate(self, free: Values) -> None:
        """Refuse a singular covariance, where only the remainder would bound the likelihood."""
        if np.linalg.eigvalsh(self.covariances(free)).min() < _SINGULAR * self.remainder:
            raise FitError(
                f"The covariance of {self.call} is estimated as singular: too few levels of "
                f"{self.label!r} share some visits, or one visit follows from the others. Leave "
                f"out or merge the rarest visits, or use a simpler term, such as "
                f"(1 | {self.label}) or {self.call.replace('unstructured', 'ar1', 1)}."
            )

    def places(self, rows: TermRows) -> Integers:
        """Return the row of each of these subjects × visits, which is UNSEEN if it was missed."""
        subjects = np.unique(np.asarray(rows.codes), return_inverse=True)[1]
        places = np.full((subjects.max() + 1, self.width), UNSEEN)
        places[subjects, rows.z.argmax(axis=0)] = np.arange(len(subjects))
        return places

    def _patterns(self, rows: TermRows) -> Iterator[tuple[Integers, Integers]]:
        """Yield each set of visits that occurs, with the rows of its subjects × visits."""
        places = self.places(rows)
        sets, which = np.unique(places != UNSEEN, axis=0, return_inverse=True)
        for index, is_present in enumerate(sets):
            yield np.flatnonzero(is_present), places[which.ravel() == index][:, is_present]

    def log_densities(self, free: Values, rows: TermRows, errors: Floats) -> tuple[Floats, Floats]:
        """Return each row's share of the joint log density, and its own given the other rows.

        The errors, and both results, are rows × values. Each leaves out −½ log 2π. With the
        precision P, an error given the others has variance 1 / Pᵢᵢ, and lies (Pe)ᵢ / Pᵢᵢ from its
        mean.
        """
        scales = rows.z.sum(axis=0)[:, None]
        errors = errors / scales
        covariances = self.covariances(free)
        shares = np.empty(errors.shape)
        conditionals = np.empty(errors.shape)
        for visits, places in self._patterns(rows):
            precisions = np.linalg.inv(covariances[:, visits][:, :, visits])
            pulls = np.einsum("vij,sjv->siv", precisions, errors[places])
            log_determinants = np.linalg.slogdet(precisions)[1]
            diagonals = np.einsum("vii->iv", precisions)
            shares[places] = (log_determinants / len(visits) - errors[places] * pulls) / 2
            conditionals[places] = (np.log(diagonals) - pulls**2 / diagonals) / 2
        return shares - np.log(scales), conditionals - np.log(scales)
