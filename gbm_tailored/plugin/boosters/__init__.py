"""What the plugin must know of XGBoost and LightGBM: how to read their data sets, their models and a running fit.

Neither library is imported until the user has done so.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

#: The libraries' own classes, which a type checker cannot see without importing them.
Booster: TypeAlias = Any
Dataset: TypeAlias = Any
#: A booster, or whatever a library's training functions and wrappers return.
Model: TypeAlias = Any
Params: TypeAlias = dict[str, Any]

_LIBRARY_OF_ERROR = {"XGBoostError": "XGBoost", "LightGBMError": "LightGBM"}
#: The time and the places in the booster's source that its messages begin or end with.
_SOURCE_PLACES = re.compile(r"\[\d\d:\d\d:\d\d\] \S+:\d+: | at \S+, line \d+ \.")


@contextmanager
def explained(action: str) -> Iterator[None]:
    """Turn either booster's error into a ValueError that gives the `action` and the cause, without a stack trace."""
    try:
        yield
    except Exception as error:
        library = _LIBRARY_OF_ERROR.get(type(error).__name__)
        if library is None:
            raise
        message = str(error).partition("Stack trace:")[0]
        cause = " ".join(_SOURCE_PLACES.sub("", message).split())
        raise ValueError(f"{library} refused to {action}: {cause}") from None
