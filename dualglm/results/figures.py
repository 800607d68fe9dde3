"""The numbers behind each diagnostic plot of a fit."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from dualglm.arrays import Floats
from dualglm.errors import SpecError
from dualglm.model.families import Family, MixtureFamily
from dualglm.model.rows import Block
from dualglm.report import plots
from dualglm.results.effects import effect_summaries
from dualglm.results.simulation import has_distribution, require_distribution

if TYPE_CHECKING:
    from dualglm.results.fit import Fit

MOST_POINTS = 2_000
MOST_PANELS = 12
PANELS = (
    "residuals",
    "scale",
    "working",
    "qq",
    "leverage",
    "cooks",
    "variance",
    "rootogram",
    "effects",
)


skipping_limits = np.errstate(divide="ignore", invalid="ignore", over="ignore")
"""Rows at a limit have no finite residual, and are simply not drawn."""


@dataclass(frozen=True)
class Figures:
    fit: "Fit"

    @cached_property
    def _block(self) -> Block:
        spec = self.fit.spec
        return spec._rows.thinned(spec._census.rows, MOST_POINTS)

    @cached_property
    def _eta(self) -> Floats:
        return self.fit._uncertainty.own_predictor(self._block)

    @property
    def _model(self) -> tuple[Family, float | None]:
        return self.fit._uncertainty.centre.family, self.fit._uncertainty.auxiliary

    def _residuals(self, kind: str) -> Floats:
        return self.fit._residuals.of(self._block, kind, eta=self._eta)

    @property
    def caption(self) -> str:
        text = (
            "Residual checks. Curvature in the first or third panel faults the mean or the link; a "
            "trend in the second, or a bend in the Q–Q plot, faults the variance."
        )
        if self.fit.spec._census.rows > MOST_POINTS:
            text += (
                f" About {MOST_POINTS:,} rows are shown, with the most influential added in the "
                "last two."
            )
        return text

    def diagnostics(self, figure: Any) -> None:
        for axes, kind in zip(plots.panels(figure, 6), PANELS, strict=False):
            self.panel(axes, kind)

    @skipping_limits
    def panel(self, axes: Any, kind: str) -> None:
        getattr(self, f"_draw_{kind}")(axes)

    def _scatter(
        self, axes: Any, x: Floats, y: Floats, names: tuple[str, str], guide: str = ""
    ) -> None:
        plots.scatter(axes, x, y, self.fit._engine, names, guide)

    def _draw_residuals(self, axes: Any) -> None:
        # A deviance measured from another family's saturated model is never near zero.
        family = self._model[0]
        foreign = isinstance(family, MixtureFamily) and not family.held_in_tests
        kind = "Pearson" if foreign else "deviance"
        names = ("linear predictor", f"{kind} residual")
        self._scatter(axes, self._eta, self._residuals(kind.lower()), names, "zero")

    def _draw_scale(self, axes: Any) -> None:
        family, auxiliary = self._model
        means, sizes = family.mean(self._eta, auxiliary), np.abs(self._residuals("pearson"))
        self._scatter(axes, means, sizes, ("fitted mean", "|Pearson residual|"))

    def _draw_working(self, axes: Any) -> None:
        names = ("linear predictor", "working response")
        self._scatter(axes, self._eta, self._eta + self._residuals("working"), names, "diagonal")

    def _draw_qq(self, axes: Any) -> None:
        if has_distribution(self.fit.spec):
            kind, values = "quantile", self._residuals("quantile")
        else:
            kind = "scaled deviance"
            values = self._residuals("deviance") / self.fit._dispersion**0.5
        values = np.sort(values[~np.isnan(values)])
        expected = special.ndtri((np.arange(len(values)) + 0.5) / len(values))
        self._scatter(axes, expected, values, ("normal quantile", f"{kind} residual"), "diagonal")

    @cached_property
    def _influence(self) -> Floats:
        """Position, leverage, standardised residual and Cook's distance."""
        spec, residuals, leverage = self.fit.spec, self.fit._residuals, self.fit._leverage
        rank = spec._coordinates.rank
        stride = math.ceil(spec._census.rows / MOST_POINTS)

        def picked(block: Block) -> list[Floats]:
            hat = leverage(block)
            distance = residuals.cooks_distance(block, hat, rank)
            standardised = residuals.standardised(block, "pearson", hat)
            table = np.column_stack([block.positions, hat, standardised, distance])
            most_influential = np.argsort(np.nan_to_num(distance))[-3:]
            return [table[np.union1d(np.arange(0, len(block), stride), most_influential)]]

        return np.vstack(spec._rows.sum(picked)).T

    def _draw_leverage(self, axes: Any) -> None:
        _, leverage, residuals, _ = self._influence
        self._scatter(axes, leverage, residuals, ("leverage", "standardised residual"), "zero")

    def _draw_cooks(self, axes: Any) -> None:
        positions, _, _, distances = self._influence
        self._scatter(axes, positions, distances, ("row number", "Cook's distance"))

    def _draw_variance(self, axes: Any) -> None:
        self.variances(axes, {"model": self.fit})

    @skipping_limits
    def variances(self, axes: Any, fits: Mapping[str, "Fit"]) -> None:
        """Squared residuals, in bins of the fitted mean, beside what each model implies."""
        block, (family, auxiliary) = self._block, self._model
        means = family.mean(self._eta, auxiliary)
        bins = np.array_split(np.argsort(means), int(np.clip(len(block) // 4, 1, 12)))

        def binned(values: Floats) -> Floats:
            counts = block.outcomes.frequencies
            return np.array([np.average(values[rows], weights=counts[rows]) for rows in bins])

        implied = {}
        for name, fit in fits.items():
            own = Figures(fit)
            family, auxiliary = own._model
            variance = family.variance(block.outcomes, own._eta, auxiliary)
            implied[name] = binned(variance * fit._dispersion / block.outcomes.weights)
        plots.variances(axes, binned(means), binned(self._residuals("response") ** 2), implied)

    def _draw_rootogram(self, axes: Any) -> None:
        require_distribution(self.fit.spec, "a rootogram")
        if not self._model[0].discrete:
            raise SpecError("A rootogram is for counts. For this family use plot('qq').")
        block, random = self._block, np.random.default_rng(0)
        values = self.fit._uncertainty.replicates(400, random, vary=False)
        rows = block.outcomes
        eta = values.predictor_to_simulate(block)
        simulated = values.family.sample(rows.as_column(), eta, values.auxiliary, random)
        top = max(rows.y.max(), np.quantile(simulated, 0.99)) + 1
        width = np.ceil(top / np.clip(len(block) // 2, 10, 40))
        edges = np.arange(0, top + width, width) - 0.5
        shares = np.outer(rows.frequencies, np.full(len(values), 1 / len(values)))
        expected, _ = np.histogram(simulated, edges, weights=shares)
        seen, _ = np.histogram(rows.y, edges, weights=rows.frequencies)
        plots.rootogram(axes, edges, seen, expected, self.fit._engine)

    def _draw_effects(self, axes: Any) -> None:
        if not self.fit.spec.observation_effects:
            raise SpecError("This model has no observation effects. Set observation_effects=True.")
        block = self._block.take(slice(None, None, math.ceil(len(self._block) / 200)))
        table = effect_summaries(block, self.fit._effect_values, 0.95)
        plots.caterpillar(axes, table[:, [0, 2, 3]], self.fit._engine)
