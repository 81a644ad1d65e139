"""What the objectives for the two boosters share."""

from __future__ import annotations

import os
import sys
import weakref
from functools import partial
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from ..._core.inputs.arms import Arms, count_arms
from ..._core.warnings import DataWarning, RawMarginWarning, SettingWarning, warn
from ..guards.marks import UNKNOWN_START, check_marks, mark_of, note_margins
from ..guards.training import Training, require_margins
from ..pilot.margins import check_pilot, judge_start, pilot_margins, profile_of
from ..rules import Rule, get_rule
from .datasets import read_by_getters, reader_for, with_dropped_margins
from .metrics import Metric, check_has_labels
from .settings import (
    Recipe,
    Tuning,
    default_rounds,
    make_recipe,
    plain_trees_lose,
    recipe_after_pilot,
    rounds_after_pilot,
)
from .tables import as_column, for_each_row

#: Under smaller weights, the boosters' fixed tolerances, such as XGBoost's least gain of 1e-6, start to bind.
_TINY_WEIGHT = 1e-4
#: These turn a booster's predictions into something other than one margin for each row.
_NOT_MARGINS = ("pred_leaf", "pred_contrib", "pred_contribs", "pred_interactions")
#: The boosters whose first round has been checked.
_checked: weakref.WeakSet[Any] = weakref.WeakSet()


class Objective:
    """What the two adapters share. No call keeps data, so one instance can serve many fits at once."""

    #: By the rule's name. Any other rule takes the figures of "mse".
    _tuned: ClassVar[dict[str, Tuning]]
    _for_lightgbm: ClassVar[bool]
    #: The library's data set, and its keyword for the rows' starting margins.
    _dataset_class: ClassVar[str]
    _margins_keyword: ClassVar[str]
    #: The value for a pickle that was made before pilots existed.
    pilot: Any = None

    def __init__(self, rule: str | Rule = "mse", *, pilot: Any = None) -> None:
        self.rule = get_rule(rule)
        self._warned = False
        if pilot is not None:
            check_pilot(pilot)
            _refuse_stock_wrapper(pilot)
            self.pilot = pilot

    def __call__(self, first: Any, second: Any, sample_weight: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradient and the Hessian, for (margins, dataset) or (labels, margins, sample_weight)."""
        read = reader_for(type(second))  # type: ignore[arg-type]
        booster = self._calling_booster()
        is_first_round = booster is not None and booster not in _checked
        if booster is not None:
            self._begin_round(booster, is_first_round)
        if read is None:
            derivatives = self.rule.derivatives(first, second, sample_weight)
            if len(second) and (is_first_round or not self._warned):
                self._warn_of_wrapper()
            if is_first_round:
                self._begin(booster)
            return derivatives
        if is_first_round:
            self._begin(booster)
        t, w = read(second)
        z = first if self.pilot is None else with_dropped_margins(first, second)
        if type(t) is type(z) is np.ndarray and t.dtype.char == "f" and z.ndim == 1 and len(t):
            return self.rule._derivatives(t, z, w)
        check_has_labels(t, z)
        return self.rule.derivatives(t, z, w)

    def _warn_of_wrapper(self) -> None:
        self._warned = True
        message = (
            f"With {self!r}, the stock predict_proba and predict do not give propensity scores: they "
            "return raw margins or their sigmoid. Call objective.predict(model, X), or use "
            "TailoredXGBClassifier or TailoredLGBMClassifier."
        )
        warn([RawMarginWarning(message)])

    def _begin(self, booster: Any) -> None:
        """Look for slips in a fit's first round, and mark the booster with what its rows start from."""
        training = self._training(booster)
        warn(training.slips())
        mark = self._mark()
        if mark is None:
            mark = training.mark_without_pilot()
        elif training.starts:
            for position, start in enumerate(training.starts):
                require_margins(
                    start, mark, "a validation set" if position else "the training set", self._margins_keyword
                )
            warn(self._judge_start(training))
        if training.earlier is not None and UNKNOWN_START not in (mark, earlier := self._read_mark(training.earlier)):
            check_marks(earlier, mark)
        if mark is not None:
            self._write_mark(booster, mark)
        _checked.add(booster)

    def _judge_start(self, training: Training) -> list[Warning]:
        t, w = read_by_getters(training.dataset)
        start = training.starts[0]
        check_has_labels(t, start)
        self.rule.derivatives(t, start, w)  # Bad labels and weights are named as in any other round.
        w = np.ones(len(t)) if w is None else w.astype(float)
        return judge_start(self.pilot, self.rule.inverse_link(start), t.astype(float), w)

    def _mark(self) -> int | None:
        """The pilot is read anew each time, since it may have been fitted again."""
        return None if self.pilot is None else mark_of(self.pilot, self.rule)

    def margins(self, X: Any) -> Any:
        """Return the pilot's scores as raw margins, for XGBoost's ``base_margin=`` or LightGBM's ``init_score=``.

        Every data set needs those of its own rows, validation sets too. A Dask frame gives a Dask series.
        """
        if (mark := self._mark()) is None:
            raise ValueError(
                f"margins needs a pilot: make the objective as {type(self).__name__}(pilot=fit_pilot(X, t))"
            )
        return as_column(partial(self._noted_margins, mark), X)

    def _noted_margins(self, mark: int, X: Any) -> np.ndarray:
        margins = pilot_margins(self.pilot, self.rule, X)
        note_margins(mark, margins)
        return margins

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
        are scaled to the Hessian at the base rate. After a pilot, trees are deeper and take shorter steps.
        `t` and `sample_weight` may be Dask collections.

        Warns
        -----
        SettingWarning
            If there is no pilot, and an arm is so rare that plain trees do worse than tuned log-loss.
        """
        arms = count_arms(t, sample_weight)
        if arms.unit < _TINY_WEIGHT:
            message = (
                f"sample_weight averages {arms.unit:.2g}, too small for the boosters' tolerances; divide it by its mean"
            )
            warn([DataWarning(message)])
        if self.pilot is not None:
            recipe = recipe_after_pilot(self.rule, arms)
            return self._params(recipe) | self._penalties(recipe)
        if plain_trees_lose(self.rule, arms):
            warn([self._advise_pilot(arms, weighted=sample_weight is not None)])
        return self._plain_params(arms)

    def _advise_pilot(self, arms: Arms, weighted: bool) -> Warning:
        pilot_weights, weights = (", w", "weight=w, ") if weighted else ("", "")
        return SettingWarning(
            f"With {arms.rate:.1%} of {arms.total / arms.unit:,.0f} rows treated, plain trees tend to "
            "give worse weights than tuned log-loss. Start them from a pilot, and then ask for params and rounds:\n"
            f"    objective = gt.{type(self).__name__}(pilot=gt.fit_pilot(X, t{pilot_weights}))\n"
            f"    train = {self._dataset_class}(X, t, {weights}{self._margins_keyword}=objective.margins(X))"
        )

    def rounds(self, t: ArrayLike, sample_weight: ArrayLike | None = None) -> int:
        """Return the number of boosting rounds that goes with `params`."""
        arms = count_arms(t, sample_weight)
        if self.pilot is not None:
            return rounds_after_pilot(arms, profile_of(self.pilot).is_searched)
        return default_rounds(self.rule, arms, has_start=not self._for_lightgbm)

    def predict(self, booster: Any, X: Any, **predict_args: Any) -> np.ndarray:
        """Return propensity scores from whatever the library's training functions and wrappers return.

        The pilot's margins are added. A frame's columns are matched by name. A Dask collection gives a Dask array.
        `predict_args` go to the booster's own ``predict``, as ``iteration_range`` or ``num_iteration`` do.
        """
        if "rule_" in getattr(booster, "__dict__", ()):  # A CVBooster claims to have every attribute.
            raise ValueError(f"booster is a {type(booster).__name__}; call its own predict_proba")
        if other := [name for name in _NOT_MARGINS if predict_args.get(name)]:
            raise ValueError(f"{other[0]} gives no scores; pass it to the booster's own predict")
        boosters, defaults = self._native_boosters(booster)
        arguments = defaults | predict_args
        trained = self._read_mark(boosters[0])
        if self.pilot is not None or trained is None or not self._brings_margins(X, arguments):
            check_marks(trained, self._mark())

        def scores(block: Any) -> np.ndarray:
            if getattr(block, "shape", [1])[0] == 0:
                return np.empty(0)
            return np.mean([self.rule.inverse_link(z) for z in self._margins(boosters, block, arguments)], axis=0)

        return for_each_row(scores, X)

    def _recipe(self, arms: Arms) -> Recipe:
        return make_recipe(self.rule, arms, self._tuned.get(self.rule.name, self._tuned["mse"]))

    def _plain_params(self, arms: Arms) -> dict[str, Any]:
        """Return `params` for an objective without a pilot."""
        recipe = self._recipe(arms)
        return self._params(recipe) | self._penalties(recipe)

    def _check_same_rule(self, trained: Rule) -> None:
        if trained != self.rule:
            raise ValueError(f"booster was trained with the rule {trained.name!r}, not {self.rule.name!r}")

    def _params(self, recipe: Recipe) -> dict[str, Any]:
        """Return the parameters other than the `_penalties`."""
        raise NotImplementedError

    def _penalties(self, recipe: Recipe) -> dict[str, Any]:
        """Return the parameters that hold a tree back, whose stock values are sized for log-loss."""
        raise NotImplementedError

    def _calling_booster(self) -> Any:
        """Return the booster whose round is asking for derivatives, or None."""
        raise NotImplementedError

    def _begin_round(self, booster: Any, is_first: bool) -> None:
        """Prepare the calling booster for its next tree."""

    def _training(self, booster: Any) -> Training:
        raise NotImplementedError

    def _read_mark(self, booster: Any) -> int | None:
        raise NotImplementedError

    def _write_mark(self, booster: Any, mark: int) -> None:
        raise NotImplementedError

    def _brings_margins(self, X: Any, predict_args: dict[str, Any]) -> bool:
        """Say whether the caller of `predict` gives the rows' starting margins."""
        return False

    def _native_boosters(self, model: Any) -> tuple[list[Any], dict[str, Any]]:
        """Check how `model` was trained. Return its boosters, and the arguments with which it would predict."""
        raise NotImplementedError

    def _margins(self, boosters: list[Any], X: Any, predict_args: dict[str, Any]) -> list[np.ndarray]:
        """Return each booster's raw margins, with the pilot's."""
        raise NotImplementedError

    def __repr__(self) -> str:
        pilot = "" if self.pilot is None else f", pilot=<{type(self.pilot).__name__}>"
        return f"{type(self).__name__}(rule={self.rule.name!r}{pilot})"


def _refuse_stock_wrapper(pilot: Any) -> None:
    settings = pilot.get_params() if hasattr(pilot, "get_params") else {}
    if any(isinstance(value, Objective) for value in settings.values()):
        raise ValueError(
            "pilot is a stock wrapper around a tailored objective, so its predict_proba gives no probabilities; "
            "use TailoredXGBClassifier or TailoredLGBMClassifier"
        )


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
