"""The models that an overdispersion analysis fits: the plain one, and each remedy."""

from collections.abc import Iterator, Mapping
from typing import Any

from dualglm.errors import SpecError
from dualglm.mle.notes import can_be_overdispersed
from dualglm.model.families.base import FAMILIES
from dualglm.model.spec import Spec

_AUXILIARIES = ("dispersion", "theta", "rho", "effect_sd")


def plain_spec(spec: Spec) -> Spec:
    """The same model with no allowance for extra variance."""
    name = spec._family.plain.name
    if spec._family.quasi:
        parents = (other for other, family in FAMILIES.items() if name in family.alternatives)
        name = next(parents, name)
    plain = spec
    if name != spec.family or spec.observation_effects or spec.dispersion is not None:
        family = name if name != spec.family else spec._arguments["family"]
        changes = {"family": family, "observation_effects": False, "dispersion": None}
        plain = variant(spec, spec, changes)
    if not can_be_overdispersed(plain):
        why = f"the {plain.family} family estimates its own dispersion"
        if plain._family.has_trials:
            why = "one trial a row cannot show extra variance"
        raise SpecError(
            f"Overdispersion is not defined here: {why}. It applies to counts, grouped binomial "
            "data and the exponential."
        )
    return plain


def variant(original: Spec, base: Spec, changes: dict[str, Any]) -> Spec:
    """The link stays, and a prior named for an auxiliary goes only to the model that has it."""
    priors, changes = original._arguments["priors"], {"link": base._family.link, **changes}
    if not isinstance(priors, Mapping):
        return base.replace(**changes)
    others = {
        key: prior
        for key, prior in priors.items()
        if key not in _AUXILIARIES or key in base.coefficient_names
    }
    changed = base.replace(**changes, priors=others)
    kind = changed._sampled_auxiliary
    if kind is None or kind.name not in priors:
        return changed
    return changed.replace(priors={**others, kind.name: priors[kind.name]})


def alternatives(plain: Spec) -> Iterator[tuple[str, dict[str, Any]]]:
    named = {
        "quasi" if FAMILIES[name].quasi else name: {"family": name}
        for name in plain._family.alternatives
    }
    yield from {"quasi": {"dispersion": "pearson"}, **named}.items()
    yield "observation_effects", {"observation_effects": True}
