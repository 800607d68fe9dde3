"""A Spec's arguments: frozen, and checked against each other and the data."""

from collections.abc import Mapping
from datetime import date, timedelta
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from dualglm.errors import DataError, SpecError, choose, flag
from dualglm.model.families import Family, MixtureFamily, ObservationEffects, resolve_family
from dualglm.model.formula.values import plain_level
from dualglm.model.preparation import Prepared
from dualglm.model.response import ROW_ARGUMENTS
from dualglm.model.sources import InMemory, Source


def frozen(name: str, value: Any, source: Source) -> Any:
    """An argument in a form that the caller cannot change afterwards."""
    if isinstance(value, Mapping):
        if name not in ("contrasts", "reference", "levels", "priors"):
            raise SpecError(f"{name} must be a single value or a column, not a table of values.")
        return {key: _plain(item) for key, item in value.items()}
    if name == "dispersion" and value is not None:
        if isinstance(value, str):
            return choose("dispersion", value, ("pearson", "deviance"))
        if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < np.inf:
            raise SpecError(
                f"dispersion must be 'pearson', 'deviance' or above zero, not {value!r}."
            )
        return float(value)
    if name == "observation_effects":
        return flag(name, value)
    if name not in ROW_ARGUMENTS or value is None or isinstance(value, str):
        return value
    return float(value) if isinstance(value, Real) else _row_array(name, value, source)


def _plain(item: Any) -> Any:
    if isinstance(item, list | tuple | range) or np.ndim(item):
        return [_plain(part) for part in (item.to_numpy() if hasattr(item, "to_numpy") else item)]
    return plain_level(item) if isinstance(item, np.generic | date | timedelta) else item


def _row_array(name: str, value: Any, source: Source) -> Any:
    if not isinstance(source, InMemory):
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


def family_of(arguments: dict[str, Any]) -> Family:
    family = resolve_family(arguments["family"], arguments["link"])
    if arguments["observation_effects"]:
        if not family.takes_effects:
            raise SpecError(
                f"observation_effects are not identified for the {family.name} family, which "
                "already has a parameter for extra variance. Use them with 'poisson', "
                "'truncated_poisson', 'exponential' or grouped 'binomial'."
            )
        if family.walls:
            raise SpecError(
                f"observation_effects are normal, so can take any value, but the {family.link} "
                f"link restricts the linear predictor's range. Use link={family.default_link!r}."
            )
        family = ObservationEffects(family.link, family)
    if isinstance(family, MixtureFamily) and arguments["dispersion"] not in (None, 1):
        assert family.auxiliary is not None
        raise SpecError(
            f"This model estimates its extra variance as {family.auxiliary.name}, so dispersion "
            "would count it twice. Leave dispersion out."
        )
    return family


def check_identified(family: Family, prepared: Prepared) -> None:
    if isinstance(family, MixtureFamily) and family.has_trials and not prepared.census.grouped:
        what = "observation_effects are" if isinstance(family, ObservationEffects) else "rho is"
        raise SpecError(
            f"{what} not identified with ungrouped binary data: one trial a row cannot show extra "
            "variance. Group rows that share a cluster and give trials, or use the plain binomial."
        )
    if isinstance(family, ObservationEffects) and prepared.census.weighted:
        raise SpecError(
            "observation_effects cannot be combined with weights that multiply the "
            "log-likelihood: the weight could apply inside or outside the integral. Use "
            "frequencies, trials or exposure."
        )
