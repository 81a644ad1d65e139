"""Who is calling. The boosters and scikit-learn tell a plug-in nothing else about where it runs."""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from types import FrameType


def callers() -> Iterator[tuple[str, FrameType]]:
    """Yield each frame on the stack with its module's name, from the caller's outwards."""
    frame = inspect.currentframe()
    while frame is not None and (frame := frame.f_back) is not None:
        yield frame.f_globals.get("__name__", ""), frame
