"""One generalized linear model, fitted by maximum likelihood and by MCMC, and compared."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dualglm.errors import DataError, DualGLMError, DualGLMWarning, FitError, Note, SpecError
from dualglm.version import __version__

if TYPE_CHECKING:
    from dualglm import datasets, families, links
    from dualglm.analysis.anova.report import anova
    from dualglm.analysis.bayes_factor.report import bayes_factor
    from dualglm.analysis.calibrate.report import calibrate
    from dualglm.analysis.check.report import check_model
    from dualglm.analysis.compare.report import compare
    from dualglm.analysis.overdispersion.report import overdispersion
    from dualglm.analysis.power.report import power
    from dualglm.analysis.priors.report import prior_predictive
    from dualglm.analysis.rank.report import rank
    from dualglm.analysis.table.report import table
    from dualglm.analysis.validate.report import validate
    from dualglm.api import fit, load, to_pymc
    from dualglm.io.tables.reading import read_table
    from dualglm.mcmc.fit import MCMCFit
    from dualglm.mle.fit import MLEFit
    from dualglm.model.spec import Spec

__all__ = [
    "DataError",
    "DualGLMError",
    "DualGLMWarning",
    "FitError",
    "MCMCFit",
    "MLEFit",
    "Note",
    "Spec",
    "SpecError",
    "__version__",
    "anova",
    "bayes_factor",
    "calibrate",
    "check_model",
    "compare",
    "datasets",
    "families",
    "fit",
    "links",
    "load",
    "overdispersion",
    "power",
    "prior_predictive",
    "rank",
    "read_table",
    "table",
    "to_pymc",
    "validate",
]  # fmt: skip

# Loaded on first use, so that the command line can answer --help without pandas.
_MODULES = ("datasets", "families", "links")
_ANALYSES = "anova bayes_factor calibrate compare overdispersion power rank table validate".split()
_HOMES = {
    **{name: f"analysis.{name}.report" for name in _ANALYSES},
    "check_model": "analysis.check.report",
    "prior_predictive": "analysis.priors.report",
    **dict.fromkeys(("fit", "load", "to_pymc"), "api"),
    "read_table": "io.tables.reading",
    "MCMCFit": "mcmc.fit",
    "MLEFit": "mle.fit",
    "Spec": "model.spec",
}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"dualglm.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'dualglm' has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"dualglm.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return list(__all__)
