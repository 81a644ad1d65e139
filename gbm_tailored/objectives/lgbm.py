"""The objective for LightGBM, which is not imported until it is needed."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..inputs.validation import check_finite
from .base import Objective, require_model
from .metrics import Metric
from .settings import Recipe


class LightGBMObjective(Objective):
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
    >>> booster = lightgbm.train(objective.params(t), lightgbm.Dataset(X, t), objective.rounds(t))
    >>> bool(abs(objective.predict(booster, X).mean() - t.mean()) < 0.02)
    True
    """

    @property
    def metric(self) -> Metric:
        """The rule's weighted mean loss, for ``feval=`` or the wrappers' ``eval_metric=``."""
        return Metric(self.rule, for_lightgbm=True)

    def _params(self, recipe: Recipe) -> dict[str, Any]:
        # Where a parameter has aliases, these are the wrappers' names, so that the dict serves them too.
        return {
            "objective": self,
            "metric": "None",
            "max_depth": recipe.depth,
            "num_leaves": 31,
            "learning_rate": recipe.learning_rate,
            "reg_alpha": recipe.l1,
            "min_split_gain": recipe.min_gain,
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
        require_model(booster, "lightgbm", "Booster", "LGBMModel")
        booster = getattr(booster, "booster_", booster)
        start = float(check_finite(start, "start"))
        if "is_linear=1" in booster.model_to_string(num_iteration=1):
            raise ValueError("a start cannot be added to a model with linear_tree=True")
        for leaf in range(booster.dump_model(num_iteration=1)["tree_info"][0]["num_leaves"]):
            booster.set_leaf_output(0, leaf, booster.get_leaf_output(0, leaf) + start)

    def _margins(self, booster: Any, X: Any, predict_args: dict[str, Any]) -> np.ndarray:
        require_model(booster, "lightgbm", "Booster", "LGBMModel")
        return booster.predict(X, raw_score=True, **predict_args)
