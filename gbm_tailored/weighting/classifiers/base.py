"""What all classifiers share: labels, covariates, and the step from margins to probabilities."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import Tags, check_random_state
from sklearn.utils.metadata_routing import MetadataRequest
from sklearn.utils.validation import check_is_fitted, column_or_1d

from ..._core.inputs.covariates import Covariates, Schema
from ..._core.inputs.encoding import read_covariates, read_new_rows
from ..._core.inputs.validation import (
    check_aligned,
    check_arm_weights,
    check_finite,
    check_weights,
    distinct_values,
    format_values,
)
from ..._core.rows.records import Design
from ..._core.warnings import callers
from ...plugin.rules import Rule, get_rule
from .merged_rows import canonical_rows

Self = TypeVar("Self", bound="TailoredClassifier")


def draw_seed(random_state: Any) -> int:
    """Return an integer seed from None, an integer, a RandomState or a Generator."""
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**31 - 1))
    try:
        generator = check_random_state(random_state)
    except ValueError as error:
        raise ValueError(f"random_state is not valid: {error}") from None
    return int(random_state) % 2**31 if isinstance(random_state, (int, np.integer)) else generator.randint(2**31 - 1)


def _binary_labels(y: Any, owner: str) -> tuple[np.ndarray, np.ndarray]:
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
        continuous = " It looks continuous." if classes.dtype.kind == "f" and (classes % 1).any() else ""
        raise ValueError(
            f"Only binary classification is supported. Treatment y has {len(classes)} values, not two: "
            f"{format_values(classes)}.{continuous}"
        )
    return classes, t


def _called_by_calibrator() -> bool:
    """Say whether the nearest caller outside scikit-learn's plumbing is one of its calibrators."""
    for module, _ in callers():
        if module == "sklearn.calibration":
            return True
        if not module.startswith(("sklearn.", "joblib.", "gbm_tailored.")):
            break
    return False


class TailoredClassifier(ClassifierMixin, BaseEstimator):
    """A binary classifier trained on a scoring rule. Subclasses supply `_fit` and `_margins`."""

    rule: str | Rule
    #: scikit-learn's calibrators fit a sigmoid to `decision_function`, which suits a logit and no other margin. So they
    #: are given logits, unless the model was pickled before that was so: its calibrator has learnt the raw margins.
    _knows_calibrators = False
    _belongs_to_calibrator = False

    def __sklearn_clone__(self) -> Any:
        copy = super().__sklearn_clone__()
        if self._belongs_to_calibrator or _called_by_calibrator():  # The copy may go on to another process.
            copy._belongs_to_calibrator = True
        return copy

    def fit(self: Self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit to the table `X` and the labels `y`. The greater of the two labels is the positive class."""
        data = read_covariates(X)
        classes, t = _binary_labels(y, type(self).__name__)
        check_aligned({"X": X, "treatment y": y, "sample_weight": sample_weight})
        if sample_weight is not None and np.ndim(np.asarray(sample_weight)) != 1:
            raise ValueError("sample_weight must be one-dimensional")
        return self._fit_checked(Design(X=data, t=t, w=check_arm_weights(sample_weight, t)), classes)

    def _fit_checked(self: Self, design: Design, classes: np.ndarray, cross_fitting: bool = False) -> Self:
        """Fit to rows that a public function has already validated."""
        rule = get_rule(self.rule)
        self._fit_design(rule, design, cross_fitting)
        self._remember(rule, design.X.schema, classes)
        return self

    def _remember(self, rule: Rule, schema: Schema, classes: np.ndarray) -> None:
        self.rule_, self.schema_, self.classes_, self.n_features_in_ = rule, schema, classes, schema.width
        self._knows_calibrators = True
        self.__dict__.pop("feature_names_in_", None)
        if schema.names is not None and all(isinstance(name, str) for name in schema.names):
            self.feature_names_in_ = np.array(schema.names, dtype=object)

    def decision_function(self, X: Any) -> np.ndarray:
        """Return raw margins on the rule's own scale. Their sigmoid is not a probability.

        `CalibratedClassifierCV`, which assumes that it is, gets the logits instead.
        """
        margins = self._raw_margins(X)
        if self._knows_calibrators and (self._belongs_to_calibrator or _called_by_calibrator()):
            rest, p = self.rule_.probabilities(margins)
            return np.log(p) - np.log(rest)
        return margins

    def _raw_margins(self, X: Any) -> np.ndarray:
        check_is_fitted(self, "rule_")
        blocks = read_new_rows(X, self.schema_, type(self).__name__)
        return np.concatenate([self._margins(block) for block in blocks], dtype=float)

    def predict_proba(self, X: Any) -> np.ndarray:
        """Return the probabilities of `classes_`, shape (n, 2), all strictly between 0 and 1."""
        margins = self._raw_margins(X)
        return np.column_stack(self.rule_.probabilities(margins))

    def predict(self, X: Any) -> np.ndarray:
        """Return the more probable label."""
        positive = self.decision_function(X) > 0
        return self.classes_[positive.astype(int)]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        return tags

    def _fit_design(self, rule: Rule, design: Design, cross_fitting: bool) -> None:
        self._fit(rule, *canonical_rows(design.X, design.t, design.w))

    def _fit(self, rule: Rule, data: Covariates, t: np.ndarray, w: np.ndarray) -> None:
        raise NotImplementedError

    def _margins(self, data: Covariates) -> np.ndarray:
        raise NotImplementedError


@dataclass(frozen=True)
class _RuleScorer:
    rule: Rule

    def __call__(self, estimator: Any, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        check_aligned({"X": X, "y": y, "sample_weight": sample_weight})
        labels = column_or_1d(y)
        if not np.isin(labels, estimator.classes_).all():
            raise ValueError(f"y has labels other than the fitted classes {format_values(estimator.classes_)}")
        losses = self.rule.loss(labels == estimator.classes_[1], estimator.predict_proba(X)[:, 1])
        return -float(np.average(losses, weights=None if sample_weight is None else check_weights(sample_weight)))

    def get_metadata_routing(self) -> MetadataRequest:
        """Ask a search for the sample weights."""
        request = MetadataRequest(owner="rule_scorer")
        request.score.add_request(param="sample_weight", alias=True)
        return request

    def _accept_sample_weight(self) -> bool:
        return True


def rule_scorer(rule: str | Rule = "mse") -> _RuleScorer:
    """Return a scikit-learn ``scoring=`` for any binary classifier: the rule's mean loss, negated."""
    return _RuleScorer(get_rule(rule))
