"""Read the labels, margins and weights that a booster hands to a callback, at the least cost.

The public getters copy and convert, which on a small table takes longer than the kernel. Each shortcut here still
sees a change made between rounds, and gives way to the getters wherever it does not apply.
"""

from __future__ import annotations

import ctypes
import sys
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..._core.inputs.validation import check_aligned
from ..._core.types import FloatArray
from ..rules.base import kernel_input
from . import Dataset

#: Returns a data set's labels, and its weights or None.
Reader: TypeAlias = Callable[[Dataset], tuple[FloatArray, FloatArray | None]]

#: The starting margins of each LightGBM data set whose ``init_score`` was replaced, as continued training does.
dropped_margins: weakref.WeakKeyDictionary[Dataset, FloatArray | float] = weakref.WeakKeyDictionary()
#: The LightGBM data sets that are known to have no weights, with the version of each when that was seen.
_unweighted: weakref.WeakKeyDictionary[Dataset, int] = weakref.WeakKeyDictionary()


@dataclass(slots=True)
class Rows:
    """One call's float vectors, which may be the booster's own memory and must not be kept or changed."""

    t: FloatArray
    margins: FloatArray
    w: FloatArray | None
    #: None in a call from a scikit-learn wrapper.
    dataset: Dataset | None


def read_rows(first: ArrayLike, second: ArrayLike | Dataset, sample_weight: ArrayLike | None) -> Rows:
    """Return the rows of a call with (margins, dataset), or with the wrappers' (labels, margins, sample_weight)."""
    kind: type = type(second)
    read = _reader_for(kind)
    if read is None:
        return _convert(first, second, sample_weight, None)
    t, w = read(second)
    if type(t) is type(first) is np.ndarray and t.dtype.char == "f" and first.ndim == 1 and len(t):
        return Rows(t, first, w, second)
    if t is None or (len(t) == 0 and np.size(first) > 0):
        raise ValueError("the data set has no label; pass the treatment as label=")
    return _convert(t, first, w, second)


def _convert(t: ArrayLike, margins: ArrayLike, w: ArrayLike | None, dataset: Dataset | None) -> Rows:
    rows = Rows(
        t=kernel_input(t, "treatment label"),
        margins=kernel_input(margins, "margin"),
        w=None if w is None else kernel_input(w, "sample_weight"),
        dataset=dataset,
    )
    if len(rows.t) != len(rows.margins):
        check_aligned({"treatment label": rows.t, "margin": rows.margins, "sample_weight": rows.w})
    return rows


@cache
def _reader_for(kind: type) -> Reader | None:
    """Return the way to read a data set of this class, or None if it is no data set."""
    if not hasattr(kind, "get_label"):
        return None
    if kind.__module__ == "lightgbm.basic":
        return _read_lightgbm
    if kind.__module__ == "xgboost.core" and ctypes.sizeof(ctypes.c_void_p) == 8:
        library = getattr(sys.modules["xgboost.core"], "_LIB", None)
        if library is not None and hasattr(library, "XGDMatrixGetFloatInfo"):
            return _xgboost_reader(library)
    return _read_by_getters


def _read_by_getters(dataset: Dataset) -> tuple[FloatArray, FloatArray | None]:
    labels = dataset.get_label()
    weights = dataset.get_weight()
    has_weights = weights is not None and len(weights) > 0
    return labels, weights if has_weights else None


def _read_lightgbm(dataset: Dataset) -> tuple[FloatArray, FloatArray | None]:
    is_unweighted = dataset.weight is None and _unweighted.get(dataset) == dataset.version
    if is_unweighted and dataset.label is not None:
        return dataset.label, None
    labels, weights = _read_by_getters(dataset)
    if weights is None:
        _unweighted[dataset] = dataset.version
    return labels, weights


class _Field(ctypes.Structure):
    """Where XGBoost writes the size and the address of one of its arrays."""

    _fields_ = (("size", ctypes.c_uint64), ("address", ctypes.c_uint64))


@lru_cache(64)
def borrowed_floats(address: int, size: int) -> FloatArray:
    """Return XGBoost's memory. A view is used only just after XGBoost has named it, so it is never stale."""
    return np.ctypeslib.as_array((ctypes.c_float * size).from_address(address))


def _xgboost_reader(library: ctypes.CDLL) -> Reader:
    """Return a reader through XGBoost's C interface, which lends its own arrays."""
    pointer = ctypes.c_void_p
    signature = ctypes.PYFUNCTYPE(ctypes.c_int, pointer, ctypes.c_char_p, pointer, pointer)
    get_field = signature(("XGDMatrixGetFloatInfo", library))

    def read(matrix: Dataset) -> tuple[FloatArray, FloatArray | None]:
        field = _Field()
        size = ctypes.addressof(field)
        address = size + 8
        failed = get_field(matrix.handle, b"label", size, address)
        if failed or not field.size:
            return _read_by_getters(matrix)
        labels = borrowed_floats(field.address, field.size)
        failed = get_field(matrix.handle, b"weight", size, address)
        if failed:
            return _read_by_getters(matrix)
        return labels, borrowed_floats(field.address, field.size) if field.size else None

    return read
