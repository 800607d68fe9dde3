"""What a model's linear predictor describes, which is not always the mean of the response."""

import re
from typing import NamedTuple

from dualglm.model.model import Model
from dualglm.model.modifiers.zeros import ZERO


class Linked(NamedTuple):
    """The quantity that the link acts on, as in "the rate of y before truncation"."""

    noun: str
    qualifier: str
    follows_mean: bool
    """Whether a coefficient changes the mean, as `means` gives it, just as it changes this."""


def linked_quantity(model: Model) -> Linked:
    family = model.family
    if family.discrete and (model.likelihood.core.family.excludes_zero or is_hurdle(model)):
        return Linked("rate", " before truncation", False)
    if model.likelihood.has_floor:
        return Linked("chance", beyond_the_floor(model), False)
    if ZERO in model.layout.predictors:
        qualifier = f" {beside_the_zero_part(model)}"
    else:
        qualifier = before_censoring(model)
    # A median or a scale is a constant multiple of the mean only while the spread is constant.
    location = re.search(r"\((median|scale) mu_i", family.distribution)
    if location and "dispersion" in model.encoder.codings:
        return Linked(location[1], qualifier, False)
    if family.has_trials or is_modified_poisson(model):
        noun = "chance"
    else:
        noun = "rate" if "exposure" in model.encoder.response.arguments else "mean"
    return Linked(noun, qualifier, ZERO not in model.layout.predictors)


def is_modified_poisson(model: Model) -> bool:
    """Whether a model of counts is given a yes-or-no response, whose mean is a risk (Zou 2004)."""
    family, response = model.family, model.encoder.response
    is_plain = len(model.likelihood.parameters) == 1 and not family.excludes_zero
    is_of_counts = family.discrete and not (family.has_trials or family.is_categorical)
    is_rate = "exposure" in response.arguments or bool(response.offset_nodes)
    return is_plain and is_of_counts and not is_rate and model.has_binary_response


def is_hurdle(model: Model) -> bool:
    """Whether the zero part gives every zero, and so has no edge at which it vanishes."""
    return ZERO in model.layout.predictors and model.layout[ZERO].parameter.edge is None


def is_censored(model: Model) -> bool:
    return model.likelihood.is_censored


def before_censoring(model: Model) -> str:
    """Words to follow a mean: a censored model's are of the response as if never censored."""
    return " before censoring" if is_censored(model) else ""


def event_of(model: Model) -> str:
    """Return the response, with the label of a success if it has labels."""
    response = model.encoder.response
    name = response.parts[0].label
    if response.labelled and model.family.has_trials:
        return f"{name} = {response.labelled.labels[1]}"
    return name


def zero_part_event(model: Model) -> str:
    return "a zero" if is_hurdle(model) else "an extra zero"


def beside_the_zero_part(model: Model) -> str:
    return "above zero" if is_hurdle(model) else "apart from extra zeros"


def plotted_response(model: Model) -> str:
    """Return the name of an axis that shows the mean."""
    proportion = " (proportion)" if model.family.has_trials else ""
    return model.encoder.response.parts[0].label + proportion + before_censoring(model)


def beyond_the_floor(model: Model) -> str:
    """Return words to follow a chance that leaves out any natural response."""
    return " beyond the natural response" if model.likelihood.has_floor else ""


def log_of_column(model: Model) -> str | None:
    """The column, if the linear predictor is the mean of its natural log."""
    node = model.encoder.response.node
    is_log = node.is_call("log") and len(node.arguments) == 1 and not node.keywords
    if not is_log or node.arguments[0].kind != "name":
        return None
    is_mean = model.family.link.name == "identity" and linked_quantity(model).follows_mean
    return node.arguments[0].label if is_mean else None
