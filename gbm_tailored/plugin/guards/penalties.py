"""Judge, before the first tree, whether a fit's settings let it learn.

Constant scores alone prove nothing, since they are right in a randomised trial. So the settings are tried on an
imagined covariate that plainly matters: it halves the rows, and their odds of treatment differ by a factor of e.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from ..._core.inputs.arms import Arms
from ..._core.warnings import SettingWarning
from ..boosters.fit import Penalties, Training

if TYPE_CHECKING:
    from ..objectives.base import Objective

#: A fit of fewer rounds is a trial run, and is not expected to get anywhere.
LEAST_ROUNDS = 10
#: Each half of the imagined covariate lies half a logit from the base rate, or 4 standard errors if that is more.
_SIGNAL_LOGITS = 0.5
_SIGNAL_ERRORS = 4
#: All rounds together should be able to go a quarter of that way.
_LEAST_PROGRESS = 0.25

# On the raw scale, a penalty is taken to be sized for log-loss if it is far above the tuned one, and binds. The stock
# values of XGBoost pass both tests on tables of a few thousand rows, and those of `params` pass neither by far.
_MIN_HESSIAN_FACTOR = 50
_MIN_HESSIAN_SHARE = 0.002
_L2_FACTOR = 4
_L2_SHARE = 0.05
_MAX_STEP_FACTOR = 10

#: Each library's name for a field of `Penalties`.
PENALTY_NAMES = {
    "xgboost": {
        "l1": "reg_alpha",
        "l2": "reg_lambda",
        "min_hessian": "min_child_weight",
        "min_gain": "gamma",
        "max_step": "max_delta_step",
    },
    "lightgbm": {
        "l1": "lambda_l1",
        "l2": "lambda_l2",
        "min_hessian": "min_sum_hessian_in_leaf",
        "min_gain": "min_gain_to_split",
        "max_step": "max_delta_step",
        "min_rows": "min_data_in_leaf",
    },
}


def judge_penalties(objective: Objective, training: Training, arms: Arms, rounds: int | None) -> list[Warning]:
    """Return a warning if the penalties are in log-loss's units on the raw scale, or keep the trees from learning."""
    penalties = training.penalties
    if penalties is None:
        return []
    weight = float(objective.rule.weight(arms.rate))
    total_hessian = training.workers * arms.total * objective._factor / weight
    log_loss_factor = weight * arms.rate * (1 - arms.rate)

    def described(fields: list[str]) -> str:
        names = PENALTY_NAMES[objective._library]
        return " and ".join(f"{names.get(field, field)}={getattr(penalties, field):.3g}" for field in fields)

    if objective.base_rate is None and objective.rule.name != "log":
        fields = sized_for_log_loss(objective, penalties, arms, total_hessian)
        if fields:
            rule = "" if objective.rule.name == "mse" else "rule, "
            pilot = "" if objective.pilot is None else "pilot=pilot, "
            message = (
                f"Settings that are sized for log-loss ({described(fields)}) hold these trees back: on the rule's raw "
                f"scale they weigh {log_loss_factor:,.0f} times as much. To keep your own settings, make the objective "
                f"as gt.{type(objective).__name__}({rule}{pilot}base_rate=t.mean()). Or use objective.params(t) as is."
            )
            return [SettingWarning(message)]

    is_whole_fit = objective.pilot is None and training.earlier is None and (rounds or 0) >= LEAST_ROUNDS
    field = blocking_field(penalties, arms, training.workers, total_hessian, rounds if is_whole_fit else None)
    return [] if field is None else [held_back_warning(field, described([field]))]


def held_back_warning(field: str, setting: str) -> Warning:
    """Return the warning for a `blocking_field`, which the user gave as `setting`."""
    message = (
        f"With {setting}, the trees could hardly learn even a covariate that plainly moves the treatment, "
        "so the scores will stay nearly where they start. "
    )
    remedy = "Raise it, or train for more rounds." if field in ("learning_rate", "max_step") else "Lower it."
    return SettingWarning(message + remedy)


def sized_for_log_loss(objective: Objective, penalties: Penalties, arms: Arms, total_hessian: float) -> list[str]:
    """Return the fields of the penalties that would suit log-loss, and are far too strong on the raw scale."""
    tuned = objective._recipe_after_pilot(arms)  # It is the same for both boosters, and has the shortest steps.
    fields = []
    if penalties.min_hessian > max(_MIN_HESSIAN_FACTOR * tuned.min_hessian, _MIN_HESSIAN_SHARE * total_hessian):
        fields.append("min_hessian")
    if penalties.l2 > max(_L2_FACTOR * tuned.l2, _L2_SHARE * total_hessian):
        fields.append("l2")
    if 0 < penalties.max_step < tuned.max_step / _MAX_STEP_FACTOR:
        fields.append("max_step")
    return fields


def blocking_field(
    penalties: Penalties, arms: Arms, workers: int, total_hessian: float, rounds: int | None
) -> str | None:
    """Return the field of the penalty that keeps the trees from learning the imagined covariate, if one does."""
    hessian = total_hessian / 2
    information = workers * arms.total / 2 * arms.rate * (1 - arms.rate)
    gradient = max(_SIGNAL_LOGITS * information, _SIGNAL_ERRORS * math.sqrt(information * arms.unit))
    if penalties.min_hessian > hessian:
        return "min_hessian"
    if penalties.min_rows > workers * (arms.control_rows + arms.treated_rows) / 2:
        return "min_rows"
    if penalties.l1 >= gradient:
        return "l1"
    if penalties.min_gain >= 2 * (gradient - penalties.l1) ** 2 / (hessian + penalties.l2):
        return "min_gain"
    if rounds is None:
        return None

    progress = rounds * penalties.learning_rate
    if progress < _LEAST_PROGRESS:
        return "learning_rate"
    if progress * hessian / (hessian + penalties.l2) < _LEAST_PROGRESS:
        return "l2"
    way = _SIGNAL_LOGITS * information / hessian
    if 0 < progress * penalties.max_step < _LEAST_PROGRESS * way:
        return "max_step"
    return None
