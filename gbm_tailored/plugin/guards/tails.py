"""Judge, in the last round, whether some rows are stranded in a tail, where their Hessians are too small to move them.

Trees that fit noise also leave their lowest scores above those rows' treated share, and there a penalty rightly stops
them. So scores that stop short are judged only in cells: large groups of rows that no tree has told apart.
"""

from __future__ import annotations

import numpy as np
from scipy.special import logit, rel_entr

from ..._core.inputs.arms import Arms
from ..._core.types import BoolArray, FloatArray
from ..._core.warnings import CalibrationWarning
from ..boosters.fit import Fit
from ..boosters.rows import Rows
from .penalties import PENALTY_NAMES

#: A penalty is blamed once the rounds times the learning rate make five whole steps. Before, scores are on their way.
_LEAST_STEPS = 5
#: A group is judged if it holds at least this share of the rows.
_LEAST_SHARE = 0.02
#: A cell is held if its Hessian is under twice what a leaf needs. It then moves only together with other rows.
_LEAVES_OF_A_FREE_CELL = 2
#: A penalty of up to twice that of `params` is not blamed. There a LightGBM leaf needs 2 rows.
_NEAR_TUNED = 2
_TUNED_MIN_ROWS = 2
#: A miss is reported if its deviance is that of 4 standard errors, and the scores stop 0.6 logits short of a tail or
#: go 2 logits too far into it. These leave the fits of benchmarks/scores/swap.py in silence.
_LEAST_SHORTFALL = 0.6
_LEAST_EXCESS = 2.0
_CLEAR_DEVIANCE = 16
#: Only a step that overshot leaves rows this near to 0 or 1 while some of them are in the other arm.
_EXTREME_SCORE = 1e-6


def judge_tails(fit: Fit, rows: Rows, p: FloatArray) -> list[Warning]:
    """Return a warning if rows that the trees cannot move have scores `p` that are far from their treated share."""
    for group in (p < _EXTREME_SCORE, p > 1 - _EXTREME_SCORE):
        if miss := _describe_miss(group, rows, p):
            return [CalibrationWarning(f"{miss} A step has overshot, so lower the learning rate.")]

    objective = fit.objective
    penalties = fit.penalties
    if penalties is None or fit.rounds * penalties.learning_rate < _LEAST_STEPS:
        return []
    if objective.rule.name == "log":  # Its penalties do just what they do under native log-loss.
        return []
    cells = _cells(rows.margins)
    if not cells:
        return []
    _, hessian = objective.rule._derivatives(rows.t, rows.margins, rows.w, *objective._scale)
    # LightGBM takes a leaf's share of the Hessian for its share of the rows.
    needs = {"min_hessian": penalties.min_hessian, "min_rows": penalties.min_rows * float(hessian.mean())}
    field = max(needs, key=needs.__getitem__)
    held = [cell for cell in cells if hessian[cell].sum() < _LEAVES_OF_A_FREE_CELL * needs[field]]
    if not held or _is_as_tuned(fit, field, rows):
        return []

    is_held = np.any(held, axis=0)
    is_low = p < np.average(rows.t, weights=rows.w)
    for group in (is_held & is_low, is_held & ~is_low, *held):
        if miss := _describe_miss(group, rows, p):
            name = PENALTY_NAMES[objective._library][field]
            message = (
                f"{miss} Their Hessians are too small for {name}={getattr(penalties, field):.3g} to let a split "
                "separate them. Lower it, or start from a pilot."
            )
            return [CalibrationWarning(message)]
    return []


def _is_as_tuned(fit: Fit, field: str, rows: Rows) -> bool:
    """Say if a penalty is about as weak as that of ``params``, which gives its own advice on a rare arm."""
    objective = fit.objective
    w = np.ones(len(rows.t)) if rows.w is None else rows.w.astype(float)
    recipe = objective._recipe(Arms.of(rows.t.astype(float), w))
    tuned = {"min_hessian": recipe.min_hessian * objective._factor, "min_rows": _TUNED_MIN_ROWS}
    return getattr(fit.penalties, field) <= _NEAR_TUNED * tuned[field]


def _cells(margins: FloatArray) -> list[BoolArray]:
    """Return the mask of each large group of rows that have the same margin."""
    values, counts = np.unique(margins, return_counts=True)
    is_large = counts >= max(2, _LEAST_SHARE * len(margins))
    return [margins == value for value in values[is_large]]


def _describe_miss(group: BoolArray, rows: Rows, p: FloatArray) -> str | None:
    """Describe a group of rows, if their mean score is clearly and far from their treated share."""
    count = int(group.sum())
    w = np.ones(count) if rows.w is None else rows.w[group].astype(float)
    if count < _LEAST_SHARE * len(p) or not w.any():
        return None
    mean = np.average(p[group], weights=w)
    share = np.average(rows.t[group], weights=w)
    effective_rows = w.sum() ** 2 / (w @ w)
    deviance = 2 * effective_rows * (rel_entr(share, mean) + rel_entr(1 - share, 1 - mean))
    stops_short = (share < mean) == (mean < 0.5)
    least_gap = _LEAST_SHORTFALL if stops_short else _LEAST_EXCESS
    if deviance < _CLEAR_DEVIANCE or abs(logit(mean) - logit(share)) < least_gap:
        return None
    return f"Training ends with {count:,} rows whose scores average {mean:.3g}, but a share of {share:.3g} is treated."
