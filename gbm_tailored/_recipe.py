"""The default booster settings, scaled to a rule's Hessian and to the size of each arm.

docs/defaults.md gives the reasons and the ablation.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ._validation import (
    check_aligned,
    check_arm_totals,
    check_labels,
    check_treatment,
    check_vector,
    check_weights,
    treated_value,
)
from .rules import Rule

ROUNDS = 150
MAX_BINS = 63
#: The learning rate at 2,500 effective rows, and the L2 penalty in rows. Other rules take those of "mse".
_TUNED = {"mse": (0.05, 20), "log": (0.095, 150), "att": (0.1, 20), "atc": (0.1, 20)}


@dataclass(frozen=True)
class Arms:
    """The total weight of each arm, and the weight that stands for one row."""

    control: float
    treated: float
    unit: float = 1.0

    @property
    def rate(self) -> float:
        return self.treated / (self.control + self.treated)


def _tally(t: Any, sample_weight: Any) -> np.ndarray:
    """Return sums that add up over blocks of rows."""
    if len(t) == 0:
        return np.zeros(7)
    t = check_labels(check_vector(t, "treatment t"), "treatment t")
    w = np.ones(len(t)) if sample_weight is None else check_weights(sample_weight)
    check_aligned({"treatment t": t, "sample_weight": w})
    return np.array([(1 - t).sum(), t.sum(), w @ (1 - t), w @ t, (w > 0).sum(), (w == 1).sum(), (w % 1).sum()])


def count_arms(t: Any, sample_weight: Any = None) -> Arms:
    """Validate a treatment and its weights, in memory or as Dask collections, and total them."""
    if hasattr(t, "to_delayed"):
        import dask

        if sample_weight is not None and not hasattr(sample_weight, "to_delayed"):
            raise ValueError("sample_weight must be a Dask collection, as treatment t is")
        labels = list(np.ravel(t.to_delayed()))
        weights = [None] * len(labels) if sample_weight is None else list(np.ravel(sample_weight.to_delayed()))
        if len(weights) != len(labels):
            raise ValueError("treatment t and sample_weight must be partitioned in the same way")
        sums = np.sum(dask.compute(*map(dask.delayed(_tally), labels, weights)), axis=0)
        treated_value(np.flatnonzero(sums[:2]).tolist(), None, "treatment t")
    else:
        check_aligned({"treatment t": t, "sample_weight": sample_weight})
        sums = _tally(check_treatment(t), sample_weight)
    control, treated, positive, ones, fractions = map(float, sums[2:])
    check_arm_totals(control, treated, "sample_weight")
    # Whole weights that start at 1 count repeated rows. Any others are relative, and their scale is ignored.
    return Arms(control, treated, 1.0 if ones and not fractions else (control + treated) / positive)


@dataclass(frozen=True)
class Recipe:
    """Booster settings. `l2` and `min_hessian` are in Hessian units, `start` and `max_step` in margin units."""

    start: float
    depth: int
    learning_rate: float
    l2: float
    min_hessian: float
    max_step: float


def make_recipe(rule: Rule, arms: Arms) -> Recipe:
    speed, l2_rows = _TUNED.get(rule.name, _TUNED["mse"])
    # A row at the base rate tells as much about the score as this share of a row of a balanced trial.
    information = 4 * arms.rate * (1 - arms.rate)
    effective_rows = information * (arms.control + arms.treated) / arms.unit
    hessian = arms.unit / float(rule.weight(arms.rate)) / information
    start = float(rule.link(arms.rate))
    return Recipe(
        start=start,
        depth=3,
        learning_rate=min(speed * float(np.clip((effective_rows / 2500) ** 0.4, 0.75, 4)), 0.3),
        # Far from 1/2 the steep rules overshoot, so the penalty keeps its central size for as long as that
        # leaves the trees room to move.
        l2=float(np.clip(l2_rows * arms.unit / rule.weight(0.5), l2_rows * hessian, 500 * hessian)),
        min_hessian=min(10, effective_rows / 8) * hessian,
        max_step=max(abs(start), *np.abs(rule.link([0.03, 0.97])).tolist()),
    )
