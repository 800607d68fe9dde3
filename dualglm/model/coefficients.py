"""The coefficients as the user knows them, of all the formulas together."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from dualglm.arrays import Floats, Integers
from dualglm.errors import Note, listing
from dualglm.model.data.encoder import Encoder
from dualglm.model.families.parameter import MEAN
from dualglm.model.layout import Layout


@dataclass(frozen=True)
class Coefficients:
    names: list[str]
    parameters: list[str]
    """Whose predictor each belongs to."""
    columns: Integers
    """Each one's column in that predictor's matrix."""
    terms: dict[str, list[int]]
    aliased: Integers
    to_user: Floats
    """β = to_user @ γ, with zero for an aliased coefficient."""
    from_user: Floats

    @classmethod
    def of(cls, encoder: Encoder, layout: Layout) -> "Coefficients":
        names: list[str] = []
        parameters, terms, aliased, maps = [], {}, [], []
        for name, predictor in layout.regressions.items():
            design, coordinates = encoder.codings[str(predictor.matrix)]
            prefix = "" if name == MEAN else f"{name}~"
            for label, span in design.spans_by_label.items():
                terms[prefix + label] = [len(names) + index for index in span]
            aliased.append(len(names) + coordinates.aliased)
            names += [prefix + each for each in design.names]
            parameters += [name] * len(design.names)
            maps.append((coordinates.to_user, coordinates.from_user))
        joined = (
            linalg.block_diag(*each) if each[1:] else each[0] for each in zip(*maps, strict=True)
        )
        columns = np.concatenate([np.arange(len(forward)) for forward, _ in maps])
        return cls(names, parameters, columns, terms, np.concatenate(aliased), *joined)

    @property
    def rank(self) -> int:
        return len(self.from_user)

    @cached_property
    def kept(self) -> Integers:
        return np.setdiff1d(np.arange(len(self.names)), self.aliased, assume_unique=True)

    @property
    def notes(self) -> list[Note]:
        names = tuple(self.names[index] for index in self.aliased)
        message = (
            f"{listing(names)} cannot be estimated: in these rows each is a combination of earlier "
            "columns, and is reported as NaN. The earlier coefficients absorb its effect. Remove "
            "the redundant term, or merge empty cells."
        )
        return [Note("aliased", message, names)] if names else []
