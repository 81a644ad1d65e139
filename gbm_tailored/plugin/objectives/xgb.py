"""The objective for XGBoost, which is not imported until it is needed."""

from __future__ import annotations

import sys
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from ..._core.inputs.arms import Arms
from ..._core.types import FloatArray
from .. import guards
from ..boosters import Booster, Model, Params, xgb
from ..boosters.record import Record
from ..boosters.tables import AnyTable, column_names, in_trained_order
from .base import Objective, Trees
from .settings import Recipe, Tuning

if TYPE_CHECKING:
    from ..export.model import ExportedTrees

#: The arguments of `predict` that describe the rows, and all that ``Booster.inplace_predict`` takes.
_MATRIX_ARGUMENTS = {"missing", "base_margin"}
_IN_PLACE_ARGUMENTS = _MATRIX_ARGUMENTS | {"iteration_range"}

#: Under XGBoost 3.4's gain, trees after a pilot fit more noise at the same L1 penalty. On the tuning families of
#: benchmarks/scores, this factor brings the scores' divergence from the truth back to that under 3.2.
_L1_FACTOR_FOR_NEW_GAIN = 1.35


class XGBoostObjective(Objective):
    """A scoring rule as a custom objective for XGBoost, for ``obj=``.

    .. warning:: Take scores from `predict`. ``Booster.predict`` returns margins, and
       ``XGBClassifier.predict_proba`` returns their sigmoid, which looks plausible and is wrong.

    Parameters
    ----------
    rule : str or Rule
        "mse", "bias", "log", "att", "atc", or a rule from `make_rule`.
    pilot : fitted classifier, optional
        A first guess at the scores, such as that of `fit_pilot`, which the trees then refine. A rare arm gains most.
        Give each data set ``base_margin=objective.margins(X)``.
    base_rate : float, optional
        The treated share of the training rows, weighted if they are. It puts the margins on the scale of log-loss, so
        that settings that were tuned for log-loss keep their meaning. Training starts from it, whatever ``base_score``
        says. Without it, the margins are the rule's raw ones, and the settings should come from `params`.

    Examples
    --------
    >>> import numpy as np, xgboost, gbm_tailored as gt
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(1000, 3))
    >>> t = rng.binomial(1, 1 / (1 + np.exp(1 - X[:, 0])))
    >>> objective = gt.XGBoostObjective(base_rate=t.mean())
    >>> booster = xgboost.train({"max_depth": 3, "eta": 0.1}, xgboost.DMatrix(X, t), 100, obj=objective)
    >>> bool(abs(objective.predict(booster, X).mean() - t.mean()) < 0.01)
    True
    """

    _library = "xgboost"
    _fit_type = xgb.XGBoostFit
    _dataset_class = "xgboost.DMatrix"
    _margins_keyword = "base_margin"
    # Under these penalties the trees come to rest, and further rounds add no noise.
    _tuned: ClassVar[dict[str, Tuning]] = {
        "mse": Tuning(0.5, l2_rows=60, least_leaf_rows=0.3, l1=3, min_chi_square=0.6),
        "log": Tuning(1.0, l2_rows=1000, least_leaf_rows=0.3, l1=2.6, min_chi_square=0.15, rate_decay=0.45),
    }

    def classifier_params(self, t: ArrayLike, sample_weight: ArrayLike | None = None) -> dict[str, Any]:
        """Return `params` as keyword arguments for ``XGBClassifier``, which cannot take a margin as ``base_score``."""
        return self.params(t, sample_weight) | {"base_score": 0.5, "objective": self, "eval_metric": self.metric}

    def _recipe_after_pilot(self, arms: Arms) -> Recipe:
        recipe = super()._recipe_after_pilot(arms)
        if xgb.installed_version() < xgb.NEW_GAIN_FROM:
            return recipe
        return replace(recipe, l1=_L1_FACTOR_FOR_NEW_GAIN * recipe.l1)

    def _params(self, recipe: Recipe) -> Params:
        start = {"base_score": recipe.start} if self.base_rate is None else {}
        return start | {
            "max_depth": recipe.depth,
            "learning_rate": recipe.learning_rate,
            "disable_default_eval_metric": True,
        }

    def _penalties(self, recipe: Recipe) -> Params:
        return {
            "reg_alpha": recipe.l1,
            "gamma": recipe.min_gain,
            "reg_lambda": recipe.l2,
            "min_child_weight": recipe.min_hessian,
            "max_delta_step": recipe.max_step,
        }

    def _trees_of(self, model: Model) -> Trees:
        xgboost = sys.modules.get("xgboost")
        if isinstance(model, dict):  # From xgboost.dask.train.
            model = model.get("booster", model)
        if xgboost is not None and isinstance(model, xgboost.Booster):
            return Trees([model], {})
        if xgboost is None or not isinstance(model, xgboost.XGBModel):
            raise guards.no_model_error(model, "xgboost")

        booster = model.get_booster()
        arguments: Params = {"missing": np.nan if model.missing is None else model.missing}
        best = booster.attr("best_iteration")
        if best is not None and model.booster != "gblinear":
            arguments["iteration_range"] = (0, int(best) + 1)
        return Trees([booster], arguments, declared=model.objective)

    def _margins(self, trees: Trees, record: Record, X: AnyTable) -> list[FloatArray]:
        (booster,) = trees.boosters
        arguments = trees.predict_args
        if hasattr(type(X), "get_base_margin"):
            return [_matrix_margins(booster, X, arguments, record)]
        if self.pilot is not None:
            arguments = arguments | {"base_margin": self._pilot_margins(X, record.scale)}
        elif not record.holds_start and arguments.get("base_margin") is None:
            arguments = arguments | {"base_margin": np.full(np.shape(X)[0], record.start, np.float32)}
        return [_table_margins(booster, X, arguments, record.is_dart)]

    def _own_start(self, booster: Booster) -> float:
        return xgb.Config(booster).start

    def _exported_trees(self, booster: Booster, predict_args: Params) -> ExportedTrees:
        from ..export.xgb import XGBoostTrees

        return XGBoostTrees(booster, predict_args)

    def _write_record(self, booster: Booster, record: Record) -> None:
        xgb.write_record(booster, record)


def _table_margins(booster: Booster, X: AnyTable, arguments: Params, is_dart: bool) -> FloatArray:
    """Return a booster's margins for an array or a frame, without a ``DMatrix`` where XGBoost needs none."""
    xgboost = sys.modules["xgboost"]
    is_array = type(X) is np.ndarray and X.ndim == 2
    if not is_array:
        X = in_trained_order(X, booster.feature_names)
    # In place, DART would add the base margin once for each tree.
    if (is_array or hasattr(type(X), "iloc")) and arguments.keys() <= _IN_PLACE_ARGUMENTS and not is_dart:
        with suppress(xgboost.core.XGBoostError):  # A linear booster cannot, and any other fault shows again below.
            return booster.inplace_predict(X, predict_type="margin", **arguments)

    layout = {name: value for name, value in arguments.items() if name in _MATRIX_ARGUMENTS}
    if column_names(X) is None:  # The booster knows which columns are categories.
        layout |= {"feature_names": booster.feature_names, "feature_types": booster.feature_types}
    matrix = xgboost.DMatrix(X, enable_categorical=True, **layout)
    matrix.feature_names = matrix.feature_names or booster.feature_names  # XGBoost 2 does not read Polars' names.
    return _predict(booster, matrix, arguments)


def _matrix_margins(booster: Booster, matrix: AnyTable, arguments: Params, record: Record) -> FloatArray:
    """Return a booster's margins for the user's own ``DMatrix``, which is left as it is."""
    margins = _predict(booster, matrix, arguments)
    if record.holds_start or len(matrix.get_base_margin()):
        return margins
    return margins.astype(float) + (record.start - xgb.Config(booster).start)


def _predict(booster: Booster, matrix: AnyTable, arguments: Params) -> FloatArray:
    options = {name: value for name, value in arguments.items() if name not in _MATRIX_ARGUMENTS}
    return booster.predict(matrix, **options | {"output_margin": True}).ravel()
