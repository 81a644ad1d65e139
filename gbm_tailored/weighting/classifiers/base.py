"""What all classifiers share: labels, covariates, and the step from margins to probabilities."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import Tags, check_random_state
from sklearn.utils.metadata_routing import MetadataRequest
from sklearn.utils.validation import check_is_fitted, column_or_1d

from ..._core.inputs.covariates import Covariates, Schema
from ..._core.inputs.encoding import read_covariates, read_new_rows
from ..._core.inputs.missing_codes import warn_of_codes
from ..._core.inputs.validation import (
    check_aligned,
    check_arm_weights,
    check_choice,
    check_finite,
    check_weights,
    distinct_values,
    format_values,
)
from ..._core.interrupts import insistent_interrupts
from ..._core.rows.records import Design
from ..._core.types import Seed, TableLike
from ..._core.warnings import RawMarginWarning, callers, warn
from ...plugin.rules import Rule, get_rule

if TYPE_CHECKING:
    import onnx

Self = TypeVar("Self", bound="TailoredClassifier")

#: Both boosters take a signed 32-bit seed.
_SEEDS = 2**31
#: Above 5,000 cells, sorting the rows to merge them is not worth its time.
_MERGED_CELLS = 5000
_DECISION_SCALES = ("margin", "logit")


def draw_seed(random_state: Seed | np.random.Generator) -> int:
    """Return an integer seed from None, an integer, a RandomState or a Generator."""
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(_SEEDS - 1))
    try:
        generator = check_random_state(random_state)
    except ValueError as error:
        raise ValueError(f"random_state is not valid: {error}") from None
    if isinstance(random_state, (int, np.integer)):
        return int(random_state) % _SEEDS
    return generator.randint(_SEEDS - 1)


def _binary_labels(y: ArrayLike | None, owner: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the two classes in order, and each row's 0/1 code. The messages are those that scikit-learn checks for."""
    if y is None:
        raise ValueError(f"{owner} requires y to be passed, but the target y is None")
    if np.asarray(y).shape[1:] == (1,):
        y = column_or_1d(y, warn=True)
    classes, t = distinct_values(y, "treatment y")
    if classes.dtype.kind in "fc":
        check_finite(classes, "treatment y")
    if len(classes) == 1:
        raise ValueError(f"treatment y has only one class, {format_values(classes)}; it needs two values")
    if len(classes) > 2:
        has_fractions = classes.dtype.kind == "f" and (classes % 1).any()
        hint = " It looks continuous." if has_fractions else ""
        raise ValueError(
            f"Only binary classification is supported. Treatment y has {len(classes)} values, not two: "
            f"{format_values(classes)}.{hint}"
        )
    return classes, t


def is_positive(y: ArrayLike, classes: np.ndarray, name: str) -> np.ndarray:
    """Return whether each of the new labels `y` is the second of the fitted `classes`."""
    labels = column_or_1d(y)
    if not np.isin(labels, classes).all():
        raise ValueError(f"{name} has labels other than the fitted classes {format_values(classes)}")
    return labels == classes[1]


def canonical_rows(data: Covariates, t: np.ndarray, w: np.ndarray) -> tuple[Covariates, np.ndarray, np.ndarray]:
    """Leave out rows of weight zero and, in a small table, merge equal rows into one with their total weight.

    Neither changes the loss. But zero-weight rows would move a booster's bin edges, and in a small table many splits
    tie, so that rounding decides between them. With this, whole weights and repeated rows give the very same model.
    """
    if not w.all():
        has_weight = w > 0
        data = Covariates(data.values[has_weight], data.schema)
        t = t[has_weight]
        w = w[has_weight]
    if data.schema.sparse or data.values.size > _MERGED_CELLS:
        return data, t, w

    comparable = np.where(np.isnan(data.values), np.inf, data.values)  # NaN differs even from itself.
    keys = np.column_stack([comparable, t])
    _, first_rows, merged_into = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    merged = Covariates(data.values[first_rows], data.schema)
    return merged, t[first_rows], np.bincount(merged_into.ravel(), w)


def _warn_of_calibrator(rule: Rule) -> None:
    """Warn if scikit-learn is about to take raw margins for logits. The callers decide this warning, and no number."""
    for module, frame in callers():
        if module == "sklearn.calibration":
            method = getattr(frame.f_locals.get("self"), "method", None)
            if method != "isotonic":
                message = (
                    "CalibratedClassifierCV takes decision_function for a logit, but gets the raw margins of the rule "
                    f"{rule.name!r}, so its scores are far too extreme in the tails. Give the classifier "
                    'decision_scale="logit", by set_params if it is fitted, and fit the calibrator again. That also '
                    "restores a calibrator that was pickled around a FrozenEstimator before decision_scale existed."
                )
                warn([RawMarginWarning(message)])
            return
        if not module.startswith(("sklearn.", "joblib.", "gbm_tailored.")):
            return


class TailoredClassifier(ClassifierMixin, BaseEstimator):
    """A binary classifier trained on a scoring rule. Subclasses supply `_fit` and `_margins`."""

    rule: str | Rule
    #: The value for a pickle that was made before this argument existed.
    decision_scale: str = "margin"

    def fit(self: Self, X: TableLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the model, and return it.

        Parameters
        ----------
        X : table of shape (n, columns)
            It may have categories and missing values.
        y : array of shape (n,)
            Any two labels. The greater is the positive class.
        sample_weight : array of shape (n,), optional
        """
        with insistent_interrupts():
            design, classes = self._read_training_rows(X, y, sample_weight)
            return self._fit_checked(design, classes)

    def _read_training_rows(
        self, X: TableLike, y: ArrayLike, sample_weight: ArrayLike | None
    ) -> tuple[Design, np.ndarray]:
        """Validate the arguments of `fit`. Return the rows, and the two classes."""
        check_choice(self.decision_scale, _DECISION_SCALES, "decision_scale")
        data = read_covariates(X, y)
        classes, t = _binary_labels(y, type(self).__name__)
        check_aligned({"X": X, "treatment y": y, "sample_weight": sample_weight})
        if sample_weight is not None and np.ndim(np.asarray(sample_weight)) != 1:
            raise ValueError("sample_weight must be one-dimensional")
        w = check_arm_weights(sample_weight, t)
        warn_of_codes(w, "sample_weight")
        return Design(X=data, t=t, w=w), classes

    def _fit_checked(self: Self, design: Design, classes: np.ndarray, cross_fitting: bool = False) -> Self:
        """Fit to rows that a public function has already validated."""
        rule = get_rule(self.rule)
        self._fit_design(rule, design, cross_fitting)
        self._remember(rule, design.X.schema, classes)
        return self

    def _remember(self, rule: Rule, schema: Schema, classes: np.ndarray) -> None:
        """Set the fitted attributes that all classifiers have."""
        self.rule_ = rule
        self.schema_ = schema
        self.classes_ = classes
        self.n_features_in_ = schema.width
        if schema.names is not None and all(isinstance(name, str) for name in schema.names):
            self.feature_names_in_ = np.array(schema.names, dtype=object)
        else:
            self.__dict__.pop("feature_names_in_", None)

    def decision_function(self, X: TableLike) -> np.ndarray:
        """Return the rule's raw margins, whose sigmoid is no probability, or logits if `decision_scale` says so."""
        check_choice(self.decision_scale, _DECISION_SCALES, "decision_scale")
        margins = self._raw_margins(X)
        if self.decision_scale == "logit":
            rest, p = self.rule_.probabilities(margins)
            return np.log(p) - np.log(rest)
        if self.rule_.name != "log":
            _warn_of_calibrator(self.rule_)
        return margins

    def predict_proba(self, X: TableLike) -> np.ndarray:
        """Return the probabilities of `classes_`, shape (n, 2), all strictly between 0 and 1."""
        margins = self._raw_margins(X)
        return np.column_stack(self.rule_.probabilities(margins))

    def predict(self, X: TableLike) -> np.ndarray:
        """Return the more probable label."""
        positive = self._raw_margins(X) > 0
        return self.classes_[positive.astype(int)]

    def to_onnx(self) -> onnx.ModelProto:
        """Return one ONNX graph that computes ``predict_proba(X)[:, 1]``, as the float64 output "propensity".

        A model fitted on numbers has one float32 input, "X". One with categories has an input of shape (n, 1) for each
        column, under its name, and reads an unseen label as missing. This needs the extra "onnx".
        """
        check_is_fitted(self, "rule_")
        return self._export()

    def _raw_margins(self, X: TableLike) -> np.ndarray:
        check_is_fitted(self, "rule_")
        blocks = read_new_rows(X, self.schema_, type(self).__name__)
        return np.concatenate([self._margins(block) for block in blocks], dtype=float)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        tags.input_tags.allow_nan = True
        tags.input_tags.sparse = True
        return tags

    def _fit_design(self, rule: Rule, design: Design, cross_fitting: bool) -> None:
        data, t, w = canonical_rows(design.X, design.t, design.w)
        self._fit(rule, data, t, w)

    def _fit(self, rule: Rule, data: Covariates, t: np.ndarray, w: np.ndarray) -> None:
        """Fit to rows of positive weight."""
        raise NotImplementedError

    def _margins(self, data: Covariates) -> np.ndarray:
        """Return the raw margins of encoded rows."""
        raise NotImplementedError

    def _export(self) -> onnx.ModelProto:
        raise NotImplementedError(f"{type(self).__name__} cannot be exported to ONNX")


def has_our_fit(model: TailoredClassifier) -> bool:
    """Say whether `model` is one of these classifiers, and not of a user's subclass with a `fit` of its own."""
    return type(model).fit.__module__.startswith(f"{__package__}.")


@dataclass(frozen=True)
class _RuleScorer:
    rule: Rule

    def __call__(
        self, estimator: BaseEstimator, X: TableLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> float:
        check_aligned({"X": X, "y": y, "sample_weight": sample_weight})
        t = is_positive(y, estimator.classes_, "y")
        losses = self.rule.loss(t, estimator.predict_proba(X)[:, 1])
        w = None if sample_weight is None else check_weights(sample_weight)
        return -float(np.average(losses, weights=w))

    def get_metadata_routing(self) -> MetadataRequest:
        """Ask a search for the sample weights."""
        request = MetadataRequest(owner="rule_scorer")
        request.score.add_request(param="sample_weight", alias=True)
        return request

    def _accept_sample_weight(self) -> bool:
        """Tell a search that does not route metadata to pass the weights all the same."""
        return True


def rule_scorer(rule: str | Rule = "mse") -> _RuleScorer:
    """Return a scikit-learn ``scoring=`` for any binary classifier: the rule's mean loss, negated.

    Parameters
    ----------
    rule : str or Rule
    """
    return _RuleScorer(get_rule(rule))
