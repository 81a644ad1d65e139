"""Evaluation metrics that read a booster's margins."""

from __future__ import annotations

import sys
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ..._core.inputs.validation import check_aligned, check_choice, check_labels, check_weights
from ..._core.types import FloatArray
from ..boosters import Dataset
from ..boosters.rows import dropped_margins, read_rows
from ..rules import RAW, Rule, Scale


def _log_loss(t: FloatArray, rest: FloatArray, p: FloatArray) -> FloatArray:
    return -np.log(np.where(t == 1, p, rest))


def _brier(t: FloatArray, rest: FloatArray, p: FloatArray) -> FloatArray:
    return np.where(t == 1, rest, p) ** 2


def _error(t: FloatArray, rest: FloatArray, p: FloatArray) -> FloatArray:
    return ((p > rest) != t).astype(float)


#: The usual losses of a probability. Both boosters' own "auc" needs only the order, and so is right on margins.
_USUAL: dict[str, Callable[[FloatArray, FloatArray, FloatArray], FloatArray]] = {
    "logloss": _log_loss,
    "brier": _brier,
    "error": _error,
}


class Metric:
    """A weighted mean loss of margins: the rule's own, or a usual one of their probabilities. Lower is better."""

    # The values for a pickle that was made before these existed.
    _usual: str | None = None
    _offset = RAW.offset
    _factor = RAW.factor

    def __init__(self, rule: Rule, for_lightgbm: bool, usual: str | None = None, scale: Scale = RAW) -> None:
        if usual is not None:
            check_choice(usual, tuple(_USUAL), "name")
        self._rule = rule
        self._for_lightgbm = for_lightgbm
        self._usual = usual
        self._offset, self._factor = scale
        self.__name__ = f"tailored_{usual or rule.name}"

    def __call__(
        self, first: ArrayLike, second: ArrayLike | Dataset, sample_weight: ArrayLike | None = None
    ) -> float | tuple[str, float] | tuple[str, float, bool]:
        """Return the mean loss of (margins, dataset) or (labels, margins), in the form that the caller expects."""
        if not hasattr(second, "get_label"):
            check_aligned({"treatment label": first, "margin": second, "sample_weight": sample_weight})
        rows = read_rows(first, second, sample_weight)
        margins = rows.margins
        if rows.dataset is not None:
            margins = margins + dropped_margins.get(rows.dataset, 0.0)
        z = Scale(self._offset, self._factor).to_raw(margins)
        value = self._mean(self._losses(rows.t, z), rows.w)
        if self._for_lightgbm:
            return self.__name__, value, False
        return value if rows.dataset is None else (self.__name__, value)

    def _losses(self, t: FloatArray, z: FloatArray) -> FloatArray:
        if self._usual is None:
            return self._rule.margin_loss(t, z)
        rest, p = self._rule.probabilities(z)
        return _USUAL[self._usual](check_labels(t, "treatment label"), rest, p)

    def _mean(self, losses: FloatArray, w: FloatArray | None) -> float:
        w = np.ones(losses.size) if w is None or not losses.size else check_weights(w)
        sums = np.array([w @ losses, w.sum()])
        collective = None if self._for_lightgbm else sys.modules.get("xgboost.collective")
        if collective is not None and collective.is_distributed():
            # XGBoost would average the workers' means, whatever their sizes.
            sums = collective.allreduce(sums, collective.Op.SUM)
        total_loss, total_weight = sums
        if total_weight == 0:
            raise ValueError("the metric is undefined: the data set is empty, or sample_weight is zero for all rows")
        return float(total_loss / total_weight)
