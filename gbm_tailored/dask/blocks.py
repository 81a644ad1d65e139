"""Blocks that stay on a cluster's workers."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

from .._core.rows.blocks import Block, Blocks, Other, T
from .cluster import Cluster

#: Sums are added on the workers, 16 at a time.
_FAN_IN = 16


def _total(parts: list[Any]) -> Any:
    return reduce(operator.add, parts)


class DistributedBlocks(Blocks[Block]):
    """Blocks are futures. Changes wait in `view` and are applied on each pass, so no block is stored twice."""

    def __init__(self, cluster: Cluster, blocks: Sequence[Any], view: Callable[[Any], Any] = lambda rows: rows) -> None:
        super().__init__(*blocks)
        self.cluster, self.view = cluster, view

    def submit(self, function: Callable[..., Any], *shared: Any) -> list[Any]:
        """Return a future of ``function(block, *shared)`` for each block."""
        view = self.view

        def on_block(stored: Any, *arguments: Any) -> Any:
            return function(view(stored), *arguments)

        return self.cluster.submit_each(on_block, self.blocks, *shared)

    def each(self, summarise: Callable[[Block], T]) -> list[T]:
        return self.cluster.gather(self.submit(summarise))

    def _partial_sums(self, summarise: Callable[[Block], Any]) -> list[Any]:
        sums = self.submit(summarise)
        while len(sums) > _FAN_IN:
            sums = self.cluster.submit_each(_total, [sums[k : k + _FAN_IN] for k in range(0, len(sums), _FAN_IN)])
        return sums

    def sum(self, summarise: Callable[[Block], T]) -> T:
        """The last few are added here, which takes less time than another task."""
        return _total(self.cluster.gather(self._partial_sums(summarise)))

    def sum_then(self, summarise: Callable[[Block], Other], finish: Callable[[Other], T]) -> T:
        sums = self._partial_sums(summarise)
        return self.cluster.gather(self.cluster.submit(lambda parts: finish(_total(parts)), sums))

    def map(self, change: Callable[[Block], T]) -> DistributedBlocks[T]:
        view = self.view
        return DistributedBlocks(self.cluster, self.blocks, lambda stored: change(view(stored)))

    def store(self, compute: Callable[[Block, Other], T], shared: Other) -> DistributedBlocks[T]:
        on_workers = self.cluster.submit(partial(lambda value: value, shared))  # Sent once, and not for each block.
        return DistributedBlocks(self.cluster, self.submit(compute, on_workers))

    def combine(self, other: Any, merge: Callable[[Block, Any], T]) -> DistributedBlocks[T]:
        first, second = self.view, other.view
        pairs = [list(pair) for pair in zip(self.blocks, other.blocks, strict=True)]
        return DistributedBlocks(self.cluster, pairs, lambda pair: merge(first(pair[0]), second(pair[1])))
