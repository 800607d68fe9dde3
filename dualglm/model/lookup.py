"""From a Spec's arguments to its likelihood, refusing combinations that have no meaning."""

import math
import pkgutil
import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from importlib import import_module
from typing import Any

from dualglm.errors import SpecError, choose
from dualglm.model import families
from dualglm.model.families.base import Likelihood
from dualglm.model.families.effects import ObservationEffects
from dualglm.model.families.parameter import DISPERSION
from dualglm.model.families.traits import FAMILIES, Traits
from dualglm.model.families.tweedie import Tweedie
from dualglm.model.families.wrappers import holding
from dualglm.model.formula.terms import Formula
from dualglm.model.links.base import Link
from dualglm.model.links.lookup import resolve_link
from dualglm.model.modifiers.censoring import Censored
from dualglm.model.modifiers.natural_response import NATURAL_RESPONSE, NaturalResponse
from dualglm.model.modifiers.weights import Weighted
from dualglm.model.modifiers.zeros import ZERO, Hurdle, Inflated
from dualglm.model.registry import is_ours
from dualglm.model.scale import Scale

# A family is known by its name once its class is defined, so a new file needs no other change.
for _module in pkgutil.iter_modules(families.__path__):
    import_module(f"{families.__name__}.{_module.name}")

_R_SPELLINGS = {
    "Gamma": "gamma", "inverse.gaussian": "inverse_gaussian",
    "nbinom1": "negative_binomial_1", "nbinom2": "negative_binomial",
    "truncated_nbinom2": "truncated_negative_binomial", "beta_family": "beta",
    "betabinomial": "beta_binomial", "cumulative": "ordinal", "categorical": "multinomial",
    "compois": "com_poisson", "t_family": "student_t", "student": "student_t",
}  # fmt: skip
_CONFLICTS = {
    NATURAL_RESPONSE: (
        ("zero_inflation", "observation_effects"),
        "natural_response is not offered with zero_inflation or observation_effects. For extra "
        "variance use family='beta_binomial'.",
    ),
    ZERO: (
        ("observation_effects",),
        "A zero part is not offered with observation_effects. Use 'negative_binomial' or "
        "'beta_binomial' for the extra variance.",
    ),
    "censored": (
        ("hurdle", "observation_effects"),
        "between() or censored is not offered with a hurdle or with observation_effects. Leave "
        "one out.",
    ),
}
"""Each of these additions to the plain model refuses some arguments, with this message."""


def resolve_family(family: str | type[Traits], link: str | Link | None) -> Traits:
    """Return the family that a name or class stands for, with its link."""
    power = re.fullmatch(r"tweedie\((.*)\)", str(family))
    if power and str(family) not in FAMILIES:
        chosen: Traits = Tweedie(resolve_link(link or "log"), _checked_power(power[1]))
    else:
        if not (isinstance(family, type) and issubclass(family, Traits)):
            family = FAMILIES[_family_name(family)]
        chosen = family(resolve_link(family.default_link if link is None else link))
    is_probability = chosen.link.mean_range == (0.0, 1.0) and not chosen.walls
    if chosen.only_link not in (None, chosen.link.name, "probability" if is_probability else None):
        raise SpecError(
            f"The {chosen.name} family needs a {chosen.only_link} link, not {chosen.link}. Leave "
            "link out."
        )
    return chosen


def _family_name(given: Any) -> str:
    name = given if str(given) in FAMILIES else _R_SPELLINGS.get(str(given), given)
    with_zeros = re.match(r"(?i)(zero.?inflated|zi(?=[pnb])|hurdle)_?(.*)", str(given))
    if with_zeros and str(name) not in FAMILIES:
        part, rest = with_zeros.groups()
        if rest not in ("poisson", "gamma", "lognormal", "binomial"):
            rest = "poisson" if rest == "p" else "negative_binomial"
        argument = "hurdle" if part.lower() == "hurdle" else "zero_inflation"
        raise SpecError(
            "Here a zero part is an argument, not a family. Write "
            f"family={rest!r}, {argument}='~ 1'."
        )
    return choose("family", name, FAMILIES)


def _checked_power(text: str) -> float:
    with suppress(ValueError):
        if 1 < float(text) < 2:
            return float(text)
    raise SpecError(
        f"A Tweedie's power lies strictly between 1 and 2, as in 'tweedie(1.5)', not {text!r}. For "
        f"1 use 'quasipoisson', and for 2 'gamma'."
    )


def likelihood_of(
    arguments: Mapping[str, Any], mean: Formula, parts: Collection[str]
) -> tuple[Likelihood, Scale]:
    """Build the likelihood from the inside out. `parts` names the formulas beside the mean's."""
    additions = {*parts, *mean.effect_labels}  # R's glm has none of these.
    if arguments["censored"] or mean.response.is_call("between"):
        additions.add("censored")
    if arguments[NATURAL_RESPONSE] is not None:
        additions.add(NATURAL_RESPONSE)
    family = resolve_family(arguments["family"], arguments["link"])
    likelihood = family.as_likelihood(follows_r=not additions)
    if arguments["sampling_weights"] is not None and not likelihood.scales_with_link:
        likelihood = family.as_likelihood()  # The mean moves with φ, so the sandwich must hold it.
    if NATURAL_RESPONSE in additions:
        likelihood = _with_floor(likelihood, arguments)
    if arguments["observation_effects"]:
        likelihood = _with_effects(likelihood)
    if ZERO in additions:
        likelihood = _with_zeros(likelihood, arguments)
    if "censored" in additions:
        likelihood = _with_censoring(likelihood, arguments)
    likelihood = Weighted(likelihood)
    if "dispersion" not in additions:
        likelihood, scale = _scaled(likelihood, arguments["dispersion"])
        if additions - {NATURAL_RESPONSE} and scale.is_quasi:
            raise SpecError(
                "A quasi-likelihood gives only a mean and a variance, so cannot have group "
                "effects, curves or further parts. Use 'negative_binomial' or 'beta_binomial'."
            )
        return likelihood, scale
    if not any(each.formula == "dispersion" for each in likelihood.parameters):
        raise SpecError(
            f"The {likelihood.title} model has no parameter for a dispersion formula to predict. "
            "Use a family that has one, such as 'negative_binomial' or 'beta_binomial'."
        )
    return likelihood, Scale(1.0)


def _refuse_conflicts(addition: str, arguments: Mapping[str, Any]) -> None:
    rivals, message = _CONFLICTS[addition]
    if any(arguments[name] for name in rivals):
        raise SpecError(message)


def _with_floor(likelihood: Likelihood, arguments: Mapping[str, Any]) -> Likelihood:
    family = likelihood.family
    given = arguments[NATURAL_RESPONSE]
    if not family.has_trials or family.walls:
        raise SpecError(
            "natural_response is a floor under a chance, so needs family='binomial' or "
            "'beta_binomial', with a link such as logit or probit."
        )
    _refuse_conflicts(NATURAL_RESPONSE, arguments)
    is_quasi = family.quasi or (arguments["dispersion"] and len(likelihood.parameters) == 1)
    if given is True and is_quasi:
        raise SpecError(
            "A quasi-likelihood cannot estimate a natural response. Give it as a number, or use "
            "family='beta_binomial' for the extra variance."
        )
    return NaturalResponse(likelihood, None if given is True else given)


def _with_zeros(likelihood: Likelihood, arguments: Mapping[str, Any]) -> Likelihood:
    family = likelihood.family
    is_count = family.discrete and not (family.is_categorical or family.excludes_zero)
    _refuse_conflicts(ZERO, arguments)
    if arguments["zero_inflation"]:
        if not is_count:
            remedy = (
                "Use hurdle, which models every zero." if family.excludes_zero else "Leave it out."
            )
            raise SpecError(
                f"zero_inflation is for counts that can be zero anyway, not for the {family.name} "
                f"family. {remedy}"
            )
        return Inflated(likelihood)
    if family.has_trials or not (is_count or family.excludes_zero):
        remedy = (
            "Use zero_inflation."
            if family.has_trials
            else "Use 'gamma' or 'lognormal' for the positive part."
        )
        raise SpecError(
            f"A hurdle is for counts with no upper limit and for positive amounts, not for the "
            f"{family.name} family. {remedy}"
        )
    return Hurdle.of(likelihood)


def _with_censoring(likelihood: Likelihood, arguments: Mapping[str, Any]) -> Likelihood:
    if likelihood.family.discrete or not likelihood.family.takes_censoring:
        raise SpecError(
            "between() or censored is for continuous families such as 'gaussian', 'lognormal' and "
            f"'weibull', not {likelihood.family.name}."
        )
    _refuse_conflicts("censored", arguments)
    return Censored(likelihood)


def _with_effects(likelihood: Likelihood) -> Likelihood:
    family = likelihood.family
    if not family.takes_effects:
        why = "already has a parameter for extra variance"
        if family.is_categorical:
            why = "has one outcome a row, so cannot show extra variance"
        raise SpecError(
            f"observation_effects are not identified for the {family.name} family, which {why}. "
            "Use them with 'poisson', 'truncated_poisson', 'exponential' or grouped 'binomial'."
        )
    return ObservationEffects(likelihood)


def _scaled(likelihood: Likelihood, given: str | float | None) -> tuple[Likelihood, Scale]:
    known = None if isinstance(given, str) else given
    statistic = "deviance" if given == "deviance" else "Pearson"
    is_profiled = likelihood.kernel is not likelihood
    if known is not None and likelihood.has_dispersion:
        held = holding(likelihood, {DISPERSION.name: math.log(known)})
        return held, Scale(known if is_profiled else 1.0)
    if is_profiled:
        return likelihood, Scale(None, statistic, is_profiled=True)
    if not likelihood.family.quasi and given in (None, 1):
        return likelihood, Scale(1.0)
    if others := likelihood.parameters[1:]:
        raise SpecError(
            f"This model estimates its extra variance by maximum likelihood, as {others[0].name}, "
            "so dispersion would count it twice. Leave dispersion out."
        )
    return likelihood, Scale(known, statistic, is_quasi=True)


def is_built_in(likelihood: Likelihood) -> bool:
    parts = (likelihood.core.family, likelihood.family.link)
    return all(is_ours(type(part)) for part in parts)
