"""The process that the package runs in: optional packages, versions, threads, memory and the progress bar."""

from __future__ import annotations

import ctypes
import importlib
import os
import platform
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from types import ModuleType

from joblib import cpu_count
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

#: Seconds before a progress bar appears.
PROGRESS_DELAY = 1.0
#: The libraries that a result's numbers depend on.
_NUMERICAL_LIBRARIES = ("gbm_tailored", "numpy", "scipy", "sklearn", "numba", "lightgbm", "xgboost", "dask")
_BLAS_IS_LIMITED = threading.Lock()


def import_extra(module: str, extra: str) -> ModuleType:
    """Import and return an optional `module`, or raise an error that names the `extra` which brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"this needs {package}, which the extra gbm_tailored[{extra}] brings: "
            f'run pip install ".[{extra}]" in a clone of gbm_tailored'
        ) from error


def versions() -> dict[str, str]:
    """Return the versions of Python, of this package, and of the loaded libraries that its numbers depend on."""
    found = {"python": platform.python_version()}
    for name in _NUMERICAL_LIBRARIES:
        if name in sys.modules:
            found[name] = sys.modules[name].__version__
    return found


def usable_cores() -> int:
    """Return the number of cores, or the limit that a user or a parent process has set for the boosters."""
    limit = os.environ.get("OMP_NUM_THREADS", "")
    if limit.isdigit():
        return max(int(limit), 1)
    return cpu_count()


@cache
def _blas_libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread inside the block.

    The limit is the whole process's, so of overlapping calls only the first sets it. A second would take that limit
    for the user's own, and restore it.
    """
    if not _BLAS_IS_LIMITED.acquire(blocking=False):
        yield
        return
    try:
        with _blas_libraries().limit(limits=1):
            yield
    finally:
        _BLAS_IS_LIMITED.release()


def release_freed_memory() -> None:
    """Hand freed memory back to the system, where the C library can.

    glibc gives each thread a heap of its own, so what one step freed would add to the next step's peak.
    """
    if sys.platform != "linux":
        return
    trim = getattr(ctypes.CDLL(None), "malloc_trim", None)
    if trim is not None:
        trim(0)


def progress_bar(total: int, progress: bool) -> tqdm:
    """Return a bar for `total` fits. It appears only if `progress` is set, and only on a terminal."""
    return tqdm(
        total=total,
        desc="cross-fitting",
        unit="fit",
        delay=PROGRESS_DELAY,
        leave=False,
        disable=None if progress else True,
    )
