"""Memory for the callbacks' output, reused from one boosting round to the next."""

from __future__ import annotations

import weakref
from collections import deque
from contextlib import suppress

import numpy as np

#: For large arrays the allocator maps new pages each time, and touching them costs more than the kernel. That
#: starts at 128 KB on Dask's workers, which set MALLOC_TRIM_THRESHOLD_, and by 32 MB elsewhere.
REUSE_FROM = 2**15
_spare: deque[np.ndarray] = deque(maxlen=1)


def lease(size: int) -> np.ndarray:
    """Return an uninitialised float32 vector that nothing else refers to.

    A large one becomes the spare once it and all its views are gone, so concurrent fits never share memory.
    """
    if size < REUSE_FROM:
        return np.empty(size, np.float32)
    store = None
    with suppress(IndexError):
        store = _spare.pop()
    if store is None or store.size != size:
        store = np.empty(size, np.float32)
    # Going through the buffer protocol makes later views keep `leased` alive, and not just `store`.
    leased = np.frombuffer(store.data, np.float32)
    weakref.finalize(leased, _spare.append, store)
    return leased
