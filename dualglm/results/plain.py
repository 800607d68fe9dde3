"""A model in words that need no knowledge of formulas, for the first screen of a report."""

import re
from collections.abc import Collection, Iterator

from dualglm.model.families.parameter import MEAN
from dualglm.model.model import Model
from dualglm.report import numbers
from dualglm.report.text import BACKTICKED, CODE_IN_PROSE
from dualglm.results.comparisons import holds_at
from dualglm.results.labels import difference_name, effect_lines, lines_of, part_suffix
from dualglm.results.questions.settings import Inputs

_MOST_IN_A_TITLE = 4
_GLOSSES = {
    "theta": "measures extra variation in the counts: the smaller it is, the more they vary",
    "alpha": "measures extra variation in the counts: the larger it is, the more they vary",
    "rho": "is the correlation between two trials of the same row",
    "precision": "measures the spread: the larger it is, the less the shares vary",
    "shape": "is above 1 if the risk of the event rises with time, and below 1 if it falls",
    "effect_sd": "is the standard deviation of the rows' own effects",
}
"""These say what the auxiliaries are whose names would mean nothing to a colleague."""
_GLOSSES_OF_NU = {
    True: "measures the counts' spread: above 1 they vary less than a Poisson's, and below 1 more",
    False: "measures the tails: the smaller it is, the more outliers there are",
}
"""The key is whether the family is discrete."""


def without_backticks(text: str) -> str:
    return re.sub(BACKTICKED, lambda name: name[0][1:-1], text)


def title(model: Model) -> str:
    response = model.encoder.response.parts[0].label
    if limits := model.encoder.response.limit_nodes:
        response = f"a value between {limits[0].label} and {limits[1].label}"
    predictors = numbers.series(Inputs(model).predictors, _MOST_IN_A_TITLE)
    text = f"{response} in relation to {predictors}" if predictors else f"a model of {response}"
    text = without_backticks(text).replace("_", " ")
    return text[0].upper() + text[1:] if text.split()[0].islower() else text


def spoken(model: Model, name: str) -> str:
    """Return an auxiliary parameter as a table names it."""
    term = model.terms.owners.get(name)
    if term is None:
        return name.capitalize().replace("_", " ")
    return without_backticks(term.spoken(name)) + part_suffix(model, term.predictor)


def plain_names(model: Model) -> dict[str, str]:
    """Return each parameter's label, by its name."""
    labels = {name: spoken(model, name) for name in model.auxiliaries}
    for line in (line for line in lines_of(model) if not line.is_reference):
        labels[line.name] = without_backticks(line.label()) + part_suffix(model, line.parameter)
    return labels


def plain_effects(model: Model) -> dict[str, str]:
    """Return a label for each coefficient of a level, with where it holds in an interaction."""
    labels = plain_names(model)
    places = {line.name: holds_at(model, line) for line in effect_lines(model) if any(line.parts)}
    return {name: labels[name] + (f" (at {at})" if at else "") for name, at in places.items()}


def about_link_scale(model: Model, texts: Collection[str]) -> str:
    """Say what any of these that are coefficients measure, unless that is a plain difference."""
    measures = {
        difference_name(model, line.parameter): None
        for line in effect_lines(model)
        if line.name in texts and (line.parameter != MEAN or model.family.link.name != "identity")
    }
    if not measures:
        return ""
    return f" The limits are on the estimate's scale, which is that of a {' or a '.join(measures)}."


def glosses(model: Model, text: str | None = None) -> Iterator[str]:
    """Yield a sentence on each of the model's obscure parameters, or on those that a text names."""
    known = _GLOSSES | {"nu": _GLOSSES_OF_NU[model.family.discrete]}
    for name in (each.name for each in model.likelihood.parameters if each.name in known):
        if text is None or re.search(rf"\b{name}\b", text):
            yield f"Here {name} {known[name]}."


def reading_aids(model: Model) -> list[str]:
    """Return sentences for beneath a table that names the parameters as the formula does."""
    places = {
        f"{model.layout[line.parameter].parameter.prefix}{line.term.label} holds at {where}": None
        for line in effect_lines(model)
        if (where := holds_at(model, line))
    }
    interactions = f"Because of an interaction, the effect of {'; that of '.join(places)}."
    return [without_backticks(interactions), *glosses(model)] if places else [*glosses(model)]


def plainly(model: Model, text: str) -> str:
    """Put labels in place of names such as g[T.b], outside any code, and gloss what is left."""
    labels = {
        name: label
        for name, label in plain_names(model).items()
        if name in text and re.search(r"[\[`~|]", name)
    }
    if labels:
        names = "|".join(map(re.escape, sorted(labels, key=len, reverse=True)))
        pattern = rf"(?P<name>{names})|{CODE_IN_PROSE.pattern}"
        text = re.sub(pattern, lambda found: labels.get(found["name"], found[0]), text)
    return " ".join([text, *glosses(model, text)])
