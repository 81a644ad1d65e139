"""The mistakes that show in a fit's first round, and in its last."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy.special import logit

from ..._core.inputs.arms import Arms
from ..._core.inputs.validation import format_values
from ..._core.types import FloatArray
from ..._core.warnings import CalibrationWarning, RawMarginWarning, SettingWarning, warn
from ..boosters.fit import Fit, Training
from ..boosters.record import UNKNOWN_START
from ..boosters.rows import Rows
from ..pilot.margins import profile_of
from ..rules import get_rule
from .arguments import is_for_a_classifier
from .marks import maker_of, makers_of, mark_of, require_margins
from .penalties import LEAST_ROUNDS, judge_penalties
from .prediction import check_continued
from .tails import judge_tails

if TYPE_CHECKING:
    from ..objectives.base import Objective

#: Stock metrics that need only the order of the margins, and the names for no metric.
_RANK_METRICS = ("auc", "average_precision", "map", "ndcg", "pre")
_NO_METRICS = ("none", "null", "custom", "na")

#: A fault of the scores is reported from 4 standard errors on.
_CLEAR = 4
#: The mean of a pilot's scores may miss the treated share by 0.4 logits, which is half as much again for a rare arm.
_PILOT_GAP = 0.4
#: `base_rate` may miss it by 0.7 logits. For a rare arm, that is twice the rate and four times the units of "mse".
_BASE_RATE_GAP = 0.7
#: The mean of the last round's scores may miss it by 0.25 logits.
_FINAL_GAP = 0.25
#: Where no tree can be grown, the miss is no matter of chance, and 0.1 logits are reported.
_STUCK_GAP = 0.1
#: A pilot has overfitted if its log-loss is below 0.8 of the one that its own scores imply.
_LEAST_LOSS_RATIO = 0.8


def check_training(objective: Objective, fit: Fit | None, rows: Rows) -> None:
    """Raise or warn for each mistake that shows in this round. Once the first has passed, the record is saved."""
    is_first_round = fit is not None and fit.training is not None
    if rows.dataset is None and len(rows.t) and (is_first_round or not objective._warned):
        _warn_of_wrapper(objective)
    if fit is None:
        return
    if fit.training is not None:
        _check_first_round(objective, fit, fit.training, rows)
    elif fit.checks_last_round and fit.rounds == fit.planned_rounds:
        warn(_judge_last_round(objective, fit, rows))


def _warn_of_wrapper(objective: Objective) -> None:
    objective._warned = True
    message = (
        f"With {objective!r}, the stock predict_proba and predict do not give propensity scores: they "
        "return raw margins or their sigmoid. Call objective.predict(model, X), or use "
        "TailoredXGBClassifier or TailoredLGBMClassifier."
    )
    warn([RawMarginWarning(message)])


def _check_first_round(objective: Objective, fit: Fit, training: Training, rows: Rows) -> None:
    objective.rule._derivatives(rows.t, rows.margins, rows.w)  # Bad labels and weights come before all else.
    warn(_judge_settings(training))
    if objective.pilot is None:
        mark = _mark_without_pilot(objective, training)
        warn(_judge_own_starts(objective, training))
    else:
        mark = mark_of(objective.pilot)
        _require_pilot_margins(objective, training)
    if training.earlier is not None:
        check_continued(objective, training.earlier, mark)

    arms = Arms.of(rows.t.astype(float), _weights(rows))
    has_both_arms = arms.treated > 0 and arms.control > 0  # A Dask worker may hold one arm.
    if has_both_arms and objective.pilot is not None and training.starts:
        warn(_judge_pilot(objective, training.starts[0], rows))
    if has_both_arms and not is_for_a_classifier():
        warn(_judge_monotone(objective, training))
        warn(_judge_base_rate(objective, training, rows))
        held_back = judge_penalties(objective, training, arms, fit.planned_rounds)
        warn(held_back)
        sees_all_scores = training.workers == 1 and not training.drops_trees
        fit.checks_last_round = sees_all_scores and not held_back and (fit.planned_rounds or 0) >= LEAST_ROUNDS
    fit.accept(mark)


# ---- Settings that mislead under a custom objective ----


def _judge_settings(training: Training) -> list[Warning]:
    found: list[Warning] = []
    metrics = [name for name in training.metrics if name and not name.lower().startswith(_NO_METRICS)]
    misread = [name for name in metrics if not name.lower().startswith(_RANK_METRICS)]
    if misread:
        message = (
            f"The stock metric {format_values(misread)} misreads this objective's margins, so its values, and any "
            'early stopping on them, are wrong. Use objective.metric, or objective.make_metric("logloss"), "brier" '
            'or "error", and turn the stock metric off.'
        )
        found.append(RawMarginWarning(message))
    if training.drops_starts and len(misread) < len(metrics):
        message = (
            "Under init_model, LightGBM's own metrics see the trees without the pilot, so even a rank metric is wrong. "
            "Use objective.metric."
        )
        found.append(RawMarginWarning(message))
    if training.weights_a_class:
        message = "scale_pos_weight and is_unbalance do nothing under a custom objective; use weights"
        found.append(SettingWarning(message))
    if training.samples_a_class:
        message = "pos_bagging_fraction and neg_bagging_fraction do nothing under a custom objective"
        found.append(SettingWarning(f"{message}; use bagging_fraction"))
    if training.has_linear_leaves:
        message = (
            "linear_tree=True fits its leaves without the smoothing and the limit on a step that this objective needs, "
            "which about doubles the scores' error. For slopes, start from a pilot instead: "
            "LightGBMObjective(pilot=fit_pilot(X, t))."
        )
        found.append(SettingWarning(message))
    for name, winner in training.ignored.items():
        found.append(SettingWarning(f"{name!r} has no effect beside {winner!r}; give its value as {winner!r}"))
    return found


def _judge_monotone(objective: Objective, training: Training) -> list[Warning]:
    if objective.pilot is None:
        return []
    is_monotone = profile_of(objective.pilot).is_monotone
    free = [column for column, sign in enumerate(training.monotone) if sign and not is_monotone(column, sign)]
    if not free:
        return []
    message = (
        "monotone_constraints hold only the trees, and the pilot is not known to keep them in the columns at "
        f"{format_values(free)}, so the scores may not be monotone. Give fit_pilot the same monotone_constraints, or "
        "train without a pilot."
    )
    return [SettingWarning(message)]


# ---- The rows' starting margins ----


def _mark_without_pilot(objective: Objective, training: Training) -> int | None:
    """Return the mark for a booster whose objective has no pilot. Its rows may have margins all the same."""
    if not training.starts or not len(training.starts[0]) or training.constant_start is not None:
        return None
    makers = makers_of(training.starts[0])
    marks = {maker.mark for maker in makers if maker.rule == objective.rule and maker.scale == objective._scale}
    return marks.pop() if len(marks) == 1 else UNKNOWN_START


def _judge_own_starts(objective: Objective, training: Training) -> list[Warning]:
    """Return warnings for starting margins that come from no pilot."""
    if not training.starts or not len(training.starts[0]):
        return []
    keyword = objective._margins_keyword
    constant = training.constant_start
    found: list[Warning] = []
    is_own_start = constant is not None and np.float32(constant) == np.float32(training.record.start)
    if not is_own_start and not all(map(len, training.starts)):
        message = f"The training set has a {keyword} and a validation set has none, so its metrics are wrong."
        found.append(RawMarginWarning(f"{message} Give each data set its own."))
    if objective.base_rate is not None and (constant is None or abs(constant) > _BASE_RATE_GAP):
        message = (
            f"With base_rate=, a margin of 0 is the base rate, and a {keyword} that was meant for log-loss stands for "
            "other scores. Leave it out, or pass the model that it came from as pilot=."
        )
        found.append(RawMarginWarning(message))
    return found


def _require_pilot_margins(objective: Objective, training: Training) -> None:
    maker = maker_of(objective, objective._scale)
    for position, start in enumerate(training.starts):
        subject = "a validation set" if position else "the training set"
        require_margins(start, maker, subject, objective._margins_keyword)


# ---- Scores that disagree with the treatment ----


def _weights(rows: Rows) -> FloatArray:
    return np.ones(len(rows.t)) if rows.w is None else rows.w.astype(float)


def _is_clearly_positive(values: FloatArray, w: FloatArray, errors: float = _CLEAR) -> bool:
    mean = w @ values / w.sum()
    standard_error = np.linalg.norm(w * (values - mean)) / w.sum()
    return bool(mean > errors * standard_error)


def _misses_level(p: FloatArray, rows: Rows, allowed_gap: float, errors: float = _CLEAR) -> str | None:
    """Describe the mean of the scores `p`, if it clearly misses the treated share by more than `allowed_gap` logits."""
    w = _weights(rows)
    mean = w @ p / w.sum()
    rate = w @ rows.t / w.sum()
    gap = logit(mean) - logit(rate)
    if abs(gap) > allowed_gap and _is_clearly_positive(np.sign(gap) * (p - rows.t), w, errors):
        return f"{mean:.3g}, but a share of {rate:.3g} is treated"
    return None


def _judge_base_rate(objective: Objective, training: Training, rows: Rows) -> list[Warning]:
    if objective.base_rate is None or training.workers > 1:
        return []
    miss = _misses_level(np.full(len(rows.t), objective.base_rate), rows, _BASE_RATE_GAP)
    if miss is None:
        return []
    message = f"base_rate is {miss}, so the penalties are not in the units of log-loss."
    return [SettingWarning(f"{message} Pass the treated share of the training rows, with their weights.")]


def _judge_pilot(objective: Objective, start: FloatArray, rows: Rows) -> list[Warning]:
    """Return a warning if the training rows' starting scores are none that trees could refine."""
    assert objective.pilot is not None
    p = objective.rule._scores(start, *objective._scale)
    w = _weights(rows)
    log_rule = get_rule("log")
    losses = log_rule.loss(rows.t, p)
    constant_losses = log_rule.loss(rows.t, np.average(rows.t, weights=w))
    implied_losses = p * log_rule.loss(1, p) + (1 - p) * log_rule.loss(0, p)
    may_overfit = not profile_of(objective.pilot).is_searched

    if miss := _misses_level(p, rows, _PILOT_GAP):
        message = (
            f"The starting scores average {miss}. Take the margins from objective.margins(X), and fit the pilot with "
            "this data set's weights, without class weights or resampling. If it comes from rows with another rate, "
            "the trees will spend their first rounds on the level."
        )
    elif _is_clearly_positive(losses - constant_losses, w):
        message = (
            "The starting scores predict the treatment worse than its base rate does. Check that the margins are "
            "those of these rows, in this order. If so, the pilot is overconfident: regularise it, or use fit_pilot."
        )
    elif may_overfit and _is_clearly_positive(_LEAST_LOSS_RATIO * implied_losses - losses, w):
        message = (
            f"The pilot's log-loss on the training rows is {np.average(losses, weights=w):.3g}, where its own scores "
            f"imply {np.average(implied_losses, weights=w):.3g}. If it was fitted to these rows, it has overfitted "
            "them, and the trees cannot see its errors: fit it to other rows, regularise it, or use fit_pilot."
        )
    else:
        return []
    return [CalibrationWarning(message)]


def _judge_last_round(objective: Objective, fit: Fit, rows: Rows) -> list[Warning]:
    """Return a warning if training is about to end with scores that miss the treated share, overall or in a tail."""
    p = objective.rule._scores(rows.margins, *objective._scale)
    if fit.is_stuck:
        miss = _misses_level(p, rows, _STUCK_GAP, errors=0)
        remedy = "LightGBM found no split. It counts a leaf's rows by their Hessians, so lower min_data_in_leaf"
    else:
        miss = _misses_level(p, rows, _FINAL_GAP)
        remedy = "Train for more rounds, or with weaker penalties"
    if miss is None:
        return judge_tails(fit, rows, p)
    if objective.base_rate is None and objective.pilot is None:
        remedy += f", or start at the base rate with gt.{type(objective).__name__}(base_rate=t.mean())"
    return [CalibrationWarning(f"Training ends with scores that average {miss}. {remedy}.")]
