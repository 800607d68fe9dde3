"""What stands in for the mean: one part of the model, or each outcome of a categorical response."""

from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd

from dualglm.arrays import Floats
from dualglm.errors import SpecError, choose
from dualglm.model.families.base import Etas, Likelihood
from dualglm.model.families.parameter import Parameter
from dualglm.model.model import Model
from dualglm.model.modifiers.zeros import ZERO
from dualglm.model.outcomes import Outcomes
from dualglm.results.meanings import beside_the_zero_part, is_censored, zero_part_event
from dualglm.results.questions.categories import for_each_outcome
from dualglm.results.questions.censored import continuous_measure, continuous_parts
from dualglm.results.questions.scales import ResponseScale, modelled_mean, restated
from dualglm.results.uncertainty.base import Uncertainty
from dualglm.results.uncertainty.measures import NATURAL, IntervalScale, Measure
from dualglm.results.uncertainty.parameters import Parameters


def _conditional(likelihood: Likelihood, etas: Etas) -> Floats:
    return likelihood.mean({**etas, ZERO: -np.inf})


def _parameter(kind: Parameter, on_link: bool, likelihood: Likelihood, etas: Etas) -> Floats:
    is_present = any(each.name == kind.name for each in likelihood.parameters)
    free = etas[kind.name] if is_present else kind.free(np.float64(kind.edge))
    with np.errstate(over="ignore"):
        return free if on_link else kind.value(free)


def chance_of(outcome: Outcomes, likelihood: Likelihood, etas: Etas) -> Floats:
    return np.exp(likelihood.log_likelihood(outcome, etas))


def _measure_of(model: Model, centre: Parameters, part: str, on_link: bool) -> Measure | None:
    kinds = {each.name: each for each in model.likelihood.kernel.parameters[1:]}
    of_continuous = continuous_parts(model)
    if choose("part", part, ["conditional", *kinds, *of_continuous]) in of_continuous:
        return continuous_measure(model, part, on_link)
    if part == "conditional":
        if on_link or ZERO not in kinds:
            return None
        words = f"{modelled_mean(model)} {beside_the_zero_part(model)}"
        return Measure(_conditional, centre.interval_scale, words, grows_with_exposure=True)
    kind = kinds[part]
    scale = NATURAL if on_link else IntervalScale(kind.free, kind.value)
    words = f"the chance of {zero_part_event(model)}" if part == ZERO else part
    return Measure(partial(_parameter, kind, on_link), scale, words)


def unexpected_subject(model: Model, part: str | None, on_link: bool) -> str:
    """Say what a prediction is of, where a reader might take it for something else."""
    if part in continuous_parts(model):
        return continuous_measure(model, part, on_link).words
    response = ResponseScale.of(model)
    remarks = " as if no row were censored" if is_censored(model) else ""
    remarks += f", not {response.inner}" if response.steps else ""
    return response.written + remarks if remarks and part in (None, "conditional") else ""


def for_part(
    model: Model,
    uncertainty: Uncertainty,
    part: str | None,
    question: Callable[[Uncertainty], Any],
    on_link: bool = False,
) -> Any:
    """The question's table; for a categorical response, with each row once for every outcome."""
    if not model.family.is_categorical:
        measure = None if part is None else _measure_of(model, uncertainty.centre, part, on_link)
        return question(uncertainty if measure is None else uncertainty.changed(measure=measure))
    if part is not None:
        raise SpecError(
            f"The {model.family.name} family has no parts: it answers for each outcome. Leave part "
            f"out."
        )
    tables = for_each_outcome(model, uncertainty, on_link, question)
    first = next(iter(tables.values()))
    if not isinstance(first, pd.DataFrame):
        return import_module("dask.dataframe").concat(
            [x.assign(outcome=name) for name, x in tables.items()]
        )
    whole = pd.concat(tables, names=["outcome"])
    whole = whole.iloc[np.arange(len(whole)).reshape(len(tables), -1).T.ravel()]
    whole = whole.reorder_levels([*range(1, whole.index.nlevels), 0])
    return restated(whole, first)
