"""The default booster settings, scaled to a rule's Hessian and to the size of each arm.

Long steps under strong penalties reach the tails within the rounds, and then come to rest, so that further rounds add
no noise. docs/defaults.md gives the reasons and the ablation.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..inputs.arms import Arms
from ..rules import Rule

ROUNDS = 150
#: The tuned figures hold for so many effective rows.
_TUNED_AT_ROWS = 2400
#: One round may move a score near 1/2 by so many logits. Newton steps overshoot out of the tail.
_LARGEST_STEP = 1.7


@dataclass(frozen=True)
class _Tuning:
    """`l2_rows` is in rows, `l1` in units of the gradient, and `min_chi_square` in units of the gain under noise."""

    learning_rate: float
    l2_rows: float
    l1: float
    min_chi_square: float


#: Any other rule takes the figures of "mse".
_TUNED = {"mse": _Tuning(0.5, 60, 3, 0.6), "log": _Tuning(0.5, 200, 4, 0.6)}


@dataclass(frozen=True)
class Recipe:
    """`l2` and `min_hessian` are in Hessian units, `start` and `max_step` in margin units."""

    start: float
    depth: int
    learning_rate: float
    l1: float
    l2: float
    min_hessian: float
    min_gain: float
    max_step: float
    #: The gain of a split whose chi-square is 1, among rows at the base rate.
    gain_unit: float


def _information(arms: Arms) -> float:
    """A row at the base rate tells as much about the score as this share of a row of a balanced trial."""
    return 4 * arms.rate * (1 - arms.rate)


def effective_rows(arms: Arms) -> float:
    return _information(arms) * arms.total / arms.unit


def bin_count(rows: float) -> int:
    """A jump inside a bin biases the effect by the bin's width, which must shrink as fast as the standard error."""
    return 2 ** int(np.clip(np.log2(1.2 * np.sqrt(rows)), 6, 10)) - 1


def default_rounds(arms: Arms) -> int:
    """Large samples come to rest later."""
    return round(ROUNDS * float(np.clip((effective_rows(arms) / 10_000) ** 0.25, 1, 3)))


def make_recipe(rule: Rule, arms: Arms) -> Recipe:
    tuning, information, rows = _TUNED.get(rule.name, _TUNED["mse"]), _information(arms), effective_rows(arms)
    start, base_weight = float(rule.link(arms.rate)), float(rule.weight(arms.rate))
    row_hessian = arms.unit / base_weight / information
    gain_unit = arms.unit * base_weight * information / 4
    # The way to a rare arm's scores is longer, by the start's distance in units of the margin of 0.1 or 0.9.
    distance = start / float(rule.link(0.9 if start > 0 else 0.1))
    one_logit = float(rule.weight(0.5)) / 4
    small_sample = min(1.0, rows / 200)  # Full penalties would leave a few dozen rows no split at all.
    return Recipe(
        start=start,
        depth=2 + int(np.searchsorted([8_000, 50_000, 400_000], rows)),
        learning_rate=tuning.learning_rate,
        l1=tuning.l1 * small_sample * arms.unit * (rows / _TUNED_AT_ROWS) ** 0.2 * information**0.3,
        l2=tuning.l2_rows * small_sample * row_hessian,
        min_hessian=0.3 * row_hessian,
        min_gain=tuning.min_chi_square * gain_unit,
        max_step=_LARGEST_STEP * one_logit * (1 + distance) / tuning.learning_rate,
        gain_unit=gain_unit,
    )
