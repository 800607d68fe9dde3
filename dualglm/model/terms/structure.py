"""The covariance of a term's effects, as a function of a few parameters.

A level's effects are b = Λu. Each element of u is normal, with the precision Q between levels.
The scale lies in Λ, so that an sd of zero is an ordinary point.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from dualglm.arrays import Floats, Integers, Tensor
from dualglm.model.families.parameter import Parameter
from dualglm.model.ops import NUMPY, Ops
from dualglm.model.terms.axes import Axis, axis_for
from dualglm.model.terms.rows import TermRows

Values: TypeAlias = Mapping[str, Tensor]
"""Parameters by name. They may be numbers, complex numbers, arrays of draws or PyMC's symbols."""
Root: TypeAlias = list[list[Tensor]]
"""This is Λ, as a list of its rows."""

NO_LINKS = np.zeros((2, 0), int)
COMPLEX_STEP = 1e-20
"""The imaginary part of f(x + ih) is h f′(x), with no cancellation (Squire and Trapp 1998)."""


def sd_parameter(name: str) -> Parameter:
    return Parameter(name, edge=0.0, formula=None, has_units=True, symbol="sigma")


def correlation_parameter(name: str, bounds: tuple[float, float] = (-1, 1)) -> Parameter:
    return Parameter(name, is_fraction=True, formula=None, symbol="rho", bounds=bounds)


def short_of_one(size: Tensor, margin: float, ops: Ops = NUMPY) -> Tensor:
    """Keep a correlation this far from one, where Q has no inverse. Further off it is unchanged."""
    return size - margin * ops.exp((size - 1) / (2 * margin))


class Precision(NamedTuple):
    """This is Q. By default it is the identity, so that the levels are independent."""

    diagonal: Tensor = 1.0
    linked: Tensor = np.zeros(0)
    """These are the elements at the structure's `links`."""
    log_determinant: Tensor = 0.0


class Shape(NamedTuple):
    """A structure at one value of its parameters, or the slopes of something in each part."""

    root: Floats
    precision: Precision = Precision()

    def dot(self, slopes: "Shape") -> float:
        """Return the change in a quantity with these slopes, as the shape changes by `self`."""
        parts = zip(self.precision, slopes.precision, strict=True)
        in_precision = sum(np.sum(change * slope) for change, slope in parts)
        return float(np.vdot(self.root, slopes.root) + in_precision)

    def less(self, other: "Shape") -> "Shape":
        precision = Precision(*map(np.subtract, self.precision, other.precision))
        return Shape(self.root - other.root, precision)

    def complex_slope(self) -> "Shape":
        """Return the derivative, for a shape that was found at a `COMPLEX_STEP`."""
        precision = Precision(*(np.imag(part) / COMPLEX_STEP for part in self.precision))
        return Shape(np.imag(self.root) / COMPLEX_STEP, precision)


class Simpler(NamedTuple):
    """A simpler structure that `anova` tests against, by holding some parameters' free values."""

    column: int
    held: dict[str, float]


class Structure(ABC):
    """Write `root` and `precision` with `ops` and plain arithmetic: they are differentiated."""

    @property
    @abstractmethod
    def parameters(self) -> tuple[Parameter, ...]: ...

    @property
    @abstractmethod
    def sd_sizes(self) -> dict[str, float]:
        """For each sd, this is the typical move in the predictor when that sd is one."""

    @abstractmethod
    def root(self, values: Values, ops: Ops = NUMPY) -> Root:
        """Return Λ, which may be singular."""

    @property
    def links(self) -> Integers:
        """These are the pairs of levels where Q is not zero: 2 × pairs, the earlier level first."""
        return NO_LINKS

    def precision(self, values: Values, ops: Ops = NUMPY) -> Precision:
        return Precision()

    def precisions(self, values: Values) -> Precision:
        """Return Q at each of several values, with a row for each."""
        each = (dict(zip(values, x, strict=True)) for x in zip(*values.values(), strict=True))
        return Precision(*map(np.array, zip(*map(self.precision, each), strict=True)))

    @property
    def penalties(self) -> dict[str, Floats]:
        """If each sd adds to every effect's precision, this has what it adds at a value of one."""
        return {}

    def sd_growth(self, values: Values) -> Tensor:
        """Return a factor by which the sd must grow with the other parameters, to fit as well."""
        return 1.0

    def enters_precision(self, name: str) -> bool:
        """Say whether Q may depend on this parameter."""
        return True

    def reported(self, values: Values, ops: Ops = NUMPY) -> dict[str, Tensor]:
        """Return the parameters as the user sees them: NaN if they then have no meaning."""
        has_effects = sum(values[name] for name in self.sd_sizes) > 0
        others = self.undefined(set(self.sd_sizes))
        return {
            name: ops.where(has_effects, values[name], np.nan) if name in others else values[name]
            for name in (each.name for each in self.parameters)
        }

    def prior_shape(self, name: str) -> float:
        """A fraction's default prior is a beta distribution, with this as both of its shapes."""
        return 1.0

    def sd_prior(self, scale: float) -> tuple[str, tuple[float, ...]]:
        """Return the name and the parameters of an sd's default prior."""
        return "half_normal", (scale,)

    def takes_prior(self, name: str) -> bool:
        """Return whether the user may give this parameter a prior of its own."""
        return True

    def undefined(self, zeros: set[str]) -> set[str]:
        """Return the parameters that mean nothing when these sds are zero."""
        others = {each.name for each in self.parameters} - self.sd_sizes.keys()
        return others if zeros >= self.sd_sizes.keys() else set()

    def simpler(self) -> Iterator[Simpler]:
        """Yield the structures that lack one effect."""
        for column, name in enumerate(self.sd_sizes):
            yield Simpler(column, {name: -np.inf, **dict.fromkeys(self.undefined({name}), 0.0)})

    def coordinates(self, rows: TermRows, held: Mapping[str, float], unit: float) -> "Coordinates":
        """Return the coordinates in which to search. `unit` is a typical size for an effect."""
        axes = {
            each.name: axis_for(each, unit / self.sd_sizes.get(each.name, 1.0))
            for each in self.parameters
        }
        return Coordinates(self, axes, held)

    def values_of(self, free: Values, ops: Ops = NUMPY) -> dict[str, Tensor]:
        with np.errstate(over="ignore"):
            return {each.name: each.value(free[each.name], ops) for each in self.parameters}

    def roots(self, free: Values) -> Floats:
        """Return Λ at each of some free values, as one array with Λ's own two axes first."""
        zeros = np.zeros(np.shape(free[self.parameters[0].name]))
        return np.array([[each + zeros for each in row] for row in self.root(self.values_of(free))])

    def effects(self, free: Values, u: Floats) -> Floats:
        """Return Λu as levels × columns × values, from u as columns × levels × values."""
        return np.einsum("jkv,klv->ljv", self.roots(free), u)

    def shape(self, values: Values) -> Shape:
        return Shape(np.array(self.root(values)), self.precision(values))

    @property
    def are_levels_independent(self) -> bool:
        return not self.links.size

    def precision_times(self, precision: Precision, u: Floats) -> Floats:
        """Return Qu, for levels × columns."""
        return (u.T * precision.diagonal).T

    def level_variance(self, values: Values) -> Tensor:
        """Return the variance of u in a level of which nothing is known."""
        return 1.0

    def share_of_df(self, values: Values) -> float:
        """Return the fewest degrees of freedom that each level is worth."""
        return 1.0

    def between(self, values: Values, distances: Floats) -> tuple[Floats, Floats]:
        """Return the weights of an unseen level's `Anchors`, and the variance of u given them."""
        return np.zeros_like(distances), self.level_variance(values)


@dataclass(frozen=True, eq=False)
class _OneSd(Structure):
    """The root is a single sd."""

    sd_name: str

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        return sd_parameter(self.sd_name), *self.further_parameters

    @property
    def further_parameters(self) -> tuple[Parameter, ...]:
        """These are the parameters of Q."""
        return ()

    @property
    def sd_sizes(self) -> dict[str, float]:
        return {self.sd_name: 1.0}

    def root(self, values: Values, ops: Ops = NUMPY) -> Root:
        return [[values[self.sd_name]]]


class Independent(_OneSd):
    """Each level has one effect, and all share one sd."""


class Linked(_OneSd):
    """Each level has one effect, which is correlated with those of other levels."""

    @property
    @abstractmethod
    def links(self) -> Integers: ...

    @abstractmethod
    def precision(self, values: Values, ops: Ops = NUMPY) -> Precision: ...

    @abstractmethod
    def level_variance(self, values: Values) -> Tensor: ...

    def enters_precision(self, name: str) -> bool:
        return name != self.sd_name

    def share_of_df(self, values: Values) -> float:
        """The levels' mean is as well known as that of 1′Q1 independent ones of unit variance.

        Its variance is less well known than theirs, since it moves with the correlation too. In a
        series that costs a factor of (3 + ρ) / (1 + ρ), which is at most three.
        """
        diagonal, linked, _ = self.precision(values)
        mean = np.mean(diagonal) + 2 * np.sum(linked) / np.size(diagonal)
        return float(min(mean * self.level_variance(values), 1.0)) / 3

    def precision_times(self, precision: Precision, u: Floats) -> Floats:
        earlier, later = self.links
        flat = u.ravel()
        product = precision.diagonal * flat
        product += np.bincount(earlier, precision.linked * flat[later], len(u))
        product += np.bincount(later, precision.linked * flat[earlier], len(u))
        return product.reshape(u.shape)


@dataclass(frozen=True, eq=False)
class Coordinates:
    """A position has a number for each parameter that is not held, on that parameter's axis."""

    structure: Structure
    every_axis: dict[str, Axis]
    held: Mapping[str, float]
    """These are free values, and may include other terms' too."""

    @cached_property
    def axes(self) -> dict[str, Axis]:
        return {name: axis for name, axis in self.every_axis.items() if name not in self.held}

    @cached_property
    def _held_places(self) -> dict[str, float]:
        names = self.every_axis.keys() & self.held.keys()
        return {name: self.every_axis[name].place(self.held[name]) for name in names}

    def places(self, position: Floats) -> dict[str, Tensor]:
        """Return every parameter's coordinate, whether or not it is held."""
        return self._held_places | dict(zip(self.axes, position, strict=True))

    def shape(self, position: Floats) -> Shape:
        places = self.places(position).items()
        return self.structure.shape({name: self.every_axis[name].value(x) for name, x in places})

    def changes(self, position: Floats) -> list[Shape]:
        """Return the shape's derivative along each axis."""
        steps = 1j * COMPLEX_STEP * np.eye(len(position))
        return [self.shape(position + step).complex_slope() for step in steps]

    def free(self, position: Floats) -> dict[str, float]:
        return {name: self.every_axis[name].free(x) for name, x in self.places(position).items()}

    def places_of(self, free: Mapping[str, float]) -> dict[str, float]:
        """Return the coordinates of these free values, which is the inverse of `free`."""
        return {name: axis.place(free[name]) for name, axis in self.axes.items()}

    def start(self, free: Mapping[str, float], attempt: int) -> Floats:
        """Return a position off every edge: near `free` if that has all the parameters."""
        free = {**free, **self.held}
        if not free.keys() >= self.every_axis.keys():
            return np.array([axis.starts[attempt] for axis in self.axes.values()])
        places = self.places_of(free)
        return np.array([axis.off_the_edge(places[name]) for name, axis in self.axes.items()])
