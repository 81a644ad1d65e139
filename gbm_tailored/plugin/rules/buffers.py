"""Memory for the callbacks' output, reused from one boosting round to the next.

New memory costs more than the kernel: a large array touches new pages, and a small one misses the caches.
"""

from __future__ import annotations

import sys
from collections import deque

import numpy as np

_last: deque[np.ndarray] = deque(maxlen=1)


def lease_pair(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return two uninitialised float32 vectors that nothing else refers to.

    Every view of a vector keeps a reference to its store. So the last store is free once it has no more references
    than an object that only this function knows, and concurrent fits never share memory.
    """
    private = object()
    try:
        store = _last.pop()
    except IndexError:
        store = np.empty(2 * size, np.float32)
    if len(store) != 2 * size or sys.getrefcount(store) > sys.getrefcount(private):
        store = np.empty(2 * size, np.float32)
    pair = store[:size], store[size:]
    _last.append(store)
    return pair
