"""Refusing group terms whose variances the data cannot tell apart.

On the link's scale, the rows' covariance is Σ θₖ Gₖ. There is a known matrix Gₖ for each variance
and covariance of a group term, and one for the rows' own variation. The coefficients take up all
that lies in the span of X, so the θₖ are identified only if the matrices P Gₖ P are linearly
independent, where P projects X out. Those are too large to form, so each is reduced to U′ Gₖ U, for
a few random vectors U in the range of P. That keeps every dependence, and almost surely adds none.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations_with_replacement
from typing import cast

import numpy as np
from scipy import linalg

from dualglm.arrays import Floats, Integers
from dualglm.errors import DataError
from dualglm.model.data.rows import Block, Rows
from dualglm.model.design.design import INTERCEPT, Term
from dualglm.model.design.matrix import Matrix
from dualglm.model.families.base import Likelihood
from dualglm.model.families.parameter import MEAN
from dualglm.model.formula.terms import Formula, term_text
from dualglm.model.modifiers.zeros import ZERO
from dualglm.model.terms import base
from dualglm.model.terms.grouped import Grouped
from dualglm.model.terms.latent import Latent

_NEGLIGIBLE = 1e-9
"""Each Gₖ is scaled to a trace near one. One row in ten million still counts for more than this."""
_SPARE_PROBES = 2
_ROUNDING = 1e-12


@dataclass(frozen=True)
class _GroupTerm:
    """This is one bracket of the formula, such as (1 + x | g), on the rows that count."""

    factor: str
    """This is the grouping, as a formula writes it."""
    codes: Integers
    parts: tuple[tuple[Term, Floats], ...]
    """Each term before the bar comes with its columns × rows."""
    is_correlated: bool

    @classmethod
    def intercepts(cls, factor: str, codes: Integers) -> "_GroupTerm":
        return cls(factor, codes, ((Term((), ()), np.ones((1, len(codes)))),), False)

    @property
    def columns(self) -> Floats:
        return np.vstack([columns for _, columns in self.parts])

    @property
    def has_intercept(self) -> bool:
        return not self.parts[0][0].variables

    @property
    def text(self) -> str:
        slopes = [_text(term) for term, _ in self.parts if term.variables]
        constant = "1" if self.has_intercept else "0"
        bar = "|" if self.is_correlated or len(self.columns) == 1 else "||"
        return f"({' + '.join([constant, *slopes])} {bar} {self.factor})"

    def candidates(self) -> Iterator["_GroupTerm"]:
        """Yield the term itself, and then with fewer effects, down to an intercept alone."""
        yield self
        for count in range(len(self.parts) - 1, 0, -1):
            yield replace(self, parts=self.parts[:count])
        # With no intercept, a factor would be coded anew, so only numeric slopes may stand alone.
        slopes = tuple(
            (term, columns)
            for term, columns in self.parts
            if term.variables and all(each.levels is None for each in term.variables)
        )
        if slopes:
            yield replace(self, parts=slopes)
        yield self.intercepts(self.factor, self.codes)


def _solver(gram: Floats) -> Callable[[Floats], Floats]:
    """The rows of a few partitions may lack some level of a factor, and so be short of rank."""
    try:
        return partial(linalg.cho_solve, linalg.cho_factor(gram))
    except np.linalg.LinAlgError:
        return linalg.pinvh(gram).dot


class _Probes:
    """This holds the random vectors U, and gives reduced matrices U′ G U, each as a flat row."""

    def __init__(self, block: Block, x: Matrix, count: int) -> None:
        self._random = np.random.default_rng(0)
        self._frequencies = block.full(block.outcomes.frequencies)
        self._pairs = np.triu_indices(count)
        self.nothing = np.zeros((0, len(self._pairs[0])))
        # A row that occurs f times stands for the sum of its repeats, over √f.
        self._roots = np.sqrt(self._frequencies)
        self._vectors = self._random.standard_normal((count, len(block)))
        solve = _solver(x.gram(self._frequencies))
        for vector in self._vectors:
            coefficients = solve(x.transposed_dot(self._roots * vector))
            vector -= self._roots * x.dot(coefficients)

    def of_rows(self, predictors: Matrix, variances: Floats) -> Floats:
        """Reduce the diagonal matrix of the rows' own variances, times each of its predictors."""
        # The differences between the repeats of a row show its own variation, and nothing else.
        repeated = np.flatnonzero(self._frequencies > 1)
        differences = self._random.standard_normal((len(self._vectors), len(repeated)))
        shares = variances / variances.sum()
        entries = []
        for first, second in zip(*self._pairs, strict=True):
            products = self._vectors[first] * self._vectors[second]
            products[repeated] += differences[first] * differences[second]
            entries.append(predictors.transposed_dot(shares * products))
        return np.column_stack(entries)

    def of_term(self, term: _GroupTerm) -> Floats:
        """Reduce the matrix of each variance and covariance in the term."""
        columns = term.columns * self._roots
        columns /= np.linalg.norm(columns, axis=1, keepdims=True).clip(np.finfo(float).tiny)
        pairs = [(index, index) for index in range(len(columns))]
        if term.is_correlated and len(columns) > 1:
            pairs = list(combinations_with_replacement(range(len(columns)), 2))
            # Any basis of the columns gives the same model. In this one, their origin is no matter.
            basis = linalg.orth(columns.T, rcond=_NEGLIGIBLE).T
            columns = np.pad(basis, ((0, len(columns) - len(basis)), (0, 0)))
        totals = [
            np.array([np.bincount(term.codes, column * vector) for vector in self._vectors])
            for column in columns
        ]
        products = (totals[first] @ totals[second].T for first, second in pairs)
        return np.array([(product + product.T)[self._pairs] for product in products])


def check_identified(
    formulas: Mapping[str, Formula], latent: Latent, rows: Rows, likelihood: Likelihood
) -> None:
    """Raise a DataError that gives an identified formula, unless each of these is identified."""
    grouped: dict[str, list[tuple[Grouped, str]]] = {}
    for name, formula in formulas.items():
        # A multinomial's predictors have copies of the same terms, so the first stands for all.
        predictors = [each.name for each in likelihood.parameters if each.formula == name]
        terms = latent.on(predictors[:1])
        texts = {each.label: term_text(each.factors) for each in formula.groups}
        for term in (term for term in terms if term.label in texts):
            grouped.setdefault(name, []).append((cast(Grouped, term), texts[term.label]))
        for term in terms.linked:
            _check_levels_are_left(term, name, rows.collect(compact=True))
    for name, own in grouped.items():
        _on_enough_rows(rows, partial(_check_formula, name, formulas[name], own, likelihood))


def _on_enough_rows(rows: Rows, check: Callable[[Block], None]) -> None:
    """What some whole groups identify, all the rows do too."""
    faults = []
    for block in rows.growing_samples():
        try:
            return check(block)
        except DataError as fault:
            faults.append(fault)
    raise faults[-1]


def _check_levels_are_left(linked: base.Term, name: str, block: Block) -> None:
    x = block.matrices[name]
    codes = np.asarray(block.term_rows[linked.key].codes)
    if x.width < np.count_nonzero(np.bincount(codes)):
        return
    if not _rank(_Probes(block, x, _SPARE_PROBES).of_term(_GroupTerm.intercepts("", codes))):
        raise DataError(
            f"The predictors already fit each of the {linked.levels_in_words} separately, so "
            "nothing is left to show their variance. Remove the term, or the predictors that tell "
            "them apart."
        )


def _probe_count(terms: list[_GroupTerm], other_parameters: int = 0) -> int:
    """A symmetric matrix of m probes has m²/2 entries, which must outnumber the parameters."""
    widths = [len(term.columns) for term in terms]
    parameters = sum(math.comb(width + 1, 2) for width in widths) + other_parameters
    return math.isqrt(2 * parameters) + max(widths) + _SPARE_PROBES


def _check_formula(
    name: str,
    formula: Formula,
    grouped: list[tuple[Grouped, str]],
    likelihood: Likelihood,
    block: Block,
) -> None:
    terms = [bracket for term, factor in grouped for bracket in _brackets(term, factor, block)]
    for term in terms:
        _check_slopes_vary(term)
    row_predictors = _row_variance_predictors(name, block, likelihood)
    count = _probe_count(terms, 0 if row_predictors is None else row_predictors.width)
    probes = _Probes(block, block.matrices[name], count)
    of_rows = probes.nothing
    if row_predictors is not None:
        weights = 1.0 if likelihood.weights_multiply else block.outcomes.weights
        of_rows = probes.of_rows(row_predictors, block.full(1 / weights))

    kept: list[tuple[_GroupTerm, Floats]] = []
    faults = []
    for term in terms:
        known = np.vstack([of_rows, *(reduced for _, reduced in kept)])
        for candidate in term.candidates():
            reduced = probes.of_term(candidate)
            if _adds_to(known, reduced):
                kept.append((candidate, reduced))
                break
            if candidate is term:
                faults.append(_fault(term, probes, kept, block))
    if faults:
        cause, alternative = faults[0]
        identified = _formula_text(formula, [term for term, _ in kept])
        if name == MEAN:
            identified = f"{formula.response.text} {identified}"
        else:
            cause = f"In the {name} part: {cause}"
        raise DataError(f"{cause} Write {identified!r}. {alternative}".rstrip())


def _brackets(term: Grouped, factor: str, block: Block) -> Iterator[_GroupTerm]:
    term_rows = block.term_rows[term.key]
    assert term_rows.codes is not None
    remaining = term_rows.z
    for design, is_correlated in term.brackets:
        columns = (remaining[span.start : span.stop] for span in design.spans)
        parts = tuple(zip(design.terms, columns, strict=True))
        yield _GroupTerm(factor, term_rows.codes, parts, is_correlated)
        remaining = remaining[len(design.names) :]


def _row_variance_predictors(name: str, block: Block, likelihood: Likelihood) -> Matrix | None:
    """Return the predictors of the rows' own variance, or None if that variance is known.

    One trial, or one rating, fixes the scale only by convention, which is as good as unknown.
    """
    constant = Matrix.of(np.ones((1, len(block))))
    if name != MEAN:
        return constant
    for parameter in likelihood.parameters:
        if parameter.formula not in (MEAN, ZERO):
            return block.matrices.get(str(parameter.formula), constant)
    family = likelihood.family
    is_binary = family.has_trials and not np.any(block.outcomes.trials > 1)
    return constant if is_binary or family.is_categorical else None


def has_own_variance(name: str, block: Block, likelihood: Likelihood) -> bool:
    """Say whether an effect for each row, in this formula, would be lost in the rows' variation."""
    return _row_variance_predictors(name, block, likelihood) is not None


def is_identified_beside(term: Grouped, others: Latent, block: Block) -> bool:
    """Say whether a term's covariance can be told from the coefficients and the group terms."""
    brackets = [
        bracket
        for each in (term, *others)
        if isinstance(each, Grouped)
        for bracket in _brackets(each, each.label, block)
    ]
    probes = _Probes(block, block.x, _probe_count(brackets))
    own, *known = map(probes.of_term, brackets)
    return _adds_to(np.vstack([probes.nothing, *known]), own)


def _rank(reduced: Floats) -> int:
    return int(np.linalg.matrix_rank(reduced, tol=_NEGLIGIBLE)) if len(reduced) else 0


def _adds_to(known: Floats, reduced: Floats) -> bool:
    """Say whether the new matrices are independent of each other and of the known ones."""
    return _rank(np.vstack([known, reduced])) == _rank(known) + len(reduced)


def _fault(
    term: _GroupTerm, probes: _Probes, kept: list[tuple[_GroupTerm, Floats]], block: Block
) -> tuple[str, str]:
    """Return why the term is not identified, and any remedy other than to simplify it."""
    reduced = probes.of_term(term)
    if np.linalg.matrix_rank(term.columns) < len(term.columns):
        return f"A column of {term.text} is zero, or follows from its other columns.", ""
    if _rank(reduced) < len(reduced):
        each_column = probes.of_term(replace(term, is_correlated=False))
        is_spanned_by_x = np.linalg.norm(each_column, axis=1) < _NEGLIGIBLE
        if is_spanned_by_x.any():
            return (
                f"The predictors already fit each level of {term.factor!r} separately, so "
                f"nothing is left to show the variance of {term.text}.",
                "Or keep the term, and remove the predictors that tell its levels apart.",
            )
        return f"The levels of {term.factor!r} have too few distinct rows for {term.text}.", ""
    if not _adds_to(np.vstack([probes.nothing, *(each for _, each in kept)]), reduced):
        twins = [other.text for other, theirs in kept if not _adds_to(theirs, reduced)]
        others = " + ".join(twins or [other.text for other, _ in kept])
        return (
            f"{term.text} describes variation between the same groups of rows as {others}, so "
            "their variances cannot be told apart.",
            "",
        )
    if len(np.unique(term.codes)) == block.outcomes.total(1.0):
        cause = f"{term.factor!r} has a level for every row, so its effects"
    else:
        cause = f"The levels of {term.factor!r} have so few rows that the effects {term.text}"
    cause += " cannot be told from the rows' own variation."
    if not (slopes := [_text(part) for part, _ in term.parts if part.variables]):
        return cause, ""
    return cause, (
        f"In a family that has a dispersion, dispersion={'~ ' + ' + '.join(slopes)!r} then lets "
        "the variance change as well."
    )


def _check_slopes_vary(term: _GroupTerm) -> None:
    names = [name for part, _ in term.parts for name in part.names]
    one_row_of_each = np.zeros(term.codes.max() + 1, int)
    one_row_of_each[term.codes] = np.arange(len(term.codes))
    for name, column in zip(names, term.columns, strict=True):
        if name == INTERCEPT:
            continue
        # An indicator with no intercept beside it gives some of the levels their own variance.
        is_indicator = not term.has_intercept and np.isin(column, (0, 1)).all() and column.any()
        is_constant = np.allclose(column, column[one_row_of_each[term.codes]], _ROUNDING, atol=0)
        if is_constant and not is_indicator:
            raise DataError(
                f"{name!r} is constant within every level of {term.factor!r}, so its slope cannot "
                f"vary between them. Keep it as a predictor, and write (1 | {term.factor})."
            )


def _text(term: Term) -> str:
    return term_text(variable.node for variable in term.variables)


def _formula_text(formula: Formula, groups: list[_GroupTerm]) -> str:
    parts = list(map(term_text, formula.terms))
    if not formula.intercept:
        parts.insert(0, "0")
    parts = parts or ["1"]
    parts += [f"offset({node.text})" for node in formula.offsets]
    parts += [term.text for term in groups]
    parts += [call.text for call in formula.calls]
    return f"~ {' + '.join(parts)}"
