"""What the objectives for the two boosters share."""

from __future__ import annotations

import os
import sys
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from ..inputs.arms import Arms, count_arms
from ..inputs.validation import listing
from ..rules import Rule, get_rule
from ..support.alerts import DataWarning, RawMarginWarning, SettingWarning, give
from .datasets import reader_for
from .metrics import Metric, check_has_labels
from .settings import Recipe, Tuning, default_rounds, make_recipe

#: Under smaller weights, the boosters' fixed tolerances, such as XGBoost's least gain of 1e-6, start to bind.
_TINY_WEIGHT = 1e-4
#: These turn a booster's predictions into something other than one margin for each row.
_NOT_MARGINS = ("pred_leaf", "pred_contrib", "pred_contribs", "pred_interactions")
#: Stock metrics that need only the order of the margins.
_RANK_METRICS = ("auc", "average_precision", "map", "ndcg", "pre", "none", "null", "custom", "na")


class Objective:
    """What the two adapters share. No call keeps data, so one instance can serve many fits at once."""

    #: By the rule's name. Any other rule takes the figures of "mse".
    _tuned: ClassVar[dict[str, Tuning]]
    _for_lightgbm: ClassVar[bool]

    def __init__(self, rule: str | Rule = "mse") -> None:
        self.rule = get_rule(rule)
        self._warned = False

    def __call__(self, first: Any, second: Any, sample_weight: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradient and the Hessian, for (margins, dataset) or (labels, margins, sample_weight)."""
        read = reader_for(type(second))  # type: ignore[arg-type]
        if read is None:
            return self._for_wrapper(first, second, sample_weight)
        t, w = read(second)
        if type(t) is type(first) is np.ndarray and t.dtype.char == "f" and first.ndim == 1 and len(t):
            derivatives = self.rule._derivatives(t, first, w)
            if first.item(0) != first.item(-1):  # The cheapest sign that this is no first round.
                return derivatives
        else:
            check_has_labels(t, first)
            derivatives = self.rule.derivatives(t, first, w)
        if _all_equal(first):
            give(self._check_training())
        return derivatives

    def _for_wrapper(self, t: Any, z: Any, sample_weight: Any) -> tuple[np.ndarray, np.ndarray]:
        derivatives = self.rule.derivatives(t, z, sample_weight)
        if len(z) and (not self._warned or _all_equal(z)):
            self._warned = True
            message = (
                f"With {self!r}, the stock predict_proba and predict do not give propensity scores: they "
                "return raw margins or their sigmoid. Call objective.predict(model, X), or use "
                "TailoredXGBClassifier or TailoredLGBMClassifier."
            )
            give([RawMarginWarning(message), *self._check_training()])
        return derivatives

    def _check_training(self) -> list[Warning]:
        """Look for slips in the settings of the booster that is calling."""
        metrics, weights_a_class = self._training_settings()
        found: list[Warning] = []
        if stock := [name for name in metrics if not name.lower().startswith(_RANK_METRICS)]:
            message = (
                f"The stock metric {listing(stock)} misreads raw margins, so its values, and any early stopping on "
                'them, are wrong. Use objective.metric, or objective.make_metric("logloss"), "brier" or "error".'
            )
            found.append(RawMarginWarning(message))
        if weights_a_class:
            found.append(
                SettingWarning("scale_pos_weight and is_unbalance do nothing under a custom objective; use weights")
            )
        return found

    @property
    def metric(self) -> Metric:
        """The rule's weighted mean loss, for ``custom_metric=``, ``feval=`` or the wrappers' ``eval_metric=``."""
        return Metric(self.rule, self._for_lightgbm)

    def make_metric(self, name: str) -> Metric:
        """Return "logloss", "brier" or "error", computed from the rule's probabilities. It is used as `metric` is."""
        return Metric(self.rule, self._for_lightgbm, name)

    def start(self, t: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return the raw margin of the base rate, the best constant model."""
        return float(self.rule.link(count_arms(t, sample_weight).rate))

    def params(self, t: ArrayLike, sample_weight: ArrayLike | None = None) -> dict[str, Any]:
        """Return booster parameters for the 0/1 treatment `t`, meant for the number of `rounds`.

        Stock penalties assume log-loss, whose Hessian is 12 to 20,000 times larger than that of "mse". These
        are scaled to the Hessian at the base rate. `t` and `sample_weight` may be Dask collections.
        """
        arms = count_arms(t, sample_weight)
        if arms.unit < _TINY_WEIGHT:
            message = (
                f"sample_weight averages {arms.unit:.2g}, too small for the boosters' tolerances; divide it by its mean"
            )
            give([DataWarning(message)])
        return self._params(self._recipe(arms))

    def rounds(self, t: ArrayLike, sample_weight: ArrayLike | None = None) -> int:
        """Return the number of boosting rounds that goes with `params`."""
        return default_rounds(self.rule, count_arms(t, sample_weight), has_start=not self._for_lightgbm)

    def predict(self, booster: Any, X: Any, **predict_args: Any) -> np.ndarray:
        """Return propensity scores from whatever the library's training functions and wrappers return.

        A frame's columns are matched by name. A Dask collection gives a Dask array. `predict_args` go to the
        booster's own ``predict``, as ``iteration_range`` or ``num_iteration`` do.
        """
        if hasattr(booster, "rule_"):
            raise ValueError(f"booster is a {type(booster).__name__}; call its own predict_proba")
        if other := [name for name in _NOT_MARGINS if predict_args.get(name)]:
            raise ValueError(f"{other[0]} gives no scores; pass it to the booster's own predict")
        boosters, defaults = self._native_boosters(booster)
        arguments = defaults | predict_args

        def scores(block: Any) -> np.ndarray:
            if getattr(block, "shape", [1])[0] == 0:
                return np.empty(0)
            return np.mean([self.rule.inverse_link(self._margins(each, block, arguments)) for each in boosters], axis=0)

        if hasattr(X, "map_partitions"):
            return X.map_partitions(scores, meta=np.empty(0))
        if hasattr(X, "map_blocks"):
            return X.rechunk({1: -1}).map_blocks(scores, drop_axis=1, meta=np.empty(0))
        return scores(X)

    def _recipe(self, arms: Arms) -> Recipe:
        return make_recipe(self.rule, arms, self._tuned.get(self.rule.name, self._tuned["mse"]))

    def _check_same_rule(self, trained: Rule) -> None:
        if trained != self.rule:
            raise ValueError(f"booster was trained with the rule {trained.name!r}, not {self.rule.name!r}")

    def _params(self, recipe: Recipe) -> dict[str, Any]:
        raise NotImplementedError

    def _training_settings(self) -> tuple[list[str], bool]:
        """Return the stock metrics that the calling booster computes, and whether it weights a class."""
        raise NotImplementedError

    def _native_boosters(self, model: Any) -> tuple[list[Any], dict[str, Any]]:
        """Check how `model` was trained. Return its boosters, and the arguments with which it would predict."""
        raise NotImplementedError

    def _margins(self, booster: Any, X: Any, predict_args: dict[str, Any]) -> np.ndarray:
        raise NotImplementedError

    def __repr__(self) -> str:
        return f"{type(self).__name__}(rule={self.rule.name!r})"


def _all_equal(z: Any) -> bool:
    """Equal margins mark the first round of a fit."""
    return len(z) > 0 and z[0] == z[-1] == z[len(z) // 2] and np.ptp(z) == 0


def require_model(booster: Any, library: str, *classes: str) -> None:
    module = sys.modules.get(library)
    if module is not None and isinstance(booster, tuple(getattr(module, name) for name in classes)):
        return
    if isinstance(booster, dict) or hasattr(booster, "columns"):
        with_models = "pass return_cvbooster=True to keep its models, or " if library == "lightgbm" else ""
        remedy = f"; the history from {library}.cv holds no model, so {with_models}call {library}.train"
    elif hasattr(booster, "best_estimator_"):
        remedy = "; pass its best_estimator_"
    elif hasattr(booster, "steps"):
        remedy = "; pass its last step, with X transformed by the others"
    else:
        remedy = (
            f"; load a file with {library}.Booster(model_file=...)" if isinstance(booster, (str, os.PathLike)) else ""
        )
    raise ValueError(f"booster must be a fitted {library} model, got {type(booster).__name__}{remedy}")


def in_trained_order(X: Any, trained: list[str] | None, spelling: Any = str) -> Any:
    """Return a frame's columns in the order of the names `trained`. `spelling` gives the booster's form of a name."""
    names = getattr(X, "column_names", getattr(X, "columns", None))
    if trained is None or names is None:
        return X
    by_spelling = {spelling(name): name for name in names}
    if list(by_spelling) == trained:
        return X
    if set(by_spelling) == set(trained):
        ordered = [by_spelling[name] for name in trained]
        return X.select(ordered) if hasattr(X, "column_names") else X[ordered]
    if len(names) == len(trained):
        absent = [name for name in trained if name not in by_spelling]
        give(
            [
                DataWarning(
                    f"X lacks the columns {listing(absent)} that booster was trained on; check that its own match"
                )
            ]
        )
    return X
