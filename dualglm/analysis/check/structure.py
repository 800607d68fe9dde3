"""Checks that a term's structure describes one covariance, for every kind of value that it gets.

Each function returns a discrepancy, which is zero if the two things that it compares agree.
"""

import numpy as np

from dualglm.analysis.check.distribution import relative_gap
from dualglm.analysis.check.subject import MOST_ROWS, NotApplicable
from dualglm.arrays import Floats, Tensor
from dualglm.mcmc.libraries import import_quietly
from dualglm.model.ops import NUMPY, Ops
from dualglm.model.terms.base import Term
from dualglm.model.terms.structure import COMPLEX_STEP, Values

_FREE_RANGE = (0.3, 0.7)
"""The free values under check lie in this range, which is far from every edge."""
_STEP = 1e-6


def _values(term: Term) -> dict[str, Tensor]:
    names = [each.name for each in term.structure.parameters]
    if strays := [name for name in names if not name.startswith(term.prefix)]:
        raise ValueError(f"The name {strays[0]} must begin with the term's prefix, {term.prefix}")
    free = np.linspace(*_FREE_RANGE, len(names))
    return term.structure.values_of(dict(zip(names, free, strict=True)))


def _elements(term: Term, values: Values, ops: Ops = NUMPY) -> list[Tensor]:
    """Return the elements of Λ, and then the parts of Q."""
    root = term.structure.root(values, ops)
    return [*(each for row in root for each in row), *term.structure.precision(values, ops)]


def _flat(elements: list[Tensor]) -> Floats:
    return np.concatenate([np.ravel(each) for each in elements])


def _dense_precision(term: Term, values: Values) -> Floats:
    earlier, later = term.structure.links
    if np.any(earlier >= later) or len(set(zip(earlier, later, strict=True))) < len(earlier):
        raise ValueError("links must have each pair of levels once, with the earlier level first")
    if term.levels > MOST_ROWS:
        raise NotApplicable(f"The term has over {MOST_ROWS:,} levels.")
    precision = term.structure.precision(values)
    matrix = np.diag(np.broadcast_to(precision.diagonal, term.levels).astype(float))
    matrix[earlier, later] = matrix[later, earlier] = precision.linked
    return matrix


def determinant(term: Term) -> float:
    values = _values(term)
    expected = 2 * np.log(np.diagonal(np.linalg.cholesky(_dense_precision(term, values)))).sum()
    return float(abs(term.structure.precision(values).log_determinant - expected))


def level_variance(term: Term) -> float:
    """Return how far a new level's variance is outside the range of the others', as a log ratio."""
    if not term.is_redrawn:
        raise NotApplicable("The effects are part of the mean, so there is no new level.")
    values = _values(term)
    variances = np.diagonal(np.linalg.inv(_dense_precision(term, values)))
    stated = term.structure.level_variance(values)
    return float(abs(np.log(stated / np.clip(stated, variances.min(), variances.max()))))


def slopes(term: Term) -> float:
    """The search differentiates by a complex step, which `abs` and `float` would lose."""
    values = _values(term)
    gaps = []
    for name, value in values.items():
        steps = (-_STEP, _STEP, 1j * COMPLEX_STEP)
        below, above, stepped = (_flat(_elements(term, values | {name: value + x})) for x in steps)
        gaps.append(relative_gap(stepped.imag / COMPLEX_STEP, (above - below) / (2 * _STEP)))
    return float(np.max(gaps))


def symbols(term: Term) -> float:
    values = _values(term)
    tensor = import_quietly("pytensor.tensor")
    inputs = {name: tensor.dscalar() for name in values}
    graphs = [tensor.as_tensor(each) for each in _elements(term, inputs, Ops(tensor))]
    evaluate = import_quietly("pytensor").function(
        list(inputs.values()), graphs, mode="FAST_COMPILE", on_unused_input="ignore"
    )
    return relative_gap(_flat(evaluate(*values.values())), _flat(_elements(term, values)))
