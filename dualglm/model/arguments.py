"""A Spec's arguments: frozen, and checked against each other and the data."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import date, timedelta
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dualglm.errors import DataError, SpecError, choose, flag
from dualglm.model.data.controls import log_doses
from dualglm.model.data.response import CENSORING, ROW_ARGUMENTS, Response
from dualglm.model.data.sources import Source
from dualglm.model.data.survey import variable_nodes
from dualglm.model.families.categorical import THRESHOLDS
from dualglm.model.families.parameter import MEAN
from dualglm.model.formula.evaluate import CONSTANTS, column_names
from dualglm.model.formula.syntax import Node, name_node, parse
from dualglm.model.formula.terms import Formula, read_formula, with_terms_for_dot
from dualglm.model.formula.values import plain_level
from dualglm.model.lookup import likelihood_of
from dualglm.model.modifiers.natural_response import NATURAL_RESPONSE
from dualglm.model.modifiers.zeros import ZERO
from dualglm.model.scale import Scale
from dualglm.model.terms.lookup import term_inputs


def is_formula(value: Any) -> bool:
    return value is True or (isinstance(value, str) and "~" in value)


def frozen(name: str, value: Any, source: Source) -> Any:
    """Check an argument, and return it in a form that the caller cannot change afterwards."""
    if name == "observation_effects":
        return flag(name, value)
    if value is None:
        return None
    if name in term_inputs():
        return term_inputs()[name].frozen_input(name, value)
    if name == "censored":
        is_valid = isinstance(value, Mapping) and all(isinstance(x, str) for x in value.values())
        if not is_valid or not value or value.keys() - {"left", "right"}:
            raise SpecError(
                f"censored takes a column or a condition for 'left' or 'right', as in "
                f"{{'right': 'status == 0'}}, not {str(value)[:80]}."
            )
    if name in ("zero_inflation", "hurdle"):
        if not (value is False or is_formula(value)):
            raise SpecError(
                f"{name} takes True, or a formula with no response such as '~ x', not {value!r}."
            )
        return value or None
    if isinstance(value, Mapping):
        if name not in ("contrasts", "reference", "levels", "priors", "censored"):
            raise SpecError(f"{name} must be a single value or a column, not a table of values.")
        return {key: _plain(item) for key, item in value.items()}
    if name == "dispersion":
        if is_formula(value):
            return value
        if isinstance(value, str):
            return choose("dispersion", value, ("pearson", "deviance"))
        if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < np.inf:
            raise SpecError(
                "dispersion must be 'pearson', 'deviance', a formula such as '~ g' or above zero, "
                f"not {value!r}."
            )
        return float(value)
    if name == NATURAL_RESPONSE:
        return _floor(value)
    if name not in ROW_ARGUMENTS or isinstance(value, str):
        return value
    return float(value) if isinstance(value, Real) else _row_array(name, value, source)


def _floor(value: Any) -> bool | float | None:
    if isinstance(value, bool | np.bool_):
        return bool(value) or None
    if not isinstance(value, Real) or not 0 <= float(value) < 1:
        raise SpecError(
            f"natural_response takes True, or a known chance from 0 up to 1, not {value!r}."
        )
    return float(value)


def _plain(item: Any) -> Any:
    if isinstance(item, list | tuple | range) or np.ndim(item):
        return [_plain(part) for part in (item.to_numpy() if hasattr(item, "to_numpy") else item)]
    return plain_level(item) if isinstance(item, np.generic | date | timedelta) else item


def _row_array(name: str, value: Any, source: Source) -> Any:
    if not source.in_memory:
        raise SpecError(f"With partitioned data, give {name} as a column's name, not an array.")
    index = source.frame.index
    if isinstance(value, pd.Series) and not value.index.equals(index):
        if not (value.index.is_unique and index.isin(value.index).all()):
            raise DataError(
                f"{name} is a Series whose index does not match the data's. Align it, or pass "
                "its .to_numpy() to go by position."
            )
        value = value.loc[index]
    try:
        array = pd.Series(value).to_numpy(dtype=float, na_value=np.nan, copy=True)
    except (TypeError, ValueError):
        raise DataError(f"{name} must be a column, a number or a flat array of numbers.") from None
    if len(array) != len(index):
        raise DataError(f"{name} has {len(array)} values, but the data have {len(index)} rows.")
    array.flags.writeable = False
    return array


class Interpretation(NamedTuple):
    source: Source
    """These data hold any arrays as further columns."""
    response: Response
    formulas: dict[str, Formula]
    scale: Scale


def interpret(arguments: Mapping[str, Any], source: Source) -> Interpretation:
    names = source.names
    nodes = {}
    for name in ROW_ARGUMENTS:
        if isinstance(value := arguments[name], np.ndarray):
            source = replace(source, frame=source.frame.assign(**{f"({name})": value}))
            nodes[name] = name_node(f"({name})")
        elif isinstance(value, str):
            nodes[name] = name_node(value) if value in names else parse(value)
        elif value is not None:
            nodes[name] = Node("constant", value, spelling=name)
    for side, text in (arguments["censored"] or {}).items():
        nodes[CENSORING[side]] = name_node(text) if text in names else parse(text)
    taken = {name for node in nodes.values() for name in column_names(node)}
    others = tuple(name for name in names if name not in taken)
    mean = read_formula(arguments["formula"], others, dot_may_be_empty=source.is_reduced)

    if arguments["zero_inflation"] and arguments["hurdle"]:
        raise SpecError(
            "zero_inflation and hurdle are two accounts of the same zeros. Give one of them."
        )
    formula_of = {"zero_inflation": ZERO, "hurdle": ZERO, "dispersion": "dispersion"}
    modelled = [name for name in formula_of if is_formula(arguments[name])]
    parts = {formula_of[name]: _part(name, arguments[name], mean) for name in modelled}
    likelihood, scale = likelihood_of(arguments, mean, parts)
    if likelihood.family.is_ordered:
        if not mean.intercept:
            raise SpecError(
                "An ordinal model's thresholds take the intercept's place. Do not remove it from "
                "the formula."
            )
        parts[THRESHOLDS] = _part(THRESHOLDS, True, mean)
    doses = log_doses(mean, parts.values()) if likelihood.has_floor else ()
    response = Response(likelihood, mean.response, mean.offsets, nodes, doses=doses)
    formulas = {MEAN: mean, **parts}
    source = replace(source, open_ended=_open_ended(response, formulas))
    return Interpretation(source, response, formulas, scale)


def _open_ended(response: Response, formulas: dict[str, Formula]) -> tuple[str, ...]:
    """List the columns that serve only as the limits of between()."""
    others = [*variable_nodes(formulas), *response.offsets, *response.arguments.values()]
    needed = {name for node in others for name in column_names(node)}
    limits = (name for node in response.limit_nodes for name in column_names(node))
    return tuple(name for name in dict.fromkeys(limits) if name not in needed | CONSTANTS.keys())


def _part(name: str, given: str | bool, mean: Formula) -> Formula:
    """Read the formula of a part, in which '.' stands for the mean's predictors."""
    text = "~ 1" if given is True else str(given).strip()
    if not text.startswith("~"):
        raise SpecError(f"{name} takes a formula with no response, such as '~ x', not {given!r}.")
    right = with_terms_for_dot(parse(text), mean)
    formula = read_formula(f"({mean.response.text}) {right.text}", ())
    if formula.offsets:
        raise SpecError(
            f"The formula for {name} cannot have an offset, which belongs in the mean's formula."
        )
    return formula
