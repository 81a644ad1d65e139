"""The package's warnings, and how they are issued. docs/weighting/diagnostics.md says what each means."""

from __future__ import annotations

import functools
import inspect
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")

#: The lists that `recording` has open in this thread.
_RECORDS: ContextVar[tuple[list[str], ...]] = ContextVar("records", default=())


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
    for record in _RECORDS.get():
        record.extend(map(str, found))
    level = 1
    for module, _ in callers():
        if not module.startswith("gbm_tailored."):
            break
        level += 1
    for warning in found:
        warnings.warn(warning, stacklevel=level)


@contextmanager
def recording() -> Iterator[list[str]]:
    """Yield a list that receives the text of each warning that `warn` issues meanwhile, even a filtered one."""
    record: list[str] = []
    token = _RECORDS.set((*_RECORDS.get(), record))
    try:
        yield record
    finally:
        _RECORDS.reset(token)


def keeps_warnings(follow_up: Callable[Arguments, Answer]) -> Callable[Arguments, Answer]:
    """Make a follow-up's answer carry the text of any warnings about it, so that a page can show them later."""

    @functools.wraps(follow_up)
    def keeping(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Answer:
        with recording() as texts:
            answer = follow_up(*args, **kwargs)
        if texts:
            vars(answer)["_warnings"] = tuple(texts)
        return answer

    return keeping


def kept_warnings(answer: object) -> tuple[str, ...]:
    """Return the warnings that `keeps_warnings` left with an answer."""
    return getattr(answer, "_warnings", ())


def callers() -> Iterator[tuple[str, FrameType]]:
    """Yield each frame on the stack with its module's name, from the caller's outwards."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_back is not None:
        frame = frame.f_back
        yield frame.f_globals.get("__name__", ""), frame
