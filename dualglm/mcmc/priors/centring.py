"""The default priors of correlated effects, and the sampler, work on centred columns.

With a slope on a calendar year, the intercept's effect is that of year zero. A prior on its sd
would then depend on where the years are counted from. On centred columns it does not.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from dualglm.model.model import Model
from dualglm.model.terms.base import Term
from dualglm.model.terms.latent import Latent
from dualglm.model.terms.stand_in import StandIn
from dualglm.model.terms.structure import Coordinates
from dualglm.results.uncertainty.parameters import Parameters

SCALED_PRIORS = ("vague", "weak", "flat")
"""Under these presets an sd's prior is scaled to the data."""


@dataclass(frozen=True)
class Centring:
    latent: Latent
    """These are all the model's terms, in the parameters on which their priors are set."""
    restated: tuple[Coordinates, ...]
    """These tie each term whose parameters are not the model's to those that are."""
    names: frozenset[str]
    """These are the parameters of those terms that have a default prior."""

    @classmethod
    def of(cls, model: Model) -> "Centring":
        priors = model.priors.auxiliaries
        named = {name for name, prior in priors.items() if prior not in SCALED_PRIORS}
        latent = model.latent
        restated = []
        for term in model.latent:
            if centred := _centred(model, term, named):
                latent = latent.replacing(StandIn.of(term, centred.structure, term.level_values))
                restated.append(centred)
        names = {name for each in restated for name in each.axes}
        return cls(latent, tuple(restated), frozenset(names - named))

    def from_model(self, free: Mapping[str, float]) -> dict[str, float]:
        """Turn the model's free values into those on centred columns, for terms that have all."""
        free = dict(free)
        for each in self.restated:
            if free.keys() >= each.axes.keys():
                places = each.places_of(free)
                free |= {name: axis.free(places[name]) for name, axis in each.axes.items()}
        return free

    def to_model(self, free: Mapping[str, float]) -> dict[str, float]:
        """Turn free values on centred columns into the model's, which give the same covariance."""
        free = dict(free)
        for each in self.restated:
            places = [axis.place(free[name]) for name, axis in each.axes.items()]
            free |= each.free(np.array(places))
        return free

    def model_values(self, model: Model, values: Parameters) -> Parameters:
        """Return the same draws in the model's own parameters."""
        places = {name: model.layout[name].span.start for x in self.restated for name in x.axes}
        vectors = values.vector.copy()
        for vector in vectors.T if places else ():
            free = self.to_model({name: vector[place] for name, place in places.items()})
            vector[list(places.values())] = [free[name] for name in places]
        return replace(values, layout=model.layout, vector=vectors)


def _centred(model: Model, term: Term, named: set[str]) -> Coordinates | None:
    """Return coordinates on centred columns, if those differ. Named parameters keep their sense."""
    if named.intersection(list(term.structure.sd_sizes)[:1]):
        return None  # A prior on the intercept's sd is a statement about the user's own origin.
    rows, counts = model.rows.stand_in(term.key)
    weighted = replace(rows, z=rows.z * np.sqrt(counts))
    coordinates = term.structure.coordinates(weighted, dict.fromkeys(named, 0.0), unit=1.0)
    return None if coordinates.structure is term.structure else replace(coordinates, held={})
