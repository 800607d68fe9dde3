"""Sampling weights: recognising them, and learning the mean by which they are divided."""

from functools import partial
from typing import Any

import numpy as np

from dualglm.arrays import Floats
from dualglm.errors import Note, SpecError
from dualglm.model.data.columns import Columns
from dualglm.model.data.response import MEAN_SAMPLING_WEIGHT, Response
from dualglm.model.data.sources import Source
from dualglm.model.families.base import fractional
from dualglm.model.formula.scope import Scope
from dualglm.model.outcomes import Outcomes
from dualglm.model.terms.latent import Latent

_TAKEN_AS_SAMPLING = Note(
    "sampling_weights",
    "Fractional weights on a 0/1 response are taken as sampling weights, so their scale changes "
    "nothing. To have them multiply the log-likelihood instead, give trials=1.",
)
_LEFT_AS_WEIGHTS = Note(
    "weights",
    "These fractional weights multiply the log-likelihood, so the errors depend on their scale. If "
    "they are a survey's, give them as sampling_weights, drop the effects, and use "
    "fit.robust(cluster=...).",
)


def learn_sampling(
    source: Source, response: Response, state: dict[str, Any], terms: Latent
) -> tuple[Response, list[Note]]:
    """Return the response with any sampling weights, and put their mean in the state.

    Weights that look like a survey's are taken as such wherever sampling_weights would be accepted.
    """
    notes = []
    if _has_fractional_weights_on_binary_rows(source, response, state):
        try:
            terms.check_sampling_weights()
        except SpecError:
            return response, [_LEFT_AS_WEIGHTS]
        response = response.with_weights_as_sampling()
        notes.append(_TAKEN_AS_SAMPLING)
    if response.has_sampling_weights:
        terms.check_sampling_weights()
        total, count = source.sum(partial(_totals, response, state))
        state[MEAN_SAMPLING_WEIGHT] = float(total / count) if count else 1.0
    return response, notes


def _outcomes(response: Response, state: dict[str, Any], columns: Columns) -> Outcomes:
    return response.outcomes(Scope(response.occurring(columns, state), state))


def _totals(response: Response, state: dict[str, Any], columns: Columns) -> Floats:
    rows = _outcomes(response, state, columns)
    counts = rows.mass > 0
    return np.array([rows.total(counts), rows.total(counts / np.where(counts, rows.sampling, 1.0))])


def _has_fractional_weights_on_binary_rows(
    source: Source, response: Response, state: dict[str, Any]
) -> bool:
    """Such weights cannot count trials or repeats, and are almost always a survey's."""
    given = response.arguments
    is_weighted = "weights" in given and not given.keys() & {"trials", "sampling_weights"}
    if not (response.family.has_trials and is_weighted and len(response.parts) == 1):
        return False

    def counts(columns: Columns) -> Floats:
        rows = _outcomes(response, state, columns)
        is_share = (rows.y > 0) & (rows.y < rows.trials)
        return np.array([np.count_nonzero(fractional(rows.weights)), np.count_nonzero(is_share)])

    fractions, shares = source.sum(counts)
    return bool(fractions and not shares)
