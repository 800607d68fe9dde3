"""Functions of the coefficients, given as text or as a callable."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dualglm.arrays import Floats
from dualglm.errors import SpecError, suggestion
from dualglm.model.coordinates import Coordinates
from dualglm.model.formula.evaluate import CONSTANTS, evaluate
from dualglm.model.formula.scope import Scope
from dualglm.model.formula.syntax import Node, parse
from dualglm.results.limit import Limit
from dualglm.results.uncertainty import Parameters


def user_coefficients(coordinates: Coordinates, parameters: Parameters) -> Floats:
    """Coefficients × values: NaN if aliased or undetermined, ±∞ if separated."""
    values = coordinates.to_user @ parameters.coefficients
    values[coordinates.aliased] = np.nan
    if (separation := parameters.limit.separation) is not None:
        moves = separation.moves(coordinates.to_user)
        outside = coordinates.to_user[moves] @ separation.unidentified
        values[moves] = np.inf * separation.signs(outside)[:, None]
    return values


def _unknown_coefficient(name: str, known: list[str]) -> SpecError:
    return SpecError(f"The fit has no coefficient {name!r}. {suggestion(name, known)}")


@dataclass(frozen=True)
class _Named:
    values: dict[str, Floats]

    def __getitem__(self, name: str) -> Any:
        if name in self.values:
            return self.values[name]
        alike = [known for known in self.values if known.replace(" ", "") == name.replace(" ", "")]
        if alike:
            return self.values[alike[0]]
        if name in CONSTANTS:
            return CONSTANTS[name]
        raise _unknown_coefficient(name, list(self.values))

    def __len__(self) -> int:
        return len(next(iter(self.values.values())))

    def row(self, position: int) -> str:
        return f"draw {position}"

    def first_text(self, name: str) -> str:
        return ""


def quote_names(text: str, names: list[str]) -> str:
    """Put backticks round coefficients' names, such as g[T.b], where the user left them out."""
    awkward = sorted(
        (n for n in names if not re.fullmatch(r"[\w.]+", n) and "`" not in n), key=len, reverse=True
    )
    pattern = "|".join(["`[^`]*`", *(rf"(?<![\w.]){re.escape(name)}(?![\w.])" for name in awkward)])
    return re.sub(pattern, lambda found: f"`{found[0].strip('`')}`", text)


def evaluate_named(node: Node, values: dict[str, Floats]) -> Floats:
    scope = Scope(_Named(values))
    return scope.column(evaluate(node, scope))


@dataclass(frozen=True)
class Expression:
    given: str | Callable[[pd.Series], Any]
    names: list[str]
    coordinates: Coordinates

    def __post_init__(self) -> None:
        if not isinstance(self.given, str) and not callable(self.given):
            raise SpecError(
                "Give text such as 'exp(x)', or a function of the coefficients, not "
                f"{self.given!r}."
            )

    def labelled(self, parameters: Parameters) -> tuple[list[Any], Floats]:
        """A label for each quantity, and quantities × values."""
        if parameters.limit.separation is not None and self._is_finite_in_the_limit(parameters):
            parameters = replace(parameters, limit=Limit())
        return self._evaluate(parameters)

    def _is_finite_in_the_limit(self, parameters: Parameters) -> bool:
        """Whether infinite coefficients cancel, as in the difference of two of them."""
        assert parameters.limit.separation is not None
        shifts = parameters.limit.separation.unidentified
        near = replace(parameters.take(np.zeros(shifts.shape[1] + 1, int)), limit=Limit())
        moved = near.coefficients + np.column_stack([np.zeros(len(shifts)), shifts])
        _, values = self._evaluate(replace(near, coefficients=moved))
        return bool(np.allclose(values, values[:, :1], rtol=1e-8, atol=1e-12))

    def _evaluate(self, parameters: Parameters) -> tuple[list[Any], Floats]:
        coefficients = user_coefficients(self.coordinates, parameters)
        if not isinstance(self.given, str):
            return self._called(self.given, coefficients)
        table = dict(zip(self.names, coefficients, strict=True))
        kind, auxiliary = parameters.family.auxiliary, parameters.auxiliary
        # A dispersion that does not vary with the values would be given an error of zero.
        if kind is not None and auxiliary is not None and np.ptp(auxiliary):
            table.setdefault(kind.name, auxiliary)
        node = parse(quote_names(self.given, self.names))
        return [self.given], evaluate_named(node, table)[None]

    def _called(
        self, function: Callable[[pd.Series], Any], coefficients: Floats
    ) -> tuple[list[Any], Floats]:
        index = pd.Index(self.names)
        try:
            results = [function(pd.Series(row, index)) for row in coefficients.T]
        except KeyError as error:
            raise _unknown_coefficient(error.args[0], self.names) from error
        values = np.array([np.ravel(result) for result in results], dtype=float).T
        if isinstance(results[0], pd.Series):
            return list(results[0].index), values
        name = getattr(function, "__name__", "f").strip("<>")
        return [name] if len(values) == 1 else list(range(len(values))), values
