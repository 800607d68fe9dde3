"""The outcomes that the priors imply, beside the data."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dualglm import limits
from dualglm.analysis.base import Report
from dualglm.arrays import Floats
from dualglm.errors import whole_number
from dualglm.mcmc.priors.choice import build_prior
from dualglm.mcmc.priors.densities import JointPrior
from dualglm.mcmc.samplers.run import plain_seed
from dualglm.mle.fitting import maximise
from dualglm.model.data.rows import Block
from dualglm.model.model import Model
from dualglm.model.outcomes import Outcomes
from dualglm.model.spec import Spec, model_of
from dualglm.report import numbers, plots
from dualglm.report.document import Document, Equations, Figure, Finding, Heading, Paragraph, Table
from dualglm.results import description as shared
from dualglm.results.figures.diagnostics import MOST_PANELS
from dualglm.results.rowwise.simulation import require_distribution
from dualglm.results.uncertainty.parameters import Parameters

_MOST_ROWS = 2_000


def _simulated(
    model: Model, prior: JointPrior, block: Block, count: int, random: np.random.Generator
) -> Floats:
    """Rows × sets. Vague priors reach past what a float holds, so predictors stop at ±30."""
    free = [
        replace(kind, bounds=(0, 1)).free(prior.auxiliaries[name].sample(random, count))
        for name, kind in model.auxiliaries.items()
    ]
    vector = np.vstack([prior.draw_coefficients(model, count, random), *np.clip(free, -60, 60)])
    values = Parameters(model.likelihood, model.layout, vector).with_new_groups(random)
    etas = values.in_range(values.etas(block))
    etas = {n: np.clip(x, -30, 30) if model.family.link.unitless else x for n, x in etas.items()}
    return model.likelihood.sample(block.outcomes.as_column(), etas, random)


def _statistics(model: Model, rows: Outcomes, y: Floats) -> dict[str, Floats]:
    """Of each column of responses."""

    def mean(values: Floats) -> Floats:
        return np.average(values, axis=0, weights=rows.frequencies)

    if labels := model.encoder.response.outcome_labels:
        return {f"share of {text}": mean(y == code) for code, text in enumerate(labels)}
    y = y / rows.as_column().trials
    found = {
        "mean": mean(y),
        "sd": np.sqrt(mean((y - mean(y)) ** 2)),
        "minimum": y.min(axis=0),
        "maximum": y.max(axis=0),
    }
    return found | (
        {"share of zeros": mean(y == 0)} if np.any(model.likelihood.is_atom(Outcomes(0.0))) else {}
    )


class PriorPredictive(Report):
    """`table` has each statistic's `observed` value, and its median and range under the priors."""

    def __init__(self, spec: Spec, draws: int, seed: int) -> None:
        self.spec, self.seed, self.fits, model = spec, seed, {}, model_of(spec)
        self._prior, block = (
            build_prior(maximise(model)),
            model.rows.thinned(model.census.rows, _MOST_ROWS),
        )
        limits.check_memory(4.0 * draws * len(block), f"{draws:,} simulations", "Ask for fewer.")
        with np.errstate(all="ignore"):
            y = _simulated(model, self._prior, block, draws, np.random.default_rng(seed))
            seen, fresh = (
                _statistics(model, block.outcomes, each) for each in (block.outcomes.y[:, None], y)
            )
        self._values = {
            name: (float(seen[name][0]), np.where(np.isnan(x), np.inf, x))
            for name, x in fresh.items()
        }
        rows = {
            name: [
                own,
                *np.quantile(values, [0.5, 0.025, 0.975], method="nearest"),
                np.mean(values < own) + np.mean(values == own) / 2,
            ]
            for name, (own, values) in self._values.items()
        }
        self.table = pd.DataFrame.from_dict(
            rows, "index", float, ["observed", "median", "lower", "upper", "share_below"]
        ).rename_axis("statistic")

    def plot(self) -> Any:
        """Each statistic's distribution under the priors, with the data's value marked."""
        return plots.new_figure(self._draw)

    def _draw(self, figure: Any) -> None:
        plots.simulated_statistics(figure, dict(list(self._values.items())[:MOST_PANELS]))

    def _verdict(self) -> Finding:
        (name, first), show = next(self.table.iterrows()), numbers.significant
        detail = (
            f"They put the {name} between {show(first.lower)} and {show(first.upper)}, and the "
            f"data's is {show(first.observed)}."
        )
        if first.upper - first.lower > 30 * (
            abs(first.observed) + self.table["observed"].get("sd", 1.0)
        ):
            return Finding(
                "The priors allow far more extreme outcomes than were seen.",
                f"{detail} That is what a vague prior means, and it matters only where the data "
                f"say little.",
            )
        if len(outside := self.table.index[(self.table["share_below"] - 0.5).abs() > 0.49]):
            return Finding(
                f"The priors make the data's {numbers.series(outside)} unlikely.",
                f"{detail} Check their centres and units.",
                True,
            )
        return Finding("The priors allow data like these.", detail)

    def _document(self) -> Document:
        model = model_of(self.spec)
        rows = [
            [name, *map(numbers.significant, row.iloc[:4])] for name, row in self.table.iterrows()
        ]
        caption = (
            f"From data sets simulated with seed {self.seed}. The presets take their centre and "
            f"scale from the data."
        )
        return Document(
            f"Prior predictive: {model.formula}",
            [
                Paragraph(shared.overview(model)),
                self._verdict(),
                Table(["", "observed", "median", "2.5%", "97.5%"], rows, caption),
                Figure(
                    "Each statistic under the priors, with the data's value marked.", self._draw
                ),
                Heading("Priors"),
                Equations(self._prior.statements),
            ],
            self.table,
            {**shared.spec_data(model), "seed": self.seed},
        )


def prior_predictive(spec: Spec, seed: Any = None, *, draws: int = 1000) -> PriorPredictive:
    """The outcomes that the priors imply for these rows, beside the data.

    Examples:
        >>> spec = dg.Spec("weight ~ group", dg.datasets.load("plants"), priors="weak")
        >>> dg.prior_predictive(spec, seed=1).table.index.tolist()
        ['mean', 'sd', 'minimum', 'maximum']
    """
    require_distribution(model_of(spec), "a prior predictive check")
    return PriorPredictive(spec, whole_number("draws", draws, 20), plain_seed(seed))
