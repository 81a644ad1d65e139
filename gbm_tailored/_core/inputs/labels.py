"""Find category labels that are probably one label, written in several ways."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from ..warnings import DataWarning
from .validation import format_values


def spelling_variants(levels: Iterable[Any], name: str) -> list[Warning]:
    spellings: dict[str, list[str]] = {}
    for level in levels:
        if isinstance(level, str):
            spellings.setdefault("".join(level.split()).casefold(), []).append(level)
    variants = [format_values(found) for found in spellings.values() if len(found) > 1]
    if not variants:
        return []
    message = (
        f"{name} has labels that differ only in case or spacing: {'; '.join(variants[:3])}. They count as different "
        "values. If they mean the same, unify them first."
    )
    return [DataWarning(message)]
