"""The numbers behind each plot of a fit."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, wraps
from typing import Any

import numpy as np
from scipy import special

from dualglm.arrays import Floats
from dualglm.errors import SpecError
from dualglm.model.columns import Columns, invented_rows
from dualglm.model.families import MixtureFamily
from dualglm.model.rows import Block
from dualglm.report import plots
from dualglm.results.effects import effect_summaries
from dualglm.results.prediction import new_blocks
from dualglm.results.residuals import has_distribution, require_distribution
from dualglm.results.settings import Inputs, counted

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


def _quiet(method: Callable[..., Any]) -> Callable[..., Any]:
    """Rows at a limit have no finite residual, and are simply not drawn."""

    @wraps(method)
    def quiet(*arguments: Any, **keywords: Any) -> Any:
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            return method(*arguments, **keywords)

    return quiet


@dataclass(frozen=True)
class Figures:
    fit: Any

    @cached_property
    def _block(self) -> Block:
        spec = self.fit.spec
        return spec._rows.thinned(spec._census.rows, MOST_POINTS)

    @cached_property
    def _eta(self) -> Floats:
        return self.fit._uncertainty.own_predictor(self._block)

    @property
    def _model(self) -> tuple[Any, Any]:
        return self.fit._uncertainty.centre.family, self.fit._uncertainty.auxiliary

    def _residuals(self, kind: str) -> Floats:
        return self.fit._residuals.of(self._block, kind, eta=self._eta)

    @property
    def caption(self) -> str:
        thinned = self.fit.spec._census.rows > MOST_POINTS
        return (
            "Residual checks. Curvature in the first or third panel faults the mean or the link; a "
            "trend in the second, or a bend in the Q–Q plot, faults the variance."
            + (
                f" About {MOST_POINTS:,} rows are shown, with the most influential added in the "
                "last two."
            )
            * thinned
        )

    def diagnostics(self, figure: Any) -> None:
        for axes, kind in zip(plots.panels(figure, 6), PANELS, strict=False):
            self.panel(axes, kind)

    @_quiet
    def panel(self, axes: Any, kind: str) -> None:
        getattr(self, f"_draw_{kind}")(axes)

    def _scatter(
        self, axes: Any, x: Floats, y: Floats, names: tuple[str, str], guide: str = ""
    ) -> None:
        plots.scatter(axes, x, y, self.fit._engine, names, guide)

    def _draw_residuals(self, axes: Any) -> None:
        # A deviance measured from another family's saturated model is never near zero.
        family = self._model[0]
        kind = (
            "pearson"
            if isinstance(family, MixtureFamily) and not family.held_in_tests
            else "deviance"
        )
        names = ("linear predictor", f"{kind.replace('p', 'P')} residual")
        self._scatter(axes, self._eta, self._residuals(kind), names, "zero")

    def _draw_scale(self, axes: Any) -> None:
        family, auxiliary = self._model
        self._scatter(
            axes,
            family.mean(self._eta, auxiliary),
            np.abs(self._residuals("pearson")),
            ("fitted mean", "|Pearson residual|"),
        )

    def _draw_working(self, axes: Any) -> None:
        self._scatter(
            axes,
            self._eta,
            self._eta + self._residuals("working"),
            ("linear predictor", "working response"),
            "diagonal",
        )

    def _draw_qq(self, axes: Any) -> None:
        exact = has_distribution(self.fit.spec)
        values = (
            self._residuals("quantile")
            if exact
            else self._residuals("deviance") / self.fit._dispersion**0.5
        )
        values = np.sort(values[~np.isnan(values)])
        expected = special.ndtri((np.arange(len(values)) + 0.5) / len(values))
        self._scatter(
            axes,
            expected,
            values,
            ("normal quantile", f"{'quantile' if exact else 'scaled deviance'} residual"),
            "diagonal",
        )

    @cached_property
    def _influence(self) -> Floats:
        """Position, leverage, standardised residual and Cook's distance."""
        spec, residuals, leverage = self.fit.spec, self.fit._residuals, self.fit._leverage
        rank = spec._coordinates.rank
        stride = -(-spec._census.rows // MOST_POINTS)

        def picked(block: Block) -> list[Floats]:
            hat = leverage(block)
            distance = residuals.cooks_distance(block, hat, rank)
            table = np.column_stack(
                [block.positions, hat, residuals.standardised(block, "pearson", hat), distance]
            )
            return [
                table[
                    np.union1d(
                        np.arange(0, len(block), stride), np.argsort(np.nan_to_num(distance))[-3:]
                    )
                ]
            ]

        return np.vstack(spec._rows.sum(picked)).T

    def _draw_leverage(self, axes: Any) -> None:
        self._scatter(
            axes,
            self._influence[1],
            self._influence[2],
            ("leverage", "standardised residual"),
            "zero",
        )

    def _draw_cooks(self, axes: Any) -> None:
        self._scatter(
            axes, self._influence[0], self._influence[3], ("row number", "Cook's distance")
        )

    def _draw_variance(self, axes: Any) -> None:
        self.variances(axes, {"model": self.fit})

    @_quiet
    def variances(self, axes: Any, fits: Mapping[str, Any]) -> None:
        """Squared residuals, in bins of the fitted mean, beside what each model implies."""
        block, (family, auxiliary) = self._block, self._model
        means = family.mean(self._eta, auxiliary)
        bins = np.array_split(np.argsort(means), int(np.clip(len(block) // 4, 1, 12)))

        def binned(values: Floats) -> Floats:
            return np.array(
                [
                    np.average(values[rows], weights=block.outcomes.frequencies[rows])
                    for rows in bins
                ]
            )

        implied = {}
        for name, fit in fits.items():
            own, uncertainty = Figures(fit), fit._uncertainty
            variance = uncertainty.centre.family.variance(
                block.outcomes, own._eta, uncertainty.auxiliary
            )
            implied[name] = binned(variance * fit._dispersion / block.outcomes.weights)
        plots.variances(axes, binned(means), binned(self._residuals("response") ** 2), implied)

    def _draw_rootogram(self, axes: Any) -> None:
        require_distribution(self.fit.spec, "a rootogram")
        if not self._model[0].discrete:
            raise SpecError("A rootogram is for counts. For this family use plot('qq').")
        block, random = self._block, np.random.default_rng(0)
        values = self.fit._uncertainty.replicates(400, random, vary=False)
        rows = block.outcomes
        eta = values.in_range(values.predictor(block.x, block.offset, own_rows=True))
        simulated = values.family.sample(rows.as_column(), eta, values.auxiliary, random)
        top = max(rows.y.max(), np.quantile(simulated, 0.99)) + 1
        width = np.ceil(top / np.clip(len(block) // 2, 10, 40))
        edges = np.arange(0, top + width, width) - 0.5
        expected = np.histogram(
            simulated, edges, weights=np.outer(rows.frequencies, np.full(400, 1 / 400))
        )[0]
        plots.rootogram(
            axes,
            edges,
            np.histogram(rows.y, edges, weights=rows.frequencies)[0],
            expected,
            self.fit._engine,
        )

    def _draw_effects(self, axes: Any) -> None:
        if not self.fit.spec.observation_effects:
            raise SpecError("This model has no observation effects. Set observation_effects=True.")
        block = self._block.take(slice(None, None, -(-len(self._block) // 200)))
        table = effect_summaries(block, self.fit._effect_values, 0.95)
        plots.caterpillar(axes, table[:, [0, 2, 3]], self.fit._engine)


def curve_columns(inputs: Inputs) -> list[str]:
    return [name for name in inputs.predictors if name not in inputs.categorical]


@_quiet
def draw_curve(
    figure: Any, fits: Sequence[Any], of: str | None = None, at: Any = None, level: float = 0.95
) -> None:
    """The mean along one column, over the data moved to the other predictors' fixed values."""
    inputs = Inputs(fits[0].spec)
    if of is None and not curve_columns(inputs):
        raise SpecError("A curve needs a numeric predictor. For factors, use means().")
    name = inputs.numeric(of or curve_columns(inputs)[0], "of")
    fixed = inputs.fixed(at)
    for other in inputs.names:
        if other != name and other not in fixed:
            fixed[other] = (
                inputs.levels(other)[0]
                if other in inputs.categorical
                else inputs.extent(other).mean
            )
    extent = inputs.extent(name)
    grid, bands = np.linspace(extent.low, extent.high, 80), {}
    for fit in fits:
        blocks = new_blocks(
            fit.spec._prepared.encoder,
            invented_rows(len(grid), {**fixed, name: grid}),
            1,
            strict=False,
        )
        bands[fit._engine] = np.vstack(
            [fit._uncertainty.summarise_rows(b.x, b.offset, level, True) for b in blocks]
        )[:, [0, 2, 3]]
    response = fits[0].spec._prepared.encoder.response
    subject = response.parts[0].label + (" (proportion)" if response.family.has_trials else "")
    plots.curve(
        plots.single(figure), grid, bands, _adjusted_points(fits[0], name, fixed), (name, subject)
    )


def _adjusted_points(fit: Any, name: str, fixed: dict[str, Any]) -> tuple[Floats, Floats]:
    encoder, centre = fit.spec._prepared.encoder, fit._uncertainty.centre
    stride = -(-fit.spec._census.rows // MOST_POINTS)

    def points(columns: Columns) -> list[Floats]:
        columns = counted(encoder, columns)[0].take(slice(None, None, stride))
        if not len(columns):
            return []
        scope = encoder.scope(columns)
        seen = encoder.response.outcomes(scope).observed_mean
        own, moved = (
            np.concatenate(
                [
                    centre.mean(centre.predictor(b.x, b.offset, True))[:, 0]
                    for b in new_blocks(encoder, rows, 1, False)
                ]
            )
            for rows in (columns, columns.setting(fixed))
        )
        low, high = centre.family.mean_range
        if np.isfinite(high):  # Shift the odds, so that a proportion stays one.
            odds = moved * (1 - own) / (own * (1 - moved))
            adjusted = seen * odds / (1 - seen + seen * odds)
        else:
            adjusted = seen * moved / own if np.isfinite(low) else seen + moved - own
        return [np.array([scope.column(columns[name]), np.where(moved == own, seen, adjusted)])]

    x, y = np.hstack(fit.spec._source.sum(points))
    return x, y
