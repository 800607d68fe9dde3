"""From a Spec's arguments to its likelihood, refusing combinations that have no meaning."""

import math
from collections.abc import Collection, Mapping
from typing import Any

from dualglm.errors import SpecError, choose
from dualglm.model.families import binomial, continuous, counts  # noqa: F401  (they register)
from dualglm.model.families.base import DispersionFamily, Family, MixtureFamily
from dualglm.model.families.effects import ObservationEffects
from dualglm.model.families.parameter import DISPERSION, MEAN
from dualglm.model.families.traits import FAMILIES, Traits
from dualglm.model.likelihoods.adapters import (
    Adapter,
    DispersionAdapter,
    EffectsAdapter,
    MixtureAdapter,
)
from dualglm.model.likelihoods.base import Likelihood
from dualglm.model.links.base import Link
from dualglm.model.links.lookup import resolve_link
from dualglm.model.scale import Estimated, Known, Quasi, Scale

_R_SPELLINGS = {"Gamma": "gamma", "inverse.gaussian": "inverse_gaussian"}


def resolve_family(family: str | type[Traits], link: str | Link | None) -> Traits:
    if not (isinstance(family, type) and issubclass(family, Traits)):
        family = FAMILIES[choose("family", _R_SPELLINGS.get(str(family), family), FAMILIES)]
    return family(resolve_link(family.default_link if link is None else link))


def adapted(family: Traits, classic: bool = True) -> Likelihood:
    if isinstance(family, Likelihood):
        return family
    if isinstance(family, ObservationEffects):
        return EffectsAdapter(family, classic)
    if isinstance(family, MixtureFamily):
        return MixtureAdapter(family, classic)
    if isinstance(family, DispersionFamily):
        return DispersionAdapter(family, classic)
    assert isinstance(family, Family)
    return Adapter(family)


def likelihood_of(arguments: Mapping[str, Any], parts: Collection[str]) -> tuple[Likelihood, Scale]:
    """`parts` names the formulas beside the mean's, and "groups" if that has group terms."""
    family = resolve_family(arguments["family"], arguments["link"])
    if arguments["observation_effects"]:
        family = _with_effects(family)
    likelihood = adapted(family, classic=not parts)
    if "groups" in parts:
        _check_takes_groups(likelihood)
    if "dispersion" not in parts:
        likelihood, scale = _scaled(likelihood, arguments["dispersion"])
        if parts and scale.is_quasi:
            raise SpecError(
                "A quasi-likelihood gives only a mean and a variance, so cannot have group effects "
                "or further parts. Use 'negative_binomial' or 'beta_binomial'."
            )
        return likelihood, scale
    if not any(each.formula == "dispersion" for each in likelihood.parameters):
        raise SpecError(
            f"The {likelihood.title} model has no parameter for a dispersion formula to predict. "
            "Use a family that has one, such as 'negative_binomial' or 'beta_binomial'."
        )
    return likelihood, Known(1.0)


def _check_takes_groups(likelihood: Likelihood) -> None:
    if sum(each.formula == MEAN for each in likelihood.parameters) > 1:
        raise SpecError(
            f"The {likelihood.title} family has several means, so takes no group effects."
        )
    if likelihood.family.walls:
        raise SpecError(
            f"Group effects are normal, so can take any value, but the {likelihood.family.link} "
            "link restricts the linear predictor's range. Use link='log', or a probability link."
        )


def _with_effects(family: Traits) -> ObservationEffects:
    if not (family.takes_effects and isinstance(family, Family)):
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
    return ObservationEffects(family.link, family)


def _scaled(likelihood: Likelihood, given: str | float | None) -> tuple[Likelihood, Scale]:
    known = None if isinstance(given, str) else given
    statistic = "deviance" if given == "deviance" else "Pearson"
    is_profiled = likelihood.kernel is not likelihood
    if known is not None and DISPERSION in likelihood.parameters:
        return likelihood.holding({DISPERSION.name: math.log(known)}), Known(
            known if is_profiled else 1.0
        )
    if is_profiled:
        return likelihood, Estimated(None, statistic)
    if not likelihood.family.quasi and given in (None, 1):
        return likelihood, Known(1.0)
    if others := likelihood.parameters[1:]:
        raise SpecError(
            f"This model estimates its extra variance by maximum likelihood, as {others[0].name}, "
            "so dispersion would count it twice. Leave dispersion out."
        )
    return likelihood, Quasi(known, statistic)


def is_built_in(likelihood: Likelihood) -> bool:
    parts = (likelihood.core.family, likelihood.family.link)
    return all(type(part).__module__.startswith("dualglm.") for part in parts)
