"""The fitted mean along one column, drawn over the data."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from dualglm.arrays import Floats
from dualglm.errors import SpecError
from dualglm.model.columns import Columns, invented_rows
from dualglm.model.families import Family
from dualglm.report import plots
from dualglm.results.figures import MOST_POINTS, skipping_limits
from dualglm.results.prediction import new_blocks
from dualglm.results.settings import Inputs, counted

if TYPE_CHECKING:
    from dualglm.results.fit import Fit


@skipping_limits
def draw_curve(
    figure: Any, fits: Sequence["Fit"], of: str | None = None, at: Any = None, level: float = 0.95
) -> None:
    """The data are moved to the values at which the other predictors are fixed."""
    inputs, encoder = Inputs(fits[0].spec), fits[0].spec._encoder
    if of is None and not inputs.numeric_predictors:
        raise SpecError("A curve needs a numeric predictor. For factors, use means().")
    name = inputs.numeric(of or inputs.numeric_predictors[0], "of")
    fixed = inputs.fixed(at)
    for other in inputs.names:
        if other != name and other not in fixed:
            is_factor = other in inputs.categorical
            fixed[other] = inputs.levels(other)[0] if is_factor else inputs.extent(other).mean
    extent = inputs.extent(name)
    grid = np.linspace(extent.low, extent.high, 80)
    rows = invented_rows(len(grid), {**fixed, name: grid})
    bands = {fit._engine: _band(fit, rows, level) for fit in fits}
    subject = encoder.response.parts[0].label
    subject += " (proportion)" if encoder.response.family.has_trials else ""
    points = _adjusted_points(fits[0], name, fixed)
    plots.curve(plots.single(figure), grid, bands, points, (name, subject))


def _band(fit: "Fit", rows: Columns, level: float) -> Floats:
    """Estimate, lower and upper."""
    blocks = new_blocks(fit.spec._encoder, rows, 1, strict=False)
    parts = [fit._uncertainty.summarise_rows(b.x, b.offset, level, means=True) for b in blocks]
    return np.vstack(parts)[:, [0, 2, 3]]


def _adjusted_points(fit: "Fit", name: str, fixed: dict[str, Any]) -> tuple[Floats, Floats]:
    encoder, centre = fit.spec._encoder, fit._uncertainty.centre
    stride = math.ceil(fit.spec._census.rows / MOST_POINTS)

    def means(columns: Columns) -> Floats:
        blocks = new_blocks(encoder, columns, 1, strict=False)
        etas = (centre.predictor(block.x, block.offset, own_rows=True) for block in blocks)
        return np.concatenate([centre.mean(eta)[:, 0] for eta in etas])

    def points(columns: Columns) -> list[Floats]:
        columns = counted(encoder, columns)[0].take(slice(None, None, stride))
        if not len(columns):
            return []
        scope = encoder.scope(columns)
        seen = encoder.response.outcomes(scope).observed_mean
        adjusted = _moved(centre.family, seen, means(columns), means(columns.setting(fixed)))
        return [np.array([scope.column(columns[name]), adjusted])]

    x, y = np.hstack(fit.spec._source.sum(points))
    return x, y


def _moved(family: Family, seen: Floats, own: Floats, wanted: Floats) -> Floats:
    """Responses shifted as their means are, from `own` to `wanted`, and still within range."""
    low, high = family.mean_range
    if np.isfinite(high):
        odds_ratio = wanted * (1 - own) / (own * (1 - wanted))
        moved = seen * odds_ratio / (1 - seen + seen * odds_ratio)
    else:
        moved = seen * wanted / own if np.isfinite(low) else seen + wanted - own
    return np.where(wanted == own, seen, moved)
