"""What either engine found. A fit is the user's view of it; the rest of the package uses this."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import pandas as pd

from dualglm.arrays import Floats
from dualglm.errors import Note
from dualglm.model.families.parameter import MEAN
from dualglm.model.model import Model
from dualglm.results.rowwise.residuals import Leverage, Residuals
from dualglm.results.uncertainty.base import Uncertainty
from dualglm.results.uncertainty.parameters import Parameters


@dataclass(eq=False)
class Solution(ABC):
    model: Model
    uncertainty: Uncertainty
    notes: tuple[Note, ...]

    method: ClassVar[str]
    engine: ClassVar[str]
    """As plots name it."""

    @property
    @abstractmethod
    def dispersion(self) -> float:
        """The factor on the variance that the likelihood's kernel leaves out."""

    @property
    @abstractmethod
    def auxiliary(self) -> pd.Series: ...

    @abstractmethod
    def pack(self) -> dict[str, Any]: ...

    @abstractmethod
    def reproduces_itself(self) -> bool:
        """Whether the likelihood, computed now, is what was found when it was fitted."""

    @property
    def n_obs(self) -> int:
        return self.model.census.n_obs

    @cached_property
    def terms(self) -> pd.Index:
        return pd.Index(self.model.coefficients.names, name="term")

    def by_term(self, values: Floats, name: str) -> pd.Series:
        return pd.Series(values, self.terms.copy(), name=name, copy=True)

    def noted(self, code: str) -> set[str]:
        """The parameters that notes of this code name."""
        return {term for note in self.notes if note.code == code for term in note.terms}

    @cached_property
    def residuals(self) -> Residuals:
        return Residuals(self.uncertainty, self.dispersion)

    @cached_property
    def leverage(self) -> Leverage:
        rank, separation = self.model.layout[MEAN].size, self.uncertainty.centre.limit.separation
        if separation is not None and separation.is_exact:
            rank -= separation.unidentified.shape[1]
        return Leverage.of(self.model.rows, self.uncertainty, rank)

    @property
    def effect_values(self) -> Parameters:
        return self.uncertainty.centre
