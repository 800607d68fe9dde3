"""Classic small tables, each with its source."""

from importlib import resources

import pandas as pd

from dualglm.errors import choose

__all__ = ["catalogue", "load"]

_HOSMER = "Hosmer and Lemeshow, Applied Logistic Regression; rows rebuilt from cell counts"
_DOBSON = "After Dobson, An Introduction to Generalized Linear Models"
_TABLES = {
    "beetles": ("Beetles killed, of n, by dose of a fumigant", "Bliss (1935)"),
    "birthweight": ("Low birth weight by smoking and race", _HOSMER),
    "cells": (
        "Cells differentiating, of 200, by doses of TNF and IFN",
        "Piegorsch, Weinberg and Margolin (1988)",
    ),
    "cows": ("Responses, of n, by electric current", "Weisberg, Applied Linear Regression"),
    "fissures": ("Fissures by hours in service", "Nelson (1982)"),
    "icu": ("Death in intensive care by sex and race", _HOSMER),
    "leukaemia": ("Survival time by white cell count and AG test", "Feigl and Zelen (1965)"),
    "nicotine": (
        "Insects killed, of n, by concentration of nicotine",
        "Myers, Montgomery and Vining (2002)",
    ),
    "plants": ("Plant weight in three groups", _DOBSON),
    "salmonella": ("Revertant colonies by dose", "Margolin, Kaplan and Zeiger (1981)"),
    "tyres": ("A two-way layout with two replicates", _DOBSON),
}


def catalogue() -> pd.DataFrame:
    """The tables' names, what they hold, and the sources to which they are usually credited.

    Examples:
        >>> dg.datasets.catalogue().columns.tolist()
        ['description', 'source']
    """
    table = pd.DataFrame.from_dict(_TABLES, orient="index", columns=["description", "source"])
    return table.rename_axis("name")


def load(name: str) -> pd.DataFrame:
    """A fresh copy of one table; its `attrs` hold the description and source.

    Examples:
        >>> dg.datasets.load("beetles").shape
        (8, 3)
    """
    description, source = _TABLES[choose("dataset", name, _TABLES)]
    with resources.files(__name__).joinpath(f"{name}.csv").open() as file:
        frame = pd.read_csv(file)
    frame.attrs.update(description=description, source=source)
    return frame
