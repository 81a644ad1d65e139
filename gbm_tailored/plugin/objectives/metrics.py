"""Evaluation metrics that read a booster's raw margins."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._core.inputs.validation import check_aligned, check_choice, check_labels, check_weights
from ..rules import Rule
from .datasets import read_by_getters, with_dropped_margins

#: Mean losses of the probability. Both boosters' own "auc" needs only the order, and so is right on margins.
_LOSSES: dict[str, Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]] = {
    "logloss": lambda t, rest, p: -np.log(np.where(t == 1, p, rest)),
    "brier": lambda t, rest, p: np.where(t == 1, rest, p) ** 2,
    "error": lambda t, rest, p: ((p > rest) != t).astype(float),
}


def check_has_labels(labels: Any, margins: Any) -> None:
    if labels is None or (len(labels) == 0 and len(margins) > 0):
        raise ValueError("the data set has no label; pass the treatment as label=")


def _unpack(first: Any, second: Any, sample_weight: Any) -> tuple[Any, Any, Any]:
    """Return labels, margins and weights from (margins, dataset), or from the wrappers' (labels, margins)."""
    if not hasattr(second, "get_label"):
        return first, second, sample_weight
    labels, weights = read_by_getters(second)
    check_has_labels(labels, first)
    return labels, with_dropped_margins(first, second), weights


class Metric:
    """A weighted mean loss of raw margins: the rule's own, or a usual one of their probabilities. Lower is better."""

    _usual: str | None = None

    def __init__(self, rule: Rule, for_lightgbm: bool, usual: str | None = None) -> None:
        self._rule, self._for_lightgbm, self._usual = rule, for_lightgbm, usual
        if usual is not None:
            check_choice(usual, tuple(_LOSSES), "name")
        self.__name__ = f"tailored_{usual or rule.name}"

    def _losses(self, t: np.ndarray, z: np.ndarray) -> np.ndarray:
        if self._usual is None:
            return self._rule.margin_loss(t, z)
        return _LOSSES[self._usual](check_labels(t, "treatment label"), *self._rule.probabilities(z))

    def __call__(self, first: Any, second: Any, sample_weight: Any = None) -> Any:
        t, z, w = _unpack(first, second, sample_weight)
        check_aligned({"treatment label": t, "margin": z, "sample_weight": w})
        losses = self._losses(np.ravel(t), np.ravel(z))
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
