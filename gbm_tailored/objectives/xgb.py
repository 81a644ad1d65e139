"""The objective for XGBoost, which is not imported until it is needed."""

from __future__ import annotations

import json
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..rules import rule_from_json
from .base import Objective, require_model
from .metrics import Metric
from .settings import Recipe

#: The XGBoost attribute in which `XGBoostObjective.stamp` stores the rule.
_RULE_ATTRIBUTE = "gbm_tailored_rule"


class XGBoostObjective(Objective):
    """A scoring rule as a custom objective for XGBoost.

    .. warning:: Take scores from `predict`. ``Booster.predict`` returns raw margins, and
       ``XGBClassifier.predict_proba`` returns their sigmoid, which looks plausible and is wrong.

    Examples
    --------
    >>> import numpy as np, xgboost, gbm_tailored as gt
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(1000, 3)); t = rng.binomial(1, 1 / (1 + np.exp(1 - X[:, 0])))
    >>> objective = gt.XGBoostObjective(rule="mse")
    >>> booster = xgboost.train(objective.params(t), xgboost.DMatrix(X, t), objective.rounds(t), obj=objective)
    >>> bool(abs(objective.predict(booster, X).mean() - t.mean()) < 0.01)
    True
    """

    @property
    def metric(self) -> Metric:
        """The rule's weighted mean loss, for ``custom_metric=`` or the wrappers' ``eval_metric=``."""
        return Metric(self.rule, for_lightgbm=False)

    def _params(self, recipe: Recipe) -> dict[str, Any]:
        return {
            "base_score": recipe.start,
            "max_depth": recipe.depth,
            "learning_rate": recipe.learning_rate,
            "reg_alpha": recipe.l1,
            "gamma": recipe.min_gain,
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

        require_model(booster, "xgboost", "Booster", "XGBModel")
        native = isinstance(booster, xgboost.Booster)
        stamp = (booster if native else booster.get_booster()).attr(_RULE_ATTRIBUTE)
        if stamp is not None and (trained := rule_from_json(json.loads(stamp))) != self.rule:
            raise ValueError(f"booster was trained with the rule {trained.name!r}, not {self.rule.name!r}")
        if native and not isinstance(X, xgboost.DMatrix):
            X = xgboost.DMatrix(X, enable_categorical=True)
        return booster.predict(X, output_margin=True, **predict_args)
