"""Finish each module of the package as it is imported, and supply the modules of earlier releases.

So no module needs a line about pickles or old paths, and `_compat` is loaded only when an old path is asked for.
"""

from __future__ import annotations

import sys
from collections.abc import Sequence
from functools import partial
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from .stored import PACKAGE, locate, make_classes_storable

_PREFIX = f"{PACKAGE}."
#: The only folder whose modules have the paths that they had in earlier releases, when they held other names too.
_KEPT_FOLDER = f"{PACKAGE}.dask"


def _find_old_name(module: str, name: str) -> Any:
    """Return what `module` held under `name` in an earlier release."""
    if name.startswith("__") and name != "__all__":
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    return locate("_compat.paths:find_old_name")(module, name)


def _finish(module: ModuleType) -> None:
    make_classes_storable(module)
    if module.__name__.startswith(_KEPT_FOLDER):
        vars(module).setdefault("__getattr__", partial(_find_old_name, module.__name__))


class _FinishingLoader:
    """Runs a module by its usual loader, and then finishes it."""

    def __init__(self, loader: Any) -> None:
        self._loader = loader

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def exec_module(self, module: ModuleType) -> None:
        # Tools that read a module's source or data files must see the usual loader.
        assert module.__spec__ is not None
        module.__spec__.loader = self._loader
        module.__loader__ = self._loader
        self._loader.exec_module(module)
        _finish(module)


class _PackageFinder:
    """Lets the usual finders look for a module of the package, and turns to the old paths if they find none."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if not name.startswith(_PREFIX):
            return None
        for finder in sys.meta_path[sys.meta_path.index(self) + 1 :]:
            spec = finder.find_spec(name, path, target) if hasattr(finder, "find_spec") else None
            # A folder without a loader holds no __init__.py: an earlier release may have left its caches there.
            if spec is not None and spec.loader is not None:
                spec.loader = _FinishingLoader(spec.loader)  # type: ignore[assignment]
                return spec
        return locate("_compat.paths:find_old_module")(name)


def install() -> None:
    """Finish the modules of the package that are imported already, and arrange the same for all others."""
    # A tool that reloads the package has left a finder behind, which serves the earlier copy.
    others = [finder for finder in sys.meta_path if type(finder).__module__ != __name__]
    sys.meta_path[:] = [_PackageFinder(), *others]
    for name, module in list(sys.modules.items()):
        if name.startswith(_PREFIX):
            _finish(module)
