"""Coefficients treated as effects with a flat prior, so that they can be integrated out."""

from dataclasses import dataclass

from dualglm.model.ops import NUMPY, Ops
from dualglm.model.terms.base import Term
from dualglm.model.terms.structure import Precision, Root, Structure, Values


class _NoPrior(Structure):
    parameters = ()

    @property
    def sd_sizes(self) -> dict[str, float]:
        return {}

    def root(self, values: Values, ops: Ops = NUMPY) -> Root:
        return [[1.0]]

    def precision(self, values: Values, ops: Ops = NUMPY) -> Precision:
        return Precision(diagonal=0.0)


@dataclass(frozen=True, eq=False, kw_only=True)
class Flat(Term):
    size: int

    structure = _NoPrior()
    is_redrawn = False
    is_penalised = True

    @property
    def levels(self) -> int:
        return self.size
