"""The one specification from which both engines work."""

import copy
import os
from collections.abc import Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import Any, NoReturn

import numpy as np

from dualglm import datasets
from dualglm.errors import SpecError, choose, suggestion
from dualglm.io.model_file import ModelFile, read_model_file
from dualglm.io.tables import read_table
from dualglm.model.arguments import check_identified, family_of, frozen
from dualglm.model.contrasts import Coding
from dualglm.model.coordinates import Coordinates
from dualglm.model.design import Design
from dualglm.model.encoder import Encoder
from dualglm.model.families import (
    DispersionFamily,
    Family,
)
from dualglm.model.families.base import Auxiliary
from dualglm.model.formula.evaluate import column_names
from dualglm.model.formula.syntax import Node, name_node, parse
from dualglm.model.formula.terms import Formula, read_formula
from dualglm.model.intake import as_source
from dualglm.model.links import Link
from dualglm.model.preparation import Census, Prepared, prepare
from dualglm.model.priors import Priors
from dualglm.model.response import ROW_ARGUMENTS, Response
from dualglm.model.rows import Rows
from dualglm.model.sources import Source


class Spec:
    """A generalized linear model and its data, checked once for both engines.

    A Spec never changes: `replace` makes another, and later edits to the data do not reach it.
    Each argument can be read back as an attribute.

    Args:
        formula: R-style, such as ``"y ~ log(dose) * group"``.
        data: A pandas, Polars, Arrow or Dask table, a dict of columns, or a path.
        family: The response's distribution, by name.
        link: A link or its name; by default the family's usual one.
        trials, weights, frequencies, offset, exposure: A column, expression, number or array.
        contrasts: "treatment", "sum", "helmert" or "polynomial", or a dict by factor.
        reference, levels: By column, the baseline level and the order of the levels.
        dispersion: None, "pearson", "deviance" or a known number.
        observation_effects: Whether each row's linear predictor has a normal effect of its own.
        priors: "vague", "weak", "bugs", "flat", or a dict by coefficient, term or auxiliary name.
        missing: "drop" or "raise".
    """

    _arguments: dict[str, Any]
    _given: Source
    _prepared: Prepared
    _rows: Rows
    _family: Family
    _priors: Priors

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        family: str | type[Family] = "gaussian",
        link: str | Link | None = None,
        trials: Any = None,
        weights: Any = None,
        frequencies: Any = None,
        offset: Any = None,
        exposure: Any = None,
        contrasts: str | Mapping[str, str] | None = None,
        reference: Mapping[str, Any] | None = None,
        levels: Mapping[str, Any] | None = None,
        dispersion: str | float | None = None,
        observation_effects: bool = False,
        priors: str | Mapping[str, str] = "vague",
        missing: str = "drop",
    ) -> None:
        arguments = {
            "formula": formula, "family": family, "link": link,
            "trials": trials, "weights": weights, "frequencies": frequencies,
            "offset": offset, "exposure": exposure,
            "contrasts": contrasts, "reference": reference, "levels": levels,
            "dispersion": dispersion, "observation_effects": observation_effects,
            "priors": priors, "missing": missing,
        }  # fmt: skip
        if not isinstance(formula, str):
            raise SpecError(f"formula must be text such as 'y ~ x', not {type(formula).__name__}.")
        given = as_source(data, _mentioned(formula))
        arguments = {name: frozen(name, value, given) for name, value in arguments.items()}
        source, response, parsed = self._interpret(arguments, given)
        coding = Coding.of(*(arguments[name] for name in ("contrasts", "reference", "levels")))
        drop_gaps = choose("missing", missing, ("drop", "raise")) == "drop"
        self._adopt(arguments, given, *prepare(source, parsed, response, coding, drop_gaps))

    @staticmethod
    def _interpret(arguments: dict[str, Any], source: Source) -> tuple[Source, Response, Formula]:
        """The data with any arrays as columns, the response, and the formula's terms."""
        family = family_of(arguments)
        names, nodes = source.names, {}
        for name in ROW_ARGUMENTS:
            if isinstance(value := arguments[name], np.ndarray):
                source = replace(source, frame=source.frame.assign(**{f"({name})": value}))
                nodes[name] = name_node(f"({name})")
            elif isinstance(value, str):
                nodes[name] = name_node(value) if value in names else parse(value)
            elif value is not None:
                nodes[name] = Node("constant", value, spelling=name)
        taken = {name for node in nodes.values() for name in column_names(node)}
        formula = read_formula(arguments["formula"], tuple(n for n in names if n not in taken))
        return source, Response(family, formula.response, formula.offsets, nodes), formula

    def _adopt(
        self, arguments: dict[str, Any], given: Source, prepared: Prepared, rows: Rows
    ) -> None:
        family = prepared.encoder.response.family
        vars(self).update(
            _arguments=arguments, _given=given, _prepared=prepared, _rows=rows, _family=family
        )
        check_identified(family, prepared)
        priors = Priors.of(arguments["priors"], prepared.encoder.design, self._sampled_auxiliary)
        vars(self).update(_priors=priors)

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> "Spec":
        """The model in a TOML model file."""
        return cls._from_model_file(read_model_file(path))

    @classmethod
    def _from_model_file(cls, model: ModelFile) -> "Spec":
        if model.data is None:
            return cls(data=datasets.load(model.dataset), **model.arguments)
        if model.data.is_dir():
            return cls(data=model.data, **model.arguments)
        wanted = _mentioned(model.arguments["formula"])
        return cls(data=read_table(model.data, wanted=wanted, **model.reading), **model.arguments)

    def replace(self, **changes: Any) -> "Spec":
        """Another Spec, with these arguments changed."""
        for name in changes.keys() - {"data", *self._arguments}:
            known = ["data", *self._arguments]
            raise SpecError(f"Spec has no argument {name!r}. {suggestion(name, known)}")
        return Spec(**{**self._arguments, "data": self._given, **changes})

    @property
    def data(self) -> Any:
        """A copy of the table."""
        return self._given.frame.copy()

    @property
    def coefficient_names(self) -> list[str]:
        return list(self._design.names)

    def __getattr__(self, name: str) -> Any:
        arguments = vars(self).get("_arguments", {})
        if name not in arguments:
            raise AttributeError(f"Spec has no attribute {name!r}.")
        if name == "link":
            return str(self._family.link)
        if name == "family":
            return self._family.name
        value = arguments[name]
        return MappingProxyType(copy.deepcopy(value)) if isinstance(value, dict) else value

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._arguments]

    def __setattr__(self, name: str, value: Any) -> NoReturn:
        raise AttributeError(f"A Spec never changes. Use spec.replace({name}=...) for another.")

    def __delattr__(self, name: str) -> NoReturn:
        self.__setattr__(name, None)

    def __repr__(self) -> str:
        usual = {"observation_effects": False, "priors": "vague", "missing": "drop"}
        shown = {**self._arguments, "family": self.family, "link": self.link}
        parts = [
            f"{name}={'<array>' if isinstance(value, np.ndarray) else repr(value)}"
            for name, value in shown.items()
            if name != "formula" and value is not None
            if not (name in usual and value == usual[name])
        ]
        return f"Spec({self.formula!r}, <{self._census.n_obs} rows>, {', '.join(parts)})"

    @property
    def _source(self) -> Source:
        return self._prepared.source

    @property
    def _census(self) -> Census:
        return self._prepared.census

    @property
    def _encoder(self) -> Encoder:
        return self._prepared.encoder

    @property
    def _design(self) -> Design:
        return self._prepared.encoder.design

    @property
    def _coordinates(self) -> Coordinates:
        return self._prepared.encoder.coordinates

    @property
    def _known_dispersion(self) -> float | None:
        """The dispersion, unless it is to be estimated."""
        given = self._arguments["dispersion"]
        if given is None:
            return None if self._family.quasi or isinstance(self._family, DispersionFamily) else 1.0
        return None if isinstance(given, str) else given

    @property
    def _estimates_dispersion(self) -> bool:
        """Whether the likelihood has a dispersion, and it is unknown."""
        return isinstance(self._family, DispersionFamily) and self._known_dispersion is None

    @property
    def _is_quasi(self) -> bool:
        """Whether the variance is rescaled in a way that no likelihood describes."""
        rescaled = not isinstance(self._family, DispersionFamily) and self._known_dispersion != 1
        return self._family.quasi or rescaled

    @property
    def _sampled_auxiliary(self) -> Auxiliary | None:
        """The likelihood's auxiliary parameter, if it has one that is unknown."""
        known = isinstance(self._family, DispersionFamily) and self._known_dispersion is not None
        return None if known else self._family.auxiliary


def require_spec(spec: Any) -> Spec:
    if not isinstance(spec, Spec):
        raise SpecError(
            f"Expected a Spec, as from dg.Spec('y ~ x', data), not {type(spec).__name__}."
        )
    return spec


def _mentioned(formula: str) -> list[str]:
    """The formula's names, by which a file's header and sheet can be recognised."""
    return [name for name in column_names(parse(formula)) if name != "."]
