"""What unstructured(visit | id) needs of the data, and what it stands for in each family."""

from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy import linalg

from dualglm.arrays import Floats
from dualglm.errors import DataError, SpecError
from dualglm.model.data.encoder import Encoder
from dualglm.model.data.identification import has_own_variance, is_identified_beside
from dualglm.model.data.response import Response
from dualglm.model.data.rows import Block, Rows
from dualglm.model.data.sources import Source
from dualglm.model.families.base import Etas, Likelihood
from dualglm.model.families.parameter import DISPERSION, MEAN
from dualglm.model.families.wrappers import Held
from dualglm.model.terms.latent import Latent
from dualglm.model.terms.visits import VisitNoise, Visits

_NO_VARIANCE = 1e-20
"""A visit's residuals are rounding if their mean square is under this share of the response's."""


class Remainder(Held):
    """A normal likelihood whose variance lies in a term, but for a small remainder.

    Where the term's effects are left out, the predictors hold each row's whole variance.
    """

    @classmethod
    def of(cls, base: Likelihood, noise: VisitNoise) -> "Remainder":
        return cls(base, ((DISPERSION.name, float(np.log(noise.remainder))),))

    def filled(self, etas: Etas) -> Etas:
        return {**dict(self.held), **etas}


def with_remainder(response: Response, latent: Latent) -> Response:
    """Leave the rows' variance to the term that replaces it, if there is one."""
    if (noise := latent.noise) is None:
        return response
    return replace(response, likelihood=Remainder.of(response.likelihood, noise))


def settle_visits(source: Source, encoder: Encoder, rows: Rows) -> tuple[Encoder, Rows]:
    """Check each unstructured() term. In a linear model, make it replace the rows' variance."""
    for term in (each for each in encoder.latent if isinstance(each, Visits)):
        block = rows.collect(compact=True)
        likelihood = encoder.response.likelihood
        _check_schedule(term, block)
        _check_identified(term, encoder.latent, block)
        if _replaces_noise(term, likelihood, block):
            noise = term.as_noise(_residual_variances(term, block))
            # Its sds are those of a row whose weight is one.
            size = float(np.mean(1 / block.outcomes.weights)) ** 0.5
            noise = replace(noise, sizes=(size,) * term.width)
            latent = encoder.latent.replacing(noise)
            response = with_remainder(encoder.response, latent)
            encoder = replace(encoder, response=response, latent=latent)
            rows = source.rows(encoder)
    return encoder, rows


def _check_schedule(term: Visits, block: Block) -> None:
    """Refuse two rows at one visit, and two visits that no subject has both of."""
    rows = block.term_rows[term.key]
    counts = rows.totals(block.full(block.outcomes.frequencies)).reshape(term.levels, term.width)
    visit = term.visit.node.arguments[0].label
    labels = term.visit.labels
    if len(repeats := np.argwhere(counts > 1)):
        subject, column = repeats[0]
        others = f", and {len(repeats) - 1:,} more visits are repeated" if len(repeats) > 1 else ""
        raise DataError(
            f"{term.call} takes one row for each visit, but {term.label} "
            f"{term.level_values[subject]} has {counts[subject, column]:g} at {visit} "
            f"{labels[column]}{others}. Remove duplicates, and check that no two subjects share a "
            f"label. For true replicates write (0 + {term.visit.node.text} | {term.label})."
        )
    together = counts.T @ counts
    for first, second in combinations(range(term.width), 2):
        if not together[first, second]:
            raise DataError(
                f"No level of {term.label!r} has a row at both {visit} {labels[first]} and "
                f"{labels[second]}, so nothing shows their correlation. Merge or leave out one of "
                f"those visits, or write (1 | {term.label})."
            )


def _check_identified(term: Visits, latent: Latent, block: Block) -> None:
    others = Latent(tuple(each for each in latent.on([MEAN]) if each is not term))
    if not is_identified_beside(term, others, block):
        raise DataError(
            f"The covariances of {term.call} cannot be told apart from the rest of the model. "
            f"Remove any other term or predictor that tells the levels of {term.label!r} apart, "
            "and any visit that has no more rows than coefficients of its own."
        )


def _replaces_noise(term: Visits, likelihood: Likelihood, block: Block) -> bool:
    """Say whether it does. Refuse a family whose own variance it can neither replace nor join."""
    formula = next(x.formula for x in likelihood.parameters if x.name == term.predictor)
    is_plain = likelihood.is_linear_model and formula == MEAN and "dispersion" not in block.matrices
    if is_plain and likelihood.has_dispersion:
        return True
    if not has_own_variance(str(formula), block, likelihood):
        return False
    remedy = "For counts use 'poisson', and for amounts a Gaussian model of their log"
    if formula != MEAN:
        remedy = "Keep it in the mean's formula alone"
    elif likelihood.is_linear_model:
        remedy = "Leave dispersion out, since each visit has its own variance already"
    elif likelihood.family.has_trials or likelihood.family.is_categorical:
        remedy = "One outcome a visit shows too little"
    raise SpecError(
        f"{term.call} gives every row an effect, which this model cannot tell from the rows' own "
        f"variation. {remedy}. Or write (1 | {term.label}) in its place."
    )


def _residual_variances(term: Visits, block: Block) -> Floats:
    """Return each visit's mean squared residual, by least squares and at a weight of one."""
    weights = block.full(block.outcomes.weights)
    y = block.outcomes.y - block.offset
    coefficients = linalg.lstsq(block.x.gram(weights), block.x.transposed_dot(weights * y))[0]
    z = block.term_rows[term.key].z
    variances = z @ (weights * (y - block.x.dot(coefficients)) ** 2) / z.sum(axis=1)
    for column in np.flatnonzero(variances <= _NO_VARIANCE * np.mean(weights * y**2)):
        raise DataError(
            f"The predictors fit every row at {term.visit.node.arguments[0].label} "
            f"{term.visit.labels[column]} exactly, so that visit has no variance. Leave its rows "
            "out. A baseline belongs among the predictors."
        )
    return variances
