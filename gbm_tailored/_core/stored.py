"""Pickle objects under stable identifiers, so that no user's file depends on where a class is defined.

A pickle of a stored object names one global, `restore_stored`, with the class's identifier and version.
`stored_classes.py` lists the identifiers, and `make_storable` gives each listed class the two methods below:

- ``__reduce_ex__`` replaces the class by its identifier, and adds the version to the object's attributes.
- ``__setstate__`` migrates the attributes of an earlier version. Attributes without a version are of version 1.

The pickles of the first three releases name classes by their paths. Those lead to the same classes, and so through
the same migrations. A user's subclass is pickled by its own name, with the version of the stored class above it.
"""

from __future__ import annotations

import copyreg
from collections.abc import Callable
from contextlib import suppress
from enum import Enum
from functools import partial
from importlib import import_module
from operator import attrgetter
from types import FunctionType, ModuleType
from typing import Any

from .stored_classes import HOMES, MIGRATIONS

PACKAGE = "gbm_tailored"
#: Two keys that a pickle adds to an object's attributes, where it needs them.
_VERSION_KEY = "__stored_version__"
_REFERENCES_KEY = "__stored_references__"

Attributes = dict[str, Any]

#: The identifier of each stored class or function whose module has been imported.
_identifiers: dict[object, str] = {}
#: The reverse, which spares a pickle of many small objects an import for each.
_found: dict[str, Any] = {}


def locate(home: str) -> Any:
    """Import and return the object at `home`, which is written "module:name", relative to the package."""
    module, _, name = home.partition(":")
    return attrgetter(name)(import_module(f"{PACKAGE}.{module}"))


def version_of(identifier: str) -> int:
    """Return the version that a stored class has today. Each migration raises it by one."""
    return 1 + len(MIGRATIONS.get(identifier, ()))


def _check_readable(identifier: str, version: int) -> None:
    if identifier not in HOMES or version > version_of(identifier):
        raise ValueError(
            f"this pickle was written by a later release of {PACKAGE}: it holds version {version} of "
            f"{identifier!r}, which this release cannot read; upgrade {PACKAGE} to open it"
        )


def restore_stored(identifier: str, version: int, arguments: tuple[Any, ...] | None = None) -> Any:
    """Return a new object of a stored class: one that is built from `arguments`, or else an empty one.

    Pickles call this by the name ``gbm_tailored.restore_stored``, so that name and these parameters must never change.
    """
    _check_readable(identifier, version)
    kind = _find(identifier)
    return kind.__new__(kind) if arguments is None else kind(*arguments)


restore_stored.__module__ = PACKAGE


def _find(identifier: str) -> Any:
    _check_readable(identifier, 1)
    if identifier not in _found:
        _found[identifier] = locate(HOMES[identifier])
    return _found[identifier]


def _nearest_stored(kind: type) -> type | None:
    """Return `kind` if it is stored, or else its first ancestor that is."""
    for ancestor in kind.__mro__:
        if ancestor in _identifiers:
            return ancestor
    return None


def _with_version(attributes: Attributes, identifier: str) -> Attributes:
    version = version_of(identifier)
    return attributes if version == 1 else attributes | {_VERSION_KEY: version}


def _reference_to(value: object) -> tuple[Any, ...] | None:
    """Return what stands in a pickle for a stored class or function, or for a `partial` of one. Else return None."""
    if type(value) is partial and (reference := _reference_to(value.func)):
        return *reference, value.args, value.keywords
    if isinstance(value, (type, FunctionType)) and value in _identifiers:
        return (_identifiers[value],)
    return None


def _referred_to(identifier: str, args: tuple[Any, ...] | None = None, keywords: Attributes | None = None) -> Any:
    found = _find(identifier)
    return found if args is None else partial(found, *args, **(keywords or {}))


def _with_references(attributes: Attributes) -> Attributes:
    """Set aside the attributes that pickle would write as the paths of stored classes or functions."""
    references = {}
    for name, value in attributes.items():
        if callable(value) and (reference := _reference_to(value)):
            references[name] = reference
    if not references:
        return attributes
    return attributes | dict.fromkeys(references) | {_REFERENCES_KEY: references}


def _brought_up_to_date(pickled: Attributes, identifier: str) -> Attributes:
    """Return pickled attributes as today's class has them."""
    attributes = dict(pickled)
    version = attributes.pop(_VERSION_KEY, 1)
    _check_readable(identifier, version)
    for name, reference in attributes.pop(_REFERENCES_KEY, {}).items():
        attributes[name] = _referred_to(*reference)
    for migration in MIGRATIONS.get(identifier, ())[version - 1 :]:
        locate(f"_compat.{migration}")(attributes)
    return attributes


def _reduced(thing: object, kind: type, usual: tuple[Any, ...]) -> tuple[Any, ...]:
    """Rewrite what ``__reduce_ex__`` would usually return, for an object whose nearest stored class is `kind`."""
    identifier = _identifiers[kind]
    is_subclass = type(thing) is not kind
    build, arguments, *rest = usual
    if rest and isinstance(rest[0], dict):
        attributes = rest[0] if is_subclass else _with_references(rest[0])
        rest[0] = _with_version(attributes, identifier)
    if is_subclass:
        return build, arguments, *rest

    label = (identifier, version_of(identifier))
    if isinstance(thing, Enum):
        return restore_stored, (*label, (thing.value,))
    if build is copyreg.__newobj__:  # type: ignore[attr-defined]
        fields = arguments[1:]  # Only a named tuple has any.
        return restore_stored, (*label, fields) if fields else label, *rest
    if build is kind:
        return restore_stored, (*label, arguments), *rest
    return build, arguments, *rest


def _set_attributes(thing: object, state: Any) -> None:
    """Fill an object as pickle does when its class has no ``__setstate__``."""
    attributes, slots = state if isinstance(state, tuple) else (state, {})
    if attributes:
        vars(thing).update(attributes)
    for name, value in slots.items():
        setattr(thing, name, value)


def _usual_method(kind: type, name: str) -> Callable[[object], Any]:
    """Return a function that finds the method `name` that an object has before `kind` is made storable, or None."""
    own = vars(kind).get(name)
    if own is not None:
        return own.__get__
    return lambda thing: getattr(super(kind, thing), name, None)  # type: ignore[arg-type]


def make_storable(kind: type | FunctionType, identifier: str) -> None:
    """Make the objects of the class `kind` pickle under `identifier`, and likewise attributes that refer to `kind`."""
    if kind in _identifiers:
        return
    _identifiers[kind] = identifier
    _found[identifier] = kind
    if not isinstance(kind, type):
        return
    usual_reduce = _usual_method(kind, "__reduce_ex__")
    usual_setstate = _usual_method(kind, "__setstate__")

    # One stored class may inherit from another. Then only the nearest acts, and the other passes the call on.
    def reduce_ex(self: object, protocol: int) -> Any:
        usual = usual_reduce(self)(max(protocol, 2))
        if isinstance(usual, tuple) and _nearest_stored(type(self)) is kind:
            return _reduced(self, kind, usual)
        return usual

    def setstate(self: object, state: Any) -> None:
        if isinstance(state, dict) and _nearest_stored(type(self)) is kind:
            state = _brought_up_to_date(state, identifier)
        if usual := usual_setstate(self):
            usual(state)
        else:
            _set_attributes(self, state)

    kind.__reduce_ex__ = reduce_ex  # type: ignore[assignment, method-assign]
    kind.__setstate__ = setstate  # type: ignore[attr-defined]


def make_classes_storable(module: ModuleType) -> None:
    """Call `make_storable` for all that `HOMES` places in `module`. The tests report a home that holds nothing."""
    prefix = module.__name__.removeprefix(f"{PACKAGE}.") + ":"
    for identifier, home in HOMES.items():
        if home.startswith(prefix):
            with suppress(AttributeError):
                make_storable(attrgetter(home.removeprefix(prefix))(module), identifier)
