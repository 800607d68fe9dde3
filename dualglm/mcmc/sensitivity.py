"""Whether the prior decides the answer: by probing the far likelihood, and by power-scaling."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from dualglm.arrays import Floats, Mask
from dualglm.errors import FitError, Note, listing
from dualglm.mcmc.libraries import array_statistics
from dualglm.mcmc.posterior import Posterior, kernel_totals
from dualglm.model.families import DispersionFamily
from dualglm.results.limit import Limit

POWER_THRESHOLD = 0.05
"""That of Kallioinen and others (2024)."""


def _with_prior(posterior: Posterior, *presets: str) -> Mask:
    priors = posterior.spec._priors.coefficients
    kept = posterior.spec._coordinates.kept
    return np.array([priors[index] in presets for index in kept])


def _kernels_along(posterior: Posterior, steps: Floats) -> tuple[float, Floats]:
    """The kernel's total at the mode, and after each step from it forwards and backwards."""
    mode = replace(posterior.mode_parameters, limit=Limit())
    moved = mode.coefficients + np.column_stack([steps, -steps])
    there = kernel_totals(
        posterior.spec, replace(mode.take(np.zeros(moved.shape[1], int)), coefficients=moved)
    )
    return float(kernel_totals(posterior.spec, posterior.mode_parameters)[0]), there.reshape(2, -1)


def refuse_improper(posterior: Posterior) -> None:
    flat = _with_prior(posterior, "flat")
    coordinates = posterior.spec._coordinates
    if not flat.any():
        return
    names = np.array(posterior.spec.coefficient_names)[coordinates.kept]
    separation = posterior.mle._optimum.separation
    if separation is not None:
        rows = posterior.prior.coefficients.rows
        held = rows / np.linalg.norm(rows, axis=1, keepdims=True) @ separation.unidentified
        if np.count_nonzero(linalg.svdvals(held) > 1e-9 if held.size else 0) < held.shape[1]:
            raise _improper(sorted(posterior.mle._noted("separation")), "the data are separated")
    if not posterior.spec._family.concave:
        axes = coordinates.from_user[:, coordinates.kept[flat]]
        axes = (
            axes
            / np.linalg.norm(axes, axis=0)
            * (1 + np.linalg.norm(posterior.mode.point.coefficients))
        )
        (_, near), (_, far) = (
            _kernels_along(posterior, distance * axes) for distance in (1e5, 1e6)
        )
        with np.errstate(invalid="ignore"):
            # An integrable tail must fall faster than 1 / distance.
            level = np.any(
                (far - near) / posterior.mode.problem.divisor > -1.05 * np.log(10), axis=0
            )
        if level.any():
            raise _improper(names[flat][level].tolist(), "the likelihood levels off")


def _improper(names: list[str], reason: str) -> FitError:
    return FitError(
        f"A flat prior would make the posterior improper: {reason} along {listing(names)}. Use "
        "priors='weak' or 'vague'."
    )


def prior_sensitivity(posterior: Posterior) -> list[Note]:
    """A note if the likelihood, one prior sd away, is still high enough to add to the variance."""
    spec, coordinates = posterior.spec, posterior.spec._coordinates
    wide = _with_prior(posterior, "vague", "bugs")
    names = np.array(spec.coefficient_names, object)[coordinates.kept[wide]]
    sensitive = np.isin(names, list(posterior.mle._noted("separation")))
    problem, point = posterior.mode.problem, posterior.mode.point
    if wide.any():
        information = problem.evaluate(
            point.coefficients, problem.held_auxiliary, observed=False
        ).information
        # Each coefficient alone, and with the others following it as best they can.
        within = problem.reduce(coordinates.to_user[coordinates.kept[wide]].T)
        followed = problem.expand(np.linalg.lstsq(information, within, rcond=1e-14)[0])
        for axes in (coordinates.from_user[:, coordinates.kept[wide]], followed):
            with np.errstate(all="ignore"):
                steps = axes / np.linalg.norm(posterior.prior.coefficients.rows @ axes, axis=0)
                reduced = problem.reduce(steps)
                distances = np.sqrt(np.sum(reduced * (information @ reduced), axis=0))
            # A concave log-likelihood cannot level off once it has begun to fall.
            doubtful = (
                np.isfinite(distances)
                & (distances < (50 if spec._family.concave else np.inf))
                & ~sensitive
            )
            if doubtful.any():
                sensitive[doubtful] = _falls(posterior, steps[:, doubtful]) + 3 * np.log(
                    np.maximum(distances[doubtful], 1)
                ) > np.log(0.25)
    if not sensitive.any():
        return []
    message = (
        f"The likelihood does not bound {listing(names[sensitive])} on both sides, so the "
        "posterior's mean and spread reflect how wide the vague prior happens to be. Use "
        "priors='weak', or priors of your own."
    )
    return [Note("prior_sensitive", message, tuple(names[sensitive]))]


def _falls(posterior: Posterior, steps: Floats) -> Floats:
    """The change in log-likelihood over each step, in whichever direction falls less."""
    here, there = _kernels_along(posterior, steps)
    spec, best = posterior.spec, there.max(axis=0)
    if (
        isinstance(spec._family, DispersionFamily)
        and spec._known_dispersion is None
        and not posterior.mle._fits_exactly
    ):
        # A larger dispersion would take up much of the misfit.
        return -posterior.mle.n_obs / 2 * np.log(best / here)
    return (best - here) / posterior.mode.problem.divisor


def power_scaling(draws: Floats, log_component: Floats, change: float = 0.01) -> Floats:
    """How far each row of draws moves when a component of the posterior is raised to a power."""
    if not np.ptp(log_component) > 0:
        return np.zeros(len(draws))
    statistics = array_statistics()
    powers = (1 / (1 + change), 1 + change)
    lower, upper = (
        np.exp(statistics.psislw((1 - power) * log_component)[0])[None] for power in powers
    )
    values = np.full(len(draws), np.nan)
    for index in np.flatnonzero(np.isfinite(draws).all(axis=1)):
        values[index] = statistics.power_scale_sense(draws[index][None], lower, upper, *powers)
    return values
