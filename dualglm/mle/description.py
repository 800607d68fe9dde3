"""A likelihood fit's readable summary."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from dualglm.mle.inference.heavy_tails import share_of_widening
from dualglm.mle.inference.small_sample import variance_parameters
from dualglm.mle.intervals import auxiliary_table
from dualglm.mle.maximum import Maximum
from dualglm.report import numbers
from dualglm.report.document import Block, Document, Figure, Heading, Paragraph, Table
from dualglm.results import description as shared
from dualglm.results.curves import curve_parameters
from dualglm.results.figures.diagnostics import Figures
from dualglm.results.findings import about_ratios, lead
from dualglm.results.plain import reading_aids, title

_COLUMNS = ("", "estimate", "se", "lower", "upper")
_MOST_DF_SHOWN = 1_000
_ALGORITHMS = {
    "expected": "iteratively reweighted least squares",
    "observed": "Newton's method",
    "least squares": "generalised least squares",
}
_INTEGRATIONS = {
    "laplace": "by Laplace's approximation",
    "quadrature": "by adaptive quadrature",
    None: "exactly",
}
_SOURCES = {
    "expected": "the expected information",
    "observed": "the observed information",
    "least squares": "generalised least squares",
}


def how_fitted(fit: Maximum, kind: str | None = None) -> str:
    """Return a sentence for a methods section."""
    inference = fit.inference
    intervals = "Wald intervals"
    if inference.freedom is not None:
        intervals = "t intervals on Satterthwaite's degrees of freedom"
    elif np.isfinite(inference.df):
        intervals = f"t intervals on {inference.df:,g} degrees of freedom"
    if kind == "profile":
        intervals = "profile intervals"
    else:
        intervals += fit.model.latent.redrawn.clause(
            ", and profile intervals for the parameters of the {}"
        )
    return (
        f"The model was fitted by {_method(fit)}. Standard errors are from {_errors(fit)}, with "
        f"{intervals}.{what_is_allowed_for(fit)}"
    )


def what_is_allowed_for(fit: Maximum, subject: str = "The intervals and p-values") -> str:
    """Return a sentence on the small-sample adjustment, if one was made."""
    if fit.is_on_a_wall and fit.inference is not fit.uncertainty:
        return f" {subject} use adjusted errors, which do not take the wall as known."
    if fit.errors and fit.saved_inference is not None:
        kind = "CR2" if fit.clusters else "HC3"
        return f" {subject} use adjusted ({kind}) errors, which allow for rows that weigh much."
    if fit.errors or fit.inference.freedom is None:
        return ""
    names = numbers.series(variance_parameters(fit.model.layout), 4)
    text = f" {subject} allow for the estimation of {names}"
    if fit.inference is fit.uncertainty:
        return f"{text}."
    if share_of_widening(fit.model, fit.inference.point):
        return f"{text}, through adjusted errors from the whole spread of the likelihood."
    return f"{text}, through adjusted errors from the restricted likelihood."


def _method(fit: Maximum) -> str:
    criterion = "maximum quasi-likelihood" if fit.model.scale.is_quasi else "maximum likelihood"
    if fit.model.has_sampling_weights:
        criterion += " with sampling weights"
    if fit.firth:
        criterion = "Firth's bias-reduced likelihood"
    if fit.reml:
        criterion = "REML (the log-likelihood and AIC are by ML)"
    if fit.reml and not (fit.model.is_linear or fit.model.latent.is_penalised):
        criterion = "maximum likelihood, at the smoothness or shrinkage that REML chooses"
    ways = dict.fromkeys(fit.model.terms.signal.kinds_of_effects, _INTEGRATIONS["quadrature"])
    ways |= dict.fromkeys(fit.model.latent.signal.kinds_of_effects, _INTEGRATIONS[fit.integration])
    integrals = " and ".join(
        f"the {numbers.series(kind for kind in ways if ways[kind] == way)} integrated out {way}"
        for way in dict.fromkeys(ways.values())
    )
    algorithm = _ALGORITHMS[fit.model.information]
    return criterion + fit.model.terms.signal.clause(f", with {integrals}", f", using {algorithm}")


def _errors(fit: Maximum) -> str:
    model = fit.model
    if fit.errors:
        kind, _, clusters = fit.errors.partition(", ")
        return f"the {kind} estimator" + (f" on {clusters}" if clusters else "")
    source = _SOURCES[model.information]
    if model.scale.known is not None:
        return source
    return f"{source} scaled by the {model.scale.statistic} dispersion"


def _estimates(
    table: pd.DataFrame, auxiliary: pd.DataFrame, is_t: bool
) -> tuple[list[str], list[list[str]]]:
    """Return the headings and cells for the coefficients, and then for the auxiliaries."""
    cells = []
    for name, row in table.iterrows():
        shown = dict(zip(_COLUMNS, shared.estimate_cells(name, row), strict=True))
        shown["t" if is_t else "z"] = numbers.fixed(row["statistic"])
        shown["p"] = numbers.p_value(row["p_value"])
        if "df" in row:
            shown["df"] = _shown_df(row["df"]) if np.isfinite(row["statistic"]) else ""
        if not np.allclose(table.get("adjusted_se", table["se"]), table["se"], equal_nan=True):
            adjusted = shared.estimate_cells(name, row.to_dict() | {"se": row["adjusted_se"]})
            shown["adjusted se"] = adjusted[_COLUMNS.index("se")]
        cells.append(shown)
    order = ("", "estimate", "se", "adjusted se", "lower", "upper", "t", "z", "df", "p")
    columns = [heading for heading in order if heading in cells[0]]
    for name, row in auxiliary.iterrows():
        cells.append(dict(zip(_COLUMNS, shared.estimate_cells(name, row), strict=True)))
    return columns, [[shown.get(heading, "") for heading in columns] for shown in cells]


def _shown_df(df: float) -> str:
    return numbers.significant(df, 3) if df < _MOST_DF_SHOWN else f">{_MOST_DF_SHOWN - 1}"


def _about_residuals(fit: Maximum, shown: dict[str, str]) -> str:
    """Return the sentences on the deviances and Pearson's statistic."""
    given = fit.model.terms.signal.clause(", given the fitted {}")
    if fit.is_noiseless:
        return f"The deviance is zero{given}."
    text = f"Deviance {shown['deviance']} on {fit.df_resid:,} df{given}"
    if np.isfinite(fit.null_deviance):
        text += f"; null deviance {shown['null_deviance']} on {fit.null_df:,} df"
    return f"{text}. Pearson's statistic {shown['pearson_chi2']}."


def describe(
    fit: Maximum,
    summary: Callable[[bool], pd.DataFrame],
    exponentiate: bool = False,
    kind: str | None = None,
) -> Document:
    """Write the report. `summary` makes the fit's table, exponentiated or not."""
    on_link_scale = summary(False)
    table = summary(True) if exponentiate else on_link_scale
    first_screen, other_notes = lead(fit, on_link_scale, "Maximum likelihood")
    in_curves = curve_parameters(fit.model)
    auxiliary = auxiliary_table(fit, 0.95, without=in_curves)
    columns, rows = _estimates(
        table[~table.index.isin(in_curves)], auxiliary, np.isfinite(fit.inference.df)
    )
    totals = {
        "deviance": fit.totals["deviance"], "df_resid": fit.df_resid,
        "null_deviance": fit.null_deviance,
        "pearson_chi2": fit.totals["pearson"], "dispersion": fit.family_dispersion,
        "loglik": fit.loglik, "aic": fit.aic, "bic": fit.bic,
    }  # fmt: skip
    shown = {name: numbers.statistic(value) for name, value in totals.items()}
    text = _about_residuals(fit, shown)
    if not np.isnan(fit.loglik):
        text += f" Log-likelihood {shown['loglik']}; AIC {shown['aic']}; BIC {shown['bic']}."
    explained = " ".join([*reading_aids(fit.model), how_fitted(fit, kind)])
    blocks: list[Block] = [
        *first_screen,
        Table(
            columns,
            rows,
            f"{about_ratios(fit.model, exponentiate)}Limits are 95%. {explained}",
            joined=[columns.index("upper")],
        ),
        *shared.curves_table(fit),
        *shared.group_findings(fit),
        Paragraph(text),
        *other_notes,
    ]
    appendix: list[Block] = [
        Heading("Diagnostics"),
        Figure(Figures(fit).caption, Figures(fit).diagnostics),
        Heading("Model", folded=True),
        shared.equations(fit.model),
        Paragraph(shared.versions()),
    ]
    data = {**shared.fit_data(fit), **totals}
    return Document(title(fit.model), blocks, table, data, appendix)
