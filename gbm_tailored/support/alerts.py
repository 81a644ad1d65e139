"""The classes of the package's warnings, and the way to give them. docs/diagnostics.md says what each means."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Iterable


class TailoredWarning(UserWarning):
    """The base of every warning of this package."""


class OverlapWarning(TailoredWarning):
    """The arms differ too much for the estimate and its interval to be trusted."""


class BalanceWarning(TailoredWarning):
    """The weighted arms still differ in their covariates."""


class BiasWarning(TailoredWarning):
    """The models' error may be large beside the standard error."""


class SmallSampleWarning(TailoredWarning):
    """An arm has too few events or clusters for its interval to be trusted."""


class RawMarginWarning(TailoredWarning):
    """A booster's stock prediction methods and metrics do not know the rule's link."""


def give(found: Iterable[Warning]) -> None:
    """Issue each warning, at the line of the user's code that called the package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("gbm_tailored."):
        frame, level = frame.f_back, level + 1
    for warning in found:
        warnings.warn(warning, stacklevel=level)
