"""From formulas, or from a saved fit, to a model's terms."""

import pkgutil
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

from dualglm.errors import SpecError
from dualglm.model.families.parameter import Parameter
from dualglm.model.formula.terms import Formula
from dualglm.model.registry import TERMS
from dualglm.model.terms.base import Lesson, Term
from dualglm.model.terms.grouped import Grouped
from dualglm.model.terms.latent import Latent

# A term is known by its name once its class is defined, so a new file here needs no other change.
for _module in pkgutil.iter_modules([str(Path(__file__).parent)]):
    import_module(f"{__package__}.{_module.name}")


def term_inputs() -> dict[str, type[Term]]:
    """Return the further arguments of Spec, each with the kind of term that takes it."""
    return {name: kind for kind in TERMS.values() for name in kind.inputs}


def learn_terms(lessons: Mapping[str, Lesson], parameters: Sequence[Parameter]) -> Latent:
    """Each parameter that a formula predicts has its own copy of that formula's terms."""
    terms: list[Term] = []
    for name, lesson in lessons.items():
        formula = lesson.formula
        learned: list[Term] = [*Grouped.learn_all(formula.groups, lesson)]
        for function in dict.fromkeys(call.value for call in formula.calls):
            calls = [call for call in formula.calls if call.value == function]
            learned += TERMS[function].learn_together(calls, lesson)
        for parameter in (each for each in parameters if each.formula == name):
            terms += [
                replace(x, predictor=parameter.name, prefix=parameter.prefix) for x in learned
            ]
    for key, count in Counter(term.key for term in terms).items():
        if count > 1:
            raise SpecError(
                f"The model has effects for {key} twice, and cannot tell them apart. Keep one of "
                "those terms."
            )
    for name, kind in term_inputs().items():
        if lesson.inputs.get(name) is not None and kind.name not in {term.name for term in terms}:
            raise SpecError(f"{name} is for a {kind.name}() term, and the formula has none.")
    return Latent(tuple(terms))


def check_for_partitions(formulas: Collection[Formula]) -> None:
    """Groups can each be kept within a partition, and curves alone need only sums over rows."""
    calls = [call for formula in formulas for call in formula.calls]
    for call in calls:
        if not TERMS[call.value].is_penalised:
            raise SpecError(
                f"{call.text} needs the data in memory, not in partitions on Dask, because it ties "
                "rows together in a way that is no sum over partitions. Give a pandas frame, or "
                "use a group term such as (1 | g)."
            )
    if calls and any(formula.groups for formula in formulas):
        raise SpecError(
            f"{calls[0].text} beside group terms needs the data in memory, not in partitions on "
            "Dask, because every group shares its effects. Give a pandas frame, or use "
            "ordinary terms such as ns(x, df=4)."
        )


def pack_terms(latent: Latent) -> list[dict[str, Any]]:
    return [{"name": term.name, "fields": term.to_json()} for term in latent]


def unpack_terms(packed: list[dict[str, Any]], state: dict[str, Any]) -> Latent:
    for name in {each["name"] for each in packed} - TERMS.keys():
        raise SpecError(f"This fit has a {name}() term. Define its class before you load the fit.")
    return Latent(tuple(TERMS[each["name"]].from_json(each["fields"], state) for each in packed))
