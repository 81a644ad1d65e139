"""Read a booster's labels and weights in each round, at the least cost.

The public getters copy and convert, which on a small table takes longer than the kernel. Each shortcut here still
sees a change made between rounds, and gives way to the getters wherever it does not apply.
"""

from __future__ import annotations

import ctypes
import sys
import weakref
from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any

import numpy as np

Reader = Callable[[Any], tuple[Any, Any]]

#: The LightGBM data sets that are known to have no weights, with the version of each when that was seen.
_unweighted: weakref.WeakKeyDictionary[Any, int] = weakref.WeakKeyDictionary()
#: A pilot's margins for each LightGBM data set whose ``init_score`` was replaced, as continued training does.
dropped_margins: weakref.WeakKeyDictionary[Any, np.ndarray] = weakref.WeakKeyDictionary()


def with_dropped_margins(margins: Any, dataset: Any) -> Any:
    """Return the booster's margins for a data set, with the pilot's part if the booster has dropped it."""
    dropped = dropped_margins.get(dataset)
    return margins if dropped is None else margins + dropped


def read_by_getters(dataset: Any) -> tuple[Any, Any]:
    labels, weights = dataset.get_label(), dataset.get_weight()
    return labels, weights if weights is not None and len(weights) else None


def _read_lightgbm(dataset: Any) -> tuple[Any, Any]:
    if dataset.weight is None and dataset.label is not None and _unweighted.get(dataset) == dataset.version:
        return dataset.label, None
    labels, weights = read_by_getters(dataset)
    if weights is None:
        _unweighted[dataset] = dataset.version
    return labels, weights


@lru_cache(64)
def _view(address: int, size: int) -> np.ndarray:
    """A view is used only just after XGBoost has named this very address and size, so it is never stale."""
    return np.ctypeslib.as_array((ctypes.c_float * size).from_address(address))


def _xgboost_reader(library: Any) -> Reader:
    """Return a reader through XGBoost's C interface, which lends its own arrays."""
    signature = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_char_p, ctypes.c_void_p, ctypes.c_void_p)
    get_field, byref, pair = signature(("XGDMatrixGetFloatInfo", library)), ctypes.byref, ctypes.c_uint64 * 2

    def read(matrix: Any) -> tuple[Any, Any]:
        handle, answer = matrix.handle, pair()
        size, address = byref(answer), byref(answer, 8)
        if get_field(handle, b"label", size, address) or not answer[0]:
            return read_by_getters(matrix)
        labels = _view(answer[1], answer[0])
        if get_field(handle, b"weight", size, address):
            return read_by_getters(matrix)
        return labels, _view(answer[1], answer[0]) if answer[0] else None

    return read


@cache
def reader_for(kind: type) -> Reader | None:
    """Return the way to read a data set of this class, or None if it is no data set."""
    if not hasattr(kind, "get_label"):
        return None
    if kind.__module__ == "lightgbm.basic":
        return _read_lightgbm
    if kind.__module__ == "xgboost.core" and ctypes.sizeof(ctypes.c_void_p) == 8:
        library = getattr(sys.modules["xgboost.core"], "_LIB", None)
        if hasattr(library, "XGDMatrixGetFloatInfo"):
            return _xgboost_reader(library)
    return read_by_getters
