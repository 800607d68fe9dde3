"""The commands that put a question to a fit."""

from argparse import Namespace
from typing import Any

import pandas as pd

from dualglm.cli.flags import chosen, settings
from dualglm.report.document import Figure
from dualglm.results.figures.means import has_room, means_drawing
from dualglm.results.questions.settings import Inputs

QUESTIONS = ("means", "pairwise", "slopes", "dose", "potency", "equivalence", "r-squared", "icc")
_OPTIONS = ("by", "of", "p", "within", "average", "measure", "adjust", "part", "groups", "level")


def _options(arguments: Namespace) -> dict[str, Any]:
    options = chosen(arguments, *_OPTIONS)
    if at := settings(getattr(arguments, "at", None)):
        options["at"] = at
    if getattr(arguments, "against", None) is not None:
        options["reference"] = arguments.against
    if getattr(arguments, "letters", False):
        options["letters"] = True
    return options


def ask(arguments: Namespace, fit: Any) -> pd.DataFrame:
    options = _options(arguments)
    if arguments.command == "equivalence":
        options |= {"f": options.pop("of"), "limits": (arguments.lower, arguments.upper)}
    return getattr(fit, arguments.command.replace("-", "_"))(**options)


def figure_of_means(arguments: Namespace, fit: Any, means: pd.DataFrame) -> list[Figure]:
    """Return the figure that goes with a table of means, unless there are too many to draw."""
    fits = list(getattr(fit, "fits", {"": fit}).values())
    options = _options(arguments)
    of, at, within = (options.pop(name, None) for name in ("by", "at", "within"))
    model = fits[0].solution.about(options.get("groups", "new"))[0]
    if not has_room(means, Inputs(model).resolve(of[0], "by")):
        return []

    def draw(figure: Any) -> None:
        means_drawing(fits, "means", of, at, within, options)(figure)

    return [Figure("The same means, with their intervals.", draw)]


def plotted(arguments: Namespace, fit: Any) -> Any:
    options = _options(arguments)
    if len(options.get("of", ())) == 1:
        options["of"] = options["of"][0]
    return fit.plot(arguments.kind, **options)
