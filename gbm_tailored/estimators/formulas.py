"""IPW, Hajek and AIPW, each as a sum of ratios of sums over rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..study.blocks import Blocks
from ..study.records import PredictedOutcomes, ScoredOutcomes
from ..support.sums import Sums
from .influence import spread_of
from .intervals import Estimate


@dataclass(frozen=True)
class Ratios(Sums):
    """Numerators and denominators, with one row of each for each ratio."""

    top: np.ndarray
    bottom: np.ndarray

    def totals(self) -> Ratios:
        return Ratios(self.top.sum(axis=1), self.bottom.sum(axis=1))


def _terms(rows: ScoredOutcomes, method: str, estimand: str) -> Ratios:
    control, treated = rows.arm_weights(estimand)
    target, y = rows.target(estimand), rows.y
    if method == "hajek":
        return Ratios(np.array([treated * y, -control * y]), np.array([treated, control]))
    if method == "ipw":
        return Ratios(np.array([(treated - control) * y]), target[None])
    assert isinstance(rows, PredictedOutcomes)
    correction = treated * (y - rows.mu1) - control * (y - rows.mu0)
    return Ratios(np.array([target * (rows.mu1 - rows.mu0) + correction]), target[None])


def estimate(sample: Blocks[ScoredOutcomes], method: str, estimand: str) -> Estimate:
    """Compute one estimator in two passes of sums."""

    def influence(rows: ScoredOutcomes) -> np.ndarray:
        terms = _terms(rows, method, estimand)
        return (1 / totals.bottom) @ (terms.top - values[:, None] * terms.bottom)

    with np.errstate(over="ignore", invalid="ignore"):
        totals = sample.sum(lambda rows: _terms(rows, method, estimand).totals())
        values = totals.top / totals.bottom
        spread = spread_of(sample, influence)
    if not np.isfinite(spread.variance):
        raise ValueError("the weighted outcomes overflow: the scores are too extreme or the outcome too large")
    return Estimate(float(values.sum()), float(np.sqrt(spread.variance)), method, estimand, spread.clusters)
