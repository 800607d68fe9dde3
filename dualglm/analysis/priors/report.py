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
from dualglm.mcmc.samplers.run import plain_seed
from dualglm.mle.fitting import maximise
from dualglm.model.data.rows import Block
from dualglm.model.model import Model
from dualglm.model.outcomes import Outcomes
from dualglm.model.spec import Spec, model_of
from dualglm.report import charts, numbers, plots
from dualglm.report.document import Document, Equations, Figure, Finding, Heading, Paragraph, Table
from dualglm.results import description as shared
from dualglm.results.figures.diagnostics import MOST_PANELS
from dualglm.results.rowwise.simulation import require_distribution
from dualglm.results.uncertainty.parameters import Parameters

_FAR_WIDER = 30
_FARTHEST_PREDICTOR = 30
"""Vague priors reach past what a float holds, so a predictor without units stops here."""


def _simulated(values: Parameters, block: Block, random: np.random.Generator) -> Floats:
    """Return new responses, as rows × sets."""
    etas = values.in_range(values.etas(block))
    if values.family.link.unitless:
        etas = {n: np.clip(x, -_FARTHEST_PREDICTOR, _FARTHEST_PREDICTOR) for n, x in etas.items()}
    return values.sample(block, etas, random)


def _statistics(model: Model, rows: Outcomes, y: Floats) -> dict[str, Floats]:
    """Describe each column of responses."""
    if labels := model.encoder.response.outcome_labels:
        return {f"share of {text}": np.mean(y == code, axis=0) for code, text in enumerate(labels)}
    y = y / rows.as_column().trials
    statistics = {
        "mean": y.mean(axis=0),
        "sd": y.std(axis=0),
        "minimum": y.min(axis=0),
        "maximum": y.max(axis=0),
    }
    if np.any(model.likelihood.is_atom(Outcomes(0.0))):
        statistics["share of zeros"] = np.mean(y == 0, axis=0)
    return statistics


def _statistics_of_all_rows(model: Model, values: Parameters, seed: int) -> dict[str, Floats]:
    """Return each statistic of the data, followed by those of the simulated sets."""

    def of_pieces(block: Block) -> list[tuple[int, dict[str, Floats]]]:
        random = block.generator(seed)
        parts = []
        for piece in block.repeated().pieces(len(values)) if len(block) else ():
            y = np.column_stack([piece.outcomes.y, _simulated(values, piece, random)])
            parts.append((len(piece), _statistics(model, piece.outcomes, y)))
        return parts

    sizes, parts = zip(*model.rows.sum(of_pieces), strict=True)
    stacked = {name: np.array([part[name] for part in parts]) for name in parts[0]}
    pooled = {name: np.average(each, axis=0, weights=sizes) for name, each in stacked.items()}
    if "sd" in pooled:
        squares = stacked["sd"] ** 2 + (stacked["mean"] - pooled["mean"]) ** 2
        pooled["sd"] = np.sqrt(np.average(squares, axis=0, weights=sizes))
        pooled["minimum"] = stacked["minimum"].min(axis=0)
        pooled["maximum"] = stacked["maximum"].max(axis=0)
    return pooled


class PriorPredictive(Report):
    """`table` has each statistic's `observed` value, and its median and range under the priors."""

    def __init__(self, spec: Spec, draws: int, seed: int) -> None:
        self.spec = spec
        self.seed = seed
        self.fits = {}
        model = model_of(spec)
        self._prior = build_prior(maximise(model))
        width = model.layout.size + model.latent.count
        limits.check_memory(4.0 * draws * width, f"{draws:,} simulations", "Ask for fewer.")
        with np.errstate(all="ignore"):
            random = np.random.default_rng(seed)
            values = self._prior.draw(model, draws, random).with_new_groups(random)
            curves = model.latent.penalised.draw(values.free_auxiliaries, random)
            values = replace(values, effects={**values.effects, **curves})
            statistics = _statistics_of_all_rows(model, values, seed)
        self._values = {
            name: (float(each[0]), np.where(np.isnan(each[1:]), np.inf, each[1:]))
            for name, each in statistics.items()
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
        charts.simulated_statistics(figure, dict(list(self._values.items())[:MOST_PANELS]))

    def _verdict(self) -> Finding:
        (name, first), show = next(self.table.iterrows()), numbers.significant
        detail = (
            f"They put the {name} between {show(first.lower)} and {show(first.upper)}, and the "
            f"data's is {show(first.observed)}."
        )
        size = abs(first.observed) + self.table["observed"].get("sd", 1.0)
        if first.upper - first.lower > _FAR_WIDER * size:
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
