"""The objective: margins in, kernel, gradient and Hessian out. Then its settings, and its scores."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from ..._core.inputs.arms import Arms, count_arms
from ..._core.types import FloatArray, NativeFrame
from ..._core.warnings import warn
from .. import guards
from ..boosters import Booster, Dataset, Model, Params
from ..boosters.fit import Fit
from ..boosters.record import Record
from ..boosters.rows import read_rows
from ..boosters.tables import AnyTable, as_column, for_each_row, is_empty
from ..pilot.margins import AnyPilot, pilot_margins, profile_of
from ..rules import RAW, Rule, Scale, get_rule
from . import settings
from .metrics import Metric
from .settings import Recipe, Tuning

if TYPE_CHECKING:
    import onnx

    from ..export.model import ExportedTrees


@dataclass(slots=True)
class Trees:
    """The boosters in a user's model. Only LightGBM's ``cv`` gives several, and their scores are averaged."""

    boosters: list[Booster]
    #: The arguments with which the model itself would predict, such as the best round of an early stop.
    predict_args: Params
    #: The objective that a scikit-learn wrapper was given.
    declared: object = None


class Objective(ABC):
    """What the objectives for the two boosters share. No call keeps data, so one instance can serve many fits."""

    _library: ClassVar[str]
    _fit_type: ClassVar[type[Fit]]
    #: By the rule's name. Any other rule takes the figures of "mse".
    _tuned: ClassVar[dict[str, Tuning]]
    #: The library's data set, and its keyword for the rows' starting margins, as messages name them.
    _dataset_class: ClassVar[str]
    _margins_keyword: ClassVar[str]

    # The values for a pickle that was made before these existed.
    pilot: AnyPilot | None = None
    base_rate: float | None = None
    _offset = RAW.offset
    _factor = RAW.factor

    def __init__(
        self, rule: str | Rule = "mse", *, pilot: AnyPilot | None = None, base_rate: float | None = None
    ) -> None:
        self.rule = get_rule(rule)
        self._warned = False
        if pilot is not None:
            guards.check_pilot(pilot)
            self.pilot = pilot
        if base_rate is not None:
            self.base_rate = guards.check_base_rate(base_rate)
            self._offset, self._factor = self.rule._log_loss_scale(self.base_rate)

    def __call__(
        self, first: ArrayLike, second: ArrayLike | Dataset, sample_weight: ArrayLike | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradient and the Hessian, for (margins, dataset) or (labels, margins, sample_weight)."""
        rows = read_rows(first, second, sample_weight)
        fit = self._fit_type.calling(self)
        if fit is not None:
            fit.begin_round(rows)
        guards.check_training(self, fit, rows)
        return self.rule._derivatives(rows.t, rows.margins, rows.w, self._offset, self._factor)

    def predict(self, booster: Model, X: AnyTable, **predict_args: Any) -> np.ndarray:
        """Return propensity scores, with the scale, the start and the pilot that the booster was trained with.

        Parameters
        ----------
        booster
            Whatever the library's training functions and wrappers return.
        X : array, sparse matrix, frame or Dask collection
            A frame's columns are matched by name. A Dask collection gives a Dask array.
        **predict_args
            These go to the booster's own ``predict``, as ``iteration_range`` or ``num_iteration`` do.

        Raises
        ------
        ValueError
            If the booster was trained on another loss, rule or pilot than this objective's.
        """
        trees = self._trees_of(booster)
        trees.predict_args |= predict_args
        record = guards.check_prediction(self, trees, X)
        if type(X) is np.ndarray:
            return self._scores(trees, record, X)
        return for_each_row(partial(self._scores, trees, record), X)

    def to_onnx(self, booster: Model, X: NativeFrame | None = None, **predict_args: Any) -> onnx.ModelProto:
        """Return one ONNX graph that computes `predict`, as the float64 output "propensity". It needs the extra "onnx".

        A model fitted on numbers has one float32 input, "X". One with categories has an input of shape (n, 1) for each
        column, under its name, and reads an unseen label as missing. A pilot must come from `fit_pilot`.

        Parameters
        ----------
        booster
            Whatever `predict` takes.
        X : pandas frame, optional
            A frame with the training data's columns and dtypes. It is needed only where the booster has not kept which
            labels its codes stand for.
        **predict_args
            XGBoost's ``iteration_range`` and ``missing``, or LightGBM's ``start_iteration`` and ``num_iteration``.
        """
        from ..export.model import export_objective

        trees = self._trees_of(booster)
        record = guards.check_prediction(self, trees, None)
        folds = [self._exported_trees(native, trees.predict_args | predict_args) for native in trees.boosters]
        start = self._own_start(trees.boosters[0]) if record.holds_start else record.start
        return export_objective(self.rule, folds, record.scale, start, self.pilot, X)

    def _scores(self, trees: Trees, record: Record, X: AnyTable) -> FloatArray:
        if is_empty(X):
            return np.empty(0)
        folds = self._margins(trees, record, X)
        if len(folds) == 1:
            return self.rule._scores(folds[0], record.offset, record.factor)
        return np.mean([self.rule._scores(margins, record.offset, record.factor) for margins in folds], axis=0)

    # ---- Starts and metrics ----

    def start(self, t: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return the booster's margin for the treated share of the 0/1 treatment `t`, the best constant model."""
        rate = count_arms(t, sample_weight).rate
        return float(self._scale.from_raw(self.rule.link(rate)))

    def margins(self, X: AnyTable) -> AnyTable:
        """Return the pilot's scores as margins, for XGBoost's ``base_margin=`` or LightGBM's ``init_score=``.

        Every data set needs those of its own rows, validation sets too. A Dask frame gives a Dask series.
        """
        if self.pilot is None:
            example = f"{type(self).__name__}(pilot=fit_pilot(X, t))"
            raise ValueError(f"margins needs a pilot: make the objective as {example}")
        return as_column(self._noted_margins, X)

    def _noted_margins(self, X: AnyTable) -> FloatArray:
        margins = self._pilot_margins(X, self._scale)
        guards.note_margins(self, margins)
        return margins

    def _pilot_margins(self, X: AnyTable, scale: Scale) -> FloatArray:
        assert self.pilot is not None
        return scale.from_raw(pilot_margins(self.pilot, self.rule, X))

    @property
    def metric(self) -> Metric:
        """The rule's weighted mean loss, for ``custom_metric=``, ``feval=`` or the wrappers' ``eval_metric=``."""
        return Metric(self.rule, self._library == "lightgbm", scale=self._scale)

    def make_metric(self, name: str) -> Metric:
        """Return "logloss", "brier" or "error", computed from the rule's probabilities. It is used as `metric` is."""
        return Metric(self.rule, self._library == "lightgbm", name, self._scale)

    # ---- Default settings ----

    def params(self, t: ArrayLike, sample_weight: ArrayLike | None = None) -> dict[str, Any]:
        """Return booster parameters that are tuned for the rule, and meant for the number of `rounds`.

        The penalties are sized to the Hessian at the base rate, in this objective's units. After a pilot, trees are
        deeper and take shorter steps. In ``params(t) | mine``, yours win, under any spelling.

        Parameters
        ----------
        t : array or Dask collection
            The 0/1 treatment.
        sample_weight : array or Dask collection, optional

        Warns
        -----
        SettingWarning
            If there is no pilot, and an arm is so rare that plain trees do worse than tuned log-loss.
        """
        arms = count_arms(t, sample_weight)
        needs_pilot = self.pilot is None and settings.plain_trees_lose(self.rule, arms)
        warn(guards.advise_on_arms(self, arms, needs_pilot, is_weighted=sample_weight is not None))
        if self.pilot is None:
            return self._plain_params(arms)
        return self._all_params(self._recipe_after_pilot(arms))

    def rounds(self, t: ArrayLike, sample_weight: ArrayLike | None = None) -> int:
        """Return the number of boosting rounds that goes with `params`, for the same arguments."""
        arms = count_arms(t, sample_weight)
        if self.pilot is not None:
            return settings.rounds_after_pilot(arms, profile_of(self.pilot).is_searched)
        has_start = self._library == "xgboost" or self.base_rate is not None
        return settings.default_rounds(self.rule, arms, has_start)

    def _recipe(self, arms: Arms) -> Recipe:
        """Return the settings of trees without a pilot, on the raw scale."""
        tuning = self._tuned.get(self.rule.name, self._tuned["mse"])
        return settings.make_recipe(self.rule, arms, tuning)

    def _recipe_after_pilot(self, arms: Arms) -> Recipe:
        return settings.recipe_after_pilot(self.rule, arms)

    def _plain_params(self, arms: Arms) -> Params:
        return self._all_params(self._recipe(arms))

    def _all_params(self, recipe: Recipe) -> Params:
        if self.base_rate is not None:
            recipe = recipe.on_scale(self._factor)
        return self._params(recipe) | self._penalties(recipe)

    # ---- The record ----

    def stamp(self, booster: Model) -> None:
        """Save this objective's rule, scale and pilot with a booster, as training with it does by itself.

        Only a booster whose derivatives you passed on by hand, as to XGBoost's ``Booster.boost``, needs this.
        """
        for native in self._trees_of(booster).boosters:
            self._write_record(native, guards.stamped_record(self, native))

    def _record(self) -> Record:
        return Record.of(self.rule, self.base_rate, self._scale)

    @property
    def _scale(self) -> Scale:
        return Scale(self._offset, self._factor)

    def _is_like(self, other: Objective) -> bool:
        return self.rule == other.rule and self.pilot is other.pilot and self.base_rate == other.base_rate

    def __repr__(self) -> str:
        arguments = [f"rule={self.rule.name!r}"]
        if self.pilot is not None:
            arguments.append(f"pilot=<{type(self.pilot).__name__}>")
        if self.base_rate is not None:
            arguments.append(f"base_rate={self.base_rate:.4g}")
        return f"{type(self).__name__}({', '.join(arguments)})"

    # ---- What each booster supplies ----

    @abstractmethod
    def _params(self, recipe: Recipe) -> Params:
        """Return the parameters other than the `_penalties`."""

    @abstractmethod
    def _penalties(self, recipe: Recipe) -> Params:
        """Return the parameters that hold a tree back, whose stock values are sized for log-loss."""

    @abstractmethod
    def _trees_of(self, model: Model) -> Trees: ...

    @abstractmethod
    def _margins(self, trees: Trees, record: Record, X: AnyTable) -> list[FloatArray]:
        """Return each booster's margins for a table in memory, from the start or the pilot that it was trained from."""

    @abstractmethod
    def _own_start(self, booster: Booster) -> float:
        """Return the part of a booster's own margins that comes from no tree."""

    @abstractmethod
    def _exported_trees(self, booster: Booster, predict_args: Params) -> ExportedTrees: ...

    @abstractmethod
    def _write_record(self, booster: Booster, record: Record) -> None: ...
