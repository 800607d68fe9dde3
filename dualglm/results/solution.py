"""What either engine found. A fit is the user's view of it; the rest of the package uses this."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from dualglm.arrays import Floats
from dualglm.errors import Note, choose
from dualglm.model.families.parameter import MEAN
from dualglm.model.model import Model
from dualglm.model.terms.base import Term
from dualglm.results.rowwise.autocorrelation import SerialCheck
from dualglm.results.rowwise.influence import CorrelatedInfluence, Influence, Leverage
from dualglm.results.rowwise.residuals import Residuals
from dualglm.results.uncertainty.base import SUMMARY_COLUMNS, Uncertainty
from dualglm.results.uncertainty.parameters import Parameters

_EFFECT_COLUMNS = (*SUMMARY_COLUMNS, "adjusted_se")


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
    def inference(self) -> Uncertainty:
        """This is the uncertainty on which intervals and tests rest."""
        return self.uncertainty

    @property
    @abstractmethod
    def fitted_groups(self) -> Uncertainty:
        """The uncertainty, with that of the groups' effects."""

    @property
    def at_fitted_groups(self) -> Uncertainty:
        """The same where only the centre matters, which may be much less work."""
        return self.fitted_groups

    @abstractmethod
    def effect_table(self, term: Term, level: float) -> Floats:
        """Return the estimate, error and limits of a term's effects, and any adjusted error."""

    def about(self, groups: str) -> tuple[Model, Uncertainty]:
        """Return what a question needs, in "fitted" or "new" groups or with effects of "zero"."""
        groups = choose("groups", groups, ("fitted", "new", "zero"))
        if groups == "zero":
            return self.model, self.inference
        if groups == "new":
            return self.model, self.inference.changed(averages_groups=True)
        return self.in_own_groups(self.fitted_groups)

    def in_own_groups(self, uncertainty: Uncertainty) -> tuple[Model, Uncertainty]:
        """Return the model that reads rows' groups, and averages over any that it has not seen."""
        model = replace(self.model, encoder=replace(self.model.encoder, knows_groups=True))
        return model, uncertainty.changed(averages_groups=True)

    @property
    def group_effects(self) -> pd.DataFrame | None:
        parts = {}
        for term in self.model.latent.redrawn:
            table = self.effect_table(term, 0.95).reshape(term.levels, term.width, -1)
            levels = pd.Index(term.level_values, dtype=object)
            for index, column in enumerate(term.columns):
                frame = pd.DataFrame(table[:, index], levels, _EFFECT_COLUMNS[: table.shape[2]])
                parts[term.label, term.prefix + column] = frame
        if not parts:
            return None
        whole = pd.concat(dict(sorted(parts.items())), names=["group", "term", "level"])
        return whole.set_axis(pd.MultiIndex.from_tuples(list(whole.index), names=whole.index.names))

    @property
    @abstractmethod
    def smooths(self) -> pd.DataFrame | None:
        """This has a row for each curve and ridge."""

    def _smooths(self, edfs: Mapping[str, float]) -> pd.DataFrame | None:
        """`edfs` counts the penalised effects alone, and lacks any part that is on its edge."""
        rows = {
            term.key: [edfs.get(term.key, np.nan) + len(term.lines), term.count + len(term.lines)]
            for term in self.model.latent.penalised
        }
        table = pd.DataFrame.from_dict(rows, "index", columns=["edf", "max_df"])
        return table.rename_axis("term") if rows else None

    def __getstate__(self) -> dict[str, Any]:
        """These hold closures, and are rebuilt when they are needed."""
        rebuilt = ("problem", "optimum", "restricted_optimum", "influence", "effects")
        return {name: value for name, value in vars(self).items() if name not in rebuilt}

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

    @property
    def is_noiseless(self) -> bool:
        """This is whether a series or a map takes up all of the rows' own variation."""
        noise = self.model.layout.replaceable_noise
        if noise is None or not self.model.latent.linked:
            return False
        return noise.name in self.noted("boundary")

    @cached_property
    def residuals(self) -> Residuals:
        return Residuals(self.at_fitted_groups, self.dispersion)

    @property
    def serial_check(self) -> SerialCheck:
        return SerialCheck.of(self.model, self.at_fitted_groups.centre)

    @cached_property
    def hat(self) -> Leverage:
        """The hat matrix of the mean's coefficients, with any groups' effects held."""
        rank, separation = self.model.layout[MEAN].size, self.uncertainty.centre.limit.separation
        if separation is not None and separation.is_exact:
            rank -= separation.unidentified.shape[1]
        return Leverage.of(self.model.rows, self.at_fitted_groups, rank)

    @cached_property
    def influence(self) -> Influence:
        if (noise := self.model.latent.noise) is not None:
            return CorrelatedInfluence.of(self.model, noise, self.fitted_groups, self.hat)
        influence = Influence(self.model.rows, self.at_fitted_groups, self.dispersion, self.hat)
        return influence if self.model.rows.in_memory else influence.prepared()

    @property
    def effect_values(self) -> Parameters:
        return self.uncertainty.centre
