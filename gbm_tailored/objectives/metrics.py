"""Evaluation metrics that read a booster's raw margins."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np

from ..inputs.validation import check_aligned, check_weights
from ..rules import Rule


def unpack(first: Any, second: Any, sample_weight: Any) -> tuple[Any, Any, Any]:
    """Return labels, margins and weights from (margins, dataset), or from the wrappers' (labels, margins)."""
    if not hasattr(second, "get_label"):
        return first, second, sample_weight
    labels, weights = second.get_label(), second.get_weight()
    if labels is None or (len(labels) == 0 and len(first) > 0):
        raise ValueError("the data set has no label; pass the treatment as label=")
    return labels, first, weights if weights is not None and len(weights) else None


class Metric:
    """The rule's weighted mean loss on raw margins. Lower is better."""

    def __init__(self, rule: Rule, for_lightgbm: bool) -> None:
        self._rule, self._for_lightgbm = rule, for_lightgbm
        self.__name__ = f"tailored_{rule.name}"

    def __call__(self, first: Any, second: Any, sample_weight: Any = None) -> Any:
        t, z, w = unpack(first, second, sample_weight)
        check_aligned({"treatment label": t, "margin": z, "sample_weight": w})
        losses = self._rule.margin_loss(np.ravel(t), np.ravel(z))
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
