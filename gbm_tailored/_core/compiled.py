"""The decorators for Numba loops, which are serial and release the GIL."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core.caching import FunctionCache

# Of the fast-math flags only FMA contraction is safe: the others let LLVM drop the NaN checks.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}

#: Compiles a function into each kernel that calls it.
inline = numba.njit(inline="always", **_OPTIONS)


class _ForgivingCache(FunctionCache):
    """Numba's disk cache, for which a file that cannot be read or written costs only a compilation.

    A damaged pickle can raise almost any exception, and so all are caught.
    """

    def load_overload(self, signature: object, context: object) -> object:
        try:
            return super().load_overload(signature, context)
        except Exception:
            self._forget()
            return None

    def save_overload(self, signature: object, compiled: object) -> None:
        try:
            super().save_overload(signature, compiled)
        except Exception:
            self._forget()  # The index is written first, and may name a file that holds older code.

    def _forget(self) -> None:
        """Empty the index, so that the next compilation can be saved."""
        with suppress(OSError):
            self.flush()


def kernel(function: Callable[..., Any]) -> Any:
    """Return `function` compiled at its first call, with the machine code kept on disk where that is possible."""
    compiled = numba.njit(**_OPTIONS)(function)
    with suppress(RuntimeError, OSError):  # No cache folder is writable.
        compiled._cache = _ForgivingCache(function)  # As `cache=True` does, which takes no class of cache.
    return compiled
