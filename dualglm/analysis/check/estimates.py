"""Checks of a fit's estimates, errors, limits and diagnostics, from its log-likelihood alone.

Each function returns a discrepancy, which is zero if the two things that it compares agree.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import linalg, optimize, special, stats

from dualglm.analysis.check.subject import NotApplicable, Subject
from dualglm.arrays import Floats
from dualglm.mcmc.fit import fit_mcmc

Surface = Callable[[Floats], Floats]
"""A log-likelihood, at the estimate plus each column of a matrix."""

STEP = 0.02
"""The step of a difference, in standard errors."""

SIMULATED_ROWS = 30_000
SIMULATED_RESIDUALS = 1_500
DELETED_QUANTILES = np.linspace(0.5, 0.8, 5)
"""The rows to delete are of middling influence, for which Cook's approximation is good."""


def _gradient(surface: Surface, at: Floats, axes: Floats) -> Floats:
    values = surface(at[:, None] + STEP / 10 * np.hstack([axes, -axes]))
    ahead, behind = np.split(values, 2)
    return (ahead - behind) / (STEP / 5)


def _information(surface: Surface, axes: Floats) -> Floats:
    """Return minus the Hessian along the axes, by central differences."""
    first, second = np.triu_indices(axes.shape[1])
    together = STEP * (axes[:, first] + axes[:, second])
    apart = STEP * (axes[:, first] - axes[:, second])
    upper = surface(apart) + surface(-apart) - surface(together) - surface(-together)
    information = np.zeros((axes.shape[1], axes.shape[1]))
    information[first, second] = information[second, first] = upper / (4 * STEP**2)
    return information


def _whitened(surface: Surface, axes: Floats) -> Floats:
    """Return axes of the same span, along each of which one unit is a standard error."""
    centre = surface(np.zeros((len(axes), 1)))
    for _ in range(3):  # The coordinates have any units, so find each one's scale first.
        falls = 2 * centre - surface(STEP * axes) - surface(-STEP * axes)
        usable = np.isfinite(falls) & (falls != 0)
        axes = axes * np.where(usable, STEP / np.sqrt(np.abs(falls)), 1e-3)
    return axes @ linalg.inv(linalg.cholesky(_information(surface, axes)))


def _climb(surface: Surface, start: Floats, axes: Floats) -> tuple[Floats, float]:
    """Return the highest point that can be reached along whitened axes, and its height."""
    if not axes.shape[1]:
        return start, surface(start[:, None])[0]
    result = optimize.minimize(
        lambda position: -surface((start + axes @ position)[:, None])[0],
        np.zeros(axes.shape[1]),
        jac=lambda position: -_gradient(surface, start + axes @ position, axes),
        options={"gtol": 1e-3},
    )
    return start + axes @ result.x, -result.fun


def maximum(subject: Subject) -> float:
    """Return the distance to the maximum in standard errors, as one Newton step measures it."""
    subject.require_interior()
    profiled_out = ["dispersion"] if subject.model.scale.is_profiled else []
    axes = _whitened(subject.log_likelihoods, subject.axes(without=profiled_out))
    return float(np.linalg.norm(_gradient(subject.log_likelihoods, np.zeros(len(axes)), axes)))


def _expected_surface(subject: Subject) -> Surface:
    """Return the log-likelihood's average over responses from the fit."""
    count = max(1, SIMULATED_ROWS // len(subject.block))
    rows = np.arange(len(subject.block)).repeat(count)
    if subject.model.scale.is_quasi:  # A quasi-likelihood is linear in the response.
        y = (subject.likelihood.mean(subject.etas) * subject.rows.trials)[rows]
    else:
        y = subject.simulated(count).ravel()
    block = subject.taking(rows, y=y, frequencies=subject.rows.frequencies[rows] / count)
    return partial(subject.log_likelihoods, block=block)


def standard_errors(subject: Subject) -> float:
    subject.require_interior()
    if subject.model.latent.is_penalised and not subject.model.is_linear:
        raise NotApplicable("The errors are from the penalised likelihood, not from its integral.")
    surface = (
        _expected_surface(subject)
        if subject.model.information == "expected"
        else subject.log_likelihoods
    )
    axes = subject.axes(without=subject.held)
    names = subject.coefficient_names
    if subject.model.information == "least squares":
        names = subject.mean_coefficients
        axes = axes[:, : len(names)]
    root = subject.coefficient_moves(_whitened(surface, axes))[: len(names)]
    ratios = subject.fit.se[names].to_numpy() / np.linalg.norm(root, axis=1)
    return float(np.max(np.abs(ratios - 1)))


def profile_limits(subject: Subject) -> float:
    """Hold the mean's last coefficient at each limit, and refit. The gap is in units of z."""
    subject.require_interior()
    name = subject.mean_coefficients[-1]
    axes = _whitened(subject.log_likelihoods, subject.axes(without=subject.held))
    slopes = subject.coefficient_moves(axes)[subject.coefficient_names.index(name)]
    others = axes @ linalg.null_space(slopes[None])
    top = subject.log_likelihoods(np.zeros((len(axes), 1)))[0]
    gaps = []
    for limit in subject.fit.interval(0.95, kind="profile").loc[name]:
        start = axes @ slopes * (limit - subject.fit.coef[name]) / (slopes @ slopes)
        _, height = _climb(subject.log_likelihoods, start, others)
        gaps.append(np.sqrt(2 * (top - height)) - special.ndtri(0.975))
    return float(np.max(np.abs(gaps)))


def cooks_distance(subject: Subject) -> float:
    """Return the factor by which the distance typically misses that found by deleting the row."""
    subject.require_interior()
    names = subject.mean_coefficients
    places = [subject.coefficient_names.index(name) for name in names]
    precision = linalg.inv(subject.fit.cov.loc[names, names])
    held = [*subject.held, *subject.model.latent.parameters]  # As the distance itself holds them.
    axes = _whitened(subject.log_likelihoods, subject.axes(without=held))
    distances = subject.fit.cooks_distance.to_numpy()[subject.block.positions]
    everyone = np.arange(len(distances))
    ratios = []
    for row in np.argsort(distances)[(DELETED_QUANTILES * len(distances)).astype(int)]:
        fewer = subject.taking(everyone, frequencies=subject.rows.frequencies - (everyone == row))
        step, _ = _climb(partial(subject.log_likelihoods, block=fewer), np.zeros(len(axes)), axes)
        move = subject.coefficient_moves(step)[places]
        ratios.append(distances[row] / (move @ precision @ move / len(names)))
    return float(np.exp(np.abs(np.median(np.log(ratios)))))


def quantile_residuals(subject: Subject) -> float:
    """Return Kolmogorov's statistic, times the root of the number of residuals."""
    subject.require_distribution()
    subject.require_finite_predictors()
    simulations = np.arange(SIMULATED_RESIDUALS)
    rows = subject.random.integers(len(subject.block), size=SIMULATED_RESIDUALS)
    # Rows of one simulation may share a group, so each gives only one row.
    y = subject.simulated(SIMULATED_RESIDUALS)[rows, simulations]
    exact = np.zeros(SIMULATED_RESIDUALS)
    block = subject.taking(rows, y=y, censoring=exact, reach=exact)
    residuals = subject.fit.solution.residuals.of(block, "quantile")
    return float(stats.kstest(residuals, "norm").statistic * np.sqrt(SIMULATED_RESIDUALS))


def posterior(subject: Subject) -> float:
    """Return how many posterior sds lie between a coefficient's median and its estimate."""
    subject.require_interior()
    seed = int(subject.random.integers(2**31))
    spec = subject.fit.spec.replace(priors="vague")
    sample = fit_mcmc(spec, seed=seed, chains=2, draws=300, cores=1, progress=False)
    draws = sample.draws[subject.mean_coefficients]
    gaps = (draws.median() - subject.fit.coef[draws.columns]) / draws.std()
    return float(np.max(np.abs(gaps.to_numpy())))
