"""Whether the prior decides the answer, found before sampling by probing the far likelihood."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import compress

import numpy as np
from scipy import linalg

from dualglm.arrays import Floats, Integers, Mask
from dualglm.errors import FitError, Note, listing
from dualglm.mcmc.density.posterior import Posterior
from dualglm.mcmc.priors.choice import WIDE_PRIORS
from dualglm.results.uncertainty.effects import FittedEffects
from dualglm.results.uncertainty.limit import Limit

_ROUNDING = 1e-9
_FAR_DISTANCES = (1e5, 1e6)
_LEAST_INTEGRABLE_FALL = 1.05 * np.log(10)
"""An integrable tail falls faster than 1 / distance, so by this much between those distances."""
_SAFE_IF_CONCAVE = 50
"""A concave log-likelihood that has fallen for this many standard errors cannot level off."""
_NOTABLE_VARIANCE_SHARE = 0.25


def _with_prior(posterior: Posterior, *presets: str) -> Mask:
    model = posterior.model
    return np.array([model.priors.coefficients[i] in presets for i in model.coefficients.kept])


def _kernels_along(posterior: Posterior, steps: Floats) -> tuple[float, Floats]:
    """Return the kernel's total at the mode, and after each step forwards and backwards."""
    mode = posterior.mode_parameters
    rows = posterior.model.rows
    mode = replace(
        FittedEffects(posterior.model, mode).parameters, likelihood=mode.likelihood.kernel
    )
    both = np.pad(np.column_stack([steps, -steps]), ((0, len(mode.vector) - len(steps)), (0, 0)))
    there = replace(mode, limit=Limit()).moved(both).log_densities(rows)
    return float(mode.log_densities(rows)[0]), there.reshape(2, -1)


def _divisor(posterior: Posterior) -> Floats:
    """Divide a change in the kernel by this to get one in the log posterior."""
    mode = posterior.mode_parameters
    return posterior.temperature * mode.likelihood.dispersion(mode.free_auxiliaries)


def refuse_improper(posterior: Posterior) -> None:
    model = posterior.model
    flat = _with_prior(posterior, "flat")
    if not flat.any():
        return
    separation = posterior.mle.uncertainty.centre.limit.separation
    if separation is not None:
        rows = posterior.prior.coefficients.rows
        held = separation.outside(rows / np.linalg.norm(rows, axis=1, keepdims=True))
        if np.count_nonzero(linalg.svdvals(held) > _ROUNDING if held.size else 0) < held.shape[1]:
            raise _improper(sorted(posterior.mle.noted("separation")), "the data are separated")
    if not model.is_concave:
        columns = model.coefficients.kept[flat]
        level = _levels_off(posterior, model.coefficients.from_user[:, columns])
        if level.any():
            names = [model.coefficients.names[index] for index in columns[level]]
            raise _improper(names, "the likelihood levels off")


def _levels_off(posterior: Posterior, axes: Floats) -> Mask:
    size = 1 + np.linalg.norm(posterior.mode.point.vector)
    axes = axes / np.linalg.norm(axes, axis=0) * size
    near, far = (_kernels_along(posterior, distance * axes)[1] for distance in _FAR_DISTANCES)
    with np.errstate(invalid="ignore"):
        return np.any((near - far) / _divisor(posterior) < _LEAST_INTEGRABLE_FALL, axis=0)


def _improper(names: list[str], reason: str) -> FitError:
    return FitError(
        f"A flat prior would make the posterior improper: {reason} along {listing(names)}. Use "
        "priors='weak' or 'vague'."
    )


def prior_notes(posterior: Posterior) -> Iterator[Note]:
    """Note the parameters whose posterior is decided by a default prior."""
    model = posterior.model
    names = np.array(model.coefficients.names, object)
    is_separated = np.isin(names, list(posterior.mle.noted("separation")))
    priors = compress(model.priors.coefficients, is_separated)
    if is_separated.any() and all(prior in WIDE_PRIORS for prior in priors):
        message = "The data are separated: only the prior keeps these coefficients finite."
        yield Note("separation", message, tuple(names[is_separated]))
    wide = model.coefficients.kept[_with_prior(posterior, *WIDE_PRIORS)]
    if wide.size and (loose := tuple(names[wide][_unbounded(posterior, wide, is_separated[wide])])):
        message = (
            f"The likelihood does not bound {listing(loose)} on both sides, so the posterior's "
            "mean and spread reflect how wide the vague prior happens to be. Use priors='weak', "
            "or priors of your own."
        )
        yield Note("prior_sensitive", message, loose)
    yield from group_prior_notes(posterior)


def group_prior_notes(posterior: Posterior) -> Iterator[Note]:
    """Note any term whose sds the data put far beyond their default priors."""
    model = posterior.model
    estimates = posterior.mle.auxiliary
    log_sds = posterior.prior.centring.from_model(posterior.mle.uncertainty.centre.first_free)
    for term in model.latent.redrawn:  # The others have priors with heavy tails.
        # It pulls a log sd down by (sd / scale)² / √(2 levels) standard errors. A half is too much.
        reach = (term.levels / 2) ** 0.25
        sds = [name for name in term.structure.sd_sizes if estimates[name] > 0]
        far = [
            name
            for name in sds
            if model.priors.auxiliaries[name] in ("vague", "weak")
            and np.exp(log_sds[name]) > reach * posterior.prior.auxiliaries[name].parameters[0]
        ]
        if not far:
            continue
        wider = {name: f"half_normal({estimates[name]:.2g})" for name in sds}
        message = (
            f"The data put {listing(far)} far beyond the default prior, so the posterior "
            f"understates how the {term.levels_in_words} vary, and its intervals may be too "
            f"narrow. Give a wider prior, as in priors={wider}."
        )
        names = [each.name for each in term.structure.parameters] if term.width > 1 else far
        yield Note("prior_sensitive", message, tuple(names))


def _unbounded(posterior: Posterior, columns: Integers, already: Mask) -> Mask:
    """Say where the likelihood, one prior sd away, is still high enough to add to the variance.

    Each coefficient is moved alone, and with the others following it as best they can.
    """
    coordinates = posterior.model.coefficients
    problem = posterior.mode.problem
    information = problem.evaluate(posterior.mode.point.vector, observed=False).information
    within = problem.reduce(coordinates.to_user[columns].T)
    followed = problem.expand(np.linalg.lstsq(information, within, rcond=1e-14)[0])
    safe_distance = _SAFE_IF_CONCAVE if posterior.model.is_concave else np.inf
    is_unbounded = already.copy()
    prior = posterior.prior.coefficients
    for axes in (coordinates.from_user[:, columns], followed):
        with np.errstate(all="ignore"):
            steps = axes / np.linalg.norm(prior.rows[prior.wide] @ axes, axis=0)
            reduced = problem.reduce(steps)
            distances = np.sqrt(np.sum(reduced * (information @ reduced), axis=0))
        doubtful = (distances < safe_distance) & ~is_unbounded
        if doubtful.any():
            # The far region's share of the variance grows as its density × distance³.
            leverage = 3 * np.log(np.maximum(distances[doubtful], 1))
            log_shares = _falls(posterior, steps[:, doubtful]) + leverage
            is_unbounded[doubtful] = log_shares > np.log(_NOTABLE_VARIANCE_SHARE)
    return is_unbounded


def _falls(posterior: Posterior, steps: Floats) -> Floats:
    """Return the lesser fall over each step or its reverse, in all but the wide priors."""
    here, there = _kernels_along(posterior, steps)
    if posterior.model.scale.is_profiled and not posterior.mle.fits_exactly:
        # A larger dispersion would take up much of the misfit.
        change = -posterior.mle.n_obs / 2 * np.log(there / here)
    else:
        change = (there - here) / _divisor(posterior)
    prior = posterior.prior.coefficients
    mode = posterior.mode.point.vector[:, None]
    chosen = replace(prior, rows=np.where(prior.wide[:, None], 0.0, prior.rows))
    change += [chosen.log_density(mode + step) for step in (steps, -steps)]
    return change.max(axis=0) - chosen.log_density(mode)
