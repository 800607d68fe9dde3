"""The commands and their options. This imports nothing heavy, so that --help is quick."""

import argparse
from functools import partial
from typing import Any, NamedTuple

from dualglm.version import __version__

_EXAMPLES = """examples:
  dualglm compare counts.csv --formula "y ~ dose + group" --family poisson --out report.html
  dualglm init counts.xlsx --out model.toml
  dualglm fit model.toml --out model.dualglm
  dualglm predict model.dualglm new.csv

exit status: 0 for success, 1 for a failed fit, 2 for bad input"""
_FAMILIES = (
    "gaussian (the default), binomial, poisson, gamma, exponential, inverse_gaussian, "
    "negative_binomial, negative_binomial_1, truncated_poisson, truncated_negative_binomial, "
    "com_poisson, beta_binomial, beta, tweedie, lognormal, weibull, student_t, ordinal, "
    "multinomial, quasipoisson or quasibinomial"
)


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "dualglm",
        description=(
            "Fit a generalized linear model by maximum likelihood and by MCMC, and see why\nthe "
            "answers differ."
        ),
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"dualglm {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (purpose, options) in _COMMANDS.items():
        # Abbreviations would stop working as soon as another option shared their start.
        command = commands.add_parser(
            name, help=purpose, description=purpose.capitalize() + ".", allow_abbrev=False
        )
        sections: dict[str, Any] = {"": command}
        for flag, settings, section in options:
            if section not in sections:
                sections[section] = command.add_argument_group(section)
            sections[section].add_argument(flag, **settings)
    return parser


class _Option(NamedTuple):
    flag: str
    settings: dict[str, Any]
    """These are the keywords of `add_argument`."""
    section: str = ""
    """This is its heading in the help."""


def _option(flag: str, help: str | None, **settings: Any) -> _Option:
    return _Option(flag, {"help": help, **settings})


def _repeatable(flag: str, help: str, **settings: Any) -> _Option:
    return _option(flag, f"{help}; repeatable", action="append", **settings)


def _section(heading: str, *options: _Option) -> list[_Option]:
    return [option._replace(section=heading) for option in options]


def _whole_numbers(text: str) -> list[int]:
    try:
        return [int(number) for number in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"give whole numbers, as in 2,7,12, not {text!r}"
        ) from None


_switch = partial(_option, action="store_true")
_on_or_off = partial(_option, action=argparse.BooleanOptionalAction)
_integer = partial(_option, type=int, metavar="N")
_integers = partial(_option, type=_whole_numbers, action="extend")
_column = partial(_option, metavar="COLUMN")
_columns = partial(_repeatable, metavar="COLUMN")
_file = partial(_option, metavar="FILE")

_SOURCE = _option(
    "source",
    "a model file, a table as for 'init', or a folder of Parquet files. A saved .dualglm fit will "
    "do for anova, table, validate, plot and the questions",
    metavar="MODEL.toml|DATA",
)
_OTHERS = _option("others", "further model files or saved fits", metavar="MORE", nargs="*")
_LEVEL = _option("--level", "of the intervals; default: 0.95", type=float, default=0.95)
_SEED = _integer("--seed", "makes the result repeatable")
_CORES = _integer("--cores", "default: all")
_REPLICATES = _integer("--replicates", "default: 500", default=500)
_TERM = _option("--term", "the term or coefficient to test", required=True)
_RATIOS = _switch("--exponentiate", "show odds or rate ratios")
_INTERVAL = _option(
    "--interval",
    "wald (the default) or profile; for a posterior, equal_tail or hdi",
    metavar="KIND",
)
_BY = _columns("--by", "the factor", required=True)
_DOSE = _column("--of", "the dose", required=True)
_AT = _option(
    "--at",
    "hold a column fixed; repeat it for other columns, or for several values of one",
    action="append",
    metavar="COLUMN=VALUE",
)
_WITHIN = _columns("--within", "answer for each of its levels")
_AVERAGE = _option("--average", "observed (the default) or balanced")
_AGAINST = _option("--against", "compare with this level only", metavar="LEVEL")
_LETTERS = _switch("--letters", "add letters; means that share none differ")
_PART = _option("--part", "zero, conditional, median, observed, or a parameter such as theta")
_GROUPS = _option("--groups", "new (the default), fitted or zero")

_MODEL = _section(
    "the model (these override a model file)",
    _option("--formula", 'R-style, such as "y ~ log(dose) * group"'),
    _option("--family", _FAMILIES),
    _option("--link", "such as log, logit, probit, cloglog, identity or 'power(0.5)'"),
    _column("--trials", "the totals of a binomial response"),
    _column("--weights", "prior weights"),
    _column("--frequencies", "how often each row occurred"),
    _column("--sampling-weights", "a survey's or inverse-probability weights"),
    _column("--offset", "added to the linear predictor"),
    _column("--exposure", "time or size at risk"),
    _option("--contrasts", "treatment, sum, helmert or polynomial"),
    _repeatable("--reference", "a factor's baseline", metavar="COLUMN=LEVEL"),
    _option("--dispersion", 'pearson, deviance, a known number or a formula such as "~ g"'),
    _option("--zero-inflation", 'for extra zeros, such as "~ 1"', metavar="FORMULA"),
    _option("--hurdle", 'for the chance of a zero, such as "~ x"', metavar="FORMULA"),
    _repeatable("--censored", 'such as "right=status == 0"', metavar="SIDE=CONDITION"),
    _file("--neighbours", "for car(): the pairs that touch"),
    _option(
        "--natural-response",
        "a floor under a binomial's chance, which is estimated unless it is given",
        type=float,
        nargs="?",
        const=True,
        metavar="CHANCE",
    ),
    _repeatable("--levels", "a column's levels, in order", metavar="COLUMN=A,B,C"),
    _on_or_off("--observation-effects", "a normal effect for each row"),
    _option("--priors", "vague, weak, bugs, flat or jeffreys"),
    _option("--missing", "drop or raise"),
    _option("--integration", "of group effects: quadrature or laplace"),
    _on_or_off("--reml", "for a Gaussian model with groups"),
    _on_or_off(
        "--small-sample", "allow for estimated variances in intervals and tests; on by default"
    ),
    _option("--scheduler", "a Dask scheduler, for a folder of Parquet files", metavar="ADDRESS"),
)
_READING = _section(
    "reading the table (needed only where it is ambiguous)",
    _option("--sheet", "a worksheet's name, or its number from 1; or a data frame in an R file"),
    _option("--delimiter", "one character, or 'tab'", metavar="CHARACTER"),
    _option("--decimal", "'.' or ','", metavar="MARK"),
    _option("--encoding", "such as utf-8 or cp1252"),
    _integer("--header", "the line that holds the column names", metavar="LINE"),
    _integers(
        "--skip-lines", "the numbers of lines to leave out, such as 2 or 2,7,12", metavar="LINES"
    ),
    _integer("--last-line", "where the table ends", metavar="LINE"),
    _repeatable("--na", "what means missing, in place of NA and the like", metavar="TEXT"),
)
_SAMPLING = _section(
    "sampling",
    _SEED,
    _option("--sampler", "auto (the default), hmc, independence, nutpie or pymc"),
    _integer("--draws", "for each chain"),
    _integer("--tune", "warm-up steps"),
    _integer("--chains", "default: 4"),
    _CORES,
    _option("--target-accept", "default: 0.93; NUTS 0.8", type=float, metavar="RATE"),
)
_OUTPUT = _section(
    "output",
    _repeatable(
        "--out",
        "also write .html, .docx, .xlsx, .md, .tex, .txt, .csv or .json; 'fit' takes .dualglm, to "
        "keep the fit; 'table', 'power', 'bayes-factor' and the questions take .png, .svg or .pdf, "
        "for a figure",
        default=[],
        metavar="FILE",
    ),
    _option("--title", "in place of the usual title", metavar="TEXT"),
    _switch("--json", "print JSON rather than text"),
)
_ERRORS = [
    _switch("--firth", "Firth's bias reduction", default=None),
    _option("--robust", "sandwich errors: HC0 to HC3, or CR2 with --cluster", metavar="KIND"),
    _column("--cluster", "cluster the sandwich errors"),
]
_method = partial(_option, "--method", "default: mle", default="mle")
_ONE_METHOD = [_method(choices=("mle", "mcmc")), *_ERRORS]
_ANY_METHOD = [_method(choices=("mle", "mcmc", "both")), *_ERRORS]
_TABULATING = [
    *_ANY_METHOD,
    _repeatable("--label", "rename a column or a row", default=[], metavar="NAME=TEXT"),
    _integer("--digits", "decimals"),
]
_WITHOUT_SAMPLING = [_SOURCE, *_MODEL, *_READING, *_OUTPUT]
_ANALYSIS = [_SOURCE, *_MODEL, *_READING, *_SAMPLING, *_OUTPUT]
_QUESTION = [*_ANALYSIS, _OTHERS, _LEVEL, *_TABULATING]
_WHERE = [_AT, _WITHIN, _PART, _GROUPS]

_COMMANDS: dict[str, tuple[str, list[_Option]]] = {}


def _command(name: str, purpose: str, shared: list[_Option], *own: _Option) -> None:
    """Declare a command. Its help lists the options in the order given."""
    _COMMANDS[name] = purpose, [*shared, *own]


_command(
    "fit",
    "fit one model by one method",
    [*_ANALYSIS, *_ONE_METHOD, _RATIOS, _INTERVAL],
    _option(
        "--columns",
        "the table's columns that a .dualglm file keeps; default: those used by the model",
        choices=("used", "all"),
        default="used",
    ),
)
_command(
    "compare", "fit both ways and explain any difference", _ANALYSIS, _LEVEL, _RATIOS, *_ERRORS
)
_command(
    "table",
    "set models side by side, as a journal prints them",
    [*_ANALYSIS, _OTHERS, _LEVEL, _RATIOS, _INTERVAL, *_TABULATING],
    _switch("--counts", "show each level's observations, exposure and events"),
)
_command(
    "validate",
    "score predictions on rows that the fit has not seen",
    [*_ANALYSIS, _OTHERS, *_ONE_METHOD],
    _file("--data", "new rows; by default, cross-validation"),
    _integer("--folds", "default: 10", default=10),
    _column("--by", "keep each of its groups in one fold"),
)
_command(
    "means",
    "give the adjusted mean at each level of a factor",
    [*_QUESTION, _BY, _AVERAGE, _LETTERS, *_WHERE],
)
_command(
    "pairwise",
    "compare a factor's levels",
    [*_QUESTION, _BY, _AVERAGE],
    _option("--measure", "ratio (the default), difference or odds_ratio"),
    _AGAINST,
    _option(
        "--adjust",
        "holm (the default), fdr or none; or, with simultaneous intervals, tukey, dunnett, sidak "
        "or bonferroni",
    ),
    *_WHERE,
)
_command(
    "slopes",
    "give average marginal effects",
    _QUESTION,
    _columns("--of", "a predictor; by default, all"),
    *_WHERE,
)
_command(
    "dose",
    "find the dose that gives a response",
    [*_QUESTION, _DOSE],
    _repeatable("--p", "the mean to reach", type=float, required=True),
    *_WHERE,
)
_command(
    "potency",
    "compare equally effective doses",
    [*_QUESTION, _DOSE],
    _column("--by", "the factor", required=True),
    _AGAINST,
    _option("--p", "the mean at which lines that are not parallel are compared", type=float),
    _AT,
)
_command(
    "equivalence",
    "test whether an effect lies between two limits",
    [*_ANALYSIS, _OTHERS, *_TABULATING],
    _repeatable(
        "--of",
        'a coefficient or a function of them, such as "exp(dose)"',
        required=True,
        metavar="EXPRESSION",
    ),
    _option("--lower", "by default, none", type=float, default="-inf", metavar="LIMIT"),
    _option("--upper", "by default, none", type=float, default="inf", metavar="LIMIT"),
    _option("--level", "of the interval; default: 0.9", type=float, default=0.9),
)
_command("r-squared", "give the share of variance explained", _QUESTION)
_command("icc", "give each grouping's share of the variance", _QUESTION)
_command(
    "bayes-factor",
    "weigh the evidence for a term against its absence",
    [*_ANALYSIS, _TERM],
    _option("--prior", 'of the term\'s coefficients, such as "normal(0, 0.5)"', required=True),
)
_command(
    "power",
    "find how large a study must be",
    [*_WITHOUT_SAMPLING, _TERM],
    _repeatable(
        "--effect",
        "a parameter's true value; by default, its estimate",
        default=[],
        metavar="NAME=VALUE",
    ),
    _integers("--size", "such as 50,100,200", metavar="SIZES"),
    _column("--per", "the sizes count its groups, and not rows"),
    _option("--alpha", "of the test; default: 0.05", type=float, default=0.05),
    _REPLICATES,
    _SEED,
    _CORES,
)
_command(
    "plot",
    "draw one figure of a fit",
    [_SOURCE, *_MODEL, *_READING, *_SAMPLING, *_ANY_METHOD],
    _option("--kind", "such as means or curve; default: diagnostics", default="diagnostics"),
    _column("--of", "the column along the axis; for means, repeatable", action="append"),
    _WITHIN,
    _AT,
    _AVERAGE,
    _LETTERS,
    _PART,
    _GROUPS,
    _option("--title", "above the figure", metavar="TEXT"),
    _file("--out", ".png, .svg or .pdf", action="append", required=True),
)
_command("prior-predictive", "show the outcomes that the priors imply", _ANALYSIS)
_command(
    "overdispersion",
    "test for extra variance and recommend a model",
    _ANALYSIS,
    _option(
        "--method",
        "mle skips the posteriors; default: both",
        choices=("both", "mle"),
        default="both",
    ),
)
_command(
    "anova",
    "test each term of the model",
    _WITHOUT_SAMPLING,
    _option("--kind", "sequential (the default), drop, type2 or type3", default="sequential"),
    _option("--test", "lr, score or f"),
    _option("--seed", argparse.SUPPRESS, type=int),
)
_command(
    "calibrate",
    "find by simulation which interval can be trusted",
    [*_ANALYSIS, _LEVEL, _REPLICATES],
    _file("--truth", "a saved fit or a model file to simulate from"),
)
_command(
    "predict",
    "predict from a saved fit",
    [*_READING, *_OUTPUT, _LEVEL],
    _option("fit", "a file written by 'dualglm fit --out NAME.dualglm'", metavar="FIT"),
    _option("data", "new rows; by default the fit's own", metavar="DATA", nargs="?"),
    _option("--scale", "response (the default) or link", default="response"),
    _option("--kind", "mean (the default) or observation", default="mean"),
    _PART,
    _option("--groups", "fitted (the default), new or zero", default="fitted"),
    _option(
        "--unseen", "for a row in an unknown level: raise (the default) or nan", default="raise"
    ),
)
_command(
    "init",
    "write a commented model file for a table",
    _READING,
    _option("data", "a text, workbook, Parquet, R, Stata, SPSS or SAS table", metavar="DATA"),
    _file("--out", "by default, the table's name with .toml"),
    _option("--formula", "by default, a guess from the columns"),
    _option("--family", "by default, a guess from the response"),
)
_command(
    "datasets",
    "list the built-in tables, or print one as CSV",
    _OUTPUT,
    _option("name", None, nargs="?"),
)
