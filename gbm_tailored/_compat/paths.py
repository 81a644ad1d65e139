"""Serve the paths of earlier releases, which their users' programs import and their pickles name."""

from __future__ import annotations

import sys
from functools import partial
from importlib import import_module
from importlib.abc import Loader
from importlib.machinery import ModuleSpec
from operator import attrgetter
from types import ModuleType
from typing import Any

from .._core.stored import PACKAGE, locate
from .._core.stored_classes import HOMES
from . import constants
from .helpers import HELPERS
from .released import RELEASED


def _relative(module: str) -> str:
    return module.removeprefix(f"{PACKAGE}.")


def old_names(path: str) -> dict[str, str]:
    """Return the names that the old module `path` held, each with the key that `resolve` takes."""
    entries = RELEASED.get(path, "").split()
    return {entry.partition("=")[0]: entry.rpartition("=")[2] for entry in entries}


def resolve(key: str) -> Any:
    """Return a retired constant, a helper, a stored class or a public name, whichever `key` stands for."""
    if key.isupper():
        return getattr(constants, key)
    if home := HELPERS.get(key) or HOMES.get(key):
        return locate(home)
    return attrgetter(key)(sys.modules[PACKAGE])


def _is_old_module(path: str) -> bool:
    return path in RELEASED or any(old.startswith(f"{path}.") for old in RELEASED)


def find_old_name(module: str, name: str) -> Any:
    """Return what `module` held under `name` in an earlier release. This is the ``__getattr__`` of an old module."""
    path = _relative(module)
    names = old_names(path)
    if name in names:
        return resolve(names[name])
    if _is_old_module(f"{path}.{name}"):
        return import_module(f"{module}.{name}")
    if name == "__all__":
        held = [*vars(sys.modules[module]), *names]
        return [known for known in held if not known.startswith("_")]
    raise AttributeError(f"module {module!r} has no attribute {name!r}")


class _OldModuleLoader(Loader):
    """Makes a module that finds each of its names on first use, so that an old path imports no more than it must."""

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = partial(find_old_name, module.__name__)
        vars(module)["__dir__"] = partial(list, old_names(_relative(module.__name__)))


def find_old_module(module: str) -> ModuleSpec | None:
    """Return how to import `module`, if an earlier release had it."""
    if not _is_old_module(_relative(module)):
        return None
    return ModuleSpec(module, _OldModuleLoader(), is_package=True)
