"""The package's warnings, and how they are issued. docs/weighting/diagnostics.md says what each means."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Iterable, Iterator
from types import FrameType


class TailoredWarning(UserWarning):
    """The base of every warning of this package."""


class OverlapWarning(TailoredWarning):
    """The arms differ too much for the estimate and its interval to be trusted."""


class BalanceWarning(TailoredWarning):
    """The weighted arms still differ in their covariates."""


class CalibrationWarning(TailoredWarning):
    """The scores disagree with the observed treatment rates."""


class LeakageWarning(TailoredWarning):
    """A covariate gives away the outcome or the treatment, or is an identifier; or labels were made from outcomes."""


class DataWarning(TailoredWarning):
    """A table may not be read as it was meant."""


class SettingWarning(TailoredWarning):
    """A booster's setting has no effect, or another than it seems to have."""


class BiasWarning(TailoredWarning):
    """The models' error may be large beside the standard error."""


class SmallSampleWarning(TailoredWarning):
    """An arm has too few events or clusters for its interval to be trusted."""


class RawMarginWarning(TailoredWarning):
    """A booster's stock prediction methods and metrics do not know the rule's link."""


def warn(found: Iterable[Warning]) -> None:
    """Issue each warning, at the line of the user's code that called the package."""
    found = list(found)
    if not found:
        return
    level = 1
    for module, _ in callers():
        if not module.startswith("gbm_tailored."):
            break
        level += 1
    for warning in found:
        warnings.warn(warning, stacklevel=level)


def callers() -> Iterator[tuple[str, FrameType]]:
    """Yield each frame on the stack with its module's name, from the caller's outwards."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_back is not None:
        frame = frame.f_back
        yield frame.f_globals.get("__name__", ""), frame
