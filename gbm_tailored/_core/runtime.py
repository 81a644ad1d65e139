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
from typing import Any

from joblib import cpu_count
from threadpoolctl import ThreadpoolController
from tqdm import tqdm


def import_extra(module: str, extra: str) -> Any:
    """Import `module`, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this needs {module.partition('.')[0]}, which the extra gbm_tailored[{extra}] brings: "
            f'run pip install ".[{extra}]" in a clone of gbm_tailored'
        ) from error


def versions() -> dict[str, str]:
    """Return the versions of Python, of this package, and of the loaded libraries that its numbers depend on."""
    names = ("gbm_tailored", "numpy", "scipy", "sklearn", "numba", "lightgbm", "xgboost", "dask")
    return {"python": platform.python_version()} | {n: sys.modules[n].__version__ for n in names if n in sys.modules}


_LIMITING = threading.Lock()


def usable_cores() -> int:
    """Heed the limit that a user, or a parent process, has set for the boosters."""
    limit = os.environ.get("OMP_NUM_THREADS", "")
    return max(int(limit), 1) if limit.isdigit() else cpu_count()


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread. The limit is the whole process's, so of overlapping calls only the first sets it.

    Another would take that limit for the user's own, and restore it.
    """
    if not _LIMITING.acquire(blocking=False):
        yield
        return
    try:
        with _blas().limit(limits=1):
            yield
    finally:
        _LIMITING.release()


def release_freed_memory() -> None:
    """Trim glibc's heaps. Each thread has its own, so what one step freed would add to the next step's peak."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


#: Seconds before a progress bar appears.
PROGRESS_DELAY = 1.0


def progress_bar(total: int, progress: bool) -> Any:
    """Return a bar that appears only on a terminal."""
    return tqdm(
        total=total,
        desc="cross-fitting",
        unit="fit",
        delay=PROGRESS_DELAY,
        leave=False,
        disable=None if progress else True,
    )
