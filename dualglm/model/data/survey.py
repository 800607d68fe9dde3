"""The first pass over the data: which rows are complete, and what each variable holds."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from dualglm.errors import DataError, Note, SpecError, choose
from dualglm.model.data.columns import Columns
from dualglm.model.data.conditions import Matches, check_matches, equalities_in, matches_of
from dualglm.model.data.gathering import learn_across
from dualglm.model.data.response import CENSORING, Response
from dualglm.model.data.samples import SKETCHED, Sampler
from dualglm.model.data.sources import Source
from dualglm.model.design.contrasts import Coding
from dualglm.model.design.design import Design
from dualglm.model.design.variables import Sighting, Variable, keys_of, settle, sight
from dualglm.model.formula.evaluate import LOG_DOSES, column_names
from dualglm.model.formula.scope import Scope
from dualglm.model.formula.syntax import Node
from dualglm.model.formula.terms import Formula
from dualglm.model.terms.base import Lesson
from dualglm.model.terms.latent import Latent
from dualglm.model.terms.lookup import check_for_partitions, learn_terms


class Learned(NamedTuple):
    designs: dict[str, Design]
    latent: Latent
    response: Response
    notes: list[Note]
    sizes: list[int]
    """This counts each partition's complete rows."""


def learn_designs(
    source: Source, formulas: dict[str, Formula], response: Response, arguments: Mapping[str, Any]
) -> Learned:
    coding = Coding.of(arguments["contrasts"], arguments["reference"], arguments["levels"])
    drop_gaps = choose("missing", arguments["missing"], ("drop", "raise")) == "drop"
    nodes = variable_nodes(formulas)
    if response.parts == (response.node,):
        nodes.append(response.node)
    state: dict[str, Any] = {}
    if response.doses:
        state[LOG_DOSES] = [node.text for node in response.doses]
    if not source.in_memory:
        check_for_partitions(formulas.values())
        learn_across(source, [*nodes, *response.nodes], response, state)
    surveys = source.map(partial(_survey, nodes, response, state, source.in_memory, drop_gaps))
    total = sum(survey.total for survey in surveys)
    sizes = [survey.complete for survey in surveys]
    gaps = sum((Counter(survey.gaps) for survey in surveys), Counter[str]())
    notes = _dropped_rows(total, sum(sizes), gaps)
    filled = [survey for survey in surveys if survey.occurs]
    if not filled:
        raise DataError("Every row has a frequency of zero, so there is nothing to fit.")

    if not source.is_subset:
        notes += _check_equalities(source, filled, response)
    variables, remarks = settle(nodes, [survey.sightings for survey in filled], coding, state)
    notes += remarks
    for formula in formulas.values():
        compared = [*chain(*formula.terms), *(bracket.node for bracket in formula.groups)]
        _blame_gaps(source, [variables[node.text] for node in compared], total, gaps)
    labelled = variables.get(response.node.text)
    if labelled is not None and labelled.levels is not None:
        if response.family.is_ordered:
            _require_order(source, labelled, filled[0].sightings[-1], coding)
        response = response.with_labels(labelled)
    designs = {name: Design.of(formula, variables, state) for name, formula in formulas.items()}

    def scope() -> Scope:
        return source.first(lambda columns: Scope(response.occurring(columns, state), state))

    lessons = {}
    for name, formula in formulas.items():
        summed = partial(Sampler(response, name, designs[name]).total, source)
        lessons[name] = Lesson(
            variables, state, arguments, scope, formula, summed, max(sizes), name in SKETCHED
        )
    parameters = response.likelihood.parameters
    latent = learn_terms(lessons, parameters)
    for name, design in designs.items():
        terms = latent.on([each.name for each in parameters if each.formula == name])
        designs[name] = design.adding(line for term in terms for line in term.lines)
    return Learned(designs, latent, response, notes, sizes)


def _blame_gaps(source: Source, variables: list[Variable], total: int, gaps: Counter[str]) -> None:
    """Where only the dropping of rows leaves a factor one level, name the column that caused it."""
    for variable in (each for each in variables if len(each.labels) == 1):
        own = [name for name in dict.fromkeys(column_names(variable.node)) if name in source.used]
        culprits = [(name, count) for name, count in gaps.most_common() if name not in own]
        if not culprits or not own or len(source.frame[own].dropna().drop_duplicates()) < 2:
            continue
        name, count = culprits[0]
        raise DataError(
            f"{name!r} is missing in {count:,} of {total:,} rows, and "
            f"once the rows with gaps are left out, {variable.node.label!r} has only the level "
            f"{variable.labels[0]!r}. Leave {name!r} out of the model, or fill its gaps."
        )


def _require_order(source: Source, variable: Variable, seen: Sighting, coding: Coding) -> None:
    """Refuse levels that are ordered only by the alphabet or by an unordered categorical."""
    node = variable.node
    keys = keys_of(variable.node)
    is_ordered = seen.factor is not None and seen.factor.ordered
    if node.kind == "name":
        is_ordered = bool(getattr(source.frame.dtypes[node.value], "ordered", False))
    are_numbers = not any(isinstance(level, str) for level in variable.levels or ())
    has_order = is_ordered or are_numbers or coding.levels.keys() & keys
    if coding.reference.keys() & keys or not has_order:
        raise SpecError(
            f"An ordinal response needs an order, which {node.label!r} does not have. List its "
            f"levels from lowest to highest, as in levels={{{keys[-1]!r}: {variable.labels}}}, "
            "and give it no reference."
        )


def variable_nodes(formulas: dict[str, Formula]) -> list[Node]:
    return list({k: v for each in formulas.values() for k, v in each.variables.items()}.values())


@dataclass(frozen=True)
class _Survey:
    total: int
    complete: int
    gaps: dict[str, int]
    occurs: bool = False
    """This is true if any complete row has a frequency above zero."""
    sightings: list[Sighting] = field(default_factory=list)
    matches: dict[Node, Matches] = field(default_factory=dict)


def _survey(
    nodes: list[Node],
    response: Response,
    state: dict[str, Any],
    learns: bool,
    drop_gaps: bool,
    columns: Columns,
) -> _Survey:
    survey = _Survey(len(columns.frame), len(columns), dict(columns.gaps))
    if columns.gaps and not drop_gaps:
        name, count = next(iter(columns.gaps.items()))
        first = int(np.argmax(columns.frame[name].isna().to_numpy()))
        raise DataError(
            f"{name!r} is missing in {count} of {survey.total} rows, first in "
            f"{columns.frame_row(first)}. Fill the gaps, or set missing='drop' to leave such rows "
            "out."
        )
    if not len(columns):
        return survey
    once = np.broadcast_to(1.0, len(columns))
    frequencies = response.argument("frequencies", Scope(columns, state, once if learns else None))
    columns = response.occurring(columns, state)
    if not len(columns):
        return survey
    frequencies = frequencies[frequencies > 0] if np.ndim(frequencies) else once * frequencies
    scope = Scope(columns, state, frequencies if learns else None)
    for node in response.nodes:
        if node.kind != "name":
            sight(node, scope)  # So that calls such as mean(n) learn here too.
    sightings = [
        sight(node, scope, response.family.is_categorical and node == response.node)
        for node in nodes
    ]
    matches = {
        equality: compared
        for equality in equalities_in([*nodes, *response.nodes])
        if (compared := matches_of(equality, columns, scope)) is not None
    }
    return replace(survey, occurs=True, sightings=sightings, matches=matches)


def _check_equalities(source: Source, surveys: list[_Survey], response: Response) -> list[Note]:
    conditions = (node for name, node in response.arguments.items() if name in CENSORING.values())
    censoring = equalities_in(conditions)
    notes = []
    for equality in surveys[0].matches:
        partitions = [each.matches[equality] for each in surveys if equality in each.matches]
        notes += check_matches(equality, partitions, source.provenance, equality in censoring)
    return notes


def _dropped_rows(total: int, complete: int, gaps: Counter[str]) -> list[Note]:
    if not total:
        raise DataError(
            "The table is empty: it has no rows. Check the file, or the filter applied."
        )
    where = ", ".join(f"{name!r} ({count:,})" for name, count in gaps.most_common(8))
    if not complete:
        raise DataError(f"No row is complete: values are missing in {where}. Drop such a column.")
    message = f"{total - complete:,} of {total:,} rows were left out for gaps in {where}."
    return [Note("dropped_rows", message, tuple(gaps))] if gaps else []
