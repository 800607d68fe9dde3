"""Families and links as a user would write them. Saved fixtures name them, so keep their names."""

from dataclasses import dataclass

import numpy as np
from scipy import special

import dualglm as dg
from dualglm.families import NUMPY, DispersionFamily, Family


class OwnGeometric(Family):
    """The negative binomial with theta = 1."""

    name = "own_geometric"
    discrete = True

    def log_kernel(self, rows, eta, auxiliary, ops):
        mean = self.link.mean(eta, ops)
        return ops.times(rows.y, ops.log(mean)) - (rows.y + 1) * ops.log1p(mean)

    def log_constant(self, rows, ops):
        return 0.0

    def score_and_information(self, rows, eta, auxiliary):
        slope, variance = self.link.slope(eta), self.variance(rows, eta, auxiliary)
        return (rows.y - self.link.mean(eta)) * slope / variance, slope**2 / variance

    def variance(self, rows, eta, auxiliary):
        return self.link.mean(eta) * (1 + self.link.mean(eta))

    def sample(self, rows, eta, auxiliary, random):
        return random.geometric(1 / (1 + self.link.mean(eta))) - 1.0

    def tails(self, rows, eta, auxiliary):
        failure = 1 / (1 + 1 / self.link.mean(eta))
        return 1 - failure**rows.y, failure ** (rows.y + 1)


class OwnLogNormal(DispersionFamily):
    """log y is normal about log μ, so every result is that of least squares on log y."""

    name = "own_lognormal"

    def log_kernel(self, rows, eta, auxiliary, ops):
        return -((ops.log(rows.y) - self.link.log_mean(eta, ops)) ** 2) / 2

    def log_constant(self, rows, ops):
        return -ops.log(rows.y) - np.log(2 * np.pi) / 2

    def score_and_information(self, rows, eta, auxiliary):
        slope = self.link.log_mean_slope(eta) + np.zeros_like(eta)
        return (np.log(rows.y) - self.link.log_mean(eta)) * slope, slope**2

    def variance(self, rows, eta, auxiliary):
        return self.link.mean(eta) ** 2

    def sample(self, rows, eta, auxiliary, random):
        return random.lognormal(self.link.log_mean(eta), np.sqrt(auxiliary / rows.weights))

    def tails(self, rows, eta, auxiliary):
        z = (np.log(rows.y) - self.link.log_mean(eta)) * np.sqrt(rows.weights / auxiliary)
        return special.ndtr(z), special.ndtr(-z)


@dataclass
class ScaledLog(dg.links.Link):
    """η = log(μ) / k. As a plain dataclass it has no hash."""

    k: float = 1.0
    name = "scaled_log"
    mean_range = (0.0, np.inf)

    def predictor(self, mean):
        return np.log(mean) / self.k

    def mean(self, eta, ops=NUMPY):
        return ops.exp(self.k * eta)

    def slope(self, eta):
        return self.k * np.exp(self.k * eta)
