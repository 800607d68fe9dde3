"""Functions of the coefficients, given as text or as a callable."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dualglm.arrays import Floats, Mask
from dualglm.errors import SpecError, suggestion, warn
from dualglm.model.coefficients import Coefficients
from dualglm.model.formula.evaluate import CONSTANTS, evaluate
from dualglm.model.formula.scope import Scope
from dualglm.model.formula.syntax import Node, parse
from dualglm.results.questions.ranges import function_range
from dualglm.results.uncertainty.base import SUMMARY_COLUMNS, Uncertainty
from dualglm.results.uncertainty.estimate import Estimate
from dualglm.results.uncertainty.limit import Limit
from dualglm.results.uncertainty.parameters import Parameters, user_coefficients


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

    def stored(self, name: str) -> None:
        return None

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
    coefficients: Coefficients
    auxiliaries: tuple[str, ...] = ()

    @property
    def names(self) -> list[str]:
        return self.coefficients.names

    def __post_init__(self) -> None:
        if not isinstance(self.given, str) and not callable(self.given):
            raise SpecError(
                "Give text such as 'exp(x)', or a function of the coefficients, not "
                f"{self.given!r}."
            )

    def labelled(self, parameters: Parameters) -> tuple[list[Any], Floats]:
        """Return a label for each quantity, and quantities × values.

        Infinite coefficients are taken at their finite parts, so that they can cancel.
        """
        finite = _finite_parts(parameters)
        # A dispersion that does not vary with the values would be given an error of zero.
        varying = {name: x for name, x in finite.auxiliaries.items() if x.min() < x.max()}
        coefficients = user_coefficients(self.coefficients, finite)
        return self._of_values(coefficients, varying, lenient=parameters.limit.probes > 0)

    def in_the_limit(self, point: Parameters) -> Floats:
        """Return each quantity's value with any infinite coefficients as they are."""
        coefficients = user_coefficients(self.coefficients, point)
        with np.errstate(all="ignore"):
            return self._of_values(coefficients, point.auxiliaries)[1][:, 0]

    def ranges(self, estimate: Estimate, radii: Floats, wanted: Mask) -> Floats:
        """Each wanted quantity's least and greatest value over the Wald ellipsoid."""
        point = _finite_parts(estimate.point)
        rank = self.coefficients.rank
        centre = user_coefficients(self.coefficients, point)
        root = np.vstack([self.coefficients.to_user @ estimate.root[:rank], estimate.root[rank:]])

        def at(moves: Floats) -> Floats:
            own, others = np.split(moves, [len(centre)])
            moved = point.moved(np.vstack([np.zeros((rank, moves.shape[1])), others]))
            return self._of_values(centre + own, moved.auxiliaries)[1]

        ends = np.full((len(wanted), 2), np.nan)
        with np.errstate(all="ignore"):
            used = _dependence(at, radii[wanted].max() * np.linalg.norm(root, axis=1))
            for index in np.flatnonzero(wanted):
                # The search needs only as many dimensions as the quantity has arguments.
                moves = root @ np.linalg.qr(root[used[index]].T)[0]
                if not moves.size:
                    ends[index] = at(np.zeros((len(root), 1)))[index]
                    continue
                *ends[index], undefined = function_range(
                    lambda u, moves=moves, index=index: at(moves @ u)[index],  # type: ignore[misc]
                    moves.shape[1],
                    radii[index],
                )
                if undefined:
                    warn(
                        "The function is undefined for some coefficients within the confidence "
                        "region, so its limits cover only the rest."
                    )
        return ends

    def _of_values(
        self, coefficients: Floats, auxiliaries: dict[str, Floats], lenient: bool = True
    ) -> tuple[list[Any], Floats]:
        if not isinstance(self.given, str):
            return self._called(self.given, coefficients, lenient)
        table = auxiliaries | dict(zip(self.names, coefficients, strict=True))
        return [self.given], evaluate_named(self._node, table)[None]

    @cached_property
    def _node(self) -> Node:
        return parse(quote_names(str(self.given), [*self.names, *self.auxiliaries]))

    def _called(
        self, function: Callable[[pd.Series], Any], coefficients: Floats, lenient: bool
    ) -> tuple[list[Any], Floats]:
        index = pd.Index(self.names)
        results: list[Any] = []
        for row in coefficients.T:
            try:
                results.append(function(pd.Series(row, index)))
            except KeyError as error:
                raise _unknown_coefficient(error.args[0], self.names) from error
            except (ArithmeticError, ValueError):  # As math.log raises where numpy's gives NaN.
                if not lenient:
                    raise
                results.append(np.nan)
        values = np.array(np.broadcast_arrays(*map(np.ravel, results)), dtype=float).T
        if isinstance(results[0], pd.Series):
            return list(results[0].index), values
        name = getattr(function, "__name__", "f").strip("<>")
        return [name] if len(values) == 1 else list(range(len(values))), values


def _finite_parts(parameters: Parameters) -> Parameters:
    return replace(parameters, limit=Limit())


def _dependence(at: Callable[[Floats], Floats], sizes: Floats) -> Mask:
    """Quantities × arguments: whether moving the one changes the other, near or far."""
    steps = np.column_stack([np.zeros(len(sizes)), np.diag(sizes)])
    somewhere = 1e-3 * sizes * np.random.default_rng(0).normal(size=len(sizes))
    values = [at(somewhere[:, None] + share * steps) for share in (1.0, -1.0)]
    return np.any([each[:, 1:] != each[:, :1] for each in values], axis=0)


def estimate_table(
    expression: Expression, uncertainty: Uncertainty, kind: str, level: float
) -> pd.DataFrame:
    labels, values = expression.labelled(uncertainty.values)
    rows = uncertainty.summarise(values, level)
    if uncertainty.centre.limit.separation is not None:
        moves = np.isnan(rows[:, 1])
        rows[moves, 0] = expression.in_the_limit(uncertainty.centre)[moves]
        is_undefined = np.isnan(rows[:, 0]).any()
    else:
        is_undefined = np.isnan(values).any()
    if is_undefined:
        warn(
            "The function is undefined at some values of the coefficients, or uses one that is "
            "not estimated."
        )
    else:
        uncertainty.explain_errors(values)
    known = np.isfinite(rows[:, :2]).all(axis=1)
    if isinstance(uncertainty, Estimate) and kind == "range" and known.any():
        with np.errstate(all="ignore"):
            radii = uncertainty.multiplier(level, uncertainty.dfs(uncertainty.slopes(values)))
        rows[known, 2:] = expression.ranges(uncertainty, np.nan_to_num(radii), known)[known]
    return pd.DataFrame(rows, labels, SUMMARY_COLUMNS)
