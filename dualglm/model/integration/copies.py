"""The integral over the effects at many values of the parameters, found in one search.

Each value has a copy of the rows, with levels of its own. Its root Λ is folded into those rows'
columns, so that all the copies make one model whose root is the identity.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from dualglm.arrays import Floats
from dualglm.model.data.rows import Block
from dualglm.model.families.base import Likelihood
from dualglm.model.integration.mode import EffectDensity, Mode, find_mode
from dualglm.model.integration.modes import Modes
from dualglm.model.integration.pattern import Pattern
from dualglm.model.terms.base import Term
from dualglm.model.terms.stand_in import StandIn
from dualglm.model.terms.structure import Shape

_ROWS_AT_ONCE = 25_000
_DENSE_EFFECTS_AT_ONCE = 200


def copies_at_once(likelihood: Likelihood, modes: Modes) -> int:
    """Return how many copies of this model are best searched together."""
    pattern = modes.pattern
    are_groups = all(term.takes_quadrature and _has_unit_precision(term) for term in pattern.terms)
    # A parameter that no formula can predict may be written for one value only.
    may_vary = all(each.formula is not None for each in likelihood.parameters)
    if not (are_groups and may_vary):
        return 1
    by_rows = _ROWS_AT_ONCE // len(modes.block)
    return max(1, min(by_rows, _DENSE_EFFECTS_AT_ONCE // max(pattern.dense_size, 1)))


def _has_unit_precision(term: Term) -> bool:
    structure = term.structure
    values = structure.values_of({each.name: 1.0 for each in structure.parameters})
    return bool(np.all(structure.precision(values).diagonal == 1))


def mode_of_copies(
    likelihood: Likelihood,
    block: Block,
    originals: Sequence[Term],
    etas: Mapping[str, Floats],
    free: Mapping[str, Floats],
) -> Mode | None:
    """`etas` are rows × values, and `free` has the terms' parameters at each value."""
    count = len(next(iter(free.values())))
    size = len(block)
    places = np.tile(np.arange(size), count)
    copies = np.arange(count).repeat(size)
    terms = []
    rows = {}
    for term in originals:
        own = block.term_rows[term.key]
        z = np.einsum("jkv,jn->kvn", term.structure.roots(free), own.z).reshape(term.width, -1)
        rows[term.key] = replace(own.take(places).in_copies(copies, count), z=z)
        terms.append(StandIn.of(term, term.structure, range(count * term.levels)))
    shapes = {term.key: Shape(np.eye(term.width)) for term in terms}
    fixed = {name: np.broadcast_to(eta, (size, count)).T.ravel() for name, eta in etas.items()}
    pattern = Pattern(terms, rows)
    density = EffectDensity(likelihood, block.outcomes.take(places), pattern, shapes, fixed)
    return find_mode(density)
