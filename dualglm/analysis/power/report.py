"""The power of a planned study, as a report."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from dualglm.analysis.base import Report
from dualglm.analysis.power.designs import sizes_of
from dualglm.analysis.power.findings import USUAL_POWER, PowerFindings, Trial, supposed
from dualglm.analysis.replicates import run_replicates
from dualglm.analysis.tested import Tested
from dualglm.errors import SpecError, flag, fraction, warn, warn_of, whole_number
from dualglm.mcmc.samplers.run import plain_seed
from dualglm.mle.fit import fit_mle
from dualglm.model.spec import Spec, model_of
from dualglm.report import numbers
from dualglm.report.document import Block, Document, Figure, Finding, Paragraph, Table
from dualglm.report.progress import progress_bar
from dualglm.results import description as shared
from dualglm.results.findings import opening
from dualglm.results.rowwise.simulation import require_distribution

_WITHIN_ERROR = 2.0
_MISFITS = {
    "overdispersion": "the data are overdispersed",
    "autocorrelation": "the rows are not independent",
}


def _verdict(report: PowerFindings) -> Finding:
    table, unit = report.table, report.pilot.unit
    enough = table[table["power"] >= USUAL_POWER]
    row = enough.iloc[0] if len(enough) else table.iloc[-1]
    power = f"{row['power']:.0%}"
    if not len(enough) and power == f"{USUAL_POWER:.0%}":
        power = f"just under {power}"
    headline = f"With {row['size']:,.0f} {unit}, the power is {power}."
    detail = (
        f"That is the chance that a test of {report.tested.words} is significant at the "
        f"{numbers.percent(report.alpha)} level."
    )
    if len(table) > 1:
        which = "This is the smallest size tried that" if len(enough) else "No size tried"
        detail += f" {which} reaches {USUAL_POWER:.0%}."
    if abs(row["power"] - USUAL_POWER) < _WITHIN_ERROR * row["power_se"]:
        detail += f" This power is within Monte Carlo error of {USUAL_POWER:.0%}."
    return Finding(headline, detail, not len(enough))


def _cautions(report: PowerFindings) -> Iterator[Finding]:
    if not report.effects.keys() & set(report.tested.coefficients):
        yield Finding(
            "The effect is taken to be its estimate from these data.",
            "That estimate is uncertain, and too large if it was chosen for being significant. "
            "Plan for the smallest effect that would matter, with effects=.",
            True,
        )
    for note in report.fits["pilot"].notes:
        if note.code in _MISFITS:
            detail = (
                f"The simulated studies follow the model, and these data do not. {note.message}"
            )
            yield Finding(f"Do not rely on this power: {_MISFITS[note.code]}.", detail, True)
        elif note.code == "boundary" and not report.effects.keys() & set(note.terms):
            detail = f"{note.message} The simulation keeps it there, unless effects= sets it."
            yield Finding("An estimate is on a boundary.", detail, True)
    total = report.replicates * len(report.table)
    for reason, count in report.failures.items():
        headline = f"{count:,} of {total:,} replicates had no test, and count as finding nothing."
        yield Finding(headline, reason, True)


def _how_simulated(report: PowerFindings) -> str:
    fit, pilot = report.fits["pilot"], report.pilot
    values = {name: fit.coef[name] for name in report.tested.coefficients} | report.effects
    stated = numbers.series((f"{name} = {value:.4g}" for name, value in values.items()), 12)
    text = (
        f"At each size, {report.replicates:,} studies were simulated with seed {report.seed}, and "
        f"given the MLE's Wald test. The truth had {stated}; its other parameters were the "
        f"estimates from these data. The data's {pilot.size:,} {pilot.unit} were "
    )
    is_smaller = np.all(report.table["size"] < pilot.size)
    text += "thinned" if is_smaller else "repeated in turn"
    if pilot.grouping is None:
        nouns = dict.fromkeys(term.level_noun for term in fit.solution.model.latent.redrawn)
        text += "".join(f", within the same {noun}" for noun in nouns)
    if np.any(report.table["size"] % pilot.size):
        chosen = "those kept" if is_smaller else "any left over"
        text += f", and {chosen} were chosen to keep the mix of the predictors"
    return f"{text}."


class Power(PowerFindings, Report):
    def _document(self) -> Document:
        model = self.fits["pilot"].solution.model
        rows = [
            [f"{row.size:,}", f"{100 * row.power:.1f}", f"{100 * row.power_se:.1f}"]
            for row in self.table.itertuples()
        ]
        blocks: list[Block] = [
            _verdict(self),
            *_cautions(self),
            Table([self.pilot.unit, "power, %", "Monte Carlo error"], rows, _how_simulated(self)),
            Figure(f"The power, with a line at {USUAL_POWER:.0%}.", self.draw),
            opening(model, "Model"),
        ]
        kept = ("effects", "alpha", "replicates", "seed", "failures")
        data = {**shared.spec_data(model), "term": self.tested.name}
        data |= {name: getattr(self, name) for name in kept}
        title = f"Power to find an effect of {self.tested.words}"
        return Document(title, blocks, self.table, data, [Paragraph(shared.versions())])


def power(
    spec: Spec,
    term: str,
    *,
    effects: Mapping[str, float] | None = None,
    size: Any = None,
    replicates: int = 500,
    seed: Any = None,
    alpha: float = 0.05,
    cores: int | None = None,
    progress: bool | None = None,
) -> Power:
    """The chance that a study like this one finds a term significant, by simulation.

    The truth is the spec's MLE, with `effects` in place of the coefficients or auxiliaries that it
    names. `size` lists numbers of rows, or of groups as in {"site": [10, 20]}; the data's rows or
    groups are repeated in turn.

    Examples:
        >>> spec = dg.Spec("weight ~ group", dg.datasets.load("plants"))
        >>> effects = {"group[T.B]": -1, "group[T.C]": 0}
        >>> report = dg.power(spec, "group", effects=effects, size=[12, 48], replicates=40, seed=1)
        >>> (report.table["power"] > 0.8).tolist()
        [False, True]
    """
    model = model_of(spec)
    if not model.rows.in_memory:
        raise SpecError(
            "power refits the model many times, so needs a sample of the data in memory."
        )
    require_distribution(model, "simulating a study")
    if not isinstance(effects := {} if effects is None else effects, Mapping):
        raise SpecError(f"effects must be a dict such as {{'dose': 0.2}}, not {effects!r}.")
    tested = Tested.of(model, term, "power")
    count = whole_number("replicates", replicates, 2)
    alpha, seed = fraction("alpha", alpha), plain_seed(seed)
    cores = None if cores is None else whole_number("cores", cores, 1)
    shown = None if progress is None else flag("progress", progress)
    pilot, sizes = sizes_of(spec, size)
    fit = fit_mle(spec)
    if model.scale.known is None and fit.solution.fits_exactly and "dispersion" not in effects:
        raise SpecError(
            "The model fits these data exactly, so has no dispersion to simulate. Give one, as in "
            "effects={'dispersion': 1}."
        )
    truth = supposed(fit, effects)
    trials = {each: Trial.of(pilot.study(each), pilot, truth, tested.name) for each in sizes}
    results = {}
    with progress_bar("Simulating", count * len(sizes), shown) as advance:
        for each, trial in trials.items():
            seeds = np.random.SeedSequence([seed, each]).spawn(count)
            results[each] = run_replicates(trial.replicate, seeds, cores, advance)
    report = Power({"pilot": fit}, pilot, tested, dict(effects), results, alpha, seed)
    warn_of(note for note in fit.notes if note.code in _MISFITS)
    if report.failures:
        warn(
            f"{sum(report.failures.values()):,} replicates had no test, and count as finding "
            "nothing. The report gives the reasons."
        )
    return report
