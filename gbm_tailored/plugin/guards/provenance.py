"""Guess how a booster was trained when it has no record: one of an earlier release, or of another objective.

Its first two trees show its loss. A leaf's cover is the sum of its rows' Hessians. All rows of the first tree share
one margin, and a leaf then moves its rows together. So for each loss, the first tree fixes the cover of the second,
whatever the sample weights.
"""

from __future__ import annotations

import json
import re
import weakref
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from ..._core.types import FloatArray
from ..._core.warnings import RawMarginWarning, warn
from ..boosters import Booster, lgbm, xgb
from ..boosters.record import UNKNOWN_START, Record
from ..rules import Rule, get_rule, rule_from_json
from .arguments import is_objective
from .marks import mark_of, released_mark_of

if TYPE_CHECKING:
    from ..objectives.base import Objective

Hessian: TypeAlias = Callable[[FloatArray], FloatArray]

#: Where earlier releases kept a stamped rule and a pilot's mark: two attributes in XGBoost, a parameter in LightGBM.
_RULE_ATTRIBUTE = "gbm_tailored_rule"
_MARK_ATTRIBUTE = "gbm_tailored_pilot"
_MARK_PARAMETER = "objective_seed"
#: A loss fits if it gives the second tree's cover to the first precision, and is ruled out by a miss of the second.
_FITS = 2e-6
_MISSES = 2e-5


@dataclass(frozen=True)
class _Verdict:
    """A guess that raised no doubt. It holds while the model and the rule stay the same."""

    model: tuple[object, ...]
    rule: Rule
    record: Record


#: Reading the trees takes far longer than predicting a row.
_verdicts: weakref.WeakKeyDictionary[Booster, _Verdict] = weakref.WeakKeyDictionary()


def guess_record(objective: Objective, booster: Booster, declared: object) -> Record:
    """Return the record of a booster that has none, unless something shows that `objective` did not train it.

    `declared` is the objective that a scikit-learn wrapper was given.
    """
    is_xgboost = objective._library == "xgboost"
    model = (booster.handle, booster.num_boosted_rounds()) if is_xgboost else (booster._handle,)
    verdict = _verdicts.get(booster)
    if verdict is not None and verdict.model == model and verdict.rule is objective.rule and not objective.base_rate:
        record = verdict.record
    else:
        record = _judge(objective, booster, declared, model)
    if record.pilot in (None, UNKNOWN_START) or objective.pilot is None:
        return record
    is_same = record.pilot == released_mark_of(objective.pilot, objective.rule)
    return replace(record, pilot=mark_of(objective.pilot)) if is_same else record


def _judge(objective: Objective, booster: Booster, declared: object, model: tuple[object, ...]) -> Record:
    mark = released_mark(objective._library, booster)
    if is_objective(declared):
        _require_rule(declared.rule, objective.rule)  # type: ignore[attr-defined]
    if objective._library == "lightgbm":
        doubts = _judge_lightgbm(booster, objective.rule, has_row_starts=mark is not None)
    elif (stamp := booster.attr(_RULE_ATTRIBUTE)) is not None:
        _require_rule(rule_from_json(json.loads(stamp)), objective.rule)
        doubts = []
    elif is_objective(declared) or (mark is not None and objective.pilot is not None):  # A mark stands for a rule.
        doubts = []
    else:
        doubts = _judge_xgboost(booster, objective.rule)
    if objective.base_rate is not None:
        raise ValueError(
            "booster was not trained with this objective, or not with base_rate=; train it with the objective, or "
            "predict with the one that it had. If you passed on the derivatives yourself, call objective.stamp(booster)"
        )

    warn(doubts)
    is_dart = objective._library == "xgboost" and xgb.Config(booster).is_dart
    record = replace(objective._record(), pilot=mark, is_dart=is_dart)
    if not doubts:
        _verdicts[booster] = _Verdict(model, objective.rule, record)
    return record


def released_mark(library: str, booster: Booster) -> int | None:
    """Return the mark that an earlier release gave a booster whose rows had margins of their own."""
    saved = booster.attr(_MARK_ATTRIBUTE) if library == "xgboost" else lgbm.Config(booster)[_MARK_PARAMETER]
    return int(saved) if saved and int(saved) >= UNKNOWN_START else None


def released_pilot(objective: Objective, booster: Booster, own_mark: int | None) -> int | None:
    """Return the pilot of a booster without a record, as `own_mark` if it is, or may be, the one with that mark."""
    mark = released_mark(objective._library, booster)
    if mark is None:
        return None
    if objective.pilot is None:
        return mark if own_mark is None else UNKNOWN_START
    return own_mark if mark == released_mark_of(objective.pilot, objective.rule) else mark


def _require_rule(trained: Rule, own: Rule) -> None:
    if trained != own:
        raise ValueError(f"booster was trained with the rule {trained.name!r}, not {own.name!r}")


# ---- What the first two trees show ----


@dataclass(frozen=True)
class _Leaves:
    values: FloatArray
    covers: FloatArray


@dataclass(frozen=True)
class _FirstTrees:
    first: _Leaves
    second: _Leaves

    def miss(self, hessian: Hessian, start: float) -> float:
        """Return the relative error with which a loss, from this start, gives the second tree's cover."""
        found = self.second.covers.sum()
        expected = self.first.covers @ hessian(start + self.first.values) / hessian(np.array(start))
        return abs(float(expected / found) - 1) if found > 0 else np.inf

    def fits(self, rule: Rule, start: float) -> bool:
        return self.miss(rule.hessian, start) < _MISSES

    def other_loss(self, rule: Rule, start: float) -> str | None:
        """Return the name of a loss that explains the trees where `rule` does not."""
        if self.fits(rule, start):
            return None
        rivals: dict[str, Hessian] = {
            "squared error": np.ones_like,
            "log-loss": get_rule("log").hessian,
            "the rule 'mse'": get_rule("mse").hessian,
            "the rule 'bias'": get_rule("bias").hessian,
        }
        for name, hessian in rivals.items():
            if self.miss(hessian, start) < _FITS:
                return name
        return None

    def lost_start(self, rule: Rule, leaf_rows: FloatArray) -> float | None:
        """Return a constant start that unweighted trees were grown from, but that their leaves do not hold."""
        cover_if_held = leaf_rows @ rule.hessian(self.first.values)
        is_held = abs(cover_if_held / self.second.covers.sum() - 1) < _MISSES
        if is_held or self.fits(rule, 0.0):
            return None
        from scipy.optimize import brentq  # A process that only trains should not pay for this import.

        row_hessian = self.first.covers.sum() / leaf_rows.sum()
        for end in rule.link([1e-8, 1 - 1e-8]):
            if rule.hessian(end) < row_hessian < rule.hessian(0.0):
                start = float(brentq(lambda z: rule.hessian(z) - row_hessian, 0, end))
                if self.miss(rule.hessian, start) < _FITS:
                    return start
        return None


def _xgboost_leaves(booster: Booster, step: int) -> _Leaves:
    text = "".join(booster[step : step + 1].get_dump(with_stats=True))
    pairs = re.findall(r"leaf=([^,]+),cover=(\S+)", text)
    values, covers = np.array(pairs, dtype=float).reshape(-1, 2).T
    return _Leaves(values, covers)


def _covers_count_rows(booster: Booster) -> bool:
    """Say whether the covers are whole, as only a Hessian of 1 makes them, also where rows are sampled."""
    steps = range(1, min(booster.num_boosted_rounds(), 9))
    covers = np.concatenate([_xgboost_leaves(booster, step).covers for step in steps])
    small = covers[(covers > 0) & (covers < 2**16)]  # Any large float32 is nearly whole.
    return len(set(small)) >= 4 and not (small % 1).any()


def _judge_xgboost(booster: Booster, rule: Rule) -> list[Warning]:
    """Raise if a booster was trained on another loss, and return a warning if it may have been."""
    config = xgb.Config(booster)
    loss = None
    is_confirmed = False
    if config.objective not in (*xgb.LOGISTIC, "binary:logitraw", "reg:squarederror"):
        loss = f"XGBoost's own {config.objective}"
    elif not config.is_linear and booster.num_boosted_rounds() >= 2:
        trees = _FirstTrees(_xgboost_leaves(booster, 0), _xgboost_leaves(booster, 1))
        is_confirmed = trees.fits(rule, config.start)
        loss = trees.other_loss(rule, config.start)
        if loss is None and _covers_count_rows(booster):
            loss = "squared error"
    if loss is not None:
        raise ValueError(
            f"booster was trained on {loss}, not the rule {rule.name!r}, so its margins give no scores here; "
            "train it with obj=objective, or use the predictions that go with its own loss"
        )
    if config.objective in xgb.LOGISTIC and rule.name != "log" and not is_confirmed:
        message = f"booster names {config.objective}; unless it was trained with obj=objective, these scores are wrong"
        return [RawMarginWarning(message)]
    return []


def _listed(tree: str, field: str) -> FloatArray:
    """Return one line of a tree in LightGBM's text format."""
    line = tree.partition(f"\n{field}=")[2].partition("\n")[0]
    return np.array(line.split(), dtype=float)


def _judge_lightgbm(booster: Booster, rule: Rule, has_row_starts: bool) -> list[Warning]:
    """Raise if a booster was trained on another loss, and return a warning if it has lost its start."""
    built_in = lgbm.Config(booster).objective
    is_log_loss = rule.name == "log" and built_in in ("binary", "cross_entropy")
    if built_in and not is_log_loss:
        raise ValueError(
            f"booster was trained on LightGBM's own {built_in!r}, not the rule {rule.name!r}, so its "
            'margins give no scores here; train it with params["objective"] = objective, or use its own predict'
        )
    text = booster.model_to_string(num_iteration=2).partition("end of trees")[0]
    texts = text.split("\nTree=")[1:]
    are_split = len(texts) >= 2 and not any("\nnum_leaves=1\n" in tree for tree in texts)
    if built_in or has_row_starts or not are_split:
        return []

    first, second = (_Leaves(_listed(tree, "leaf_value"), _listed(tree, "leaf_weight")) for tree in texts[:2])
    trees = _FirstTrees(first, second)
    if loss := trees.other_loss(rule, 0.0):
        raise ValueError(f"booster was trained on {loss}, not the rule {rule.name!r}; predict with that objective")
    start = trees.lost_start(rule, _listed(texts[0], "leaf_count"))
    if start is None:
        return []
    message = (
        f"booster was trained from an init_score of {start:.4g}, which LightGBM does not keep, so these scores "
        "are wrong. Call objective.add_start(booster, start) once after training."
    )
    return [RawMarginWarning(message)]
