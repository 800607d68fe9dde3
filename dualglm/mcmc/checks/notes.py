"""What a user must know of how the sampling went."""

from itertools import compress

from dualglm.errors import Note, listing
from dualglm.mcmc.samplers.diagnostics import LEAST_ESS, WORST_R_HAT, Diagnostics
from dualglm.mcmc.samplers.sampling import Sample

TROUBLE = ("divergences", "low_ess", "high_rhat")
"""The codes of the notes which say that the draws cannot be trusted."""


def sampling_notes(result: Sample, names: list[str]) -> list[Note]:
    found = (
        _repaired(result),
        _divergences(result),
        _low_ess(result.diagnostics, names),
        _high_r_hat(result.diagnostics, names),
    )
    return [note for note in found if note is not None]


def _repaired(result: Sample) -> Note | None:
    if result.runs == 1:
        return None
    options, changes = result.options, []
    if options.by_nuts:
        changes.append(f"target_accept {options.target_accept:g}")
    if options.thin > 1:
        changes.append(f"{options.thin} transitions for each draw")
    message = (
        f"The sampler was run {result.runs} times, refitting its coordinates; the run kept had "
        f"{' and '.join(changes) or 'the first settings'}."
    )
    return Note("repaired", message)


def _divergences(result: Sample) -> Note | None:
    if not result.run.divergences:
        return None
    message = (
        f"{result.run.divergences:,} of {result.options.total_draws:,} draws followed a "
        "divergence, so the tails may be missed. Use priors='weak' or a simpler model, or compare "
        "with sampler='independence'."
    )
    return Note("divergences", message)


def _low_ess(diagnostics: Diagnostics, names: list[str]) -> Note | None:
    slow = tuple(compress(names, diagnostics.ess_bulk < LEAST_ESS))
    if not slow:
        return None
    message = (
        f"The draws of {listing(slow)} are worth as few as {diagnostics.least_ess:.0f} "
        f"independent ones, where {LEAST_ESS} are needed. Raise draws."
    )
    return Note("low_ess", message, slow)


def _high_r_hat(diagnostics: Diagnostics, names: list[str]) -> Note | None:
    apart = tuple(compress(names, diagnostics.r_hat > WORST_R_HAT))
    if not apart:
        return None
    message = (
        f"R-hat reaches {diagnostics.worst_r_hat:.3f} for {listing(apart)}, above {WORST_R_HAT}. "
        "Raise draws and tune; if it stays, use priors='weak'."
    )
    return Note("high_rhat", message, apart)
