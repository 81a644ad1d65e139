"""Blocks that stay on a cluster's workers."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

from distributed import Future

from .._core.rows.blocks import Block, Blocks, Other, T
from .cluster import Cluster

#: Sums are added on the workers, 16 at a time.
_FAN_IN = 16


def _total(parts: list[T]) -> T:
    return reduce(operator.add, parts)


def _unchanged(value: T) -> T:
    return value


class DistributedBlocks(Blocks[Block]):
    """Blocks that are futures. `Blocks` describes the methods.

    Changes wait in `view`, which is applied to what a future holds on each pass, so that no block is stored twice.
    """

    def __init__(self, cluster: Cluster, blocks: Sequence[Any], view: Callable[[Any], Block] = _unchanged) -> None:
        super().__init__(*blocks)
        self.cluster = cluster
        self.view = view

    def submit(self, function: Callable[..., object], *shared: object) -> list[Future]:
        """Return a future of ``function(block, *shared)`` for each block."""
        view = self.view  # The task must not refer to `self`, which holds the client.

        def on_block(stored: object, *arguments: object) -> object:
            return function(view(stored), *arguments)

        return self.cluster.submit_each(on_block, self.blocks, *shared)

    def each(self, summarise: Callable[[Block], T]) -> list[T]:
        return self.cluster.gather(self.submit(summarise))

    def _partial_sums(self, summarise: Callable[[Block], object]) -> list[Future]:
        """Return a few futures whose values add up to the sum over all blocks."""
        sums = self.submit(summarise)
        while len(sums) > _FAN_IN:
            batches = [sums[start : start + _FAN_IN] for start in range(0, len(sums), _FAN_IN)]
            sums = self.cluster.submit_each(_total, batches)
        return sums

    def sum(self, summarise: Callable[[Block], T]) -> T:
        sums = self._partial_sums(summarise)
        return _total(self.cluster.gather(sums))  # Adding the last few here takes less time than another task.

    def sum_then(self, summarise: Callable[[Block], Other], finish: Callable[[Other], T]) -> T:
        sums = self._partial_sums(summarise)
        finished = self.cluster.submit(lambda parts: finish(_total(parts)), sums)
        return self.cluster.gather(finished)

    def map(self, change: Callable[[Block], T]) -> DistributedBlocks[T]:
        view = self.view
        return DistributedBlocks(self.cluster, self.blocks, lambda stored: change(view(stored)))

    def store(self, compute: Callable[[Block, Other], T], shared: Other) -> DistributedBlocks[T]:
        on_workers = self.cluster.submit(partial(_unchanged, shared))  # It is sent once, and not for each block.
        return DistributedBlocks(self.cluster, self.submit(compute, on_workers))

    def combine(self, other: Blocks[Other], merge: Callable[[Block, Other], T]) -> DistributedBlocks[T]:
        assert isinstance(other, DistributedBlocks)
        own_view = self.view
        other_view = other.view

        def merged(pair: list[object]) -> T:
            return merge(own_view(pair[0]), other_view(pair[1]))

        pairs = [list(pair) for pair in zip(self.blocks, other.blocks, strict=True)]  # Dask finds futures in lists.
        return DistributedBlocks(self.cluster, pairs, merged)
