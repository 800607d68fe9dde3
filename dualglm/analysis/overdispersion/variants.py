"""The models that an overdispersion analysis fits: the plain one, and each remedy."""

from collections.abc import Iterator, Mapping
from typing import Any

from dualglm.errors import SpecError
from dualglm.mle.notes import can_be_overdispersed
from dualglm.model.families.traits import FAMILIES
from dualglm.model.spec import Spec, arguments_of, model_of

_AUXILIARIES = ("dispersion", "theta", "rho", "effect_sd")


def plain_spec(spec: Spec) -> Spec:
    """The same model with no allowance for extra variance."""
    name = model_of(spec).likelihood.core.family.name
    if model_of(spec).family.quasi:
        parents = (other for other, family in FAMILIES.items() if name in family.alternatives)
        name = next(parents, name)
    plain = spec
    if name != spec.family or spec.observation_effects or spec.dispersion is not None:
        family = name if name != spec.family else arguments_of(spec)["family"]
        changes = {"family": family, "observation_effects": False, "dispersion": None}
        plain = variant(spec, spec, changes)
    if not can_be_overdispersed(model_of(plain)):
        why = f"the {plain.family} family estimates its own dispersion"
        if model_of(plain).family.has_trials:
            why = "one trial a row cannot show extra variance"
        raise SpecError(
            f"Overdispersion is not defined here: {why}. It applies to counts, grouped binomial "
            "data and the exponential."
        )
    return plain


def variant(original: Spec, base: Spec, changes: dict[str, Any]) -> Spec:
    """The link stays, and a prior named for an auxiliary goes only to the model that has it."""
    priors, changes = (
        arguments_of(original)["priors"],
        {"link": model_of(base).family.link, **changes},
    )
    if not isinstance(priors, Mapping):
        return base.replace(**changes)
    others = {
        key: prior
        for key, prior in priors.items()
        if key not in _AUXILIARIES or key in base.coefficient_names
    }
    changed = base.replace(**changes, priors=others)
    own = {name: priors[name] for name in model_of(changed).auxiliaries if name in priors}
    return changed.replace(priors=others | own) if own else changed


def alternatives(plain: Spec) -> Iterator[tuple[str, dict[str, Any]]]:
    named = {
        "quasi" if FAMILIES[name].quasi else name: {"family": name}
        for name in model_of(plain).family.alternatives
    }
    yield from {"quasi": {"dispersion": "pearson"}, **named}.items()
    yield "observation_effects", {"observation_effects": True}


def spoken(name: str) -> str:
    return name.replace("_", " ")
