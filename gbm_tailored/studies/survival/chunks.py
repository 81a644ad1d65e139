"""Pass over the rows a few at a time, since a curve for every row at once could exhaust the memory."""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from ..._core.rows.blocks import Block, Blocks, Other, T

#: A block is cut into at most 16 chunks, of at least 8,192 rows each.
_MOST_CHUNKS, _LEAST_ROWS = 16, 8192


def _chunks(rows: Any) -> Any:
    count = int(np.clip(len(rows.t) // _LEAST_ROWS, 1, _MOST_CHUNKS))
    return map(rows.take, np.array_split(np.arange(len(rows.t)), count))


class Chunks(Blocks[Block]):
    """The rows of a `study` in smaller blocks. Changes wait in `view`, and only one chunk's result exists at a time."""

    def __init__(self, study: Blocks[Any], view: Callable[[Any], Any] = lambda rows: rows) -> None:
        super().__init__()
        self.study, self.view = study, view

    def each(self, summarise: Callable[[Block], T]) -> list[T]:
        view = self.view
        found = self.study.each(lambda rows: [summarise(view(chunk)) for chunk in _chunks(rows)])
        return [summary for block in found for summary in block]

    def sum_then(self, summarise: Callable[[Block], Other], finish: Callable[[Other], T]) -> T:
        view = self.view
        return self.study.sum_then(lambda rows: reduce(operator.add, map(summarise, map(view, _chunks(rows)))), finish)

    def map(self, change: Callable[[Block], T]) -> Chunks[T]:
        view = self.view
        return Chunks(self.study, lambda chunk: change(view(chunk)))

    def combine(self, other: Any, merge: Callable[[Block, Any], T]) -> Chunks[T]:
        """`other` must hold chunks of the same study."""
        first, second = self.view, other.view
        return Chunks(self.study, lambda chunk: merge(first(chunk), second(chunk)))
