"""Is there extra variance, is it really variance, and which model should absorb it?"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from dualglm.analysis import dispersion_evidence as evidence
from dualglm.analysis.base import Report
from dualglm.analysis.overdispersion_document import describe
from dualglm.analysis.rank import TIE, criteria_row
from dualglm.errors import FitError, SpecError, choose, warn
from dualglm.io.model_file import check_options
from dualglm.mcmc.fit import MCMCFit
from dualglm.mcmc.fitting import fit_mcmc
from dualglm.mcmc.run import Options
from dualglm.mle.fit import MLEFit
from dualglm.mle.fitting import fit_mle
from dualglm.mle.notes import can_be_overdispersed
from dualglm.model.families.base import FAMILIES
from dualglm.model.spec import Spec, require_spec
from dualglm.report import plots
from dualglm.report.document import Document
from dualglm.results.figures import Figures

_AUXILIARIES = ("dispersion", "theta", "rho", "effect_sd")
_SAMPLER_TROUBLE = ("divergences", "low_ess", "high_rhat", "prior_sensitive")


def overdispersion(spec: Spec, **mcmc_options: Any) -> "Overdispersion":
    """Weigh the evidence for extra variance, fit each remedy both ways, and recommend one."""
    check_options("mcmc", mcmc_options)
    plain = _plain_spec(require_spec(spec))
    options = {**mcmc_options, "seed": Options.of(plain._rows.in_memory, **mcmc_options).seed}
    mles, posteriors, skipped = {"plain": fit_mle(plain)}, {}, {}
    if mles["plain"].df_resid < 1:
        raise SpecError(
            "A saturated model leaves no residuals in which to see overdispersion. Drop a term."
        )
    posteriors["plain"] = fit_mcmc(plain, mles["plain"], **options)
    for name, changes in _alternatives(plain):
        try:
            other = _variant(spec, plain, changes)
            mle = fit_mle(other)
            posteriors[name] = fit_mcmc(other, mle, **options)
            mles[name] = mle
        except (SpecError, FitError) as error:
            skipped[name] = str(error)
    for name, posterior in posteriors.items():
        for note in posterior.notes:
            if note.code in _SAMPLER_TROUBLE:
                warn(f"{name}: {note}")
    return Overdispersion(mles, posteriors, skipped)


def _plain_spec(spec: Spec) -> Spec:
    name = spec._family.plain.name
    if spec._family.quasi:
        name = next(
            (other for other, family in FAMILIES.items() if name in family.alternatives), name
        )
    already = name == spec.family and not spec.observation_effects and spec.dispersion is None
    family = name if name != spec.family else spec._arguments["family"]
    plain = (
        spec
        if already
        else _variant(
            spec, spec, {"family": family, "observation_effects": False, "dispersion": None}
        )
    )
    if not can_be_overdispersed(plain):
        why = (
            "one trial a row cannot show extra variance"
            if plain._family.has_trials
            else f"the {plain.family} family estimates its own dispersion"
        )
        raise SpecError(
            f"Overdispersion is not defined here: {why}. It applies to counts, grouped binomial "
            "data and the exponential."
        )
    return plain


def _variant(original: Spec, base: Spec, changes: dict[str, Any]) -> Spec:
    """The link stays, and a prior named for an auxiliary goes only to the model that has it."""
    priors, changes = original._arguments["priors"], {"link": base._family.link, **changes}
    if not isinstance(priors, Mapping):
        return base.replace(**changes)
    others = {
        key: prior
        for key, prior in priors.items()
        if key not in _AUXILIARIES or key in base.coefficient_names
    }
    variant = base.replace(**changes, priors=others)
    kind = variant._sampled_auxiliary
    return (
        variant.replace(priors={**others, kind.name: priors[kind.name]})
        if kind and kind.name in priors
        else variant
    )


def _alternatives(plain: Spec) -> Iterator[tuple[str, dict[str, Any]]]:
    named = {
        "quasi" if FAMILIES[name].quasi else name: {"family": name}
        for name in plain._family.alternatives
    }
    yield from {"quasi": {"dispersion": "pearson"}, **named}.items()
    yield "observation_effects", {"observation_effects": True}


class Overdispersion(Report):
    """`table` has a row for each model.

    Attributes:
        evidence: The tests, on the plain model.
        widening: Each standard error and posterior sd, over the plain model's.
        mean_checks: The plain family with richer means.
        diagnosis: "none", "overdispersion", "lack_of_fit", "outlier" or "underdispersion".
        recommended: The Spec to use, with the user's own formula; `reason` says why.
    """

    def __init__(
        self, mles: dict[str, MLEFit], posteriors: dict[str, MCMCFit], skipped: dict[str, str]
    ) -> None:
        self._mles, self._posteriors, self._skipped = mles, posteriors, skipped
        self.fits = {
            f"{name}_{fit.method}": fit for name in mles for fit in (mles[name], posteriors[name])
        }
        plain = mles["plain"]
        likelihoods = {name: fit for name, fit in mles.items() if name not in ("plain", "quasi")}
        mixtures = {
            name: fit
            for name, fit in likelihoods.items()
            if fit.spec._family.plain == plain.spec._family
        }
        self.evidence = evidence.evidence_table(plain, posteriors["plain"], mixtures)
        ratios = {
            (name, fit.method): fit.se / self.fits[f"plain_{fit.method}"].se
            for name in mles
            for fit in (mles[name], posteriors[name])
        }
        self.widening = pd.concat(ratios, axis=1, names=["model", "method"])
        self.table = pd.DataFrame.from_dict(
            {name: self._row(name) for name in mles}, "index"
        ).rename_axis("model")
        self.mean_checks = evidence.mean_checks(plain)
        self._outlier: evidence.Outlier | None = None
        self.diagnosis, self._choice, self.reason = self._judge(likelihoods, mixtures)
        self.recommended: Spec = mles[self._choice].spec

    def _row(self, name: str) -> dict[str, Any]:
        mle, posterior = self._mles[name], self._posteriors[name]
        return {
            "auxiliary": next(iter(mle.auxiliary.index), ""),
            "mle": next(iter(mle.auxiliary), np.nan),
            "post_median": next(iter(posterior.auxiliary), np.nan),
            "se_ratio": self.widening[name, "mle"].median(),
            "sd_ratio": self.widening[name, "mcmc"].median(),
            **criteria_row(mle, posterior),
        }

    @property
    def _mean_gain(self) -> float:
        """How far the best richer mean is ahead, in AIC, of every model with the user's own."""
        return (
            float(self.table["aic"].min() - self.mean_checks["aic"].min())
            if len(self.mean_checks)
            else -np.inf
        )

    def _judge(
        self, likelihoods: dict[str, MLEFit], mixtures: dict[str, MLEFit]
    ) -> tuple[str, str, str]:
        p_values, ratio = self.evidence["p_value"], self.evidence["statistic"]["pearson_ratio"]
        by_likelihood = p_values.get("likelihood_ratio", 1.0) < 0.05
        by_pearson = p_values["pearson_ratio"] < 0.01 and ratio > 1.1
        if not (by_likelihood or by_pearson):
            if p_values["pearson_ratio"] > 0.995 and ratio < 0.9 and "quasi" in self._mles:
                return (
                    "underdispersion",
                    "quasi",
                    "Only the quasi model can have less variance than the plain one.",
                )
            return (
                "none",
                "plain",
                "Extra variance would not improve the fit by more than chance does.",
            )
        aics = self.table["aic"][list(likelihoods)]
        if len(aics) and (by_likelihood or aics.min() < self.table["aic"]["plain"] - TIE):
            choice = aics.index[aics <= aics.min() + TIE][0]
            tied = [
                name.replace("_", " ")
                for name in aics.index[aics <= aics.min() + TIE]
                if name != choice
            ]
            reason = (
                f"Its AIC is {self.table['aic']['plain'] - aics[choice]:.1f} below the plain "
                "model's"
            )
            reason += f", and it ties with {tied[0]}." if tied else "."
        else:
            choice = "quasi" if "quasi" in self._mles else "plain"
            reason = (
                "Pearson's statistic shows extra variance that none of the likelihoods describes."
            )
        self._outlier = evidence.lone_outlier(
            self._mles["plain"], next((fit.spec._family for fit in mixtures.values()), None)
        )
        if self._outlier is not None and not (
            self._mean_gain > TIE
            and self.mean_checks["pearson_ratio"].iloc[0] < self._outlier.ratio_without
        ):
            return "outlier", choice, f"{reason} That holds only while the outlying row stands."
        return "lack_of_fit" if self._mean_gain > TIE else "overdispersion", choice, reason

    def plot(self, kind: str = "variance") -> Any:
        """The "variance" against the mean under each model, or each one's "rootogram"."""
        choose("plot", kind, ("variance", "rootogram"))
        return plots.new_figure(lambda figure: self._draw(figure, kind))

    def _draw(self, figure: Any, kind: str) -> None:
        if kind == "variance":
            Figures(self._mles["plain"]).variances(
                plots.single(figure),
                {name.replace("_", " "): fit for name, fit in self._mles.items()},
            )
            return
        fits = {name: fit for name, fit in self._mles.items() if name != "quasi"}
        for axes, (name, fit) in zip(
            plots.panels(figure, len(fits), height=2.8), fits.items(), strict=True
        ):
            Figures(fit).panel(axes, "rootogram")
            axes.set_title(name.replace("_", " "), fontsize=9)

    def _document(self) -> Document:
        return describe(self)
