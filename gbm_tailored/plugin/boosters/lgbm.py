"""LightGBM's saved text, the place of the record in it, and its running fit."""

from __future__ import annotations

import os
import re
import sys
import weakref
from dataclasses import dataclass
from types import FrameType

import numpy as np

from ..._core.types import FloatArray
from . import Booster, Dataset, Params
from .fit import Fit, Penalties, Training, last_spellings
from .record import PREFIX, Record, parse_record
from .rows import Rows, dropped_margins

#: A LightGBM model has no attributes of the user's own, but it saves its parameters. This one holds the record: it
#: names the validation files of LightGBM's command line, and nothing else reads it. "data" would do as well, but a
#: `Dataset` warns of it whenever a trained booster's parameters are used again.
_PARAMETER = "valid"
#: The parameters of `LightGBMObjective.params` that have several spellings, the main one first.
_SPELLINGS = (
    ("learning_rate", "shrinkage_rate", "eta"),
    ("num_leaves", "num_leaf", "max_leaves", "max_leaf", "max_leaf_nodes"),
    ("min_gain_to_split", "min_split_gain"),
    ("lambda_l1", "reg_alpha", "l1_regularization"),
    ("lambda_l2", "reg_lambda", "lambda", "l2_regularization"),
    ("min_sum_hessian_in_leaf", "min_sum_hessian_per_leaf", "min_sum_hessian", "min_hessian", "min_child_weight"),
    ("min_data_in_leaf", "min_data_per_leaf", "min_data", "min_child_samples", "min_samples_leaf"),
    ("max_delta_step", "max_tree_output", "max_leaf_output"),
    ("extra_trees", "extra_tree"),
)
#: These lose to "metric", which cannot be changed once a booster exists.
_METRIC_SPELLINGS = ("metrics", "metric_types")
_SEED_SPELLINGS = ("extra_seed", "seed", "random_seed", "random_state")
#: LightGBM adds a column's position to the seed, so the seeds of successive trees lie far apart.
_SEED_STRIDE = 1_000_003

#: The scores' level is off if the gradients' sum exceeds half its standard error, or this share of their sizes' sum,
#: which is 0.05 logits. After a pilot, the L1 penalty leaves it off by up to a quarter of the standard error.
_LEVEL_ERRORS = 0.5
_LEVEL_SHARE = 0.025
#: A stump that moves the level has nothing to hold it back, except that each leaf needs a twentieth of the Hessian.
_FREE_STUMP = {
    "num_leaves": 2,
    "max_delta_step": 0,
    "lambda_l1": 0,
    "lambda_l2": 0,
    "cat_l2": 0,
    "min_gain_to_split": 0,
    "path_smooth": 0,
}
_LEAST_STUMP_SHARE = 0.05


class Config:
    """A booster's settings, as LightGBM itself has resolved them and saves them."""

    def __init__(self, booster: Booster) -> None:
        text = booster.model_to_string(num_iteration=1)
        header = text.partition("\nfeature_names=")[0]
        built_in = re.search(r"^objective=(?!custom)(\w+)", header, re.MULTILINE)
        #: LightGBM's own objective, or None under a custom one.
        self.objective = built_in[1] if built_in else None
        self._listed = text.rpartition("\nparameters:")[2]

    def __getitem__(self, name: str) -> str:
        """Return a parameter by its main name, or empty text if the model does not list it."""
        return self._listed.partition(f"\n[{name}: ")[2].partition("]\n")[0]

    @property
    def record(self) -> Record | None:
        text = self[_PARAMETER]
        is_ours = text.startswith(f"{PREFIX}.") and "|" in text
        # A loaded model's params hold its record, and may have been used to train with another objective.
        return parse_record(text) if is_ours and self.objective is None else None

    @property
    def penalties(self) -> Penalties:
        return Penalties(
            learning_rate=float(self["learning_rate"]),
            l1=float(self["lambda_l1"]),
            l2=float(self["lambda_l2"]),
            min_hessian=float(self["min_sum_hessian_in_leaf"]),
            min_gain=float(self["min_gain_to_split"]),
            max_step=float(self["max_delta_step"]),
            min_rows=int(self["min_data_in_leaf"]),
        )


@dataclass(frozen=True)
class _Read:
    """A record, and the handle of the model that it was read from. Loading a model makes a new handle."""

    handle: object
    record: Record | None


#: Reading a record takes ten times as long as predicting a row.
_records: weakref.WeakKeyDictionary[Booster, _Read] = weakref.WeakKeyDictionary()


def read_record(booster: Booster) -> Record | None:
    """Return the record that was saved with a booster, or None."""
    read = _records.get(booster)
    if read is None or read.handle is not booster._handle:
        read = _records[booster] = _Read(booster._handle, Config(booster).record)
    return read.record


def write_record(booster: Booster, record: Record) -> None:
    """Save `record` with a booster, which may be one that was loaded and can no longer be trained."""
    _records.pop(booster, None)
    text = record.to_text()
    is_loaded = not hasattr(booster, "train_set") or bool(booster._get_loaded_param())
    if not is_loaded:
        booster.reset_parameter({_PARAMETER: text})
        return
    model = booster.model_to_string(num_iteration=-1)
    booster.model_from_string(re.sub(rf"\n\[{_PARAMETER}: .*\]", f"\n[{_PARAMETER}: {text}]", model))


class LightGBMFit(Fit):
    """A fit by ``lightgbm.train`` or ``lightgbm.cv``, by anything that calls them, or by a loop over ``update``."""

    _loop_module = "lightgbm.engine"

    @staticmethod
    def _calling_booster() -> Booster | None:
        frame: FrameType | None = sys._getframe(2)
        while frame is not None:
            if frame.f_code.co_name == "update" and frame.f_globals.get("__name__") == "lightgbm.basic":
                return frame.f_locals["self"]
            frame = frame.f_back
        return None

    def _begin(self, rows: Rows) -> Training:
        booster = self.booster
        self._set_params(last_spellings(booster.params, _SPELLINGS))
        config = Config(booster)
        workers = int(config["num_machines"])
        drops_trees = config["boosting"] == "dart"
        # Any change of a parameter restarts the random draws of DART and GOSS.
        self._can_reset = not drops_trees and "goss" not in (config["boosting"], config["data_sample_strategy"])
        # Workers see different rows, and cannot agree on a change that depends on them.
        self._can_steer = self._can_reset and workers == 1
        self._limit = self._limit_steps(config.penalties, self._can_steer)
        self._trees = -1
        self._replaced: Params = {}
        self._stump_rate = 0.0

        continued = self._continued_model()
        datasets = [booster.train_set, *booster.valid_sets]
        starts = [self._starts_of(dataset, continued, rows) for dataset in datasets]
        self._dropped = dropped_margins.get(booster.train_set)
        has_record = config.record is not None and booster.current_iteration() > 0
        ignored = [name for name in _METRIC_SPELLINGS if booster.params.get(name) and "metric" in booster.params]
        return Training(
            starts=starts,
            record=self.objective._record(),
            earlier=booster if continued is None and has_record else continued,
            penalties=config.penalties,
            metrics=config["metric"].split(",") if booster.valid_sets else [],
            weights_a_class=float(config["scale_pos_weight"]) != 1 or config["is_unbalance"] == "1",
            monotone=[int(sign) for sign in config["monotone_constraints"].split(",") if sign],
            drops_trees=drops_trees,
            workers=workers,
            has_linear_leaves=config["linear_tree"] == "1",
            samples_a_class=float(config["pos_bagging_fraction"]) < 1 or float(config["neg_bagging_fraction"]) < 1,
            drops_starts=continued is not None and self.objective.pilot is not None,
            ignored=dict.fromkeys(ignored, "metric"),
        )

    def _continued_model(self) -> Booster | None:
        """Return the booster that ``train`` or ``cv`` was given as ``init_model``."""
        model = self._loop_arguments().get("init_model")
        if isinstance(model, (str, os.PathLike)):
            return sys.modules["lightgbm"].Booster(model_file=model)
        return model

    def _starts_of(self, dataset: Dataset, continued: Booster | None, rows: Rows) -> FloatArray:
        """Return a data set's starting margins. ``init_model`` replaces them, so they are made again and kept."""
        dropped_margins.pop(dataset, None)
        if continued is None:
            start = dataset.get_init_score()
            return np.empty(0) if start is None else np.ravel(start)
        if self.objective.pilot is not None:
            dropped_margins[dataset] = margins = self.objective.margins(_covariates_of(dataset))
            return margins
        record = read_record(continued)
        # A wrapper's metric is not told its data set, and could not add the start. There the new trees make up for it.
        if record is None or record.holds_start or rows.dataset is None:
            return np.empty(0)
        dropped_margins[dataset] = record.start
        return np.full(dataset.num_data(), record.start)

    def _prepare_tree(self, rows: Rows) -> None:
        if self._dropped is not None:
            rows.margins = rows.margins + self._dropped
        if self._can_reset and self.booster.params.get("extra_trees") is True:
            self._draw_new_thresholds()
        if self.is_stuck or not self._can_steer:
            return
        trees = self.booster.current_iteration()
        has_stalled = trees == self._trees
        self._trees = trees
        if has_stalled or self._replaced:
            self._move_level(rows, has_stalled)
        limit = self._limit
        if limit is not None and not self._replaced and limit.update(limit.reach(rows.margins)):
            self._set_params({"max_delta_step": limit.value})

    def _draw_new_thresholds(self) -> None:
        """Give the next extra tree a seed of its own.

        LightGBM restarts its random thresholds whenever a parameter is reset or training is continued. Under a schedule
        of learning rates, every tree would try the same ones.
        """
        booster = self.booster
        seeds = [booster.params[name] for name in _SEED_SPELLINGS if booster.params.get(name) is not None]
        last_seed = int(seeds[0]) if seeds else 0
        strides = booster.current_iteration() + 1 if self.rounds == 1 else 1
        booster.reset_parameter({"extra_seed": (last_seed + strides * _SEED_STRIDE) % 2**30})

    def _move_level(self, rows: Rows, has_stalled: bool) -> None:
        """Grow free stumps while the scores' level is off, and then put the user's settings back.

        Where all rows want the same large step, no split has any gain under ``max_delta_step`` or a penalty. XGBoost
        then moves the tree's only leaf, but LightGBM drops the tree, and so would never move again.
        """
        cannot_split = has_stalled and bool(self._replaced)
        gradient, hessian = self._derivatives(rows, rows.margins)
        excess = gradient.sum()
        tolerance = min(_LEVEL_ERRORS * np.linalg.norm(gradient), _LEVEL_SHARE * np.abs(gradient).sum())
        if cannot_split or abs(excess) <= tolerance:
            self._restore_settings()
            self.is_stuck = cannot_split
            return

        # Take half of the Newton step, or less where that would pass the right level.
        newton_step = -excess / hessian.sum()
        rate = 0.5
        while self._derivatives(rows, rows.margins + rate * newton_step)[0].sum() * excess < 0:
            rate /= 2
        stump = _FREE_STUMP | {"learning_rate": rate, "min_sum_hessian_in_leaf": _LEAST_STUMP_SHARE * hessian.sum()}
        if not self._replaced:
            config = Config(self.booster)
            self._replaced = {name: self.booster.params.get(name, config[name]) for name in stump}
        self._stump_rate = rate
        self._set_params(stump)

    def _restore_settings(self) -> None:
        if self.booster.params.get("learning_rate") != self._stump_rate:  # A schedule has set it since.
            self._replaced.pop("learning_rate", None)
        self._set_params(self._replaced)
        self._replaced = {}

    def _derivatives(self, rows: Rows, margins: FloatArray) -> tuple[FloatArray, FloatArray]:
        objective = self.objective
        gradient, hessian = objective.rule._derivatives(rows.t, margins, rows.w, *objective._scale)
        return gradient.astype(float), hessian.astype(float)

    def _set_params(self, params: Params) -> None:
        self.booster.reset_parameter(params)

    def _save(self, record: Record) -> None:
        write_record(self.booster, record)


def _covariates_of(dataset: Dataset) -> object:
    try:
        return dataset.get_data()
    except sys.modules["lightgbm"].basic.LightGBMError:
        raise ValueError(
            "init_model replaces the pilot's init_score, so the objective must read the covariates again: continue "
            "with lightgbm.train, and make each data set as lightgbm.Dataset(X, t, free_raw_data=False)"
        ) from None
