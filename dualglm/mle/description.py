"""A likelihood fit's readable summary."""

from typing import TYPE_CHECKING

import numpy as np

from dualglm.mle.intervals import auxiliary_table
from dualglm.model.spec import Spec
from dualglm.report import numbers
from dualglm.report.document import Block, Document, Figure, Heading, Paragraph, Table
from dualglm.results import description as shared
from dualglm.results.figures import Figures

if TYPE_CHECKING:
    from dualglm.mle.fit import MLEFit


def how_fitted(fit: "MLEFit") -> str:
    """A sentence for a methods section."""
    df = fit._uncertainty.df
    intervals = f"t intervals on {df:,} degrees of freedom" if np.isfinite(df) else "Wald intervals"
    return (
        f"The model was fitted by {_method(fit)}. Standard errors are from {_errors(fit)}, with "
        f"{intervals}."
    )


def _method(fit: "MLEFit") -> str:
    criterion = "maximum quasi-likelihood" if fit.spec._is_quasi else "maximum likelihood"
    if fit._firth:
        criterion = "Firth's bias-reduced likelihood"
    if fit.spec.observation_effects:
        return f"{criterion}, with the observation effects integrated out by adaptive quadrature"
    return f"{criterion}, using iteratively reweighted least squares"


def _errors(fit: "MLEFit") -> str:
    spec = fit.spec
    if fit._errors:
        return f"the {fit._errors} estimator"
    source = "the observed information" if spec.observation_effects else "the expected information"
    if spec._known_dispersion is not None:
        return source
    return f"{source} scaled by the {dispersion_statistic(spec)} dispersion"


def dispersion_statistic(spec: Spec) -> str:
    return "deviance" if spec.dispersion == "deviance" else "Pearson"


def describe(fit: "MLEFit") -> Document:
    table, auxiliary = fit.summary(), auxiliary_table(fit, 0.95)
    rows = [
        [
            *shared.estimate_cells(name, row),
            numbers.fixed(row.statistic),
            numbers.p_value(row.p_value),
        ]
        for name, row in table.iterrows()
    ]
    rows += [[*shared.estimate_cells(name, row), "", ""] for name, row in auxiliary.iterrows()]
    letter = "t" if np.isfinite(fit._uncertainty.df) else "z"
    totals = {
        "deviance": fit.deviance, "df_resid": fit.df_resid, "null_deviance": fit.null_deviance,
        "pearson_chi2": fit.pearson_chi2, "dispersion": fit.dispersion,
        "loglik": fit.loglik, "aic": fit.aic, "bic": fit.bic,
    }  # fmt: skip
    shown = {name: numbers.statistic(value) for name, value in totals.items()}
    null_df = fit.n_obs - fit.spec._design.has_intercept
    text = (
        f"Deviance {shown['deviance']} on {fit.df_resid:,} df; null deviance "
        f"{shown['null_deviance']} on {null_df:,} df. Pearson's statistic {shown['pearson_chi2']}."
    )
    if not np.isnan(fit.loglik):
        text += f" Log-likelihood {shown['loglik']}; AIC {shown['aic']}; BIC {shown['bic']}."
    blocks: list[Block] = [
        Paragraph(shared.overview(fit.spec)),
        *shared.note_findings(fit.notes),
        Table(
            ["", "estimate", "se", "lower", "upper", letter, "p"],
            rows,
            f"Limits are 95%. {how_fitted(fit)}",
        ),
        Paragraph(text),
    ]
    appendix: list[Block] = [
        Heading("Diagnostics"),
        Figure(Figures(fit).caption, Figures(fit).diagnostics),
        Heading("Model"),
        shared.equations(fit.spec),
        Paragraph(shared.versions()),
    ]
    data = {**shared.fit_data(fit), **totals}
    return Document(f"Maximum likelihood: {fit.spec.formula}", blocks, table, data, appendix)
