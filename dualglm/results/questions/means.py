"""Adjusted means: averages of predictions at each level of a factor."""

import math
from dataclasses import dataclass
from itertools import compress, product
from typing import Any

import numpy as np
import pandas as pd

from dualglm import limits
from dualglm.arrays import Floats
from dualglm.errors import SpecError, choose, warn
from dualglm.model.data.columns import Columns, invented_rows
from dualglm.model.data.rows import Block
from dualglm.model.design.design import Design, Term
from dualglm.model.design.matrix import Matrix
from dualglm.model.formula.evaluate import evaluate
from dualglm.model.outcomes import Outcomes
from dualglm.model.terms.rows import UNSEEN
from dualglm.report import numbers
from dualglm.results.meanings import is_censored, linked_quantity
from dualglm.results.questions.cells import Nest, find_nests
from dualglm.results.questions.scales import ResponseScale, about_groups, answer, averaged_once
from dualglm.results.questions.settings import Inputs, Question, as_column, one_or_many
from dualglm.results.rowwise.prediction import new_blocks, weights_of_means
from dualglm.results.uncertainty.base import SUMMARY_COLUMNS, ordered

_MOST_LEVELS = 1_000


@dataclass(frozen=True)
class LevelMeans:
    """The mean at each level, as levels × the uncertainty's values."""

    question: Question
    index: pd.Index
    values: Floats
    """On the scale of the response as the formula has it."""
    response: ResponseScale
    is_conditional: bool
    """Whether each mean is the inverse link of one linear predictor, and not an average of such."""
    basis: str
    """In words, what the means are averaged over."""
    unit: str = ""
    """These words follow a mean that is per unit of exposure."""


def level_means(
    question: Question, by: Any, average: str = "observed", only: list[Any] | None = None
) -> LevelMeans:
    """The mean at each level of `by`, or at `only` some levels of one column."""
    inputs = question.inputs
    balanced = choose("average", average, ("observed", "balanced")) == "balanced"
    names = [inputs.resolve(name, "by") for name in one_or_many(by)]
    chosen = {name: x for name, x in question.fixed.items() if isinstance(x, dict)}
    fixed = {name: x for name, x in question.fixed.items() if name not in chosen}
    levels = [only or list(chosen.get(name, {}).values()) or inputs.levels(name) for name in names]
    labels = [list(chosen.get(name, own)) for name, own in zip(names, levels, strict=True)]
    if not names or set(names) & set(fixed):
        raise SpecError(
            "by must name at least one column, and none that within names or at fixes. To choose "
            "among a column's values, give at a list of them."
        )
    if (count := math.prod(map(len, levels))) > _MOST_LEVELS:
        raise SpecError(
            f"{by!r} has {count:,} {'combinations' if names[1:] else 'distinct values'}, over the "
            f"limit of {_MOST_LEVELS:,}. Use slopes(), or predict() on a grid."
        )
    settings = [{**fixed, **dict(zip(names, cell, strict=True))} for cell in product(*levels)]
    if len(names) > 1:
        index = pd.MultiIndex.from_product(labels, names=names)
    else:
        index = pd.Index(labels[0], name=names[0])
    nests = find_nests(inputs)
    possible = [all(nest.settings(each, False) for nest in nests) for each in settings]
    if not any(possible):
        raise SpecError("These factors are nested, and no row has the levels that at gives them.")
    settings = list(compress(settings, possible))
    with np.errstate(all="ignore"):
        values = (_balanced if balanced else observed_means)(question, settings, nests)
    if np.isnan(values[:, 0]).any():
        warn(
            "Some means depend on coefficients that the data do not determine (see the fit's "
            "notes), so are NaN."
        )
    model, centre = inputs.model, question.uncertainty.centre
    response = ResponseScale.of(model)
    if centre.measure is not None and not centre.grows_with_exposure:
        response = ResponseScale(centre.measure.words, centre.measure.words)
    unit = ""
    if centre.grows_with_exposure and (node := model.encoder.response.arguments.get("exposure")):
        unit = f" per unit of {node.label.strip('()')}"
    basis = (
        ", as if no row were censored" if centre.grows_with_exposure and is_censored(model) else ""
    )
    basis += (unit and f",{unit}") + _basis(inputs, names, fixed, balanced) + about_groups(centre)
    basis = averaged_once(basis)
    is_linked = centre.averaged.keeps_inverse_link(model.likelihood)
    is_conditional = balanced and is_linked and linked_quantity(model).follows_mean
    return LevelMeans(question, index[possible], values, response, is_conditional, basis, unit)


def _basis(inputs: Inputs, by: list[str], fixed: dict[str, Any], balanced: bool) -> str:
    parts = []
    if inputs.in_words(fixed):
        parts.append(f"at {inputs.in_words(fixed)}")
    others = [name for name in inputs.predictors if name not in (*by, *fixed)]
    others += ["the offset"] if inputs.model.encoder.response.offset_nodes else []
    if free := numbers.series(others):
        is_linked = inputs.model.family.link.name != "identity"
        scale = " on the link's scale," if is_linked else ""
        how = f"with equal weights on levels{scale} and numbers at their mean, for"
        parts.append(f"{how if balanced else 'averaged over the rows and their values of'} {free}")
    return "".join(f", {part}" for part in parts)


def observed_means(
    question: Question, settings: list[dict[str, Any]], nests: list[Nest], per_exposure: bool = True
) -> Floats:
    """Direct standardisation: every row is set to the level, and the predictions are pooled."""
    encoder, uncertainty = question.inputs.model.encoder, question.uncertainty
    mixes = [[(1.0, setting)] for setting in settings]
    for nest in (nest for nest in nests if nest.levels.keys() & settings[0].keys()):
        mixes = [
            [(w * share, own | cell) for w, own in mix for share, cell in nest.settings(own, False)]
            for mix in mixes
        ]

    def total(columns: Columns, weights: Floats) -> Floats:
        """The units of exposure, then the total of the means."""
        exposure = encoder.response.argument("exposure", encoder.scope(columns))
        exposure = exposure if per_exposure and uncertainty.centre.grows_with_exposure else 1.0
        blocks = new_blocks(encoder, columns, 1)
        means = sum(uncertainty.mean_total(block, weights[block.positions]) for block in blocks)
        return np.append(np.sum(weights * exposure), means)

    def totals(columns: Columns, weights: Floats) -> Floats:
        sums = ([w * total(columns.setting(own), weights) for w, own in mix] for mix in mixes)
        return np.array(list(map(sum, sums)))

    sums = question.inputs.sum(totals)
    return uncertainty.at_values(sums[:, 1:] / sums[:, :1])


def _balanced(question: Question, settings: list[dict[str, Any]], nests: list[Nest]) -> Floats:
    """Estimated marginal means (Searle, Speed and Milliken 1980), a term at a time."""
    inputs = question.inputs
    encoder, parameters = inputs.model.encoder, question.uncertainty.values
    if encoder.knows_groups:
        encoder.latent.refuse_levels("Balanced means", "Use average='observed', or groups='new'.")
    taken = {*settings[0], *(name for nest in nests for name in nest.levels)}
    free = [name for name in inputs.predictors if name not in taken]
    levels = {name: inputs.levels(name) for name in free if name in inputs.categorical}
    typical = inputs.typical(name for name in free if name not in levels)
    crossed = [[(1 / len(each), {name: x}) for x in each] for name, each in levels.items()]

    def average(term: Term, setting: dict[str, Any], factors: list[Any]) -> Floats:
        factors = [cells for cells in factors if cells[0][1].keys() & set(inputs.in_term(term))]
        sizes = list(map(len, factors))
        count = math.prod(sizes)
        limits.check_memory(
            count * term.width, f"Balancing over {term.label!r}", "Fix some factors with at=."
        )
        grid, shares = {**typical, **setting}, np.ones(count)
        for cells, codes in zip(factors, np.indices(sizes).reshape(-1, count), strict=True):
            shares *= np.array([share for share, _ in cells])[codes]
            for name in cells[0][1]:
                grid[name] = as_column([cell[name] for _, cell in cells], codes, name)
        part = Design((term,), encoder.state)
        matrix = part.matrix(part.values(invented_rows(count, grid)), slice(None), count)
        return matrix.transposed_dot(shares)

    def row(design: Design, setting: dict[str, Any]) -> Floats:
        factors = crossed + [nest.settings(setting, True) for nest in nests]
        return np.concatenate([average(term, setting, factors) for term in design.terms])

    matrices = {
        name: coordinates.standardise(Matrix.of(np.array([row(design, s) for s in settings]).T))
        for name, (design, coordinates) in encoder.codings.items()
    }
    offsets = np.where(encoder.estimable(matrices), _mean_offsets(inputs, settings), np.nan)
    unseen = np.full(len(settings), UNSEEN)
    term_rows = {
        term.key: term.rows_from(
            [np.array([row(design, each) for each in settings]) for design in term.designs], unseen
        )
        for term in encoder.latent
    }
    rows = range(len(settings))
    typical_rows = (invented_rows(1, inputs.typical_weights | setting) for setting in settings)
    weights = np.hstack([weights_of_means(encoder, each) for each in typical_rows])
    outcomes = Outcomes(offsets * 0, weights=weights)
    block = Block(encoder.working(matrices), outcomes, offsets, rows, term_rows)
    return parameters.mean(parameters.etas(block))


def _mean_offsets(inputs: Inputs, settings: list[dict[str, Any]]) -> Floats:
    encoder = inputs.model.encoder
    if not encoder.response.offset_nodes:
        return np.zeros(len(settings))

    def totals(columns: Columns, weights: Floats) -> tuple[Floats, float]:
        scopes = [encoder.scope(columns.setting(setting)) for setting in settings]
        offsets = [
            sum(s.column(evaluate(node, s)) for node in encoder.response.offset_nodes)
            for s in scopes
        ]
        return np.array(offsets) @ weights, weights.sum()

    sums, total = inputs.sum(totals)
    return sums / total


def means_table(means: LevelMeans) -> pd.DataFrame:
    uncertainty, level = means.question.uncertainty, means.question.level
    back = means.response.back
    uncertainty.explain_errors(means.values)
    rows = uncertainty.summarise(means.values, level, uncertainty.centre.interval_scale)
    if means.response.steps:
        errors = uncertainty.summarise(back(means.values), level)[:, 1]
        rows = ordered(back(rows[:, 0]), errors, back(rows[:, 2:]))
    what = "probabilities" if uncertainty.centre.family.has_trials else means.response.means
    if (measure := uncertainty.centre.measure) is not None:
        what = f"averages of {measure.words}{means.response.taken_back}"
    table = pd.DataFrame(rows, means.index, SUMMARY_COLUMNS)
    return answer(table, f"These are {what}{means.basis}.", what + means.unit)
