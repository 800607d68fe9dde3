"""The effects' modes over all the rows, wherever those are held, and sums over them.

Rows that share no effect are independent, so the marginal likelihood and its derivatives are sums
over any parts that keep each group whole. In memory there is one part. On Dask each partition is
a part, as `partitioned.py` has it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from dualglm.arrays import Floats
from dualglm.errors import FitError, SpecError
from dualglm.model.data.rows import Block
from dualglm.model.families.base import Etas, Likelihood
from dualglm.model.integration.curvature import Shapes
from dualglm.model.integration.mode import EffectDensity, Mode, find_mode
from dualglm.model.integration.pattern import Pattern
from dualglm.model.integration.quadrature import avoids_poles
from dualglm.model.terms.base import Term
from dualglm.model.terms.latent import Latent

_NO_MODE = "The effects have no mode at these parameters. Simplify the model's terms."
_NEEDS_MEMORY = (
    "This needs the rows of all the groups at once, and they are in partitions on Dask. Give the "
    "Spec a pandas frame."
)

ByEffect: TypeAlias = Mapping[str, Floats]
"""By a term's key, each of these arrays has a row for each effect."""
Predictors: TypeAlias = Callable[[Block], Etas]
"""This gives a block's predictors, without the effects that are searched for."""
Locator: TypeAlias = Callable[["Modes", Floats | None], Mode | None]
"""This gives one part's mode, and may be told a value of u that is near it."""
RowCovariances: TypeAlias = Callable[[Block], dict[tuple[str, str], Floats]]


class NoMode(FitError, np.linalg.LinAlgError):
    """The likelihood cannot be evaluated at these parameters, or the effects have no mode."""

    def __init__(self, message: str = _NO_MODE) -> None:
        super().__init__(message)


class Found(ABC):
    """The mode at one value of the parameters. Any method may raise LinAlgError.

    A function that is given to it may be sent to a worker, so should not capture a problem.
    """

    shapes: Shapes

    @abstractmethod
    def sum(self, function: Callable[[Mode, Block], Any]) -> Any:
        """Total the function's results over the parts, by `add`."""

    @abstractmethod
    def gather(self, function: Callable[..., ByEffect], *, given: Any = None) -> ByEffect:
        """Join the arrays that the function gives for each part's mode and block.

        It also gets the part's own rows of any arrays that are `given`. A level that has no rows
        may be left as zero.
        """

    @abstractmethod
    def row_covariances(self) -> RowCovariances:
        """Return a function that gives `Curvature.row_covariances` for any rows of the fit."""

    @property
    def whole(self) -> Mode:
        """This is the mode as one object, which needs the rows in memory."""
        raise SpecError(_NEEDS_MEMORY)


class ModeSearch(ABC):
    """This finds the modes of all the rows, and starts each search from the last."""

    terms: Sequence[Term]
    """These are in the order of their elimination."""
    lead_size: int
    """This counts the effects that are not held in a dense matrix."""

    @property
    def whole(self) -> "Modes":
        """This is the search of all the rows as one block, which needs them in memory."""
        raise SpecError(_NEEDS_MEMORY)

    @abstractmethod
    def located(self, locate: Locator, shapes: Shapes) -> Found: ...

    def at(self, likelihood: Likelihood, predictors: Predictors, shapes: Shapes) -> Found:
        def locate(modes: Modes, start: Floats | None) -> Mode | None:
            return modes.find(likelihood, predictors(modes.given_block), shapes, start)

        return self.located(locate, shapes)

    @abstractmethod
    def sum(self, function: Callable[["Modes"], Any]) -> Any:
        """Total the function's results over the parts, by `add`."""

    @abstractmethod
    def gather(self, function: Callable[["Modes"], ByEffect]) -> ByEffect:
        """Join the parts' arrays. A level that has no rows may be left as zero."""

    def has_poles(self, likelihood: Likelihood) -> bool:
        """Say whether Laplace's approximation may have poles that quadrature avoids."""
        return all(self.sum(lambda modes: [avoids_poles(likelihood, modes.pattern)]))


class Modes(ModeSearch):
    """This is the search of one block of rows."""

    def __init__(self, latent: Latent, block: Block, leading: list[Term] | None = None) -> None:
        self.block = block
        self.given_block = block
        """This has the same rows, with each level numbered as in the whole model."""
        self.pattern = Pattern(latent.terms, block.term_rows, leading)
        self.terms = self.pattern.terms
        self.lead_size = self.pattern.lead.size
        self._leading = leading
        self._last: Mode | None = None

    def merged(self) -> "Modes":
        """Return the same search, with identical rows made into one."""
        return Modes(Latent(tuple(self.terms)), self.block.merged(), self._leading)

    def find(
        self, likelihood: Likelihood, fixed: Etas, shapes: Shapes, start: Floats | None = None
    ) -> Mode | None:
        """Return None where the likelihood cannot be evaluated."""
        density = EffectDensity(likelihood, self.block.outcomes, self.pattern, shapes, fixed)
        mode = find_mode(density, self._last, start)
        self._last = mode or self._last
        return mode

    @property
    def whole(self) -> "Modes":
        return self

    def located(self, locate: Locator, shapes: Shapes) -> Found:
        if (mode := locate(self, None)) is None:
            raise NoMode
        return _FoundInMemory(mode, self.block, shapes)

    def sum(self, function: Callable[["Modes"], Any]) -> Any:
        return function(self)

    def gather(self, function: Callable[["Modes"], ByEffect]) -> ByEffect:
        return function(self)


@dataclass(frozen=True, eq=False)
class _FoundInMemory(Found):
    mode: Mode
    block: Block
    shapes: Shapes

    def sum(self, function: Callable[[Mode, Block], Any]) -> Any:
        return function(self.mode, self.block)

    def gather(self, function: Callable[..., ByEffect], *, given: Any = None) -> ByEffect:
        return function(self.mode, self.block, *([] if given is None else [given]))

    def row_covariances(self) -> RowCovariances:
        positions = self.block.positions
        by_position = {}
        for pair, covariances in self.mode.curvature.row_covariances().items():
            by_position[pair] = np.zeros(positions.max() + 1)
            by_position[pair][positions] = covariances
        return lambda block: {pair: each[block.positions] for pair, each in by_position.items()}

    @property
    def whole(self) -> Mode:
        return self.mode
