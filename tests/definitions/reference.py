"""A case's model, written out the slow way from the laws and without any of dualglm's code.

A *point* holds every parameter on a scale that has no bounds. Points may be stacked along leading
axes, and whatever belongs to the rows has them as its last axis.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from tests.definitions import laws
from tests.linked import area_covariance, lattice

GRID = np.linspace(-7, 7, 113)
GRID_WEIGHTS = special.softmax(-(GRID**2) / 2)
IMPOSSIBLE = -1e100
"""This stands for a log of zero, which a level's indicator would turn into NaN."""
COLUMNS = ["Intercept", "x", "g[T.q]", "g[T.r]"]
MAP = lattice(5)
LINKED = {"ar1(when|chain)": "chain:when", "car(place)": "place"}
"""These terms have correlated levels, which those columns make."""
THRESHOLDS = ["0|1", "1|2", "2|3"]


class Scale(NamedTuple):
    free: object
    natural: object


def scale_of(name):
    name = name.split("~")[-1]
    if name in COLUMNS + THRESHOLDS:
        return Scale(np.asarray, np.asarray)
    if name in ("rho", "cor(car(place))"):
        return Scale(special.logit, special.expit)
    if name.startswith("cor("):
        return Scale(np.arctanh, np.tanh)
    if name == "power":
        return Scale(lambda power: special.logit(power - 1), lambda free: 1 + special.expit(free))
    return Scale(np.log, np.exp)


class Mode(NamedTuple):
    """The most likely standardised effects, and the curvature of their log density there."""

    normals: np.ndarray
    information: np.ndarray
    shift: np.ndarray
    """What the effects add to each row's η."""


class Reference:
    def __init__(self, case, data):
        self.case = case
        self.data = data
        self.rows = {name: column.to_numpy() for name, column in data.items()}
        self.inverse_link = laws.INVERSE_LINKS[case.link]
        ones = np.ones(len(data))
        x, g = self.rows["x"], self.rows["g"]
        self.columns = dict(
            zip(COLUMNS, (ones, x, 1.0 * (g == "q"), 1.0 * (g == "r")), strict=True)
        )
        self.weights = self.rows["w"] if case.modifier == "weights" else ones
        self.frequencies = self.rows["times"] if case.modifier == "frequencies" else ones
        self.trials = self.rows["n"] if case.family.kind == "successes" else ones
        self.exposure = self.rows["t"] if case.modifier == "exposure" else ones
        has_offset = case.modifier in ("offset", "exposure")
        self.offset = np.log(self.rows["t"]) if has_offset else 0.0
        self.last_mode = 0.0

    def given(self, **columns):
        """Return the same model with some columns of the data changed."""
        return Reference(self.case, self.data.assign(**columns))

    @cached_property
    def mean_coefficients(self):
        if self.case.name == "ordinal":
            return THRESHOLDS + COLUMNS[1:]
        if self.case.name == "multinomial":
            return [f"{level}~{column}" for level in (1, 2) for column in COLUMNS]
        return COLUMNS

    @cached_property
    def part(self):
        """The name of the parameter that has a formula beside the mean's, if any has."""
        if self.case.modifier == "dispersion":
            return next(iter(self.case.family.truth))
        return "zero" if self.case.has_zero_part else None

    @property
    def term_prefix(self):
        return f"{self.part}~" if self.case.in_part else ""

    @cached_property
    def coefficients(self):
        of_part = [f"{self.part}~{column}" for column in COLUMNS[:2]] if self.part else []
        return self.mean_coefficients + of_part

    @cached_property
    def names(self):
        """The coefficients, then the auxiliaries."""
        names = self.coefficients + [name for name in self.case.family.truth if name != self.part]
        for grouping, columns in self.case.groupings.items():
            if grouping in LINKED:
                names += [f"{self.term_prefix}{kind}({grouping})" for kind in ("sd", "cor")]
                continue
            names += [f"{self.term_prefix}sd({column}|{grouping})" for column in columns]
            if len(columns) == 2:
                names.append(f"{self.term_prefix}cor({','.join(columns)}|{grouping})")
        return [*names, "effect_sd"] if self.case.term == "observation_effects" else names

    def places(self, names):
        return [self.names.index(name) for name in names]

    def free(self, values):
        """Return the point, or the stack of them, that has these values by name."""
        return np.stack([scale_of(name).free(np.asarray(values[name])) for name in self.names], -1)

    def value(self, point, name):
        return scale_of(name).natural(point[..., self.places([name])])

    def predictor(self, point, prefix=""):
        used = [column for column in COLUMNS if prefix + column in self.names]
        return sum(self.value(point, prefix + column) * self.columns[column] for column in used)

    def eta(self, point):
        return self.predictor(point) + self.offset

    def part_predictor(self, point, shift=0.0):
        return self.predictor(point, f"{self.part}~") + (shift if self.case.in_part else 0.0)

    def auxiliary(self, point, name, shift=0.0):
        if name == self.part:
            return scale_of(name).natural(self.part_predictor(point, shift))
        return self.value(point, name)

    def dispersion(self, point, shift=0.0):
        """The φ that multiplies the variance function, or one in a family that has none."""
        return (
            self.auxiliary(point, "dispersion", shift)
            if "dispersion" in self.case.family.truth
            else 1.0
        )

    def zero_chance(self, point, shift=0.0):
        return special.expit(self.part_predictor(point, shift))

    def conditional_law(self, point, shift=0.0):
        """Return the law of the rows that a zero part leaves, with `shift` as the effects."""
        case = self.case
        if case.name == "multinomial":
            return laws.multinomial(
                self.predictor(point, "1~") + shift, self.predictor(point, "2~")
            )
        eta = self.eta(point) + (np.zeros(np.shape(shift)) if case.in_part else shift)
        if case.name == "ordinal":
            thresholds = [self.value(point, name) for name in THRESHOLDS]
            return laws.ordinal(eta, thresholds, self.inverse_link)
        arguments = {name: self.auxiliary(point, name, shift) for name in case.family.truth}
        if "dispersion" in arguments:
            arguments["dispersion"] = arguments["dispersion"] / self.weights
        if case.family.kind == "successes":
            arguments["trials"] = self.trials
        law = case.family.law(self.inverse_link(eta), **arguments)
        needs_truncating = law.is_discrete and not case.family.is_truncated
        return laws.Truncated(law) if case.modifier == "hurdle" and needs_truncating else law

    def law(self, point, shift=0.0):
        law = self.conditional_law(point, shift)
        return (
            laws.WithZeros(law, self.zero_chance(point, shift)) if self.case.has_zero_part else law
        )

    def mean(self, point, shift=0.0):
        """Return the mean of y over its trials or, along a first axis, each level's chance."""
        law = self.law(point, shift)
        return law.chances if self.case.is_categorical else law.mean() / self.trials

    def row_logs(self, point, shift=0.0):
        """Return the log-likelihood of one occurrence of each row, given its effects."""
        law = self.law(point, shift)
        y = self.rows["y"]
        logs = law.log_density(y)
        if self.case.modifier == "censored":
            below = law.cdf(y)
            side = self.rows["censoring"]
            with np.errstate(divide="ignore"):
                logs = np.select([side < 0, side > 0], [np.log(below), np.log1p(-below)], logs)
        return logs * self.weights if self.case.weights_multiply else logs

    def levels(self, grouping):
        """Return which level of the grouping each row is in, as rows × levels."""
        keys = np.column_stack(
            [self.rows[name] for name in LINKED.get(grouping, grouping).split(":")]
        )
        codes = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
        return np.eye(codes.max() + 1)[codes]

    def effect_root(self, point):
        """Return Λ, such that the effects are Λ times standard normals.

        They are in order of grouping, then column, then level.
        """
        if self.case.term == "observation_effects":
            return self.value(point, "effect_sd")[..., None] * np.eye(len(self.data))
        if self.case.term in ("series", "areas"):
            return np.linalg.cholesky(self.linked_covariance(point))
        size = self.effect_matrix.shape[1]
        root = np.zeros((*point.shape[:-1], size, size))
        start = 0
        for grouping, columns in self.case.groupings.items():
            count = self.levels(grouping).shape[1]
            first = start + np.arange(count)
            root[..., first, first] = self.value(
                point, f"{self.term_prefix}sd(Intercept|{grouping})"
            )
            if len(columns) == 2:
                sd = self.value(point, f"{self.term_prefix}sd(x|{grouping})")
                correlation = self.value(point, f"{self.term_prefix}cor(Intercept,x|{grouping})")
                root[..., first + count, first] = sd * correlation
                root[..., first + count, first + count] = sd * np.sqrt(1 - correlation**2)
            start += count * len(columns)
        return root

    def linked_covariance(self, point):
        sd, rho = (self.value(point, name)[..., None] for name in self.names[-2:])
        if self.case.term == "areas":
            return area_covariance(MAP, sd, rho)
        chain, when = np.unique(self.data[["chain", "when"]], axis=0).T
        return sd**2 * rho ** np.abs(when[:, None] - when) * (chain[:, None] == chain)

    @cached_property
    def effect_matrix(self):
        """Z, which takes the effects to the rows."""
        if self.case.term == "areas":
            return np.eye(len(MAP))[self.rows["place"]]
        if self.case.term == "observation_effects":
            return np.eye(len(self.data))
        blocks = [
            self.levels(grouping) * self.columns[column][:, None]
            for grouping, columns in self.case.groupings.items()
            for column in columns
        ]
        return np.hstack([np.zeros((len(self.data), 0)), *blocks])

    def effect_design(self, point):
        return self.effect_matrix @ self.effect_root(point)

    def on_grid(self, point):
        """Return the shifts of η on a fine grid of new effects, which is the first axis."""
        if self.case.term == "observation_effects":
            sd = self.value(point, "effect_sd")
        elif self.case.term == "areas":  # A new area has the map's average variance.
            variances = np.diagonal(self.linked_covariance(point), axis1=-2, axis2=-1)
            sd = np.sqrt(variances.mean(axis=-1, keepdims=True))
        else:
            sd = np.linalg.norm(self.effect_design(point), axis=-1)
        return np.multiply.outer(GRID, sd)

    def averaged(self, function, point):
        """Average `function(point, shift)` over new effects."""
        if not self.case.term:
            return function(point, 0.0)
        values = function(point, self.on_grid(point))
        return np.moveaxis(values, -point.ndim - 1, -1) @ GRID_WEIGHTS

    def shift_derivatives(self, point, shift):
        """Return each row's score and observed information in η, to the fourth order."""
        step = 0.01
        moves = np.multiply.outer(step * np.arange(-2, 3), np.ones(shift.shape))
        logs = self.row_logs(point, shift + moves)
        score = np.tensordot([1, -8, 0, 8, -1], logs, 1) / (12 * step)
        return score, np.tensordot([1, -16, 30, -16, 1], logs, 1) / (12 * step**2)

    def mode(self, point):
        """Find the effects' mode by Newton's method, on dense matrices, from the last one."""
        design = self.effect_design(point)
        transposed = np.swapaxes(design, -1, -2)
        normals = np.zeros((*point.shape[:-1], design.shape[-1], 1)) + self.last_mode
        counts = self.frequencies if self.case.groupings else 1.0  # Each repeat has its own effect.
        length = np.inf
        for _ in range(200):
            shift = (design @ normals)[..., 0]
            score, weights = counts * np.array(self.shift_derivatives(point, shift))
            weights = np.abs(weights) if length > 0.05 else weights  # Far off, go only uphill.
            information = np.eye(design.shape[-1]) + transposed @ (weights[..., None] * design)
            if length < 1e-5:
                self.last_mode = normals.reshape(-1, *normals.shape[-2:])[0]
                return Mode(normals[..., 0], information, shift)
            step = np.linalg.solve(information, transposed @ score[..., None] - normals)
            length = np.abs(step).max()
            normals = normals + step / max(1.0, length)
        raise AssertionError("The reference did not find the effects' mode.")

    def group_logs_on_grid(self, point):
        """For one scalar term: each level's joint log density, at each of the grid's effects."""
        logs = np.maximum(self.row_logs(point, self.on_grid(point)), IMPOSSIBLE)
        logs = (logs * self.frequencies) @ self.levels("a")
        return (logs.T + np.log(GRID_WEIGHTS)).T

    def marginal_row_logs(self, point):
        """Return each row's log-likelihood, with any observation effect integrated out."""
        if self.case.term != "observation_effects":
            return self.row_logs(point)
        return np.log(self.averaged(lambda *at: np.exp(self.row_logs(*at)), point))

    def log_likelihood(self, point):
        if not self.case.groupings:
            return self.marginal_row_logs(point) @ self.frequencies
        if self.case.term == "intercepts":
            return special.logsumexp(self.group_logs_on_grid(point), axis=0).sum(axis=-1)
        mode = self.mode(point)  # Laplace's approximation.
        penalty = np.sum(mode.normals**2, axis=-1) + np.linalg.slogdet(mode.information)[1]
        return self.row_logs(point, mode.shift) @ self.frequencies - penalty / 2
