"""The response and each row's trials, weights and offset: evaluated and checked."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from dualglm.arrays import Floats, Mask, Tensor
from dualglm.errors import DataError, SpecError, listing
from dualglm.model.data.columns import Columns
from dualglm.model.data.controls import controls
from dualglm.model.data.intervals import read_intervals
from dualglm.model.design.variables import Variable
from dualglm.model.families.base import Likelihood, fractional
from dualglm.model.families.traits import Traits
from dualglm.model.formula.evaluate import evaluate
from dualglm.model.formula.scope import Scope
from dualglm.model.formula.syntax import Node, name_node
from dualglm.model.outcomes import Outcomes

ROW_ARGUMENTS = ("trials", "weights", "frequencies", "sampling_weights", "offset", "exposure")
MEAN_SAMPLING_WEIGHT = "(mean sampling weight)"
"""The state holds the mean under this key, if the model has sampling weights."""
CENSORING = {"left": "censored from the left where", "right": "censored from the right where"}
_ROUNDING = 1e-9
_RELATIVE_ROUNDING = 1e-14
_ROUNDING_OF_PROPORTIONS = 1e-3


def refuse_rows(scope: Scope, name: str, values: Any, rows: Mask, fault: str, remedy: str) -> None:
    if not np.any(rows):
        return
    size = len(scope.names)
    faulty = np.flatnonzero(np.broadcast_to(rows, size))
    value = np.broadcast_to(values, size)[faulty[0]]
    raise DataError(
        f"{name!r} {fault} in {len(faulty)} of {size} rows: {scope.names.row(faulty[0])} has "
        f"{value:.10g}. {remedy}"
    )


def require_finite(scope: Scope, node: Node, values: Any) -> None:
    finite = np.isfinite(values)
    if finite.all():
        return
    remedy = "Correct those rows, or empty the cells to have the rows dropped."
    if any(part.kind == "call" and "log" in part.value for part in node.walk()):
        remedy = (
            "The log of zero or of a negative number does not exist. If the rows are controls at "
            "a zero dose in a binomial model, give natural_response=True, with log(dose) as a term "
            "of its own. Otherwise leave them out, or add a constant, as in log(x + 1)."
        )
    refuse_rows(scope, node.label, values, ~finite, "is infinite or undefined", remedy)


def _snap(values: Tensor, tolerance: float = _ROUNDING) -> Tensor:
    """Round the values that only rounding error keeps from being whole numbers."""
    whole = np.round(values)
    if np.array_equal(whole, values):
        return values
    is_near = np.abs(values - whole) <= tolerance + _RELATIVE_ROUNDING * np.abs(whole)
    return np.where(is_near, whole, values)


@dataclass(frozen=True)
class Response:
    likelihood: Likelihood
    node: Node
    offsets: tuple[Node, ...] = ()
    arguments: dict[str, Node] = field(default_factory=dict)
    """These are the row arguments and the censoring conditions that were given."""
    labelled: Variable | None = None
    """This is set if the response holds labels. For a binomial, the second is the success."""
    doses: tuple[Node, ...] = ()
    """With a natural response, a row is a control if one of these is the log of zero."""

    def __post_init__(self) -> None:
        family = self.family
        paired = self.node.is_call("cbind")
        if (paired or "trials" in self.arguments) and not family.has_trials:
            raise SpecError(
                f"{'cbind()' if paired else 'trials'} describes successes out of a total, which "
                f"the {family.name} family does not have. Use family='binomial', or exposure=."
            )
        if paired and (len(self.node.arguments) != 2 or "trials" in self.arguments):
            raise SpecError("Write cbind(successes, failures) with two columns and no trials=.")
        if self.is_between and (len(self.node.arguments) != 2 or self.node.keywords):
            raise SpecError("Write between(low, high), with a lower and an upper limit.")
        if self.is_between and self.arguments.keys() & CENSORING.values():
            raise SpecError(
                "between() already says which rows are censored: a gap in a limit is an open end. "
                "Leave censored out."
            )
        if self.offset_nodes and family.is_categorical and not family.is_ordered:
            raise SpecError(f"The {family.name} family has several predictors, so takes no offset.")
        if "exposure" in self.arguments and family.link.name != "log":
            raise SpecError(
                f"exposure multiplies the mean, which needs the log link, not {family.link}. "
                "Set link='log', or give offset= on the link's own scale."
            )

    @property
    def family(self) -> Traits:
        return self.likelihood.family

    @property
    def outcome_labels(self) -> list[str]:
        return self.labelled.labels if self.labelled and self.family.is_categorical else []

    def with_labels(self, labelled: Variable) -> "Response":
        likelihood = self.likelihood.with_levels(tuple(labelled.labels))
        return replace(self, labelled=labelled, likelihood=likelihood)

    @property
    def has_sampling_weights(self) -> bool:
        return "sampling_weights" in self.arguments

    def with_weights_as_sampling(self) -> "Response":
        arguments = dict(self.arguments)
        arguments["sampling_weights"] = arguments.pop("weights")
        return replace(self, arguments=arguments)

    def _censoring(self, scope: Scope) -> Tensor:
        total: Tensor = 0.0
        for sign, side in ((-1.0, "left"), (1.0, "right")):
            if (node := self.arguments.get(CENSORING[side])) is not None:
                marks = scope.column(self._numbers(node, scope))
                refuse = partial(refuse_rows, scope, node.label, marks)
                remedy = f"Write a condition, such as {node.text + ' == 1'!r}."
                refuse(~np.isin(marks, (0, 1)), "is neither true nor false", remedy)
                remedy = "A row can be censored from one side only."
                refuse(total * marks != 0, "marks a left-censored row", remedy)
                total = total + sign * marks
        return total

    @property
    def is_between(self) -> bool:
        return self.node.is_call("between")

    @property
    def limit_nodes(self) -> tuple[Node, ...]:
        """These are the ends of an interval, in which a gap does not drop the row."""
        return self.node.arguments if self.is_between else ()

    @property
    def parts(self) -> tuple[Node, ...]:
        """The first is what a report calls the response."""
        if self.is_between:
            return (name_node("the response"),)
        return self.node.arguments if self.node.is_call("cbind") else (self.node,)

    @property
    def nodes(self) -> list[Node]:
        """List every expression outside the terms."""
        return [*(self.limit_nodes or self.parts), *self.offsets, *self.arguments.values()]

    @property
    def offset_nodes(self) -> list[Node]:
        """List the offsets other than the exposure."""
        return [*self.offsets, *([self.arguments["offset"]] if "offset" in self.arguments else [])]

    def _numbers(self, node: Node, scope: Scope) -> Floats:
        values = scope.numbers(evaluate(node, scope))
        require_finite(scope, node, values)
        return values

    def argument(self, name: str, scope: Scope) -> Tensor:
        """Evaluate the trials, frequencies, exposure or any weights, which are one unless given."""
        if name not in self.arguments:
            return 1.0
        node = self.arguments[name]
        values = self._numbers(node, scope)
        refuse_rows(scope, node.label, values, values < 0, "is negative", f"{name} cannot be.")
        if name == "frequencies":
            values = _snap(values)
            remedy = (
                "frequencies count repeats of a row; for a survey's weights use sampling_weights=."
            )
            refuse_rows(scope, node.label, values, fractional(values), "is fractional", remedy)
        if name == "exposure":
            remedy = "An exposure must be above zero. Leave those rows out."
            refuse_rows(scope, node.label, values, values == 0, "is zero", remedy)
        return values if np.ndim(values) else float(values)

    def occurring(self, columns: Columns, state: dict[str, Any]) -> Columns:
        """Drop the rows of zero frequency, which are as if they had never been there."""
        if "frequencies" not in self.arguments or not len(columns):
            return columns
        occurs = self.argument("frequencies", Scope(columns, state)) > 0
        return columns if np.all(occurs) else columns.take(np.broadcast_to(occurs, len(columns)))

    def offset(self, scope: Scope, strict: bool = True) -> Tensor:
        """Sum all the offsets. Unless `strict`, a bad value is left to be NaN or infinite."""

        def numbers(node: Node) -> Floats:
            return self._numbers(node, scope) if strict else scope.numbers(evaluate(node, scope))

        total: Tensor = 0.0
        if (exposure := self.arguments.get("exposure")) is not None:
            total = np.log(self.argument("exposure", scope) if strict else numbers(exposure))
        return sum(map(numbers, self.offset_nodes), total)

    @property
    def trial_nodes(self) -> list[Node]:
        """List the expressions whose sum is a binomial row's trials. One trial needs none."""
        if len(self.parts) == 2:
            successes, failures = self.parts
            # In cbind(y, n - y), new rows need give only n.
            is_difference = failures.kind == "sum" and failures.value == ("-",)
            is_rest = is_difference and failures.arguments[1] == successes
            return [failures.arguments[0]] if is_rest else [successes, failures]
        given = self.arguments.get("trials") or self.arguments.get("weights")
        return [given] if given else []

    def trials(self, scope: Scope) -> Tensor:
        """Evaluate the trials of rows that may have no response."""
        if not self.trial_nodes:
            return 1.0
        total = _snap(sum(self._numbers(node, scope) for node in self.trial_nodes))
        name = self.trial_nodes[0].label
        bad = (total < 0) | fractional(total)
        refuse_rows(scope, name, total, bad, "is not a number of trials", "Give whole numbers.")
        return total

    def outcomes(self, scope: Scope) -> Outcomes:
        """Rows with no weight or no trials get a weight of zero, and any finite response."""
        weights = self.argument("weights", scope)
        frequencies = self.argument("frequencies", scope)
        censoring = self._censoring(scope)
        reach: Tensor = 0.0
        if self.is_between:
            given, censoring, reach, is_open = read_intervals(
                self.node, scope, self.family.mean_range
            )
            weights = weights * ~is_open if is_open.any() else weights
        elif self.labelled is None:
            given = scope.column(self._numbers(self.parts[0], scope))
        else:
            given = self._labels(self.labelled, scope)
        y = given
        trials = 1.0
        if self.family.has_trials:
            y, trials, weights = self._successes(given, weights, scope)
        if self.family.discrete and not self.family.quasi:
            y = _snap(y)
            trials = _snap(trials)
        sampling = self.argument("sampling_weights", scope)
        if self.has_sampling_weights:
            sampling = sampling / scope.state.get(MEAN_SAMPLING_WEIGHT, 1.0)
            frequencies = frequencies * sampling
            weights = weights if np.all(sampling > 0) else weights * (sampling > 0)
        is_control = controls(self.doses, scope)
        outcomes = Outcomes(y, trials, weights, frequencies, censoring, reach, is_control, sampling)
        for rows, fault, remedy in self.likelihood.objections(outcomes):
            refuse_rows(scope, self.parts[0].label, given, rows & (weights > 0), fault, remedy)
        return outcomes

    def _labels(self, labelled: Variable, scope: Scope) -> Floats:
        name = self.node.label
        if not (self.family.is_categorical or self.family.has_trials):
            return scope.numbers(evaluate(self.node, scope))
        if not self.family.is_categorical and len(labelled.labels) != 2:
            raise DataError(
                f"A binomial response needs exactly two labels, but {name!r} has "
                f"{len(labelled.labels)}: {listing(labelled.labels)}. Correct the others, or name "
                f"the success, as in I({self.node.text} == {labelled.labels[-1]!r})."
            )
        return labelled.values(scope).astype(float)

    def _successes(self, y: Floats, weights: Tensor, scope: Scope) -> tuple[Floats, Tensor, Tensor]:
        name = self.parts[0].label
        if len(self.parts) == 2:
            failures = self._numbers(self.parts[1], scope)
            remedy = "There are more successes than trials there; correct those rows."
            refuse_rows(scope, self.parts[1].label, failures, failures < 0, "is negative", remedy)
            trials = y + failures
        elif "trials" in self.arguments:
            trials = self.argument("trials", scope)
            total = self.arguments["trials"]
            remedy = (
                "There cannot be more successes than trials: correct those rows or, "
                f"if {total.label!r} counts failures, write cbind({self.node.text}, {total.text})."
            )
            refuse_rows(scope, name, y, y > trials, f"exceeds {total.label!r}", remedy)
        else:
            remedy = (
                "With no trials, a binomial response is 0 or 1, or a proportion. For counts give "
                f"trials=, or write cbind({self.node.text}, failures)."
            )
            refuse_rows(scope, name, y, (y > 1) & (weights > 0), "is above one", remedy)
            if "weights" not in self.arguments:
                return y, 1.0, 1.0
            # A fractional weight on one success or failure cannot be trials, so it stays a weight.
            stays = fractional(_snap(weights)) & ((y == 0) | (y == 1))
            trials = np.where(stays, 1.0, weights)
            weights = np.where(stays, weights, 1.0)
            y = y * trials if self.family.quasi else _snap(y * trials, _ROUNDING_OF_PROPORTIONS)
        return y, trials, weights if np.all(trials > 0) else weights * (trials > 0)
