"""A booster's own errors, as a user should meet them."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager

_LIBRARIES = {"XGBoostError": "XGBoost", "LightGBMError": "LightGBM"}
#: The time and the places in the booster's source that its messages begin or end with.
_SOURCE_PLACES = re.compile(r"\[\d\d:\d\d:\d\d\] \S+:\d+: | at \S+, line \d+ \.")


@contextmanager
def explained(action: str) -> Iterator[None]:
    """Turn either booster's error into a ValueError that gives the `action` and the cause, without a stack trace."""
    try:
        yield
    except Exception as error:
        if (library := _LIBRARIES.get(type(error).__name__)) is None:
            raise
        cause = " ".join(_SOURCE_PLACES.sub("", str(error).partition("Stack trace:")[0]).split())
        raise ValueError(f"{library} refused to {action}: {cause}") from None
