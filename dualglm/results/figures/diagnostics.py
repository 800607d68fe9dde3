"""The diagnostic plots of a fit."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import cycle, islice
from typing import Any

import numpy as np
from scipy import special

from dualglm.arrays import Floats
from dualglm.errors import SpecError
from dualglm.model.data.rows import Block
from dualglm.model.families.base import Etas, Likelihood
from dualglm.model.families.parameter import MEAN
from dualglm.report import plots
from dualglm.results.meanings import before_censoring
from dualglm.results.rowwise.effects import effect_summaries
from dualglm.results.rowwise.simulation import has_distribution, require_distribution
from dualglm.results.solution import Solution
from dualglm.results.uncertainty.base import BAND

MOST_POINTS = 2_000
MOST_PANELS = 12
_MOST_EFFECTS = 200
_MOST_RUNS = 50
_MOST_LABELS = 30
_BY_SIZE = ", in order of effect"
_COLOURS_OF_MODELS = (plots.PALETTE[0], *plots.PALETTE[2:])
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
    "autocorrelation",
)


skipping_limits = np.errstate(divide="ignore", invalid="ignore", over="ignore")
"""Rows at a limit have no finite residual, and are simply not drawn."""


@dataclass(frozen=True)
class Figures:
    fit: Solution

    @cached_property
    def _block(self) -> Block:
        model = self.fit.model
        return model.rows.thinned(model.census.rows, MOST_POINTS)

    @cached_property
    def _etas(self) -> Etas:
        """Effects that have taken all the noise are left out, or every residual would be zero."""
        fit = self.fit
        return (fit.uncertainty if fit.is_noiseless else fit.at_fitted_groups).own_etas(self._block)

    @property
    def _eta(self) -> Floats:
        return self._etas[MEAN]

    @property
    def _likelihood(self) -> Likelihood:
        return self.fit.uncertainty.centre.likelihood

    @property
    def _colour(self) -> str:
        return plots.COLOURS[self.fit.engine]

    def _residuals(self, kind: str) -> Floats:
        return self.fit.residuals.of(self._block, kind, etas=self._etas)

    @property
    def caption(self) -> str:
        text = (
            "Residual checks. Curvature in the first or third panel faults the mean or the link; a "
            "trend in the second, or a bend in the Q–Q plot, faults the variance."
        )
        if self.fit.is_noiseless:
            text += " The effects fit every row, so the first three panels leave them out."
        if self.fit.model.census.rows > MOST_POINTS:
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
        self, axes: Any, x: Floats, y: Floats, *names: str, guide: int | None = None
    ) -> None:
        """`guide` is the slope of a line through zero that the points should follow."""
        x, y = np.array([x, y])[:, np.isfinite(x) & np.isfinite(y)]
        alpha = min(0.9, 10 / max(1, len(x)) ** 0.5)
        plots.dots(axes, x, y, self._colour, len(x), alpha=alpha)
        if guide is not None and len(x):
            ends = np.array([x.min(), x.max()])
            axes.plot(ends, guide * ends, zorder=0, **plots.GUIDE)
        axes.locator_params(nbins=5)
        plots.label(axes, *names)

    def _draw_residuals(self, axes: Any) -> None:
        # A deviance measured from another family's saturated model is never near zero.
        is_own = len(self._likelihood.kernel.parameters) == 1 or self._likelihood.held_in_tests
        kind = "deviance" if is_own else "Pearson"
        names = ("linear predictor", f"{kind} residual")
        self._scatter(axes, self._eta, self._residuals(kind.lower()), *names, guide=0)

    def _draw_scale(self, axes: Any) -> None:
        means, sizes = self._likelihood.mean(self._etas), np.abs(self._residuals("pearson"))
        name = f"fitted mean{before_censoring(self.fit.model)}"
        if self._likelihood.family.is_categorical:
            name = "mean rank of the outcome, from zero"
        self._scatter(axes, means, sizes, name, "|Pearson residual|")

    def _draw_working(self, axes: Any) -> None:
        if self._likelihood.family.is_categorical:  # It has no working residuals.
            names = ("linear predictor", "outcome's rank less its mean")
            gaps = self._block.outcomes.y - self._likelihood.mean(self._etas)
            self._scatter(axes, self._eta, gaps, *names, guide=0)
            return
        names = ("linear predictor", "working response")
        self._scatter(axes, self._eta, self._eta + self._residuals("working"), *names, guide=1)

    def _draw_qq(self, axes: Any) -> None:
        if has_distribution(self.fit.model):
            kind, values = "quantile", self._residuals("quantile")
        else:
            kind = "scaled deviance"
            values = self._residuals("deviance") / self.fit.dispersion**0.5
        order = np.argsort(values)[: np.count_nonzero(~np.isnan(values))]
        values = values[order]
        counts = self._block.outcomes.frequencies[order]
        expected = special.ndtri((counts.cumsum() - counts / 2) / counts.sum())
        self._scatter(axes, expected, values, "normal quantile", f"{kind} residual", guide=1)

    @cached_property
    def _influence(self) -> Floats:
        """Position, leverage, standardised residual and Cook's distance."""
        model, residuals, influence = self.fit.model, self.fit.residuals, self.fit.influence
        stride = math.ceil(model.census.rows / MOST_POINTS)

        def picked(block: Block) -> list[Floats]:
            hat = influence.leverage(block)
            distance = influence.cooks_distance(block)
            standardised = residuals.standardised(block, "pearson", hat)
            table = np.column_stack([block.positions, hat, standardised, distance])
            most_influential = np.argsort(np.nan_to_num(distance))[-3:]
            return [table[np.union1d(np.arange(0, len(block), stride), most_influential)]]

        return np.vstack(model.rows.sum(picked)).T

    def _draw_leverage(self, axes: Any) -> None:
        _, leverage, residuals, _ = self._influence
        leverage = np.ones_like(leverage) if self.fit.is_noiseless else leverage
        self._scatter(axes, leverage, residuals, "leverage", "standardised residual", guide=0)

    def _draw_cooks(self, axes: Any) -> None:
        positions, _, _, distances = self._influence
        self._scatter(axes, positions, distances, "row number", "Cook's distance")

    @property
    def row_variances(self) -> Floats:
        variances = self._likelihood.kernel.variance(self._block.outcomes, self._etas)
        return variances * self.fit.dispersion

    def _draw_variance(self, axes: Any) -> None:
        self.variances(axes, {"model": self.fit})

    @skipping_limits
    def variances(self, axes: Any, fits: Mapping[str, Solution]) -> None:
        """Squared residuals, in bins of the fitted mean, beside what each model implies."""
        block, means = self._block, self._likelihood.mean(self._etas)
        bins = np.array_split(np.argsort(means), int(np.clip(len(block) // 4, 1, 12)))

        def binned(values: Floats) -> Floats:
            counts = block.outcomes.frequencies
            return np.array([np.average(values[rows], weights=counts[rows]) for rows in bins])

        # These are on the scale of `row_variances`, and keep any observation effect, as those do.
        residuals = self._likelihood.kernel.raw_residual(block.outcomes, self._etas)
        places = binned(means)
        axes.plot(places, binned(residuals**2), "o", color=plots.INK, label="observed")
        styles = zip(cycle(("-", "--", ":", "-.")), _COLOURS_OF_MODELS, strict=False)
        for (name, fit), (dashes, colour) in zip(fits.items(), styles, strict=False):
            implied = binned(Figures(fit).row_variances)
            axes.plot(places, implied, dashes, color=colour, label=plots.literal(name))
        axes.legend(frameon=False, fontsize=8)
        plots.label(axes, "fitted mean", "variance")

    def _draw_rootogram(self, axes: Any) -> None:
        """Observed counts hang from the expected ones (Kleiber and Zeileis 2016)."""
        require_distribution(self.fit.model, "a rootogram")
        if not self._likelihood.family.discrete:
            raise SpecError("A rootogram is for counts. For this family use plot('qq').")
        block, random = self._block, np.random.default_rng(0)
        values = self.fit.inference.replicates(400, random, vary=False).with_new_groups(random)
        rows, simulated = block.outcomes, values.simulate(block, random)
        top = max(rows.y.max(), np.quantile(simulated, 0.99)) + 1
        width = np.ceil(top / np.clip(len(block) // 2, 10, 40))
        edges = np.arange(0, top + width, width) - 0.5
        shares = np.outer(rows.frequencies, np.full(len(values), 1 / len(values)))
        expected = np.sqrt(np.histogram(simulated, edges, weights=shares)[0])
        seen = np.sqrt(np.histogram(rows.y, edges, weights=rows.frequencies)[0])
        middles = edges[:-1] + width / 2
        axes.bar(middles, seen, 0.9 * width, expected - seen, color="#cccccc", label="observed")
        axes.plot(middles, expected, "o-", color=self._colour, markersize=3, label="expected")
        axes.axhline(0, color=plots.INK, linewidth=1)
        plots.legend(axes)
        plots.label(axes, "count", "√ frequency")

    def _draw_autocorrelation(self, axes: Any) -> None:
        """Draw the ordering that a note names, or else a time column, or else the rows' order."""
        check = self.fit.serial_check
        shown = check.found or next(iter(check.along_times), check.along_rows)
        if shown.ordering.pairs < 2:
            raise SpecError("A correlation between neighbours needs at least three rows.")
        lags = np.array(shown.lags)
        correlations = np.array([shown.correlation(lag) for lag in lags])
        margins = special.ndtri(0.975) / np.sqrt([shown.pairs(lag) for lag in lags])
        edges = np.append(lags - 0.5, lags[-1] + 0.5)
        axes.stairs(
            margins, edges, baseline=-margins, fill=True, color="#e4e4e4", label="chance, 95%"
        )
        axes.vlines(lags, 0, correlations, color=self._colour)
        axes.plot(lags, correlations, plots.MARKERS[self.fit.engine], color=self._colour, ms=4)
        axes.axhline(0, **plots.GUIDE)
        axes.use_sticky_edges = False
        axes.locator_params(axis="x", integer=True, min_n_ticks=1)
        plots.legend(axes)
        plots.label(axes, f"lag along {shown.ordering.in_words}", "correlation of the residuals")

    def draw(self, figure: Any, kind: str) -> None:
        if kind == "effects":
            self.draw_effects(figure)
        else:
            self.panel(plots.single(figure), kind)

    def draw_effects(self, figure: Any, kind: str | None = None) -> None:
        """Draw every term's effects, or those of one kind, such as "group effects"."""
        panels = list(islice(self._effect_panels(kind), MOST_PANELS))
        if not panels:
            raise SpecError("This model has no group terms or observation effects to draw.")
        for axes, (draw, *names) in zip(
            plots.panels(figure, len(panels), 2, 3.0), panels, strict=True
        ):
            draw(axes)
            axes.axhline(0, **plots.GUIDE)
            plots.label(axes, *names)

    def _effect_panels(self, kind: str | None) -> Iterator[tuple[Callable[[Any], None], str, str]]:
        """Yield what draws each panel, and the names of its axes."""
        model = self.fit.model
        wanted = {term.key for term in model.terms.redrawn if kind in (None, term.kind_of_effects)}
        for term in (each for each in model.latent if each.key in wanted):
            tables = self.fit.effect_table(term, 0.95).reshape(term.levels, term.width, -1)
            for column, table in zip(term.columns, tables[..., BAND].swapaxes(0, 1), strict=True):
                name = f"effect on {term.prefix}{column}"
                if runs := [(x, table[levels]) for levels, x in islice(term.runs(), _MOST_RUNS)]:
                    yield partial(self._along_times, runs), term.label, name
                    continue
                yield partial(self._by_size, table, term.level_values), term.label + _BY_SIZE, name
        for term in (each for each in model.row_terms if each.key in wanted):
            stride = math.ceil(len(self._block) / _MOST_EFFECTS)
            block = self._block.take(slice(None, None, stride))
            table = effect_summaries(block, self.fit.effect_values, 0.95)[:, BAND]
            yield (
                partial(self._by_size, table, []),
                term.level_noun + _BY_SIZE,
                "observation effect",
            )

    def _by_size(self, table: Floats, labels: Sequence[Any], axes: Any) -> None:
        """Of very many effects, evenly spaced ranks are drawn, from the least to the greatest."""
        places = np.linspace(1, len(table), min(len(table), _MOST_EFFECTS)).round().astype(int)
        order = np.argsort(table[:, 0])[places - 1]
        axes.vlines(places, *table[order, 1:].T, color=self._colour, alpha=0.5, linewidth=1)
        axes.plot(places, table[order, 0], "o", color=self._colour, markersize=3)
        if 0 < len(labels) <= _MOST_LABELS:
            texts = [plots.literal(labels[index], 12) for index in order]
            axes.set_xticks(places, texts, rotation=90, fontsize=7)

    def _along_times(self, runs: list[tuple[Any, Floats]], axes: Any) -> None:
        """Each run has its times, and rows of estimate, lower and upper. A lone one has a band."""
        for times, table in runs:
            if len(runs) == 1:
                plots.band(axes, times, table, self._colour, linewidth=1)
            else:
                axes.plot(times, table[:, 0], color=self._colour, lw=1, alpha=len(runs) ** -0.3)
        plots.time_axis(axes, runs[0][0])
