"""Records of sums, which add up over blocks of rows."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import TypeVar

S = TypeVar("S", bound="Sums")


@dataclass(frozen=True)
class Sums:
    """Adding two records adds each of their fields."""

    def __add__(self: S, other: S) -> S:
        return type(self)(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))
