"""Imports of optional dependencies, and the versions in use."""

from __future__ import annotations

import importlib
import platform
import sys
from typing import Any


def require(module: str, extra: str) -> Any:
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
