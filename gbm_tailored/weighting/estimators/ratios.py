"""The ratio of two arms' means, or of their odds, with an interval that agrees with that of their difference."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from .intervals import Estimate, pool
from .means import ArmMean, contrast
from .rare_events import EventCounts

_ARM_WORDS = ("without", "with")


@dataclass(frozen=True)
class RatioEstimate(Estimate):
    """A ratio of two means. It is 1 just where their `difference` is 0, so both have one test of no effect.

    Like a score interval, the limit on the side of no effect uses the standard error that would hold there. That runs
    from the ratio's own, at the estimate, to that of the difference's test, at no effect.
    """

    difference: Estimate = field(kw_only=True, repr=False, compare=False)

    @property
    def p_value(self) -> float:
        """The two-sided p-value for no effect, which is that of the difference."""
        return self.difference.p_value

    def margin(self, side: int, level: float) -> float:
        own_margin = super().margin(side, level)
        # How far no effect lies on this side: in the ratio's logarithm, and in the difference.
        to_null = -side * self._linear().estimate
        difference_to_null = -side * self.difference.estimate
        if to_null <= 0 or difference_to_null <= 0:
            return own_margin
        share_of_the_way = self.difference.margin(side, level) / difference_to_null
        if share_of_the_way >= 1:
            return share_of_the_way * to_null
        return own_margin / (1 - share_of_the_way + own_margin / to_null)


def _refusal(kind: str, reason: str) -> ValueError:
    needed = "between 0 and 1" if kind == "odds" else "above zero"
    return ValueError(f"a ratio needs both means {needed}, but {reason}; report the difference instead")


def _check_both_outcomes_occur(events: EventCounts, kind: str) -> None:
    """Refuse an arm whose outcomes are all 0, or for odds all 1. Its estimated mean may miss that value by a little."""
    for arm, words in enumerate(_ARM_WORDS):
        value = events.only_value(arm)
        if value == 0:
            raise _refusal(kind, f"the arm {words} treatment has no event")
        if value == 1 and kind == "odds":
            raise _refusal(kind, f"every row in the arm {words} treatment has the event")


def _log_ratio(arms: Sequence[ArmMean], kind: str, estimand: str) -> Estimate:
    """Return the logarithm of one repeat's ratio, with its standard error by the delta method."""
    means = np.concatenate([arm.value for arm in arms])
    for mean, words in zip(means, _ARM_WORDS, strict=True):
        if mean <= 0 or (kind == "odds" and mean >= 1):
            raise _refusal(kind, f"the mean outcome {words} treatment is {mean:.4g}")
    complements = 1 - means if kind == "odds" else np.ones(2)
    signs = np.array([-1.0, 1.0])
    slopes = signs / (means * complements)
    linearised = contrast(arms, list(slopes), f"{kind}_ratio", estimand)
    return replace(linearised, estimate=float(signs @ np.log(means / complements)))


def log_ratio(
    repeats: Sequence[Sequence[ArmMean]], kind: str, difference: Estimate, events: EventCounts | None
) -> RatioEstimate:
    """Return the logarithm of the "risk" ratio or the "odds" ratio, or raise a ValueError if there is none.

    `repeats` holds each repeat's means, the controls' and then that of the treated.
    """
    if events is not None:
        _check_both_outcomes_occur(events, kind)
    pooled = pool([_log_ratio(arms, kind, difference.estimand) for arms in repeats])
    if pooled.estimate * difference.estimate < 0:  # Near no effect, the mean of the logarithms can have the other sign.
        control, treated = np.mean([[arm.value[0] for arm in arms] for arms in repeats], axis=0)
        complements = (1 - control) / (1 - treated) if kind == "odds" else 1.0
        pooled = replace(pooled, estimate=float(np.log(treated / control * complements)))
    return RatioEstimate(**vars(pooled), difference=difference)
