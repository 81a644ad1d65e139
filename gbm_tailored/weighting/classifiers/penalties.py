"""Judge the penalties that a user gave a boosted classifier, and name them as they were given."""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Real

from ..._core.inputs.arms import Arms
from ..._core.warnings import SettingWarning
from ...plugin.boosters.fit import Penalties
from ...plugin.guards.penalties import (
    LEAST_ROUNDS,
    PENALTY_NAMES,
    blocking_field,
    held_back_warning,
    sized_for_log_loss,
)
from .settings import Params, Vocabulary
from .training import TreeJob

#: The arguments that take a penalty in log-loss's units, by their field of `Penalties`.
_PENALTY_ARGUMENTS = {"min_hessian": "min_child_weight", "l2": "reg_lambda"}


@dataclass(frozen=True)
class UserSettings:
    """What a user set, as the classifier's own `arguments` and in `booster_params`."""

    vocabulary: Vocabulary
    arguments: Params
    booster_params: Params
    #: The penalties among both, in the rule's units and under their main names.
    converted: Params

    def as_typed(self, name: str) -> str | None:
        """Return the user's own spelling and value of a parameter, or None if it was not set."""
        main_name = self.vocabulary.main_name
        typed = None
        for spelling, value in [*self.arguments.items(), *self.booster_params.items()]:
            if value is not None and main_name(spelling) == main_name(name):
                typed = f"{spelling}={value}"
        return typed

    def is_in_raw_units(self, name: str) -> bool:
        raw = self.vocabulary.in_main_names(self.booster_params)
        return raw.get(self.vocabulary.main_name(name)) is not None


def judge_user_penalties(user: UserSettings, job: TreeJob, arms: Arms) -> list[Warning]:
    """Return warnings for the user's settings that hold the trees back. Our defaults are sized to the rows."""
    names = PENALTY_NAMES[job.objective._library]
    values = {field: user.converted.get(user.vocabulary.main_name(name)) for field, name in names.items()}
    numbers = {field: value for field, value in values.items() if isinstance(value, Real)}
    rate = float(job.params[user.vocabulary.main_name("learning_rate")])
    free = Penalties(learning_rate=rate, l1=0, l2=0, min_hessian=0, min_gain=0, max_step=0)
    penalties = replace(free, **numbers)  # type: ignore[arg-type]
    total_hessian = arms.total / float(job.rule.weight(arms.rate))

    if job.rule.name != "log":
        too_strong = sized_for_log_loss(job.objective, penalties, arms, total_hessian)
        raw = [field for field in too_strong if field in _PENALTY_ARGUMENTS and user.is_in_raw_units(names[field])]
        if raw:
            return [_wrong_units(_PENALTY_ARGUMENTS[field], getattr(penalties, field)) for field in raw]

    is_whole_fit = job.objective.pilot is None and job.rounds >= LEAST_ROUNDS
    field = blocking_field(penalties, arms, 1, total_hessian, job.rounds if is_whole_fit else None)
    if field is None:
        return []
    setting = user.as_typed(names.get(field, field))
    return [] if setting is None else [held_back_warning(field, setting)]


def _wrong_units(argument: str, value: float) -> Warning:
    return SettingWarning(
        f"booster_params: {argument!r} is in the rule's own units, where {value:g} holds the trees far back. If it is "
        f"sized for log-loss, pass it as the classifier's own argument, {argument}={value:g}"
    )
