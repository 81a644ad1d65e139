"""Custom objectives for XGBoost and LightGBM. Neither library is imported until it is needed."""

from __future__ import annotations

import json
import sys
import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._recipe import Recipe, count_arms, make_recipe
from ._validation import check_aligned, check_finite, check_weights
from .rules import Rule, get_rule, rule_from_json

#: The XGBoost attribute in which `XGBoostObjective.stamp` stores the rule.
_RULE_ATTRIBUTE = "gbm_tailored_rule"


class RawMarginWarning(UserWarning):
    """A booster's stock prediction methods do not know the rule's link."""


def _unpack(first: Any, second: Any, sample_weight: Any) -> tuple[Any, Any, Any]:
    """Return labels, margins and weights from (margins, dataset), or from the wrappers' (labels, margins)."""
    if not hasattr(second, "get_label"):
        return first, second, sample_weight
    labels, weights = second.get_label(), second.get_weight()
    if labels is None or (len(labels) == 0 and len(first) > 0):
        raise ValueError("the data set has no label; pass the treatment as label=")
    return labels, first, weights if weights is not None and len(weights) else None


class _Metric:
    """The rule's weighted mean loss on raw margins. Lower is better."""

    def __init__(self, rule: Rule, for_lightgbm: bool) -> None:
        self._rule, self._for_lightgbm = rule, for_lightgbm
        self.__name__ = f"tailored_{rule.name}"

    def __call__(self, first: Any, second: Any, sample_weight: Any = None) -> Any:
        t, z, w = _unpack(first, second, sample_weight)
        check_aligned({"treatment label": t, "margin": z, "sample_weight": w})
        losses = self._rule.margin_loss(np.ravel(t), np.ravel(z))
        w = np.ones(losses.size) if w is None or not losses.size else check_weights(w)
        sums = np.array([w @ losses, w.sum()])
        collective = None if self._for_lightgbm else sys.modules.get("xgboost.collective")
        if collective is not None and collective.is_distributed():
            # XGBoost would average the workers' means, whatever their sizes.
            sums = collective.allreduce(sums, collective.Op.SUM)
        if sums[1] == 0:
            raise ValueError("the metric is undefined: the data set is empty, or sample_weight is zero for all rows")
        value = float(sums[0] / sums[1])
        if self._for_lightgbm:
            return self.__name__, value, False
        return (self.__name__, value) if hasattr(second, "get_label") else value


class _Objective:
    """What the two adapters share. No call keeps data, so one instance can serve many fits at once."""

    def __init__(self, rule: str | Rule = "mse") -> None:
        self.rule = get_rule(rule)
        self._warned = False

    def __call__(self, first: Any, second: Any, sample_weight: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradient and the Hessian, for (margins, dataset) or (labels, margins, sample_weight)."""
        t, z, w = _unpack(first, second, sample_weight)
        derivatives = self.rule.derivatives(t, z, w)
        # Equal margins mark the first round of a new fit.
        if z is second and len(z) and (not self._warned or (z[0] == z[-1] and np.ptp(z) == 0)):
            self._warned = True
            warnings.warn(
                f"With {self!r}, the stock predict_proba and predict do not give propensity scores: they "
                "return raw margins or their sigmoid. Call objective.predict(model, X), or use "
                "TailoredXGBClassifier or TailoredLGBMClassifier.",
                RawMarginWarning,
                stacklevel=2,
            )
        return derivatives

    def start(self, t: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return the raw margin of the base rate, the best constant model."""
        return float(self.rule.link(count_arms(t, sample_weight).rate))

    def params(self, t: ArrayLike, sample_weight: ArrayLike | None = None) -> dict[str, Any]:
        """Return booster parameters for the 0/1 treatment `t`, meant for 150 to 300 rounds.

        Stock penalties assume log-loss, whose Hessian is 12 to 20,000 times larger than that of "mse". These
        are scaled to the Hessian at the base rate. `t` and `sample_weight` may be Dask collections.
        """
        return self._params(make_recipe(self.rule, count_arms(t, sample_weight)))

    def predict(self, booster: Any, X: Any, **predict_args: Any) -> np.ndarray:
        """Return propensity scores from a booster, or from a fitted stock scikit-learn wrapper.

        `predict_args` go to the booster's own ``predict``, as ``iteration_range`` or ``num_iteration`` do.
        """
        if hasattr(booster, "rule_"):
            raise ValueError(f"booster is a {type(booster).__name__}; call its own predict_proba")
        return self.rule.inverse_link(self._margins(booster, X, predict_args))

    def _params(self, recipe: Recipe) -> dict[str, Any]:
        raise NotImplementedError

    def _margins(self, booster: Any, X: Any, predict_args: dict[str, Any]) -> np.ndarray:
        raise NotImplementedError

    def __repr__(self) -> str:
        return f"{type(self).__name__}(rule={self.rule.name!r})"


def _require_model(booster: Any, library: str, *classes: str) -> None:
    module = sys.modules.get(library)
    if module is None or not isinstance(booster, tuple(getattr(module, name) for name in classes)):
        raise ValueError(f"booster must be a fitted {library} model, got {type(booster).__name__}")


class XGBoostObjective(_Objective):
    """A scoring rule as a custom objective for XGBoost.

    .. warning:: Take scores from `predict`. ``Booster.predict`` returns raw margins, and
       ``XGBClassifier.predict_proba`` returns their sigmoid, which looks plausible and is wrong.

    Examples
    --------
    >>> import numpy as np, xgboost, gbm_tailored as gt
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(1000, 3)); t = rng.binomial(1, 1 / (1 + np.exp(1 - X[:, 0])))
    >>> objective = gt.XGBoostObjective(rule="mse")
    >>> booster = xgboost.train(objective.params(t), xgboost.DMatrix(X, t), 150, obj=objective)
    >>> bool(abs(objective.predict(booster, X).mean() - t.mean()) < 0.01)
    True
    """

    @property
    def metric(self) -> _Metric:
        """The rule's weighted mean loss, for ``custom_metric=`` or the wrappers' ``eval_metric=``."""
        return _Metric(self.rule, for_lightgbm=False)

    def _params(self, recipe: Recipe) -> dict[str, Any]:
        return {
            "base_score": recipe.start,
            "max_depth": recipe.depth,
            "learning_rate": recipe.learning_rate,
            "reg_lambda": recipe.l2,
            "min_child_weight": recipe.min_hessian,
            "max_delta_step": recipe.max_step,
            "disable_default_eval_metric": True,
        }

    def classifier_params(self, t: ArrayLike, sample_weight: ArrayLike | None = None) -> dict[str, Any]:
        """Return keyword arguments for ``XGBClassifier``, which cannot take the start as ``base_score``."""
        return self.params(t, sample_weight) | {"base_score": 0.5, "objective": self, "eval_metric": self.metric}

    def stamp(self, booster: Any) -> None:
        """Store the rule in `booster`, so that `predict` refuses another rule, also after saving."""
        booster.set_attr(**{_RULE_ATTRIBUTE: json.dumps(self.rule._to_json())})

    def _margins(self, booster: Any, X: Any, predict_args: dict[str, Any]) -> np.ndarray:
        import xgboost

        _require_model(booster, "xgboost", "Booster", "XGBModel")
        native = isinstance(booster, xgboost.Booster)
        stamp = (booster if native else booster.get_booster()).attr(_RULE_ATTRIBUTE)
        if stamp is not None and (trained := rule_from_json(json.loads(stamp))) != self.rule:
            raise ValueError(f"booster was trained with the rule {trained.name!r}, not {self.rule.name!r}")
        if native and not isinstance(X, xgboost.DMatrix):
            X = xgboost.DMatrix(X, enable_categorical=True)
        return booster.predict(X, output_margin=True, **predict_args)


class LightGBMObjective(_Objective):
    """A scoring rule as a custom objective for LightGBM. `params` includes it as ``"objective"``.

    LightGBM starts at a margin of 0. To start at the base rate, give the data set an ``init_score`` of
    `start`, and call `add_start` after training.

    .. warning:: Take scores from `predict`. LightGBM's own ``predict`` and ``predict_proba`` return margins.

    Examples
    --------
    >>> import numpy as np, lightgbm, gbm_tailored as gt
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(1000, 3)); t = rng.binomial(1, 1 / (1 + np.exp(1 - X[:, 0])))
    >>> objective = gt.LightGBMObjective(rule="mse")
    >>> booster = lightgbm.train(objective.params(t), lightgbm.Dataset(X, t), 150)
    >>> bool(abs(objective.predict(booster, X).mean() - t.mean()) < 0.02)
    True
    """

    @property
    def metric(self) -> _Metric:
        """The rule's weighted mean loss, for ``feval=`` or the wrappers' ``eval_metric=``."""
        return _Metric(self.rule, for_lightgbm=True)

    def _params(self, recipe: Recipe) -> dict[str, Any]:
        # Where a parameter has aliases, these are the wrappers' names, so that the dict serves them too.
        return {
            "objective": self,
            "metric": "None",
            "max_depth": recipe.depth,
            "num_leaves": 31,
            "learning_rate": recipe.learning_rate,
            "reg_lambda": recipe.l2,
            "cat_l2": recipe.l2 / 2,
            "min_child_weight": recipe.min_hessian,
            # LightGBM estimates counts from Hessian shares, which vary widely here, so they are no guide. But its
            # distributed learner fails an internal check if a count of 0 is allowed.
            "min_child_samples": 1,
            "max_delta_step": recipe.max_step,
            "feature_pre_filter": False,
            "verbose": -1,
        }

    @staticmethod
    def add_start(booster: Any, start: float) -> None:
        """Add a constant ``init_score`` to the model's first tree, because LightGBM does not save it."""
        _require_model(booster, "lightgbm", "Booster", "LGBMModel")
        booster = getattr(booster, "booster_", booster)
        start = float(check_finite(start, "start"))
        if "is_linear=1" in booster.model_to_string(num_iteration=1):
            raise ValueError("a start cannot be added to a model with linear_tree=True")
        for leaf in range(booster.dump_model(num_iteration=1)["tree_info"][0]["num_leaves"]):
            booster.set_leaf_output(0, leaf, booster.get_leaf_output(0, leaf) + start)

    def _margins(self, booster: Any, X: Any, predict_args: dict[str, Any]) -> np.ndarray:
        _require_model(booster, "lightgbm", "Booster", "LGBMModel")
        return booster.predict(X, raw_score=True, **predict_args)
