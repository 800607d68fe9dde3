"""The base of every family, with any number of parameters."""

from dataclasses import dataclass, field, replace
from functools import cached_property

from dualglm.arrays import Floats
from dualglm.errors import SpecError, choose, listing
from dualglm.model.families.base import Etas, Likelihood
from dualglm.model.families.parameter import MEAN, MEAN_PARAMETER, Parameter
from dualglm.model.families.traits import FAMILIES, Traits
from dualglm.model.families.wrappers import Edge, holding
from dualglm.model.outcomes import Outcomes


@dataclass(frozen=True)
class Distribution(Traits, Likelihood):
    """A family with any number of parameters. A subclass with a `name` can be used by that name.

    List the parameters beside the mean in `auxiliaries`, and write `log_density`, `scores`,
    `variance`, `sample` and `tails`. Each is given `etas`, the predictors by name: the mean's is
    on the link's scale, and the others on the log scale, or the logit's for a fraction.
    Ignore the rows' weights, which are applied for you.
    """

    follows_r: bool = field(default=False, kw_only=True)
    """Whether a dispersion or theta is treated as by R's glm and glm.nb, and not fitted jointly."""

    def as_likelihood(self, follows_r: bool = False) -> Likelihood:
        predicted = [each.name for each in self.auxiliaries if each.formula == "dispersion"]
        if len(predicted) > 1:
            raise SpecError(
                f"A dispersion formula can predict one parameter of the {self.name} family, not "
                f"{listing(predicted)}. Give the others formula=None."
            )
        return replace(self, follows_r=follows_r)

    @property
    def family(self) -> Traits:
        return self

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        return MEAN_PARAMETER, *self.family.auxiliaries

    def at_edge(self, name: str) -> Likelihood:
        parameter = {each.name: each for each in self.parameters}[name]
        family = FAMILIES[choose(f"edge_family of {name}", parameter.edge_family, FAMILIES)]
        simpler = family(self.link).as_likelihood()
        left = [each.name for each in self.parameters if each.name != name]
        theirs = [each.name for each in simpler.parameters]
        if theirs != left:
            raise SpecError(
                f"At the edge of {name}, the {self.name} family keeps {listing(left)}, "
                f"but {family.name} has {listing(theirs)}. Give them the same names and meanings."
            )
        has_same_constant = type(simpler).log_constant is type(self).log_constant
        return simpler if has_same_constant else Edge(simpler, self)

    @cached_property
    def _edge(self) -> Likelihood | None:
        names = (each.name for each in self.parameters if each.edge is not None)
        return next(map(self.at_edge, names), None)

    @property
    def core(self) -> Likelihood:
        if self._edge is not None:
            return self._edge.core
        return holding(self, {each.name: 0.0 for each in self.parameters[1:]})

    def working_weights(self, rows: Outcomes, etas: Etas) -> Floats:
        # Heavy tails make the variance a poor guide to the information, and may make it infinite.
        if self.has_dispersion and self._edge is not None:
            return self._edge.working_weights(rows, etas)
        return super().working_weights(rows, etas)

    @property
    def scales_with_link(self) -> bool:
        return type(self).mean is Likelihood.mean

    def mean_slope(self, name: str, etas: Etas) -> Floats:
        if name == MEAN and type(self).mean is Likelihood.mean:
            return self.link.slope(etas[MEAN])
        return super().mean_slope(name, etas)
