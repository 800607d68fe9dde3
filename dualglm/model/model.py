"""A model with its data, as the engines take it."""

from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from dualglm import limits
from dualglm.errors import DataError, Note, SpecError
from dualglm.model.coefficients import Coefficients
from dualglm.model.data.encoder import Encoder
from dualglm.model.data.preparation import Census
from dualglm.model.data.rows import Rows
from dualglm.model.data.sources import Source
from dualglm.model.design.design import Design
from dualglm.model.families.base import Likelihood
from dualglm.model.families.parameter import MEAN, Parameter
from dualglm.model.families.traits import Traits
from dualglm.model.integration.pattern import Pattern
from dualglm.model.layout import Layout, Predictor
from dualglm.model.modifiers.zeros import ZERO
from dualglm.model.outcomes import Outcomes
from dualglm.model.priors import Priors
from dualglm.model.scale import Scale
from dualglm.model.terms.latent import Latent
from dualglm.model.terms.per_row import PerRow
from dualglm.model.terms.rows import TermRows


@dataclass(frozen=True)
class Model:
    formula: str
    scale: Scale
    given: Source
    """This is the table as the user gave it."""
    source: Source
    """This is the same table with arrays as further columns. It knows which are in use."""
    encoder: Encoder
    rows: Rows
    census: Census
    data_notes: tuple[Note, ...]
    prior_choices: Any

    @property
    def likelihood(self) -> Likelihood:
        return self.encoder.response.likelihood

    @property
    def family(self) -> Traits:
        return self.likelihood.family

    @property
    def name(self) -> str:
        title = self.likelihood.title
        for effects in self.latent.kinds_of_effects:
            title += f" and {effects}" if " with " in title else f" with {effects}"
        return title

    @property
    def latent(self) -> Latent:
        """These are the terms whose effects are shared among rows."""
        return self.encoder.latent

    @cached_property
    def row_terms(self) -> tuple[PerRow, ...]:
        """These are the terms that the likelihood integrates out by itself, a row at a time."""
        return PerRow.within(self.likelihood, self.census.n_obs)

    @property
    def terms(self) -> Latent:
        return Latent((*self.latent, *self.row_terms))

    @property
    def has_sampling_weights(self) -> bool:
        return self.encoder.response.has_sampling_weights

    @property
    def has_likelihood(self) -> bool:
        """Say whether what is maximised is the data's chance, and so gives criteria and tests."""
        return not (self.scale.is_quasi or self.has_sampling_weights)

    def refuse_sampling_weights(self, action: str, remedy: str) -> None:
        if self.has_sampling_weights:
            raise SpecError(
                "With sampling weights the model describes the population, and the sample has no "
                f"likelihood, so {action} is not possible. {remedy}"
            )

    @property
    def is_linear(self) -> bool:
        """Say whether the response is normal even with the effects integrated out."""
        return self.latent.leaves_linear(self.likelihood)

    @property
    def is_exact(self) -> bool:
        return self.latent.is_exact(self.likelihood)

    @property
    def information(self) -> str:
        return self.latent.information(self.likelihood)

    @property
    def design(self) -> Design:
        """This is the design of the mean's formula."""
        return self.encoder.codings[MEAN].design

    @cached_property
    def layout(self) -> Layout:
        def predictor(parameter: Parameter) -> Predictor:
            if parameter.formula not in self.encoder.codings:
                return Predictor(parameter, slice(0, 1), None, np.ones(1))
            coordinates = self.encoder.codings[parameter.formula].coordinates
            return Predictor(
                parameter, slice(0, coordinates.rank), parameter.formula, coordinates.level
            )

        parameters = (*self.likelihood.parameters, *self.latent.parameters.values())
        return Layout.of(map(predictor, parameters), self.latent)

    @cached_property
    def coefficients(self) -> Coefficients:
        return Coefficients.of(self.encoder, self.layout)

    @property
    def notes(self) -> tuple[Note, ...]:
        return *self.data_notes, *self.coefficients.notes

    @cached_property
    def auxiliaries(self) -> dict[str, Parameter]:
        """These are the unknown parameters that are not coefficients."""
        return {name: each.parameter for name, each in self.layout.auxiliaries.items()}

    @cached_property
    def priors(self) -> Priors:
        return Priors.of(self.prior_choices, self.coefficients, self.auxiliaries)

    @property
    def is_concave(self) -> bool:
        """Say whether the log-likelihood is known to be concave in the coefficients."""
        return self.family.concave and len(self.layout.regressions) == 1

    @property
    def takes_firth(self) -> bool:
        is_plain = self.layout.size == self.layout[MEAN].size and not self.likelihood.has_floor
        return (
            is_plain and self.family.takes_firth and not (self.scale.is_quasi or self.family.walls)
        )

    @cached_property
    def has_binary_response(self) -> bool:
        """This is false too if the folder that holds a saved fit's data has gone."""
        try:
            return not self.rows.sum(lambda block: np.sum(~np.isin(block.outcomes.y, (0, 1))))
        except DataError:
            return False

    def _refuse_degenerate(self) -> None:
        likelihood = self.likelihood
        if not (faults := list(likelihood.degeneracies(Outcomes(0.0)))):
            return
        exceptions = self.rows.sum(
            lambda block: np.array(
                [not np.all(each.rows) for each in likelihood.degeneracies(block.outcomes)], int
            )
        )
        for _, fault, remedy in compress(faults, exceptions == 0):
            raise DataError(f"{self.encoder.response.parts[0].label!r} {fault}. {remedy}")

    def check(self) -> None:
        """Refuse what these data cannot identify, and priors that name nothing."""
        self._refuse_degenerate()
        names = [each.name for each in self.likelihood.parameters]
        if ZERO in names and self.family.has_trials and not self.census.grouped:
            raise SpecError(
                "zero_inflation is not identified with one trial a row. Group the rows and give "
                "trials, or leave it out."
            )
        if self.priors.is_jeffreys and not self.takes_firth:
            raise SpecError(
                "priors='jeffreys' is for plain binomial and Poisson models, with a link whose "
                "range is unrestricted. Use priors='weak'."
            )
        mixtures = self.likelihood.mixture, self.family.as_likelihood().mixture
        if any(mixtures) and self.family.has_trials and not self.census.grouped:
            raise SpecError(
                f"The {self.likelihood.title} is not identified with ungrouped binary data: "
                "one trial a row cannot show extra variance. Group rows that share a cluster and "
                "give trials, or use the plain binomial."
            )
        for term in self.row_terms:
            term.check_weights(self.census.weighted)
        for name, owner in self.latent.owners.items():
            is_chosen = not isinstance(self.priors.auxiliaries[name], str)
            if is_chosen and not owner.structure.takes_prior(name):
                raise SpecError(
                    f"{name!r} cannot have a prior of its own: correlations among three or more "
                    "effects constrain each other, and share one LKJ(1) prior."
                )
        if self.latent.penalised.count > limits.PENALISED_EFFECTS:
            raise SpecError(
                f"The curves and ridges have {self.latent.penalised.count:,} effects in all, over "
                f"the limit of {limits.PENALISED_EFFECTS:,}. Give a smaller k, or fewer columns."
            )
        if self.rows.in_memory and not self.latent.is_penalised:
            Pattern(self.latent.terms, self._term_rows()).check_size()

    def _term_rows(self) -> dict[str, TermRows]:
        return {x.key: self.rows.collect(compact=True).term_rows[x.key] for x in self.latent}
