"""The models that an overdispersion analysis fits: the plain one, and each remedy."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from dualglm.analysis.base import require_same_rows
from dualglm.arrays import Integers
from dualglm.errors import SpecError
from dualglm.mle.notes import can_be_overdispersed
from dualglm.model.data.rows import Block
from dualglm.model.data.sources import InMemory
from dualglm.model.design.design import Term
from dualglm.model.families.parameter import MEAN
from dualglm.model.families.traits import FAMILIES
from dualglm.model.lookup import resolve_family
from dualglm.model.spec import Spec, arguments_of, model_of
from dualglm.results.rowwise.simulation import has_distribution

_ADDITION = re.compile("_(?=groups_of_|curve_in_|series|zero_inflated|hurdle|varying_dispersion)")
_NO_EXTRA_VARIANCE = {
    "observation_effects": False,
    "dispersion": None,
    "zero_inflation": None,
    "hurdle": None,
}


def plain_spec(spec: Spec) -> Spec:
    """The same model, of the same rows, with no allowance for extra variance."""
    plain = _without_extra_variance(spec)
    _require_testable_variance(plain)
    model = model_of(spec)
    # A gap in a column of the zero part or the dispersion formula drops its row from `spec` alone.
    if model.rows.in_memory and model_of(plain).census.n_obs != model.census.n_obs:
        plain = on_rows(plain, model.rows.collect(compact=True).positions)
    require_same_rows(model, model_of(plain), "overdispersion")
    return plain


def on_rows(spec: Spec, positions: Integers) -> Spec:
    """The same model of some rows of its table, which must be in memory."""
    arrays = {
        name: value[positions]
        for name, value in arguments_of(spec).items()
        if isinstance(value, np.ndarray)
    }
    subset = InMemory(model_of(spec).given.frame.iloc[positions], is_subset=True)
    return spec.replace(data=subset, **arrays)


def _without_extra_variance(spec: Spec) -> Spec:
    name = model_of(spec).likelihood.core.family.name
    name = "truncated_poisson" if name == "truncated_negative_binomial" else name
    if model_of(spec).family.quasi:
        parents = (other for other, family in FAMILIES.items() if name in family.alternatives)
        name = next(parents, name)
    is_plain = name == spec.family and not any(getattr(spec, key) for key in _NO_EXTRA_VARIANCE)
    if is_plain or name not in FAMILIES:
        return spec
    family = name if name != spec.family else arguments_of(spec)["family"]
    if not resolve_family(family, model_of(spec).family.link).as_likelihood().fixes_variance:
        return spec
    return variant(spec, spec, {"family": family, **_NO_EXTRA_VARIANCE})


def _require_testable_variance(plain: Spec) -> None:
    model = model_of(plain)
    model.refuse_sampling_weights(
        "a test of overdispersion", "The sandwich errors allow for any extra variance already."
    )
    if _has_weighted_binary_rows(plain):
        raise SpecError(
            "Overdispersion is not defined here: each row is one success or failure, which cannot "
            "show extra variance whatever its weight. For repeated rows use frequencies=; for "
            "survey weights use sampling_weights=."
        )
    if not can_be_overdispersed(model):
        why = f"the {plain.family} family estimates its own dispersion"
        if model.family.has_trials or model.family.is_categorical:
            why = "one trial a row cannot show extra variance"
        elif model.likelihood.is_censored:
            why = "a censored row has no residual"
        raise SpecError(
            f"Overdispersion is not defined here: {why}. It applies to counts, grouped binomial "
            "data and the exponential."
        )
    if not has_distribution(model):
        raise SpecError(
            "Overdispersion cannot be judged with these weights. They multiply the log-likelihood, "
            "so every test and AIC would grow with their scale. For repeated rows use "
            "frequencies=; for time at risk, exposure=. If they are survey weights, give them "
            "as sampling_weights=, whose errors allow for any extra variance."
        )


def _has_weighted_binary_rows(spec: Spec) -> bool:
    """Whole weights on 0/1 outcomes are read as trials, all of which would seem to agree."""
    model = model_of(spec)
    response = model.encoder.response
    trials_are_given = spec.trials is not None or len(response.parts) > 1
    if not model.family.has_trials or spec.weights is None or trials_are_given:
        return False

    def mixed_rows(block: Block) -> float:
        rows = block.outcomes
        return rows.total((rows.y > 0) & (rows.y < rows.trials))

    return not model.rows.sum(mixed_rows)


def variant(original: Spec, base: Spec, changes: dict[str, Any]) -> Spec:
    """The link stays, and a prior that is given by name goes only to a model that has the name."""
    priors, changes = original.priors, {"link": model_of(base).family.link, **changes}
    if isinstance(priors, str):
        return base.replace(**changes, priors="vague" if priors == "jeffreys" else priors)
    changed = base.replace(**changes, priors="vague")
    model = model_of(changed)
    names = (
        "default",
        "intercepts",
        *model.coefficients.names,
        *model.coefficients.terms,
        *model.auxiliaries,
    )
    known = {"".join(name.split()) for name in names}
    return changed.replace(
        priors={key: x for key, x in priors.items() if "".join(key.split()) in known}
    )


def alternatives(plain: Spec) -> dict[str, dict[str, Any]]:
    """Give the name of each usual remedy, and the arguments that make it from the plain model."""
    remedies: dict[str, dict[str, Any]] = {"quasi": {"dispersion": "pearson"}}
    for name in model_of(plain).family.alternatives:
        remedies["quasi" if FAMILIES[name].quasi else name] = {"family": name}
    return remedies | {"observation_effects": {"observation_effects": True}}


def changes_between(given: Spec, wanted: Spec) -> dict[str, Any]:
    """The arguments with which `given.replace` makes the wanted model."""
    changes = {
        name: getattr(wanted, name)
        for name in ("formula", "family", *_NO_EXTRA_VARIANCE)
        if getattr(wanted, name) != getattr(given, name)
    }
    if "family" in changes and wanted.link != model_of(wanted).family.default_link:
        changes["link"] = wanted.link
    if arguments_of(wanted)["priors"] != arguments_of(given)["priors"]:
        changes["priors"] = arguments_of(wanted)["priors"]
    return changes


def spoken(name: str) -> str:
    """Return a model's name in words, with a plus before each thing that the screening added."""
    return _ADDITION.sub(" + ", name).replace("_", " ")


def _texts(terms: Iterable[Term]) -> list[tuple[str, ...]]:
    """Return the variables of each term but the intercept."""
    return [tuple(each.node.text for each in term.variables) for term in terms if term.variables]


def right_side(spec: Spec) -> str:
    """The mean's fixed terms, as a one-sided formula."""
    return f"~ {' + '.join(map(':'.join, _texts(model_of(spec).design.terms))) or 1}"


def written_terms(spec: Spec) -> list[tuple[str, ...]]:
    """Return the variables of each of the mean's terms, less the lines that belong to curves."""
    model = model_of(spec)
    of_curves = _texts(line for term in model.latent.on([MEAN]) for line in term.lines)
    return [term for term in _texts(model.design.terms) if term not in of_curves]
