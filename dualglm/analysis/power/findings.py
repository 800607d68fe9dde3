"""Simulate studies of each size, test the term in each, and count."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import InitVar, dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from dualglm.analysis.power.designs import Pilot, Study
from dualglm.analysis.replicates import reason_of, refitted
from dualglm.analysis.tested import Tested
from dualglm.errors import DualGLMError, SpecError, listing, suggestion
from dualglm.mle.fit import MLEFit
from dualglm.model.data.rows import Block
from dualglm.model.families.base import Etas
from dualglm.model.families.parameter import MEAN
from dualglm.model.spec import Spec, model_of
from dualglm.report import charts, plots
from dualglm.results.uncertainty.limit import Limit
from dualglm.results.uncertainty.parameters import Parameters

USUAL_POWER = 0.8


def supposed(pilot: MLEFit, effects: Mapping[str, float]) -> Parameters:
    """Return the pilot's estimates, with some coefficients or auxiliaries set to other values."""
    model = pilot.solution.model
    point = pilot.solution.at_fitted_groups.centre
    coefficients = model.coefficients
    known = [*(coefficients.names[place] for place in coefficients.kept), *model.auxiliaries]
    for name, value in effects.items():
        if name not in known:
            raise SpecError(
                f"effects names {name!r}, which is not a coefficient or an auxiliary parameter of "
                f"this model. {suggestion(name, known)}"
            )
        if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
            raise SpecError(f"effects must give {name!r} a finite number, not {value!r}.")
    values = pilot.coef.copy()
    values.update(pd.Series(effects, dtype=float))
    values.iloc[coefficients.aliased] = 0.0
    likelihood = model.likelihood
    for name in (name for name in point.edges if name not in model.latent.parameters):
        own = values.index[np.equal(coefficients.parameters, name)]
        if effects.keys().isdisjoint([name, *own]):  # It stays on its edge, and has no effect.
            likelihood = likelihood.at_edge(name)
            values[own] = 0.0
    if unknown := list(values.index[~np.isfinite(values)]):
        raise SpecError(
            f"The data give no finite value to {listing(unknown)}. Set each in effects."
        )
    vector = np.r_[coefficients.from_user @ values, point.vector[coefficients.rank :, 0]]
    point = replace(point, likelihood=likelihood, vector=vector[:, None], limit=Limit())
    return _with_auxiliaries(point, effects)


def _with_auxiliaries(point: Parameters, effects: Mapping[str, float]) -> Parameters:
    given = {name: effects[name] for name in point.layout.auxiliaries if name in effects}
    with np.errstate(all="ignore"):
        for name, value in given.items():
            point = point.setting(name, point.layout[name].parameter.free(np.float64(value)))
        reached = point.auxiliaries
    for name, value in given.items():
        is_at_zero = value == 0 and name not in point.layout.latent.parameters
        if is_at_zero or not np.isclose(reached[name][0], value):
            raise SpecError(f"effects cannot set {name!r} to {value:g}. Check its range.")
    return point


@dataclass(frozen=True)
class Trial:
    """Replicates of one study."""

    spec: Spec
    block: Block
    truth: Parameters
    etas: Etas
    """These are the true predictors, without the effects that are drawn anew."""
    term: str

    @classmethod
    def of(cls, study: Study, pilot: Pilot, truth: Parameters, term: str) -> "Trial":
        # The pilot's own rows give the predictors, so a basis keeps the meaning that it had there.
        fixed = replace(truth.in_new_groups(), averages_groups=False)
        etas = fixed.etas(pilot.block.take(study.rows))
        if truth.family.walls and not np.array_equal(truth.in_range(etas)[MEAN], etas[MEAN]):
            raise SpecError(
                "These effects take the mean of some rows outside its range. Give smaller ones, or "
                "set the Intercept too."
            )
        model = model_of(study.spec)
        truth = replace(fixed, layout=replace(truth.layout, latent=model.latent), effects={})
        return cls(study.spec, model.rows.collect(), truth, etas, term)

    def replicate(self, random: np.random.Generator) -> float | str:
        """Return one simulated study's p-value, or the reason that it has none."""
        effects = self.truth.with_new_groups(random).effects
        etas = self.truth.latent.add_to(self.etas, self.block.term_rows, effects)
        with np.errstate(all="ignore"):
            y = self.truth.sample(self.block, etas, random)[:, 0]
        try:
            return refitted(self.spec, self.block, y, random).test(self.term)["p_value"]
        except DualGLMError as error:
            return reason_of(error)


@dataclass(eq=False, repr=False)
class PowerFindings:
    """`table` has a row for each size. A replicate that has no test counts as finding nothing.

    Attributes:
        failures: For each reason, how many replicates had no test.
    """

    fits: dict[str, Any]
    pilot: Pilot
    tested: Tested
    effects: dict[str, float]
    results: InitVar[Mapping[int, list[float | str]]]
    alpha: float
    seed: int

    def __post_init__(self, results: Mapping[int, list[float | str]]) -> None:
        self.replicates = max(map(len, results.values()))
        reasons = [[x for x in own if isinstance(x, str)] for own in results.values()]
        self.failures = dict(Counter(reason for own in reasons for reason in own))
        p_values = [[x for x in own if not isinstance(x, str)] for own in results.values()]
        power = np.array([np.less(own, self.alpha).sum() for own in p_values]) / self.replicates
        self.table = pd.DataFrame(
            {
                "size": list(results),
                "power": power,
                "power_se": np.sqrt(power * (1 - power) / self.replicates),
                "failed": list(map(len, reasons)),
            }
        )

    def plot(self) -> Any:
        """The power at each size."""
        return plots.new_figure(self.draw)

    def draw(self, figure: Any) -> None:
        columns = self.table[["size", "power", "power_se"]].to_numpy()
        charts.power_curve(plots.single(figure), columns, USUAL_POWER, self.pilot.unit)
