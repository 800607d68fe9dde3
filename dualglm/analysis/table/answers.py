"""Answers to questions, such as means and marginal effects, from one model or several."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dualglm.analysis.table.cells import Layout, Source
from dualglm.errors import Note, SpecError
from dualglm.model.formula.values import as_tuple, label
from dualglm.report import numbers
from dualglm.report.document import Table
from dualglm.results.labels import column_label
from dualglm.results.uncertainty.base import LIMITS

_COLUMNS = {
    "mle": {"mle": "estimate", "mle_lower": "lower", "mle_upper": "upper", "mle_se": "se"},
    "mcmc": {
        "post_median": "estimate", "post_lower": "lower", "post_upper": "upper", "post_sd": "se",
        "post_letters": "letters",
    },
}  # fmt: skip
"""These are the names that each engine's columns have in a comparison's answer."""
_OWN = {"mle": ("p_value", "letters"), "mcmc": ("probability",)}
_ENGINES = {"mle": "MLE", "mcmc": "posterior"}
_KEPT = ("estimate", "se", "lower", "upper", "p_value", "probability", "letters")


@dataclass(frozen=True, eq=False)
class Answered:
    """One engine's answer to one question, under the name of its model."""

    model: str
    method: str
    frame: pd.DataFrame
    attrs: Mapping[str, Any]

    @classmethod
    def all_in(cls, frame: pd.DataFrame, model: str) -> Iterator["Answered"]:
        methods = frame.attrs["origin"]["methods"]
        for method in methods:
            own = frame
            if methods[1:]:
                kept = frame.columns.intersection([*_COLUMNS[method], *_OWN[method]])
                own = frame[kept].rename(columns=_COLUMNS[method])
            if "estimate" not in own or not len(own):
                raise SpecError("table needs an answer's rows and estimates. Give it whole.")
            yield cls(model, method, own[own.columns.intersection(_KEPT)], frame.attrs)

    @property
    def origin(self) -> Mapping[str, Any]:
        return self.attrs["origin"]

    @property
    def notes(self) -> list[Note]:
        return [Note(*each) for each in self.origin["notes"]]

    def name(self, names_model: bool) -> str:
        engine = _ENGINES[self.method] if self.origin["methods"][1:] else ""
        return ", ".join(filter(None, [self.model if names_model else "", engine]))

    def rows(self, labels: Mapping[str, str]) -> pd.DataFrame:
        """Return the numbers, after the words that say what each row is."""
        words = {
            "model": self.model,
            "method": self.method,
            "part": self.attrs["question"],
            "term": [", ".join(map(label, as_tuple(key))) for key in self.frame.index],
            "label": [", ".join(self.pieces(key, labels)) for key in self.frame.index],
            "measure": self.attrs.get("heading") or "estimate",
        }
        return pd.DataFrame(words).join(self.frame.reset_index(drop=True))

    @property
    def heading(self) -> str:
        heading = self.attrs.get("heading") or "estimate"
        if "lower" not in self.frame:
            return heading
        kind = "CI" if self.method == "mle" else "CrI"
        return f"{heading} ({numbers.percent(self.origin['level'])} {kind})"

    def pieces(self, key: Any, given: Mapping[str, str]) -> list[str]:
        """Return a row's label for each level of the index."""
        pairs = zip(self.frame.index.names, map(label, as_tuple(key)), strict=True)
        pieces = [
            (self._piece(name, text, {}), self._piece(name, text, given)) for name, text in pairs
        ]
        return [given.get(usual, own) for usual, own in pieces]

    def _piece(self, name: str | None, text: str, given: Mapping[str, str]) -> str:
        by = self.attrs.get("by", ())
        match self.attrs["question"], name:
            case _, None:
                return given.get(text, self.attrs.get("plain", {}).get(text, text))
            case "pairwise", "contrast":
                return f"{', '.join(column_label(each, given) for each in by)}: {text}"
            case "slopes", "of":
                column = max((each for each in by if text.startswith(each)), key=len, default="")
                return column_label(column, given) + text.removeprefix(column)
            case "dose", "p":
                return f"p = {text}"
        return f"{column_label(str(name), given)}: {text}"

    @property
    def keys(self) -> set[str]:
        """These are all that `labels` may rename."""
        pieces = (piece for key in self.frame.index for piece in self.pieces(key, {}))
        names = (key for key in self.frame.index if key in self.attrs.get("plain", ()))
        return {*filter(None, self.frame.index.names), *self.attrs.get("by", ()), *pieces, *names}

    def meaning(self, given: Mapping[str, str]) -> str:
        """Return what the numbers are, with each coefficient under its row's label."""
        text = self.attrs.get("scale", "")
        for key in (key for key in self.frame.index if key in self.attrs.get("plain", ())):
            text = text.replace(f"{key} (p ", f"{self.pieces(key, given)[0]} (p ")
        return text


def is_answer(given: Any) -> bool:
    return isinstance(given, pd.DataFrame) and "origin" in given.attrs


class Answers:
    """Answers to the same question stand side by side, and different questions in turn."""

    def __init__(self, answers: list[Answered], labels: Mapping[str, str]) -> None:
        self.answers = answers
        self.labels = labels
        self.names_models = len({each.model for each in answers}) > 1
        self.sections: dict[Any, list[Answered]] = {}
        turns: Counter[Any] = Counter()
        for each in answers:
            question = each.attrs["question"], *each.frame.index.names
            turns[question, each.model, each.method] += 1
            turn = turns[question, each.model, each.method]
            self.sections.setdefault((question, turn), []).append(each)

    def tables(self, digits: int | None) -> list[Table]:
        return [self._section(section, digits) for section in self.sections.values()]

    def _section(self, section: list[Answered], digits: int | None) -> Table:
        layout = Layout(
            [Source(x.name(self.names_models), x.heading, tuple(x.frame.columns)) for x in section]
        )
        groups: dict[str, dict[str, dict[int, Any]]] = {}
        for place, each in enumerate(section):
            for key, row in each.frame.iterrows():
                *strata, inner = each.pieces(key, self.labels)
                groups.setdefault(", ".join(strata), {}).setdefault(inner, {})[place] = row
        if digits is None and section[0].attrs["question"] == "means":
            # Means are in one unit, so their decimal points line up.
            frames = (each.frame.reindex(columns=LIMITS).to_numpy(float) for each in section)
            digits = numbers.decimals_for(np.vstack(list(frames)))
        rows = []
        for outer, group in groups.items():
            if outer:
                rows.append(layout.row(outer, {}))
            for inner, cells in group.items():
                limits = (row.reindex(LIMITS, fill_value=np.nan) for row in cells.values())
                decimals = numbers.decimals_for(limits) if digits is None else digits
                rows.append(layout.estimates(inner, cells, decimals))
        return layout.table(rows, self._meanings(section))

    def _meanings(self, section: list[Answered]) -> str:
        """Say what the numbers are: once, or for each set of models for which that differs."""
        models: dict[str, dict[str, None]] = {}
        for each in section:
            models.setdefault(each.meaning(self.labels), {})[each.model] = None
        if len(models) == 1:
            return next(iter(models))
        return " ".join(f"For {numbers.series(own, 99)}: {text}" for text, own in models.items())

    @property
    def about_models(self) -> str:
        sentences = []
        for each in self.answers:
            origin = each.origin
            facts = [origin["model"], f"{origin['n_obs']:,} observations", origin["errors"]]
            subject = each.model if self.names_models else "The model"
            sentences.append(f"{subject} is {'; '.join(filter(None, facts))}.")
        methods = {each.method for each in self.answers if "lower" in each.frame}
        if "mle" in methods:
            sentences.append("CI is the confidence interval.")
        if "mcmc" in methods:
            sentences.append("CrI is the equal-tail credible interval, about the posterior median.")
        return " ".join(dict.fromkeys(sentences))
