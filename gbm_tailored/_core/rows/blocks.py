"""Rows held in blocks, so that a formula written on sums serves both memory and a cluster."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, Generic, TypeVar

Block = TypeVar("Block", covariant=True)
Other = TypeVar("Other")
T = TypeVar("T")


class Blocks(Generic[Block]):
    """A study's rows, in one or more blocks.

    Code that reaches the rows only through these methods runs unchanged on a cluster: `gbm_tailored.dask` has a
    subclass whose blocks stay on the workers. In memory there is one block.

    Examples
    --------
    >>> Blocks([1, 2], [3]).map(len).sum(float)
    3.0
    """

    def __init__(self, *blocks: Block) -> None:
        self.blocks: tuple[Any, ...] = blocks

    def only(self) -> Block:
        """Return the one block of a study in memory."""
        (block,) = self.blocks
        return block

    def each(self, summarise: Callable[[Block], T]) -> list[T]:
        """Return a small summary of each block."""
        return [summarise(block) for block in self.blocks]

    def sum(self, summarise: Callable[[Block], T]) -> T:
        """Return the sum, over the blocks, of a small summary that supports ``+``."""
        return self.sum_then(summarise, lambda total: total)

    def sum_then(self, summarise: Callable[[Block], Other], finish: Callable[[Other], T]) -> T:
        """Return `finish` of the sum. The sum may be large, since it stays where the blocks are."""
        total = reduce(operator.add, self.each(summarise))
        return finish(total)

    def map(self, change: Callable[[Block], T]) -> Blocks[T]:
        """Return the changed blocks. A cluster repeats the change on each pass, so it should be cheap."""
        return Blocks(*map(change, self.blocks))

    def store(self, compute: Callable[[Block, Other], T], shared: Other) -> Blocks[T]:
        """Return ``compute(block, shared)`` for each block, computed once. `shared` may be large, as models are."""
        return Blocks(*(compute(block, shared) for block in self.blocks))

    def combine(self, other: Blocks[Other], merge: Callable[[Block, Other], T]) -> Blocks[T]:
        """Return each block merged with its counterpart in `other`."""
        return Blocks(*map(merge, self.blocks, other.blocks))


def side_by_side(studies: Sequence[Blocks[T]]) -> Blocks[list[T]]:
    """Return blocks that each list their counterparts in all the `studies`."""
    lists = studies[0].map(lambda block: [block])
    for other in studies[1:]:
        lists = lists.combine(other, lambda blocks, block: [*blocks, block])
    return lists
