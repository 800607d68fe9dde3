"""New responses, from a model that says how its response is distributed."""

from typing import Any

import numpy as np
import pandas as pd

from dualglm.arrays import Floats
from dualglm.errors import SpecError
from dualglm.model.families import DispersionFamily
from dualglm.model.rows import Block
from dualglm.model.sources import InMemory
from dualglm.model.spec import Spec
from dualglm.results.rowwise import per_row
from dualglm.results.uncertainty import Uncertainty


def has_distribution(spec: Spec) -> bool:
    reweighted = spec._census.weighted and not isinstance(spec._family, DispersionFamily)
    return not (spec._is_quasi or reweighted)


def require_distribution(spec: Spec, action: str) -> None:
    """Refuse a model that does not say how its response is distributed."""
    if spec._is_quasi:
        raise SpecError(
            f"A quasi-likelihood gives only a mean and a variance, so {action} is not possible. "
            "Use 'negative_binomial', 'beta_binomial' or observation_effects=True."
        )
    if not has_distribution(spec):
        raise SpecError(
            f"These weights multiply the log-likelihood and describe no distribution, so {action} "
            "is not possible. For repeated rows use frequencies=; for time at risk, exposure=."
        )


def simulate(spec: Spec, uncertainty: Uncertainty, count: int, random: np.random.Generator) -> Any:
    """Rows × simulations; a row with a frequency appears that many times."""
    values = uncertainty.replicates(count, random, vary=False)
    names = [f"sim_{index + 1}" for index in range(count)]
    entropy = int(random.integers(2**63))

    def draw(block: Block) -> Floats:
        own = block.generator(entropy)
        eta = values.predictor_to_simulate(block)
        return values.family.sample(block.outcomes.as_column(), eta, values.auxiliary, own)

    census, source = spec._census, spec._source
    if census.n_obs == census.rows:
        return per_row(spec, draw, names)
    if not isinstance(source, InMemory):
        raise SpecError("Simulating rows with frequencies needs the data in memory.")
    repeated = spec._rows.collect().repeated()
    with np.errstate(all="ignore"):
        return pd.DataFrame(
            draw(repeated), index=source.frame.index[repeated.positions], columns=names
        )
