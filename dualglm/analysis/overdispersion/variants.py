"""The models that an overdispersion analysis fits: the plain one, and each remedy."""

from collections.abc import Iterator
from typing import Any

from dualglm.errors import SpecError
from dualglm.mle.notes import can_be_overdispersed
from dualglm.model.families.traits import FAMILIES
from dualglm.model.likelihoods.lookup import adapted, resolve_family
from dualglm.model.spec import Spec, arguments_of, model_of


def plain_spec(spec: Spec) -> Spec:
    """The same model with no allowance for extra variance."""
    name = model_of(spec).likelihood.core.family.name
    name = "truncated_poisson" if name == "truncated_negative_binomial" else name
    if model_of(spec).family.quasi:
        parents = (other for other, family in FAMILIES.items() if name in family.alternatives)
        name = next(parents, name)
    plain = spec
    changes = {
        "observation_effects": False,
        "dispersion": None,
        "zero_inflation": None,
        "hurdle": None,
    }
    if name in FAMILIES and (name != spec.family or any(getattr(spec, key) for key in changes)):
        family = name if name != spec.family else arguments_of(spec)["family"]
        plain = (
            variant(spec, spec, {"family": family, **changes})
            if _fixes_variance(family, spec)
            else spec
        )
    if not can_be_overdispersed(model_of(plain)):
        why = f"the {plain.family} family estimates its own dispersion"
        if model_of(plain).family.has_trials or model_of(plain).family.is_categorical:
            why = "one trial a row cannot show extra variance"
        elif plain.censored:
            why = "a censored row has no residual"
        raise SpecError(
            f"Overdispersion is not defined here: {why}. It applies to counts, grouped binomial "
            "data and the exponential."
        )
    return plain


def _fixes_variance(family: Any, spec: Spec) -> bool:
    return adapted(resolve_family(family, model_of(spec).family.link)).fixes_variance


def variant(original: Spec, base: Spec, changes: dict[str, Any]) -> Spec:
    """The link stays, and a prior that is given by name goes only to a model that has the name."""
    priors, changes = original.priors, {"link": model_of(base).family.link, **changes}
    if isinstance(priors, str):
        return base.replace(**changes, priors="vague" if priors == "jeffreys" else priors)
    changed = base.replace(**changes, priors="vague")
    model = model_of(changed)
    names = ("default", *model.coefficients.names, *model.coefficients.terms, *model.auxiliaries)
    known = {"".join(name.split()) for name in names}
    return changed.replace(
        priors={key: x for key, x in priors.items() if "".join(key.split()) in known}
    )


def alternatives(plain: Spec) -> Iterator[tuple[str, dict[str, Any]]]:
    named = {
        "quasi" if FAMILIES[name].quasi else name: {"family": name}
        for name in model_of(plain).family.alternatives
    }
    named = {"quasi": {"dispersion": "pearson"}, **named}
    yield from (
        item for item in named.items() if item[0] != "quasi" or not model_of(plain).layout.groups
    )
    yield "observation_effects", {"observation_effects": True}


def spoken(name: str) -> str:
    return name.replace("_", " ")


def right_side(spec: Spec) -> str:
    """The mean's fixed terms, as a one-sided formula."""
    terms = (
        ":".join(each.node.text for each in term.variables) for term in model_of(spec).design.terms
    )
    return f"~ {' + '.join(filter(None, terms)) or 1}"
