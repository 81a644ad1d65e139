"""Keep Ctrl-C out of the places where Python cannot raise it."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType


def _can_be_interrupted() -> bool:
    """Say whether Ctrl-C would run a Python handler in this thread."""
    is_main = threading.current_thread() is threading.main_thread()
    return is_main and callable(signal.getsignal(signal.SIGINT))


@contextmanager
def held_interrupts() -> Iterator[Callable[[], None]]:
    """Hold back Ctrl-C until the block ends, or calls the function that this yields.

    The boosters call back into Python, to read data and to log. A `KeyboardInterrupt` raised there is lost, or leaves
    the booster's memory half built, which aborts the process.
    """
    if not _can_be_interrupted():
        yield lambda: None
        return
    held: list[FrameType | None] = []

    def release() -> None:
        if held:
            frame = held.pop()
            held.clear()
            usual_handler(signal.SIGINT, frame)  # type: ignore[misc, operator]

    usual_handler = signal.signal(signal.SIGINT, lambda _, frame: held.append(frame))
    try:
        yield release
    finally:
        signal.signal(signal.SIGINT, usual_handler)
        release()


@contextmanager
def insistent_interrupts() -> Iterator[None]:
    """Let Ctrl-C interrupt the block at once, and raise it again at the end if it was lost.

    Python drops an exception that is raised in a finaliser or in a callback from C, such as those of Numba's compiler.
    """
    if not _can_be_interrupted():
        yield
        return
    raised: list[KeyboardInterrupt] = []

    def handle(number: int, frame: FrameType | None) -> None:
        try:
            usual_handler(number, frame)  # type: ignore[misc, operator]
        except KeyboardInterrupt as interrupt:
            raised.append(interrupt)
            raise

    usual_handler = signal.signal(signal.SIGINT, handle)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual_handler)
        if raised:
            raise raised[0]
