"""The default booster settings, scaled to a rule's Hessian and to the size of each arm.

docs/defaults.md gives the reasons and the ablation.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..inputs.arms import Arms
from ..rules import Rule

ROUNDS = 150
MAX_BINS = 63
#: The learning rate at 2,500 effective rows, and the L2 penalty in rows. Other rules take those of "mse".
_TUNED = {"mse": (0.05, 20), "log": (0.095, 150), "att": (0.1, 20), "atc": (0.1, 20)}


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
