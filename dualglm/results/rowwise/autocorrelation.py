"""Whether a fit's residuals are correlated along a time column, or along the order of the rows.

A row's residual here is its score in the mean's predictor, over that score's sd. For a classical
family that is Pearson's residual, and for any likelihood its expectation is zero.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd
from scipy import special

from dualglm.arrays import Floats, Integers, Mask
from dualglm.errors import Note
from dualglm.model.data.columns import Columns
from dualglm.model.data.encoder import Encoder
from dualglm.model.data.grouping import of_some_groups
from dualglm.model.data.rows import Block
from dualglm.model.families.parameter import MEAN
from dualglm.model.formula.syntax import name_node
from dualglm.model.model import Model
from dualglm.report import numbers
from dualglm.results.rowwise.orderings import FEWEST_PAIRS, Ordering, Table
from dualglm.results.rowwise.prediction import names_in
from dualglm.results.uncertainty.parameters import Parameters

AUTOCORRELATION = "autocorrelation"
_LAG_WEIGHTS = (1.0, 0.55)
"""With these, the test is nearly the most powerful against a noisy series with ρ of 0.6."""
_LEVEL_ALONG_A_TIME = 0.013
_LEVEL_OTHERWISE = 0.002
"""Every table has an order of rows, so that needs stronger evidence than a time column does."""
_LEVEL_WITH_UNEQUAL_VARIANCES = 0.05
_PLAIN_CORRELATION = 0.15
"""A weighted sum of correlations that is under this matters little, however many rows show it."""
_ROWS_PREVIEWED = 4_000
_MOST_ROWS_GATHERED = 100_000
_ALL_BUT_SORTED = 0.9
_NO_VARIANCE_LEFT = 1e-6
_FEW_VISITS = 6
_MOST_LAGS_DRAWN = 24


@dataclass(frozen=True)
class Correlogram:
    """These are the residuals in one ordering."""

    ordering: Ordering
    values: Floats
    """Each slot has one. Their mean square is one, unless the model has left them no variance."""

    @classmethod
    def of(cls, ordering: Ordering, residuals: Floats, counts: Floats) -> "Correlogram":
        totals = np.bincount(ordering.slots, counts * residuals)
        values = totals / np.sqrt(np.bincount(ordering.slots, counts))
        values -= values.mean()
        variance = np.mean(values**2)
        if not variance > _NO_VARIANCE_LEFT * np.mean(residuals**2):
            return cls(ordering, np.zeros(len(values)))
        return cls(ordering, values / np.sqrt(variance))

    def _products(self, lag: int) -> Floats:
        return self.values[lag:] * self.values[:-lag] * self.ordering.neighbours(lag)

    def pairs(self, lag: int) -> int:
        return int(np.count_nonzero(self.ordering.neighbours(lag)))

    def correlation(self, lag: int) -> float:
        """Return the correlation over the pairs of slots that are so far apart in one series."""
        is_pair = self.ordering.neighbours(lag)
        later, earlier = self.values[lag:][is_pair], self.values[:-lag][is_pair]
        return float(later @ earlier / (np.linalg.norm(later) * np.linalg.norm(earlier) or 1.0))

    @property
    def lags(self) -> list[int]:
        """These are the lags that have enough pairs to be drawn."""
        most = min(_MOST_LAGS_DRAWN, len(self.values) // 4)
        return [1, *(lag for lag in range(2, most + 1) if self.pairs(lag) >= FEWEST_PAIRS / 2)]

    @cached_property
    def _terms(self) -> Floats:
        """These are each residual times a weighted sum of those before it."""
        terms = np.zeros(len(self.values))
        for lag, weight in enumerate(_LAG_WEIGHTS, 1):
            terms[lag:] += weight * self._products(lag)
        return terms

    @property
    def size(self) -> float:
        return float(self._terms.sum() / max(self.ordering.pairs, 1))

    @cached_property
    def p_value(self) -> float:
        """Test for positive correlation. Independent residuals make the products uncorrelated."""
        variance = sum(weight**2 * self.pairs(lag) for lag, weight in enumerate(_LAG_WEIGHTS, 1))
        return float(special.ndtr(-self._terms.sum() / np.sqrt(max(variance, 1.0))))

    def is_plain(self, level: float) -> bool:
        """A few large residuals may lie together by chance, so the terms' own spread must agree."""
        if self.p_value >= level or self.size < _PLAIN_CORRELATION or self.correlation(1) <= 0:
            return False
        least = -special.ndtri(_LEVEL_WITH_UNEQUAL_VARIANCES) / np.sqrt(len(self._terms))
        return bool(self._terms.mean() > least * self._terms.std())


@dataclass(frozen=True)
class SerialCheck:
    encoder: Encoder
    point: Parameters
    """This has the fitted effects."""
    frame: pd.DataFrame
    blocks: Sequence[Block]

    @classmethod
    def of(cls, model: Model, point: Parameters) -> "SerialCheck":
        """Of large partitioned data, it takes some whole groups, or else the first partition."""
        if model.rows.in_memory:
            return cls(model.encoder, point, model.source.frame, model.rows.sum(lambda x: [x]))
        source, encoder = model.source, model.encoder
        stride = math.ceil(model.census.rows / _MOST_ROWS_GATHERED)
        if stride == 1:
            frames = source.sum(lambda columns: [columns.frame])
            return cls._of_frame(model, point, pd.concat(frames, ignore_index=True))
        first = cls(encoder, point, *source.first(partial(_partition, encoder)))
        fewest_groups = min((term.levels for term in model.latent.redrawn), default=0)
        if fewest_groups < stride or not any(map(first.table.may_be_time, first.table.names)):
            return first
        # One partition may hold only a row or two of each group's series.
        return cls._of_frame(model, point, of_some_groups(source, encoder, stride))

    @classmethod
    def _of_frame(cls, model: Model, point: Parameters, frame: pd.DataFrame) -> "SerialCheck":
        columns = Columns.complete(frame, model.source.used, None, model.source.open_ended)
        blocks = [block for block in model.encoder.stream(columns) if len(block)]
        return cls(model.encoder, point, frame, blocks)

    @cached_property
    def table(self) -> Table:
        positions = np.concatenate([block.positions for block in self.blocks])
        encoder = self.encoder
        excluded = names_in(encoder.response.nodes)
        return Table(self.frame, positions, excluded, names_in(encoder.latent.level_nodes))

    @np.errstate(all="ignore")
    def _residuals_of(self, block: Block) -> Floats:
        kernel = self.point.likelihood.kernel
        etas = self.point.first_etas(block, own_rows=True)
        scores = kernel.scores(block.outcomes, etas)[1][MEAN]
        residuals = scores / np.sqrt(kernel.working_weights(block.outcomes, etas))
        return np.where(np.isfinite(residuals), residuals, 0.0)

    @cached_property
    def residuals(self) -> Floats:
        return np.concatenate([self._residuals_of(block) for block in self.blocks])

    @cached_property
    def counts(self) -> Floats:
        return np.concatenate([block.full(block.outcomes.frequencies) for block in self.blocks])

    def _along(self, ordering: Ordering) -> Correlogram:
        return Correlogram.of(ordering, self.residuals, self.counts)

    @cached_property
    def along_times(self) -> list[Correlogram]:
        """These have the most evident first. None is a time that the model has a series in."""
        orderings = (
            each
            for each in self.table.time_orderings()
            if each.time not in self._series_columns and not self._ranks_response(each)
        )
        return sorted(map(self._along, orderings), key=lambda each: each.p_value)

    @cached_property
    def _series_columns(self) -> set[str]:
        """Given the effects of a series or a map, residuals correlate even if the model is true."""
        linked = (x for x in self.point.latent if not x.structure.are_levels_independent)
        return names_in(node for term in linked for node in term.level_nodes)

    @cached_property
    def along_rows(self) -> Correlogram:
        return self._along(Ordering.of_rows(len(self.residuals)))

    @cached_property
    def found(self) -> Correlogram | None:
        """This is an ordering in which the residuals are plainly correlated, if there is one."""
        for each in self.along_times:
            level = _LEVEL_OTHERWISE if each.ordering.is_pooled else _LEVEL_ALONG_A_TIME
            if each.is_plain(level / len(self.along_times)):
                return each
        if self._series_columns or not self._may_follow_rows:
            return None
        if not self.along_rows.is_plain(_LEVEL_OTHERWISE):
            return None
        is_lack_of_fit = self._is_explained_by(self._predictor_runs)
        return None if is_lack_of_fit or self._is_sorted_by_response else self.along_rows

    @property
    def _may_follow_rows(self) -> bool:
        """A table of frequencies has no order. A long table is previewed, which saves a pass."""
        first = self.blocks[0].take(slice(_ROWS_PREVIEWED))
        count = sum(map(len, self.blocks))
        if count <= FEWEST_PAIRS or np.any(first.outcomes.frequencies != 1):
            return False
        if count <= _ROWS_PREVIEWED or len(first) <= FEWEST_PAIRS:
            return True
        return replace(self, blocks=[first]).along_rows.size > _PLAIN_CORRELATION / 3

    def _responses(self) -> Iterator[Floats]:
        """Yield what the user may have sorted by: the response, its share and its rate."""
        y, trials, offset = (
            np.concatenate([block.full(value(block)) for block in self.blocks])
            for value in (lambda x: x.outcomes.y, lambda x: x.outcomes.trials, lambda x: x.offset)
        )
        yield y
        if np.any(trials != 1):
            yield y / trials
        if offset.any():
            with np.errstate(all="ignore"):
                yield self.point.family.link.predictor(y / trials).clip(-1e300, 1e300) - offset

    def _ranks_response(self, ordering: Ordering) -> bool:
        """A survival time, whose log is the response, is such a column. A date never is."""
        if ordering.group is not None or self.table.is_date(str(ordering.time)):
            return False
        steps = np.diff(next(self._responses())[np.argsort(ordering.slots, kind="stable")])
        return bool(np.all(steps >= 0) or np.all(steps <= 0))

    @property
    def _is_sorted_by_response(self) -> bool:
        """Allow for a sort within the levels of other columns, and for categories in any order."""
        runs = self.table.runs.values()
        breaks: list[Mask | bool] = [False, *runs, np.any(list(runs), axis=0)]
        for is_break in breaks:
            for response in self._responses():
                signs = np.sign(np.diff(response)) * ~np.asarray(is_break)
                if abs(signs.sum()) >= (2 * _ALL_BUT_SORTED - 1) * np.abs(signs).sum():
                    return True
                if self.point.family.is_categorical and _has_one_run_each(response, is_break):
                    return True
        return False

    @cached_property
    def _predictors(self) -> set[str]:
        return names_in(each.node for each in self.encoder.variables.values())

    @property
    def _predictor_runs(self) -> list[Mask]:
        return [each for name, each in self.table.runs.items() if name in self._predictors]

    def _is_explained_by(self, runs: list[Mask]) -> bool:
        """Say whether the correlation goes once each run of rows has a mean of its own."""
        if not runs:
            return False
        codes = np.append(0, np.cumsum(np.any(runs, axis=0)))
        sizes = np.bincount(codes)
        within = self.residuals - (np.bincount(codes, self.residuals) / sizes)[codes]
        ordering = Ordering(np.arange(len(codes)), codes)
        return not Correlogram.of(ordering, within, self.counts).is_plain(_LEVEL_ALONG_A_TIME)

    @cached_property
    def grouping(self) -> str | None:
        """This is an unused column whose levels account for a correlation along the rows."""
        runs = sorted(self.table.runs.items(), key=lambda pair: pair[1].sum())
        unused = (x for x in runs if x[0] not in {*self._predictors, *self.table.groupings})
        return next((name for name, each in unused if self._is_explained_by([each])), None)

    @cached_property
    def sort_key(self) -> str | None:
        """This is a column of numbers that rises, or falls, from each row to the next."""
        for name in self.table.names:
            column = self.table.column(name)
            if column.dtype.kind not in "iufmM" or column.hasnans or not column.is_unique:
                continue
            if column.is_monotonic_increasing or column.is_monotonic_decreasing:
                return name
        return None

    def is_within(self, clusters: Integers) -> bool:
        """Say whether most of the correlated neighbours share a cluster."""
        if self.found is None or self.found.ordering.is_pooled:
            return self.found is None
        ordering = self.found.ordering
        is_shared = np.diff(clusters[np.argsort(ordering.slots)]) == 0
        return bool(is_shared[ordering.neighbours(1)].mean() >= 0.5)

    def notes(self) -> list[Note]:
        if self.found is None:
            return []
        ordering = self.found.ordering
        message = (
            f"The residuals are correlated along {ordering.in_words} "
            f"({numbers.fixed(self.found.correlation(1))} between neighbours, p "
            f"{numbers.stated_p(self.found.p_value)}), so the intervals are probably too narrow. "
            f"{self._remedy(ordering)} plot('autocorrelation') shows the pattern."
        )
        return [Note(AUTOCORRELATION, message)]

    def _remedy(self, ordering: Ordering) -> str:
        if self.encoder.response.has_sampling_weights:  # They allow no effects.
            cluster = ordering.group or (self.grouping if ordering.time is None else None)
            found = f"Rows in one level of {cluster} are alike. " if cluster else ""
            return f"{found}Give the survey's clusters to fit.robust(cluster=...)."
        if ordering.group is not None:
            remedy = f"Add ar1({ordering.subject}) to the formula"
            if ordering.group not in self.table.groupings:
                remedy += f", or (1 | {name_node(ordering.group).text}) if the correlation lasts"
            has_few_visits = self.table.times[str(ordering.time)].max() < _FEW_VISITS
            if has_few_visits and self.point.likelihood.is_linear_model:
                remedy += f". With so few times, unstructured({ordering.subject}) can replace both"
            return f"{remedy}."
        if ordering.time is None and self.grouping is not None:
            group = name_node(self.grouping).text
            return f"Rows in one level of {group} lie together, and are alike: add (1 | {group})."
        if (time := ordering.time or self.sort_key) is not None:
            text = name_node(time).text
            return f"Add ar1({text}) to the formula, or s({text}) if the mean lacks a trend in it."
        return (
            "If the rows are in order of time, number them in a column t, and add ar1(t). If they "
            "were sorted by something else, the formula may lack that."
        )


def _partition(encoder: Encoder, columns: Columns) -> tuple[pd.DataFrame, list[Block]] | None:
    """Return a partition's first rows, since sending all of a large one is slow."""
    if not len(columns):
        return None
    columns = columns.take(np.arange(min(len(columns), _MOST_ROWS_GATHERED)))
    blocks = [block for block in encoder.stream(columns) if len(block)]
    return (columns.frame.iloc[: columns.frame_positions()[-1] + 1], blocks) if blocks else None


def _has_one_run_each(categories: Floats, is_break: Mask | bool) -> bool:
    """Say whether, between breaks, no category comes back after another."""
    breaks = np.broadcast_to(is_break, len(categories) - 1)
    cells = np.append(0, np.cumsum(breaks)) * (categories.max() + 1) + categories
    return len(np.unique(cells)) == 1 + np.count_nonzero(np.diff(cells))
