"""XGBoost's configuration, the place of the record in its models, and its running fit."""

from __future__ import annotations

import json
import re
import sys
from dataclasses import replace
from functools import cache
from types import FrameType

import numpy as np
from scipy.special import logit

from ..._core.types import FloatArray
from ..._core.warnings import callers
from . import Booster, Dataset, Params, xgb_rounds
from .fit import Fit, Penalties, Training, last_spellings
from .record import Record, parse_record
from .rows import Rows

#: This attribute holds the record, and after the separator the last round that was grown on the objective.
_ATTRIBUTE = "gbm_tailored"
_SEPARATOR = "#"
_ROUND_MODULES = ("xgboost.core", xgb_rounds.__name__)
#: Under these objectives ``base_score`` is a probability, whose logit is the start.
LOGISTIC = ("binary:logistic", "reg:logistic")
#: The parameters of `XGBoostObjective.params` that have two spellings.
_SPELLINGS = (("learning_rate", "eta"), ("reg_alpha", "alpha"), ("reg_lambda", "lambda"), ("gamma", "min_split_loss"))
#: From this version on, DART's weights are saved among the trees. Earlier versions load the trees without them.
TREE_WEIGHTS_FROM = (3, 4)
#: From this version on, a leaf's gain under ``max_delta_step`` is (|G| - l1)²/(H + l2), and not (G² - l1²)/(H + l2).
NEW_GAIN_FROM = (3, 4)


@cache
def installed_version() -> tuple[int, ...]:
    import xgboost

    return tuple(int(part) for part in re.findall(r"\d+", xgboost.__version__)[:2])


class Config:
    """A booster's settings, as XGBoost itself has resolved them."""

    def __init__(self, booster: Booster) -> None:
        self._learner = json.loads(booster.save_config())["learner"]
        self._booster = self._learner["gradient_booster"]
        self._trees = self._booster.get("gbtree", self._booster).get("tree_train_param")

    @property
    def objective(self) -> str:
        """The built-in objective, which a model names also when it was trained on a custom one."""
        return self._learner["objective"]["name"]

    @property
    def is_linear(self) -> bool:
        return self._booster["name"] == "gblinear"

    @property
    def base_score(self) -> float:
        listed = self._learner["learner_model_param"]["base_score"]
        return float(listed.strip("[]").split(",")[0])

    @property
    def start(self) -> float:
        """The margin of a row that has no ``base_margin``, before any tree."""
        score = self.base_score
        return float(logit(score)) if self.objective in LOGISTIC else score

    @property
    def drops_trees(self) -> bool:
        dart = self._booster.get("dart_train_param", {})
        return any(float(dart.get(name, 0)) for name in ("rate_drop", "one_drop"))

    @property
    def is_dart(self) -> bool:
        """Whether the trees have DART's weights. From 3.4 on, any dropout gives them those."""
        return self.drops_trees or self._booster["name"] == "dart"

    @property
    def metrics(self) -> list[str]:
        """The stock metrics that an evaluation computes."""
        names = [metric["name"] for metric in self._learner["metrics"]]
        if names or self._learner["learner_train_param"]["disable_default_eval_metric"] != "0":
            return names
        return ["logloss" if self.objective == "binary:logistic" else "rmse"]

    @property
    def weights_a_class(self) -> bool:
        loss = self._learner["objective"].get("reg_loss_param", {})
        return float(loss.get("scale_pos_weight", 1)) != 1

    @property
    def monotone(self) -> list[int]:
        listed = self._trees["monotone_constraints"] if self._trees else ""
        return [int(sign) for sign in re.findall(r"-?\d+", listed)]

    @property
    def penalties(self) -> Penalties | None:
        if not self._trees:
            return None
        return Penalties(
            learning_rate=float(self._trees["learning_rate"]),
            l1=float(self._trees["reg_alpha"]),
            l2=float(self._trees["reg_lambda"]),
            min_hessian=float(self._trees["min_child_weight"]),
            min_gain=float(self._trees["gamma"]),
            max_step=float(self._trees["max_delta_step"]),
        )

    def describe(self, record: Record) -> Record:
        """Return `record` with this booster's own start, and with what another version could misread."""
        return replace(record, start=self.start, version=installed_version(), is_dart=self.is_dart)


def read_record(booster: Booster) -> Record | None:
    """Return the record that was saved with a booster, or None."""
    return read_record_and_rounds(booster)[0]


def read_record_and_rounds(booster: Booster) -> tuple[Record | None, int]:
    """Return a booster's record, and the last round that was grown on the objective."""
    saved = booster.attr(_ATTRIBUTE)
    if saved is None:
        return None, 0
    text, _, rounds = saved.partition(_SEPARATOR)
    return parse_record(text), int(rounds)


def write_record(booster: Booster, record: Record) -> None:
    """Save `record` with a trained booster."""
    _write(booster, record.to_text(), booster.num_boosted_rounds())


def _write(booster: Booster, text: str, rounds: int) -> None:
    booster.set_attr(**{_ATTRIBUTE: f"{text}{_SEPARATOR}{rounds}"})


def _training_frame() -> FrameType | None:
    """Return the frame of ``Booster.update`` or ``Booster.boost``, if either is calling."""
    frame: FrameType | None = sys._getframe(2)
    while frame is not None:
        if frame.f_code.co_name in ("boost", "update") and frame.f_globals.get("__name__") in _ROUND_MODULES:
            return frame
        frame = frame.f_back
    return None


class XGBoostFit(Fit):
    """A fit by ``xgboost.train``, by anything that calls it, or by a loop over ``Booster.update``."""

    _loop_module = "xgboost.training"
    #: The record's text, once the guards have passed the first round.
    _record_text: str | None = None

    @staticmethod
    def _calling_booster() -> Booster | None:
        frame = _training_frame()
        return None if frame is None else frame.f_locals["self"]

    def _begin(self, rows: Rows) -> Training:
        booster = self.booster
        objective = self.objective
        frame = _training_frame()
        assert frame is not None
        dataset = frame.f_locals["dtrain"]
        loop = self._loop_arguments()
        params = dict(loop.get("params") or {})
        self._earlier_rounds = booster.num_boosted_rounds()
        self._workers = sys.modules["xgboost.collective"].get_world_size()

        self._let_last_spellings_win(params)
        config = Config(booster)
        record = config.describe(objective._record())
        penalties = config.penalties
        if penalties is not None and objective.base_rate is not None and loop and params.get("max_delta_step") is None:
            penalties = replace(penalties, max_step=0.0)  # A continued booster still has the last fit's own limit.
        self._limit = self._limit_steps(penalties)
        if objective.base_rate is not None and record.start != 0:
            rows.margins = self._start_at_zero(config, dataset)
            record = replace(record, start=0.0)
        elif config.objective in LOGISTIC and not self._earlier_rounds:
            # From 3.1 on, a parameter that is set before the first tree makes XGBoost take base_score for a margin,
            # until the training rows are predicted again.
            _training_margins(booster, dataset)

        watched = _validation_sets()
        self._is_unwatched = xgb_rounds.is_unwatched(loop)
        is_plain_call = loop.get("obj") is objective and type(objective).__module__.startswith("gbm_tailored.")
        if self._is_unwatched and is_plain_call and self._workers == 1 and len(rows.t):
            xgb_rounds.take_over_rounds(booster)
        evaluates = bool(watched) or "nfold" in loop
        are_metrics_right = config.objective == "binary:logistic" and objective.rule.name == "log"
        are_metrics_right &= objective._scale.offset == 0
        # A Dask worker may have no rows.
        starts = [matrix.get_base_margin() for matrix in (dataset, *watched) if matrix.num_row()]
        return Training(
            starts=starts if dataset.num_row() else [],
            record=record,
            earlier=booster if self._earlier_rounds else None,
            penalties=penalties,
            metrics=config.metrics if evaluates and not are_metrics_right else [],
            weights_a_class=config.weights_a_class,
            monotone=config.monotone,
            drops_trees=config.drops_trees,
            workers=self._workers,
        )

    def _let_last_spellings_win(self, params: Params) -> None:
        winners = last_spellings(params, _SPELLINGS)
        for first, second in _SPELLINGS:
            if first in winners:
                self._set_params({first: winners[first], second: winners[first]})

    def _start_at_zero(self, config: Config, dataset: Dataset) -> FloatArray:
        """Replace XGBoost's own start of 0.5, or a ``base_score`` that was meant for log-loss. Return the margins."""
        booster = self.booster
        if config.objective in LOGISTIC:
            booster.set_param("base_score", 0.5)
        else:
            booster.set_param({"objective": "reg:squarederror", "base_score": 0.0})
        if self._earlier_rounds:  # Only loading a model empties the cache of its margins.
            settings = booster.save_config()
            booster.load_model(booster.save_raw())
            booster.load_config(settings)
        return _training_margins(booster, dataset)

    def _prepare_tree(self, rows: Rows) -> None:
        if self.rounds == self.planned_rounds:
            xgb_rounds.hand_back_rounds(self.booster)
        if self._record_text is not None and not self._is_unwatched:  # Any round may be the last.
            _write(self.booster, self._record_text, self._earlier_rounds + self.rounds)
        if self._limit is None:
            return
        reach = self._limit.reach(rows.margins)
        if self._workers > 1:  # All must grow the same tree.
            collective = sys.modules["xgboost.collective"]
            reach = float(collective.allreduce(np.array([reach]), collective.Op.MAX)[0])
        if self._limit.update(reach):
            self._set_params({"max_delta_step": self._limit.value})

    def _set_params(self, params: Params) -> None:
        self.booster.set_param(params)

    def _save(self, record: Record) -> None:
        self._record_text = record.to_text()
        rounds = self.planned_rounds if self._is_unwatched and self.planned_rounds else self.rounds
        _write(self.booster, self._record_text, self._earlier_rounds + rounds)


def _training_margins(booster: Booster, dataset: Dataset) -> FloatArray:
    return booster.predict(dataset, output_margin=True, training=True, validate_features=False)


def _validation_sets() -> list[Dataset]:
    """Return the ``evals`` of the nearest of XGBoost's own functions that is calling and has some."""
    for module, frame in callers():
        if module.startswith("xgboost.") and frame.f_locals.get("evals"):
            return [matrix for matrix, _ in frame.f_locals["evals"] if hasattr(matrix, "get_base_margin")]
    return []
