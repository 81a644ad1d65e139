"""The objective for LightGBM, which is not imported until it is needed."""

from __future__ import annotations

import sys
from dataclasses import replace
from typing import TYPE_CHECKING, ClassVar

from ..._core.inputs.arms import Arms
from ..._core.inputs.validation import check_finite
from ..._core.types import FloatArray
from .. import guards
from ..boosters import Booster, Model, Params, lgbm
from ..boosters.record import Record
from ..boosters.tables import AnyTable, column_names, in_trained_order
from .base import Objective, Trees
from .settings import Recipe, Tuning

if TYPE_CHECKING:
    from ..export.model import ExportedTrees

#: Smoothing makes each threshold dear to try, and below 8,000 rows that is most of the work. There a split tries one
#: random threshold in each column. Such trees fit less noise, so they get one more level and less smoothing.
_SMALL_TABLE_ROWS = 8000
_SMOOTHING_OF_EXTRA_TREES = 0.6


class LightGBMObjective(Objective):
    """A scoring rule as a custom objective for LightGBM, for ``params["objective"]``.

    .. warning:: Take scores from `predict`. LightGBM's own ``predict`` and ``predict_proba`` return margins.

    Parameters
    ----------
    rule : str or Rule
        "mse", "bias", "log", "att", "atc", or a rule from `make_rule`.
    pilot : fitted classifier, optional
        A first guess at the scores, such as that of `fit_pilot`, which the trees then refine. A rare arm gains most.
        Give each data set ``init_score=objective.margins(X)``.
    base_rate : float, optional
        The treated share of the training rows, weighted if they are. It puts the margins on the scale of log-loss, so
        that settings that were tuned for log-loss keep their meaning, and training starts from it. Without it, the
        margins are the rule's raw ones, training starts at a score of 1/2, and the settings should come from `params`.

    Examples
    --------
    >>> import numpy as np, lightgbm, gbm_tailored as gt
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(1000, 3))
    >>> t = rng.binomial(1, 1 / (1 + np.exp(1 - X[:, 0])))
    >>> objective = gt.LightGBMObjective(base_rate=t.mean())
    >>> booster = lightgbm.train({"objective": objective, "max_depth": 3, "verbose": -1}, lightgbm.Dataset(X, t))
    >>> bool(abs(objective.predict(booster, X).mean() - t.mean()) < 0.01)
    True
    """

    _library = "lightgbm"
    _fit_type = lgbm.LightGBMFit
    _dataset_class = "lightgbm.Dataset"
    _margins_keyword = "init_score"
    # LightGBM moves from its start at 1/2 only through splits, and an L1 or L2 penalty can forbid them all.
    # Smoothing shrinks a leaf towards its parent instead of towards 0.
    _tuned: ClassVar[dict[str, Tuning]] = {
        "mse": Tuning(0.45, l2_rows=15, least_leaf_rows=1, smoothing_rows=650),
        "log": Tuning(0.8, l2_rows=65, least_leaf_rows=1, smoothing_rows=1800, rate_decay=0.45),
    }

    @staticmethod
    def add_start(booster: Model, start: float) -> None:
        """Add a constant ``init_score`` to the model's first tree, so that LightGBM's own margins include it.

        LightGBM does not save an ``init_score``. `predict` adds it either way, from the model's record.

        Parameters
        ----------
        booster : lightgbm.Booster or a fitted scikit-learn wrapper
        start : float
            The margin that every training row was given.
        """
        lightgbm = sys.modules.get("lightgbm")
        if lightgbm is None or not isinstance(booster, (lightgbm.Booster, lightgbm.LGBMModel)):
            raise guards.no_model_error(booster, "lightgbm")
        booster = getattr(booster, "booster_", booster)
        start = float(check_finite(start, "start"))
        guards.check_added_start(booster, start)

        first_tree = booster.dump_model(num_iteration=1)["tree_info"][0]
        for leaf in range(first_tree["num_leaves"]):
            booster.set_leaf_output(0, leaf, booster.get_leaf_output(0, leaf) + start)
        record = lgbm.read_record(booster)
        if record is not None and (start or not record.holds_start):
            lgbm.write_record(booster, replace(record, start=start, holds_start=True))

    def _plain_params(self, arms: Arms) -> Params:
        params = super()._plain_params(arms)
        if self.base_rate is None:  # Only trees that have a start keep the L2 penalty.
            params |= {"reg_lambda": 0.0, "cat_l2": 0.0}
        if self.rule.name != "log" and arms.total / arms.unit < _SMALL_TABLE_ROWS:
            params["extra_trees"] = True
            params["max_depth"] += 1
            params["path_smooth"] *= _SMOOTHING_OF_EXTRA_TREES
        return params

    def _params(self, recipe: Recipe) -> Params:
        # Where a parameter has aliases, these are the wrappers' names, so that the dict serves them too.
        return {
            "objective": self,
            "metric": "None",
            "max_depth": recipe.depth,
            "num_leaves": 32,
            "learning_rate": recipe.learning_rate,
            "feature_pre_filter": False,
            "verbose": -1,
        }

    def _penalties(self, recipe: Recipe) -> Params:
        return {
            "path_smooth": recipe.smoothing_rows,
            "min_split_gain": recipe.min_gain,
            "reg_alpha": recipe.l1,
            "reg_lambda": recipe.l2,
            "cat_l2": recipe.l2 / 2,
            "cat_smooth": 10 * recipe.row_hessian,  # It is added to a level's Hessian.
            "min_child_weight": recipe.min_hessian,
            # LightGBM estimates counts from Hessian shares, which vary widely here, so they are no guide. Smoothing
            # needs 2, and the distributed learner fails an internal check if a count of 0 is allowed.
            "min_child_samples": 2,
            "max_delta_step": recipe.max_step,
        }

    def _trees_of(self, model: Model) -> Trees:
        lightgbm = sys.modules.get("lightgbm")
        if isinstance(model, dict):  # From lightgbm.cv.
            model = model.get("cvbooster", model)
        if lightgbm is not None:
            if isinstance(model, lightgbm.Booster):
                return Trees([model], {})
            if isinstance(model, lightgbm.CVBooster):
                return Trees(model.boosters, {"num_iteration": model.best_iteration})
            if isinstance(model, lightgbm.LGBMModel):
                return Trees([model.booster_], {}, declared=model.objective)
        raise guards.no_model_error(model, "lightgbm")

    def _margins(self, trees: Trees, record: Record, X: AnyTable) -> list[FloatArray]:
        arguments = trees.predict_args | {"raw_score": True}
        ordered = X if column_names(X) is None else _in_trained_order(X, trees.boosters[0])
        folds = [booster.predict(ordered, **arguments) for booster in trees.boosters]
        if self.pilot is None and record.holds_start:
            return folds
        start = record.start if self.pilot is None else self._pilot_margins(X, record.scale)
        return [start + margins for margins in folds]

    def _own_start(self, booster: Booster) -> float:
        return 0.0

    def _exported_trees(self, booster: Booster, predict_args: Params) -> ExportedTrees:
        from ..export.lgbm import LightGBMTrees

        return LightGBMTrees(booster, predict_args)

    def _write_record(self, booster: Booster, record: Record) -> None:
        lgbm.write_record(booster, record)


def _in_trained_order(frame: AnyTable, booster: Booster) -> AnyTable:
    """Return a frame's columns in the booster's order. LightGBM itself matches them by position."""
    names = booster.feature_name()
    if names == [f"Column_{position}" for position in range(len(names))]:
        return frame
    return in_trained_order(frame, names, spelling=lambda name: str(name).replace(" ", "_"))
