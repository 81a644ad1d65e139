"""The decorators for Numba loops, which are serial and release the GIL."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba

# Of the fast-math flags only FMA contraction is safe: the others let LLVM drop the NaN checks.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
inline = numba.njit(inline="always", **_OPTIONS)


def kernel(function: Callable[..., Any]) -> Any:
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # No cache folder is writable: compile in each process.
        return numba.njit(**_OPTIONS)(function)
