"""The default booster settings, scaled to a rule's Hessian and to the size of each arm.

The steps are long, to reach the tails within the rounds, and are held back where few rows support them. The figures
and exponents were found by random search on the benchmarks' tuning designs, those with a rare arm included.
docs/reference/defaults.md gives the reasons and the ablation.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._core.inputs.arms import Arms
from ..rules import Rule

ROUNDS = 150
#: The rounds after `fit_pilot`, which has searched for the same shapes, and after any other pilot.
_ROUNDS_AFTER_SEARCH = 30
_ROUNDS_AFTER_OTHER = 100
#: From 10,000 effective rows on, the rounds grow with the fourth root of the rows, up to threefold.
_MORE_ROUNDS_FROM_ROWS = 10_000

#: The tuned figures hold for 2,400 effective rows. The learning rate stops falling at 50 times that.
_TUNED_AT_ROWS = 2400
_LARGEST_DECAY_SIZE = 50
#: Below 200 effective rows the penalties shrink, or they would leave no split at all.
_SMALL_SAMPLE = 200
#: Trees have a depth of 2, and gain a level at each of these effective sizes.
_DEEPER_FROM_ROWS = (8_000, 50_000, 400_000)
#: The allowances for a rare arm stop growing at a rate of about 5%, or the trees could no longer move.
_LEAST_INFORMATION = 0.2
_LARGEST_STEEPNESS = 100
#: One round may move a score near 1/2 by 1.7 logits. Newton steps overshoot out of the tail.
_LARGEST_STEP = 1.7

#: In a table of 24,000 cells, a split stands out from chance at a chi-square of 4. In the largest it needs 20.
_CLEAR_AT_CELLS = 24_000
_CLEAR_CHI_SQUARE = 4
_LARGEST_CHI_SQUARE = 20


@dataclass(frozen=True)
class Tuning:
    """A booster's tuned figures. `l1` is in units of the gradient, and the penalties named for rows are in rows."""

    learning_rate: float
    l2_rows: float
    least_leaf_rows: float
    l1: float = 0.0
    min_chi_square: float = 0.0
    smoothing_rows: float = 0.0
    #: The learning rate falls with this power of the rows. The deeper trees of a large sample would fit its noise.
    rate_decay: float = 0.0


#: After a pilot, both boosters have a start, and so take the same figures.
_AFTER_PILOT = Tuning(0.25, l2_rows=60, least_leaf_rows=0.3)


@dataclass(frozen=True)
class Recipe:
    """Settings for either booster. `l2` and `min_hessian` are in Hessian units, `start` and `max_step` in margins."""

    start: float
    depth: int
    learning_rate: float
    l1: float
    l2: float
    min_hessian: float
    min_gain: float
    max_step: float
    smoothing_rows: float
    #: The gain of a split whose chi-square is 1, among rows at the base rate.
    gain_unit: float
    #: The Hessian of as many rows at the base rate as tell what one row of a balanced trial does.
    row_hessian: float

    def on_scale(self, factor: float) -> Recipe:
        """Return the same settings for margins that start at the base rate, and are `factor` times shorter."""
        return replace(
            self,
            start=0.0,
            l2=self.l2 * factor,
            min_hessian=self.min_hessian * factor,
            row_hessian=self.row_hessian * factor,
            min_gain=self.min_gain / factor,
            gain_unit=self.gain_unit / factor,
            max_step=self.max_step / factor,
        )


# ---- How much the rows can tell ----


def _information(arms: Arms) -> float:
    """Return what a row at the base rate tells about the score, as a share of a row of a balanced trial."""
    return 4 * arms.rate * (1 - arms.rate)


def effective_rows(arms: Arms) -> float:
    """Return the rows of a balanced trial that would tell as much about the score."""
    return _information(arms) * arms.total / arms.unit


def _slowdown(arms: Arms) -> float:
    """Return the factor by which steps are shorter where an arm is rare."""
    return max(_information(arms), _LEAST_INFORMATION) ** 0.9


def bin_count(rows: float) -> int:
    """Return the number of bins for each column, from 63 to 1,023.

    A jump inside a bin biases the effect by the bin's width, which must shrink as fast as the standard error.
    """
    bits = np.clip(np.log2(1.2 * np.sqrt(rows)), 6, 10)
    return 2 ** int(bits) - 1


# ---- The trees' settings ----


def make_recipe(rule: Rule, arms: Arms, tuning: Tuning) -> Recipe:
    """Return the settings of trees that start from a constant, on the rule's raw scale."""
    information = _information(arms)
    rows = effective_rows(arms)
    start = float(rule.link(arms.rate))
    base_weight = float(rule.weight(arms.rate))
    row_hessian = arms.unit / base_weight / information
    gain_unit = arms.unit * base_weight * information / 4

    # A step that suits the base rate would carry a likelier row far past its score. So the penalties lie between
    # the sizes that suit the two, whose Hessians differ by this factor.
    steepness = float(np.clip(base_weight * information / rule.weight(0.5), 1, _LARGEST_STEEPNESS))
    # The way to a rare arm's scores is longer, by the start's distance in units of the margin of 0.1 or 0.9.
    distance = 1 + start / float(rule.link(0.9 if start > 0 else 0.1))

    size = rows / _TUNED_AT_ROWS
    small_sample = min(1.0, rows / _SMALL_SAMPLE)
    large_sample = float(np.clip(size, 1, _LARGEST_DECAY_SIZE)) ** -tuning.rate_decay
    learning_rate = tuning.learning_rate * large_sample * _slowdown(arms)
    return Recipe(
        start=start,
        depth=2 + int(np.searchsorted(_DEEPER_FROM_ROWS, rows)),
        learning_rate=learning_rate,
        l1=tuning.l1 * small_sample * arms.unit * size**0.2 * information**0.8,
        l2=tuning.l2_rows * small_sample * row_hessian * steepness**0.45,
        min_hessian=tuning.least_leaf_rows * row_hessian * steepness**0.45,
        min_gain=tuning.min_chi_square * gain_unit / steepness**0.1,
        max_step=_LARGEST_STEP * rule._one_logit * distance**0.65 / learning_rate,
        smoothing_rows=tuning.smoothing_rows * small_sample,
        gain_unit=gain_unit,
        row_hessian=row_hessian,
    )


def recipe_after_pilot(rule: Rule, arms: Arms) -> Recipe:
    """Return the settings for trees that refine a pilot: deeper ones, with shorter steps.

    A leaf keeps still unless its gradient is a quarter of the standard error of the number treated.
    """
    plain = make_recipe(rule, arms, _AFTER_PILOT)
    standard_error = float(arms.unit * np.sqrt(effective_rows(arms) / 4))
    return replace(plain, start=0.0, depth=plain.depth + 2, l1=standard_error / 4, max_step=plain.max_step / 3)


def beyond_chance(recipe: Recipe, arms: Arms, columns: int) -> Recipe:
    """Return settings under which trees from a pilot soon find no split, so that training can stop there.

    A split must stand out from chance, and the more so in a large table, where each needless round costs seconds.
    """
    cells = columns * arms.total / arms.unit
    chi_square = _CLEAR_CHI_SQUARE * (cells / _CLEAR_AT_CELLS) ** 0.25
    chi_square = float(np.clip(chi_square, _CLEAR_CHI_SQUARE, _LARGEST_CHI_SQUARE))
    return replace(recipe, start=0.0, min_gain=chi_square * recipe.gain_unit)


def plain_trees_lose(rule: Rule, arms: Arms) -> bool:
    """Say whether trees without a pilot give worse weights than even log-loss that stops early.

    On average over the benchmark's cases, they do if an arm has under 10% of 2,000 rows, 14% of 5,000, 23% of 30,000
    or 31% of 200,000, up to a third. Log-loss with careful settings can beat them with more even arms too.
    """
    rows = arms.total / arms.unit
    least_share = min(0.045 * np.log(rows / 200), 1 / 3)
    smaller_share = min(arms.rate, 1 - arms.rate)
    return rule.name == "mse" and bool(smaller_share < least_share)


# ---- The number of rounds ----


def _longer_for_size(arms: Arms) -> float:
    size = effective_rows(arms) / _MORE_ROUNDS_FROM_ROWS
    return float(np.clip(size**0.25, 1, 3))


def default_rounds(rule: Rule, arms: Arms, has_start: bool) -> int:
    """Return the rounds without a pilot. Large samples take longer to fit, and so do rare arms."""
    rounds = ROUNDS * _longer_for_size(arms)
    if has_start:
        return round(rounds / _slowdown(arms) ** 0.7)
    # Each Newton step into the tail multiplies the margin, so the way from 0 takes the logarithm of its length.
    length = abs(float(rule.link(arms.rate))) / rule._one_logit
    way = float(np.log1p(length))
    return round(rounds * max(1.0, way / 3))


def rounds_after_pilot(arms: Arms, is_searched: bool) -> int:
    """Return the rounds after a pilot, which `is_searched` if it comes from `fit_pilot`."""
    rounds = _ROUNDS_AFTER_SEARCH if is_searched else _ROUNDS_AFTER_OTHER
    return round(rounds * _longer_for_size(arms))
