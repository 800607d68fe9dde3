"""From the command line's flags to a model file, with the flags taking precedence."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

from dualglm.cli.advice import shell_path
from dualglm.errors import SpecError
from dualglm.io.model_file import SPEC_KEYS, TABLE_KEYS, ModelFile, read_model_file

_PAIRED = {
    "reference": "COLUMN=LEVEL, as in --reference group=control",
    "levels": "COLUMN=A,B,C, as in --levels rating=low,medium,high",
    "censored": 'SIDE=CONDITION, as in --censored "right=status == 0"',
    "at": "COLUMN=VALUE, as in --at age=40",
    "effect": 'NAME=VALUE, as in --effect "dose=0.2"',
    "label": 'NAME=TEXT, as in --label "lwt=Weight (lb)"',
}


def pairs(name: str, texts: list[str]) -> dict[str, str]:
    if not all("=" in pair for pair in texts):
        raise SpecError(f"Write --{name} {_PAIRED[name]}.")
    return dict(pair.split("=", 1) for pair in texts)


def settings(texts: list[str] | None) -> dict[str, Any]:
    """Read the values of --at. A column that is given several times has a list."""
    values: dict[str, list[Any]] = {}
    for text in texts or ():
        for name, value in pairs("at", [text]).items():
            values.setdefault(name, []).append(number_or_text(value))
    return {name: each if each[1:] else each[0] for name, each in values.items()}


def effects(texts: list[str]) -> dict[str, Any]:
    """Read the values of --effect. A coefficient's name may itself hold an equals sign."""
    pairs("effect", texts)
    return {name: number_or_text(x) for name, _, x in (text.rpartition("=") for text in texts)}


def chosen(arguments: Namespace, *names: str) -> dict[str, Any]:
    """Return those of the options that the command has, and that have a value."""
    return {name: value for name in names if (value := getattr(arguments, name, None)) is not None}


def given(arguments: Namespace, table: str) -> dict[str, Any]:
    return chosen(arguments, *(SPEC_KEYS if table == "spec" else TABLE_KEYS[table]))


def model_file_of(arguments: Namespace, path: str) -> ModelFile:
    source = Path(path).expanduser()
    flags = given(arguments, "spec")
    model = read_model_file(source) if source.suffix.lower() == ".toml" else ModelFile({}, source)
    if "dispersion" in flags:
        flags["dispersion"] = number_or_text(flags["dispersion"])
    for name in flags.keys() & _PAIRED:
        flags[name] = pairs(name, flags[name])
    if "levels" in flags:
        flags["levels"] = {
            key: [x.strip() for x in text.split(",")] for key, text in flags["levels"].items()
        }
    if "formula" not in model.arguments | flags:
        raise SpecError(
            f'Say what to fit, as in --formula "y ~ x"; or write a model file with: '
            f"dualglm init {shell_path(path)}"
        )
    options = {name: getattr(model, name) | given(arguments, name) for name in ("mle", "mcmc")}
    return replace(
        model,
        arguments=model.arguments | flags,
        reading=model.reading | given(arguments, "read"),
        **options,
    )


def number_or_text(text: str) -> Any:
    try:
        return float(text)
    except ValueError:
        return text
