"""Observation effects: a term that has a level for every row.

No two rows share such an effect, so the likelihood integrates it out row by row, which also works
on partitions. The samplers and PyMC draw these effects, as they do any other term's.
"""

from dataclasses import dataclass

import numpy as np

from dualglm.errors import SpecError
from dualglm.model.families.base import Likelihood
from dualglm.model.terms.base import Term
from dualglm.model.terms.rows import TermRows
from dualglm.model.terms.structure import Independent

EFFECT_SD = "effect_sd"


@dataclass(frozen=True, eq=False, kw_only=True)
class PerRow(Term):
    size: int

    structure = Independent(EFFECT_SD)
    kind_of_effects = "observation effects"
    level_noun = "rows"
    argument = "observation_effects"
    integration = "quadrature"

    @classmethod
    def within(cls, likelihood: Likelihood, size: int) -> tuple["PerRow", ...]:
        """Return the terms that a likelihood of so many rows integrates out by itself."""
        is_plain = likelihood.given_effects.parameters == likelihood.parameters
        return () if is_plain else (cls(label="effect", size=size),)

    @property
    def levels(self) -> int:
        return self.size

    @property
    def own_rows(self) -> TermRows:
        return TermRows.of_levels(np.arange(self.size), self.size)

    def check_weights(self, is_weighted: bool) -> None:
        if is_weighted:
            raise SpecError(
                f"{self.argument} cannot be combined with weights that multiply the "
                "log-likelihood: the weight could apply inside or outside the integral. Use "
                "frequencies, trials or exposure."
            )

    def spoken(self, name: str) -> str:
        return "SD of observation effects"
