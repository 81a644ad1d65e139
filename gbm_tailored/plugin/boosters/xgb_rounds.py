"""A shorter way through XGBoost's rounds, for a fit that nobody watches.

Around a custom objective, ``Booster.update`` checks the columns' names three times, and builds a new class to hand
over the margins. On a table of a few thousand rows, that adds a quarter to each round. `update` here makes the same
two calls of XGBoost's C interface without all that, and so grows the same trees.

It stands in for the booster's own method only between the first and the last round of a plain ``xgboost.train``, with
no validation set and no callback. No other code can see the booster or change its data in that time.
"""

from __future__ import annotations

import ctypes
import json
import sys
from collections.abc import Callable
from functools import lru_cache
from types import MethodType

import numpy as np

from ..._core.types import FloatArray
from . import Booster, Dataset, Params
from .rows import borrowed_floats

_TRAINING_MARGINS = json.dumps(
    {"type": 1, "training": True, "iteration_begin": 0, "iteration_end": 0, "strict_shape": False}
).encode()


def is_unwatched(loop: Params) -> bool:
    """Say whether these local variables are those of an ``xgboost.train`` that will run all its rounds unseen."""
    monitor = sys.modules["xgboost.callback"].EvaluationMonitor  # ``train`` adds it, and it has nothing to print.
    is_train = "xgb_model" in loop
    return is_train and not loop["evals"] and all(type(callback) is monitor for callback in loop["callbacks"])


def take_over_rounds(booster: Booster) -> None:
    core = sys.modules["xgboost.core"]
    if hasattr(core, "_LIB") and hasattr(core, "_check_call"):
        booster.update = MethodType(update, booster)


def hand_back_rounds(booster: Booster) -> None:
    booster.__dict__.pop("update", None)


def update(self: Booster, dtrain: Dataset, iteration: int, fobj: Callable[..., tuple[FloatArray, FloatArray]]) -> None:
    """Grow one round's trees, as ``Booster.update`` does. `fobj` returns contiguous float32 vectors."""
    core = sys.modules["xgboost.core"]
    shape = ctypes.POINTER(ctypes.c_uint64)()
    dimensions = ctypes.c_uint64()
    address = ctypes.c_void_p()
    answer = (ctypes.byref(shape), ctypes.byref(dimensions), ctypes.byref(address))
    core._check_call(core._LIB.XGBoosterPredictFromDMatrix(self.handle, dtrain.handle, _TRAINING_MARGINS, *answer))

    rows = shape[0]
    gradient, hessian = fobj(borrowed_floats(address.value, rows), dtrain)
    arrays = (_describe(gradient.ctypes.data, rows), _describe(hessian.ctypes.data, rows))
    core._check_call(core._LIB.XGBoosterTrainOneIter(self.handle, dtrain.handle, iteration, *arrays))


@lru_cache(64)
def _describe(address: int, rows: int) -> bytes:
    """Return the array interface of a float32 column, as XGBoost takes it."""
    interface = {"data": [address, True], "shape": [rows, 1], "typestr": np.dtype(np.float32).str, "version": 3}
    return json.dumps(interface).encode()
