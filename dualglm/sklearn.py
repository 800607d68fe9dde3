"""Estimators for scikit-learn's pipelines, cross-validation and searches."""

from typing import Any, Self

import numpy as np
import pandas as pd

from dualglm import api
from dualglm.arrays import Floats
from dualglm.errors import DataError, SpecError, n_rows
from dualglm.io.model_file import TABLE_KEYS
from dualglm.model.data.columns import Columns
from dualglm.model.data.intake import as_source
from dualglm.model.formula.syntax import name_node
from dualglm.model.formula.values import label
from dualglm.model.spec import Spec, model_of

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, column_or_1d
except ImportError as error:
    raise ImportError(
        "dualglm.sklearn needs scikit-learn. Install it with: pip install 'dualglm[sklearn]'"
    ) from error

__all__ = ["Classifier", "Regressor"]

_FIT_OPTIONS = ("method", *TABLE_KEYS["mle"], *TABLE_KEYS["mcmc"])
_PREDICT_OPTIONS = ("groups", "unseen")


def _frame(X: Any) -> pd.DataFrame:
    """An array's columns are called x0, x1 and so on, as scikit-learn calls them."""
    if hasattr(X, "toarray"):
        raise DataError("X is a sparse matrix. Give the factors themselves, in a data frame.")
    if isinstance(X, np.ndarray | list):
        return pd.DataFrame(X).infer_objects().add_prefix("x")
    source = as_source(X)
    if not source.in_memory:
        raise DataError("X is partitioned. For data on Dask, use dg.Spec and dg.fit.")
    return source.frame


class _Estimator(BaseEstimator):
    def __init__(self, formula: str = "~ .", **arguments: Any) -> None:
        self.formula = formula
        self._arguments = arguments

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the formula, and the arguments that were given."""
        return {"formula": self.formula, **self._arguments}

    def set_params(self, **params: Any) -> Self:
        """Set the formula or any argument. Their names are checked by `fit`."""
        self.formula = params.pop("formula", self.formula)
        self._arguments = self._arguments | params
        return self

    def _among(self, names: tuple[str, ...]) -> dict[str, Any]:
        return {name: value for name, value in self._arguments.items() if name in names}

    def _spec(self, X: Any, y: Any, name: Any, sample_weight: Any, **defaults: Any) -> Spec:
        """Put the response beside the predictors, by position, under a name that they lack."""
        if not (isinstance(self.formula, str) and self.formula.lstrip().startswith("~")):
            raise SpecError(
                f"The response is fit's y, so the formula has none, as in '~ x + g'. It is "
                f"{self.formula!r}."
            )
        frame = _frame(X)
        if len(y) != len(frame):
            raise DataError(f"y has {len(y)} values, but X has {len(frame)} rows.")
        name = name if isinstance(name, str) else "y"
        while name in frame.columns:
            name += "_"
        others = _FIT_OPTIONS + _PREDICT_OPTIONS
        arguments = defaults | {key: x for key, x in self._arguments.items() if key not in others}
        if sample_weight is not None:
            if arguments.get("sampling_weights") is not None:
                raise SpecError("Give sample_weight or sampling_weights, not both.")
            arguments["sampling_weights"] = np.asarray(sample_weight)
        data = frame.copy(deep=False)
        data[name] = y
        return Spec(f"{name_node(name).text} {self.formula.lstrip()}", data, **arguments)

    def _fit(self, spec: Spec, X: Any) -> Self:
        self.fit_ = api.fit(spec, **self._among(_FIT_OPTIONS))
        columns = _frame(X).columns
        self.n_features_in_ = len(columns)
        if hasattr(X, "columns"):
            self.feature_names_in_ = np.array(columns, object)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_
        return self

    def _means(self, X: Any) -> Floats:
        check_is_fitted(self)
        frame = _frame(X)
        if isinstance(X, np.ndarray | list) and frame.shape[1] != self.n_features_in_:
            raise DataError(
                f"X has {frame.shape[1]} columns, but the fit had {self.n_features_in_}."
            )
        predicted = self.fit_.predict(frame, **self._among(_PREDICT_OPTIONS))
        return predicted["estimate"].to_numpy(copy=True)


class Regressor(RegressorMixin, _Estimator):
    """A model that predicts the mean of a number. After `fit`, the dualglm fit is `fit_`.

    Args:
        formula: The predictors alone, such as ``"~ x + g"``.
        **arguments: Those of `Spec`, the method and options of `dg.fit`, and `groups` and `unseen`
            for `predict`.

    Examples:
        >>> from dualglm.sklearn import Regressor
        >>> plants = dg.datasets.load("plants")
        >>> model = Regressor("~ group").fit(plants[["group"]], plants["weight"])
        >>> model.predict({"group": ["B"]}).round(1).tolist()
        [4.2]
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model. Any `sample_weight` becomes its sampling weights."""
        spec = self._spec(X, column_or_1d(y), getattr(y, "name", None), sample_weight)
        model = model_of(spec)
        if model.family.is_categorical or model.encoder.response.labelled is not None:
            raise SpecError("This response is a level, and has no mean. Use Classifier.")
        return self._fit(spec, X)

    def predict(self, X: Any) -> Floats:
        """Return each row's mean on the scale of y. With trials, that is a count of successes."""
        means = self._means(X)
        if self.fit_.spec.trials is None:
            return means
        encoder = model_of(self.fit_.spec).encoder
        columns = Columns(_frame(X))
        return means * encoder.response.trials(encoder.scope(columns))


class Classifier(ClassifierMixin, _Estimator):
    """A model that predicts a level. After `fit`, the dualglm fit is `fit_`.

    The family is binomial for two levels and multinomial for more, unless it is given. For
    "ordinal", y holds numbers or is an ordered categorical. The arguments are as for `Regressor`.

    Examples:
        >>> from dualglm.sklearn import Classifier
        >>> model = Classifier("~ g").fit({"g": list("aaabbb")}, list("nnynyy"))
        >>> model.predict({"g": ["a", "b"]}).tolist()
        ['n', 'y']
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model. Any `sample_weight` becomes its sampling weights."""
        labels = column_or_1d(y)
        check_classification_targets(labels)
        classes = np.unique(labels)
        response = pd.Categorical(labels, classes, ordered=classes.dtype.kind in "biuf")
        if getattr(getattr(y, "dtype", None), "ordered", False):
            response = pd.Categorical(y).remove_unused_categories()
        family = "binomial" if len(classes) <= 2 else "multinomial"
        spec = self._spec(X, response, getattr(y, "name", None), sample_weight, family=family)
        model = model_of(spec)
        if not (model.family.is_categorical or model.family.has_trials) or spec.trials is not None:
            raise SpecError(
                "A classifier takes the binomial with no trials, 'multinomial' or 'ordinal'. For "
                "anything else use Regressor."
            )
        self.classes_ = classes
        return self._fit(spec, X)

    def predict_proba(self, X: Any) -> Floats:
        """Return rows × `classes_`. A posterior's medians are scaled to add up to one."""
        means = self._means(X)
        model = model_of(self.fit_.spec)
        labelled = model.encoder.response.labelled
        assert labelled is not None
        if model.family.is_categorical:
            chances = means.reshape(-1, len(labelled.labels))
        else:
            chances = np.column_stack([1 - means, means])
        table = pd.DataFrame(chances / chances.sum(axis=1, keepdims=True), columns=labelled.labels)
        # A class whose rows all had gaps is not among the fit's outcomes.
        return table.reindex(columns=list(map(label, self.classes_)), fill_value=0.0).to_numpy()

    def predict(self, X: Any) -> Any:
        """Return each row's most likely class."""
        chances = self.predict_proba(X)
        if unknown := int(np.isnan(chances).any(axis=1).sum()):
            raise DataError(
                f"There is no most likely class for {n_rows(unknown)} with a gap or an unknown "
                "level. Use predict_proba, which gives NaN there."
            )
        return self.classes_[chances.argmax(axis=1)]
